// Signs in, opens the page that the address names, and updates it each second.

/** @import { Summary, View } from "./types.js" */
import { get, may, problemOf, signIn, signOut } from "./api.js";
import { bearers } from "./pages/bearers.js";
import { bmsc } from "./pages/bmsc.js";
import { capture } from "./pages/capture.js";
import { files } from "./pages/files.js";
import { groups } from "./pages/groups.js";
import { messages } from "./pages/messages.js";
import { nodes } from "./pages/nodes.js";
import { overview, remember } from "./pages/overview.js";
import { sessions } from "./pages/sessions.js";
import { users } from "./pages/users.js";
import { applyTheme, Shell, showSignIn } from "./shell.js";

const PERIOD_MS = 1000;
const PAGES = [overview, bearers, sessions, messages, files, groups, users, bmsc, nodes, capture];

/** @type {{shell: Shell, summary: Summary, view?: View} | null} Null while nobody is signed in. */
let live = null;

/** @param {string | null} token */
async function enter(token) {
  await signIn(token);
  const summary = await get("status/summary");
  live = { shell: new Shell(() => leave("")), summary };
  live.shell.update(summary);
  remember(summary);
  openPage();
}

/** @param {string} reason */
function leave(reason) {
  signOut();
  live = null;
  showSignIn(enter, reason);
}

function openPage() {
  if (!live) return;
  const { shell, summary } = live;
  const pages = PAGES.filter(({ needs, role }) => (!needs || summary[needs]) && may(role ?? "viewer"));
  const page = pages.find(({ path }) => location.hash === `#/${path}`) ?? overview;
  live.view = page.open();
  shell.show(pages, page, live.view.node);
  live.view.refresh(summary, true);
}

/** @param {boolean} changed */
async function refresh(changed) {
  const mine = live;
  if (!mine || (!changed && (document.hidden || mine.shell.paused))) return;
  const answer = await get("status/summary").catch(problemOf);
  if (mine !== live) return;
  if (answer instanceof Error) {
    return problemOf(answer).status === 401 ? leave(answer.message) : mine.shell.update(mine.summary, answer.message);
  }
  mine.summary = answer;
  mine.shell.update(answer);
  remember(answer);
  await mine.view?.refresh(answer, changed);
}

/** A slow server is not asked again until it has answered. */
async function tick() {
  const start = performance.now();
  try {
    await refresh(false);
  } finally {
    setTimeout(tick, Math.max(PERIOD_MS / 2, PERIOD_MS - (performance.now() - start)));
  }
}

/** A link may bring a token, which is taken out of the address at once. */
async function arrive() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (token == null && live) return openPage();
  if (token != null) history.replaceState(null, "", "#/");
  const offered = token != null || sessionStorage.getItem("token") != null;
  await enter(token).catch((error) => {
    const { status, message } = problemOf(error);
    leave(status === 401 && !offered ? "" : message);
  });
}

addEventListener("hashchange", arrive);
addEventListener("changed", () => refresh(true));
addEventListener("keydown", (event) => {
  if (event.key !== "/" || document.activeElement?.matches("input, textarea, select")) return;
  const search = (document.querySelector("dialog") ?? document).querySelector("input[type=search]");
  if (!(search instanceof HTMLInputElement)) return;
  event.preventDefault();
  search.focus();
});
applyTheme();
await arrive();
setTimeout(tick, PERIOD_MS);
