// Adding, changing and removing users, groups and aliases. Their forms are made from the API's own description.

/** @import { Field } from "./dialog.js" */
/** @import { Property } from "./types.js" */
import { change, get, may, route } from "./api.js";
import { ask } from "./dialog.js";
import { count } from "./format.js";
import { button } from "./widgets.js";

/** For each kind: its route, its schema, the properties that are not folded away, and what removal does. */
const KINDS = {
  user: { path: "users", schema: "User", main: ["id", "name", "organisation", "affiliations", "disabled"], loss: "Their devices are logged off, and they leave every group." },
  group: { path: "groups", schema: "Group", main: ["id", "name", "members", "lossless", "disabled"], loss: "Its sessions end. Its members remain users." },
  alias: { path: "aliases", schema: "Alias", main: ["id", "users", "max-holders", "take-over"], loss: "Whoever holds it loses it." },
};
/** @typedef {keyof typeof KINDS} Kind */

/**
 * @param {Property} property
 * @returns {Field["kind"]}
 */
function kindOf({ type, items, enum: options }) {
  if (type === "boolean") return "flag";
  if (type === "integer") return "number";
  if (type !== "array") return options ? "choice" : "text";
  if (items?.$ref?.endsWith("/Right")) return "choices";
  return items?.$ref?.endsWith("/Id") ? "list" : "json";
}

/**
 * @param {Kind} kind
 * @param {Record<string, unknown>} entry
 * @returns {Promise<Field[]>}
 */
async function fieldsOf(kind, entry) {
  const { schemas } = (await get("openapi.json")).components;
  /** @type {[string, Property][]} */
  const properties = Object.entries(schemas[KINDS[kind].schema].properties);
  // A merge patch cannot replace a map, so those are left to the API.
  return properties.filter(([, { type }]) => type !== "object").map(([name, property]) => ({
    name,
    label: property.title ?? name,
    kind: kindOf(property),
    value: entry[name] ?? property.default,
    hint: property.description,
    options: property.enum ?? schemas.Right.enum.filter((/** @type {string} */ right) => !["all", "default", "none"].includes(right)),
    maximum: property.maximum,
    required: name === "id",
    more: !KINDS[kind].main.includes(name),
  }));
}

/** @param {Kind} kind */
async function add(kind) {
  ask({
    title: `Add ${kind}`,
    fields: await fieldsOf(kind, {}),
    verb: "Add",
    async submit(values) {
      const given = Object.entries(values).filter(([, value]) => value != null);
      return `Added ${(await change("POST", KINDS[kind].path, Object.fromEntries(given))).id}`;
    },
  });
}

/**
 * Sends only what was altered, so as not to undo what somebody else has changed meanwhile.
 * @param {Kind} kind
 * @param {string} id
 */
async function edit(kind, id) {
  const path = KINDS[kind].path + route`/${id}`;
  const entry = await get(path);
  ask({
    title: `Edit ${kind}`,
    intro: id,
    fields: (await fieldsOf(kind, entry)).filter(({ name }) => name !== "id" && name !== "members"),
    verb: "Save",
    async submit(values) {
      const altered = Object.entries(values).filter(([name, value]) => JSON.stringify(value) !== JSON.stringify(entry[name]));
      await change("PATCH", path, Object.fromEntries(altered));
      return `Saved ${id}`;
    },
  });
}

/**
 * @param {Kind} kind
 * @param {string} id
 */
function remove(kind, id) {
  ask({
    title: `Remove ${id}?`,
    intro: `${KINDS[kind].loss} This cannot be undone.`,
    verb: "Remove",
    danger: true,
    async submit() {
      await change("DELETE", KINDS[kind].path + route`/${id}`);
      return `Removed ${id}`;
    },
  });
}

function importCsv() {
  ask({
    title: "Import CSV",
    intro: "The first row names the columns, such as type, id, name and groups. If any row is bad, none is imported.",
    fields: [
      { name: "body", label: "File", kind: "file", required: true },
      { name: "dry-run", label: "Only check it", kind: "flag" },
    ],
    verb: "Import",
    async submit({ body, "dry-run": dry }) {
      const { created, changed, unchanged } = await change("POST", "import", undefined, { query: { "dry-run": dry }, body, type: "text/csv" });
      return `${dry ? "Would be" : "Imported"}: ${count(created)} created, ${count(changed)} changed, ${count(unchanged)} unchanged`;
    },
  });
}

export const importButton = () => may("admin") && button("Import CSV", importCsv);

/**
 * @param {Kind} kind
 * @param {"" | "primary"} look
 */
export const addButton = (kind, look = "primary") => may("admin") && button(`Add ${kind}`, () => add(kind), look);

/**
 * @param {Kind} kind
 * @param {string} id
 */
export const entryButtons = (kind, id) => (may("admin") ? [button("Edit", () => edit(kind, id), "quiet"), button("Remove", () => remove(kind, id), "quiet danger")] : []);
