"""Importing this readies a process for jobs. It works on a small model, which loads all that is loaded on first use."""

import gc
import sys
from pathlib import Path

from flowgraph.editor.jobs import parts_of
from flowgraph.editor.scene import Scene

_DEEPEST_CALLS = 5000  # as for the command
_SAMPLE = "param a = 1; dist F = weibull(shape=2, scale=a); x -> y after F; y -> x rate a; output p = prob(x)"

sys.setrecursionlimit(max(sys.getrecursionlimit(), _DEEPEST_CALLS))
for job in ("analysis", "results"):
    list(parts_of(job, Scene(_SAMPLE, "sample.sfg", Path.cwd())))
gc.freeze()  # or the collector would touch, and so copy, all the memory that the forks share
