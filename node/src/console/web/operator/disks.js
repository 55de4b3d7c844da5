// Adding a disk to a node, and replacing one.

import { call } from "../lib/api.js";
import { note, paragraph, toast } from "../lib/dom.js";
import { size, sum } from "../lib/format.js";
import { choice, field, opener } from "../lib/forms.js";

/** @param {DiskStatus} disk */
export const isLost = (disk) => disk.state === "failed" || disk.state === "missing";

/** The bytes used, and those there are, on the disks that are up. @param {DiskStatus[]} disks */
export function space(disks) {
  const up = disks.filter((disk) => disk.state === "up");
  return /** @type {const} */ ([sum(up, (disk) => disk.used_bytes), sum(up, (disk) => disk.capacity_bytes)]);
}

/** No drive is chosen beforehand: the operator says which one is to be written. @param {number} node */
async function driveFields(node) {
  const spares = await call("disk/spares", {}, { node }).catch(() => []);
  const offered = spares.map(
    ({ path, size_bytes, model }) =>
      /** @type {[string, string]} */ ([path, [size(size_bytes), model, path].filter(Boolean).join(" · ")]),
  );
  const hint = "Only a blank drive is taken. One that holds anything is refused, and left as it is.";
  const path = field("Path", "path", {
    placeholder: "/dev/disk/by-id/…",
    hint: spares.length ? "For a drive that is not listed." : hint,
  });
  const gib = field("Size in GiB", "gib", {
    type: "number",
    min: "0",
    step: "any",
    hint: "Only to make a file as the disk.",
  });
  if (!spares.length)
    return [note(`Node ${node} sees no unused drive. Put one in and open this again, or give a path.`), path, gib];
  const drive = choice("Unused drive", "drive", [["", "Choose one, or give a path below"], ...offered], { hint });
  drive.oninput = () => (path.hidden = gib.hidden = Boolean(drive.querySelector("select")?.value));
  return [drive, path, gib];
}

/** @param {number} node @param {Values} values @param {number} [replaces] */
async function add(node, { drive, path, gib }, replaces) {
  if (!drive && !path) throw new Error("Say which drive to use.");
  const size_bytes = (!drive && Math.round(Number(gib) * 2 ** 30)) || null;
  const { id } = await call("disk/add", { path: drive || path, size_bytes, replaces }, { node });
  toast(`It is now disk ${id}.${replaces ? ` The data of disk ${replaces} is being rebuilt.` : ""}`);
}

/** @param {number} node */
export const addButton = (node) =>
  opener(
    "Add disk",
    `Add a disk to node ${node}`,
    () => driveFields(node),
    (values) => add(node, values),
  );

/** @param {DiskStatus} disk */
export function replaceButton(disk) {
  const plan = `Its data is rebuilt while the cluster serves, and disk ${disk.id} then leaves the cluster for good.`;
  const fields = async () => [paragraph(plan), await driveFields(disk.node)];
  const title = `Replace disk ${disk.id} of node ${disk.node}`;
  return opener(
    "Replace",
    title,
    fields,
    (values) => add(disk.node, values, disk.id),
    isLost(disk) ? "primary" : "plain",
  );
}
