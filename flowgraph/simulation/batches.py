"""Running an experiment in batches, each with its own seed, here or on workers; and how many runs it gets.

For a given precision, the half-width of the 95% interval must be a share of the value, so

    runs needed = runs made * (half-width / (share * |value|))^2.

Each round starts anew with the number of runs that the last one calls for, so the result is that of `--runs` with that
number. This is the sequential procedure for a relative error (Law, Simulation Modeling and Analysis, chapter 9).
"""

import math
import pickle
import re
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from flowgraph.errors import LimitError, UsageError
from flowgraph.expressions import substitute
from flowgraph.language.settings import Setting
from flowgraph.parallel import run_jobs
from flowgraph.progress import progress
from flowgraph.simulation.averages import Averages
from flowgraph.simulation.estimates import Estimate
from flowgraph.simulation.experiment import Experiment, TooRare
from flowgraph.simulation.layout import Layout
from flowgraph.simulation.simulable import Simulable, number_of
from flowgraph.solver import Solver

BATCH = 10_000  # runs; enough to hide the cost of a NumPy call, and few enough to stay in the cache
_USUAL_EVENTS = 20_000_000  # about a second's work
_USUAL_RUNS = (1_000, 100_000)  # which give a mean to about 3% and 0.3% of one run's spread

# Running to a precision
MOST_WORK = 1e9  # events of a flat model in one round, which is about a minute on one core
_FIRST_RUNS = 1_000  # enough to tell the spread, and so the runs that are needed
_MARGIN = 1.2  # on the runs needed, since the spread is itself an estimate and a further round would repeat the work
_MOST_GROWTH = 100  # in one round; a spread from few runs may overstate the need by far
_GROWTH_IF_RARE = 10


@dataclass(eq=False)
class Recipe:
    """How to make a system. A worker makes its own, once, since a law may hold generated code."""

    solver: Solver
    bindings: frozenset[tuple[sp.Symbol, sp.Expr]]  # other values for parameters
    start: str  # the first state of a flat model

    @cached_property
    def layout(self) -> Layout:
        solver, model, bindings = self.solver, self.solver.model, dict(self.bindings)
        number = cache(lambda expr: number_of(solver, substitute(expr, bindings)))
        used = dict.fromkeys(arrow.clock for arrow in model.arrows if arrow.clock)
        with np.errstate(all="ignore"):
            laws = {name: solver.evaluator.distribution(substitute(model.laws[name], bindings)) for name in used}
            return Layout(model, number, laws, self.start)

    @cached_property
    def system(self) -> Simulable:
        from flowgraph.simulation.flat.model import FlatModel  # these load numba
        from flowgraph.simulation.parts import PartsModel

        # What a flat model's arrows prove does not allow for kept ages.
        is_listed = self.layout.is_flat and not any(arrow.keep for arrow in self.layout.arrows)
        with np.errstate(all="ignore"):
            return FlatModel(self.layout) if is_listed else PartsModel(self.layout)

    @cached_property
    def _pickle(self) -> bytes:
        return pickle.dumps((self.solver, self.bindings, self.start))

    def __reduce__(self) -> tuple[Callable[[bytes], "Recipe"], tuple[bytes]]:
        return _unpickle, (self._pickle,)


@lru_cache(maxsize=4)
def _unpickle(data: bytes) -> Recipe:
    return Recipe(*pickle.loads(data))


class Stream(NamedTuple):
    """A source of random numbers. Those with different paths are independent."""

    seed: int
    path: tuple[int, ...] = ()

    def branch(self, index: int) -> "Stream":
        return Stream(self.seed, (*self.path, index))

    def generator(self) -> np.random.Generator:
        return np.random.Generator(np.random.SFC64(np.random.SeedSequence(self.seed, spawn_key=self.path)))


def usual_runs(system: Simulable, experiment: Experiment) -> int:
    """Return a round number of runs that takes about a second."""
    runs = int(np.clip(_USUAL_EVENTS / (max(experiment.events_per_run, 1) * system.event_cost), *_USUAL_RUNS))
    return runs - runs % 10 ** int(math.log10(runs))


def _batch(job: tuple[Recipe, Experiment, Stream, int]) -> Averages:
    recipe, experiment, stream, size = job
    with np.errstate(all="ignore"):
        return experiment.summary(*experiment.batch(recipe.system, stream.generator(), size))


def averages_of(
    recipe: Recipe, experiment: Experiment, runs: int, stream: Stream, executor: Executor | None, label: str
) -> Averages:
    """Return the averages over all runs. The batches are merged in order, so the workers do not affect the result."""
    if runs > experiment.most_runs:
        raise LimitError(f"a spread keeps the value of each run, so it takes at most {experiment.most_runs:,} runs")
    size = min(BATCH, experiment.batch_size(recipe.system))
    firsts = range(0, runs, size)
    jobs = ((recipe, experiment, stream.branch(k), min(size, runs - first)) for k, first in enumerate(firsts))
    with progress(f"{label}, runs", runs) as report:
        batches = run_jobs(_batch, jobs, len(firsts), executor)
        total = next(batches)
        for batch in batches:
            report(total.merge(batch).runs)
    return total


def share_of(precision: float | str) -> float:
    """Return the precision as a share of the value.

    >>> share_of("1%"), share_of("0.02"), share_of(0.03)
    (0.01, 0.02, 0.03)
    """
    text = str(precision).strip()
    try:
        share = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        share = math.nan
    if not 0 < share < 1:
        raise UsageError(f"the precision must be a share above 0 and below 1, such as 1% or 0.01, not {text}")
    return share


def split_precision(solver: Solver, text: str, values: Mapping[str, Setting]) -> tuple[str | None, dict[str, Setting]]:
    """Return the precision among these keywords, and the rest. A name that the model has a use for stays a setting."""
    others = {name: value for name, value in values.items() if name != "precision"}
    if (precision := values.get("precision")) is None:
        return None, others
    is_named = "precision" in (*solver.reader.settable(), *re.findall(r"\w+", text))
    if is_named and not str(precision).strip().endswith("%"):
        return None, dict(values)
    return str(precision), others


def to_precision(
    attempt: Callable[[int], Estimate], share: float, most_runs: int | None, work_per_run: Callable[[], float]
) -> Estimate:
    """Return the first estimate that is precise enough, or else that of the most runs, with its `shortfall`."""

    def limit() -> int:
        return most_runs or int(MOST_WORK / work_per_run())

    runs = min(_FIRST_RUNS, most_runs or _FIRST_RUNS)
    while True:
        try:
            estimate = attempt(runs)
        except TooRare:
            if runs >= limit():
                raise
            runs = min(runs * _GROWTH_IF_RARE, limit())
            continue
        half_width = estimate.interval[1] - estimate.value if estimate.error else 0.0
        if half_width <= share * abs(estimate.value):
            return estimate
        reached = half_width / abs(estimate.value) if estimate.value else math.inf
        growth = _MARGIN * (reached / share) ** 2
        if runs * _MARGIN > limit():
            shortfall = f"is known to {100 * reached:.2g}%, not {100 * share:g}%, at the limit of {runs:,} runs"
            mend = f"; it needs --runs {runs * growth:.0f} or so" if estimate.value else ""
            return replace(estimate, shortfall=shortfall + mend)
        runs = min(math.ceil(runs * min(growth, _MOST_GROWTH)), limit())
