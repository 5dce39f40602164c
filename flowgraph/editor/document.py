"""The text that is being edited, its file, and the draft that keeps unsaved text beside that file."""

import json
import os
import re
from collections import Counter, defaultdict, deque
from contextlib import suppress
from itertools import count
from pathlib import Path

from flowgraph.editor.examples import example_path
from flowgraph.editor.folder import FolderStore, within
from flowgraph.errors import FlowgraphError, UsageError
from flowgraph.files import as_text, encoding_of, read_text, write_whole

_LINE = re.compile(r"([^\r\n]*)(\r\n|\r|\n)")
_FILE_NAME = re.compile(r'[^./\\:*?"<>|\0-\x1f][^/\\:*?"<>|\0-\x1f]*')
_PRIVATE = 0o600  # of a draft, which may be that of a private file


class EncodingLacks(FlowgraphError):
    """The file's encoding cannot hold the text, though UTF-8 could."""


class Document:
    """`base` is what the file held when the `text` was last the same, and so what a save may replace.

    A document that is not `is_named` has no file yet, and its `name` is only a proposal.
    """

    def __init__(self, folder: Path, name: str) -> None:
        self.folder, self.name = folder, name
        self.text = self.base = self.on_disk() or ""
        self.example: str | None = None  # from which it was opened, until it is saved
        self.is_named = True
        self.is_kept = True  # in the file or in the draft
        with suppress(FlowgraphError, ValueError, TypeError):  # there is no draft, or it is none of ours
            match json.loads(FolderStore(folder).load(self._draft().name).data):
                case {"text": str(text), "base": str(base), "example": example, "is_named": bool(is_named)}:
                    self.text, self.base, self.is_named = text, base, is_named
                    self.example = example if example and example_path(example) else None

    @classmethod
    def new(cls, folder: Path, example: str | None = None) -> "Document":
        """Return an empty document, or a copy of an example, under a name that is free."""
        text, stem = (read_text(example_path(example)), Path(example).stem) if example else ("", "untitled")
        names = (f"{stem}{f'-{k}' * (k > 1)}.sfg" for k in count(1))
        is_free = (x for x in names if not any(os.path.lexists(folder / file) for file in (x, _draft_name(x))))
        document = cls(folder, next(is_free))
        document.text, document.base, document.example, document.is_named = text, text, example, False
        return document

    @property
    def fallback(self) -> Path | None:
        """The folder that has the example's tables."""
        return example_path(self.example).parent if self.example else None

    def on_disk(self) -> str | None:
        """Return the file's text as it is now, or None if there is no file."""
        data = self._stored(self.name)
        return None if data is None else as_text(data, self.name)

    def _stored(self, name: str) -> bytes | None:
        return FolderStore(self.folder).load(name).data if os.path.exists(within(self.folder, name)) else None

    def change(self, text: str, base: str) -> None:
        """Take the page's text, and keep it as a draft for as long as it is not saved."""
        if (text, base) == (self.text, self.base):
            return
        self.text, self.base, self.is_kept = text, base, text == base
        draft = self._draft()
        try:
            if text == base:
                draft.unlink(missing_ok=True)
                return
            draft.touch(_PRIVATE)
        except OSError as error:
            raise FlowgraphError(f"cannot keep a draft in the model's folder: {error.strerror}") from None
        write_whole(draft, json.dumps({"text": text, "base": base, "example": self.example, "is_named": self.is_named}))
        self.is_kept = True

    def save(self, name: str | None = None, *, as_utf8: bool = False) -> None:
        """Write the text, to a new file if a name is given. It never replaces what the page has not seen."""
        target = _checked_name(name) if name is not None else self.name
        old = self._stored(target)
        if old is not None and name is not None:
            raise UsageError(f"there is a file {target} already", hint="give another name")
        if target != self.name and name is not None and os.path.lexists(self.folder / _draft_name(target)):
            raise UsageError(f"there is an unsaved draft of {target} already", hint="give another name")
        if old is not None and as_text(old, target) not in (self.base, self.text):
            raise FlowgraphError(f"{target} was changed elsewhere, so it was not replaced")
        path = within(self.folder, target)
        if old is not None and not os.access(path, os.W_OK):
            raise FlowgraphError(f"cannot write {target}: it is read-only")
        data = encoded_like(old or b"", self.text, as_utf8=as_utf8)
        self._copy_tables()
        write_whole(path, data)
        with suppress(OSError, FlowgraphError):
            self._draft().unlink()
        self.name, self.base, self.example, self.is_named = target, self.text, None, True
        self.is_kept = True

    def _copy_tables(self) -> None:
        for file in self.fallback.iterdir() if self.fallback else ():
            if f'"{file.name}"' in self.text and file.is_file() and not os.path.lexists(self.folder / file.name):
                write_whole(self.folder / file.name, file.read_bytes())

    def _draft(self) -> Path:
        path = self.folder / _draft_name(self.name)
        if os.path.islink(path):
            raise FlowgraphError(f"cannot keep a draft, since {path.name} is a symbolic link")
        return path


def _draft_name(name: str) -> str:
    return f".{name}.draft"


def drafts_in(folder: Path) -> list[str]:
    """Return the names of the models that have drafts, the latest first."""
    drafts = sorted(folder.glob(_draft_name("*.sfg")), key=lambda path: -path.lstat().st_mtime_ns)
    return [path.stem[1:] for path in drafts]


def models_in(folder: Path) -> list[str]:
    return sorted({*drafts_in(folder), *(path.name for path in folder.glob("[!.]*.sfg"))})


def _checked_name(name: str) -> str:
    if not _FILE_NAME.fullmatch(name := name.strip()):
        raise UsageError(f"'{name}' is no plain name of a file", hint="give one such as pump.sfg")
    return name if name.endswith(".sfg") else f"{name}.sfg"


def encoded_like(old: bytes, text: str, *, as_utf8: bool = False) -> bytes:
    r"""Return the text with the encoding, byte order mark and line ends of the old content.

    Where that mixes line ends, a line keeps its own, and a new line gets the commonest.

    >>> encoded_like(b"caf\xe9\r\nb\nc\r\n", "café\nnew\nb\n")
    b'caf\xe9\r\nnew\r\nb\n'
    """
    encoding = encoding_of(old)
    before = old.decode(encoding)
    ends: dict[str, deque[str]] = defaultdict(deque)
    for line, end in (lines := _LINE.findall(before[: max(map(before.rfind, "\r\n")) + 1])):
        ends[line.removeprefix("\ufeff")].append(end)
    usual = Counter(end for _, end in lines).most_common(1)[0][0] if lines else "\n"
    *whole, last = text.split("\n")
    own = "".join(line + (ends[line].popleft() if ends[line] else usual) for line in whole) + last
    mark = "\ufeff" * before.startswith("\ufeff")
    for written in (own, text.replace("\n", usual)):  # the first fails where a lone CR comes to stand before an LF
        with suppress(UnicodeError, FlowgraphError):
            data = written.encode() if as_utf8 else (mark + written).encode(encoding)
            if as_text(data, "") == text.removeprefix("\ufeff"):
                return data
    if encoding == "utf-8" or as_utf8:
        raise FlowgraphError("the text holds a character that no text file may hold")
    raise EncodingLacks(f"the file's encoding, {encoding}, cannot hold all the characters of this text")
