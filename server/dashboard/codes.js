// The code explorer. Every repair set comes from the server's planner.

import { json } from "./api.js";
import { address, card, facts, failure, fill, html, svg } from "./dom.js";
import { WIDTH, draw } from "./drawings.js";
import { count } from "./words.js";

/** @typedef {import("./api.js").Code} Code */
/** @typedef {import("./api.js").Plan} Plan */

const EXAMPLES = ["pg:2", "pg:3", "pg:4", "hamming:4,5", "macdonald:4,2", "lrc:12,2,2", "rs:6,4"];

/** @type {import("./main.js").View} */
export function codes(element, parameters, { writes }) {
  const spec = parameters.get("spec") || writes.code;
  const go = (/** @type {string} */ spec) => (location.hash = address("codes", { spec }));
  const field = html("input", {
    value: spec,
    "aria-label": "Code",
    size: 14,
    spellcheck: "false",
    autocapitalize: "off",
  });
  const submit = (/** @type {Event} */ event) => {
    event.preventDefault();
    go(field.value);
  };
  const examples = [...new Set([writes.code, ...EXAMPLES])].map((example) =>
    html("button", { type: "button", "aria-pressed": `${example === spec}`, click: () => go(example) }, example),
  );
  const body = html("div", { class: "columns" }, html("p", { class: "soft" }, "Working it out…"));
  const chooser = html("form", { class: "row", submit }, ...examples, field, html("button", {}, "Draw"));
  element.append(html("section", { class: "card" }, html("h1", {}, "Code explorer"), chooser), body);
  const lost = parameters.get("lost")?.match(/\d+/g)?.map(Number) ?? [];
  json("code", { spec }).then(
    (code) => explore(body, code, new Set(lost.filter((shard) => shard < code.n))),
    (error) => fill(body, failure(error)),
  );
}

/** @param {HTMLElement} element @param {Code} code @param {Set<number>} lost */
function explore(element, code, lost) {
  const { places, edges, radius, height, caption, isRing } = draw(code);
  const outcome = html("div", { class: "stack", id: "plan", role: "status" });
  const lines = edges.map(({ path }) => svg("path", { class: "edge", d: path }));
  const dots = places.map(([x, y], shard) => {
    const click = () => {
      if (!lost.delete(shard)) lost.add(shard);
      update();
    };
    const keydown = (/** @type {Event} */ event) => {
      if (!(event instanceof KeyboardEvent) || ![" ", "Enter"].includes(event.key)) return;
      event.preventDefault();
      click();
    };
    const side = 1.8 * radius;
    const shape =
      shard < code.k
        ? svg("circle", { r: radius })
        : svg("rect", { x: -side / 2, y: -side / 2, width: side, height: side, rx: 4 });
    const attributes = {
      id: `shard${shard}`,
      transform: `translate(${x} ${y})`,
      role: "button",
      tabindex: 0,
      click,
      keydown,
    };
    const mark = svg("text", { class: "mark", transform: `scale(${Math.min(1, radius / 15)})` }, `${shard}`);
    const outwards = (radius + 22) / Math.hypot(x, y);
    const beside = isRing ? { x: x * outwards, y: 0.8 * y * outwards } : { x: 0, y: radius + 12 };
    return svg("g", attributes, shape, mark, svg("text", { class: "label role", ...beside }));
  });

  /** @param {number[]} helpers */
  function paint(helpers) {
    dots.forEach((dot, shard) => {
      const [kind, role] = lost.has(shard)
        ? ["lost", "dead"]
        : helpers.includes(shard)
          ? ["helper", "helps"]
          : ["idle", ""];
      dot.setAttribute("class", `dot ${kind}`);
      dot.setAttribute("aria-pressed", `${lost.has(shard)}`);
      dot.setAttribute("aria-label", `Shard ${shard} ${role}`);
      dot.children[2].textContent = role;
    });
    const takesPart = (/** @type {number} */ shard) => lost.has(shard) || helpers.includes(shard);
    edges.forEach(({ shards }, place) =>
      lines[place].classList.toggle("used", helpers.length > 0 && shards.every(takesPart)),
    );
  }

  async function update() {
    const asked = [...lost].join();
    history.replaceState(null, "", address("codes", { spec: code.spec, lost: asked }));
    paint([]);
    if (!asked)
      return fill(outcome, html("p", {}, "Click shards to kill them, and the fewest that can rebuild them light up."));
    fill(outcome, html("p", { class: "soft" }, "Planning…"));
    try {
      /** @type {Plan} */
      const plan = await json("plan", { spec: code.spec, lost: asked });
      if (asked !== [...lost].join()) return;
      paint(plan.helpers);
      fill(outcome, ...explain(code, plan));
    } catch (error) {
      fill(outcome, failure(error));
    }
  }

  const revive = () => {
    lost.clear();
    update();
  };
  const viewBox = `${-WIDTH / 2} ${-height / 2} ${WIDTH} ${height}`;
  const drawing = svg("svg", { viewBox, role: "group", "aria-label": "Shards" }, ...lines, ...dots);
  drawing.style.maxHeight = `${height}px`;
  fill(
    element,
    card(code.spec, drawing, html("p", { class: "soft" }, `${caption} Circles hold data, and squares parity.`)),
    html(
      "div",
      { class: "stack" },
      card("Repair", outcome, html("p", {}, html("button", { click: revive }, "Revive all"))),
      figures(code),
    ),
  );
  if (element.isConnected) update();
}

/** @param {Code} code @param {Plan} plan */
function explain({ k, field }, { recoverable, lost, helpers, proven_minimal, coefficients }) {
  if (!recoverable)
    return [
      html("p", { class: "figure error" }, "✕ Data is lost"),
      html("p", {}, "The shards that are left do not determine these."),
    ];
  const sums = (coefficients ?? []).map((row, place) => {
    const terms = row.flatMap((factor, helper) =>
      factor ? [`${factor === 1 ? "" : `${factor}·`}s${helpers[helper]}`] : [],
    );
    return html("p", { class: "formula" }, `s${lost[place]} = ${terms.join(field === 2 ? " ⊕ " : " + ") || 0}`);
  });
  const proof = proven_minimal ? "No fewer will do." : "That is the best found, and not proven minimal.";
  return [
    html("p", { class: "figure" }, count(helpers.length, "helper")),
    html("p", {}, `${proof} Reed-Solomon with the same k reads ${k}.`),
    html("div", { class: "sums" }, ...sums),
  ];
}

/** @param {Code} code */
function figures(code) {
  const helpers = (/** @type {?number} */ worst) =>
    worst === null ? "not always survived" : `at most ${count(worst, "helper")}`;
  return card(
    "What it costs",
    facts([
      ["Shards", `${code.n}, of which ${code.k} data, over GF(${code.field})`],
      ["Space", `${code.overhead.toFixed(2)}×`],
      ["Survives", `any ${count(code.d_at_least - 1, "lost shard")}`],
      ["One loss", helpers(code.locality)],
      ["Two losses", helpers(code.cooperative_locality)],
      ["A patch", `touches up to ${count(code.update_cost, "shard")}`],
    ]),
  );
}
