"""What the arrows of a flat model prove, and runs cannot: where a run can go, and the values that follow."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from flowgraph.numeric.engines.questions import Watch
from flowgraph.simulation.flat.system import Move, System
from flowgraph.simulation.settling import components
from flowgraph.simulation.simulable import Tally, trivial_value
from flowgraph.simulation.statistics import (
    IntervalRisk,
    NamedSubject,
    Occupancy,
    PassageMoment,
    PassageQuantile,
    PassageStatistic,
    PassageVariance,
    RewardRate,
    RunQuery,
    Statistic,
    TotalReward,
)
from flowgraph.simulation.timing import SAME_INSTANT


def _reachable_from(links: sparse.csr_array, origins: Iterable[int]) -> np.ndarray:
    indices = list(origins)
    if not indices:
        return np.zeros(links.shape[0], bool)
    return np.isfinite(csgraph.dijkstra(links, indices=indices, min_only=True))


class StateReachability:
    """A move that is not `possible` never happens. One that is `certain` can happen at each visit to its state.

    Between the two lie those that depend on the clocks' ages.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        self._keeps_age = {(move.target, clock) for move in system.moves for clock in move.kept}
        unbeaten = np.array([not self._is_beaten(move) for move in system.moves], bool)
        self.reachable = _reachable_from(self._links(unbeaten), [system.start])
        self.possible = unbeaten & self.reachable[[move.source for move in system.moves]]
        self.certain = self.possible & np.array([self._is_certain(move) for move in system.moves], bool)
        self._classes, self._is_closed = components(self._links(self.possible))

    def _links(self, chosen: Sequence[bool] | np.ndarray) -> sparse.csr_array:
        ends = [(move.source, move.target) for move, is_chosen in zip(self.system.moves, chosen) if is_chosen]
        size = len(self.system.names)
        return sparse.csr_array((np.ones(len(ends)), tuple(np.array(ends, np.int32).reshape(-1, 2).T)), (size, size))

    def bounded_rivals(self, move: Move) -> list[int]:
        """Return the other clocks of the move's state that must run out within some time."""
        return [
            clock
            for clock, speed in self.system.speeds[move.source].items()
            if speed and clock != move.clock and self.system.clocks[clock].longest < math.inf
        ]

    def _is_beaten(self, move: Move) -> bool:
        """Whether another clock of its state always runs out before the move can happen."""
        clocks, speeds = self.system.clocks, self.system.speeds[move.source]
        if move.clock is None:
            return bool(self.instant[move.source])
        if not speeds[move.clock]:
            return True
        is_new = (move.source, move.clock) not in self._keeps_age
        earliest = clocks[move.clock].shortest / speeds[move.clock] if is_new else 0.0
        order = list(speeds)
        for rival in self.bounded_rivals(move):
            wins_ties = clocks[move.clock].has_atoms and order.index(move.clock) < order.index(rival)
            latest = clocks[rival].longest / speeds[rival]
            if latest < earliest * (1 - SAME_INSTANT) if wins_ties else latest <= earliest * (1 + SAME_INSTANT):
                return True
        return False

    def _is_certain(self, move: Move) -> bool:
        clocks, rivals = self.system.clocks, self.bounded_rivals(move)
        if move.clock is None:
            return not any(clocks[rival].has_atoms for rival in rivals)
        return not rivals and not clocks[move.clock].defect

    @cached_property
    def instant(self) -> np.ndarray:
        """Whether each state is always left at once."""
        clocks = self.system.clocks
        return np.array([any(v and not clocks[c].longest for c, v in own.items()) for own in self.system.speeds])

    @cached_property
    def timeless(self) -> np.ndarray:
        """Whether time stands still for ever, once a run is in each state."""
        return self.reachable & ~self.leading_to(~self.instant)

    def leading_to(self, is_goal: np.ndarray) -> np.ndarray:
        return _reachable_from(self._links(self.possible).T, np.flatnonzero(is_goal))

    @cached_property
    def age_free(self) -> np.ndarray:
        """Whether each move is certain, or is possible in a state whose clocks are all new at each visit."""
        system, aged = self.system, {state for state, _ in self._keeps_age}
        is_fresh = [
            move.source not in aged and (move.clock is None or not system.clocks[move.clock].defect)
            for move in system.moves
        ]
        return self.certain | (self.possible & np.array(is_fresh, bool))

    def certainly_leading_to(self, is_goal: np.ndarray) -> np.ndarray:
        return _reachable_from(self._links(self.age_free).T, np.flatnonzero(is_goal))

    @cached_property
    def certainly_reachable(self) -> np.ndarray:
        return _reachable_from(self._links(self.certain), [self.system.start])

    @cached_property
    def may_stall(self) -> np.ndarray:
        """Whether a run may stay in each state for ever, as none of its clocks has to run out."""
        stalls = self.reachable.copy()
        for move, is_possible in zip(self.system.moves, self.possible):
            if is_possible and (move.clock is None or not self.system.clocks[move.clock].defect):
                stalls[move.source] = False
        return stalls

    @cached_property
    def may_recur(self) -> np.ndarray:
        """Whether each state may still be visited in the long run."""
        leaves = np.array([self._classes[m.source] != self._classes[m.target] for m in self.system.moves], bool)
        exits = [move.source for move, is_exit in zip(self.system.moves, leaves & self.certain) if is_exit]
        return self.reachable & ~_reachable_from(self._links(self.certain & ~leaves).T, exits)

    @cached_property
    def recurrent_moves(self) -> np.ndarray:
        """Whether each move may still happen in the long run."""
        classes, moves = self._classes, self.system.moves
        return self.possible & np.array(
            [self.may_recur[m.source] and classes[m.source] == classes[m.target] for m in moves], bool
        )

    @property
    def final(self) -> np.ndarray:
        """Whether a run may stay for ever in each state or in its class."""
        return (self._is_closed & self.reachable) | self.may_stall

    @property
    def closed_class_count(self) -> int:
        return len(set(self._classes[self._is_closed & self.reachable]))


reachability_of = lru_cache(maxsize=8)(StateReachability)


@lru_cache(maxsize=8)
def stopped_at(system: System, until: NamedSubject | None) -> System:
    return system.ending_at(until) if until else system


@lru_cache(maxsize=8)
def ending_of(system: System, subject: NamedSubject, until: NamedSubject | None) -> System:
    """Return the system that goes to its last state at an occurrence, and halts where none can follow."""
    ending = stopped_at(system, until).ending_at(subject)
    is_last = np.arange(len(ending.names)) == len(ending.names) - 1
    return ending.halting_in(~StateReachability(ending).leading_to(is_last))


@lru_cache(maxsize=8)
def halted_after_rewards(system: System, tallies: Sequence[Tally]) -> System:
    """Return the system that halts where no tally can change any more."""
    earns = np.zeros(len(system.names), bool)
    for tally in tallies:
        if tally.reward is Watch.INSIDE:
            earns |= system.levels(tally.subject) != 0
        else:
            earns |= system.sources_of(system.hits(tally.subject))
    return system.halting_in(~StateReachability(system).leading_to(earns))


def known_value(system: System, query: RunQuery[Statistic]) -> float | None:
    """Return the value of a query if the arrows settle it."""
    subject, statistic = query.subject, query.statistic
    if (value := trivial_value(statistic, _holds_at_start(system, subject), system.may_take_no_time)) is not None:
        return value
    if isinstance(statistic, PassageStatistic):
        return _passage(system, subject, query.until, statistic)
    if isinstance(statistic, Occupancy):
        if not statistic.time and not any(system.clocks[c].may_take_no_time for c in system.speeds[system.start]):
            return float(system.levels(subject)[system.start])
        return _total(system, Tally(subject, Watch.INSIDE))
    if isinstance(statistic, TotalReward):
        if _holds_at_start(system, query.until):
            return 0.0
        is_unbounded = statistic.time == math.inf and not statistic.discount
        return _total(stopped_at(system, query.until), Tally(subject, statistic.reward), is_unbounded)
    if isinstance(statistic, IntervalRisk) and statistic.age < math.inf:
        return _total(system, Tally(subject, Watch.EVERY))
    return _long_run(system, subject, statistic)


def earning_states(system: System, tally: Tally, moves: np.ndarray) -> np.ndarray:
    """Return the states in which the tally changes, if these are the moves that can be made."""
    if tally.reward is Watch.EVERY:
        return system.sources_of(system.hits(tally.subject) & moves)
    reachability = reachability_of(system)
    return (system.levels(tally.subject) != 0) & reachability.reachable & ~reachability.instant


def _holds_at_start(system: System, subject: NamedSubject | None) -> bool:
    return bool(subject and subject.includes_start and system.inside(subject)[system.start])


def _passage(
    system: System, subject: NamedSubject, until: NamedSubject | None, statistic: PassageStatistic
) -> float | None:
    ending = ending_of(system, subject, until)
    reachability = reachability_of(ending)
    is_moment = isinstance(statistic, PassageMoment | PassageVariance)
    if not reachability.reachable[-1] or _holds_at_start(system, until):
        return math.inf if is_moment or isinstance(statistic, PassageQuantile) else 0.0
    is_halted = ~ending.sources_of(np.ones(len(ending.moves), bool))
    may_miss = (is_halted & reachability.certainly_reachable)[:-1].any()
    return math.inf if may_miss and is_moment else None


def _total(system: System, tally: Tally, is_unbounded: bool = False) -> float | None:
    """Return 0 if nothing earns, and infinity if a run can get to where a reward of one sign always lies ahead."""
    reachability = reachability_of(system)
    may_earn = earning_states(system, tally, reachability.possible)
    if not may_earn.any():
        return 0.0
    if not is_unbounded or reachability.timeless.any():
        return None
    has_reward_ahead = reachability.certainly_leading_to(earning_states(system, tally, reachability.age_free))
    if not (reachability.certainly_reachable & ~reachability.leading_to(~has_reward_ahead)).any():
        return None
    if tally.reward is Watch.EVERY:
        return math.inf
    signs = np.unique(np.sign(system.levels(tally.subject)[may_earn & reachability.may_recur]))
    return float(signs[0]) * math.inf if len(signs) == 1 else None


def _long_run(system: System, subject: NamedSubject, statistic: Statistic) -> float | None:
    reachability = reachability_of(system)
    if reachability.timeless.any():
        return None
    if statistic == RewardRate(Watch.INSIDE):
        levels = np.unique(system.levels(subject)[reachability.may_recur & ~reachability.instant])
        return None if len(levels) > 1 else float(levels.sum())
    return None if (system.hits(subject) & reachability.recurrent_moves).any() else 0.0
