"""The estimate of a statistic by splitting, where plain runs have shown that it is rare, and the runs that it gets."""

import math
from concurrent.futures import Executor
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

from flowgraph.errors import SolveError
from flowgraph.expressions import Negation
from flowgraph.numeric.engines.questions import Watch
from flowgraph.simulation.averages import Averages
from flowgraph.simulation.batches import Recipe, Stream, averages_of
from flowgraph.simulation.experiment import Reading, TooRare, is_rare
from flowgraph.simulation.statistics import (
    IntervalRisk,
    Occupancy,
    PassageDensity,
    PassageExpectation,
    PassageMoment,
    RewardRate,
    RunQuery,
    Statistic,
    TotalReward,
)

if TYPE_CHECKING:
    from flowgraph.simulation.rare.experiment import RareExperiment

_FIRST_RUNS = 1_000
_AIM = 1_600  # effective runs, which give ±5%
_ENOUGH = 600  # they give ±8%; a round that aims at the former seldom has fewer, so stopping here selects little
_USUAL_WORK = 4e8  # events of a flat model in the last round, which is about half a minute
_MOST_GROWTH = 20  # in one round; a spread from few runs may overstate the need by far
_LEAST_GROWTH = 1.5  # that is worth another round


class RareQuery(NamedTuple):
    recipe: Recipe
    query: RunQuery[Statistic]
    stream: Stream
    is_endless: bool = False  # plain runs took too long
    is_opposite: bool = False  # what is rare, and is estimated, is being outside the subject's states

    @property
    def estimated(self) -> RunQuery[Statistic]:
        subject = self.query.subject
        if not self.is_opposite:
            return self.query
        if subject.level is not None:
            return replace(self.query, subject=subject._replace(level=Negation(subject.level)))
        others = (state for state in self.recipe.solver.model.states if state not in subject.states)
        return replace(self.query, subject=subject._replace(states=tuple(others)))


def is_all_but_certain(query: RunQuery[Statistic], reading: Reading, averages: Averages) -> bool:
    """Whether the statistic is the probability of a set of states that the runs have hardly been out of."""
    is_share = isinstance(query.statistic, Occupancy) or query.statistic == RewardRate(Watch.INSIDE)
    if not is_share or query.subject.is_reward or not reading.unseen or reading.quantity.value < 1 / 2:
        return False
    error = math.hypot(averages.error(reading.quantity), reading.unseen)
    return is_rare(((1 - reading.quantity.value) / error) ** 2, averages.runs)


class Splitter:
    """It makes the trial for a query once, which then serves all rounds of a search for a precision."""

    def __init__(self, executor: Executor | None) -> None:
        self._executor, self._plan = executor, cache(_plan)

    def estimate(self, asked: RareQuery, runs: int | None, fault: SolveError | None) -> tuple[Averages, Reading] | None:
        """Return the averages and the reading, from so many runs or else from as many as give about ±5%.

        Where splitting cannot give one, raise the plain runs' `fault` with the reason, or without a fault return None.
        """
        failure = None
        try:
            if isinstance(plan := self._plan(asked), SolveError):
                raise plan
            if plan:
                averages = self._averages(asked, plan, runs) if runs else self._usual_averages(asked, plan)
                return averages, plan.read(asked.recipe.system, asked.estimated, averages)
        except SolveError as error:
            if error.place:  # a fault of the model, in a state that plain runs did not reach
                raise
            failure = error
        if fault is None:
            return None
        if failure is None or failure.message == fault.message:
            raise fault
        kind = TooRare if isinstance(failure, TooRare) else SolveError  # the first says that more runs may help
        raise kind(f"{fault.message}; splitting fails too, since {failure.message}", fault.place, fault.hint)

    def _usual_averages(self, asked: RareQuery, experiment: "RareExperiment") -> Averages:
        averages = self._averages(asked, experiment, _FIRST_RUNS)
        while (effective := experiment.effective_runs(averages)) < _ENOUGH:
            growth = min(_AIM / max(effective, 1), _MOST_GROWTH, _USUAL_WORK / averages["work"].value / averages.runs)
            if growth < _LEAST_GROWTH:
                break
            averages = self._averages(asked, experiment, _FIRST_RUNS * round(averages.runs * growth / _FIRST_RUNS))
        return averages

    def _averages(self, asked: RareQuery, experiment: "RareExperiment", runs: int) -> Averages:
        label = f"splitting for {asked.query.subject.text}"
        return averages_of(asked.recipe, experiment, runs, asked.stream.branch(runs), self._executor, label)


def _plan(asked: RareQuery) -> "RareExperiment | SolveError | None":
    """Return the experiment, or why its trial failed, or None for a statistic that has none."""
    kind = _experiment_for(asked.query.statistic, asked.is_endless)
    try:
        return kind(asked.recipe.system, [asked.estimated], asked.stream.generator()) if kind else None
    except SolveError as error:
        return error


def _experiment_for(statistic: Statistic, is_endless: bool) -> "type[RareExperiment] | None":
    """Return the experiment that can give the statistic. `is_endless` says that plain runs took too long."""
    from flowgraph.simulation.rare.ratios import RareRatio  # these load numba
    from flowgraph.simulation.rare.totals import RareTotal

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
