"""What the converted trees share: names that are free in a .sfg file, formulas with few brackets, and the layout."""

import re
from collections.abc import Iterable, Sequence
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

from flowgraph.expressions.names import canonical, fresh
from flowgraph.language.names import on_one_line, quote

NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")

_WIDTH = 120  # of a line
_BREAK = re.compile(r'"(?:\\.|[^"\\])*"|\[[^]]*\]| (?=and |or )|(?<=,) ')  # a space here may become a line end
_KEYWORDS = (
    "after and as at block by dist else for func group if import in keep let model needs not now on or output param "
    "part rate resource restart rule set sheet speed start state table times use var when with"
)
# A definition of such a name would hide what the converted model means by it.
_BUILT_IN = (
    "s t pi inf failure atleast prob cdf mean inside exponential erlang weibull lognormal normal uniform gamma beta "
    "fixed mixture shifted abs acos asin atan ceil cos cosh exp floor log log10 max min mod sin sinh sqrt tan tanh"
)
_QUOTED = frozenset(_KEYWORDS.split())
_RESERVED = _QUOTED | frozenset(_BUILT_IN.split())


class FreeNames:
    """Hands out names, each once. A tree's own name is kept where it is free, and `changes` lists the others."""

    def __init__(self, *own: str) -> None:
        self._values, self._parts = {*_RESERVED, *own}, set[str]()
        self.changes: list[str] = []

    def part(self, name: str) -> str:
        return self._title(name, self._parts)

    def group(self, name: str) -> str:
        return self._title(name, self._values)

    def identifier(self, name: str, is_new: bool = False) -> str:
        """Return a name that needs no quotes, as a parameter's must be. `is_new` says that the tree lacks it."""
        plain = re.sub(r"\W|^(?=\d)", "_", canonical(name), flags=re.ASCII)
        return self._taken(name, plain, self._values, is_new)

    def _title(self, name: str, taken: set[str]) -> str:
        is_word = name.isascii() and name.isidentifier()
        # In quotes too, points and brackets would make a path or an index.
        chosen = self._taken(name, name if is_word else re.sub(r'[][."\\]', "_", on_one_line(name)) or "_", taken)
        return chosen if chosen.isascii() and chosen.isidentifier() and chosen not in _QUOTED else quote(chosen)

    def _taken(self, name: str, wanted: str, taken: set[str], is_new: bool = False) -> str:
        taken.add(chosen := fresh(wanted, taken))
        if chosen != name and not is_new:
            self.changes.append(f"{on_one_line(name)} is called {chosen} here.")
        return chosen


class Binding(IntEnum):
    """How tightly a formula's outermost operator binds."""

    CHOICE, OR, AND, NOT, COMPARISON, SUM, PRODUCT, POWER, ATOM = range(9)


class Phrase(NamedTuple):
    """A formula in the notation of .sfg."""

    text: str
    binding: Binding = Binding.ATOM

    def within(self, binding: Binding) -> str:
        """Return the text as an operand of an operator that binds so tightly."""
        return self.text if self.binding > binding else f"({self.text})"


TRUE, FALSE = Phrase("1"), Phrase("0")


def all_of(operands: Iterable[Phrase]) -> Phrase:
    return _junction(operands, " and ", Binding.AND, TRUE, FALSE)


def any_of(operands: Iterable[Phrase]) -> Phrase:
    """
    >>> a, b, c = map(Phrase, "abc")
    >>> any_of([all_of([a, TRUE, negation(b)]), FALSE, c]).text
    '(a and not b) or c'
    """
    return _junction(operands, " or ", Binding.OR, FALSE, TRUE)


def _junction(operands: Iterable[Phrase], word: str, binding: Binding, neutral: Phrase, decisive: Phrase) -> Phrase:
    kept = [operand for operand in dict.fromkeys(operands) if operand != neutral]
    if decisive in kept:
        return decisive
    if len(kept) < 2:
        return kept[0] if kept else neutral
    return Phrase(word.join(x.text if x.binding == binding else x.within(Binding.AND) for x in kept), binding)


def negation(operand: Phrase) -> Phrase:
    if operand in (TRUE, FALSE):
        return TRUE if operand == FALSE else FALSE
    return Phrase(f"not {operand.within(Binding.COMPARISON)}", Binding.NOT)


def at_least(count: int, operands: Sequence[Phrase]) -> Phrase:
    count, operands = count - operands.count(TRUE), [operand for operand in operands if operand not in (TRUE, FALSE)]
    if not 0 < count <= len(operands):
        return TRUE if count <= 0 else FALSE
    if count in (1, len(operands)):
        return any_of(operands) if count == 1 else all_of(operands)
    return Phrase(f"atleast({count}, {', '.join(operand.text for operand in operands)})")


def number_text(value: float) -> str:
    return repr(value + 0.0).removesuffix(".0")


def group_text(name: str, formula: Phrase, comment: str = "") -> str:
    """Return a group's statement. A long formula goes in brackets, over several lines."""
    if len(line := f"group {name} = {formula.text}") <= _WIDTH:
        return commented(line, comment)
    lines = [commented(f"group {name} = (", comment), "   "]
    for piece in _BREAK.sub(lambda match: match[0].strip() or "\n", formula.text).split("\n"):
        if len(lines[-1]) + len(piece) >= _WIDTH and lines[-1].strip():
            lines.append("   ")
        lines[-1] += f" {piece}"
    return "\n".join([*lines, ")"])


def commented(line: str, comment: str) -> str:
    return f"{line}    # {on_one_line(comment)}" if comment.strip() else line


def listing(names: Sequence[str], most: int = 5) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def model_text(origin: str, files: Iterable[str], notes: Sequence[str], title: str, *sections: Sequence[str]) -> str:
    """Return the whole model, with an empty line before each section that has any lines."""
    head = [f"Converted from {origin}: {', '.join(Path(file).name for file in files)}.", *notes]
    lines = [f"# {on_one_line(line)}" for line in head]
    lines += [f"model {quote(on_one_line(title))}"] if title.strip() else []
    lines.append("import standard")
    for section in filter(None, sections):
        lines += ["", *section]
    return "\n".join([*lines, ""])
