"""A question about a system as a sum of terms, each of which is asked of its independent subsystems.

What adds up over the subsystems, such as their events, is asked of each kind alone. A set of states, or a term of a
reward that joins several, is asked of a decision diagram over them. Anything else needs their joint model.
A diagram that is too large is refused, since the joint model would be far larger still.
`flowgraph.plan` decides whether a question is taken apart.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from math import comb, factorial
from typing import NamedTuple, TypeAlias

import numpy as np
import sympy as sp

from flowgraph.errors import SolveLimitError
from flowgraph.expressions import Question, state_symbols
from flowgraph.language.declarations import Declarations, PartSystem, once_per_model
from flowgraph.measures import MEASURES, RATE, Earning
from flowgraph.numeric.engines.questions import Subject, Watch
from flowgraph.numeric.engines.states import StateVector
from flowgraph.numeric.independent.conditionals import conditionals
from flowgraph.numeric.independent.crossings import Crossings, class_moves
from flowgraph.numeric.independent.diagram import DecisionDiagram, DiagramModule, outcomes_of
from flowgraph.numeric.status import OverLimit
from flowgraph.systems.diagram_building import NoValue
from flowgraph.systems.exploration import whole_system
from flowgraph.systems.permanence import is_permanent
from flowgraph.systems.structure_function import StructureFunction, own_term, structure_function
from flowgraph.systems.subsystems import Kind, Partition, Subsystem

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

    @property
    def takes_arrays(self) -> bool:
        return False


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
    def takes_arrays(self) -> bool:
        """Whether it is a probability, which can be had at many values of the parameters at once."""
        kind = MEASURES[self.measure]
        if kind.mean_of is None or kind.mean_of.is_total:
            return False
        return kind.watch is Watch.INSIDE or kind.mean_of.earning is not Earning.SUBJECT

    @property
    def is_short(self) -> bool:
        """Whether that polynomial can be written out."""
        function, sizes = self.function, [1.0] * len(self.function.inputs)
        if sum(onward.size for module in function.modules for _, _, onward in module) > _MOST_ARCS:
            return False
        for module in function.modules:
            terms = np.ones(module.bounds[-1])
            if module is function.modules[-1]:
                terms[: module.ends] = [value != 0 for value in function.values]
            for variable, nodes, onward in module:
                terms[nodes] = terms[onward].sum(axis=1) * sizes[variable]
            sizes.append(terms[module.root] / 2)  # each of a module's two outcomes has about half its paths
        return bool(terms[module.root] <= _MOST_TERMS)

    @property
    def has_fixed_times(self) -> bool:
        """Whether a law may have atoms, so that subsystems may be periodic, or move at the same instant."""
        templates = {kind.template for kind in self.function.kinds}
        return any(law.may_have_atoms for template in templates for law in whole_system(template).laws.values())


PlanTerm: TypeAlias = ModelTerm | DiagramTerm


@once_per_model
def subsystems_of(model: Declarations) -> "Subsystems":
    return Subsystems(model)


class Subsystems:
    """`all` lists a system's independent subsystems, or none if it does not fall apart. `owners` are by symbol."""

    def __init__(self, model: Declarations) -> None:
        self.partition, self._system = Partition(model), model.system or PartSystem()
        subsystems = self.partition.subsystems
        self.all = subsystems if sum(own.copies for own in subsystems) > 1 else []
        self.owners = {symbol: own for own in subsystems for symbol in own.written.state_symbols()}
        self._functions: dict[sp.Expr, StructureFunction | SolveLimitError] = {}

    def _function(self, expr: sp.Expr) -> StructureFunction:
        """A refusal is kept too, since it took longest."""
        if expr not in self._functions:
            try:
                self._functions[expr] = structure_function(expr, self.owners)
            except SolveLimitError as refusal:
                self._functions[expr] = refusal.with_traceback(None)
        if isinstance(found := self._functions[expr], SolveLimitError):
            raise copy(found)
        return found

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
            yield from (self.owners[symbol] for symbol in (() if expr is None else state_symbols(expr)))
        yield from (own for own in self.all if question.events and own.events_in(own.kind.model, question.events))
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
            return _of_set(question, self._function(question.condition), has_age, joint, self._system)
        except NoValue:  # the joint model names the state, unless that is never reached
            return []

    def _of_events(self, question: Question, has_age: bool) -> Sequence[PlanTerm]:
        is_additive, copies = MEASURES[question.kind].is_additive, Counter[tuple[Kind, tuple[str, ...]]]()
        for own in self.all:
            if events := own.events_in(own.kind.model if is_additive else own.kind.template, question.events):
                copies[own.kind, events] += own.copies
        if is_additive:
            return [ModelTerm(sp.S(n), kind.model, replace(question, events=x)) for (kind, x), n in copies.items()]
        if MEASURES[question.kind].watch is not Watch.FIRST or has_age or not copies:
            return []
        return [_first_of(question, [(kind, Subject(events), n) for (kind, events), n in copies.items()])]

    def _of_reward(self, question: Question, reward: sp.Expr) -> Sequence[PlanTerm]:
        """Expected values add up, so only the terms that join subsystems need a diagram, and each its own."""
        varying, fixed = sp.sift(sp.Add.make_args(reward), lambda term: bool(state_symbols(term)), binary=True)
        alone: dict[Declarations, list[sp.Expr]] = defaultdict(list)
        joined: dict[frozenset[Subsystem], list[sp.Expr]] = defaultdict(list)
        for term in varying:
            if own := own_term(term, self.owners):
                alone[own.kind.model].append(own.copies * own.in_names_of(own.kind.model, term))
            else:
                joined[frozenset(self.owners[symbol] for symbol in state_symbols(term))].append(term)
        next(iter([*alone.values(), *joined.values()]), []).extend(fixed)
        terms: list[PlanTerm] = [
            ModelTerm(sp.S.One, kind, replace(question, reward=sp.Add(*own))) for kind, own in alone.items()
        ]
        for own_terms in joined.values():
            terms += _signed_terms(str(MEASURES[question.kind].of_states), self._function(sp.Add(*own_terms)))
        return terms


def is_markov(subsystems: Iterable[Subsystem]) -> bool:
    return not any(whole_system(own.kind.template).table.running_clocks for own in subsystems)


def joint_states(subsystem: Subsystem) -> int:
    """Return about how many states the copies have together. Where clocks run, the order of their ages counts too."""
    table, copies = whole_system(subsystem.kind.template).table, subsystem.copies
    return comb(len(table.states) + copies - 1, copies) * (factorial(copies) if table.running_clocks else 1)


def _signed_terms(measure: str, function: StructureFunction) -> Iterator[DiagramTerm]:
    """Yield the gains and the losses, each scaled to lie from 0 to 1."""
    extremes = [x for x, sign in ((max(function.values), 1), (min(function.values), -1)) if sign * x > 0]
    for extreme in extremes or [sp.S.One]:
        values = [sp.Max(value / extreme, 0) for value in function.values]
        yield DiagramTerm(extreme, measure, function._replace(values=values))


def _of_set(
    question: Question, function: StructureFunction, has_age: bool, joint: ModelTerm | None, system: PartSystem
) -> list[PlanTerm]:
    term, kind = DiagramTerm(sp.S.One, question.kind, function), MEASURES[question.kind]
    if kind.watch is Watch.INSIDE and kind.mean_of:
        return [term]
    if kind.watch is Watch.EVERY and kind.mean_of:
        return [replace(term, together=joint if term.has_fixed_times else None)]
    if kind.watch is not Watch.FIRST:
        return []
    may_start_inside = _may_start_inside(function)
    if (question.asked_about.includes_start or not may_start_inside) and (
        is_permanent(question.condition, system) or not crossings_of(function).can_leave  # the first is much quicker
    ):
        return [term]
    series = None if has_age or may_start_inside else _as_series(function)
    return [_first_of(question, series)] if series else []


def crossings_of(function: StructureFunction) -> Crossings:
    """Return the crossings by all the arrows in the subsystems' tables, whatever values their rates have."""
    tables = [whole_system(kind.template).table for kind in function.kinds]
    moves = [
        move
        for kind, (classes, table) in enumerate(zip(function.classes, tables))
        for move in class_moves(kind, classes, table.source, table.target)
    ]
    try:
        return Crossings(function.diagram, [int(classes.max()) + 1 for classes in function.classes], moves)
    except OverLimit as error:
        raise SolveLimitError(str(error)) from None


def _may_start_inside(function: StructureFunction) -> bool:
    at_start = [
        np.isin(np.arange(classes.max() + 1), classes[list(whole_system(kind.template).table.start)])[:, None]
        for kind, classes in zip(function.kinds, function.classes)
    ]
    return bool(function.diagram.polynomial(at_start)[0])


def _as_series(function: StructureFunction) -> list[tuple[Kind, Subject, int]] | None:
    """If the system is inside just when some copy is in a bad class, return each variable's bad states and its copies.

    The first entry is then the first of the copies' own entries, whatever they do later. A class is bad if one copy in
    it is enough, whatever the others do. It remains to see that the system is outside while none is in such a class.
    """
    sizes = [int(classes.max()) + 1 for classes in function.classes]
    diagram, found, is_good = function.diagram, [], []
    apart = DecisionDiagram(list(enumerate(n for _, n in diagram.inputs)), diagram.modules, diagram.values.tolist())
    outcomes_outside = conditionals(diagram, [np.ones((size, 1), bool) for size in sizes], opposite=True)
    for (kind, copies), outside in zip(function.inputs, outcomes_outside):
        is_bad = ~(outside.whole[:, 0] @ (outcomes_of(copies, sizes[kind]) > 0))
        is_good.append(~is_bad[:, None])
        if is_bad.any():
            found.append((function.kinds[kind], Subject(states=StateVector(is_bad[function.classes[kind]])), copies))
    return None if apart.polynomial(is_good)[0] else found


def _first_of(question: Question, stopped: Iterable[tuple[Kind, Subject, int]]) -> DiagramTerm:
    """Return the term for the first occurrence in any copy, whose subjects are in the names of the templates."""
    copies: Counter[tuple[Kind, Subject]] = Counter()
    for kind, subject, count in stopped:
        copies[kind, subject] += count
    inputs = list(enumerate(copies.values()))
    layers = [(kind, [[kind + 1 if kind else 0] + [1] * n]) for kind, n in inputs]
    module = DiagramModule(2, len(inputs) + 1, layers)
    function = StructureFunction([kind for kind, _ in copies], [], inputs, [module], [sp.S.Zero, sp.S.One])
    return DiagramTerm(sp.S.One, question.kind, function, [subject for _, subject in copies])
