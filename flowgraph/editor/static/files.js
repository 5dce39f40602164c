// Saving, changes from outside, the gallery of examples, and downloads.

import { make, on, one } from "./dom.js";
import { ask, begin, isHeard, send, state, tell, update, when } from "./server.js";
import { load, replaceText } from "./text.js";

const TAKEN_OVER = 4000; // as in editor/server.py
let file = null; // its name, and whether that is more than a proposal
let disk; // the file's text, or null if there is none
let hasDraft = true; // or needs none

const isKept = () => hasDraft && isHeard();
const isEdited = () => state.text !== state.base;
const hasConflict = () => typeof disk === "string" && disk !== state.base;

function show() {
  if (!file || disk === undefined) return;
  const isUnsaved = isEdited() || disk === null;
  one("#name").textContent = file.name;
  document.title = `${isEdited() ? "• " : ""}${file.name} · flowgraph`;
  one("#saving").textContent = isEdited() ? "Edited" : isUnsaved ? "Not saved" : "Saved";
  one("#save").hidden = !isUnsaved;
  one("#revert").hidden = !isEdited();
  one("#conflict").hidden = !hasConflict();
}

function notify(text, offersUtf8 = false) {
  one("#notice").hidden = !text;
  one("#notice span").textContent = text;
  one("#as-utf8").hidden = !offersUtf8;
}

export function save() {
  if (!file) return;
  if (hasConflict()) return one("#keep-mine").focus();
  if (file.is_named) return send("save", { name: null, as_utf8: false });
  one("#file-name").value = file.name;
  one("#naming").returnValue = "";
  one("#naming").showModal();
}

function takeFromDisk() {
  state.base = disk ?? state.base;
  replaceText(state.base);
  update();
}

when("document", ({ text, base, ...naming }) => {
  file = naming;
  load(text);
  tell("loaded", file);
  begin({ text, base });
});

when("disk", ({ text }) => {
  disk = text;
  if (hasConflict() && (!isEdited() || state.text === disk)) takeFromDisk();
  show();
});

when("saved", ({ text, ...naming }) => {
  [file, disk] = [naming, text];
  notify("");
  update({ base: text });
});

when("heard", ({ is_kept }) => (hasDraft = is_kept));
when("updated", show);
when("refusal", ({ text, offers_utf8 }) => {
  one("#gallery").close();
  notify(text, offers_utf8);
});
when("parts", ({ parts }) => parts.failure && notify(parts.failure));
when("opened", () => {
  onbeforeunload = null;
  location.reload();
});

when("closed", ({ code }) => {
  const kept = isKept() ? "Your text is kept." : "Not all of your text could be kept, so copy it.";
  one("#closed").hidden = false;
  one("#closed span").textContent =
    code === TAKEN_OVER
      ? "The editor is open in another tab. Reload this one to go on here."
      : `The editor has stopped. ${kept} Run “flowgraph edit” to go on.`;
});

onbeforeunload = (event) => {
  if (!isKept()) event.preventDefault();
};

one("#save").onclick = save;
one("#revert").onclick = one("#take-theirs").onclick = takeFromDisk;
one("#keep-mine").onclick = () => update({ base: disk });
one("#as-utf8").onclick = () => send("save", { name: null, as_utf8: true });
one("#dismiss").onclick = () => notify("");
one("#naming").onclose = ({ target }) => {
  if (target.returnValue) send("save", { name: one("#file-name").value, as_utf8: false });
};

// The gallery

function shelf(heading, cards) {
  return cards.length ? [make("h3", {}, heading), make("div", { className: "shelf" }, ...cards)] : [];
}

function card(name, about, opened) {
  return make("button", { onclick: () => send("open", opened) }, make("strong", {}, name), make("small", {}, about));
}

when("list", ({ files, examples }) => {
  const own = files.map(({ file, has_draft }) => card(file, has_draft && "with unsaved text", { file }));
  const example = ({ file, title }) => card(file.replace(/.*\/|\.sfg$/g, ""), title, { example: file });
  const groups = [...new Set(examples.map(({ group }) => group))];
  const shelves = groups.flatMap((group) => shelf(group, examples.filter((x) => x.group === group).map(example)));
  one("#shelves").replaceChildren(...shelf("In this folder", own), ...shelves);
  one("#close-gallery").hidden = !file;
  one("main").hidden = one("header").hidden = !file;
  one("#gallery").showModal();
});

one("#open").onclick = () => send("list");
one("#new").onclick = () => send("open", { example: null });
one("#gallery").onclose = () => file || send("list");

// Downloads

on("click", "[data-ending]", async ({ dataset: { ending } }) => {
  one("#downloads").hidePopover();
  const made = await ask("download", { ending });
  if (!made) return;
  const href = URL.createObjectURL(new Blob([made.content], { type: "application/octet-stream" }));
  make("a", { href, download: made.name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
});
