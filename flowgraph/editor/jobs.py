"""What a worker can be asked. A job yields parts, each under the name by which the page knows it."""

import traceback
import warnings
from collections.abc import Callable, Iterator

from flowgraph.editor import assistance, downloads, moving
from flowgraph.editor.markup import Part, fault
from flowgraph.editor.scene import Scene
from flowgraph.editor.views import diagram, formulas, importance, parameters, plots, results, runs
from flowgraph.errors import FlowgraphError, LimitError
from flowgraph.solver import Solver

# A view fills the pane of its own name, and takes the options that begin with that name or have no point.
_VIEWS: dict[str, Callable[[Solver, Scene], Iterator[Part]]] = {
    "diagram": diagram.view,
    "results": results.view,
    "plot": plots.view,
    "formulas": formulas.view,
    "mason": formulas.mason,
    "importance": importance.view,
    "run": runs.view,
}
_OTHERS: dict[str, Callable[[Scene], Iterator[Part]]] = {
    "analysis": assistance.analysis,
    "completion": assistance.completion,
    "hover": assistance.hover,
    "move": moving.move,
    "download": downloads.download,
}


def parts_of(job: str, scene: Scene) -> Iterator[Part]:
    """Yield a job's parts. A later one replaces an earlier one of the same name."""
    warnings.simplefilter("ignore")  # the analysis and the results carry them
    try:
        yield from _view(job, scene) if job in _VIEWS else _OTHERS[job](scene)
    except FlowgraphError as error:
        yield _failure(job, error)
    except (MemoryError, RecursionError) as error:
        cause = "needs more memory than there is" if isinstance(error, MemoryError) else "nests too deeply"
        yield _failure(job, LimitError(f"the model {cause}"))
    except Exception as error:  # the editor goes on, since the text may be unsaved
        traceback.print_exc()
        yield _failure(job, FlowgraphError(f"flowgraph itself failed, with {error!r}", hint="see the terminal"))


def _view(job: str, scene: Scene) -> Iterator[Part]:
    try:
        written = scene.as_written()
    except FlowgraphError:
        yield "faulty", True  # the analysis tells why, and the page keeps what it has
        return
    if job == "diagram":  # the one view that is always shown
        yield from parameters.controls(written, scene)
    yield from _VIEWS[job](scene.as_set(written), scene)


def _failure(job: str, error: FlowgraphError) -> Part:
    return (job, fault(error)) if job in _VIEWS else ("failure", "; ".join(filter(None, [error.message, error.hint])))
