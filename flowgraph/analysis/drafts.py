"""Texts that stand in for files which an editor has not saved yet."""

import os
from collections.abc import Mapping

from flowgraph.files import FileStore, StoredFile
from flowgraph.language.imports import STANDARD


def identity(file: str) -> str:
    """Return one name for all the paths to a file."""
    return file if file == STANDARD else os.path.realpath(file)


class DraftStore(FileStore):
    """Texts that are not saved yet, by `identity`. Any other file comes from the store behind."""

    def __init__(self, drafts: Mapping[str, str], behind: FileStore | None = None) -> None:
        super().__init__()
        self._drafts, self._behind = drafts, behind or FileStore()

    def load(self, path: str) -> StoredFile:
        if "\0" not in path and (own := identity(path)) in self._drafts:
            return StoredFile(path, self._drafts[own].encode(errors="replace"), own)
        return self._behind.load(path)
