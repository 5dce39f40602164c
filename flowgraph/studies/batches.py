"""Expressions at many points, in jobs that can go to other cores or machines."""

import math
import pickle
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from functools import lru_cache, partial

import numpy as np

from flowgraph.parallel import run_jobs
from flowgraph.progress import progress
from flowgraph.solver import Solver
from flowgraph.studies.points import Columns, Numbers, StudiedExpression, numbers_at
from flowgraph.studies.variables import Variables

_MOST_JOBS = 256  # for points that each need a solve; enough to balance the workers and to show progress
_ARRAY_JOBS = 64  # fewer for points that go in arrays, where each job repeats the setting up
_SMALLEST_ARRAY, _LARGEST_ARRAY = 256, 20_000  # points; a smaller one is mostly overhead, and a larger takes memory


def evaluate(
    variables: Variables, columns: Columns, count: int, executor: Executor | None, activity: str
) -> dict[StudiedExpression, Numbers]:
    """Return each term at the `count` points whose coordinates are the columns. `activity` labels the progress."""
    batches = list(_batches(variables, columns, count))
    run = partial(_run, pickle.dumps(variables.solver) if executor else variables.solver, variables.terms)
    jobs = (({name: c[batch] for name, c in columns.items()}, len(batch)) for batch in batches)
    found, done = {term: Numbers.failed(count) for term in variables.terms}, 0
    with progress(activity, count) as report:
        for batch, parts in zip(batches, run_jobs(run, jobs, len(batches), executor)):
            for numbers, part in zip(found.values(), parts):
                numbers.put(batch, part)
            report(done := done + len(batch))
    return found


def _batches(variables: Variables, columns: Columns, count: int) -> Iterator[np.ndarray]:
    """Yield the points of each job. The split ignores the workers, since an array's last digits may depend on it."""
    costly = [name for name in columns if variables.is_costly([name])]
    everything = np.arange(count)
    if len(costly) == len(columns):
        shaping = [columns[name].real for name in costly if variables.shapes(name)]
        yield from np.array_split(np.lexsort([everything, *shaping]), min(count, _MOST_JOBS))
    elif costly:  # the points that share one process go together
        keys = np.array([part for name in costly for part in (columns[name].real, columns[name].imag)])
        order = np.lexsort(keys)
        yield from np.split(order, np.flatnonzero(np.any(keys[:, order[1:]] != keys[:, order[:-1]], axis=0)) + 1)
    else:
        is_one_process = not any(map(variables.is_in_branches, columns))
        is_cheap = is_one_process or variables.takes_arrays
        size = _LARGEST_ARRAY if is_cheap else max(_SMALLEST_ARRAY, count // _ARRAY_JOBS)
        yield from np.array_split(everything, math.ceil(count / size))


def _run(sent: Solver | bytes, terms: Sequence[StudiedExpression], job: tuple[Columns, int]) -> list[Numbers]:
    solver = _unpickle(sent, threading.get_ident()) if isinstance(sent, bytes) else sent
    return [numbers_at(solver, term, *job) for term in terms]


@lru_cache(maxsize=32)
def _unpickle(solver: bytes, thread: int) -> Solver:
    """Return the solver, read once in each thread of each worker, since its caches are not safe to share."""
    return pickle.loads(solver)
