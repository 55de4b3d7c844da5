// Buttons, fields, forms and dialogs. Each shows what its action throws.

import { fill, h, paragraph, problem, refresh, row, stack, toast } from "./dom.js";
import { message } from "./format.js";

/** @typedef {"plain" | "primary" | "danger"} Style */
/** @typedef {(values: Values) => unknown} Submit */

/** Is disabled while `act` runs. @param {string} label @param {() => unknown} act @param {Style} [style] */
export function button(label, act, style = "plain") {
  const onclick = async (/** @type {Event} */ event) => {
    const pressed = /** @type {HTMLButtonElement} */ (event.currentTarget);
    pressed.disabled = true;
    try {
      await act();
    } catch (error) {
      toast(message(error), "bad");
    }
    pressed.disabled = false;
  };
  return h("button", { type: "button", className: style, onclick }, label);
}

/** @param {string} label @param {HTMLElement} input @param {Child} hint */
function labelled(label, input, hint) {
  input.ariaLabel = label;
  return h("label", {}, h("span", {}, label), input, hint && h("small", {}, hint));
}

/** @param {string} label @param {string} name @param {Partial<HTMLInputElement> & { hint?: Child }} [_] */
export const field = (label, name, { hint, ...properties } = {}) =>
  labelled(label, h("input", { name, spellcheck: false, autocomplete: "off", ...properties }), hint);

/** @param {string} label @param {string} name @param {string} value @param {Child} [hint] */
export const editor = (label, name, value, hint) =>
  labelled(
    label,
    h("textarea", { name, value, spellcheck: false, rows: Math.max(6, Math.min(24, value.split("\n").length + 1)) }),
    hint,
  );

/**
 * @param {string} label
 * @param {string} name
 * @param {[string, string][]} options Each a value and its wording.
 * @param {{ value?: string, hint?: Child }} [_]
 */
export function choice(label, name, options, { value, hint } = {}) {
  const made = options.map(([option, text]) => h("option", { value: option, selected: option === value }, text));
  return labelled(label, h("select", { name }, made), hint);
}

/** @param {string} label @param {string} name @param {boolean} checked @param {Child} [hint] */
export function checkbox(label, name, checked, hint) {
  const input = h("input", { type: "checkbox", name, checked, ariaLabel: label });
  return h("label", "check", input, h("span", {}, label), hint && h("small", {}, hint));
}

/** A value to take away. @param {string} label @param {string} value */
export function copyable(label, value) {
  const lines = value.split("\n").length;
  const box = lines > 1 ? h("textarea", { rows: lines, wrap: "off" }) : h("input");
  Object.assign(box, { value, readOnly: true, onfocus: () => box.setSelectionRange(0, value.length, "backward") });
  const copy = button("Copy", async () => {
    await navigator.clipboard.writeText(value);
    copy.textContent = "Copied";
  });
  return h("div", "copyable", labelled(label, box, null), copy);
}

/** @param {Child} children @param {string} verb @param {Submit} submit @param {{ style?: Style, beside?: Child }} [_] */
export function form(children, verb, submit, { style = "primary", beside } = {}) {
  const [trouble, send] = [problem(), h("button", `submit ${style}`, verb)];
  const element = h("form", {}, children, trouble, row(send, beside));
  element.onsubmit = async (event) => {
    event.preventDefault();
    const inputs = /** @type {HTMLInputElement[]} */ ([...element.querySelectorAll("[name]")]);
    const values = inputs.map((input) => [input.name, input.type === "checkbox" && !input.checked ? "" : input.value]);
    [send.disabled, trouble.textContent] = [true, ""];
    try {
      await submit(Object.fromEntries(values));
    } catch (error) {
      trouble.textContent = message(error);
    }
    send.disabled = false;
  };
  return element;
}

/** @param {string} title @param {(close: () => void) => Child} content */
function dialog(title, content) {
  const element = h("dialog", { ariaLabel: title, onclose: () => element.remove() });
  const body = content(() => element.close());
  document.body.append(fill(element, stack(h("h2", {}, title), body)));
  element.showModal();
}

/** @param {string} title @param {...Child} children */
export const tell = (title, ...children) => dialog(title, (close) => [children, row(button("Done", close, "primary"))]);

/**
 * A form in a dialog. Once `submit` has succeeded, the page is drawn again.
 * @param {string} title @param {Child} children @param {string} verb @param {Submit} submit @param {Style} [style]
 */
export function ask(title, children, verb, submit, style = "primary") {
  dialog(title, (close) => {
    const finish = async (/** @type {Values} */ values) => {
      await submit(values);
      close();
      refresh();
    };
    return form(children, verb, finish, { style, beside: button("Cancel", close) });
  });
}

/**
 * A button that opens a form.
 * @param {string} verb @param {string} title @param {() => Child | Promise<Child>} fields @param {Submit} submit
 * @param {Style} [style]
 */
export const opener = (verb, title, fields, submit, style) =>
  button(verb, async () => ask(title, await fields(), verb, submit), style);

/**
 * A button that says what it will destroy, and asks.
 * @param {string} verb @param {string} title @param {string} consequence @param {() => unknown} act
 */
export const confirmer = (verb, title, consequence, act) =>
  button(verb, () => ask(title, paragraph(consequence), verb, act, "danger"), "danger");

/** A form that stays on its page. @param {Child} fields @param {Submit} save */
export function settingsForm(fields, save) {
  return form(
    fields,
    "Save",
    async (values) => {
      await save(values);
      toast("Saved.");
      refresh();
    },
    { style: "plain" },
  );
}
