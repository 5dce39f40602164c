"""Numbers on a grid, as a table for the terminal, as CSV and as JSON."""

import csv
import io
import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from flowgraph.errors import UsageError
from flowgraph.results import Json, earned_digits, json_number

PICTURES = ("svg", "png", "pdf")
_SUFFIXES = {".csv": "csv", ".json": "json", ".txt": "text"} | {f".{format}": format for format in PICTURES}
_FORMULA_STARTS = ("=", "+", "-", "@")


Point: TypeAlias = tuple[complex | str, ...]  # a text is the name of a case


class Band(NamedTuple):
    """The mean and the quantiles of an uncertain result at each point of a grid, with their standard errors."""

    mean: np.ndarray
    error: np.ndarray
    quantiles: Mapping[float, np.ndarray]
    quantile_errors: Mapping[float, np.ndarray]

    def as_json(self) -> dict[str, Json]:
        return {
            "mean": _json_entries(self.mean.tolist()),
            "error": _json_entries(self.error.tolist()),
            "quantiles": {str(p): _json_entries(x.tolist()) for p, x in self.quantiles.items()},
            "quantile_errors": {str(p): _json_entries(x.tolist()) for p, x in self.quantile_errors.items()},
        }


@dataclass(frozen=True, repr=False, eq=False)
class Grid:
    """Numbers on a grid. `values` and `errors` have an array for each expression, with an axis for each of `over`.

    Where a point failed they hold NaN, and `failures` maps its coordinates to the reason. `bands` has their
    uncertainty, if that was asked for.
    """

    over: Mapping[str, np.ndarray]
    values: Mapping[str, np.ndarray]
    errors: Mapping[str, np.ndarray]
    failures: Mapping[str, Mapping[Point, str]]
    bands: Mapping[str, Band] = field(default_factory=dict, kw_only=True)

    def points(self) -> list[Point]:
        """Return the coordinates of all points. The last name changes fastest."""
        return list(product(*(values.tolist() for values in self.over.values())))

    def _columns(self, text: str) -> list[tuple[str, np.ndarray, np.ndarray]]:
        """Return the heading, the values and the errors of an expression, and then those of its band."""
        columns = [(text, self.values[text], self.errors[text])]
        if band := self.bands.get(text):
            columns.append((f"{text} mean", band.mean, band.error))
            columns += [(f"{text} {p:.0%}", x, band.quantile_errors[p]) for p, x in band.quantiles.items()]
        return columns

    def __str__(self) -> str:
        """Return a row for each point. A value shows only the digits that its error leaves it, and at most ten."""
        numbers = [column for text in self.values for column in self._columns(text)]
        columns = [
            [
                "failed" if np.isnan(value) else earned_digits(value, max(error, _tenth_digit(value)))
                for value, error in zip(values.ravel().tolist(), errors.ravel().tolist())
            ]
            for _, values, errors in numbers
        ]
        rows = [[*map(coordinate, point), *cells] for point, *cells in zip(self.points(), *columns)]
        return text_table([[*self.over, *(one_line(heading) for heading, *_ in numbers)], *rows])

    def csv(self) -> str:
        """Return a row for each point, with all digits. A complex number takes two columns, and a failure is empty."""
        points = self.points()
        columns: list[tuple[str, list[str]]] = []
        for name, values in zip(self.over, np.meshgrid(*self.over.values(), indexing="ij")):
            is_text = values.dtype.kind == "U"
            columns += [(name, [*map(_as_cell, values.flat)])] if is_text else _number_columns(name, values)
        for text in self.values:
            for heading, values, errors in self._columns(text):
                columns += _number_columns(heading, values) + _number_columns(f"{heading} error", errors)
            if failures := self.failures[text]:
                columns.append((f"{text} failure", [_as_cell(failures.get(point, "")) for point in points]))
        table = io.StringIO()
        writer = csv.writer(table, lineterminator="\n")
        writer.writerow(_as_cell(heading) for heading, _ in columns)
        writer.writerows(zip(*(cells for _, cells in columns)))
        return table.getvalue()

    def as_json(self) -> dict[str, Json]:
        """Return the names' values, and for each expression nested lists with null where a point failed."""
        return {
            "over": {name: _json_entries(values.tolist()) for name, values in self.over.items()},
            "results": {
                text: {
                    "values": _json_entries(values.tolist()),
                    "errors": _json_entries(self.errors[text].tolist()),
                    "failures": [
                        {"at": dict(zip(self.over, map(_json_entries, point))), "reason": reason}
                        for point, reason in self.failures[text].items()
                    ],
                }
                | ({"uncertainty": self.bands[text].as_json()} if text in self.bands else {})
                for text, values in self.values.items()
            },
        }


def format_of(path: str | os.PathLike[str], formats: Collection[str] | None = None) -> str:
    """Return the format that a file's suffix stands for, if it is one of these."""
    known = {suffix: format for suffix, format in _SUFFIXES.items() if formats is None or format in formats}
    if (suffix := Path(path).suffix.lower()) not in known:
        raise UsageError(f"cannot tell what to write to {path}", hint=f"end its name with one of {' '.join(known)}")
    return known[suffix]


def csv_table(rows: Iterable[Iterable[str | float]]) -> str:
    """Return the rows as CSV, with all digits of the numbers."""
    table = io.StringIO()
    cells = ([_as_cell(x) if isinstance(x, str) else repr(x).removesuffix(".0") for x in row] for row in rows)
    csv.writer(table, lineterminator="\n").writerows(cells)
    return table.getvalue()


def one_line(text: str) -> str:
    return " ".join(text.split())


def coordinate(x: complex | str) -> str:
    """Return a value of a varied name, with no more digits than it has.

    >>> coordinate(3.0), coordinate(2.5j), coordinate(1 - 2j)
    ('3', '2.5j', '1-2j')
    """
    if isinstance(x, str):
        return one_line(x)
    if not x.imag:
        return f"{x.real:.10g}"
    return f"{x.real:.10g}{x.imag:+.10g}j" if x.real else f"{x.imag:.10g}j"


def point_text(names: Sequence[str], point: Sequence[complex | str]) -> str:
    return ", ".join(f"{name} = {coordinate(x)}" for name, x in zip(names, point))


def text_table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _tenth_digit(value: complex) -> float:
    return 1e-9 * abs(value) if np.isfinite(value) else 0.0


def _number_columns(heading: str, values: np.ndarray) -> list[tuple[str, list[str]]]:
    parts = {" real": values.real, " imag": values.imag} if np.iscomplexobj(values) else {"": values}
    failed = np.isnan(values).ravel().tolist()
    return [
        (heading + suffix, ["" if gap else repr(x).removesuffix(".0") for x, gap in zip(part.ravel().tolist(), failed)])
        for suffix, part in parts.items()
    ]


def _as_cell(text: str) -> str:
    """Return text that a spreadsheet will not run as a formula."""
    text = one_line(text)
    return "'" + text if text.startswith(_FORMULA_STARTS) else text


def _json_entries(entry: str | complex | list[complex] | list[list[complex]]) -> Json:
    if isinstance(entry, str):
        return entry
    if isinstance(entry, list):
        return [_json_entries(item) for item in entry]
    return None if np.isnan(entry) else json_number(entry)
