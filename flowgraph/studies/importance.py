"""What matters most to a result: the basic events of a fault tree, and the parts of any system.

A part's improvement is the result less its value if that part never left its first state. For a probability over
independent parts it comes from the events' one pass. Otherwise the system is solved again with the part frozen, or
simulated beside the frozen one on common random numbers.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import sympy as sp

from flowgraph.display.grids import one_line, text_table
from flowgraph.errors import FlowgraphError, SolveError
from flowgraph.expressions import Measure, walk
from flowgraph.language.declarations import PartSystem
from flowgraph.language.freezing import with_frozen
from flowgraph.numeric.arithmetic.approx import EPS
from flowgraph.progress import progress
from flowgraph.results import Json, Result
from flowgraph.solver import Solver
from flowgraph.studies.basic_events import EventOutcomes, TooIntricate, TreeEvents, time_of, tree_of
from flowgraph.studies.event_importance import EventImportance, importance_of
from flowgraph.studies.ranking import Ranking, cell, json_of, numbers_of
from flowgraph.systems.fault_tree import BasicEvent
from flowgraph.systems.separation import subsystems_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from flowgraph.simulation import Estimate

_MEASURES = ("probability", "birnbaum", "criticality", "raw", "rrw")
_MOST_PRINTED = 30  # rows of a table in the terminal


@dataclass(frozen=True, repr=False)
class Importance(Ranking):
    """What matters to the `result` of an `expression`.

    `events` has the basic events of a `prob`, the most critical first. `parts` has each part's improvement, the largest
    first, or None, for which the `notes` give the reason. If it `is_estimated`, the errors are standard errors.
    """

    expression: str
    result: Result
    events: dict[str, EventImportance]
    parts: dict[str, Result | None]
    notes: list[str]
    is_estimated: bool = False

    def __str__(self) -> str:
        events = [[name, *(cell(result) for _, result in own.items())] for name, own in self.events.items()]
        parts = [[name, str(own) if self.is_estimated and own else cell(own)] for name, own in self.parts.items()]
        tables = [_table(["event", *_MEASURES], events), _table(["part", "improvement"], parts)]
        return "\n\n".join(filter(None, [*tables, "\n".join(f"note: {note}" for note in self.notes)]))

    def _rows(self) -> Iterator[list[str | float]]:
        yield ["kind", "name", *(own + suffix for own in (*_MEASURES, "improvement") for suffix in ("", " error"))]
        for name, event in self.events.items():
            yield ["event", name, *(x for _, result in event.items() for x in numbers_of(result)), "", ""]
        for name, improvement in self.parts.items():
            yield ["part", name, *numbers_of(None) * len(_MEASURES), *numbers_of(improvement)]

    def as_json(self) -> dict[str, Json]:
        events = {
            name: {key: x for measure, result in event.items() for key, x in json_of(measure, result).items()}
            for name, event in self.events.items()
        }
        parts = {name: json_of("improvement", improvement) for name, improvement in self.parts.items()}
        return {**({"events": events} if events else {}), "parts": parts, "notes": self.notes}

    def figure(self) -> "Figure":
        """Return a bar chart of the events' criticality, or if there are none of the parts' improvements."""
        from flowgraph.display.bars import bar_chart

        if bars := {name: event.criticality.scalars() for name, event in self.events.items() if event.criticality}:
            return bar_chart(bars, f"criticality: the share of {self.expression} that would go without the event")
        bars = {name: improvement.scalars() for name, improvement in self.parts.items() if improvement}
        return bar_chart(bars, f"improvement: {self.expression} minus its value if the part never left its first state")


def _table(headings: list[str], rows: list[list[str]]) -> str:
    more = f"\nand {len(rows) - _MOST_PRINTED:,} more, which CSV and JSON list" * (len(rows) > _MOST_PRINTED)
    return text_table([headings, *rows[:_MOST_PRINTED]]) + more if rows else ""


def importance(solver: Solver, text: str) -> Importance:
    """Return the importance of the parts for any result, and that of the basic events for a `prob`."""
    system, expr = _system_of(solver), solver.query(text).expression
    with solver.blaming(text):
        found = _in_one_pass(solver, expr, one_line(text))
    result = solver.result(text) if found.result is _UNSOLVED else found.result
    involved = _involved_parts(solver, expr)
    known = {name: Result(0.0, 0.0, "it is not involved") for name in system.parts if name not in involved}

    def improvement(name: str) -> Result:
        frozen = solver.of_model(replace(solver.model, system=with_frozen(system, name)))
        with frozen.blaming(text):
            return _difference(result, frozen.evaluate(expr, {}, text))

    return _with_parts(replace(found, result=result, parts=found.parts | known), system, improvement)


def estimated_importance(
    solver: Solver, text: str, estimate: "Estimate", runs: int | None, seed: int, executor: Executor | None
) -> Importance:
    """Return the importance of the parts for a result of which this is the estimate, from pairs of simulated runs."""
    from flowgraph.simulation.pairs import USUAL_PAIRS, PairedRuns

    def as_result(own: "Estimate") -> Result:
        return Result(own.value, own.error, own.method)

    system = _system_of(solver)
    with solver.blaming(text):
        pairs = PairedRuns(solver, text, runs or min(estimate.runs, USUAL_PAIRS), seed, executor)
    found = Importance(one_line(text), as_result(estimate), {}, {}, [], is_estimated=True)
    return _with_parts(found, system, lambda name: as_result(pairs.improvement(name)))


_UNSOLVED = Result(math.nan, math.nan, "")


def _system_of(solver: Solver) -> PartSystem:
    if not (solver.model.system and solver.model.system.parts):
        hint = "--sensitivity ranks its parameters"
        raise SolveError("importance is that of a system's parts, and this model has none", hint=hint)
    return solver.model.system


def _involved_parts(solver: Solver, expr: sp.Expr) -> set[str]:
    subsystems = subsystems_of(solver.model)
    questions = (node.question for node in walk(expr) if isinstance(node, Measure))
    involved = {own for question in questions for own in subsystems.involved_in(question)[0]}
    return {
        name for own in (involved if subsystems.all else subsystems.partition.subsystems) for name in own.written.parts
    }


def _with_parts(found: Importance, system: PartSystem, improvement: Callable[[str], Result]) -> Importance:
    """Return it with the improvements that it lacks, and with all of them ranked."""
    parts, notes = dict(found.parts), list(found.notes)
    with progress("parts frozen", len(system.parts)) as report:
        for name in (name for name in system.parts if name not in found.parts):
            try:
                parts[name] = improvement(name)
            except FlowgraphError as error:
                parts[name] = None
                notes.append(f"with {name} frozen, {error.message}")
            report(len(parts))
    return replace(
        found, parts={name: parts[name] for name in _ranked({x: parts[x] for x in system.parts})}, notes=notes
    )


def _ranked(results: Mapping[str, Result | None]) -> list[str]:
    """Return the names by the sizes of their results as a table shows them, so that ties stay in written order."""
    sizes = {name: abs(complex(cell(own).replace(" ", ""))) if own else -1.0 for name, own in results.items()}
    return sorted(sizes, key=lambda name: -sizes[name])


def _difference(result: Result, frozen: Result) -> Result:
    (value, error), (other, other_error) = result.scalars(), frozen.scalars()
    if math.isnan(size := abs(value - other)):
        raise SolveError("the result is infinite as well")
    error += other_error + EPS * size if size < math.inf else -error
    return Result(value - other, error, frozen.method, result.is_accurate and frozen.is_accurate)


def _in_one_pass(solver: Solver, expr: sp.Expr, text: str) -> Importance:
    """Return what the pass over a probability's diagram gives. For any other expression that is nothing."""
    nothing = Importance(text, _UNSOLVED, {}, {}, [])
    if not (isinstance(expr, Measure) and expr.question.kind == "prob" and not expr.bindings):
        return nothing
    if (tree := tree_of(solver, expr.question.condition)) is None:
        return nothing
    try:
        events = TreeEvents(solver, tree, time_of(solver, next(iter(expr.arguments), None)), needs_diagram=True)
    except TooIntricate as error:
        return replace(nothing, notes=[f"the events are not ranked, since {error.message}"])
    by_variable: dict[int, list[BasicEvent]] = defaultdict(list)
    for event, (variable, _) in events.outcomes.items():
        by_variable[variable].append(event)
    left = dict(_leaving_the_start(solver, events, list(by_variable.values())))
    if len(by_variable) < len(events.diagram.inputs):
        return replace(nothing, notes=["the events are not ranked, since the condition has arithmetic on variables"])
    top, measures, contributions = importance_of(events, [*events.outcomes.values(), *left.values()])
    by_name = {event.name: own for event, own in zip(events.outcomes, measures)}
    ranks = _ranked({name: own.criticality or own.birnbaum for name, own in by_name.items()})
    notes = [
        f"{', '.join(event.name for event in own)} depend on each other, so their measures are conditional on each"
        for own in by_variable.values()
        if len(own) > 1
    ]
    parts = dict(zip(left, contributions[len(by_name) :]))
    return Importance(text, top or _UNSOLVED, {name: by_name[name] for name in ranks}, parts, notes)


def _leaving_the_start(
    solver: Solver, events: TreeEvents, by_variable: Sequence[Sequence[BasicEvent]]
) -> Iterator[tuple[str, EventOutcomes]]:
    """Yield each part that alone decides its subsystem's events, with the outcomes that differ from its first state."""
    alone = {
        name
        for own in subsystems_of(solver.model).partition.subsystems
        if not (own.written.variables or own.written.resources)
        for name in own.written.parts
    }
    for own in by_variable:
        if (part := own[0].part) in alone and all(event.part == part for event in own):
            differs = np.any([events.outcomes[event].holds != event.holds_at_start for event in own], axis=0)
            if differs.any() and not differs.all():
                yield part, EventOutcomes(events.outcomes[own[0]].variable, differs)
