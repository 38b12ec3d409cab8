// The users and tenants, and the forms that add them, rotate their keys and remove them.

import { json, send } from "./api.js";
import { card, facts, failure, fill, html, row, table } from "./dom.js";

const DAY_SECONDS = 86400;

/** @param {HTMLElement} element */
export function users(element) {
  const list = html("div", { id: "users" });
  const outcome = html("div", { id: "outcome", class: "stack", role: "status" });

  /**
   * Shows the new key of a change, if it made one, and then the list as it is now.
   * @param {Promise<?import("./api.js").IssuedKey>} change
   */
  async function settle(change) {
    try {
      const key = await change;
      fill(outcome, key && issued(key));
      /** @type {import("./api.js").User[]} */
      const all = (await json("users")).users;
      const rows = all.map((user) => describe(user, settle));
      const none = html("p", { class: "soft" }, "There are no users yet.");
      fill(list, rows.length ? table(["Name", "Access", "Keys", "Actions"], rows, "users") : none);
    } catch (error) {
      fill(outcome, failure(error));
    }
  }
  settle(Promise.resolve(null));
  element.append(html("section", { class: "card" }, html("h1", {}, "Users"), list), outcome, newUser(settle));
}

/** @typedef {(change: Promise<?import("./api.js").IssuedKey>) => unknown} Settle */

/** @param {import("./api.js").User} user @param {Settle} settle */
function describe({ name, tenant, account, access, keys }, settle) {
  const path = `users/${encodeURIComponent(name)}`;
  /** @param {string} label @param {string} question @param {() => Promise<any>} change */
  const button = (label, question, change) =>
    html("button", { "aria-label": `${label}: ${name}`, click: () => confirm(question) && settle(change()) }, label);
  const rotate = (/** @type {number} */ overlap_seconds) => () => send("POST", `${path}/keys`, { overlap_seconds });
  const actions = [
    button("Rotate", `Give ${name} a new key? The old ones work for another day.`, rotate(DAY_SECONDS)),
    button("Revoke", `Give ${name} a new key? The old ones stop working now.`, rotate(0)),
    button("Remove", `Remove ${name}? Its keys stop working now.`, () => send("DELETE", path)),
  ];
  const lines = keys.map(({ access_key, active, expires }) => {
    const end = expires ? ` until ${new Date(expires).toLocaleString()}` : "";
    return html("p", {}, html("code", {}, access_key), active ? end : " is inactive");
  });
  const given = tenant ? `A tenant, account ${account}` : access.join(", ") || "None yet";
  return row([name, given, html("div", {}, ...lines), html("div", { class: "row" }, ...actions)]);
}

/** @param {import("./api.js").IssuedKey} key */
function issued({ name, access_key, secret_key }) {
  return card(
    `The new key of ${name}`,
    html("p", {}, "Copy the secret key now. It is not shown again."),
    facts([
      ["Access key", html("code", {}, access_key)],
      ["Secret key", html("code", {}, secret_key)],
    ]),
  );
}

/** @param {Settle} settle */
function newUser(settle) {
  /** @param {string} id @param {string} label @param {import("./dom.js").Attributes} more */
  const field = (id, label, more = {}) =>
    html("input", { id, placeholder: label, "aria-label": label, autocapitalize: "off", ...more });
  const name = field("user", "Name", { required: true });
  const [read, write] = [field("read", "May read: bucket/prefix"), field("write", "May write: bucket/prefix")];
  const days = field("days", "Expires in days", { type: "number", min: 1 });
  const label = "A policy in JSON, for anything else (optional)";
  const policy = html("textarea", { id: "policy", placeholder: label, "aria-label": label, rows: 3 });
  const tenant = html("input", { id: "tenant", type: "checkbox" });

  const submit = (/** @type {Event} */ event) => {
    event.preventDefault();
    const places = (/** @type {HTMLInputElement} */ input) => [input.value.trim()].filter(Boolean);
    const user = {
      name: name.value.trim(),
      read: places(read),
      write: places(write),
      policy: policy.value.trim() || null,
      expires_seconds: Number(days.value) * DAY_SECONDS || null,
      tenant: tenant.checked,
    };
    settle(send("POST", "users", user).then((key) => (form.reset(), key)));
  };
  const form = html(
    "form",
    { class: "card", submit },
    html("h2", {}, "Add a user"),
    html("div", { class: "row" }, name, read, write, days),
    policy,
    html("label", {}, tenant, " A tenant: an account of its own, which makes and owns buckets"),
    html("p", {}, html("button", { id: "add", class: "primary" }, "Add")),
  );
  return form;
}
