"""The moves of one run, as a table and as a picture."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING

from flowgraph.display.grids import csv_table, one_line, text_table
from flowgraph.display.saving import Savable
from flowgraph.results import Json

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DIGITS = range(6, 18)  # of the times in a table: the fewest that keep different times apart


@dataclass(frozen=True)
class RunArrow:
    """An arrow of one copy of a part, which is called `pump#2` if the part has several.

    A flat model has "" for the `part`, and a rule also for its `source` and `target`. `cause` is the arrow's trigger:
    "rate", "now", "after life" or "on shock".
    """

    part: str
    source: str
    target: str
    cause: str
    event: str | None
    file: str
    line: int

    def __str__(self) -> str:
        return f"{self.part}: " * bool(self.part) + self.text + f" as {self.event}" * bool(self.event)

    @property
    def text(self) -> str:
        return f"{self.source} -> {self.target} {self.cause}" if self.source else f"rule {self.cause}"


@dataclass(frozen=True)
class TraceRow:
    """An `arrow` that was taken. The `on` arrows that follow it have the same `move`, which counts from 1."""

    move: int
    time: float
    arrow: RunArrow
    changes: Mapping[str, tuple[int, int]]  # each variable's value before and after


@dataclass(frozen=True, repr=False)
class Trace(Savable):
    """The `rows` of a run up to the time `end`, from the first `states` and `variables`. It prints as a table."""

    rows: Sequence[TraceRow]
    end: float
    states: Mapping[str, str]
    variables: Mapping[str, int]
    title: str
    file: str

    def __repr__(self) -> str:
        return f"<trace of {self.rows[-1].move if self.rows else 0:,} moves up to time {self.end:g}>"

    def __str__(self) -> str:
        times = sorted({row.time for row in self.rows})
        digits = next(n for n in _DIGITS if all(f"{a:.{n}g}" != f"{b:.{n}g}" for a, b in pairwise(times)))
        cells = [
            [one_line(f"{x:.{digits}g}" if isinstance(x, float) else str(x)) for x in row] for row in self._cells()
        ]
        used = [column for column in zip(*cells) if any(column[1:]) or not self.rows]
        return text_table(list(zip(*used)))

    def _cells(self) -> list[list[str | float]]:
        cells: list[list[str | float]] = [["move", "time", "part", "arrow", "event", "changes", "line"]]
        for row in self.rows:
            arrow, changes = row.arrow, ", ".join(f"{name} = {after}" for name, (_, after) in row.changes.items())
            line = arrow.line if arrow.file == self.file else f"{os.path.basename(arrow.file)}:{arrow.line}"
            cells.append([row.move, row.time, arrow.part, arrow.text, arrow.event or "", changes, line])
        return cells

    def as_json(self) -> dict[str, Json]:
        rows: list[Json] = [
            {"move": row.move, "time": row.time, **vars(row.arrow)}
            | {"changes": {name: list(values) for name, values in row.changes.items()}}
            for row in self.rows
        ]
        return {"states": dict(self.states), "variables": dict(self.variables), "rows": rows, "end": self.end}

    def figure(self) -> "Figure":
        """Return each part's state and each variable over time, as a Matplotlib figure."""
        from flowgraph.display.runs import state_chart

        lanes = {part: [(0.0, state)] for part, state in self.states.items()}
        curves = {name: [(0.0, float(value))] for name, value in self.variables.items()}
        for row in self.rows:
            if row.arrow.source != row.arrow.target:
                lanes[row.arrow.part].append((row.time, row.arrow.target))
            for name, (_, after) in row.changes.items():
                curves[name].append((row.time, after))
        return state_chart(lanes, curves, self.end, self.title)

    def csv(self) -> str:
        return csv_table(self._cells())
