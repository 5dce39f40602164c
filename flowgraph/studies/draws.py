"""Draws of a model's uncertain parameters, and expressions at those draws.

Each replicate is a Sobol' sequence with a scrambling of its own. Its points fill the unit cube more evenly than random
ones, while the replicates are independent, so that their spread shows the error (Owen, Monte Carlo Theory, Methods and
Examples, chapter 17). A parameter has one coordinate, which its law's quantile function turns into its value.
"""

import math
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from numbers import Integral
from typing import NamedTuple

import numpy as np
import sympy as sp

from flowgraph.errors import FlowgraphError, LimitError, UsageError
from flowgraph.expressions import symbols_in
from flowgraph.numeric.laws.law import Distribution
from flowgraph.solver import Solver
from flowgraph.studies.batches import evaluate
from flowgraph.studies.points import Columns, Numbers, StudiedExpression
from flowgraph.studies.variables import Variables, with_sources

REPLICATES = 16  # at least; an error from so many is itself known to about a fifth
MOST_SAMPLES = 2**22
CHUNK = 2**22  # the most coordinates that are held at a time
_HALF_STEP = 2.0**-31  # SciPy's points are multiples of 2^-30, and at 0 a quantile would be the end of its law's range


class SampleSizes(NamedTuple):
    """The draws that a study takes unasked. They follow from the model and not the clock, so that a seed repeats."""

    usual: int
    in_band: int  # at each point of a sweep
    for_indices: int  # at least; with fewer, Sobol' indices are mostly noise
    most: int  # in search of a precision


_FOR_ARITHMETIC = SampleSizes(2**19, 2**12, 2**10, MOST_SAMPLES)  # three digits of a 95% quantile, within a second
_FOR_ARRAYS = SampleSizes(2**12, 2**9, 2**9, 2**18)  # where arrays of draws go through integrals
_FOR_SOLVES = SampleSizes(2**8, 2**7, 2**6, 2**14)  # where each draw is solved by itself; about a percent of a mean
_USUAL_COORDINATES = 2**21  # a formula grows with its parameters, so one with many gets fewer draws


def power_below(x: float) -> int:
    """Return the largest power of 2 up to x, or 1."""
    return 2 ** int(math.log2(max(x, 1)))


class Sampler:
    """The points of one study. All the cases of a model get the same ones, so that their differences are sharp."""

    def __init__(self, solver: Solver, samples: int | None, seed: int, executor: Executor | None) -> None:
        from scipy.stats import qmc

        if samples is not None and not (isinstance(samples, Integral) and REPLICATES <= samples <= MOST_SAMPLES):
            raise UsageError(f"the samples must be from {REPLICATES} to {MOST_SAMPLES:,}, not {samples!r}")
        if not (isinstance(seed, Integral) and seed >= 0):
            raise UsageError(f"the seed must be a whole number from 0 up, not {seed!r}")
        self.samples: int | None = samples
        self.seed: int = seed
        self.executor: Executor | None = executor
        self.names: list[str] = uncertain_names(solver)
        if not self.names:
            hint = "declare one as in: param lam ~ lognormal(mean=2e-5, error_factor=3); --set makes it certain"
            raise UsageError("the model has no uncertain parameter", hint=hint)
        if 2 * len(self.names) > qmc.Sobol.MAXDIM:
            raise LimitError(f"at most {qmc.Sobol.MAXDIM // 2:,} parameters can be uncertain")
        self._sequences: list[qmc.Sobol] = []

    def shape(self, usual: int) -> tuple[int, int]:
        """Return the replicates, and the points in each. Those are a power of 2, for only then are they even."""
        samples = self.samples or usual
        size = power_below(samples / REPLICATES)
        return math.ceil(samples / size), size

    def points(self, replicates: int, start: int, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Return some points of each replicate, as arrays by replicate, point and name.

        The second array is independent of the first, as Sobol' indices need.
        """
        from scipy.stats import qmc

        for number in range(len(self._sequences), replicates):
            self._sequences.append(qmc.Sobol(2 * len(self.names), rng=np.random.default_rng([self.seed, number])))
        taken = []
        for sequence in self._sequences[:replicates]:
            if sequence.num_generated > start:
                sequence.reset()
            if sequence.num_generated < start:
                sequence.fast_forward(start - sequence.num_generated)
            taken.append(sequence.random(size) + _HALF_STEP)
        first, second = np.split(np.array(taken), 2, axis=2)
        return first, second


def uncertain_names(solver: Solver) -> list[str]:
    """Return the parameters that are uncertain in the model or in any of its cases."""
    names: list[str] = []
    for case in solver.cases:
        with suppress(FlowgraphError):  # it is told when that case is asked for
            names += (x.name for x in solver.in_case(case).model.uncertain)
    return list(dict.fromkeys([*names, *(x.name for x in solver.model.uncertain)]))


class Drawn:
    """Some terms of one model at a sampler's points. The names of `fixed` are set from outside, and so are not drawn.

    `inputs` are the uncertain parameters that matter to the terms, each after those on which its law depends.
    """

    def __init__(
        self, sampler: Sampler, solver: Solver, terms: Sequence[StudiedExpression], fixed: dict[str, complex]
    ) -> None:
        self.sampler = sampler
        known = Variables(solver, terms, fixed)
        known.require_values()
        self._solver = known.solver
        self._laws = {x: law for x, law in self._solver.model.uncertain.items() if x.name not in fixed}
        used = [x for x in self._laws if known.is_used(x.name)]
        self.inputs = [x.name for x in self._in_order(used, ())]
        means = {x.name: self._solver.evaluate(x, {}).scalars()[0] for x in used}
        self.variables = Variables(self._solver, terms, fixed | means)
        if self.variables.is_costly(list(means)):
            self.sizes = _FOR_SOLVES
        elif self.variables.is_arithmetic:
            usual = min(_FOR_ARITHMETIC.usual, power_below(_USUAL_COORDINATES / max(len(means), 1)))
            self.sizes = _FOR_ARITHMETIC._replace(usual=max(usual, _FOR_ARRAYS.usual))
        else:
            self.sizes = _FOR_ARRAYS

    def _in_order(self, symbols: Iterable[sp.Symbol], underway: tuple[sp.Symbol, ...]) -> list[sp.Symbol]:
        ordered: list[sp.Symbol] = []
        for x in symbols:
            if x in underway:
                raise UsageError(f"the law of {x} depends on {x} itself")
            sources = with_sources(self._solver.model, symbols_in(self._laws[x])) & self._laws.keys()
            ordered += [*self._in_order(sorted(sources, key=str), (*underway, x)), x]
        return list(dict.fromkeys(ordered))

    def at(self, points: np.ndarray, fixed: Columns, activity: str = "sampling") -> dict[StudiedExpression, Numbers]:
        """Return each term at points of the unit cube, whose last axis is that of the sampler's names."""
        shape = np.broadcast_shapes(points.shape[:-1], *(column.shape for column in fixed.values()))
        values = {sp.Symbol(name): column for name, column in fixed.items()}
        places = {name: k for k, name in enumerate(self.sampler.names)}
        for name in self.inputs:
            law = self._solver.evaluator.distribution(self._laws[sp.Symbol(name)], values)
            values[sp.Symbol(name)] = _variates(law, points[..., places[name]])
        columns = {name: np.broadcast_to(values[sp.Symbol(name)], shape).ravel() for name in self.variables.names}
        found = evaluate(self.variables, columns, math.prod(shape), self.sampler.executor, activity)
        return {term: Numbers(*(part.reshape(shape) for part in numbers)) for term, numbers in found.items()}


def _variates(law: Distribution, uniforms: np.ndarray) -> np.ndarray:
    """Return draws of a law by inversion. Each component of a mixture takes its share of the unit interval."""
    drawn, below = np.zeros(()), np.zeros(())
    for weight, time in law.atoms:
        drawn, below = np.where(uniforms >= below, time.value, drawn), below + weight.value
    for weight, density in law.parts:
        with np.errstate(all="ignore"):
            own = density.ppf(np.clip((uniforms - below) / weight.value, _HALF_STEP, 1 - _HALF_STEP))
        drawn, below = np.where(uniforms >= below, own, drawn), below + weight.value
    return drawn
