"""Expressions in the state, as a network of nodes that the kernel keeps up to date.

A sum of whole terms of bounded size is a *counter*: an arrow or a term adds its change to it, which is exact and takes
one step. Any other long sum, product or extreme is a balanced tree, of which a change works out one path anew. So
nothing drifts. What only a `set` or a `keep` reads is worked out when it is needed, apart from such long terms.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import NamedTuple

import sympy as sp

from flowgraph.errors import SolveError
from flowgraph.expressions import (
    AllOf,
    AnyOf,
    Choice,
    Comparison,
    Group,
    Negation,
    StateSymbol,
    state_symbols,
    substitute,
)
from flowgraph.expressions.functions import FUNCTIONS
from flowgraph.simulation.kernel.records import Operation
from flowgraph.simulation.layout import Layout

_LARGEST_COUNTED = 2.0**32  # a million terms of this size still add up exactly
_LONG = 8  # terms; fewer are worked out about as quickly as they are kept up to date

_ASSOCIATIVE = {sp.Mul: Operation.MULTIPLY, sp.Min: Operation.MIN, sp.Max: Operation.MAX}
_DIRECT = {sp.Pow: Operation.POWER, sp.Abs: Operation.ABS, sp.exp: Operation.EXP, sp.log: Operation.LOG}
_RELATIONS = {"<": Operation.LESS, "<=": Operation.AT_MOST, "==": Operation.EQUAL, "!=": Operation.UNEQUAL}
_MIRRORED = {">": "<", ">=": "<="}
_REAL_FUNCTIONS = {function.node for function in FUNCTIONS.values() if function.ufunc} | {sp.factorial}


class TermNode(NamedTuple):
    operation: Operation
    inputs: tuple[int, ...] = ()
    first_value: float = 0.0
    size: float = math.inf  # a bound on its value, if that is always whole
    weights: tuple[float, ...] = ()  # of a counter's inputs
    is_latest: bool = False  # it reads a variable's value within a move, so it cannot be kept up to date


class TermNetwork:
    """Nodes, each after its inputs. `effects[state]` says what a copy in that state adds to each counter."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.nodes: list[TermNode] = []
        self.effects: dict[int, dict[int, float]] = defaultdict(dict)
        self.functions: dict[int, Callable[..., float]] = {}  # of the nodes that Python works out from their inputs
        self.kept: set[int] = set()  # up to date
        self._index: dict[object, int] = {}
        self.zero, self.one = self._constant(0.0), self._constant(1.0)
        system = layout.system
        for name, variable in system.variables.items():
            self._add(variable.symbol, TermNode(Operation.STORED, first_value=variable.start))
            self._add(latest(name), TermNode(Operation.STORED, first_value=variable.start, is_latest=True))
        for resource in system.resources.values():
            self._add(resource.busy, TermNode(Operation.STORED, size=resource.units))

    def keep(self, node: int) -> int:
        """Return the node, which is from now on kept up to date."""
        self.kept.update(self.program(node))
        return node

    def program(self, node: int) -> list[int]:
        """Return the nodes that must be worked out, in order, before this one can be read."""
        found, waiting = set(), [node]
        while waiting:
            if (index := waiting.pop()) not in found and index not in self.kept and self.nodes[index].inputs:
                found.add(index)
                waiting += self.nodes[index].inputs
        return sorted(found)

    def node(self, expr: sp.Expr) -> int:
        if expr not in self._index:
            self._index[expr] = self._translate(expr)
        return self._index[expr]

    def _translate(self, expr: sp.Expr) -> int:
        if isinstance(expr, Group):
            return self.node(expr.condition)
        if not state_symbols(expr):
            return self._constant(self._layout.constant(expr))
        if isinstance(expr, StateSymbol | sp.Add):
            return self.sum(map(self._split, sp.Add.make_args(expr)))
        if isinstance(expr, Comparison):
            sides = self.node(expr.left), self.node(expr.right)
            if expr.relation in _MIRRORED:
                return self._apply(_RELATIONS[_MIRRORED[expr.relation]], *sides[::-1])
            return self._apply(_RELATIONS[expr.relation], *sides)
        if isinstance(expr, AllOf | AnyOf):
            needed = self._constant(len(expr.args) if isinstance(expr, AllOf) else 1)
            return self._apply(Operation.AT_MOST, needed, self.sum((1.0, condition) for condition in expr.args))
        if type(expr) not in (*_ASSOCIATIVE, *_DIRECT, Negation, Choice, sp.floor, sp.ceiling, sp.Mod):
            return self._by_python(expr)
        inputs = list(map(self.node, expr.args))
        if type(expr) in _ASSOCIATIVE:
            return self._tree(_ASSOCIATIVE[type(expr)], inputs)
        if isinstance(expr, Negation):
            return self._apply(Operation.EQUAL, inputs[0], self.zero)
        if isinstance(expr, Choice):
            return self._apply(Operation.CHOOSE, inputs[1], inputs[2], inputs[0])
        if isinstance(expr, sp.ceiling):
            return self._times(-1.0, self._apply(Operation.FLOOR, self._times(-1.0, inputs[0])))
        if isinstance(expr, sp.Mod):
            ratio = self._apply(Operation.MULTIPLY, inputs[0], self.node(1 / expr.args[1]))
            whole = self._apply(Operation.MULTIPLY, inputs[1], self._apply(Operation.FLOOR, ratio))
            return self._apply(Operation.ADD, inputs[0], self._times(-1.0, whole))
        return self._apply(_DIRECT.get(type(expr), Operation.FLOOR), *inputs)

    def _split(self, term: sp.Expr) -> tuple[float, sp.Expr]:
        """Return a term's coefficient, and its factor in the state."""
        varying, fixed = sp.sift(sp.Mul.make_args(term), lambda factor: bool(state_symbols(factor)), binary=True)
        return self._layout.constant(sp.Mul(*fixed)), sp.Mul(*varying)

    def sum(self, terms: Iterable[tuple[float, sp.Expr]]) -> int:
        """Return the node of a sum of coefficients times expressions."""
        counted: dict[float, list[tuple[float, sp.Expr]]] = defaultdict(list)  # by a factor that is taken out
        scaled = []
        for coefficient, expr in terms:
            if expr.is_Number or (size := self._size(expr)) > _LARGEST_COUNTED:
                scaled.append((coefficient, self.node(expr)))
            elif coefficient % 1 == 0 and abs(coefficient) * size <= _LARGEST_COUNTED:
                counted[1.0].append((coefficient, expr))
            else:
                counted[coefficient].append((1.0, expr))
        scaled += [(factor, self._counter(own)) for factor, own in counted.items()]
        # The two signs meet last, so that what cancels is judged against the sizes of all terms.
        sides = [[self._times(*term) for term in scaled if (term[0] < 0) == side] for side in (False, True)]
        return self._tree(Operation.ADD, [self._tree(Operation.ADD, side) for side in sides if side] or [self.zero])

    def _size(self, expr: sp.Expr) -> float:
        return self._layout.copies if expr in self._layout.state_of else self.nodes[self.node(expr)].size

    def _counter(self, terms: Sequence[tuple[float, sp.Expr]]) -> int:
        state_of, key = self._layout.state_of, tuple(terms)
        others = [(weight, self.node(expr)) for weight, expr in terms if expr not in state_of]
        if len(terms) == len(others) == 1:
            return self._times(*others[0])
        size = sum(abs(weight) * self._size(expr) for weight, expr in terms)
        inputs, weights = tuple(node for _, node in others), tuple(weight for weight, _ in others)
        if key not in self._index:
            counter = self.keep(self._add(key, TermNode(Operation.STORED, inputs, size=size, weights=weights)))
            for weight, expr in terms:
                if expr in state_of:
                    self.effects[state_of[expr]][counter] = self.effects[state_of[expr]].get(counter, 0.0) + weight
        return self._index[key]

    def _tree(self, operation: Operation, inputs: Sequence[int]) -> int:
        if len(inputs) == 1:
            return inputs[0]
        half = len(inputs) // 2
        node = self._apply(operation, self._tree(operation, inputs[:half]), self._tree(operation, inputs[half:]))
        return self.keep(node) if len(inputs) > _LONG and not self.nodes[node].is_latest else node

    def _times(self, factor: float, node: int) -> int:
        if node == self.one:
            return self._constant(factor)
        return node if factor == 1 else self._apply(Operation.MULTIPLY, self._constant(factor), node)

    def _apply(self, operation: Operation, *inputs: int, key: object = None) -> int:
        sizes, is_latest = [self.nodes[k].size for k in inputs], any(self.nodes[k].is_latest for k in inputs)
        size = 1.0 if operation in _RELATIONS.values() else math.inf
        if math.inf not in sizes and operation in (Operation.ADD, Operation.MULTIPLY):
            size = sum(sizes) if operation is Operation.ADD else math.prod(max(size, 1.0) for size in sizes)
        elif operation in (Operation.MIN, Operation.MAX, Operation.ABS, Operation.CHOOSE):
            size = max(sizes)
        node = TermNode(operation, inputs, size=math.inf if is_latest else size, is_latest=is_latest)
        return self._add(node if key is None else key, node)

    def _constant(self, value: float) -> int:
        node = TermNode(Operation.STORED, first_value=value, size=abs(value) if value % 1 == 0 else math.inf)
        return self._add(node, node)

    def _add(self, key: object, node: TermNode) -> int:
        if key not in self._index:
            self._index[key] = len(self.nodes)
            self.nodes.append(node)
        return self._index[key]

    def _by_python(self, expr: sp.Expr) -> int:
        """Return a node that the solver's evaluator works out, once for each set of inputs that it meets."""
        is_function, layout = type(expr) in _REAL_FUNCTIONS, self._layout
        inputs = expr.args if is_function else sorted(state_symbols(expr), key=str)

        @cache
        def value_at(*point: float) -> float:
            numbers = [sp.Rational(x) for x in point]
            try:
                return layout.constant(
                    expr.func(*numbers) if is_function else substitute(expr, dict(zip(inputs, numbers)))
                )
            except SolveError:
                return math.nan

        node = self._apply(Operation.PYTHON, *map(self.node, inputs), key=expr)
        self.functions[node] = lambda *point: value_at(*point) if all(map(math.isfinite, point)) else math.nan
        return node


def latest(variable: str) -> StateSymbol:
    """Return the symbol for a variable's latest value within a move."""
    return StateSymbol(f"latest {variable}")
