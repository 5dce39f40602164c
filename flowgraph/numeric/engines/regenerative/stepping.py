"""One step of the discontinuous Galerkin method in time, for the linear equations E y' = A(t) y.

On a panel, y is a polynomial of degree n - 1 that may jump at the panel's start. Testing the equations against all
such polynomials, with the Gauss rule of n nodes t_k, gives an implicit Runge-Kutta step of width h:

    E (Y_j - y_0) = h sum_k S_jk A(t_k) Y_k.

The value at the panel's end has order 2n - 1. The step is L-stable, so a fast rate needs no short panels once its
transient has died out. The change Y - y_0 is solved for, so that a slight one keeps its digits.

    rows, columns  (entries,)           the places in A that are not 0
    coefficients   (entries, n)         A there, at the nodes
    y              (unknowns, starts)   several solutions at once
    Y              (unknowns, n, starts)

See Lesaint and Raviart, "On a finite element method for solving the neutron transport equation" (1974), and Delfour,
Hager and Trochu, "Discontinuous Galerkin methods for ordinary differential equations" (1981).

What happens to the subordinated chain at an instant at which clocks have atoms.

The unknowns y jump, and the kernel has atoms:

    y(t+) = carry y(t-),    the outlets' atoms = emit y(t-),

where `carry` is (unknowns, unknowns) and `emit` is (outlets, unknowns). Each set of clocks that may run out together
is taken with its chance. They fire in written order, and one that an earlier firing has dropped does not fire.

The survival of a clock that recurs is no factor of y. So its chances are taken given its age, and y is multiplied by
the chance that it was not due.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping
from fractions import Fraction
from functools import cache
from itertools import product
from math import prod
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from flowgraph.numeric.arithmetic.approx import EPS
from flowgraph.numeric.arithmetic.quadrature import gauss
from flowgraph.numeric.arithmetic.times import exact_time
from flowgraph.numeric.engines.regenerative.subordinated import ClockFactors, SubordinatedArrow, SubordinatedChain
from flowgraph.numeric.laws.panels import PANEL_NODES, lagrange
from flowgraph.numeric.status import NumericError

_DENSE_UNKNOWNS = 20  # up to this many, a dense solve is faster than a sparse one

_JUST_AFTER = 1 + 8 * EPS  # survivals are read past the instant, whichever way its time was rounded
ROUNDED_UP = 1 + 4 * EPS  # a time that only rounding puts past the horizon is within it

RunningClock: TypeAlias = tuple[str, float]  # its name and its speed


@cache
def _tableau(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return S, and the weights that take a polynomial from its values at the nodes to the panel's end."""
    nodes, weights = gauss(count)
    end = lagrange(count, np.ones(1))[0]
    return np.linalg.solve(np.outer(end, end) - lagrange(count, nodes, 1).T * weights, np.diag(weights)), end


class GalerkinStepper:
    """Steps for one pattern of A. `mass` is E, and `count` is n."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, mass: sparse.csr_array, count: int = PANEL_NODES) -> None:
        self._count, self._is_dense = count, mass.shape[0] <= _DENSE_UNKNOWNS
        self._stages, self._end = _tableau(count)
        # Each entry of A becomes a block of n by n.
        in_row, in_column = np.indices((count, count))
        self._places = (
            (rows[:, None, None] * count + in_row).ravel(),
            (columns[:, None, None] * count + in_column).ravel(),
        )
        blocks = sparse.kron(mass, sparse.eye_array(count), format="csc")
        self._mass = blocks.toarray() if self._is_dense else blocks

    def step(self, y: np.ndarray, width: float, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the solution at the panel's nodes, and at its end."""
        entries = (width * self._stages * coefficients[:, None, :]).ravel()
        before = np.repeat(y, self._count, axis=0)
        if self._is_dense:
            slope = np.zeros(self._mass.shape)
            slope[self._places] = entries
            change = np.linalg.solve(self._mass - slope, slope @ before)
        else:
            slope = sparse.csc_array((entries, self._places), self._mass.shape)
            change = splu(self._mass - slope).solve(slope @ before)
        shape = len(y), self._count, -1
        return (before + change).reshape(shape), y + np.einsum("n,snr->sr", self._end, change.reshape(shape))


def fixed_times_of(
    chain: SubordinatedChain, clocks: set[RunningClock], horizon: float
) -> dict[Fraction, dict[RunningClock, float]]:
    """Return, for each instant, the chance that each clock runs out exactly then."""
    chances: dict[Fraction, dict[RunningClock, float]] = defaultdict(lambda: defaultdict(float))
    for name, speed in clocks:
        for weight, time in chain.laws[name].atoms:
            if time.value / speed <= horizon * ROUNDED_UP:
                chances[exact_time(time.value / speed)][name, speed] += float(weight.value)
    return chances


class Firings:
    """`chances` has the weight of each clock's atom at the instant."""

    def __init__(self, chain: SubordinatedChain, instant: Fraction, chances: Mapping[RunningClock, float]) -> None:
        self._chain = chain
        self._factors = ClockFactors(chain, np.array(float(instant) * _JUST_AFTER))
        chances, self._not_due = dict(chances), dict[RunningClock, float]()
        for (clock, speed), chance in chances.items():
            if clock in chain.recurring:
                later = float(chain.laws[clock].tail(speed * float(instant) * _JUST_AFTER))
                chances[clock, speed], self._not_due[clock, speed] = chance / (chance + later), later / (chance + later)
        self._leaving: dict[int, list[SubordinatedArrow]] = defaultdict(list)
        for arrow in chain.arrows:
            self._leaving[arrow.source].append(arrow)
        self.carry, self.emit = np.eye(chain.size), np.zeros((len(chain.outlets), chain.size))
        for unknown, speeds in enumerate(chain.speeds):
            own = {clock: chance for (clock, speed), chance in chances.items() if speeds.get(clock) == speed}
            for pattern in product((False, True), repeat=len(own)):
                if due := {clock for clock, is_due in zip(own, pattern) if is_due}:
                    self._fire(unknown, unknown, due, prod(own[clock] for clock in due))
        if self._not_due:
            self.carry *= np.array([self._given_age(speeds, ()) for speeds in chain.speeds])[:, None]

    def _given_age(self, speeds: Mapping[str, float], skip: Collection[str]) -> float:
        return prod(self._not_due.get(clock, 1.0) for clock in speeds.items() if clock[0] not in skip)

    def _survival(self, speeds: Mapping[str, float], skip: Collection[str]) -> float:
        return float(self._factors.survival(speeds, skip)) * self._given_age(speeds, skip)

    def _fire(self, origin: int, unknown: int, due: set[str], weight: float) -> None:
        """Follow a weight that was at `origin` before the instant, until no clock is due."""
        speeds = self._chain.speeds[unknown]
        clock = next((clock for clock in speeds if clock in due), None)
        if clock is None:
            self.carry[unknown, origin] += weight
            return
        for arrow in self._leaving[unknown]:
            if arrow.clock != clock:
                continue
            chance = weight * arrow.weight * self._survival(speeds, due)
            self._emit(origin, arrow, chance)
            if arrow.target is None:
                continue
            onward = weight * arrow.weight * self._survival(speeds, [*due, *arrow.kept])
            if clock in arrow.kept:  # from here on it counts as not due
                if not (not_due := self._not_due[clock, speeds[clock]]) and chance:
                    raise NumericError(
                        f"the clock {clock} is kept at the end of its law, where it would run out again and again; "
                        "restart it"
                    )
                onward /= not_due or 1.0
            self._fire(origin, arrow.target, due.intersection(arrow.kept) - {clock}, onward)

    def _emit(self, origin: int, arrow: SubordinatedArrow, chance: float) -> None:
        """Add an arrow's atom to its outlet, and move its chance between the states of the local kernel."""
        chain = self._chain
        if arrow.outlet:
            self.emit[chain.column[arrow.outlet], origin] += chance
        if arrow.source < len(chain.states) and not arrow.is_copy:
            for outlet, weight in chain.stays[arrow.source]:
                self.emit[chain.column[outlet], origin] -= weight * chance
            for outlet, weight in chain.stays[arrow.target] if arrow.target is not None else ():
                self.emit[chain.column[outlet], origin] += weight * chance
