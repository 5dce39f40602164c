"""The subordinated chain: the process between two regenerations, when all running clocks started at the last one.

At the time t since then, the chance of being in state i is y_i(t) times the survivals of the clocks that run in i. So

    y_j'(t) = sum over arrows i -> j that keep an age of g(t) D(t) y_i(t) - (the sum of the rates out of j) y_j(t).

Here g is the arrow's rate, or its probability times its clock's density, and D is the product of the survivals of the
other clocks that it drops. An arrow that keeps no age ends the cycle: g y_i, times the survivals of all other clocks,
is a density of the global kernel. With one clock this is the subordinated Markov chain of Choi, Kulkarni and Trivedi,
"Markov regenerative stochastic Petri nets" (1994).

A clock that holds its age when it runs out is no factor of the chance. Its arrows are rates that vary in time: their
probabilities times its hazard (Barlow and Hunter, "Optimum preventive maintenance policies", 1960).

For the variance of a count, two further layers of unknowns hold y weighted by the number of occurrences so far, and by
the number of pairs of them. State k of layer l is unknown l * states + k. Times are (panels, nodes).

Which flows of a cycle have a chance at all, however small. Floats cannot tell that, but the laws' supports can.
"""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from functools import cache
from itertools import product
from math import comb, prod
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from flowgraph.numeric.engines.semi_markov.kernel import Role
from flowgraph.numeric.engines.transitions import TransitionTable
from flowgraph.numeric.engines.zones import ArrowTaken, Zone, Zones
from flowgraph.numeric.laws.law import Distribution
from flowgraph.numeric.linear.connectivity import link_matrix, reachable

_LAYER_ROLES = (Role.EDGE, Role.ONCE, Role.TWICE)


class Outlet(NamedTuple):
    """A flow of the kernel, but for its source. One that ends no cycle has the target 0, which means nothing."""

    target: int
    role: Role
    hits: int


def _stays(state: int, inside: Sequence[float] | None) -> tuple[tuple[Outlet, float], ...]:
    """Return the outlets in which being in a state counts, with its weight in each."""
    if inside is None:
        return ((Outlet(state, Role.OUTSIDE, 0), 1.0),)
    sides = (Role.INSIDE, inside[state]), (Role.OUTSIDE, 1 - inside[state])
    return tuple((Outlet(0, role, 0), weight) for role, weight in sides if weight)


class SubordinatedArrow(NamedTuple):
    """An arrow among the unknowns. It leads to another unknown, or to an outlet, or to both."""

    source: int
    target: int | None
    outlet: Outlet | None
    weight: float
    clock: str | None
    kept: Sequence[str]
    is_copy: bool = False  # it only counts an occurrence, and takes nothing from its source


class ClockFactors:
    """The clocks' survivals and densities at given times, each worked out once.

    A clock that recurs has 1 and its hazard in their place.
    """

    def __init__(self, chain: "SubordinatedChain", times: np.ndarray) -> None:
        self._laws, self._recurring, self._times, self._ones = chain.laws, chain.recurring, times, np.ones(times.shape)
        self._tail, self._density = cache(self._make_tail), cache(self._make_density)

    def _make_tail(self, clock: str, speed: float) -> np.ndarray:
        return self._ones if clock in self._recurring else self._laws[clock].tail(speed * self._times)

    def _make_density(self, clock: str, speed: float) -> np.ndarray:
        law, ages = self._laws[clock], speed * self._times
        if clock not in self._recurring:
            return speed * law.density(ages)
        return speed * np.nan_to_num(law.hazard_rate(ages), posinf=0.0)  # the mesh ends before any chance gets so far

    def survival(self, speeds: Mapping[str, float], skip: Collection[str | None]) -> np.ndarray:
        return prod(
            (self._tail(clock, speed) for clock, speed in speeds.items() if clock not in skip), start=self._ones
        )

    def firing(self, arrow: SubordinatedArrow, speeds: Mapping[str, float]) -> np.ndarray:
        return arrow.weight * (self._density(arrow.clock, speeds[arrow.clock]) if arrow.clock else self._ones)


class SubordinatedChain:
    """The equations on these states of the table. With `pairs` they have all three layers.

    With no `inside`, the stay in each state is an outlet of its own, which has that state as its target.
    """

    def __init__(
        self,
        table: TransitionTable[float],
        laws: Mapping[str, Distribution],
        states: Sequence[int],
        inside: Sequence[float] | None,
        pairs: bool,
    ) -> None:
        layers = len(_LAYER_ROLES) if pairs else 1
        self.laws, self.states, self.size = laws, states, len(states) * layers
        self.speeds = [table.speeds[state] for state in states] * layers
        self.arrows = list(self._list_arrows(table, layers))
        self.recurring = {arrow.clock for arrow in self.arrows if arrow.clock and arrow.clock in arrow.kept}
        self.stays = [_stays(state, inside) for state in states]
        stays = (outlet for own in self.stays for outlet, _ in own)
        self.outlets = list(dict.fromkeys([*(arrow.outlet for arrow in self.arrows if arrow.outlet), *stays]))
        self.column = {outlet: k for k, outlet in enumerate(self.outlets)}
        links = [(arrow.source, arrow.target) for arrow in self.arrows if arrow.target is not None]
        self._sources, self._targets = np.array(links, int).reshape(-1, 2).T
        graph = link_matrix(self.size, self._sources, self._targets)
        self._classes = csgraph.connected_components(graph, connection="strong")[1]

    def identity(self) -> Hashable:
        """Return all that the chain's solution depends on."""
        arrows = (arrow._replace(kept=tuple(arrow.kept)) for arrow in self.arrows)
        clocks = (tuple((clock, speed, self.laws[clock]) for clock, speed in speeds.items()) for speeds in self.speeds)
        return tuple(self.states), tuple(self.stays), tuple(arrows), tuple(clocks)

    def _list_arrows(self, table: TransitionTable[float], layers: int) -> Iterator[SubordinatedArrow]:
        count, index = len(self.states), {state: k for k, state in enumerate(self.states)}
        for layer, state in product(range(layers), self.states):
            for row in table.leaving[state]:
                arrow = SubordinatedArrow(
                    layer * count + index[state], None, None, row.weight, row.clock, table.kept(row)
                )
                if not arrow.kept:
                    yield arrow._replace(outlet=Outlet(row.target, _LAYER_ROLES[layer], row.hits))
                    continue
                target = layer * count + index[row.target]
                event = Outlet(0, Role.EVENT, row.hits) if row.is_hit and not layer else None
                yield arrow._replace(target=target, outlet=event)
                for rise in range(1, min(row.hits + 1, layers - layer)):  # by Vandermonde's identity
                    weight = row.weight * comb(row.hits, rise)
                    yield arrow._replace(target=target + rise * count, weight=weight, is_copy=True)

    def outlets_from(self, unknown: int) -> list[Outlet]:
        """Return the outlets that can be reached from an unknown."""
        is_met = reachable(self.size, self._sources, self._targets, np.array([unknown]))
        by_arrows = [arrow.outlet for arrow in self.arrows if arrow.outlet and is_met[arrow.source]]
        by_stays = [outlet for own, met in zip(self.stays, is_met) if met for outlet, _ in own]
        return list(dict.fromkeys(by_arrows + by_stays))

    def equations(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, sparse.csr_array]:
        """Return the rows, columns and values of E M(t), and E, for y' = M(t) y in the form E y' = E M(t) y.

        E replaces one equation of each communicating class by the sum of them all. In that sum fast switching
        cancels exactly, so it cannot drown a slow leak.
        """
        factors, classes = ClockFactors(self, times), self._classes
        head = np.unique(classes, return_index=True)[1][classes]  # the unknown whose equation is its class's sum
        terms: dict[tuple[int, int], np.ndarray] = defaultdict(lambda: np.zeros(times.shape))
        for arrow in self.arrows:
            if arrow.clock and arrow.target == arrow.source:  # it would only add and take away the same
                continue
            speeds = self.speeds[arrow.source]
            dropped = factors.survival(speeds, skip=[*arrow.kept, arrow.clock])
            arriving = factors.firing(arrow, speeds) * dropped
            is_rate = not arrow.is_copy and (arrow.clock is None or arrow.clock in self.recurring)
            leaving = factors.firing(arrow, speeds) if is_rate else 0.0
            if arrow.target is not None and head[arrow.target] != arrow.target:
                terms[arrow.target, arrow.source] += arriving
            if head[arrow.source] != arrow.source:
                terms[arrow.source, arrow.source] -= leaving
            if arrow.target is None or classes[arrow.target] != classes[arrow.source]:
                terms[head[arrow.source], arrow.source] -= leaving
                if arrow.target is not None:
                    terms[head[arrow.target], arrow.source] += arriving
        terms[0, 0] += 0  # so that there is at least one entry
        unknowns = np.arange(self.size)
        followers = unknowns[head != unknowns]
        mass = link_matrix(self.size, np.append(head, followers), np.append(unknowns, followers))
        rows, columns = np.array(list(terms)).T
        return rows, columns, np.array(list(terms.values())), mass

    def outflows(self, times: np.ndarray) -> tuple[list[int], list[int], np.ndarray]:
        """Return, for each term of the flows, its outlet, the unknown that it multiplies, and its density."""
        factors, terms = ClockFactors(self, times), []
        for arrow in self.arrows:
            if arrow.outlet:
                speeds = self.speeds[arrow.source]
                terms.append(
                    (
                        arrow.outlet,
                        arrow.source,
                        factors.firing(arrow, speeds) * factors.survival(speeds, [arrow.clock]),
                    )
                )
        for state, own in enumerate(self.stays):
            terms += [(outlet, state, weight * factors.survival(self.speeds[state], [])) for outlet, weight in own]
        return (
            [self.column[term[0]] for term in terms],
            [term[1] for term in terms],
            np.array([term[2] for term in terms]),
        )


def possible_outlets(
    table: TransitionTable[float], zones: Zones, inside: Sequence[float] | None, origin: int
) -> set[Outlet]:
    """Return the regenerations that can follow one in `origin`, and the occurrences and the stay inside before them."""
    outlets = set()
    starts = (zones.after(Zone(), ArrowTaken(None, draws)) for draws in zones.draws(table.speeds[origin]))
    pending = [(origin, zone) for zone in starts if zone]
    seen = set(pending)
    while pending:
        state, zone = pending.pop()
        if inside and inside[state] and zone.has_time_left:
            outlets.add(Outlet(0, Role.INSIDE, 0))
        for arrow in table.leaving[state]:
            if not (after := zones.after(zone, ArrowTaken(arrow, ()))):
                continue
            if not table.kept(arrow):
                outlets.add(Outlet(arrow.target, Role.EDGE, arrow.hits))
                continue
            if arrow.is_hit:
                outlets.add(Outlet(0, Role.EVENT, arrow.hits))
            if (arrow.target, after) not in seen:
                seen.add((arrow.target, after))
                pending.append((arrow.target, after))
    return outlets
