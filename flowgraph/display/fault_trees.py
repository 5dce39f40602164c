"""A fault tree in the symbols of IEC 61025 and NUREG-0492: where everything goes, and that as DOT and as TikZ.

A gate that several others use is drawn out once, and stands elsewhere as a transfer. What is drawn is then a true tree,
whose subtrees are pushed together as far as their outlines allow (Reingold and Tilford 1981). Points are complex
numbers in printer's points, with y upwards.
"""

import math
import re
import textwrap
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count, pairwise

from flowgraph.display.diagram import Diagram
from flowgraph.display.dot import captioned_diagram, point_text, rows_markup
from flowgraph.display.figure import Paragraph
from flowgraph.display.styled_text import FONT_SIZE, NOTE_SIZE, Label, LabelRow, Run, extent
from flowgraph.display.tikz import ems, label_text, refuse_vast, tikz_file
from flowgraph.errors import LimitError
from flowgraph.expressions import Group, to_text
from flowgraph.systems.fault_tree import BasicEvent, Gate

TreeNode = Gate | BasicEvent

_USUAL_BOXES = 40  # more are too small to read on a page, so a larger tree is cut at the last depth with no more
_MOST_BOXES = 2000
_LEAST_STACKED = 5  # of a gate's inputs that have none drawn; so many stand in columns, which keeps the picture narrow
_NAME_SIZE, _NAME_WIDTH, _MOST_LINES = 12, 16, 4  # in points, characters and lines
_LONGEST_FORMULA = 100  # characters, in the caption
_PADDING, _GAP, _STEM, _SYMBOL = 5, 12, 10, 32  # points: in a box, between boxes, from a box to its symbol, and that


def _straight(*corners: complex) -> list[complex]:
    """Return a line through these corners as cubic Bézier curves, which all strokes are."""
    return [corners[0], *(point for a, b in pairwise(corners) for point in (a, b, b))]


def _circle(top: complex, radius: float) -> list[complex]:
    reach, centre = 0.5523, top - radius * 1j  # the usual handle of a quarter circle
    quarter = (reach + 1j, 1 + reach * 1j, 1)
    return [top, *(centre + radius * point * (-1j) ** k for k in range(4) for point in quarter)]


_OR = [0j, 10 - 5j, 17 - 15j, 17 - 32j, 8 - 25j, -8 - 25j, -17 - 32j, -17 - 15j, -10 - 5j, 0j]
_AND = [0j, 9 + 0j, 16 - 7j, *_straight(16 - 16j, 16 - 32j, -16 - 32j, -16 - 16j), -16 - 7j, -9 + 0j, 0j]
# Each symbol hangs from its output at 0. It has its strokes, and the depth at which its inputs join it.
_SYMBOLS: dict[str, tuple[list[list[complex]], float]] = {
    "or": ([_OR], 26.75),
    "atleast": ([_OR], 26.75),
    "and": ([_AND], 32),
    "not": ([_circle(0, 4), _straight(-8j, 14 - 32j, -14 - 32j, -8j)], 32),
    "formula": ([_straight(0, 15 - 8j, 15 - 24j, -32j, -15 - 24j, -15 - 8j, 0)], 32),
    "same": ([_straight(0, -32j)], 32),
    "event": ([_circle(0, 12)], 0),
    "transfer": ([_straight(0, 16 - 27j, -16 - 27j, 0)], 0),
    "undeveloped": ([_straight(0, 20 - 12j, -24j, -20 - 12j, 0)], 0),
}
_TEXT_DEPTH = 17  # of the middle of a symbol's text
_OUT = 40 + _STEM / 2 * 1j  # where the transfer hangs beside the symbol of a gate that is used elsewhere too


@dataclass(eq=False)
class TreeBox:
    """One place of a gate or an event. `mark` is the number of its transfers."""

    node: TreeNode
    symbol: str = "event"
    inputs: list["TreeBox"] = field(default_factory=list)
    mark: int = 0

    label: Label = field(default_factory=list)
    centre: complex = 0
    is_stacked: bool = False  # it joins a line on its left


def boxes_of(top: TreeNode, depth: int | None = None) -> list[TreeBox]:
    """Return what is drawn, level by level, down to `depth` levels below the top or as far as is easy to read."""
    boxes, drawn = [TreeBox(top)], dict[TreeNode, TreeBox]()
    level = boxes[:]
    for reached in count():
        gates = {box.node: box for box in reversed(level) if isinstance(box.node, Gate) and box.node not in drawn}
        total = len(boxes) + sum(len(gate.inputs) for gate in gates if isinstance(gate, Gate))
        if not gates or reached == depth or (depth is None and reached and total > _USUAL_BOXES):
            break
        if total > _MOST_BOXES:
            hint = f"give a depth of {reached} or less, or take a lower gate as the top" if reached else None
            raise LimitError(f"the picture would have more than {_MOST_BOXES:,} boxes", hint=hint)
        for box in level:
            if isinstance(gate := box.node, Gate) and gates.get(gate) is box:
                drawn[gate], box.inputs = box, [TreeBox(own) for own in gate.inputs]
                box.symbol = "same" if gate.kind == "or" and len(gate.inputs) == 1 else gate.kind
        boxes += (level := [own for box in level for own in box.inputs])
    uses = Counter(box.node for box in boxes)
    marks = dict(zip((gate for gate in drawn if uses[gate] > 1), count(1)))
    for box in boxes:
        box.mark = marks.get(box.node, 0)
        if isinstance(box.node, Gate) and not box.inputs:
            box.symbol = "transfer" if box.mark else "undeveloped"
    return boxes


class TreeFigure:
    """The boxes in their places, all of one size. `values` has the text of each probability that is known."""

    def __init__(
        self, boxes: Sequence[TreeBox], values: Mapping[TreeNode, str], notes: Sequence[str], title: Label
    ) -> None:
        self._boxes, self._title = boxes, title
        for box in boxes:
            box.label = [LabelRow([Run(line)], _NAME_SIZE) for line in _lines(box.node.name or "")]
            box.label += [LabelRow([Run(values[box.node], ("b",))], NOTE_SIZE)] if box.node in values else []
        across, down = zip(*(extent(box.label) for box in boxes))
        self._size = complex(max(*across, 2 * _OUT.real), max(down)) + 2 * _PADDING * (1 + 1j)
        self._pitch = self._size.imag + _STEM + _SYMBOL + 2 * _GAP
        self._place()
        symbols = {box.symbol for box in boxes}
        keys = ["A triangle stands for the gate that has the same number."] * ("transfer" in symbols)
        keys += ["A diamond is a gate whose inputs are not drawn."] * ("undeveloped" in symbols)
        self._formulas = {box: f"f{k}" for k, box in enumerate((x for x in boxes if x.symbol == "formula"), 1)}
        keys += [f"{name}: {_formula(box.node)}" for box, name in self._formulas.items() if isinstance(box.node, Gate)]
        self._caption = [LabelRow([Run(line)], NOTE_SIZE) for line in (*notes, *keys)]

    def _place(self) -> None:
        """Place each box from its gate, from the bottom up, and then add up the offsets from the top down."""
        outlines: dict[TreeBox, list[tuple[float, float]]] = {}  # the left and right ends of a subtree, in each row
        half = self._size.real / 2
        for box in reversed(self._boxes):
            outline: list[tuple[float, float]] = []
            for column in (columns := _columns(box)):
                own = [(-half - _GAP, half)] * len(column) if column[0].is_stacked else outlines.pop(column[0])
                x = max((right - left + _GAP for (_, right), (left, _) in zip(outline, own)), default=0)
                moved = [(left + x, right + x) for left, right in own]
                both = [(left, right) for (left, _), (_, right) in zip(outline, moved)]
                outline = both + (outline[len(both) :] or moved[len(both) :])
                for row, member in enumerate(column, 1):
                    member.centre = complex(x, -row * self._pitch)
            middle = (columns[0][0].centre.real + columns[-1][0].centre.real) / 2 if columns else 0
            for member in box.inputs:
                member.centre -= middle
            outlines[box] = [(-half, half), *((left - middle, right - middle) for left, right in outline)]
        for box in self._boxes:
            for member in box.inputs:
                member.centre += box.centre

    def _hook(self, box: TreeBox) -> complex:
        """Return the point from which a box's symbol hangs."""
        return box.centre - (self._size.imag / 2 + _STEM) * 1j

    def _symbols(self, box: TreeBox) -> Iterator[tuple[str, complex, str]]:
        """Yield each symbol of a box, with its place and its text."""
        text = str(box.mark) if box.symbol == "transfer" else self._formulas.get(box, "")
        if isinstance(box.node, Gate) and box.symbol == "atleast":
            text = f"{box.node.least}/{len(box.inputs)}"
        yield box.symbol, self._hook(box), text
        if box.mark and box.inputs:
            yield "transfer", self._hook(box) + _OUT, str(box.mark)

    def _wires(self, box: TreeBox) -> Iterator[list[complex]]:
        """Yield the corners of the lines from a box to its symbol, and from that to its inputs."""
        hook, corner = self._hook(box), self._size / 2
        yield [hook + _STEM * 1j if box.label else box.centre + corner.imag * 1j, hook]
        if box.mark and box.inputs:
            yield [hook + _STEM / 2 * 1j, hook + _OUT]
        if not box.inputs:
            return
        bus, drops = hook.imag - _SYMBOL - _GAP, dict[float, float]()
        for own in box.inputs:
            if own.is_stacked:
                side = own.centre - corner.real
                drops[side.real - _GAP] = side.imag
                yield [side - _GAP, side]
            else:
                drops[own.centre.real] = own.centre.imag + corner.imag
        yield [hook - _SYMBOLS[box.symbol][1] * 1j, complex(hook.real, bus)]
        yield from [[complex(min(drops), bus), complex(max(drops), bus)]] * (len(drops) > 1)
        yield from ([complex(x, bus), complex(x, y)] for x, y in drops.items())

    def diagram(self) -> Diagram:
        """Return the picture for Graphviz, which only draws it. Each stroke is an edge with its points given."""
        diagram = captioned_diagram([Paragraph(own) for own in (self._caption, self._title) if own], "neato")
        diagram.graph_attr["layout"] = "nop2"
        diagram.node_attr.update(shape="box", fixedsize="true", width=f"{self._size.real / 72:.3f}")
        diagram.node_attr.update(height=f"{self._size.imag / 72:.3f}")
        diagram.edge_attr["dir"] = "none"
        for k, box in enumerate(self._boxes):
            looks = {"label": f"<{rows_markup(box.label, padding=1)}>"} if box.label else {"label": "", "shape": "none"}
            diagram.node(f"n{k}", pos=point_text(box.centre), **looks)
            strokes = [_straight(*wire) for wire in self._wires(box)]
            for j, (symbol, at, text) in enumerate(self._symbols(box)):
                strokes += [[at + point for point in stroke] for stroke in _SYMBOLS[symbol][0]]
                label = f"<{rows_markup([LabelRow([Run(text)], NOTE_SIZE)])}>" if text else ""
                middle = point_text(at - _TEXT_DEPTH * 1j)
                diagram.node(f"n{k}s{j}", label, pos=middle, shape="none", width="0.45", height="0.45")
            diagram.edge(f"n{k}", f"n{k}s0", pos=";".join(" ".join(map(point_text, own)) for own in strokes))
        return diagram

    def tikz(self, *, standalone: bool = False) -> str:
        """Return the picture as TikZ, with a `pic` for each kind of symbol."""
        refuse_vast(box.centre for box in self._boxes)
        size = f"minimum width={ems(self._size.real)}, minimum height={ems(self._size.imag)}"
        lines = [r"\begin{tikzpicture}[", f"    x={1 / FONT_SIZE:.5f}em, y={1 / FONT_SIZE:.5f}em,"]
        lines.append(rf"    box/.style={{draw, align=center, inner sep=0pt, {size}}},")
        for symbol in dict.fromkeys(symbol for box in self._boxes for symbol, _, _ in self._symbols(box)):
            lines.append(rf"    {symbol} symbol/.pic={{\draw {' '.join(map(_tikz_path, _SYMBOLS[symbol][0]))};}},")
        lines.append("  ]")
        for box in self._boxes:
            lines += [rf"  \node[box] at {_tikz_point(box.centre)} {{{label_text(box.label)}}};"] * bool(box.label)
            for symbol, at, text in self._symbols(box):
                inside = rf" ++(0, -{_TEXT_DEPTH}) node {{\footnotesize {text}}}" * bool(text)
                lines.append(rf"  \path {_tikz_point(at)} pic {{{symbol} symbol}}{inside};")
            lines += [rf"  \draw {' -- '.join(map(_tikz_point, wire))};" for wire in self._wires(box)] + [""]
        if self._caption:
            lines.append(
                rf"  \node[below=0.5em, align=center] at (current bounding box.south) {{{label_text(self._caption)}}};"
            )
        return tikz_file("\n".join([*lines, r"\end{tikzpicture}"]), self._title, standalone=standalone)


def _columns(box: TreeBox) -> list[list[TreeBox]]:
    """Return a gate's inputs from left to right. Many leaves share a few columns, after the other inputs."""
    leaves = [own for own in box.inputs if not own.inputs]
    if len(leaves) < _LEAST_STACKED:
        return [[own] for own in box.inputs]
    height = math.isqrt(len(leaves))
    for leaf in leaves:
        leaf.is_stacked = True
    return [[own] for own in box.inputs if own.inputs] + [leaves[k : k + height] for k in range(0, len(leaves), height)]


def _formula(gate: Gate) -> str:
    """Return a gate's arithmetic as it was written, with a plain count where the tree tests that."""
    text = to_text(gate.condition.condition if isinstance(gate.condition, Group) else gate.condition)
    return textwrap.shorten(re.sub(r"\(([^() ]+) != 0\)", r"\1", text), _LONGEST_FORMULA, placeholder=" …")


def _lines(name: str) -> list[str]:
    """Break a name into short lines, where it has a space, a point or a new word.

    >>> _lines("LogicSolverFailure.failed"), _lines("pump.failed")
    (['LogicSolver', 'Failure.failed'], ['pump.failed'])
    """
    lines: list[str] = []
    for word in re.split(r"(?<=[ _\-\[])|(?=\.\D)|(?<=[a-z])(?=[A-Z])", name):
        for piece in (word[k : k + _NAME_WIDTH] for k in range(0, len(word), _NAME_WIDTH)):
            if lines and len(lines[-1] + piece.rstrip()) <= _NAME_WIDTH:
                lines[-1] += piece
            else:
                lines.append(piece)
    return [
        line.strip() for line in (lines if len(lines) <= _MOST_LINES else [*lines[: _MOST_LINES - 2], "…", lines[-1]])
    ]


def _tikz_point(point: complex) -> str:
    return f"({round(point.real, 1) + 0:g}, {round(point.imag, 1) + 0:g})"


def _tikz_path(stroke: Sequence[complex]) -> str:
    path = _tikz_point(stroke[0])
    for first, second, end in zip(stroke[1::3], stroke[2::3], stroke[3::3]):
        path += " -- " if second == end else f" .. controls {_tikz_point(first)} and {_tikz_point(second)} .. "
        path += _tikz_point(end)
    return path
