"""High powers of a matrix of probabilities, and with them a Markov chain's state after any time, however stiff it is.

If one step takes the mass m to P m and earns R m, then two steps have the matrices P P and R + R P. So n steps take
log2(n) squarings. No term is negative, and small probabilities keep their relative accuracy. Rounding would double with
each squaring, but for one thing: the mass that leaks is kept as a state of its own, and each column is scaled to add up
to 1 again. A slow leak is thus never read from the difference 1 - P[k, k].

    step, q  (states, states)   column j holds the probabilities, or the rates, out of state j
    leaks    (states,)          the probability, or the rate, of leaving the chain
    rewards  (rewards, states)
    masses   (states, times)

See Moler and Van Loan, "Nineteen dubious ways to compute the exponential of a matrix, twenty-five years later" (2003),
for scaling and squaring, and Grassmann, Taksar and Heyman (1985) for the sum of the exits.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from flowgraph.numeric.arithmetic.approx import EPS
from flowgraph.numeric.linear.uniformization import by_uniformization, uniformization_rate

LEAST_NORMAL = 1e-305  # a smaller probability is about to lose its digits to underflow, and is not known to be 0
_ROUNDING = 64 * EPS  # a heuristic for what all the squarings do to one probability of a step, relative


def take_steps(
    step: np.ndarray, leaks: np.ndarray, rewards: np.ndarray, masses: np.ndarray, counts: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Take each column of the masses through its count of steps. Return the masses then, and what they have earned.

    >>> masses, earned = take_steps(np.array([[0.5]]), np.array([0.5]), np.ones((1, 1)), np.ones((1, 1)), [3])
    >>> masses.tolist(), earned.tolist()
    ([[0.125]], [[1.75]])
    """
    masses, earned = masses.copy(), np.zeros((len(rewards), len(counts)))
    for bit in range(max(counts).bit_length()):
        if bit:
            step, leaks, rewards = step @ step, leaks + leaks @ step, rewards + rewards @ step
        totals = step.sum(axis=0) + leaks
        step, leaks = step / totals, leaks / totals
        moves = np.array([count >> bit & 1 for count in counts], bool)
        earned[:, moves] += rewards @ masses[:, moves]
        masses[:, moves] = step @ masses[:, moves]
    return masses, earned


def by_squaring(
    q: sparse.csc_array, leaks: np.ndarray, rewards: np.ndarray, mass: np.ndarray, times: np.ndarray, *, summed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return what `by_uniformization` does. That gives one short step, and each time's rest after whole steps."""
    length = 2.0 ** -np.ceil(np.log2(uniformization_rate(q)))  # a power of 2 divides the times without rounding
    counts, rests = np.divmod(times, length)
    states = np.eye(len(mass))
    gained, step = by_uniformization(q, np.vstack([rewards, leaks]), states, np.array([length]), summed=True)

    rests, back = np.unique(rests, return_inverse=True)
    masses = by_uniformization(q, states, mass, rests)[0][back].T
    masses, earned = take_steps(step, gained[0, -1], gained[0, :-1], masses, [int(count) for count in counts])
    if summed:
        return earned.T + by_uniformization(q, rewards, mass, rests, summed=True)[0][back], masses[:, -1]
    return (rewards @ masses).T, masses[:, -1]


def error_of_powers(values: np.ndarray, size: int, accuracy: float = 0.0) -> np.ndarray:
    """Estimate the error of results of `take_steps`, where the probabilities of one step have this relative accuracy.

    A relative change in the probabilities moves a result in proportion to the states that it passes, and to its
    logarithm.
    """
    depth = abs(np.log(np.maximum(abs(values), LEAST_NORMAL)))
    return (_ROUNDING + accuracy) * (size + depth) * abs(values) + LEAST_NORMAL
