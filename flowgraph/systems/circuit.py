"""An expression over independent variables as a circuit of shared gates, and its split into modules.

A module is a condition whose variables are read nowhere else. They are found in linear time, from the dates of a
depth-first search: Dutuit and Rauzy, "A linear-time algorithm to find modules of fault trees", IEEE Transactions on
Reliability 45 (1996). Modules that only ever stand side by side, under `and` or under `or`, make one more.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import partial, reduce
from math import floor, inf
from operator import add, mul
from typing import TypeAlias

import sympy as sp

from flowgraph.expressions import AllOf, AnyOf, Comparison, Condition, Group, Negation, substitute
from flowgraph.expressions.conditions import RELATIONS

ExactValue: TypeAlias = int | Fraction | sp.Expr  # Python's own numbers are much the quicker
NO_VALUE = sp.nan

_Step: TypeAlias = Callable[[Hashable, ExactValue], Hashable]
_FOLDS: dict[type, Callable[[ExactValue, ExactValue], ExactValue]] = {
    sp.Add: add,
    sp.Mul: mul,
    sp.Min: min,
    sp.Max: max,
}
_WORDS = {AllOf: "and", AnyOf: "or", Negation: "not"}
_REFUSALS = (TypeError, ValueError, ZeroDivisionError)  # how SymPy refuses max(1/0, x) or mod(x, 0)


@dataclass(eq=False)
class CircuitNode:
    inputs: list["CircuitNode"] = field(default_factory=list)
    is_condition: bool = True


@dataclass(eq=False, kw_only=True)
class VariableNode(CircuitNode):
    """A function of one variable, with a value for each of its outcomes."""

    variable: int
    values: Sequence[ExactValue]


@dataclass(eq=False, kw_only=True)
class LogicNode(CircuitNode):
    word: str  # "and", "or" or "not"


@dataclass(eq=False, kw_only=True)
class ArithmeticNode(CircuitNode):
    """Its value is `finish` of what `step` makes of `start` and each input, in any order unless `is_ordered`."""

    start: Hashable
    step: _Step
    finish: Callable[[Hashable], ExactValue]
    is_ordered: bool = False


def exact_value(number: sp.Expr) -> ExactValue:
    if number.is_Rational:
        return int(number) if number.is_Integer else Fraction(number.p, number.q)
    return number if number.is_number and number.is_real else NO_VALUE


def operands_of(expr: sp.Expr) -> Sequence[sp.Expr]:
    """Return the operands of an expression. That of a group is its condition."""
    if isinstance(expr, Group):
        return [expr.condition]
    return expr.args[1:] if isinstance(expr, Comparison) else expr.args


def node_of(expr: sp.Expr, operands: Sequence[CircuitNode | None], more: Sequence[CircuitNode] = ()) -> CircuitNode:
    """Return the node of an expression from those of its operands, where None stands for a constant.

    A sum takes `more` inputs in place of the terms that read the state and have no node.
    """
    inputs = [*(node for node in operands if node), *more]
    if isinstance(expr, Group):
        return inputs[0]
    if type(expr) in _WORDS:
        node: CircuitNode = LogicNode(inputs, word=_WORDS[type(expr)])
    elif fold := _FOLDS.get(expr.func):
        constants = [exact_value(x) for x, own in zip(expr.args, operands) if not own and x.is_number]
        step = partial(_folded, fold)
        node = ArithmeticNode(inputs, False, start=reduce(step, constants, None), step=step, finish=_same)
    else:
        varying = [x for x, own in zip(operands_of(expr), operands) if own]
        finish = partial(_value_with, expr, varying)
        node = ArithmeticNode(inputs, isinstance(expr, Condition), start=(), step=_listed, finish=finish)
        node.is_ordered = True
    return _on_one_variable(node) or _capped(expr, node) or node


def sum_of(inputs: Sequence[CircuitNode]) -> CircuitNode:
    return ArithmeticNode([*inputs], False, start=0, step=partial(_folded, add), finish=_same)


def _same(value: Hashable) -> ExactValue:
    return value


def _listed(earlier: Hashable, value: ExactValue) -> Hashable:
    return (*earlier, value)  # type: ignore[misc]


def _folded(fold: Callable[[ExactValue, ExactValue], ExactValue], total: Hashable, value: ExactValue) -> ExactValue:
    if total is NO_VALUE or value is NO_VALUE:
        return NO_VALUE
    found = value if total is None else fold(total, value)
    return exact_value(found) if isinstance(found, sp.Expr) else found


def _value_with(expr: sp.Expr, varying: Sequence[sp.Expr], values: Sequence[ExactValue]) -> ExactValue:
    known = dict(zip(varying, values))
    if isinstance(expr, Comparison):
        sides = [known[side] if side in known else exact_value(side) for side in (expr.left, expr.right)]
        if not any(isinstance(side, sp.Expr) for side in sides):
            return int(RELATIONS[expr.relation](*sides))
    try:
        return exact_value(substitute(expr, {operand: sp.S(value) for operand, value in known.items()}))
    except _REFUSALS:
        return NO_VALUE


def _on_one_variable(node: CircuitNode) -> VariableNode | None:
    """Return the node as a function of one variable, if its inputs are such and of the same variable."""
    leaves = [own for own in node.inputs if isinstance(own, VariableNode)]
    if len(leaves) < len(node.inputs) or len({leaf.variable for leaf in leaves}) > 1:
        return None
    rows = list(zip(*(leaf.values for leaf in leaves)))
    if isinstance(node, ArithmeticNode):
        found = {row: node.finish(reduce(node.step, row, node.start)) for row in set(rows)}
    elif isinstance(node, LogicNode) and not any(value is NO_VALUE for row in set(rows) for value in row):
        truth = {"and": all, "or": any, "not": lambda row: not row[0]}[node.word]
        found = {row: int(truth(row)) for row in set(rows)}
    else:
        return None
    return VariableNode([], node.is_condition, variable=leaves[0].variable, values=[found[row] for row in rows])


def _capped(expr: sp.Expr, node: CircuitNode) -> ArithmeticNode | None:
    """Return the comparison of a growing sum with a number as one node, which stops counting beyond that number."""
    if not (isinstance(expr, Comparison) and isinstance(node, ArithmeticNode) and len(node.inputs) == 1):
        return None
    (total,), (bound, summed) = node.inputs, sorted((expr.left, expr.right), key=lambda side: not side.is_Rational)
    if not (bound.is_Rational and (summed.is_Add or summed.is_Symbol) and isinstance(total, ArithmeticNode)):
        return None
    for term in total.inputs:
        values = set(term.values) if isinstance(term, VariableNode) else [0 if term.is_condition else -1]
        if any(isinstance(value, sp.Expr) or value < 0 for value in values):
            return None
    cap = floor(bound) + 1

    def step(earlier: Hashable, value: ExactValue) -> ExactValue:
        found = _folded(add, earlier, value)
        return found if found is NO_VALUE or found < cap else int(cap)

    return ArithmeticNode([*total.inputs], start=total.start, step=step, finish=lambda value: node.finish((value,)))


def in_order(top: CircuitNode, key: Callable[[CircuitNode], float] | None = None) -> Iterator[CircuitNode]:
    """Yield each node once, after its inputs, which are visited by the `key`."""
    seen, waiting = set(), [(top, False)]
    while waiting:
        node, is_done = waiting.pop()
        if is_done:
            yield node
        elif node not in seen:
            seen.add(node)
            inputs = sorted(node.inputs, key=key) if key else node.inputs
            waiting += [(node, True), *((own, False) for own in reversed(inputs))]


def split_into_modules(top: CircuitNode, variables: int) -> list[CircuitNode]:
    """Return the modules, each after those within it, and last the top. The circuit is rearranged for that.

    Where module k stood, there is then the variable `variables + k`.
    """
    _flatten(top)
    while _join_neighbours(top):
        pass
    found = _modules(top)
    modules = [node for node in in_order(top) if node is top or (node in found and node.inputs)]
    leaves = {node: VariableNode(variable=variables + k, values=(0, 1)) for k, node in enumerate(modules)}
    for node in list(in_order(top)):
        node.inputs = [leaves.get(own, own) for own in node.inputs]
    return modules


def _users(top: CircuitNode) -> dict[CircuitNode, list[CircuitNode]]:
    users = defaultdict(list)
    for node in in_order(top):
        for own in node.inputs:
            users[own].append(node)
    return users


def _modules(top: CircuitNode) -> set[CircuitNode]:
    """Return the conditions all of whose inputs, down to the variables, are only visited while they are open."""
    first: dict[CircuitNode | int, int] = {}
    last: dict[CircuitNode | int, int] = {}
    closed: dict[CircuitNode | int, int] = {}

    def below(item: CircuitNode | int) -> Sequence[CircuitNode | int]:
        return () if isinstance(item, int) else [item.variable] if isinstance(item, VariableNode) else item.inputs

    waiting: list[tuple[CircuitNode | int, bool]] = [(top, False)]
    date = 0
    while waiting:
        item, is_done = waiting.pop()
        last[item] = date = date + 1
        if is_done:
            closed[item] = date
        elif item not in first:
            first[item] = date
            waiting += [(item, True), *((own, False) for own in below(item))]
    modules, earliest, latest = set(), dict[CircuitNode | int, float](), dict[CircuitNode | int, float]()
    for item, end in closed.items():
        low = min((earliest[own] for own in below(item)), default=inf)
        high = max((latest[own] for own in below(item)), default=0)
        if isinstance(item, CircuitNode) and item.is_condition and first[item] < low and high < end:
            modules.add(item)
        earliest[item], latest[item] = min(low, first[item]), max(high, last[item])
    return modules


def _word(node: CircuitNode) -> str | None:
    return node.word if isinstance(node, LogicNode) and node.word != "not" else None


def _flatten(top: CircuitNode) -> None:
    """Merge each `and` or `or` into its only user if that is one too, so that more inputs stand side by side."""
    modules, users = _modules(top), _users(top)
    merged = {node for node, own in users.items() if len(own) == 1 and _word(node) and _word(node) == _word(own[0])}
    merged -= modules
    for node in [node for node in in_order(top) if _word(node) and node not in merged]:
        inputs, waiting = [], node.inputs[::-1]
        while waiting:
            if (own := waiting.pop()) in merged:
                waiting += own.inputs[::-1]
            else:
                inputs.append(own)
        node.inputs = list(dict.fromkeys(inputs))


def _join_neighbours(top: CircuitNode) -> bool:
    """Give a gate of their own to modules with the same users, all `and` or all `or`. Return whether there were any."""
    modules, neighbours = _modules(top), defaultdict(list)
    for node, users in _users(top).items():
        if node in modules and _word(users[0]) and len(set(map(_word, users))) == 1:
            neighbours[tuple(users)].append(node)
    is_changed = False
    for sharing, members in neighbours.items():
        if len(members) > 1 and (len(sharing) > 1 or len(members) < len(sharing[0].inputs)):
            joined = dict.fromkeys(members, LogicNode(members, word=str(_word(sharing[0]))))
            for user in sharing:
                user.inputs = list(dict.fromkeys(joined.get(own, own) for own in user.inputs))
            is_changed = True
    return is_changed
