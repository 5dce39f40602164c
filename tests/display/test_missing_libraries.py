"""A bundled Graphviz that cannot load its libraries, as in a slim container."""

import pytest
from click.testing import CliRunner

import flowgraph
from flowgraph import magic
from flowgraph.cli import command
from flowgraph.display import diagram
from flowgraph.errors import FlowgraphError

TEXT = "up -> down rate 4; output life = mean(down)"
REMEDY = "apt-get install graphviz"


@pytest.fixture(autouse=True)
def slim_container(monkeypatch):
    said = "libX11.so.6: cannot open shared object file: No such file or directory"
    monkeypatch.setattr(diagram.shutil, "which", lambda name: None)
    monkeypatch.setattr(diagram, "_BUNDLED", f"raise ImportError({said!r})")


def test_render(tmp_path):
    (tmp_path / "a.sfg").write_text(TEXT)
    done = CliRunner().invoke(command, ["render", str(tmp_path / "a.sfg"), "-o", str(tmp_path / "a.svg")])
    assert done.exit_code == 1
    assert "libX11.so.6" in done.output and REMEDY in done.output and "another engine" not in done.output
    assert not (tmp_path / "a.svg").exists()


def test_report(tmp_path):
    (tmp_path / "a.sfg").write_text(TEXT)
    CliRunner().invoke(command, ["report", str(tmp_path / "a.sfg"), "-o", str(tmp_path / "a.html")])
    page = (tmp_path / "a.html").read_text()
    assert REMEDY in page and "0.25" in page


def test_digraph(tmp_path):
    diagram = flowgraph.loads(TEXT).diagram()
    for draw in (diagram._repr_mimebundle_, lambda: diagram.render(tmp_path / "a", format="svg")):
        with pytest.raises(FlowgraphError, match=REMEDY):
            draw()


def test_a_notebook_still_shows_the_results(capsys):
    model = flowgraph.loads(TEXT)
    magic._show(model, model._solver)
    shown = capsys.readouterr()
    assert REMEDY in shown.err and "0.25" in shown.out
