"""Curves over any number of periods, for a process that regenerates only at whole multiples of one step h.

Discrete chains and periodic tests are such processes. With v_j(k) the expected entries into node j at the time k h, and
r_j(u) what a sojourn there gives to the curve at the age u,

    x(t) = sum over k and j of v_j(k) r_j(t - k h).

No sojourn lasts more than a few steps, so only the last few k need r_j(u), which is inverted over that short time. The
earlier ones have all earned r_j(inf). The entries that are under way, by their node and the steps still to go, are
called slots. They are the states of a Markov chain, whose powers come by squaring. v and r are (nodes,).

This is the Markov renewal equation in the arithmetic case; see Cinlar, "Markov renewal theory" (1969).
"""

from dataclasses import replace
from fractions import Fraction
from math import ceil

import numpy as np

from flowgraph.numeric.arithmetic.approx import Approx
from flowgraph.numeric.arithmetic.times import common_step, exact_time
from flowgraph.numeric.engines.semi_markov.kernel import DELAYS_SUMMED, Role
from flowgraph.numeric.engines.semi_markov.transient import RenewalEquations
from flowgraph.numeric.laplace.bromwich import BromwichLine
from flowgraph.numeric.laplace.inversion import curve as inverted
from flowgraph.numeric.laplace.time_measure import Jumps, TimeMeasure
from flowgraph.numeric.linear.gth import Elimination
from flowgraph.numeric.linear.squaring import error_of_powers, take_steps
from flowgraph.numeric.status import Method, note

_POWERS = Method("powers of the period's matrix", 1e-7, 1e-7)
_MOST_SLOTS = 1500  # a squaring then takes about a tenth of a second
_WHOLE_MASS = 1e-13  # relative: atoms that make up a flow's mass to this are all of it
_STEPS_PER_SLOT, _FEWEST_STEPS = 20, 500  # a heuristic for the horizon from which powers are the faster way


class PeriodicSolution:
    """`atoms` has the weights of the chain's flows at each delay. The `followed` edges have no other mass."""

    def __init__(self, equations: RenewalEquations, followed: np.ndarray, atoms: dict[Fraction, np.ndarray]) -> None:
        self._equations, self._chain, self._followed, self._atoms = equations, equations.chain, followed, atoms
        chain, delays = self._chain, [delay for delay in atoms if delay]
        self._step = common_step([delay for delay in delays if atoms[delay][followed].any()] or delays)
        self._span = ceil(max(*delays, *map(exact_time, equations.solution.breaks)) / self._step)  # of any sojourn
        self._lengths = np.ones(chain.size, int)  # the slots of each node
        for delay, weights in atoms.items():
            steps = min(int(delay / self._step), _MOST_SLOTS + 1)
            np.maximum.at(self._lengths, chain.targets[followed & (weights != 0)], steps)
        self._due = np.cumsum(self._lengths) - self._lengths  # each node's slot for the entries that come now
        self._size = int(self._lengths.sum())
        self._absorbs_inside = chain.is_absorbing & (equations.whole > 0)  # it is entered anew at each step

    @classmethod
    def of(cls, equations: RenewalEquations) -> "PeriodicSolution | None":
        """Return the solution of these equations, or None unless they are periodic with few enough slots."""
        chain, breaks = equations.chain, equations.solution.breaks
        atoms = chain.atoms(DELAYS_SUMMED * sum(breaks)) if len(breaks) else None
        if not atoms or len(equations.moments) < 2 or equations.loses_mass:
            return None
        followed = equations.inner & equations.leads_to_reward[chain.targets]
        if not any(atoms) or _has_density(equations, atoms)[followed].any():
            return None
        solution = cls(equations, followed, atoms)
        return solution if max(solution._size, solution._span) <= _MOST_SLOTS else None

    def is_long(self, horizon: float) -> bool:
        """Whether powers reach this horizon faster than an inversion does."""
        return horizon > self._step * max(_FEWEST_STEPS, _STEPS_PER_SLOT * self._size)

    def curve(self, integrals: int, times: np.ndarray) -> Approx | None:
        """Return the curve, or None if a sojourn's reward goes on for longer than the fixed times."""
        exact = [exact_time(time) for time in times]
        firsts = [max(0, int(time / self._step) - self._span + 1) for time in exact]  # the first step that is recent
        ages = np.array([[float(t - (k + i) * self._step) for t, k in zip(exact, firsts)] for i in range(self._span)])
        finals = self._final_rewards(integrals)
        recent = self._recent_rewards(integrals, ages, finals)
        if recent is None:
            return None
        note(_POWERS)
        step, leaks, entries = self._matrices()
        masses = np.zeros((self._size, len(times)))
        masses[self._due] = self._chain.start[:, None]
        masses, earned = take_steps(step, leaks, (finals @ entries)[None], masses, firsts)
        value, error = earned[0], np.zeros(len(times))
        for i in range(self._span):
            entered = entries @ masses
            value += (entered * recent.value[:, i]).sum(axis=0)
            error += (entered * recent.error[:, i]).sum(axis=0)
            masses = step @ masses
        edges = self._chain.moments[0][self._chain.is_edge | self._chain.is_occurrence]
        accuracy = np.nan_to_num(edges.error / edges.value, posinf=0.0).max(initial=0.0)
        return Approx(value, error + error_of_powers(value, self._size, accuracy))

    def _matrices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return one step of the slots, the probability of leaving them, and the entries that they cause."""
        chain, followed = self._chain, self._followed
        onward = np.zeros((self._size, chain.size))  # from an entry to the slots, a step later
        for delay, weights in self._atoms.items():
            if delay:
                moves = followed & (weights != 0)
                slots = self._due[chain.targets[moves]] + int(delay / self._step) - 1
                np.add.at(onward, (slots, chain.sources[moves]), weights[moves])
        onward[self._due[self._absorbs_inside], self._absorbs_inside] = 1
        lost = chain.by_node(self._equations.moments[0], chain.is_edge & ~followed)
        lost[chain.is_absorbing & ~self._absorbs_inside] = 1

        at_once = self._atoms.get(Fraction(0), np.zeros(len(followed)))
        instant = followed & (at_once != 0)
        exits = onward.sum(axis=0) + lost
        visits = np.eye(chain.size)  # of each node, at the instant of an entry into each
        if instant.any():
            system = Elimination(chain.sources[instant], chain.targets[instant], at_once[instant], exits)
            visits = np.array([system.solve(node) for node in visits])
        entries = np.zeros((chain.size, self._size))
        entries[:, self._due] = visits
        step = np.eye(self._size, k=1)
        step[:, self._due] = 0
        return step + onward @ entries, lost @ entries, entries

    def _final_rewards(self, integrals: int) -> np.ndarray:
        """Return r(inf): the occurrences in a whole sojourn, or the time that it spends in the subject's states."""
        equations, chain = self._equations, self._chain
        is_local = np.isin(chain.roles, (Role.INSIDE, Role.OUTSIDE))
        if integrals < 2:
            return chain.weighted_by_node(equations.moments[0], equations.counts * ~is_local) * integrals
        lengths = chain.by_node(equations.moments[1], chain.is_edge) + self._absorbs_inside * float(self._step)
        return chain.weighted_by_node(equations.moments[0], equations.counts) + equations.whole * lengths

    def _recent_rewards(self, integrals: int, ages: np.ndarray, finals: np.ndarray) -> Approx | None:
        """Return r at these ages as [node, *ages], where a negative age gives 0."""
        chain, end = self._chain, float(self._span * self._step)
        points, back = np.unique(np.append(np.maximum(ages, 0), end), return_inverse=True)
        values, errors = np.zeros((2, chain.size, len(points)))
        for node in np.flatnonzero(self._equations.earns).tolist():
            local = inverted(self._local(node), integrals, points)
            if abs(local.value[-1] - finals[node]) > local.error[-1] + _WHOLE_MASS * max(finals[node], 1):
                return None
            values[node], errors[node] = local.value, local.error
        places = back[:-1].reshape(ages.shape)
        return Approx(values[:, places] * (ages >= 0), errors[:, places] * (ages >= 0))

    def _local(self, node: int) -> TimeMeasure:
        """Return the reward of one sojourn as a measure in time. A whole one steps up on entry, and down on leaving."""
        equations, chain = self._equations, self._chain
        whole, is_own = float(equations.whole[node]), chain.sources == node
        signs = is_own * (equations.counts - whole * chain.is_edge)
        steps = {Fraction(0): whole, self._step: -whole * self._absorbs_inside[node]}
        for delay, weights in self._atoms.items():
            steps[delay] = steps.get(delay, 0.0) + signs @ weights
        instants, sizes = np.array(sorted(steps.items()), float).T

        def jumps(cutoff: float) -> Jumps:
            return instants[instants <= cutoff], sizes[instants <= cutoff]

        def transform(line: BromwichLine) -> np.ndarray:
            return whole + signs @ equations.kernel.cached_along(line)[chain.flows]

        is_smooth = _has_density(equations, self._atoms) | ~chain.is_edge
        is_atomic = equations.solution.is_atomic or not is_smooth[signs != 0].any()
        return replace(equations.solution, transform=transform, jumps=jumps, is_atomic=is_atomic)


def _has_density(equations: RenewalEquations, atoms: dict[Fraction, np.ndarray]) -> np.ndarray:
    """Return which edges have more mass than their atoms."""
    masses = equations.moments[0]
    return abs(masses - sum(atoms.values())) > _WHOLE_MASS * masses
