"""A flat clock model, as the experiments see it.

Trial runs of a flat model, and the Markov chain that has their rates.
"""

import math
import sys
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from flowgraph.numeric.engines.questions import Watch
from flowgraph.simulation.experiment import TRIAL_RUNS
from flowgraph.simulation.flat.reachability import earning, earns, ending_of, known, reachability_of, stopped_at
from flowgraph.simulation.flat.runs import Runs, tables_of
from flowgraph.simulation.flat.system import Move, System
from flowgraph.simulation.settling import FASTEST, UNSEEN_EXPIRIES, TrialStretch, has_settled, settling_time
from flowgraph.simulation.simulable import Tally, may_be_infinite, no_density, tail_too_long
from flowgraph.simulation.statistics import NamedSubject, RunQuery, Statistic, TotalReward
from flowgraph.simulation.timing import POWER_ROUNDING


class FlatModel:
    """A `Simulable` whose list of states can prove that something never happens."""

    event_cost = 1.0
    most_runs = sys.maxsize

    def __init__(self, system: System) -> None:
        self._system, self.unit, self.is_random = system, system.unit, system.is_random
        self.may_take_no_time = any(clock.may_take_no_time for clock in system.clocks)

    @property
    def has_several_classes(self) -> bool:
        return reachability_of(self._system).closed_class_count > 1

    def known(self, query: RunQuery[Statistic]) -> float | None:
        return known(self._system, query)

    def runs(
        self,
        rng: np.random.Generator,
        size: int,
        tallies: Sequence[Tally],
        *,
        until: NamedSubject | None = None,
        is_open_ended: bool = False,
        is_trial: bool = False,
    ) -> Runs:
        system = stopped_at(self._system, until)
        if is_open_ended:
            system = earning(system, tuple(tallies))
        return Runs(system, rng, size, tallies, is_trial=is_trial)

    def passages(
        self, rng: np.random.Generator, size: int, query: RunQuery[Statistic], is_trial: bool
    ) -> "FlatPassages":
        ending = ending_of(self._system, query.subject, query.until)
        elapsed = Tally(NamedSubject("", (), tuple(self._system.names)), Watch.STAY)
        return FlatPassages(ending, rng, size, [elapsed], is_trial=is_trial)

    def settling_time(self, rng: np.random.Generator) -> tuple[float, float]:
        return settling_time(FlatTrial(self._system, rng))

    def check_finite(self, query: RunQuery[Statistic], runs: int) -> None:
        if isinstance(query.statistic, TotalReward):
            system = stopped_at(self._system, query.until)
            reachability, rewards = reachability_of(system), Tally(query.subject, query.statistic.reward)
            is_doubtful = earns(system, rewards, reachability.possible) & reachability.final
            reason = "it may grow without end in state"
        else:
            system = ending_of(self._system, query.subject, query.until)
            is_doubtful, reason = reachability_of(system).may_stall[:-1], "it may never occur from state"
        if is_doubtful.any():
            raise may_be_infinite(query, runs, f"{reason} {system.names[is_doubtful.argmax()]}")

    def check_tails(self, query: RunQuery[Statistic], order: float) -> None:
        """Look for a state that is left only by clocks with long tails."""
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


class FlatPassages(Runs):
    """Runs of a system whose last state stands for the occurrence. Their one tally is the time before it."""

    @property
    def times(self) -> np.ndarray:
        return np.where(self.state == len(self.system.names) - 1, self.totals[0], math.inf)

    def hazard(self, measure: str) -> np.ndarray:
        """Return each run's rate of occurrence at this instant. Its mean is the density, with no smoothing."""
        system, state = self.system, self.state
        hazard = np.zeros(len(state))
        for move in (move for move in system.moves if move.target == len(system.names) - 1):
            here = state == move.source
            if move.clock is None:
                hazard += move.weight * here
                continue
            clock, speed = system.clocks[move.clock], system.speeds[move.source][move.clock]
            if clock.has_atoms or clock.endless_chance:
                raise no_density(measure, clock.name, "brings")
            if speed:
                hazard[here] += move.weight * speed * clock.hazard(self.ages(move.clock)[here].clip(0))
        return hazard


class _Survey:
    """What the trial runs did in one stretch of time."""

    def __init__(self, system: System) -> None:
        self._tables = tables_of(system)
        self.moves, self.stays = np.zeros(len(self._tables.target)), np.zeros(len(system.names))
        self.visits, self.events = np.zeros(len(system.names)), np.zeros(TRIAL_RUNS)
        self.is_renewed = np.zeros((len(system.clocks), TRIAL_RUNS), bool)

    def __call__(self, runs: np.ndarray, state: np.ndarray, move: np.ndarray, duration: np.ndarray) -> None:
        np.add.at(self.moves, move, 1.0)
        np.add.at(self.stays, state, duration)
        self.visits[state] = 1
        self.events[runs] += move < self._tables.first_wait
        for is_renewed, table in zip(self.is_renewed, self._tables.clocks):
            is_renewed[runs] |= ~table.is_kept[move]


class FlatTrial:
    """A `SettlingTrial`. Its chain has the model's own states."""

    def __init__(self, system: System, rng: np.random.Generator) -> None:
        self._system, self._survey = system, _Survey(system)
        self._runs = Runs(system, rng, TRIAL_RUNS, is_trial=True)
        waits = [1 / move.weight for move in system.moves if move.clock is None]
        self.scales: Sequence[float] = [clock.typical for clock in system.clocks] + waits

    def advance(self, time: float) -> TrialStretch:
        runs, self._survey = self._runs, _Survey(self._system)
        runs.advance(time, self._survey)
        has_old_clocks = bool((runs.is_ticking & ~self._survey.is_renewed).any())
        return TrialStretch(self._survey.events, runs.is_at_rest, has_old_clocks)

    def is_forgotten(self, time: float) -> bool:
        return has_settled(_chain(self._system, self._survey, time), self._system.start)


def _chain(system: System, survey: _Survey, time: float) -> sparse.csr_array:
    """Return the rates per `time` between the states. One more state stands for a clock that never runs out."""
    reachability, stalled = reachability_of(system), len(system.names)
    expiries: dict[tuple[int, int | None], float] = {}
    for move, number in zip(system.moves, survey.moves):
        expiries[move.source, move.clock] = expiries.get((move.source, move.clock), 0.0) + number

    def rate(move: Move) -> float:
        stay = max(survey.stays[move.source] / time, 1 / FASTEST)
        if move.clock is None:
            return time
        clock = system.clocks[move.clock]
        if not survey.visits[move.source]:
            return system.speeds[move.source][move.clock] / max(clock.typical / time, 1 / FASTEST)
        may_be_blocked = clock.endless_chance or (clock.shortest and reachability.bounded_rivals(move))
        is_only_rare = survey.stays[move.source] and not may_be_blocked
        return (expiries[move.source, move.clock] or (UNSEEN_EXPIRIES if is_only_rare else 0.0)) / stay

    links = np.zeros((len(system.moves), 2, 3))
    for k in np.flatnonzero(reachability.possible):
        move = system.moves[k]
        flow = rate(move) * move.weight
        endless = 0.0 if move.clock is None else system.clocks[move.clock].endless_chance
        links[k] = (
            (move.source, move.target, flow * (move.source != move.target)),
            (move.source, stalled, flow * endless),
        )
    sources, targets, flows = links[links[:, :, 2] > 0].T
    return sparse.csr_array((flows, (sources.astype(np.int32), targets.astype(np.int32))), (stalled + 1, stalled + 1))
