"""The names that a study varies: whether they may be varied, and what a change of each one costs."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import TypeVar

import sympy as sp

from flowgraph.errors import FlowgraphError, LimitError, ModelError, UsageError
from flowgraph.expressions import Coefficient, Invert, Law, Limit, Measure, Node, as_line, outer_parts, symbols_in, walk
from flowgraph.formulas.gains import is_gain
from flowgraph.language import Declarations
from flowgraph.solver import Solver
from flowgraph.studies.jumps import JumpCondition, jump_conditions
from flowgraph.studies.points import StudiedExpression

Entry = TypeVar("Entry")


def with_sources(model: Declarations, symbols: Iterable[sp.Symbol]) -> set[sp.Symbol]:
    """Return the symbols, and all those that their values are written in."""
    found, waiting = set(), list(symbols)
    while waiting:
        if (symbol := waiting.pop()) not in found:
            found.add(symbol)
            waiting += symbols_in(model.values.get(symbol, sp.S.Zero))
    return found


def is_step_of(node: Coefficient, x: sp.Symbol) -> bool:
    """Whether a coefficient needs x to be whole. It does not in `invert_z(e, floor(x/T))`."""
    line = as_line(node.point, x)
    return line is not None and line[0] != 0 and line[0].is_Integer


def _laws_in(model: Declarations) -> Iterator[Law]:
    """Yield the model's laws, and those that they are made from."""
    return (node for law in model.laws.values() for node in walk(law) if isinstance(node, Law))


def stage_counts(model: Declarations) -> set[sp.Symbol]:
    """Return the symbols that a law needs to be whole, such as the k of an Erlang law."""
    return {value for law in _laws_in(model) for value in law.whole_parameters() if value.is_Symbol}


def _law_shapes(model: Declarations) -> set[sp.Symbol]:
    """Return the symbols at some of whose values a law may be exponential or Erlang, and so open another method."""
    forms = filter(None, (law.possible_gamma_form for law in _laws_in(model)))
    return with_sources(model, (x for form in forms for x in form.shape.free_symbols | form.when.free_symbols))


def by_model_name(solver: Solver, over: Mapping[str, Entry]) -> dict[str, Entry]:
    named = {solver.spelled(name): value for name, value in over.items()}
    if len(named) < len(over):
        raise UsageError(f"one name is given twice among {', '.join(over)}")
    return named


class Variables:
    """The names of `sample`, as the terms use them. Its values serve where a term cannot be read without one."""

    def __init__(self, solver: Solver, terms: Sequence[StudiedExpression], sample: Mapping[str, complex]) -> None:
        for name in sample:
            if name in solver.model.laws or name in solver.model.lists:
                hint = f"vary one entry, such as {name}[1]" if name in solver.model.lists else "vary a parameter of it"
                raise UsageError(f"'{name}' is not one number, so it cannot be varied", hint=hint)
            if solver.reader.is_table(name):
                raise UsageError(
                    f"'{name}' is a table, so it cannot be varied", hint=f"read another with --set {name}=FILE"
                )
        solver = solver.with_parameters(sample)
        try:
            queries = [term.read(solver) for term in terms]
        except ModelError:  # as for x[n], where n has no value yet
            solver = solver.changed(sample)
            queries = [term.read(solver) for term in terms]
        self.solver, self.names, self.terms = solver, list(sample), list(dict.fromkeys(terms))
        self._expressions = {term: query.expression for term, query in zip(terms, queries)}
        self._shaping = solver.model.shaping.union(*(query.shaping for query in queries))
        self._used = with_sources(solver.model, self._shaping.union(*map(symbols_in, self._expressions.values())))
        self._jump_conditions: dict[tuple[str, tuple[float, ...]], tuple[Solver, list[JumpCondition]]] = {}
        for name in self.names:
            if not self.is_used(name) and name not in solver.reader.settable():
                raise solver.reader.wrong_setting(name)

    def is_used(self, name: str) -> bool:
        return sp.Symbol(name) in self._used

    def shapes(self, name: str) -> bool:
        return sp.Symbol(name) in self._shaping

    def is_step(self, name: str) -> bool:
        """Whether the name numbers the terms of a sequence, as n does in `invert_z(e, n)`."""
        nodes = (node for expr in self._expressions.values() for node in walk(expr) if isinstance(node, Coefficient))
        return any(is_step_of(node, sp.Symbol(name)) for node in nodes)

    def is_whole(self, name: str, ends: Collection[complex]) -> bool:
        """Whether the name counts something. One that only stands in an `if` may well be a fraction."""
        model, symbol = self.solver.model, sp.Symbol(name)
        if symbol in stage_counts(model) or self.is_step(name):
            return True
        if not self.shapes(name):
            return False
        return bool(model.valued(symbol).is_Integer) and all(end == round(end.real) for end in ends)

    def is_in_branches(self, name: str) -> bool:
        """Whether a new value makes a new process, as a rate does, but not a time or a price."""
        return sp.Symbol(name) in with_sources(self.solver.model, self.solver.reader.branch_symbols)

    def is_costly(self, names: Collection[str]) -> bool:
        """Whether an array of values of these names takes about as long as its points one by one."""
        if any(map(self.shapes, names)):
            return True
        nodes = [node for expr in self._by_engines for node in walk(expr)]
        measures = [node for node in nodes if isinstance(node, Measure)]
        is_slow = any(self.solver.model.has_clocks or node.is_in_time for node in measures)
        return (is_slow or any(type(node) in (Invert, Limit) for node in nodes)) and any(
            map(self.is_in_branches, names)
        )

    @cached_property
    def _by_engines(self) -> list[sp.Expr]:
        """The terms that have neither a formula nor only decision diagrams, both of which take whole arrays."""
        return [
            expr for expr in self._expressions.values() if not (self.solver.shortcut(expr) or self._by_diagrams(expr))
        ]

    def _by_diagrams(self, expr: sp.Expr) -> bool:
        if self.solver.model.system is None:
            return False
        from flowgraph.codegen.rehearsal import takes_arrays

        nodes = [node for node in outer_parts(expr) if isinstance(node, Node)]
        return all(isinstance(node, Measure) and takes_arrays(self.solver.evaluator, node) for node in nodes)

    @property
    def takes_arrays(self) -> bool:
        """Whether every term is evaluated over whole arrays, from a formula or a decision diagram."""
        return not self._by_engines

    @property
    def is_arithmetic(self) -> bool:
        """Whether every term is, or has, a formula with no integral or other numerical method left in it."""
        forms = (x.form.value if (x := self.solver.shortcut(expr)) else expr for expr in self._expressions.values())
        return all(is_gain(node) for form in forms for node in walk(form) if isinstance(node, Node))

    @property
    def is_algebra(self) -> bool:
        nodes = (node for expr in self._expressions.values() for node in walk(expr) if isinstance(node, Node))
        return not self.solver.model.laws and all(map(is_gain, nodes))

    def jump_conditions(self, name: str, point: Mapping[str, float]) -> tuple[Solver, list[JumpCondition]]:
        """Return the solver whose graph fits the point, and the conditions for a jump along one name."""
        shape = {other: x for other, x in point.items() if self.shapes(other)}
        key = name, tuple(shape.values())
        if name in shape:
            return self.solver, []
        if key not in self._jump_conditions:
            try:
                solver = self.solver.changed(shape)
                expressions = [term.read(solver).expression for term in self.terms]
            except FlowgraphError:  # the points of this graph fail, and say why
                return self.solver, []
            names = frozenset(sp.Symbol(other) for other in point if other not in shape)
            self._jump_conditions[key] = solver, jump_conditions(solver.model, expressions, names, sp.Symbol(name))
        return self._jump_conditions[key]

    def missing(self, term: StudiedExpression) -> list[str]:
        """Return the names that the term needs, and that are neither varied nor have a value."""
        with self.solver.blaming(term.text):
            return self.solver.evaluator.lowered(self._expressions[term]).missing(
                dict.fromkeys(map(sp.Symbol, self.names))
            )

    def require_values(self) -> None:
        for term in self.terms:
            if missing := self.missing(term):
                hint = f"give {missing[0]} one with --set, or vary it too"
                raise UsageError(f"{term.text} needs a value for {', '.join(missing[:8])}", hint=hint)

    def refuse_early(self, terms: Sequence[StudiedExpression], ends: Mapping[str, Sequence[complex]]) -> None:
        """Raise the plan's refusal if it stands for all the terms, at both ends of the ranges and so between them."""
        if not (self._shaping | _law_shapes(self.solver.model)).isdisjoint(map(sp.Symbol, self.names)):
            return
        refusals = []
        for term, end in product(terms, (0, -1)):
            try:
                self.solver.refuse_early(term.text, self._expressions[term], {x: ends[x][end] for x in ends})
                return
            except FlowgraphError as error:
                refusals.append(error)
        if all(isinstance(error, LimitError) for error in refusals):
            raise refusals[0]
