"""The formulas of one expression for the regions of its parameters, as on each side of the end of a law's support.

The first is that for the model's own values. Once enough points have fallen outside all the known ones, another is
derived at one of those points.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import sympy as sp

from flowgraph.errors import FlowgraphError
from flowgraph.solver import Solver

if TYPE_CHECKING:
    from flowgraph.codegen.shortcuts import Shortcut

_WORTH_DERIVING = 16  # points; the engines take about as long for these as one derivation does
_MOST_REGIONS = 6  # enough for a time among the ends of two supports


class Regions:
    """`read` gives the expression as a solver reads it."""

    def __init__(self, solver: Solver, read: Callable[[Solver], sp.Expr]) -> None:
        self._solver, self._read = solver, read
        self._formulas = [first] if (first := solver.shortcut(read(solver))) else []
        self._may_grow = bool(first and not first.validity.is_complete)
        self._missed = 0

    def __call__(self, columns: Mapping[str, np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the values at the points, with NaN for those that are left to the engines, and their errors."""
        values, errors = np.full(count, np.nan, complex), np.full(count, np.nan)

        def fill(formula: "Shortcut") -> int:
            if len(rest := np.flatnonzero(np.isnan(values))):
                given = {sp.Symbol(name): c[0] if np.all(c == c[0]) else c[rest] for name, c in columns.items()}
                values[rest], errors[rest] = formula(given)
            return int(np.sum(~np.isnan(values[rest])))

        for formula in self._formulas:
            fill(formula)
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
            return solver.shortcut(self._read(solver)) if settings else None
        return None
