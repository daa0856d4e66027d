// One pack's page: its verdict, its cells side by side, and its history.

import { $, counted, DASH, draw, duration, el, moment, percent, quantity, tile } from "./common.js";
import { axis, band, charge, line, overTime, scaled, some } from "./charts.js";
import { apartOverTime, PACK_CHARTS, sideBySide } from "./packs.js";
import {
  alertItem, badge, between, DOING, followRow, getIfAny, kilo, kindName, linkTo, numberOf, opened, refresh,
  showResolved, timeLeft, update,
} from "./parts.js";
import { showUpkeep, silencing } from "./actions.js";
import { periodPicker, withGaps } from "./periods.js";

const packPeriods = periodPicker($("pack-periods"), "pack", ["day", "month", "year"]);

const cellVoltages = (p) => (!some(p.voltage_v) ? "No cell has been read."
  : sideBySide([], p.voltage_v, { unit: "V", digits: 3, least: 0.04 }));

// Title, note and figure: the report's, and the voltages, which only matter as they are now.
const FIGURES = [
  ["Voltage", "As last read. Cells differ most when the pack is nearly full or nearly empty.", cellVoltages],
  ...PACK_CHARTS.cells,
];
let chosenFigure = {};

/** A mean over each step, in the range that it moved over. */
const meanAndRange = (name, hue, unit, factor, digits, more = {}) => overTime((e, x) => {
  if (!some(e[name])) return "This is not reported.";
  const [mean, low, high] = ["", "_min", "_max"].map((end) => scaled(e[name + end], factor));
  return [
    [band("Range", x, low, high, hue), line("Mean", x, mean, hue, { width: 1.4 })],
    { yaxis: axis(unit, { hoverformat: `.${digits}f`, ...more }) },
  ];
});

const packCapacity = overTime((e, x) => {
  const edge = (sigmas) => e.capacity_ah.map((ah, k) => (ah == null ? null : ah + sigmas * e.capacity_sigma_ah[k]));
  return [
    [band("±2σ", x, edge(-2), edge(2), "violet"), line("Estimate", x, e.capacity_ah, "violet")],
    { yaxis: axis("Ah", { hoverformat: ".4~g" }) },
  ];
});

const ofCells = (build) => ({ compared, key }) => {
  const made = build(compared);
  return typeof made === "string" ? made : { ...made, layout: { ...made.layout, uirevision: key } };
};

const hasCells = (past) => past.compared;

// Title, figure, and what it needs of the history.
const HISTORY_CHARTS = [
  ["Charge", charge],
  ["Power (+ is discharge)", meanAndRange("power_w", "orange", "W", 1, 0)],
  ["Spread: highest cell voltage minus lowest", meanAndRange("spread_v", "blue", "mV", 1000, 0, { rangemode: "tozero" }),
    (past) => some(past.figures.spread_v)],
  ["Cell voltage, against the typical cell", ofCells(apartOverTime("voltage_v", "mV", 1000)), hasCells],
  ["Cell charge, against the typical cell", ofCells(apartOverTime("soc", "Points", 100)), hasCells],
  ["Usable capacity", packCapacity],
  ["Voltage", meanAndRange("voltage_v", "blue", "V", 1, 2)],
  ["Temperature", meanAndRange("temperature_c", "pink", "°C", 1, 1)],
].map(([title, build, needs]) => {
  const node = el("div", { className: "chart" });
  const card = $("pack-charts").appendChild(el("section", { className: "card half" }, el("h3", {}, title), node));
  return { card, node, build, needs };
});

function showVerdict({ verdict, answers }) {
  // The tiles give the charge.
  const said = verdict.state === "Silent" ? [["What to do", verdict.advice]] : answers.filter(([name]) => name !== "Charge");
  $("pack-verdict").className = `card answers ${verdict.tone}`;
  update($("pack-verdict"), [
    el("h2", {}, `${verdict.state}: ${verdict.reason}.`),
    el("dl", {}, ...said.flatMap(([name, text]) => [el("dt", {}, name), el("dd", {}, text)])),
  ]);
}

function packTiles(pack) {
  const known = (...values) => values.every((value) => value != null);
  const [low, high] = [pack.cell_voltage_min_v, pack.cell_voltage_max_v];
  const amperes = known(pack.current_a) ? quantity(Math.abs(pack.current_a), 1, "A") : DASH;
  const limiting = known(pack.limiting_cell) ? `cell ${numberOf(pack.limiting_cell)} empties first` : "";
  const tone = (severity, ...kinds) => (kinds.some((kind) => pack.firing.includes(kind)) ? severity : "");
  return [
    tile("Charge", percent(pack.soc), known(pack.soc_sigma) ? `± ${percent(Math.max(0.01, 2 * pack.soc_sigma))}` : ""),
    tile("Energy left", kilo(pack.energy_wh, "Wh"), limiting),
    tile(...timeLeft(pack), pack.silent ? "" : between(pack.eod_s_p05, pack.eod_s_p95, duration), tone("warning", "eod_imminent")),
    tile({ charge: "Power in", discharge: "Power out" }[pack.mode] ?? "Power",
      known(pack.voltage_v, pack.current_a) ? kilo(Math.abs(pack.voltage_v * pack.current_a), "W") : DASH,
      `${quantity(pack.voltage_v, 1, "V")}, ${amperes}`),
    (pack.side_by_side || known(low, high)) && tile("Cell spread", known(low, high) ? quantity(1000 * (high - low), 0, "mV") : DASH,
      known(low, high) ? `${quantity(low, 3)} to ${quantity(high, 3, "V")}` : "", tone("critical", "over_voltage", "under_voltage")),
    tile("Temperature", quantity(pack.temperature_c, 1, "°C"), "the highest", tone("critical", "over_temperature", "thermal_runaway")),
  ].filter(Boolean);
}

function cellRow(id, cells, k) {
  const [kinds, number] = [cells.faults[k], k + 1];
  const more = kinds.length > 1 ? ` +${kinds.length - 1}` : "";
  const found = kinds.length ? badge(kindName(kinds[0]) + more, cells.singled_out.includes(number) ? "critical" : "warning")
    : cells.replaced[k] != null && Object.assign(badge("Replaced", "quiet"), { title: moment(cells.replaced[k]) });
  const figure = (text, size = "") => el("td", { className: `num ${size}` }, text);
  return el("tr", { className: "link" },
    el("td", {}, el("a", { href: linkTo("cell", `${id}/${number}`), ariaLabel: `Cell ${number}` }, el("b", {}, `${number}`)), found),
    figure(quantity(cells.voltage_v[k], 3, "V")), figure(percent(cells.soc[k])),
    figure(quantity(cells.measured ? cells.capacity_ah[k] : null, cells.rated_ah < 30 ? 2 : 0, "Ah")),
    figure(quantity(cells.resistance_in_pack[k], 2, "×"), "roomy"), figure(quantity(cells.temperature_c[k], 1, "°C"), "roomy"));
}

function showSideBySide(id, cells) {
  // Until the reader picks one, it is the figure that shows a fault.
  const telling = ["Leak", "Resistance", "Capacity", "Charge"].find((name) => cells.marked[name.toLowerCase()].length);
  const chosen = (chosenFigure.id === id && chosenFigure.name) || telling || "Voltage";
  const [, note, build] = FIGURES.find(([name]) => name === chosen);
  update($("pack-figures"), FIGURES.map(([name]) => el("button", { ariaPressed: name === chosen }, name)));
  draw($("pack-figure"), () => build(cells));
  const unsettled = !cells.settled && chosen !== "Voltage";
  $("pack-figure-note").textContent = note + (unsettled ? " These figures are not settled: do not replace a cell on their word alone." : "");
  const order = cells.faults.map((_, k) => k).sort((a, b) => cells.singled_out.includes(b + 1) - cells.singled_out.includes(a + 1));
  update($("pack-table"), order.map((k) => cellRow(id, cells, k)));
}

async function showHistory(past) {
  if (past === showHistory.shown) return;
  showHistory.shown = past;
  const data = { estimates: withGaps(past.figures), compared: past.compared && withGaps(past.compared), key: packPeriods.key() };
  for (const { card, needs } of HISTORY_CHARTS) card.hidden = Boolean(needs && !needs(past));
  // One at a time, so that the first shows at once and a slow phone can still scroll.
  $("pack-charts").ariaBusy = true;
  for (const { card, node, build } of HISTORY_CHARTS) {
    if (!card.hidden) draw(node, () => build(data));
    await new Promise((resolve) => setTimeout(resolve));
    if (past !== showHistory.shown) return;
  }
  $("pack-charts").ariaBusy = false;
}

export const packPage = {
  load: (id) => [getIfAny("pack", { id }), packPeriods.load(id)],

  show(fleet, pack, past, id) {
    $("pack-id").textContent = id;
    $("pack-body").hidden = !pack;
    if (!pack) return $("pack-about").replaceChildren("No pack with this id has been seen.");
    const cells = pack.side_by_side;
    const heard = `last heard ${duration(pack.unheard_s)} ago`;
    $("pack-about").textContent = [`${counted(pack.cells, "cell")} in series`, DOING[pack.mode]?.toLowerCase(), heard].filter(Boolean).join(" · ");
    showVerdict(pack);
    $("pack-tiles").classList.toggle("stale", pack.silent);
    update($("pack-tiles"), packTiles(pack));

    const own = (cells?.faults ?? []).map((_, k) => ["cell_id", `${id}/${k + 1}`, `cell ${k + 1}`]);
    const subject = { id, what: "pack", replaceable: [...own, ["pack_id", id, "the whole pack"]] };
    const item = (alert, more) => alertItem(alert, { name: cells && `Cell ${numberOf(alert.cell_id)}`, more });
    $("pack-firing").hidden = !pack.alerts.length;
    update($("pack-firing"), pack.alerts.map((alert) => item(alert, silencing(subject, alert))));
    showResolved($("pack-resolved"), pack.resolved.map((alert) => item(alert)));
    showUpkeep($("pack-upkeep"), subject);

    $("pack-cells").hidden = !cells;
    if (cells) showSideBySide(id, cells);
    $("pack-history").hidden = !past;
    packPeriods.show(past, fleet.history);
    if (past) showHistory(past);
  },
};

$("pack-figures").onclick = ({ target }) => {
  if (target.matches("button")) chosenFigure = { id: opened()[1], name: target.textContent };
  refresh();
};
$("pack-table").onclick = followRow;
