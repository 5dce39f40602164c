"""The files that the page offers. Each is what a command would write, with the page's case and settings."""

from collections.abc import Callable, Iterator
from pathlib import PurePath

from flowgraph.display.diagram import render
from flowgraph.editor.markup import Part
from flowgraph.editor.scene import Scene
from flowgraph.editor.views import plots, results, runs
from flowgraph.editor.views.diagram import figure_for
from flowgraph.expressions.names import identifier
from flowgraph.model import Model
from flowgraph.pictures import diagram_of, tikz_of
from flowgraph.solver import Solver
from flowgraph.studies.formula_sheet import latex_of_outputs

# By the end of the file's name
_FILES: dict[str, Callable[[Solver, Scene], str | bytes]] = {
    ".svg": lambda solver, scene: render(diagram_of(figure_for(solver, scene.options, titled=True)), "svg"),
    ".tex": lambda solver, scene: tikz_of(figure_for(solver, scene.options, titled=True)),
    "-formulas.tex": lambda solver, _: latex_of_outputs(solver),
    "-results.csv": results.csv,
    "-plot.svg": lambda solver, scene: plots.swept(solver, scene.options).rendered("svg"),
    "-plot.csv": lambda solver, scene: plots.swept(solver, scene.options).rendered("csv"),
    "-run.csv": lambda solver, scene: runs.replayed(solver, scene.options).run.trace.rendered("csv"),
    ".py": lambda solver, _: Model(solver).module(),
    ".html": lambda solver, _: Model(solver).report(),
}


def download(scene: Scene) -> Iterator[Part]:
    ending, stem = scene.options["ending"], PurePath(scene.name).stem
    content = _FILES[ending](scene.as_set(scene.as_written()), scene)
    name = (identifier(stem) if ending == ".py" else stem) + ending
    yield "answer", {"name": name, "content": content if isinstance(content, str) else content.decode()}
