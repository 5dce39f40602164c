"""From text to declarations, with a place for every fault.

source (blanks, cuts) -> parser (a tree of `syntax`) -> statements (blocks laid flat) -> text_reader -> declarations
"""

from flowgraph.language.declarations import Branch, Declarations, Output
from flowgraph.language.reader import ParsedExpression, Reader
from flowgraph.language.settings import Settings
from flowgraph.language.source import Source
from flowgraph.language.text_reader import TextReader

__all__ = ["Branch", "Declarations", "Output", "ParsedExpression", "Reader", "Source", "declare"]


def declare(text: str, file: str = "<model>", settings: Settings | None = None) -> Declarations:
    """Return what a model states.

    >>> [(b.source, b.target, b.gain) for b in declare("for i in 1..2 { x[i] -> x[i + 1] : g/i }").branches]
    [('x[1]', 'x[2]', g), ('x[2]', 'x[3]', g/2)]
    """
    return TextReader(Source(text, file), settings or {}).model
