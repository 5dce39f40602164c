"""How wide the printers' LaTeX comes out, and where a long line of it can break."""

import re
from collections.abc import Iterator
from typing import NamedTuple

PAGE = 44  # ems; the text of an A4 or letter page with margins of an inch is 45 or more, at 10 points

# Widths in ems, which are rough figures for Computer Modern.
_LETTER, _CAPITAL, _SIGN, _NARROW = 0.53, 0.76, 1.25, 0.33
_SCRIPT_SCALE = 0.78  # small type is 0.7 of the size, and is cut wider
_BARE_SIGN = 0.78  # a sign in small type has no spaces beside it
_WIDTHS = {
    **dict.fromkeys([r"\left", r"\right", r"\,"], 0.2),
    **dict.fromkeys("()[]|,.:ijlft", _NARROW + 0.03),
    **dict.fromkeys("mwMW", 0.88),
    **dict.fromkeys([r"\mathrm", r"\text", r"\textbf", r"\mathcal", r"\overline", r"\operatorname", " "], 0),
    **dict.fromkeys([r"\int", r"\quad", r"\sqrt", r"\ln", r"\infty"], 1),
    **dict.fromkeys([r"\qquad", r"\exp", r"\sin", r"\cos", r"\min", r"\max", r"\lim", r"\to", r"\sum"], 1.8),
}
_SIGNS = {"+", "-", "=", "<", ">", r"\le", r"\ge", r"\ne", r"\leq", r"\geq", r"\neq", r"\land", r"\lor", r"\cdot"}
_TOKEN = re.compile(r"\\(?:left|right)(?![a-z])|\\[A-Za-z]+|\\.|.")
_NESTING = re.compile(r"\\(?:left|right)(?:\\?.)|\\q?quad|\\to(?![a-z])|\\.| [-+=] |[(){}\[\]]")


class Extent(NamedTuple):
    width: float  # in ems
    fractions: int  # the most that stand inside one another


def extent(latex: str) -> Extent:
    r"""Return the size of a formula in display style.

    >>> extent(r"\frac{1}{a + \frac{b}{c}}").fractions
    2
    """
    return _group(iter(_TOKEN.findall(latex)), is_small=False)


def _group(tokens: Iterator[str], *, is_small: bool) -> Extent:
    """Return the size of the tokens up to the brace that closes this group."""
    width, fractions, script = 0.0, 0, 0.0
    for token in tokens:
        if token == "}":
            break
        if token in "^_":  # an index and an exponent stand one above the other
            own = _SCRIPT_SCALE * _item(next(tokens, ""), tokens, is_small=True).width
            width, script = width + max(own - script, 0), max(own, script)
        else:
            item = _item(token, tokens, is_small=is_small)
            width, fractions, script = width + item.width, max(fractions, item.fractions), 0.0
    return Extent(width, fractions)


def _item(token: str, tokens: Iterator[str], *, is_small: bool) -> Extent:
    if token == "{":
        return _group(tokens, is_small=is_small)
    if token == r"\frac":
        sides = [_item(next(tokens, ""), tokens, is_small=is_small) for _ in range(2)]
        return Extent(max(side.width for side in sides) + _NARROW, 1 + max(side.fractions for side in sides))
    if token in _SIGNS:
        return Extent(_BARE_SIGN if is_small else _SIGN, 0)
    return Extent(_WIDTHS.get(token, _CAPITAL if token.lstrip("\\")[:1].isupper() else _LETTER), 0)


def pieces(latex: str) -> list[str]:
    r"""Return a formula cut before each sign, arrow and wide space outside brackets. Its conditions are one piece.

    >>> pieces(r"x = - a (b + c) - \frac{1 + d}{2}")
    ['x', ' = - a (b + c)', ' - \\frac{1 + d}{2}']
    """
    cuts, braces, brackets, in_conditions = [0], 0, 0, False
    for match in _NESTING.finditer(latex):
        token = match[0]
        if token in "{}":
            braces += 1 if token == "{" else -1
        elif braces:  # users' words may hold any bracket
            continue
        elif token in "([" or token.startswith(r"\left"):
            brackets += 1
        elif token in ")]" or token.startswith(r"\right"):
            brackets -= 1
        elif not brackets and match.start():
            in_conditions |= token.endswith("quad")
            if token.endswith("quad") if in_conditions else token[0] == " " or token == r"\to":
                cuts.append(match.start())
    return [latex[start:end] for start, end in zip(cuts, [*cuts[1:], None])]


def lines_of(latex: str, room: float) -> list[str]:
    """Return a formula in lines of at most this width, as far as its `pieces` allow."""
    lines, used = [""], 0.0
    for piece in pieces(latex):
        width = extent(piece).width
        if lines[-1] and used + width > room:
            lines.append("")
            used = 0.0
        lines[-1] += piece
        used += width
    return [line.strip() for line in lines]
