"""What a result mostly comes from, for the opening of a report."""

from collections.abc import Iterator

import sympy as sp

from flowgraph.display import page
from flowgraph.display.page import Html
from flowgraph.expressions.latex import latex_name
from flowgraph.results import four_digits
from flowgraph.solver import Solver
from flowgraph.studies.sensitivity import sensitivity

_MOST_SHOWN = 10
_MOST_PARAMETERS = 30  # each costs several solves


def contributors(solver: Solver, name: str) -> Iterator[Html]:
    """Yield the parameters that move a result most."""
    if len(solver.model.parameters) > _MOST_PARAMETERS:
        return
    rows = [
        [
            page.mathml(latex_name(effect.parameter)),
            page.number(four_digits(*effect.elasticity.scalars()) + "%", str(effect.elasticity)),
            solver.model.parameters.get(sp.Symbol(effect.parameter), ""),
        ]
        for effect in sensitivity(solver, name)
        if effect.elasticity and abs(effect.elasticity.scalars()[0]) > effect.elasticity.scalars()[1]
    ]
    if rows:
        yield page.table(["Parameter", f"Change in {name} for 1% more", "Meaning"], rows[:_MOST_SHOWN])
