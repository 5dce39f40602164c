"""Runs on common random numbers: the k-th life of a clock in a run is the same in all systems that are laid out alike.

Plain runs take their numbers from one buffer for each law, so the first difference between two systems shifts all that
follows. Here each clock of each run has a stream of its own, and each `rate` arrow has a clock of its own. See Law,
Simulation Modeling and Analysis, chapter 11.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import count

import numpy as np

from flowgraph.language.declarations import Declarations, Trigger
from flowgraph.language.freezing import with_arrows, with_frozen
from flowgraph.numeric.laws.families import exponential_law
from flowgraph.simulation.kernel.records import EXPONENTIAL, UNIFORM
from flowgraph.simulation.layout import Layout
from flowgraph.simulation.parts import PartsModel
from flowgraph.simulation.runs import Runs
from flowgraph.simulation.statistics import NamedSubject, RunQuery, Statistic, Tally

_FIRST_VARIATES, _LATER_VARIATES = 32, 512  # of a stream: drawn for all runs at once, and then for one that needs more
_MOST_VARIATES = 2**22  # first ones of a batch, which is 32 MB


class CommonModel(PartsModel):
    """A system, with one part `frozen` or none, whose runs follow those of the others that are made from it."""

    def __init__(self, original: PartsModel, frozen: str | None) -> None:
        layout, self._original = original.layout, original
        system = layout.system if frozen is None else with_frozen(layout.system, frozen)
        laws, arrows = dict(layout.laws), list(system.arrows)
        for number, arrow in enumerate(arrows):
            if arrow.trigger is Trigger.RATE:
                name = f"rate #{number}"
                laws[name] = exponential_law(name, 1)
                arrows[number] = replace(arrow, trigger=Trigger.AFTER, clock=name, speed=arrow.rate, rate=None)
        super().__init__(Layout(Declarations(system=with_arrows(system, arrows)), layout.number, laws, ""))

    @cached_property
    def most_runs(self) -> int:
        clocks = sum(size * len(self.layout.slots[owner]) for owner, size in self.layout.sizes.items())
        return max(min(self._original.most_runs, _MOST_VARIATES // _FIRST_VARIATES // (clocks + 2)), 2)

    def settling_time(self, rng: np.random.Generator) -> tuple[float, float]:
        """Return the original's, so that all are measured over the same stretches."""
        return self._original.settling_time(rng)

    def runs(
        self, rng: np.random.Generator, size: int, tallies: Sequence[Tally], query: RunQuery[Statistic], is_trial: bool
    ) -> Runs:
        if is_trial:
            return super().runs(rng, size, tallies, query, is_trial)
        return _CommonRuns(self.layout, rng, size, tallies, self.ends(query, tallies))


class _CommonRuns(Runs):
    """To the kernel each clock has a law of its own. It takes one run at a time, with that run's variates."""

    def __init__(
        self,
        layout: Layout,
        rng: np.random.Generator,
        size: int,
        tallies: Sequence[Tally],
        ends: Sequence[NamedSubject],
    ) -> None:
        super().__init__(layout, rng, size, tallies, ends)
        laws = [UNIFORM, EXPONENTIAL, *self.arrays.clocks["law"][0].tolist()]
        self.arrays.clocks["law"] = np.arange(EXPONENTIAL + 1, len(laws))
        self.tables = copy.copy(self.tables)
        self.tables.laws = [self.tables.laws[law] for law in laws]
        self.arrays = self.arrays._replace(laws=self.arrays.laws[laws], variates=np.empty(len(laws) * _LATER_VARIATES))
        self._seed, self._pauses, self._pause = int(rng.integers(2**63)), count(), 0
        self._streams: dict[int, np.random.Generator] = {}  # of the present run, beyond their first variates

    def _step(self, runs: np.ndarray) -> None:
        """After each pause the streams begin anew, which brings runs that have drifted apart into step again."""
        arrays, streams = self.arrays, range(len(self.arrays.laws))
        self._pause, firsts = next(self._pauses), np.empty((len(streams), len(self.head), _FIRST_VARIATES))
        rng = np.random.default_rng([self._seed, self._pause])
        for stream in streams:
            self._draw_into(firsts[stream].reshape(-1), stream, rng)
        filled, buffers = arrays.laws.copy(), arrays.variates.reshape(len(streams), -1)[:, :_FIRST_VARIATES]
        filled["next"] = _LATER_VARIATES * np.array(streams)
        filled["stop"] = filled["next"] + _FIRST_VARIATES
        for run in runs[:, None]:
            arrays.laws[:], buffers[:], self._streams = filled, firsts[:, run[0]], {}
            super()._step(run)

    def _refill(self, index: int) -> None:
        if index not in self._streams:
            run = int(self.arrays.control["run"][0])
            self._streams[index] = np.random.default_rng([self._seed, self._pause, 1 + run, index])
        start, stop = index * _LATER_VARIATES, (index + 1) * _LATER_VARIATES
        self._draw_into(self.arrays.variates[start:stop], index, self._streams[index])
        self.arrays.laws["next"][index], self.arrays.laws["stop"][index] = start, stop
