// Logins to this console, which only operators manage.

import { call } from "../lib/api.js";
import { card, columns, row, table } from "../lib/dom.js";
import { confirmer, copyable, field, opener, tell } from "../lib/forms.js";
import { shownOnce } from "../tenant/keys.js";

/** @param {Reply<"login/create">} _ */
export const newLogin = ({ name, password }) =>
  columns(copyable("Login name", name), copyable("Password", password ?? ""));

/** @param {Reply<"login/create">} login */
const show = (login) => tell("Console login", shownOnce(), newLogin(login));

/** @param {{ name: string }} _ */
function buttons({ name }) {
  const consequence = "The old password stops working, and the login's sessions end.";
  return row(
    confirmer("Reset", `New password for ${name}`, consequence, async () => show(await call("login/reset", { name }))),
    confirmer("Delete", `Delete login ${name}`, consequence, () => call("login/delete", { name })),
  );
}

/** The logins of one tenant, or with none the operators'. @param {Who} who @param {Reply<"tenant/show">} [tenant] */
export async function loginsCard(who, tenant) {
  const logins = (await call("login/list", {})).filter((login) => login.tenant === (tenant?.name ?? null));
  const create = opener(
    "Create login",
    "New console login",
    () => field("Name", "name", { required: true }),
    async ({ name }) => show(await call("login/create", { name, tenant: tenant?.account_id })),
  );
  // One's own reset would end the session before the new password could be read.
  const rows = table(
    logins,
    {
      Name: ({ name }) => (name === who.name ? `${name} (you)` : name),
      "": (login) => login.name !== who.name && buttons(login),
    },
    "With a login, this tenant can manage its own things here.",
  );
  return card(tenant ? "Console logins" : "Operators", create, rows);
}
