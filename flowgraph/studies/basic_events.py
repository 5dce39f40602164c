"""The basic events of a fault tree, with their probabilities at a time or in the long run.

The events of one subsystem may depend on each other. So each subsystem is a variable whose outcomes tell all its events
apart, and an event is a set of those outcomes. Periodic subsystems depend on each other in the long run too, through
their phases. All probabilities are therefore held at several times of their common period, and averaged last.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, cast

import numpy as np
import sympy as sp

from flowgraph.errors import SolveError, UsageError
from flowgraph.expressions import state_symbols
from flowgraph.numeric.arithmetic.approx import Approx
from flowgraph.numeric.independent.engine import IndependentProcess
from flowgraph.numeric.status import Method, allowed_error
from flowgraph.results import Result
from flowgraph.solver import Solver
from flowgraph.systems.circuit import VariableNode
from flowgraph.systems.diagram_building import NoValue
from flowgraph.systems.fault_tree import BasicEvent, FaultTree
from flowgraph.systems.limits import FOR_GRAPHS
from flowgraph.systems.separation import DiagramTerm, subsystems_of
from flowgraph.systems.structure_function import SubsystemCircuit
from flowgraph.table import is_within

_MOST_CLASSES = 256  # of one subsystem; each is a curve or a share to solve for


class TooIntricate(SolveError):
    """The events' probabilities are not worth finding, though the tree's own may be."""


class EventOutcomes(NamedTuple):
    variable: int
    holds: np.ndarray  # for each outcome


def tree_of(solver: Solver, condition: sp.Expr) -> FaultTree | None:
    """Return the tree of a condition on the state of a system, or None if the condition never changes."""
    assert solver.model.system
    simplified = subsystems_of(solver.model).partition.simplified(condition)
    return None if simplified.is_Number else FaultTree(simplified, solver.model.system)


def time_of(solver: Solver, expr: sp.Expr | None) -> float | None:
    """Return the number of a time, where None stands for the long run."""
    if expr is None:
        return None
    time = complex(solver.evaluator.number(expr).value)
    if time.imag or not 0 <= time.real < np.inf:
        raise UsageError(f"the time must be 0 or more and finite, not {expr}", hint="leave it out for the long run")
    return time.real


class TreeEvents:
    """`outcomes` has each event of the tree. Unless it `needs_diagram`, the `diagram` has only the variables."""

    def __init__(self, solver: Solver, tree: FaultTree, time: float | None, *, needs_diagram: bool) -> None:
        self._solver, self._methods = solver, list[Method]()
        owners = subsystems_of(solver.model).owners
        sharing = Counter(owners[state_symbols(event.condition).pop()] for event in tree.events)
        if any(events > 1 and not is_within(own.kind.template, FOR_GRAPHS) for own, events in sharing.items()):
            raise TooIntricate(f"some events share a subsystem of more than {FOR_GRAPHS.arrows:,} arrows")
        try:
            circuit = SubsystemCircuit(tree.condition, owners, tree.tests)
            self.outcomes = dict(_event_outcomes(tree, circuit))
            function = circuit.function() if needs_diagram else circuit.without_diagram()
        except NoValue:
            raise TooIntricate("the condition has no value for some of its events") from None
        process = cast(IndependentProcess, solver.evaluator.process(DiagramTerm(sp.S.One, "prob", function), {})[0])
        with self.computing():
            self.diagram, (self.probabilities, self.mean) = process.diagram, process.snapshots(time)

    @contextmanager
    def computing(self) -> Iterator[None]:
        with self._solver.evaluator.computing() as methods:
            yield
        self._methods += methods

    def results(self, numbers: Approx) -> list[Result | None]:
        """Return a result for each of some numbers, or None where it has no value."""
        value, error = numbers.value, np.broadcast_to(numbers.error + abs(numbers.low), numbers.shape)
        method = "; ".join(dict.fromkeys(method.name for method in self._methods))
        rows = zip(value.tolist(), error.tolist(), (error <= allowed_error(value, self._methods)).tolist())
        return [
            None if np.isnan(x + doubt) else Result(x, doubt, method, is_accurate) for x, doubt, is_accurate in rows
        ]


def _event_outcomes(tree: FaultTree, circuit: SubsystemCircuit) -> Iterator[tuple[BasicEvent, EventOutcomes]]:
    if any(classes.max() >= _MOST_CLASSES for classes in circuit.classes):
        raise TooIntricate(f"the events of some dependent parts combine in more than {_MOST_CLASSES} ways")
    for test, (event, is_negation) in tree.tests.items():
        if not isinstance(node := circuit.nodes[test], VariableNode):
            raise TooIntricate(f"the copies of {event.part} can be in too many states together")
        yield event, EventOutcomes(node.variable, np.array([value == 1 for value in node.values]) != is_negation)
