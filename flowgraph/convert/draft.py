"""A model being written, in which each line remembers the part of the user's file that it came from."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from flowgraph.errors import FlowgraphError, ModelError, Place
from flowgraph.language import Source, declare
from flowgraph.language.scope import NeedsNumber


@dataclass(frozen=True, slots=True)
class Field:
    """A piece of the user's file. `where` names it, if its line and column alone would not help."""

    text: str
    source: Source
    offset: int
    where: str = ""

    @property
    def place(self) -> Place:
        return self.source.place(self.offset)

    def fault(self, message: str, hint: str | None = None) -> ModelError:
        return ModelError(f"{self.where}: {message}" if self.where else message, self.place, hint)

    def adopt(self, error: FlowgraphError) -> FlowgraphError:
        """Return a fault that was found in the translation of this field as a fault of the field."""
        return type(error)(self.fault(error.message).message, self.place, error.hint)


def records(source: Source, comments: str) -> Iterator[list[Field]]:
    """Yield the words of each line that is neither blank nor starts with a comment sign."""
    for line in re.finditer(r".+", source.text):
        words = [Field(word[0], source, line.start() + word.start()) for word in re.finditer(r"\S+", line[0])]
        if words and words[0].text[0] not in comments:
            yield words


def whole_number(field: Field, role: str, hint: str | None = None) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", field.text):
        raise field.fault(f"{role} must be a whole number, not '{field.text}'", hint)
    return int(field.text)


class Draft:
    """The lines so far."""

    def __init__(self, origin: str) -> None:
        self._lines = [f"# Converted from {origin}."]
        self._fields: dict[int, Field] = {}

    def add(self, line: str, field: Field | None = None) -> None:
        self._lines.append(line)
        if field:
            self._fields[len(self._lines)] = field

    def gap(self) -> None:
        if self._lines[-1]:
            self.add("")

    def checked_text(self, may_lack_values: bool = False) -> str:
        """Return the model, or raise its faults at their places in the user's file.

        With `may_lack_values`, it is no fault that a parameter which shapes the graph has no value yet.
        """
        text = "\n".join(self._lines).rstrip() + "\n"
        try:
            declare(text, "<converted>")
        except FlowgraphError as error:
            faults = [own for own in (error, *error.others) if not (may_lack_values and isinstance(own, NeedsNumber))]
            if faults:
                first, *others = map(self._traced, faults)
                first.others = others
                raise first from None
        return text

    def _traced(self, error: FlowgraphError) -> FlowgraphError:
        field = self._fields.get(error.place.line) if error.place else None
        return field.adopt(error) if field else error
