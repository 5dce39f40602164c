"""A result that is a table and a picture, in each kind of file that it can be written to."""

import json
import os
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

from flowgraph.display.grids import format_of
from flowgraph.files import write_whole
from flowgraph.results import Json

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Savable(ABC):
    """`str` gives it as a table."""

    @abstractmethod
    def as_json(self) -> dict[str, Json]: ...

    @abstractmethod
    def csv(self) -> str: ...

    @abstractmethod
    def figure(self) -> "Figure": ...

    def rendered(self, format: str) -> str | bytes:
        """Return the content of a file: "text", "csv", "json", "svg", "png" or "pdf"."""
        if format == "json":
            return json.dumps(self.as_json(), indent=2, ensure_ascii=False) + "\n"
        if format in ("text", "csv"):
            return self.csv() if format == "csv" else f"{self}\n"
        from flowgraph.display.plot import picture

        return picture(self.figure(), format_of(f"plot.{format}"))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table or the picture, whole or not at all. The file's suffix says which."""
        write_whole(path, self.rendered(format_of(path)))
