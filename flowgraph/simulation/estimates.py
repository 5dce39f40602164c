"""An estimate, and how it compares with a solved value."""

import math
from dataclasses import dataclass, field

from scipy import special

from flowgraph.errors import FlowgraphError
from flowgraph.results import Json, Result, earned_digits, json_number
from flowgraph.simulation.samples import AmountSample

_DISAGREEMENT = 4.5  # standard errors; noise alone goes that far once in 150,000 times
_ROUNDING = 1e-9  # relative; what sums of many times may lose, in runs that are all alike and so show no error
_UPPER_LEVEL = 0.975  # of Student's t, for a two-sided 95% interval
_SHOWN_SHARE = 1 / 10  # of the error, down to which digits are printed


@dataclass(frozen=True)
class Estimate:
    """A simulated `value` with its standard `error`, or the `fault` that says why there is none."""

    value: float = math.nan
    error: float = math.nan
    method: str = "simulation"
    runs: int = 0
    events: int = 0
    fault: FlowgraphError | None = None
    shortfall: str | None = None  # says so, if it is less precise than was asked
    samples: tuple[AmountSample, ...] = field(default=(), repr=False, compare=False)  # of the amounts in its spreads

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% confidence interval."""
        margin = self.error and self.error * float(special.stdtrit(max(self.runs - 1, 1), _UPPER_LEVEL))
        return self.value - margin, self.value + margin

    def or_raise(self) -> "Estimate":
        if self.fault:
            raise self.fault
        return self

    def __float__(self) -> float:
        return self.or_raise().value

    def __str__(self) -> str:
        if self.fault:
            return f"no estimate: {self.fault.message}"
        value, low, high = (earned_digits(x, self.error * _SHOWN_SHARE) for x in (self.value, *self.interval))
        return f"{value} ± {self.error:.2g} (95%: {low} to {high})" if self.error else value

    def as_json(self) -> dict[str, Json]:
        if self.fault:
            return {"fault": self.fault.message}
        return {
            "value": json_number(self.value),
            "error": json_number(self.error),
            "interval": [json_number(end) for end in self.interval],
            "method": self.method,
            "runs": self.runs,
        } | ({"shortfall": self.shortfall} if self.shortfall else {})


@dataclass(frozen=True)
class CrossCheck:
    """A solved `result` beside an `estimate` of the same expression."""

    result: Result
    estimate: Estimate

    @property
    def distance(self) -> float:
        """The standard errors between the two, beyond what the solver's own error and rounding explain."""
        (solved, solver_error), simulated = self.result.scalars(), self.estimate.value
        if self.estimate.fault or solved == simulated:
            return 0.0
        if math.isinf(abs(solved)) or math.isinf(simulated):
            return math.inf
        gap = max(abs(solved - simulated) - solver_error - _ROUNDING * abs(solved), 0.0)
        return gap and (gap / self.estimate.error if self.estimate.error else math.inf)

    @property
    def disagrees(self) -> bool:
        return bool(self.distance > _DISAGREEMENT)

    def __str__(self) -> str:
        if self.estimate.fault:
            return f"not simulated: {self.estimate.fault.message}"
        apart = f", {self.distance:.1f} standard errors apart" if self.estimate.error else ""
        source = f"{self.estimate.runs:,} runs" if self.estimate.runs else self.estimate.method
        return f"simulated {self.estimate}, {source}: {'DISAGREES' if self.disagrees else 'agrees'}{apart}"

    def as_json(self) -> dict[str, Json]:
        return self.estimate.as_json() | {"disagrees": self.disagrees}
