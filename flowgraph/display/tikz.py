"""A figure as TikZ, written to be edited: a few styles, then named nodes at their coordinates, then the arrows."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import count

from flowgraph.display.figure import COLOURS, NAME_DISTANCES, RING_GAP, SHADE, Figure, FigureArrow, FigureState
from flowgraph.display.geometry import LABEL_GAP, START_LENGTH, loop_shape
from flowgraph.display.styled_text import FONT_SIZE, Label, latex_of_formula, latex_of_line
from flowgraph.errors import LimitError

_PREAMBLE = (
    r"\usepackage{amsmath, amssymb, tikz}",
    r"\usetikzlibrary{arrows.meta, decorations.markings, shapes.geometric}",
)
_FARTHEST = 800  # ems from the origin; at 10 points, twice this is close to TeX's largest length
_SIDES = ("right", "above right", "above", "above left", "left", "below left", "below", "below right")
_COLOUR_NAMES = dict(zip(COLOURS, (f"route{k}" for k in count(1))))

# The page is cut to the figure without the class `standalone`, which small installations of TeX lack.
_DOCUMENT = r"""\documentclass{article}
%s
\begin{document}
\setbox0=\hbox{%%
%s}
\ifdefined\pdfpagewidth\else\let\pdfpagewidth\pagewidth\let\pdfpageheight\pageheight\fi
\pdfpagewidth=\dimexpr\wd0+1em\relax \pdfpageheight=\dimexpr\ht0+\dp0+1em\relax
\hoffset=\dimexpr0.5em-1in\relax \voffset=\hoffset
\shipout\box0
\end{document}
"""


def tikz(figure: Figure, *, standalone: bool = False) -> str:
    """Return a figure that has its geometry as a `tikzpicture`, or as a whole document."""
    refuse_vast(state.position * figure.unit for state in figure.states)
    return tikz_file("\n".join(_TikzWriter(figure).lines()), figure.title, standalone=standalone)


def refuse_vast(points: Iterable[complex]) -> None:
    if max((max(abs(point.real), abs(point.imag)) for point in points), default=0) > _FARTHEST * FONT_SIZE:
        raise LimitError("the figure is larger than TeX can measure", hint="draw a smaller case, or write an .svg")


def tikz_file(picture: str, heading: Label, *, standalone: bool) -> str:
    """Return a `tikzpicture` under comments with its title and what it needs, or as a whole document."""
    title = "".join(f"% {''.join(filter(str.isprintable, run.text))}\n" for row in heading for run in row.line)
    if standalone:
        return title + _DOCUMENT % ("\n".join(_PREAMBLE), picture)
    return title + "% In the preamble:\n" + "".join(f"%   {line}\n" for line in _PREAMBLE) + picture + "\n"


class _TikzWriter:
    def __init__(self, figure: Figure) -> None:
        self._figure, self._names = figure, _node_names(figure.states)
        self._size = min((state.size for state in figure.states), default=(0, 0))
        self._styles: dict[str, str] = {}

    def lines(self) -> Iterator[str]:
        figure = self._figure
        sections = [
            list(map(self._state, figure.states)),
            list(self._frames()),
            list(map(self._arrow, figure.arrows)),
            list(self._caption()),
        ]
        used = {colour for state in figure.states for colour in state.colours}
        yield r"\begin{tikzpicture}["
        yield f"    x={ems(figure.unit)}, y={ems(figure.unit)}, >={{Stealth[length=0.6em]}},"
        yield f"    every node/.style={{align=center, inner sep={ems(LABEL_GAP)}}},"
        yield from (f"    {name}/.style={{{style}}}," for name, style in self._styles.items())
        yield "  ]"
        named = {"shaded": SHADE} if "shaded" in self._styles else {}
        named |= {name: colour for colour, name in _COLOUR_NAMES.items() if colour in used}
        sections[0][:0] = [rf"\definecolor{{{name}}}{{HTML}}{{{colour[1:].upper()}}}" for name, colour in named.items()]
        yield "\n\n".join("\n".join(f"  {line}" for line in section) for section in sections if section)
        yield r"\end{tikzpicture}"

    def _style(self, name: str, definition: str, argument: object = None) -> str:
        """Return the use of a style, and have it defined at the top."""
        self._styles[name] = definition
        return name if argument is None else f"{name}={argument}"

    def _state(self, state: FigureState) -> str:
        size, text = f"minimum size={ems(self._size[0])}", label_text(state.label)
        if state.shape == "dot":
            options = [
                self._style(
                    "dot", f"circle, draw, fill, inner sep=0pt, {size}, label distance={ems(NAME_DISTANCES[0])}"
                )
            ]
        elif state.shape == "square":
            options = [self._style("square state", f"rectangle, draw, inner sep=0pt, {size}")]
        else:
            options = [self._style("state", f"circle, draw, inner sep=0pt, {size}")]
        if state.size != self._size:
            options += ["ellipse"] * (state.shape == "round")
            options += [f"minimum width={ems(state.size[0])}", f"minimum height={ems(state.size[1])}"]
        if state.is_final:
            options.append(
                self._style("final", f"double, double distance={ems(RING_GAP / 2)}, outer sep={ems(RING_GAP / 2)}")
            )
        if state.colours:
            options += [
                *self._stressed(state.colours[:1]),
                *[f"fill={_COLOUR_NAMES[state.colours[0]]}"] * (state.shape == "dot"),
            ]
        if state.is_shaded:
            options.append(self._style("shaded", "fill=shaded"))
        if state.shape == "dot":
            further = f"[label distance={ems(state.distance)}]" * (state.distance != NAME_DISTANCES[0])
            options, text = [*options, f"label={{{further}{_SIDES[state.side // 45]}:{{{text}}}}}"], ""
        return rf"\node[{', '.join(options)}] ({self._names[state]}) at {_point(state.position)} {{{text}}};"

    def _frames(self) -> Iterator[str]:
        for frame in self._figure.frames:
            low, high = frame.corners
            style = ("part", "gray, rounded corners") if frame.is_part else ("block", "gray, dashed, rounded corners")
            near, far = (low.real, high.real) if frame.is_title_left else (high.real, low.real)
            side = "below right" if frame.is_title_left else "below left"
            title = f"node[{side}, align=left, text=black] {{{label_text(frame.title)}}}"
            corners = (_point(corner, 2) for corner in (complex(near, high.imag), complex(far, low.imag)))
            yield rf"\draw[{self._style(*style)}] {next(corners)} {title} rectangle {next(corners)};"

    def _arrow(self, arrow: FigureArrow) -> str:
        target, bend = self._names[arrow.target], _number(abs(arrow.bend))
        where = [f"pos={arrow.along:g}"] * (arrow.along != 0.5 and arrow.source is not None) + [
            _SIDES[arrow.side // 45]
        ]
        label = f" node[{', '.join(where)}] {{{label_text(arrow.label)}}}" if arrow.label else ""
        if arrow.source is None:
            return rf"\draw[<-] ({target}.{bend}) -- ++({bend}:{ems(START_LENGTH)}){label};"
        if self._figure.style == "dots":
            mark = r"mark=at position #1 with {\arrow[xshift=0.3em]{>}}"
            head = self._style("branch", f"postaction=decorate, decoration={{markings, {mark}}}", f"{arrow.along:g}")
        else:
            head = self._style("branch", "->")
        options = ", ".join([head, *self._stressed(arrow.colours)])
        if arrow.is_loop:
            spread, distance = loop_shape(arrow.target)
            shape = f"out=#1+{spread}, in=#1-{spread}, distance={ems(distance)}"
            path = f"to[{self._style('self loop', shape, _number(arrow.bend % 360))}]"
        else:
            path = f"to[bend {'left' if arrow.bend > 0 else 'right'}={bend}]" if arrow.bend else "--"
        return rf"\draw[{options}] ({self._names[arrow.source]}) {path}{label} ({target});"

    def _stressed(self, colours: Sequence[str]) -> list[str]:
        """Return the options for the routes through something. Their colours take turns along a shared arrow."""
        names, dash = [_COLOUR_NAMES[colour] for colour in colours], 4
        options = [self._style("highlight", "draw=#1, very thick", name) for name in names[:1]]
        for k, name in enumerate(names[1:], 1):
            pattern = f"dash pattern=on {dash}pt off {dash * (len(names) - 1)}pt, dash phase={dash * k}pt"
            options.append(f"postaction={{-, draw={name}, very thick, {pattern}}}")
        return options

    def _caption(self) -> Iterator[str]:
        for paragraph in self._figure.caption:
            options = ["below=0.5em", *["align=left"] * (not paragraph.is_centred)]
            options = ["below", f"text={_COLOUR_NAMES[paragraph.colour]}"] if paragraph.colour else options
            text = label_text(paragraph.rows, "\n    ")
            yield rf"\node[{', '.join(options)}] at (current bounding box.south) {{{text}}};"


def _node_names(states: Iterable[FigureState]) -> dict[FigureState, str]:
    """Return for each state its name without what TikZ would read as an anchor or a coordinate."""
    names: dict[str, FigureState] = {}
    for state in states:
        stem = re.sub(r"\W+", "-", state.name, flags=re.ASCII).strip("-") or "n"
        names[next(name for k in count(1) if (name := f"{stem}-{k}" if k > 1 else stem) not in names)] = state
    return {state: name for name, state in names.items()}


def label_text(label: Label, indent: str = " ") -> str:
    latex = ""
    for k, (line, size, denominator) in enumerate(label):
        text = latex_of_line(line)
        if denominator:
            text = rf"$\dfrac{{{latex_of_formula(line)}}}{{{latex_of_formula(denominator)}}}$"
        if size < FONT_SIZE:
            latex += (rf" \\[-0.2em]{indent}" if k else "") + rf"\footnotesize {text}"
        else:  # a line end would take a bracket or a star as its option
            latex += (rf" \\{indent}" + "{}" * (text[:1] in "[*") if k else "") + text
    return latex


def _number(value: float, digits: int = 3) -> str:
    return f"{round(value, digits) + 0:g}"


def _point(point: complex, digits: int = 3) -> str:
    return f"({_number(point.real, digits)}, {_number(point.imag, digits)})"


def ems(points: float) -> str:
    """Return a length that scales with the document's type."""
    return f"{_number(points / FONT_SIZE, 3 if points < 1 else 2 if points < FONT_SIZE else 1)}em"
