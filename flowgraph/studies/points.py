"""An expression at many points: as arrays where that works, with each failure kept to its own point."""

from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import sympy as sp

from flowgraph.errors import FlowgraphError, SolveError
from flowgraph.expressions import substitute
from flowgraph.language import ParsedExpression
from flowgraph.language.settings import exact
from flowgraph.solver import Solver

if TYPE_CHECKING:
    from flowgraph.codegen.shortcuts import Shortcut

Columns: TypeAlias = Mapping[str, np.ndarray]  # the coordinates of some points, by name

_WORTH_DERIVING = 16  # points; the engines take about as long for these as one derivation does
_MOST_REGIONS = 6  # enough for a time among the ends of two supports


class StudiedExpression(NamedTuple):
    """An expression, or one side of a comparison. It stays text, since a value may change the graph that it means."""

    text: str
    side: int | None = None
    is_required: bool = False  # the comparison is one of the model's requirements

    def read(self, solver: Solver) -> ParsedExpression:
        if self.is_required:
            for requirement in solver.model.requirements:
                if requirement.text == self.text:
                    return ParsedExpression(requirement.sides[self.side or 0], frozenset())
            raise SolveError(f"at these values the model does not require {self.text}")
        return solver.query(self.text) if self.side is None else solver.reader.comparison(self.text)[0][self.side]


class Numbers(NamedTuple):
    """A value and an error for each point. A failure is a message, or "" where there is a value."""

    values: np.ndarray
    errors: np.ndarray
    is_accurate: np.ndarray
    failures: np.ndarray

    @classmethod
    def failed(cls, count: int, message: str = "") -> "Numbers":
        values, errors = np.full(count, np.nan, complex), np.full(count, np.nan)
        return cls(values, errors, np.ones(count, bool), np.full(count, message, object))

    def put(self, where: np.ndarray, part: "Numbers") -> None:
        for whole, entries in zip(self, part):
            whole[where] = entries


def numbers_at(solver: Solver, term: StudiedExpression, columns: Columns, count: int) -> Numbers:
    """Return the term at `count` points, whose coordinates are the columns. The values come as complex numbers."""
    try:
        query = term.read(solver)
    except FlowgraphError as error:
        return Numbers.failed(count, error.message)
    name = next((name for name in columns if sp.Symbol(name) in query.shaping | solver.model.shaping), None)
    if name is None:
        return _by_formula(solver, term, columns, count)
    numbers = Numbers.failed(count)
    for value in np.unique(columns[name]):
        where = np.flatnonzero(columns[name] == value)
        try:
            shaped = _solver_at(solver, name, value.item())
        except FlowgraphError as error:
            numbers.failures[where] = error.message
        else:
            others = {other: column[where] for other, column in columns.items() if other != name}
            numbers.put(where, numbers_at(shaped, term, others, len(where)))
    return numbers


@lru_cache(maxsize=8)
def _solver_at(solver: Solver, name: str, value: complex) -> Solver:
    return solver.changed({name: value})


def _by_formula(solver: Solver, term: StudiedExpression, columns: Columns, count: int) -> Numbers:
    """Return the term from its formulas, and from the engines only at the points where those are in doubt."""
    numbers, expr, text = Numbers.failed(count), term.read(solver).expression, term.text
    with suppress(FlowgraphError), solver.blaming(text):  # the engines will meet the same fault
        numbers.values[:], numbers.errors[:] = _regions(solver, term)(columns, count)
    if len(rest := np.flatnonzero(np.isnan(numbers.values))):
        numbers.put(rest, numbers_of(solver, expr, text, {name: c[rest] for name, c in columns.items()}, len(rest)))
    return numbers


def numbers_of(solver: Solver, expr: sp.Expr, text: str, columns: Columns, count: int) -> Numbers:
    """Return an expression that is read already. Where the points fail together, each half is tried by itself."""
    # A column that does not vary goes in as one number, so that the solver builds its process once.
    values = {sp.Symbol(name): exact(c[0].item()) if np.all(c == c[0]) else c for name, c in columns.items()}
    numbers = Numbers.failed(count)
    try:
        with solver.blaming(text):
            result = solver.evaluate(expr, values, text)
    except FlowgraphError as error:
        if not any(isinstance(value, np.ndarray) for value in values.values()):
            return Numbers.failed(count, error.message)
        for half in np.array_split(np.arange(count), 2):
            numbers.put(half, numbers_of(solver, expr, text, {n: c[half] for n, c in columns.items()}, len(half)))
    else:
        numbers.values[:], numbers.errors[:], numbers.is_accurate[:] = result.value, result.error, result.is_accurate
    return numbers


class Regions:
    """The formulas of one expression for the regions of its parameters, as on each side of the end of a law's support.

    The first is that for the model's own values. Once enough points have fallen outside all the known ones, another is
    derived at one of those points.
    """

    def __init__(self, solver: Solver, term: StudiedExpression) -> None:
        self._solver, self._term = solver, term
        self._formulas = [first] if (first := solver.shortcut(term.read(solver).expression)) else []
        self._may_grow = bool(first and not first.validity.is_complete)
        self._missed = 0

    def __call__(self, columns: Columns, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the values at the points, with NaN for those that are left to the engines, and their errors."""
        values, errors = np.full(count, np.nan, complex), np.full(count, np.nan)

        def fill(formula: "Shortcut", where: np.ndarray | bool = True) -> int:
            if len(rest := np.flatnonzero(np.isnan(values) & where)):
                given = {sp.Symbol(name): c[0] if np.all(c == c[0]) else c[rest] for name, c in columns.items()}
                values[rest], errors[rest] = formula(given)
            return int(np.sum(~np.isnan(values[rest])))

        for formula in self._formulas:
            fill(formula)
        for name, column in columns.items():  # a formula holds after time 0, and a band has many draws at 0
            is_argument = sp.Symbol(name) not in self._solver.model.parameters
            if is_argument and np.sum(np.isnan(values) & (column == 0)) >= _WORTH_DERIVING:
                expr = substitute(self._term.read(self._solver).expression, {sp.Symbol(name): sp.S.Zero})
                if at_zero := self._solver.shortcut(expr):
                    fill(at_zero, column == 0)
        is_ordinary = np.all([np.isreal(c) & np.isfinite(c) & (c != 0) for c in columns.values()], axis=0)
        while self._may_grow and len(rest := np.flatnonzero(np.isnan(values) & is_ordinary)):
            self._missed += len(rest)
            if self._missed < _WORTH_DERIVING:
                break
            self._missed, self._may_grow = 0, False
            if (another := self._at({name: c[rest[len(rest) // 2]] for name, c in columns.items()})) and fill(another):
                self._formulas.append(another)
                self._may_grow = len(self._formulas) < _MOST_REGIONS
        return values, errors

    def _at(self, point: Mapping[str, np.generic]) -> "Shortcut | None":
        parameters = self._solver.model.parameters
        settings = {name: x.real.item() for name, x in point.items() if sp.Symbol(name) in parameters}
        with suppress(FlowgraphError):  # the engines will meet the same fault
            solver = self._solver.changed(settings, general=self._solver.general)
            return solver.shortcut(self._term.read(solver).expression) if settings else None
        return None


_regions = lru_cache(maxsize=8)(Regions)  # they grow over all the batches of a study
