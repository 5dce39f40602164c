"""A condition on the state as a fault tree, whose gates are its groups and whose basic events test single parts.

A basic event says that something has gone wrong. So where a tree negates a test that holds at the start, as in
`not pump.running`, the negation belongs to the event. Tests that hold in the same states of a part are one event.
Arithmetic across parts, as in `a.failed + b.failed >= 3`, has an event for each copy that it counts.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, TypeAlias

import sympy as sp

from flowgraph.expressions import (
    AllOf,
    AnyOf,
    Choice,
    Comparison,
    Condition,
    Group,
    Negation,
    StateSymbol,
    state_symbols,
    substitute,
    to_text,
    walk,
)
from flowgraph.language.declarations import PartSystem, SystemPart
from flowgraph.language.states import by_stem
from flowgraph.trees import fold

GateKind: TypeAlias = Literal["and", "or", "not", "atleast", "formula"]

_OPPOSITE = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}
_SEVERAL = frozenset(range(2))  # stands for the owners of a condition within arithmetic, which is never part of a test
_KINDS: dict[type, GateKind] = {AllOf: "and", AnyOf: "or", Negation: "not"}


@dataclass(frozen=True, eq=False)
class BasicEvent:
    """A test of one `part`, or of one variable or resource. Its `name` is its text, such as `valve.failed`."""

    name: str
    condition: sp.Expr
    part: str | None
    holds_at_start: bool  # while its part is in its first state


@dataclass(frozen=True, eq=False)
class Gate:
    """A gate has the `name` of its group, or None. A gate that several others use is one object.

    An "atleast" gate needs `least` of its inputs. A "formula" is any other arithmetic on them, which `condition`
    shows. A group that only renames something is an "or" with one input.
    """

    name: str | None
    kind: GateKind
    inputs: tuple["Gate | BasicEvent", ...]
    condition: sp.Expr
    least: int = 0


class FaultTree:
    """The tree of a condition that reads the state: its `top`, and its basic `events` in written order.

    `condition` is the same condition, but reads the state only through the keys of `tests`. Each of those has its
    event, and whether it is that event's negation. The tree `negates_events` if one stands under an odd number of
    negations, and `has_formulas` if a gate is a "formula".

    >>> from flowgraph.language import declare
    >>> text = "part a { up -> down rate 1 }; part b { up -> down rate 1 }; group lost = a.down and not b.up"
    >>> system = declare(text).system
    >>> top = FaultTree(system.groups["lost"], system).top
    >>> top.name, top.kind, [event.name for event in top.inputs]
    ('lost', 'and', ['a.down', 'not b.up'])
    """

    def __init__(self, condition: sp.Expr, system: PartSystem) -> None:
        self._parts = {part.count(state): part for part in system.parts.values() for state in part.states}
        self._starts = {variable.symbol: variable.start for variable in system.variables.values()}
        self._owners: dict[sp.Expr, frozenset[Hashable]] = {}
        self.condition = self._in_tests(condition)
        self.tests: dict[sp.Expr, tuple[BasicEvent, bool]] = {}
        self._uses, self.has_formulas = self._uses_by_negation(), False
        self._events: dict[Hashable, BasicEvent] = {}
        self.top: Gate | BasicEvent = fold(self.condition, self._inputs, self._node, {})
        self.events = list(self._events.values())
        self.negates_events = any(
            (test, not is_negation) in self._uses for test, (_, is_negation) in self.tests.items()
        )

    def _is_test(self, expr: sp.Expr) -> bool:
        """Whether it is a comparison that reads one part alone, and holds no other condition."""

        def owners(node: sp.Expr, below: list[frozenset[Hashable]]) -> frozenset[Hashable]:
            if isinstance(node, StateSymbol):
                return frozenset([self._parts[node].name if node in self._parts else node])
            return _SEVERAL if isinstance(node, Condition) else frozenset().union(*below)

        def operands(node: sp.Expr) -> Sequence[sp.Expr]:
            return () if isinstance(node, Condition) else node.args

        if not isinstance(expr, Comparison):
            return False
        left, right = (fold(side, operands, owners, self._owners) for side in (expr.left, expr.right))
        return len(left | right) == 1

    def _in_tests(self, condition: sp.Expr) -> sp.Expr:
        """Return the condition with each count that stands in arithmetic across parts written in tests."""

        def rebuilt(node: sp.Expr, below: list[sp.Expr]) -> sp.Expr:
            if node in self._parts:
                return _count_in_tests(node, self._parts[node])
            changed = {old: new for old, new in zip(operands(node), below) if new != old}
            return substitute(node, {**dict(zip(below, below)), **changed}) if changed else node

        def operands(node: sp.Expr) -> Sequence[sp.Expr]:
            return [node.condition] if isinstance(node, Group) else () if self._is_test(node) else node.args

        return fold(condition, operands, rebuilt, {})

    def _inputs(self, expr: sp.Expr) -> Sequence[sp.Expr]:
        """Return the conditions right below one."""
        if isinstance(expr, Group):
            return [expr.condition]
        if not isinstance(expr, Comparison):
            return expr.args
        below = [] if self._is_test(expr) else walk(expr, lambda node: node is expr or not isinstance(node, Condition))
        return [node for node in below if isinstance(node, Condition) and node is not expr][::-1]

    def _uses_by_negation(self) -> set[tuple[sp.Expr, bool]]:
        """Return the conditions, each with whether it stands under an odd number of negations. It may do both."""
        seen, waiting = set(), [(self.condition, False)]
        while waiting:
            if (item := waiting.pop()) not in seen:
                seen.add(item)
                expr, is_negated = item
                waiting += [(below, is_negated != isinstance(expr, Negation)) for below in self._inputs(expr)]
        return seen

    def _node(self, expr: sp.Expr, inputs: list[Gate | BasicEvent]) -> Gate | BasicEvent:
        if self._is_test(expr):
            event, is_negation = self.tests[expr] = self._event_of(expr)
            return Gate(None, "not", (event,), expr) if is_negation else event
        only = inputs[0] if len(inputs) == 1 else None
        if isinstance(expr, Group):
            if isinstance(only, Gate) and only.name is None:
                return Gate(expr.name, only.kind, only.inputs, expr, only.least)
            return Gate(expr.name, "or", tuple(inputs), expr)
        if isinstance(expr, Negation) and isinstance(only, Gate) and (only.name, only.kind) == (None, "not"):
            return only.inputs[0]
        if least := _least(expr):
            return Gate(None, "atleast", tuple(inputs), expr, least)
        self.has_formulas |= type(expr) not in _KINDS
        return Gate(None, _KINDS.get(type(expr), "formula"), tuple(inputs), expr)

    def _event_of(self, test: Comparison) -> tuple[BasicEvent, bool]:
        symbols = state_symbols(test)
        part = self._parts.get(next(iter(symbols)))
        at_start = self._holds_at_start(test, symbols, part)
        is_negation = at_start and (test, True) in self._uses
        condition = _opposite(test) if is_negation else test
        key: Hashable = condition
        if part and part.copies == 1:
            key = part.name, frozenset(_states_with(condition, symbols, part))
        if key not in self._events:
            self._events[key] = BasicEvent(
                _name(condition, part), condition, part.name if part else None, at_start and not is_negation
            )
        return self._events[key], is_negation

    def _holds_at_start(self, test: Comparison, symbols: set[StateSymbol], part: SystemPart | None) -> bool:
        starts = {part.count(part.start): part.copies} if part else self._starts
        if _is_bare(test, "!="):
            return any(starts.get(symbol) for symbol in symbols)
        return bool(substitute(test, {symbol: sp.Integer(starts.get(symbol, 0)) for symbol in symbols}) == 1)


def _states_with(test: Comparison, symbols: set[StateSymbol], part: SystemPart) -> Iterator[StateSymbol]:
    """Yield the counts of the states in which the test holds, for a part with one copy."""
    if _is_bare(test, "!="):  # nearly all are, and SymPy would take longer than all the rest
        yield from sp.Add.make_args(test.left)
        return
    for count in map(part.count, part.states):
        if substitute(test, {symbol: sp.Integer(int(symbol == count)) for symbol in symbols}) == 1:
            yield count


def _count_in_tests(count: StateSymbol, part: SystemPart) -> sp.Expr:
    """Return a count by how many of its events hold in a row. Copies leave the first state, and enter the others."""
    is_first, copies = count == part.count(part.start), part.copies
    if copies == 1:
        test = Comparison("!=", count, sp.S.Zero)
        return 1 - Negation(test) if is_first else test
    numbers = [sp.Integer(copies - k if is_first else k) for k in range(copies + 1)]
    value = numbers[-1]
    for before, number in reversed(list(pairwise(numbers))):
        value = Choice(Comparison("<=" if is_first else ">=", count, number), value, before)
    return value


def _least(expr: sp.Expr) -> int:
    """Return k if the expression is `atleast(k, ...)`, and else 0."""
    if not (isinstance(expr, Comparison) and expr.right.is_Integer):
        return 0
    least = {">=": expr.right, ">": expr.right + 1, "!=": int(expr.right == 0)}.get(expr.relation, 0)
    is_count = all(isinstance(term, Condition) for term in sp.Add.make_args(expr.left))
    return max(int(least), 0) if is_count else 0


def _opposite(test: Comparison) -> sp.Expr:
    return Comparison(_OPPOSITE[test.relation], test.left, test.right)


def _is_bare(test: Comparison, relation: str) -> bool:
    """Whether it compares a count, or a sum of counts, with 0."""
    return test.relation == relation and test.right == 0 and all(x.is_Symbol for x in sp.Add.make_args(test.left))


def _name(test: Comparison, part: SystemPart | None) -> str:
    """Return the test's text, with a stem such as `valve.failed` in place of the sum of its states."""
    left = test.left
    if part and left.is_Add:
        stems = by_stem(list(part.states)).items()
        left = next((part.count(stem) for stem, own in stems if set(map(part.count, own)) == set(left.args)), left)
    if left.is_Symbol and test.right == 0 and test.relation in ("!=", "=="):
        return "not " * (test.relation == "==") + str(left.name)
    return to_text(Comparison(test.relation, left, test.right))
