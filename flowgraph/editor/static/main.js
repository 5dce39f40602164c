// The page as a whole: its keys, its dividers, and what it remembers over a reload.

import "./diagram.js";
import { all, on, one } from "./dom.js";
import { save } from "./files.js";
import { chooseView } from "./panes.js";
import "./parameters.js";
import { send, state, when } from "./server.js";

const KEY_SHARE = 2; // percent that an arrow key moves a divider

function focusNextPane(step) {
  const stops = [".cm-content", ".parameter input", "#canvas", "[role=tab][aria-selected=true]"].map((x) => one(x));
  const panes = ["#text", "#parameters", "#diagram", "#view"].map((x) => one(x)).filter((_, k) => stops[k]);
  const present = panes.findIndex((pane) => pane.contains(document.activeElement));
  stops.filter(Boolean).at((present + step) % panes.length).focus();
}

addEventListener("keydown", (event) => {
  const isCommand = (event.ctrlKey || event.metaKey) && !event.altKey;
  const tab = event.altKey && /^[1-9]$/.test(event.key) && all("[role=tab]")[event.key - 1];
  if (isCommand && event.key === "s") save();
  else if (isCommand && event.key === "o") send("list");
  else if (event.key === "F6") focusNextPane(event.shiftKey ? -1 : 1);
  else if (tab) tab.click();
  else return;
  event.preventDefault();
});

/** Return where a point lies across a divider's parent, in percent. */
function shareAt(divider, { x, y }) {
  const box = divider.parentNode.getBoundingClientRect();
  return 100 * (divider.ariaOrientation === "vertical" ? (x - box.x) / box.width : (y - box.y) / box.height);
}

function divide(divider, share) {
  divider.ariaValueNow = Math.round(Math.min(Math.max(share, 15), 85));
  divider.parentNode.style.setProperty("--share", `${Math.min(Math.max(share, 15), 85)}%`);
}

on("pointerdown", ".divider", (divider, start) => {
  start.preventDefault();
  divider.setPointerCapture(start.pointerId);
  divider.onpointermove = (event) => divide(divider, shareAt(divider, event));
  divider.onlostpointercapture = () => (divider.onpointermove = null);
});

on("keydown", ".divider", (divider, { key }) => {
  const step = { ArrowLeft: -1, ArrowUp: -1, ArrowRight: 1, ArrowDown: 1 }[key];
  if (step) divide(divider, shareAt(divider, divider.getBoundingClientRect()) + KEY_SHARE * step);
});

let memory = null; // the key under which this tab keeps the view and the settings

when("loaded", ({ name }) => {
  const { options, ...rest } = JSON.parse(sessionStorage.getItem((memory = name)) ?? "{}");
  Object.assign(state, rest, { options: { ...options, ...state.options } });
  chooseView(state.view);
});
when("saved", ({ name }) => (memory = name));
when("updated", () => sessionStorage.setItem(memory, JSON.stringify({ ...state, text: undefined, base: undefined })));

chooseView(state.view);
