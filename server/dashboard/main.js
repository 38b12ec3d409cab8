// Follows the cluster's status, and shows the view that the address names.

import { Refusal, json, setToken, token } from "./api.js";
import { codes } from "./codes.js";
import { hideLogin, signIn } from "./login.js";
import { lost } from "./lost.js";
import { objects } from "./objects.js";
import { overview } from "./overview.js";
import { users } from "./users.js";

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
const clusterViews = new Map(Object.entries({ overview, lost, codes }));
const [main, offline, leave] = ["view", "offline", "leave"].map(
  (id) => /** @type {HTMLElement} */ (document.getElementById(id)),
);

/**
 * Who is signed in, and the cluster's status if they may see it.
 * @typedef {{me: import("./api.js").SignedIn, status: ?import("./api.js").Status, at: Date}} Seen
 */
/** @type {Seen | undefined} */
let latest;
/** @type {Follower | void} */
let follower;

/**
 * The server decides what anyone may do. This only keeps what it would refuse out of sight.
 * @param {import("./api.js").SignedIn} me
 */
function viewsFor({ views_cluster, operates_cluster, manages_users }) {
  const lost = views_cluster && operates_cluster;
  const shown = { overview: views_cluster, objects: true, lost, codes: views_cluster, users: manages_users };
  return Object.entries(shown).flatMap(([name, isShown]) => (isShown ? [name] : []));
}

function route() {
  const [wanted, query] = location.hash.slice(1).split("?");
  const names = latest ? viewsFor(latest.me) : [];
  const name = names.includes(wanted) ? wanted : names[0];
  for (const link of document.querySelectorAll("a")) {
    if (!link.closest("nav")) continue;
    link.hidden = !names.includes(link.hash.slice(1));
    if (link.hash === `#${name}`) link.setAttribute("aria-current", "page");
    else link.removeAttribute("aria-current");
  }
  leave.hidden = !latest || !token();
  if (!latest) return main.replaceChildren();
  // An element of its own, so that a late answer for the last view lands nowhere.
  const element = Object.assign(document.createElement("div"), { className: "stack" });
  main.replaceChildren(element);
  const [{ me, status }, parameters] = [latest, new URLSearchParams(query)];
  if (name === "users") follower = users(element);
  else if (name === "objects") follower = objects(element, parameters, me.views_cluster && me.operates_cluster);
  else if (status) follower = clusterViews.get(name)?.(element, parameters, status);
  if (follower && status) follower(status);
}

/** @param {string} trouble Empty if there is none. */
function warn(trouble) {
  const text = trouble && `⚠ ${trouble}${latest ? ` What is shown is from ${latest.at.toLocaleTimeString()}.` : ""}`;
  if (offline.textContent !== text) offline.textContent = text;
  offline.hidden = !trouble;
  main.classList.toggle("stale", Boolean(trouble));
}

async function look() {
  /** @type {import("./api.js").SignedIn} */
  const me = latest?.me.views_cluster ? latest.me : await json("whoami");
  return { me, status: me.views_cluster ? await json("status") : null, at: new Date() };
}

/** @param {Seen | undefined} seen Nothing, if nobody is signed in. */
function show(seen) {
  const isSameUser = JSON.stringify(latest?.me) === JSON.stringify(seen?.me);
  latest = seen;
  warn("");
  if (!isSameUser) route();
  else if (follower && seen?.status) follower(seen.status);
}

async function refresh() {
  const slow = setTimeout(() => warn("The server is not answering."), PATIENCE_MS);
  show(await look().finally(() => clearTimeout(slow)));
  hideLogin();
}

async function follow() {
  for (;;) {
    const started = performance.now();
    try {
      if (!document.hidden || !latest) await refresh();
    } catch (error) {
      if (error instanceof Refusal && error.status === 401) {
        show(undefined);
        await signIn(error.message);
        continue;
      }
      warn(error instanceof Refusal ? `The server says: ${error.message}.` : "The server cannot be reached.");
    }
    const rest = offline.hidden ? REST_FACTOR * (performance.now() - started) : 0;
    await new Promise((resolve) => setTimeout(resolve, Math.min(MAX_PAUSE_MS, Math.max(MIN_PAUSE_MS, rest))));
  }
}

leave.addEventListener("click", () => {
  setToken("");
  location.reload();
});
addEventListener("hashchange", () => {
  route();
  main.focus({ preventScroll: true });
});
route();
follow();
