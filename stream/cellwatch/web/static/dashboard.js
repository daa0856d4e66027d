// Which live page the address names, and the polling of the JSON API for it.

import { $, counted, el, repaint } from "./common.js";
import { get, keepToken, opened, token } from "./parts.js";
import { loadActions } from "./actions.js";
import { showPlan } from "./planning.js";
import { fleetPage } from "./fleet-page.js";
import { packPage } from "./pack-page.js";
import { cellPage } from "./cell-page.js";

const POLL_MS = 1500;
const PAGES = { fleet: fleetPage, pack: packPage, cell: cellPage };

function showLink(text, tone, problem = "") {
  Object.assign($("link"), { textContent: text, className: `badge ${tone}` });
  Object.assign($("banner"), { textContent: problem, hidden: !problem });
}

function showSource({ source, statuses, unreadable, problem }, id) {
  const alarms = statuses.critical + statuses.warning;
  document.title = `${alarms ? `(${alarms}) ` : ""}${id ?? "Overview"} · cellwatch`;
  const skipped = unreadable ? ` · ${counted(unreadable, "unreadable record")} skipped` : "";
  $("source").textContent = source.state === "down" ? "" : source.detail + skipped;
  if (source.state === "down") showLink("No data", "critical", `${source.detail} What is shown may be out of date.`);
  else showLink(...(source.state === "live" ? ["● Live", "ok"] : ["Starting", "quiet"]), problem);
}

function showOnly(view) {
  for (const name of ["locked", ...Object.keys(PAGES)]) $(name).hidden = name !== view;
}

let timer;
let latest = 0;

async function poll() {
  clearTimeout(timer);
  const turn = ++latest;
  const [name, id] = opened();
  const answer = await Promise.all([loadActions(), get("fleet"), ...PAGES[name].load(id)]).catch((error) => error);
  if (turn !== latest) return;
  if (answer.status === 401) {
    showOnly("locked");
    $("refused").hidden = !token;
    return showLink("Locked", "quiet");
  }
  // A tab in the background still shows the count of alarms in its title.
  timer = setTimeout(poll, document.hidden ? 10 * POLL_MS : POLL_MS);
  if (answer instanceof Error) {
    const reason = answer.status ? answer.message : "it does not answer";
    return showLink("Offline", "critical", `No news from the dashboard's server: ${reason}. What is shown may be out of date.`);
  }
  showOnly(name);
  showPlan(name, id);
  showSource(answer[1], id);
  PAGES[name].show(...answer.slice(1), id);
}

$("sign-in").onsubmit = (event) => {
  event.preventDefault();
  keepToken($("token").value.replace(/[^!-~]/g, ""));
  poll();
};
// Links stay within the document, so that a phone loads the charts' library only once.
document.addEventListener("click", (event) => {
  const link = event.target.closest("a[href]:not([download])");
  if (!link || event.button || event.ctrlKey || event.metaKey || event.shiftKey || event.altKey) return;
  event.preventDefault();
  history.pushState(null, "", link.href);
  scrollTo(0, 0);
  poll();
});
addEventListener("refresh", poll);
addEventListener("popstate", poll);
document.addEventListener("visibilitychange", poll);
// The charts' library is large, so the tables do not wait for it.
poll().then(() => document.head.append(el("script", { src: "static/plotly.min.js", onload: repaint })));
