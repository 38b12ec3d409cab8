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
 * Each node's address, without the host or the port if all share it.
 * @param {import("./api.js").NodeStatus[]} nodes
 */
export function shortNames(nodes) {
  const halves = nodes.map(({ address }) => address.split(/(?=:\d+$)/));
  const half = [1, 0].find((kept) => halves.every((own) => own[1 - kept] === halves[0][1 - kept]));
  return new Map(nodes.map(({ id, address }, place) => [id, half === undefined ? address : halves[place][half]]));
}
