/** @import { Column } from "../list.js" */
/** @import { FileDelivery, Page } from "../types.js" */
import { sendFileButton } from "../actions.js";
import { clock, count, percent, size } from "../format.js";
import { fromStatus, list } from "../list.js";
import { badge, bar, legend, lines } from "../widgets.js";
import { detailsButton } from "./messages.js";

/** @param {FileDelivery} file */
function broadcast({ stage, plan, "sent-percent": sent }) {
  const fec = plan["repair-percent"] != null && `${plan["repair-percent"]}% FEC added`;
  if (stage === "announced") return lines(badge("plain", "Announced"), fec);
  if (stage === "on-air") return lines(badge("info", `On air, ${sent}%`), fec);
  if (stage === "sent") return lines(badge("good", "Sent"), fec);
  if (stage === "failed") return lines(badge("bad", "Failed"), "fetched by HTTP instead");
  return lines(badge("plain", "Unicast"), plan.areas[0]?.reason);
}

/**
 * The bar is every recipient's copy. Each says how it came once it is whole.
 * @param {FileDelivery} file
 */
function progress(file) {
  const parts = [file["broadcast-bytes"], file["recovered-bytes"], file["repaired-bytes"]];
  const [told, whole] = [parts[0] + parts[1] + parts[2], file.size * file.recipients];
  const untold = file.completed / file.recipients - (told / whole || 0);
  if (file.completed === 0) return lines(bar([["faint", file["sent-percent"] / 100]]), "no copy is complete yet");
  const [air, fec, http] = parts.map((bytes) => percent(bytes / told));
  const shares = legend([["c1", `${air} broadcast`], ["c2", `${fec} FEC`], ["c3", `${http} ${file.stage ? "repair" : "HTTP"}`]]);
  const drawn = bar([["c1", parts[0] / whole], ["c2", parts[1] / whole], ["c3", parts[2] / whole], ["c4", Math.max(0, untold)]]);
  return told > 0 ? lines([drawn, shares]) : lines(drawn, "recipients did not say how it came");
}

/** @type {Column<FileDelivery>[]} */
const COLUMNS = [
  ["File", (file) => lines(file.name ?? "unnamed", `${size(file.size)} · ${clock(file.started)}`)],
  ["To", ({ target, sender }) => lines(target, `from ${sender}`)],
  ["Broadcast", broadcast],
  ["Complete", ({ completed, recipients }) => `${count(completed)} of ${count(recipients)}`, "number"],
  ["How it arrived", progress, "wide"],
  ["Actions", ({ message }) => detailsButton(message), "actions"],
];

/** @param {{title: string, search?: string, limit?: number}} options */
export const fileList = (options) =>
  list({
    ...options,
    source: fromStatus("files"),
    columns: COLUMNS,
    key: ({ serial }) => String(serial),
    empty: ["No files yet", "Each file that is sent appears here, with how much came by broadcast, FEC and repair."],
  });

/** @type {Page} */
export const files = {
  path: "files",
  title: "Files",
  about: "The latest file deliveries of this node, newest first.",
  icon: "M14 3H6v18h12V7zM14 3v4h4M9 13h6M9 17h4",
  needs: "mcdata",
  tools: () => [sendFileButton()],
  open: () => fileList({ title: "Deliveries", search: "Name, group, user or conversation" }),
};
