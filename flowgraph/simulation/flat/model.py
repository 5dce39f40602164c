"""A flat clock model as the experiments see it, and the trial runs that find its settling time."""

import sys
from collections import defaultdict
from collections.abc import Sequence
from itertools import compress

import numpy as np

from flowgraph.numeric.engines.questions import Watch
from flowgraph.simulation.experiment import TRIAL_RUNS
from flowgraph.simulation.flat.reachability import (
    earning_states,
    ending_of,
    halted_after_rewards,
    known_value,
    reachability_of,
    stopped_at,
)
from flowgraph.simulation.flat.runs import FlatPassages, Runs, tables_of
from flowgraph.simulation.flat.system import Move, System
from flowgraph.simulation.settling import (
    FASTEST,
    UNSEEN_EXPIRIES,
    TrialStretch,
    has_settled,
    settling_time,
)
from flowgraph.simulation.simulable import Tally, may_be_infinite, tail_too_long
from flowgraph.simulation.statistics import NamedSubject, RunQuery, Statistic, TotalReward
from flowgraph.simulation.timing import POWER_ROUNDING


class FlatModel:
    """A `Simulable` whose list of states can prove that something never happens."""

    event_cost = 1.0
    most_runs = sys.maxsize

    def __init__(self, system: System) -> None:
        self._system, self.unit = system, system.unit
        has_choices = any(move.clock is None or move.weight < 1 for move in system.moves)
        self.is_random = has_choices or any(clock.is_random for clock in system.clocks)
        self.may_take_no_time = any(clock.may_take_no_time for clock in system.clocks)
        self.has_several_classes = reachability_of(system).closed_class_count > 1

    def known_value(self, query: RunQuery[Statistic]) -> float | None:
        return known_value(self._system, query, self.may_take_no_time)

    def runs(
        self, rng: np.random.Generator, size: int, tallies: Sequence[Tally], query: RunQuery[Statistic], is_trial: bool
    ) -> Runs:
        system = stopped_at(self._system, query.until)
        if query.is_whole_future:
            system = halted_after_rewards(system, tuple(tallies))
        return Runs(system, rng, size, tallies, is_trial)

    def passages(self, rng: np.random.Generator, size: int, query: RunQuery[Statistic], is_trial: bool) -> FlatPassages:
        ending = ending_of(self._system, query.subject, query.until)
        elapsed = Tally(NamedSubject("", (), tuple(self._system.names)), Watch.INSIDE)
        return FlatPassages(ending, rng, size, [elapsed], is_trial)

    def settling_time(self, rng: np.random.Generator) -> tuple[float, float]:
        return settling_time(FlatTrial(self._system, rng))

    def check_finite(self, query: RunQuery[Statistic], runs: int) -> None:
        if isinstance(query.statistic, TotalReward):
            system = stopped_at(self._system, query.until)
            reachability, rewards = reachability_of(system), Tally(query.subject, query.statistic.reward)
            is_doubtful = earning_states(system, rewards, reachability.possible) & reachability.final
            reason = "it may grow without end in state"
        else:
            system = ending_of(self._system, query.subject, query.until)
            is_doubtful, reason = reachability_of(system).may_stall[:-1], "it may never occur from state"
        if is_doubtful.any():
            raise may_be_infinite(query, runs, f"{reason} {system.names[is_doubtful.argmax()]}")

    def check_tails(self, query: RunQuery[Statistic], order: float) -> None:
        """Refuse the moment if some state is left only by clocks with long tails."""
        if isinstance(query.statistic, TotalReward):
            system = stopped_at(self._system, query.until)
            matters = system.levels(query.subject) != 0
        else:
            system = ending_of(self._system, query.subject, query.until)
            matters = np.ones(len(system.names), bool)
        powers = [clock.tail_power for clock in system.clocks]
        with_rates = {move.source for move in system.moves if move.clock is None}
        for state in np.flatnonzero(reachability_of(system).reachable & matters):
            power = sum(powers[clock] for clock, speed in system.speeds[state].items() if speed)
            if state not in with_rates and 0 < power <= 2 * order + POWER_ROUNDING:
                raise tail_too_long(query, f"the time in state {system.names[state]}")


class FlatTrial:
    """A `SettlingTrial` whose chain has the model's own states. Its counts and times are of the latest stretch."""

    def __init__(self, system: System, rng: np.random.Generator) -> None:
        self._system, self._tables = system, tables_of(system)
        self._runs = Runs(system, rng, TRIAL_RUNS, (), is_trial=True)
        waits = [1 / move.weight for move in system.moves if move.clock is None]
        self.scales: Sequence[float] = [clock.typical for clock in system.clocks] + waits

    def advance(self, time: float) -> TrialStretch:
        system, runs = self._system, self._runs
        self._moves, self._events = np.zeros(len(self._tables.target)), np.zeros(TRIAL_RUNS)
        self._times, self._is_visited = np.zeros(len(system.names)), np.zeros(len(system.names), bool)
        self._is_renewed = np.zeros((len(system.clocks), TRIAL_RUNS), bool)
        runs.advance(time, self._observe)
        is_ticking = np.isfinite(runs.all.due)
        is_at_rest = np.isinf(self._tables.mean_wait[runs.all.state]) & ~is_ticking.any(axis=0)
        return TrialStretch(self._events, is_at_rest, bool((is_ticking & ~self._is_renewed).any()))

    def _observe(self, runs: np.ndarray, state: np.ndarray, move: np.ndarray, duration: np.ndarray) -> None:
        np.add.at(self._moves, move, 1.0)
        np.add.at(self._times, state, duration)
        self._is_visited[state] = True
        self._events[runs] += move < self._tables.first_wait
        for is_renewed, table in zip(self._is_renewed, self._tables.clocks):
            is_renewed[runs] |= ~table.is_kept[move]

    def is_forgotten(self, time: float) -> bool:
        system, stalled = self._system, len(self._system.names)  # one more state is for a clock that never runs out
        expiries: dict[tuple[int, int | None], float] = defaultdict(float)
        for move, number in zip(system.moves, self._moves):
            expiries[move.source, move.clock] += number
        links = []
        for move in compress(system.moves, self._tables.reachability.possible):
            flow = self._rate(move, expiries[move.source, move.clock], time) * move.weight
            defect = 0.0 if move.clock is None else system.clocks[move.clock].defect
            links += [(move.source, move.target, flow), (move.source, stalled, flow * defect)]
        sources, targets, flows = np.array(links).reshape(-1, 3).T
        return has_settled(sources, targets, flows, stalled + 1, system.start)

    def _rate(self, move: Move, expiries: float, time: float) -> float:
        """Return the rate per `time` at which the move's clock runs out, or for an exponential arrow just `time`."""
        if move.clock is None:
            return time
        clock, spent = self._system.clocks[move.clock], self._times[move.source]
        if not self._is_visited[move.source]:
            return self._system.speeds[move.source][move.clock] / max(clock.typical / time, 1 / FASTEST)
        may_be_blocked = clock.defect or (clock.shortest and self._tables.reachability.bounded_rivals(move))
        is_only_rare = spent and not may_be_blocked
        return (expiries or (UNSEEN_EXPIRIES if is_only_rare else 0.0)) / max(spent / time, 1 / FASTEST)
