/** @import { Column } from "../list.js" */
/** @import { ClusterNode, Page, Peer, Summary } from "../types.js" */
import { drainButton } from "../actions.js";
import { h, patch } from "../dom.js";
import { capital, count, few, size, span, words } from "../format.js";
import { table } from "../list.js";
import { badge, card, facts, lines, nothing } from "../widgets.js";

/** @type {Record<string, string>} */
const KINDS = { bmsc: "BM-SC, over MB2-C", pcrf: "PCRF, over Rx", partner: "Partner system", "gcs-as": "Group communication server, over MB2-C" };

/** @param {ClusterNode} node */
function address(node) {
  const url = node.console ?? (node.this ? location.origin : "");
  return /^https?:\/\//.test(url) ? h("a", { href: url }, url) : "–";
}

/** @type {Column<ClusterNode>[]} */
const NODE_COLUMNS = [
  ["Node", (node) => lines(h("strong", {}, node.name), node.this && "this one")],
  ["State", ({ draining }) => (draining ? badge("warn", "Draining") : badge("good", "Serving"))],
  ["Leases", ({ leases }) => (leases == null ? "not in a cluster" : count(leases))],
  ["Console", address],
  ["Actions", ({ name, leases, draining }) => leases != null && !draining && drainButton(name), "actions"],
];

/** @type {Column<Peer>[]} */
const PEER_COLUMNS = [
  ["Peer", ({ name }) => lines(h("strong", {}, name))],
  ["Kind", ({ kind }) => KINDS[kind] ?? kind],
  ["State", ({ up, problem }) => (up == null ? badge("plain", "Not yet tried") : up ? badge("good", "Up") : lines(badge("bad", "Down"), capital(problem ?? "")))],
];

/** @param {Summary} summary */
function thisNode({ version, time, started, engine, bmsc }) {
  const dropped = Object.entries(engine.dropped).filter(([, packets]) => packets > 0);
  const downlinks = bmsc && (bmsc.downlinks.length > 0 ? few(bmsc.downlinks) : "none, so broadcast packets go nowhere");
  return facts([
    ["Version", version],
    ["Running for", span(time - started)],
    ["Back end", `${engine.backend.kind}: ${engine.backend.reason}`],
    ["Sent", `${count(engine["packets-sent"])} packets, ${size(engine["bytes-sent"])}`],
    ["Packets by shard", engine["shard-packets"].map(count).join(" · ")],
    ["Dropped", dropped.map(([reason, packets]) => `${words(reason)} ${count(packets)}`).join(" · ") || "none"],
    ["Downlinks", downlinks ?? "those of an external BM-SC"],
  ]);
}

/** @type {Page} */
export const nodes = {
  path: "nodes",
  title: "Nodes and peers",
  about: "Bearers, sessions and file deliveries are shown only in the console of the node that holds them.",
  icon: "M4 4h16v6H4zM4 14h16v6H4zM8 7h.01M8 17h.01",
  open() {
    const node = h("div", { class: "stack" });
    /** @param {{name: string}} entry */
    const key = ({ name }) => name;
    return {
      node,
      refresh(summary) {
        const peers = summary.peers.length > 0 ? table(PEER_COLUMNS, summary.peers, key) : nothing("No peers", "No other system is configured or connected.");
        patch(node, card("Nodes", table(NODE_COLUMNS, summary.nodes, key)), card("Peers", peers), card("This node", thisNode(summary)));
      },
    };
  },
};
