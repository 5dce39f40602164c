"""HTML with the attributes that the page's scripts act on. As in `display/page.py`, plain strings are escaped.

- A control with a `name` sets that option to its value.
- A click on `data-line` goes to that line of the text.
- `data-lights` lists ids of the diagram, which are lit while it is pointed at; `data-present` lights them for good.
"""

import html
from collections.abc import Mapping

from flowgraph.display.page import Html, tag
from flowgraph.errors import FlowgraphError, Place
from flowgraph.results import Json

Part = tuple[str, Json]


def element(kind: str, /, *content: str, **attributes: object) -> Html:
    """Return an element. An attribute that is None or False is left out.

    >>> print(element("button", "a < b", class_="quiet", data_line=3, title='"', disabled=False))
    <button class="quiet" data-line="3" title="&quot;">a &lt; b</button>
    """
    given = {
        name.rstrip("_").replace("_", "-"): x for name, x in attributes.items() if x is not None and x is not False
    }
    start = "".join(f' {name}="{html.escape(str(value))}"' for name, value in given.items())
    return Html(f"<{kind}{start}>" + (f"{together(*content)}</{kind}>" if kind != "input" else ""))


def together(*content: str) -> Html:
    return Html("".join(part if isinstance(part, Html) else html.escape(part) for part in content))


def choice(label: str, name: str, texts: Mapping[str, str], chosen: str, meaning: str | None = None) -> Html:
    options = (element("option", text, value=value, selected=value == chosen) for value, text in texts.items())
    return element("label", label, element("select", *options, name=name, id=name, aria_label=meaning))


def field(label: str, name: str, value: str, placeholder: str = "", **more: object) -> Html:
    entry = element("input", name=name, id=name, value=value, placeholder=placeholder, autocomplete="off", **more)
    return element("label", label, entry)


def switch(label: str, name: str, is_on: bool) -> Html:
    return element("label", element("input", type="checkbox", name=name, id=name, checked=is_on), label)


def button(text: str, name: str, value: str, **more: object) -> Html:
    return element("button", text, **{"name": name, "value": value, "id": name, **more})


def toolbar(*controls: str) -> Html:
    return element("div", *controls, class_="toolbar")


def remark(*text: str) -> Html:
    """Return the words that stand in a pane which has nothing to show."""
    return element("p", *text, class_="remark")


def line_of(place: Place | None, file: str) -> int | None:
    """Return the line of a place in the model's own file, or of the line there that led to it."""
    places = [place, *(own for _, own in place.notes)] if place else []
    return next((own.line for own in places if own.file == file), None)


def fault(error: FlowgraphError, *more: str) -> Html:
    hint = [tag("small", str(error.hint))] if error.hint else []
    return element("div", element("span", error.message), *hint, *more, class_="fault", role="status")
