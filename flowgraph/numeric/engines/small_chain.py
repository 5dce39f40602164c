"""The mean rewards of a small Markov chain, for a compiled module that then needs no engine.

With the generator Q, the probabilities of the states are p(t) = p(0) exp(Q t), which `squaring` gives. For the limit,
let N = (-Q_TT)^-1 on the transient states T, which `gth` finds without subtraction. Then

    the integral of t^k p(t) over all time is k! p(0) N^(k + 1) on T,

and each closed class shares out what arrives in it by the times between two returns to one of its states. See Kemeny
and Snell, Finite Markov Chains (1960), chapters 3 and 6.

>>> unit = [("up", "down", 1), ("down", "up", 3)]
>>> round(float(mean_reward(unit, {"up": 1}, {"up": 1}).value), 12)
0.75
"""

from collections.abc import Mapping, Sequence
from fractions import Fraction

import numpy as np
from scipy import sparse

from flowgraph.numeric.arithmetic.approx import Approx, Operand, chosen, lift, probability, ratio, stacked
from flowgraph.numeric.linear.connectivity import closed_classes, reachable
from flowgraph.numeric.linear.gth import dense_inverse
from flowgraph.numeric.linear.squaring import by_squaring, error_of_powers
from flowgraph.numeric.status import NumericError


def as_written(x: Approx) -> Approx:
    """Return floats as the decimals that they print as, so that 1 - c keeps its digits for a coverage close to 1."""
    if x.value.dtype.kind == "c" or not np.all(np.isfinite(x.value)):
        return x
    exact = stacked([ratio(*Fraction(repr(value)).as_integer_ratio()) for value in np.ravel(x.value).tolist()])
    return Approx(*(part.reshape(x.shape)[()] for part in exact.parts()))


def mean_reward(
    arrows: Sequence[tuple[str, str, Operand]],
    start: Mapping[str, Operand],
    rewards: Mapping[str, Operand],
    time: Operand = np.inf,
    *,
    is_total: bool = False,
    power: int = 0,
    is_causal: bool = False,
) -> Approx:
    """Return the mean reward per unit time at a time, or its total up to then. Each arrow has two states and a rate.

    A total for ever counts a reward at the time t with the weight t^power. If it `is_causal`, it is 0 before time 0.
    """
    names = list(dict.fromkeys([*start, *(state for arrow in arrows for state in arrow[:2])]))
    sources, targets = np.array([(names.index(a), names.index(b)) for a, b, _ in arrows], int).reshape(-1, 2).T
    rates = [_checked(f"on {source} -> {target}, the rate", rate) for source, target, rate in arrows]
    numbers = stacked([*rates, *(by_state.get(name, 0) for by_state in (start, rewards) for name in names)])
    times = lift(time).value
    times = _checked("the time", np.maximum(times, 0) if is_causal else times, may_be_infinite=True).value
    shape = np.broadcast_shapes(numbers.shape[1:], np.shape(times))
    columns = numbers.value.real.reshape(len(numbers.value), -1).T  # one for each set of the parameters' values
    owners = np.broadcast_to(np.arange(len(columns)).reshape(numbers.shape[1:]), shape)
    found, is_endless = np.zeros((3, *shape)), np.zeros((3, *shape), bool)
    for owner, column in enumerate(columns):
        own_rates, own_start, earned = np.split(column, [len(arrows), len(arrows) + len(names)])
        matrix = np.zeros((len(names), len(names)))
        np.add.at(matrix, (sources, targets), own_rates * (sources != targets))
        sides = np.array([np.maximum(earned, 0), np.maximum(-earned, 0), earned == 0])  # gains, losses and neither
        is_now, is_ever = (owners == owner) & (times < np.inf), (owners == owner) & (times == np.inf)
        if is_now.any():
            points, back = np.unique(np.broadcast_to(times, shape)[is_now], return_inverse=True)
            q = sparse.csc_array(matrix.T - np.diag(matrix.sum(axis=1)))
            found[:, is_now] = by_squaring(q, np.zeros(len(names)), sides, own_start, points, summed=is_total)[0][
                back
            ].T
        if is_ever.any():
            averages, totals, recurs = _limits(matrix, own_start, sides, power)
            recurs[:2] &= ~recurs[1::-1] | (averages[:2] >= averages[1::-1])  # if both are endless, one prevails
            found[:, is_ever], is_endless[:, is_ever] = (totals if is_total else averages)[:, None], recurs[:, None]
    accuracy = np.max(numbers.error / np.maximum(abs(numbers.value), np.finfo(float).tiny), initial=0.0)
    bounded = Approx(found, error_of_powers(found, len(names), accuracy))
    gains, losses, rest = (chosen(is_total & is_endless[k], np.inf, bounded[k]) for k in range(3))
    is_probability = not is_total and all(isinstance(reward, int) and reward == 1 for reward in rewards.values())
    return probability(gains, rest) if is_probability else gains - losses


def _checked(name: str, x: Operand, *, may_be_infinite: bool = False) -> Approx:
    value = np.asarray(lift(x).value)
    if np.any(is_wrong := (value.imag != 0) | ~(value.real >= 0) | (np.isinf(value) & (not may_be_infinite))):
        rule = "0 or more" if may_be_infinite else "0 or more and finite"
        raise NumericError(f"{name} must be {rule}, but it is {value[is_wrong].flat[0]:g}")
    return Approx(value.real, lift(x).error)


def _limits(rates: np.ndarray, start: np.ndarray, rewards: np.ndarray, power: int) -> tuple[np.ndarray, ...]:
    """Return each row of rewards' long-run average, its total in the transient states, and whether it recurs."""
    sources, targets = np.nonzero(rates)
    classes = closed_classes(len(rates), sources, targets)
    is_reached = reachable(len(rates), sources, targets, np.flatnonzero(start))
    is_transient, is_recurrent = is_reached & (classes < 0), is_reached & (classes >= 0)
    inverse = _mean_times(rates, is_transient)
    times = start[is_transient] @ inverse
    arrived, shares = start + times @ rates[is_transient], np.zeros(len(rates))
    for is_member in (classes == own for own in np.unique(classes[is_recurrent])):
        shares[is_member] = arrived[is_member].sum() * _stationary(rates[is_member][:, is_member])
    for k in range(1, power + 1):
        times = k * times @ inverse
    return rewards @ shares, rewards[:, is_transient] @ times, rewards @ is_recurrent > 0


def _mean_times(rates: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Return the mean time in each of some states, from each of them, until the chain leaves them all."""
    exits = rates[among][:, ~among].sum(axis=1, keepdims=True)
    return dense_inverse(rates[among][:, among], exits).reshape(len(exits), len(exits))


def _stationary(rates: np.ndarray) -> np.ndarray:
    """Return the long-run shares in a closed class. Counted from a very rare state, the times would overflow."""
    for first in range(len(rates)):
        is_other = np.arange(len(rates)) != first
        times = np.insert(rates[first, is_other] @ _mean_times(rates, is_other), first, 1.0)
        if np.isfinite(times.sum()):
            break
    return times / times.sum()
