import pytest

import flowgraph
from flowgraph.convert import convert


class Converter:
    """Converts texts as files. `warnings` has those of the last conversion."""

    def __init__(self, folder):
        self.folder, self.warnings = folder, []

    def file(self, name, text):
        (path := self.folder / name).write_text(text, encoding="utf-8")
        return path

    def text(self, *texts, **options):
        self.warnings.clear()
        paths = [self.file(f"tree{k}.txt", text) for k, text in enumerate(texts)]
        return convert(*paths, warn=self.warnings.append, **options)

    def __call__(self, *texts, **settings):
        return flowgraph.loads(self.text(*texts), **settings)


@pytest.fixture
def converted(tmp_path):
    return Converter(tmp_path)
