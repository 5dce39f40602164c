"""A plan at given values: each measure's process is built and chooses its engine, but nothing is solved."""

from collections.abc import Iterator, Sequence

import numpy as np
import sympy as sp

from flowgraph.codegen.evaluation import Evaluator, Values
from flowgraph.errors import FlowgraphError, LimitError
from flowgraph.expressions import (
    Binder,
    Coefficient,
    Diff,
    Integral,
    Invert,
    InvertZ,
    Limit,
    Measure,
    Node,
    outer_parts,
    substitute,
    symbols_in,
    to_text,
    walk,
)
from flowgraph.formulas.gains import is_gain
from flowgraph.language import Declarations
from flowgraph.measures import Meaning
from flowgraph.numeric.independent.plain_units import PLAIN_STEPS
from flowgraph.numeric.status import keeping_route
from flowgraph.plan import by_subsystems, formula_objection, query_of, sample_to_try
from flowgraph.results import PlanStep
from flowgraph.systems.separation import ModelTerm, PlanTerm

_BY_SERIES = "a recurrence if it is rational, or else arithmetic on power series"
_OF_BINDERS = {
    Integral: PlanStep("adaptive quadrature, unless a law gives it in closed form", "it is an integral"),
    Invert: PlanStep("partial fractions if it is rational, or else Laplace inversion", "it is an inverse transform"),
    Diff: PlanStep("extrapolated differences", "no rule gives this derivative"),
    Limit: PlanStep("a power series, or else extrapolation", "it is a limit"),
    Coefficient: PlanStep(_BY_SERIES, "it is a coefficient"),
    InvertZ: PlanStep(_BY_SERIES, "it is an inverse z-transform"),
}
_NODE_EQUATIONS = PlanStep("elimination of the graph's nodes", "the formula of this gain would be long")


def steps_for(evaluator: Evaluator, expr: sp.Expr, values: Values) -> dict[str, tuple[PlanStep, ...]]:
    """Return the steps for each measure, integral, inverse transform, derivative and limit in a prepared expression."""
    refuse_early(evaluator, expr, values)
    model, parts = evaluator.model, dict[str, tuple[PlanStep, ...]]()
    for node in _nodes_in(expr):
        if is_gain(node) and not model.has_clocks:
            parts[to_text(node)] = (_NODE_EQUATIONS,)
        elif isinstance(node, Measure):
            with keeping_route() as route:
                for term in _terms(model, node):
                    _rehearse(evaluator, term, node, values)
            steps = [*separation_steps(model, node), *(PlanStep(*step) for step in route)]
            parts[to_text(node)] = (*steps, _formula_step(evaluator, node))
        elif type(node) in _OF_BINDERS:
            parts[to_text(node)] = (_OF_BINDERS[type(node)],)
    return parts


def takes_arrays(evaluator: Evaluator, node: Measure) -> bool:
    """Whether a measure goes through a decision diagram for whole arrays of parameter values, and through no engine."""
    terms = _terms(evaluator.model, node)
    if not all(term.takes_arrays for term in terms):
        return False
    stand_ins: Values = dict.fromkeys(symbols_in(node) - evaluator.model.values.keys(), sp.S.One)
    try:
        with keeping_route() as route:
            for term in terms:
                _rehearse(evaluator, term, node, stand_ins)
    except FlowgraphError:
        return False
    return all(PlanStep(*step).method in PLAIN_STEPS for step in route)


def separation_steps(model: Declarations, expr: sp.Expr) -> list[PlanStep]:
    """Return the steps that take the measures of an expression apart."""
    found = (by_subsystems(model, node) for node in walk(expr) if isinstance(node, Measure))
    return [PlanStep(separation.method, separation.reason) for separation in found if separation]


def refuse_early(evaluator: Evaluator, expr: sp.Expr, values: Values) -> None:
    """Raise the refusal that a sample of a large system shows, before the whole of it is explored."""
    for node in (node for node in _nodes_in(expr) if isinstance(node, Measure)):
        for term in _terms(evaluator.model, node):
            if isinstance(term, ModelTerm) and (sample := sample_to_try(term.model, term.question)):
                try:
                    _rehearse(evaluator, term._replace(model=sample), node, values)
                except LimitError:
                    raise
                except FlowgraphError:  # any other fault may be the sample's own
                    continue


def _formula_step(evaluator: Evaluator, node: Measure) -> PlanStep:
    if objection := "a method was chosen" if evaluator.method else formula_objection(evaluator.model, node):
        return PlanStep("no formula for compile and the studies", objection)
    return PlanStep("a formula for compile and the studies, if it comes out short", "the model is small")


def _terms(model: Declarations, node: Measure) -> Sequence[PlanTerm]:
    separation = by_subsystems(model, node)
    return separation.terms if separation else [ModelTerm(sp.S.One, model, node.question)]


def _nodes_in(expr: sp.Expr) -> Iterator[Node]:
    """Yield the nodes. Within an integral, a derivative or a limit they stand at its last point, or else at 1."""
    for node in (part for part in outer_parts(expr) if isinstance(part, Node)):
        yield node
        if isinstance(node, Binder):
            point = node.args[-1] if len(node.args) > 2 and not node.args[-1].is_infinite else sp.S.One
            yield from _nodes_in(substitute(node.body, {node.variable: point}))
        for part in node.args[1:] if isinstance(node, Measure) else node.args[2:]:
            yield from _nodes_in(part)


def _rehearse(evaluator: Evaluator, term: PlanTerm, node: Measure, values: Values) -> None:
    def numbers(expr: sp.Expr) -> np.ndarray:
        """An argument that is itself a result is not known yet, and is taken as 1."""
        unknown = {part: sp.S.One for part in walk(expr) if isinstance(part, Measure)}
        return np.ravel(evaluator.number(substitute(expr, unknown), values).value)

    point: Values = {x: np.ravel(value)[0] if isinstance(value, np.ndarray) else value for x, value in values.items()}
    point = {**point, **{x: numbers(value)[0] for x, value in node.bindings.items()}}
    given = {
        argument.meaning: 0.0 if argument.meaning is Meaning.TRANSFORM else float(numbers(value).real.max())
        for argument, value in zip(node.kind.arguments, node.arguments)
    }
    process, subject = evaluator.process(term, point)
    with evaluator.computing():
        process.rehearse(query_of(node, subject, given))
