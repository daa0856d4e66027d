// The charts of a pack, for both its page and the report. As in charts.js, each gives a figure or a sentence.

import { colour } from "./common.js";
import { axis, band, charge, figure, line, scaled, some, timeAxis } from "./charts.js";

const MANY_CELLS = 48;
const MARKED_HUES = ["critical", "orange", "violet", "pink", "blue"];

/** A point for each cell. The axis spans `least` or more, so that a small spread looks small. */
export function sideBySide(faulty, values, { sigmas, unit, digits, least, level }) {
  const many = values.length > MANY_CELLS;
  const numbers = values.map((_, k) => k + 1).filter((n) => values[n - 1] != null);
  const doubt = (n) => 2 * (sigmas?.[n - 1] ?? 0);
  const points = (name, x, hue, size, more = {}) => x.length > 0 && {
    name, x, y: x.map((n) => values[n - 1]), mode: "markers", cliponaxis: false,
    marker: { size, color: colour(hue) }, customdata: x.map(doubt),
    error_y: sigmas && { array: x.map(doubt), color: colour(hue, many ? 0.2 : 0.5), thickness: 1.3, width: 0 },
    hovertemplate: `Cell %{x}: %{y:.${digits}f}${sigmas ? ` ± %{customdata:.${digits}f}` : ""} ${unit}<extra></extra>`,
    ...more,
  };
  const marked = numbers.filter((n) => faulty.includes(n));
  const named = marked.length <= MARKED_HUES.length && {
    mode: "markers+text", text: marked.map((n) => ` Cell ${n} `), textfont: { color: colour("critical") },
    textposition: marked.map((n) => (n > values.length / 2 ? "middle left" : "middle right")),
  };
  const ends = [...numbers.flatMap((n) => [values[n - 1] - doubt(n), values[n - 1] + doubt(n)]), ...(level == null ? [] : [level])];
  const [low, high] = [Math.min(...ends), Math.max(...ends)];
  const room = Math.max(0.12 * (high - low), (least - high + low) / 2);
  const edge = Math.max(0.6, values.length / 60);
  return figure(
    [
      points("Cells", numbers.filter((n) => !marked.includes(n)), "accent", many ? 4 : 8),
      points("With a fault", marked, "critical", 11, named || {}),
    ],
    {
      showlegend: false, hovermode: "closest",
      xaxis: axis("Cell", {
        range: [1 - edge, values.length + edge], showgrid: false, zeroline: false, tickangle: 0,
        ...(values.length <= 16 && { dtick: 1 }),
      }),
      yaxis: axis(unit, { range: [low - room, high + room] }),
      shapes: level == null ? [] : [{
        type: "line", xref: "paper", x0: 0, x1: 1, y0: level, y1: level,
        line: { color: colour("muted"), width: 1, dash: "dot" },
      }],
    },
  );
}

const TOO_SHORT = "Too little was recorded to show this.";
const AFTER_A_DISCHARGE = "This shows once a discharge has finished.";

const cellCapacities = (p) => (!(p.measured && some(p.capacity_ah)) ? "Capacity is not yet measured."
  : sideBySide(p.marked.capacity, p.capacity_ah, {
    sigmas: p.capacity_sigma_ah, unit: "Ah", digits: p.rated_ah < 30 ? 2 : 0,
    least: 0.15 * p.rated_ah, level: p.new_ah,
  }));

const cellCharges = (p) => (!some(p.soc) ? "No cell has an estimate."
  : sideBySide(p.marked.charge, scaled(p.soc, 100), { sigmas: scaled(p.soc_sigma, 100), unit: "%", digits: 0, least: 15 }));

const cellResistances = (p) => (!some(p.resistance_in_pack) ? AFTER_A_DISCHARGE
  : sideBySide(p.marked.resistance, p.resistance_in_pack, { unit: "× typical", digits: 2, least: 1, level: 1 }));

const cellLeaks = (p) => (!some(p.leak_per_day) ? AFTER_A_DISCHARGE
  : sideBySide(p.marked.leak, scaled(p.leak_per_day, 100), { unit: "% a day", digits: 2, least: 1, level: 0 }));

export const apartOverTime = (name, unit, factor = 1) => (p) => {
  if (p.time.length < 2) return TOO_SHORT;
  const [x, xaxis] = timeAxis(p.time);
  const [low, high] = [p[name].low, p[name].high].map((values) => scaled(values, factor));
  const own = Object.entries(p[name].cells).map(([n, y], k) => line(`Cell ${n}`, x, scaled(y, factor), MARKED_HUES[k]));
  const edge = (text, y) => line(text, x, y, "accent", { width: 0.8, showlegend: false });
  return figure(
    [band(own.length ? "The other cells" : "All cells", x, low, high, "accent"), edge("Highest", high), edge("Lowest", low), ...own],
    { xaxis, yaxis: axis(unit, { hoverformat: ".1f", autorangeoptions: { include: [-5, 5] } }) },
  );
};

function voltageSpread({ voltage: v }) {
  if (v.time.length < 2) return TOO_SHORT;
  const [x, xaxis] = timeAxis(v.time);
  return figure([line("Spread", x, scaled(v.spread_v, 1000), "blue", { width: 1.1 })],
    { xaxis, showlegend: false, yaxis: axis("mV", { rangemode: "tozero", hoverformat: ".0f" }) });
}

function extremes({ voltage: v }) {
  if (v.time.length < 2) return TOO_SHORT;
  const [x, xaxis] = timeAxis(v.time);
  return figure([line("Highest", x, v.highest_v, "orange", { width: 1 }), line("Lowest", x, v.lowest_v, "blue", { width: 1 })],
    { xaxis, yaxis: axis("V", { hoverformat: ".3f" }) });
}

const VOLTAGE_SPREAD = ["Highest cell voltage minus lowest", "Peaks when the pack is nearly full, nearly empty or heavily loaded are normal.", voltageSpread, ""];

function packCharge(p) {
  const made = charge({ estimates: p, key: "pack" });
  if (typeof made === "string" || !p.run_outs.length) return made;
  // With the recording's own ends, so that the marks get the same unit of time.
  const x = timeAxis([p.time[0], ...p.run_outs, p.time.at(-1)])[0].slice(1, -1);
  const marker = { symbol: "triangle-up", size: 8, color: colour("warning") };
  made.data.push({ name: "Close to the cut-off", x, y: x.map(() => 0), mode: "markers", marker, hoverinfo: "skip" });
  return made;
}

// For each part of a pack's report: title, note, figure and width.
export const PACK_CHARTS = {
  cells: [
    ["Capacity", "What each cell holds, with its doubt (±2σ). The smallest limits the pack. The dotted line is a new cell, used between the same voltages.", cellCapacities],
    ["Charge", "How full each cell was at the last reading. The emptiest ends a discharge.", cellCharges],
    ["Resistance", "Against the typical cell. It includes the cell's joints.", cellResistances],
    ["Leak", "Charge lost beyond what the typical cell loses.", cellLeaks],
  ],
  spread: [
    ["Charge, against the typical cell",
      "A weak cell falls behind in each discharge and catches up in each charge. A leaking one sinks day by day.",
      apartOverTime("soc", "Points")],
    ["Capacity, against the typical cell", "The first days are guesses, which settle as the pack is used.",
      apartOverTime("capacity", "%")],
    VOLTAGE_SPREAD,
  ],
  extremes: [
    ["The lowest and the highest cell", "As the BMS gave them. Each may be another cell from one reading to the next.", extremes, ""],
    VOLTAGE_SPREAD,
  ],
  charge: [["The pack's charge", "100 % is where the pack is full, and 0 % where it stops.", packCharge, ""]],
};
