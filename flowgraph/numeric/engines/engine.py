"""The duties of an engine, and of a process that chooses among engines."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import ClassVar

import numpy as np

from flowgraph.numeric.arithmetic.approx import EPS, Approx
from flowgraph.numeric.engines.questions import Curve, Query, Watch
from flowgraph.numeric.engines.states import StateSet, StateSpace
from flowgraph.numeric.engines.transitions import TransitionTable
from flowgraph.numeric.laws.law import Distribution, Reals
from flowgraph.numeric.status import NumericError

_DENSITY_ROUNDING = 64 * EPS  # an allowance for SciPy's special functions


def clock_times(table: TransitionTable[float], amounts_of: Callable[[str], Iterable[Reals]]) -> list[float]:
    """Return the finite times above 0 that each running clock takes for its amounts of work, at each of its speeds."""
    running = [(clock, speed) for clock, speeds in table.speeds_of.items() for speed in speeds if speed]
    times = {float(amount) / speed for clock, speed in running for amount in amounts_of(clock)}
    return sorted(time for time in times if 0 < time < np.inf)


class Engine(ABC):
    """One method, at work on one table. The table has its occurrences marked, and for a first passage it stops at them.

    Making an engine must cost next to nothing, since it may only be asked for its objection. It may keep what it has
    worked out, for later questions on the same table. Each result comes with an estimate of its error, and the engine
    names its method by `flowgraph.numeric.status.note`.
    """

    method: ClassVar[str]  # what a user types to choose it
    description: ClassVar[str]  # how a result names it
    reason: ClassVar[str] = ""  # why it fits, where that is always the same
    is_general: ClassVar[bool] = True  # it is its method's main engine, so its objection says why the method fails
    needs_phases: ClassVar[bool] = False  # it takes no clocks, so phase-type ones must be expanded

    def __init__(self, table: TransitionTable[float], laws: Mapping[str, Distribution]) -> None:
        self.table, self.laws = table, laws

    def objection(self, query: Query) -> str | None:  # noqa: B027
        """Say why this engine cannot answer, or return None if it can."""

    def suited_to(self, query: Query) -> "Engine":
        """Return the engine that does the work, if that depends on how far the query reaches."""
        return self

    def explain(self, query: Query) -> tuple[str, str]:
        """Return the method by which it answers this query, and the reason, for a plan."""
        return self.description, self.reason

    def check_size(self, query: Query) -> None:  # noqa: B027
        """Raise `OverLimit` if the work would be too much, as far as that shows without solving anything."""

    # First passage

    @abstractmethod
    def reach(self) -> Approx:
        """Return the probability of an occurrence."""

    @abstractmethod
    def moment(self, order: int, *, central: bool = False) -> Approx:
        """Return a moment of the time to the first occurrence, or for order 2 with `central` its variance."""

    def partial_moment(self, order: int) -> Approx:
        """Return E[T^order; T < inf], for a time T to an occurrence that may never come."""
        raise NumericError(f"the method {self.method} gives no moments of a time that may be infinite")

    def latest(self) -> float | None:
        """Return the latest time at which the first occurrence can come, or None if that is not known."""
        is_unbounded = not self.breaks() and all(self.laws[clock].parts for clock in self.table.running_clocks)
        return np.inf if is_unbounded else None

    def breaks(self) -> Sequence[float]:
        """Return the times that fixed clocks take, and the ends of the other clocks' ranges."""
        return clock_times(self.table, lambda clock: self.laws[clock].breaks())

    def initial_density(self) -> Approx | None:
        """Return the density of the first occurrence at time 0, or None if paths of several arrows may add to it."""
        table, total, has_sudden_detour = self.table, 0.0, False
        if any(time.value == 0 for clock in table.running_clocks for _, time in self.laws[clock].atoms):
            return None
        for row in np.flatnonzero(np.isin(table.source, list(table.start)) & (table.weights > 0)):
            rate = table.start[table.source[row]] * table.weights[row]
            if clock := table.clocks[table.clock[row]]:
                speed = table.terms[table.speed[row]]
                rate *= speed and speed * self.laws[clock].density(0.0)
            total += rate if table.is_hit[row] else 0.0
            has_sudden_detour |= not table.is_hit[row] and not np.isfinite(rate)
        if total == np.inf:
            return Approx(np.float64(total))
        return None if has_sudden_detour or np.isnan(total) else Approx(np.float64(total), _DENSITY_ROUNDING * total)

    # Resolvent

    @abstractmethod
    def passage(self, s: Approx) -> Approx:
        """Return the Laplace-Stieltjes transform of the time to the first occurrence, at one point."""

    def gain(self, sink: str, s: Approx) -> Approx:
        """Return the signal at a regeneration state for a unit input at the start, at one point."""
        raise NumericError(f"the method {self.method} has no signal-flow graph; try passage")

    # Long run

    def share(self, states: StateSet) -> Approx:
        """Return the share of time in these states."""
        raise NumericError(f"the method {self.method} gives no long run")

    def frequency(self) -> Approx:
        """Return the occurrences per unit time."""
        raise NumericError(f"the method {self.method} gives no long run")

    def dispersion(self) -> Approx:
        """Return the variance of the number of occurrences, per unit time."""
        raise NumericError(f"the method {self.method} gives no variance of a count")

    # Whole future

    def total(self, watch: Watch, states: StateSet = ()) -> Approx:
        """Return the expected occurrences after time 0, or the expected time in these states. It may be infinite."""
        raise NumericError(f"the method {self.method} gives no totals over the whole future")

    # Transient

    @abstractmethod
    def curve(self, curve: Curve, times: np.ndarray, states: StateSet = ()) -> Approx:
        """Return the curve at a flat array of times. `states` is the set that a sojourn is in."""

    def risk(self, times: np.ndarray, age: float) -> Approx:
        """Return the probability of an occurrence in (age, age + t], for each t. An infinite age means the long run."""
        raise NumericError(f"the method {self.method} gives no risk over an interval")


class Process(ABC):
    """A model at given values of its parameters."""

    states: StateSpace  # as they are written

    @abstractmethod
    def engine(self, query: Query) -> Engine:
        """Return the engine that answers this query."""

    def rehearse(self, query: Query) -> None:
        """Choose the engines for this query, and let them refuse it, but solve nothing."""
        self.engine(query).check_size(query)

    def validate(self) -> None:  # noqa: B027
        """Raise a `NumericError` if the values make no stochastic process, unless making it has checked that."""
