"""The solve command."""

import json
import shlex
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from itertools import tee
from textwrap import indent
from typing import TYPE_CHECKING, TypedDict, TypeVar, Unpack

import click

from flowgraph.cli.common import (
    TakesExpressions,
    format_option,
    method_option,
    open_model,
    parallel_options,
    parsed_settings,
    sampling_options,
    settings_option,
    warn,
)
from flowgraph.cli.rankings import check_importance_file, save_importance
from flowgraph.errors import FlowgraphError, UsageError

if TYPE_CHECKING:
    from flowgraph.display.answers import Answer
    from flowgraph.results import Json
    from flowgraph.solver import Solver
    from flowgraph.studies.formula_sheet import FormulaSheet
    from flowgraph.studies.requirements import Verdict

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
    importance: bool
    output: str | None
    poles: bool
    stability: str | None
    states: bool
    plan: bool
    uncertainty: bool
    samples: int | None
    precision: str | None
    workers: int | None
    scheduler: str | None


@click.command(cls=TakesExpressions)
@click.argument("model")
@click.argument("expressions", nargs=-1, metavar="[EXPR]...")
@settings_option
@method_option
@click.option("--symbolic", is_flag=True, help="Keep the parameters as symbols, but for those given with --set.")
@click.option("--general", is_flag=True, help="As --symbolic, and leave the distributions general too.")
@click.option(
    "--form",
    type=click.Choice(["auto", "compact", "lowest", "shared"]),
    default="auto",
    show_default=True,
    help="Formulas in one piece even in LaTeX, in lowest terms, or as a list of definitions.",
)
@click.option("--verify", is_flag=True, help="Show a simulated value beside each solved one.")
@click.option("--runs", type=click.IntRange(2), help="The number of runs for --verify.")
@click.option("--uncertainty", is_flag=True, help="Add each result's spread over the uncertain parameters.")
@sampling_options
@click.option("--precision", metavar="SHARE", help="Sample until each mean is known to this share, such as 1%.")
@click.option("--sensitivity", is_flag=True, help="Rank the parameters by their effect on each result.")
@click.option("--importance", is_flag=True, help="Rank the parts, and a fault tree's events, by their effect.")
@click.option("-o", "--output", metavar="FILE", help="The importance as a .csv or .json table, or as a bar chart.")
@click.option("--poles", is_flag=True, help="Add the poles and zeros of a function of s or z, and if it is stable.")
@click.option("--stability", metavar="K", help="Add the values of the parameter K for which it is stable.")
@click.option("--states", is_flag=True, help="The probability of every state: in the long run, or with --set t=T at T.")
@click.option("--plan", is_flag=True, help="Say how each result would be computed, and why, without computing it.")
@format_option("text", "json", "latex")
@parallel_options
def solve(
    model: str, expressions: tuple[str, ...], settings: tuple[str, ...], format_: str, **options: Unpack[_SolveOptions]
) -> None:
    """Print each EXPR, or each output: a number where every name has a value, and else a formula.

    With no EXPR, the requirements follow, and the exit status is 1 unless all of them are met.
    """
    options["symbolic"] |= options["general"]
    _refuse_mixtures(options, format_)
    time = "t" if options["states"] and "t" in map(str.strip, parsed_settings(settings)) else None
    solver = open_model(model, settings, [*expressions, *filter(None, [time])], general=options["general"])
    solver = solver.using(options["method"])
    states = solver.state_questions(time) if options["states"] else {}
    is_judged = bool(solver.model.requirements) and not (
        expressions or states or options["symbolic"] or options["plan"]
    )
    texts = list(dict.fromkeys([*expressions, *states.values()]))
    if not texts and (solver.model.outputs or not is_judged):
        texts = solver.plain_outputs()
    check_importance_file(options["output"], model, texts)
    keys = {text: text for text in texts} | {text: state for state, text in states.items()}  # in JSON
    if options["plan"]:
        plans = {}
        for text, plan in _each(texts, solver.plan):
            plans[keys[text]] = plan.as_json()
            if format_ != "json":
                click.echo(str(plan) if list(plan.parts) == [text] else f"{text}:\n{indent(str(plan), '    ')}")
        if format_ == "json":
            _print_json(plans)
        click.get_current_context().exit(int(len(plans) < len(texts)))

    @cache
    def sheet() -> "FormulaSheet":
        from flowgraph.studies.formula_sheet import FormulaSheet

        return FormulaSheet(solver, options["form"], symbolic=options["symbolic"], is_typeset=format_ == "latex")

    found, kept = tee(answer for _, answer in _each(texts, lambda text: _answer(solver, text, options, sheet)))
    # Each answer is worked out when it is due to be printed, unless all are needed first.
    answers = list(kept) if options["verify"] or options["uncertainty"] or is_judged else []
    disagrees = options["verify"] and _verify(solver, answers, options["runs"], options["seed"])
    verdicts = _verdicts(solver, answers) if is_judged else []
    verdicts, falls_short = _sample(solver, answers, verdicts, options) if options["uncertainty"] else (verdicts, False)
    if format_ == "json":
        from flowgraph.studies.requirements import as_json

        _print_json({**{keys[answer.text]: answer.as_json() for answer in found}, **as_json(verdicts, texts)})
    else:
        if format_ == "latex":
            _print_latex(found, [*solver.reader.settable(), *texts])
        else:
            _print_text(found, sheet)
        for verdict in verdicts:
            click.echo(indent(str(verdict), "% " * (format_ == "latex")))
    answers += kept
    for answer in answers:
        save_importance(answer.extras.get("importance"), options["output"], model)
    for note in sheet().notes() if any(answer.formula for answer in answers) else ():
        click.echo(f"note: {note}", err=True)
    is_unmet = not all(verdict.is_met for verdict in verdicts)
    click.get_current_context().exit(int(disagrees or falls_short or is_unmet or len(answers) < len(texts)))


def _refuse_mixtures(options: _SolveOptions, format_: str) -> None:
    if options["symbolic"] and (options["verify"] or options["sensitivity"]):
        raise UsageError("--verify and --sensitivity are about numbers, so they do not go with --symbolic or --general")
    if options["importance"] and (options["symbolic"] or options["plan"]):
        raise UsageError("--importance is about numbers, so it does not go with --symbolic, --general or --plan")
    if options["output"] is not None and not options["importance"]:
        raise UsageError("-o goes with --importance", hint="for other results, redirect the output with >")
    if options["uncertainty"] and (options["symbolic"] or options["plan"]):
        raise UsageError("--uncertainty is about numbers, so it does not go with --symbolic, --general or --plan")
    sampling = (options["samples"], options["precision"], options["workers"], options["scheduler"])
    if not options["uncertainty"] and any(value is not None for value in sampling):
        raise UsageError("--samples, --precision, --workers and --scheduler go with --uncertainty")
    if options["symbolic"] and (options["method"] or options["plan"]):
        option = "--method" if options["method"] else "--plan"
        raise UsageError(f"{option} is about numbers, so it does not go with --symbolic or --general")
    if options["plan"] and (options["verify"] or options["sensitivity"] or format_ == "latex"):
        raise UsageError("--plan computes nothing, so it does not go with --verify, --sensitivity or --format latex")
    if (options["poles"] or options["stability"]) and (options["plan"] or options["states"] or options["general"]):
        raise UsageError("--poles and --stability do not go with --plan, --states or --general")


def _each(texts: Sequence[str], find: Callable[[str], Found]) -> Iterator[tuple[str, Found]]:
    """Yield each text with what is found for it. Among several, one that fails is reported and left out."""
    for text in texts:
        try:
            yield text, find(text)
        except FlowgraphError as error:
            if len(texts) == 1 or isinstance(error, UsageError):
                raise
            click.echo(f"{error}\n    while solving {text}", err=True)


def _print_json(content: "Json") -> None:
    click.echo(json.dumps(content, indent=2, ensure_ascii=False))


def _print_latex(answers: Iterable["Answer"], taken: Sequence[str]) -> None:
    """Print the numbers as they come, up to the first formula. The formulas are fitted to the page together."""
    from flowgraph.display.fitting import Fitter

    waiting: list[Answer] = []
    for answer in answers:
        if answer.formula or waiting:
            waiting.append(answer)
        else:
            click.echo(answer.as_latex())
    fitter = Fitter([answer.formula for answer in waiting if answer.formula], taken)
    for answer in waiting:
        click.echo(answer.as_latex(fitter))


def _print_text(answers: Iterable["Answer"], sheet: Callable[[], "FormulaSheet"]) -> None:
    is_better_shared = False
    for answer in answers:
        click.echo(lines := answer.as_text())
        is_better_shared |= bool(answer.formula and sheet().is_better_shared(answer, lines))
    if is_better_shared:
        click.echo("note: --form shared gives the long formulas as short definitions", err=True)


def _answer(solver: "Solver", text: str, options: _SolveOptions, sheet: Callable[[], "FormulaSheet"]) -> "Answer":
    """Return an answer with its number if every name has a value, and else with its formula."""
    from flowgraph.display.answers import Answer

    query = solver.query(text)
    model = solver.model
    put_in = {*solver.set_values, *model.shaping} if options["symbolic"] else model.values
    answer = Answer(text, [x.name for x in query.arguments if x not in put_in])
    if options["poles"] or options["stability"] is not None:
        from flowgraph.studies.stability import poles, stability

        if options["poles"]:
            answer.findings.append(poles(solver, query.expression, text))
        if options["stability"] is not None:
            answer.findings.append(stability(solver, query.expression, text, options["stability"]))
    if not options["symbolic"] and solver.has_number(text):
        if options["importance"]:
            from flowgraph.studies.importance import importance

            answer.extras["importance"] = ranked = importance(solver, text)
        answer.arguments, answer.result = [], ranked.result if options["importance"] else solver.result(text)
        if not answer.result.is_accurate:
            warn(f"{text} misses the accuracy that its method aims for: it is only known as {answer.result}")
        if options["sensitivity"]:
            from flowgraph.studies.sensitivity import sensitivity

            answer.extras["sensitivity"] = sensitivity(solver, text)
    else:
        if options["importance"]:
            click.echo(f"note: {text} is a formula, so nothing is ranked; give its names values", err=True)
        if model.system and not options["symbolic"] and (names := solver.without_values(text)):
            # A system's formula may take long, and a value may only have been forgotten.
            hint = f"for a number, add {' '.join(f'--set {shlex.quote(name)}=VALUE' for name in names)}"
            click.echo(f"note: {text} is sought as a formula in {', '.join(names)}; {hint}", err=True)
        sheet().fill(answer)
    return answer


def _verdicts(solver: "Solver", answers: Iterable["Answer"]) -> list["Verdict"]:
    from flowgraph.studies.requirements import verdict

    known = {solver.query(answer.text).expression: answer.result for answer in answers}
    return [
        verdict(solver, requirement, lambda side, text: known.get(side) or solver.evaluate(side, {}, text))
        for requirement in solver.model.requirements
    ]


def _sample(
    solver: "Solver", answers: list["Answer"], verdicts: list["Verdict"], options: _SolveOptions
) -> tuple[list["Verdict"], bool]:
    """Add each number's uncertainty. Return the verdicts with their probabilities, and whether any falls short."""
    from flowgraph.parallel import executor_for
    from flowgraph.studies.assessment import assess
    from flowgraph.studies.draws import Sampler

    numbers = {answer.text: answer for answer in answers if answer.result}
    with executor_for(options["workers"], options["scheduler"]) as executor:
        sampler = Sampler(solver, options["samples"], options["seed"], executor)
        found = assess(sampler, solver, list(numbers), verdicts, precision=options["precision"], indexed=numbers)
    for answer in (answer for answer in answers if not answer.result):
        click.echo(f"note: {answer.text} is a formula, so it has no uncertainty; give its names values", err=True)
    for error in found.faults.values():
        click.echo(str(error), err=True)
    for text, uncertainty in found.uncertainties.items():
        numbers[text].extras["uncertainty"] = uncertainty
        for line in uncertainty.warnings:
            warn(line)
    return list(found.verdicts), bool(found.faults) or any(x.is_short for x in found.uncertainties.values())


def _verify(solver: "Solver", answers: list["Answer"], runs: int | None, seed: int) -> bool:
    """Add the simulated values, and return whether any disagrees."""
    from flowgraph import simulation

    numbers = [answer for answer in answers if answer.result]
    verdicts = [
        simulation.CrossCheck(a.result, e)
        for a, e in zip(numbers, simulation.simulate(solver, [a.text for a in numbers], runs=runs, seed=seed))
        if a.result
    ]
    for answer, verdict in zip(numbers, verdicts):
        answer.extras["simulated"] = verdict
        if verdict.disagrees:
            warn(f"the solved and the simulated value of {answer.text} disagree")
    return any(verdict.disagrees for verdict in verdicts)
