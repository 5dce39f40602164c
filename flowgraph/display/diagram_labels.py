"""What a diagram says: on its states, on its arrows, and in its caption."""

import re
import textwrap
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from itertools import chain, count, starmap

import networkx as nx
import sympy as sp

from flowgraph.display.styled_text import NOTE_SIZE, Label, LabelRow, Line, Run, as_math, width, with_tag
from flowgraph.display.typeset import TypesetFormula, comma_list, name, wrap
from flowgraph.expressions import StateSymbol
from flowgraph.expressions.names import canonical, split_name
from flowgraph.language import Source
from flowgraph.language.declarations import PartArrow
from flowgraph.language.figures import pieces_of

# Widths in characters, which keep the labels small beside the states and the arrows.
_LONGEST_ON_ARROW = 18  # a longer formula goes to the legend
_LONGEST_DERIVED = 28  # papers write longer ones, such as an integral, on the arrows of a derived graph
_NOTE_WIDTH = 18
_CLAUSE_WIDTH = 30  # a longer condition or update is broken, from half of this on
_LONGEST_CLAUSE = 90  # a longer one goes to the legend
_CAPTION_WIDTH = 80
_STATEMENT_WIDTH, _MOST_CLAUSE_LINES = 65, 4  # in a rule or a group
_MAX_LEGEND_LINES = 12  # for one formula
_NEGATIVE_POWER = re.compile(r"(\w+)\s*(?:\^|\*\*)\s*\(?\s*[-−]")
_DIVISOR = re.compile(r"/[\s(]*(\w+)")


def arrow_of(source: str, target: str, edge: dict) -> PartArrow:
    """Return the arrow that an edge stands for: its attribute `arrow`, or else one with its attributes as fields."""
    return edge.get("arrow") or PartArrow(source, target, **edge)


class Labels:
    """The labels of one graph. Ask for the arrows first: they fill the legend, on which the states and caption depend.

    A state shows its `lines` if it has that attribute, or else its name; and under those its `notes` or its `label`.
    The graph's attribute `laws` has the names of distributions, and a derived graph has `indices` for its states.
    """

    def __init__(self, graph: nx.MultiDiGraph) -> None:
        self._graph = graph
        self._formula = cache(TypesetFormula.of)
        self._legend: dict[TypesetFormula, Line] = {}
        self._pairs: Counter[str] = Counter()
        self._own_indices = _state_indices(graph)
        self._indices = self._own_indices or graph.graph.get("indices", {})
        self._room = _LONGEST_DERIVED if "indices" in graph.graph else _LONGEST_ON_ARROW
        self._powers_in = cache(lambda source: _names(_NEGATIVE_POWER, source.text))
        self._letter = self._free_letter()

    def state(self, state: str) -> Label:
        data = self._graph.nodes[state]
        notes = data.get("notes") or self._written(data.get("label") or "", _NOTE_WIDTH)
        if self._legend and self._indices and not self._own_indices:
            notes = [*notes, [Run(f"state {self._indices[state]}")]]
        return [*map(LabelRow, data.get("lines") or name_lines(state)), *(LabelRow(note, NOTE_SIZE) for note in notes)]

    def arrow(self, arrow: PartArrow) -> Label:
        if arrow.label is not None:
            return list(map(LabelRow, self._written(arrow.label)))
        value = arrow.rate if arrow.gain is None else arrow.gain
        if value is None:
            first = LabelRow(_trigger(arrow))
        elif (parts := self._as_written(arrow, value).fraction()) and max(map(width, parts)) <= self._room:
            first = LabelRow(parts[0], denominator=parts[1])
        else:
            first = LabelRow(self._short(arrow, value, self._room))

        notes = []
        for clause in _clauses(arrow, partial(self._short, arrow)):
            notes += [clause] if width(clause) <= _CLAUSE_WIDTH else wrap(clause, _CLAUSE_WIDTH / 2)
        if arrow.event:
            notes.append(_event(arrow.event))
        return [first, *(LabelRow(note, NOTE_SIZE) for note in notes)]

    def rule(self, arrow: PartArrow) -> list[Line]:
        """Return the clauses of an arrow with no ends."""
        trigger = _trigger(arrow) if arrow.rate is None else [Run("rate "), *self._formula(arrow.rate).line]
        naming = [[Run("as "), *_event(arrow.event)]] if arrow.event else []
        return [trigger, *_clauses(arrow, lambda value, _: self._formula(value).line), *naming]

    def legend(self) -> Label:
        """Return what the names on the arrows stand for."""
        rows = []
        for formula, short in sorted(self._legend.items(), key=lambda item: [(len(x.text), x.text) for x in item[1]]):
            first, *rest = wrap(formula.line, _CAPTION_WIDTH)
            if len(rest) >= _MAX_LEGEND_LINES:
                rest[_MAX_LEGEND_LINES - 2 :] = [[Run("… (too long to show in full)")]]
            rows += [
                LabelRow([*short, *as_math([Run(" = ")]), *first]),
                *(LabelRow([Run(" " * 14), *line]) for line in rest),
            ]
        return rows

    def keys(self, shaded: str | None, has_shapes: bool) -> Label:
        """Return what the shapes and the shading mean."""
        marks = {mark for _, mark in self._graph.nodes(data="regenerative") if has_shapes}
        shapes = ["○ regeneration state"] * (True in marks) + ["□ non-regeneration state"] * (False in marks)
        lines = [[Run("      ".join(shapes))]] if False in marks else []
        return [LabelRow(line, NOTE_SIZE) for line in (*lines, *prose(shaded and f"shaded: {shaded}"))]

    def _written(self, label: str, limit: int | None = None) -> list[Line]:
        """Return a user's label, with its formulas typeset. One of plain words is broken at the limit."""
        lines: list[Line] = [[]]
        for text, tree in pieces_of(label):
            if tree:
                lines[-1] += TypesetFormula(text, self._graph.graph.get("laws", ())).line
            else:
                first, *rest = ([Run(line)] if line else [] for line in text.split("\n"))
                lines[-1:] = [lines[-1] + first, *rest]
        return prose(label, limit) if limit and lines == [[Run(label)]] else lines if label else []

    def _as_written(self, arrow: PartArrow, value: sp.Expr) -> TypesetFormula:
        """Return a term with z^-1 where the arrow has that, or where it has no 1/z and the text around it has z^-1."""
        if not arrow.written:
            return self._formula(value, frozenset())
        node, scope = arrow.written
        own = scope.source.text[node.start : node.end]
        sources: list[Source] = [
            scope.source,
            *(use.site.scope.source for use in (scope.use.chain() if scope.use else ())),
        ]
        around = frozenset().union(*map(self._powers_in, sources))
        return self._formula(value, _names(_NEGATIVE_POWER, own) | (around - _names(_DIVISOR, own)))

    def _short(self, arrow: PartArrow, value: sp.Expr, longest: int) -> Line:
        """Return the formula if it fits on an arrow, and else its name in the legend."""
        formula = self._as_written(arrow, value)
        if width(formula.line) <= longest:
            return formula.line
        if formula not in self._legend:
            number = str(len(self._legend) + 1)
            ends = (self._indices[arrow.source], self._indices[arrow.target]) if self._indices else (number,)
            index = ("" if all(len(end) == 1 for end in ends) else ",").join(ends)
            self._pairs[index] += 1
            parallel = with_tag([Run(f"({self._pairs[index]})")], "sup") if self._pairs[index] > 1 else []
            argument = [Run("("), *name("s"), Run(")")] if "s" in formula.names else []
            self._legend[formula] = as_math([*name(self._letter), *with_tag([Run(index)], "sub"), *parallel, *argument])
        return self._legend[formula]

    def _free_letter(self) -> str:
        """Return q for gains that are indexed by their states, and else g; or another stem if a name has that one."""
        names = set(self._graph)
        for arrow in starmap(arrow_of, self._graph.edges(data=True)):
            terms = (arrow.gain, arrow.rate, arrow.probability, arrow.speed, arrow.condition)
            names.update(arrow.restart, [arrow.clock or ""], *(self._formula(x).names for x in terms if x is not None))
        labels = (arrow_of(*edge).label or "" for edge in self._graph.edges(data=True))
        names.update(*(TypesetFormula(text).names for label in labels for text, tree in pieces_of(label) if tree))
        taken = {split_name(text)[0] for text in names}
        stems = "qgwh" if self._indices else "gwh"  # a running q10 would read as the gain from 1 to 0
        return next(stem for stem in chain(stems, ("q" * n for n in count(2))) if stem not in taken)


def name_lines(state: str) -> list[Line]:
    return prose(state, _NOTE_WIDTH) if len(state) > _NOTE_WIDTH and " " in state else [name(state)]


def heading(line: Line, *notes: Line) -> Label:
    """Return the label of a frame."""
    return [LabelRow(with_tag(line, "b")), *(LabelRow(note, NOTE_SIZE) for note in notes)]


def _names(pattern: re.Pattern[str], text: str) -> frozenset[str]:
    return frozenset(map(canonical, pattern.findall(text)))


def _trigger(arrow: PartArrow) -> Line:
    if arrow.clock:
        return [Run("after "), *name(arrow.clock)]
    return [Run("on "), *comma_list(map(_event, arrow.follows))] if arrow.follows else [Run("now")]


def _clauses(arrow: PartArrow, shown: Callable[[sp.Expr, int], Line]) -> list[Line]:
    """Return what follows an arrow's trigger. `shown` typesets a term, given the room for it on an arrow."""
    terms = (
        ("with ", arrow.probability, _LONGEST_ON_ARROW),
        ("speed ", arrow.speed, _LONGEST_ON_ARROW),
        ("when ", arrow.condition, _LONGEST_CLAUSE),
    )
    clauses = [[Run(word), *shown(term, room)] for word, term, room in terms if term not in (None, 1)]
    if arrow.needs:
        clauses.append([Run("needs "), *name(arrow.needs)])
    if arrow.updates:
        clauses.append([Run("set "), *comma_list(_update(*update, shown) for update in arrow.updates)])
    if arrow.restart:
        clauses.append([Run("restart "), *comma_list(map(name, arrow.restart))])
    for clock, factor in arrow.keep:
        at = [] if factor == 1 else [Run(" at "), *shown(factor, _LONGEST_ON_ARROW)]
        clauses.append([Run("keep "), *name(clock), *at])
    return clauses


def _event(event: str) -> Line:
    return [Run(event, ("i",))]


def statement_rows(keyword: str, clauses: Sequence[Line]) -> Label:
    """Return a rule or the like in a few rows, with as many clauses in each as fit."""
    lines: list[Line] = []
    for clause in clauses:
        if lines and width(lines[-1]) + width(clause) <= _CAPTION_WIDTH:
            lines[-1] += [Run("   "), *clause]
        else:
            pieces = wrap(clause, _STATEMENT_WIDTH)
            lines += pieces if len(pieces) <= _MOST_CLAUSE_LINES else [pieces[0], [Run(" …")], pieces[-1]]
    leads = [[Run(keyword, ("b",)), Run("  ")], *[[Run(" " * 8)]] * (len(lines) - 1)]
    return [LabelRow([*lead, *line], NOTE_SIZE) for lead, line in zip(leads, lines)]


def _update(variable: str, value: sp.Expr, shown: Callable[[sp.Expr, int], Line]) -> Line:
    """Return `x = x + 1` in that order, which SymPy does not keep."""
    step = value - StateSymbol(variable)
    if step.is_Integer and step > 0:
        return as_math([*name(variable), Run(" = "), *name(variable), Run(" + "), Run(str(step))])
    return as_math([*name(variable), Run(" = "), *shown(value, _LONGEST_CLAUSE)])


def _state_indices(states: Iterable[str]) -> dict[str, str]:
    """Return a short subscript for each state, such as 0 for s0, or nothing if not all have their own."""
    indices = {state: split_name(state)[1] or state for state in states}
    short = all(index.isalnum() and len(index) <= 3 for index in indices.values())
    return indices if short and len(set(indices.values())) == len(indices) else {}


def prose(text: str | None, limit: int = _CAPTION_WIDTH) -> list[Line]:
    """Return the text in lines of about the same length."""
    text = text or ""
    even = len(text) // (len(text) // limit + 1) + 8
    return [[Run(line)] for line in textwrap.wrap(text, min(limit, even), break_long_words=False)]
