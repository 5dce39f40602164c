"""The fault tree of a condition as a picture, with the probability of each gate and event that is drawn."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral, Real
from time import process_time

import sympy as sp

from flowgraph.display.diagram_labels import prose
from flowgraph.display.fault_trees import TreeFigure, TreeNode, boxes_of
from flowgraph.display.styled_text import LabelRow
from flowgraph.errors import FlowgraphError, SolveError, UsageError
from flowgraph.expressions import Measure, Question, walk
from flowgraph.pictures import set_of_states
from flowgraph.solver import Solver
from flowgraph.studies.basic_events import time_of, tree_of
from flowgraph.systems.limits import ExplorationLimits
from flowgraph.systems.separation import subsystems_of
from flowgraph.table import is_within

_PATIENCE = 30  # CPU seconds, after which no more probabilities are begun: the top's is first, and then the lowest
_FOR_EACH_NODE = ExplorationLimits(states=100_000)  # a larger subsystem is solved for the top alone
_LAST_DIGIT = 1e-3  # relative; a probability has three digits, and one with a larger error is marked


def tree_figure(
    solver: Solver, text: str | None, at: float | str | None, depth: int | None, asks_for_states: bool
) -> TreeFigure | None:
    """Return the tree of a condition, down to `depth` levels below its top, or None if no condition is given.

    The probabilities hold `at` a time. By default that is the time of the model's first `prob`, or else the long run.
    `asks_for_states` says that options of a state diagram were given too.
    """
    if text is None:
        if at is not None or depth is not None:
            raise UsageError("a time and a depth go with a fault tree", hint="name its top, as in --tree down")
        return None
    if asks_for_states:
        raise UsageError("a fault tree has no states to highlight, shade, derive or draw as a whole")
    if not (depth is None or (isinstance(depth, Integral) and depth >= 0)):
        raise UsageError(f"the depth must be a whole number of 0 or more, not {depth!r}")
    if solver.model.system is None:
        hint = "state each unit as a part, and the gates as groups"
        raise SolveError("a fault tree is of a system of parts, and this model has none", hint=hint)
    question, time = set_of_states(solver, text, "draw the tree of"), _time(solver, at)
    if (tree := tree_of(solver, question.condition)) is None:
        raise SolveError(f"{text} does not depend on the state of any part, so it has no fault tree")
    boxes, number = boxes_of(tree.top, depth), time_of(solver, time)
    values, reason = _probabilities(solver, question, time, [tree.top, *(box.node for box in reversed(boxes))])
    notes = [f"Probabilities {'in the long run' if number is None else f'at time {number:.8g}'}."] * bool(values)
    if at is None and time is None and values.get(tree.top) == "1":
        notes.append("The top event is then certain; --at gives a mission time.")
    notes += [f"{'Some' if values else 'The'} probabilities are left out: {reason}."] if reason else []
    return TreeFigure(boxes, values, notes, list(map(LabelRow, prose(solver.model.title))))


def _time(solver: Solver, at: float | str | None) -> sp.Expr | None:
    if at is None:
        outputs = (
            output for output in solver.model.outputs.values() if output.expression is not None and not output.arguments
        )
        measures = (node for output in outputs for node in walk(output.expression) if isinstance(node, Measure))
        asked = next((node.arguments for node in measures if node.question.kind == "prob"), ())
        return next(iter(asked), None)
    if not isinstance(at, str | Real):
        raise UsageError(f"the time must be a number or an expression, not {at!r}")
    time = solver.query(str(at)).expression
    return None if time == sp.oo else time


def _probabilities(
    solver: Solver, question: Question, time: sp.Expr | None, nodes: Sequence[TreeNode]
) -> tuple[dict[TreeNode, str], str | None]:
    """Return the text of each probability that can be had, and why any is missing. The first node is the top."""
    involved, _ = subsystems_of(solver.model).involved_in(question)
    kinds = {own.kind.model for own in involved} or {solver.model}
    is_small = all(is_within(kind, _FOR_EACH_NODE) for kind in kinds)
    values: dict[TreeNode, str] = {}
    reason = None if is_small else "the parts that depend on each other have too many states"
    deadline = process_time() + _PATIENCE
    for node in dict.fromkeys(nodes if is_small else nodes[:1]):
        if process_time() > deadline:
            return values, reason or "they take too long"
        measure = Measure.asking(replace(question, condition=node.condition), [] if time is None else [time])
        try:
            value, error = map(abs, solver.evaluate(measure, {}).scalars())
            values[node] = "≈ " * (error > _LAST_DIGIT * value > 0) + f"{value:.3g}"
        except FlowgraphError as fault:
            reason = reason or fault.message
    return values, reason
