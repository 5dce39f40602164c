"""The difference that freezing a part makes to a result, from pairs of runs on common random numbers.

Both systems go through the same batches. The estimate is the difference of their results over all runs, and its
standard error comes from the spread of the batches' own differences.
"""

import copy
import math
from concurrent.futures import Executor
from functools import lru_cache, partial, reduce
from typing import NamedTuple, cast

import numpy as np
import sympy as sp

from flowgraph.errors import SolveError
from flowgraph.expressions import substitute
from flowgraph.parallel import run_jobs
from flowgraph.simulation.averages import Averages
from flowgraph.simulation.batches import Recipe, Stream
from flowgraph.simulation.common_runs import CommonModel
from flowgraph.simulation.estimates import Estimate
from flowgraph.simulation.estimators import estimator_of, measures_in, setting_of
from flowgraph.simulation.experiment import UNSEEN_RUNS, Experiment, Reading
from flowgraph.simulation.parts import PartsModel
from flowgraph.simulation.simulator import experiment_for
from flowgraph.simulation.statistics import RunQuery, Statistic
from flowgraph.solver import Solver

USUAL_PAIRS = 10_000  # at most; a run on common numbers takes several times as long as a plain one
_FEWEST_BATCHES = 25  # which give the standard error to about 15%
_SMALLEST_BATCH = 2


class _Results(NamedTuple):
    """An expression's value over all runs and in each batch. With a `doubt`, too few runs bear on it."""

    whole: float
    by_batch: np.ndarray
    doubt: SolveError | None


@lru_cache(maxsize=8)
def _system(recipe: Recipe, frozen: str | None) -> CommonModel:
    return CommonModel(cast(PartsModel, recipe.system), frozen)


def _batch(recipe: Recipe, frozen: str | None, experiment: Experiment, size: int, stream: Stream) -> Averages:
    with np.errstate(all="ignore"):
        return experiment.summary(*experiment.batch(_system(recipe, frozen), stream.generator(), size))


class PairedRuns:
    """About so many `runs` of a system for an expression, to which those with a frozen part are compared."""

    def __init__(self, solver: Solver, text: str, runs: int, seed: int, executor: Executor | None) -> None:
        self._solver, self._expr, self._executor = solver, solver.query(text).expression, executor
        self._stream = Stream(seed).branch(len(measures := measures_in(self._expr)))  # which plain runs leave unused
        self._recipes = {measure: Recipe(solver, setting_of(measure)[0], "") for measure in measures}
        most = min((_system(recipe, None).most_runs for recipe in self._recipes.values()), default=runs)
        self._size = min(max(runs // _FEWEST_BATCHES, _SMALLEST_BATCH), most)
        self._batches = max(runs // self._size, _FEWEST_BATCHES)
        self._original = self._results(None)
        if self._original.doubt:
            raise self._original.doubt

    def improvement(self, part: str) -> Estimate:
        """Return the result less its value with the part frozen."""
        original, frozen, runs = self._original, self._results(part), self._batches * self._size
        value, method = original.whole - frozen.whole, f"simulation of {runs:,} pairs of runs on common random numbers"
        if math.isinf(value):
            return Estimate(value, 0.0, method, runs)
        with np.errstate(all="ignore"):
            spreads = [np.std(x, ddof=1) for x in (original.by_batch - frozen.by_batch, original.by_batch)]
        error, own_error = (float(spread) / math.sqrt(self._batches) for spread in spreads)
        if not math.isfinite(value + error):
            raise SolveError("the difference has no value that runs can show")
        # Pairs may all agree only because the runs in which the part matters are rare. This is what one such would add.
        one_run = max(own_error / math.sqrt(runs), own_error**2 / max(abs(original.whole), own_error or 1))
        return Estimate(value, math.hypot(error, UNSEEN_RUNS * one_run), method, runs)

    def _results(self, frozen: str | None) -> _Results:
        symbols = sp.numbered_symbols("simulated_statistic_", cls=sp.Dummy)
        estimators, values, doubt = {}, dict[sp.Symbol | str, np.ndarray](), None
        for measure, recipe in self._recipes.items():
            system = _system(recipe, frozen)
            estimators[measure], queries = estimator_of(self._solver, system, measure, symbols)
            for symbol, query in queries.items():
                known = system.known_value(query)
                readings = self._readings(recipe, frozen, query) if known is None else [known]
                values[symbol] = np.array([x.quantity.value if isinstance(x, Reading) else x for x in readings])
                doubt = doubt or (readings[0].doubt if isinstance(readings[0], Reading) else None)
        numbers = self._solver.evaluator.number(substitute(self._expr, estimators), values).value
        whole, *by_batch = np.broadcast_to(np.real(numbers), 1 + self._batches).tolist()
        return _Results(whole, np.array(by_batch), doubt)

    def _readings(self, recipe: Recipe, frozen: str | None, query: RunQuery[Statistic]) -> list[Reading | float]:
        """Return the statistic over all runs, and then in each batch."""
        system, streams = _system(recipe, frozen), [self._stream.branch(k) for k in range(self._batches)]
        with np.errstate(all="ignore"):
            experiment = experiment_for(query.statistic)(system, [query], self._stream.generator())
            while True:
                job = partial(_batch, recipe, frozen, experiment, self._size)
                batches = list(run_jobs(job, streams, self._batches, self._executor))
                merged = reduce(lambda total, batch: total.merge(batch), batches[1:], copy.deepcopy(batches[0]))
                if (better := experiment.replacement(merged)) is None:
                    return [experiment.read(system, query, averages) for averages in (merged, *batches)]
                experiment = better
