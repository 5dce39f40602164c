// The code editor. Its colours, faults, completions and hover all come from the server's analysis.

import * as cm from "./codemirror/index.js";
import { make, one } from "./dom.js";
import { ask, isHeard, state, tell, update, when } from "./server.js";

/** Return a field of marks, which move with the text until new ones are set, and the effect that sets them. */
function marksField() {
  const set = cm.StateEffect.define();
  const field = cm.StateField.define({
    create: () => cm.Decoration.none,
    update: (marks, change) => change.effects.find((effect) => effect.is(set))?.value ?? marks.map(change.changes),
    provide: (field) => cm.EditorView.decorations.from(field),
  });
  return { field, set };
}

const colours = marksField();
const underlines = marksField();
const editable = new cm.Compartment();
let problems = [];
let checkedText = null; // that which the problems are about

const problemsAt = (at) => (checkedText === state.text ? problems.filter((x) => x.from <= at && at <= x.to) : []);

async function complete(context) {
  if (!context.explicit && !context.matchBefore(/[\p{L}_.]\w*$/u)) return null;
  const found = await ask("completion", { at: String(context.pos) });
  if (!found) return null;
  // A word that is whole needs no list, in which Enter would then not end the line.
  const isOpen = (word) => /^[\p{L}\w]*$/u.test(word) && !found.items.some(({ text }) => text === word);
  const options = found.items.map(({ text, detail, meaning }, rank) => ({
    label: text,
    detail: detail === text ? "" : detail,
    info: meaning || undefined,
    boost: -rank / found.items.length,
  }));
  const isWanted = context.explicit || isOpen(context.state.sliceDoc(found.from, context.pos));
  return isWanted ? { from: found.from, options, validFor: isOpen } : null;
}

async function tooltip(_, at) {
  const rows = problemsAt(at).map(describe);
  const meaning = rows.length ? null : await ask("hover", { at: String(at) });
  if (meaning) rows.push(make("code", {}, meaning.form), ...meaning.lines.map((line) => make("p", {}, line)));
  const dom = make("div", { className: "tip" }, ...rows);
  return rows.length ? { pos: at, above: true, create: () => ({ dom }) } : null;
}

function describe({ message, hint, fixes }) {
  const buttons = fixes.map((fix) => make("button", { className: "link", onclick: () => apply(fix) }, fix.title));
  return make("div", {}, make("span", {}, message), hint && !fixes.length && make("small", {}, hint), ...buttons);
}

function apply(fix) {
  if (fix && checkedText === state.text) change(fix.change);
  editor.focus();
  return true;
}

function goToNextProblem() {
  const at = editor.state.selection.main.head;
  const ordered = problems.toSorted((a, b) => a.from - b.from);
  const next = ordered.find((problem) => problem.from > at) ?? ordered[0];
  if (next) goTo(next.from);
  return true;
}

const keys = cm.keymap.of([
  { key: "F8", run: goToNextProblem },
  { key: "Mod-.", run: () => apply(problemsAt(editor.state.selection.main.head).flatMap((x) => x.fixes)[0]) },
]);

const extensions = [
  cm.Prec.high(keys),
  cm.basicSetup,
  cm.EditorView.lineWrapping,
  cm.indentUnit.of("    "),
  cm.placeholder("up -> down rate 0.01\ndown -> up rate 1\noutput A = prob(up)"),
  cm.EditorState.languageData.of(() => [{ autocomplete: complete, commentTokens: { line: "#" } }]),
  cm.EditorView.contentAttributes.of({ "aria-label": "The model's text" }),
  cm.hoverTooltip(tooltip, { hideOnChange: true }),
  cm.EditorView.scrollMargins.of(() => ({ bottom: 40 })),
  colours.field,
  underlines.field,
  editable.of([]),
  cm.EditorView.updateListener.of(({ docChanged, state: { doc } }) => {
    if (!docChanged) return;
    tell("typed");
    update({ text: doc.toString() });
  }),
];

const editor = new cm.EditorView({ parent: one("#text") });

export function load(text) {
  editor.setState(cm.EditorState.create({ doc: text, extensions }));
  editor.focus();
}

/** Make changes as one step that can be undone. */
export function change(changes) {
  editor.dispatch({ changes, annotations: cm.isolateHistory.of("full") });
}

/** Change only the stretch that differs, so that the cursor stays where it is. */
export function replaceText(text) {
  const old = state.text;
  const shorter = Math.min(old.length, text.length);
  let [start, end] = [0, 0];
  while (start < shorter && old[start] === text[start]) start++;
  while (end < shorter - start && old.at(-1 - end) === text.at(-1 - end)) end++;
  if (old !== text) change({ from: start, to: old.length - end, insert: text.slice(start, text.length - end) });
}

function goTo(offset) {
  const anchor = Math.min(offset, editor.state.doc.length);
  editor.dispatch({ selection: { anchor }, effects: cm.EditorView.scrollIntoView(anchor, { yMargin: 60 }) });
  editor.focus();
}

export function goToLine(number) {
  const line = editor.state.doc.line(Math.min(number, editor.state.doc.lines));
  goTo(line.from + line.text.search(/\S|$/));
}

function showColours(found) {
  const marks = found.map(([from, to, kind]) => cm.Decoration.mark({ class: `is-${kind}` }).range(from, to));
  editor.dispatch({ effects: colours.set.of(cm.Decoration.set(marks, true)) });
}

function showProblems(found) {
  const { doc } = editor.state;
  [problems, checkedText] = [found, state.text];
  const marks = found.flatMap(({ from, to, severity }) => {
    const line = doc.lineAt(from);
    // A fault at a point is shown under the character there, or at the end of a line under the one before.
    const [start, end] = from < line.to ? [from, Math.max(to, from + 1)] : [from - 1, from];
    const underline = start >= line.from ? [cm.Decoration.mark({ class: `under-${severity}` }).range(start, end)] : [];
    return [cm.Decoration.line({ class: `has-${severity}` }).range(line.from), ...underline];
  });
  editor.dispatch({ effects: underlines.set.of(cm.Decoration.set(marks, true)) });
  const row = (problem) => {
    const { from, severity } = problem;
    const link = make("button", { className: "link", onclick: () => goTo(from) }, `Line ${doc.lineAt(from).number}`);
    return make("li", { className: severity }, link, describe(problem));
  };
  // The list must not grow over the line that is being typed.
  const cursor = editor.coordsAtPos(editor.state.selection.main.head);
  const bottom = () => editor.scrollDOM.getBoundingClientRect().bottom;
  const wasSeen = cursor?.bottom <= bottom();
  one("#problems").replaceChildren(...found.map(row));
  if (wasSeen && cursor.bottom > bottom()) editor.scrollDOM.scrollTop += cursor.bottom - bottom() + 4;
}

// Parts that come while a key is on its way to the server are about an older text. New ones follow if it differs.
let held = {};
function showHeld() {
  if (!isHeard()) return;
  if (held.colours) showColours(held.colours);
  if (held.problems) showProblems(held.problems);
  held = {};
}

when("began", ({ lane }) => {
  if (lane === "analysis") held = {};
});
when("parts", ({ lane, parts }) => {
  if (lane === "analysis") Object.assign(held, parts);
  showHeld();
});
when("heard", showHeld);
when("closed", () => editor.dispatch({ effects: editable.reconfigure(cm.EditorState.readOnly.of(true)) }));
