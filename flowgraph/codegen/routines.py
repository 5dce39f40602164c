"""The routines of `flowgraph.numeric` that generated code calls by name."""

from collections.abc import Callable
from importlib import import_module
from typing import NamedTuple

from flowgraph.expressions.functions import FUNCTIONS

# Named, not imported, so that a result loads only the parts of SciPy that it needs.
_BY_MODULE = {
    "arithmetic.approx": "ratio",
    "arithmetic.elementary": " ".join(
        ["PI called choice compared power sqrt", *(function.routine for function in FUNCTIONS.values())]
    ),
    "arithmetic.extrapolation": "derivative_at limit_at transform_derivative",
    "arithmetic.recurrence": "ratio_coefficient",
    "broadcasting": "measure measures",
    "engines.algebra": "table_gain",
    "engines.clock_process": "ClockProcess",
    "engines.gain_process": "GainProcess",
    "engines.small_chain": "as_written mean_reward",
    "independent.alike": "UnitModel measure_at_once",
    "laplace.coefficients": "ComposedDomain series_coefficient",
    "laplace.domains": "series_limit",
    "laplace.invert": "invert",
    "laws.law": "Moved",
    "laws.stieltjes": "integrate integrate_curve integrate_residual law_transform",
    "status": "checked_result",
}
_MODULES = {name: f"flowgraph.numeric.{module}" for module, names in _BY_MODULE.items() for name in names.split()}


class Routine(NamedTuple):
    """A top-level definition, which can be imported to run here, or carried as source into a compiled module."""

    module: str
    name: str

    @classmethod
    def of(cls, routine: str | Callable[..., object]) -> "Routine":
        """Take one of the names above, or any top-level function or class."""
        return (
            cls(_MODULES[routine], routine) if isinstance(routine, str) else cls(routine.__module__, routine.__name__)
        )

    def imported(self) -> object:
        return getattr(import_module(self.module), self.name)
