"""A Markov chain as a sparse matrix of rates, and its measures without a time, for chains too large for a kernel.

Each measure is a sum over the states, of a reward times the time spent there (see `linear.occupation`):

    share, frequency      the long-run shares, by the weights of the states or by their rates of occurrence
    total, reach          the times until no reward can follow, by the rewards or by the rates of occurrence
    the k-th moment       k! times the sum of start A^-k, where A^-1 takes first probabilities to times

Vectors have one entry for each state that the chain can visit. See Neuts, Matrix-Geometric Solutions in Stochastic
Models (1981), chapter 2, for the moments.
"""

from functools import cached_property, lru_cache
from hashlib import blake2b
from math import factorial
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from flowgraph.numeric.arithmetic.approx import UNDERFLOW, Approx, lift, probability
from flowgraph.numeric.engines.states import StateSet
from flowgraph.numeric.engines.transitions import TransitionTable
from flowgraph.numeric.linear.connectivity import closed_classes_of, reached_in, weight_matrix
from flowgraph.numeric.linear.occupation import Cycles, LongRunShares, Occupation, RepeatedOccupation, Times

# Tables that differ only in their occurrences have one long run. It is kept for as long as one of them is.
_LONG_RUNS: WeakValueDictionary[bytes, LongRunShares] = WeakValueDictionary()
_PASSAGES_KEPT = 2


class _Passage(NamedTuple):
    """The sojourn among the states that can lead to a reward."""

    matters: np.ndarray
    cycles: Cycles
    times: Occupation


class RateChain:
    def __init__(self, table: TransitionTable[float]) -> None:
        self._table = table
        self._passage = lru_cache(_PASSAGES_KEPT)(self._make_passage)

    def _matrix(self, weights: np.ndarray) -> sparse.csr_array:
        return weight_matrix(len(self._table.states), self._table.source, self._table.target, weights)

    @cached_property
    def reached(self) -> np.ndarray:
        """The states that the chain can visit."""
        return np.flatnonzero(reached_in(self._matrix(self._table.weights), np.array(list(self._table.start))))

    def rates(self, *, stop: bool = False) -> sparse.csr_array:
        """Return the rates from row to column; with `stop`, of the arrows that are no occurrences."""
        table = self._table
        rates = self._matrix(table.weights * ~table.is_hit if stop else table.weights)
        return rates if len(self.reached) == len(table.states) else rates[self.reached][:, self.reached]

    @cached_property
    def start(self) -> np.ndarray:
        probabilities = np.array(list(self._table.start.values()), float)
        return np.bincount(list(self._table.start), probabilities, len(self._table.states))[self.reached]

    def _by_source(self, rates: np.ndarray) -> np.ndarray:
        return np.bincount(self._table.source, rates, len(self._table.states))[self.reached].astype(float)

    @cached_property
    def total_rates(self) -> np.ndarray:
        return self._by_source(self._table.weights)

    @cached_property
    def hit_rates(self) -> np.ndarray:
        """The rate of the arrows that have an occurrence."""
        return self._by_source(self._table.weights * self._table.is_hit)

    @cached_property
    def count_rates(self) -> np.ndarray:
        """The rate of the occurrences, of which an arrow may have several."""
        return self._by_source(self._table.weights * self._table.hits)

    def weights_of(self, states: StateSet) -> np.ndarray:
        return self._table.states.weights(states)[self.reached]

    # Long run

    @cached_property
    def _long_run(self) -> LongRunShares:
        rates, digest = self.rates(), blake2b()
        for array in (rates.indptr, rates.indices, rates.data, self.start):
            digest.update(np.ascontiguousarray(array).data)
        if (shares := _LONG_RUNS.get(digest.digest())) is None:
            shares = _LONG_RUNS[digest.digest()] = LongRunShares(rates, self.start)
        return shares

    def share(self, states: StateSet) -> Approx:
        weights = self.weights_of(states)
        share = self._long_run.total_reward(weights)
        return probability(share, self._long_run.total_reward(1 - weights)) if share.value > 1 / 2 else share

    def frequency(self) -> Approx:
        return self._long_run.total_reward(self.count_rates)

    def long_run_mass(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each state's share and its error, with the digits that the occurrences need."""
        self.frequency()
        return self._long_run.values_and_errors()

    # Whole future

    def _leading_to(self, rewards: np.ndarray) -> np.ndarray:
        return reached_in(self.rates().T.tocsr(), np.flatnonzero(rewards))

    def _make_passage(self, matters_bytes: bytes, leak: float = 0.0) -> _Passage:
        matters = np.frombuffer(matters_bytes, bool)
        leaving, start = self.rates()[matters], self.start[matters]
        cycles = Cycles.until_exit(leaving[:, matters], leaving @ (1.0 * ~matters) + leak, start)
        return _Passage(matters, cycles, Occupation(cycles, start))

    def total(self, rewards: np.ndarray) -> Approx:
        """Return the expected sum of a reward for each unit of time, with no end."""
        if not rewards.any():
            return lift(0.0)
        if rewards[closed_classes_of(self.rates()) >= 0].any():
            return lift(np.inf)
        passage = self._passage(self._leading_to(rewards).tobytes())
        return passage.times.total_reward(rewards[passage.matters]).widened(UNDERFLOW)

    # First passage, where each occurrence leads to a final state

    @cached_property
    def _can_end(self) -> np.ndarray:
        return self._leading_to(self.hit_rates)

    @cached_property
    def _losing_rates(self) -> np.ndarray:
        """The rate at which each state from which an occurrence can come is left for one from which none can."""
        return (self.rates(stop=True) @ (1.0 * ~self._can_end))[self._can_end]

    @property
    def _is_certain(self) -> bool:
        return not (self._losing_rates.any() or self.start[~self._can_end].any())

    def reach(self) -> Approx:
        if self._is_certain or not self._can_end.any():
            return lift(float(self._is_certain))
        times = self._passage(self._can_end.tobytes()).times
        hit = times.total_reward(self.hit_rates[self._can_end]).widened(UNDERFLOW)
        if hit.value <= 1 / 2:
            return hit
        miss = times.total_reward(self._losing_rates) + self.start[~self._can_end].sum()
        return probability(hit, miss.widened(UNDERFLOW))

    def moment(self, order: int) -> Approx:
        if not self._is_certain:
            return lift(np.inf)
        return self._repeated_times(order).total_reward(np.full(self._can_end.sum(), float(factorial(order))))

    def partial_moment(self, order: int) -> Approx:
        moment = self._repeated_times(order + 1).total_reward(self.hit_rates[self._can_end] * factorial(order))
        return moment.widened(UNDERFLOW)

    def _repeated_times(self, power: int) -> Times:
        """Return start A^-power, among the states from which an occurrence can come."""
        passage = self._passage(self._can_end.tobytes())
        times: Times = passage.times
        for _ in range(power - 1):
            times = RepeatedOccupation(passage.cycles, times)
        return times

    def transform(self, s: float) -> Approx:
        """Return the Laplace-Stieltjes transform of the time, for s > 0."""
        if not self._can_end.any():
            return lift(0.0)
        times = self._make_passage(self._can_end.tobytes(), s).times
        return times.total_reward(self.hit_rates[self._can_end]).widened(UNDERFLOW)
