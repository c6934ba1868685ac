// A table that holds one page of a list, however long the list is.

/** @import { Child } from "./dom.js" */
import { get, problemOf } from "./api.js";
import { h, patch } from "./dom.js";
import { capital, count } from "./format.js";
import { nothing } from "./widgets.js";

const TYPING_PAUSE_MS = 200;

/** @typedef {string | number | null} Cursor Where a page starts; null for the first. */
/**
 * @template T
 * @typedef {(search: string, cursor: Cursor, limit: number) => Promise<{items: T[], next: Cursor, matching?: number, time?: number}>} Source
 */
/**
 * @template T
 * @typedef {[heading: string, cell: (item: T, time: number) => Child | Child[], look?: "number" | "wide" | "actions"]} Column
 */

/**
 * One of the status's lists.
 * @param {string} name
 * @returns {Source<any>}
 */
export const fromStatus = (name) => async (search, offset, limit) => {
  const page = await get(`status/${name}`, { search, offset, limit });
  const end = Number(offset) + limit;
  return { ...page, next: end < page.matching ? end : null };
};

/**
 * Users, groups or aliases. The server does not count what a search finds.
 * @param {string} name
 * @returns {Source<any>}
 */
export const fromDirectory = (name) => async (search, after, limit) => {
  const page = await get(name, { search, after, limit });
  return { ...page, matching: search ? undefined : page.total };
};

/**
 * A list that came whole, such as a group's members.
 * @template T
 * @param {() => T[]} all
 * @param {(item: T) => string} text
 * @returns {Source<T>}
 */
export const fromArray = (all, text) => async (search, offset, limit) => {
  const found = all().filter((item) => text(item).toLowerCase().includes(search.toLowerCase()));
  const end = Number(offset) + limit;
  return { items: found.slice(Number(offset), end), matching: found.length, next: end < found.length ? end : null };
};

/**
 * @template T
 * @param {Column<T>[]} columns
 * @param {T[]} items
 * @param {(item: T) => string} key
 */
export function table(columns, items, key, time = 0) {
  const head = columns.map(([heading, , look]) => h("th", { scope: "col", class: look }, h("span", {}, heading)));
  /** @param {T} item */
  const cells = (item) => columns.map(([, cell, look]) => h("td", { class: look }, cell(item, time)));
  const rows = items.map((item) => h("tr", { "data-key": key(item) }, cells(item)));
  return h("div", { class: "scroll", "data-key": "table" }, h("table", {}, h("thead", {}, h("tr", {}, head)), h("tbody", {}, rows)));
}

/**
 * @template T
 * @param {object} options
 * @param {string} options.title
 * @param {Source<T>} options.source
 * @param {Column<T>[]} options.columns
 * @param {(item: T) => string} options.key
 * @param {[title: string, advice: string]} options.empty
 * @param {string} [options.search] What can be searched for. Without it there is only a first page.
 * @param {number} [options.limit]
 * @param {number} [options.period] Seconds between updates, for a list that is costly or seldom changes.
 */
export function list({ title, source, columns, key, empty, search, limit = 25, period = 0 }) {
  /** @type {Cursor[]} The start of each page up to the one shown. */
  let trail = [null];
  /** @type {Cursor} */
  let next = null;
  let [asked, askedAt, typing] = [0, -Infinity, 0];

  const oninput = () => {
    clearTimeout(typing);
    typing = setTimeout(() => turnTo([null]), TYPING_PAUSE_MS);
  };
  const input = h("input", { type: "search", placeholder: search, "aria-label": `Search ${title.toLowerCase()}`, spellcheck: "false", oninput });
  const body = h("div", {}, h("p", { class: "nothing" }, "Loading…"));
  const range = h("small");
  const back = h("button", { type: "button", onclick: () => trail.length === 1 || turnTo(trail.slice(0, -1)) }, "Previous");
  const forth = h("button", { type: "button", onclick: () => next == null || turnTo([...trail, next]) }, "Next");
  const pager = h("div", { class: "pager", hidden: true }, range, back, forth);
  const header = h("header", {}, h("h2", {}, title), pager, search != null && input);

  /** @param {Cursor[]} pages */
  function turnTo(pages) {
    [trail, next] = [pages.length > 0 ? pages : [null], null];
    return load();
  }

  /** @returns {Promise<void>} */
  async function load() {
    const [turn, wanted] = [++asked, input.value.trim()];
    askedAt = performance.now();
    const page = await source(wanted, trail.at(-1) ?? null, limit).catch(problemOf);
    // An answer to an earlier question must not replace that to a later one.
    if (turn !== asked) return;
    if (page instanceof Error) {
      pager.hidden = true;
      return patch(body, nothing(`Cannot show ${title.toLowerCase()}`, capital(page.message)));
    }
    if (page.items.length === 0 && trail.length > 1) return turnTo(trail.slice(0, -1));
    const none = wanted ? nothing("No match", `Nothing here matches “${wanted}”.`) : nothing(...empty);
    patch(body, page.items.length > 0 ? table(columns, page.items, key, page.time) : none);
    const before = (trail.length - 1) * limit;
    const of = page.matching == null ? "" : ` of ${count(page.matching)}`;
    patch(range, `${count(before + 1)}–${count(before + page.items.length)}${of}`);
    next = page.next;
    // A button that is truly disabled would lose the keyboard's focus.
    [back.ariaDisabled, forth.ariaDisabled] = [String(trail.length === 1), String(next == null)];
    pager.hidden = search == null || (trail.length === 1 && next == null);
  }

  return {
    node: h("section", { class: "card", "aria-label": title }, header, body),
    /** @param {unknown} [_summary] */
    async refresh(_summary, changed = true) {
      if (changed || performance.now() - askedAt >= period * 1000) await load();
    },
  };
}

/**
 * Several views, one above the other.
 * @param {...import("./types.js").View} views
 * @returns {import("./types.js").View}
 */
export const stack = (...views) => ({
  node: h("div", { class: "stack" }, views.map(({ node }) => node)),
  refresh: (summary, changed) => Promise.all(views.map((view) => view.refresh(summary, changed))),
});
