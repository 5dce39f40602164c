"""Eight out of ten independent Weibull units against RePyability: the long run, and a curve."""

from collections.abc import Iterator

import numpy as np

import flowgraph
from benchmarks.harness import Bench, require_close
from benchmarks.stopwatch import Stopwatch
from benchmarks.table import Row, slower

_TOLERANCE, _CURVE_TOLERANCE = 1e-10, 2e-5  # RePyability states up to 4e-6 for the curve of each unit
_UNITS, _NEEDED = 10, 8
_SCALES = (900, 1000)  # the first warms the imports, and shares no law with the second
_HORIZON = 5000


_PUMPS = f"""
    dist life = weibull(shape=2, scale=scale)
    dist repair = lognormal(mu=log(scale/18), sigma=0.5)
    part pump times {_UNITS} {{ running -> failed after life; failed -> running after repair }}
    output A = prob(pump.running >= {_NEEDED})
    output At(t) = prob(pump.running >= {_NEEDED}, t)
"""


def availability(watch: Stopwatch, times: np.ndarray | None) -> np.ndarray:
    for scale in _SCALES:
        model = flowgraph.loads(_PUMPS, scale=scale)
        with watch:
            value = model.value("A") if times is None else model.value("At(t)", t=times)
    return np.asarray(value)


def availability_again(watch: Stopwatch, times: np.ndarray | None) -> np.ndarray:
    """Time a model that has answered once, at new values of both laws."""
    model = flowgraph.loads(_PUMPS)
    for scale in _SCALES:
        with watch:
            value = model.value("A", scale=scale) if times is None else model.value("At(t)", t=times, scale=scale)
    return np.asarray(value)


def availability_by_repyability(watch: Stopwatch, times: np.ndarray | None) -> np.ndarray:
    from repyability import RepairableRBD
    from surpyval import LogNormal, Weibull

    for scale in _SCALES:
        laws = {
            "reliability": Weibull.from_params([scale, 2]),
            "repairability": LogNormal.from_params([np.log(scale / 18), 0.5]),
        }
        edges = [edge for unit in range(_UNITS) for edge in (("in", unit), (unit, "out"))]
        diagram = RepairableRBD(edges, dict.fromkeys(range(_UNITS), laws), k={"out": _NEEDED})
        with watch:
            value = diagram.mean_availability() if times is None else diagram.point_availability(times)
    return np.asarray(value)


def run(bench: Bench) -> Iterator[Row]:
    curve = np.linspace(0, _HORIZON, 5 if bench.tiny else 200)
    for work, times, tolerance in (
        ("the long run", None, _TOLERANCE),
        (f"a curve at {len(curve)} times", curve, _CURVE_TOLERANCE),
    ):
        peer = bench.measure(availability_by_repyability, times) if bench.has("repyability") else None
        for call, function in (("first call", availability), ("at new values", availability_again)):
            own = bench.measure(function, times)
            if peer:
                require_close(work, abs(own.answer - peer.answer).max(), 0, tolerance)
            yield slower(f"{_NEEDED} of {_UNITS} Weibull units, {work}, {call}", own, "RePyability", peer)
