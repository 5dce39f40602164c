"""What ranked results share: their forms as a file, and their figures as cells."""

import json
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING

from flowgraph.display.grids import csv_table, format_of
from flowgraph.files import write_whole
from flowgraph.results import Json, Result, earned_digits, json_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIXTH_DIGIT = 1e-5  # relative; a table is read for its order, and CSV and JSON have all digits


class Ranking(ABC):
    """`str` gives it as a table."""

    @abstractmethod
    def as_json(self) -> dict[str, Json]: ...

    @abstractmethod
    def _rows(self) -> Iterator[list[str | float]]:
        """Yield the headings of its CSV table, and then the rows."""

    @abstractmethod
    def figure(self) -> "Figure":
        """Return a bar chart of the first entries."""

    def __repr__(self) -> str:
        return str(self)

    def csv(self) -> str:
        return csv_table(self._rows())

    def rendered(self, format: str) -> str | bytes:
        """Return the content of a file: "text", "csv", "json", "svg", "png" or "pdf"."""
        if format == "json":
            return json.dumps(self.as_json(), indent=2, ensure_ascii=False) + "\n"
        if format in ("text", "csv"):
            return self.csv() if format == "csv" else f"{self}\n"
        from flowgraph.display.plot import picture

        return picture(self.figure(), format_of(f"plot.{format}"))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a table or a bar chart, whole or not at all. The file's suffix says which."""
        write_whole(path, self.rendered(format_of(path)))


def cell(result: Result | None) -> str:
    """Return a result to six digits, or to fewer if its error leaves fewer."""
    if result is None:
        return "none"
    value, error = result.scalars()
    return earned_digits(value, max(error, _SIXTH_DIGIT * abs(value)))


def numbers_of(result: Result | None) -> list[str | float]:
    """Return the value and the error for a row of CSV."""
    return [json_number(x) for x in result.scalars()] if result else ["", ""]


def json_of(name: str, result: Result | None) -> dict[str, Json]:
    value, error = numbers_of(result) if result else (None, None)
    return {name: value, f"{name}_error": error}
