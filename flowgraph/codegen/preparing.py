"""What is best done on formulas before any code is written: small gains, and derivatives that have rules."""

from contextlib import suppress

import networkx as nx
import sympy as sp

from flowgraph.errors import LimitError, SolveError
from flowgraph.expressions import (
    AllOf,
    AtPoint,
    Choice,
    Coefficient,
    Comparison,
    Diff,
    Limit,
    Measure,
    Spread,
    contains,
    depends,
    outer_parts,
    rewrite,
    s,
    size_of,
    substitute,
    walk,
)
from flowgraph.expressions.derivative import differentiate
from flowgraph.expressions.guarded import written_size
from flowgraph.formulas.gains import Transfer, is_gain, transfer_of
from flowgraph.formulas.kernels import gain_kernel, instant_kernel
from flowgraph.graph import gain, lowest_terms, on_paths
from flowgraph.language import Declarations
from flowgraph.measures import Meaning
from flowgraph.numeric.engines.at_start import AtStart
from flowgraph.table import transition_table

_SMALL_GRAPH = 60  # branches
_SMALL_GAIN = 1000  # operations, when written out
_SMALL_FORMULA = 250  # distinct subexpressions
_JUST_ABOVE_ZERO = sp.Rational(1, 10**40)  # below any rate or time of a model


def prepared(expr: sp.Expr, model: Declarations) -> sp.Expr:
    def rule(node: sp.Basic) -> sp.Basic:
        if isinstance(node, Spread):
            raise SolveError(
                f"the {node.kind} of {node.label} is not solved, since the engines give only the mean of an amount",
                hint="flowgraph simulate estimates it from runs",
            )
        if isinstance(node, Measure) and is_gain(node) and not model.has_clocks:
            return _small(node, transfer_of(node, model), model)
        if isinstance(node, AtPoint):
            body, x = node.opened()
            if not model.has_clocks:  # as a formula, a passage transform has exact derivatives and known delays
                passages = [n for n in walk(body) if isinstance(n, Measure) and n.kind.takes(Meaning.TRANSFORM)]
                body = substitute(body, {n: _small(n, _passage(n, model), model) for n in passages})
            if isinstance(node, Coefficient):
                parts = (n for n in outer_parts(body) if isinstance(n, (Measure, Coefficient, Diff, Limit)))
                body = substitute(body, {n: _as_formula(n, x, model) for n in parts if depends(n, x)})
            return (
                substitute(differentiate(body, x), {x: node.point})
                if isinstance(node, Diff)
                else node.over(body, x, node.point)
            )
        return node

    return rewrite(expr, rule) if contains(expr, Measure, AtPoint) else expr


def _as_formula(node: sp.Expr, x: sp.Symbol, model: Declarations) -> sp.Expr:
    """Return a measure, or a node of calculus, as a formula for small x, which has no value where it does not hold.

    The engines give a number for each x, from which only the first few terms of a series could be had.
    """
    from flowgraph.formulas.resolution import Formulas

    near_zero = {x: _JUST_ABOVE_ZERO}
    formula = Formulas(model, valued=lambda e: model.valued(substitute(e, near_zero)), is_for_reading=False).of(node)
    if any(c.rel_op == "==" and depends(c, x) for c in formula.conditions):
        return node
    tests = [Comparison(c.rel_op, *(substitute(side, near_zero) for side in c.args)) for c in formula.conditions]
    values: dict[sp.Expr, sp.Expr] = {}  # put in with no limit on the size, since generated code shares the parts again
    for name, value in formula.definitions:
        values[name] = substitute(value, values)
    return substitute(formula.expression, values) * Choice(AllOf(*tests), sp.S.One, sp.nan)


def _passage(node: Measure, model: Declarations) -> Transfer:
    subject, end = node.question.asked_about, ("end",)
    is_over = AtStart.is_inside(subject, transition_table(model))
    kernel = instant_kernel() if is_over else gain_kernel(model, subject, {})
    graph = nx.MultiDiGraph([(e.source, end if e.is_hit else e.target, {"gain": e.gain}) for e in kernel.edges])
    graph.add_nodes_from([end, *kernel.nodes])
    return Transfer(graph, next(iter(kernel.start)), end, {**node.bindings, s: node.arguments[0]})


def _small(node: Measure, transfer: Transfer, model: Declarations) -> sp.Expr:
    """Return a small graph's gain as a formula, which has no pivot that could vanish. A large one stays a node."""
    graph, source, sink, values = transfer
    gains = [gain for _, _, gain in on_paths(graph, source, sink).edges(data="gain")]
    if len(gains) <= _SMALL_GRAPH and all(written_size(gain) <= _SMALL_GAIN for gain in gains):
        with suppress(LimitError):
            formula = gain(graph, source, sink)
            if not formula.definitions and size_of(formula.expression) <= _SMALL_FORMULA:
                return substitute(prepared(_least_cancelling(formula.expression), model), values)
    return node


def _least_cancelling(expr: sp.Expr) -> sp.Expr:
    """Expand `1 - loop` where that leaves no minus sign, as it does for rates."""

    def subtracts(form: sp.Expr) -> bool:
        return any(term.as_coeff_Mul()[0] < 0 for node in walk(form) if node.is_Add for term in node.args)

    if not subtracts(expr):
        return expr
    expanded = lowest_terms(expr)
    return expr if subtracts(expanded) or size_of(expanded) > _SMALL_FORMULA else expanded
