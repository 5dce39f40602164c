"""The diagram, whose states and arrows know their lines."""

import html
import re
from collections.abc import Iterator, Mapping

from flowgraph.display.diagram import render
from flowgraph.display.figure import Figure
from flowgraph.display.page import Html
from flowgraph.editor.markup import Part, button, choice, element, line_of, remark, switch, together
from flowgraph.editor.scene import Scene
from flowgraph.language import Declarations
from flowgraph.pictures import diagram_of, figure
from flowgraph.solver import Solver

_MOST_ARROWS, _MOST_WHEN_ASKED = 150, 1500  # beyond the first nobody reads it, and beyond the second the page is slow
_MOST_RANKED_STATES = 60  # a heuristic: from here, dot's ranks are slow to find


def view(solver: Solver, scene: Scene) -> Iterator[Part]:
    model, options = solver.model, scene.options
    kinds, kind = _kinds(model), _kind(model, options)
    controls = [choice("", "diagram.kind", kinds, kind, "What is drawn")] if len(kinds) > 1 else []
    yield "diagram-controls", together(*controls, switch("Dots", "diagram.dots", bool(options.get("diagram.dots"))))
    if not (model.states or model.system):
        yield "diagram", remark("The diagram appears here. Begin with an arrow, such as ", _sample(), ".")
        return
    # A system's figure leaves out the parts that are alike, so only it can tell its size.
    drawn = figure_for(solver, options) if model.system or len(model.arrows) <= _MOST_WHEN_ASKED else None
    size = len(drawn.arrows if drawn else model.arrows)
    if drawn is None or size > _MOST_WHEN_ASKED:
        yield "diagram", remark(f"With {size:,} arrows, the diagram is too large to show. It can be downloaded.")
    elif size > _MOST_ARROWS and not options.get("diagram.large"):
        yield "diagram", remark(f"The diagram has {size:,} arrows. ", button("Draw it", "diagram.large", "on"))
    else:
        yield "diagram", picture(drawn, model, is_movable=kind == "written")


def _sample() -> Html:
    return element("code", "up -> down rate 0.01")


def _kinds(model: Declarations) -> dict[str, str]:
    kinds = {"written": "Parts" if model.system else "As written"}
    kinds |= {"whole": "Whole system"} if model.system else {}
    return kinds | ({"derived": "Derived gains"} if model.has_clocks else {})


def _kind(model: Declarations, options: Mapping[str, str]) -> str:
    return kind if (kind := options.get("diagram.kind", "")) in _kinds(model) else "written"


def figure_for(solver: Solver, options: Mapping[str, str], *, titled: bool = False) -> Figure:
    """Return the figure that the diagram's controls ask for."""
    kind, style = _kind(solver.model, options), "dots" if options.get("diagram.dots") else "circles"
    engine = "dot" if len(solver.model.states) < _MOST_RANKED_STATES else "neato"
    return figure(solver, (), engine, kind == "derived", whole=kind == "whole", style=style, titled=titled)


def picture(drawn: Figure, model: Declarations, *, is_movable: bool = False) -> Html:
    """Return the SVG, in which each state and arrow has its name, and its line if the text has one."""
    items = {x.id: (x.name, x.place) for x in drawn.states}
    items |= {x.id: (f"{x.source.name} to {x.target.name}", x.place) for x in drawn.arrows if x.source}

    def marked(group: re.Match[str]) -> str:
        if group[1] not in items:
            return "<g"
        name, place = items[group[1]]
        line = f' data-line="{number}"' if (number := line_of(place, model.file)) else ""
        return f'<g data-id="{group[1]}" role="button" tabindex="-1" aria-label="{html.escape(name)}"{line}'

    svg = re.sub(r"<!--.*?-->|<title>.*?</title>", "", render(diagram_of(drawn), "svg").decode(), flags=re.DOTALL)
    svg = re.sub(r'<g id="([^"]*)"', marked, svg[svg.index("<svg") :])
    return element("div", Html(svg), class_="picture", data_movable=is_movable)
