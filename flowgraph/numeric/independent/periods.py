"""The instants at which a subsystem's fixed times run out, and the period with which they may go on for ever.

A tick is the end of a fixed time that began at the start or at another tick. The graph of ticks has a node for each
state with the work that such clocks had left at the last tick. Any other arrow comes at a random time. If it leaves
none of those clocks running, the subsystem loses its phase, and ticks are counted anew from there.

A subsystem that loses its phase again and again has probabilities with a limit, by the key renewal theorem. Otherwise
they tend to a cycle, whose period is the greatest common divisor of the lengths of the graph's cycles, as for a Markov
chain. See Cinlar, Introduction to Stochastic Processes (1975), chapters 9 and 10.
"""

from collections.abc import Iterable, Iterator, Mapping
from fractions import Fraction
from heapq import heappop, heappush
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csgraph

from flowgraph.numeric.arithmetic.times import common_period, common_step, exact_time
from flowgraph.numeric.engines.states import Numbering
from flowgraph.numeric.engines.transitions import TransitionTable
from flowgraph.numeric.laws.law import Distribution
from flowgraph.numeric.linear.connectivity import closed_classes, link_matrix
from flowgraph.numeric.status import OverLimit

_MOST_NODES = 20_000  # about a second of work in fractions
_MOST_VISITS = 20_000  # likewise; later ticks are left for the quadrature to find

_Node: TypeAlias = tuple[int, tuple[tuple[str, Fraction], ...]]  # a state, and the work left to each ticking clock


class _Link(NamedTuple):
    target: int
    delay: Fraction | None  # from the last tick to the next; None where the phase is lost


class TickGraph:
    """The graph of ticks, for a table that has no arrow of weight 0."""

    def __init__(self, table: TransitionTable[float], laws: Mapping[str, Distribution]) -> None:
        self._table, self._laws = table, laws
        for clock in table.recurring_clocks:
            if any(time.value < np.inf for _, time in laws[clock].atoms):
                raise OverLimit(f"the clock {clock} is kept when a fixed time ends it; simulate can estimate this")
        nodes = Numbering(
            node for state in table.start for node in self._nodes_on_entry(state, {}, table.speeds[state])
        )
        self._first = range(len(nodes))
        self._links: list[list[_Link]] = []
        for node in nodes:
            self._links.append([_Link(nodes.number(target), delay) for target, delay in self._moves(node)])
            if len(nodes) > _MOST_NODES:
                raise OverLimit("a subsystem's fixed times have too long a common period; simulate can estimate it")

    def _clocks(self, state: int) -> dict[str, Fraction]:
        return {clock: exact_time(speed) for clock, speed in self._table.speeds[state].items()}

    def _nodes_on_entry(self, state: int, kept: dict[str, Fraction], started: Iterable[str]) -> Iterator[_Node]:
        """Yield a node for each choice of the started clocks among their atoms and their densities."""
        choices: list[list[dict[str, Fraction]]] = []
        for clock in started:
            times = [float(time.value) for weight, time in self._laws[clock].atoms if weight.value]
            fixed = [{clock: exact_time(time)} for time in times if time < np.inf]
            choices.append(fixed + [{}] * (bool(self._laws[clock].parts) or np.inf in times))
        for choice in product(*choices):
            yield state, tuple(sorted([*kept.items(), *(item for own in choice for item in own.items())]))

    def _moves(self, node: _Node) -> Iterator[tuple[_Node, Fraction | None]]:
        state, work = node[0], dict(node[1])
        speeds = self._clocks(state)
        waits = {clock: work[clock] / speed for clock, speed in speeds.items() if clock in work and speed}
        due = min(waits, key=waits.__getitem__, default=None)  # the first of equals, as in a tie
        for arrow in self._table.leaving[state]:
            after, keeps = self._clocks(arrow.target), self._table.kept(arrow)
            started = [clock for clock in after if clock not in keeps]
            delay: Fraction | None
            if due and arrow.clock == due:
                delay = waits[due]
                kept = {clock: work[clock] - waits[due] * speeds[clock] for clock in keeps if clock in work}
            elif arrow.clock not in work and arrow.speed:
                kept = {clock: work[clock] for clock in keeps if clock in work and speeds[clock] == after[clock]}
                delay, started = (Fraction(0), []) if any(after[clock] for clock in kept) else (None, started)
            else:
                continue
            yield from ((target, delay) for target in self._nodes_on_entry(arrow.target, kept, started))

    def period(self) -> Fraction | None:
        """Return the period of the limit cycle, or None if the probabilities are sure to have a limit."""
        size = len(self._links)
        rows = [(k, link.target, link.delay is None) for k, links in enumerate(self._links) for link in links]
        sources, targets, loses_phase = np.array(rows, int).reshape(-1, 3).T
        if self._are_all_arrows_possible():
            classes = closed_classes(size, sources, targets)
            classes[np.isin(classes, classes[sources[loses_phase == 1]])] = -1
        else:  # any cycle of ticks may then be one that the subsystem never leaves
            links = link_matrix(size, sources[loses_phase == 0], targets[loses_phase == 0])
            classes = csgraph.connected_components(links, connection="strong")[1]
        labels, roots = np.unique(classes, return_index=True)
        periods = [period for root in roots[labels >= 0].tolist() if (period := self._period_from(root, classes))]
        return common_period(periods) if periods else None

    def _are_all_arrows_possible(self) -> bool:
        """Return whether the supports of the laws are sure to rule out no arrow.

        A clock that can take any time above 0 can win or lose any race, so it takes two others to rule one out.
        """
        laws = {clock: self._laws[clock] for clock in self._table.running_clocks}
        if any(time.value == 0 for law in laws.values() for _, time in law.atoms):
            return False
        free = {
            clock
            for clock, law in laws.items()
            if any(weight.value and part.low == 0 and part.high == np.inf for weight, part in law.parts)
        }
        return all(len(speeds.keys() - free) <= 1 for speeds in self._table.speeds)

    def _period_from(self, root: int, classes: np.ndarray) -> Fraction:
        """Return the common step of the cycles in the root's class: the differences between two ways to one node."""
        times, pending, differences = {root: Fraction(0)}, [root], set()
        for node in pending:  # which grows
            for target, delay in self._links[node]:
                if delay is not None and classes[target] == classes[root]:
                    pending += [] if target in times else [target]
                    differences.add(abs(times[node] + delay - times.setdefault(target, times[node] + delay)))
        return common_step(list(differences))

    def instants(self, horizon: float, period: Fraction | None = None) -> list[float]:
        """Return the ticks up to the horizon that are counted from time 0, or with a period their phases in it."""
        pending = [(Fraction(0), node) for node in self._first]
        seen = set(pending)
        while pending and len(seen) < _MOST_VISITS:
            time, node = heappop(pending)
            for target, delay in self._links[node]:
                if delay is not None:
                    visit = ((time + delay) % period if period else time + delay), target
                    if visit not in seen and visit[0] <= horizon:
                        seen.add(visit)
                        heappush(pending, visit)
        return sorted({float(time) for time, _ in seen})
