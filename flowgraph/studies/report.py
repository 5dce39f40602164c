"""A model and all that follows from it, as one HTML page."""

import os
import re
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, date, datetime
from itertools import islice
from pathlib import PurePath

from flowgraph.display import page, plot
from flowgraph.display.diagram import GraphvizUnavailable, render
from flowgraph.display.page import Html, note, or_note, tag
from flowgraph.errors import AccuracyWarning, FlowgraphError, LimitError
from flowgraph.expressions import Measure, walk
from flowgraph.expressions.printing import to_text
from flowgraph.formulas.gains import is_gain
from flowgraph.language.declarations import Output
from flowgraph.pictures import diagram, diagram_of
from flowgraph.plan import by_subsystems
from flowgraph.progress import progress
from flowgraph.solver import Solver
from flowgraph.structure import arrow_count, sizes_of
from flowgraph.studies.curves import curve
from flowgraph.studies.report_contributors import top_event
from flowgraph.studies.report_findings import Opening
from flowgraph.studies.report_formulas import Derivations, as_asked, require_small
from flowgraph.studies.report_inputs import checksum, inputs, source
from flowgraph.studies.stability import NotRational, poles
from flowgraph.studies.sweep import CASE, sweep
from flowgraph.studies.tree_picture import tree_figure
from flowgraph.table import state_names
from flowgraph.version import __version__

# Past these, a part is of no use to a reader, and slow to make.
_MOST_WRITTEN_ARROWS = 1000  # in the parts of a system, most of which are then alike and drawn once
_MOST_ARROWS_OF_WHOLE = 24  # for its second picture
_CURVE_SECONDS = 30  # no curve is begun after this
_TREE_DEPTH = 2  # levels below the top; more would seldom fit across a page
_MOST_NAMED = 8


def report(solver: Solver, samples: int | None = None, seed: int = 0, executor: Executor | None = None) -> str:
    """Return the page. A part that cannot be had gives way to a note that says why."""
    model = solver.model
    opening, derivations = Opening(solver, samples, seed, executor), Derivations(solver)
    cases = [own.solver for own in opening.cases]
    contents: dict[str, Iterable[Html]] = {
        "Requirements": opening.requirements(),
        "Results": opening.results(),
        "Main contributors": opening.contributors(),
        "Uncertainty": opening.uncertainty(),
        "Stability": _stability(solver),
        "Curves": _curves(solver, len(cases) > 1),
        "Notes": [tag("ol", *(tag("li", text) for text in model.notes))] if model.notes else [],
        "Diagram": _diagram(solver, opening),
        "Inputs": inputs(solver, cases),
        "Formulas": derivations.formulas(),
        "Gains and Mason's formula": _masons_steps(solver, derivations),
        "Methods": opening.methods(),
        "Source": source(solver),
    }
    sections: list[tuple[str, list[Html]]] = []
    with progress("writing the report", len(contents)) as advance:
        for heading, parts in contents.items():
            advance(len(sections))
            sections.append((heading, or_note("Not shown", parts)))
    file = PurePath(model.file).name
    about = [
        f"{file}{f', in the case “{solver.case}”' * bool(solver.case)}: {sizes_of(model, ',')}.",
        f"Made with flowgraph {__version__} on {_today().isoformat()}.",
    ]
    return page.page(
        model.title or file, [" ".join(about), f"SHA-256 of the inputs: {checksum(solver, cases)}"], sections
    )


def _today() -> date:
    """Return the date, or that which a reproducible build asks for."""
    fixed = os.environ.get("SOURCE_DATE_EPOCH", "")
    return datetime.fromtimestamp(int(fixed), UTC).date() if re.fullmatch("[0-9]{1,10}", fixed) else date.today()


def _tree(solver: Solver, results: Sequence[str]) -> Iterator[Html]:
    """Yield the top of the first result's fault tree, if it has one."""
    for condition, at in filter(None, (top_event(solver, name) for name in results[:1])):
        if drawn := tree_figure(solver, condition, at or "inf", _TREE_DEPTH, asks_for_states=False):
            yield page.figure(render(diagram_of(drawn), "svg"))


def _diagram(solver: Solver, opening: Opening) -> Iterator[Html]:
    yield from or_note("No fault tree", _tree(solver, opening.main_results))
    model = solver.model
    if model.system is None or len(model.arrows) > _MOST_WRITTEN_ARROWS:
        require_small(solver, "render")
    try:
        if model.states or model.system:
            yield page.figure(render(diagram(solver, titled=False), "svg"))
        if model.system and arrow_count(model) <= _MOST_ARROWS_OF_WHOLE and len(state_names(model)) > 1:
            yield page.figure(render(diagram(solver, whole=True, titled=False), "svg"), "The graph of the whole.")
    except GraphvizUnavailable as error:
        yield note(f"Not shown: {error.message}. To draw it, {error.hint}.")


def _masons_steps(solver: Solver, derivations: Derivations) -> Iterator[Html]:
    """Yield the steps, unless all results come from independent subsystems and so owe nothing to the whole's graph."""
    outputs = (output.expression for output in solver.model.outputs.values() if output.expression is not None)
    measures = [node for expr in outputs for node in walk(expr) if isinstance(node, Measure)]
    if not (measures and solver.model.system and all(by_subsystems(solver.model, x, most_joint=0) for x in measures)):
        yield from derivations.masons_steps()


def _stability(solver: Solver) -> Iterator[Html]:
    """Yield the poles of each gain in s or z that the outputs use. A model with laws is a process, and no loop."""
    model = solver.model
    outputs = [] if model.has_clocks or model.laws else [output.expression for output in model.outputs.values()]
    nodes = (node for expr in outputs if expr is not None for node in walk(expr) if isinstance(node, Measure))
    for node in islice(dict.fromkeys(Measure.asking(x.question, ()) for x in nodes if is_gain(x)), _MOST_NAMED):
        try:
            found = poles(solver, node, name := to_text(node))
        except NotRational as error:
            yield note(f"Stability is not judged: {error.message}.")
        except FlowgraphError:  # it is no function of s or z, or it lacks values
            continue
        else:
            verdict = tag("strong", "stable" if found.stable else "not stable")
            roots = " ".join(f"{line.capitalize()}." for line in str(found).splitlines()[:2])
            yield tag("p", tag("code", name), " is ", verdict, f". {roots}")
            yield from (note(f"{line.capitalize()}.") for line in found.notes)


def _curves(solver: Solver, by_case: bool) -> Iterator[Html]:
    due = time.monotonic() + _CURVE_SECONDS
    left = [output for output in solver.model.outputs.values() if output.arguments]
    drawn: list[Html] = []
    while left and time.monotonic() <= due:
        output = left.pop(0)
        drawn += or_note(f"No curve of {output.heading}", _curve(solver, output, by_case))
    if drawn:
        yield tag("div", *drawn, kind="curves")
    if left:
        names = ", ".join(output.heading for output in left)
        raise LimitError(f"{names}, since this model's curves are slow; 'flowgraph sweep' draws them")


def _curve(solver: Solver, output: Output, by_case: bool) -> Iterator[Html]:
    result = curve(solver, output)
    if by_case and len(result.over) == 1:
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning), suppress(FlowgraphError):
            result = replace(sweep(solver, [output.name], {**result.over, CASE: solver.cases}), title=None)
    errors, failures = result.errors[output.name], result.failures[output.name]
    subject = " = ".join(filter(None, [output.heading, as_asked(output)]))
    error = f"{errors[errors >= 0].max():.1g}".replace("-", "−")  # a line would break at a hyphen
    caption = f"{subject}. The largest error estimate is {error}."
    caption += "".join(f" {warning}." for warning in result.warnings)
    yield page.figure(plot.picture(result.figure(), "svg"), caption)
    if failures:
        yield note(f"{len(failures)} of its {errors.size} points have no value: {next(iter(failures.values()))}.")
