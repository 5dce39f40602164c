"""Estimates from simulated runs of a clock model.

The runs follow the declarations and use nothing of the derivation, so they check the solver.
"""

from flowgraph.simulation.batches import split_precision
from flowgraph.simulation.estimates import Estimate, Verdict
from flowgraph.simulation.simulator import require_clocks, simulate

__all__ = ["Estimate", "Verdict", "require_clocks", "simulate", "split_precision"]
