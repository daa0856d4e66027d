// Choosing a day, a month or a year of a pack or a cell, fetching it, and downloading it.

import { duration, el, isDate, moment } from "./common.js";
import { call, capital, causeOf, getIfAny, refresh, tell } from "./parts.js";
import { choose } from "./actions.js";

const STEP_NAMES = { 60: "minute", 3600: "hour", 86400: "day" };
const HISTORY_MS = 20000; // how long a fetched period is shown before it is fetched again

/** The same columns, with a null wherever the records broke off, so that no line crosses it. */
export function withGaps(columns) {
  const { time, step_s } = columns;
  const steps = time.slice(1).map((at, k) => at - time[k]).sort((a, b) => a - b);
  const longest = 5 * Math.max(step_s, steps[steps.length >> 1] ?? 0);
  const breaks = (k) => k > 0 && time[k] - time[k - 1] > longest;
  const opened = (value) => {
    if (Array.isArray(value)) return value.flatMap((item, k) => (breaks(k) ? [null, item] : [item]));
    if (typeof value !== "object") return value;
    return Object.fromEntries(Object.entries(value).map(([name, inner]) => [name, opened(inner)]));
  };
  return { ...opened(columns), time: time.flatMap((at, k) => (breaks(k) ? [at - step_s, at] : [at])) };
}

async function download(parameters) {
  try {
    const response = await call("download", parameters);
    const name = response.headers.get("Content-Disposition").match(/"(.*)"/)[1];
    const href = URL.createObjectURL(await response.blob());
    el("a", { href, download: name }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60000);
  } catch (error) {
    tell(`The download failed: ${causeOf(error)}.`, "critical");
  }
}

/** Fills `node` with the controls. `what` is "pack" or "cell". The period "latest" fetches nothing. */
export function periodPicker(node, what, periods) {
  let [id, period, end, past] = [null, periods[0], null, null];
  let fetched = {};
  const asked = () => ({ [what]: id, period, ...(end != null && { end }) });
  const key = () => JSON.stringify(asked());

  function step(way) {
    const next = past.end + way * (past.end - past.start);
    end = next < past.latest ? next : null;
    refresh();
  }

  async function save() {
    const parts = what === "pack" ? [["The pack", false], ["Each cell", true]].slice(0, past.compared ? 2 : 1) : [["The cell", false]];
    const choices = [["CSV, for a spreadsheet", "csv"], ["Parquet", "parquet"]].flatMap(([name, format]) =>
      parts.map(([part, cells]) => [`${part}, as ${name}`, { format, cells }]));
    const k = await choose(`Download this ${period}`, "A row holds the means and extremes of one step of time.",
      choices.map(([name]) => name), "Download");
    const zone = Intl.DateTimeFormat().resolvedOptions().timeZone;
    if (k != null) download({ ...asked(), ...choices[k][1], ...(zone.includes("/") && { zone }) });
  }

  const tabs = periods.map((name) =>
    el("button", { onclick() { [period, end] = [name, null]; refresh(); } }, capital(name)));
  const earlier = el("button", { ariaLabel: "Earlier", onclick: () => step(-1) }, "‹");
  const later = el("button", { ariaLabel: "Later", onclick: () => step(1) }, "›");
  const text = el("span", { className: "muted" });
  const range = el("div", { className: "range" }, earlier, text, later);
  const saving = el("button", { className: "push", onclick: save }, "Download…");
  node.append(el("div", { className: "tabs", role: "group", ariaLabel: "Period" }, ...tabs), range, saving);

  return {
    key,

    load(opened) {
      if (opened !== id) [id, end] = [opened, null];
      if (period === "latest") return null;
      if (fetched.key !== key() || Date.now() - fetched.at > HISTORY_MS) {
        const mine = { key: key(), at: Date.now(), answer: getIfAny("history", asked()) };
        fetched = mine;
        // What failed, or has next to nothing in it yet, is asked for again at the next poll.
        const again = () => { mine.key = null; };
        mine.answer.then((answer) => answer?.figures.time.length > 2 || again(), again);
      }
      return fetched.answer;
    },

    show(answer, kept) {
      past = answer;
      node.hidden = !kept;
      tabs.forEach((tab, k) => { tab.ariaPressed = periods[k] === period; });
      range.hidden = saving.hidden = !past;
      if (!past) return;
      const at = (time) => (isDate(past.end) ? moment(time) : duration(Math.max(0, time)));
      text.textContent = `${at(past.start)} to ${at(past.end)}, by the ${STEP_NAMES[past.figures.step_s]}`;
      earlier.disabled = past.first == null || past.start <= past.first;
      later.disabled = end == null;
      saving.disabled = !past.figures.time.length;
    },
  };
}
