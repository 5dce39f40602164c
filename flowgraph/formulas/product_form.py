"""The formula of a measure over independent subsystems, from their own formulas.

The probability of a set is the decision diagram's polynomial in the probabilities of the subsystems' classes, which for
k out of n is the binomial sum. Its frequency adds up each move's own frequency times the probability that the others
make it critical.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from math import factorial, prod
from typing import NamedTuple

import networkx as nx
import numpy as np
import sympy as sp

from flowgraph.expressions import Invert, Law, LawValue, Measure, transform, walk
from flowgraph.formulas.kernels import NoFormula
from flowgraph.language import Declarations
from flowgraph.measures import MEASURES
from flowgraph.numeric.engines.questions import Subject, Watch
from flowgraph.numeric.engines.states import StateVector
from flowgraph.numeric.independent.crossings import ClassMove, with_one_more
from flowgraph.numeric.independent.diagram import DiagramModule, outcomes_of
from flowgraph.plan import MOST_JOINT_IN_FORMULA, by_subsystems
from flowgraph.systems.separation import DiagramTerm, ModelTerm, crossings_of
from flowgraph.systems.structure_function import StructureFunction
from flowgraph.systems.subsystems import Kind
from flowgraph.table import explored, state_names, subject_of

_NOT_PERIODIC = "the subsystems are taken not to be periodic, which holds if their laws have densities"

# A model's formula for a subject and a kind of measure. A class of a subsystem's states comes with words for it.
Derive = Callable[[Declarations, Subject, str, str | None], sp.Expr]


class _Change(NamedTuple):
    """So many changes of a variable, each from an outcome `before` to one `after` with one of the `weights`."""

    number: sp.Expr
    weights: Sequence[sp.Expr]
    before: Sequence[int] | np.ndarray
    after: Sequence[int] | np.ndarray


class ProductForm:
    """`assumptions` lists what the formula takes for granted."""

    def __init__(self, node: Measure, derive: Derive) -> None:
        self._node, self._derive = node, derive
        self.assumptions: list[str] = []

    def in_model(self, model: Declarations) -> sp.Expr | None:
        """Return the formula, or None if it is to come from the whole model."""
        if (separation := by_subsystems(model, self._node, MOST_JOINT_IN_FORMULA)) is None:
            return None
        try:
            return sp.Add(*(term.factor * self._term(term) for term in separation.terms))
        except NoFormula:
            self.assumptions.clear()
            if separation.joint is not None:
                with suppress(NoFormula):  # the subsystems' reason is the plainer one
                    return self._term(separation.joint)
            raise

    def _term(self, term: ModelTerm | DiagramTerm) -> sp.Expr:
        if isinstance(term, ModelTerm):
            subject = subject_of(term.model, term.question, is_exact=True)
            return self._derive(term.model, subject, term.question.kind, None)
        function = term.function
        if not term.has_product_form:
            raise NoFormula("over independent subsystems only prob, average and frequency have a product form")
        if not term.is_short:
            raise NoFormula("its product form would be too long")
        models = [kind.model for kind in function.kinds]
        inputs = () if self._node.arguments else function.inputs  # probabilities multiply at any one time
        if sum(copies for kind, copies in inputs if self._may_be_periodic(models[kind])) > 1:
            raise NoFormula("several subsystems may be periodic, so their averages do not multiply")
        members = list(map(_members, function.kinds, function.classes))
        subjects = [[Subject(states=StateVector(is_own)) for is_own in own] for own in members]
        words = [[_class_name(model, is_own) for is_own in own] for model, own in zip(models, members)]
        probabilities = [
            [_by_its_law(self._derive(model, subject, "prob", name)) for subject, name in zip(own, names)]
            for model, own, names in zip(models, subjects, words)
        ]
        polynomials = _Polynomials(function, probabilities)
        if MEASURES[term.measure].watch is Watch.INSIDE:
            return polynomials.expectation(function.modules[-1], function.values)
        total = sp.S.Zero
        for move in crossings_of(function).entering:
            entry = subjects[move.kind][move.target]._replace(sources=subjects[move.kind][move.source].states)
            name = f"from {words[move.kind][move.source]} to {words[move.kind][move.target]}"
            total += self._derive(models[move.kind], entry, "frequency", name) * polynomials.critical(move)
        return total

    def _may_be_periodic(self, kind: Declarations) -> bool:
        """A phase lasts only through a clock with atoms that keeps its age, or through a cycle of such clocks."""
        table, laws = explored(kind).table, explored(kind).laws
        if any(laws[clock].may_have_atoms for arrow in table.transitions for clock in table.kept(arrow)):
            return True

        def has_cycle(clocks: Sequence[str]) -> bool:
            is_own = table.on_clocks(clocks)
            return not nx.is_directed_acyclic_graph(nx.DiGraph(zip(table.source[is_own], table.target[is_own])))

        if has_cycle([clock for clock, law in laws.items() if law.may_have_atoms]):
            self.assumptions.append(_NOT_PERIODIC)
        return has_cycle([clock for clock, law in laws.items() if law.atoms_at()])


def _members(kind: Kind, classes: np.ndarray) -> np.ndarray:
    """Return which of a kind's own states are in each class. Its template has the same ones, in the same order."""
    if len(explored(kind.model).table.states) != len(classes):
        raise NoFormula("the numbers of a subsystem change its states")
    return np.arange(classes.max() + 1)[:, None] == classes


def _class_name(kind: Declarations, is_member: np.ndarray) -> str:
    return " or ".join(np.array(state_names(kind), dtype=object)[is_member])


def _by_its_law(probability: sp.Expr) -> sp.Expr:
    """Return the probability that a single life is over, or is not, as its law's value in place of an inverse."""
    if isinstance(probability, Invert):
        body, x = probability.opened()
        for law in (node for node in walk(body) if isinstance(node, Law)):
            for kind, gain in (("cdf", transform(law, x)), ("sf", 1 - transform(law, x))):
                if sp.expand(body * x - gain) == 0:
                    return LawValue(kind, law, probability.point)
    return probability


def _weights(copies: int, probabilities: Sequence[sp.Expr]) -> list[sp.Expr]:
    """Return the multinomial probability of each outcome."""
    return [
        factorial(copies) // prod(map(factorial, counts)) * sp.Mul(*(p**k for p, k in zip(probabilities, counts)))
        for counts in outcomes_of(copies, len(probabilities)).tolist()
    ]


def _mixed(weights: Sequence[sp.Expr], values: Sequence[sp.Expr]) -> sp.Expr:
    """Return the mean of the values. The weights add up to 1, which SymPy cannot see."""
    if len(set(values)) == 1:
        return values[0]
    groups = {value: [weight for weight, own in zip(weights, values) if own == value] for value in values}
    return sp.Add(*(sp.Add(*own) * value for value, own in groups.items()))


class _Polynomials:
    """The recursions of `flowgraph.numeric.independent.diagram` and `crossings`, in the classes' probabilities."""

    def __init__(self, function: StructureFunction, probabilities: Sequence[Sequence[sp.Expr]]) -> None:
        self._function, self._probabilities = function, probabilities
        self._weights = [_weights(copies, probabilities[kind]) for kind, copies in function.inputs]
        for module in function.modules[:-1]:
            self._weights.append([self.expectation(module, ends) for ends in sp.eye(2).tolist()])

    def expectation(self, module: DiagramModule, at_ends: Sequence[sp.Expr]) -> sp.Expr:
        values = list(at_ends)
        for variable, _, onward in module:
            values += [_mixed(self._weights[variable], [values[node] for node in row]) for row in onward]
        return values[module.root]

    def critical(self, move: ClassMove) -> sp.Expr:
        """Return the expected number of copies that are critical for a move."""
        changes: list[list[_Change]] = []
        for kind, copies in self._function.inputs:
            own = self._probabilities[kind]
            before, after = with_one_more(copies, len(own))[[move.source, move.target] if kind == move.kind else [0, 0]]
            changes.append([_Change(copies, _weights(copies - 1, own), before, after)] * (kind == move.kind))
        for module in self._function.modules[:-1]:
            rises, falls = (self._rises(module, ends, changes) for ends in ((0, 1), (1, 0)))
            changes.append([_Change(rises, [sp.S.One], [0], [1]), _Change(falls, [sp.S.One], [1], [0])])
        return self._rises(self._function.modules[-1], self._function.values, changes)

    def _rises(self, module: DiagramModule, at_ends: Sequence[sp.Expr], changes: Sequence[list[_Change]]) -> sp.Expr:
        """Return the expected number of the changes that raise a module's value, by following its nodes in pairs."""
        rows = [(-1, list[int]()) for _ in range(module.ends)]
        rows += [(variable, row) for variable, _, onward in module for row in onward.tolist()]

        @cache
        def enters(before: int, after: int) -> sp.Expr:
            variable, row = rows[max(before, after)]
            if before == after or not row:
                return sp.S(int(before != after and bool(at_ends[after] > at_ends[before])))
            following = (rows[node][1] if rows[node][0] == variable else [node] * len(row) for node in (before, after))
            return _mixed(self._weights[variable], [enters(*pair) for pair in zip(*following)])

        found = [sp.S.Zero] * module.ends
        for variable, row in rows[module.ends :]:
            total = _mixed(self._weights[variable], [found[node] for node in row])
            for count, weights, before, after in changes[variable]:
                total += count * _mixed(weights, [enters(row[i], row[j]) for i, j in zip(before, after)])
            found.append(total)
        return found[module.root]
