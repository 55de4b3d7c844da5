// The cluster's health in plain words, with the next step to take.

import { call } from "../lib/api.js";
import { bar, card, code, h, link, note, row } from "../lib/dom.js";
import { counted, sentence, size } from "../lib/format.js";
import { live } from "../lib/live.js";
import { charts } from "./charts.js";
import { isLost, replaceButton, space } from "./disks.js";
import { newTenantButton } from "./tenants.js";
import { work } from "./work.js";

const HEALTH = {
  ok: { tone: "good", headline: "All is well" },
  degraded: { tone: "warn", headline: "Serving, but something needs attention" },
  unavailable: { tone: "bad", headline: "Some requests cannot be served" },
};

/** @param {string[]} clauses */
function list(clauses) {
  const items = clauses.map((clause) => h("li", {}, sentence(clause)));
  return items.length > 0 && h("ul", {}, items);
}

/** @param {Child} text @param {Child} [buttons] */
const step = (text, buttons) => h("div", "row step", h("p", "grow", h("strong", {}, "Next step: "), text), buttons);

/** @param {Status} status */
function nextSteps(status) {
  const hardware = () => link("Hardware", ["hardware"]);
  if (status.node_removed) return step("open the console of a node that is still in the cluster.");
  const down = status.nodes.filter((node) => node.state === "down");
  const ifGone = () =>
    status.health === "unavailable"
      ? [" If too many are gone for good, see ", code("ballast admin recover --help"), " on a node that is left."]
      : [" If it is gone for good, remove it under ", hardware(), "."];
  const steps = [
    ...down.map((node) => step([`start node ${node.id} at ${node.address} again, or mend its network.`, ifGone()])),
    ...status.disks
      .filter((disk) => isLost(disk) && !disk.draining)
      .map((disk) =>
        step(
          `put a blank disk into node ${disk.node}, and replace disk ${disk.id}${disk.path ? ` (${disk.path})` : ""} with it.`,
          replaceButton(disk),
        ),
      ),
  ];
  if (steps.length || status.health === "ok") return steps;
  const isBusy = status.repair_backlog > 0 || [...status.nodes, ...status.disks].some((member) => member.draining);
  if (isBusy) return step("wait. Ballast is putting the data right, and shows below how far it is.");
  return step(["if this lasts for more than a minute, check the nodes and disks under ", hardware(), "."]);
}

/** @param {string} protection Such as `auto (ec:2+1)`. */
function inWords(protection) {
  const [, data, parity] = /ec:(\d+)\+(\d+)/.exec(protection) ?? [];
  if (data) return [`${data} + ${parity}`, `Shards; any ${parity} may be lost`];
  const copies = Number(/copies:(\d+)/.exec(protection)?.[1]);
  return copies > 1 ? [`${copies} copies`, `Any ${copies - 1} may be lost`] : ["1 copy", "Lost with its disk"];
}

/** @param {Status} status */
function figures({ nodes, disks, protection }) {
  const figure = (/** @type {string} */ label, /** @type {Child[]} */ [value, detail]) =>
    h("section", {}, h("small", {}, label), h("strong", {}, value), h("small", {}, detail));
  const up = (/** @type {{ state: string }[]} */ members) =>
    `${members.filter(({ state }) => state === "up").length} of ${members.length}`;
  const [used, total] = space(disks);
  return h("div", "figures", [
    figure("Nodes up", [up(nodes), `In ${counted(new Set(nodes.map((node) => node.site)).size, "site")}`]),
    figure("Disks up", [up(disks), `${size(total)} in all`]),
    figure("Raw space used", [size(used), bar(used, total, "Space used")]),
    figure("Protection", inWords(protection)),
  ]);
}

/** @param {Status} status */
function summary(status) {
  const { tone, headline } = HEALTH[status.health];
  const calm = status.health === "ok" && note("Every node and disk is up, and nothing awaits repair.");
  return [
    h("section", `banner ${tone}`, h("h1", {}, headline), calm, list(status.problems), nextSteps(status)),
    figures(status),
    h(
      "div",
      { hidden: !status.warnings.length },
      card("Worth a look", link("Hardware", ["hardware"]), list(status.warnings)),
    ),
  ];
}

/** @param {Who} who */
export function overviewPage(who) {
  /** The latest, which the charts share: every node takes part in making one. @type {Promise<Status>} */
  let status;
  const invitation = h("p", "grow", "Give a team its own bucket and access key in one step.");
  return [
    live(async () => summary(await (status = call("status", {})))),
    live(work),
    live(async () => charts((await status).nodes)),
    h("section", {}, row(invitation, newTenantButton(who))),
  ];
}
