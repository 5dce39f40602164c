"""The estimate of one statistic by splitting, and the number of runs that it gets."""

import math
from concurrent.futures import Executor
from functools import cached_property

from flowgraph.errors import SolveError
from flowgraph.simulation.averages import Averages
from flowgraph.simulation.batches import Recipe, Stream, averages_of
from flowgraph.simulation.experiment import Reading
from flowgraph.simulation.rare.experiments import RareExperiment, rare_experiment_for
from flowgraph.simulation.statistics import RunQuery, Statistic

_FIRST_RUNS = 1_000
_AIM = 1_600  # effective runs, which give ±5%
_ENOUGH = 600  # and ±8%; a round that aims at the former seldom falls below this, so stopping there selects little
_USUAL_WORK = 5e8  # events of a flat model in the last round, which is about half a minute
_MOST_GROWTH = 20  # in one round; a spread from few runs may overstate the need by far


class RareEstimator:
    """It makes its trial once, and so serves all rounds of a search for a precision."""

    def __init__(self, recipe: Recipe, query: RunQuery[Statistic], stream: Stream, executor: Executor | None) -> None:
        self._recipe, self.query, self._stream, self._executor = recipe, query, stream, executor

    @cached_property
    def _experiment(self) -> RareExperiment | SolveError:
        try:
            return rare_experiment_for(self.query)(self._recipe.system, [self.query], self._stream.generator())
        except SolveError as error:
            return error

    def estimate(self, runs: int | None) -> tuple[Averages, Reading]:
        """Return the averages over so many runs, or by default over as many as give about ±5%, and their reading."""
        if isinstance(experiment := self._experiment, SolveError):
            raise experiment
        averages = self._averages(experiment, runs or _FIRST_RUNS)
        while not runs and (effective := experiment.effective_runs(averages)) < _ENOUGH:
            growth = min(_AIM / max(effective, 1), _MOST_GROWTH, _USUAL_WORK / averages["work"].value / averages.runs)
            if growth < 2:
                break
            averages = self._averages(experiment, _FIRST_RUNS * math.floor(averages.runs * growth / _FIRST_RUNS))
        return averages, experiment.read(self._recipe.system, self.query, averages)

    def _averages(self, experiment: RareExperiment, runs: int) -> Averages:
        label = f"splitting for {self.query.subject.text}"
        return averages_of(self._recipe, experiment, runs, self._stream.branch(runs), self._executor, label)
