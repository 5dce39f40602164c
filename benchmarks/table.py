"""The figures as a Markdown table."""

from collections.abc import Iterable
from typing import NamedTuple

from benchmarks.harness import Measurement

_HEADINGS = ("Work", "Time", "Memory", "Against", "Time", "Memory", "Ratio")


class Row(NamedTuple):
    """`other` is None if the work stands alone, or if the peer that it needs is missing."""

    work: str
    own: Measurement
    against: str = ""
    other: Measurement | None = None
    ratio: str = ""


def figure(number: float) -> str:
    """Return two significant digits or the whole number, without an exponent."""
    return f"{number:,.0f}" if number >= 9.95 else f"{number:#.2g}"


def ratio(above: float, below: float) -> float:
    return above / below if below else float("inf")


def faster(work: str, own: Measurement, against: str, other: Measurement | None) -> Row:
    """Return a row that says how many times as fast the work is as the other."""
    return Row(work, own, against, other, f"{figure(ratio(other.seconds, own.seconds))}× as fast" if other else "")


def slower(work: str, own: Measurement, against: str, other: Measurement | None) -> Row:
    """Return a row that says how many times the other's time the work takes."""
    return Row(work, own, against, other, f"{figure(ratio(own.seconds, other.seconds))}× the time" if other else "")


def _cost(measurement: Measurement | None) -> tuple[str, str]:
    if measurement is None:
        return "", ""
    seconds = measurement.seconds
    time = f"{figure(seconds)} s" if seconds >= 0.9995 else f"{figure(1000 * seconds)} ms"
    return time, f"{measurement.memory / 1e6:,.0f} MB" if measurement.memory else ""


def _cells(row: Row) -> tuple[str, ...]:
    compared = "skipped" if row.against and not row.other else row.ratio
    return row.work, *_cost(row.own), row.against, *_cost(row.other), compared


def table(rows: Iterable[Row]) -> str:
    lines = [_HEADINGS, *map(_cells, rows)]
    widths = [max(map(len, column)) for column in zip(*lines)]
    lines.insert(1, tuple("-" * width for width in widths))
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
