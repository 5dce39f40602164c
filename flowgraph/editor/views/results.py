"""The outputs with their errors, the verdicts on the requirements, and their uncertainty if it is asked for."""

import json
from collections.abc import Iterator, Mapping

import sympy as sp

from flowgraph.display import page
from flowgraph.display.answers import latex_conditions, latex_heading
from flowgraph.display.grids import csv_table
from flowgraph.display.page import Html, mathml, tag
from flowgraph.editor.markup import Part, button, element, fault, line_of, remark, switch, together, toolbar
from flowgraph.editor.scene import Scene
from flowgraph.editor.views.plots import TRANSFORMS
from flowgraph.errors import FlowgraphError, LimitError
from flowgraph.expressions import Spread, contains
from flowgraph.expressions.guarded import written_size
from flowgraph.expressions.latex import to_latex
from flowgraph.language.declarations import Output, Requirement
from flowgraph.results import Result, four_digits, json_number
from flowgraph.simulation import simulate
from flowgraph.solver import Solver
from flowgraph.studies.assessment import assess
from flowgraph.studies.draws import Sampler
from flowgraph.studies.report_formulas import as_asked
from flowgraph.studies.requirements import Verdict, estimated, verdict
from flowgraph.studies.uncertainty import Uncertainty

_MOST_ROWS = 200
_LONGEST_FORMULA = 400  # subexpressions
_MOST_FORMULA_ARROWS = 60  # a larger graph's formula is not sought at each key
_MOST_NAMED = 8


def view(solver: Solver, scene: Scene) -> Iterator[Part]:
    """Yield the table as it fills. "results.estimated" lists the outputs and requirements that are to be simulated."""
    if not (solver.model.outputs or solver.model.requirements):
        has_gains = solver.model.states and not solver.model.has_clocks
        example = "output T = gain(a, b)" if has_gains else "output A = prob(up)"
        yield "results", remark("The outputs appear here. Add one, such as ", element("code", example))
        return
    sheet = ResultSheet(solver, scene.options)
    for _ in sheet.fill():
        yield "results", sheet.html()


def csv(solver: Solver, scene: Scene) -> str:
    sheet = ResultSheet(solver, scene.options)
    rows: list[list[str | float]] = [["output", "value", "error", "method"]]
    for name, output in solver.model.outputs.items():
        found = sheet.find(output)
        if isinstance(found, Result):
            rows.append([name, *map(json_number, found.scalars()), found.method])
        elif isinstance(found, FlowgraphError):
            rows.append([name, "", "", found.message])
    return csv_table(rows)


class ResultSheet:
    def __init__(self, solver: Solver, options: Mapping[str, str]) -> None:
        self._solver, self._model = solver, solver.model
        self._simulated: list[str] = json.loads(options.get("results.estimated") or "[]")
        self._is_uncertain = bool(options.get("results.uncertainty") and self._model.uncertain)
        self._outputs = list(self._model.outputs.values())[:_MOST_ROWS]
        self._requirements = self._model.requirements[:_MOST_ROWS]
        self._found: dict[str, Result | FlowgraphError | Html] = {}
        self._known: dict[sp.Expr, Result] = {}
        self._verdicts: dict[str, Verdict] = {}
        self._spreads: Mapping[str, Uncertainty] = {}
        self._notes: list[str] = []
        self._rows = {output.name: self._output_row(output) for output in self._outputs}

    def fill(self) -> Iterator[None]:
        """Work everything out, and yield whenever there is something new to show."""
        yield
        for output in self._outputs:
            self._found[output.name] = self.find(output)
            self._rows[output.name] = self._output_row(output)
            yield
        for requirement in self._requirements:
            self._verdicts[requirement.text] = self._judge(requirement)
            yield
        if self._is_uncertain:
            self._assess()
            self._rows = {output.name: self._output_row(output) for output in self._outputs}
            yield

    def find(self, output: Output) -> Result | FlowgraphError | Html:
        """Return an output's number, or why it has none, or what stands for a function."""
        solver, name, expr = self._solver, output.name, output.expression
        try:
            if expr is None:
                return tag("small", "Its argument is an index, so it needs a number.")
            if contains(expr, Spread) or solver.has_number(name):
                return self._number(expr, name, name in self._simulated)
            return self._function(output, expr)
        except FlowgraphError as error:
            return error

    def _number(self, expr: sp.Expr, text: str, is_simulated: bool) -> Result:
        if expr not in self._known:
            solver = self._solver
            if is_simulated:
                self._known[expr] = estimated(solver, expr, text, lambda text: simulate(solver, [text])[0])
            else:
                is_output = text in self._model.outputs and self._model.outputs[text].expression == expr
                self._known[expr] = solver.result(text) if is_output else solver.evaluate(expr, {}, text)
        return self._known[expr]

    def _function(self, output: Output, expr: sp.Expr) -> Html:
        """Return the formula at the parameters' values, as `solve` does, where that is quick and short."""
        model, solver = self._model, self._solver
        missing = solver.without_values(output.name)
        more = f" and {len(missing) - _MOST_NAMED} more" * (len(missing) > _MOST_NAMED)
        words = f"needs a value for {', '.join(missing[:_MOST_NAMED])}{more}" if missing else as_asked(output)
        shown = tag("small", words or "a function")
        if not (model.has_clocks or model.laws) and len(model.arrows) <= _MOST_FORMULA_ARROWS:
            formula, _ = solver.formula(model.valued(expr))
            if not formula.definitions and written_size(formula.expression) <= _LONGEST_FORMULA:
                shown = mathml(to_latex(formula.expression) + latex_conditions(formula))
        free = set(solver.evaluator.lowered(expr).missing(dict.fromkeys(output.arguments)))
        if not (free <= set(TRANSFORMS) and (free or output.arguments)):
            return shown
        plot = button("Plot", "plot.output", output.name, id=f"plot {output.name}", data_view="plot", class_="link")
        return together(tag("div", shown), plot)

    def _judge(self, requirement: Requirement) -> Verdict:
        is_simulated = requirement.text in self._simulated
        return verdict(self._solver, requirement, lambda side, text: self._number(side, text, is_simulated))

    def _assess(self) -> None:
        solved = (x for x, found in self._found.items() if isinstance(found, Result) and x not in self._simulated)
        verdicts = [found for text, found in self._verdicts.items() if text not in self._simulated]
        try:
            found = assess(Sampler(self._solver, None, 0, None), self._solver, list(solved), verdicts)
        except FlowgraphError as error:
            self._notes.append(error.message)
            return
        self._spreads = found.uncertainties
        self._verdicts |= {own.requirement: own for own in found.verdicts}
        self._notes += [line for spread in self._spreads.values() for line in spread.warnings]
        self._notes += [error.message for error in found.faults.values()]

    def html(self) -> Html:
        parts = [element("table", *self._rows.values(), class_="outputs")]
        if self._requirements:
            parts.append(element("table", *map(self._requirement_row, self._requirements), class_="requirements"))
        if hidden := sum(max(len(own) - _MOST_ROWS, 0) for own in (self._model.outputs, self._model.requirements)):
            parts.append(remark(f"{hidden:,} more are not shown."))
        return together(self._controls(), *parts, *map(page.note, self._notes))

    def _controls(self) -> Html:
        controls = []
        if self._model.has_clocks and (open_ := [x for x in self._without_numbers() if x not in self._simulated]):
            names = json.dumps([*self._simulated, *open_])
            controls.append(button("Estimate by simulation", "results.estimated", names, class_="primary"))
        elif self._simulated:
            controls += [tag("small", "Some of these are estimates."), button("Solve them", "results.estimated", "")]
        if self._model.uncertain:
            controls.append(switch("Uncertainty", "results.uncertainty", self._is_uncertain))
        return toolbar(*controls) if controls else Html()

    def _without_numbers(self) -> Iterator[str]:
        """Yield what is still being solved, or was refused in favour of the simulator."""
        for output in self._outputs:
            found = self._found.get(output.name)
            is_refused = isinstance(found, FlowgraphError) and (
                isinstance(found, LimitError) or "simulate" in f"{found.message} {found.hint}"
            )
            if found is None or is_refused:
                yield output.name
        for text in (requirement.text for requirement in self._requirements):
            if text not in self._verdicts or "simulate" in (self._verdicts[text].fault or ""):
                yield text

    def _output_row(self, output: Output) -> Html:
        heading = mathml(latex_heading(output.name, [x.name for x in output.arguments]))
        line = line_of(output.place, self._model.file)
        name = element("th", element("button", heading, data_line=line, class_="plain", title=as_asked(output) or None))
        match self._found.get(output.name):
            case None:
                cells = [element("td", "…", colspan=2, class_="pending")]
            case FlowgraphError() as error:
                cells = [element("td", fault(error), colspan=2)]
            case Result() as result:
                doubt = [] if result.is_accurate else [page.note("This misses the accuracy that its method aims for.")]
                spread = [_spread(self._spreads[output.name])] if output.name in self._spreads else []
                cells = [element("td", _number(result), *spread), element("td", tag("small", result.method), *doubt)]
            case shown:
                cells = [element("td", element("div", shown, class_="function"), colspan=2)]
        return element("tr", name, *cells, data_output=output.name)

    def _requirement_row(self, requirement: Requirement) -> Html:
        line, found = line_of(requirement.place, self._model.file), self._verdicts.get(requirement.text)
        stated = element("button", element("code", requirement.text), data_line=line, class_="plain")
        if found is None:
            return element("tr", element("th", "…", class_="pending"), element("td", stated))
        badge = tag("strong", found.outcome, kind=f"verdict {found.outcome.replace(' ', '-')}")
        values = ", ".join(f"{text} = {four_digits(*x.scalars())}" for text, x in found.results.items())
        about = " · ".join(filter(None, [found.reason, found.fault, values, found.odds]))
        return element("tr", element("th", badge), element("td", stated, element("div", tag("small", about))))


def _number(result: Result) -> Html:
    digits, _, error = str(result).partition(" ± ")
    return together(element("span", digits, class_="value"), element("span", error and f" ± {error}", class_="error"))


def _spread(found: Uncertainty) -> Html:
    low, high = (four_digits(found.quantiles[p], found.quantile_errors[p]) for p in (0.05, 0.95))
    words = f"mean {four_digits(found.mean, found.error)}; 90% of draws from {low} to {high}"
    return element("div", tag("small", words if found.varies else "certain"))
