/** @import { Column } from "../list.js" */
/** @import { GroupState, Page } from "../types.js" */
import { endEmergencyButton, messageButton } from "../actions.js";
import { change, get, may, route } from "../api.js";
import { form, inform, submitButton } from "../dialog.js";
import { addButton, entryButtons, importButton } from "../entries.js";
import { count, few } from "../format.js";
import { fromArray, fromStatus, list } from "../list.js";
import { badge, button, lines, named, urgencyBadge } from "../widgets.js";

/** @param {GroupState} group */
const isUrgent = ({ urgency, alerts }) => urgency !== "normal" || alerts.length > 0;

/** @param {GroupState} group */
function state(group) {
  if (!isUrgent(group)) return badge("plain", "Normal");
  return lines(urgencyBadge(group.urgency) || badge("bad", "Alert"), group.alerts.length > 0 && `alert from ${few(group.alerts, 1)}`);
}

/** @param {GroupState} group */
async function showMembers({ id, name }) {
  /** @type {string[]} */
  let members = (await get(route`groups/${id}`)).members;
  /** @param {{add?: string[], remove?: string[]}} alteration */
  async function alter(alteration) {
    members = (await change("POST", route`groups/${id}/members`, alteration)).members;
    await table.refresh();
  }
  const table = list({
    title: "Members",
    search: "User",
    source: fromArray(() => members, (user) => user),
    columns: [
      ["User", (user) => lines(user)],
      ["Actions", (user) => may("admin") && button("Remove", () => alter({ remove: [user] }), "quiet danger"), "actions"],
    ],
    key: (user) => user,
    limit: 6,
    empty: ["No members", "Members have to be users first."],
  });
  const adding = form(
    [{ name: "add", label: "New members", kind: "list", hint: "MCData IDs, one a line" }],
    (values) => alter(values).then(() => adding.reset()),
    submitButton("Add members", ""),
  );
  await table.refresh();
  inform(name ?? id, table.node, may("admin") && adding);
}

/** @param {GroupState} group */
const actions = (group) => [
  isUrgent(group) && endEmergencyButton(group.id),
  button("Members", () => showMembers(group), "quiet"),
  messageButton(group.id),
  ...entryButtons("group", group.id),
];

/** @type {Column<GroupState>[]} */
const COLUMNS = [
  ["Group", named],
  ["State", state],
  ["Affiliated", ({ affiliated, members }) => `${count(affiliated)} of ${count(members)}`, "number"],
  ["Actions", actions, "actions"],
];

/** @type {Page} */
export const groups = {
  path: "groups",
  title: "Groups",
  about: "Every group. Those in an emergency come first.",
  icon: "M9 11a3.5 3.5 0 1 0 0-7 3.5 3.5 0 0 0 0 7M2.5 20a6.5 6 0 0 1 13 0M16 4.5a3.5 3.5 0 0 1 0 6M18 14.5a6 6 0 0 1 3.5 5.5",
  needs: "mcdata",
  tools: () => [importButton(), addButton("group")],
  open: () =>
    list({
      title: "Groups",
      search: "Name or ID",
      source: fromStatus("groups"),
      columns: COLUMNS,
      key: ({ id }) => id,
      empty: ["No groups yet", "An admin can add one here, import a CSV file, or run mbcast group add."],
    }),
};
