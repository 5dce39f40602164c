"""Expressions at each combination of the values of one or two names, and the ranges that `--over` gives them."""

import cmath
import math
import re
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from flowgraph.display.grids import Band, Grid, Point, point_text
from flowgraph.display.saving import Savable
from flowgraph.errors import AccuracyWarning, FlowgraphError, ModelError, ModelWarning, SolveError, UsageError
from flowgraph.expressions import Spread, contains
from flowgraph.language import Declarations
from flowgraph.language.expressions import Builder
from flowgraph.language.namespace import Namespace
from flowgraph.language.settings import read_text_setting
from flowgraph.results import Result
from flowgraph.solver import Solver
from flowgraph.studies.batches import evaluate
from flowgraph.studies.draws import Sampler
from flowgraph.studies.points import Numbers, StudiedExpression
from flowgraph.studies.uncertainty import LEVELS, along
from flowgraph.studies.variables import Variables, by_model_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CASE = "case"  # the name whose values may be design options
MAX_POINTS = 1_000_000
_FORMS = "write T=1..20, T=0.1..100:log, T=1..20:40 for 40 points, or n=1,2,5"
_SAME_PHASE = 1e-12  # radians; the ends of a log scale lie on one ray from 0, but for rounding
_TIDY_DECIMALS = 14  # after the leading digit; one fewer than the digit that rounding touches


@dataclass(frozen=True, repr=False, eq=False)
class Sweep(Grid, Savable):
    """The `values`, `errors` and `failures` by expression. It prints as a table.

    `warnings` says where an expression misses the accuracy that its method aims for, or a band is in doubt. `steps` are
    the names that number the terms of a sequence, which is drawn as stems.
    """

    warnings: Sequence[str]
    title: str | None
    descriptions: Mapping[str, str]
    steps: Collection[str] = ()

    def __repr__(self) -> str:
        sizes = " and ".join(f"{len(values)} values of {name}" for name, values in self.over.items())
        return f"<sweep of {', '.join(self.values)} over {sizes}>"

    def figure(self) -> "Figure":
        """Return curves or heat maps, as a Matplotlib figure."""
        from flowgraph.display.plot import figure

        return figure(self, self.title, self.descriptions, self.steps)


def sweep(
    solver: Solver,
    expressions: Sequence[str],
    over: Mapping[str, Iterable[complex] | Iterable[str]],
    *,
    executor: Executor | None = None,
    sampler: Sampler | None = None,
) -> Sweep:
    """Return the expressions, or every output that has a number, at each combination of the values in `over`.

    The values of "case" may be the names of cases. A `sampler` adds each result's band of uncertainty.
    """
    axes = _checked_axes(solver, over)
    of_cases = [name for name, values in axes.items() if values.dtype.kind == "U"]
    solvers = [solver.in_case(case) for case in axes[CASE].tolist()] if of_cases else [solver]
    ranges = {name: values for name, values in axes.items() if name not in of_cases}
    sample = {name: values[-1].item() for name, values in ranges.items()}
    terms = [StudiedExpression(text) for text in expressions or outputs_with_numbers(solvers[0], sample)]
    varied = [Variables(own, terms, sample) for own in solvers]
    for variables in varied:
        variables.require_values()
        variables.refuse_early(terms, {name: np.sort(values)[[0, -1]].tolist() for name, values in ranges.items()})
    for name in ranges:
        if not any(variables.is_used(name) for variables in varied):
            warnings.warn(f"no result of this sweep depends on {name}", ModelWarning, stacklevel=3)
    columns = {name: grid.ravel() for name, grid in zip(ranges, np.meshgrid(*ranges.values(), indexing="ij"))}
    count = math.prod(map(len, ranges.values()))
    points = list(product(*(values.tolist() for values in axes.values())))

    def gridded(by_case: Sequence[np.ndarray]) -> np.ndarray:
        return np.stack(by_case, axis=list(axes).index(CASE) if of_cases else 0).reshape([*map(len, axes.values())])

    parts = [evaluate(variables, columns, count, executor, "sweeping") for variables in varied]
    found = {term.text: Numbers(*map(gridded, zip(*(part[term] for part in parts)))) for term in terms}
    if all(numbers.failures.all() for numbers in found.values()):
        raise SolveError(f"no point of the sweep has a value: {found[terms[0].text].failures.flat[0]}")
    values, errors, failures, doubts = {}, {}, {}, []
    for text, numbers in found.items():
        values[text] = numbers.values if numbers.values.imag.any() else numbers.values.real
        errors[text] = numbers.errors
        failures[text] = {points[k]: numbers.failures.flat[k] for k in np.flatnonzero(numbers.failures)}
        if not numbers.is_accurate.all():
            worst = np.argmax(np.where(numbers.is_accurate, -1, numbers.errors))
            doubts.append(
                f"{text} misses the accuracy that its method aims for: at {point_text(list(axes), points[worst])}"
                f" it is only known as {Result(values[text].flat[worst].item(), numbers.errors.flat[worst].item(), '')}"
            )
    bands = {}
    spreads = [along(sampler, own, terms, columns) for own in solvers] if sampler else []
    for term in terms if sampler else ():
        bands[term.text], doubt = _band(gridded([spread[term] for spread in spreads]), list(axes), points)
        doubts += doubt
    for line in doubts:
        warnings.warn(line, AccuracyWarning, stacklevel=3)
    descriptions = {x.name: words for x, words in solver.model.parameters.items() if x.name in ranges}
    steps = tuple(filter(varied[0].is_step, ranges))
    return Sweep(axes, values, errors, failures, doubts, solver.model.title, descriptions, steps, bands=bands)


def _band(spreads: np.ndarray, names: Sequence[str], points: Sequence[Point]) -> tuple[Band, list[str]]:
    """Return the band from each point's `Uncertainty` or None, and the warnings at the point with most failed draws."""

    def shaped(numbers: list[float | None]) -> np.ndarray:
        return np.array(numbers, float).reshape(spreads.shape)

    band = Band(
        shaped([x and x.mean for x in spreads.flat]),
        shaped([x and x.error for x in spreads.flat]),
        {p: shaped([x and x.quantiles[p] for x in spreads.flat]) for p in LEVELS},
        {p: shaped([x and x.quantile_errors[p] for x in spreads.flat]) for p in LEVELS},
    )
    doubtful = [(x, point) for x, point in zip(spreads.flat, points) if x and x.warnings]
    if not doubtful:
        return band, []
    worst, point = max(doubtful, key=lambda pair: pair[0].failed)
    others = f" and {len(doubtful) - 1} more points" * (len(doubtful) > 1)
    return band, [f"at {point_text(names, point)}{others}, {line}" for line in worst.warnings]


def outputs_with_numbers(solver: Solver, sample: Mapping[str, complex]) -> list[str]:
    """Return the outputs that need no value beside the model's and those of the sample's names."""
    if not solver.model.outputs:
        return solver.plain_outputs()
    lacking = {}
    for name, output in solver.model.outputs.items():
        if output.expression is not None and contains(output.expression, Spread):
            continue
        with suppress(ModelError):  # an argument is an index, and has no value
            lacking[name] = Variables(solver, [StudiedExpression(name)], sample).missing(StudiedExpression(name))
    return [name for name, missing in lacking.items() if not missing] or list(solver.model.outputs)


def _checked_axes(solver: Solver, over: Mapping[str, Iterable[complex] | Iterable[str]]) -> dict[str, np.ndarray]:
    if not isinstance(over, Mapping) or len(over) not in (1, 2):
        raise UsageError("a sweep varies one name or two", hint="give the others a value with --set")
    axes = {}
    for name, given in by_model_name(solver, over).items():
        items = list(given) if isinstance(given, Iterable) and not isinstance(given, str | np.ndarray) else given
        if name == CASE and isinstance(items, list | np.ndarray) and all(isinstance(item, str) for item in items):
            if not len(items):
                raise UsageError("the model has no cases", hint='add one, as in: case "Two crews" set crews = 2')
            axes[name] = np.array(items)
            continue
        try:
            values = np.array(items, complex)
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.ndim != 1 or not values.size or np.isnan(values).any():
            raise UsageError(f"the values of {name} must be a sequence of numbers", hint="such as [1, 2, 5]")
        axes[name] = values if values.imag.any() else values.real
    if (count := math.prod(map(len, axes.values()))) > MAX_POINTS:
        raise UsageError(f"a sweep takes at most {MAX_POINTS:,} points, and this has {count:,}")
    return axes


@dataclass(frozen=True)
class Range:
    """The values of one name, as `--over` gives them. The `numbers` are two ends, or with `is_list` all the values."""

    name: str
    numbers: Sequence[complex]
    is_list: bool = False
    is_log: bool | None = None
    points: int | None = None

    def values(self, points: int, is_log: bool, is_whole: bool) -> np.ndarray:
        """Return the values. `points` and `is_log` count where the range does not give its own."""
        if self.is_list:
            return np.array(self.numbers)
        low, high = self.numbers
        is_log = is_log if self.is_log is None else self.is_log
        if is_log and (low == 0 or high == 0 or abs(cmath.phase(high / low)) > _SAME_PHASE):
            hint = "start above 0, or put :log after only the range that needs it"
            raise UsageError(f"a log scale for {self.name} cannot reach or cross 0", hint=hint)
        values = (np.geomspace if is_log else np.linspace)(low, high, self.points or points)
        if is_whole:
            return np.array(list(dict.fromkeys(np.round(values.real))))
        # 0.30000000000000004 would lie on the wrong side of a jump at 0.3.
        values[1:-1] = [_round_off(x, abs(x) if is_log else max(abs(low), abs(high))) for x in values[1:-1].tolist()]
        return values


def _round_off(x: complex, size: float) -> complex:
    decimals = _TIDY_DECIMALS - int(np.floor(np.log10(size)))
    return complex(round(x.real, decimals), round(x.imag, decimals)) if x.imag else round(x.real, decimals)


def read_range(text: str) -> Range:
    """Return the range in text such as `T=1..20`, `T=0.1..100:log:30` or `n=1,2,5`.

    >>> read_range("T=1/10..100:log:4").values(50, False, False).tolist()
    [0.1, 1.0, 10.0, 100.0]
    """
    name, _, rest = (part.strip() for part in text.partition("="))
    body, *options = (part.strip() for part in rest.split(":"))
    ends = body.split("..")
    scales = [option == "log" for option in options if option in ("log", "linear")]
    counts = [int(option) for option in options if re.fullmatch(r"[0-9]{1,12}", option)]
    has_odd_option = len(scales[:1] + counts[:1]) < len(options) or (options and len(ends) == 1)
    if not (name and body) or len(ends) > 2 or has_odd_option:
        raise UsageError(f"cannot read --over {text}", hint=_FORMS)
    if len(ends) == 1:
        return Range(name, [_number(name, item) for item in re.split(r",(?![^()]*\))", body)], is_list=True)
    low, high = (_number(name, end) for end in ends)
    if low == high or not cmath.isfinite(high - low):
        raise UsageError(f"the range of {name} needs two different, finite ends", hint=_FORMS)
    if counts and not 2 <= counts[0] <= MAX_POINTS:
        raise UsageError(f"a range takes from 2 to {MAX_POINTS:,} points, not {counts[0]}")
    return Range(name, [low, high], False, scales[0] if scales else None, counts[0] if counts else None)


def _number(name: str, text: str) -> complex:
    try:
        tree, scope = read_text_setting(name, text)
        exact = Builder(Namespace(Declarations())).build(tree, scope)
        number = complex(*map(float, exact.as_real_imag()))  # complex(exact) would round twice
    except (FlowgraphError, TypeError):
        raise UsageError(f"'{text.strip()}' in the values of {name} is not a number", hint=_FORMS) from None
    return number if number.imag else number.real
