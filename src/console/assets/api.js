// Calls the admin API as whoever has signed in.

/** @import { Me, Role } from "./types.js" */

const ROLES = ["viewer", "operator", "admin"];
const READ_PATIENCE_MS = 15_000;

/** Why something was not done. */
export class Problem extends Error {
  /**
   * @param {string} message
   * @param {{field?: string, status?: number, rows?: {line: number, error: string}[]}} detail
   */
  constructor(message, { field, status, rows } = {}) {
    super(message);
    this.field = field;
    this.status = status;
    this.rows = rows ?? [];
  }
}

/** @param {unknown} error */
export const problemOf = (error) => (error instanceof Problem ? error : new Problem(String(error)));

/** The token lasts as long as the tab, and is sent only in a header that no other site can add. */
let token = sessionStorage.getItem("token");
/** @type {Me | null} */
export let me = null;

/** @param {Role} role */
export const may = (role) => me != null && ROLES.indexOf(me.role) >= ROLES.indexOf(role);

/** @param {string | null} given With none, the tab's token is tried, or lab mode. */
export async function signIn(given) {
  if (given != null && !/^[!-~]+$/.test(given)) throw new Problem("That is not a token. Paste all of it, and nothing else.");
  token = given ?? token;
  me = await get("me");
  if (token != null) sessionStorage.setItem("token", token);
}

export function signOut() {
  token = me = null;
  sessionStorage.removeItem("token");
}

/**
 * A path in which each value is escaped.
 * @param {TemplateStringsArray} parts
 * @param {...string} values
 */
export const route = (parts, ...values) => String.raw(parts, ...values.map(encodeURIComponent));

/**
 * Resolves to a successful response, whose body is still to be read.
 * @param {string} method
 * @param {string} path
 * @param {{query?: Record<string, string | number | boolean | null>, body?: BodyInit, type?: string, signal?: AbortSignal}} options
 */
export async function request(method, path, { query = {}, body, type, signal } = {}) {
  const url = new URL(`api/v1/${path}`, document.baseURI);
  for (const [name, value] of Object.entries(query)) if (value != null && value !== "") url.searchParams.set(name, String(value));
  const headers = new Headers();
  if (token != null) headers.set("Authorization", `Bearer ${token}`);
  if (type) headers.set("Content-Type", type);
  const response = await fetch(url, { method, headers, body, signal, cache: "no-store" }).catch(() => {
    throw new Problem("The server does not answer.");
  });
  if (response.ok) return response;
  const answer = await response.json().catch(() => ({}));
  throw new Problem(answer.error ?? `The server answered ${response.status}.`, { ...answer, status: response.status });
}

/**
 * @param {string} path
 * @param {Record<string, string | number | null>} [query]
 */
export async function get(path, query) {
  return (await request("GET", path, { query, signal: AbortSignal.timeout(READ_PATIENCE_MS) })).json();
}

/**
 * Makes a change, with a JSON body if there is a `value`, and has the page show it.
 * @param {string} method
 * @param {string} path
 * @param {unknown} [value]
 * @param {Parameters<typeof request>[2]} [options]
 */
export async function change(method, path, value, options) {
  const json = value === undefined ? {} : { body: JSON.stringify(value), type: "application/json" };
  const text = await (await request(method, path, { ...json, ...options })).text();
  dispatchEvent(new Event("changed"));
  return text ? JSON.parse(text) : null;
}
