// Sliders and fields. They give settings, as --set does, and leave the text alone.

import { all, on, one } from "./dom.js";
import { updateSoon } from "./panes.js";
import { state, update, when } from "./server.js";

const writtenWhenSet = new Map(); // a setting lapses once the text, or the case, gives the parameter another value
const stopsOf = (row) => row.dataset.stops.split(" ");
const settingOf = (name) => (Object.hasOwn(state.settings, name) ? state.settings[name] : undefined);

function show(row) {
  const { name, written, value } = row.dataset;
  const setting = settingOf(name);
  const [slider, field] = all("input", row);
  const distances = stopsOf(row).map((stop) => Math.abs(stop - (setting ?? value ?? 1)));
  const nearest = distances.indexOf(Math.min(...distances));
  if (nearest >= 0) slider.value = nearest;
  slider.ariaValueText = field.value = setting ?? written;
  row.classList.toggle("set", setting !== undefined);
  const count = Object.keys(state.settings).length;
  one("#set-count").textContent = count ? `${count} set apart from the text` : "";
}

function set(row, value) {
  const { name, written } = row.dataset;
  writtenWhenSet.set(name, written);
  const others = Object.entries(state.settings).filter(([other]) => other !== name);
  state.settings = Object.fromEntries(value && value !== written ? [...others, [name, value]] : others);
  updateSoon();
  show(row);
}

when("filled", ({ pane }) => {
  if (pane.dataset.pane !== "parameters") return;
  const rows = all(".parameter", pane);
  const written = new Map(rows.map(({ dataset }) => [dataset.name, dataset.written]));
  const stands = (name) => written.has(name) && written.get(name) === (writtenWhenSet.get(name) ?? written.get(name));
  const kept = Object.entries(state.settings).filter(([name]) => stands(name));
  if (kept.length < Object.keys(state.settings).length) update({ settings: Object.fromEntries(kept) });
  for (const [name] of kept) writtenWhenSet.set(name, written.get(name));
  rows.forEach(show);
});

on("input", ".parameter [type=range]", (slider) => set(slider.parentNode, stopsOf(slider.parentNode)[slider.value]));
on("change", ".parameter input:not([type])", (field) => {
  if (!field.closest("[inert]")) set(field.parentNode, field.value.trim());
});
on("click", ".parameter button", (reset) => {
  set(reset.parentNode, "");
  one("input", reset.parentNode).focus();
});
