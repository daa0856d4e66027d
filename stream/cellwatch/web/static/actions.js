// What a reader can do: silence an alert, mark a cell replaced, and send a test message.
// A `subject` is the pack or lone cell of a page: its `id`, `what` it is, and what is `replaceable`.

import { $, el, moment } from "./common.js";
import { call, capital, causeOf, get, kindName, refresh, tell, update } from "./parts.js";

const SILENCES = [["1 hour", 1], ["8 hours", 8], ["1 day", 24], ["1 week", 168], ["30 days", 720]];

let actions = { offered: [], silences: [] };

export async function loadActions() {
  actions = await get("actions");
  // Another site could frame this page under a button of its own.
  if (top !== self) actions.offered = [];
}

const offered = (action) => actions.offered.includes(action);

/** Opens the dialog. Gives the place of the choice made, or null. */
export function choose(title, about, choices, yes, first = 0) {
  $("asked").textContent = title;
  $("asked-about").textContent = about;
  $("asked-yes").textContent = yes;
  $("asked-choice").replaceChildren(...choices.map((text) => el("option", {}, text)));
  $("asked-choice").selectedIndex = first;
  $("asking").returnValue = "";
  $("asking").showModal();
  return new Promise((resolve) => {
    $("asking").onclose = () => resolve($("asking").returnValue ? $("asked-choice").selectedIndex : null);
  });
}

async function act(route, body, said) {
  try {
    const answer = await (await call(route, {}, body)).json();
    tell(said ?? answer.message);
  } catch (error) {
    tell(`That was not done: ${causeOf(error)}.`.replace(/\.\.$/, "."), "critical");
  }
  refresh();
}

const silenceName = (kind) => (kind ? `“${kindName(kind)}”` : "all alerts");

// Each takes what its button holds. `update` keeps a button that looks the same, and so would keep
// a handler made for another pack.
const DEEDS = {
  async silence({ id, kind }) {
    const about = "No message is sent for this long. The alert still shows on these pages.";
    const k = await choose(`Silence ${silenceName(kind)} for ${id}`, about, SILENCES.map(([name]) => name), "Silence", 2);
    if (k != null) act("silence", { id, kind, seconds: 3600 * SILENCES[k][1] }, `Silenced for ${SILENCES[k][0]}.`);
  },

  unsilence: ({ id, kind }) => act("silence", { id, kind, seconds: 0 }, "Messages are sent again."),

  async replace({ replaceable }) {
    const about = "Do this once the new one is in. What was learned of the old one is forgotten, and its alerts end. It cannot be undone.";
    const names = replaceable.map(([, , name]) => capital(name));
    const k = await choose("What was replaced?", about, names, "Mark as replaced", names.length > 1 ? -1 : 0);
    if (k == null) return;
    const [field, id] = replaceable[k];
    act("replaced", { [field]: id }, `${names[k]} is marked as replaced, and starts afresh.`);
  },

  test() {
    tell("Sending a test message…");
    act("test-message", {});
  },
};

const deedButton = (text, deed, given = {}) => el("button", { name: deed, value: JSON.stringify(given) }, text);

document.addEventListener("click", ({ target }) => {
  if (target.matches("button[name]")) DEEDS[target.name](JSON.parse(target.value));
});

function silenceRow(silence, text) {
  return el("div", { className: "row" }, el("small", {}, `${text} until ${moment(silence.until)}`),
    offered("silence") && deedButton("End the silence", "unsilence", { id: silence.id, kind: silence.kind }));
}

/** What stands under a firing alert: its silence, or the button to make one. */
export function silencing(subject, alert) {
  const silence = actions.silences.find(({ id, kind }) =>
    [subject.id, alert.cell_id].includes(id) && ["", alert.kind].includes(kind));
  if (silence) return silenceRow(silence, "Silenced");
  return offered("silence") && el("div", {}, deedButton("Silence…", "silence", { id: subject.id, kind: alert.kind }));
}

/** The card of buttons and silences. With no subject it lists every silence. */
export function showUpkeep(node, subject) {
  const buttons = [
    subject && offered("replace") && deedButton("Mark a cell replaced…", "replace", { replaceable: subject.replaceable }),
    subject && offered("silence") && deedButton(`Silence this ${subject.what}…`, "silence", { id: subject.id, kind: "" }),
    offered("test") && deedButton("Send a test message", "test"),
  ].filter(Boolean);
  const silences = actions.silences.filter(({ id }) => !subject || id === subject.id || id.startsWith(`${subject.id}/`));
  node.hidden = !buttons.length && !silences.length;
  update(node, [
    el("h3", {}, "Upkeep"), el("div", { className: "row" }, ...buttons),
    ...silences.map((silence) => silenceRow(silence, `${silence.id}: ${silenceName(silence.kind)} silenced`)),
  ]);
}
