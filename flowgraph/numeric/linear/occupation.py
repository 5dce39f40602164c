"""Where a large Markov chain spends its time: in all until it exits, or as shares of the long run.

Both come from cycles. The chain is cut at a much visited regeneration state, and c holds the time in each state from
entering that until the next entry or an exit. With u the time before the first entry,

    long-run shares = c / sum(c),    time until an exit = u + c P(a cycle begins) / P(a cycle ends in an exit).

Cycles are short even where an exit takes 1e20 steps, so their equations are well conditioned, and nothing is
subtracted. One solution serves every reward, and is made more accurate only if a reward needs its small entries.

    rates    (states, states)   sparse, with no diagonal; row i holds the rates out of state i
    vectors  (states,)

See Heidelberger, "Fast simulation of rare events in queueing and reliability models" (1995), for the ratio.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from flowgraph.numeric.arithmetic.approx import UNDERFLOW, Approx
from flowgraph.numeric.linear.aggregation import busiest
from flowgraph.numeric.linear.connectivity import closed_classes_of, without_links
from flowgraph.numeric.linear.equations import Solution, SparseEquations
from flowgraph.numeric.status import NumericError

_AIM = 3e-10  # relative; a result is refined to this, which leaves room for what is computed from it
_AIM_PER_STATE = 3e-15  # or to this for each state, since the rounding of the rates may do nearly as much
_NEARLY_THERE = 1e-6  # relative; an error below it that a lower floor does not shrink has another cause


class Times(ABC):
    """A time, or a share of time, for each state."""

    @abstractmethod
    def values_and_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the values, and bounds on their errors."""

    @abstractmethod
    def deepen(self) -> bool:
        """Give smaller entries their digits, and return whether that could be done."""

    def total_reward(self, rewards: np.ndarray) -> Approx:
        """Return the sum of the times by the rewards, none of which is negative."""
        aim, error = max(_AIM, _AIM_PER_STATE * len(rewards)), np.inf
        while True:
            before = error
            value, error = (vector @ rewards for vector in self.values_and_errors())
            has_stalled = before / 2 < error <= _NEARLY_THERE * value
            if error <= aim * value or has_stalled or not self.deepen():
                return Approx(value, np.nan_to_num(error, nan=np.inf, posinf=np.inf))


class Cycles:
    """A chain that is cut at some regeneration states, no two of which lead to each other."""

    def __init__(self, rates: sparse.csr_array, exits: np.ndarray, regenerations: np.ndarray) -> None:
        self.exits, self.is_regeneration = exits, np.zeros(len(exits), bool)
        self.is_regeneration[regenerations] = True
        onward, self.returning = without_links(rates, self.is_regeneration[rates.indices])
        is_absorbing = (np.diff(rates.indptr) == 0) & (exits == 0)  # any length serves as its cycle
        self.side = SparseEquations(onward, exits + self.returning + is_absorbing).forward
        self.times = Solution(self.side, self.is_regeneration * 1.0)

    @classmethod
    def until_exit(cls, rates: sparse.csr_array, exits: np.ndarray, start: np.ndarray) -> "Cycles":
        """Cut a chain in which every state leads to an exit."""
        return cls(rates, exits, busiest(rates, exits, start, np.zeros(len(exits), int)))


class Occupation(Times):
    """The expected time in each state until an exit.

    >>> rates, exits, start = sparse.csr_array([[0, 1.0], [1.0, 0]]), np.array([0, 1e-20]), np.array([1.0, 0])
    >>> print(f"{Occupation(Cycles.until_exit(rates, exits, start), start).total_reward(np.ones(2)).value:.12g}")
    2e+20
    """

    def __init__(self, cycles: Cycles, start: np.ndarray) -> None:
        self._cycles, self._begun_at_once = cycles, start[cycles.is_regeneration].sum()
        self._before = Solution(cycles.side, start * ~cycles.is_regeneration)

    def values_and_errors(self) -> tuple[np.ndarray, np.ndarray]:
        cycles, before, cycle = self._cycles, self._before, self._cycles.times
        entered = Approx(before.value @ cycles.returning + self._begun_at_once, before.error @ cycles.returning)
        count = entered / Approx(cycle.value @ cycles.exits, cycle.error @ cycles.exits)
        error = before.error + count.error * (cycle.value + cycle.error) + count.value * cycle.error
        return before.value + count.value * cycle.value, error

    def deepen(self) -> bool:
        return self._before.deepen() | self._cycles.times.deepen()

    def total_reward(self, rewards: np.ndarray) -> Approx:
        result = super().total_reward(rewards)
        if not np.isfinite(result.value):
            raise NumericError("this result is finite, but too large for a floating-point number")
        return result


class RepeatedOccupation(Occupation):
    """The times that follow if earlier times are taken as the start. Their sums give the moments of the whole time."""

    def __init__(self, cycles: Cycles, earlier: Times) -> None:
        self._cycles, self._earlier = cycles, earlier
        self._restart()

    def _restart(self) -> None:
        values, errors = self._earlier.values_and_errors()
        super().__init__(self._cycles, values)
        self._from_errors = Occupation(self._cycles, errors)

    def values_and_errors(self) -> tuple[np.ndarray, np.ndarray]:
        value, error = super().values_and_errors()
        return value, error + np.add(*self._from_errors.values_and_errors())

    def deepen(self) -> bool:
        if not self._earlier.deepen():
            return super().deepen()
        self._restart()
        return True


class LongRunShares(Times):
    """The long-run share of time in each state. Closed classes are weighted by the probabilities of ending in them.

    >>> shares = LongRunShares(sparse.csr_array([[0, 1.0], [3.0, 0]]), np.array([1.0, 0]))
    >>> shares.values_and_errors()[0].round(12).tolist()
    [0.75, 0.25]
    """

    def __init__(self, rates: sparse.csr_array, start: np.ndarray) -> None:
        classes = closed_classes_of(rates)
        self._is_closed = is_closed = classes >= 0
        self._classes, self._started = classes[is_closed], start[is_closed]
        self._passing: Occupation | None = None
        if classes.max() > 0 and not is_closed.all():
            leaving = rates[~is_closed]
            self._arriving, first = leaving[:, is_closed], start[~is_closed]
            self._passing = Occupation(
                Cycles.until_exit(leaving[:, ~is_closed], self._arriving.sum(axis=1), first), first
            )
        if not is_closed.all():
            rates = rates[is_closed][:, is_closed]
        no_exits, everywhere = np.zeros(len(self._classes)), np.ones(len(self._classes))
        self._cycle = Cycles(rates, no_exits, busiest(rates, no_exits, everywhere, self._classes)).times

    def _by_class(self, values: np.ndarray, errors: np.ndarray) -> Approx:
        return Approx(np.bincount(self._classes, values), np.bincount(self._classes, errors))

    def _class_probabilities(self) -> Approx:
        """Return the probability of ending in each class."""
        if not self._classes.max():
            return Approx(np.ones(1), np.zeros(1))
        if self._passing is None:
            return self._by_class(self._started, np.zeros(len(self._started)))
        times, errors = self._passing.values_and_errors()
        return self._by_class(self._started + times @ self._arriving, errors @ self._arriving)

    def values_and_errors(self) -> tuple[np.ndarray, np.ndarray]:
        cycle = self._cycle
        frequencies = self._class_probabilities() / self._by_class(cycle.value, cycle.error)
        frequency, doubt = frequencies.value[self._classes], frequencies.error[self._classes]
        value, error = np.zeros((2, len(self._is_closed)))
        value[self._is_closed] = frequency * cycle.value
        error[self._is_closed] = frequency * cycle.error + doubt * (cycle.value + cycle.error) + UNDERFLOW
        return value, error

    def deepen(self) -> bool:
        return self._cycle.deepen() | (self._passing is not None and self._passing.deepen())
