"""Events a second, against a plain SimPy model of Nakagawa's intermittently used system."""

import math
import random
import statistics
from collections.abc import Iterator
from operator import methodcaller
from typing import NamedTuple

import flowgraph
from benchmarks import GALLERY
from benchmarks.harness import Bench, require_close
from benchmarks.stopwatch import Stopwatch
from benchmarks.table import Row, figure, ratio

_HORIZON = 1000
_LAWS = {
    "exponential laws": ({}, methodcaller("expovariate", 0.05), methodcaller("expovariate", 0.7)),
    "Weibull and gamma": (
        {"F": "weibull(shape=2, scale=20)", "G": "gamma(shape=2, scale=0.7)"},
        methodcaller("weibullvariate", 20, 2),
        methodcaller("gammavariate", 2, 0.7),
    ),
}


class Outcome(NamedTuple):
    """The mean count of disappointments with its standard error, and the changes of state in all runs."""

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


def run(bench: Bench) -> Iterator[Row]:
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
