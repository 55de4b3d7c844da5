// What can be done with one object or version: see its details, download, share and delete it.

import { call } from "../lib/api.js";
import { code, facts, h, note, problem, row } from "../lib/dom.js";
import { message, size, time } from "../lib/format.js";
import { button, choice, confirmer, copyable, field, opener, tell } from "../lib/forms.js";
import { all, readXml, s3, text } from "../lib/s3.js";
import { s3Address } from "./keys.js";

/** @typedef {{ tenant: string, bucket: string, key: string, version_id: string | null }} Version */

const METADATA = "x-amz-meta-";

/** @param {Version} _ @param {Values} [query] */
const target = ({ tenant, bucket, key, version_id }, query = {}) => ({
  tenant,
  bucket,
  key,
  query: version_id ? { ...query, versionId: version_id } : query,
});

/** @param {Version} version */
async function showDetails(version) {
  const head = await s3("HEAD", target(version));
  const header = (/** @type {string} */ name) => head.getResponseHeader(name) ?? "";
  const lines = (/** @type {string[]} */ pairs) => pairs.length > 0 && pairs.map((pair) => h("div", {}, code(pair)));
  const tags = await readXml(target(version, { tagging: "" })).then(
    (root) => lines(all(root, "Tag").map((tag) => `${text(tag, "Key")} = ${text(tag, "Value")}`)),
    (error) => problem(message(error)),
  );
  const metadata = head
    .getAllResponseHeaders()
    .split("\r\n")
    .filter((line) => line.startsWith(METADATA));
  const retainUntil = header("x-amz-object-lock-retain-until-date");
  tell(
    version.key,
    facts([
      ["Size", size(Number(header("content-length")))],
      ["Modified", time(header("last-modified"))],
      ["Type", header("content-type")],
      ["ETag", header("etag")],
      ["Version", header("x-amz-version-id")],
      ["Encryption", header("x-amz-server-side-encryption")],
      ["Storage class", header("x-amz-storage-class")],
      ["Retention", retainUntil && `${header("x-amz-object-lock-mode")} until ${time(retainUntil)}`],
      ["Legal hold", header("x-amz-object-lock-legal-hold")],
      ["Expires", header("x-amz-expiration")],
      ["Metadata", lines(metadata.map((line) => line.slice(METADATA.length)))],
      ["Tags", tags],
    ]),
  );
}

/** @param {string} name @param {Version} version */
export const detailsLink = (name, version) =>
  Object.assign(
    button(name, () => showDetails(version)),
    { className: "link" },
  );

/** The browser fetches the object itself, so its size does not matter. @param {Version} version */
async function download(version) {
  const { tenant, bucket, key, version_id } = version;
  // A browser says little of a download that is refused.
  await s3("HEAD", target(version));
  const { url } = await call("session/download", { tenant, bucket, key, version_id });
  h("a", { href: url, download: "" }).click();
}

/** @param {Who} who @param {Version} _ */
function shareButton(who, { tenant, bucket, key, version_id }) {
  const fields = async () => {
    const keys = (await call("key/list", { tenant })).filter(
      ({ expires }) => !expires || new Date(expires) > new Date(),
    );
    if (!keys.length) throw new Error("A link is signed with an access key. Create one first.");
    keys.sort((one, other) => Number(Boolean(one.user)) - Number(Boolean(other.user)));
    const hint = "The link has this key's rights, and ends if the key is revoked.";
    return [
      choice("Valid for", "expires", [
        ["1h", "An hour"],
        ["1d", "A day"],
        ["7d", "A week"],
      ]),
      choice(
        "Signed with",
        "access_key",
        keys.map(({ access_key, user }) => [access_key, `${access_key} (${user ?? "root"})`]),
        { hint },
      ),
      field("S3 address", "s3_url", { value: s3Address(who), required: true, hint: "As the recipient reaches it." }),
    ];
  };
  return opener("Share", `Share ${key}`, fields, async ({ expires, access_key, s3_url }) => {
    const { url } = await call("object/share", { tenant, bucket, key, version_id, expires, access_key, s3_url });
    tell(`Share ${key}`, copyable("Link", url), note("Anyone who has the link can download the object."));
  });
}

/** @param {Who} who @param {Version} version @param {boolean} isMarker */
export function objectButtons(who, version, isMarker) {
  const loss = version.version_id
    ? "This version goes for good."
    : "Unless the bucket keeps versions, it goes for good.";
  const consequence = isMarker ? "The marker goes. If it is the latest, the version before it comes back." : loss;
  return row(
    !isMarker && [button("Download", () => download(version)), shareButton(who, version)],
    confirmer("Delete", `Delete ${version.key}`, consequence, () => s3("DELETE", target(version))),
  );
}
