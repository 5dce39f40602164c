"""The diagram, whose states and arrows know their lines, or the fault tree."""

import html
import re
from collections.abc import Iterator, Mapping

from flowgraph.display.diagram import render
from flowgraph.display.fault_trees import TreeFigure
from flowgraph.display.figure import Figure
from flowgraph.display.page import Html
from flowgraph.editor.markup import Part, button, choice, element, line_of, remark, switch, together
from flowgraph.editor.scene import Scene
from flowgraph.editor.views.importance import top_event
from flowgraph.language import Declarations
from flowgraph.pictures import diagram_of, figure
from flowgraph.solver import Solver
from flowgraph.studies.tree_picture import tree_figure

_MOST_ARROWS, _MOST_WHEN_ASKED = 150, 1500  # beyond the first nobody reads it, and beyond the second the page is slow
_MOST_RANKED_STATES = 60  # a heuristic: from here, dot's ranks are slow to find
_MOST_GROUPS = 6  # a system with more is taken for a fault tree, whose gates say more than its parts do


def view(solver: Solver, scene: Scene) -> Iterator[Part]:
    model, options = solver.model, scene.options
    kinds, kind = _kinds(solver, options)
    controls = [choice("", _kind_option(options), kinds, kind, "What is drawn")] if len(kinds) > 1 else []
    controls += [switch("Dots", "diagram.dots", bool(options.get("diagram.dots")))] if kind != "tree" else []
    is_empty = not (model.states or model.system)
    yield "diagram-controls", "" if is_empty else together(*controls)
    if is_empty:
        yield "diagram", remark("Begin with an arrow, such as ", element("code", "up -> down rate 0.01"))
        return
    # A system's figure leaves out the parts that are alike, so only it can tell its size.
    drawn = figure_for(solver, options) if model.system or len(model.arrows) <= _MOST_WHEN_ASKED else None
    size = len(model.arrows) if drawn is None else len(drawn.arrows) if isinstance(drawn, Figure) else 0
    if drawn is None or size > _MOST_WHEN_ASKED:
        yield "diagram", remark(f"With {size:,} arrows, the diagram is too large to show.")
    elif size > _MOST_ARROWS and not options.get("diagram.large"):
        yield "diagram", remark(f"The diagram has {size:,} arrows. ", button("Draw it", "diagram.large", "on"))
    else:
        yield "diagram", picture(drawn, model, is_movable=kind == "written")


def _kind_option(options: Mapping[str, str]) -> str:
    """The views of cut sets and of runs each keep a choice of their own. The option "beside" names them."""
    return f"diagram.kind {options.get('beside', '')}"


def _kinds(solver: Solver, options: Mapping[str, str]) -> tuple[dict[str, str], str]:
    """Return the kinds of picture that a model has, with their titles, and the one that is chosen."""
    model, beside, usual = solver.model, options.get("beside"), "written"
    kinds = {"written": "Parts", "whole": "Whole system"} if model.system else {"written": "As written"}
    kinds |= {"derived": "Derived gains"} if model.has_clocks else {}
    if model.system and top_event(solver, options):
        kinds["tree"] = "Fault tree"
        usual = "tree" if beside == "importance" or (not beside and len(model.system.groups) > _MOST_GROUPS) else usual
    return kinds, asked if (asked := options.get(_kind_option(options), "")) in kinds else usual


def figure_for(solver: Solver, options: Mapping[str, str], *, titled: bool = False) -> Figure | TreeFigure:
    """Return the figure that the diagram's controls ask for."""
    kind, style = _kinds(solver, options)[1], "dots" if options.get("diagram.dots") else "circles"
    top = top_event(solver, options) if kind == "tree" else None
    if top and (tree := tree_figure(solver, top.subject, top.time or "inf", None, False)):
        return tree
    engine = "dot" if len(solver.model.states) < _MOST_RANKED_STATES else "neato"
    return figure(solver, (), engine, kind == "derived", whole=kind == "whole", style=style, titled=titled)


def picture(drawn: Figure | TreeFigure, model: Declarations, *, is_movable: bool = False) -> Html:
    """Return the SVG, in which each state and arrow has its name, and its line if the text has one."""
    states, arrows = (drawn.states, drawn.arrows) if isinstance(drawn, Figure) else ([], [])
    items = {x.id: (x.name, x.place) for x in states}
    items |= {x.id: (f"{x.source.name} to {x.target.name}", x.place) for x in arrows if x.source}

    def marked(group: re.Match[str]) -> str:
        if group[1] not in items:
            return "<g"
        name, place = items[group[1]]
        line = f' data-line="{number}"' if (number := line_of(place, model.file)) else ""
        return f'<g data-id="{group[1]}" role="button" tabindex="-1" aria-label="{html.escape(name)}"{line}'

    svg = re.sub(r"<!--.*?-->|<title>.*?</title>", "", render(diagram_of(drawn), "svg").decode(), flags=re.DOTALL)
    svg = re.sub(r'<g id="([^"]*)"', marked, svg[svg.index("<svg") :])
    return element("div", Html(svg), class_="picture", data_movable=is_movable)
