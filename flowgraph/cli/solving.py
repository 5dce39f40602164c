"""The solve command."""

import json
from functools import cache
from typing import TYPE_CHECKING, TypedDict, Unpack

import click

from flowgraph.cli.common import TakesExpressions, format_option, method_option, open_model, settings_option, warn
from flowgraph.errors import FlowgraphError, UsageError

if TYPE_CHECKING:
    from flowgraph.cli.formula_sheet import FormulaSheet
    from flowgraph.display.answers import Answer
    from flowgraph.solver import Solver


class _SolveOptions(TypedDict):
    method: str | None
    symbolic: bool
    general: bool
    form: str
    verify: bool
    runs: int | None
    seed: int
    sensitivity: bool


@click.command(cls=TakesExpressions, short_help="Print results as numbers or as formulas.")
@click.argument("model")
@click.argument("expressions", nargs=-1, metavar="[EXPR]...")
@settings_option
@method_option
@click.option("--symbolic", is_flag=True, help="Keep the parameters as symbols, but for those given with --set.")
@click.option("--general", is_flag=True, help="As --symbolic, and leave the distributions general too.")
@click.option(
    "--form",
    type=click.Choice(["auto", "lowest", "shared"]),
    default="auto",
    show_default=True,
    help="Formulas in lowest terms, or as a list of definitions.",
)
@click.option("--verify", is_flag=True, help="Show a simulated value beside each solved one.")
@click.option("--runs", type=click.IntRange(2), help="The number of runs for --verify.")
@click.option("--seed", type=click.IntRange(0), default=0, help="The seed for --verify.")
@click.option("--sensitivity", is_flag=True, help="Rank the parameters by their effect on each result.")
@format_option("text", "json", "latex")
def solve(
    model: str, expressions: tuple[str, ...], settings: tuple[str, ...], format_: str, **options: Unpack[_SolveOptions]
) -> None:
    """Print each EXPR, or each output: a number where every name has a value, and else a formula."""
    options["symbolic"] |= options["general"]
    if options["symbolic"] and (options["verify"] or options["sensitivity"]):
        raise UsageError("--verify and --sensitivity are about numbers, so they do not go with --symbolic or --general")
    if options["symbolic"] and options["method"]:
        raise UsageError("--method is about numbers, so it does not go with --symbolic or --general")
    solver = open_model(model, settings, expressions, general=options["general"]).using(options["method"])
    texts = expressions or solver.plain_outputs()
    answers: list[Answer] = []
    failed = False

    @cache
    def sheet() -> "FormulaSheet":
        from flowgraph.cli.formula_sheet import FormulaSheet

        return FormulaSheet(solver, options["form"], symbolic=options["symbolic"], by_states=format_ == "latex")

    for text in dict.fromkeys(texts):
        try:
            answer = _answer(solver, text, options)
            if not answer.result:
                sheet().fill(answer)
            answers.append(answer)
        except FlowgraphError as error:
            if len(texts) == 1 or isinstance(error, UsageError):
                raise
            click.echo(f"{error}\n    while solving {text}", err=True)
            failed = True
    if options["verify"]:
        failed |= _verify(solver, answers, options["runs"], options["seed"])
    has_formulas = any(answer.formula for answer in answers)
    for note in sheet().notes() if has_formulas else ():
        click.echo(f"note: {note}", err=True)
    if format_ == "json":
        click.echo(json.dumps({answer.text: answer.as_json() for answer in answers}, indent=2, ensure_ascii=False))
    elif format_ == "latex":
        from flowgraph.display.fitting import Fitter

        fitter = Fitter([answer.formula for answer in answers if answer.formula], [*solver.reader.settable(), *texts])
        for answer in answers:
            click.echo(answer.as_latex(fitter))
    else:
        written = [answer.as_text() for answer in answers]
        for lines in written:
            click.echo(lines)
        if has_formulas and any(map(sheet().is_better_shared, answers, written)):
            click.echo("note: --form shared gives the long formulas as short definitions", err=True)
    click.get_current_context().exit(int(failed))


def _answer(solver: "Solver", text: str, options: _SolveOptions) -> "Answer":
    """Return an answer with its number, or with none if a formula is due."""
    from flowgraph.display.answers import Answer

    query = solver.query(text)
    answer = Answer(text, [x.name for x in query.arguments if x not in solver.set_values])
    if not options["symbolic"] and solver.has_number(text):
        answer.arguments, answer.result = [], solver.result(text)
        if not answer.result.is_accurate:
            warn(f"{text} misses the accuracy that its method aims for: it is only known as {answer.result}")
        if options["sensitivity"]:
            from flowgraph.studies.sensitivity import sensitivity

            answer.extras["sensitivity"] = sensitivity(solver, text)
    return answer


def _verify(solver: "Solver", answers: list["Answer"], runs: int | None, seed: int) -> bool:
    """Add the simulated values, and return whether any disagrees."""
    from flowgraph.simulation import Verdict, simulate

    numbers = [answer for answer in answers if answer.result]
    verdicts = [
        Verdict(a.result, e)
        for a, e in zip(numbers, simulate(solver, [a.text for a in numbers], runs=runs, seed=seed))
        if a.result
    ]
    for answer, verdict in zip(numbers, verdicts):
        answer.extras["simulated"] = verdict
        if verdict.disagrees:
            warn(f"the solved and the simulated value of {answer.text} disagree")
    return any(verdict.disagrees for verdict in verdicts)
