"""An output over time, frequency or a parameter, as `sweep` draws it."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import sympy as sp
from matplotlib.figure import Figure

from flowgraph.display import page, plot
from flowgraph.display.page import Html
from flowgraph.editor.markup import Part, choice, element, field, remark, switch, together
from flowgraph.editor.scene import Scene
from flowgraph.editor.views.parameters import is_count, numeric_parameters, stops_of
from flowgraph.errors import SolveError
from flowgraph.expressions import Coefficient, Measure, s, substitute, to_text, walk
from flowgraph.expressions.names import identifier
from flowgraph.language.declarations import Output
from flowgraph.measures import Meaning
from flowgraph.solver import Solver
from flowgraph.studies.curves import curve
from flowgraph.studies.sweep import CASE, Sweep, read_range, sweep
from flowgraph.studies.variables import is_step_of

_POINTS, _POINTS_OF_RESPONSE, _POINTS_OF_PARAMETER = 81, 321, 25  # each value of a parameter may need its own solve
_MOST_CHOICES = 200
_PIXELS_PER_INCH = 86  # at which Matplotlib's letters are as large as the page's
_MARGIN, _CONTROLS_HEIGHT, _LEAST_WIDTH, _LEAST_HEIGHT = 0.38, 0.3, 5.0, 1.3  # inches; the last is of one panel
TRANSFORMS = (s.name, "z")


def view(solver: Solver, scene: Scene) -> Iterator[Part]:
    if not any(output.expression is not None for output in solver.model.outputs.values()):
        yield "plot-controls", ""
        yield "plot", remark("Add an output to plot it.")
        return
    request = PlotRequest(solver, scene.options)
    yield "plot-controls", request.controls()
    found = request.swept()
    yield "plot-controls", request.controls(found)
    notes = list(found.warnings)
    for failures in filter(None, found.failures.values()):
        notes.append(f"There is no value at {len(failures)} of the points: {next(iter(failures.values()))}")
    drawn, (width, height) = replace(found, title=None).figure(), pane_size(scene.options["plot.size"])
    picture = fitted(drawn, width, max(height - _CONTROLS_HEIGHT, _LEAST_HEIGHT * len(drawn.axes)))
    yield "plot", together(picture, *map(page.note, notes))


def swept(solver: Solver, options: Mapping[str, str]) -> Sweep:
    solver.plain_outputs()  # which tells if there is none
    return PlotRequest(solver, options).swept()


def pane_size(pixels: str) -> tuple[float, float]:
    """Return the inches that a figure has in a pane of this size, such as "800 300"."""
    width, height = (float(x) / _PIXELS_PER_INCH - _MARGIN for x in pixels.split())
    return max(width, _LEAST_WIDTH), height


def fitted(drawn: Figure, width: float, height: float) -> Html:
    drawn.set_size_inches(width, height)
    return element("div", page.figure(plot.picture(drawn, "svg")), style=f"max-width: {width * _PIXELS_PER_INCH:.0f}px")


def _as_function(solver: Solver, output: Output) -> Output | None:
    """Return an output as a function of its own argument, of s or z, or of the time where it has the long run."""
    if output.arguments or (expr := output.expression) is None:
        return output
    for name in solver.evaluator.lowered(expr).missing({}):
        if name in TRANSFORMS:
            return replace(output, arguments=(sp.Symbol(name),))
    measures = {node for node in walk(expr) if isinstance(node, Measure)}
    t, is_long_run = (
        sp.Symbol("t"),
        all(x.kind.takes(Meaning.TIME) and not (x.arguments or x.bindings) for x in measures),
    )
    if measures and is_long_run and t not in solver.model.values and t.name not in solver.model.outputs:
        in_time = substitute(expr, {node: node.about(node.question.kind, t) for node in measures})
        return Output(to_text(in_time), (t,), in_time)
    return None


class PlotRequest:
    """What the controls ask for. Each name has options of its own for its range, so none is carried over to another."""

    def __init__(self, solver: Solver, options: Mapping[str, str]) -> None:
        self._solver, self._options, model = solver, options, solver.model
        self._outputs = {name: x for name, x in model.outputs.items() if x.expression is not None}
        usual = next((x for x in self._outputs.values() if x.arguments), next(iter(self._outputs.values())))
        self._output = self._outputs.get(options.get("plot.output", ""), usual)
        function = _as_function(solver, self._output)
        own = function.arguments[0].name if function else None
        self._axes = {own: self._title_of(own)} if own else {}
        self._axes |= {x.name: x.name for x in numeric_parameters(solver)[:_MOST_CHOICES] if x.name != own}
        asked = options.get(f"plot.over {self._output.name}", "")
        # A long-run result is more often wanted over a parameter, and its curve in time may be slow.
        is_long_run = function is not None and function.name != self._output.name
        self._over = asked if asked in self._axes else [*self._axes, ""][is_long_run and len(self._axes) > 1]
        self._function = function if self._over == own else None  # or else it is plotted over a parameter
        self._is_response = self._function is not None and self._axes[self._over] == "frequency"
        arguments = function.arguments if function and function.name == self._output.name else ()
        self._open = [x.name for x in arguments if x.name != self._over and x not in model.values]

    def _title_of(self, argument: str) -> str:
        model = self._solver.model
        if argument in TRANSFORMS:
            return argument if model.has_clocks or model.laws else "frequency"
        return "time" if argument == "t" else argument

    def _given(self, option: str, name: str | None = None) -> str:
        return self._options.get(f"plot.{option} {name or self._over}", "").strip()

    def _is_log(self) -> bool:
        if f"plot.log {self._over}" in self._options:
            return bool(self._given("log"))
        if self._function:
            return self._is_response and self._over == s.name
        x = sp.Symbol(self._over)
        return stops_of(self._solver, x)[0] > 0 and not is_count(self._solver, x)

    def swept(self) -> Sweep:
        if not self._over:
            raise SolveError(f"{self._output.name} has nothing to vary", hint="declare a param, or give it an argument")
        values = {name: self._given("at", name) for name in self._open if self._given("at", name)}
        solver, x = self._solver.setting(values, [self._output.name]), sp.Symbol(self._over)
        by_case = {CASE: solver.cases} if solver.cases and self._options.get("plot.cases") else {}
        if self._function is None:
            if lacking := [name for name in self._open if name not in values]:
                raise SolveError(f"give {lacking[0]} a value in the field above")
            stops = stops_of(solver, x)
            points = self._points(stops[0], stops[-1], _POINTS_OF_PARAMETER, is_whole=is_count(solver, x))
            return sweep(solver, [self._output.name], {self._over: points, **by_case})
        count = _POINTS_OF_RESPONSE if self._is_response else _POINTS
        is_step = any(isinstance(node, Coefficient) and is_step_of(node, x) for node in walk(self._function.expression))
        if self._given("from") and self._given("to") and not self._open:  # no range need be sought
            points = self._points(0, 0, count, is_whole=is_step)
            return sweep(solver, [self._function.name], {self._over: points, **by_case})
        natural = curve(solver, self._function)
        over = dict(natural.over)
        if any(f"plot.{option} {self._over}" in self._options for option in ("from", "to", "log")):
            over[self._over] = self._points(*self._ends(natural), count, is_whole=is_step)
        elif not by_case:
            return natural
        return sweep(solver, [self._function.name], {**over, **by_case})

    def _points(self, low: float, high: float, count: int, *, is_whole: bool) -> np.ndarray:
        """Return the points between these ends, or between those that are given. Of z, they are angles."""
        low = high / count if self._is_log() and low == 0 else low
        ends = f"{identifier(self._over)}={self._given('from') or low}..{self._given('to') or high}"
        values = read_range(ends).values(count, self._is_log(), is_whole)
        return (1j * values if self._over == s.name else np.exp(1j * values)) if self._is_response else values

    def _ends(self, found: Sweep) -> tuple[float, float]:
        ends = found.over[self._over][[0, -1]]
        low, high = (
            (ends.imag if self._over == s.name else np.angle(ends)) if self._is_response else ends.real
        ).tolist()
        return low, high

    def controls(self, found: Sweep | None = None) -> Html:
        """Return the controls. An end of the range that is not given shows that of the sweep."""
        over, (low, high) = self._over, (f"{end:.6g}" for end in self._ends(found)) if found else ("", "")
        headings = {name: output.heading for name, output in list(self._outputs.items())[:_MOST_CHOICES]}
        controls = [choice("", "plot.output", headings, self._output.name, "Output to plot")]
        if over:
            controls += [
                choice("over", f"plot.over {self._output.name}", self._axes, over),
                field("from", f"plot.from {over}", self._given("from"), low),
                field("to", f"plot.to {over}", self._given("to"), high),
                switch("Log", f"plot.log {over}", self._is_log()),
            ]
        controls += [field(f"{name} =", f"plot.at {name}", self._given("at", name)) for name in self._open]
        if self._solver.cases:
            controls.append(switch("All cases", "plot.cases", bool(self._options.get("plot.cases"))))
        return together(*controls)
