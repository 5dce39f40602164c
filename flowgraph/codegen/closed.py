"""The closed form of an expression, if it has one of modest size, in the terms that `numeric.direct` evaluates."""

from dataclasses import dataclass, field, replace
from functools import partial

import sympy as sp
from sympy.core.relational import Relational

from flowgraph.codegen.derivation_size import is_worth_deriving
from flowgraph.codegen.spelling import (
    Started,
    landmarks,
    sign_of,
    spelled_out,
    with_rounded_constants,
    without_complements,
)
from flowgraph.codegen.validity import Validity
from flowgraph.errors import FlowgraphError
from flowgraph.expressions import (
    Diff,
    Integral,
    Invert,
    Law,
    Measure,
    Node,
    contains,
    outer_parts,
    rewrite,
    size_of,
    substitute,
    symbols_in,
    walk,
)
from flowgraph.expressions.derivative import differentiate
from flowgraph.expressions.functions import NOT_ANALYTIC
from flowgraph.formulas.derivation import ClockFormulas
from flowgraph.formulas.gains import is_gain
from flowgraph.formulas.inverse import MAX_DEGREE, is_rational
from flowgraph.formulas.kernels import NoFormula
from flowgraph.formulas.resolution import Formulas
from flowgraph.graph import Formula
from flowgraph.language import Declarations
from flowgraph.measures import Meaning
from flowgraph.numeric.engines.phases import TooManyPhases, simplest
from flowgraph.numeric.engines.questions import Watch
from flowgraph.numeric.engines.transitions import TransitionTable
from flowgraph.table import clock_laws, separated, subject_of, transition_table

# Beyond these, a formula takes seconds to derive, and is no quicker than an engine.
_MOST_ARROWS, _MOST_SYMBOLS, _MOST_MEASURES = 48, 16, 24
_MOST_KEEPING = 3  # arrows of a system that keep an age; each deepens the integrals, which soon take seconds to close
_MOST_CLOCKED_STATES = 12  # where a clock has a memory
_MOST_JOINT_STATES = 16  # of independent subsystems, whose rates are checked in the table of the whole
_LARGEST_FORMULA = 1200  # distinct subexpressions


@dataclass(frozen=True)
class ClosedForm:
    """`value` holds where all the `positives` are positive. Its integrands have their features near the `marks`."""

    value: sp.Expr
    positives: list[sp.Expr] = field(default_factory=list)
    marks: list[sp.Expr] = field(default_factory=list)

    def derivative(self, x: sp.Symbol) -> "ClosedForm":
        def by_sympy(node: sp.Basic) -> sp.Basic:
            if isinstance(node, Diff) and node.body.is_Function and not contains(node.body, Node):
                body, variable = node.opened()
                return substitute(body.diff(variable), {variable: node.point})
            return node

        return replace(self, value=rewrite(differentiate(self.value, x), by_sympy))

    def may_cancel(self) -> bool:
        """Whether the value subtracts, even where all its symbols are positive."""
        return sign_of(self.value, {*self.positives, *self.value.free_symbols}) is None


def closed_form(expr: sp.Expr, model: Declarations) -> tuple[ClosedForm, Validity] | None:
    """Return the formula of a prepared expression, and where it holds."""
    measures = {node for node in walk(expr) if isinstance(node, Measure)}
    try:
        if len(measures) > _MOST_MEASURES or not all(_is_modest(node, model) for node in measures):
            return None
        return _closed_form(expr, model)
    except (NoFormula, FlowgraphError, TooManyPhases):  # the engines will say what is wrong, if anything is
        return None


def _closed_form(expr: sp.Expr, model: Declarations) -> tuple[ClosedForm, Validity]:
    validity, conditions, is_analytic = Validity(model), list[Relational](), _is_analytic(expr, model)

    def resolved(part: sp.Expr) -> sp.Expr:
        formula = _general_formula(part, model, at_values=not is_analytic)
        conditions.extend(condition for condition in formula.conditions if not is_analytic or condition.rel_op == "==")
        return formula.inline()

    causal = {node: time for node in outer_parts(expr) if (time := _causal_time(node))}
    names = {node: sp.Dummy() for node in causal}
    rest = substitute(expr, names)
    validity.add(rest)
    for node in causal:
        validity.add(node, is_causal=True)
    parts = {names[node]: resolved(node) * (1 if time.is_positive else Started(time)) for node, time in causal.items()}
    value = substitute(resolved(rest), parts)
    validity.add_conditions(conditions)
    whole = sp.Tuple(value, *validity.positives)
    if size_of(whole) > _LARGEST_FORMULA:
        raise NoFormula("it is too large")
    marks = landmarks(whole)
    value, *positives = without_complements(spelled_out(whole))
    needed: list[sp.Expr] = []
    for positive in positives:
        needed += [positive] if sign_of(positive, needed) != 1 else []
    if any(isinstance(node, Integral) and node.low == -sp.oo for node in walk(value)):
        raise NoFormula("an integral is not over time")
    return ClosedForm(with_rounded_constants(value) if contains(value, Integral) else value, needed, marks), validity


def _general_formula(expr: sp.Expr, model: Declarations, *, at_values: bool) -> Formula:
    """Return the formula for the region around the model's values, not for a coincidence among them."""
    laws = [node for law in model.laws.values() for node in walk(law) if isinstance(node, Law)]
    counts = {x for law in laws for count in law.whole_parameters() for x in symbols_in(count)}
    unvalued = frozenset() if at_values else frozenset(symbols_in(expr) - counts)
    while True:
        formula = Formulas(model, valued=partial(model.valued, keep=unvalued)).of(expr)
        pinned = {x for condition in formula.conditions if condition.rel_op == "==" for x in symbols_in(condition)}
        if pinned <= unvalued | counts:
            return formula
        unvalued |= pinned - counts


def _is_analytic(expr: sp.Expr, model: Declarations) -> bool:
    """Whether one formula serves for all positive rates, so that its conditions only keep it from 0/0."""
    parts = [expr, *(transition_table(model).terms if contains(expr, Measure) else ())]
    for node in walk(sp.Tuple(*parts)):
        if isinstance(node, Measure):
            if not model.has_clocks or node.is_whole_future or chain_of(node, model).running_clocks:
                return False
        elif isinstance(node, Invert):
            if not is_rational(node.body, node.variable):
                return False
        elif isinstance(node, (Node, *NOT_ANALYTIC)):
            return False
    return True


def _causal_time(node: sp.Basic) -> sp.Expr | None:
    """Return the time of a function that is 0 before time 0."""
    if isinstance(node, Measure):
        return next((x for kind, x in zip(node.kind.arguments, node.arguments) if kind.may_be_negative), None)
    return node.point if isinstance(node, Invert) else None


def chain_of(node: Measure, model: Declarations) -> TransitionTable[sp.Expr]:
    """Return the table of a clock model's measure, with the phase-type clocks that it needs expanded."""
    clocks = ClockFormulas(model, node.bindings)
    phases = {clock: found for clock, law in clocks.laws.items() if (found := law.phases(model.valued))}
    return simplest(clocks.written.about(subject_of(model, node.question), stop=node.kind.watch is Watch.FIRST), phases)


def _is_curve(node: Measure) -> bool:
    given = node.kind.arguments[: len(node.arguments)]
    return any(argument.meaning is Meaning.TIME for argument in given) and not node.is_whole_future


def is_markov_curve(node: Measure, model: Declarations) -> bool:
    """Whether it is a Markov chain's function of time, and so continuous in the rates, even at 0."""
    return model.has_clocks and _is_curve(node) and not chain_of(node, model).running_clocks


def _is_plain_and_small(table: TransitionTable[sp.Expr]) -> bool:
    """Whether a system's table has one sure start, and no sum of chances that only the engines would check."""
    is_plain = len(table.start) == 1 and not (table.openings or table.totals)
    return is_plain and len(table.source) <= _MOST_ARROWS and table.keeps_age.sum() <= _MOST_KEEPING


def has_small_table(node: Measure, model: Declarations) -> bool:
    if len(model.branches) > _MOST_ARROWS or len(node.question.symbols) > _MOST_SYMBOLS:
        return False
    if separated(model, node):
        from flowgraph.systems.separation import is_small_chain

        if not is_small_chain(model, _MOST_JOINT_STATES):
            return False
    return not model.system or _is_plain_and_small(transition_table(model))


def _is_modest(node: Measure, model: Declarations) -> bool:
    if not has_small_table(node, model):
        return False
    if not model.has_clocks:  # a gain that is still a node was found too large
        return not is_gain(node) and not (_is_curve(node) and len(model.states) > MAX_DEGREE)
    table = chain_of(node, model)
    if table.unequal_ages:  # its formula, if any, nests integrals and inverse transforms
        return False
    if (
        table.running_clocks
        and _is_curve(node)
        and not all(clock_laws(model)[c].phases() for c in table.running_clocks)
    ):
        return False
    most = MAX_DEGREE if _is_curve(node) else _MOST_CLOCKED_STATES if table.running_clocks else _MOST_ARROWS
    if len(table.states) > most or len(table.source) > _MOST_ARROWS:
        return False
    return not table.running_clocks or is_worth_deriving(node, table, ClockFormulas(model, node.bindings).laws)
