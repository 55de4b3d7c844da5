// Access keys, and how to use a new one.

import { call } from "../lib/api.js";
import { card, code, h, note, row, table } from "../lib/dom.js";
import { time } from "../lib/format.js";
import { choice, confirmer, copyable, opener, tell } from "../lib/forms.js";

/** @type {[string, string][]} */
const LIFETIMES = [
  ["", "Never"],
  ["1d", "In a day"],
  ["30d", "In 30 days"],
  ["365d", "In a year"],
];

export const shownOnce = () => h("p", "callout warn", "Copy this now: secrets cannot be shown again.");

/** The node's S3 listener, under the name by which the browser reached the node, unless it listens on another. @param {Who} who */
export function s3Address(who) {
  const url = new URL((location.protocol === "https:" && who.s3_tls_url) || who.s3_url);
  if (["127.0.0.1", "[::1]"].includes(url.hostname)) url.hostname = location.hostname;
  return url.origin;
}

/** @param {Who} who @param {Reply<"key/create">} key @param {string} [bucket] One to try it on. */
export function newKey(who, { access_key, secret_key }, bucket) {
  const shell = [
    `export AWS_ACCESS_KEY_ID=${access_key}`,
    `export AWS_SECRET_ACCESS_KEY=${secret_key}`,
    `export AWS_DEFAULT_REGION=${who.region}`,
    `export AWS_ENDPOINT_URL=${s3Address(who)}`,
    ...(s3Address(who).startsWith("https:")
      ? ["# For a self-signed certificate: export AWS_CA_BUNDLE=tls-ca.pem"]
      : []),
    `aws s3 ls${bucket ? ` s3://${bucket}` : ""}`,
  ];
  return [
    shownOnce(),
    copyable("Access key", access_key),
    copyable("Secret key", secret_key),
    copyable("To try it in a shell", shell.join("\n")),
  ];
}

/** @param {string} tenant @param {string} access_key */
function revokeButton(tenant, access_key) {
  const consequence = "Programs and share links that use this key stop working.";
  return confirmer("Revoke", `Revoke ${access_key}`, consequence, () => call("key/revoke", { tenant, access_key }));
}

/** @param {Who} who @param {string} tenant */
export async function keysPage(who, tenant) {
  const fields = async () => {
    const users = (await call("user/list", { tenant })).map(
      ({ name }) => /** @type {[string, string]} */ ([name, name]),
    );
    return [
      choice("For", "user", [["", "The tenant's root, who may do anything"], ...users]),
      choice("Expires", "expires", LIFETIMES),
    ];
  };
  const create = opener(
    "Create key",
    "New access key",
    fields,
    async ({ user, expires }) => {
      tell(
        "New access key",
        newKey(who, await call("key/create", { tenant, user: user || null, expires: expires || null })),
      );
    },
    "primary",
  );
  const rows = table(
    await call("key/list", { tenant }),
    {
      "Access key": (key) => code(key.access_key),
      User: (key) => key.user ?? "(root)",
      Created: (key) => time(key.created),
      Expires: (key) => (key.expires ? time(key.expires) : "never"),
      "": (key) => row(revokeButton(tenant, key.access_key)),
    },
    "There are no keys.",
  );
  return card(
    "Access keys",
    create,
    note("Programs reach S3 at ", code(s3Address(who)), ", in region ", code(who.region), "."),
    rows,
  );
}
