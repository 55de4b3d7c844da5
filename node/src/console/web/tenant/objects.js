// The object browser: one page of one folder, with or without its versions.

import { address, badge, code, h, link, row, table } from "../lib/dom.js";
import { size, time } from "../lib/format.js";
import { checkbox } from "../lib/forms.js";
import { all, readXml, text } from "../lib/s3.js";
import { bucketAddress, settingsLink } from "./buckets.js";
import { detailsLink, objectButtons } from "./object.js";
import { acceptDrops, uploadButton } from "./upload.js";

/** @import { Bucket } from "./buckets.js" */

const PAGE_KEYS = "100";

/** @param {Element} element @param {string} name */
const decoded = (element, name) => decodeURIComponent(text(element, name).replaceAll("+", " "));

/** @param {Bucket} bucket @param {Values} _ */
async function list(bucket, { prefix = "", versions, after, afterVersion }) {
  const markers = versions
    ? { "key-marker": after, "version-id-marker": afterVersion }
    : { "continuation-token": after };
  /** @type {Values} */
  const query = { prefix, delimiter: "/", "max-keys": PAGE_KEYS, "encoding-type": "url" };
  Object.assign(
    query,
    versions ? { versions: "" } : { "list-type": "2" },
    Object.fromEntries(Object.entries(markers).filter(([, value]) => value)),
  );
  const root = await readXml({ ...bucket, query });
  const files = [...root.children].filter(({ localName }) =>
    ["Contents", "Version", "DeleteMarker"].includes(localName),
  );
  const entries = [...all(root, "CommonPrefixes"), ...files].map((entry) => ({
    ...bucket,
    key: decoded(entry, "Key") || decoded(entry, "Prefix"),
    version_id: text(entry, "VersionId") || null,
    isFolder: entry.localName === "CommonPrefixes",
    isMarker: entry.localName === "DeleteMarker",
    isLatest: text(entry, "IsLatest") === "true",
    bytes: text(entry, "Size"),
    modified: text(entry, "LastModified"),
  }));
  const next = {
    after: versions ? decoded(root, "NextKeyMarker") : text(root, "NextContinuationToken"),
    afterVersion: text(root, "NextVersionIdMarker"),
  };
  return { entries, next: text(root, "IsTruncated") === "true" && next };
}

/** @param {{ version_id: string | null, isMarker: boolean, isLatest: boolean }} _ */
function versionCell({ version_id, isMarker, isLatest }) {
  const state = isMarker ? badge("delete marker", "warn") : isLatest && badge("current", "good");
  return version_id && h("span", {}, code(version_id.slice(-8)), " ", state);
}

/** @param {Who} who @param {Bucket} bucket @param {Values} query */
export async function objectsPage(who, bucket, query) {
  const [{ prefix = "", versions = "" }, { entries, next }] = [query, await list(bucket, query)];
  const [here, folder] = [bucketAddress(bucket), prefix.slice(0, prefix.lastIndexOf("/") + 1)];
  const go = (/** @type {Values} */ changes) => (location.hash = address(here, { prefix, versions, ...changes }));
  const folderLink = (/** @type {string} */ name, /** @type {string} */ path) =>
    link(name, here, { prefix: path, versions });
  const steps = folder.split("/").slice(0, -1);
  const trail = steps.map((step, depth) => [
    " / ",
    folderLink(step || "(empty)", `${steps.slice(0, depth + 1).join("/")}/`),
  ]);

  const placeholder = "Find by prefix, or type new-folder/";
  const search = h("input", {
    type: "search",
    className: "grow",
    ariaLabel: "Find",
    placeholder,
    value: prefix.slice(folder.length),
  });
  search.onchange = () => go({ prefix: folder + search.value });
  const toggle = checkbox("Show versions", "versions", Boolean(versions));
  toggle.onchange = () => go({ versions: versions ? "" : "yes" });

  const rows = table(
    entries,
    {
      Name: (entry) => {
        const name = entry.key.slice(folder.length) || "(this folder)";
        return entry.isFolder
          ? h("strong", {}, folderLink(name, entry.key))
          : entry.isMarker
            ? name
            : detailsLink(name, entry);
      },
      ...(versions && { Version: versionCell }),
      Size: (entry) => entry.bytes && size(Number(entry.bytes)),
      Modified: (entry) => entry.modified && time(entry.modified),
      "": (entry) => !entry.isFolder && objectButtons(who, entry, entry.isMarker),
    },
    "Nothing to show. Drop files here to upload them.",
  );
  const top = row(
    h("h2", {}, folderLink(bucket.bucket, ""), trail),
    settingsLink(bucket),
    uploadButton(bucket, folder),
  );
  const more = next && row(link("Next page", here, { prefix, versions, ...next }));
  return acceptDrops(h("section", {}, top, row(search, toggle), rows, more), bucket, folder);
}
