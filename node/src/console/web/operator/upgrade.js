// The releases in use, and the switch to new formats.

import { call } from "../lib/api.js";
import { card, heading, paragraph, table } from "../lib/dom.js";
import { confirmer } from "../lib/forms.js";
import { live } from "../lib/live.js";

async function formats() {
  const { enabled, supported } = await call("formats/show", {});
  if (supported === null)
    return card(
      "Stored formats",
      null,
      paragraph(`Level ${enabled} is on. A node is down, so what it reads is not known.`),
    );
  if (supported <= enabled)
    return card(
      "Stored formats",
      null,
      paragraph(`Level ${enabled} is on. There is no newer one that every node reads.`),
    );
  const consequence = "No node can then go back to a release that lacks them.";
  const finish = confirmer("Finish upgrade", "Switch on the new formats", consequence, () =>
    call("formats/enable", {}),
  );
  return card(
    "Stored formats",
    finish,
    paragraph(`Every node reads level ${supported}. Until it is on, the cluster can go back to the release before.`),
  );
}

async function releases() {
  const { nodes } = await call("status", {});
  return card(
    "Releases",
    null,
    table(nodes, { Node: (node) => node.id, Release: (node) => node.release ?? "unknown" }, ""),
  );
}

export function upgradePage() {
  return [heading("Upgrade", "One node at a time, while the others serve."), live(releases), live(formats)];
}
