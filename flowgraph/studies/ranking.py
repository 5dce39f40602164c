"""What ranked results share: their forms as a file, and their figures as cells."""

from abc import abstractmethod
from collections.abc import Iterator

from flowgraph.display.grids import csv_table
from flowgraph.display.saving import Savable
from flowgraph.results import Json, Result, earned_digits, json_number

_SIXTH_DIGIT = 1e-5  # relative; a table is read for its order, and CSV and JSON have all digits


class Ranking(Savable):
    """Its figure is a bar chart of the first entries."""

    @abstractmethod
    def _rows(self) -> Iterator[list[str | float]]:
        """Yield the headings of its CSV table, and then the rows."""

    def __repr__(self) -> str:
        return str(self)

    def csv(self) -> str:
        return csv_table(self._rows())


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
