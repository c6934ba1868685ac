/** @import { Child } from "../dom.js" */
/** @import { Point } from "../charts.js" */
/** @import { Page, Summary } from "../types.js" */
import { sendFileButton, sendMessageButton } from "../actions.js";
import { histogram, percentile, timeline } from "../charts.js";
import { h, patch } from "../dom.js";
import { bitRate, count, counted, delay, percent, size } from "../format.js";
import { nothing } from "../widgets.js";
import { bearerList } from "./bearers.js";
import { mb2List } from "./bmsc.js";
import { fileList } from "./files.js";

const WINDOW_SECONDS = 60;

/** @type {Summary[]} Those of the last minute, oldest first. They are kept while other pages are open. */
let recent = [];

/** @param {Summary} summary */
export function remember(summary) {
  recent = recent.filter(({ time, started }) => started === summary.started && time < summary.time && time >= summary.time - WINDOW_SECONDS);
  recent.push(summary);
}

/** @returns {Point[]} */
function output() {
  return recent.slice(1).map(({ time, engine }, index) => {
    const before = recent[index];
    return { time, value: (8 * (engine["bytes-sent"] - before.engine["bytes-sent"])) / (time - before.time) };
  });
}

/**
 * @param {string} path
 * @param {string} label
 * @param {string} value
 * @param {string} detail
 */
const tile = (path, label, value, detail) => h("a", { class: "card tile", href: `#/${path}` }, h("span", {}, label), h("strong", {}, value), h("small", {}, detail));

/** @param {Summary} summary */
function tiles({ mcdata, bmsc, peers }) {
  const down = peers.filter(({ up }) => up === false).length;
  const peerTile = tile("nodes", "Peers", count(peers.length), down > 0 ? `${count(down)} down` : "none down");
  if (!mcdata) {
    return [
      bmsc && tile("bmsc", "MB2 bearers", count(bmsc["mb2-bearers"]), counted(bmsc.tmgis, "TMGI")),
      bmsc && tile("bmsc", "xMB sessions", count(bmsc["xmb-sessions"]), `${counted(bmsc["xmb-services"], "service")}, ${size(bmsc["stored-bytes"])} held`),
      peerTile,
    ];
  }
  const { "broadcast-deliveries": broadcast, "unicast-deliveries": unicast } = mcdata.sds;
  const share = broadcast + unicast > 0 ? `${percent(broadcast / (broadcast + unicast))} by broadcast` : "since the start";
  return [
    tile("users", "Devices logged on", count(mcdata.clients), `${counted(mcdata.users, "user")}, ${counted(mcdata.groups, "group")}`),
    tile("bearers", "Bearers up", count(mcdata["bearers-up"]), `of ${count(mcdata.bearers)}`),
    tile("sessions", "Sessions", count(mcdata.sessions + mcdata.ip), `${count(mcdata.ip)} of IP connectivity`),
    tile("messages", "Messages", count(mcdata.sds.accepted), share),
    tile("messages", "Copies pending", count(mcdata["pending-deliveries"]), `${counted(mcdata.queued, "request")} queued`),
    peerTile,
  ];
}

/**
 * @param {string} title
 * @param {string} reading
 * @param {Child} chart
 */
const figure = (title, reading, chart) => h("section", { class: "card figure", "aria-label": title }, h("header", {}, h("h2", {}, title), h("small", {}, reading)), chart);

/** @param {Summary} summary */
function figures({ engine: { latency } }) {
  const points = output();
  const [p50, p99] = [0.5, 0.99].map((share) => percentile(latency, share));
  return [
    figure("Data plane output", bitRate(points.at(-1)?.value ?? 0), timeline(points, WINDOW_SECONDS, bitRate)),
    p50 > 0
      ? figure("Fan-out latency", `p50 ≤ ${delay(p50)} · p99 ≤ ${delay(p99)}`, histogram(latency))
      : figure("Fan-out latency", "", nothing("No samples yet", "It is measured from a relay's input to a bearer.")),
  ];
}

/** @type {Page} */
export const overview = {
  path: "",
  title: "Overview",
  about: "What this node is doing now.",
  icon: "M4 4h7v9H4zM15 4h5v5h-5zM15 13h5v7h-5zM4 17h7v3H4z",
  tools: () => (recent.at(-1)?.mcdata ? [sendFileButton(""), sendMessageButton()] : []),
  open() {
    const [top, middle] = [h("div", { class: "tiles" }), h("div", { class: "pair" })];
    const lists = recent.at(-1)?.mcdata
      ? [fileList({ title: "Latest files", limit: 3 }), bearerList({ title: "Bearers, those in use first", limit: 3 })]
      : [mb2List({ limit: 5 })];
    return {
      node: h("div", { class: "stack" }, top, middle, lists.map(({ node }) => node)),
      refresh(summary) {
        patch(top, tiles(summary));
        patch(middle, figures(summary));
        return Promise.all(lists.map((list) => list.refresh()));
      },
    };
  },
};
