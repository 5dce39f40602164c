"""The model's folder, outside which the editor reads and writes nothing."""

import os
from pathlib import Path

from flowgraph.errors import ModelError
from flowgraph.files import FileStore, StoredFile


def within(folder: Path, name: str) -> Path:
    """Return the real path of a file, unless `..`, a root or a symbolic link leads out of the folder."""
    if "\0" in name or not (path := Path(os.path.realpath(folder / name))).is_relative_to(folder):
        hint = "the editor keeps to that folder, so move the file into it"
        raise ModelError(f"{name} lies outside the model's folder", hint=hint)
    return path


def stamp_of(folder: Path, name: str) -> tuple[int, ...]:
    """Return what changes whenever a file does. It is empty if there is no such file in the folder."""
    try:
        status = within(folder, name).stat()
    except (OSError, ModelError):
        return ()
    return status.st_mtime_ns, status.st_ctime_ns, status.st_size, status.st_ino


class FolderStore(FileStore):
    """A model's imports and tables. An example that is not saved yet finds its own in the `fallback`."""

    def __init__(self, folder: Path, fallback: Path | None = None) -> None:
        super().__init__()
        self._folder, self._fallback = folder, fallback
        self.stamps: dict[str, tuple[int, ...]] = {}  # of the missing ones too, since they may yet appear

    def load(self, path: str) -> StoredFile:
        real = within(self._folder, path)
        self.stamps[path] = stamp_of(self._folder, path)
        if self._fallback and not real.exists() and (self._fallback / path).is_file():
            real = within(self._fallback, path)
        try:
            return super().load(str(real))._replace(name=path)
        except ModelError as error:
            raise ModelError(error.message.replace(str(real), path), hint=error.hint) from None
