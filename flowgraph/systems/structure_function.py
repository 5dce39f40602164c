"""An expression in the states of independent subsystems, as a decision diagram, with no list of their joint states.

Each largest piece of the expression that reads one subsystem is a term. The states of a kind in which all its terms
agree form a class, and subsystems of one kind that add the same terms to the same sums are read as copies of one. All
values are exact. `circuit` and `diagram_building` do the rest, and `numeric.independent.diagram` evaluates it.
"""

from collections import defaultdict
from collections.abc import Container, Hashable, Mapping, Sequence
from functools import cache
from math import comb
from typing import NamedTuple

import numpy as np
import sympy as sp

from flowgraph.expressions import Condition, StateSymbol, state_symbols
from flowgraph.language import Declarations
from flowgraph.numeric.independent.diagram import DecisionDiagram, DiagramModule, outcomes_of
from flowgraph.systems.circuit import (
    NO_VALUE,
    CircuitNode,
    ExactValue,
    VariableNode,
    exact_value,
    node_of,
    operands_of,
    sum_of,
)
from flowgraph.systems.diagram_building import NoValue, build_diagrams
from flowgraph.systems.exploration import whole_system
from flowgraph.systems.subsystems import Kind, Subsystem
from flowgraph.trees import fold

_MOST_OUTCOMES = 200_000  # of one variable; more copies are read one at a time
_SEVERAL = "several subsystems"

_ByState = tuple[ExactValue, ...]  # a term's value in each state of a template


class StructureFunction(NamedTuple):
    """Each of the `kinds` has a class for each state of its template, and class 0 for the first.

    `inputs` and `modules` are those of a `DecisionDiagram`, and name the kinds by place.
    """

    kinds: list[Kind]
    classes: list[np.ndarray]
    inputs: list[tuple[int, int]]
    modules: list[DiagramModule]
    values: list[sp.Expr]

    @property
    def diagram(self) -> DecisionDiagram:
        return DecisionDiagram(self.inputs, self.modules, [float(value) for value in self.values])


def is_sum_over_copies(expr: sp.Expr, subsystem: Subsystem) -> bool:
    """Whether an expression in one subsystem's state adds up the same term for each of its copies."""
    return subsystem.copies == 1 or bool(expr.as_independent(StateSymbol, as_Add=False)[1].is_Symbol)


def own_term(expr: sp.Expr, owners: Mapping[StateSymbol, Subsystem]) -> Subsystem | None:
    """If the expression adds up the same term for each copy of one subsystem, return that."""
    subsystem, *others = {owners[symbol] for symbol in state_symbols(expr)}
    return subsystem if not others and is_sum_over_copies(expr, subsystem) else None


def structure_function(expr: sp.Expr, owners: Mapping[StateSymbol, Subsystem]) -> StructureFunction:
    """Return the diagram of an expression that reads the state. `owners` has the subsystem of each symbol."""
    return _with_fewer_classes(SubsystemCircuit(expr, owners).function())


class SubsystemCircuit:
    """The circuit of an expression, with the `nodes` of its pieces. `variables` has those that read each subsystem.

    If `tests` are given, each of them keeps a node of its own.
    """

    def __init__(
        self, expr: sp.Expr, owners: Mapping[StateSymbol, Subsystem], tests: Container[sp.Expr] | None = None
    ) -> None:
        self._owners, self._tests = owners, tests
        self._readers: dict[sp.Expr, Subsystem | str | None] = {}
        fold(expr, operands_of, self._reader, self._readers)
        self._by_state, self._sum_terms = cache(_by_state), dict[sp.Expr, dict[Subsystem, _ByState]]()
        fold(expr, self._inputs, lambda piece, _: self._note_terms(piece), {})
        self._classify()
        self.inputs: list[tuple[int, int]] = []
        self.variables: dict[Subsystem, range] = {}
        self._leaves: dict[sp.Expr, list[CircuitNode]] = defaultdict(list)
        self._read_subsystems()
        self.nodes: dict[sp.Expr, CircuitNode] = {}
        self._top = fold(expr, self._inputs, lambda piece, _: self._node(piece), self.nodes)

    def function(self) -> StructureFunction:
        """Return the diagram, or raise `NoValue`. The nodes are rearranged for that."""
        modules, values = build_diagrams(self._top, len(self.inputs))
        return StructureFunction(self.kinds, self.classes, self.inputs, modules, list(map(sp.S, values)))

    def without_diagram(self) -> StructureFunction:
        """Return the function 0 of the same variables, which serves to get their probabilities."""
        return StructureFunction(self.kinds, self.classes, self.inputs, [DiagramModule(1, 0, [])], [sp.S.Zero])

    def _reader(self, piece: sp.Expr, below: list[Subsystem | str | None]) -> Subsystem | str | None:
        """Return the subsystem that a piece reads, or None for a constant."""
        if isinstance(piece, StateSymbol):
            return self._owners[piece]
        readers = set(below) - {None}
        if self._tests is not None and any(own in self._tests for own in operands_of(piece)):
            return _SEVERAL
        return _SEVERAL if len(readers) > 1 else next(iter(readers), None)

    def _is_term(self, piece: sp.Expr) -> bool:
        return isinstance(reader := self._readers[piece], Subsystem) and is_sum_over_copies(piece, reader)

    def _is_summand(self, piece: sp.Expr, whole: sp.Expr) -> bool:
        return whole.is_Add and self._is_term(piece) and piece not in (self._tests or ())

    def _inputs(self, piece: sp.Expr) -> Sequence[sp.Expr]:
        operands = () if self._is_term(piece) else operands_of(piece)
        return [own for own in operands if self._readers[own] and not self._is_summand(own, piece)]

    def _note_terms(self, piece: sp.Expr) -> None:
        """Note what one copy of each subsystem adds to a sum. A term that stands alone counts as a sum too."""
        terms = defaultdict(list)
        for term in [piece] if self._is_term(piece) else (x for x in piece.args if piece.is_Add):
            if (term is piece or self._is_summand(term, piece)) and isinstance(own := self._readers[term], Subsystem):
                terms[own].append(own.in_names_of(own.kind.template, term))
        if terms:
            self._sum_terms[piece] = {own: self._by_state(own.kind.template, sp.Add(*x)) for own, x in terms.items()}

    def _classify(self) -> None:
        """Put a kind's states into one class where all its terms agree."""
        terms: dict[Kind, dict[_ByState, None]] = defaultdict(dict)
        for own in self._sum_terms.values():
            for subsystem, term in own.items():
                terms[subsystem.kind][term] = None
        classes = {kind: _numbered(list(zip(*own))) for kind, own in terms.items()}
        self.kinds = list(classes)
        self.classes = [np.array(own) for own in classes.values()]

    def _read_subsystems(self) -> None:
        sums: dict[Subsystem, dict[sp.Expr, _ByState]] = defaultdict(dict)
        for piece, terms in self._sum_terms.items():
            for subsystem, term in terms.items():
                sums[subsystem][piece] = term
        alike: dict[Hashable, list[Subsystem]] = defaultdict(list)
        for subsystem, own in sums.items():
            alike[subsystem.kind, frozenset(own.items())].append(subsystem)
        places = {kind: place for place, kind in enumerate(self.kinds)}
        for subsystems in alike.values():
            kind, copies = places[subsystems[0].kind], sum(own.copies for own in subsystems)
            examples = dict(zip(self.classes[kind].tolist(), range(len(self.classes[kind])))).values()
            is_large = comb(copies + len(examples) - 1, copies) > _MOST_OUTCOMES
            first, each = len(self.inputs), 1 if is_large else copies
            self.inputs += [(kind, each)] * (copies // each)
            self.variables |= dict.fromkeys(subsystems, variables := range(first, len(self.inputs)))
            for piece, term in sums[subsystems[0]].items():
                values, is_condition = _by_outcome([term[k] for k in examples], each), isinstance(piece, Condition)
                self._leaves[piece] += [VariableNode([], is_condition, variable=x, values=values) for x in variables]

    def _node(self, piece: sp.Expr) -> CircuitNode:
        leaves = self._leaves[piece]
        if self._is_term(piece):
            return leaves[0] if len(leaves) == 1 else sum_of(leaves)
        inputs = set(self._inputs(piece))
        return node_of(piece, [self.nodes[own] if own in inputs else None for own in operands_of(piece)], leaves)


def _by_state(template: Declarations, term: sp.Expr) -> _ByState:
    return tuple(map(exact_value, whole_system(template).exact_values(term)))


def _by_outcome(by_class: Sequence[ExactValue], copies: int) -> Sequence[ExactValue]:
    """Return the sum of a term over the copies, for each outcome."""
    if copies == 1:
        return by_class
    if any(value is NO_VALUE for value in by_class):
        raise NoValue
    return (outcomes_of(copies, len(by_class)).astype(object) @ np.array(by_class, object)).tolist()


def _numbered(items: Sequence[Hashable]) -> list[int]:
    """Return the place of each item among the distinct ones."""
    numbers: dict[Hashable, int] = {}
    return [numbers.setdefault(item, len(numbers)) for item in items]


def _with_fewer_classes(function: StructureFunction) -> StructureFunction:
    """Return the function with those classes of a kind made one that lead everywhere to the same nodes.

    Each class is a curve to solve for. Only kinds whose copies are read one by one are merged.
    """
    classes, places = list(function.classes), defaultdict(list)
    for module in function.modules:
        for place, (variable, _) in enumerate(module.layers):
            if variable < len(function.inputs):
                places[function.inputs[variable][0]].append((module.layers, place))
    in_copies = {kind for kind, copies in function.inputs if copies > 1}
    for kind in places.keys() - in_copies:
        arcs = np.vstack([layers[place].onward for layers, place in places[kind]])
        numbers = np.array(_numbered([column.tobytes() for column in arcs.T]))
        if numbers.max() + 1 < len(numbers):
            classes[kind], firsts = numbers[classes[kind]], np.unique(numbers, return_index=True)[1]
            for layers, place in places[kind]:
                layers[place] = layers[place]._replace(onward=layers[place].onward[:, firsts])
    return function._replace(classes=classes)
