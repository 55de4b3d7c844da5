// The list of tenants, their limits, and the making of a new one with all that it needs.

import { call } from "../lib/api.js";
import { code, h, heading, link, problem, row, table } from "../lib/dom.js";
import { count, message } from "../lib/format.js";
import { checkbox, confirmer, field, opener, tell } from "../lib/forms.js";
import { s3 } from "../lib/s3.js";
import { bucketNameField } from "../tenant/buckets.js";
import { quota } from "../tenant/frame.js";
import { newKey } from "../tenant/keys.js";
import { newLogin } from "./logins.js";

/** @param {Who} who */
export function newTenantButton(who) {
  const fields = () => [
    field("Name", "name", {
      required: true,
      hint: "A team or a customer. It gets an access key, and sees only its own buckets.",
    }),
    bucketNameField("First bucket (optional)", false),
    checkbox("Let them log in to this console", "login", false, "There they manage their own buckets, users and keys."),
  ];
  const create = async (/** @type {Values} */ { name, bucket, login }) => {
    const made = await call("tenant/create", { name });
    const tenant = made.account_id;
    // The secret cannot be had again, so it is shown whatever becomes of the rest.
    const lacks = (/** @type {string} */ what) => (/** @type {unknown} */ error) =>
      problem(`The ${what} was not made. ${message(error)}`);
    const trouble = bucket && (await s3("PUT", { tenant, bucket }).then(() => null, lacks("bucket")));
    const access = login && (await call("login/create", { name, tenant }).then(newLogin, lacks("login")));
    tell(`Tenant ${name} is ready`, trouble, newKey(who, made, trouble ? "" : bucket), access);
  };
  return opener("Create tenant", "New tenant", fields, create, "primary");
}

/** @param {Reply<"tenant/show">} tenant */
function limitsButton(tenant) {
  const fields = () => [
    field("Byte quota", "bytes", { value: `${tenant.quota_bytes ?? ""}`, hint: "Such as 500GiB. Empty for none." }),
    field("Object quota", "objects", {
      value: `${tenant.quota_objects ?? ""}`,
      hint: "Every version counts. Empty for none.",
    }),
    checkbox("Allow S3 Select", "select", tenant.select),
  ];
  return opener("Set limits", `Limits of ${tenant.name}`, fields, ({ bytes, objects, select }) =>
    call("tenant/set", {
      tenant: tenant.account_id,
      quota_bytes: bytes || "none",
      quota_objects: objects || "none",
      select: Boolean(select),
    }),
  );
}

/** @param {Reply<"tenant/show">} _ */
function deleteButton({ name, account_id }) {
  const consequence = "Its users, groups, keys and logins go with it. It must have no buckets.";
  return confirmer("Delete", `Delete tenant ${name}`, consequence, () => call("tenant/delete", { tenant: account_id }));
}

/** @param {Who} who */
export async function tenantsPage(who) {
  const rows = table(
    await call("tenant/list", {}),
    {
      Name: (tenant) => link(tenant.name, ["tenants", tenant.account_id]),
      "Account id": (tenant) => code(tenant.account_id),
      Buckets: (tenant) => count(tenant.buckets),
      Quota: (tenant) => quota(tenant) || "none",
      "": (tenant) => row(limitsButton(tenant), deleteButton(tenant)),
    },
    "There are no tenants.",
  );
  return [
    heading("Tenants", "Each has its own buckets, users and keys.", newTenantButton(who)),
    h("section", {}, rows),
  ];
}
