"""The whole `solve` command on a small model, against the imports that it cannot do without."""

import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from benchmarks import GALLERY
from benchmarks.harness import Bench, require_equal
from benchmarks.stopwatch import RUSAGE_UNIT, Stopwatch
from benchmarks.table import Row, slower

_RUNS = 4  # the first writes the bytecode and the parser's tables, and the quickest counts
_GAIN = "phi0 = (q03(s) + q01(s)*q13(s) + q02(s)*q23(s))/(1 - q01(s)*q10(s) - q02(s)*q20(s))\n"


def python(watch: Stopwatch, *arguments: str) -> str:
    """Return what Python prints. It runs from bytecode, as an installed package does."""
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONPYCACHEPREFIX": folder, "PYTHONDONTWRITEBYTECODE": ""}
        for _ in range(_RUNS):
            before = resource.getrusage(resource.RUSAGE_CHILDREN)
            done = subprocess.run(
                [sys.executable, *arguments], capture_output=True, text=True, check=True, env=environment
            )
            after = resource.getrusage(resource.RUSAGE_CHILDREN)
            seconds.append(after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime)
    watch.seconds, watch.memory = min(seconds), RUSAGE_UNIT * after.ru_maxrss
    return done.stdout


def run(bench: Bench) -> Iterator[Row]:
    own = bench.measure(python, "-m", "flowgraph", "solve", str(GALLERY / "osaki_fig1.sfg"))
    require_equal("Osaki's Fig. 1", own.answer, _GAIN)
    other = bench.measure(python, "-c", "import sympy, networkx, lark")
    yield slower("flowgraph solve osaki_fig1.sfg", own, "importing SymPy, NetworkX and Lark", other)
