// Finds the page for the address, and draws it inside the frame.

import { call, sessionToken } from "./lib/api.js";
import { fill, h, problem, row, stack, tabs } from "./lib/dom.js";
import { message } from "./lib/format.js";
import { button } from "./lib/forms.js";
import { accountButtons, brand, loginPage } from "./login.js";
import { hardwarePage } from "./operator/hardware.js";
import { ilmPage } from "./operator/ilm.js";
import { overviewPage } from "./operator/overview.js";
import { settingsPage } from "./operator/settings.js";
import { tenantsPage } from "./operator/tenants.js";
import { upgradePage } from "./operator/upgrade.js";
import { tenantPage } from "./tenant/frame.js";

/** @type {{ title: string, path: string, draw: (who: Who) => Child | Promise<Child> }[]} */
const OPERATOR_PAGES = [
  { title: "Overview", path: "overview", draw: overviewPage },
  { title: "Hardware", path: "hardware", draw: hardwarePage },
  { title: "Tenants", path: "tenants", draw: tenantsPage },
  { title: "ILM", path: "ilm", draw: ilmPage },
  { title: "Settings", path: "settings", draw: settingsPage },
  { title: "Upgrade", path: "upgrade", draw: upgradePage },
];

/** @param {unknown} error */
const failed = (error) => h("section", "banner bad", problem(message(error)), row(button("Try again", draw)));

/** @returns {Promise<[string, Child]>} The title and the body. */
async function page() {
  const [path, parameters] = location.hash.slice(2).split("?");
  const [first, named, ...rest] = path.split("/").map(decodeURIComponent);
  if (!sessionToken()) return ["Log in", loginPage(first === "first-login")];
  const who = await call("session/show", {});
  const chosen = OPERATOR_PAGES.find((each) => each.path === first) ?? OPERATOR_PAGES[0];
  const tenant = who.tenant ?? (first === "tenants" && named);
  const query = Object.fromEntries(new URLSearchParams(parameters));
  const content = async () => (tenant ? tenantPage(who, tenant, rest, query) : chosen.draw(who));
  const header = h("header", {}, brand(), !who.tenant && tabs(OPERATOR_PAGES, [], chosen.path), accountButtons(who));
  return [who.tenant ? "Storage" : chosen.title, [header, h("main", {}, stack(await content().catch(failed)))]];
}

const root = h("div");
document.body.prepend(root);
let latestTurn = 0;

async function draw() {
  const turn = ++latestTurn;
  if (!sessionToken()) document.querySelectorAll("dialog").forEach((dialog) => dialog.close());
  root.ariaBusy = "true";
  const [title, body] = await page().catch((error) => ["Problem", h("main", {}, failed(error))]);
  // A slow page must not replace the one that was asked for after it.
  if (turn !== latestTurn) return;
  document.title = `${title} · Ballast`;
  fill(root, body).ariaBusy = null;
}

// `storage` tells of a login or a logout in another tab.
for (const event of ["hashchange", "refresh", "storage"]) addEventListener(event, draw);
draw();
