"""The change to a text that puts a dragged state where it was dropped."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from flowgraph.analysis import Edit, TextSpan, edited
from flowgraph.display.figure import Figure, FigureState
from flowgraph.display.layout import arranged
from flowgraph.editor.assistance import Offsets
from flowgraph.editor.markup import Part
from flowgraph.editor.scene import Scene
from flowgraph.editor.views.diagram import figure_for
from flowgraph.errors import FlowgraphError, UsageError
from flowgraph.language import Declarations, Source
from flowgraph.language import syntax as sx
from flowgraph.language.figures import coincidences
from flowgraph.language.names import name_text, state_text
from flowgraph.language.parser import parse

_DECIMALS = 1  # of a dropped state's coordinates
_IN_LINE = 0.16  # units; a state that is dropped so nearly in line with another is put exactly in line
_STEP = 0.5  # units, for one press of a key
_LINE = 60  # characters, which the page shows without wrapping


def move(scene: Scene) -> Iterator[Part]:
    """Yield the changes. The option "move" has the state's `id`, and either a `step` or how far it was `dragged`.

    A drag is measured in the picture, with y upwards, as are the `centres` of all the states before it.
    """
    asked, solver = json.loads(scene.options["move"]), scene.as_set(scene.as_written())
    drawn = figure_for(solver, scene.options)
    if not (isinstance(drawn, Figure) and (state := next((x for x in drawn.states if x.id == asked["id"]), None))):
        raise UsageError("the model no longer has this state")
    arranged(drawn)
    if "step" in asked:
        goal = state.position + _STEP * complex(*asked["step"])
    else:
        goal = _snapped(state.position + complex(*asked["dragged"]) / _unit(drawn, asked["centres"]), drawn, state)
    edits = _edits(scene.source(), solver.model, drawn, state, goal)
    try:
        for fault in coincidences(replace(scene, text=edited(scene.source().text, edits)).as_written().model):
            raise fault
    except FlowgraphError as error:
        raise UsageError(f"cannot move {state.name} there: {error.message}") from None
    yield "answer", list(map(Offsets(scene.text).change, edits))


def _unit(drawn: Figure, centres: Mapping[str, Sequence[float]]) -> float:
    """Return the length of one unit of `place` in the picture, which Graphviz may have laid out to its own scale."""
    pairs = [(complex(*centres[x.id]), x.position) for x in drawn.states if x.id in centres]
    shown, placed = np.std(pairs, axis=0)
    return float(shown / placed) if shown and placed else drawn.unit


def _snapped(point: complex, drawn: Figure, moved: FigureState) -> complex:
    def snapped(value: float, others: list[float]) -> float:
        nearest = min(others, key=lambda other: abs(other - value), default=np.inf)
        return nearest if abs(nearest - value) < _IN_LINE else round(value, _DECIMALS)

    others = [state.position for state in drawn.states if state is not moved]
    return complex(snapped(point.real, [x.real for x in others]), snapped(point.imag, [x.imag for x in others]))


def _edits(source: Source, model: Declarations, drawn: Figure, moved: FigureState, goal: complex) -> list[Edit]:
    """Return the edits. The states that have no place yet get the ones that they are at, or they would all move too.

    The places of a part go into its body if the text has that, and all others to the end of the text.
    """
    statements, edits = parse(source).statements, list[Edit]()
    names, part = _names_and_part(source, statements, model, drawn, moved)
    if part:  # its places are measured from an origin of its own
        body, points = part.body, {x: x.position for x in names if not x.given}
        origins = (x.position - complex(x.given.x, x.given.y) for x in names if x.given)
        origin = next(origins, next(iter(names)).position)
    else:
        body, points, origin = statements, {x: x.position for x in names if not x.given or x.given.origin}, 0j
    own = next((x for x in sx.statements_in(body, but_not=(sx.BlockStmt,)) if _places(x, moved, source)), None)
    if isinstance(own, sx.PlaceStmt):
        points.pop(moved, None)
        edits += _shifted(source, own, goal - moved.position, moved)
    else:
        points[moved] = goal
    entries = [f"{names[x]} at ({_text((at - origin).real)}, {_text((at - origin).imag)})" for x, at in points.items()]
    lines: list[str] = []
    for entry in entries:
        lines.append(f"{lines.pop()}, {entry}" if lines and len(lines[-1] + entry) < _LINE else f"place {entry}")
    return [*edits, *([_addition(source, part, lines)] if lines else [])]


def _names_and_part(
    source: Source, statements: list[sx.Stmt], model: Declarations, drawn: Figure, moved: FigureState
) -> tuple[dict[FigureState, str], sx.PartStmt | None]:
    """Return the states that are placed together, as they are written there, and the part whose body takes them."""
    if model.system is None:
        in_blocks = {state for use in model.uses.values() for state in use.states}
        return {x: (name_text if x.name in in_blocks else state_text)(x.name) for x in drawn.states}, None
    for part in model.system.parts.values():
        short = {part.count(state).name: state_text(state) for state in part.states}
        if moved.name in short and part.place.file == source.file:
            at = source.offset(part.place.line, part.place.column)
            for node in sx.statements_in(statements):
                if isinstance(node, sx.PartStmt) and node.body and node.start <= at < node.body[0].start:
                    return {x: short[x.name] for x in drawn.states if x.name in short}, node
    return {x: x.name for x in drawn.states}, None


def _places(node: sx.Stmt, state: FigureState, source: Source) -> bool:
    if not (isinstance(node, sx.PlaceStmt) and state.given and state.given.place.file == source.file):
        return False
    return node.start <= source.offset(state.given.place.line, state.given.place.column) < node.end


def _shifted(source: Source, node: sx.PlaceStmt, shift: complex, state: FigureState) -> Iterator[Edit]:
    for coordinate, by in ((node.x, shift.real), (node.y, shift.imag)):
        if _text(by) != "0":
            try:
                value = float(source.written(coordinate))
            except ValueError:
                line = source.place(node.start).line
                raise UsageError(f"line {line} places {state.name} by a formula", hint="change it there") from None
            yield Edit(TextSpan(source.file, coordinate.start, coordinate.end), _text(value + by))


def _addition(source: Source, part: sx.PartStmt | None, lines: list[str]) -> Edit:
    text = source.text
    if part is None:
        at = len(text.rstrip())
        new = "\n" * (not text[:at].rpartition("\n")[2].startswith("place ")) + "".join(f"\n{x}" for x in lines)
    else:
        at, first = len(text[: text.rindex("}", 0, part.end)].rstrip()), part.body[0]
        indent = text[text.rfind("\n", 0, first.start) + 1 : first.start]
        lead = f"\n{indent}" if not indent.strip() else "\n    " if "\n" in text[at : part.end] else "; "
        new = "".join(lead + line for line in lines)
    return Edit(TextSpan(source.file, at, at), new)


def _text(coordinate: float) -> str:
    return f"{round(coordinate, 2) + 0:g}"
