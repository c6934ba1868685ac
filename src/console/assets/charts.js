// The overview's two charts.

/** @import { Bucket } from "./types.js" */
import { h, svg } from "./dom.js";
import { counted, delay } from "./format.js";

/** @typedef {{time: number, value: number}} Point */

/**
 * The lowest of 1, 2 and 5 times a power of ten that `value` does not exceed.
 * @param {number} value
 */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 5].find((step) => value <= step * power) ?? 10);
}

/**
 * @param {Point[]} points Oldest first.
 * @param {number} seconds How far back the chart reaches.
 * @param {(value: number) => string} format
 */
export function timeline(points, seconds, format) {
  const top = roundUp(Math.max(1000, ...points.map(({ value }) => value)));
  const now = points.at(-1)?.time ?? 0;
  const places = points.map(({ time, value }) => [100 - (100 * (now - time)) / seconds, 100 - (100 * value) / top]);
  const line = places.length > 0 ? `M${places.join("L")}` : "";
  const plot = svg(
    "svg",
    { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": "true" },
    svg("path", { class: "grid", d: "M0 0H100M0 50H100M0 100H100" }),
    svg("path", { class: "area", d: line && `${line}V100H${places[0][0]}Z` }),
    svg("path", { class: "line", d: line }),
  );
  /** @param {string} axis @param {string[]} labels */
  const scale = (axis, labels) => h("div", { class: axis }, labels.map((label) => h("small", {}, label)));
  return h("div", { class: "timeline" }, scale("y", [format(top), format(top / 2), "0"]), plot, scale("x", [`${seconds} s ago`, "now"]));
}

/**
 * The end of the bucket that `share` of the samples reaches.
 * @param {Bucket[]} buckets
 * @param {number} share
 */
export function percentile(buckets, share) {
  let left = share * buckets.reduce((sum, { count }) => sum + count, 0);
  return buckets.find(({ count }) => count > 0 && (left -= count) <= 0)?.["up-to-micros"] ?? 0;
}

/** @param {Bucket[]} buckets At least one has samples. */
export function histogram(buckets) {
  const FEWEST = 10;
  const [first, last] = [buckets.findIndex(({ count }) => count > 0), buckets.findLastIndex(({ count }) => count > 0)];
  const start = Math.max(0, first - Math.max(1, (FEWEST - (last - first)) >> 1));
  const shown = buckets.slice(start, Math.max(last + 2, start + FEWEST));
  const [most, width] = [Math.max(...shown.map(({ count }) => count)), 100 / shown.length];
  const labelEvery = Math.ceil(shown.length / 6);
  const columns = shown.map(({ count, "up-to-micros": end }, index) => {
    const height = count > 0 ? Math.max(1, (84 * count) / most) : 0;
    const box = { class: "c1", x: `${(index + 0.1) * width}%`, width: `${0.8 * width}%`, y: `${86 - height}%`, height: `${height}%`, rx: 2 };
    const labelled = index % labelEvery === 0 && index < shown.length - 1;
    return svg(
      "g",
      {},
      svg("rect", box, svg("title", {}, `up to ${delay(end)}: ${counted(count, "sample")}`)),
      labelled && svg("text", { x: `${(index + 1) * width}%`, y: "98%" }, delay(end)),
    );
  });
  const base = svg("line", { class: "grid", x1: 0, x2: "100%", y1: "86%", y2: "86%" });
  return svg("svg", { class: "histogram", role: "img", "aria-label": "Histogram of fan-out latency" }, base, columns);
}
