// What the live pages share: the API, links, and the parts that more than one of them shows.

import { WORDS } from "./words.js";
import { $, DASH, duration, el, moment, percent, quantity, recall, remember } from "./common.js";

export const STATUSES = {
  critical: ["Critical", "critical", "act now"],
  warning: ["Warning", "warning", "look soon"],
  silent: ["Silent", "quiet", "not heard from"],
  ok: ["Normal", "ok", "no alert"],
};

export let token = recall("token") ?? "";

export function keepToken(given) {
  token = given;
  remember("token", token);
}

/** Poll now. It is an event, since dashboard.js, which polls, imports the pages. */
export const refresh = () => dispatchEvent(new Event("refresh"));

export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const kindName = (kind) => WORDS.kinds[kind] ?? capital(kind.replaceAll("_", " "));
export const linkTo = (what, id) => `${what}?id=${encodeURIComponent(id)}`;
export const badge = (text, tone) => el("span", { className: `badge ${tone}` }, text);
export const numberOf = (cellId) => String(cellId).split("/").at(-1);
export const between = (low, high, show) => (low == null || high == null ? "" : `${show(low)} to ${show(high)}`);
export const kilo = (value, unit) =>
  (Math.abs(value) >= 1000 ? quantity(value / 1000, 1, `k${unit}`) : quantity(value, Math.abs(value) < 10 ? 1 : 0, unit));
export const DOING = { rest: "At rest", discharge: "Discharging", charge: "Charging" };

/** The page's name, and the id of what it shows. */
export function opened() {
  const old = new URLSearchParams(location.hash.slice(1)).get("cell"); // as links of 0.1.0 have it
  if (old != null) history.replaceState(null, "", linkTo("cell", old));
  const name = location.pathname.split("/").at(-1);
  return name ? [name, new URLSearchParams(location.search).get("id") ?? ""] : ["fleet", null];
}

/** A click anywhere in a table's row follows the row's link. */
export function followRow({ target }) {
  if (!target.closest("a")) target.closest("tr")?.querySelector("a").click();
}

/** Bring a node's children up to date in place, so that clicks, focus and scrolling survive. */
export function update(parent, children) {
  children.forEach((fresh, k) => {
    const old = parent.childNodes[k];
    if (!old) return parent.append(fresh);
    if (old.isEqualNode(fresh)) return;
    if (old.cloneNode().isEqualNode(fresh.cloneNode())) update(old, [...fresh.childNodes]);
    else old.replaceWith(fresh);
  });
  while (parent.childNodes.length > children.length) parent.lastChild.remove();
}

/** Throws an error that has the `status`, and the server's reason as its message. */
export async function call(path, parameters = {}, body = null) {
  const response = await fetch(`api/v1/${path}?${new URLSearchParams(parameters)}`, {
    headers: { ...(token && { Authorization: `Bearer ${token}` }), ...(body && { "Content-Type": "application/json" }) },
    signal: AbortSignal.timeout(body ? 60000 : 15000),
    ...(body && { method: "POST", body: JSON.stringify(body) }),
  });
  if (response.ok) return response;
  const { error } = await response.json().catch(() => ({}));
  throw Object.assign(new Error(error ?? response.statusText), { status: response.status });
}

export const get = async (path, parameters) => (await call(path, parameters)).json();
export const getIfAny = (path, parameters) => get(path, parameters).catch((error) => {
  if (error.status !== 404) throw error;
});
export const causeOf = (error) => (error.status ? error.message : "the server does not answer");

/** Say how something that the reader asked for turned out. */
export function tell(text, tone = "ok") {
  Object.assign($("told"), { textContent: text, className: `told ${tone}`, hidden: false });
  clearTimeout(tell.timer);
  tell.timer = setTimeout(() => { $("told").hidden = true; }, tone === "ok" ? 6000 : 20000);
}

export function statusBadge({ status, firing }) {
  const [name, tone] = STATUSES[status];
  const more = firing.length > 1 ? ` +${firing.length - 1}` : "";
  return badge(firing.length ? kindName(firing[0]) + more : name, tone);
}

export function meter(share) {
  if (share == null) return [DASH];
  const bar = el("i", { style: `width: ${Math.round(100 * Math.min(1, Math.max(0, share)))}%` });
  return [el("span", { className: "meter" }, bar), el("span", {}, percent(share))];
}

export function alertItem(alert, { link, name, more } = {}) {
  const tone = alert.state !== "firing" ? "quiet" : alert.severity === "critical" ? "critical" : "warning";
  return el(link ? "a" : "div", { className: `alert ${tone}`, ...(link && { href: link }) },
    el("div", { className: "row" },
      name && el("b", {}, name), badge(kindName(alert.kind), tone),
      // Its sentence has the figures of that moment, which the verdict's may have left behind.
      el("small", { className: "push" }, (tone === "quiet" ? "" : "as found ") + moment(alert.time))),
    el("p", {}, alert.message), more);
}

export function showResolved(node, items) {
  node.parentNode.hidden = !items.length;
  update(node, items);
}

export const orNone = (items, text) => (items.length ? items : [el("p", { className: "empty" }, text)]);

/** A label and a value. What a silent pack last said of its time is long out of date. */
export function timeLeft(pack) {
  if (pack.silent) return ["Last heard", `${duration(pack.unheard_s)} ago`];
  if (pack.full_s != null) return ["Full in", duration(pack.full_s)];
  return ["Time left", pack.eod_s == null ? DOING[pack.mode] ?? DASH : duration(pack.eod_s)];
}
