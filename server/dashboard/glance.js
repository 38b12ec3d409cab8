// What an operator asks first: are writes taken, what may fail, how much room is left, and what is going on.

import { address, bar, card, html, row, table } from "./dom.js";
import { count, duration, size } from "./words.js";

/** @typedef {import("./api.js").Status} Status */

const MAX_BUCKETS = 8;
/** Figures that are older than this are said to be. */
const FRESH_SECONDS = 10;

/** @param {Status} status */
export function glance(status) {
  return [writes(status), mayFail(status), space(status), traffic(status)];
}

/** @param {string} title @param {string} figure @param {import("./dom.js").Child[]} details */
function answer(title, figure, ...details) {
  const lines = details.map((detail) => (typeof detail === "string" ? html("p", { class: "soft" }, detail) : detail));
  return card(title, html("p", { class: "figure" }, figure), ...lines);
}

/** @param {Status} status */
function writes({ writes: { possible, obstacle, code, better_code: better } }) {
  if (!possible) return answer("Writes", "Refused", html("p", { class: "error" }, `⚠ ${obstacle}`));
  const link = (/** @type {string} */ spec) => html("a", { href: address("codes", { spec }) }, spec);
  return answer(
    "Writes",
    "Accepted",
    html("p", { class: "soft" }, "Under ", link(code), "."),
    better && html("p", {}, "A better code is within reach: ", link(better), "."),
  );
}

/** @param {Status} status */
function mayFail({ stripes, tolerance, writes, refusal }) {
  const ofTheCode = writes.possible ? Math.min(writes.code_tolerates, writes.survive_nodes + 1) : 0;
  const disks = stripes.lost || refusal ? 0 : tolerance.nodes ?? ofTheCode;
  if (!disks) return answer("What may fail", "Nothing");
  const borne = Math.min(disks, writes.survive_nodes);
  const zone = writes.catalog_is_exposed ? false : stripes.total ? tolerance.zone : writes.code_survives_a_zone;
  const thenWrites = writes.survive_a_zone ? "and writes go on" : "but writes then stop";
  return answer(
    "What may fail",
    `Any ${count(disks, "disk")}`,
    writes.possible && (borne ? `Writes go on without ${borne}.` : "Writes then stop."),
    zone !== null && (zone ? `Or any one machine or zone, ${thenWrites}.` : "No whole machine or zone."),
  );
}

/** @param {Status} status */
function space({ writes: { usable_bytes: left }, usage }) {
  const used = usage?.bytes ?? 0;
  return answer(
    "Usable space left",
    size(left),
    bar(used / (used + left), "Usable space taken"),
    usage && `${size(used)} is stored, in ${count(usage.objects, "object")}.`,
  );
}

/** @param {Status} status */
function traffic({ traffic }) {
  const [requests, errors] = [traffic.requests_per_second, traffic.errors_per_second];
  const [received, sent] = [traffic.received_bytes_per_second, traffic.sent_bytes_per_second].map(Math.round);
  return answer(
    "Traffic",
    `${requests.toLocaleString("en", { maximumFractionDigits: requests < 10 ? 1 : 0 })} requests/s`,
    `${size(received)}/s in, ${size(sent)}/s out.`,
    errors > 0 && html("p", { class: "error" }, `⚠ ${errors.toFixed(1)} a second fail.`),
  );
}

/** @param {Status} status */
export function buckets({ usage }) {
  if (!usage) return card("Buckets", html("p", { class: "soft" }, "Still being counted."));
  const rows = usage.largest
    .slice(0, MAX_BUCKETS)
    .map(({ name, objects, bytes, codes }) =>
      row([
        html("a", { href: address("objects", { bucket: name }) }, name),
        size(bytes),
        objects.toLocaleString("en"),
        codes.join(" "),
      ]),
    );
  const smaller = usage.buckets - rows.length;
  return card(
    count(usage.buckets, "bucket"),
    rows.length
      ? table(["Bucket", "Size", "Objects", "Codes"], rows)
      : html("p", {}, html("a", { href: "#objects" }, "Make one")),
    smaller > 0 && html("p", { class: "soft" }, `And ${smaller} more, which \`fano status --buckets\` lists.`),
    usage.seconds_ago >= FRESH_SECONDS && html("p", { class: "soft" }, `Counted ${duration(usage.seconds_ago)} ago.`),
  );
}
