"""An expression at many points: as arrays where that works, with each failure kept to its own point."""

from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from flowgraph.errors import FlowgraphError
from flowgraph.language import ParsedExpression
from flowgraph.language.settings import exact
from flowgraph.solver import Solver
from flowgraph.studies.regions import Regions


class StudiedExpression(NamedTuple):
    """An expression, or one side of a comparison. It stays text, since a value may change the graph that it means."""

    text: str
    side: int | None = None

    def read(self, solver: Solver) -> ParsedExpression:
        return solver.query(self.text) if self.side is None else solver.reader.comparison(self.text)[0][self.side]


class Numbers(NamedTuple):
    """An entry for each point. A failure is a message, or "" where there is a value."""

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


def numbers_at(solver: Solver, term: StudiedExpression, columns: Mapping[str, np.ndarray], count: int) -> Numbers:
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
            shaped = _shaped(solver, name, value.item())
        except FlowgraphError as error:
            numbers.failures[where] = error.message
        else:
            others = {other: column[where] for other, column in columns.items() if other != name}
            numbers.put(where, numbers_at(shaped, term, others, len(where)))
    return numbers


@lru_cache(maxsize=8)
def _shaped(solver: Solver, name: str, value: complex) -> Solver:
    return solver.changed({name: value})


@lru_cache(maxsize=8)
def _regions(solver: Solver, term: StudiedExpression) -> Regions:
    return Regions(solver, lambda reading: term.read(reading).expression)


def _by_formula(solver: Solver, term: StudiedExpression, columns: Mapping[str, np.ndarray], count: int) -> Numbers:
    """Evaluate the expression's formulas, and leave to the engines only the points that they leave in doubt."""
    numbers, expr, text = Numbers.failed(count), term.read(solver).expression, term.text
    with suppress(FlowgraphError), solver.blaming(text):  # the engines will meet the same fault
        numbers.values[:], numbers.errors[:] = _regions(solver, term)(columns, count)
    if len(rest := np.flatnonzero(np.isnan(numbers.values))):
        numbers.put(rest, numbers_of(solver, expr, text, {name: c[rest] for name, c in columns.items()}, len(rest)))
    return numbers


def numbers_of(solver: Solver, expr: sp.Expr, text: str, columns: Mapping[str, np.ndarray], count: int) -> Numbers:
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
