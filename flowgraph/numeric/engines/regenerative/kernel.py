"""The kernel of a clock model whose running clocks all started together. Its nodes are the regeneration states.

With the global kernel K and the local kernel E of `cycles`, the chances of the states solve P = E + K * P (Kulkarni,
Modeling and Analysis of Stochastic Systems, 1995, chapter 9). That is a Markov renewal equation, so K gives the edges
of a `Kernel`, and E its other flows. The arrays are those of `Kernel`.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping
from copy import copy
from functools import cache, partial

import numpy as np
from scipy.sparse import csgraph

from flowgraph.numeric.arithmetic.approx import Approx
from flowgraph.numeric.arithmetic.times import CUTOFF_SLACK
from flowgraph.numeric.engines.regenerative.cycles import Cycle
from flowgraph.numeric.engines.regenerative.subordinated import SubordinatedChain, possible_outlets
from flowgraph.numeric.engines.semi_markov.kernel import KernelAtom, RateKernel, Survey
from flowgraph.numeric.engines.transitions import TransitionTable
from flowgraph.numeric.engines.zones import Zones
from flowgraph.numeric.laplace.bromwich import BromwichLine
from flowgraph.numeric.laplace.domains import spread_of
from flowgraph.numeric.laws.law import Distribution
from flowgraph.numeric.laws.panels import PANEL_NODES
from flowgraph.numeric.linear.connectivity import link_matrix
from flowgraph.numeric.status import NumericError

_DECAY_LENGTHS = 200  # exp(-200) is far below the least chance that a mesh follows
_MOST_RADIANS = 1e6  # of exp(-s t) over a cycle; the nodes of its rule grow in proportion
_RULE_ROUNDING = 1e-14  # relative to the sum of the terms' sizes
_GROWING_TAIL = 100  # heuristic: where exp(-s t) grows, the tail beyond the mesh is this many times its last panel
_CYCLES_KEPT, _LARGEST_KEPT = 32, 250_000  # and the values in each, which is 2 MB
_SOLVED: dict[Hashable, Cycle] = {}  # the latest last


def _cycles(
    table: TransitionTable[float],
    laws: Mapping[str, Distribution],
    origins: np.ndarray,
    inside: np.ndarray | None,
    pairs: bool,
) -> Iterator[Cycle]:
    """Solve each set of states that arrows join without a regeneration."""
    inner = table.keeps_age
    links = link_matrix(len(table.states), table.source[inner], table.target[inner])
    groups = csgraph.connected_components(links, directed=False)[1]
    with_inner_hits = set(groups[table.source[inner & table.is_hit]].tolist())
    is_inside = None if inside is None else inside.tolist()
    outlets = cache(partial(possible_outlets, table, Zones(table, laws), is_inside))
    for group in dict.fromkeys(groups[origins].tolist()):
        states = np.flatnonzero(groups == group)
        chain = SubordinatedChain(table, laws, states.tolist(), is_inside, pairs and group in with_inner_hits)
        own = states[np.isin(states, origins)].tolist()
        where = table.states.written(own[0])
        yield _recalled((chain.identity(), tuple(own), where), partial(Cycle, chain, own, where, outlets))


def _recalled(key: Hashable, solve: Callable[[], Cycle]) -> Cycle:
    """Return a cycle that was solved lately, or else solve it. A sweep thus solves only the cycles that it changes."""
    cycle = _SOLVED.pop(key, None) or solve()
    if cycle.panels.values.size <= _LARGEST_KEPT:
        _SOLVED[key] = cycle
        for old in list(_SOLVED)[:-_CYCLES_KEPT]:
            _SOLVED.pop(old, None)
    return cycle


def _transform_at(cycle: Cycle, s: np.ndarray) -> Approx:
    """Return the transform of each of a cycle's flows, at one point."""
    cutoff = float(_DECAY_LENGTHS / s.real) if s.real > 0 else np.inf
    if abs(s) * min(cutoff, cycle.panels.edges[-1]) > _MOST_RADIANS:
        raise NumericError(f"the transform cannot be had at s = {s:g}, which is too far from the positive axis")
    times, weights = cycle.panels.rule(float(abs(s)), cutoff)
    factors = np.exp(-s * times)
    value = factors @ weights + sum(np.exp(-s * float(time)) * atoms for time, atoms in cycle.atoms.items())
    mass, mass_error = cycle.moment(0)
    size = abs(factors) @ abs(weights) + abs(value)
    error = size * (_RULE_ROUNDING + np.nan_to_num(mass_error / abs(mass)))
    if s.real < 0 and cycle.mesh.is_cut_short:
        error += _GROWING_TAIL * (abs(factors[-PANEL_NODES:]) @ abs(weights[-PANEL_NODES:]))
    return Approx(value, error)


class CycleKernel(RateKernel):
    """The flows of the states with no clock come first, and those of the cycles follow."""

    def __init__(
        self, table: TransitionTable[float], laws: Mapping[str, Distribution], inside: np.ndarray | None, pairs: bool
    ) -> None:
        super().__init__(table, np.zeros(len(table.states)) if inside is None else inside)
        self._laws = [laws[clock] for clock in table.running_clocks]
        self._has_rates = bool(np.any(table.clock == 0))
        self._cycles = list(_cycles(table, laws, self.nodes[self.is_cycle], inside, pairs))
        flows = [flow for cycle in self._cycles for flow in cycle.flows]
        sources, targets, roles, hits = np.array(flows, int).reshape(-1, 4).T
        self.stay_states = np.append(np.zeros_like(self.sources), targets)
        self.sources = np.append(self.sources, self.node_of[sources])
        self.targets = np.append(self.targets, self.node_of[targets])
        self.roles, self.hits = np.append(self.roles, roles), np.append(self.hits, hits)

    def moments(self, order: int) -> Approx:
        plain = super().moments(order)
        cycles = [np.array([cycle.moment(k) for k in range(order + 1)]) for cycle in self._cycles]
        return Approx(
            np.hstack([plain.value, *(moments[:, 0] for moments in cycles)]),
            np.hstack([plain.error, *(moments[:, 1] for moments in cycles)]),
        )

    def mean_times(self, flows: np.ndarray) -> Approx:
        plain = super().moments(1)[1]
        parts = [(plain.value, plain.error), *(cycle.times_inside() for cycle in self._cycles)]
        return Approx(*(np.concatenate(columns)[flows] for columns in zip(*parts)))

    def can_happen(self, flows: np.ndarray) -> np.ndarray:
        return np.concatenate([np.ones(len(self._rates), bool), *(cycle.can_happen() for cycle in self._cycles)])[flows]

    def at_point(self, s: Approx) -> Approx:
        """Only the edges' values have a meaning."""
        parts = [super().at_point(s), *(_transform_at(cycle, s.value) for cycle in self._cycles)]
        return Approx(*(np.concatenate(x) for x in zip(*(part.expanded(part.shape).parts() for part in parts))))

    def along(self, line: BromwichLine) -> np.ndarray:
        parts = [super().along(line)]
        for cycle in self._cycles:
            values = line.transform_panels(cycle.panels)
            values[cycle.is_stay] *= line.s  # from E to its Laplace-Stieltjes transform, which includes its jumps
            for time, weights in cycle.atoms.items():
                rows = np.flatnonzero(weights * ~cycle.is_stay)
                values[rows] += weights[rows, None] * np.exp(-line.s * float(time))
            parts.append(values)
        return np.concatenate(parts)

    def with_tails(self, cutoff: float, panels: int) -> "CycleKernel | None":
        kernel = copy(self)
        kernel._cycles = [tailed for cycle in self._cycles if (tailed := cycle.with_tails(cutoff, panels))]
        return kernel if len(kernel._cycles) == len(self._cycles) else None

    def atoms(self, cutoff: float) -> list[KernelAtom]:
        found, first = [], len(self._rates)
        for cycle in self._cycles:
            for time, weights in cycle.atoms.items():
                if time <= cutoff * (1 + CUTOFF_SLACK):
                    found += [(first + flow, time, weights[flow]) for flow in np.flatnonzero(weights).tolist()]
            first += len(cycle.flows)
        return found

    def ends(self, flows: np.ndarray) -> np.ndarray:
        return np.concatenate([np.full(len(self._rates), np.inf), *(cycle.ends() for cycle in self._cycles)])[flows]

    def survey(self) -> Survey:
        spreads = [spread_of(part) for law in self._laws for _, part in law.parts]
        breaks = sorted({time for cycle in self._cycles for time in cycle.mesh.breaks})
        return Survey(breaks, spreads, is_atomic=not spreads and not self._has_rates)
