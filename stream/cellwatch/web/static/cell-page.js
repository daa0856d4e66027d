// One cell's page.

import { $, DASH, duration, moment, percent, quantity, tile } from "./common.js";
import { cellCharts } from "./charts.js";
import { alertItem, between, DOING, getIfAny, linkTo, showResolved, statusBadge, update } from "./parts.js";
import { showUpkeep, silencing } from "./actions.js";
import { periodPicker, withGaps } from "./periods.js";

const charts = cellCharts();
const cellPeriods = periodPicker($("cell-periods"), "cell", ["latest", "day", "month", "year"]);

export const cellPage = {
  load: (id) => [getIfAny("cell", { id }), cellPeriods.load(id)],

  show(fleet, cell, past, id) {
    $("cell-id").textContent = id;
    $("cell-body").hidden = !cell;
    update($("cell-status"), cell ? [statusBadge(cell)] : []);
    const packId = cell?.pack_id;
    // A string is no cell, and only its pack's page has its extremes and its present capacity.
    if (packId === id) return location.replace(linkTo("pack", id));
    Object.assign($("cell-back"),
      packId == null ? { href: "./", textContent: "← Overview" } : { href: linkTo("pack", packId), textContent: `← Pack ${packId}` });
    if (!cell) return $("cell-about").replaceChildren("No cell with this id has been seen.");
    const { estimate: e, health: h } = cell;
    $("cell-about").textContent = [
      DOING[e.mode], h.profile, h.cycle != null && `cycle ${h.cycle}`,
      cell.replaced != null && `replaced ${moment(cell.replaced)}`, `last heard ${duration(cell.unheard_s)} ago`,
    ].filter(Boolean).join(" · ");
    const tone = (...kinds) => (kinds.some((kind) => cell.firing.includes(kind)) ? cell.status : "");
    const days = h.rul_days ? `, about ${duration(86400 * h.rul_days)}` : "";
    update($("cell-tiles"), [
      tile("Charge", percent(e.soc), e.soc_sigma == null ? "" : `± ${percent(2 * e.soc_sigma, 1)}`),
      tile("To cut-off", duration(e.eod_s),
        e.eod_s == null ? "not discharging" : between(e.eod_s_p05, e.eod_s_p95, duration), tone("eod_imminent")),
      tile("Voltage", quantity(e.voltage_v, 3, "V"), `at ${quantity(e.current_a, 2, "A")}`,
        tone("over_voltage", "under_voltage")),
      tile("Core", quantity(e.core_temperature_c, 1, "°C"), `surface ${quantity(e.temperature_c, 1, "°C")}`,
        tone("over_temperature", "thermal_runaway")),
      cell.measured ? tile("Health", percent(h.soh, 1), quantity(h.capacity_ah, h.capacity_ah < 30 ? 2 : 0, "Ah"))
        : tile("Health", DASH, "not yet measured"),
      tile("Cycles left", quantity(h.rul_cycles, 0),
        between(h.rul_cycles_p05, h.rul_cycles_p95, (n) => quantity(n, 0)) + days,
        tone("eol_approaching", "eol_reached")),
    ]);
    const subject = { id: packId ?? id, what: packId == null ? "cell" : "pack", replaceable: [["cell_id", id, `cell ${id}`]] };
    const having = (state) => cell.alerts.filter((alert) => alert.state === state);
    $("cell-firing").hidden = !having("firing").length;
    update($("cell-firing"), having("firing").map((alert) => alertItem(alert, { more: silencing(subject, alert) })));
    showResolved($("cell-resolved"), having("resolved").map((alert) => alertItem(alert)));
    cellPeriods.show(past, fleet.history && e.time != null);
    const estimates = past ? withGaps(past.figures) : cell.estimates;
    charts.show({ ...cell, estimates, key: `${id} ${cellPeriods.key()}` });
    showUpkeep($("cell-upkeep"), subject);
  },
};

$("cell-charts").append(...charts.cards);
