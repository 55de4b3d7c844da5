// The pieces that pages are made of. Every string becomes a text node: nothing here parses HTML.

import { count, size } from "./format.js";

const ROWS_AT_FIRST = 200;

/** @typedef {"good" | "warn" | "bad" | "plain"} Tone */

/** @param {Child} child @returns {(Node | string)[]} */
function nodes(child) {
  if (Array.isArray(child)) return child.flatMap(nodes);
  return typeof child === "number" ? [String(child)] : child ? [child] : [];
}

/** @template {Element} E @param {E} element @param {...Child} children */
export function fill(element, ...children) {
  element.replaceChildren(...nodes(children));
  return element;
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string | Partial<HTMLElementTagNameMap[Tag]>} [properties] A string gives its classes.
 * @param {...Child} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function h(tag, properties = {}, ...children) {
  const element = fill(document.createElement(tag), children);
  return Object.assign(element, typeof properties === "string" ? { className: properties } : properties);
}

/** @param {...Child} children */
export const stack = (...children) => h("div", "stack", children);
/** @param {...Child} children */
export const row = (...children) => h("div", "row", children);
/** @param {...Child} children */
export const columns = (...children) => h("div", "columns", children);
/** @param {...Child} children */
export const paragraph = (...children) => h("p", {}, children);
/** @param {...Child} children */
export const note = (...children) => h("p", "quiet", children);
/** @param {...Child} children */
export const problem = (...children) => h("p", { role: "alert" }, children);
/** @param {string} text */
export const code = (text) => h("code", {}, text);
/** @param {string} text @param {Tone} [tone] */
export const badge = (text, tone = "plain") => h("span", `badge ${tone}`, text);
/** @param {Child} title @param {Child} buttons @param {...Child} children */
export const card = (title, buttons, ...children) => h("section", {}, row(h("h2", {}, title), buttons), children);

/** The top of a page. @param {string} title @param {Child} explanation @param {Child} [buttons] */
export const heading = (title, explanation, buttons) =>
  row(h("div", "grow", h("h1", {}, title), note(explanation)), buttons);

/** Names and their values. One with no value is left out. @param {[string, Child][]} pairs */
export function facts(pairs) {
  const entries = pairs.map(([name, value]) => value && [h("dt", {}, name), h("dd", {}, value)]);
  return h("dl", {}, entries);
}

/** A page's address. @param {string[]} parts @param {Values} [parameters] */
export function address(parts, parameters = {}) {
  const query = new URLSearchParams(Object.entries(parameters).filter(([, value]) => value)).toString();
  return `#/${parts.map(encodeURIComponent).join("/")}${query && `?${query}`}`;
}

/** @param {Child} text @param {string[]} parts @param {Values} [parameters] */
export const link = (text, parts, parameters) => h("a", { href: address(parts, parameters) }, text);

/** @param {{ title: string, path: string }[]} pages @param {string[]} parent @param {string} currentPath */
export function tabs(pages, parent, currentPath) {
  const links = pages.map(({ title, path }) =>
    h("a", { href: address([...parent, path]), ariaCurrent: path === currentPath ? "page" : null }, title),
  );
  return h("nav", {}, links);
}

/**
 * @template Item
 * @param {Item[]} items
 * @param {Record<string, (item: Item) => Child>} cells By heading.
 * @param {string} whenEmpty
 */
export function table(items, cells, whenEmpty) {
  if (!items.length) return h("p", "empty", whenEmpty);
  const line = (/** @type {Item} */ item) => {
    const made = Object.entries(cells).map(([name, content]) => {
      const cell = h("td", {}, content(item));
      cell.dataset.heading = name;
      return cell;
    });
    return h("tr", {}, made);
  };
  const headings = Object.keys(cells).map((name) => h("th", {}, name));
  const body = h("tbody", {}, items.slice(0, ROWS_AT_FIRST).map(line));
  const showAll = () => {
    items.slice(ROWS_AT_FIRST).forEach((item) => body.append(line(item)));
    more.remove();
  };
  const more = row(h("button", { type: "button", onclick: showAll }, `Show all ${count(items.length)}`));
  return [h("table", {}, h("thead", {}, h("tr", {}, headings)), body), items.length > ROWS_AT_FIRST && more];
}

/** @param {number} done @param {number} total @param {string} label @param {Tone} [tone] */
export const bar = (done, total, label, tone = "plain") =>
  h("progress", { className: tone, max: total || 1, value: done, ariaLabel: label });

/** @param {number} usedBytes @param {number} totalBytes */
export function capacity(usedBytes, totalBytes) {
  const gauge = bar(usedBytes, totalBytes, "Space used", usedBytes > 0.9 * totalBytes ? "bad" : "plain");
  return h("div", "capacity", `${size(usedBytes)} of ${size(totalBytes)}`, gauge);
}

/** Puts something in the corner, where it outlasts a change of page. @template {Element} E @param {E} element */
export function inTray(element) {
  document.querySelector("#tray")?.append(element);
  return element;
}

/** @param {string} text @param {Tone} [tone] */
export function toast(text, tone = "good") {
  document.querySelector(".toast")?.remove();
  const element = inTray(
    h("div", { className: `toast ${tone}`, role: "status", onclick: () => element.remove() }, text),
  );
  setTimeout(() => element.remove(), tone === "good" ? 4000 : 15000);
}

/** Has the page drawn again. */
export const refresh = () => dispatchEvent(new Event("refresh"));
