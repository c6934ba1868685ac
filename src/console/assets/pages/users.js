/** @import { Column } from "../list.js" */
/** @import { Alias, Device, Page, Urgency, User } from "../types.js" */
import { messageButton } from "../actions.js";
import { get, route } from "../api.js";
import { inform } from "../dialog.js";
import { addButton, entryButtons, importButton } from "../entries.js";
import { count, few } from "../format.js";
import { fromDirectory, list, stack, table } from "../list.js";
import { badge, button, card, facts, lines, named, nothing, urgencyBadge } from "../widgets.js";

/** The directory changes seldom, and a search of it holds the server up for a moment. */
const PERIOD_SECONDS = 15;

/** @param {Device} device */
function place({ location }) {
  if (!location) return "not reported";
  const { cell, coordinate, "service-area": area } = location;
  const parts = [area != null && `area ${area}`, cell && `cell ${cell}`].filter(Boolean);
  return lines(parts.join(", "), coordinate?.map((degrees) => degrees.toFixed(5)).join(", "));
}

/** @type {Column<Device>[]} */
const DEVICE_COLUMNS = [
  ["Device", ({ client, address }) => lines(address ?? "out of reach", client)],
  ["Affiliated to", ({ affiliations }) => lines(few(affiliations))],
  ["Location", place],
];

/** @param {User} user */
async function showDevices({ id, name, rights }) {
  /** @type {{devices: Device[], aliases: string[], urgency: Urgency}} */
  const { devices, aliases, urgency } = await get(route`users/${id}/devices`);
  const about = facts([["MCData ID", id], ["State", urgencyBadge(urgency) || "Normal"], ["Aliases held", few(aliases)], ["Rights", few(rights, Infinity)]]);
  const shown = devices.length > 0 ? table(DEVICE_COLUMNS, devices, ({ client }) => client) : nothing("Not logged on", "No device of this user is logged on.");
  inform(name ?? id, about, card("Devices", shown));
}

/** @type {Column<User>[]} */
const USER_COLUMNS = [
  ["User", named],
  ["Organisation", ({ organisation }) => lines(organisation ?? "–")],
  ["State", ({ disabled }) => (disabled ? badge("warn", "Disabled") : badge("plain", "Enabled"))],
  ["Privilege", ({ privilege }) => privilege, "number"],
  ["Actions", (user) => [button("Devices", () => showDevices(user), "quiet"), messageButton(user.id), ...entryButtons("user", user.id)], "actions"],
];

/** @type {Column<Alias>[]} */
const ALIAS_COLUMNS = [
  ["Alias", named],
  ["May be held by", ({ users }) => lines(few(users, 2))],
  ["At once", (alias) => count(alias["max-holders"]), "number"],
  ["Actions", ({ id }) => entryButtons("alias", id), "actions"],
];

const SHARED = { key: (/** @type {{id: string}} */ { id }) => id, period: PERIOD_SECONDS };

/** @type {Page} */
export const users = {
  path: "users",
  title: "Users",
  about: "Who may log on, and the functional aliases that they may hold.",
  icon: "M12 11a4 4 0 1 0 0-8 4 4 0 0 0 0 8M4.5 21a7.5 7 0 0 1 15 0",
  needs: "mcdata",
  tools: () => [importButton(), addButton("alias", ""), addButton("user")],
  open: () =>
    stack(
      list({
        ...SHARED,
        title: "Users",
        search: "Name or ID",
        source: fromDirectory("users"),
        columns: USER_COLUMNS,
        limit: 15,
        empty: ["No users yet", "An admin can add one here, import a CSV file, or run mbcast user add."],
      }),
      list({
        ...SHARED,
        title: "Functional aliases",
        search: "ID",
        source: fromDirectory("aliases"),
        columns: ALIAS_COLUMNS,
        limit: 10,
        empty: ["No aliases", "An alias is a role, such as the driver of a train, that a user takes on."],
      }),
    ),
};
