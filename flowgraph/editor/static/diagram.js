// The diagram: its size, the lighting of routes and present states, and the moving of states.

import { all, on, one } from "./dom.js";
import { ask, state, when } from "./server.js";
import { change, goToLine } from "./text.js";

const LARGEST_FIT = 1.3; // pixels to a point, so that a small diagram is not blown up
const LEAST_DRAG = 4; // pixels
const STEPS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
const MOVABLE = '[data-movable] [data-id^="state--"]';
const canvas = one("#canvas");
let zoom = 1;
let smallestFit = 0.55; // below this the labels cannot be read, so it scrolls until Fit is pressed

const shown = (selector) => all(selector, canvas).filter((element) => element.checkVisibility());

function fit() {
  for (const svg of all("svg", canvas)) {
    const { width, height } = svg.viewBox.baseVal;
    const fitting = Math.min((canvas.offsetWidth - 32) / width, (canvas.offsetHeight - 20) / height);
    const scale = zoom * Math.min(Math.max(fitting, smallestFit), LARGEST_FIT);
    Object.assign(svg.style, { width: `${scale * width}px`, height: `${scale * height}px` });
  }
}

function light(kind, ids = "") {
  const lit = new Set(ids.split(" "));
  for (const item of all("[data-id]", canvas)) item.classList.toggle(kind, lit.has(item.dataset.id));
}

function lightRouteOf({ target }) {
  const source = target.closest?.("[data-lights], .equation:has([data-lights])");
  light("lit", source ? (source.dataset.lights ?? one("[data-lights]", source).dataset.lights) : "");
}

when("filled", ({ pane }) => {
  for (const equation of all(".equation:has([data-lights])", pane)) equation.tabIndex = 0;
  // A thin arrow is hard to hit, so each gets a wide, unseen twin.
  for (const path of canvas.contains(pane) ? all("[data-line].edge > path", pane) : []) {
    path.after(path.cloneNode());
    path.classList.add("target");
  }
  fit();
  light("lit");
  light("present", one("[role=tabpanel]:not([hidden]) [data-present]")?.dataset.present);
});

when("parts", ({ parts }) => parts.diagram && one(".node[transform]", canvas)?.removeAttribute("transform"));

new ResizeObserver(fit).observe(canvas, { box: "border-box" });
document.addEventListener("pointerover", lightRouteOf);
document.addEventListener("focusin", lightRouteOf);
on("click", "[data-zoom]", ({ dataset }) => {
  if (dataset.zoom === "fit") [zoom, smallestFit] = [1, 0];
  else zoom *= dataset.zoom;
  fit();
});

async function move(item, how) {
  const { text } = state;
  const changes = await ask("move", { move: JSON.stringify({ id: item.dataset.id, ...how }) });
  if (changes?.length && state.text === text) change(changes);
  else item.removeAttribute("transform");
}

function centreOf(item) {
  const { x, y, width, height } = one("ellipse, polygon", item).getBBox();
  return [x + width / 2, -y - height / 2];
}

let wasDragged = false;

on("pointerdown", MOVABLE, (item, start) => {
  if (start.button || one("#diagram").dataset.old) return;
  const scale = item.getScreenCTM().a;
  const shiftOf = (event) => [(event.x - start.x) / scale, (event.y - start.y) / scale];
  item.setPointerCapture(start.pointerId);
  item.onpointermove = (event) => {
    wasDragged ||= Math.hypot(event.x - start.x, event.y - start.y) > LEAST_DRAG;
    if (wasDragged) item.setAttribute("transform", `translate(${shiftOf(event)})`);
  };
  item.onpointerup = item.onpointercancel = (event) => {
    item.onpointermove = item.onpointerup = item.onpointercancel = null;
    if (!wasDragged || event.type === "pointercancel") return item.removeAttribute("transform");
    const [across, down] = shiftOf(event);
    const centres = Object.fromEntries(shown(MOVABLE).map((other) => [other.dataset.id, centreOf(other)]));
    move(item, { dragged: [across, -down], centres });
  };
});

document.addEventListener("pointerdown", () => (wasDragged = false), true);
on("click", "[data-line]", ({ dataset }, { detail }) => (wasDragged && detail) || goToLine(Number(dataset.line)));

canvas.addEventListener("keydown", (event) => {
  const { target: item, key } = event;
  if (key === "Enter" && item.dataset.line) goToLine(Number(item.dataset.line));
  else if (!STEPS[key] || !shown("[data-id]").length) return;
  else if (event.shiftKey) item.matches(MOVABLE) && move(item, { step: STEPS[key] });
  else {
    const items = [...shown(".node[data-id]"), ...shown(".edge[data-id]")];
    const step = key === "ArrowRight" || key === "ArrowDown" ? 1 : -1;
    items.at(item === canvas ? 0 : (items.indexOf(item) + step) % items.length).focus();
  }
  event.preventDefault();
});
