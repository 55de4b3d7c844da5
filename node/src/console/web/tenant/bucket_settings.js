// A bucket's versioning, Object Lock, consistency, encryption and policy.

import { card, columns, h, link, note, problem } from "../lib/dom.js";
import { message } from "../lib/format.js";
import { checkbox, choice, editor, field, settingsForm } from "../lib/forms.js";
import { ifAbsent, readXml, s3, text, xml } from "../lib/s3.js";
import { bucketAddress } from "./buckets.js";
import { lifecycle } from "./lifecycle.js";

/** @import { Bucket } from "./buckets.js" */
/** @import { Target } from "../lib/s3.js" */

/** @type {[string, string][]} */
export const CONSISTENCIES = [
  ["read-after-new-write", "read-after-new-write: reads outlast a lost majority"],
  ["strong-site", "strong-site: the home site goes on alone"],
  ["strong-global", "strong-global: writes outlast a site"],
  ["all", "all: every replica holds each write"],
  ["available", "available: reads may be stale"],
];
/** @type {[string, string][]} */
const LOCK_MODES = [
  ["", "None"],
  ["GOVERNANCE", "Governance: those with the right may lift it"],
  ["COMPLIANCE", "Compliance: nobody can lift it"],
];

/** With no body, the setting is deleted. @param {Target} setting @param {Element | string | null} body */
export const write = (setting, body) => s3(body ? "PUT" : "DELETE", setting, { body });

/** @param {Target} setting */
async function versioning(setting) {
  const status = text(await readXml(setting), "Status");
  const box = checkbox(
    "Keep versions",
    "keep",
    status === "Enabled",
    "Overwritten and deleted objects stay as older versions.",
  );
  return settingsForm(
    box,
    ({ keep }) =>
      (keep || status) && write(setting, xml("VersioningConfiguration", xml("Status", keep ? "Enabled" : "Suspended"))),
  );
}

/** @param {Target} setting */
async function objectLock(setting) {
  const lock = await readXml(setting).catch(ifAbsent);
  if (!lock) return note("Off. It can be chosen only when a bucket is made.");
  const unit = text(lock, "Years") ? "Years" : "Days";
  const fields = [
    choice("Default retention", "mode", LOCK_MODES, { value: text(lock, "Mode") }),
    field(unit, "period", {
      type: "number",
      min: "1",
      value: text(lock, unit) || "1",
      hint: "For new versions that name no retention.",
    }),
  ];
  return settingsForm(fields, ({ mode, period }) => {
    const rule = mode ? xml("Rule", xml("DefaultRetention", xml("Mode", mode), xml(unit, period))) : null;
    return write(setting, xml("ObjectLockConfiguration", xml("ObjectLockEnabled", "Enabled"), rule));
  });
}

/** @param {Target} setting */
async function consistency(setting) {
  const level = choice("Level", "level", CONSISTENCIES, { value: (await readXml(setting)).textContent ?? "" });
  return settingsForm(level, ({ level }) => s3("PUT", { ...setting, query: { "x-ntap-sg-consistency": level } }));
}

/** @param {Target} setting */
async function encryption(setting) {
  const rule = xml("Rule", xml("ApplyServerSideEncryptionByDefault", xml("SSEAlgorithm", "AES256")));
  const box = checkbox(
    "Encrypt new objects",
    "encrypt",
    Boolean(await readXml(setting).catch(ifAbsent)),
    "With AES-256.",
  );
  return settingsForm(box, ({ encrypt }) =>
    write(setting, encrypt ? xml("ServerSideEncryptionConfiguration", rule) : null),
  );
}

/** @param {Target} setting */
async function policy(setting) {
  const current = (await s3("GET", setting).catch(ifAbsent))?.responseText ?? "";
  const box = editor("Bucket policy", "policy", current, "JSON in Amazon's grammar. Empty for none.");
  return settingsForm(box, ({ policy }) => write(setting, policy.trim()));
}

/** @param {Bucket} bucket */
export async function bucketSettingsPage(bucket) {
  // A policy may deny the other settings, and must stay within reach to be mended.
  /** @param {string} title @param {string} name @param {(setting: Target) => Promise<Child>} draw */
  const section = async (title, name, draw) =>
    card(title, null, await draw({ ...bucket, query: { [name]: "" } }).catch((error) => problem(message(error))));
  const cards = await Promise.all([
    section("Versioning", "versioning", versioning),
    section("Encryption", "encryption", encryption),
    section("Consistency", "x-ntap-sg-consistency", consistency),
    section("Object Lock", "object-lock", objectLock),
    section("Lifecycle", "lifecycle", lifecycle),
    section("Policy", "policy", policy),
  ]);
  const trail = h("h2", {}, link(bucket.bucket, bucketAddress(bucket)), " / settings");
  return [trail, columns(cards.slice(0, 2)), columns(cards.slice(2, 4)), cards.slice(4)];
}
