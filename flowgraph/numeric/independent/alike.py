"""Kinds of subsystem that are written alike but for their numbers, and measures over arrays of those numbers.

Where the kinds' probabilities follow from their laws, or from a small chain, all kinds and all sets of parameter values
are the points of one calculation. Otherwise each kind is a `Unit` with its own engines for each set of its values.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from math import prod
from typing import NamedTuple

import numpy as np

from flowgraph.numeric.arithmetic.approx import Approx, Key, Number, Operand, Plain, key_of, lift, numbers_in, stacked
from flowgraph.numeric.broadcasting import Build, measure
from flowgraph.numeric.engines.clock_process import ClockProcess
from flowgraph.numeric.engines.engine import Engine
from flowgraph.numeric.engines.questions import Query, Subject
from flowgraph.numeric.engines.transitions import TransitionTable
from flowgraph.numeric.independent.plain_units import PlainUnit
from flowgraph.numeric.independent.units import StoppedUnit, Unit
from flowgraph.numeric.laws.law import Distribution, Reals
from flowgraph.numeric.laws.ranges import share_fault
from flowgraph.numeric.status import NotUniform, NumericError

_PROCESSES_KEPT = 256  # kinds of subsystem that need engines; more than most models have
_MOST_POINTS = 2**14  # of one calculation on a family, whose arrays then stay in the processor's cache
_MOST_SETS = 2**13  # of parameter values, whose probabilities of all classes are held at once


class UnitModel(NamedTuple):
    """The arguments of a `ClockProcess`. Here the values and the laws may hold arrays."""

    table: TransitionTable[str]
    values: Mapping[str, Operand]
    laws: Mapping[str, Distribution]
    engines: Sequence[type[Engine]]


@lru_cache(maxsize=_PROCESSES_KEPT)
def _process(define: Callable[..., UnitModel], key: Key) -> ClockProcess:
    """Questions share what a process has solved, as do the points of a sweep."""
    return ClockProcess(*define(*numbers_in(key)))


class UnitFamily:
    """`members` has a name for each kind, and the arguments for `define`: single numbers, or arrays over the points.

    Messages are in the names of the kind whose name is empty. `view` is the class of each state, or the subject at
    which a kind stops. `by_engines` is as for a `Unit`.
    """

    def __init__(
        self,
        define: Callable[..., UnitModel],
        view: Sequence[int] | Subject,
        members: Sequence[tuple[str, Sequence[Operand]]],
        *,
        by_engines: bool = False,
    ) -> None:
        self._define, self._view, self._by_engines = define, view, by_engines
        self._names, self._rows = [name for name, _ in members], [list(map(lift, row)) for _, row in members]
        self._sets = max((x.shape[0] for row in self._rows for x in row if x.shape), default=0)

    def __len__(self) -> int:
        return len(self._rows)

    @cached_property
    def units(self) -> list[Unit]:
        if self._sets:
            raise NotUniform("this measure takes one set of values at a time")
        return [self._unit(member, row) for member, row in enumerate(self._rows)]

    def _unit(self, member: int, row: Sequence[Approx]) -> Unit:
        try:
            process = _process(self._define, key_of(row))
        except NumericError as error:
            if not self._names[member]:
                raise
            raise NumericError(f"with the numbers of {self._names[member]}, {error}") from None
        if isinstance(self._view, Subject):
            return StoppedUnit(process, self._view, by_engines=self._by_engines)
        return Unit(process, self._view, by_engines=self._by_engines)

    @cached_property
    def _columns(self) -> list[Approx]:
        """Each argument, as (members, sets)."""
        return [stacked(column, (self._sets or 1,)) for column in zip(*self._rows)]

    def _plain(self, members: np.ndarray, sets: np.ndarray) -> PlainUnit | None:
        """Return the plain unit whose points are these members at these sets, if the values make one."""
        if self._by_engines or isinstance(self._view, Subject):
            return None
        with suppress(NumericError):  # the engines will name the fault
            table, values, laws, _ = self._define(*(column[members, sets] for column in self._columns))
            numbers = table.valued(lambda term: lift(values[term]).value)
            if _is_valid(numbers):
                return PlainUnit(numbers, laws, np.array(self._view))
        return None

    @cached_property
    def _whole(self) -> PlainUnit | None:
        return self._plain(*np.divmod(np.arange(len(self) * (self._sets or 1)), self._sets or 1))

    @property
    def may_be_periodic(self) -> bool:
        return self._whole is None or self._whole.may_be_periodic

    def rehearse(self, query: Query) -> None:
        if not (self._whole and self._whole.rehearse(query)):
            for unit in self.units:
                unit.rehearse(query)

    def probabilities(self, times: np.ndarray | None) -> list[Approx]:
        """Return each member's probabilities of the classes at the times, or with None in the long run."""
        if times is None or self._sets:
            return self._at_points(None if times is None else np.broadcast_to(times, self._sets), self._sets or 1)
        distinct, places = np.unique(times, return_inverse=True)
        return [Approx(x.value[:, places], x.error[:, places]) for x in self._at_points(distinct, len(distinct))]

    def _at_points(self, times: np.ndarray | None, points: int) -> list[Approx]:
        pieces = []
        for first in range(0, len(self) * points, _MOST_POINTS):
            members, own = np.divmod(np.arange(first, min(first + _MOST_POINTS, len(self) * points)), points)
            plain = self._plain(members, own % (self._sets or 1))
            if self._sets and not plain:
                self._raise_any_fault(members, own)
            if not (found := plain and plain.probabilities(None if times is None else times[own])):
                return [self._by_units(member, times, points) for member in range(len(self))]
            pieces.append(found.expanded((found.shape[0], len(own))))
        value, error = (np.hstack(own).reshape(-1, len(self), points) for own in zip(*(x.parts()[:2] for x in pieces)))
        return [Approx(value[:, member], error[:, member]) for member in range(len(self))]

    def _raise_any_fault(self, members: np.ndarray, sets: np.ndarray) -> None:
        """Find by bisection a point whose values are out of range, so that no engine first solves all before it."""
        while len(members) > 1:
            half = len(members) // 2
            own = slice(half, None) if self._plain(members[:half], sets[:half]) else slice(half)
            members, sets = members[own], sets[own]
        self._unit(members[0], _at(self._rows[members[0]], sets[0]))

    def _by_units(self, member: int, times: np.ndarray | None, points: int) -> Approx:
        def solved(unit: Unit, own: Sequence[int] | slice) -> Approx:
            return unit.shares() if times is None else unit.probabilities(times[own])

        if not self._sets:
            return solved(self.units[member], slice(None))
        sharing: dict[Key, list[int]] = {}
        for point in range(points):
            sharing.setdefault(key_of(_at(self._rows[member], point)), []).append(point)
        value, error = np.zeros((2, 2 if isinstance(self._view, Subject) else max(self._view) + 1, points))
        for key, own in sharing.items():
            value[:, own], error[:, own], _ = solved(self._unit(member, numbers_in(key)), own).parts()
        return Approx(value, error)


def _at(row: Sequence[Approx], point: int) -> list[Approx]:
    return [x[point] if x.shape else x for x in row]


def _is_valid(table: TransitionTable[np.ndarray]) -> bool:
    """Whether the numbers make a process at all points, by the tests that a `ClockProcess` makes at one."""
    numbers = [*table.terms, *table.start.values()]
    if not all(np.isrealobj(x) and np.all((x >= 0) & (x < np.inf)) for x in numbers):
        return False
    totals: list[Reals] = list(table.totals.values())
    for arrows, clocks in zip(table.leaving, table.speeds):
        totals += [sum((arrow.weight for arrow in arrows if arrow.clock == clock), 0.0) for clock in clocks]
    return not any(share_fault("", "", extreme(total)) for total in totals for extreme in (np.min, np.max))


def measure_at_once(
    number: Callable[..., Approx], build: Build, parameters: Sequence[Operand], subject: Subject, *arguments: Operand
) -> Number:
    """Return what `measure` does, for a probability over independent subsystems, whose process takes arrays."""
    operands = [lift(x) for x in (*parameters, *arguments)]
    shape, count = np.broadcast_shapes(*(x.shape for x in operands)), len(parameters)
    if any(x.shape for x in operands[:count]) and prod(shape) and not any(isinstance(x, Plain) for x in arguments):
        flat = [
            Approx(*map(np.ravel, x.expanded(shape).parts())) if x.shape or place >= count else x
            for place, x in enumerate(operands)
        ]
        value, error, low = np.zeros((3, prod(shape)))
        with suppress(NotUniform):
            for first in range(0, prod(shape), _MOST_SETS):
                own = slice(first, first + _MOST_SETS)
                given = [x[own] if x.shape else x for x in flat]
                value[own], error[own], low[own] = number(build(*given[:count]), subject, *given[count:]).parts()
            return Approx(*(part.reshape(shape) for part in (value, error, low)))
    return measure(number, build, parameters, subject, *arguments)
