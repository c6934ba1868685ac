/** @import { Column, Source } from "../list.js" */
/** @import { HistoryRecord, Page, Recipient } from "../types.js" */
import { sendMessageButton } from "../actions.js";
import { get, route } from "../api.js";
import { inform } from "../dialog.js";
import { h } from "../dom.js";
import { clock, count, words } from "../format.js";
import { fromArray, list } from "../list.js";
import { badge, bar, button, facts, legend, lines, urgencyBadge } from "../widgets.js";

const KINDS = { sds: "Short data", file: "File", alert: "Alert", "file-notice": "File notice" };
const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i;

/**
 * The history is searched by whole identifiers. A URI may be a group's or a sender's.
 * @type {Source<HistoryRecord>}
 */
async function history(search, before, limit) {
  const isUuid = UUID.test(search);
  if (search && !isUuid && !/^[a-z]+:\S*[^\s@]$/i.test(search)) return { items: [], next: null };
  /** @param {string} by @returns {Promise<HistoryRecord[]>} */
  const find = (by) => get("history", { [by]: search, before, limit });
  let items = await find(isUuid ? "conversation" : "group");
  if (search && !isUuid && items.length === 0) items = await find("sender");
  return { items, next: items.length === limit ? items[limit - 1].serial : null };
}

/** @param {HistoryRecord} record */
function dispositions({ kind, aggregate, recipients, "wants-reports": wanted }) {
  if (!aggregate || (!wanted && kind !== "file")) return h("small", {}, "not asked for");
  const { total, successful = 0, "delivered-only": unread = 0 } = aggregate;
  /** @type {[string, number, string][]} */
  const parts = kind === "file"
    ? [["c2", successful, "downloaded"], ["c3", total - successful, "rejected or failed"]]
    : [["c2", total - unread, "read"], ["c1", unread, "delivered, unread"]];
  parts.push(["track", recipients - total, "not reported"]);
  const shown = parts.filter(([, number]) => number > 0);
  return lines([
    bar(shown.map(([colour, number]) => [colour, number / recipients])),
    legend(shown.map(([colour, number, text]) => [colour, `${count(number)} ${text}`])),
  ]);
}

/** @param {Recipient} recipient */
function reports(recipient) {
  const times = Object.entries(recipient).filter(([name]) => name !== "user" && name !== "pending");
  if (times.length === 0) return recipient.pending ? badge("warn", "Pending") : h("small", {}, "none");
  return times.map(([name, time]) => badge(["rejected", "prevented"].includes(name) ? "bad" : "good", `${words(name)} ${clock(time)}`));
}

/** @param {string} message */
async function showDetails(message) {
  /** @type {HistoryRecord & {members: Recipient[]}} */
  const record = await get(route`history/${message}`);
  const members = list({
    title: "Recipients",
    search: "User",
    source: fromArray(() => record.members, ({ user }) => user),
    columns: [["User", ({ user }) => lines(user)], ["Reports", reports]],
    key: ({ user }) => user,
    limit: 8,
    empty: ["No recipients", "Nobody was there to receive it."],
  });
  await members.refresh();
  const about = facts([
    ["From", record.sender],
    ["To", record.group ?? record.to],
    ["Accepted", clock(record.accepted)],
    ["Conversation ID", h("code", {}, record.conversation)],
    ["Message ID", h("code", {}, message)],
  ]);
  inform(KINDS[record.kind], about, members.node);
}

/** @param {string | null} message */
export const detailsButton = (message) => message != null && button("Details", () => showDetails(message), "quiet");

/** @type {Column<HistoryRecord>[]} */
const COLUMNS = [
  ["What", ({ kind, urgency, accepted }) => lines([KINDS[kind], " ", urgencyBadge(urgency)], clock(accepted))],
  ["To", ({ group, to, sender }) => lines(group ?? to, `from ${sender}`)],
  ["Recipients", ({ recipients, pending }) => lines(count(recipients), pending > 0 && `${count(pending)} pending`), "number"],
  ["Dispositions", dispositions, "wide"],
  ["Actions", ({ message }) => detailsButton(message), "actions"],
];

/** @type {Page} */
export const messages = {
  path: "messages",
  title: "Messages",
  about: "Who sent what to whom, and what the recipients reported. Content is never shown.",
  icon: "M4 5h16v11H10l-4 4v-4H4zM8 9h8M8 12h5",
  needs: "mcdata",
  tools: () => [sendMessageButton()],
  open: () =>
    list({
      title: "History",
      search: "A whole group, sender or conversation ID",
      source: history,
      columns: COLUMNS,
      key: ({ serial }) => String(serial),
      limit: 12,
      period: 2.5,
      empty: ["No messages yet", "Messages, files and alerts appear here once the server has accepted them."],
    }),
};
