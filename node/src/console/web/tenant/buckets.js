// A tenant's buckets.

import { address, card, h, link, row, table } from "../lib/dom.js";
import { count, size } from "../lib/format.js";
import { checkbox, confirmer, field, opener } from "../lib/forms.js";
import { all, readXml, s3, text } from "../lib/s3.js";

/** @typedef {{ tenant: string, bucket: string }} Bucket */

/** @param {Bucket} _ */
export const bucketAddress = ({ tenant, bucket }) => ["tenants", tenant, "buckets", bucket];

/** @param {Bucket} bucket */
export const settingsLink = (bucket) =>
  h("a", { className: "button", href: address([...bucketAddress(bucket), "settings"]) }, "Bucket settings");

/** @param {string} label @param {boolean} required */
export function bucketNameField(label, required) {
  const hint = "3 to 63 lower-case letters, digits, hyphens and dots.";
  return field(label, "bucket", { required, pattern: "[a-z0-9.\\-]{3,63}", title: hint, hint });
}

/** @param {Bucket} target */
function buttons(target) {
  const consequence = "The bucket must be empty. Any tenant can then take its name.";
  return row(
    settingsLink(target),
    confirmer("Delete", `Delete bucket ${target.bucket}`, consequence, () => s3("DELETE", target)),
  );
}

/** @param {string} tenant */
export async function bucketsPage(tenant) {
  const usage = await readXml({ tenant, query: { "x-ntap-sg-usage": "" } });
  const fields = () => [
    bucketNameField("Name", true),
    checkbox(
      "Object Lock",
      "lock",
      false,
      "Lets objects be kept from deletion. It can be chosen only now, and keeps versioning on for good.",
    ),
  ];
  const create = opener(
    "Create bucket",
    "New bucket",
    fields,
    ({ bucket, lock }) =>
      s3("PUT", { tenant, bucket }, { headers: { "x-amz-bucket-object-lock-enabled": String(Boolean(lock)) } }),
    "primary",
  );
  const rows = table(
    all(usage, "Bucket"),
    {
      Name: (entry) => link(text(entry, "Name"), bucketAddress({ tenant, bucket: text(entry, "Name") })),
      Objects: (entry) => count(Number(text(entry, "ObjectCount"))),
      Size: (entry) => size(Number(text(entry, "DataBytes"))),
      "": (entry) => buttons({ tenant, bucket: text(entry, "Name") }),
    },
    "There are no buckets yet.",
  );
  return card("Buckets", create, rows);
}
