"""The numbers and verdicts of one case of a model, each found once, for a report to set out."""

from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING

import sympy as sp

from flowgraph.errors import FlowgraphError, SolveError
from flowgraph.expressions import Spread, contains, s
from flowgraph.results import Result
from flowgraph.solver import Solver
from flowgraph.studies.requirements import Verdict, estimated, verdict

if TYPE_CHECKING:
    from flowgraph.simulation import Estimate

_MOST_PARAMETERS = 50  # among which those with no value are looked for
_MOST_NAMED = 8


class CaseFindings:
    """What the engines refuse is estimated by simulation, from the `seed`."""

    def __init__(self, case: str, solver: Solver, seed: int) -> None:
        self.case, self.solver, self._seed = case, solver, seed
        self.results: dict[str, Result] = {}  # of the outputs that are numbers
        self.faults: dict[str, str] = {}  # why others have none
        self._known: dict[sp.Expr, Result] = {}
        self._estimated: set[sp.Expr] = set()
        for name, output in solver.model.outputs.items():
            if output.expression is not None and all(x in solver.model.values for x in output.arguments):
                try:
                    if self._is_number(name, output.expression):
                        self.results[name] = self._result(output.expression, name)
                except FlowgraphError as error:
                    self.faults[name] = error.message

    def _is_number(self, name: str, expr: sp.Expr) -> bool:
        if contains(expr, Spread) or self.solver.has_number(name):
            return True
        if len(self.solver.model.parameters) > _MOST_PARAMETERS:
            raise SolveError("it needs a value for each parameter")
        if (names := self.solver.evaluator.lowered(expr).missing({})) == [s.name]:  # a transform is no number
            return False
        more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
        raise SolveError(f"it needs a value for {', '.join(names[:_MOST_NAMED])}{more}")

    def _result(self, expr: sp.Expr, text: str) -> Result:
        if expr not in self._known:
            try:
                with self.solver.blaming(text):
                    self._known[expr] = self.solver.evaluate(expr, {}, text)
            except FlowgraphError as error:
                if "simulate" in f"{error.message} {error.hint}":
                    with suppress(FlowgraphError):
                        self._known[expr] = estimated(self.solver, expr, text, self._simulate)
                        self._estimated.add(expr)
                if expr not in self._known:
                    raise
        return self._known[expr]

    def _simulate(self, text: str) -> "Estimate":
        from flowgraph.simulation import simulate

        return simulate(self.solver, [text], seed=self._seed)[0]

    def is_solved(self, *expressions: sp.Expr | None) -> bool:
        return all(expr in self._known and expr not in self._estimated for expr in expressions)

    @property
    def solved(self) -> list[str]:
        """The outputs that have a real number from the engines."""
        names = (name for name, result in self.results.items() if not isinstance(result.value, complex))
        return [name for name in names if self.is_solved(self.solver.model.outputs[name].expression)]

    @cached_property
    def verdicts(self) -> list[Verdict]:
        return [verdict(self.solver, requirement, self._result) for requirement in self.solver.model.requirements]
