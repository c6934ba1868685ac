// Small parts that the pages share.

/** @import { Child } from "./dom.js" */
/** @import { Urgency } from "./types.js" */
import { problemOf } from "./api.js";
import { h, svg } from "./dom.js";
import { bitRate, capital, percent, words } from "./format.js";

const TOAST_MS = 6000;

/** @typedef {"good" | "warn" | "bad" | "info" | "plain"} Tone */

/**
 * @param {Tone} tone
 * @param {string} text
 */
export const badge = (tone, text) => h("span", { class: `badge ${tone}` }, text);

/** @param {Urgency} urgency */
export const urgencyBadge = (urgency) => urgency !== "normal" && badge(urgency === "emergency" ? "bad" : "warn", words(urgency));

/**
 * A main line above a quieter one. Text in either cannot reorder what is beside it.
 * @param {Child | Child[]} main
 * @param {Child} [detail]
 */
export const lines = (main, detail) => h("div", { class: "lines" }, h("div", {}, main), detail && h("small", {}, detail));

/** @param {{id: string, name?: string | null}} entry */
export const named = ({ id, name }) => (name ? lines(h("strong", {}, name), id) : lines(h("strong", {}, id)));

/** @param {string} outline */
export const icon = (outline) => svg("svg", { class: "icon", viewBox: "0 0 24 24", "aria-hidden": "true" }, svg("path", { d: outline }));

/**
 * A failure of `action` is shown as a toast.
 * @param {string} label
 * @param {() => unknown} action
 * @param {"" | "primary" | "quiet" | "quiet danger"} look
 */
export function button(label, action, look = "") {
  const onclick = async () => {
    try {
      await action();
    } catch (error) {
      toast(capital(problemOf(error).message), "bad");
    }
  };
  return h("button", { type: "button", class: look, "data-key": label, onclick }, label);
}

/**
 * @param {string} title
 * @param {...(Child | Child[])} content
 */
export const card = (title, ...content) => h("section", { class: "card", "aria-label": title }, h("header", {}, h("h2", {}, title)), ...content);

/**
 * @param {string} title
 * @param {string} advice
 */
export const nothing = (title, advice) => h("div", { class: "nothing" }, h("strong", {}, title), h("p", {}, advice));

/** @param {[string, Child][]} pairs */
export const facts = (pairs) => h("dl", { class: "facts" }, pairs.flatMap(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]));

/**
 * A bar of coloured parts. The text beside it says the same.
 * @param {[colour: string, share: number][]} parts
 */
export function bar(parts) {
  let start = 0;
  const boxes = parts.map(([colour, share]) => {
    const width = 100 * Math.min(share || 0, 1);
    return svg("rect", { class: colour, x: `${(start += width) - width}%`, width: `${width}%`, height: "100%" });
  });
  return svg("svg", { class: "bar", "aria-hidden": "true" }, boxes);
}

/** @param {[colour: string, text: string][]} entries */
export const legend = (entries) => h("small", { class: "legend" }, entries.map(([colour, text]) => h("span", { class: colour }, text)));

/**
 * How much of a bearer's rate is in use.
 * @param {number | null} bytesPerSecond
 * @param {number} rate
 */
export function use(bytesPerSecond, rate) {
  const share = (8 * (bytesPerSecond ?? 0)) / rate;
  const text = bytesPerSecond == null ? "measuring…" : `${bitRate(8 * bytesPerSecond)} · ${percent(share)}`;
  return lines(bar([[share > 0.9 ? "c3" : "c1", share]]), text);
}

/** A popover, so that it also shows above a dialog. */
export const toastBox = h("p", { popover: "manual", role: "status" });
let hiding = 0;

/**
 * @param {string} text
 * @param {Tone} tone
 */
export function toast(text, tone = "good") {
  toastBox.className = `toast ${tone}`;
  toastBox.textContent = text;
  toastBox.togglePopover(false);
  toastBox.togglePopover(true);
  clearTimeout(hiding);
  hiding = setTimeout(() => toastBox.togglePopover(false), TOAST_MS);
}
