"""Rare amounts up to a time, or to the end of a run, as sums over its excursions.

An excursion that is picked from a block of g moves has the weight g. Time is cut into phases, and at the edge between
two every run that is at home begins an excursion.
"""

import math

import numpy as np

from flowgraph.language.declarations import Trigger
from flowgraph.numeric.engines.questions import Watch
from flowgraph.simulation.averages import Averages, Columns
from flowgraph.simulation.experiment import TRIAL_RUNS, Reading
from flowgraph.simulation.passage import horizon_of
from flowgraph.simulation.rare.experiment import PICKS, IsHome, RareExperiment, joined, particles_of
from flowgraph.simulation.rare.splitting import Particles, Stride
from flowgraph.simulation.runs import Runs
from flowgraph.simulation.simulable import Simulable
from flowgraph.simulation.statistics import (
    IntervalRisk,
    Occupancy,
    PassageDensity,
    PassageExpectation,
    RunQuery,
    Statistic,
    TotalReward,
)
from flowgraph.simulation.timeline import interval_of
from flowgraph.simulation.timing import FOREVER

_CLOSER = 8  # the ratio of the times that are left at two edges, on the way to an instant that is read
_FINEST = 1e-9  # of a time; closer edges would leave a sliver after it too few digits
_SLIVER = 1e-4  # of the shortest typical time; a density is the probability of so short a span, over its length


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
        self._gap = max(math.ceil(runs.events / TRIAL_RUNS / PICKS), 1)

    def _starts(self, runs: Runs, is_home: IsHome) -> tuple[Particles, Columns]:
        head, blocks = runs.head, np.zeros(len(runs.head), int)
        everyone, last = np.ones(len(head), bool), len(self._edges) - 1
        self._pick(runs, blocks)
        groups = []
        for phase, edge in enumerate(self._edges):
            runs.arrays.totals["amount"] = 0.0
            groups.append(particles_of(runs, everyone, is_home if phase else None, 1, phase))
            runs.advance(edge)
            while (is_picked := (head["events"] == head["last_event"]) & ~head["has_ended"]).any():
                is_spent = self._is_spent(runs, phase == last)
                groups.append(particles_of(runs, is_picked & ~is_spent, is_home, self._gap, phase))
                earlier, blocks = head["last_event"].copy(), blocks + is_picked
                self._pick(runs, blocks)
                head["last_event"][~is_picked] = earlier[~is_picked]
                runs.advance(edge)
        return joined(groups), {}

    def _is_spent(self, runs: Runs, is_last_phase: np.ndarray | bool) -> np.ndarray:
        """Whether each run has had the one occurrence that counts for a risk."""
        return (runs.totals[0] > 0) & is_last_phase & isinstance(self._query.statistic, IntervalRisk)

    def _score(self, system: Simulable, step: Stride) -> tuple[np.ndarray, np.ndarray]:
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
