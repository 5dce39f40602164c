"""The plant of models/line.sfg, simulated by a compiled loop that is written for it alone, with a heap of events."""

import numba
import numpy as np

_CREWS, _HORIZON, _SIGMA = 6, 87600.0, 0.5


@numba.njit(inline="always")
def _sink(times, heap, place, k):
    unit = heap[k]
    while 2 * k + 1 < len(heap):
        child = 2 * k + 1
        if child + 1 < len(heap) and times[heap[child + 1]] < times[heap[child]]:
            child += 1
        if times[heap[child]] >= times[unit]:
            break
        heap[k] = heap[child]
        place[heap[k]] = k
        k = child
    heap[k], place[unit] = unit, k


@numba.njit(inline="always")
def _rise(times, heap, place, k):
    unit = heap[k]
    while k and times[heap[(k - 1) // 2]] > times[unit]:
        heap[k] = heap[(k - 1) // 2]
        place[heap[k]] = k
        k = (k - 1) // 2
    heap[k], place[unit] = unit, k


@numba.njit
def _lost_hours(shape, scale, median, runs, rng):
    size, events, lost = len(shape), 0, np.zeros(runs)
    for run in range(runs):
        times = scale * rng.standard_exponential(size) ** (1 / shape)
        heap = np.argsort(times)
        place = np.argsort(heap)
        down, queue = np.zeros(size, np.bool_), np.zeros(size, np.int64)
        head = waiting = busy = stopped = 0
        now = 0.0
        while True:
            unit = heap[0]
            if stopped:
                lost[run] += min(times[unit], _HORIZON) - now
            now = times[unit]
            if now > _HORIZON:
                break
            events += 1
            down[unit] = not down[unit]
            if down[unit ^ 1]:
                stopped += 1 if down[unit] else -1
            if down[unit]:
                times[unit] = np.inf
                queue[(head + waiting) % size] = unit
                waiting += 1
            else:
                times[unit] = now + scale[unit] * rng.standard_exponential() ** (1 / shape[unit])
                busy -= 1
            _sink(times, heap, place, 0)
            if waiting and busy < _CREWS:
                served = queue[head]
                head, waiting, busy = (head + 1) % size, waiting - 1, busy + 1
                times[served] = now + median[served] * np.exp(_SIGMA * rng.standard_normal())
                _rise(times, heap, place, place[served])
    return lost, events


def lost_hours(stages: int, runs: int) -> tuple[np.ndarray, int]:
    """Return the hours that each run stands still, and the events of all runs. Units 2i and 2i + 1 are a stage."""
    x = np.arange(1, stages + 1) / stages
    laws = (1.5 + x, 2 + 0 * x), (4000 + 2000 * x, 3000 + 3000 * x), (20 + 20 * x, 20 + 20 * x)
    return _lost_hours(*(np.column_stack(pair).ravel() for pair in laws), runs, np.random.default_rng(1))
