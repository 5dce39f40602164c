"""The models that ship with the package, under the headings of their README."""

import re
from pathlib import Path
from typing import NamedTuple

from flowgraph.errors import UsageError
from flowgraph.files import read_text

_HERE = Path(__file__).resolve().parent
EXAMPLES = _HERE / "models" if (_HERE / "models").is_dir() else _HERE.parents[1] / "models"  # in a wheel; a checkout

_ROW = re.compile(r"^\| \[[^]]*\]\(([^)]*\.sfg)\) \|", re.MULTILINE)
_TITLE = re.compile(r'^model "(.*)"', re.MULTILINE)


class Example(NamedTuple):
    group: str
    file: str  # relative to EXAMPLES
    title: str


def examples() -> list[Example]:
    found = []
    for section in read_text(EXAMPLES / "README.md").split("\n## ")[1:]:
        for file in _ROW.findall(section):
            title = _TITLE.search(read_text(EXAMPLES / file))
            found.append(Example(section.partition("\n")[0], file, title[1] if title else ""))
    return found


def example_path(file: str) -> Path:
    if file not in (example.file for example in examples()):
        raise UsageError(f"there is no example {file}")
    return EXAMPLES / file
