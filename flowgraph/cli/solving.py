"""The solve command."""

import json
import textwrap
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING, TypedDict, TypeVar, Unpack

import click

from flowgraph.cli.common import (
    TakesExpressions,
    format_option,
    method_option,
    open_model,
    parsed_settings,
    settings_option,
    warn,
)
from flowgraph.errors import FlowgraphError, UsageError

if TYPE_CHECKING:
    from flowgraph.cli.formula_sheet import FormulaSheet
    from flowgraph.display.answers import Answer
    from flowgraph.results import Json, Plan
    from flowgraph.solver import Solver

Found = TypeVar("Found")


class _SolveOptions(TypedDict):
    method: str | None
    symbolic: bool
    general: bool
    form: str
    verify: bool
    runs: int | None
    seed: int
    sensitivity: bool
    states: bool
    plan: bool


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
@click.option("--states", is_flag=True, help="The probability of every state: in the long run, or with --set t=T at T.")
@click.option("--plan", is_flag=True, help="Say how each result would be computed, and why, without computing it.")
@format_option("text", "json", "latex")
def solve(
    model: str, expressions: tuple[str, ...], settings: tuple[str, ...], format_: str, **options: Unpack[_SolveOptions]
) -> None:
    """Print each EXPR, or each output: a number where every name has a value, and else a formula."""
    options["symbolic"] |= options["general"]
    _refuse_mixtures(options, format_)
    time = "t" if options["states"] and "t" in map(str.strip, parsed_settings(settings)) else None
    solver = open_model(model, settings, [*expressions, *filter(None, [time])], general=options["general"])
    solver = solver.using(options["method"])
    states = solver.state_questions(time) if options["states"] else {}
    texts = list(dict.fromkeys([*expressions, *states.values()] or solver.plain_outputs()))
    keys = {text: text for text in texts} | {text: state for state, text in states.items()}  # in JSON
    if options["plan"]:
        plans = _each(texts, solver.plan)
        _print_plans({keys[text] if format_ == "json" else text: plan for text, plan in plans.items()}, format_)
        click.get_current_context().exit(int(len(plans) < len(texts)))

    @cache
    def sheet() -> "FormulaSheet":
        from flowgraph.cli.formula_sheet import FormulaSheet

        return FormulaSheet(solver, options["form"], symbolic=options["symbolic"], by_states=format_ == "latex")

    answers = list(_each(texts, lambda text: _answer(solver, text, options, sheet)).values())
    disagrees = options["verify"] and _verify(solver, answers, options["runs"], options["seed"])
    used_sheet = sheet() if any(answer.formula for answer in answers) else None
    for note in used_sheet.notes() if used_sheet else ():
        click.echo(f"note: {note}", err=True)
    if format_ == "json":
        _print_json({keys[answer.text]: answer.as_json() for answer in answers})
    elif format_ == "latex":
        _print_latex(answers, [*solver.reader.settable(), *texts])
    else:
        _print_text(answers, used_sheet)
    click.get_current_context().exit(int(disagrees or len(answers) < len(texts)))


def _refuse_mixtures(options: _SolveOptions, format_: str) -> None:
    if options["symbolic"] and (options["verify"] or options["sensitivity"]):
        raise UsageError("--verify and --sensitivity are about numbers, so they do not go with --symbolic or --general")
    if options["symbolic"] and (options["method"] or options["plan"]):
        option = "--method" if options["method"] else "--plan"
        raise UsageError(f"{option} is about numbers, so it does not go with --symbolic or --general")
    if options["plan"] and (options["verify"] or options["sensitivity"] or format_ == "latex"):
        raise UsageError("--plan computes nothing, so it does not go with --verify, --sensitivity or --format latex")


def _each(texts: Sequence[str], find: Callable[[str], Found]) -> dict[str, Found]:
    """Return what is found for each text. Among several, one that fails is reported and left out."""
    found = {}
    for text in texts:
        try:
            found[text] = find(text)
        except FlowgraphError as error:
            if len(texts) == 1 or isinstance(error, UsageError):
                raise
            click.echo(f"{error}\n    while solving {text}", err=True)
    return found


def _print_json(content: "Json") -> None:
    click.echo(json.dumps(content, indent=2, ensure_ascii=False))


def _print_plans(plans: Mapping[str, "Plan"], format_: str) -> None:
    if format_ == "json":
        _print_json({text: plan.as_json() for text, plan in plans.items()})
        return
    for text, plan in plans.items():
        click.echo(str(plan) if list(plan.parts) == [text] else f"{text}:\n{textwrap.indent(str(plan), '    ')}")


def _print_latex(answers: Sequence["Answer"], taken: Sequence[str]) -> None:
    from flowgraph.display.fitting import Fitter

    fitter = Fitter([answer.formula for answer in answers if answer.formula], taken)
    for answer in answers:
        click.echo(answer.as_latex(fitter))


def _print_text(answers: Sequence["Answer"], sheet: "FormulaSheet | None") -> None:
    written = [answer.as_text() for answer in answers]
    for lines in written:
        click.echo(lines)
    if sheet and any(map(sheet.is_better_shared, answers, written)):
        click.echo("note: --form shared gives the long formulas as short definitions", err=True)


def _answer(solver: "Solver", text: str, options: _SolveOptions, sheet: Callable[[], "FormulaSheet"]) -> "Answer":
    """Return an answer with its number if every name has a value, and else with its formula."""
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
    else:
        sheet().fill(answer)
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
