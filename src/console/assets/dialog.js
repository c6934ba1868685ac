// Dialogs, and forms that show each fault beside its field.

/** @import { Child } from "./dom.js" */
import { Problem, problemOf } from "./api.js";
import { h, patch } from "./dom.js";
import { capital, count } from "./format.js";
import { button, toast } from "./widgets.js";

/**
 * @typedef {object} Field
 * @property {string} name As the API knows it, and names it in a refusal.
 * @property {string} label
 * @property {"text" | "password" | "prose" | "number" | "flag" | "list" | "json" | "choice" | "choices" | "file"} kind
 * @property {any} [value]
 * @property {string} [hint]
 * @property {string[]} [options]
 * @property {number} [maximum]
 * @property {boolean} [required]
 * @property {boolean} [more] Whether it is folded away at first.
 */
/** @typedef {Record<string, any>} Values */

let serial = 0;

/**
 * A field's input, and how its value is read.
 * @param {Field} field
 * @param {import("./dom.js").Attributes} shared
 * @returns {[HTMLElement, () => unknown]}
 */
function control({ name, kind, value, options = [], maximum = Number.MAX_SAFE_INTEGER }, shared) {
  if (kind === "flag" || kind === "file") {
    const input = h("input", { ...shared, type: kind === "flag" ? "checkbox" : "file", checked: value === true });
    return [input, () => (kind === "flag" ? input.checked : (input.files?.[0] ?? null))];
  }
  if (kind === "choice") {
    const select = h("select", shared, options.map((option) => h("option", { selected: option === value }, option)));
    return [select, () => select.value];
  }
  if (kind === "choices") {
    const boxes = options.map((option) => h("input", { type: "checkbox", value: option, checked: value.includes(option) }));
    const labels = boxes.map((box) => h("label", {}, box, box.value));
    const group = h("div", { ...shared, class: "choices", role: "group", "aria-labelledby": `${shared.id}-label`, tabindex: -1 }, labels);
    return [group, () => boxes.filter((box) => box.checked).map((box) => box.value)];
  }
  const typed = { ...shared, spellcheck: "false", autocomplete: "off" };
  if (kind === "prose" || kind === "list" || kind === "json") {
    const shown = { prose: () => value, list: () => value?.join("\n"), json: () => JSON.stringify(value, null, 1) }[kind]();
    const area = h("textarea", { ...typed, rows: 3 }, shown);
    if (kind === "json") return [area, () => parse(name, area.value)];
    return [area, () => (kind === "list" ? area.value.split(/[\s,]+/).filter(Boolean) : area.value || null)];
  }
  const input = h("input", { ...typed, type: kind === "password" ? kind : "text", inputmode: kind === "number" && "numeric", value });
  const read = () => {
    const text = input.value.trim();
    if (kind !== "number" || text === "") return text || null;
    if (/^\d+$/.test(text) && Number(text) <= maximum) return Number(text);
    const range = maximum < Number.MAX_SAFE_INTEGER ? ` up to ${count(maximum)}` : "";
    throw new Problem(`must be a whole number${range}`, { field: name });
  };
  return [input, read];
}

/**
 * @param {string} field
 * @param {string} text
 */
function parse(field, text) {
  try {
    return JSON.parse(text.trim() || "null");
  } catch {
    throw new Problem("is not JSON", { field });
  }
}

/** @param {Field} field */
function row(field) {
  const id = `field-${++serial}`;
  const [input, read] = control(field, { id, name: field.name, "aria-describedby": `${id}-fault ${id}-hint` });
  const label = h("label", { id: `${id}-label`, for: id }, field.label);
  const fault = h("p", { id: `${id}-fault`, class: "fault" });
  const hint = h("small", { id: `${id}-hint` }, field.hint);
  const node = h("div", { class: `field ${field.kind}` }, field.kind === "flag" ? [input, label] : [label, input], hint, fault);
  return { field, input, read, fault, node };
}

/**
 * @param {Field[]} fields
 * @param {(values: Values) => Promise<unknown>} submit Whatever it throws is shown, and the entries stay.
 * @param {...Child} buttons
 */
export function form(fields, submit, ...buttons) {
  const rows = fields.map(row);
  const general = h("div", { class: "fault", role: "alert" });
  const [main, more] = [false, true].map((folded) => rows.filter(({ field }) => Boolean(field.more) === folded).map(({ node }) => node));
  const folded = h("details", {}, h("summary", {}, "More settings"), more);

  function values() {
    const entries = rows.map(({ field, read }) => {
      const value = read();
      if (field.required && value == null) throw new Problem("is required", { field: field.name });
      return [field.name, value];
    });
    return Object.fromEntries(entries);
  }

  /** @param {Problem} problem */
  function show({ message, field, rows: lines }) {
    const faulty = rows.find((row) => row.field.name === field?.split(/[.[]/)[0]);
    if (!faulty) {
      const each = lines.map(({ line, error }) => h("li", {}, `Line ${line}: ${error}`));
      return patch(general, capital(message), lines.length > 1 && h("ul", {}, each));
    }
    const prefix = `${faulty.field.name}: `;
    patch(faulty.fault, `${faulty.field.label}: ${message.startsWith(prefix) ? message.slice(prefix.length) : message}`);
    faulty.input.setAttribute("aria-invalid", "true");
    folded.open ||= Boolean(faulty.field.more);
    faulty.input.focus();
    faulty.node.scrollIntoView({ block: "center" });
  }

  /** @param {Event} event */
  async function onsubmit(event) {
    event.preventDefault();
    if (node.ariaBusy) return;
    node.ariaBusy = "true";
    patch(general);
    for (const { input, fault } of rows) {
      input.removeAttribute("aria-invalid");
      patch(fault);
    }
    try {
      await submit(values());
    } catch (error) {
      show(problemOf(error));
    }
    node.ariaBusy = null;
  }

  const node = h("form", { novalidate: true, onsubmit }, h("div", { class: "fields" }, main, more.length > 0 && folded), general, h("footer", {}, buttons));
  return node;
}

/**
 * @param {string} label
 * @param {"" | "primary" | "primary danger"} look
 */
export const submitButton = (label, look = "primary") => h("button", { type: "submit", class: look }, label);

/**
 * @param {string} title
 * @param {string} look
 * @param {(close: () => void) => Child[]} content
 */
function open(title, look, content) {
  const dialog = h("dialog", { class: look, "aria-label": title });
  dialog.onclose = () => dialog.remove();
  patch(dialog, h("h2", {}, title), content(() => dialog.close()));
  document.body.appendChild(dialog).showModal();
}

/**
 * Shows something, until it is closed.
 * @param {string} title
 * @param {...Child} content
 */
export function inform(title, ...content) {
  open(title, "wide", (close) => [...content, h("footer", {}, button("Close", close))]);
}

/**
 * Asks for entries, or only for consent.
 * @param {object} options
 * @param {string} options.title
 * @param {string} [options.intro]
 * @param {Field[]} [options.fields]
 * @param {string} options.verb
 * @param {boolean} [options.danger]
 * @param {(values: Values) => Promise<string>} options.submit Resolves to word of what was done.
 */
export function ask({ title, intro, fields = [], verb, danger, submit }) {
  open(title, "", (close) => {
    /** @param {Values} values */
    const finish = async (values) => {
      toast(await submit(values));
      close();
    };
    const confirm = submitButton(verb, danger ? "primary danger" : "primary");
    return [intro && h("p", {}, intro), form(fields, finish, button("Cancel", close), confirm)];
  });
}
