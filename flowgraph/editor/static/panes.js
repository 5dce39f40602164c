// The panes that the server fills, their controls, and the signs of work. editor/markup.py lists their attributes.

import { all, on, one } from "./dom.js";
import { isHeard, send, state, tell, update, when } from "./server.js";

const PATIENCE = 400; // milliseconds of work before the page shows that it waits
const SECTIONS = { diagram: one("#diagram"), view: one("#view") };
const markups = new Map();
const busy = new Map(); // by lane: the timer that runs out when it is slow, or null once it has

/** Put markup into a pane. The control that has the focus keeps it, with whatever is being typed there. */
function fill(pane, markup) {
  if (markups.get(pane) === markup) return;
  markups.set(pane, markup);
  const focused = pane.contains(document.activeElement) ? document.activeElement : null;
  const typed = focused?.type === "text" ? [focused.value, focused.selectionStart, focused.selectionEnd] : null;
  pane.inert = true; // so that a field does not report a change as it goes
  pane.innerHTML = markup;
  pane.inert = false;
  tell("filled", { pane });
  if (!focused) return;
  const { id, dataset } = focused;
  const again = dataset.id ? one(`[data-id="${dataset.id}"]`, pane) : id && document.getElementById(id);
  (again || one("button, [tabindex]", pane))?.focus({ preventScroll: true });
  if (typed && again) {
    again.value = typed[0];
    again.setSelectionRange(typed[1], typed[2]);
  }
}

let isUpdateDue = false;

/** Let quick work end first, so that the views follow a slider as it moves, and no process is stopped for nothing. */
export function updateSoon() {
  isUpdateDue = !isHeard() || Boolean(busy.get("view"));
  if (!isUpdateDue) update();
}

when("updated", () => (isUpdateDue = false));
when("updated", showWork);
when("heard", showWork);

function showWork() {
  if (isUpdateDue) updateSoon();
  const slow = [...busy].filter(([, timer]) => timer === null).map(([lane]) => lane);
  one("#work").hidden = !slow.length;
  if (!slow.length) one("#progress").textContent = "Working";
  for (const [lane, section] of Object.entries(SECTIONS)) section.ariaBusy = busy.has(lane);
  document.body.ariaBusy = busy.size > 0 || !isHeard();
}

when("began", ({ lane }) => {
  if (lane === "completion" || lane === "hover") return;
  one("#resume").hidden = true;
  const turnSlow = () => {
    busy.set(lane, null);
    if (SECTIONS[lane] && !SECTIONS[lane].dataset.old) SECTIONS[lane].dataset.old = "waiting";
    showWork();
  };
  if (!busy.has(lane)) busy.set(lane, setTimeout(turnSlow, PATIENCE));
  else if (busy.get(lane) === null) turnSlow();
  showWork();
});

when("parts", ({ lane, job, parts, is_last }) => {
  for (const [name, markup] of Object.entries(parts)) {
    const pane = one(`[data-pane="${name}"]`);
    if (pane) fill(pane, markup);
  }
  if (isHeard() && !isUpdateDue) Object.assign(state.options, parts.options);
  if ("progress" in parts) one("#progress").textContent = parts.progress || "Working";
  const old = parts.faulty ? "faulty" : parts.failure ? "failed" : job in parts ? "" : undefined;
  if (SECTIONS[lane] && old !== undefined) SECTIONS[lane].dataset.old = old;
  if (parts.faulty && !markups.has(one(`[data-pane="${job}"]`))) {
    one(`[data-pane="${job}"]`).innerHTML = '<p class="remark">This appears once the text has no fault.</p>';
    SECTIONS[lane].dataset.old = "";
  }
  if (is_last) end(lane);
});

function end(lane) {
  clearTimeout(busy.get(lane));
  busy.delete(lane);
  showWork();
}

one("#stop").onclick = () => send("stop");
one("#resume").onclick = () => update();

when("stopped", () => {
  const hadFocus = document.activeElement === one("#stop");
  for (const lane of [...busy.keys()]) end(lane);
  one("#resume").hidden = false;
  if (hadFocus) one("#resume").focus();
});
when("closed", () => [...busy.keys()].forEach(end));

// Views and their options

export function chooseView(view) {
  for (const tab of all("[role=tab]")) {
    const isChosen = tab.dataset.view === view;
    Object.assign(tab, { ariaSelected: isChosen, tabIndex: isChosen ? 0 : -1 });
    one(`#${tab.dataset.view}`).hidden = !isChosen;
  }
  if (view !== state.view) one("#panels").scrollTop = 0;
  document.body.dataset.shown = view;
  state.options.beside = view === "importance" || view === "run" ? view : "";
  update({ view });
  tell("filled", { pane: one("#panels") });
}

function setOption(name, value) {
  if (name === "case") state.case = value;
  else state.options[name] = value;
}

on("change", "main [name], header [name]", (control) => {
  if (!control.isConnected || control.closest("[inert], #text")) return;
  setOption(control.name, control.type === "checkbox" ? (control.checked ? "on" : "") : control.value);
  update();
});

on("click", "#outputs button[name], button[data-view]", (button) => {
  if (button.ariaDisabled === "true") return;
  const { name, value, dataset } = button;
  const words = (state.options[name] ?? "").split(" ").filter(Boolean);
  // These two act on the option as it is now, so that no quick press is lost.
  if ("adds" in dataset) setOption(name, [...words, value].join(" "));
  else if ("drops" in dataset) setOption(name, words.slice(0, -1).join(" "));
  else if (name) setOption(name, value);
  if (dataset.view) chooseView(dataset.view);
  else updateSoon();
});

on("keydown", "[role=tab]", (tab, { key }) => {
  const tabs = all("[role=tab]");
  const step = { ArrowLeft: -1, ArrowRight: 1 }[key];
  const next = step ? tabs.at((tabs.indexOf(tab) + step) % tabs.length) : null;
  next?.focus();
  next?.click();
});

// A run's choices are places among the arrows, which mean nothing in another model.
when("typed", () => delete state.options["run.moves"]);

new ResizeObserver(() => {
  const { offsetWidth: width, offsetHeight: height } = one("#panels");
  state.options["plot.size"] = state.options["run.size"] = `${width} ${height}`;
  if (one("#resume").hidden) updateSoon();
}).observe(one("#panels"), { box: "border-box" });
