// Uploads. They go on, and show how far they are, whatever page is open.

import { address, bar, fill, h, inTray, paragraph, refresh, toast } from "../lib/dom.js";
import { counted, message, size } from "../lib/format.js";
import { ask, button } from "../lib/forms.js";
import { ifAbsent, s3 } from "../lib/s3.js";
import { bucketAddress } from "./buckets.js";

/** @import { Bucket } from "./buckets.js" */

addEventListener("beforeunload", (event) => document.querySelector(".upload") && event.preventDefault());

/** @param {Bucket} bucket @param {string} folder @param {File[]} files */
async function send(bucket, folder, files) {
  const [panel, failures] = [inTray(h("section", "upload")), /** @type {string[]} */ ([])];
  for (const file of files) {
    const onProgress = (/** @type {number} */ sent) =>
      fill(
        panel,
        paragraph(`Uploading ${file.name}: ${size(sent)} of ${size(file.size)}`),
        bar(sent, file.size, file.name),
      );
    onProgress(0);
    const sending = s3("PUT", { ...bucket, key: folder + file.name }, { body: file, onProgress });
    await sending.catch((error) => failures.push(`${file.name}: ${message(error)}`));
  }
  panel.remove();
  if (failures.length) toast(`${counted(failures.length, "upload")} of ${files.length} failed. ${failures[0]}`, "bad");
  else toast(`Uploaded ${counted(files.length, "file")}.`);
  // Another page may hold a form that is half filled in.
  if (location.hash.split("?")[0] === address(bucketAddress(bucket))) refresh();
}

/** Asks before it overwrites. @param {Bucket} bucket @param {string} folder @param {File[]} files */
async function upload(bucket, folder, files) {
  const present = [];
  for (const { name } of files) {
    // One that cannot be looked at, such as under a customer's key, may well be there.
    if (
      await s3("HEAD", { ...bucket, key: folder + name })
        .catch(ifAbsent)
        .catch(() => true)
    )
      present.push(name);
  }
  if (!present.length) return send(bucket, folder, files);
  const warning = paragraph(
    `Already here: ${present.join(", ")}. Unless the bucket keeps versions, what is overwritten goes for good.`,
  );
  ask("Overwrite", warning, "Overwrite", () => void send(bucket, folder, files), "danger");
}

/** @param {Bucket} bucket @param {string} folder */
export function uploadButton(bucket, folder) {
  const picker = h("input", { type: "file", multiple: true, hidden: true });
  picker.onchange = () => {
    if (picker.files?.length) upload(bucket, folder, [...picker.files]);
    picker.value = "";
  };
  return [picker, button("Upload", () => picker.click(), "primary")];
}

/** @param {HTMLElement} area @param {Bucket} bucket @param {string} folder */
export function acceptDrops(area, bucket, folder) {
  area.ondragover = (event) => {
    event.preventDefault();
    area.classList.add("dropping");
  };
  area.ondragleave = () => area.classList.remove("dropping");
  area.ondrop = (event) => {
    event.preventDefault();
    area.classList.remove("dropping");
    if (event.dataTransfer?.files.length) upload(bucket, folder, [...event.dataTransfer.files]);
  };
  return area;
}
