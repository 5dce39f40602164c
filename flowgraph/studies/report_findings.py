"""The opening of a report, from which its reader decides: verdicts, results, contributors and uncertainty."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from functools import cached_property
from itertools import islice

import numpy as np

from flowgraph.display import page, plot
from flowgraph.display.answers import latex_heading
from flowgraph.display.grids import Grid
from flowgraph.display.page import Html, note, tag
from flowgraph.display.study_plots import spread_figure
from flowgraph.errors import FlowgraphError
from flowgraph.language import Source
from flowgraph.language.cases import cases_in
from flowgraph.results import Result
from flowgraph.solver import Solver
from flowgraph.studies.assessment import Assessment, assess
from flowgraph.studies.draws import Sampler
from flowgraph.studies.findings import CaseFindings
from flowgraph.studies.report_contributors import contributors
from flowgraph.studies.report_formulas import MOST_ROWS, as_asked
from flowgraph.studies.requirements import Verdict
from flowgraph.studies.uncertainty import LEVELS, Uncertainty

_MOST_COLUMNS = 5  # cases side by side on A4; more become rows
_MOST_MAIN = 3  # results that get pictures of their own
_LEAST_SHARE = 0.001  # that a percentage shows
_SAMPLING = (
    "The uncertain parameters were drawn from their laws, in {replicates} scrambled Sobol' sequences from the seed"
    " {seed}. Each has one value in a draw, wherever it is used{shared}. The errors of the statistics are standard"
    " errors, from the spread of those sequences."
)


class Opening:
    """Each method yields one section. With a case in force, the report is of that case alone."""

    def __init__(self, solver: Solver, samples: int | None, seed: int, executor: Executor | None) -> None:
        self._solver, self._samples, self._seed, self._executor = solver, samples, seed, executor
        self._unread: list[str] = []  # the cases that have a fault, with it
        self._unsampled: list[str] = []

    @cached_property
    def cases(self) -> list[CaseFindings]:
        solver, found = self._solver, []
        for case in [] if solver.case else solver.cases:
            try:
                found.append(CaseFindings(case, solver.in_case(case), self._seed))
            except FlowgraphError as error:
                self._unread.append(f"The case “{case}” is left out: {error.message}.")
        return found or [CaseFindings("", solver, self._seed)]

    @cached_property
    def main_results(self) -> list[str]:
        """The outputs that a requirement is about, or else the first."""
        first = self.cases[0]
        model, names = first.solver.model, first.solved
        sides = {side for requirement in model.requirements for side in requirement.sides}
        return ([name for name in names if model.outputs[name].expression in sides] or names[:1])[:_MOST_MAIN]

    @cached_property
    def _assessments(self) -> dict[str, Assessment]:
        uncertain = [own for own in self.cases if own.solver.model.uncertain]
        found = {}
        if uncertain:
            sampler = Sampler(self._solver, self._samples, self._seed, self._executor)
        for own in uncertain:
            pairs = zip(own.verdicts, own.solver.model.requirements)
            verdicts = [verdict for verdict, requirement in pairs if own.is_solved(*requirement.sides)]
            indexed = self.main_results if own is self.cases[0] else []
            try:
                found[own.case] = assess(sampler, own.solver, own.solved[:MOST_ROWS], verdicts, indexed=indexed)
            except FlowgraphError as error:
                self._unsampled.append(self._of_case(own.case, f"No uncertainty: {error.message}."))
        return found

    def _of_case(self, case: str, text: str) -> str:
        return f"{case}: {text}" if len(self.cases) > 1 else text

    def _heading(self, name: str) -> Html:
        output = next(own.solver.model.outputs[name] for own in self.cases if name in own.solver.model.outputs)
        return page.mathml(latex_heading(name, [x.name for x in output.arguments]))

    def requirements(self) -> Iterator[Html]:
        by_text: dict[str, list[tuple[str, Verdict]]] = {}
        for own in self.cases:
            assessed = self._assessments[own.case].verdicts if own.case in self._assessments else ()
            for text, verdict in {x.requirement: x for x in (*own.verdicts, *assessed)}.items():
                by_text.setdefault(text, []).append((own.case, verdict))
        groups = []
        for text, verdicts in islice(by_text.items(), MOST_ROWS):
            stated = tag("div", tag("span", text, kind="code"), tag("small", verdicts[0][1].reason), kind="stated")
            groups.append((stated, [[case, _badge(x), _compared(x), _probability(x)] for case, x in verdicts]))
        if groups:
            yield tag("p", self._summary(by_text))
            yield page.grouped_table(["Requirement", "Case", "Verdict", "Value", "Probability met"], groups)
        if len(by_text) > MOST_ROWS:
            yield note(f"{len(by_text) - MOST_ROWS:,} more requirements are not shown; 'flowgraph solve' lists them.")
        for text, verdicts in by_text.items():
            yield from (
                note(self._of_case(case, f"{text} is undecided: {x.fault}.")) for case, x in verdicts if x.fault
            )

    def _summary(self, by_text: dict[str, list[tuple[str, Verdict]]]) -> str:
        missed = {case for verdicts in by_text.values() for case, verdict in verdicts if not verdict.is_met}
        everything = {1: "the requirement", 2: "both requirements"}.get(
            len(by_text), f"all {len(by_text)} requirements"
        )
        if len(self.cases) == 1:
            met = sum(verdicts[0][1].is_met for verdicts in by_text.values())
            summary = f"The model meets {f'{met} of {len(by_text)} requirements' if missed else everything}."
        elif meeting := [f"“{own.case}”" for own in self.cases if own.case not in missed]:
            summary = f"Of {len(self.cases)} cases, {everything} {'is' if len(by_text) == 1 else 'are'} met by "
            summary += " and ".join(filter(None, [", ".join(meeting[:-1]), meeting[-1]])) + "."
        else:
            summary = f"No case is shown to meet {everything}."
        return summary + " A verdict takes each uncertain parameter at its mean." * bool(self._assessments)

    def results(self) -> Iterator[Html]:
        names = list(dict.fromkeys(name for own in self.cases for name in own.results))[:MOST_ROWS]
        cells = [[page.result(own.results[x]) if x in own.results else "none" for own in self.cases] for x in names]
        if names and len(self.cases) <= _MOST_COLUMNS:
            outputs = {name: x for own in self.cases[::-1] for name, x in own.solver.model.outputs.items()}
            asked = [tag("small", text) if (text := as_asked(outputs[name])) else "" for name in names]
            rows = [[self._heading(name), text, *row] for name, text, row in zip(names, asked, cells)]
            yield page.table(["Output", "Definition", *(own.case or "Value" for own in self.cases)], rows)
        elif names:
            rows = [[own.case, *row] for own, row in zip(self.cases, zip(*cells))]
            yield page.table(["Case", *map(self._heading, names)], rows)
        if len(self.cases) > 1:
            yield self._settings()
            yield from self._side_by_side()
        for own in self.cases:
            yield from (note(self._of_case(own.case, f"No number for {x}: {why}.")) for x, why in own.faults.items())
            for name in (name for name, result in own.results.items() if not result.is_accurate):
                yield note(self._of_case(own.case, f"{name} is only known as {own.results[name]}."))
        yield from map(note, self._unread)

    def _settings(self) -> Html:
        assert isinstance(self._solver.source, Source)
        written = cases_in(self._solver.source)
        texts = {own.case: ", ".join(f"{name} = {x}" for name, x in written[own.case].items()) for own in self.cases}
        rows = [
            [case, tag("span", text, kind="code") if text else "the model as written"] for case, text in texts.items()
        ]
        return page.table(["Case", "Sets"], rows)

    def _side_by_side(self) -> Iterator[Html]:
        def column(name: str) -> np.ndarray:
            return np.array([own.results[name].value if name in own.results else np.nan for own in self.cases])

        if values := {name: column(name).real for name in self.main_results}:
            grid = Grid({"case": np.array([own.case for own in self.cases])}, values, {}, {})
            yield page.figure(plot.picture(plot.figure(grid), "svg"))

    def contributors(self) -> Iterator[Html]:
        first = self.cases[0]
        of_case = f", in the case “{first.case}”" * (len(self.cases) > 1)
        for name in self.main_results:
            if parts := page.or_note("Not shown", contributors(first.solver, name)):
                yield tag("h3", f"To {name}{of_case}")
                yield from parts

    def uncertainty(self) -> Iterator[Html]:
        groups, doubts = [], list[str]()
        for name in dict.fromkeys(name for own in self._assessments.values() for name in own.uncertainties):
            if spreads := self._spreads_of(name):
                groups.append((self._heading(name), [[case, *_statistics(x)] for case, x in spreads.items()]))
                doubts += (self._of_case(case, f"{line}.") for case, x in spreads.items() for line in x.warnings)
        if groups:
            yield page.grouped_table(["Output", "Case", "Mean", "SD", *(f"{p:.0%}" for p in LEVELS)], groups)
            yield from self._spreads()
        for case, assessment in self._assessments.items():
            doubts += (self._of_case(case, f"{error.message}.") for error in assessment.faults.values())
        yield from map(note, [*doubts, *self._unsampled])

    def _spreads_of(self, name: str) -> dict[str, Uncertainty]:
        """Return an output's uncertainty in each case, or nothing if it is certain in all."""
        spreads = {case: x.uncertainties[name] for case, x in self._assessments.items() if name in x.uncertainties}
        return spreads if any(x.varies or x.failed for x in spreads.values()) else {}

    def _spreads(self) -> Iterator[Html]:
        first = self.cases[0]
        for name in self.main_results:
            if spreads := self._spreads_of(name):
                sobol = spreads[first.case].sobol if first.case in spreads else {}
                indices = {parameter: (index.first, index.total) for parameter, index in sobol.items()}
                drawn = spread_figure(name, {c: x.values for c, x in spreads.items()}, _limits(first, name), indices)
                caption = f"The spread of {name}."
                if len(indices) > 1:
                    of_case = f" in the case “{first.case}”" * (len(self.cases) > 1)
                    (best, lead), (_, next_best) = islice(sobol.items(), 2)
                    is_clear = lead.total - next_best.total > 2 * (lead.total_error + next_best.total_error)
                    finding = f"{best} is most worth measuring" if is_clear else "no one parameter stands out"
                    caption += f" By its Sobol' indices{of_case}, {finding}."
                yield page.figure(plot.picture(drawn, "svg"), caption)

    def methods(self) -> Iterator[Html]:
        groups = [
            (
                self._heading(name),
                [[own.case, *_in_full(own.results[name])] for own in self.cases if name in own.results],
            )
            for name in list(dict.fromkeys(name for own in self.cases for name in own.results))[:MOST_ROWS]
        ]
        if groups:
            yield page.grouped_table(["Output", "Case", "Value", "Error", "Method"], groups)
        if spreads := [x for own in self._assessments.values() for x in own.uncertainties.values()]:
            shared = ", and all the cases share their draws" * (len(self.cases) > 1)
            counts = " or ".join(f"{count:,}" for count in sorted({x.samples for x in spreads}))
            text = _SAMPLING.format(replicates=spreads[0].replicates, seed=self._seed, shared=shared)
            yield tag(
                "p", f"{text} There were {counts} draws, and a statistic shows only the digits that its error leaves."
            )


def _limits(findings: CaseFindings, name: str) -> Sequence[float]:
    """Return the numbers with which requirements compare an output."""
    model = findings.solver.model
    sides = (x.sides for x in model.requirements if model.outputs[name].expression in x.sides)
    values = (model.valued(side) for own in sides for side in own if side != model.outputs[name].expression)
    return [float(value) for value in values if value.is_Number and value.is_finite]


def _in_full(result: Result) -> list[Html]:
    digits, _, error = str(result).partition(" ± ")
    return [tag("code", digits), tag("code", f"± {error or 0}"), tag("small", result.method)]


def _statistics(x: Uncertainty) -> list[Html]:
    pairs = [(x.mean, x.error), (x.sd, x.sd_error), *((x.quantiles[p], x.quantile_errors[p]) for p in LEVELS)]
    return [page.result(Result(value, error, "")) for value, error in pairs]


def _badge(verdict: Verdict) -> Html:
    return tag("strong", verdict.outcome, kind=f"verdict {verdict.outcome.replace(' ', '-')}")


def _compared(verdict: Verdict) -> Html:
    return Html(" against ".join(map(page.result, verdict.results.values())))


def _probability(verdict: Verdict) -> str:
    if (share := verdict.probability) is None:
        return ""
    error = verdict.probability_error
    if error and min(share, 1 - share) < max(error, _LEAST_SHARE):  # sampling cannot show that anything is certain
        edge = max(3 * error, _LEAST_SHARE)
        shown = f"over {1 - edge:.1%}" if share > 0.5 else f"under {edge:.1%}"
    else:
        shown = f"{share:.1%}" + f" ± {error:.1%}" * (error >= _LEAST_SHARE)
    return page.number(shown, verdict.odds)
