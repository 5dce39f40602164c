"""Signal-flow and Markov renewal models, from a short text file to formulas, numbers and pictures."""

from importlib import import_module
from typing import TYPE_CHECKING

from flowgraph.errors import (
    AccuracyWarning,
    ConditionWarning,
    FlowgraphError,
    LimitError,
    ModelError,
    ModelWarning,
    SolveError,
    UsageError,
)
from flowgraph.version import __version__ as __version__

if TYPE_CHECKING:
    from IPython.core.interactiveshell import InteractiveShell

    from flowgraph.display.explain import Explanation
    from flowgraph.graph import Formula, Route
    from flowgraph.model import Model, convert_file, from_networkx, load, loads
    from flowgraph.policies.general import GeneralPolicy, general_policy
    from flowgraph.results import Plan, PlanStep, Result
    from flowgraph.simulation import AmountSample, Estimate, SteppedRun, Trace
    from flowgraph.studies.cut_sets import CutSets
    from flowgraph.studies.importance import Importance
    from flowgraph.studies.optimum import Optimum
    from flowgraph.studies.requirements import Verdict
    from flowgraph.studies.sensitivity import Effect, Sensitivity
    from flowgraph.studies.stability import Poles, Stability
    from flowgraph.studies.sweep import Sweep
    from flowgraph.studies.uncertainty import Uncertainty

__all__ = [
    "AccuracyWarning",
    "AmountSample",
    "ConditionWarning",
    "CutSets",
    "Effect",
    "Estimate",
    "Explanation",
    "FlowgraphError",
    "Formula",
    "GeneralPolicy",
    "Importance",
    "LimitError",
    "Model",
    "ModelError",
    "ModelWarning",
    "Optimum",
    "Plan",
    "PlanStep",
    "Poles",
    "Result",
    "Route",
    "Sensitivity",
    "SolveError",
    "Stability",
    "SteppedRun",
    "Sweep",
    "Trace",
    "Uncertainty",
    "UsageError",
    "Verdict",
    "convert_file",
    "from_networkx",
    "general_policy",
    "load",
    "loads",
]

# These load on first use, and SymPy and SciPy with them, so that `flowgraph --help` is quick.
_MODULE_OF = {
    **dict.fromkeys(("Model", "convert_file", "from_networkx", "load", "loads"), "model"),
    **dict.fromkeys(("GeneralPolicy", "general_policy"), "policies.general"),
    **dict.fromkeys(("Plan", "Result", "PlanStep"), "results"),
    **dict.fromkeys(("Poles", "Stability"), "studies.stability"),
    "CutSets": "studies.cut_sets",
    "Importance": "studies.importance",
    "Effect": "studies.sensitivity",
    **dict.fromkeys(("Estimate", "SteppedRun", "AmountSample", "Trace"), "simulation"),
    "Explanation": "display.explain",
    "Formula": "graph",
    "Optimum": "studies.optimum",
    "Route": "graph",
    "Sensitivity": "studies.sensitivity",
    "Sweep": "studies.sweep",
    "Uncertainty": "studies.uncertainty",
    "Verdict": "studies.requirements",
}

if not TYPE_CHECKING:  # a type checker would take it to allow any misspelt name

    def __getattr__(name: str) -> object:
        if name not in _MODULE_OF:
            raise AttributeError(f"module 'flowgraph' has no attribute '{name}'")
        return getattr(import_module(f"flowgraph.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def load_ipython_extension(ipython: "InteractiveShell") -> None:
    """Give IPython the `%%sfg` cell magic, for `%load_ext flowgraph`."""
    import_module("flowgraph.magic").register(ipython)
