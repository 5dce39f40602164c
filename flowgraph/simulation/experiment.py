"""What the three kinds of experiment share: their duties, and the readings that they give."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from flowgraph.errors import SolveError
from flowgraph.simulation.averages import Averages, Columns, Linear
from flowgraph.simulation.simulable import Simulable
from flowgraph.simulation.statistics import RunQuery, Statistic, StatisticT

TRIAL_RUNS = 256  # enough to judge the length of a run, and cheap beside a batch
FEWEST_EFFECTIVE_RUNS = 10  # the usual rule of thumb for taking a count as normal
_AMPLE_RUNS = 400  # effective runs that give ±10%
_RARE_SHARE = 0.01  # of the runs; splitting costs more than it gains where more of them bear on a statistic
_RULE_OF_THREE = 3  # what none of n runs shows has a probability below 3/n, at 95%
UNSEEN_RUNS = 2  # the error allows for this many runs of a kind that did not turn up


class TooRare(SolveError):
    """Too few runs bear on a statistic. More runs may mend that."""


@dataclass(frozen=True)
class Reading:
    """A statistic's estimate. `unseen` adds to its error. With a `doubt`, the error itself cannot be trusted."""

    quantity: Linear
    unseen: float = 0.0
    doubt: SolveError | None = None
    is_rare: bool = False  # so that splitting should do better

    def scaled(self, factor: float) -> "Reading":
        return replace(self, quantity=self.quantity * factor, unseen=self.unseen * factor)


class Experiment(ABC, Generic[StatisticT]):
    """A way to run a system for some queries. It holds plain numbers only, so that it can go to a worker."""

    events_per_run: float
    summary: type[Averages] = Averages  # what is kept of the runs
    most_runs = math.inf

    def __init__(self, system: Simulable, queries: Sequence[RunQuery[StatisticT]], rng: np.random.Generator) -> None:
        """A subclass also plans the experiment here, with trial runs."""
        self._queries = queries

    @abstractmethod
    def batch(self, system: Simulable, rng: np.random.Generator, size: int) -> tuple[Columns, int]:
        """Return what each run reports, and the number of events."""

    def batch_size(self, system: Simulable) -> int:
        """Return the most runs in a batch."""
        return system.most_runs

    def replacement(self, averages: Averages) -> "Experiment[StatisticT] | None":
        """Return an experiment to make instead, if these averages show that this one will not do."""
        return None

    @abstractmethod
    def read(self, system: Simulable, query: RunQuery[StatisticT], averages: Averages) -> Reading | float:
        """Return a query's estimate, or a number that the runs have proved."""


def reward_columns(query: RunQuery[Statistic], amounts: np.ndarray) -> Columns:
    """Return the amounts, and for a reward also their sizes, which tell how many runs count where signs cancel."""
    return {query: amounts, (query, "size"): abs(amounts)} if query.subject.is_reward else {query: amounts}


def mean_reading(system: Simulable, query: RunQuery[Statistic], averages: Averages, full_size: float = 1.0) -> Reading:
    """Return the mean of a query's column. `full_size` is what a run might have reported, if all report 0."""
    if not system.is_random:
        return Reading(averages[query])
    sizes = (query, "size") if query.subject.is_reward else query
    unseen = UNSEEN_RUNS * (averages.typical_size(sizes) or full_size) / averages.runs
    effective = averages.effective_runs(sizes)
    doubt = too_rare(query, effective, averages.runs) if round(effective) < FEWEST_EFFECTIVE_RUNS else None
    return Reading(averages[query], unseen, doubt, is_rare(effective, averages.runs))


def is_rare(effective: float, runs: int) -> bool:
    """Whether a statistic on which so many of the runs bear is one for splitting."""
    return effective < min(_AMPLE_RUNS, _RARE_SHARE * runs)


def too_rare(query: RunQuery[Statistic], effective: float, runs: int) -> TooRare:
    what = f"{query.measure} of {query.subject.text}"
    if not effective:
        bound = min(_RULE_OF_THREE / runs, 1)
        return TooRare(
            f"{query.subject.text} is too rare to estimate its {query.measure}, or impossible: "
            f"none of {runs:,} runs shows it",
            hint=f"its probability in a run is below {bound:.1g}, at 95%; raise --runs, or use solve",
        )
    count = max(round(effective), 1)
    return TooRare(
        f"the {what} rests on an event too rare to estimate: only {count} of {runs:,} runs bear on it",
        hint="raise --runs, or use solve",
    )
