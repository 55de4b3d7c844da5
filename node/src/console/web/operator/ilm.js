// The ILM policy: write it, see what it would do, and put it in force.

import { call } from "../lib/api.js";
import { badge, card, columns, facts, fill, heading, note, paragraph, problem, stack, table } from "../lib/dom.js";
import { count, counted, size, sum } from "../lib/format.js";
import { ask, button, confirmer, editor, field, form } from "../lib/forms.js";

const EXAMPLE = `# A rule can match by tenant, bucket, key, size, tags or age. Take off the # to use this one.
# [[rule]]
# name = "logs"
# filter = { buckets = ["logs"], key_suffix = ".gz" }
# period = [
#   { from_day = 0, place = [{ protection = "copies:2" }] },
#   { from_day = 30, place = [{ protection = "ec:2+1" }] },
# ]
# delete_on_day = 365

`;
const FATES = { stays: "Stays where it is", moves: "Moves", deleted: "Is deleted" };

/**
 * Counts every version by its rule and its fate, and says in `place` how far it is.
 * @param {string} policy @param {string | null} at @param {Element} place
 */
async function survey(policy, at, place) {
  /** @type {Reply<"ilm/survey">} */
  let page = await call("ilm/survey", { policy, at });
  const counts = page.counts;
  while (page.next) {
    if (!place.isConnected) throw new Error("The count was given up.");
    fill(
      place,
      note(
        `Counted ${counted(
          sum(counts, (each) => each.versions),
          "version",
        )} so far.`,
      ),
    );
    page = await call("ilm/survey", { policy, at, after: page.next });
    counts.push(...page.counts);
  }
  fill(place);
  return table(
    [...Map.groupBy(counts, ({ rule, fate }) => `${fate} ${rule}`).values()],
    {
      Rule: ([{ rule }]) => rule,
      Outcome: ([{ fate }]) => FATES[fate],
      Versions: (parts) => count(sum(parts, (part) => part.versions)),
      Size: (parts) => size(sum(parts, (part) => part.bytes)),
    },
    "There are no objects yet.",
  );
}

/** @param {Values} _ @param {Element} outcome */
async function simulate({ policy, object, day }, outcome) {
  const [at, title] = [day ? `${day}T00:00:00Z` : null, `With this policy, ${day ? `on ${day}` : "now"}`];
  fill(outcome);
  if (!object) return fill(outcome, card(title, null, await survey(policy, at, outcome)));
  const { rule, placements, fate } = await call("ilm/explain", { policy, object, at });
  fill(
    outcome,
    card(
      title,
      null,
      facts([
        ["Object", object],
        ["Rule", rule],
        ["Placement", placements.join(", and ")],
        ["Outcome", FATES[fate]],
      ]),
    ),
  );
}

/** @param {string} policy @param {Element} outcome */
async function activate(policy, outcome) {
  const deleting = (await call("ilm/check", { policy })).deleting_rules;
  const allow_deletions = deleting.length > 0;
  const warning =
    allow_deletions && problem(`These rules delete objects for good, now and as they age: ${deleting.join(", ")}.`);
  const effects = [paragraph("It applies to stored objects too."), warning, await survey(policy, null, outcome)];
  ask(
    "Put this policy in force",
    effects,
    "Activate",
    () => call("ilm/activate", { policy, allow_deletions }),
    allow_deletions ? "danger" : "primary",
  );
}

export async function ilmPage() {
  const [{ policy: active, default_policy, problem: unmet }, outcome] = [await call("ilm/show", {}), stack()];
  const source = editor(
    "Policy",
    "policy",
    active ?? EXAMPLE + default_policy,
    "In TOML. The first rule that matches an object wins, and the last must match everything.",
  );
  const object = field("Simulate for one object", "object", {
    placeholder: "bucket/key",
    hint: "Empty for all of them.",
  });
  const day = field("Simulate as of", "day", { type: "date", hint: "Empty for now." });
  const consequence = "Every object comes back to the cluster's own disks, under its protection setting.";
  const beside = [
    button("Activate", () => activate(source.querySelector("textarea")?.value ?? "", outcome)),
    active &&
      confirmer("Deactivate", "Deactivate the policy", consequence, () => call("ilm/activate", { policy: null })),
  ];
  const state = active ? badge("in force", "good") : badge("none in force");
  return [
    heading(
      "Information lifecycle",
      "Rules for where objects live as they age, and when they go. A simulation changes nothing.",
    ),
    card(
      "Rules",
      state,
      unmet && problem(`The cluster can no longer meet the policy in force: ${unmet}.`),
      form([source, columns(object, day)], "Simulate", (values) => simulate(values, outcome), { beside }),
    ),
    outcome,
  ];
}
