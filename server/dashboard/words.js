// Numbers and states, as people read them.

import { html } from "./dom.js";

const SIGNS = { up: "●", suspect: "?", dead: "✕", draining: "↓", missing: "✕" };

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(5, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return power ? `${(bytes / 1024 ** power).toFixed(1)} ${"KMGTP"[power - 1]}iB` : `${bytes} B`;
}

/** @param {number} number @param {string} noun */
export function count(number, noun) {
  return `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
}

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 1) return `${Math.round(seconds * 1000)} ms`;
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

/** @param {keyof SIGNS} name */
export function state(name) {
  return html("span", { class: `state ${name === "missing" ? "dead" : name}` }, `${SIGNS[name]} ${name}`);
}

/**
 * What the command calls the node too.
 * @param {import("./api.js").NodeStatus} node
 */
export function label(node) {
  return node.name ?? node.address;
}

/** @param {import("./api.js").NodeStatus[]} nodes */
export function labelsById(nodes) {
  return new Map(nodes.map((node) => [node.id, label(node)]));
}
