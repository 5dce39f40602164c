"""What a diagram says: on its states, on its arrows, and in its caption."""

import textwrap
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from itertools import chain, count, starmap

import networkx as nx
import sympy as sp

from flowgraph.display.typeset import (
    FONT_SIZE,
    Line,
    Run,
    TypesetFormula,
    comma_list,
    markup,
    name,
    span,
    width,
    with_tag,
    wrap,
)
from flowgraph.expressions import StateSymbol
from flowgraph.expressions.names import split_name
from flowgraph.language.declarations import PartArrow

_NOTE_SIZE = 11  # points
# Widths in characters, which keep the labels small beside the states and the arrows.
_LONGEST_ON_ARROW = 18  # a longer formula goes to the legend
_NOTE_WIDTH = 18
_CLAUSE_WIDTH = 30  # a longer condition or update is broken, from half of this on
_LONGEST_CLAUSE = 90  # a longer one goes to the legend
_CAPTION_WIDTH = 80
_STATEMENT_WIDTH, _MOST_CLAUSE_LINES = 65, 4  # in a rule or a group
_MAX_LEGEND_LINES = 12  # for one formula
_LINE_HEIGHT = 1.2  # in font sizes


def arrow_of(source: str, target: str, edge: dict) -> PartArrow:
    """Return the arrow that an edge stands for: its attribute `arrow`, or else one with its attributes as fields."""
    return edge.get("arrow") or PartArrow(source, target, **edge)


class Labels:
    """The labels of one graph. Ask for the caption last: it holds the legend that the arrows fill.

    A state shows its `lines` if it has that attribute, or else its name; and under those its `notes` or its `label`.
    """

    def __init__(self, graph: nx.MultiDiGraph) -> None:
        self._graph = graph
        self._formula = cache(TypesetFormula)
        self._legend: dict[sp.Expr, Line] = {}
        self._pairs: Counter[str] = Counter()
        self._indices = _state_indices(graph)
        self._letter = self._free_letter()

    def state(self, state: str) -> str:
        return _table(_row(markup(line, size)) for line, size in self._state_lines(state))

    def state_extent(self, state: str) -> tuple[float, float]:
        """Return the rough width and height of a state's label, in points."""
        lines = self._state_lines(state)
        widest = max((span(line, size) for line, size in lines), default=0)
        return widest, _LINE_HEIGHT * sum(size for _, size in lines)

    def arrow(self, arrows: Iterable[PartArrow]) -> str:
        """Return the label of a line that stands for one or more arrows."""
        return _table(_row(self._branch(arrow), padding=3) for arrow in arrows)

    def rule(self, arrow: PartArrow) -> list[Line]:
        """Return the clauses of an arrow with no ends."""
        trigger = _trigger(arrow) if arrow.rate is None else [Run("rate "), *self._formula(arrow.rate).line]
        naming = [[Run("as "), *_event(arrow.event)]] if arrow.event else []
        return [trigger, *_clauses(arrow, lambda value, _: self._formula(value).line), *naming]

    def caption(self, statements: Sequence[tuple[str, list[Line]]] = (), shaded: str | None = None) -> str | None:
        """Return these statements by their keywords, the legend, the keys and the title, if there are any."""
        blocks = []
        if statements:
            blocks.append(_table(chain.from_iterable(_statement_rows(*statement) for statement in statements)))
        if self._legend:
            blocks.append(_table(chain.from_iterable(map(self._legend_rows, self._legend))))
        if marks := {mark for _, mark in self._graph.nodes(data="regenerative") if mark is not None}:
            key = ["○ regeneration state"] * (True in marks) + ["□ non-regeneration state"] * (False in marks)
            blocks.append(markup([Run("      ".join(key))], _NOTE_SIZE))
        for text, size in ((shaded and f"shaded: {shaded}", _NOTE_SIZE), (self._graph.graph.get("title"), FONT_SIZE)):
            if lines := _prose(text or "", _CAPTION_WIDTH):
                blocks.append(_table(_row(markup(line, size)) for line in lines))
        return _table(_row(block, padding=5) for block in blocks) if blocks else None

    def _state_lines(self, state: str) -> list[tuple[Line, int]]:
        data = self._graph.nodes[state]
        lines = data.get("lines") or name_lines(state)
        notes = data.get("notes") or _prose(data.get("label") or "", _NOTE_WIDTH)
        return [*((line, FONT_SIZE) for line in lines), *((note, _NOTE_SIZE) for note in notes)]

    def _branch(self, arrow: PartArrow) -> str:
        value = arrow.rate if arrow.gain is None else arrow.gain
        if value is None:
            rows = [_row(markup(_trigger(arrow)))]
        elif (parts := self._formula(value).fraction()) and max(map(width, parts)) <= _LONGEST_ON_ARROW:
            rows = [_row(markup(parts[0]), padding=2), "<hr/>", _row(markup(parts[1]), padding=2)]
        else:
            rows = [_row(markup(self._short(arrow, value, _LONGEST_ON_ARROW)))]

        notes = []
        for clause in _clauses(arrow, partial(self._short, arrow)):
            notes += [clause] if width(clause) <= _CLAUSE_WIDTH else wrap(clause, _CLAUSE_WIDTH / 2)
        if arrow.event:
            notes.append(_event(arrow.event))
        return _table([*rows, *(_row(markup(note, _NOTE_SIZE)) for note in notes)])

    def _short(self, arrow: PartArrow, value: sp.Expr, longest: int) -> Line:
        """Return the formula if it fits on an arrow, and else its name in the legend."""
        formula = self._formula(value)
        if width(formula.line) <= longest:
            return formula.line
        if value not in self._legend:
            number = str(len(self._legend) + 1)
            ends = (self._indices[arrow.source], self._indices[arrow.target]) if self._indices else (number,)
            index = ("" if all(len(end) == 1 for end in ends) else ",").join(ends)
            self._pairs[index] += 1
            parallel = with_tag([Run(f"({self._pairs[index]})")], "sup") if self._pairs[index] > 1 else []
            argument = [Run("("), *name("s"), Run(")")] if "s" in formula.names else []
            self._legend[value] = [*name(self._letter), *with_tag([Run(index)], "sub"), *parallel, *argument]
        return self._legend[value]

    def _legend_rows(self, value: sp.Expr) -> list[str]:
        first, *rest = wrap(self._formula(value).line, _CAPTION_WIDTH)
        if len(rest) >= _MAX_LEGEND_LINES:
            rest[_MAX_LEGEND_LINES - 2 :] = [[Run("… (too long to show in full)")]]
        lines = [[*self._legend[value], Run(" = "), *first], *([Run(" " * 14), *line] for line in rest)]
        return [_row(markup(line), padding=3, align="left") for line in lines]

    def _free_letter(self) -> str:
        """Return q for gains that are indexed by their states, and else g; or another stem if a name has that one."""
        names = set(self._graph)
        for arrow in starmap(arrow_of, self._graph.edges(data=True)):
            terms = (arrow.gain, arrow.rate, arrow.probability, arrow.speed, arrow.condition)
            names.update(arrow.restart, [arrow.clock or ""], *(self._formula(x).names for x in terms if x is not None))
        taken = {split_name(text)[0] for text in names}
        stems = "qgwh" if self._indices else "gwh"  # a running q10 would read as the gain from 1 to 0
        return next(stem for stem in chain(stems, ("q" * n for n in count(2))) if stem not in taken)


def name_lines(state: str) -> list[Line]:
    return _prose(state, _NOTE_WIDTH) if len(state) > _NOTE_WIDTH and " " in state else [name(state)]


def heading(line: Line, note: Line) -> str:
    """Return the label of a part's frame."""
    return _table([_row(markup(with_tag(line, "b")), padding=2), *([_row(markup(note, _NOTE_SIZE))] if note else [])])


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


def _statement_rows(keyword: str, clauses: Sequence[Line]) -> list[str]:
    """Return a rule or the like in a few rows, with as many clauses in each as fit."""
    lines: list[Line] = []
    for clause in clauses:
        if lines and width(lines[-1]) + width(clause) <= _CAPTION_WIDTH:
            lines[-1] += [Run("   "), *clause]
        else:
            pieces = wrap(clause, _STATEMENT_WIDTH)
            lines += pieces if len(pieces) <= _MOST_CLAUSE_LINES else [pieces[0], [Run(" …")], pieces[-1]]
    leads = [[Run(keyword, ("b",)), Run("  ")], *[[Run(" " * 8)]] * (len(lines) - 1)]
    return [_row(markup([*lead, *line], _NOTE_SIZE), padding=2, align="left") for lead, line in zip(leads, lines)]


def _update(variable: str, value: sp.Expr, shown: Callable[[sp.Expr, int], Line]) -> Line:
    """Return `x = x + 1` in that order, which SymPy does not keep."""
    step = value - StateSymbol(variable)
    if step.is_Integer and step > 0:
        return [*name(variable), Run(" = "), *name(variable), Run(" + "), Run(str(step))]
    return [*name(variable), Run(" = "), *shown(value, _LONGEST_CLAUSE)]


def _state_indices(states: Iterable[str]) -> dict[str, str]:
    """Return a short subscript for each state, such as 0 for s0, or nothing if not all have their own."""
    indices = {state: split_name(state)[1] or state for state in states}
    short = all(index.isalnum() and len(index) <= 3 for index in indices.values())
    return indices if short and len(set(indices.values())) == len(indices) else {}


def _prose(text: str, limit: int) -> list[Line]:
    """Return the text in lines of about the same length."""
    even = len(text) // (len(text) // limit + 1) + 8
    return [[Run(line)] for line in textwrap.wrap(text, min(limit, even), break_long_words=False)]


def _row(content: str, padding: int = 0, align: str = "center") -> str:
    return f'<tr><td cellpadding="{padding}" align="{align}">{content}</td></tr>'


def _table(rows: Iterable[str]) -> str:
    return f'<table border="0" cellspacing="0" color="black">{"".join(rows) or _row(" ")}</table>'
