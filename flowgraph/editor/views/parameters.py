"""The choice of a case, and a slider and a field for each parameter. They act as `--case` and `--set` do."""

import math
from collections.abc import Iterator
from itertools import islice

import sympy as sp

from flowgraph.display.page import Html, mathml
from flowgraph.editor.markup import Part, choice, element, remark, together
from flowgraph.editor.scene import Scene
from flowgraph.errors import FlowgraphError
from flowgraph.expressions import Node, contains, to_text
from flowgraph.expressions.latex import latex_name
from flowgraph.language.cases import cases_in
from flowgraph.solver import Solver
from flowgraph.studies.variables import stage_counts

_MOST_SHOWN = 200
_ROUND = (1, 1.1, 1.2, 1.3, 1.4, 1.5, 1.6, 1.8, 2, 2.2, 2.5, 2.8, 3, 3.5, 4, 4.5, 5, 5.5, 6, 7, 8, 9)  # in each decade
_REACH = 10  # a slider goes from a tenth of the value to ten times it
_MOST_STEPS = 40  # of a whole number's slider
_SHARES = 0.1, 1  # a value between these is most often a probability


def controls(written: Solver, scene: Scene) -> Iterator[Part]:
    """Yield the controls at the text's own values. The page puts the settings in, so no slider in use is replaced."""
    model, cases = written.model, written.cases
    plain = next((case for case in cases if not cases_in(scene.source())[case]), "")
    yield "cases", choice("Case", "case", dict(zip(cases, cases)), written.case or plain) if cases else ""
    names = numeric_parameters(written)
    more = [remark(f"{len(names) - _MOST_SHOWN:,} more are not shown.")] if len(names) > _MOST_SHOWN else []
    yield "parameters", together(*(_row(written, x, model.parameters[x]) for x in islice(names, _MOST_SHOWN)), *more)


def numeric_parameters(solver: Solver) -> list[sp.Symbol]:
    """Return the parameters, without the arguments of outputs that have no value."""
    model = solver.model
    arguments = {x for output in model.outputs.values() for x in output.arguments if x not in model.values}
    return [x for x in model.parameters if x not in arguments]


def _row(solver: Solver, x: sp.Symbol, meaning: str) -> Html:
    value, stops = value_of(solver, x), stops_of(solver, x)
    default = solver.model.values.get(x)
    is_plain = value is not None and default is not None and default.is_number
    text = "" if default is None else f"{value:.12g}" if is_plain else to_text(default)
    slider = element("input", type="range", max=len(stops) - 1, aria_label=f"{x.name}, slider", id=f"slider {x.name}")
    entry = element("input", aria_label=x.name, id=f"field {x.name}", placeholder="no value", autocomplete="off")
    reset = element("button", "↺", aria_label=f"Reset {x.name}", title="Back to the text's value", class_="quiet")
    label = element("div", mathml(latex_name(x.name)), element("small", meaning), title=meaning or None)
    numbers = " ".join(f"{stop:.12g}" for stop in stops)
    data = {"data_name": x.name, "data_written": text, "data_value": value, "data_stops": numbers}
    return element("div", label, slider, entry, reset, class_="parameter", **data)


def value_of(solver: Solver, x: sp.Symbol) -> float | None:
    """Return a parameter's value, if it is a finite real number."""
    value = solver.model.valued(x)
    if value.free_symbols or not (contains(value, Node) or value.is_real):
        return None
    try:
        number = solver.evaluate(value, {}).scalars()[0] if contains(value, Node) else float(value)
    except FlowgraphError:
        return None
    return number if isinstance(number, float) and math.isfinite(number) else None


def is_count(solver: Solver, x: sp.Symbol) -> bool:
    """Whether a parameter is a whole number that shapes the graph or a law."""
    model = solver.model
    return bool(model.valued(x).is_Integer) and (x in model.shaping or x in stage_counts(model))


def stops_of(solver: Solver, x: sp.Symbol) -> list[float]:
    """Return round values about the parameter's own, in rising order. They are whole if it counts something."""
    value = 1.0 if (own := value_of(solver, x)) is None else own
    if is_count(solver, x):
        low, high = (1 if value > 0 else int(2 * value)), int(max(2 * value, value + 5))
        return sorted({value, *range(low, high + 1, max((high - low) // _MOST_STEPS, 1))})
    if value == 0 or _SHARES[0] <= value < _SHARES[1]:
        return sorted({value, *(k / 100 for k in range(101))})
    size = abs(value)
    decade = math.floor(math.log10(size))
    sizes = (float(f"{digits}e{power}") for power in range(decade - 1, decade + 2) for digits in _ROUND)
    return sorted({value, *(math.copysign(x, value) for x in sizes if 1 / _REACH <= round(x / size, 9) <= _REACH)})
