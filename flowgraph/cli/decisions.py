"""The commands that lead from results to decisions: sweep, optimize and report."""

import json
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict, Unpack, cast

import click

from flowgraph.cli.common import (
    TakesExpressions,
    check_target,
    deliver,
    format_option,
    method_option,
    open_model,
    parallel_options,
    sampling_options,
    settings_option,
    warn,
)
from flowgraph.errors import AccuracyWarning, ModelError, ModelWarning, UsageError

if TYPE_CHECKING:
    import numpy as np

    from flowgraph.solver import Solver
    from flowgraph.studies.sweep import Range

_POINTS = {1: 51, 2: 21}  # for each name, by the number of ranges
_MOST_WHOLE = 200  # up to this many, a count takes every value


class _StudyOptions(TypedDict):
    over: tuple[str, ...]
    settings: tuple[str, ...]
    method: str | None


class _SweepOptions(_StudyOptions):
    points: int | None
    log: bool
    uncertainty: bool
    samples: int | None
    seed: int
    workers: int | None
    scheduler: str | None


class _OptimizeOptions(_StudyOptions):
    subject_to: tuple[str, ...]


@click.command(cls=TakesExpressions)
@click.argument("model")
@click.argument("expressions", nargs=-1, metavar="[EXPR]...")
@click.option(
    "--over",
    multiple=True,
    required=True,
    metavar="NAME=VALUES",
    help="t0=10..200, t0=1..1000:log, t0=10..200:20 for 20 points, n=1,2,5, or just: case. Once or twice.",
)
@click.option("--points", type=click.IntRange(2, 10**6), help="Points in each range: by default 51, or 21 for two.")
@click.option("--log", is_flag=True, help="Space the points of each range on a log scale.")
@click.option("-o", "--output", metavar="FILE", help="A .csv, .json or .txt table, or a .svg, .png or .pdf plot.")
@click.option("--format", "format_", type=click.Choice(["text", "csv", "json"]), help="By default, text.")
@click.option("--uncertainty", is_flag=True, help="Add each result's mean and quantiles, and draw a band round it.")
@sampling_options
@settings_option
@method_option
@parallel_options
def sweep(
    model: str, expressions: tuple[str, ...], output: str | None, format_: str | None, **options: Unpack[_SweepOptions]
) -> None:
    """Tabulate or plot each EXPR, or each output, over one or two names, or for each case."""
    import numpy as np

    from flowgraph.display.grids import format_of, point_text
    from flowgraph.parallel import executor_for
    from flowgraph.studies.draws import Sampler
    from flowgraph.studies.sweep import CASE, sweep

    if output not in (None, "-") and (Path(output).suffix or not format_):
        if format_ not in (None, format_of(output)):
            raise UsageError(f"--format {format_} does not go with the name {output}")
        format_ = format_of(output)
    check_target(output, model)
    if options["samples"] is not None and not options["uncertainty"]:
        raise UsageError("--samples goes with --uncertainty")
    asked = [text.strip() for text in options["over"]]
    ranges = _ranges([text for text in asked if text != CASE])
    if len(asked) > 2:
        raise UsageError("a sweep varies one name or two", hint="give the others a value with --set")
    solver = _open_varied(model, options["settings"], expressions, ranges).using(options["method"])
    values = iter(_values(solver, expressions, ranges, options["points"], options["log"]).items())
    over = dict((CASE, np.array(solver.cases, str)) if text == CASE else next(values) for text in asked)
    if len(over) < len(asked):
        raise UsageError("one name is given twice after --over")
    with executor_for(options["workers"], options["scheduler"]) as executor, _warnings_shown():
        sampler = Sampler(solver, options["samples"], options["seed"], executor) if options["uncertainty"] else None
        result = sweep(solver, expressions, over, executor=executor, sampler=sampler)
        content = result.rendered(format_ or "text")
    for text, failures in result.failures.items():
        if failures:
            point, reason = next(iter(failures.items()))
            count = f"{len(failures)} of {result.values[text].size} points"
            warn(f"{text} failed at {count}, first at {point_text(list(result.over), point)}: {reason}")
    deliver(content, output, model)


@click.command()
@click.argument("model")
@click.option("--minimize", metavar="EXPR", help="The expression to make least.")
@click.option("--maximize", metavar="EXPR", help="The expression to make greatest.")
@click.option("--over", multiple=True, required=True, metavar="NAME=LOW..HIGH", help="What to vary. Repeatable.")
@click.option("--subject-to", multiple=True, metavar="CONSTRAINT", help="Such as 'A >= 0.99'. Repeatable.")
@settings_option
@method_option
@format_option("text", "json")
def optimize(
    model: str, minimize: str | None, maximize: str | None, format_: str, **options: Unpack[_OptimizeOptions]
) -> None:
    """Find the best values of parameters, within bounds and constraints."""
    texts = [text for text in (minimize, maximize) if text is not None]
    if len(texts) != 1:
        raise UsageError("give either --minimize EXPR or --maximize EXPR")
    ranges = _ranges(options["over"])
    if any(r.is_list or r.points or r.is_log is not None for r in ranges):
        raise UsageError(
            "optimize takes plain bounds, as in --over T=1..20", hint="it chooses its own points and scales"
        )
    solver = _open_varied(model, options["settings"], texts, ranges).using(options["method"])

    from flowgraph.studies.optimum import Optimum, SearchInterrupted, optimize

    def show(best: Optimum) -> None:
        click.echo(json.dumps(best.as_json(), indent=2, ensure_ascii=False) if format_ == "json" else str(best))

    over = {r.name: cast("tuple[float, float]", tuple(r.numbers)) for r in ranges}  # optimize checks them
    try:
        with _warnings_shown():
            best = optimize(solver, minimize=minimize, maximize=maximize, over=over, subject_to=options["subject_to"])
    except SearchInterrupted as interruption:
        show(interruption.best)
        raise
    show(best)


@click.command()
@click.argument("model")
@click.option("-o", "--output", metavar="FILE", help="The .html file to write. By default it is printed.")
@settings_option
@sampling_options
@parallel_options
def report(
    model: str,
    output: str | None,
    settings: tuple[str, ...],
    samples: int | None,
    seed: int,
    workers: int | None,
    scheduler: str | None,
) -> None:
    """Write one HTML page with the verdicts, results, uncertainty, diagram and formulas."""
    if output and Path(output).suffix.lower() not in ("", ".html", ".htm"):
        raise UsageError(f"a report is an HTML page, so it cannot be {output}", hint="end its name with .html")
    check_target(output, model)
    solver = open_model(model, settings)

    from flowgraph.parallel import executor_for
    from flowgraph.studies.report import report

    with executor_for(workers, scheduler) as executor:
        deliver(report(solver, samples, seed, executor), output, model)


def _ranges(texts: Sequence[str]) -> list["Range"]:
    from flowgraph.studies.sweep import read_range

    ranges = [read_range(text) for text in texts]
    if len({r.name for r in ranges}) < len(ranges):
        raise UsageError("one name is given twice after --over")
    return ranges


def _open_varied(model: str, settings: Sequence[str], texts: Sequence[str], ranges: Sequence["Range"]) -> "Solver":
    try:
        return open_model(model, settings, texts)
    except ModelError as error:  # a loop's bound may have no value but those that it is to take
        if model == "-":
            raise
        try:
            return open_model(model, [*settings, *(f"{r.name}={r.numbers[-1]}" for r in ranges)], texts)
        except UsageError:
            raise error from None


def _values(
    solver: "Solver", texts: Sequence[str], ranges: Sequence["Range"], points: int | None, is_log: bool
) -> dict[str, "np.ndarray"]:
    from flowgraph.studies.points import StudiedExpression
    from flowgraph.studies.sweep import outputs_with_numbers
    from flowgraph.studies.variables import Variables, by_model_name

    named = by_model_name(solver, {r.name: r for r in ranges})
    sample = {name: r.numbers[-1] for name, r in named.items()}
    variables = Variables(
        solver, [StudiedExpression(text) for text in texts or outputs_with_numbers(solver, sample)], sample
    )
    usual = _POINTS[max(sum(not r.is_list for r in ranges), 1)]
    over = {}
    for name, r in named.items():
        is_whole = not r.is_list and variables.is_whole(name, r.numbers)
        wholes = round(abs(r.numbers[-1] - r.numbers[0])) + 1 if is_whole else 0
        takes_all = 0 < wholes <= _MOST_WHOLE and not (is_log or r.is_log)
        over[name] = r.values(points or (wholes if takes_all else usual), is_log, is_whole)
    return over


@contextmanager
def _warnings_shown() -> Iterator[None]:
    """Print Python's warnings as the command's own."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        warnings.simplefilter("always", ModelWarning)
        yield
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        warn(message)
