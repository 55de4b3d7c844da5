// Each node's release, a rolling upgrade of appliances, and the switch to new formats.

import { call } from "../lib/api.js";
import { badge, bar, card, code, fill, h, heading, note, paragraph, stack, table } from "../lib/dom.js";
import { size } from "../lib/format.js";
import { ask, button, confirmer, field } from "../lib/forms.js";
import { live } from "../lib/live.js";

const CHUNK_BYTES = 512 << 10;
const ROLLOUT_TONES = /** @type {const} */ ({ running: "plain", done: "good", stopped: "bad" });

/** @param {Blob} chunk */
async function base64(chunk) {
  const bytes = new Uint8Array(await chunk.arrayBuffer());
  return btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(""));
}

/** Gives up if the dialog that holds `place` is closed. @param {File} bundle @param {Element} place */
async function start(bundle, place) {
  // An empty file is sent too, or an earlier upload would stand in for it.
  for (let offset = 0; offset === 0 || offset < bundle.size; offset += CHUNK_BYTES) {
    fill(place, note(`Uploading: ${size(offset)} of ${size(bundle.size)}`), bar(offset, bundle.size, "Upload"));
    await call("upgrade/upload", { offset, data: await base64(bundle.slice(offset, offset + CHUNK_BYTES)) });
    if (!place.isConnected) return;
  }
  fill(place, note("Checking the bundle and the cluster."));
  await call("upgrade/start", {}).finally(() => fill(place));
}

function askForBundle() {
  const hint = ["A ", code(".bundle"), " file, signed with the key that these machines trust."];
  const [picker, place] = [field("Bundle", "bundle", { type: "file", required: true, hint }), stack()];
  const plan = paragraph(
    "Each node reboots in turn, this one last, so you will have to log in again. It stops at the first trouble, " +
      "and a node that fails to serve goes back by itself. A cluster of one node is down while it reboots.",
  );
  ask("Upgrade the cluster", [plan, picker, place], "Upgrade", () => {
    const bundle = picker.querySelector("input")?.files?.[0];
    return bundle && start(bundle, place);
  });
}

/** @param {NonNullable<Reply<"upgrade/status">["rollout"]>} rollout @param {Reply<"upgrade/status">["nodes"]} nodes */
function rolloutCard({ release, state, message, led_by }, nodes) {
  const done = nodes.filter((node) => node.release === release && node.confirmed).length;
  const stop = () => call("upgrade/stop", {}, { node: led_by });
  const isRunning = state === "running";
  return card(
    [`Upgrade to ${release} `, badge(state, ROLLOUT_TONES[state])],
    isRunning && confirmer("Stop", "Stop the upgrade", "The nodes that have the new release keep it.", stop),
    paragraph(message),
    isRunning && bar(done, nodes.length, "Nodes upgraded"),
  );
}

async function binaries() {
  const { nodes } = await call("status", {});
  const advice =
    "This node is not an appliance. To upgrade, replace the binary or package on one node and restart it. " +
    "Wait until the overview says that all is well, and then do the next.";
  const rows = table(
    nodes,
    { Node: (node) => node.id, Site: (node) => node.site, Release: (node) => node.release ?? "unknown" },
    "",
  );
  return card("Releases", null, paragraph(advice), rows);
}

async function releases() {
  const { appliance, nodes, rollout } = await call("upgrade/status", {});
  if (!appliance) return binaries();
  const rows = table(
    nodes,
    {
      Node: (node) => node.id,
      Release: (node) =>
        h("span", {}, node.release ?? "unknown", node.release && !node.confirmed && [" ", badge("on trial", "warn")]),
      Slot: (node) => node.slot,
      Note: (node) => (node.staged ? `${node.staged} is staged` : node.problem),
    },
    "",
  );
  const begin = rollout?.state !== "running" && button("Upgrade", askForBundle, "primary");
  return [rollout && rolloutCard(rollout, nodes), card("Releases", begin, rows)];
}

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

export function upgradePage() {
  return [heading("Upgrade", "One node at a time, while the others serve."), live(releases), live(formats)];
}
