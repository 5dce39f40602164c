"""Numbers on a grid, as a table for the terminal, as CSV and as JSON."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from flowgraph.results import Json, earned_digits, json_number

_FORMULA_STARTS = ("=", "+", "-", "@")


@dataclass(frozen=True, repr=False, eq=False)
class Grid:
    """Numbers on a grid. `values` and `errors` have an array for each expression, with an axis for each of `over`.

    Where a point failed they hold NaN, and `failures` maps its coordinates to the reason.
    """

    over: Mapping[str, np.ndarray]
    values: Mapping[str, np.ndarray]
    errors: Mapping[str, np.ndarray]
    failures: Mapping[str, Mapping[tuple[complex, ...], str]]

    def points(self) -> list[tuple[complex, ...]]:
        """Return the coordinates of all points. The last name changes fastest."""
        return list(product(*(values.tolist() for values in self.over.values())))

    def __str__(self) -> str:
        """Return a row for each point. A value shows only the digits that its error leaves it, and at most ten."""
        columns = [
            [
                "failed" if np.isnan(value) else earned_digits(value, max(error, _tenth_digit(value)))
                for value, error in zip(values.ravel().tolist(), self.errors[text].ravel().tolist())
            ]
            for text, values in self.values.items()
        ]
        rows = [[*map(coordinate, point), *cells] for point, *cells in zip(self.points(), *columns)]
        return text_table([[*self.over, *map(one_line, self.values)], *rows])

    def csv(self) -> str:
        """Return a row for each point, with all digits. A complex number takes two columns, and a failure is empty."""
        points = self.points()
        columns: list[tuple[str, list[str]]] = []
        for name, values in zip(self.over, np.meshgrid(*self.over.values(), indexing="ij")):
            columns += _number_columns(name, values)
        for text, values in self.values.items():
            columns += _number_columns(text, values) + _number_columns(f"{text} error", self.errors[text])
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
                        {"at": dict(zip(self.over, map(json_number, point))), "reason": reason}
                        for point, reason in self.failures[text].items()
                    ],
                }
                for text, values in self.values.items()
            },
        }


def one_line(text: str) -> str:
    return " ".join(text.split())


def coordinate(x: complex) -> str:
    """Return a value of a varied name, with no more digits than it has.

    >>> coordinate(3.0), coordinate(2.5j), coordinate(1 - 2j)
    ('3', '2.5j', '1-2j')
    """
    if not x.imag:
        return f"{x.real:.10g}"
    return f"{x.real:.10g}{x.imag:+.10g}j" if x.real else f"{x.imag:.10g}j"


def point_text(names: Sequence[str], point: Sequence[complex]) -> str:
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


def _json_entries(entry: complex | list[complex] | list[list[complex]]) -> Json:
    if isinstance(entry, list):
        return [_json_entries(item) for item in entry]
    return None if np.isnan(entry) else json_number(entry)
