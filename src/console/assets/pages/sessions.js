/** @import { Column } from "../list.js" */
/** @import { Communication, IpSession, Page, Session } from "../types.js" */
import { releaseButton } from "../actions.js";
import { h } from "../dom.js";
import { clock, count, size, span } from "../format.js";
import { fromStatus, list, stack } from "../list.js";
import { bar, legend, lines } from "../widgets.js";

/** @type {Record<string, string>} */
const KINDS = { sds: "One message", "sds-session": "Short data session", file: "File" };

/** @type {Column<Communication>[]} */
const COMMON = [
  ["To", ({ target, initiator }) => lines(target, `from ${initiator}`)],
  ["Running for", ({ started }, time) => lines(span(time - started), `since ${clock(started)}`)],
];

/** @param {Session} session */
function devices({ connected, listening }) {
  const others = connected - listening;
  return lines([
    bar([["c1", listening / connected], ["c3", others / connected]]),
    legend([["c1", `${count(listening)} by broadcast`], ["c3", `${count(others)} by unicast`]]),
  ]);
}

/** @type {Column<Session>[]} */
const MEDIA = [
  ...COMMON,
  ["Kind", ({ kind }) => KINDS[kind] ?? kind],
  ["Devices", devices, "wide"],
  ["Actions", (session) => releaseButton(session, true), "actions"],
];

/** @type {Column<IpSession>[]} */
const IP = [
  ...COMMON,
  ["Subnet", ({ subnet }) => h("code", {}, subnet)],
  ["Tunnels", ({ tunnels }) => count(tunnels.length), "number"],
  ["Relayed", ({ tunnels }) => size(tunnels.reduce((sum, { traffic }) => sum + traffic["uplink-bytes"], 0)), "number"],
  ["Actions", (session) => releaseButton(session, false), "actions"],
];

const SHARED = { search: "Group or user", key: (/** @type {Communication} */ { id }) => id, limit: 10 };

/** @type {Page} */
export const sessions = {
  path: "sessions",
  title: "Sessions",
  about: "The communications in progress on this node.",
  icon: "M4 8h15l-4-4M20 16H5l4 4",
  needs: "mcdata",
  open: () =>
    stack(
      list({
        ...SHARED,
        title: "Media plane",
        source: fromStatus("sessions"),
        columns: MEDIA,
        empty: ["No sessions", "Short data sessions, and large messages and files sent over MSRP, appear here while they last."],
      }),
      list({
        ...SHARED,
        title: "IP connectivity",
        source: fromStatus("ip"),
        columns: IP,
        empty: ["No IP connectivity", "Tunnels between users, or within a group, appear here."],
      }),
    ),
};
