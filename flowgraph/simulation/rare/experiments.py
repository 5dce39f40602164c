"""Experiments for one statistic of a rare subject.

Ordinary runs do not earn anything themselves. Their paths are cut into excursions wherever they are at home, and a
sample of these is followed by splitting. An excursion that is picked once in g moves has the weight g. Then

    a total up to a time = the sum over the excursions,
    a long-run rate = reward in an excursion / its length,   mean time = length of an excursion / P(it has the subject)

The ratios are those of regenerative simulation. They hold also where the clocks' ages at home differ, once the ordinary
runs have settled (Bisewski, Crommelin and Mandjes, Rare event simulation for steady-state probabilities, 2019).
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from flowgraph.errors import SolveError
from flowgraph.language.declarations import Trigger
from flowgraph.numeric.engines.questions import Watch
from flowgraph.simulation.averages import Averages, Columns
from flowgraph.simulation.experiment import TRIAL_RUNS, Experiment, Reading, TooRare, mean_reading
from flowgraph.simulation.passage import horizon_of
from flowgraph.simulation.rare.distance import Distances, distances_of
from flowgraph.simulation.rare.forcing import draw_lives, is_instant, waits
from flowgraph.simulation.rare.levels import Levels
from flowgraph.simulation.rare.splitting import Harvest, Particles, Splitting, Step
from flowgraph.simulation.runs import Runs
from flowgraph.simulation.settling import not_settling
from flowgraph.simulation.simulable import Simulable
from flowgraph.simulation.statistics import (
    IntervalRisk,
    Occupancy,
    PassageDensity,
    PassageExpectation,
    PassageMoment,
    RewardRate,
    RunQuery,
    Statistic,
    Tally,
    TotalReward,
)
from flowgraph.simulation.timeline import interval_of
from flowgraph.simulation.timing import FOREVER

FEWEST_EFFECTIVE_RUNS = 50  # the sums of weights are skewed, so they need more than a count does to be near normal
_SIZES = (32, 500)  # of a batch; the most keeps a level's runs in the cache, and the least lets a level be crossed
_LEVELS_IN_MEMORY = 4  # a batch is so many times smaller than one of plain runs
_PICKS = 8  # of each ordinary run's moves, at which an excursion may begin
_SLACK = 10  # how much more a run may yet earn than any has in one step
_TRIAL_SLACK = 1e9  # the trial looks much further, for a stay that is as long as it is unlikely
_MOST_TRIAL_WORK = 4e8  # events of a flat model, which is about 20 seconds
_LONGER_THAN_TRIAL = 5
_RARE_WEIGHT = 1e-3  # in a mixture; a rarer case is seldom drawn by any of a level's runs
_CLOSER = 8  # the ratio of the times that are left at two edges, on the way to an instant that is read
_FINEST = 1e-9  # of a time; closer edges would leave a sliver after it too few digits
_SLIVER = 1e-4  # of the shortest typical time; a density is the probability of so short a span, over its length

# Settling
_FIRST_MOVES, _MOST_MOVES = 16, 2**14  # in a stretch
_NOISE = 4.0  # standard errors
_OLD_RUNS = 1 / 32  # the share of the runs in which a clock may outlast a stretch
_WARM_UP, _MEASURED = 3, 2  # stretches; the correlation over one is below 1/4, so that over three is below 2%

_IsHome = Callable[[Runs], np.ndarray]


class RareExperiment(Experiment[Statistic]):
    """The first amount that a subclass scores is that of the subject."""

    _amounts = 1
    _trial_slack: float = _SLACK
    _edges: Sequence[float] = (FOREVER,)
    _gap: int  # the moves for each one that is picked

    def __init__(self, system: Simulable, queries: Sequence[RunQuery[Statistic]], rng: np.random.Generator) -> None:
        super().__init__(system, queries, rng)
        self._query = queries[0]
        self._plan(system, rng)
        size = self.batch_size(system)
        samples, _ = self._starts(self._runs(system, rng, size, is_trial=True), lambda runs: ~is_instant(runs))
        _refuse_rare_jumps(samples.runs, self._distances(samples.runs))
        stays = np.minimum(waits(samples.runs).min(axis=1), self._edges[-1] - samples.runs.head["now"])
        times = samples.weights * np.where(stays < math.sqrt(FOREVER), stays, 0.0)
        self._levels = Levels(self._distances(samples.runs), samples.runs, times if times.any() else samples.weights)

        def lightest(harvest: Harvest) -> float:
            return harvest.telling_weight / self._trial_slack

        harvest, _ = self._split(system, self._runs(system, rng, size, is_trial=True), lightest, _MOST_TRIAL_WORK)
        if not harvest.sizes[0].any():
            raise TooRare("it finds no way there")
        self._lightest = harvest.telling_weight / _SLACK
        self.events_per_run = harvest.work / size

    @abstractmethod
    def _plan(self, system: Simulable, rng: np.random.Generator) -> None:
        """Set the edges and the gap, by trial runs."""

    @abstractmethod
    def _starts(self, runs: Runs, is_home: _IsHome) -> tuple[Particles, Columns]:
        """Take new ordinary runs to their end. Return the starts of the excursions, and what else the runs report."""

    @abstractmethod
    def _score(self, system: Simulable, step: Step) -> tuple[np.ndarray, np.ndarray]:
        """See `Scoring`."""

    def batch_size(self, system: Simulable) -> int:
        return int(np.clip(system.most_runs // _LEVELS_IN_MEMORY, *_SIZES))

    def _runs(self, system: Simulable, rng: np.random.Generator, size: int, *, is_trial: bool = False) -> Runs:
        statistic, subject = self._query.statistic, self._query.subject
        reward = statistic.reward if isinstance(statistic, TotalReward | RewardRate) else Watch.EVERY
        discount = statistic.discount if isinstance(statistic, TotalReward) else 0.0
        tally = Tally(subject, None if isinstance(statistic, Occupancy) else reward, discount)
        runs = system.runs(rng, size, [tally], self._query, is_trial)
        draw_lives(runs)
        return runs

    def _distances(self, runs: Runs) -> Distances:
        return distances_of(runs.layout, self._query.subject, self._query.until)

    def _split(
        self, system: Simulable, runs: Runs, lightest: Callable[[Harvest], float], most_work: float
    ) -> tuple[Harvest, Columns]:
        distances, size = self._distances(runs), len(runs.head)
        starts, columns = self._starts(runs, lambda some: self._levels.standing(distances, some).is_home)
        score = partial(self._score, system)
        splitting = Splitting(distances, self._levels, self._edges, score, size, lightest, most_work)
        harvest = splitting.follow(starts, self._amounts)
        harvest.moves, harvest.work = harvest.moves + runs.events, harvest.work + runs.events * system.event_cost
        return harvest, columns

    def batch(self, system: Simulable, rng: np.random.Generator, size: int) -> tuple[Columns, int]:
        most_work = _LONGER_THAN_TRIAL * _MOST_TRIAL_WORK
        harvest, columns = self._split(system, self._runs(system, rng, size), lambda _: self._lightest, most_work)
        columns |= {self._query: harvest.sums[0], (self._query, "size"): harvest.sizes[0]}
        columns |= dict(enumerate(harvest.sums[1:], 1))
        return columns | {"work": np.full(size, harvest.work / size)}, harvest.moves

    @abstractmethod
    def read(self, system: Simulable, query: RunQuery[Statistic], averages: Averages) -> Reading: ...

    def effective_runs(self, averages: Averages) -> float:
        """Return how many runs make up the amount that rests on the fewest."""
        return min(map(averages.effective_runs, [(self._query, "size"), *range(1, self._amounts)]))

    def _reading(self, system: Simulable, averages: Averages) -> Reading:
        if (effective := self.effective_runs(averages)) < FEWEST_EFFECTIVE_RUNS:
            raise TooRare(f"only {round(effective)} of its {averages.runs:,} runs bear on it")
        return mean_reading(system, self._query, averages)

    def _pick(self, runs: Runs, blocks: np.ndarray) -> None:
        """Have each run pause after a random one of the moves in its block."""
        runs.head["last_event"] = blocks * self._gap + runs.rng.integers(1, self._gap + 1, len(blocks))


def _refuse_rare_jumps(runs: Runs, distances: Distances) -> None:
    """Refuse a law whose survival has a jump that is seldom taken or seldom passed, since neither can be forced."""
    for law in (runs.tables.laws[k] for k in np.unique(runs.tables.slot_laws[_has_age(runs, distances)])):
        if law and law.has_atoms and law.least_weight < _RARE_WEIGHT:
            raise SolveError(f"{law.name} mixes a fixed time with a rare case, which needs an arrow of its own")


def _particles(runs: Runs, chosen: np.ndarray, is_home: _IsHome | None, weight: float, phase: int = 0) -> Particles:
    """Return copies of the chosen runs that have not ended, and that are at home if that is asked."""
    roots = np.flatnonzero(chosen & ~runs.head["has_ended"])
    if is_home and len(roots):
        roots = roots[is_home(runs.take(roots))]
    return Particles(runs.take(roots), np.full(len(roots), float(weight)), roots, np.full(len(roots), phase))


def _joined(groups: Sequence[Particles]) -> Particles:
    runs, *columns = zip(*groups)
    return Particles(runs[0].joined(runs[1:]), *map(np.concatenate, columns))


class RareTotal(RareExperiment):
    """What a run earns up to a time, or until it ends."""

    def _plan(self, system: Simulable, rng: np.random.Generator) -> None:
        query, runs = self._query, self._runs(system, rng, TRIAL_RUNS, is_trial=True)
        is_passage = isinstance(query.statistic, PassageExpectation | PassageDensity)
        first, last = (0.0, horizon_of(query)) if is_passage else interval_of(query)  # type: ignore[arg-type]
        first, last = first / system.unit, min(last / system.unit, FOREVER)
        shortest = max(_shortest_time(runs), last * _FINEST)
        match query.statistic:
            case IntervalRisk():
                self._edges = [*_closing_in(first, shortest), last]
            case Occupancy():
                self._edges = _closing_in(last, shortest)
            case PassageDensity():
                self._edges = [*_closing_in(last, shortest), last + shortest * _SLIVER]
            case _:
                self._edges = [last]
        runs.head["last_event"] = np.iinfo(np.int64).max
        runs.advance(last)
        self._gap = max(math.ceil(runs.events / TRIAL_RUNS / _PICKS), 1)

    def _starts(self, runs: Runs, is_home: _IsHome) -> tuple[Particles, Columns]:
        head, blocks = runs.head, np.zeros(len(runs.head), int)
        everyone, last = np.ones(len(head), bool), len(self._edges) - 1
        self._pick(runs, blocks)
        groups = []
        for phase, edge in enumerate(self._edges):
            runs.arrays.totals["amount"] = 0.0
            groups.append(_particles(runs, everyone, is_home if phase else None, 1, phase))
            runs.advance(edge)
            while (is_picked := (head["events"] == head["last_event"]) & ~head["has_ended"]).any():
                is_spent = self._is_spent(runs, phase == last)
                groups.append(_particles(runs, is_picked & ~is_spent, is_home, self._gap, phase))
                earlier, blocks = head["last_event"].copy(), blocks + is_picked
                self._pick(runs, blocks)
                head["last_event"][~is_picked] = earlier[~is_picked]
                runs.advance(edge)
        return _joined(groups), {}

    def _is_spent(self, runs: Runs, is_last_phase: np.ndarray | bool) -> np.ndarray:
        """Whether each run has had the one occurrence that counts for a risk."""
        return (runs.totals[0] > 0) & is_last_phase & isinstance(self._query.statistic, IntervalRisk)

    def _score(self, system: Simulable, step: Step) -> tuple[np.ndarray, np.ndarray]:
        runs, is_spent = step.runs, self._is_spent(step.runs, step.is_last_phase)
        amounts = runs.totals[0]
        match self._query.statistic:
            case PassageExpectation(power, discount):
                times = runs.head["now"] * system.unit
                amounts = np.where(amounts > 0, times**power * np.exp(-discount * times), 0.0)
            case PassageDensity():
                amounts = amounts * step.is_last_phase / ((self._edges[-1] - self._edges[-2]) * system.unit)
            case Occupancy():
                amounts = runs.level(self._query.subject) * step.is_at_end
            case IntervalRisk():
                amounts = is_spent * 1.0
            case TotalReward(Watch.INSIDE):
                amounts = amounts * system.unit
        return amounts[None], is_spent

    def read(self, system: Simulable, query: RunQuery[Statistic], averages: Averages) -> Reading:
        return self._reading(system, averages)


def _shortest_time(runs: Runs) -> float:
    """Return the least typical life of a clock, or mean time of a rate as it is at the start."""
    layout = runs.layout
    rates = (runs.value(arrow.rate)[0] * layout.unit for arrow in layout.arrows if arrow.trigger is Trigger.RATE)
    times = [*(clock.typical for clock in layout.clocks.values()), *(1 / x for x in rates if 0 < x < math.inf)]
    return min((time for time in times if time), default=1.0)


def _closing_in(time: float, shortest: float) -> list[float]:
    """Return edges ever closer to this time, so that the moves just before it get their share of the effort."""
    count = int(math.log(time / shortest, _CLOSER)) if time > shortest else 0
    return [*(time - time / _CLOSER**k for k in range(1, count + 1)), time]


class RareRatio(RareExperiment):
    """A long-run rate, the mean time to the subject, or the probability that it comes before another rare end.

    The second amount is the time, or for that probability the ends of all kinds.
    """

    _amounts = 2
    _trial_slack = _TRIAL_SLACK

    def _plan(self, system: Simulable, rng: np.random.Generator) -> None:
        """Double a stretch of moves until the runs' clocks, states and variables no longer tell of its beginning."""
        self._is_race = isinstance(self._query.statistic, PassageExpectation)
        if not self._is_race:
            system.check_tails(self._query, 1)
        runs = self._runs(system, rng, TRIAL_RUNS, is_trial=True)
        distances, moves = self._distances(runs), _FIRST_MOVES
        has_age, before = _has_age(runs, distances), _features(runs, distances)
        while moves <= _MOST_MOVES:
            began = runs.arrays.head["now"].copy()
            self._go_on(runs, 2 * moves + rng.integers(moves // 2, size=TRIAL_RUNS))  # at random, in case of a period
            clocks, after = runs.arrays.clocks, _features(runs, distances)
            is_old = (has_age & (clocks["speed"] > 0) & (clocks["started"] <= began)).any(axis=1)
            is_alive = ~self._has_stopped(runs)
            if is_old[is_alive].mean() <= _OLD_RUNS and _are_unrelated(before[:, is_alive], after[:, is_alive]):
                self._gap = _MEASURED * moves // _PICKS
                return
            before, moves = after, 2 * moves
        raise not_settling()

    def _go_on(self, runs: Runs, moves: np.ndarray) -> None:
        runs.head["last_event"] = moves
        runs.advance(FOREVER)
        self._has_stopped(runs)

    def _has_stopped(self, runs: Runs) -> np.ndarray:
        """Whether each run has ended or come to rest. Only a probability can allow for that, unless it is a hit."""
        has_stopped = runs.head["has_ended"] | (runs.head["now"] >= FOREVER)
        if not self._is_race and (has_stopped & ~(runs.head["has_ended"] & (runs.totals[0] > 0))).any():
            raise SolveError("a run can fall into states that it never leaves")
        return has_stopped

    def _starts(self, runs: Runs, is_home: _IsHome) -> tuple[Particles, Columns]:
        first, everyone = _PICKS * _WARM_UP // _MEASURED, np.ones(len(runs.head), bool)
        self._go_on(runs, everyone * first * self._gap)
        so_far = runs.totals[0] if self._is_race else runs.head["now"].copy()
        columns: Columns = {"warm-up": so_far, "goes on": ~self._has_stopped(runs)}
        groups = []
        for block in range(first, first + _PICKS):
            self._pick(runs, everyone * block)
            self._go_on(runs, runs.head["last_event"])
            groups.append(_particles(runs, ~self._has_stopped(runs), is_home, 1))
        starts = _joined(groups)
        if not len(starts.roots):
            raise not_settling()
        return starts, columns

    def _score(self, system: Simulable, step: Step) -> tuple[np.ndarray, np.ndarray]:
        has_stopped = self._has_stopped(step.runs)
        return np.array([step.runs.totals[0], has_stopped if self._is_race else step.lengths]), has_stopped

    def read(self, system: Simulable, query: RunQuery[Statistic], averages: Averages) -> Reading:
        reading, length = self._reading(system, averages), averages[1]
        if isinstance(query.statistic, PassageMoment):
            system.check_finite(query, averages.runs)
            time = (averages["warm-up"] + averages["goes on"] * length / reading.quantity) * system.unit
            return replace(reading, quantity=time, unseen=time.value * reading.unseen / reading.quantity.value)
        rate = replace(reading, quantity=reading.quantity / length, unseen=reading.unseen / length.value)
        if self._is_race:
            return replace(rate, quantity=averages["warm-up"] + averages["goes on"] * rate.quantity)
        return rate if query.statistic == RewardRate(Watch.INSIDE) else rate.scaled(1 / system.unit)


def _features(runs: Runs, distances: Distances) -> np.ndarray:
    """Return the copies in each state, the variables and the ages that matter, in the shape (features, runs)."""
    states, size = runs.arrays.positions["state"][:, distances.copy_matters], len(runs.head)
    counts = np.bincount((states * size + np.arange(size)[:, None]).ravel(), minlength=len(runs.layout.states) * size)
    ages = runs.ages().T[_has_age(runs, distances)]
    return np.vstack([counts.reshape(-1, size), *map(runs.value, distances.variables), ages])


def _has_age(runs: Runs, distances: Distances) -> np.ndarray:
    """Whether each slot's clock has memory, and bears on the subject."""
    return runs.arrays.laws["has_memory"][runs.tables.slot_laws] & distances.copy_matters[runs.tables.slot_owners]


def _are_unrelated(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether two samples of the same runs agree in their means and show no correlation, as far as noise tells."""
    changes = after - before
    products = (before - before.mean(axis=1, keepdims=True)) * (after - after.mean(axis=1, keepdims=True))
    means = np.array([changes.mean(axis=1), products.mean(axis=1).clip(0)])
    errors = np.array([changes.std(axis=1), products.std(axis=1)]) / math.sqrt(before.shape[1])
    return bool((abs(means) <= _NOISE * errors).all())


def rare_experiment_for(statistic: Statistic, is_endless: bool) -> type[RareExperiment] | None:
    """Return the experiment that can give the statistic. `is_endless` says that plain runs took too long."""
    match statistic:
        case RewardRate() | PassageMoment(1):
            return RareRatio
        case PassageExpectation(0.0, 0.0, math.inf) if is_endless:
            return RareRatio
        case IntervalRisk(age=math.inf) | TotalReward(time=math.inf, discount=0.0):
            return None
        case PassageExpectation(discount=discount) if discount < 0:
            return None
        case PassageExpectation() | PassageDensity() | Occupancy() | TotalReward() | IntervalRisk() if not is_endless:
            return RareTotal
    return None
