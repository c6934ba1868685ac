// What surrounds every page: the navigation, the state of the server, and the form to sign in.

/** @import { Page, Summary } from "./types.js" */
import { me, problemOf, Problem } from "./api.js";
import { form, submitButton } from "./dialog.js";
import { h, patch } from "./dom.js";
import { capital, count, counted, few, words } from "./format.js";
import { badge, button, icon, lines, toastBox } from "./widgets.js";

const THEMES = ["auto", "light", "dark"];

const theme = () => localStorage.getItem("theme") ?? "auto";

function nextTheme() {
  localStorage.setItem("theme", THEMES[(THEMES.indexOf(theme()) + 1) % THEMES.length]);
  applyTheme();
}

export function applyTheme() {
  document.documentElement.dataset.theme = theme();
}

const brand = () => h("div", { class: "brand" }, h("img", { src: "console/icon.svg", alt: "" }), "mbcast");

/**
 * @param {(token: string) => Promise<void>} enter
 * @param {string} reason Why the last sign-in ended, if it did.
 */
export function showSignIn(enter, reason) {
  /** @param {Record<string, string>} values */
  const submit = ({ token }) =>
    enter(token).catch((error) => {
      throw new Problem(problemOf(error).message.replace(/^the access token /, ""), { field: "token" });
    });
  const fields = form([{ name: "token", label: "Access token", kind: "password", required: true }], submit, submitButton("Sign in"));
  const advice = h("p", {}, "On the server, get one with ", h("code", {}, "mbcast token NAME --role admin"), ". The other roles are operator and viewer.");
  const note = reason !== "" && h("p", { class: "banner warn", role: "alert" }, capital(reason));
  document.title = "Sign in · mbcast";
  toastBox.textContent = "";
  document.body.replaceChildren(h("main", { class: "sign-in card" }, brand(), h("h1", {}, "Sign in"), note, fields, advice), toastBox);
  fields.querySelector("input")?.focus();
}

export class Shell {
  #nav = h("nav", { "aria-label": "Pages" });
  #account = h("div", { class: "account" });
  #banners = h("div", { class: "banners", role: "alert" });
  #heading = h("h1", { tabindex: -1 });
  #about = h("p");
  #tools = h("div", { class: "tools" });
  #content = h("div");
  #signOut;
  /** Whether the operator has stopped the updates, to read something in peace. */
  paused = false;

  /** @param {() => void} signOut */
  constructor(signOut) {
    this.#signOut = signOut;
    const skip = h("button", { class: "skip", onclick: () => this.#heading.focus() }, "Skip to content");
    const top = h("header", {}, h("div", {}, this.#heading, this.#about), this.#tools);
    const aside = h("aside", {}, brand(), this.#nav, this.#account);
    document.body.replaceChildren(h("div", { class: "shell" }, skip, aside, h("main", {}, this.#banners, top, this.#content)), toastBox);
  }

  /**
   * @param {Page[]} pages
   * @param {Page} current
   * @param {HTMLElement} content
   */
  show(pages, current, content) {
    const links = pages.map((page) => h("a", { href: `#/${page.path}`, "aria-current": page === current && "page" }, icon(page.icon), page.title));
    patch(this.#nav, links);
    patch(this.#heading, current.title);
    patch(this.#about, current.about);
    patch(this.#tools, current.tools?.());
    this.#content.replaceChildren(content);
    document.title = `${current.title} · mbcast`;
  }

  /**
   * @param {Summary} summary The latest that came.
   * @param {string} [outage] Why none has come since.
   */
  update(summary, outage) {
    /** @param {() => void} action */
    const then = (action) => () => {
      action();
      this.update(summary, outage);
    };
    const state = outage ? badge("bad", "Offline") : this.paused ? badge("warn", "Paused") : badge("good", "Live");
    const pause = h("button", { class: "quiet", onclick: then(() => (this.paused = !this.paused)) }, this.paused ? "Resume" : "Pause");
    const look = h("button", { class: "quiet", "aria-label": `Theme: ${theme()}`, onclick: then(nextTheme) }, words(theme()));
    patch(
      this.#account,
      h("div", {}, state, pause),
      h("div", {}, h("small", {}, "Theme"), look),
      me?.lab ? h("div", {}, lines("Lab mode", "open to all on this host")) : h("div", {}, lines(me?.name, me?.role), button("Sign out", this.#signOut, "quiet")),
    );
    patch(
      this.#banners,
      outage && h("p", { class: "banner bad" }, `${capital(outage)} What is shown may be out of date. Trying again…`),
      summary.problem && h("p", { class: "banner warn" }, `This node is not ready: ${summary.problem}.`),
      urgentBanner(summary),
    );
  }
}

/** @param {Summary} summary */
function urgentBanner({ mcdata }) {
  if (!mcdata || mcdata.urgent.length === 0) return false;
  const { urgent, "urgent-groups": total } = mcdata;
  const worst = ["emergency", "imminent-peril"].find((state) => urgent.some(({ urgency }) => urgency === state)) ?? "emergency-alert";
  const where = total > 3 ? counted(total, "group") : few(urgent.map(({ id, name }) => name ?? id));
  const alerts = urgent.reduce((sum, group) => sum + group.alerts, 0);
  const detail = total <= 3 && alerts > 0 && `, with ${alerts === 1 ? "an alert" : `${count(alerts)} alerts`}`;
  return h("p", { class: "banner bad" }, h("span", {}, h("strong", {}, words(worst)), " in ", h("bdi", {}, where), detail), h("a", { href: "#/groups" }, "See groups"));
}
