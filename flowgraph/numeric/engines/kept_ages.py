"""`keep`, in the terms that the engines know.

A kept clock that does not run next waits at its age. It is then a clock of speed 0, so each state is split by the
clocks that wait in it, and gets a loop for each of them. What remains of `keep` is the clock that holds its age when it
runs out itself. Such a clock recurs: it fires at its hazard, as a non-homogeneous Poisson process.

Weights and factors are only compared here, so formulas serve as well as floats.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterator
from typing import Generic

import numpy as np

from flowgraph.numeric.engines.transitions import Term, Transition, TransitionTable
from flowgraph.numeric.linear.connectivity import reachable
from flowgraph.numeric.status import NumericError


class ScaledAge(NumericError):
    """An age is multiplied by a factor other than 0 or 1."""


def with_waits(
    table: TransitionTable[Term],
    memoryless: Collection[str] = (),
    value_of: Callable[[Term | int], Term | int] = lambda factor: factor,
) -> TransitionTable[Term]:
    """Return the table in which kept clocks wait at speed 0. `value_of` gives the value of a factor on an age."""
    if table.keep is None or not table.running_clocks:
        return table
    return _Waits(table, memoryless, value_of).table()


class _Waits(Generic[Term]):
    """A breadth-first search over the states and the clocks that wait in them."""

    def __init__(
        self, table: TransitionTable[Term], memoryless: Collection[str], value_of: Callable[[Term | int], Term | int]
    ) -> None:
        self._table, self._value_of = table, value_of
        named = {clock for keep in table.keeps for clock, _ in keep}
        self._goes_on = {c: self._can_go_on(c) for c in table.running_clocks if c in named and c not in memoryless}
        self._numbers: dict[tuple[int, tuple[str, ...]], int] = {}
        self._found: list[tuple[int, tuple[str, ...]]] = []

    def _can_go_on(self, clock: str) -> np.ndarray:
        """Return the states in which the clock runs, or from which it can come to run without a restart."""
        table = self._table
        is_open = ~np.array([clock in restart for restart in table.restarts])[table.restart]
        running = table.source[table.on_clocks([clock])]
        return reachable(len(table.states), table.target[is_open], table.source[is_open], running)

    def table(self) -> TransitionTable[Term]:
        start = {self._number(state, ()): probability for state, probability in self._table.start.items()}
        rows: list[Transition[int, Term]] = []
        for source, (state, waiting) in enumerate(self._found):  # the list grows meanwhile
            rows += self._leaving(source, state, waiting)
        parents = [state for state, _ in self._found]
        variants = Counter(parents)
        suffixes = [f" ({', '.join(own)} kept)" if own and variants[state] > 1 else "" for state, own in self._found]
        return TransitionTable.numbered(self._table.states.refined(parents, suffixes), start, rows)

    def _number(self, state: int, waiting: tuple[str, ...]) -> int:
        if self._numbers.setdefault((state, waiting), len(self._found)) == len(self._found):
            self._found.append((state, waiting))
        return self._numbers[state, waiting]

    def _leaving(self, source: int, state: int, waiting: tuple[str, ...]) -> Iterator[Transition[int, Term]]:
        running = self._table.speeds[state]
        for arrow in (arrow for arrow in self._table.leaving[state] if arrow.weight != 0):
            after = self._table.speeds[arrow.target]
            goes_on = {c for c, can in self._goes_on.items() if can[arrow.target] and c not in arrow.restart}
            kept = [(c, factor) for c, factor in arrow.keep if c in goes_on and (c in running or c in waiting)]
            renewed = tuple(clock for clock, factor in kept if self._renews(clock, factor))
            held = goes_on.intersection([*waiting, *dict(kept)]).difference(renewed)
            # Only those stay written that the usual rule for clocks would not treat in the same way.
            keep = tuple(
                (clock, factor)
                for clock, factor in dict(kept).items()
                if clock in held and (factor != 1 or clock == arrow.clock or (clock in running and clock not in after))
            )
            target = self._number(arrow.target, tuple(sorted(held.difference(after))))
            yield arrow._replace(source=source, target=target, restart=arrow.restart + renewed, keep=keep)
        yield from (Transition(source, source, clock=clock, speed=0, keep=((clock, 1),)) for clock in waiting)

    def _renews(self, clock: str, factor: Term | int) -> bool:
        if (value := self._value_of(factor)) not in (0, 1):
            raise ScaledAge(
                f"'keep {clock} at {value}' is left to simulation, since only the factors 0 and 1 can be solved; "
                "simulate can estimate this"
            )
        return value == 0
