"""Offsets in a `Source`, and the protocol's lines and characters."""

from lsprotocol import types
from pygls.workspace import PositionCodec

from flowgraph.language.source import Source

_MARK = "\ufeff"


class Positions:
    """Of one text as the client has it. Characters count in the agreed encoding, which is UTF-16 by default."""

    def __init__(self, text: str, codec: PositionCodec) -> None:
        self._source, self._codec = Source(text, ""), codec
        self._mark = codec.client_num_units(_MARK) if text.startswith(_MARK) else 0  # a source has none
        self.line_end = "\r\n" if "\r\n" in text else "\n"

    def position(self, offset: int) -> types.Position:
        place = self._source.place(offset)
        before = place.text[: place.column - 1]
        units = len(before) if before.isascii() else self._codec.client_num_units(before)
        return types.Position(place.line - 1, units + (self._mark if place.line == 1 else 0))

    def range(self, start: int, end: int) -> types.Range:
        return types.Range(self.position(start), self.position(end))

    def offset(self, position: types.Position) -> int:
        """A position beyond its line or the text is at the end of that."""
        offset = self._source.offset(position.line + 1, 1)
        units, text = position.character - (0 if position.line else self._mark), self._source.text
        while units > 0 and text[offset : offset + 1] not in ("", "\n"):
            units -= self._codec.client_num_units(text[offset])
            offset += 1
        return offset
