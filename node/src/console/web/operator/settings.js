// The cluster's settings, and the operators' logins.

import { call } from "../lib/api.js";
import { card, code, columns, heading, paragraph, stack } from "../lib/dom.js";
import { checkbox, choice, field, opener, settingsForm } from "../lib/forms.js";
import { CONSISTENCIES } from "../tenant/bucket_settings.js";
import { loginsCard } from "./logins.js";

/** @type {[string, string][]} */
const INGESTS = [
  ["balanced", "Keep interim copies, and place it later"],
  ["strict", "Refuse it"],
  ["dual-commit", "Always write interim copies first"],
];

/** @param {string} current */
function protectionCard(current) {
  const fields = () => [
    paragraph("Every stored object that no ILM rule places is rewritten in the background."),
    field("Protection", "value", { value: current, required: true, hint: "auto, copies:N or ec:K+M" }),
  ];
  const change = opener("Change", "Change the protection", fields, ({ value }) =>
    call("settings/set", { name: "protection", value }),
  );
  return card("Protection", change, paragraph("Objects are stored as ", code(current), "."));
}

/** @param {Who} who */
export async function settingsPage(who) {
  const current = await call("settings/show", {});
  const save = async (/** @type {Values} */ values) => {
    for (const [name, entered] of Object.entries(values)) {
      const value = typeof current[name] === "boolean" ? String(Boolean(entered)) : entered;
      if (value !== String(current[name])) await call("settings/set", { name, value });
    }
  };
  const toggle = (/** @type {string} */ label, /** @type {string} */ name, hint = "") =>
    checkbox(label, name, current[name] === true, hint);
  const amount = (/** @type {string} */ label, /** @type {string} */ name) =>
    field(label, name, { type: "number", required: true, value: String(current[name]) });
  const defaults = [
    choice("Consistency of new buckets", "consistency", CONSISTENCIES, { value: String(current.consistency) }),
    choice("When a write cannot be placed in full", "ingest", INGESTS, { value: String(current.ingest) }),
    toggle("Encrypt new objects", "encrypt_by_default", "With AES-256, under the cluster key."),
    toggle("Compress new objects", "compress", "Clients see no difference."),
    toggle("Let new buckets have Object Lock", "object_lock_allowed", "Buckets that have it keep it."),
  ];
  const upkeep = [
    amount("Seconds until an absent disk is rebuilt", "rebuild_after_seconds"),
    amount("Repair speed of each core, in MiB/s", "repair_mib_per_second"),
    amount("Scrub speed of each core, in MiB/s", "scrub_mib_per_second"),
  ];
  return [
    heading("Settings", "These hold for the whole cluster."),
    columns(
      stack(
        card("Buckets and objects", null, settingsForm(defaults, save)),
        protectionCard(String(current.protection)),
      ),
      stack(card("Repair", null, settingsForm(upkeep, save)), await loginsCard(who)),
    ),
  ];
}
