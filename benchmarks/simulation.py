"""Events a second: of a flat model against SimPy, and of large plants against a loop that is written for them."""

import math
import random
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from operator import methodcaller
from typing import NamedTuple

import flowgraph
from benchmarks import FAMILIES, GALLERY
from benchmarks.harness import Bench, require_close, require_equal
from benchmarks.start import python
from benchmarks.stopwatch import RUSAGE_UNIT, Stopwatch
from benchmarks.table import Row, faster, figure, ratio, slower

_HORIZON = 1000
_LINE = FAMILIES / "line.sfg"
_PARTS = (10, 50, 200, 500)
_PART_RUNS = 1_000_000  # parts times runs, which is about 45 million events
_LAWS = {
    "exponential laws": ({}, methodcaller("expovariate", 0.05), methodcaller("expovariate", 0.7)),
    "Weibull and gamma": (
        {"F": "weibull(shape=2, scale=20)", "G": "gamma(shape=2, scale=0.7)"},
        methodcaller("weibullvariate", 20, 2),
        methodcaller("gammavariate", 2, 0.7),
    ),
}


class Outcome(NamedTuple):
    """An estimate with its standard error, and the changes of state in all runs."""

    value: float
    error: float
    events: int


def by_flowgraph(watch: Stopwatch, laws: str, runs: int) -> Outcome:
    for count in (100, runs):
        model = flowgraph.load(GALLERY / "nakagawa.sfg", **_LAWS[laws][0])
        with watch:
            estimate = model.simulate(f"M0({_HORIZON})", runs=count)
    return Outcome(estimate.value, estimate.error, estimate.events)


def by_simpy(watch: Stopwatch, laws: str, runs: int) -> Outcome:
    from benchmarks.simpy_plant import Plant

    _, life, repair = _LAWS[laws]
    rng, counts, events = random.Random(0), [], 0
    with watch:
        for _ in range(runs):
            plant = Plant(rng, life, repair, _HORIZON)
            counts.append(plant.disappointments)
            events += plant.events
    return Outcome(statistics.mean(counts), statistics.stdev(counts) / math.sqrt(runs), events)


def line_by_flowgraph(watch: Stopwatch, parts: int, runs: int) -> Outcome:
    for stages, count in ((5, 200), (parts // 2, runs)):
        model = flowgraph.load(_LINE, n=stages)
        with watch:
            estimate = model.simulate("lost", runs=count)
    return Outcome(estimate.value, estimate.error, estimate.events)


def line_by_hand(watch: Stopwatch, parts: int, runs: int) -> Outcome:
    from benchmarks.line_by_hand import lost_hours

    for count in (1, runs):
        with watch:
            lost, events = lost_hours(parts // 2, count)
    return Outcome(lost.mean(), lost.std(ddof=1) / math.sqrt(runs), events)


def on_workers(watch: Stopwatch, workers: int, runs: int) -> str:
    """Return what the whole command prints. Its time is that on the clock, so the machine must be otherwise idle."""
    words = ["simulate", str(_LINE), "--set", "n=25", "--runs", str(runs), "--workers", str(workers)]
    began = time.perf_counter()
    done = subprocess.run([sys.executable, "-m", "flowgraph", *words], capture_output=True, text=True, check=True)
    watch.seconds = time.perf_counter() - began
    watch.memory = RUSAGE_UNIT * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    return done.stdout


def run(bench: Bench) -> Iterator[Row]:
    yield from _against_simpy(bench)
    for parts in _PARTS[: 1 if bench.tiny else None]:
        runs = 500 if bench.tiny else _PART_RUNS // parts
        own, other = bench.measure(line_by_flowgraph, parts, runs), bench.measure(line_by_hand, parts, runs)
        ours, theirs = own.answer, other.answer
        work = f"simulate line, {parts} parts, {figure(ours.events / 1e6)} million events"
        require_close(work, ours.value, theirs.value, 4 * math.hypot(ours.error, theirs.error))
        require_close("the events", ours.events, theirs.events, 0.01 * theirs.events)
        yield slower(work, own, "a compiled loop for that plant", other)
    if not bench.tiny:
        own = bench.measure(python, "-m", "flowgraph", "simulate", str(GALLERY / "nakagawa.sfg"), "T0")
        yield Row("flowgraph simulate nakagawa.sfg T0", own)


def run_workers(bench: Bench) -> Iterator[Row]:
    runs = 100 if bench.tiny else 100_000
    two, one = (bench.measure(on_workers, workers, runs) for workers in (2, 1))
    require_equal("the estimate on two workers", two.answer, one.answer)
    yield faster(f"flowgraph simulate line.sfg, 50 parts, {runs:,} runs, two workers", two, "one worker", one)


def _against_simpy(bench: Bench) -> Iterator[Row]:
    own_runs, simpy_runs = (100, 10) if bench.tiny else (30_000, 500)
    for laws in _LAWS:
        own = bench.measure(by_flowgraph, laws, own_runs)
        work = f"simulate nakagawa, {laws}, {figure(own.answer.events / 1e6)} million events"
        if not bench.has("simpy"):
            yield Row(work, own, "SimPy")
            continue
        other = bench.measure(by_simpy, laws, simpy_runs)
        ours, theirs = own.answer, other.answer
        require_close(work, ours.value, theirs.value, 4 * math.hypot(ours.error, theirs.error))
        per_run = ours.events / own_runs
        require_close("the events in a run", theirs.events / simpy_runs, per_run, 0.3 * per_run / math.sqrt(simpy_runs))
        speed = ratio(ours.events * other.seconds, theirs.events * own.seconds)
        against = f"SimPy, {figure(theirs.events / 1e6)} million events"
        yield Row(work, own, against, other, f"{figure(speed)}× the events a second")
