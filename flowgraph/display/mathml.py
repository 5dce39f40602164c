"""The printers' LaTeX as MathML, which browsers set with no script and no download."""

import html
import re
from xml.etree.ElementTree import Element, tostring

from latex2mathml.converter import convert_to_element

from flowgraph.display.widths import pieces
from flowgraph.expressions.latex import escape_latex

_TEXT = re.compile(r"\\text\{((?:\\[a-z]+\{\}|\\.|[^{}\\])*)\}")
_ESCAPE = re.compile(r"\\[a-z]+\{\}|\\.")
_UNESCAPED = {escape_latex(c): c for c in "\\~^<>|&%$#_{}"}
_UPRIGHT = re.compile(r"\\(?:mathrm|operatorname)\{(\w+)\}")
_FUNCTIONS = ("exp", "ln", "sin", "cos", "tan", "sinh", "cosh", "tanh", "min", "max")
_BARS = ("―", "¯", "‾")


def mathml(latex: str) -> str:
    r"""Return the formula as a run of `math` elements, between which a long line can break.

    >>> mathml(r"\text{a \textless{}b}")
    '<math displaystyle="true"><mtext>a\xa0&lt;b</mtext></math>'
    """
    elements = [_element(piece) for piece in pieces(latex)]
    for element in elements[1:]:
        if element[0].tag == "mo":
            element[0].set("form", "infix")
    return "<wbr>".join(tostring(element, "unicode") for element in elements)


def _element(latex: str) -> Element:
    # Users' words go round the converter, which knows few of the escapes of text mode.
    words: list[tuple[str, str]] = []

    def set_aside(tag: str, word: str) -> str:
        words.append((tag, word))
        return rf"\text{{{len(words) - 1}}}"

    latex = _TEXT.sub(lambda text: set_aside("mtext", _ESCAPE.sub(lambda c: _UNESCAPED[c[0]], text[1])), latex)
    latex = _UPRIGHT.sub(lambda name: set_aside("mi", name[1]), latex)
    (row,) = convert_to_element(latex)
    for element in row.iter():
        element.text = element.text and html.unescape(element.text)
        if element.tag == "mtext" and element.text and element.text.isdigit():
            element.tag, word = words[int(element.text)]
            element.text = word.replace(" ", "\xa0")
            if element.tag == "mi" and len(word) == 1:
                element.set("mathvariant", "normal")
        elif element.tag == "mo" and element.text == "*":  # the asterisk of text is raised already
            element.text = "∗"
        elif element.tag == "mo" and element.text == "/":
            element.attrib |= {"lspace": "0", "rspace": "0"}
    for parent in row.iter():
        _space_operators(parent)
        if parent.tag == "mover" and parent[1].text in _BARS:  # Chromium does not stretch a bar over a word
            parent.remove(parent[1])
            parent.tag, parent.attrib = "mrow", {"style": "border-top: 1px solid; padding-top: 0.12em"}
    math = Element("math", displaystyle="true")
    math.extend(row)
    return math


def _space_operators(row: Element) -> None:
    """Do as TeX does: a sign after a bracket has no space, and a function's name has some after a factor."""
    for k in range(len(row) - 1, 0, -1) if row.tag == "mrow" else ():
        left, right = row[k - 1], row[k]
        if left.text in ("(", "[") and right.text == "−":
            right.set("form", "prefix")
        elif right.text in _FUNCTIONS and (left.tag != "mo" or left.text == ")"):
            row.insert(k, Element("mspace", width="0.17em"))
