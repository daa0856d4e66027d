// Draws the charts of a self-contained page, from the compressed data inside it.

import { $, draw, el } from "./common.js";
import { cellCharts, survival, survivalNote } from "./charts.js";
import { PACK_CHARTS } from "./packs.js";

function unpack(id) {
  const bytes = Uint8Array.from(atob($(id).textContent), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new Response(stream).text();
}

const views = {
  chart: (node, figure) => draw(node, () => figure),

  survival(node, fleet) {
    const chart = el("div", { className: "chart" });
    node.append(el("section", { className: "card" }, el("h3", {}, "Fleet survival"), chart,
      el("p", { className: "note" }, survivalNote(fleet))));
    draw(chart, () => survival(fleet));
  },

  pack(node, pack) {
    for (const [title, note, build, size = "half"] of PACK_CHARTS[pack.part]) {
      const chart = el("div", { className: "chart fixed" });
      node.append(el("section", { className: `card ${size}` }, el("h3", {}, title), chart,
        el("p", { className: "note" }, note)));
      draw(chart, () => build(pack));
    }
  },

  /** One cell at a time, over the whole recording or a part of it. */
  cells(node, cells) {
    const charts = cellCharts();
    const options = cells.map((cell) => el("option", {}, cell.cell_id));
    const choice = el("select", { ariaLabel: "Cell" }, ...options);
    const buttons = el("div", { className: "row" });
    function show(chosen) {
      const cell = cells[choice.selectedIndex];
      const period = cell.periods.at(chosen);
      buttons.replaceChildren(...cell.periods.map((other, k) =>
        el("button", { ariaPressed: other === period, onclick: () => show(k) }, other.name)));
      const key = `${choice.selectedIndex} ${period?.name}`;
      charts.show({ ...cell, estimates: period?.estimates ?? {}, key });
    }
    choice.onchange = () => show(0);
    node.append(el("div", { className: "row" }, choice, buttons), ...charts.cards);
    show(0);
  },
};

(async () => {
  const nodes = document.querySelectorAll("[data-view]");
  if (nodes.length) {
    document.head.append(el("script", {}, await unpack("plotly")));
    const data = JSON.parse(await unpack("data"));
    nodes.forEach((node) => views[node.dataset.view](node, data[node.dataset.block]));
  }
  document.body.dataset.ready = "true";
})();
