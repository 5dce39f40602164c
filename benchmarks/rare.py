"""Rare events: the time for an estimate with no options, and how often the 95% intervals hold the solver's value."""

from collections.abc import Iterator
from contextlib import suppress

import flowgraph
from benchmarks.harness import Bench, require_close, run_here
from benchmarks.stopwatch import Stopwatch
from benchmarks.table import Row
from flowgraph.errors import SolveError
from flowgraph.simulation import Estimate

_SEEDS, _RUNS = 100, 2000  # few runs, since intervals are least reliable then

CASES = {
    "14 Weibull disks, fixed rebuild": (
        "count(disk.failed > 4, 87600)",
        """dist life = weibull(shape=1.12, scale=461386); dist rebuild = fixed(168)
        part disk times 14 { ok -> failed after life; failed -> ok after rebuild }""",
    ),
    "5 pumps, one crew, lognormal repair": (
        "mean(pump.down >= 4)",
        """dist repair = lognormal(mean=8, sd=6); resource crew = 1
        part pump times 5 { up -> down rate 1e-5; down -> up after repair needs crew }""",
    ),
    "a flat model, fixed repair": (
        "prob(lost)",
        """dist repair = fixed(2)
        ok -> one rate 3e-7; one -> ok after repair; one -> two rate 2e-7
        two -> one after repair; two -> lost rate 1e-7; lost -> ok rate 1""",
    ),
    "3 diesels that fail on demand": (
        "frequency(diesel.failed == 3)",
        """part grid { on -> off rate 1e-3 as outage; off -> on rate 0.5 as back }
        part diesel times 3 { ready -> failed on outage with 1e-4; failed -> ready on back }""",
    ),
    "a hidden failure, periodic tests": (
        "cdf(accident, 87600)",
        """dist test = fixed(720)
        part guard { ok -> broken rate 1e-8; broken -> ok on check }
        part tester { t -> t after test as check }
        part plant { run -> run rate 1e-6 when guard.broken as accident }""",
    ),
    "a repair that outlasts a battery": (
        "cdf(dark, 1000)",
        """dist repair = weibull(shape=1.5, scale=1); dist battery = fixed(5)
        on -> off rate 1e-4; off -> on after repair; off -> dark after battery""",
    ),
    "a queue with gamma service": (
        "reach(n == 12, until=n == 0)",
        """dist service = gamma(shape=2, scale=0.15); var n = 1 in 0..12
        rule rate 1 when n < 12 set n = n + 1
        part server { busy -> busy after service when n > 0 set n = n - 1 }""",
    ),
    "a short way and a long way to fail": (
        "frequency(a.down == 2 or b.down == 5)",
        """part a times 2 { up -> down rate 5e-8; down -> up rate 1 }
        part b times 5 { up -> down rate 1e-3; down -> up rate 1 }""",
    ),
}


def with_no_options(watch: Stopwatch, case: str, runs: int | None) -> Estimate:
    expression, text = CASES[case]
    flowgraph.loads("a -> b rate 1").simulate("mean(b)", runs=100)  # loads the kernel
    with watch:
        return flowgraph.loads(text).simulate(expression, runs=runs)


def over_seeds(watch: Stopwatch, case: str, seeds: int) -> tuple[float, list[tuple[float, float]]]:
    """Return the solver's value, and the intervals of those seeds that give one."""
    expression, text = CASES[case]
    model, intervals = flowgraph.loads(text), []
    for seed in range(1, seeds + 1):
        with suppress(SolveError):
            intervals.append(model.simulate(expression, runs=_RUNS, seed=seed).interval)
    return float(model.value(expression)), intervals


def run(bench: Bench) -> Iterator[Row]:
    for case in list(CASES)[3:4] if bench.tiny else CASES:
        own = bench.measure(with_no_options, case, _RUNS if bench.tiny else None)
        (exact, intervals), found = run_here(over_seeds, case, 2 if bench.tiny else _SEEDS).answer, own.answer
        require_close(case, found.value, exact, 4 * found.error)
        covered = sum(low <= exact <= high for low, high in intervals)
        work = f"{case}: {CASES[case][0]} = {exact:.3g}, to ±{found.interval[1] / found.value - 1:.1%}"
        yield Row(work, own, ratio=f"{covered} of {len(intervals)} intervals cover")
