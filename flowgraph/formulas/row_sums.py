"""The check that the gains out of a state are a row of a probability kernel."""

import sympy as sp
from sympy.core.function import AppliedUndef

from flowgraph.errors import SolveError
from flowgraph.expressions import Node, contains, s, to_text
from flowgraph.formulas.closed_forms import closed_forms
from flowgraph.formulas.conditions import Conditions
from flowgraph.formulas.integrals import merged_integrals
from flowgraph.formulas.kernels import Edge
from flowgraph.formulas.series import taylor_term
from flowgraph.graph import is_zero, lowest_terms
from flowgraph.language import Declarations
from flowgraph.numeric.laws.ranges import KERNEL_TOLERANCE


def checked_row(edges: list[Edge], model: Declarations, conditions: Conditions) -> list[str]:
    """Require the gains to add up to 1 at s = 0. Return a note if that has to be taken for granted."""
    node, value = edges[0].source, taylor_term(sp.Add(*(edge.gain for edge in edges)), s, 0)
    general = sp.zoo if value is None else closed_forms(merged_integrals(value))
    total = conditions.value(general)
    if total.is_number and not (total.is_finite and abs(total.evalf(20) - 1) <= KERNEL_TOLERANCE):
        place = next(branch.place for branch in model.branches if branch.source == node)
        what = f"add up to {total.evalf(10):g}" if total.is_real else "have no real value"
        raise SolveError(
            f"state {node} has gains that {what} at s = 0, not 1, so the gains are no probability kernel", place
        )
    if not (general.is_number or contains(general, Node, AppliedUndef, sp.Min, sp.Max) or is_zero(general - 1)):
        conditions.require_equal(lowest_terms(general), sp.S.One)
    if total.is_number or contains(total, Node, AppliedUndef) or is_zero(total - 1):
        return []
    return [f"the formula takes the chances out of state {node} to add up to 1: {to_text(total)} = 1"]
