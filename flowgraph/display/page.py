"""The parts of an HTML page that needs no other file and no script. Plain strings are escaped; `Html` is not.

Formulas are MathML, which browsers set with no download.
"""

import html
import re
from collections.abc import Iterable, Sequence
from xml.etree.ElementTree import Element, tostring

from latex2mathml.converter import convert_to_element
from pygments import highlight
from pygments.formatters import HtmlFormatter

from flowgraph.display.lexer import SfgLexer
from flowgraph.display.widths import pieces
from flowgraph.errors import FlowgraphError
from flowgraph.expressions.latex import escape_latex
from flowgraph.results import Result, four_digits

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_STYLE = """
html { color-scheme: light; }
body { font: 16px/1.5 system-ui, "Segoe UI", "Liberation Sans", sans-serif; color: #1f2328; background: #fff;
       max-width: 64rem; margin: 2.5rem auto; padding: 0 1.25rem; overflow-wrap: break-word; }
h1 { font-size: 1.7rem; line-height: 1.25; margin-bottom: 0.3rem; }
h2 { font-size: 1.25rem; margin-top: 2.4rem; padding-bottom: 0.25rem; border-bottom: 1px solid #d0d7de; }
h3 { font-size: 1rem; margin: 1.4rem 0 0.3rem; }
nav { display: flex; flex-wrap: wrap; gap: 0.2rem 1.1rem; }
a { color: #0b5cad; text-decoration: none; }
header p, figcaption, small { color: #57606a; font-size: 0.875rem; }
.wide, figure, pre { overflow-x: auto; }
table { border-collapse: collapse; }
th, td { text-align: left; vertical-align: baseline; padding: 0.35rem 1.6rem 0.35rem 0; }
th { font-size: 0.875rem; border-bottom: 1px solid #8c959f; }
td { border-bottom: 1px solid #eaeef2; }
td > code { white-space: nowrap; }
code, pre { font: 0.875rem/1.45 ui-monospace, Consolas, "DejaVu Sans Mono", monospace; }
pre { background: #f6f8fa; padding: 0.9rem 1rem; border-radius: 6px; }
figure { margin: 1.2rem 0; text-align: center; }
figure svg { max-width: 100%; height: auto; overflow: visible; }
math { font-family: "Latin Modern Math", "STIX Two Math", "Cambria Math", "DejaVu Math TeX Gyre", math;
       margin: 0.2rem 0; }
.equation { display: flex; flex-wrap: wrap; justify-content: space-between; align-items: baseline; gap: 0 2rem;
            padding: 0.3rem 0 0.3rem 1rem; overflow: auto hidden; }
.equation + .equation { border-top: 1px solid #f0f2f5; }
.equation > .about { color: #57606a; font-size: 0.875rem; margin-left: auto; }
.formula { padding: 0.4rem 0; border-bottom: 1px solid #eaeef2; }
.formula > small { display: block; padding-left: 1rem; }
.formula .equation { border: 0; }
.formula .equation:last-of-type { background: #f6f8fa; border-radius: 6px; padding-right: 1rem; }
.curves { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(24rem, 100%), 1fr)); gap: 0 1.5rem; }
.curves .note { grid-column: 1 / -1; }
.wide + .wide, .wide + .formula { margin-top: 1.2rem; }
.note { border-left: 3px solid #d4a72c; background: #fff8e5; padding: 0.4rem 0.8rem; }
header p { margin: 0.1rem 0; overflow-wrap: anywhere; }
nav { margin-top: 0.7rem; }
.number { white-space: nowrap; font-variant-numeric: tabular-nums; }
.code { font: 0.875rem/1.45 ui-monospace, Consolas, "DejaVu Sans Mono", monospace; }
.stated > small { display: block; }
.groups td { border-bottom: 0; }
.groups tbody { border-bottom: 1px solid #eaeef2; break-inside: avoid; }
.verdict { white-space: nowrap; font-size: 0.875rem; padding: 0.1rem 0.5rem; border-radius: 4px;
           print-color-adjust: exact; }
.met { color: #116329; background: #dafbe1; }
.not-met { color: #a40e26; background: #ffebe9; }
.undecided { color: #7d4e00; background: #fff8c5; }
@page { size: A4; margin: 18mm 17mm;
        @bottom-center { content: counter(page) " of " counter(pages); font: 8pt sans-serif; color: #57606a; } }
@media print {
  html { font-size: 10pt; }
  body { margin: 0; padding: 0; max-width: none; font-size: 1rem; }
  h2 { margin-top: 1.6rem; }
  th, td { padding: 0.25rem 1rem 0.25rem 0; }
  td:last-child > code { white-space: normal; }
  .wide, figure, pre, .equation { overflow: visible; }
  figure svg { max-height: 235mm; }
  nav { display: none; }
  pre { white-space: pre-wrap; }
  h2, h3 { break-after: avoid; }
  figure, tr, .equation { break-inside: avoid; }
}
"""
_TEXT = re.compile(r"\\text\{((?:\\[a-z]+\{\}|\\.|[^{}\\])*)\}")
_ESCAPE = re.compile(r"\\[a-z]+\{\}|\\.")
_UNESCAPED = {escape_latex(c): c for c in "\\~^<>|&%$#_{}"}
_UPRIGHT = re.compile(r"\\(?:mathrm|operatorname)\{(\w+)\}")
_FUNCTIONS = ("exp", "ln", "sin", "cos", "tan", "sinh", "cosh", "tanh", "min", "max")
_BARS = ("―", "¯", "‾")


class Html(str):
    """Markup that is ready for the page."""


def _join(parts: Iterable[str]) -> Html:
    return Html("\n".join(part if isinstance(part, Html) else html.escape(part) for part in parts))


def tag(name: str, *content: str, kind: str = "") -> Html:
    """Return an element, with `kind` as its class.

    >>> print(tag("p", "a <b>", tag("em", "c"), kind="note"))
    <p class="note">a &lt;b&gt;
    <em>c</em></p>
    """
    start_tag = f'{name} class="{kind}"' if kind else name
    return Html(f"<{start_tag}>{_join(content)}</{name}>")


def note(text: str) -> Html:
    return tag("p", text, kind="note")


def number(shown: str, whole: str) -> Html:
    """Return a rounded number, with any exponent raised. The `whole` shows under the pointer."""
    digits = re.sub(r"e\+?(-?)0*(\d+)", r" × 10<sup>\1\2</sup>", html.escape(shown)).replace("-", "−")
    return Html(f'<span class="number" title="{html.escape(whole)}">{digits}</span>')


def result(found: Result, unit: str = "") -> Html:
    """Return four digits of a result, which show the rest under the pointer."""
    return number(four_digits(*found.scalars()) + unit, str(found))


def or_note(lead: str, parts: Iterable[Html]) -> list[Html]:
    """Return the parts up to a fault, and then a note of it."""
    made = []
    try:
        for part in parts:
            made.append(part)
    except FlowgraphError as error:
        made.append(note(f"{lead}: {error.message}."))
    except RecursionError:
        made.append(note(f"{lead}: it nests too deeply."))
    return made


def equation(latex: str, about: str = "") -> Html:
    return tag("div", tag("div", mathml(latex)), *([tag("div", about, kind="about")] if about else []), kind="equation")


def table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> Html:
    """Return a table without the columns that are empty."""
    kept = [k for k in range(len(headings)) if any(row[k] for row in rows)]
    head = tag("thead", tag("tr", *(tag("th", headings[k]) for k in kept)))
    body = tag("tbody", *(tag("tr", *(tag("td", row[k]) for k in kept)) for row in rows))
    return tag("div", tag("table", head, body), kind="wide")


def grouped_table(headings: Sequence[str], groups: Sequence[tuple[str, Sequence[Sequence[str]]]]) -> Html:
    """Return a table whose first column has one cell for each group of rows. Other empty columns are left out."""
    kept = [k for k in range(len(headings) - 1) if any(row[k] for _, rows in groups for row in rows)]
    bodies = []
    for lead, rows in groups:
        cells = [[tag("td", row[k]) for k in kept] for row in rows]
        cells[0].insert(0, Html(f'<td rowspan="{len(rows)}">{_join([lead])}</td>'))
        bodies.append(tag("tbody", *(tag("tr", *row) for row in cells)))
    head = tag("thead", tag("tr", tag("th", headings[0]), *(tag("th", headings[k + 1]) for k in kept)))
    return tag("div", tag("table", head, *bodies, kind="groups"), kind="wide")


def figure(svg: bytes, caption: str = "") -> Html:
    """Return a picture from Graphviz or Matplotlib, without what only a file of its own needs."""
    markup = re.sub(r"<!--.*?-->|<metadata>.*?</metadata>|<title>.*?</title>", "", svg.decode(), flags=re.DOTALL)
    markup = re.sub(r'<g id="[^"]*"', "<g", markup[markup.index("<svg") :])
    return tag("figure", Html(markup), *([tag("figcaption", caption)] if caption else []))


def source(text: str) -> Html:
    return tag("pre", Html(highlight(text, SfgLexer(), HtmlFormatter(nowrap=True))), kind="source")


def page(title: str, about: Sequence[str], sections: Sequence[tuple[str, Sequence[str]]]) -> str:
    """Return the whole page. A section is a heading and its parts; one with no parts is left out."""
    shown = {re.sub(r"\W+", "-", heading.lower()): (heading, parts) for heading, parts in sections if parts}
    links = (Html(f'<a href="#{key}">{html.escape(heading)}</a>') for key, (heading, _) in shown.items())
    colours = "\n".join(HtmlFormatter(style="friendly").get_token_style_defs(".source"))
    head = tag(
        "head",
        Html('<meta charset="utf-8">'),
        Html('<meta name="viewport" content="width=device-width, initial-scale=1">'),
        Html(f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'),
        tag("title", title),
        tag("style", Html(_STYLE + colours)),
    )
    body = tag(
        "body",
        tag("header", tag("h1", title), *(tag("p", line) for line in about), tag("nav", *links)),
        *(
            Html(f'<section id="{k}">{_join([tag("h2", name), *parts])}</section>')
            for k, (name, parts) in shown.items()
        ),
    )
    return f'<!DOCTYPE html>\n<html lang="en">\n{head}\n{body}\n</html>\n'


def mathml(latex: str) -> Html:
    r"""Return the formula as a run of `math` elements, between which a long line can break.

    >>> mathml(r"\text{a \textless{}b}")
    '<math displaystyle="true"><mtext>a\xa0&lt;b</mtext></math>'
    """
    elements = [_element(piece) for piece in pieces(latex)]
    for element in elements[1:]:
        if element[0].tag == "mo":
            element[0].set("form", "infix")
    return Html("<wbr>".join(tostring(element, "unicode") for element in elements))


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
    """Space a row as TeX does: none for a sign after a bracket, and some between a factor and a function."""
    for k in range(len(row) - 1, 0, -1) if row.tag == "mrow" else ():
        left, right = row[k - 1], row[k]
        if left.text in ("(", "[") and right.text == "−":
            right.set("form", "prefix")
        elif right.text in _FUNCTIONS and (left.tag != "mo" or left.text == ")"):
            row.insert(k, Element("mspace", width="0.17em"))
