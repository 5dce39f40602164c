"""XML as a tree of elements that know their places. Entities are refused, and includes stay in the file's folder."""

import re
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote
from xml.parsers import expat

from flowgraph.errors import LimitError, ModelError, Place
from flowgraph.files import read_text
from flowgraph.language import Source

_INCLUDE = re.compile(r"http://www\.w3\.org/200[13]/XInclude include")
_POINTER = re.compile(r"xpointer\(((?:/(?:[\w-]+|\*))+)\)")
_UNPARSED = re.compile(r"<!--.*?(?:-->|\Z)|<!\[CDATA\[.*?(?:]]>|\Z)", re.DOTALL)
_OWN_ENTITY = re.compile(r"&(?!#|(?:lt|gt|amp|quot|apos);)([\w.:-]+);")
_MOST_DEPTH = 50  # each level may become a bracket, and the language takes 100
_MOST_INCLUDES = 200  # as many as a model may import


@dataclass(slots=True, eq=False)
class XmlElement:
    tag: str
    attributes: dict[str, str]
    source: Source
    line: int
    column: int
    children: list["XmlElement"]
    text: str = ""

    @property
    def place(self) -> Place:
        return _place(self.source, self.line, self.column)

    def fault(self, message: str, hint: str | None = None) -> ModelError:
        return ModelError(message, self.place, hint)

    def attribute(self, name: str) -> str:
        """Return an attribute that must be there."""
        if not (value := self.attributes.get(name, "").strip()):
            raise self.fault(f"<{self.tag}> needs the attribute '{name}'")
        return value


def _place(source: Source, line: int, column: int) -> Place:
    return Place(source.file, line, column + 1, source.text.split("\n", line)[line - 1])


def _entity_fault(name: str, place: Place) -> ModelError:
    return ModelError(f"the XML entity '{name}' is not read", place, "write its text in its place")


def read_xml(source: Source) -> XmlElement:
    """Return the root, with what each XInclude names in its place."""
    return _XmlDocument(source, [], []).root


class _XmlDocument:
    """`trail` has the files that include this one, and `included` all that have been included so far."""

    def __init__(self, source: Source, trail: list[Path], included: list[Path], depth: int = 0) -> None:
        self._source, self._trail, self._included = source, [*trail, Path(source.file).resolve()], included
        self._open, self._depth = [XmlElement("", {}, source, 1, 0, [])], depth
        self._parser = parser = expat.ParserCreate(namespace_separator=" ")
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = self._text, self._doctype
        parser.EntityDeclHandler = parser.SkippedEntityHandler = self._refuse_entity
        try:
            parser.Parse(source.text, True)
        except expat.ExpatError as error:
            hint = f"<{self._open[-1].tag}> of line {self._open[-1].line} is still open" if self._open[1:] else None
            place = _place(source, error.lineno, error.offset)
            raise ModelError(f"this is not well-formed XML: {expat.ErrorString(error.code)}", place, hint) from None
        if len(self._open[0].children) != 1:
            raise ModelError(f"{source.file} must have one root element")
        self.root = self._open[0].children[0]

    def _doctype(self, name: str, system: str | None, public: str | None, has_subset: int) -> None:
        """Under a DTD that it has not read, Expat would drop an unknown entity from an attribute without a word."""
        if (system or has_subset) and (entity := _OWN_ENTITY.search(_UNPARSED.sub("", self._source.text))):
            raise _entity_fault(entity[1], self._source.place(self._source.text.index(entity[0])))

    def _refuse_entity(self, name: str, *_: object) -> None:
        place = _place(self._source, self._parser.CurrentLineNumber, self._parser.CurrentColumnNumber)
        raise _entity_fault(name, place)

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        parser = self._parser
        element = XmlElement(tag, attributes, self._source, parser.CurrentLineNumber, parser.CurrentColumnNumber, [])
        self._open.append(element)
        if self._depth + len(self._open) > _MOST_DEPTH:
            raise LimitError(f"elements nest deeper than the limit of {_MOST_DEPTH}", element.place)

    def _text(self, text: str) -> None:
        if not text.isspace():
            self._open[-1].text += text

    def _end(self, tag: str) -> None:
        element = self._open.pop()
        if " " in tag:
            element.tag = tag.rpartition(" ")[2]
            if _INCLUDE.fullmatch(tag):
                self._open[-1].children += self._include(element)
                return
        self._open[-1].children.append(element)

    def _include(self, element: XmlElement) -> list[XmlElement]:
        href = element.attribute("href")
        path = Path(self._source.file).parent / unquote(href).replace("\\", "/").replace("\0", "")
        if self._source.file == "<stdin>":
            raise element.fault("standard input cannot include files", "give convert the name of the file")
        if ":" in href or not path.resolve().is_relative_to(self._trail[0].parent):
            hint = "copy it there, or give both files to convert"
            raise element.fault(f"'{href}' is not included, since it does not lie beside the input", hint)
        if not path.is_file():
            raise element.fault(f"cannot include '{href}': there is no such file")
        if path.resolve() in self._trail:
            raise element.fault(f"'{href}' includes itself")
        if element.attributes.get("parse", "xml") != "xml":
            raise element.fault("only XML can be included, not text")
        self._included.append(path)
        if len(self._included) > _MOST_INCLUDES:
            raise LimitError(f"the includes pass the limit of {_MOST_INCLUDES} files", element.place)
        source = Source(read_text(path), str(path))
        return _pointed_at(
            element, _XmlDocument(source, self._trail, self._included, self._depth + len(self._open)).root
        )


def _pointed_at(include: XmlElement, root: XmlElement) -> list[XmlElement]:
    if (pointer := include.attributes.get("xpointer")) is None:
        return [root]
    if not (path := _POINTER.fullmatch(pointer.strip())):
        raise include.fault(f"the xpointer '{pointer}' is not read", "write a plain path, as in xpointer(/opsa-mef/*)")
    found, below = [], [root]
    for step in path[1].split("/")[1:]:
        found = [element for element in below if step in ("*", element.tag)]
        below = [child for element in found for child in element.children]
    if not found:
        raise include.fault(f"the xpointer '{pointer}' points at nothing in {root.source.file}")
    return found
