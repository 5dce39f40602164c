"""Reading text however it was saved, and writing files whole or not at all."""

import codecs
import os
import secrets
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

from flowgraph.errors import FlowgraphError, LimitError, ModelError, suggest

MAX_FILE_BYTES = 20_000_000

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
]


def read_text(path: str | os.PathLike[str]) -> str:
    """Return the text of a file, or of standard input for `-`, with every line end as a newline."""
    return as_text(read_bytes(path), path)


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    try:
        if path == "-":
            data = sys.stdin.buffer.read(MAX_FILE_BYTES + 1)
        else:
            with open(path, "rb") as file:
                data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        hint = None
        if isinstance(error, FileNotFoundError) and Path(path).parent.is_dir():
            hint = suggest(Path(path).name, (p.name for p in Path(path).parent.glob("*" + Path(path).suffix)))
        raise ModelError(f"cannot read {path}: {error.strerror}", hint=hint) from None
    if len(data) > MAX_FILE_BYTES:
        raise LimitError(f"{path} is larger than the limit of {MAX_FILE_BYTES // 1_000_000} MB")
    return data


class StoredFile(NamedTuple):
    name: str  # the path, as messages give it
    data: bytes
    identity: str  # the same for every path that leads to the file


class FileStore:
    """The files that a model names. Each is read once, so later readings need no disk, in any process."""

    def __init__(self) -> None:
        self._files: dict[str, StoredFile] = {}

    def read(self, path: str, beside: str) -> StoredFile:
        """Return the file at a path, which is relative to the file `beside`."""
        if (name := _relative_to(path, beside)) not in self._files:
            self._files[name] = self.load(name)
        return self._files[name]

    def read_given(self, path: str, beside: str) -> StoredFile:
        """Return a file that a setting names, as it is now: in the working folder, or else beside the model."""
        other = _relative_to(path, beside)
        return self.load(other if os.path.lexists(other) and not os.path.lexists(path) else path)

    def load(self, path: str) -> StoredFile:
        """Return a file from disk. A model reaches the disk only here, so a subclass can confine it."""
        if "\0" in path or (os.path.exists(path) and not os.path.isfile(path)):  # a pipe would never end
            raise ModelError(f"cannot read {path}: it is not a plain file")
        return StoredFile(path, read_bytes(Path(path)), os.path.realpath(path))


def _relative_to(path: str, beside: str) -> str:
    """Return the path from the folder of a file. Backslashes part folders, so that a model reads alike everywhere."""
    return str(Path(beside).parent / path.replace("\\", "/"))


def as_text(data: bytes, path: str | os.PathLike[str]) -> str:
    try:
        text = data.decode(encoding_of(data)).removeprefix("\ufeff")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise ModelError(f"{path} is not a text file in UTF-8, UTF-16 or Windows-1252", hint="save it as plain text")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def encoding_of(data: bytes) -> str:
    """Return the encoding in which a file is read. It leaves a byte order mark in the text."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if b"\0" in data:  # UTF-16 with no mark: the zero is the high byte of each ASCII character
        return "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def write_whole(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Write a file so that it holds either all of the new content or all of the old."""
    data = content.encode("utf-8") if isinstance(content, str) else content
    try:
        if os.path.exists(path) and not os.path.isfile(path):  # a device or a pipe must not be replaced
            Path(path).write_bytes(data)
            return
        target = Path(os.path.realpath(path))
        draft = target.with_name(f".{secrets.token_hex(6)}.part")
        try:
            draft.write_bytes(data)
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise FlowgraphError(f"cannot write {path}: {error.strerror}") from None
