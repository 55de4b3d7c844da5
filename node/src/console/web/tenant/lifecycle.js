// A bucket's lifecycle rules. Those that were put from elsewhere are sent back untouched.

import { problem, row, table } from "../lib/dom.js";
import { confirmer, field, opener } from "../lib/forms.js";
import { all, ifAbsent, readXml, text, xml } from "../lib/s3.js";
import { write } from "./bucket_settings.js";

/** @typedef {Record<string, (value: string, parent: Element | null) => string | false>} Wordings By element name. */

/** @type {Wordings} */
const FILTERS = {
  Prefix: (value) => value && `keys that start with ${value}`,
  Key: (value, tag) => `tagged ${value}=${text(tag, "Value")}`,
  ObjectSizeGreaterThan: (value) => `over ${value} bytes`,
  ObjectSizeLessThan: (value) => `under ${value} bytes`,
};
/** @type {Wordings} */
const ACTIONS = {
  Days: (value) => `expire after ${value} days`,
  Date: (value) => `expire from ${value.slice(0, 10)}`,
  ExpiredObjectDeleteMarker: (value) => value === "true" && "remove lone delete markers",
  NoncurrentDays: (value) => `remove old versions after ${value} days`,
  NewerNoncurrentVersions: (value) => `keep ${value} old versions`,
  DaysAfterInitiation: (value) => `abort uploads after ${value} days`,
};

/** @param {Element} rule @param {Wordings} wordings */
function describe(rule, wordings) {
  const phrases = Object.entries(wordings).flatMap(([name, word]) =>
    all(rule, name).map((part) => word(part.textContent ?? "", part.parentElement)),
  );
  return phrases.filter(Boolean).join(", ");
}

function ruleFields() {
  const days = (/** @type {string} */ label, /** @type {string} */ name) =>
    field(label, name, { type: "number", min: "1" });
  return [
    field("Name", "id", { required: true }),
    field("Keys that start with", "prefix", { hint: "Empty for every key." }),
    days("Days until an object expires", "current"),
    days("Days until an old version is removed", "old"),
    days("Days until an unfinished upload is aborted", "upload"),
    problem("The rule also deletes what is stored already, if it is old enough."),
  ];
}

/** @param {Values} _ */
function newRule({ id, prefix, current, old, upload }) {
  const actions = [
    ["Expiration", "Days", current],
    ["NoncurrentVersionExpiration", "NoncurrentDays", old],
    ["AbortIncompleteMultipartUpload", "DaysAfterInitiation", upload],
  ].map(([name, unit, days]) => (days ? xml(name, xml(unit, days)) : null));
  return xml("Rule", xml("ID", id), xml("Status", "Enabled"), xml("Filter", xml("Prefix", prefix)), ...actions);
}

/** @param {import("../lib/s3.js").Target} setting */
export async function lifecycle(setting) {
  const read = async () => all(await readXml(setting).catch(ifAbsent), "Rule");
  // The rules are read afresh, so that one added since the page was drawn is not lost.
  const change = async (/** @type {(rules: Element[]) => Element[]} */ edit) => {
    const rules = edit(await read());
    await write(setting, rules.length ? xml("LifecycleConfiguration", ...rules) : null);
  };
  const removeButton = (/** @type {Element} */ rule) =>
    confirmer("Remove", `Remove rule ${text(rule, "ID")}`, "The rule stops acting.", () =>
      change((rules) => rules.filter((other) => !other.isEqualNode(rule))),
    );
  const rows = table(
    await read(),
    {
      Rule: (rule) => text(rule, "ID") + (text(rule, "Status") === "Enabled" ? "" : " (disabled)"),
      "Applies to": (rule) => describe(rule, FILTERS) || "every key",
      Does: (rule) => describe(rule, ACTIONS) || "keeps objects",
      "": (rule) => row(removeButton(rule)),
    },
    "No rule expires anything.",
  );
  return [
    rows,
    row(
      opener("Add rule", "New lifecycle rule", ruleFields, (values) => change((rules) => [...rules, newRule(values)])),
    ),
  ];
}
