"""Compiled results of clock models over many maintenance ages, against a loop over scipy's quad."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.integrate import quad

import flowgraph
from benchmarks import GALLERY
from benchmarks.harness import Bench, require_close
from benchmarks.stopwatch import Stopwatch
from benchmarks.table import Row, faster

TOLERANCE = 1e-8

# The defaults of models/osaki_model1.sfg.
NEED, RELEASE, SHAPE, SCALE = 0.1, 2.0, 2.5, 100.0
REPAIRED, MAINTAINED = (0.25 / (0.25 + NEED)) ** 2, math.exp(-0.5 * NEED)  # the probabilities, before a need


def _survival(t: float) -> float:
    return math.exp(-((t / SCALE) ** SHAPE))


def _idle(t: float) -> float:
    return (RELEASE + NEED * math.exp(-(NEED + RELEASE) * t)) / (NEED + RELEASE)


def _fails_idle(t: float) -> float:
    hazard = (t / SCALE) ** SHAPE
    return _idle(t) * SHAPE * hazard / t * math.exp(-hazard)


def _mean_time(t0: float) -> float:
    """The paper's (12), reduced to the two integrals that it needs."""
    working = quad(_survival, 0, t0, epsabs=0, epsrel=TOLERANCE)[0]
    to_repair = quad(_fails_idle, 0, t0, epsabs=0, epsrel=TOLERANCE)[0]
    to_maintenance = _idle(t0) * _survival(t0)
    stopped = (to_repair * (1 - REPAIRED) + to_maintenance * (1 - MAINTAINED)) / NEED
    return (working + stopped) / (1 - to_repair * REPAIRED - to_maintenance * MAINTAINED)


def _cost(age: float) -> float:
    """The cost rate of models/flehinger_age.sfg, at its defaults."""

    def survival(t: float) -> float:
        return math.exp(-((t / 10) ** 2.5))

    return (5 * (1 - survival(age)) + survival(age)) / quad(survival, 0, age, epsabs=0, epsrel=TOLERANCE)[0]


class Ages(NamedTuple):
    """An output over a range of one parameter, and how many times as fast as the loop it should be."""

    model: str
    output: str
    parameter: str
    span: tuple[float, float]
    by_hand: Callable[[float], float]


_CASES = [
    Ages("osaki_model1_clocks", "T0", "t0", (5, 200), _mean_time),
    Ages("osaki_model1", "T0", "t0", (5, 200), _mean_time),
    Ages("flehinger_age", "cost", "T", (0.5, 20), _cost),
]


def by_quad(watch: Stopwatch, ages: list[float], by_hand: Callable[[float], float] = _mean_time) -> list[float]:
    by_hand(ages[0])
    with watch:
        return [by_hand(age) for age in ages]


def compiled(watch: Stopwatch, ages: list[float], case: Ages) -> list[float]:
    function = flowgraph.load(GALLERY / f"{case.model}.sfg").compile(case.output)
    for values in (np.array(case.span), np.array(ages)):
        with watch:
            found = function(**{case.parameter: values})
    return found.tolist()


def run(bench: Bench) -> Iterator[Row]:
    for case in _CASES:
        ages = np.linspace(*case.span, 5 if bench.tiny else 5000).tolist()
        own, other = bench.measure(compiled, ages, case), bench.measure(by_quad, ages, case.by_hand)
        for age, found, expected in zip(ages, own.answer, other.answer, strict=True):
            require_close(f"{case.output} at {case.parameter} = {age}", found, expected, TOLERANCE * expected)
        work = f"{case.model}, compiled {case.output} at {len(ages):,} values of {case.parameter}"
        yield faster(work, own, "a loop over quad", other)
