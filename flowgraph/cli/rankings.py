"""The cutsets command, and the file that `--importance` writes."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import click

from flowgraph.cli.common import check_target, deliver, format_option, method_option, open_model, settings_option
from flowgraph.errors import FlowgraphError, UsageError

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from flowgraph.simulation import Estimate
    from flowgraph.solver import Solver
    from flowgraph.studies.importance import Importance


@click.command()
@click.argument("model")
@click.argument("states")
@click.option("--at", metavar="T", help="The time of the probabilities: a number or an expression. Else the long run.")
@click.option("--order", type=click.IntRange(0), metavar="K", help="Take only the sets of up to K events.")
@click.option("--top", type=click.IntRange(0), default=10, show_default=True, metavar="N", help="How many to list.")
@click.option("-o", "--output", metavar="FILE", help="A .txt, .csv or .json table, or a .svg, .png or .pdf bar chart.")
@settings_option
@method_option
@format_option("text", "csv", "json")
def cutsets(
    model: str,
    states: str,
    at: str | None,
    order: int | None,
    top: int,
    output: str | None,
    settings: tuple[str, ...],
    method: str | None,
    format_: str,
) -> None:
    """Find the minimal cut sets of STATES, which is a group or a condition on a system's parts."""
    solver = open_model(model, settings, [f"prob({states})", *filter(None, [at])]).using(method)
    format_ = file_format(output, model) or format_

    from flowgraph.studies.cut_sets import cut_sets

    found = cut_sets(solver, states, at, order, top)
    deliver(found.rendered(format_), output, model)
    for note in found.notes if format_ not in ("text", "json") else ():
        click.echo(f"note: {note}", err=True)


def file_format(output: str | None, model: str) -> str | None:
    """Return the format that a file's name asks for, once it is sure that the file can be written."""
    from flowgraph.display.grids import format_of

    check_target(output, model)
    return None if output in (None, "-") else format_of(str(output))


def check_importance_file(output: str | None, model: str, texts: Sequence[str]) -> None:
    if output is not None and (file_format(output, model) is None or len(texts) != 1):
        raise UsageError("with --importance, -o takes a file for one result", hint="name that result, and the file")


def estimated_importances(
    solver: "Solver", estimates: Mapping[str, "Estimate"], runs: int | None, seed: int, executor: "Executor | None"
) -> dict[str, "Importance"]:
    """Return the importance for each estimate. Where there is none, the reason is printed."""
    from flowgraph.studies.importance import estimated_importance

    found = {}
    for text, estimate in estimates.items():
        try:
            if not estimate.fault:
                found[text] = estimated_importance(solver, text, estimate, runs, seed, executor)
        except FlowgraphError as error:
            click.echo(f"{error}\n    while ranking the parts for {text}", err=True)
    return found


def save_importance(found: object, output: str | None, model: str) -> None:
    """Write the importance of a result, if it has one and a file is named."""
    if output is not None:
        from flowgraph.studies.ranking import Ranking

        if isinstance(found, Ranking):
            deliver(found.rendered(str(file_format(output, model))), output, model)
