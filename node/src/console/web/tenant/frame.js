// The frame around one tenant's pages.

import { call } from "../lib/api.js";
import { heading, tabs } from "../lib/dom.js";
import { counted, size } from "../lib/format.js";
import { loginsCard } from "../operator/logins.js";
import { bucketSettingsPage } from "./bucket_settings.js";
import { bucketsPage } from "./buckets.js";
import { keysPage } from "./keys.js";
import { objectsPage } from "./objects.js";
import { usersPage } from "./users.js";

/** @param {Reply<"tenant/show">} _ */
export function quota({ quota_bytes, quota_objects }) {
  const limits = [
    quota_bytes !== null && size(quota_bytes),
    quota_objects !== null && counted(quota_objects, "object"),
  ];
  return limits.filter(Boolean).join(", ");
}

/** @param {Who} who @param {string} named @param {string[]} parts What follows it in the address. @param {Values} query */
export async function tenantPage(who, named, [section, bucket, view], query) {
  const shown = await call("tenant/show", { tenant: named });
  const tenant = shown.account_id;
  const inBuckets = () =>
    !bucket
      ? bucketsPage(tenant)
      : view
        ? bucketSettingsPage({ tenant, bucket })
        : objectsPage(who, { tenant, bucket }, query);
  const pages = [
    { title: "Buckets", path: "buckets", draw: inBuckets },
    { title: "Access keys", path: "keys", draw: () => keysPage(who, tenant) },
    { title: "Users and groups", path: "users", draw: () => usersPage(tenant) },
    ...(who.tenant ? [] : [{ title: "Logins", path: "logins", draw: () => loginsCard(who, shown) }]),
  ];
  const chosen = pages.find((page) => page.path === section) ?? pages[0];
  return [
    heading(shown.name, [`Account ${tenant}`, quota(shown) && ` · Quota ${quota(shown)}`]),
    tabs(pages, ["tenants", tenant], chosen.path),
    await chosen.draw(),
  ];
}
