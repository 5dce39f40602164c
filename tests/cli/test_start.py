"""What the command loads before it answers."""

import subprocess
import sys

from flowgraph.language import parser
from tests.checks import MODELS, ROOT

SOLVE = """
import sys
from flowgraph.cli import command
command(["solve", sys.argv[1]], standalone_mode=False)
print(sorted({"scipy", "matplotlib", "graphviz"} & set(sys.modules)))
"""


def test_a_formula_of_gains_needs_no_scipy():
    done = subprocess.run(
        [sys.executable, "-c", SOLVE, MODELS / "osaki_fig1.sfg"], cwd=ROOT, capture_output=True, text=True
    )
    assert done.stdout.startswith("phi0 = "), done.stderr
    assert done.stdout.endswith("\n[]\n")


def test_damaged_parser_tables_are_built_anew(tmp_path, monkeypatch):
    (tables := tmp_path / "tables").write_bytes(b"damaged")
    monkeypatch.setattr(parser, "_tables_file", lambda: str(tables))
    built, loaded = (parser._parser.__wrapped__().parse("a + 1", start="value") for _ in range(2))
    assert repr(built) == repr(loaded)
    assert tables.stat().st_size > 1000
