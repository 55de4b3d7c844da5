// A tenant's users and groups.

import { call } from "../lib/api.js";
import { card, row, table } from "../lib/dom.js";
import { checkbox, confirmer, editor, field, opener } from "../lib/forms.js";

const READ_EVERYTHING = { Statement: [{ Effect: "Allow", Action: ["s3:Get*", "s3:List*"], Resource: "*" }] };

const nameField = () => field("Name", "name", { required: true });

/** @param {string} tenant @param {Reply<"user/list">[number]} user @param {Reply<"group/list">} groups */
function userButtons(tenant, { name, groups: joined }, groups) {
  const boxes = () => groups.map((group) => checkbox(group.name, group.name, joined.includes(group.name)));
  const setGroups = opener("Set groups", `Groups of ${name}`, boxes, async (chosen) => {
    for (const [group, isIn] of Object.entries(chosen)) {
      if (Boolean(isIn) !== joined.includes(group))
        await call(isIn ? "user/join" : "user/leave", { tenant, user: name, group });
    }
  });
  const remove = confirmer("Delete", `Delete user ${name}`, "The user's keys are revoked.", () =>
    call("user/delete", { tenant, name }),
  );
  return row(groups.length > 0 && setGroups, remove);
}

/** @param {string} tenant @param {Reply<"group/list">[number]} _ */
function groupButtons(tenant, { name }) {
  const box = async () => {
    const { policy } = await call("group/show-policy", { tenant, name });
    return editor("Policy", "policy", policy ?? "", "JSON in Amazon's grammar. Empty for none.");
  };
  const consequence = "Its policy no longer allows or denies its members anything.";
  return row(
    opener("Set policy", `Policy of ${name}`, box, (values) =>
      call("group/set-policy", { tenant, name, policy: values.policy.trim() || null }),
    ),
    confirmer("Delete", `Delete group ${name}`, consequence, () => call("group/delete", { tenant, name })),
  );
}

/** @param {string} tenant */
export async function usersPage(tenant) {
  const [users, groups] = await Promise.all([call("user/list", { tenant }), call("group/list", { tenant })]);
  const groupFields = () => [
    nameField(),
    editor("Policy", "policy", JSON.stringify(READ_EVERYTHING, null, 2), "This one lets members read every bucket."),
  ];
  const createUser = opener("Create user", "New user", nameField, ({ name }) => call("user/create", { tenant, name }));
  const createGroup = opener("Create group", "New group", groupFields, ({ name, policy }) =>
    call("group/create", { tenant, name, policy: policy.trim() || null }),
  );
  const userRows = table(
    users,
    {
      Name: (user) => user.name,
      Groups: (user) => user.groups.join(", ") || "none",
      "": (user) => userButtons(tenant, user, groups),
    },
    "A user has keys of their own, and only the rights that policies give.",
  );
  const groupRows = table(
    groups,
    {
      Name: (group) => group.name,
      Members: (group) => group.members.join(", ") || "none",
      "": (group) => groupButtons(tenant, group),
    },
    "A group's policy gives rights to its members.",
  );
  return [card("Users", createUser, userRows), card("Groups", createGroup, groupRows)];
}
