"""How much a result moves with each parameter.

For a result f and a parameter x, these are the derivative df/dx and the elasticity (x/f) df/dx.
"""

import cmath
from collections.abc import Iterator
from dataclasses import dataclass

import sympy as sp

from flowgraph.display.grids import coordinate, text_table
from flowgraph.errors import FlowgraphError, SolveError
from flowgraph.expressions import symbols_in
from flowgraph.expressions.derivative import differentiate
from flowgraph.progress import progress
from flowgraph.results import Json, Result, json_number
from flowgraph.solver import Solver
from flowgraph.studies.variables import stage_counts, with_sources

_ROUNDING = 4e-16  # relative; of the product and the quotient in an elasticity


@dataclass(frozen=True)
class Effect:
    """One parameter's effect. The elasticity is the result's change in percent for one percent of the parameter.

    It is None where the result is 0.
    """

    parameter: str
    value: complex
    derivative: Result
    elasticity: Result | None


@dataclass(frozen=True, repr=False)
class Sensitivity:
    """The `effects`, the largest elasticity first. `fixed` says for other parameters why they have no derivative."""

    effects: list[Effect]
    fixed: dict[str, str]

    def __iter__(self) -> Iterator[Effect]:
        return iter(self.effects)

    def __len__(self) -> int:
        return len(self.effects)

    def __getitem__(self, key: int | str) -> Effect:
        """Return an effect by its rank, from 0, or by the parameter's name."""
        return self.effects[key] if isinstance(key, int) else {effect.parameter: effect for effect in self}[key]

    def __str__(self) -> str:
        rows = [[e.parameter, coordinate(e.value), str(e.derivative), str(e.elasticity or "none")] for e in self]
        table = [text_table([["parameter", "value", "derivative", "elasticity"], *rows])] if rows else []
        lines = table + [f"{name} cannot vary alone: {reason}" for name, reason in self.fixed.items()]
        return "\n".join(lines) or "it depends on no parameter"

    __repr__ = __str__

    def as_json(self) -> list[dict[str, Json]]:
        rows: list[dict[str, Json]] = [
            {
                "parameter": effect.parameter,
                "value": json_number(effect.value),
                "derivative": json_number(effect.derivative.scalars()[0]),
                "derivative_error": json_number(effect.derivative.scalars()[1]),
                "elasticity": json_number(effect.elasticity.scalars()[0]) if effect.elasticity else None,
                "elasticity_error": json_number(effect.elasticity.scalars()[1]) if effect.elasticity else None,
            }
            for effect in self
        ]
        return rows + [
            {"parameter": name, "derivative": None, "elasticity": None, "reason": reason}
            for name, reason in self.fixed.items()
        ]


def sensitivity(solver: Solver, text: str) -> Sensitivity:
    """Return the derivative and the elasticity of the expression for each parameter that it depends on."""
    model, query, result = solver.model, solver.query(text), solver.result(text)
    shaping = model.shaping | query.shaping
    used = with_sources(model, symbols_in(query.expression) | shaping)
    parameters = [x for x in model.parameters if x in used and x in model.values]
    sources = {x: with_sources(model, [x]) for x in used}
    counts = with_sources(model, stage_counts(model))
    effects, fixed = [], {}
    with progress("differentiating", len(parameters)) as report:
        for done, x in enumerate(parameters):
            report(done)
            if x in shaping or x in counts:
                fixed[x.name] = "it shapes the graph" if x in shaping else "it counts the stages of an Erlang law"
                continue
            # The parameters whose values are written in x are spelt out, so that they follow it.
            expr = model.valued(query.expression, keep=frozenset(y for y in used if y == x or x not in sources[y]))
            try:
                effects.append(_effect(solver, expr, x, result))
            except FlowgraphError as error:
                fixed[x.name] = error.message
    effects.sort(key=lambda effect: -abs((effect.elasticity or effect.derivative).scalars()[0]))
    return Sensitivity(effects, fixed)


def _from_formula(solver: Solver, expr: sp.Expr, x: sp.Symbol) -> Result | None:
    """Return the derivative of the expression's formula, if it has one that leaves no doubt."""
    if (shortcut := solver.shortcut(expr)) and (derivative := shortcut.derivative(x)):
        value, error = derivative({})
        if not cmath.isnan(value):
            return Result(value.item(), float(error), "the derivative of its formula")
    return None


def _effect(solver: Solver, expr: sp.Expr, x: sp.Symbol, result: Result) -> Effect:
    setting, _ = solver.evaluate(x, {}).scalars()
    value, value_error = result.scalars()
    if not (cmath.isfinite(setting) and cmath.isfinite(value)):
        raise SolveError("the result is infinite" if cmath.isfinite(setting) else "it is infinite")
    derivative = _from_formula(solver, expr, x) or solver.evaluate(differentiate(expr, x), {}, "the derivative")
    if abs(value) <= value_error:
        return Effect(x.name, setting, derivative, None)
    slope, slope_error = derivative.scalars()
    elasticity = slope * setting / value
    error = (slope_error * abs(setting) + abs(elasticity) * value_error) / (abs(value) - value_error)
    error += _ROUNDING * abs(elasticity) if cmath.isfinite(elasticity) else 0.0
    return Effect(x.name, setting, derivative, Result(elasticity, error, derivative.method, derivative.is_accurate))
