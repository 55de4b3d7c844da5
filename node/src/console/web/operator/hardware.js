// Sites, nodes and disks.

import { call } from "../lib/api.js";
import { badge, capacity, card, code, h, heading, note, paragraph, row, table } from "../lib/dom.js";
import { count, time } from "../lib/format.js";
import { button, confirmer, copyable, opener, tell } from "../lib/forms.js";
import { live } from "../lib/live.js";
import { addButton, isLost, replaceButton, space } from "./disks.js";

const TONES = /** @type {const} */ ({ up: "good", starting: "warn", down: "bad", missing: "bad", failed: "bad" });

/** @param {DiskStatus | NodeStatus} member */
const state = (member) =>
  h("span", {}, badge(member.state, TONES[member.state]), member.draining && [" ", badge("draining", "warn")]);

/** @param {"disk" | "node"} kind @param {DiskStatus | NodeStatus} member */
function drainButton(kind, { id, draining }) {
  if (draining) return button("Stop draining", () => call(`${kind}/resume`, { id }));
  const consequence = `Its data moves elsewhere, and the ${kind} then leaves the cluster for good.`;
  return confirmer("Drain", `Drain ${kind} ${id}`, consequence, () => call(`${kind}/drain`, { id }));
}

/** @param {"disk" | "node"} kind @param {number} id */
function removeButton(kind, id) {
  const consequence =
    "It can never come back. Its data is rebuilt elsewhere. This is refused if an object would be lost.";
  return confirmer("Remove", `Remove ${kind} ${id}`, consequence, () => call(`${kind}/remove`, { id }));
}

/** @param {DiskStatus} disk */
function diskButtons(disk) {
  if (disk.state !== "up" && !isLost(disk)) return null;
  return row(
    !disk.draining && replaceButton(disk),
    isLost(disk) ? removeButton("disk", disk.id) : drainButton("disk", disk),
  );
}

/** @param {NodeStatus} node @param {Status} status */
function nodeCard(node, status) {
  const buttons =
    node.state === "down"
      ? removeButton("node", node.id)
      : [addButton(node.id), status.nodes.length > 1 && drainButton("node", node)];
  const about = [
    node.address,
    node.release && `release ${node.release}`,
    node.id === status.node && "serves this console",
  ];
  const disks = table(
    status.disks.filter((disk) => disk.node === node.id),
    {
      Disk: (disk) => disk.id,
      State: state,
      Used: (disk) => disk.state === "up" && capacity(disk.used_bytes, disk.capacity_bytes),
      Shards: (disk) => disk.state === "up" && count(disk.shards),
      Path: (disk) => disk.path && code(disk.path),
      "": diskButtons,
    },
    "This node has no disks.",
  );
  return card([`Node ${node.id} `, state(node)], buttons, note(about.filter(Boolean).join(" · ")), disks);
}

/** @param {Status} status */
function sites(status) {
  return [...Map.groupBy(status.nodes, (node) => node.site)].map(([site, nodes]) => {
    const disks = status.disks.filter((disk) => nodes.some((node) => node.id === disk.node));
    return [
      h("div", "row site", h("h2", {}, `Site ${site}`), capacity(...space(disks))),
      nodes.map((node) => nodeCard(node, status)),
    ];
  });
}

async function showJoinToken() {
  const { token, expires } = await call("join-token/create", { once: true });
  const command = `ballast serve --peer-listen 0.0.0.0:9002 --join ${token}`;
  tell(
    "Add a node",
    copyable("Join token", token),
    copyable("Run on the new machine", command),
    note(`It lets one node in, until ${time(expires)}.`),
  );
}

export function hardwarePage() {
  const warning = () =>
    paragraph("This makes a join token. Whoever has it can join the cluster, and so read all of its data.");
  return [
    heading(
      "Hardware",
      "Sites, their nodes, and each node's disks.",
      opener("Add node", "Add a node", warning, showJoinToken, "primary"),
    ),
    live(async () => sites(await call("status", {}))),
  ];
}
