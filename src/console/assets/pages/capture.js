/** @import { Field, Values } from "../dialog.js" */
/** @import { Page } from "../types.js" */
import { Problem, request } from "../api.js";
import { form, submitButton } from "../dialog.js";
import { h, patch } from "../dom.js";
import { counted, size } from "../format.js";
import { button, card } from "../widgets.js";

/** The browser holds the capture in memory. `mbcast capture` takes larger ones. */
const MAX_MEGABYTES = 200;
const [FILE_HEADER, PACKET_HEADER] = [24, 16];

/** @type {Field[]} */
const FIELDS = [
  { name: "seconds", label: "Seconds", kind: "number", value: 10, maximum: 600, required: true },
  { name: "max-bytes", label: "Megabytes at most", kind: "number", value: 50, maximum: MAX_MEGABYTES, required: true },
];

/**
 * A capture that was stopped may end within a packet.
 * @param {ArrayBuffer} pcap
 */
function wholePackets(pcap) {
  const view = new DataView(pcap);
  let [end, packets] = [FILE_HEADER, 0];
  while (end + PACKET_HEADER <= pcap.byteLength) {
    const next = end + PACKET_HEADER + view.getUint32(end + 8, true);
    if (next > pcap.byteLength) break;
    [end, packets] = [next, packets + 1];
  }
  return { packets, file: new Blob([pcap]).slice(0, end, "application/vnd.tcpdump.pcap") };
}

/**
 * @param {Values} values
 * @param {HTMLElement} status
 */
async function record({ seconds, "max-bytes": megabytes }, status) {
  if (megabytes === 0) throw new Problem("must be at least 1", { field: "max-bytes" });
  const stop = new AbortController();
  const body = JSON.stringify({ seconds, "max-bytes": megabytes * 1e6 });
  const reader = (await request("POST", "capture", { body, type: "application/json", signal: stop.signal })).body?.getReader();
  const chunks = [];
  for (let bytes = 0; ; ) {
    patch(status, h("span", {}, `Recording: ${size(bytes)}`), button("Stop and save", () => stop.abort()));
    const chunk = (await reader?.read().catch(() => null))?.value;
    if (!chunk) break;
    chunks.push(chunk);
    bytes += chunk.length;
  }
  const { packets, file } = wholePackets(await new Blob(chunks).arrayBuffer());
  const name = `mbcast-${new Date().toISOString().slice(0, 19).replaceAll(":", "")}.pcap`;
  const link = h("a", { href: URL.createObjectURL(file), download: name });
  link.click();
  URL.revokeObjectURL(link.href);
  patch(status, h("span", {}, `Saved ${name}: ${counted(packets, "packet")}, ${size(file.size)}`));
}

/** @type {Page} */
export const capture = {
  path: "capture",
  title: "Capture",
  about: "Record this node's traffic for Wireshark.",
  icon: "M3 12h4l3-8 4 16 3-8h4",
  role: "admin",
  open() {
    const status = h("p", { class: "progress", role: "status" });
    const warning = h("p", { class: "banner warn" }, "Traffic is recorded before TLS. The file holds access tokens, bearer keys and users' content in clear, so guard it as you would the server's keys. The server keeps no copy.");
    const bounds = form(FIELDS, (values) => record(values, status), submitButton("Start capture"));
    return { node: card("Packet capture", h("div", { class: "inset" }, warning, bounds, status)), refresh() {} };
  },
};
