"""Styled text: its size, and how it is written for Graphviz and for LaTeX. Users' text stays text in both."""

import html
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

from flowgraph.expressions.latex import escape_latex, latex_name
from flowgraph.expressions.names import GREEK

FONT_SIZE, NOTE_SIZE = 14, 11  # points
THIN_SPACE = "\u2009"
_SCRIPT_SCALE, _BOLD_SCALE = 0.75, 1.12
_LINE_HEIGHT, _RAISED_HEIGHT, _FRACTION_HEIGHT = 1.25, 1.6, 3  # in font sizes; the second is with an exponent

# Widths in font sizes. They are rough figures for DejaVu Serif, the widest font that commonly stands in for Times.
_LETTER_WIDTHS = {
    **dict.fromkeys("fijlrtI.,:;()[] ", 0.38),
    **dict.fromkeys("mw=<>+−", 0.9),
    "M": 1.05,
    "W": 1.05,
    THIN_SPACE: 0.2,
}
_SMALL_WIDTH, _CAPITAL_WIDTH, _IDEOGRAPH_WIDTH = 0.62, 0.76, 1.0

# pdflatex stops at a character that it does not know. These it has as mathematics.
_COMMANDS = r"""−- ·\cdot ×\times ÷\div ±\pm ≤\le ≥\ge ≠\ne ≈\approx ∞\infty →\to ←\gets ↔\leftrightarrow ⇒\Rightarrow
    ∫\int ∑\sum ∂\partial √\surd ∈\in ∗* µ\mu °{}^{\circ} ′{}' …\ldots ○\bigcirc □\square"""
_SYMBOLS = {letter: latex_name(spelled) for spelled, letter in GREEK.items()} | {
    **{pair[0]: pair[1:] for pair in _COMMANDS.split()},
    **{digit: f"{{}}_{{{k}}}" for k, digit in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{digit: f"{{}}^{{{k}}}" for k, digit in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
}
_IN_TEXT = {
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
    "$": r"{\upshape\char36}",
    THIN_SPACE: r"\,",
    **dict(zip("–—‘’“”", ("--{}", "---{}", "{`}", "{'}", "{``}", "{''}"))),
    **dict(zip("ßæÆœŒøØłŁ", (rf"{{\{name}}}" for name in ("ss", "ae", "AE", "oe", "OE", "o", "O", "l", "L")))),
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc"))
_SIGNS_OR_LETTER = re.compile(rf"[-+=<>()[\]|/., 0-9{''.join(_SYMBOLS)}]*[A-Za-z]?")
_OPERATORS = ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "min", "max", "arg")


@dataclass(frozen=True)
class Run:
    """Text in one style. The tags are Graphviz's: b, i, o (overline), sub and sup."""

    text: str
    tags: tuple[str, ...] = ()
    is_math: bool = False
    latex: str | None = None  # for math mode, where it does not follow from the text and the tags

    @property
    def is_script(self) -> bool:
        return "sub" in self.tags or "sup" in self.tags


Line = list[Run]


class LabelRow(NamedTuple):
    """A line of a label, or a fraction."""

    line: Line
    size: int = FONT_SIZE
    denominator: Line | None = None


Label = list[LabelRow]


def with_tag(line: Line, tag: str) -> Line:
    return [replace(run, tags=(*run.tags, tag)) for run in line]


def as_math(line: Line) -> Line:
    return [replace(run, is_math=True) for run in line]


def width(line: Line) -> float:
    """Return the length in characters of full size."""
    return sum(len(run.text) * (_SCRIPT_SCALE if run.is_script else 1) for run in line if run.text != THIN_SPACE)


def extent(label: Label) -> tuple[float, float]:
    """Return the most that a label is likely to measure across and down, in points."""
    spans = (row.size * _ems(line) for row in label for line in (row.line, row.denominator or []))
    return max(spans, default=0), sum(map(_height, label))


def _height(row: LabelRow) -> float:
    is_raised = any("sup" in run.tags for run in row.line)
    return row.size * (_FRACTION_HEIGHT if row.denominator else _RAISED_HEIGHT if is_raised else _LINE_HEIGHT)


def _ems(line: Line) -> float:
    scales = ((_SCRIPT_SCALE if run.is_script else 1) * (_BOLD_SCALE if "b" in run.tags else 1) for run in line)
    return sum(scale * sum(map(_letter_width, run.text)) for run, scale in zip(line, scales))


def _letter_width(letter: str) -> float:
    if unicodedata.east_asian_width(letter) in "WF":
        return _IDEOGRAPH_WIDTH
    return _LETTER_WIDTHS.get(letter, _CAPITAL_WIDTH if letter.isupper() else _SMALL_WIDTH)


def markup(line: Line, size: float = FONT_SIZE) -> str:
    """Return Graphviz's HTML-like markup for one line.

    >>> markup([Run("μ", ("i",)), Run(" <off>")])
    '<font point-size="14"><i>μ</i></font><font point-size="14"> &lt;off&gt;</font>'
    """
    pieces = []
    for tags, runs in groupby(line or [Run("")], key=lambda run: run.tags):
        # Graphviz would read \N and its like as escapes, and rejects a tag with nothing inside, or only a ].
        plain = "".join(c if c.isprintable() or c == THIN_SPACE else " " for run in runs for c in run.text)
        text = html.escape(plain or " ").replace("\\", "\\\\").replace("]", "&#93;")
        for tag in tags:
            text = f"<{tag}>{text}</{tag}>"
        pieces.append(f'<font point-size="{size * (_SCRIPT_SCALE if Run("", tags).is_script else 1):g}">{text}</font>')
    return "".join(pieces)


def latex_of_line(line: Line) -> str:
    r"""Return LaTeX for text mode.

    >>> print(latex_of_line([Run("5% of "), *as_math([Run("λ", ("i",)), Run("max", ("sub",))])]))
    5\% of $\lambda_{\max}$
    """
    pieces = []
    for (is_math, style), runs in groupby(line, key=_style):
        if not is_math:
            text = latex_of_text("".join(run.text for run in runs))
            pieces.append(rf"\{style}{{{text}}}" if style else text)
        elif formula := latex_of_formula(list(runs)):
            pieces.append(rf"{{\boldmath${formula}$}}" if style else f"${formula}$")
    return "".join(pieces)


def _style(run: Run) -> tuple[bool, str]:
    return run.is_math, "textbf" if "b" in run.tags else "textit" if "i" in run.tags and not run.is_math else ""


def latex_of_formula(line: Line) -> str:
    """Return LaTeX for math mode."""

    def script(run: Run) -> str:
        return "" if run.latex is not None else "_" if "sub" in run.tags else "^" if "sup" in run.tags else ""

    groups = ((mark, _side_by_side(map(_in_math, runs))) for mark, runs in groupby(line, key=script))
    return _side_by_side(f"{mark}{{{latex}}}" if mark else latex for mark, latex in groups).strip()


def _side_by_side(pieces: Iterable[str]) -> str:
    """Join pieces of LaTeX, with a space wherever a command would run into a letter."""
    latex = ""
    for piece in pieces:
        latex += " " * bool(piece[:1].isalnum() and re.search(r"\\[A-Za-z]+$", latex)) + piece
    return latex


def _in_math(run: Run) -> str:
    text = run.text
    if run.latex is not None:
        return run.latex
    if text in _OPERATORS:
        return f"\\{text}"
    if re.fullmatch(r"[A-Za-z][A-Za-z0-9]+|[\d.]+e.\d+", text, re.ASCII):
        latex = rf"\mathrm{{{text.replace('−', '{-}')}}}"
    elif _SIGNS_OR_LETTER.fullmatch(text):
        latex = _side_by_side(_SYMBOLS.get(c, c) for c in text)
    else:
        latex = " " if text == THIN_SPACE else rf"\text{{{latex_of_text(text)}}}"
    return rf"\overline{{{latex}}}" if "o" in run.tags else latex


def latex_of_text(text: str) -> str:
    r"""Return LaTeX for text mode that shows the text as it is, and needs no package but amssymb.

    pdflatex has no fonts for most scripts, so there a character stands as its number. LuaLaTeX and XeLaTeX set it.

    >>> print(latex_of_text("é ≤ 中"))
    \'{e} $\le$ \ifdefined\Uchar 中\else[U+4E2D]\fi{}
    """
    pieces = re.findall(r" {3,}|.", unicodedata.normalize("NFC", text), re.DOTALL)
    latex = [r"\quad{}" if len(piece) > 1 else _character(piece) for piece in pieces]
    # Two hyphens or two apostrophes would join into another sign.
    return "".join(own + "{}" * (own == after and own in "-'") for own, after in zip(latex, [*latex[1:], ""]))


def _character(letter: str) -> str:
    if letter in _IN_TEXT or letter in _SYMBOLS:
        return _IN_TEXT.get(letter) or f"${_SYMBOLS[letter]}$"
    if letter.isascii() or not letter.isprintable():
        return escape_latex(letter)
    apart = unicodedata.normalize("NFD", letter)
    if apart[0].isascii() and apart[0].isalpha() and apart[1:] in _ACCENTS:
        return rf"\{_ACCENTS[apart[1:]]}{{{apart[0]}}}"
    return rf"\ifdefined\Uchar {letter}\else[U+{ord(letter):04X}]\fi{{}}"
