"""What a result mostly comes from: the events, cut sets and parts of a system, or else a model's parameters."""

from collections.abc import Iterator
from itertools import islice

import sympy as sp

from flowgraph.codegen.rehearsal import takes_arrays
from flowgraph.display import page, plot
from flowgraph.display.page import Html, note, tag
from flowgraph.errors import LimitError
from flowgraph.expressions import Measure, to_text, walk
from flowgraph.expressions.latex import latex_name
from flowgraph.results import Result
from flowgraph.solver import Solver
from flowgraph.studies.cut_sets import cut_sets
from flowgraph.studies.importance import importance
from flowgraph.studies.sensitivity import sensitivity

_MOST_SHOWN = 10
_MOST_SOLVES = 30  # parameters or parts, each of which costs at least one more solve


def contributors(solver: Solver, name: str) -> Iterator[Html]:
    system = solver.model.system
    if system is None or len(system.parts) < 2:
        yield from _parameters(solver, name)
    else:
        yield from page.or_note("No ranking", _importance(solver, name, len(system.parts)))
    if top := top_event(solver, name):
        yield from page.or_note("No cut sets", _cut_sets(solver, *top))


def _parameters(solver: Solver, name: str) -> Iterator[Html]:
    if len(meanings := solver.model.parameters) > _MOST_SOLVES:
        return
    rows = [
        [page.mathml(latex_name(x.parameter)), page.result(x.elasticity, "%"), meanings[sp.Symbol(x.parameter)]]
        for x in sensitivity(solver, name)
        if x.elasticity and abs(x.elasticity.scalars()[0]) > x.elasticity.scalars()[1]
    ]
    if rows:
        yield page.table(["Parameter", f"Change in {name} for 1% more", "Meaning"], rows[:_MOST_SHOWN])


def _importance(solver: Solver, name: str, parts: int) -> Iterator[Html]:
    expr = solver.query(name).expression
    is_one_pass = isinstance(expr, Measure) and takes_arrays(solver.evaluator, expr)
    if parts > _MOST_SOLVES and not is_one_pass:
        raise LimitError(f"it takes a solve for each of {parts:,} parts; 'flowgraph solve --importance' makes them")
    found = importance(solver, name)
    yield page.figure(plot.picture(found.figure(), "svg"))
    if found.events:
        shown = islice(found.events.items(), _MOST_SHOWN)
        rows = [[tag("code", event), *(_cell(x) for _, x in own.items())] for event, own in shown]
        yield page.table(["Basic event", "Probability", "Birnbaum", "Criticality", "RAW", "RRW"], rows)
    yield from (note(f"Note: {line}.") for line in found.notes)


def top_event(solver: Solver, name: str) -> tuple[str, str | None] | None:
    """Return the one set of a system's states whose probability or time a result is, and that probability's time."""
    measures = {node for node in walk(solver.query(name).expression) if isinstance(node, Measure)}
    if len(measures) != 1 or not solver.model.system or len(solver.model.system.parts) < 2:
        return None
    question = (node := measures.pop()).question
    is_plain = question.condition is not None and not (node.bindings or question.until or question.origin_text)
    if not (is_plain and question.kind in ("prob", "time_in")):
        return None
    return question.subject, to_text(node.arguments[0]) if node.arguments and question.kind == "prob" else None


def _cut_sets(solver: Solver, condition: str, at: str | None) -> Iterator[Html]:
    found = cut_sets(solver, condition, at, top=_MOST_SHOWN)
    when = "in the long run" if at is None else f"at the time {at}"
    counted = f"{found.count:,} minimal cut set{'s' * (found.count != 1)}"
    yield tag("p", tag("code", found.condition), f" has {counted}. These are the most probable {when}.")
    rows = [[tag("span", ", ".join(own.members), kind="code"), _cell(own.probability)] for own in found.sets]
    yield from [page.table(["Cut set", "Probability"], rows)] if rows else []
    yield from (note(f"Note: {line}.") for line in found.notes)


def _cell(result: Result | None) -> str:
    return page.result(result) if result else "none"
