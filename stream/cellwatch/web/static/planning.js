// The plan of replacements, on the overview and on a pack's page. The server words it, as for the report.

import { $, el } from "./common.js";
import { get, update } from "./parts.js";

const PLAN_POLL_MS = 15000;

const PLAN_BLOCKS = {
  Text: ({ text }) => el("p", { className: "prose" }, text),
  Heading: ({ text }) => el("h2", { className: "section" }, text),
  Answers: ({ headline, tone, items }) => el("section", { className: `card answers ${tone}` },
    el("h2", {}, headline),
    el("dl", {}, ...items.flatMap(([name, text]) => [el("dt", {}, name), el("dd", {}, text)]))),
  Table({ title, columns, rows, numeric, note }) {
    const row = (tag, texts) => el("tr", {}, ...texts.map((text, k) => el(tag, { className: numeric[k] ? "num" : "" }, text)));
    return el("section", { className: "card" }, el("h3", {}, title),
      el("div", { className: "scroll", tabIndex: 0 }, el("table", {},
        el("thead", {}, row("th", columns)), el("tbody", {}, ...rows.map((texts) => row("td", texts))))),
      note && el("p", { className: "note" }, note));
  },
};

let planAsked = { key: null, at: 0 };

/** Asked for apart from the rest of the page, which must not wait for a large fleet's plan. */
export async function showPlan(page, id) {
  const [node, key] = [$(`${page}-plan`), `${page} ${id}`];
  if (!node || (planAsked.key === key && Date.now() - planAsked.at < PLAN_POLL_MS)) return;
  if (planAsked.key !== key) node.hidden = true;
  const asked = planAsked = { key, at: Date.now() };
  const plan = await get("plan", id == null ? { limit: 0 } : { pack: id }).catch(() => null);
  if (!plan || asked.key !== planAsked.key) return;
  node.hidden = !plan.shown.length;
  update(node, plan.shown.map((block) => PLAN_BLOCKS[block.kind](block)));
}
