// Builds elements. A string is only ever a text node, so no name can become markup.

/** @typedef {Node | string | false | null | undefined} Child */
/** @typedef {Record<string, string | number | boolean | ((event: Event) => unknown)>} Attributes */

/**
 * @template {Element} E
 * @param {E} element
 * @param {Attributes} attributes A function is a listener.
 * @param {Child[]} children
 */
function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (value !== false) element.setAttribute(name, String(value));
  }
  fill(element, ...children);
  return element;
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
export function html(tag, attributes = {}, ...children) {
  return build(document.createElement(tag), attributes, children);
}

/** @param {keyof SVGElementTagNameMap} tag @param {Attributes} attributes @param {Child[]} children */
export function svg(tag, attributes = {}, ...children) {
  return build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** @param {Element} element @param {Child[]} children */
export function fill(element, ...children) {
  element.replaceChildren(...children.flatMap((child) => (child ? [child] : [])));
}

/**
 * The same, but leaves the children that have not changed alone, and with them the focus and the selection.
 * @param {Element} element @param {Element[]} children
 */
export function refill(element, ...children) {
  if (element.children.length !== children.length) return element.replaceChildren(...children);
  children.forEach((child, place) => {
    if (!child.isEqualNode(element.children[place])) element.children[place].replaceWith(child);
  });
}

/** @param {string} title @param {Child[]} children */
export function card(title, ...children) {
  return html("section", { class: "card" }, html("h2", {}, title), ...children);
}

/** @param {number} share Of 1. @param {string} label @param {string} tone */
export function bar(share, label, tone = "") {
  const percent = Math.round(100 * (share || 0));
  const level = html("div");
  level.style.width = `${percent}%`;
  return html("div", { class: `bar ${tone}`, role: "meter", "aria-label": label, "aria-valuenow": percent }, level);
}

/** @param {[string, Child][]} entries */
export function facts(entries) {
  return html("dl", {}, ...entries.flatMap(([name, value]) => [html("dt", {}, name), html("dd", {}, value)]));
}

/** @param {Child[]} cells */
export function row(cells) {
  return html("tr", {}, ...cells.map((cell) => html("td", {}, cell)));
}

/** @param {string[]} headings @param {HTMLElement[]} rows @param {string} kind */
export function table(headings, rows, kind = "") {
  const head = html("thead", {}, html("tr", {}, ...headings.map((heading) => html("th", {}, heading))));
  return html("div", { class: "scroll" }, html("table", { class: kind }, head, html("tbody", {}, ...rows)));
}

/** @param {unknown} error */
export function failure(error) {
  return html("p", { class: "error", role: "alert" }, error instanceof Error ? error.message : String(error));
}

/**
 * A link to a view.
 * @param {string} view @param {Record<string, string>} parameters
 */
export function address(view, parameters = {}) {
  return `#${view}?${new URLSearchParams(parameters)}`;
}
