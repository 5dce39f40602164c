"""What the server asks of a worker process, since it may take long. A worker imports this module and no protocol."""

import os
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache

from flowgraph.analysis import Analysis, DraftStore, Edit, Problem
from flowgraph.files import FileStore, StoredFile

Stamp = tuple[int, int] | None  # when a file was changed, and its size; None if there is no such file


def stamp_of(path: str) -> Stamp:
    with suppress(OSError, ValueError):
        status = os.stat(path)
        return status.st_mtime_ns, status.st_size
    return None


class _Disk(FileStore):
    """Notes the stamp of each file that is asked for, so that a change shows, also of one that was missing."""

    def __init__(self) -> None:
        super().__init__()
        self.stamps: dict[str, Stamp] = {}

    def load(self, path: str) -> StoredFile:
        self.stamps[path] = stamp_of(path)
        return super().load(path)


@dataclass(frozen=True)
class Snapshot:
    """An open text at one moment, with all the open files by their identities. `turn` counts changes of any file."""

    file: str
    turn: int
    text: str = field(compare=False)
    drafts: dict[str, str] = field(compare=False)

    @property
    def analysis(self) -> Analysis:
        return _opened(self)[0]


@lru_cache(maxsize=8)
def _opened(snapshot: Snapshot) -> tuple[Analysis, _Disk]:
    disk = _Disk()
    return Analysis(snapshot.text, snapshot.file, DraftStore(snapshot.drafts, disk)), disk


def problems(snapshot: Snapshot) -> tuple[list[Problem], dict[str, Stamp]]:
    """Return the reader's faults and warnings, and the files on disk that they depend on."""
    analysis, disk = _opened(snapshot)
    return analysis.problems(), disk.stamps


def check(snapshot: Snapshot) -> list[Problem]:
    return snapshot.analysis.check()


def values(snapshot: Snapshot, offset: int) -> list[str]:
    return snapshot.analysis.values(offset)


def rename(snapshot: Snapshot, offset: int, name: str, others: list[str]) -> list[Edit]:
    """It reads the disk anew, since an edit at a stale offset would spoil a file."""
    return Analysis(snapshot.text, snapshot.file, DraftStore(snapshot.drafts)).rename(offset, name, others)
