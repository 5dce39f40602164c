"""Any expression as a formula: measures, gains, calculus and closed forms worked out as far as they go."""

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial

import networkx as nx
import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.relational import Relational

from flowgraph.errors import SolveError
from flowgraph.expressions import (
    Binder,
    Diff,
    Integral,
    Invert,
    Law,
    LawValue,
    Limit,
    Measure,
    Node,
    contains,
    nesting,
    size_of,
    substitute,
    symbols_in,
    walk,
)
from flowgraph.expressions.conditions import Negation
from flowgraph.expressions.derivative import differentiate
from flowgraph.formulas.by_states import NamedMeasures
from flowgraph.formulas.closed_forms import closed_forms
from flowgraph.formulas.conditions import Conditions, SpecialCase, divisors, is_plainly_positive
from flowgraph.formulas.derivation import ClockFormulas
from flowgraph.formulas.gains import Transfer, is_gain, transfer_of
from flowgraph.formulas.integrals import with_integrals_joined
from flowgraph.formulas.inverse import inverse_rational
from flowgraph.formulas.kernels import TOO_DEEP_TO_EVALUATE, NoFormula, SymbolicKernel, gain_kernel, instant_kernel
from flowgraph.formulas.measures import MeasureFormulas, Workbench
from flowgraph.formulas.naming import Definition, Names, typeset
from flowgraph.formulas.series import is_undefined, limit
from flowgraph.formulas.spelling import with_laws_by_name
from flowgraph.formulas.tables import subject_of, transition_table
from flowgraph.formulas.tidying import in_survivals, nested, tidy, without_leading_minus, written_length
from flowgraph.graph import Formula, gain, lowest_terms
from flowgraph.language import Declarations
from flowgraph.measures import MEASURES
from flowgraph.numeric.engines.at_start import AtStart
from flowgraph.numeric.engines.questions import Subject, Watch
from flowgraph.numeric.engines.states import END_NAME

_BY_HAND = 24  # branches; a paper would write a graph of this size out in its branch gains
_WORTH_TIDYING = 0.8  # a formula keeps the form of its derivation unless another is this much shorter
_WORTH_KEEPING_GAINS = 1.2  # and it stays in its branch gains unless that is this much longer
_LONGEST_INVERSE = 300  # symbols; a paper would give the transform of a longer function of time
_MOST_TO_NEST = 60  # subexpressions; enough for a weighted sum of measures
_MOST_NAMED = 100  # nodes; the order of elimination by states is found by a plain search
_DEEPEST_EVALUATED = 2  # integrals and inversions inside one another; a third takes minutes
_MOST_WRITTEN_OUT = 8  # nodes; with no names for its steps, an elimination grows exponentially


class Formulas:
    """Works out one expression. `notes` then says what was left as it stands, and why.

    Definitions take no name to `avoid`, and share those of `earlier` formulas and the states that these have
    `numbered`. With `by_states`, the default form of a clock model is in definitions too. `valued` puts in the values
    at which the formula must hold.
    """

    def __init__(
        self,
        model: Declarations,
        form: str = "auto",
        avoid: Collection[str] = (),
        *,
        earlier: Collection[Definition] = (),
        numbered: Mapping[str, str] | None = None,
        by_states: bool = False,
        valued: Callable[[sp.Expr], sp.Expr] | None = None,
    ) -> None:
        self._model, self._form, self._earlier, self._by_states = model, form, earlier, by_states
        self._avoid = {*avoid, *(x.name for x in model.parameters), *model.laws, *model.outputs}
        self._valued, self._numbered = valued or model.valued, numbered
        self._left: dict[str, set[str]] = {}  # the measures that stay as they are, by the reason
        self._assumptions: list[str] = []

    def of(self, expr: sp.Expr) -> Formula:
        """Return the formula that holds at the model's values, with the conditions under which it holds elsewhere."""
        equalities: list[Relational] = []
        while True:  # each special case does away with a symbol
            self._conditions = Conditions(self._valued)
            taken = self._avoid | {x.name for x in symbols_in(expr)}
            self._names = Names(taken, self._earlier, self._readable, self._numbered)
            self._left, self._assumptions = {}, []
            self._depth = 0  # inside binders, definitions cannot be used
            try:
                formula = self._formula(expr)
                break
            except SpecialCase as case:
                if symbols_in(expr).isdisjoint(case.replacements):
                    return Formula(self._readable(self._leave(expr, NoFormula("it is a special case"))))
                expr = substitute(expr, case.replacements)
                equalities += [sp.Eq(x, value, evaluate=False) for x, value in case.replacements.items()]
        formula.conditions = [*equalities, *self._conditions.relations()]
        return formula

    def _formula(self, expr: sp.Expr) -> Formula:
        if is_gain(expr) and not self._model.laws and not contains(expr, Law):
            with suppress(NoFormula):
                return self._gain(expr)
        value = self._resolved(self._with_complements(expr))
        if value in self._names.values and value.is_Symbol:
            value = self._names.values[value]
        if isinstance(value, (LawValue, Integral)) and not isinstance(spelled := closed_forms(value), Integral):
            self._conditions.check_divisors(spelled, value)
            value = spelled  # a law's own name would be no answer
        if self._form == "lowest":
            value = lowest_terms(value)
        elif not self._names.needed_for(value) and (self._form == "auto" or not is_gain(expr)):
            value = without_leading_minus(in_survivals(tidy(value, only_if=_WORTH_TIDYING)))
        if is_undefined(value):
            raise SolveError("division by zero: the result has no value here")
        value = self._readable(value)
        if not is_gain(expr) and (self._form == "shared" or self._names.needed_for(value)):
            value = self._names.fitted(nested(value) if size_of(value) <= _MOST_TO_NEST else value)
        formula = Formula(value, self._names.needed_for(value))
        if formula.definitions:
            formula.numbered_states = self._names.numbered
            if len(self._model.states) <= _MOST_NAMED:
                labels = (name.name for name, _ in formula.definitions)
                formula.latex_names = typeset(labels, self._model.states, formula.numbered_states.values())
        return formula

    def _with_complements(self, expr: sp.Expr) -> sp.Expr:
        """Work out 1 - prob(down) as the long-run chance of the other states, which needs no subtraction."""
        sums = (node for node in walk(expr, lambda node: not isinstance(node, Node)) if node.is_Add)
        changes = {}
        for total in (total for total in sums if len(total.args) == 2 and isinstance(1 - total, Measure)):
            node = 1 - total
            if node.question.kind == "prob" and not node.arguments:
                others = tuple(state for state in self._model.states if state not in node.question.states)
                question = replace(node.question, subject=f"not {node.question.subject}", states=others)
                if question.condition is not None:
                    question = replace(question, condition=Negation(question.condition))
                with suppress(NoFormula):
                    changes[total] = self._measure(Measure(Measure.asking(question, ()).args[0], node.args[1]))
        return substitute(expr, changes)

    def _is_declared(self, law: Law) -> bool:
        """Whether the law's name means this very law, to one who reads the formula with the model."""
        return bool(law.name) and self._model.valued(law) == self._model.valued(self._model.laws[law.name])

    def _closed(self, expr: sp.Expr) -> sp.Expr:
        closed = with_integrals_joined(with_laws_by_name(with_integrals_joined(expr), self._is_declared))
        if closed is not expr:
            # The user's own divisors show in the formula, and need no word.
            outer = walk(expr, lambda node: not isinstance(node, Node))
            own = [node.base for node in outer if node.is_Pow and node.exp.is_negative and contains(node.base, Node)]
            tops = (sp.Mul.make_args(with_laws_by_name(base, self._is_declared)) for base in own)
            self._conditions.check_divisors(
                closed, expr, *(1 / top for factors in tops for top in factors if top.is_Add)
            )
        return closed

    def _closed_in_order(self, expr: sp.Expr) -> sp.Expr:
        """Also put the fixed times and the ends of supports in order. The user's own minima and maxima stay."""
        written = frozenset(node for node in walk(expr) if isinstance(node, (sp.Min, sp.Max)))
        settled = self._conditions.settled(with_laws_by_name(with_integrals_joined(expr), self._is_declared), written)
        self._conditions.check_divisors(settled, expr)
        return in_survivals(self._closed(settled))

    def _leave(self, node: sp.Expr, reason: Exception) -> sp.Expr:
        self._left.setdefault(str(reason), set()).add(str(self._readable(node)))
        return node

    @property
    def notes(self) -> list[str]:
        def verb(texts: set[str]) -> str:
            return "stays as it is" if len(texts) == 1 else "stay as they are"

        left = [f"{' and '.join(sorted(texts))} {verb(texts)}, since {reason}" for reason, texts in self._left.items()]
        return [*dict.fromkeys(self._assumptions), *left]

    def _readable(self, expr: sp.Expr) -> sp.Expr:
        """Make a formula parse back: a changed law loses its name, and a measure's own values are not spelt out."""
        model, changes = self._model, {}
        has_derivative = contains(expr, Diff)
        for node in walk(expr):
            if isinstance(node, Law) and node.is_general:
                changes[node] = node if has_derivative else Law.general(node.name)
            elif isinstance(node, Law) and node.name and not self._is_declared(node):
                changes[node] = Law("", node.family, *map(self._readable, node.parameters))
            elif isinstance(node, Measure):
                values = [
                    x if model.valued(x) == value else value for x, value in zip(node.question.symbols, node.args[1])
                ]
                changes[node] = Measure(node.args[0], sp.Tuple(*values), *node.arguments)
        return substitute(expr, changes)

    def _resolved(self, expr: sp.Expr, *, closed: bool = True) -> sp.Expr:
        tops = [node for node in walk(expr, lambda node: not isinstance(node, Node)) if isinstance(node, Node)]
        expr = substitute(expr, {node: self._node(node) for node in dict.fromkeys(tops)})
        return self._closed(expr) if closed else expr

    def _node(self, node: Node) -> sp.Expr:
        try:
            if is_gain(node):
                return self._embedded(self._gain(node))
            if isinstance(node, Measure):
                return self._measure(node)
            if isinstance(node, Binder):
                return self._binder(node)
        except NoFormula as reason:
            return self._leave(node, reason)
        return node.func(*(self._resolved(arg) if isinstance(arg, sp.Expr) else arg for arg in node.args))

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
            outer = [self._resolved(arg) if isinstance(arg, sp.Expr) else arg for arg in node.args[2:]]
            with near:
                body = self._resolved(body, closed=not isinstance(node, Integral))  # an integral's rules need its laws
        value = None
        if isinstance(node, Diff):
            value = substitute(tidy(self._closed(differentiate(body, x))), {x: outer[0]})
            value = None if is_undefined(value) else value
        elif isinstance(node, Limit):
            value = limit(closed_forms(body), x, outer[0])
        elif isinstance(node, Invert):
            if not outer[0].could_extract_minus_sign() and not outer[0].is_Add:  # the closed form holds from time 0 on
                value = inverse_rational(body, x, outer[0], self._conditions.value)
            body = tidy(body, only_if=_WORTH_TIDYING)
            if value is not None and (self._form == "shared" or self._by_states):
                value = value if written_length(value) <= _LONGEST_INVERSE else None
            if value is not None:
                self._conditions.check_divisors(value, body)
        elif isinstance(node, Integral) and node.high == sp.oo and self._depth == 0:
            self._require_convergence(node.over(body, x, *outer))
        return node.over(body, x, *outer) if value is None else value

    def _require_convergence(self, node: sp.Expr) -> None:
        """An integral to infinity converges only on one side of the poles of its closed form."""
        closed = with_laws_by_name(node, self._is_declared)
        poles = [pole for pole in divisors(closed) - divisors(node) if not is_plainly_positive(pole)]
        if poles and all(law.support[1] == sp.oo for law in walk(node) if isinstance(law, Law)):
            if contains(self._conditions.value(node), Integral) and not contains(closed, Integral):
                raise SolveError(f"{self._readable(node)} diverges at the model's values")
            for pole in sorted(poles, key=sp.default_sort_key):
                self._conditions.require_positive(pole)

    def _solve(self, graph: nx.MultiDiGraph, source: Hashable, sink: Hashable) -> Formula:
        is_by_hand = self._depth and graph.number_of_edges() <= _BY_HAND
        form = "auto" if self._form == "shared" and is_by_hand else self._form
        formula = gain(graph, source, sink, form, avoid=self._names.taken)
        if form == "auto" and graph.number_of_edges() <= _BY_HAND and not formula.definitions:
            gains = {value for _, _, value in graph.edges(data="gain")}
            if any(contains(value, Node) for value in gains):
                # The papers write such results in the branch gains, which clearing fractions would take apart.
                names = {value: sp.Dummy() for value in gains if not value.is_Number}
                named = Transfer(graph, source, sink, {}).mapped(lambda value: names.get(value, value))
                steps = substitute(gain(*named[:3]).inline(), {name: value for value, name in names.items()})
                if sp.count_ops(steps) <= _WORTH_KEEPING_GAINS * sp.count_ops(formula.expression):
                    return Formula(steps)
        return formula

    def _embedded(self, formula: Formula) -> sp.Expr:
        if self._depth:
            return formula.inline()
        self._names.add(formula.definitions)
        return formula.expression

    def _gain(self, node: sp.Expr) -> Formula:
        transfer = transfer_of(node, self._model, self._conditions)
        closed = self._closed_in_order if self._model.has_clocks else self._closed
        valued = transfer.valued().mapped(closed)
        if not any(is_undefined(gain) or gain.is_infinite for _, _, gain in valued.graph.edges(data="gain")):
            try:
                return self._solve(*valued[:3])
            except SolveError:
                if not transfer.values:
                    raise
        # A branch or the determinant fails at these values, but the gain may not: 1/s in a closed loop at s = 0.
        general = self._solve(*transfer.mapped(closed)[:3]).inline()
        value = substitute(general, transfer.values)
        if is_undefined(value):
            self._blame(transfer.values)
            self._solve(*valued[:3])
            raise SolveError("division by zero: the gain is infinite at these values")
        return Formula(value)

    def _blame(self, values: dict[sp.Symbol, sp.Expr]) -> None:
        for branch in self._model.branches:
            if branch.gain is not None and is_undefined(substitute(branch.gain, values)):
                used = ", ".join(f"{x} = {value}" for x, value in values.items() if branch.gain.has(x))
                raise SolveError(
                    f"division by zero in this gain, at {used}", branch.place, "give other values with --set"
                )

    def _measure(self, node: Measure) -> sp.Expr:
        if self._model.system:
            from flowgraph.formulas.product_form import ProductForm

            form = ProductForm(node, partial(self._derived, node))
            if (value := form.in_model(self._model)) is not None:
                self._assumptions += form.assumptions
                return value
        return self._derived(
            node, self._model, subject_of(self._model, node.question, is_exact=True), node.question.kind
        )

    def _derived(self, node: Measure, model: Declarations, subject: Subject, measure: str) -> sp.Expr:
        """Return a measure of the model or of a subsystem, with the node's values and arguments."""
        kind, values = MEASURES[measure], node.bindings
        if kind.formula is None:
            raise NoFormula(f"{measure} has no closed form here")
        stop = kind.watch is Watch.FIRST
        if stop and AtStart.is_inside(subject, transition_table(model)):
            kernel = instant_kernel()
        elif self._model.has_clocks:
            kernel = ClockFormulas(model, values, self._conditions).kernel(subject, stop=stop)
        else:
            kernel = gain_kernel(self._model, subject, values)
        kernel.subject = "reward" if kind.has_reward else node.question.subject
        is_vast = kernel.carries_ages and len(kernel.nodes) > _MOST_WRITTEN_OUT and self._form == "auto"
        is_kept = not self._depth and (self._form == "shared" or self._by_states or is_vast)  # of the definitions
        is_named = self._suits_names(kernel, in_time=node.is_in_time, is_kept=is_kept)
        names = self._names if is_kept else Names(self._names.taken)
        if is_named and self._model.system:
            names.number(node for node in kernel.nodes if node != END_NAME)
        bench = Workbench(
            model, self._conditions, names, lambda *g: self._embedded(self._solve(*g)), self._closed_in_order
        )
        with self._without_definitions() if node.is_in_time or (is_named and not is_kept) else nullcontext():
            arguments = tuple(map(self._resolved, node.arguments))
            measures = (NamedMeasures if is_named else MeasureFormulas)(kernel, bench, stop=stop)
            value = kind.formula(measures, *arguments)
        if kernel.carries_ages and not any(law.is_general for law in model.laws.values()):
            _refuse_deep(Formula(value, names.needed_for(value)).inline())
        self._assumptions += measures.assumptions
        if not is_kept:
            value = Formula(value, names.needed_for(value)).inline()
        return self._resolved(value) if contains(value, Invert) else value

    def _suits_names(self, kernel: SymbolicKernel, *, in_time: bool, is_kept: bool) -> bool:
        """Whether to derive a measure in transition probabilities and mean stays, and not by Mason's formula."""
        if len(kernel.nodes) > (_MOST_NAMED if is_kept else _MOST_WRITTEN_OUT) or self._form == "lowest":
            return False
        if self._model.has_clocks and not kernel.is_markov:
            return is_kept or not in_time or kernel.carries_ages
        is_abstract = any(contains(edge.gain, AppliedUndef) for edge in kernel.edges)
        return is_kept and self._form == "shared" and not in_time and not is_abstract


def _refuse_deep(formula: sp.Expr) -> None:
    if nesting(formula) > _DEEPEST_EVALUATED:
        raise NoFormula(TOO_DEEP_TO_EVALUATE)
