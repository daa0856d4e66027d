// The charts of a cell and of a fleet, for both the dashboard and the report.
// Each function gives a plotly figure, or a sentence when there is nothing to draw.

import { WORDS } from "./words.js";
import { colour, counted, draw, el, isDate, quantity } from "./common.js";

export const some = (values) => values?.some((value) => value != null);
export const scaled = (values, factor) => values.map((value) => (value == null ? null : value * factor));
const label = (text) => String(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;");
const methodName = (name) => WORDS.methods[name] ?? name;
export const axis = (text, more = {}) => ({ title: { text }, ...more });

export function line(name, x, y, hue, { dash = "solid", width = 1.8, ...more } = {}) {
  const mode = x.length === 1 ? "markers" : "lines";
  return some(y) && { name, x, y, mode, line: { color: colour(hue), width, dash }, ...more };
}

/** One closed outline for each unbroken run, since plotly would fill across the gaps. */
export function band(name, x, low, high, hue) {
  const outline = { x: [], y: [] };
  let run = [];
  for (let k = 0; k <= x.length; k++) {
    if (low[k] != null && high[k] != null) {
      run.push(k);
    } else if (run.length) {
      const back = [...run].reverse();
      outline.x.push(...run.map((j) => x[j]), ...back.map((j) => x[j]), null);
      outline.y.push(...run.map((j) => low[j]), ...back.map((j) => high[j]), null);
      run = [];
    }
  }
  return outline.x.length > 0 && {
    name, ...outline, mode: "lines", line: { width: 0 }, hoverinfo: "skip",
    fill: "toself", fillcolor: colour(hue, 0.18),
  };
}

export const figure = (traces, layout) => ({
  data: traces.filter(Boolean), layout: { showlegend: true, hovermode: "x unified", ...layout },
});

/** Dates in the reader's time zone, or else the time into the test. */
export function timeAxis(times) {
  const known = times.filter((time) => time != null);
  if (isDate(known[0])) {
    const local = (time) => 1000 * time - 60000 * new Date(1000 * time).getTimezoneOffset();
    // With the year under the hours, the labels do not fit a phone.
    const hours = { dtickrange: [60_000, 43_200_000], value: "%H:%M\n%b %-d" };
    return [times.map(local), { type: "date", tickangle: 0, tickformatstops: [hours], hoverformat: "%b %-d, %Y, %X" }];
  }
  const span = known.at(-1) - known[0];
  const [unit, seconds] = span > 4e5 ? ["days", 86400] : span > 1e4 ? ["h", 3600] : ["min", 60];
  return [scaled(times, 1 / seconds), axis(`Time (${unit})`, { hoverformat: ".2f" })];
}

/** Make a chart over the time of the estimates, which keeps its zoom while the key stays. */
export const overTime = (build) => ({ estimates, key }) => {
  if (!estimates.time?.length) return "Nothing was recorded in this period.";
  const [x, xaxis] = timeAxis(estimates.time);
  const made = build(estimates, x);
  if (typeof made === "string") return made;
  const range = x.length > 1 ? [x[0], x.at(-1)] : undefined;
  return figure(made[0], { xaxis: { ...xaxis, range }, uirevision: key, ...made[1] });
};

const electrical = overTime((e, x) => [
  [
    band("Range", x, e.voltage_v_min ?? [], e.voltage_v_max ?? [], "blue"),
    line("Voltage", x, e.voltage_v, "blue"),
    line("Current (+ is discharge)", x, e.current_a, "orange", { yaxis: "y2", width: 1.1 }),
  ],
  {
    yaxis: axis("V", { domain: [0.4, 1], hoverformat: ".3f" }),
    yaxis2: axis("A", { domain: [0, 0.32], rangemode: "tozero", hoverformat: ".2f" }),
    hoversubplots: "axis", grid: { rows: 2, columns: 1 },
  },
]);

export const charge = overTime((e, x) => {
  const edge = (sigmas) => e.soc.map((soc, k) =>
    soc == null ? null : 100 * Math.min(1, Math.max(0, soc + sigmas * e.soc_sigma[k])));
  return [
    [
      // Over an hour or a day, how far it moved matters more than the doubt.
      e.step_s > 60 ? band("Range", x, scaled(e.soc_min, 100), scaled(e.soc_max, 100), "accent")
        : band("±2σ", x, edge(-2), edge(2), "accent"),
      line("Estimate", x, scaled(e.soc, 100), "accent"),
      line("Reference", x, scaled(e.reference_soc ?? [], 100), "text", { dash: "dot", width: 1.3 }),
    ],
    { yaxis: axis("%", { range: [-3, 103], hoverformat: ".1f" }) },
  ];
});

const temperature = overTime((e, x) => {
  if (!some(e.core_temperature_c) && !some(e.temperature_c)) return "This cell reports no temperature.";
  return [
    [
      band("Range", x, e.temperature_c_min ?? [], e.temperature_c_max ?? [], "blue"),
      line("Surface", x, e.temperature_c, "blue", { width: 1.3 }),
      line("Core (estimate)", x, e.core_temperature_c, "orange"),
      line("Core (measured)", x, e.reference_core_c, "text", { dash: "dot", width: 1.3 }),
    ],
    { yaxis: axis("°C", { hoverformat: ".1f" }) },
  ];
});

const cutOff = overTime((e, x) => {
  if (e.step_s) return "Forecasts are kept only under Latest.";
  if (!some(e.eod_s)) return "No discharge in this period, so no forecast.";
  const minutes = (seconds) => scaled(seconds ?? [], 1 / 60);
  return [
    [
      band("90 % band", x, minutes(e.eod_s_p05), minutes(e.eod_s_p95), "violet"),
      line("Forecast", x, minutes(e.eod_s), "violet"),
      line("What happened", x, minutes(e.true_eod_s), "text", { dash: "dot", width: 1.3 }),
    ],
    { yaxis: axis("min", { range: upTo(...[e.eod_s, e.eod_s_p95, e.true_eod_s].map(minutes)), hoverformat: ".1f" }) },
  ];
});

/** A range that holds most of a forecast and its band: first wild guesses would flatten the rest. */
function upTo(forecast, high, truth = []) {
  const quantile = (values, share) => {
    const sorted = values.filter((value) => value > 0).sort((a, b) => a - b);
    return sorted[Math.floor(share * sorted.length)] ?? 0;
  };
  const usual = quantile(forecast, 0.9);
  const banded = Math.min(4 * usual, 1.15 * quantile(high, 0.8));
  return [0, Math.max(1.4 * usual, banded, ...truth.map((value) => 1.1 * value)) || 1];
}

const cycleAxis = (first, last) =>
  axis("Cycle", { range: [first, last], hoverformat: ".0f", ...(last - first < 8 && { dtick: 1 }) });

const METHOD_HUES = ["blue", "orange", "pink", "olive", "violet", "muted"];

/** Capacity so far, and straight lines from there to where each method puts the end of life. */
function capacity({ history, health, key }) {
  if (!some(history.capacity_ah)) return "Capacity shows after the first measured discharge.";
  const { cycle, capacity_ah: now, eol_capacity_ah: limit } = health;
  const ahead = limit != null && now > limit && health.rul_cycles != null;
  const toEnd = (name, left, hue, style) =>
    left != null && line(label(name), [cycle, cycle + left], [now, limit], hue, style);
  const methods = Object.keys(health).filter((name) => /^rul_cycles_(?!.*p\d\d$)/.test(name));
  const [early, late] = [health.rul_cycles_p05, health.rul_cycles_p95].map((left) => cycle + left);
  const forecast = !ahead ? [] : [
    { ...band("90 % band", [0], [0], [0], "accent"), x: [cycle, early, late], y: [now, limit, limit] },
    toEnd("Forecast", health.rul_cycles, "accent", { dash: "dash", width: 2.2 }),
    ...methods.map((name, k) =>
      toEnd(methodName(name.slice("rul_cycles_".length)), health[name], METHOD_HUES[k % 6], { dash: "dot", width: 1.3 })),
  ];
  const last = ahead ? Math.min(late, cycle + 3 * health.rul_cycles + 10) : cycle;
  return figure(
    [
      line("Measured", history.cycle, history.measured_capacity_ah, "muted",
        { mode: "markers", marker: { size: 4, color: colour("muted", 0.55) } }),
      line("Capacity", history.cycle, history.capacity_ah, "accent", { width: 2.2 }),
      ...forecast,
    ],
    {
      xaxis: cycleAxis(history.cycle[0] - 1, 1.03 * last + 1),
      yaxis: axis("Ah", { hoverformat: ".3f", autorangeoptions: { include: 0.98 * (limit ?? now) } }), uirevision: key,
      shapes: limit == null ? [] : [{
        type: "line", xref: "paper", x0: 0, x1: 1, y0: limit, y1: limit,
        line: { color: colour("critical"), width: 1 },
        label: { text: "End of life", textposition: "start", font: { color: colour("critical") } },
      }],
    },
  );
}

function lifeLeft({ history: h, key }) {
  if (!some(h.rul_cycles)) return "A life forecast needs a few measured cycles.";
  return figure(
    [
      band("90 % band", h.cycle, h.rul_cycles_p05, h.rul_cycles_p95, "accent"),
      line("Forecast", h.cycle, h.rul_cycles, "accent"),
      line("What happened", h.cycle, h.true_rul_cycles, "text", { dash: "dot", width: 1.3 }),
    ],
    {
      xaxis: cycleAxis(h.cycle[0] - 1, h.cycle.at(-1)), uirevision: key,
      yaxis: axis("Cycles", { range: upTo(h.rul_cycles, h.rul_cycles_p95, h.true_rul_cycles), hoverformat: ".0f" }),
    },
  );
}

/** Each profile's share of cells still above end of life, as seen, as fitted and as forecast. */
export function survival(profiles) {
  const fits = profiles.flatMap((p) => [p, p.predicted]).filter((fit) => fit?.shape);
  if (!fits.length) return profiles[0]?.message ?? "Survival shows once cells have measured cycles.";
  const last = Math.max(...fits.map((fit) => fit.scale_cycles * 4.6 ** (1 / Math.max(1, fit.shape))));
  const cycles = Array.from({ length: 121 }, (_, k) => (last * k) / 120);
  const curve = (fit) => fit?.shape && cycles.map((n) => 100 * Math.exp(-((n / fit.scale_cycles) ** fit.shape)));
  const traces = profiles.flatMap((p, k) => {
    const hue = ["accent", ...METHOD_HUES][k % 7];
    const seen = p.failed ? [[0, 1], ...(p.survival ?? [])] : [];
    const name = (what) => (profiles.length > 1 ? `${label(p.profile)} ${what.toLowerCase()}` : what);
    const steps = { line: { color: colour(hue, 0.5), width: 1.3, shape: "hv" } };
    return [
      line(name("Seen"), seen.map(([n]) => n), seen.map(([, share]) => 100 * share), hue, steps),
      line(name("Fit"), cycles, curve(p) || [], hue, { width: 2.2 }),
      line(name("Forecast"), cycles, curve(p.predicted) || [], hue, { dash: "dash" }),
    ];
  });
  return figure(traces, {
    xaxis: axis("Cycle", { hoverformat: ".0f" }), uirevision: "fleet",
    yaxis: axis("Cells alive (%)", { range: [0, 103], hoverformat: ".1f" }),
  });
}

export function survivalNote(profiles) {
  return profiles.map((p) => {
    const fit = p.shape ? p : p.predicted;
    const counts = `${p.profile}: ${quantity(p.cells - p.alive, 0)} of ${counted(p.cells, "cell")} worn out.`;
    if (!fit?.shape) return counts;
    const [b10, low, high] = ["", "_p05", "_p95"].map((end) => quantity(fit[`b10_cycles${end}`], 0));
    return `${counts} B10 life ${b10} cycles (${low} to ${high})${fit === p ? "" : ", by forecast"}; `
      + `${quantity(fit.expected_failures, 0)} more expected in the next ${p.horizon_cycles} cycles.`;
  }).join(" ");
}

const CELL_CHARTS = [
  ["Voltage and current", electrical],
  ["State of charge", charge],
  ["Temperature", temperature],
  ["Time to cut-off", cutOff],
  ["Capacity and its forecast", capacity, "tall"],
  ["Life left, as forecast at each cycle", lifeLeft, "tall"],
];

/** The cards for a cell's charts, and a function that draws a cell in them. */
export function cellCharts() {
  const nodes = CELL_CHARTS.map(([, , size = ""]) => el("div", { className: `chart ${size}` }));
  const cards = CELL_CHARTS.map(([title], k) =>
    el("section", { className: "card half" }, el("h3", {}, title), nodes[k]));
  const show = (cell) => CELL_CHARTS.forEach(([, build], k) => {
    // A cell known only by its capacity per cycle has nothing to show over time.
    cards[k].hidden = k < 4 && !cell.estimates.time?.length && !cell.estimates.step_s;
    if (!cards[k].hidden) draw(nodes[k], () => build(cell));
  });
  return { cards, show };
}
