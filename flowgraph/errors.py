"""The exceptions and warnings that flowgraph raises."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches

_EXCERPT_WIDTH = 100
_MOST_NOTES = 6


@dataclass(frozen=True)
class Place:
    """A position in a text, or a span that starts there. Lines and columns count from 1."""

    file: str
    line: int
    column: int
    text: str = ""  # the line itself
    end: tuple[int, int] | None = field(default=None, compare=False, repr=False)  # the line and column just after it
    # What led here, from the inside out: the cell that was read, the line that used the block, the import.
    notes: tuple[tuple[str, "Place"], ...] = field(default=(), compare=False, repr=False)

    def with_notes(self, *notes: tuple[str, "Place"]) -> "Place":
        return replace(self, notes=(*self.notes, *notes))

    def describe(self, severity: str, message: str, hint: str | None = None) -> "Described":
        """Return `file:line:column: severity: message`, with the line, a caret, the hint and the notes."""
        lines = [f"{self.file}:{self.line}:{self.column}: {severity}: {message}"]
        if self.text.strip():
            first = max(0, self.column - 1 - _EXCERPT_WIDTH * 2 // 3) if len(self.text) > _EXCERPT_WIDTH else 0
            excerpt = "".join(c if c.isprintable() else " " for c in self.text[first : first + _EXCERPT_WIDTH])
            lines += [f"    {excerpt.rstrip()}", "    " + " " * (self.column - 1 - first) + "^"]
        lines += [f"    {hint}"] if hint else []
        notes: list[str] = [place.describe("note", note) for note, place in self.notes]
        if len(notes) > _MOST_NOTES:
            notes[_MOST_NOTES - 2 : -1] = [f"    ... and {len(notes) - _MOST_NOTES + 1} more steps"]
        described = Described("\n".join([*lines, *notes]))
        described.place, described.message, described.hint = self, message, hint
        return described


class Described(str):
    """A message as it is printed. It keeps its pieces, so that an editor can show a warning at its place."""

    place: Place
    message: str
    hint: str | None


class Fix(str):
    """A hint that an editor can carry out.

    `new` takes the place of `old`, which stands at the fault. With no `old`, it is a statement that the file lacks.
    """

    old: str | None
    new: str

    def __new__(cls, hint: str, old: str | None = None, new: str = "") -> "Fix":
        fix = super().__new__(cls, hint)
        fix.old, fix.new = old, new
        return fix


class FlowgraphError(Exception):
    """The root of all faults. `place` says where, and `hint` gives the likely mend."""

    def __init__(self, message: str, place: Place | None = None, hint: str | None = None) -> None:
        super().__init__(message)
        self.message, self.place, self.hint = message, place, hint
        self.others: Sequence[FlowgraphError] = ()  # further faults found in the same pass

    @property
    def position(self) -> tuple[int, ...]:
        """Lines and columns by which faults are sorted, those of the outermost note first. No place comes first."""
        places = [self.place, *(place for _, place in self.place.notes)] if self.place else []
        return tuple(number for place in reversed(places) for number in (place.line, place.column)) or (0, 0)

    def __str__(self) -> str:
        if self.place:
            own: str = self.place.describe("error", self.message, self.hint)
        else:
            own = f"error: {self.message}" + (f"\n    {self.hint}" if self.hint else "")
        return "\n".join([own, *map(str, self.others)])


class ModelError(FlowgraphError):
    """A file or an expression cannot be read, or does not state a sound model."""


class SolveError(FlowgraphError):
    """The model is sound, but this result cannot be had."""


class LimitError(FlowgraphError):
    """The work would pass one of the stated limits."""


class SolveLimitError(SolveError, LimitError):
    """A number cannot be had within one of the stated limits."""


class UsageError(FlowgraphError):
    """A call is wrong: an unknown name to set, a bad range, an unknown format."""


class AccuracyWarning(UserWarning):
    """A number misses the accuracy that the tool aims for."""


class ModelWarning(UserWarning):
    """A model or an expression is valid, but looks like a slip."""


class ConditionWarning(UserWarning):
    """A formula was returned as a bare expression, and holds only for some values of its parameters."""


def suggest(name: str, known: Iterable[str]) -> str | None:
    """Return a hint that names the closest of the known names, if one is close."""
    names = list(known)
    close = [n for n in names if n.lower() == name.lower()] or get_close_matches(name, names, n=1, cutoff=0.5)
    return Fix(f"did you mean '{close[0]}'?", name, close[0]) if close else None
