"""The examples in the README and the docs run as they stand."""

import doctest
import re
import shlex
import shutil

import pytest

import flowgraph
from tests.checks import MODELS, ROOT, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    shutil.copytree(MODELS, tmp_path / "models")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for kind, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if kind == "sfg":
            assert flowgraph.loads(block).check() == []
            if named := re.match(r"# (\w+\.sfg)\n", block):  # later examples may use it
                (tmp_path / named[1]).write_text(block, encoding="utf-8")
        elif kind == "console":
            for call, expected in re.findall(r"^\$ flowgraph (.*)\n((?:(?!\$ ).*\n)*)", block, re.MULTILINE):
                done = run(*shlex.split(call))
                printed = done.stdout if done.exit_code == 0 or not done.stderr else done.stderr
                assert doctest.OutputChecker().check_output(expected, printed, FLAGS), f"{call}\n{printed}"
        elif kind == "pycon":
            test = doctest.DocTestParser().get_doctest(block, names, page.name, str(page), 0)
            assert doctest.DocTestRunner(optionflags=FLAGS).run(test, clear_globs=False).failed == 0
            names = test.globs


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_example_pins_rounding_noise(page):
    """An estimate of the error, and the digits past the aim of 1e-8, differ from one processor to the next."""
    blocks = re.findall(r"^```(?:console|pycon)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)
    printed = "\n".join(line for block in blocks for line in block.splitlines() if not line.startswith(("$", ">>>")))
    assert re.findall(r"± [\d.]+e-\d+", printed) == []
    assert [x for x in re.findall(r"\d+\.\d+", printed) if len(x.replace(".", "").lstrip("0")) > 8] == []


def test_the_source_files_that_the_pages_name_exist():
    paths = [path.as_posix() for top in ("flowgraph", "tests", "benchmarks") for path in (ROOT / top).rglob("*.py")]
    named = {name for page in PAGES for name in re.findall(r"`(\w+/[\w/]+\.py)`", page.read_text(encoding="utf-8"))}
    named |= set(re.findall(r"`(\w+\.py)`", (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")))
    assert {name for name in named if not any(path.endswith(f"/{name}") for path in paths)} == set()


@pytest.mark.parametrize("page", [*PAGES, MODELS / "README.md"], ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_files_and_headings(page):
    prose = re.sub(r"^```.*?^```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.MULTILINE | re.DOTALL)
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
