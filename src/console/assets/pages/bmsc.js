/** @import { Column } from "../list.js" */
/** @import { Mb2Bearer, Page, XmbSession } from "../types.js" */
import { h } from "../dom.js";
import { bitRate, count, counted, few } from "../format.js";
import { fromStatus, list, stack } from "../list.js";
import { Rates } from "../rates.js";
import { badge, lines, use } from "../widgets.js";

/** @param {Mb2Bearer} bearer */
const keyOf = ({ tmgi, flow }) => `${tmgi} ${flow}`;

/** @param {{search?: string, limit?: number}} options */
export function mb2List(options) {
  const rates = new Rates();
  /** @type {Column<Mb2Bearer>[]} */
  const columns = [
    ["TMGI", ({ tmgi, flow, qos }) => lines(h("code", {}, tmgi), `flow ${flow}, QCI ${qos.qci}`)],
    ["State", ({ active }) => (active ? badge("good", "Active") : badge("plain", "Scheduled"))],
    ["Holder", ({ holder }) => lines(holder)],
    ["Areas", ({ area }) => lines(few(area["service-area"] ?? []), area.cells && counted(area.cells.length, "cell"))],
    ["Dropped", (bearer) => count(bearer["wrong-source"] + bearer["over-rate"] + bearer.malformed), "number"],
    ["Rate", ({ qos }) => bitRate(qos["guaranteed-bitrate"]), "number"],
    ["Use", (bearer, time) => use(rates.of(keyOf(bearer), time, bearer.bytes), bearer.qos["guaranteed-bitrate"]), "wide"],
  ];
  return list({
    ...options,
    title: "MB2 bearers",
    source: fromStatus("mb2-bearers"),
    columns,
    key: keyOf,
    empty: ["No MB2 bearers", "They appear when a group communication server activates them."],
  });
}

/** @type {Column<XmbSession>[]} */
const XMB_COLUMNS = [
  ["TMGI", ({ tmgi, service, session }) => lines(h("code", {}, tmgi), `service ${service}, session ${session}`)],
  ["State", ({ state }) => badge(state.endsWith("Active") ? "good" : "plain", state.replace("Session ", ""))],
  ["Provider", ({ provider }) => lines(provider)],
  ["Areas", ({ areas }) => few(areas)],
  ["Rate", ({ bitrate }) => bitRate(bitrate), "number"],
  ["Files waiting", (session) => count(session["files-waiting"]), "number"],
  ["Files sent", (session) => count(session["files-sent"]), "number"],
];

const xmbList = () =>
  list({
    title: "xMB sessions",
    search: "Area, TMGI or provider",
    source: fromStatus("xmb-sessions"),
    columns: XMB_COLUMNS,
    key: ({ service, session }) => `${service} ${session}`,
    limit: 10,
    empty: ["No xMB sessions", "A content provider makes them. The MCData server has one while it broadcasts a file."],
  });

/** @type {Page} */
export const bmsc = {
  path: "bmsc",
  title: "BM-SC",
  about: "What the built-in BM-SC broadcasts, for all who use it.",
  icon: "M12 3 3 8l9 5 9-5zM3 12l9 5 9-5M3 16l9 5 9-5",
  needs: "bmsc",
  open: () => stack(xmbList(), mb2List({ search: "Area, TMGI or holder", limit: 10 })),
};
