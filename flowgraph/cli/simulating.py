"""The simulate command."""

import json
from functools import partial
from textwrap import indent
from typing import TYPE_CHECKING

import click

from flowgraph.cli.common import (
    TakesExpressions,
    check_target,
    deliver,
    format_option,
    open_model,
    parallel_options,
    settings_option,
)
from flowgraph.cli.rankings import check_importance_file, estimated_importances, save_importance
from flowgraph.errors import SolveError, UsageError

if TYPE_CHECKING:
    from flowgraph.solver import Solver


@click.command(cls=TakesExpressions)
@click.argument("model")
@click.argument("expressions", nargs=-1, metavar="[EXPR]...")
@settings_option
@click.option("--runs", type=click.IntRange(2), help="The number of runs. By default up to 100,000, fewer if long.")
@click.option("--precision", metavar="SHARE", help="Run until the 95% interval is the value ± this share, such as 1%.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="A seed repeats its result.")
@click.option("--trace", "until", type=float, metavar="T", help="List the moves of one run up to this time.")
@click.option(
    "-o", "--output", metavar="FILE", help="The trace, or each amount's values: a .csv table, or a .svg, .png or .pdf."
)
@click.option("--importance", is_flag=True, help="Rank the parts by their effect on each result. -o saves that.")
@format_option("text", "json")
@parallel_options
def simulate(
    model: str,
    expressions: tuple[str, ...],
    settings: tuple[str, ...],
    runs: int | None,
    precision: str | None,
    seed: int,
    until: float | None,
    output: str | None,
    importance: bool,
    format_: str,
    workers: int | None,
    scheduler: str | None,
) -> None:
    """Estimate each EXPR, or each output, from runs of a clock model, with its standard error.

    With no EXPR, the requirements follow, and the exit status is 1 unless all of them are met.
    """
    if until is not None and (expressions or runs or precision or importance):
        raise UsageError(
            "--trace lists one run, so it does not go with an expression, --runs, --precision or --importance"
        )
    solver = open_model(model, settings, expressions)
    check_target(output, model)
    if until is not None:
        return _trace(solver, until, seed, format_, output, model)

    from flowgraph import simulation
    from flowgraph.display.grids import format_of
    from flowgraph.parallel import executor_for
    from flowgraph.simulation.samples import SAMPLE_FORMATS, rendered
    from flowgraph.studies.requirements import as_json, estimated, verdict

    simulation.require_clocks(solver)
    file_format = output and not importance and format_of(output, SAMPLE_FORMATS)
    requirements = [] if expressions else solver.model.requirements
    texts = list(dict.fromkeys(expressions))
    if not texts and (solver.model.outputs or not requirements):
        texts = _outputs_with_values(solver)
    check_importance_file(output if importance else None, model, texts)
    with executor_for(workers, scheduler) as executor:
        run = partial(simulation.simulate, solver, runs=runs, precision=precision, seed=seed, executor=executor)
        estimates = dict(zip(texts, results := run(texts, keeps_values=bool(file_format))))
        find = partial(estimated, solver, simulate=lambda text: estimates.get(text) or run([text])[0])
        verdicts = [verdict(solver, requirement, find) for requirement in requirements]
        ranked = estimated_importances(solver, estimates, runs, seed, executor) if importance else {}
    if len(texts) == 1:
        estimates[texts[0]].or_raise()
    for text, estimate in estimates.items():
        if estimate.fault:
            click.echo(f"{estimate.fault}\n    while simulating {text}", err=True)
        elif format_ == "text":
            click.echo(f"{' '.join(text.split())} = {estimate}    # {estimate.method}")
            click.echo(indent(f"{ranked[text]}\n" if text in ranked else "", "    "), nl=False)
        if estimate.shortfall:
            click.echo(f"warning: {text} {estimate.shortfall}", err=True)
    found = {text: estimate.as_json() for text, estimate in estimates.items() if not estimate.fault}
    for text, own in ranked.items():
        found[text]["importance"] = own.as_json()
        save_importance(own, output, model)
    if format_ == "json":
        click.echo(json.dumps({**found, **as_json(verdicts, texts)}, indent=2, ensure_ascii=False))
    elif verdicts:
        click.echo("\n".join(map(str, verdicts)))
    if file_format and (samples := [sample for estimate in results for sample in estimate.samples]):
        deliver(rendered(samples, file_format), output, model)
    falls_short = any(estimate.fault or estimate.shortfall for estimate in results)
    falls_short |= importance and len(ranked) < len(texts)
    click.get_current_context().exit(int(falls_short or not all(found.is_met for found in verdicts)))


def _trace(solver: "Solver", until: float, seed: int, format_: str, output: str | None, model: str) -> None:
    """Deliver the moves of one run. If it meets a fault, they are those that led to it."""
    from flowgraph.display.grids import format_of
    from flowgraph.simulation import SteppedRun
    from flowgraph.simulation.refusals import TooLong

    format_, run = format_ if output in (None, "-") else format_of(str(output)), SteppedRun(solver, seed)
    try:
        run.advance(until)
    except SolveError as fault:
        if not isinstance(fault, TooLong):
            deliver(run.trace.rendered(format_), output, model)
        raise
    deliver(run.trace.rendered(format_), output, model)


def _outputs_with_values(solver: "Solver") -> list[str]:
    plain, names = solver.plain_outputs(), []
    for name, output in solver.model.outputs.items():
        if name in plain and all(x in solver.model.values for x in solver.query(name).arguments):
            names.append(name)
        else:
            example = f"{name}({', '.join('1' for _ in output.arguments)})"
            click.echo(f"note: {output.heading} is skipped; ask for it with numbers, as in '{example}'", err=True)
    if not names:
        raise UsageError("every output needs numbers for its arguments")
    return names
