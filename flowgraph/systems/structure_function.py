"""An expression in the states of independent subsystems, as a decision diagram, with no list of their joint states.

The expression is a circuit of gates. The subsystems are read one after another, in the order in which it names them,
and a node of the diagram is what the gates still need to know of those read so far: a partial sum, or the value of an
operand that waits for another. Nodes with the same future are then merged, from the last layer back, and so are
classes of states. All values are exact. `flowgraph.numeric.independent.diagram` evaluates the result.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cache, partial, reduce
from math import comb, inf
from operator import add, mul
from typing import NamedTuple, TypeAlias

import numpy as np
import sympy as sp

from flowgraph.expressions import StateSymbol, state_symbols, substitute
from flowgraph.expressions.conditions import RELATIONS, AllOf, AnyOf, Comparison, Condition, without_names
from flowgraph.language import Declarations
from flowgraph.numeric.engines.states import Numbering
from flowgraph.numeric.independent.diagram import DiagramLayer, outcomes_of
from flowgraph.systems.exploration import whole_system
from flowgraph.systems.subsystems import Subsystem

_MOST_ARCS = 2_000_000  # before nodes are merged: some seconds of work
_MOST_OUTCOMES = 200_000  # of one layer; more copies are read one at a time

_Value: TypeAlias = int | Fraction | sp.Expr  # Python's own numbers are much the quicker
_FOLDS: dict[type, Callable[[_Value, _Value], _Value]] = {
    sp.Add: add,
    sp.Mul: mul,
    sp.Min: min,
    sp.Max: max,
    AllOf: min,
    AnyOf: max,
}


class NoDiagram(Exception):
    """The diagram would be too large, or the expression has no value in some joint state."""


class StructureFunction(NamedTuple):
    """The layers name their kinds by place. Each kind has a class for each of its states, and class 0 for its first."""

    kinds: list[Declarations]
    classes: list[np.ndarray]
    layers: list[DiagramLayer]
    values: list[sp.Expr]


@dataclass(eq=False)
class _Gate:
    """A node of the expression. A sum may have `terms` that one copy of a subsystem gives, in its kind's symbols."""

    expr: sp.Expr
    inputs: list["_Gate"] = field(default_factory=list)
    terms: dict[Subsystem, sp.Expr] = field(default_factory=dict)
    fold: Callable[[_Value, _Value], _Value] | None = add  # None for a gate that needs all its inputs at once
    constant: _Value | None = None  # where a fold begins
    last: int = 0  # the layer with which its value is known
    needed_until: int = 0


def own_term(expr: sp.Expr, owners: Mapping[StateSymbol, Subsystem]) -> tuple[Subsystem, sp.Expr] | None:
    """If the expression adds up the same term for each copy of one subsystem, return that and the term."""
    subsystem, *others = {owners[symbol] for symbol in state_symbols(expr)}
    if others or (subsystem.copies > 1 and not expr.as_independent(StateSymbol, as_Add=False)[1].is_Symbol):
        return None
    return subsystem, substitute(expr, subsystem.symbols)


def structure_function(expr: sp.Expr, owners: Mapping[StateSymbol, Subsystem]) -> StructureFunction:
    """Return the diagram of an expression that reads the state. `owners` has the subsystem of each symbol."""
    try:
        return _Sweep(_gates_of(without_names(expr), owners)).diagram()
    except (TypeError, ValueError, ZeroDivisionError):  # how SymPy refuses max(1/0, x) or mod(x, 0)
        raise NoDiagram from None


def _gates_of(root: sp.Expr, owners: Mapping[StateSymbol, Subsystem]) -> list[_Gate]:
    """Return the gates, each after its inputs."""
    gates: dict[sp.Expr, _Gate] = {}

    def visit(expr: sp.Expr) -> _Gate:
        if expr in gates:
            return gates[expr]
        if own := own_term(expr, owners):
            return gates.setdefault(expr, _Gate(expr, terms=dict([own])))
        gate = _Gate(expr, fold=_FOLDS.get(expr.func))
        for operand in expr.args:
            if not state_symbols(operand):
                if gate.fold:
                    gate.constant = _fold_all(gate.fold, gate.constant, [_plain(operand)])
            elif expr.is_Add and (own := own_term(operand, owners)):
                gate.terms[own[0]] = gate.terms.get(own[0], 0) + own[1]
            else:
                gate.inputs.append(visit(operand))
        return gates.setdefault(expr, gate)

    visit(root)
    return list(gates.values())


def _plain(value: sp.Expr) -> _Value:
    return int(value) if value.is_Integer else Fraction(value.p, value.q) if value.is_Rational else value


def _capped_sum(cap: int, total: _Value, term: _Value) -> _Value:
    return min(total + term, cap)


def _fold_all(fold: Callable[[_Value, _Value], _Value], first: _Value | None, others: Sequence[_Value]) -> _Value:
    return reduce(fold, others) if first is None else reduce(fold, others, first)


class _Reading(NamedTuple):
    """What one layer reads: copies of a kind, with the term that each adds to some gates."""

    kind: Declarations
    copies: int
    terms: dict[_Gate, sp.Expr]


class _Sweep:
    def __init__(self, gates: list[_Gate]) -> None:
        self._gates, self._gate_value = gates, cache(_gate_value)
        readings = _readings(gates)
        self._kinds = {kind: number for number, kind in enumerate(dict.fromkeys(own.kind for own in readings))}
        self._classes: dict[Declarations, np.ndarray] = {}
        self._by_class: dict[tuple[Declarations, sp.Expr], np.ndarray] = {}
        terms: dict[Declarations, set[sp.Expr]] = defaultdict(set)
        for reading in readings:
            terms[reading.kind].update(reading.terms.values())
        for kind, own in terms.items():
            self._classify(kind, own)
        self._cap_counts(readings)
        self._readings = [piece for reading in readings for piece in self._pieces(reading)]
        self._touched = self._schedule()

    def _classify(self, kind: Declarations, terms: set[sp.Expr]) -> None:
        """Put a kind's states into one class where all these terms agree."""
        rows = list(zip(*map(whole_system(kind).exact_values, terms)))
        numbers = {row: number for number, row in enumerate(dict.fromkeys(rows))}
        self._classes[kind] = np.array([numbers[row] for row in rows])
        for term, values in zip(terms, zip(*numbers)):
            self._by_class[kind, term] = np.array(list(map(_plain, values)), object)

    def _cap_counts(self, readings: list[_Reading]) -> None:
        """Stop counting in a sum that only grows, once it has passed all the numbers that it is compared with."""
        bounds: dict[_Gate, float] = defaultdict(int, {self._gates[-1]: inf})
        for gate in self._gates:
            numbers = [x for x in gate.expr.args[1:] if x.is_Rational] if isinstance(gate.expr, Comparison) else []
            for operand in gate.inputs:
                bounds[operand] = max(bounds[operand], int(numbers[0]) if numbers else inf)
        for reading in readings:
            for gate, term in reading.terms.items():
                if min(self._by_class[reading.kind, term]) < 0:
                    bounds[gate] = inf
        for gate, bound in bounds.items():
            if gate.fold is add and bound < inf and all(isinstance(x.expr, Condition) for x in gate.inputs):
                gate.fold = partial(_capped_sum, int(bound) + 1)

    def _pieces(self, reading: _Reading) -> list[_Reading]:
        is_large = comb(reading.copies + int(self._classes[reading.kind].max()), reading.copies) > _MOST_OUTCOMES
        return [reading._replace(copies=1)] * reading.copies if is_large else [reading]

    def _schedule(self) -> list[list[tuple[_Gate, list[_Gate]]]]:
        """Return for each layer the gates that it changes, each with the inputs that it then takes in."""
        layers: dict[_Gate, list[int]] = defaultdict(list)
        for number, reading in enumerate(self._readings):
            for gate in reading.terms:
                layers[gate].append(number)
        touched: list[list[tuple[_Gate, list[_Gate]]]] = [[] for _ in self._readings]
        for gate in self._gates:
            gate.last = max([*layers[gate], *(operand.last for operand in gate.inputs)])
            taken: dict[int, list[_Gate]] = {number: [] for number in layers[gate]}
            for operand in gate.inputs:
                number = operand.last if gate.fold else gate.last
                taken.setdefault(number, []).append(operand)
                operand.needed_until = max(operand.needed_until, number)
            for number, operands in taken.items():
                touched[number].append((gate, operands))
        self._gates[-1].needed_until = len(self._readings)
        return touched

    def diagram(self) -> StructureFunction:
        held: list[_Gate] = []  # the gates whose values make up a node
        nodes: list[tuple[_Value, ...]] = [()]
        layers, arcs = [], 0
        for number, (reading, touched) in enumerate(zip(self._readings, self._touched)):
            outcomes = self._outcomes(reading)
            if (arcs := arcs + len(nodes) * len(outcomes)) > _MOST_ARCS:
                raise NoDiagram
            kept = [gate for gate in dict.fromkeys([*held, *dict(touched)]) if gate.needed_until > number]
            found: dict[tuple[_Value, ...], int] = {}
            onward = np.empty((len(nodes), len(outcomes)), np.intp)
            for row, node in zip(onward, nodes):
                after = (self._advance(dict(zip(held, node)), touched, terms) for terms in outcomes)
                row[:] = [found.setdefault(tuple([values[gate] for gate in kept]), len(found)) for values in after]
            layers.append(DiagramLayer(self._kinds[reading.kind], reading.copies, onward))
            held, nodes = kept, list(found)
        values = [sp.S(value) for (value,) in nodes]
        if not all(value.is_number and value.is_real for value in values):
            raise NoDiagram
        classes, layers = _merge_equal_classes(
            [self._classes[kind] for kind in self._kinds], _merge_equal_nodes(layers)
        )
        return StructureFunction(list(self._kinds), classes, layers, values)

    def _outcomes(self, reading: _Reading) -> list[dict[_Gate, _Value]]:
        """Return what each outcome adds to the gates."""
        by_class = [self._by_class[reading.kind, term] for term in reading.terms.values()]
        if reading.copies > 1:
            counts = outcomes_of(reading.copies, len(by_class[0])).astype(object)
            by_class = [counts @ values for values in by_class]
        return [dict(zip(reading.terms, row)) for row in zip(*by_class)]

    def _advance(
        self, values: dict[_Gate, _Value], touched: list[tuple[_Gate, list[_Gate]]], terms: dict[_Gate, _Value]
    ) -> dict[_Gate, _Value]:
        for gate, operands in touched:
            taken = [values[operand] for operand in operands]
            if gate.fold is None:
                values[gate] = self._gate_value(gate, *taken)
            else:
                taken += [terms[gate]] if gate in terms else []
                values[gate] = _fold_all(gate.fold, values.get(gate, gate.constant), taken)
        return values


def _readings(gates: Sequence[_Gate]) -> list[_Reading]:
    """Subsystems of one kind that add the same terms to the same sums are read as copies of one."""
    terms: dict[Subsystem, dict[_Gate, sp.Expr]] = defaultdict(dict)
    for gate in gates:
        for subsystem, term in gate.terms.items():
            terms[subsystem][gate] = term
    readings: dict[Hashable, _Reading] = {}
    for subsystem, own in terms.items():
        key = subsystem.kind, frozenset(own.items())
        earlier = readings[key].copies if key in readings else 0
        readings[key] = _Reading(subsystem.kind, earlier + subsystem.copies, own)
    return list(readings.values())


def _gate_value(gate: _Gate, *values: _Value) -> _Value:
    known = {operand.expr: value for operand, value in zip(gate.inputs, values)}
    if isinstance(gate.expr, Comparison):
        sides = [known[side] if side in known else _plain(side) for side in (gate.expr.left, gate.expr.right)]
        if not any(isinstance(side, sp.Expr) for side in sides):
            return int(RELATIONS[gate.expr.relation](*sides))
    return _plain(substitute(gate.expr, {expr: sp.S(value) for expr, value in known.items()}))


def _merge_equal_nodes(layers: list[DiagramLayer]) -> list[DiagramLayer]:
    merged: list[DiagramLayer] = []
    numbers = np.arange(layers[-1].onward.max() + 1)
    for layer in reversed(layers):
        onward, numbers = np.unique(numbers[layer.onward], axis=0, return_inverse=True)
        merged.append(layer._replace(onward=onward))
    return merged[::-1]


def _merge_equal_classes(
    classes: list[np.ndarray], layers: list[DiagramLayer]
) -> tuple[list[np.ndarray], list[DiagramLayer]]:
    """Return the classes and the layers, with those classes of a kind made one that lead everywhere to the same nodes.

    Each class is a curve to solve for. Only kinds whose copies are read one by one are merged.
    """
    classes, layers = list(classes), list(layers)
    by_kind = defaultdict(list)
    for k, layer in enumerate(layers):
        by_kind[layer.kind].append(k)
    for kind, own in enumerate(classes):
        places = by_kind[kind]
        if all(layers[k].copies == 1 for k in places):
            columns = Numbering[bytes]()
            numbers = np.array([columns.number(c.tobytes()) for c in np.vstack([layers[k].onward for k in places]).T])
            classes[kind], firsts = numbers[own], np.unique(numbers, return_index=True)[1]
            for k in places:
                layers[k] = layers[k]._replace(onward=layers[k].onward[:, firsts])
    return classes, layers
