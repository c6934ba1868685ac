/** @import { Column } from "../list.js" */
/** @import { Bearer, Page } from "../types.js" */
import { h } from "../dom.js";
import { bitRate, capital, count, few } from "../format.js";
import { fromStatus, list } from "../list.js";
import { Rates } from "../rates.js";
import { badge, lines, use } from "../widgets.js";

/** @param {Bearer} bearer */
function state({ active, urgent, tmgi, problem }) {
  if (active) return urgent ? badge("bad", "Up, urgent") : badge("good", "Up");
  return lines(tmgi ? badge("plain", "Announced") : badge("warn", "Down"), capital(problem ?? ""));
}

/** @param {{title: string, search?: string, limit?: number}} options */
export function bearerList(options) {
  const rates = new Rates();
  /** @type {Column<Bearer>[]} */
  const columns = [
    ["TMGI", ({ tmgi, dynamic, data }) => lines(h("code", {}, tmgi ?? "none yet"), `${dynamic ? "on demand" : "standing"}${data ? "" : ", control only"}`)],
    ["State", state],
    ["Areas", (bearer) => few(bearer["service-areas"])],
    ["Groups", ({ groups }) => lines(few(groups, 2))],
    ["Listeners", ({ listeners }) => count(listeners), "number"],
    ["Rate", ({ rate }) => bitRate(rate), "number"],
    ["Use", ({ tmgi, active, bytes, rate }, time) => tmgi != null && active && use(rates.of(tmgi, time, bytes), rate), "wide"],
  ];
  return list({
    ...options,
    source: fromStatus("bearers"),
    columns,
    key: ({ tmgi }) => tmgi ?? "",
    empty: ["No bearers", "Short data goes by unicast. Bearers need an MB2 connection and service areas in [mcdata.mbms]."],
  });
}

/** @type {Page} */
export const bearers = {
  path: "bearers",
  title: "Bearers",
  about: "The MB2 bearers that carry this node's group sessions.",
  icon: "M12 11v10M8.5 7.5a5 5 0 0 0 0 7M15.5 7.5a5 5 0 0 1 0 7M5.5 4.5a9 9 0 0 0 0 13M18.5 4.5a9 9 0 0 1 0 13",
  needs: "mcdata",
  open: () => bearerList({ title: "Bearers", search: "Area, TMGI or group" }),
};
