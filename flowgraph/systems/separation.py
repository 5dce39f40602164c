"""A question about a system as a sum of terms, each of which is asked of its independent subsystems.

What adds up over the subsystems, such as their events, is asked of each kind alone. A set of states, or a term of a
reward that joins several, is asked of a decision diagram over them. Anything else needs their joint model.
`flowgraph.plan` decides whether a question is taken apart.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from math import comb, factorial
from typing import NamedTuple, TypeAlias

import numpy as np
import sympy as sp

from flowgraph.expressions import Question, state_symbols
from flowgraph.language.declarations import Declarations, once_per_model
from flowgraph.measures import MEASURES, RATE
from flowgraph.numeric.engines.questions import Subject, Watch
from flowgraph.numeric.engines.states import StateVector
from flowgraph.numeric.independent.diagram import Crossings, DecisionDiagram, DiagramLayer, class_moves, outcomes_of
from flowgraph.numeric.status import OverLimit
from flowgraph.systems.exploration import whole_system
from flowgraph.systems.structure_function import NoDiagram, StructureFunction, own_term, structure_function
from flowgraph.systems.subsystems import Partition, Subsystem

_MOST_ARCS = 1000  # of a diagram; nobody could read a longer polynomial
_MOST_TERMS = 2000  # of the polynomial written out, in which shared nodes are repeated


class ModelTerm(NamedTuple):
    """A multiple of a measure of one model: a kind of subsystem, or several subsystems together."""

    factor: sp.Expr
    model: Declarations
    question: Question

    @property
    def measure(self) -> str:
        return self.question.kind


@dataclass(frozen=True, eq=False)
class DiagramTerm:
    """A multiple of a `measure` of a diagram, whose values lie from 0 to 1.

    With `stops`, each kind stops at its subject, and its classes are "before" and "after". `together` serves where the
    numbers show that two subsystems move at the same instant.
    """

    factor: sp.Expr
    measure: str
    function: StructureFunction
    stops: Sequence[Subject] = ()
    together: ModelTerm | None = None

    @property
    def has_product_form(self) -> bool:
        """Whether it is a probability or a frequency, and so a polynomial in those of the subsystems."""
        kind = MEASURES[self.measure]
        return kind.mean_of == RATE and kind.watch is not Watch.FIRST

    @property
    def is_short(self) -> bool:
        """Whether that polynomial can be written out."""
        terms = np.array([float(value != 0) for value in self.function.values])
        for layer in reversed(self.function.layers):
            is_read = np.ptp(layer.onward, axis=1) > 0  # a subsystem that changes nothing is left out
            terms = np.where(is_read, terms[layer.onward].sum(axis=1), terms[layer.onward[:, 0]])
        return sum(layer.onward.size for layer in self.function.layers) <= _MOST_ARCS and terms[0] <= _MOST_TERMS

    @property
    def has_fixed_times(self) -> bool:
        """Whether a law may have atoms, so that subsystems may be periodic, or move at the same instant."""
        return any(law.may_have_atoms for kind in self.function.kinds for law in whole_system(kind).laws.values())


PlanTerm: TypeAlias = ModelTerm | DiagramTerm


@once_per_model
def subsystems_of(model: Declarations) -> "Subsystems":
    return Subsystems(model)


class Subsystems:
    """`all` lists a system's independent subsystems, or none if it does not fall apart."""

    def __init__(self, model: Declarations) -> None:
        self.partition = Partition(model)
        subsystems = self.partition.subsystems
        self.all = subsystems if sum(own.copies for own in subsystems) > 1 else []
        self._owners = {symbol: own for own in self.all for symbol in own.written.state_symbols()}
        self._function = cache(lambda expr: structure_function(expr, self._owners))

    def involved_in(self, asked: Question) -> tuple[frozenset[Subsystem], ModelTerm]:
        """Return the subsystems that a question involves, and the same question to their joint model."""
        question = self._simplified(asked)
        involved = frozenset(self._involved(question)) or frozenset(self.all[:1])
        return involved, ModelTerm(sp.S.One, self.partition.together(involved), question)

    def _simplified(self, question: Question) -> Question:
        condition, reward = (
            None if expr is None else self.partition.simplified(expr) for expr in (question.condition, question.reward)
        )
        until = question.until and self._simplified(question.until)
        return replace(question, condition=condition, reward=reward, until=until)

    def _involved(self, question: Question) -> Iterator[Subsystem]:
        for expr in (question.condition, question.reward):
            yield from (self._owners[symbol] for symbol in (() if expr is None else state_symbols(expr)))
        yield from (own for own in self.all if not own.events.keys().isdisjoint(question.events))
        yield from self._involved(question.until) if question.until else ()

    def terms(self, question: Question, has_age: bool, joint: ModelTerm | None) -> Sequence[PlanTerm]:
        """Return the terms of a question that can be answered apart, or else none."""
        if question.events:
            return self._of_events(question, has_age)
        try:
            if question.reward is not None:
                return self._of_reward(question, question.reward)
            if question.condition is None or not state_symbols(question.condition):
                return []
            return _of_set(question, self._function(question.condition), has_age, joint)
        except (NoDiagram, OverLimit):
            return []

    def _of_events(self, question: Question, has_age: bool) -> Sequence[PlanTerm]:
        copies: Counter[tuple[Declarations, tuple[str, ...]]] = Counter()
        for own in self.all:
            if events := tuple(own.events[event] for event in question.events if event in own.events):
                copies[own.kind, events] += own.copies
        if MEASURES[question.kind].is_additive:
            return [ModelTerm(sp.S(n), kind, replace(question, events=events)) for (kind, events), n in copies.items()]
        if MEASURES[question.kind].watch is not Watch.FIRST or has_age or not copies:
            return []
        return [_first_of(question, [(kind, Subject(events), n) for (kind, events), n in copies.items()])]

    def _of_reward(self, question: Question, reward: sp.Expr) -> Sequence[PlanTerm]:
        """Expected values add up, so only the terms that join subsystems need a diagram, and each its own."""
        varying, fixed = sp.sift(sp.Add.make_args(reward), lambda term: bool(state_symbols(term)), binary=True)
        alone: dict[Declarations, list[sp.Expr]] = defaultdict(list)
        joined: dict[frozenset[Subsystem], list[sp.Expr]] = defaultdict(list)
        for term in varying:
            if own := own_term(term, self._owners):
                alone[own[0].kind].append(own[0].copies * own[1])
            else:
                joined[frozenset(self._owners[symbol] for symbol in state_symbols(term))].append(term)
        next(iter([*alone.values(), *joined.values()]), []).extend(fixed)
        terms: list[PlanTerm] = [
            ModelTerm(sp.S.One, kind, replace(question, reward=sp.Add(*own))) for kind, own in alone.items()
        ]
        for own_terms in joined.values():
            terms += _signed_terms(str(MEASURES[question.kind].of_states), self._function(sp.Add(*own_terms)))
        return terms


def is_markov(subsystems: Iterable[Subsystem]) -> bool:
    return not any(whole_system(own.kind).table.running_clocks for own in subsystems)


def joint_states(subsystem: Subsystem) -> int:
    """Return about how many states the copies have together. Where clocks run, the order of their ages counts too."""
    table, copies = whole_system(subsystem.kind).table, subsystem.copies
    return comb(len(table.states) + copies - 1, copies) * (factorial(copies) if table.running_clocks else 1)


def _signed_terms(measure: str, function: StructureFunction) -> Iterator[DiagramTerm]:
    """Yield the gains and the losses, each scaled to lie from 0 to 1."""
    extremes = [x for x, sign in ((max(function.values), 1), (min(function.values), -1)) if sign * x > 0]
    for extreme in extremes or [sp.S.One]:
        values = [sp.Max(value / extreme, 0) for value in function.values]
        yield DiagramTerm(extreme, measure, function._replace(values=values))


def _of_set(question: Question, function: StructureFunction, has_age: bool, joint: ModelTerm | None) -> list[PlanTerm]:
    term, kind = DiagramTerm(sp.S.One, question.kind, function), MEASURES[question.kind]
    if kind.watch is Watch.INSIDE and kind.mean_of:
        return [term]
    if kind.watch is Watch.EVERY and kind.mean_of:
        return [replace(term, together=joint if term.has_fixed_times else None)]
    if kind.watch is not Watch.FIRST:
        return []
    may_start_inside = _may_start_inside(function)
    if (question.asked_about.includes_start or not may_start_inside) and not crossings_of(function).can_leave:
        return [term]
    series = None if has_age or may_start_inside else _as_series(function)
    return [_first_of(question, series)] if series else []


def diagram_of(function: StructureFunction) -> DecisionDiagram:
    return DecisionDiagram(function.layers, [float(value) for value in function.values])


def crossings_of(function: StructureFunction) -> Crossings:
    """Return the crossings by all the arrows in the subsystems' tables, whatever values their rates have."""
    tables = [whole_system(kind).table for kind in function.kinds]
    moves = [
        move
        for kind, (classes, table) in enumerate(zip(function.classes, tables))
        for move in class_moves(kind, classes, table.source, table.target)
    ]
    return Crossings(diagram_of(function), [int(classes.max()) + 1 for classes in function.classes], moves)


def _may_start_inside(function: StructureFunction) -> bool:
    nodes = np.zeros(1, int)
    for kind, copies, onward in function.layers:
        classes = function.classes[kind]
        counts = outcomes_of(copies, int(classes.max()) + 1)
        first_classes = classes[list(whole_system(function.kinds[kind]).table.start)]
        at_start = np.delete(counts, first_classes, axis=1).sum(axis=1) == 0
        nodes = np.unique(onward[nodes][:, at_start])
    return any(function.values[node] for node in nodes)


def _as_series(function: StructureFunction) -> list[tuple[Declarations, Subject, int]] | None:
    """If the system is inside just when some copy is in a bad class, return each layer's bad states and its copies.

    The first entry is then the first of the copies' own entries, whatever they do later.
    """
    is_inside = [np.array([bool(value) for value in function.values])]  # for sure, at each node of each layer
    for layer in reversed(function.layers):
        is_inside.insert(0, is_inside[0][layer.onward].all(axis=1))
    found = []
    for (kind, copies, onward), here, after in zip(function.layers, is_inside, is_inside[1:]):
        if (~here).sum() != 1:
            return None
        classes = function.classes[kind]
        counts, fails = outcomes_of(copies, int(classes.max()) + 1), after[onward[~here][0]]
        is_bad = fails[counts.argmax(axis=0)]  # by the outcome with all copies in that class
        if not np.array_equal(fails, counts[:, is_bad].any(axis=1)):
            return None
        found += [(function.kinds[kind], Subject(states=StateVector(is_bad[classes])), copies)] * bool(is_bad.any())
    return found


def _first_of(question: Question, stopped: Iterable[tuple[Declarations, Subject, int]]) -> DiagramTerm:
    """Return the term for the first occurrence in any copy. Node 1 of a layer says that one has come."""
    copies: Counter[tuple[Declarations, Subject]] = Counter()
    for kind, subject, count in stopped:
        copies[kind, subject] += count
    layers = [
        DiagramLayer(kind, n, np.array([[0] + [1] * n, [1] * (n + 1)][: 2 if kind else 1]))
        for kind, n in enumerate(copies.values())
    ]
    function = StructureFunction([kind for kind, _ in copies], [], layers, [sp.S.Zero, sp.S.One])
    return DiagramTerm(sp.S.One, question.kind, function, [subject for _, subject in copies])
