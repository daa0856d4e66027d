// What every page shares: building elements, units, the theme, and drawing a figure in it.

export const $ = (id) => document.getElementById(id);
export const DASH = "–";

/** An element. Strings become text nodes, so data is never read as markup. */
export function el(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.filter((child) => child != null && child !== false));
  return node;
}

export function quantity(value, digits, unit = "") {
  if (value == null) return DASH;
  const options = { minimumFractionDigits: digits, maximumFractionDigits: digits };
  return `${value.toLocaleString("en-US", options)}\u00a0${unit}`.trim();
}

export const percent = (share, digits = 0) => quantity(share == null ? null : 100 * share, digits, "%");
export const counted = (count, noun) => `${quantity(count, 0)} ${noun}${count === 1 ? "" : "s"}`;

export function duration(seconds) {
  if (seconds == null) return DASH;
  if (seconds < 100) return quantity(seconds, 0, "s");
  if (seconds < 6000) return quantity(seconds / 60, 0, "min");
  return seconds < 172800 ? quantity(seconds / 3600, 1, "h") : quantity(seconds / 86400, 0, "days");
}

/** Sample time is Unix time, or seconds from the start of a test. */
export const isDate = (time) => time > 3e8 && time < 1e11;

export function moment(time) {
  if (time == null) return "";
  if (!isDate(time)) return `at ${duration(time)}`;
  const date = new Date(1000 * time);
  const thisYear = date.getFullYear() === new Date().getFullYear();
  const rest = thisYear ? { hour: "2-digit", minute: "2-digit", hourCycle: "h23" } : { year: "numeric" };
  return date.toLocaleString(undefined, { month: "short", day: "numeric", ...rest });
}

export const tile = (label, value, note = "", tone = "", tag = "div") =>
  el(tag, { className: `tile ${tone}` },
    el("span", {}, label), el("b", {}, value), el("small", {}, note));

// Storage is refused in some private windows, and for some local files.
export function recall(key) {
  try { return localStorage.getItem(`cellwatch.${key}`); } catch { return null; }
}

export function remember(key, value) {
  try { localStorage.setItem(`cellwatch.${key}`, value); } catch { /* lasts until a reload */ }
}

const palette = new Map();

/** A colour of the stylesheet, as the present theme resolves it. */
export function colour(name, alpha = 1) {
  if (!palette.has(name)) {
    const probe = document.body.appendChild(el("i"));
    probe.style.color = `var(--${name})`;
    palette.set(name, getComputedStyle(probe).color.match(/\d+/g).slice(0, 3).join());
    probe.remove();
  }
  return `rgba(${palette.get(name)},${alpha})`;
}

function template() {
  const axis = {
    gridcolor: colour("line"), linecolor: colour("line"), zerolinecolor: colour("line"),
    automargin: true, ticklabelstandoff: 4, title: { standoff: 8, font: { size: 12 } },
  };
  return { layout: {
    font: { family: getComputedStyle(document.body).fontFamily, size: 11.5, color: colour("muted") },
    colorway: ["accent", "orange", "blue", "violet", "pink", "olive", "muted"].map((n) => colour(n)),
    paper_bgcolor: colour("card"), plot_bgcolor: colour("card"),
    margin: { l: 56, r: 20, t: 8, b: 36 }, xaxis: axis, yaxis: axis,
    legend: { orientation: "h", x: 0, y: 1.02, yanchor: "bottom", traceorder: "normal" },
    hoverlabel: { bgcolor: colour("card"), bordercolor: colour("line"), font: { color: colour("text") } },
  } };
}

/** Draw what `build` returns: a plotly figure, or a sentence that says why there is none. */
export function draw(node, build) {
  node.redraw = () => draw(node, build);
  if (!window.Plotly) return;
  const figure = build();
  const empty = typeof figure === "string";
  if (empty !== node.classList.contains("empty")) {
    Plotly.purge(node);
    node.replaceChildren();
  }
  node.classList.toggle("empty", empty);
  if (empty) return node.replaceChildren(figure);
  // On a touch screen, a drag must scroll the page.
  const dragmode = matchMedia("(pointer: coarse)").matches ? false : "zoom";
  const layout = { dragmode, ...figure.layout, template: template() };
  if (layout.height) node.style.height = `${layout.height}px`;
  Plotly.react(node, figure.data, layout, { displayModeBar: false, responsive: true });
}

export function repaint() {
  palette.clear();
  document.querySelectorAll(".chart").forEach((node) => node.redraw?.());
}

const prefersDark = matchMedia("(prefers-color-scheme: dark)");
prefersDark.addEventListener("change", repaint);
document.documentElement.dataset.theme = recall("theme") ?? "";
$("theme").onclick = () => {
  const root = document.documentElement.dataset;
  const dark = root.theme ? root.theme === "dark" : prefersDark.matches;
  root.theme = dark ? "light" : "dark";
  remember("theme", root.theme);
  repaint();
};
