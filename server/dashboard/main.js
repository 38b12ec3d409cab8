// Follows the cluster's status, and shows the view that the address names.

import { Refusal, json, setToken, token } from "./api.js";
import { codes } from "./codes.js";
import { lost } from "./lost.js";
import { objects } from "./objects.js";
import { overview } from "./overview.js";

/**
 * A view fills the element, and may return a function that wants every status.
 * @typedef {(status: import("./api.js").Status) => void} Follower
 * @typedef {(element: HTMLElement, parameters: URLSearchParams, status: import("./api.js").Status) =>
 *   Follower | void} View
 */

const [MIN_PAUSE_MS, MAX_PAUSE_MS] = [500, 10000];
/** Status may have to count every stripe, so the server is left alone this many times as long as it took. */
const REST_FACTOR = 4;
const PATIENCE_MS = 5000;

/** @type {Map<string, View>} */
const views = new Map(Object.entries({ overview, objects, lost, codes }));
const [main, offline, login, refusal] = ["view", "offline", "login", "refusal"].map(
  (id) => /** @type {HTMLElement} */ (document.getElementById(id)),
);
const tokenField = /** @type {HTMLInputElement} */ (document.getElementById("token"));

/** @type {{status: import("./api.js").Status, at: Date} | undefined} */
let latest;
/** @type {Follower | void} */
let follower;

function route() {
  const [wanted, query] = location.hash.slice(1).split("?");
  const name = views.has(wanted) ? wanted : "overview";
  for (const link of document.querySelectorAll("nav a")) {
    if (link.getAttribute("href") === `#${name}`) link.setAttribute("aria-current", "page");
    else link.removeAttribute("aria-current");
  }
  if (!latest) return;
  // An element of its own, so that a late answer for the last view lands nowhere.
  const element = Object.assign(document.createElement("div"), { className: "stack" });
  main.replaceChildren(element);
  follower = views.get(name)?.(element, new URLSearchParams(query), latest.status);
  if (follower) follower(latest.status);
}

/** @param {string} trouble Empty if there is none. */
function warn(trouble) {
  const text = trouble && `⚠ ${trouble}${latest ? ` What is shown is from ${latest.at.toLocaleTimeString()}.` : ""}`;
  if (offline.textContent !== text) offline.textContent = text;
  offline.hidden = !trouble;
  main.classList.toggle("stale", Boolean(trouble));
}

/**
 * Returns once one has been entered.
 * @param {string} reason
 */
async function askForToken(reason) {
  latest = follower = undefined;
  main.replaceChildren();
  warn("");
  refusal.textContent = reason.includes("closed") ? reason : token() && "The server did not accept that token.";
  login.hidden = false;
  tokenField.select();
  tokenField.focus();
  await new Promise((resolve) => login.addEventListener("submit", resolve, { once: true }));
  setToken(tokenField.value.trim());
}

async function refresh() {
  const slow = setTimeout(() => warn("The server is not answering."), PATIENCE_MS);
  const status = await json("status").finally(() => clearTimeout(slow));
  const isFirst = !latest;
  latest = { status, at: new Date() };
  login.hidden = true;
  warn("");
  if (isFirst) route();
  else if (follower) follower(status);
}

async function follow() {
  for (;;) {
    const started = performance.now();
    try {
      if (!document.hidden || !latest) await refresh();
    } catch (error) {
      if (error instanceof Refusal && error.status === 401) {
        await askForToken(error.message);
        continue;
      }
      warn(error instanceof Refusal ? `The server says: ${error.message}.` : "The server cannot be reached.");
    }
    const rest = offline.hidden ? REST_FACTOR * (performance.now() - started) : 0;
    await new Promise((resolve) => setTimeout(resolve, Math.min(MAX_PAUSE_MS, Math.max(MIN_PAUSE_MS, rest))));
  }
}

login.addEventListener("submit", (event) => event.preventDefault());
addEventListener("hashchange", () => {
  route();
  main.focus({ preventScroll: true });
});
route();
follow();
