"""Running Graphviz: the system's `dot`, or else the engine inside pygraphviz."""

import re
import shutil
import subprocess
import sys
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

import graphviz

from flowgraph.errors import FlowgraphError, UsageError

ENGINES = ("dot", "neato", "fdp", "sfdp", "circo", "twopi")
FORMATS = ("svg", "png", "pdf", "dot")

_PNG_DPI = 200  # sharp in print

# The bundled engine gets a process of its own, like `dot`: Ctrl-C stops it, and its C code cannot write to our stderr.
_BUNDLED = """
import sys, pygraphviz
graph = pygraphviz.AGraph(string=sys.stdin.buffer.read().decode())
sys.stdout.buffer.write(graph.draw(prog=sys.argv[1], format=sys.argv[2]))
"""
_SVG_RUN = re.compile(r'<text ([^>]*?)text-anchor="start" x="([^"]*)" y="([^"]*)"([^>]*)>([^<]*)</text>\s*')
_SHIFT = re.compile(r' baseline-shift="(\w+)"')
_CENTRED_LINE = re.compile(r'(align="center"><font (?:(?!</?td).)*</font>)</td>')
_END_MARK = "\u200b"  # it has no width, and a label never holds it
_DROP = {"sub": 3, "super": -5}  # points
# What the loaders of glibc, musl, macOS and Windows say, and Python itself.
_CANNOT_LOAD = re.compile(
    r"cannot open shared object|[Ee]rror (while )?loading shared librar|Library not loaded|DLL load failed"
    r"|^(Import|ModuleNotFound)Error"
)
_REMEDY = (
    "install the system's Graphviz, which is then used instead: 'apt-get install graphviz', 'dnf install graphviz' "
    "or 'apk add graphviz'; it brings libX11 and glib, which slim containers lack. 'render -o FILE.dot' needs neither"
)


class GraphvizUnavailable(FlowgraphError):
    """Graphviz cannot start, whatever the diagram and the engine."""


class Diagram(graphviz.Digraph):
    """A Digraph that displays, pipes and renders with or without a system `dot`."""

    def pipe(
        self,
        format: str | None = None,
        *args: str | bool | None,
        engine: str | None = None,
        encoding: str | None = None,
        **more: str | bool | None,
    ) -> bytes | str:
        if args or more.keys() - {"quiet"}:  # options that only the real command has
            return super().pipe(format, *args, engine=engine, encoding=encoding, **more)
        picture = lay_out(self, engine or self.engine, format or self.format)
        return picture.decode(encoding) if encoding else picture

    def _render(
        self,
        engine: str,
        format: str,
        filepath: str,
        *,
        outfile: str | Path | None = None,
        **options: str | bool | None,
    ) -> str:
        if shutil.which("dot"):
            return super()._render(engine, format, filepath, outfile=outfile, **options)
        target = Path(outfile or f"{filepath}.{format}")
        target.write_bytes(lay_out(self, engine, format))
        return str(target)


def render(diagram: graphviz.Digraph, format: str) -> bytes:
    """Return the diagram as a picture, or for "dot" as its source."""
    check_choice("format", format, FORMATS)
    return diagram.source.encode() if format == "dot" else lay_out(diagram, diagram.engine, format)


def check_choice(what: str, choice: str, choices: Sequence[str]) -> None:
    if choice not in choices:
        raise UsageError(f"unknown {what} '{choice}'", hint=f"choose from {', '.join(choices)}")


def lay_out(diagram: graphviz.Digraph, engine: str, format: str) -> bytes:
    """Return the picture that Graphviz makes of a diagram."""
    if format == "png" and "dpi" not in diagram.graph_attr:
        diagram = diagram.copy()
        diagram.graph_attr["dpi"] = str(_PNG_DPI)
    source = _with_end_marks(diagram.source) if format == "svg" else diagram.source
    dot = shutil.which("dot")
    command = [dot, f"-K{engine}", f"-T{format}"] if dot else [sys.executable, "-P", "-c", _BUNDLED, engine, format]
    try:
        done = subprocess.run(command, input=source.encode(), capture_output=True)
    except OSError as error:
        raise FlowgraphError(f"cannot run {command[0]}: {error.strerror}") from None
    if done.returncode or not done.stdout:
        raise _failure(dot, done.stderr.decode(errors="replace").strip() or f"exit status {done.returncode}")
    return _join_runs(done.stdout.decode()).encode() if format == "svg" else done.stdout


def _failure(dot: str | None, said: str) -> FlowgraphError:
    lines = said.splitlines()
    if unloaded := [line for line in lines if _CANNOT_LOAD.search(line)]:
        message = f"{dot or 'the bundled Graphviz'} cannot load a library that it needs: {unloaded[-1].strip()}"
        return GraphvizUnavailable(message, hint="install Graphviz again, or the library named" if dot else _REMEDY)
    return FlowgraphError(f"{dot or 'Graphviz'} could not draw the diagram: {lines[-1]}", hint="try another engine")


def _with_end_marks(source: str) -> str:
    """Return the source with a run of no width after each centred line, whose place then tells the line's middle."""
    return _CENTRED_LINE.sub(rf'\1<font point-size="1">{_END_MARK}</font></td>', source)


def _join_runs(svg: str) -> str:
    """Return the SVG with each line of a label as one text element, and its scripts moved by explicit amounts.

    Graphviz places each run by the widths of this machine's fonts, and leaves scripts to `baseline-shift`,
    which viewers overdo or ignore. A line that is anchored at its middle stays centred in the viewer's fonts too.
    """

    def join(block: re.Match[str]) -> str:
        lines = []
        for y, members in groupby(_SVG_RUN.finditer(block[0]), key=lambda run: run[3]):
            runs, spans, level = list(members), [], 0
            place = f'x="{runs[0][2]}"'
            if runs[-1][5] == _END_MARK:
                place = f'text-anchor="middle" x="{(float(runs[0][2]) + float(runs.pop()[2])) / 2:.2f}"'
            for run in runs:
                drop = _DROP.get(shift[1], 0) if (shift := _SHIFT.search(run[4])) else 0
                move = f' dy="{drop - level}"' if drop != level else ""
                spans.append(f"<tspan{_SHIFT.sub('', run[4])}{move}>{run[5]}</tspan>")
                level = drop
            lines.append(f'<text xml:space="preserve" {place} y="{y}">{"".join(spans)}</text>\n')
        return "".join(lines)

    svg = re.sub(r'<g id="[^"]*"', lambda tag: tag[0].replace("&#45;", "-"), svg)
    return re.sub(f"(?:{_SVG_RUN.pattern})+", join, svg)
