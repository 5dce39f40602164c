"""A small Markov chain's measures from its rates, for a module that carries no engine. They hold at any rates, even 0.

A chain gives the rate from each state to each other one, as `chain[i][j]`, and starts in its first state. It earns
`rewards[i]` per unit time in state i, and never leaves the states in `ends`.

With a discount rate s > 0, the total reward x_i from state i on solves

    (s + q_i) x_i = r_i + sum over j of q_ij x_j,

which has one solution even where the chain falls apart. Means and chances are its limits as s tends to 0, and a
long-run average is that of s x (Abel's theorem). The states are taken out as by Grassmann, Taksar and Heyman (1985).

At time t the chances are exp(Q t) = lim (I + Q h)^(t/h), and squarings double the step h (Moler and Van Loan 2003,
method 3). No term is negative, and each row is scaled to add up to 1 after each squaring. So small chances keep their
relative accuracy, of about 1e-13. With n states, a path has n - 1 arrows at most, each of a chance of slow/fast or
more for one step of length 1/fast. That bounds the time by which the chain has settled, which stands for t = inf.

>>> unit = {"up": {"down": 1}, "down": {"up": 3}}
>>> float(for_ever(unit, {"up": 1}, per_time=True)), round(float(at_time(unit, {"up": 1}, 1, ends=("down",))), 9)
(0.75, 0.367879441)
"""

import warnings
from collections.abc import Callable
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from flowgraph.numeric.direct.edges import require
from flowgraph.numeric.direct.evaluation import checked_sum

_DISCOUNT = Fraction(1, 10**2000)  # far below any rate that floats can make
_FINER = 2.0**-52  # the first step, as a share of the shortest time or stay; a second move in it is negligible


def as_written(values: ArrayLike) -> np.ndarray:
    return np.frompyfunc(lambda x: Fraction(str(x.real)) if abs(x) < np.inf and not x.imag else x, 1, 1)(values)


def exactly(function: Callable, *values: np.ndarray) -> np.ndarray:
    """Return the function's value at each point, worked out in fractions. What no float holds is infinite."""
    try:
        found = [function(*point) for point in np.broadcast(*map(as_written, values))]
    except ArithmeticError:
        raise ValueError("the result has no value here, as it divides by 0 or overflows") from None
    return np.array([x * 1.0 if not abs(x) > 2**1023 else np.inf if x > 0 else -np.inf for x in found])


def for_ever(chain: dict, rewards: dict, ends: tuple = (), per_time: bool = False, s: Fraction = _DISCOUNT) -> Fraction:
    """Return the total reward at a vanishing discount s, or its long-run average. The last state is taken out first."""
    rows = [[rewards.get(i, 0), s, *(chain[i].get(j, 0) * (i not in ends) for j in chain)] for i in chain]
    table = as_written(np.array(rows, object))
    while len(table) > 1:
        table = table[:-1, :-1] + np.outer(table[:-1, -1], table[-1, :-1] / sum(table[-1, 1:-1]))
    return table[0, 0] / table[0, 1] * (s if per_time else 1)


def moment(order: int, chain: dict, before: dict, ends: tuple) -> Fraction:
    """Return E[T^order], from a derivative in s of the discounted time in the states `before` the end."""
    step = _DISCOUNT / 1000
    totals = [for_ever(chain, before, ends, s=_DISCOUNT + k * step) for k in range(order)]
    return order * np.diff(np.array(totals), order - 1)[0] / (-step) ** (order - 1)


@np.errstate(all="ignore")
def at_time(chain: dict, rewards: dict, t: np.ndarray, ends: tuple = (), summed: bool = False) -> np.ndarray:
    """Return the mean reward at time t, or `summed` up to then. exp(Q t) comes from squaring a very short step."""
    rows = [[*(chain[i].get(j, 0) * (i not in ends) for j in chain), rewards.get(i, 0)] for i in chain]
    n, entries = len(chain), np.broadcast_arrays(*(x for row in rows for x in row))
    table = np.stack(entries, axis=-1).astype(float).reshape(*entries[0].shape, n, n + 1)  # rates, and last a reward
    fast, slow = table[..., :n].sum((-2, -1)), np.where(table > 0, table, np.inf)[..., :n].min((-2, -1))
    end = np.where(t == np.inf, 1e9 * (fast / slow) ** (n - 1) / slow, np.real(t))  # by then any chain has settled
    require("0 or more", lambda x: x >= 0, {"the time": t})
    require("under 1e290", lambda x: x < 1e290, {"the time to be covered, in the shortest stays,": fast * (end + 1)})
    length = _FINER * 2 ** np.floor(np.log2(np.minimum(end + 1e-250, 1 / fast).min(where=end > 0, initial=1)))
    step, chances = np.eye(n, n + 1) + table * length, np.zeros((*end.shape, 1, n + 1)) + np.eye(1, n + 1)
    while length <= end.max(initial=0):  # a step is taken for each binary digit of the time; the rewards add up
        moved, twice = (x[..., :n] @ step + x * np.eye(n + 1)[n] for x in (chances, step))
        chances = np.where(np.modf(end / length / 2)[0][..., None, None] >= 0.5, moved, chances)
        step, length = twice / twice[..., :n].sum(-1, keepdims=True), 2 * length
    now = (chances[..., 0, :n] * table[..., n]).sum(-1)
    return np.where((t == np.inf) & (now > 0), np.inf, chances[..., 0, n])[()] if summed else now


def warned_sum(name: str, *terms: np.ndarray) -> np.ndarray:
    if np.any(np.isnan(checked_sum(*terms))):
        warnings.warn(f"{name} has no value that can be trusted at some of the points", RuntimeWarning, stacklevel=3)
    return sum(terms[1:], terms[0])
