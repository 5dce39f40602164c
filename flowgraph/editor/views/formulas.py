"""The report's formulas, and its Mason's steps, in which each path and loop can light itself in the diagram."""

from collections.abc import Iterator
from itertools import pairwise

from flowgraph.display.explain import Explanation
from flowgraph.display.figure import Figure
from flowgraph.display.page import Html, or_note
from flowgraph.editor.markup import Part, element, remark, together
from flowgraph.editor.scene import Scene
from flowgraph.editor.views.diagram import picture
from flowgraph.pictures import figure_of_steps
from flowgraph.solver import Solver
from flowgraph.studies.report_formulas import Derivations


def view(solver: Solver, _: Scene) -> Iterator[Part]:
    parts = or_note("No formulas", Derivations(solver).formulas())
    yield "formulas", _set_out(parts) if parts else remark("Add an output to see its formula.")


def mason(solver: Solver, _: Scene) -> Iterator[Part]:
    """Yield the steps, and their graph unless it is the one that is written."""
    graph = ""

    def markers(solver: Solver, steps: Explanation) -> dict[str, str]:
        nonlocal graph
        drawn = figure_of_steps(solver, steps)
        is_written = all(arrow.place for arrow in drawn.arrows if arrow.source)
        graph = "" if is_written else picture(drawn, solver.model)
        return {
            name: element("span", data_lights=" ".join(_ids_along(drawn, list(map(str, states)))))
            for name, states in steps.routes.items()
        }

    parts = or_note("Not shown", Derivations(solver, markers).masons_steps())
    yield "graph", graph
    yield "mason", _set_out(parts) if parts else remark("This model has no graph of gains with steps to show.")


def _set_out(parts: list[Html]) -> Html:
    """Fold the tables of states and notation away, since in a small pane they would hide the equations."""
    tables = [part for part in parts if "<table" in part]
    legend = element("details", element("summary", "States and notation"), *tables) if tables else ""
    return together(legend, *(part for part in parts if part not in tables))


def _ids_along(drawn: Figure, route: list[str]) -> Iterator[str]:
    steps = set(pairwise(route))
    yield from (state.id for state in drawn.states if state.name in route)
    yield from (x.id for x in drawn.arrows if x.source and (x.source.name, x.target.name) in steps)
