"""A study of a fault tree's uncertainty, against NumPy's mean and quantiles of that tree's formula.

The trees are an `or` of pairs, each of two events with lognormal rates. The script draws the same points, and gives
neither errors nor Sobol' indices.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special
from scipy.stats import qmc

import flowgraph
from benchmarks.harness import Bench, require_close
from benchmarks.stopwatch import Stopwatch
from benchmarks.table import Row, slower

_MEAN, _ERROR_FACTOR, _YEAR = 1e-5, 3, 8760
_STANDARD_ERRORS = 8  # of the study's mean; the script's has about as much
_TREE = f"""
param n
for i in 1..n {{
    param r[i] ~ lognormal(mean={_MEAN}, error_factor={_ERROR_FACTOR})
    part e[i] {{ ok -> failed rate r[i] }}
}}
output Q = prob(atleast(1, e[2*i - 1].failed and e[2*i].failed for i in 1..n/2), {_YEAR})
"""


def study(watch: Stopwatch, events: int, samples: int) -> tuple[float, float]:
    for size, count in ((2, 16), (events, samples)):  # the first warms the imports
        with watch:
            found = flowgraph.loads(_TREE, n=size).uncertainty("Q", samples=count)
    return found.mean, found.error


def by_hand(watch: Stopwatch, events: int, samples: int) -> float:
    with watch:
        sigma = np.log(_ERROR_FACTOR) / special.ndtri(0.95)
        points = qmc.Sobol(events, rng=0).random_base2(int(np.ceil(np.log2(samples))))
        failed = -np.expm1(-_YEAR * _MEAN * np.exp(sigma * special.ndtri(points) - sigma**2 / 2))
        top = 1 - np.prod(1 - failed[:, ::2] * failed[:, 1::2], axis=1)
        np.quantile(top, [0.05, 0.5, 0.95])
        return float(top.mean())


def run(bench: Bench) -> Iterator[Row]:
    for events, samples in [(2, 256)] if bench.tiny else [(4, 100_000), (100, 10_000)]:
        own, script = bench.measure(study, events, samples), bench.measure(by_hand, events, samples)
        require_close("the mean", own.answer[0], script.answer, _STANDARD_ERRORS * own.answer[1])
        yield slower(f"uncertainty of {events} events, {samples:,} samples", own, "NumPy, for this tree", script)
