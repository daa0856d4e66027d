// The first page: the packs, worst first, and then the cells that are watched alone.

import { $, counted, DASH, draw, duration, el, percent, quantity, tile } from "./common.js";
import { survival, survivalNote } from "./charts.js";
import {
  alertItem, badge, DOING, followRow, get, kilo, kindName, linkTo, meter, orNone, refresh, statusBadge,
  STATUSES, timeLeft, update,
} from "./parts.js";
import { showUpkeep } from "./actions.js";

const PAGE_ROWS = 20;
const PAGE_PACKS = 12;

const query = { search: "", status: "", sort: "attention", offset: 0, limit: PAGE_ROWS };
const packQuery = { search: "", offset: 0, limit: PAGE_PACKS };

// Heading, what it sorts by, class, and content.
const COLUMNS = [
  ["Cell", "cell_id", "id", (c) => [el("a", { href: linkTo("cell", c.cell_id), title: c.cell_id }, c.cell_id)]],
  ["Status", "attention", "status", (c) => [statusBadge(c)]],
  ["Mode", null, "roomy muted", (c) => [DOING[c.mode] ?? DASH]],
  ["Charge", "soc", "num", (c) => meter(c.soc)],
  ["To cut-off", "eod_s", "num", (c) => [duration(c.eod_s)]],
  ["Core", "core_temperature_c", "num roomy", (c) => [quantity(c.core_temperature_c, 1, "°C")]],
  ["Health", "soh", "num roomy", (c) => [percent(c.soh, 1)]],
  ["Cycles left", "rul_cycles", "num roomy", (c) => [quantity(c.rul_cycles, 0)]],
];

function ask(change, of = query) {
  Object.assign(of, { offset: 0 }, change);
  refresh();
}

function heading([name, sort, className]) {
  const order = { [sort]: "ascending", [`-${sort}`]: "descending" }[query.sort];
  const text = name + ({ ascending: " ↑", descending: " ↓" }[order] ?? "");
  const onclick = () => ask({ sort: query.sort === sort ? `-${sort}` : sort });
  return el("th", { className, ariaSort: order ?? null }, sort ? el("button", { onclick }, text) : text);
}

function statusTile(status, label, count, note, tone) {
  const button = tile(label, quantity(count, 0), note, count ? tone : "", "button");
  return Object.assign(button, { ariaPressed: query.status === status, onclick: () => ask({ status }) });
}

function packRow(pack) {
  const fact = (name, ...value) => el("div", {}, el("small", {}, name), el("b", {}, ...value));
  const { state, tone, reason } = pack.verdict;
  const firing = pack.firing.map((kind) => {
    const critical = pack.alerts.some((alert) => alert.kind === kind && alert.severity === "critical");
    return badge(kindName(kind), critical ? "critical" : "warning");
  });
  return el("a", { className: `card pack ${pack.status === "critical" ? "critical" : tone}`, href: linkTo("pack", pack.pack_id) },
    el("div", {},
      el("div", { className: "row" }, el("h3", {}, pack.pack_id), ...firing),
      el("p", {}, el("b", { className: `state ${tone}` }, `${state}:`), ` ${reason}.`)),
    el("div", { className: `facts${pack.silent ? " stale" : ""}` },
      fact("Charge", ...meter(pack.soc)), fact("Energy left", kilo(pack.energy_wh, "Wh")), fact(...timeLeft(pack))));
}

function showPager(name, asked, shown, total) {
  const [text, previous, next] = $(name).children;
  const [first, last] = [asked.offset + 1, asked.offset + shown];
  $(name).hidden = total <= asked.limit;
  text.textContent = `${quantity(first, 0)}–${quantity(last, 0)} of ${quantity(total, 0)}`;
  Object.assign(previous, { disabled: first === 1, onclick: () => ask({ offset: Math.max(0, asked.offset - asked.limit) }, asked) });
  Object.assign(next, { disabled: last >= total, onclick: () => ask({ offset: last }, asked) });
}

function showCells(fleet, page, lone) {
  update($("statuses"), [
    statusTile("", "All cells", lone, fleet.evicted ? "more than fit: see --max-cells" : "being watched", ""),
    ...Object.entries(STATUSES).map(([status, [name, tone, note]]) =>
      statusTile(status, name, fleet.lone_statuses[status], note, tone)),
  ]);
  update($("columns"), COLUMNS.map(heading));
  update($("cells"), page.cells.map((cell) =>
    el("tr", { className: "link" }, ...COLUMNS.map(([, , className, content]) =>
      el("td", { className }, ...content(cell))))));

  $("no-cells").hidden = page.total > 0;
  $("no-cells").textContent = fleet.cells ? "No cell matches."
    : fleet.source.state === "live" ? "Nothing yet. Packs and cells appear here once their telemetry has come in."
    : fleet.source.detail || "Starting.";
  showPager("pager", query, page.cells.length, page.total);
}

export const fleetPage = {
  load: () => [get("packs", packQuery), get("cells", { ...query, lone: true }), get("alerts")],

  show(fleet, packs, page, firing) {
    if (query.offset && query.offset >= page.total) return ask({});
    if (packQuery.offset && packQuery.offset >= packs.total) return ask({}, packQuery);
    const lone = Object.values(fleet.lone_statuses).reduce((sum, count) => sum + count);
    $("pack-list").hidden = !fleet.packs;
    $("pack-count").textContent = fleet.packs > 1 ? `${counted(fleet.packs, "pack")}, worst first` : "1 pack";
    $("pack-search").hidden = fleet.packs <= PAGE_PACKS && !packQuery.search;
    update($("packs"), orNone(packs.packs.map(packRow), "No pack matches."));
    showPager("pack-pager", packQuery, packs.packs.length, packs.total);

    $("lone-heading").hidden = !(fleet.packs && lone);
    $("statuses").hidden = $("lone").hidden = $("survival-card").hidden = fleet.packs > 0 && !lone;
    $("beside").classList.toggle("minor", !$("lone").hidden);
    showCells(fleet, page, lone);

    const partial = firing.total > firing.alerts.length ? `first ${firing.alerts.length} of ` : "";
    $("alert-count").textContent = firing.total ? partial + quantity(firing.total, 0) : "";
    const linked = (alert) => alertItem(alert,
      { name: alert.cell_id, link: alert.pack_id ? linkTo("pack", alert.pack_id) : linkTo("cell", alert.cell_id) });
    update($("firing"), orNone(firing.alerts.map(linked), "Nothing is firing."));
    if (!$("survival-card").hidden) draw($("survival"), () => survival(fleet.profiles));
    $("survival-note").textContent = survivalNote(fleet.profiles);
    showUpkeep($("fleet-upkeep"), null);
  },
};

$("pack-search").oninput = () => ask({ search: $("pack-search").value.trim() }, packQuery);
$("search").oninput = () => ask({ search: $("search").value.trim() });
$("search").onkeydown = (event) => {
  if (event.key === "Enter") $("cells").querySelector("a")?.click();
};
$("cells").onclick = followRow;
