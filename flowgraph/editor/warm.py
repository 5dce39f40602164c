"""Importing this readies a process for jobs. It solves small models, which loads what is loaded on first use."""

import gc
import sys
from pathlib import Path

from flowgraph.editor.jobs import parts_of
from flowgraph.editor.scene import Scene

_DEEPEST_CALLS = 5000  # as for the command
_SAMPLES = (
    "param a = 1; dist F = weibull(shape=2, scale=a); x -> y after F; y -> x rate a + 1; output p = prob(x)",
    "for i in 1..2 { part u[i] { x -> y rate i; y -> x rate 1 } }; output p = prob(u.y > 1)",
    "param a = 1; x -> y : a/(s + 1); y -> x : -1; output T(s) = gain(x, y)",
)

sys.setrecursionlimit(max(sys.getrecursionlimit(), _DEEPEST_CALLS))
for text in _SAMPLES:
    for job in ("analysis", "results"):
        list(parts_of(job, Scene(text, "sample.sfg", Path.cwd())))
gc.freeze()  # or the collector would touch, and so copy, all the memory that the forks share
