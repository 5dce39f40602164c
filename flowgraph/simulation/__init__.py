"""Estimates from simulated runs of a clock model.

The runs follow the declarations and use nothing of the derivation, so they check the solver.
"""

from flowgraph.simulation.batches import split_precision
from flowgraph.simulation.estimates import CrossCheck, Estimate
from flowgraph.simulation.samples import AmountSample
from flowgraph.simulation.simulator import require_clocks, sample, simulate
from flowgraph.simulation.stepping import SteppedRun
from flowgraph.simulation.traces import Trace

__all__ = [
    "AmountSample",
    "CrossCheck",
    "Estimate",
    "SteppedRun",
    "Trace",
    "require_clocks",
    "sample",
    "simulate",
    "split_precision",
]
