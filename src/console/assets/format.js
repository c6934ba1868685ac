// Quantities as people read them.

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const threeDigits = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });

/** @param {number} value */
export const count = (value) => whole.format(value);

/**
 * @param {number} value
 * @param {string} noun One whose plural ends in s.
 */
export const counted = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

/**
 * @param {number} value
 * @param {string[]} units Each a thousand times the one before.
 */
function scaled(value, units) {
  let step = 0;
  for (; value >= 999.5 && step < units.length - 1; step++) value /= 1000;
  return `${threeDigits.format(value)} ${units[step]}`;
}

/** @param {number} bytes */
export const size = (bytes) => scaled(bytes, ["B", "kB", "MB", "GB", "TB"]);

/** @param {number} bits */
export const bitRate = (bits) => scaled(bits, ["bit/s", "kbit/s", "Mbit/s", "Gbit/s"]);

/** @param {number} micros */
export const delay = (micros) => scaled(micros, ["µs", "ms", "s"]);

/** @param {number} share From 0 to 1. */
export const percent = (share) => (share > 0 && share < 0.005 ? "<1%" : `${count(100 * share)}%`);

/** @param {number} seconds */
export function span(seconds) {
  const [minutes, hours, days] = [60, 3600, 86_400].map((unit) => Math.floor(seconds / unit));
  if (days > 0) return `${days} d ${hours % 24} h`;
  if (hours > 0) return `${hours} h ${minutes % 60} min`;
  return minutes > 0 ? `${minutes} min` : `${Math.max(0, Math.floor(seconds))} s`;
}

/**
 * Local time, with the date unless it is today's.
 * @param {number | string} when Unix seconds, or RFC 3339.
 */
export function clock(when) {
  const date = new Date(typeof when === "number" ? when * 1000 : when);
  const time = date.toLocaleTimeString("en-GB");
  if (date.toDateString() === new Date().toDateString()) return time;
  return `${date.toLocaleDateString("en-GB", { day: "numeric", month: "short" })} ${time}`;
}

/**
 * The first few of a list, and how many are left out.
 * @param {(string | number)[]} items
 */
export function few(items, shown = 3) {
  const more = items.length > shown ? ` and ${count(items.length - shown)} more` : "";
  return items.length === 0 ? "–" : items.slice(0, shown).join(", ") + more;
}

/** @param {string} text */
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/** @param {string} name Such as `imminent-peril`. */
export const words = (name) => capital(name.replaceAll(/[-_]/g, " "));
