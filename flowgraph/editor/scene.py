"""All that a job needs to know. It goes from the server to a worker."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from flowgraph.editor.folder import FolderStore

if TYPE_CHECKING:
    from flowgraph.language import Source
    from flowgraph.solver import Solver


@dataclass(frozen=True)
class Scene:
    """A text with its `case`, the `settings` of the sliders as for `--set`, and the `options` of the views."""

    text: str
    name: str
    folder: Path
    fallback: Path | None = None  # as for a FolderStore
    case: str = ""
    settings: Mapping[str, str] = field(default_factory=dict)
    options: Mapping[str, str] = field(default_factory=dict)

    def store(self) -> FolderStore:
        return FolderStore(self.folder, self.fallback)

    def source(self) -> "Source":
        from flowgraph.language import Source

        return Source(self.text, self.name, self.store())

    def as_written(self) -> "Solver":
        """Return the model in its case. A case that the text no longer has is passed over."""
        from flowgraph.solver import Solver

        solver = Solver(self.source())
        return solver.in_case(self.case) if self.case in solver.cases else solver

    def as_set(self, written: "Solver") -> "Solver":
        """Return the model with the sliders' values, but for those of parameters that it no longer has."""
        names = {x.name for x in written.model.parameters}
        return written.setting({name: value for name, value in self.settings.items() if name in names})
