"""Runs each piece of work in a process of its own, and compares answers."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks import ROOT
from benchmarks.stopwatch import Stopwatch

Work = Callable[..., Any]  # takes a Stopwatch, then its own arguments, and returns its answer

_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "PYTHONHASHSEED": "0"}
_LONG = 5.0  # seconds; noise matters little to a work this long, so it runs once


class BenchmarkError(Exception):
    """A work failed, or two answers differ."""


class Measurement(NamedTuple):
    """CPU seconds, the process's peak in bytes, and how much of that peak came during the timed part."""

    seconds: float
    memory: int
    growth: int
    answer: Any


def run_here(work: Work, *arguments: Any) -> Measurement:
    watch = Stopwatch()
    answer = work(watch, *arguments)
    return Measurement(watch.seconds, watch.memory, watch.memory - watch.memory_before, answer)


def run_in_child(work: Work, *arguments: Any) -> Measurement:
    # The result comes back in a file, since peers write to the standard output.
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder, "result")
        child = subprocess.run(
            [sys.executable, "-m", "benchmarks.child", result],
            input=pickle.dumps((work, arguments)),
            capture_output=True,
            cwd=ROOT,
            env=os.environ | _ENVIRONMENT,
        )
        if child.returncode:
            details = child.stderr.decode(errors="replace")
            raise BenchmarkError(f"{work.__name__} ended with code {child.returncode}\n{details}")
        return pickle.loads(result.read_bytes())


class Bench:
    """How to measure, any folders of `prism`, `galileo` and `open_psa` files, and which peers are `missing`."""

    def __init__(
        self,
        rounds: int = 3,
        tiny: bool = False,
        prism: Path | None = None,
        galileo: Path | None = None,
        open_psa: Path | None = None,
    ) -> None:
        self.rounds, self.tiny, self.prism, self.galileo = rounds, tiny, prism, galileo
        self.open_psa, self.missing = open_psa, set[str]()

    def measure(self, work: Work, *arguments: Any) -> Measurement:
        """Return the quickest of the rounds. Each has a new process, so none gains from the caches of another."""
        runs = [run_in_child(work, *arguments)]
        while len(runs) < self.rounds and runs[0].seconds < _LONG:
            runs.append(run_in_child(work, *arguments))
        return min(runs, key=lambda run: run.seconds)

    def has(self, module: str) -> bool:
        if find_spec(module) is None:
            self.missing.add(module)
        return module not in self.missing


def require_equal(what: str, found: Any, expected: Any) -> None:
    if found != expected:
        raise BenchmarkError(f"the answers differ for {what}: {found!s:.80} against {expected!s:.80}")


def require_close(what: str, found: float, expected: float, tolerance: float) -> None:
    if not abs(found - expected) <= tolerance:
        raise BenchmarkError(f"the answers differ for {what}: {found} against {expected}, by over {tolerance:.1g}")
