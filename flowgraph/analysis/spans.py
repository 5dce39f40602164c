"""Pieces of a text, and changes to them. Offsets count the characters of `Source.text`."""

from collections.abc import Iterable
from typing import NamedTuple


class TextSpan(NamedTuple):
    """`text[start:end]` of a file."""

    file: str
    start: int
    end: int


class Edit(NamedTuple):
    span: TextSpan
    text: str  # what takes its place


def edited(text: str, edits: Iterable[Edit]) -> str:
    """Return a file's text after edits that do not overlap.

    >>> edited("a -> b : 2k", [Edit(TextSpan("m.sfg", 10, 10), "*"), Edit(TextSpan("m.sfg", 0, 1), "up")])
    'up -> b : 2*k'
    """
    pieces, done = [], 0
    for span, new in sorted(edits):
        pieces += [text[done : span.start], new]
        done = span.end
    return "".join([*pieces, text[done:]])
