"""An objective and its constraints as a function of a point, with a memory of every point that was tried."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from flowgraph.errors import ModelError, UsageError
from flowgraph.solver import Solver
from flowgraph.studies.points import Numbers, StudiedExpression, numbers_at
from flowgraph.studies.variables import Variables

Point: TypeAlias = tuple[float, ...]

_ROUNDING = 2 * float(np.finfo(float).eps)  # relative; added to each error, so that no point wins by rounding
_EQUAL = 1e-10  # the relative difference that == lets pass
_LEAST_ERROR = 1e-300  # keeps > apart from >= where both sides are exactly 0


def moved(point: Point, axis: int, x: float) -> Point:
    """Return the point with one coordinate changed."""
    return (*point[:axis], float(x), *point[axis + 1 :])


class Margin(NamedTuple):
    """By how much a constraint holds, negative if it does not, and the `error` of that."""

    slack: float
    error: float
    constraint: str

    @property
    def is_active(self) -> bool:
        return 0 <= self.slack <= 2 * self.error


class Trial(NamedTuple):
    """A point with its `cost`, which is the objective, or its negative for a maximum."""

    point: Point
    cost: float
    error: float
    margins: tuple[Margin, ...] = ()
    failure: str = ""
    is_accurate: bool = True

    @property
    def violation(self) -> float:
        return math.inf if self.failure else sum(max(-margin.slack, 0.0) for margin in self.margins)

    @property
    def is_feasible(self) -> bool:
        return not self.violation

    @property
    def rank(self) -> tuple[float, float]:
        """A key that sorts feasible points by cost, then the others by how far they miss, then those that failed."""
        return self.violation, self.cost

    def beats(self, other: "Trial") -> bool:
        """Whether this point is better by more than the errors could explain."""
        if self.failure or other.failure or self.is_feasible != other.is_feasible:
            return self.violation < other.violation
        if self.is_feasible:
            return self.cost + self.error + other.error < other.cost
        return self.violation + sum(margin.error for margin in self.margins if margin.slack < 0) < other.violation


def by_rank(trial: Trial) -> tuple[float, float]:
    return trial.rank


class Landscape:
    """Evaluates points, and keeps them in `tried`. `sign` is 1 to minimize the objective and -1 to maximize it."""

    def __init__(
        self, solver: Solver, objective: str, sign: int, constraints: Sequence[str], sample: Mapping[str, float]
    ) -> None:
        self._objective, self._sign = StudiedExpression(objective), sign
        self._links = [(text, k, relation) for text in constraints for k, relation in _relations(solver, text, sample)]
        sides = [StudiedExpression(text, side) for text, k, _ in self._links for side in (k, k + 1)]
        self._terms = list(dict.fromkeys([self._objective, *sides]))
        self.variables = Variables(solver, self._terms, sample)
        self.variables.require_values()
        self.tried: dict[Point, Trial] = {}
        self.unseen_jumps: set[int] = set()  # the axes along which there were too many jumps to look at all

    def at(self, point: Iterable[float]) -> Trial:
        return self.at_each([tuple(map(float, point))])[0]

    def at_each(self, points: Sequence[Point]) -> list[Trial]:
        if new := [point for point in dict.fromkeys(points) if point not in self.tried]:
            columns = dict(zip(self.variables.names, np.array(new).T))
            found = {term: numbers_at(self.variables.solver, term, columns, len(new)) for term in self._terms}
            self.tried |= {point: self._trial(point, found, k) for k, point in enumerate(new)}
        return [self.tried[point] for point in points]

    def _trial(self, point: Point, found: Mapping[StudiedExpression, Numbers], k: int) -> Trial:
        known = {}
        for term, numbers in found.items():
            value, error = complex(numbers.values[k]), float(numbers.errors[k])
            if numbers.failures[k] or value.imag:
                failure = numbers.failures[k] or f"{term.text} is complex; abs() gives its size"
                return Trial(point, math.inf, 0.0, failure=failure)
            known[term] = value.real, error + (_ROUNDING * abs(value) if math.isfinite(value.real) else 0.0)
        margins: list[Margin] = []
        for text, side, relation in self._links:
            left, right = known[StudiedExpression(text, side)], known[StudiedExpression(text, side + 1)]
            margins += [Margin(slack, error, text) for slack, error in _slacks(*left, relation, *right)]
        value, error = known[self._objective]
        return Trial(point, self._sign * value, error, tuple(margins), "", bool(found[self._objective].is_accurate[k]))


def _relations(solver: Solver, text: str, sample: Mapping[str, float]) -> list[tuple[int, str]]:
    try:
        try:
            relations = solver.reader.comparison(text)[1]
        except ModelError:  # as for x[n], where n has no value yet
            relations = solver.changed(sample).reader.comparison(text)[1]
    except ModelError as error:
        raise UsageError(error.message, error.place, error.hint or "a constraint reads like 'A >= 0.99'") from None
    if not relations or not {"<", "<=", ">", ">=", "=="}.issuperset(relations):
        raise UsageError(f"'{text}' is no constraint", hint="compare with <, <=, ==, >= or >, as in 'A >= 0.99'")
    return list(enumerate(relations))


def _slacks(
    left: float, left_error: float, relation: str, right: float, right_error: float
) -> list[tuple[float, float]]:
    """Return the slack and its error for each inequality. The error counts for >= and against >."""
    excess, error = 0.0 if left == right else left - right, left_error + right_error + _LEAST_ERROR
    if relation == "==":
        error += _EQUAL * (min(abs(left), abs(right)) or 1.0) if math.isfinite(excess) and excess else 0.0
        return [(error + excess, error), (error - excess, error)]
    return [((excess if ">" in relation else -excess) + (error if "=" in relation else -error), error)]
