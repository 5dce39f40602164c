"""The commands that turn a model into something else: explain, render, compile, check and convert."""

import re
from functools import partial
from pathlib import Path

import click

from flowgraph.cli.common import (
    deliver,
    format_option,
    open_model,
    parsed_settings,
    protect_input,
    settings_option,
    warn,
)
from flowgraph.errors import FlowgraphError, UsageError

_PICTURES = ("svg", "png", "pdf", "dot", "tex")
_STOPS = re.compile(r'(?:"[^"]*"|\[[^]]*\]|(?!->|→)[^,>])+')  # the states of a route, between commas or arrows


@click.command()
@click.argument("model")
@click.argument("ends", nargs=-1, metavar="[FROM TO | OUTPUT]")
@settings_option
@click.option("--general", is_flag=True, help="Leave the distributions general.")
@format_option("text", "json", "latex")
def explain(model: str, ends: tuple[str, ...], settings: tuple[str, ...], general: bool, format_: str) -> None:
    """Show Mason's formula step by step, after any derived gains.

    TO is a state, or a group or an event for the mean time to it. With neither, the model's outputs decide.
    """
    if len(ends) > 2:
        raise UsageError("explain takes two states, FROM and TO, or one output, or nothing")
    solver = open_model(model, settings, general=general)

    from flowgraph.display.explain import explain
    from flowgraph.explaining import explanation

    steps = explanation(solver, *ends, abbreviate=format_ != "json", values=solver.set_values, note=warn)
    click.echo(explain(steps, format_))


@click.command()
@click.argument("model")
@settings_option
@click.option(
    "-o", "--output", metavar="FILE", help="A .svg, .png, .pdf, .dot or .tex file. By default, DOT is printed."
)
@click.option("--standalone", is_flag=True, help="Write TikZ as a whole document.")
@click.option("--style", default="circles", show_default=True, help="circles, or dots as in books on signals.")
@click.option("--highlight", multiple=True, metavar="ROUTE", help="A path or a loop to stress: P2, L1 or 's0,s1,s0'.")
@click.option("--engine", default="dot", show_default=True, help="The layout: dot, neato, fdp, sfdp, circo or twopi.")
@click.option("--derived", is_flag=True, help="Draw the signal-flow graph that follows from the clocks.")
@click.option("--whole", is_flag=True, help="Draw the graph of a whole system, in place of its parts.")
@click.option("--shade", metavar="STATES", help="A group or a condition whose states to shade, as in 'down'.")
@click.option("--tree", metavar="STATES", help="Draw the fault tree of a group or a condition.")
@click.option("--at", metavar="T", help="The time of the tree's probabilities, or inf for the long run.")
@click.option("--depth", type=click.IntRange(0), metavar="N", help="The levels of the tree to draw below its top.")
def render(
    model: str,
    settings: tuple[str, ...],
    output: str | None,
    standalone: bool,
    style: str,
    highlight: tuple[str, ...],
    engine: str,
    derived: bool,
    whole: bool,
    shade: str | None,
    tree: str | None,
    at: str | None,
    depth: int | None,
) -> None:
    """Draw the state diagram, that of each part, or a fault tree."""
    picture = Path(output).suffix.lower()[1:] if output and output != "-" else "tex" if standalone else "dot"
    if picture not in _PICTURES:
        raise UsageError(
            f"cannot tell what to write to {output}", hint="end its name with .svg, .png, .pdf, .dot or .tex"
        )
    if standalone and picture != "tex":
        raise UsageError("--standalone is for TikZ", hint="end the file's name with .tex")
    solver = open_model(model, settings)

    from flowgraph.display.diagram import render
    from flowgraph.pictures import diagram_of, figure, tikz_of
    from flowgraph.studies.tree_picture import tree_figure

    routes = [[name.strip() for name in _STOPS.findall(route) if name.strip()] for route in highlight if route.strip()]
    drawn = tree_figure(solver, tree, at, depth, any([routes, derived, whole, shade])) or figure(
        solver, routes, engine, derived, solver.set_values, whole=whole, shade=shade, style=style
    )
    text = tikz_of(drawn, standalone=standalone) if picture == "tex" else render(diagram_of(drawn), picture)
    deliver(text, output, model)


@click.command("compile")
@click.argument("model")
@settings_option
@click.option("-o", "--output", metavar="FILE", help="The Python file to write. By default it is printed.")
def compile_(model: str, settings: tuple[str, ...], output: str | None) -> None:
    """Write a Python module with a function for each output."""
    solver = open_model(model, settings)

    from flowgraph.model import Model

    deliver(Model(solver).module(), output, model)


@click.command()
@click.argument("models", nargs=-1, required=True, metavar="MODEL...")
@settings_option
def check(models: tuple[str, ...], settings: tuple[str, ...]) -> None:
    """Report the faults in models, and warn of what looks unintended."""
    from flowgraph.structure import faults_of, sizes_of, warnings_of

    failed = False
    for path in models:
        try:
            solver = open_model(path, settings, warns=False)
            faults, notes = faults_of(solver), warnings_of(solver.model)
        except UsageError:
            raise
        except FlowgraphError as error:
            faults, notes = [error], []
        for message in (*map(str, faults), *notes):
            click.echo(message, err=True)
        if not faults:
            click.echo(f"{path}: ok, {sizes_of(solver.model)}")
        failed = failed or bool(faults)
    click.get_current_context().exit(int(failed))


@click.command()
@click.argument("file")
@click.argument("more", nargs=-1)
@click.option("-o", "--output", metavar="FILE", help="The .sfg file to write. By default it is printed.")
@click.option("--from", "kind", metavar="KIND", help="csv, signalflowgrapher, mason, dtmc, ctmc, open-psa or galileo.")
@click.option("--labels", metavar="FILE", help="The .lab file, if it does not lie beside the .tra.")
@click.option("--sheet", metavar="NAME", help="The sheet of an .xlsx workbook, if it has several.")
@click.option("--properties", metavar="FILE", help="The .props or .csl file of a model in PRISM's language.")
@settings_option
def convert(
    file: str,
    more: tuple[str, ...],
    output: str | None,
    kind: str | None,
    labels: str | None,
    sheet: str | None,
    properties: str | None,
    settings: tuple[str, ...],
) -> None:
    """Write a .sfg from an edge list, a matrix, a fault tree or another tool's file.

    MORE are the other files of a fault tree in the Open-PSA format.
    """
    from flowgraph.convert import convert

    for other in (*more, properties):
        if output and other:
            protect_input(output, other)
    defaults, tell = parsed_settings(settings), partial(click.echo, err=True)
    text = convert(
        file, *more, kind=kind, labels=labels, sheet=sheet, properties=properties, defaults=defaults, warn=tell
    )
    deliver(text, output, file)
