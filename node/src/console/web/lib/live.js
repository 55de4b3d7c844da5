// Parts of a page that keep themselves up to date.

import { h, problem, stack } from "./dom.js";
import { message } from "./format.js";

const INTERVAL_MILLIS = 2000;

/** Makes `shown` like `next` with few changes, so that focus, selections and a click in progress stay.
 * @param {ChildNode} shown @param {ChildNode} next */
function patch(shown, next) {
  const isAlike = shown.nodeName === next.nodeName && shown.childNodes.length === next.childNodes.length;
  if (!(isAlike && shown instanceof Element && next instanceof Element)) {
    if (!shown.isEqualNode(next)) shown.replaceWith(next);
    return;
  }
  for (const name of shown.getAttributeNames()) if (!next.hasAttribute(name)) shown.removeAttribute(name);
  for (const { name, value } of next.attributes)
    if (shown.getAttribute(name) !== value) shown.setAttribute(name, value);
  if (shown instanceof HTMLElement && next instanceof HTMLElement) shown.onclick = next.onclick;
  const [before, after] = [[...shown.childNodes], [...next.childNodes]];
  before.forEach((child, index) => patch(child, after[index]));
}

/**
 * Shows what `draw` gives, and draws it anew for as long as it is on the page. Each part waits only for its own calls.
 * @param {() => Promise<Child>} draw
 */
export function live(draw) {
  const trouble = problem();
  const element = h("div", { className: "stack", ariaBusy: "true" }, trouble, stack());
  const update = async () => {
    try {
      patch(element.children[1], stack(await draw()));
      trouble.textContent = "";
    } catch (error) {
      const isStale = element.children[1].hasChildNodes();
      trouble.textContent = `${isStale ? "This is out of date. " : ""}${message(error)}`;
    }
    element.ariaBusy = null;
    setTimeout(() => element.isConnected && update(), INTERVAL_MILLIS);
  };
  update();
  return element;
}
