"""The method of stages: phase-type clocks replaced by their exponential phases.

A clock whose law is a mixture of Erlang laws is a small Markov chain of its own (Cox 1955; Neuts 1981). A state of the
expanded table is a state of the model with the phase of each such clock, and its arrows have rates in place of those
clocks. This is exact, and leaves no age to follow.

Weights and speeds are only added and multiplied here, so formulas serve as well as the floats of the annotations.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from math import prod

from flowgraph.numeric.engines.states import Numbering
from flowgraph.numeric.engines.transitions import Transition, TransitionTable
from flowgraph.numeric.status import OverLimit

MAX_PHASE_STATES = 50_000  # the expansion goes state by state, and takes a few seconds at this size

Phases = Sequence[tuple[float, int, float]]  # the weight, the number of phases and the rate of each Erlang component
_Position = tuple[int, int]  # a clock's component, and its phase in that
_Positions = tuple[tuple[str, _Position], ...]


class TooManyPhases(OverLimit):
    """The expansion is too large."""


def expand_phases(
    table: TransitionTable[float], phases: Mapping[str, Phases], most: int = MAX_PHASE_STATES
) -> TransitionTable[float]:
    """Replace these clocks by their phases. Only states that can be reached are kept, nearest to the start first.

    A clock that recurs stays as it is: its next firing depends on its age, which its phases do not tell.
    """
    recurring = [clock for clock in table.recurring_clocks if clock in phases and _has_several(phases[clock])]
    return _Expansion(table, {clock: parts for clock, parts in phases.items() if clock not in recurring}, most).table()


def expand_as_needed(table: TransitionTable[float], phases: Mapping[str, Phases]) -> TransitionTable[float]:
    """Expand the exponential clocks, and the other phase-type ones where the model does not regenerate without it."""
    plain = expand_phases(table, {clock: phases[clock] for clock in memoryless(phases)})
    if phases.keys().isdisjoint(plain.running_clocks) or not plain.unequal_ages:
        return plain
    try:
        return expand_phases(table, phases)
    except TooManyPhases:
        return plain


def for_graph(table: TransitionTable[float], phases: Mapping[str, Phases]) -> TransitionTable[float]:
    """Return the table that gives the signal-flow graph: as written if it regenerates, whatever its laws are."""
    written = expand_phases(table, {})
    return expand_as_needed(table, phases) if written.unequal_ages else written


def memoryless(phases: Mapping[str, Phases]) -> list[str]:
    return [clock for clock, parts in phases.items() if not _has_several(parts)]


def _has_several(parts: Phases) -> bool:
    return len(parts) > 1 or parts[0][1] > 1


class _Expansion:
    """A breadth-first search over the states and the positions of their clocks."""

    def __init__(self, table: TransitionTable[float], phases: Mapping[str, Phases], most: int) -> None:
        self._table, self._phases, self._most = table, phases, most
        self._found = Numbering[tuple[int, _Positions]]()

    def table(self) -> TransitionTable[float]:
        start = {
            number: probability * share
            for state, probability in self._table.start.items()
            for number, share in self._entries(state, {})
        }
        rows: list[Transition[int, float]] = []
        for source, (state, positions) in enumerate(self._found):
            rows += self._leaving(source, state, dict(positions))
        parents, suffixes = [state for state, _ in self._found], [self._suffix(at) for _, at in self._found]
        return TransitionTable.numbered(self._table.states.refined(parents, suffixes), start, rows)

    def _entries(self, state: int, held: Mapping[str, _Position]) -> Iterator[tuple[int, float]]:
        """Yield each way to enter a state, with its probability. A clock that is not held draws a component."""
        options = [
            [((clock, held[clock]), 1)]
            if clock in held
            else [((clock, (component, 0)), weight) for component, (weight, _, _) in enumerate(self._phases[clock])]
            for clock in self._table.speeds[state]
            if clock in self._phases
        ]
        for choice in product(*options):
            number = self._found.number((state, tuple(position for position, _ in choice)))
            if number >= self._most + len(self._table.states):
                raise TooManyPhases(f"the stages of the clocks make more than {self._most:,} states")
            yield number, prod(weight for _, weight in choice)

    def _leaving(self, source: int, state: int, held: dict[str, _Position]) -> Iterator[Transition[int, float]]:
        last_phase_rates = {}
        for clock, (component, phase) in held.items():
            _, count, rate = self._phases[clock][component]
            if (rate := rate * self._table.speeds[state][clock]) == 0:
                continue
            if phase + 1 == count:
                last_phase_rates[clock] = rate
            else:
                for target, _ in self._entries(state, {**held, clock: (component, phase + 1)}):
                    yield Transition(source, target, rate)
        for arrow in self._table.leaving[state]:
            if arrow.weight == 0 or (arrow.clock in held and arrow.clock not in last_phase_rates):
                continue
            kept = {clock: held[clock] for clock in self._table.kept(arrow) if clock in held}
            if arrow.clock in held:
                arrow = arrow._replace(clock=None, speed=1, weight=arrow.weight * last_phase_rates[arrow.clock])
            for target, probability in self._entries(arrow.target, kept):
                yield arrow._replace(source=source, target=target, weight=arrow.weight * probability)

    def _suffix(self, positions: _Positions) -> str:
        """Return text such as " (life 2)", or " (life 1.2)" for the second phase of a mixture's first component."""
        words = [
            f"{clock} {f'{component + 1}.' if len(self._phases[clock]) > 1 else ''}{phase + 1}"
            for clock, (component, phase) in positions
            if _has_several(self._phases[clock])
        ]
        return f" ({', '.join(words)})" if words else ""
