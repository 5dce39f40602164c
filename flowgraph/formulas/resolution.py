"""Any expression as a formula: measures, gains, calculus and closed forms worked out as far as they go."""

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import networkx as nx
import sympy as sp

from flowgraph.errors import SolveError
from flowgraph.expressions import (
    Binder,
    Coefficient,
    Diff,
    Integral,
    Invert,
    Law,
    LawValue,
    Limit,
    Measure,
    Node,
    Spread,
    contains,
    depends,
    outer_parts,
    s,
    size_of,
    substitute,
    symbols_in,
    walk,
)
from flowgraph.expressions.conditions import Negation
from flowgraph.expressions.derivative import differentiate
from flowgraph.formulas.assumptions import (
    Conditions,
    Notes,
    SpecialCase,
    derive_at_values,
    divisors,
    is_plainly_positive,
)
from flowgraph.formulas.closed_forms import closed_forms
from flowgraph.formulas.coefficients import coefficient
from flowgraph.formulas.gains import BY_HAND, Solve, gain_at_values, in_named_branches, is_gain, solve_gain, transfer_of
from flowgraph.formulas.integral_sums import with_integrals_joined
from flowgraph.formulas.inverse import inverse_rational, short_inverse
from flowgraph.formulas.kernels import NoFormula
from flowgraph.formulas.laurent_series import is_undefined, limit
from flowgraph.formulas.lines import Definition, abbreviate
from flowgraph.formulas.measure_derivation import MOST_NAMED, MeasureDerivation
from flowgraph.formulas.measures import Workbench
from flowgraph.formulas.naming import Names, typeset
from flowgraph.formulas.tidying import (
    WORTH_TIDYING,
    factor_out,
    in_survivals,
    probability_parameters,
    readable,
    shortest,
    tidy,
    with_laws_by_name,
    without_leading_minus,
    written_length,
)
from flowgraph.graph import Formula, lowest_terms, with_powers_collected
from flowgraph.language import Declarations
from flowgraph.language.hints import FUNCTION_OF_Z

_LONGEST_WHOLE_GAIN = 40  # symbols; a shorter gain enters other formulas in one piece, so that its factors may cancel
_LONGEST_INVERSE = 300  # symbols; a paper would give the transform of a longer function of time
_MOST_TO_NEST = 60  # subexpressions; enough for a weighted sum of measures


class Printed(NamedTuple):
    """An output that stands above a formula: its name with any arguments, its expression, and its own formula."""

    head: sp.Expr
    expression: sp.Expr
    formula: Formula


class Formulas:
    """Works out one expression. `notes` then says what was left as it stands, and why.

    Definitions take no name to `avoid`, and share those of `earlier` formulas and the states that these have
    `numbered`. The `printed` outputs go by their names. With `by_states`, the default form of a clock model is in
    definitions too. `valued` puts in the values at which the formula must hold. Unless it `is_for_reading`, a
    result keeps the form of its derivation, since a shorter one may cancel.
    """

    def __init__(
        self,
        model: Declarations,
        form: str = "auto",
        avoid: Collection[str] = (),
        *,
        earlier: Collection[Definition] = (),
        numbered: Mapping[str, str] | None = None,
        printed: Sequence[Printed] = (),
        by_states: bool = False,
        valued: Callable[[sp.Expr], sp.Expr] | None = None,
        is_for_reading: bool = True,
    ) -> None:
        self._is_for_reading = is_for_reading
        self._model, self._form, self._earlier, self._by_states = model, form, earlier, by_states
        self._avoid = {*avoid, *(x.name for x in model.parameters), *model.laws, *model.outputs}
        self._valued, self._numbered = valued or model.valued, numbered
        self._printed, self._readable = printed, partial(readable, model=model)

    def of(self, expr: sp.Expr) -> Formula:
        """Return the formula that holds at the model's values, with the conditions under which it holds elsewhere."""
        try:
            formula, equalities = derive_at_values(lambda values: self._attempt(substitute(expr, values)), {})
        except SpecialCase:
            return Formula(self._readable(self._leave(expr, NoFormula("it is a special case"))))
        used = {name for name, _ in formula.definitions}
        inherited = (c for output in self._printed if output.head in used for c in output.formula.conditions)
        formula.conditions = list(dict.fromkeys([*equalities, *inherited, *self._conditions.relations(formula)]))
        return formula

    def _attempt(self, expr: sp.Expr) -> Formula:
        """Return the formula, derived with none of the conditions, names and notes of an earlier attempt."""
        self._conditions = Conditions(self._valued, probability_parameters(self._model))
        taken = self._avoid | {x.name for x in symbols_in(expr)}
        self._names = Names(taken, self._earlier, self._readable, self._numbered)
        self.notes = Notes()
        self._depth = 0  # inside binders, definitions cannot be used
        return self._formula(expr)

    def _formula(self, expr: sp.Expr) -> Formula:
        if is_gain(expr) and not self._model.laws and not contains(expr, Law):
            with suppress(NoFormula):
                formula = self._gain(expr)
                if not (formula.definitions and self._earlier):
                    return formula
                value = self._names.adopt(formula)
                return Formula(value, self._names.needed_for(value))
        value = self._resolve(self._with_complements(self._in_outputs(expr)))
        for output in self._printed:  # a name may keep factors from cancelling
            value = min(value, substitute(value, {output.head: output.formula.expression}), key=written_length)
        if value in self._names.values and value.name not in {x.name for x, _ in self._earlier}:
            value = self._names.values[value]
        if isinstance(value, (LawValue, Integral)) and not isinstance(spelled := closed_forms(value), Integral):
            self._conditions.check_divisors(spelled, value)
            value = spelled  # a law's own name would be no answer
        if self._form == "lowest":
            value = with_powers_collected(lowest_terms(value))
        elif self._is_for_reading and not self._names.needed_for(value) and (self._form == "auto" or not is_gain(expr)):
            value = without_leading_minus(in_survivals(shortest(value)))
        if is_undefined(value):
            raise SolveError("division by zero: the result has no value here")
        value = self._readable(value)
        if self._form == "shared" or (self._names.needed_for(value) and (self._by_states or not is_gain(expr))):
            arguments = sorted(symbols_in(expr) - self._model.parameters.keys() - {s}, key=str)
            value = self._names.fit_result(factor_out(value) if size_of(value) <= _MOST_TO_NEST else value, arguments)
        formula = Formula(value, self._names.needed_for(value))
        if formula.definitions:
            formula.numbered_states = self._names.numbered
            if len(self._model.states) <= MOST_NAMED:
                labels = (name.name for name, _ in formula.definitions)
                numbers, others = formula.numbered_states.values(), self._other_indices(expr)
                formula.latex_names = typeset(labels, self._model.states, numbers, others, self._avoid)
        return formula

    def _other_indices(self, expr: sp.Expr) -> list[str]:
        """Return the states of parts, the outputs, and the events and groups that are asked about."""
        subjects = {node.question.subject for node in walk(expr) if isinstance(node, Measure)}
        counts = islice(self._model.system.state_symbols(), MOST_NAMED) if self._model.system else ()
        words = [x for name in sorted(subjects) if name.isidentifier() for x in (name, f"not {name}")]
        return [*map(str, counts), *words, *self._model.outputs, *(self._model.system or self._model).groups]

    def _in_outputs(self, expr: sp.Expr) -> sp.Expr:
        return abbreviate(expr, {output.expression: output.head for output in self._printed})

    def _with_complements(self, expr: sp.Expr) -> sp.Expr:
        """Return an expression with 1 - prob(down) as the probability of the other states, with no subtraction."""
        changes = {}
        for total in (part for part in outer_parts(expr) if part.is_Add and len(part.args) == 2):
            if isinstance(node := 1 - total, Measure) and node.is_long_run_probability:
                others = tuple(state for state in self._model.states if state not in node.question.states)
                question = replace(node.question, subject=f"not {node.question.subject}", states=others)
                if question.condition is not None:
                    question = replace(question, condition=Negation(question.condition))
                with suppress(NoFormula), self._conditions.attempt():
                    changes[total] = self._measure(Measure(Measure.asking(question, ()).args[0], node.args[1]))
        return substitute(expr, changes)

    def _work_out(self, expr: sp.Expr) -> sp.Expr:
        """Return an expression with its integrals worked out, and record that its new divisors are not 0."""
        closed = with_integrals_joined(with_laws_by_name(with_integrals_joined(expr), self._model))
        if closed is not expr:
            # The user's own divisors show in the formula, and need no word.
            outer = outer_parts(expr)
            own = [node.base for node in outer if node.is_Pow and node.exp.is_negative and contains(node.base, Node)]
            factors = (factor for base in own for factor in sp.Mul.make_args(with_laws_by_name(base, self._model)))
            self._conditions.check_divisors(closed, expr, *(1 / factor for factor in factors if factor.is_Add))
        return closed

    def _work_out_in_order(self, expr: sp.Expr) -> sp.Expr:
        """Return `_work_out`, with the fixed times and the ends of supports put in order, but not the user's minima."""
        written = frozenset(node for node in walk(expr) if isinstance(node, (sp.Min, sp.Max)))
        settled = self._conditions.decide_extremes(with_laws_by_name(with_integrals_joined(expr), self._model), written)
        self._conditions.check_divisors(settled, expr)
        return in_survivals(self._work_out(settled))

    def _leave(self, node: sp.Expr, reason: Exception) -> sp.Expr:
        self.notes.leave(str(self._readable(node)), str(reason))
        return node

    @property
    def _keeps_definitions(self) -> bool:
        return not self._depth and (self._form == "shared" or self._by_states)

    def _resolve(self, expr: sp.Expr, *, closed: bool = True) -> sp.Expr:
        """Return an expression with its measures, gains and calculus worked out, and if `closed` its integrals."""
        tops = [node for node in outer_parts(expr) if isinstance(node, Node)]
        expr = substitute(expr, {node: self._node(node) for node in dict.fromkeys(tops)})
        return self._work_out(expr) if closed else expr

    def _node(self, node: Node) -> sp.Expr:
        try:
            if is_gain(node):
                return self._inner_gain(node)
            if isinstance(node, Measure):
                with self._conditions.attempt():
                    return self._measure(node)
            if isinstance(node, Binder):
                return self._binder(node)
            if isinstance(node, Spread):
                raise NoFormula("only simulate gives the spread of an amount")
        except NoFormula as reason:
            return self._leave(node, reason)
        return node.func(*(self._resolve(arg) if isinstance(arg, sp.Expr) else arg for arg in node.args))

    @contextmanager
    def _without_definitions(self) -> Iterator[None]:
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1

    def _binder(self, node: Binder) -> sp.Expr:
        body, x = node.opened()
        near = self._conditions.near(x, node.point) if isinstance(node, Diff) else nullcontext()
        with self._without_definitions():
            outer = [self._resolve(arg) if isinstance(arg, sp.Expr) else arg for arg in node.args[2:]]
            with near:
                body = self._resolve(body, closed=not isinstance(node, Integral))  # an integral's rules need its laws
        value = None
        if isinstance(node, Diff):
            value = substitute(tidy(self._work_out(differentiate(body, x))), {x: outer[0]})
            value = None if is_undefined(value) else value
        elif isinstance(node, Limit):
            value = limit(closed_forms(body), x, outer[0])
        elif isinstance(node, Invert):
            return self._inverse(node, body, x, outer[0])
        elif isinstance(node, Coefficient):
            return self._coefficient(node.over(body, x, outer[0]))
        elif isinstance(node, Integral) and node.high == sp.oo and self._depth == 0:
            self._require_convergence(node.over(body, x, *outer))
        return node.over(body, x, *outer) if value is None else value

    def _inverse(self, node: Invert, body: sp.Expr, x: sp.Symbol, t: sp.Expr) -> sp.Expr:
        """Return the node's function of time. `body` is its transform, worked out."""
        if not depends(body, x) and depends(body, sp.Symbol("z")):  # the reader cannot tell, if other branches hold s
            raise SolveError(FUNCTION_OF_Z[0], hint=FUNCTION_OF_Z[1])
        may_be_negative = t.could_extract_minus_sign() or t.is_Add  # the closed form holds from time 0 on
        if not may_be_negative and (value := inverse_rational(body, x, t, self._conditions.value)) is not None:
            name_root = self._names.root if self._keeps_definitions else None
            short = short_inverse(body, x, t, self._conditions.value, name_root)
            if not (self._form == "shared" or self._by_states) or written_length(short) <= _LONGEST_INVERSE:
                self._conditions.check_divisors(value, tidy(body, only_if=WORTH_TIDYING), are_permanent=True)
                return short
        if self._keeps_definitions:
            named = self._resolve(self._in_outputs(substitute(node.body, {node.variable: s})))
            definitions = self._names.needed_for(named)
            if definitions and not any(name.is_Symbol and depends(own, s) for name, own in definitions):
                return Invert.over(named, s, t)
        return Invert.over(shortest(body), x, t)

    def _coefficient(self, node: Coefficient) -> sp.Expr:
        """Return the formula of a coefficient whose function is worked out."""
        (body, x), n = node.as_series(), node.point
        is_before_start = not n.is_number and self._conditions.value(n).is_negative
        if is_before_start or (value := coefficient(body, x, n, self._conditions.value)) is None:
            body, x = node.opened()
            return node.over(shortest(body), x, n)
        if not n.is_number:
            self._conditions.is_less(n, sp.S.Zero, assume=False)
        in_n = (1 / divisor for divisor in divisors(value) if symbols_in(divisor) & symbols_in(n))  # it sees to these
        self._conditions.check_divisors(value, body, *in_n, are_permanent=True)
        return value

    def _require_convergence(self, node: sp.Expr) -> None:
        """Record that an integral to infinity converges, which it does on one side of the poles of its closed form."""
        closed = with_laws_by_name(node, self._model)
        poles = [pole for pole in divisors(closed) - divisors(node) if not is_plainly_positive(pole)]
        if poles and all(law.support[1] == sp.oo for law in walk(node) if isinstance(law, Law)):
            if contains(self._conditions.value(node), Integral) and not contains(closed, Integral):
                raise SolveError(f"{self._readable(node)} diverges at the model's values")
            for pole in sorted(poles, key=sp.default_sort_key):
                self._conditions.require_positive(pole)

    def _solve(self, graph: nx.MultiDiGraph, source: Hashable, sink: Hashable) -> Formula:
        is_by_hand = self._form == "shared" and self._depth and graph.number_of_edges() <= BY_HAND
        return solve_gain(graph, source, sink, "auto" if is_by_hand else self._form, self._avoid)

    def _embed(self, formula: Formula) -> sp.Expr:
        return formula.inline() if self._depth else self._names.adopt(formula)

    def _gain(self, node: sp.Expr, solve: Solve | None = None) -> Formula:
        transfer = transfer_of(node, self._model, self._conditions)
        closed = self._work_out_in_order if self._model.has_clocks else self._work_out
        return gain_at_values(transfer, closed, solve or self._solve, self._model)

    def _inner_gain(self, node: sp.Expr) -> sp.Expr:
        """Return a gain that has laws in it, or is a part of an expression."""

        def solve(graph: nx.MultiDiGraph, source: Hashable, sink: Hashable) -> Formula:
            formula = self._solve(graph, source, sink)
            if self._keeps_definitions and isinstance(node, Measure) and self._model.laws and s not in node.bindings:
                named = in_named_branches(graph, str(source), str(sink), self._names)
                formula = formula if named is None else Formula(named)
            if formula.definitions and graph.number_of_edges() <= BY_HAND:
                whole = solve_gain(graph, source, sink, "auto", self._avoid)
                formula = whole if written_length(whole.inline()) <= _LONGEST_WHOLE_GAIN else formula
            return formula

        return self._embed(self._gain(node, solve))

    def _measure(self, node: Measure) -> sp.Expr:
        def solve(graph: nx.MultiDiGraph, source: Hashable, sink: Hashable) -> sp.Expr:
            return self._embed(self._solve(graph, source, sink))

        bench = Workbench(self._model, self._conditions, self._names, solve, self._work_out_in_order)
        is_kept, may_be_kept = self._keeps_definitions, not self._depth
        return MeasureDerivation(
            node, bench, self._form, is_kept, may_be_kept, self.notes, self._resolve, self._without_definitions
        ).formula()
