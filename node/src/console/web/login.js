// Logging in and out, making the first login, and changing one's password.

import { call, setSession } from "./lib/api.js";
import { code, h, link, note, row, toast } from "./lib/dom.js";
import { button, field, form, opener } from "./lib/forms.js";

export const brand = () => h("div", "brand", h("img", { src: "/console/icon.svg", alt: "" }), "Ballast");

const nameField = () => field("Name", "name", { required: true, autocomplete: "username" });

/** @param {string} label @param {string} name */
const knownPassword = (label, name) =>
  field(label, name, { required: true, type: "password", autocomplete: "current-password" });

/** @param {string} label @param {string} name */
const newPassword = (label, name) =>
  field(label, name, {
    required: true,
    type: "password",
    minLength: 12,
    autocomplete: "new-password",
    hint: "At least 12 characters.",
  });

/** @param {Values} _ */
async function logIn({ name, password }) {
  setSession((await call("session/open", { name, password })).token);
}

function logInForm() {
  return [
    form([nameField(), knownPassword("Password", "password")], "Log in", logIn),
    note("First time here? ", link("Make an operator's login", ["first-login"])),
  ];
}

function firstLoginForm() {
  const hint = [
    "It is in the file ",
    code("admin-token"),
    " in this node's data directory, or on an appliance's screen.",
  ];
  const fields = [
    field("Admin token", "token", { required: true, type: "password", hint }),
    nameField(),
    newPassword("Password", "password"),
  ];
  const create = async (/** @type {Values} */ { token, name, password }) => {
    await call("login/create", { name, password }, { token: token.trim() });
    history.replaceState(null, "", "#/overview");
    await logIn({ name, password });
  };
  return [form(fields, "Create login", create), note(link("I have a login", []))];
}

/** @param {boolean} isFirst */
export const loginPage = (isFirst) =>
  h("main", "login", h("section", {}, brand(), isFirst ? firstLoginForm() : logInForm()));

/** @param {Who} who */
export function accountButtons(who) {
  const fields = () => [knownPassword("Old password", "old_password"), newPassword("New password", "new_password")];
  const change = opener(
    "Change password",
    `New password for ${who.name}`,
    fields,
    async ({ old_password, new_password }) => {
      setSession((await call("session/set-password", { old_password, new_password })).token);
      toast("The password is changed.");
    },
  );
  const logOut = button("Log out", () => call("session/close", {}).finally(() => setSession("")));
  return h("details", "account", h("summary", {}, who.name), row(change, logOut));
}
