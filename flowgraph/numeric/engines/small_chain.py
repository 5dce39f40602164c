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
    links = np.array([(names.index(source), names.index(target)) for source, target, _ in arrows], int).reshape(-1, 2)
    rates = [_checked(f"on {source} -> {target}, the rate", rate) for source, target, rate in arrows]
    numbers = stacked([*rates, *(by_state.get(name, 0) for by_state in (start, rewards) for name in names)])
    times = np.maximum(lift(time).value, 0) if is_causal else lift(time).value
    times = _checked("the time", times, may_be_infinite=True).value

    # Each set of the parameters' values makes one chain, which serves all the times that it broadcasts to.
    sets = numbers.shape[1:]
    owners, times = np.broadcast_arrays(np.arange(int(np.prod(sets))).reshape(sets), times)
    value, error = np.zeros((2, 3, *times.shape))
    for owner, index in enumerate(np.ndindex(sets)):
        chain = _Chain(links, numbers[:, *index])
        is_now, is_ever = (owners == owner) & (times < np.inf), (owners == owner) & (times == np.inf)
        if is_now.any():
            value[:, is_now], error[:, is_now], _ = chain.at(times[is_now], is_total).parts()
        if is_ever.any():
            value[:, is_ever], error[:, is_ever], _ = chain.in_the_limit(is_total, power)[:, None].parts()

    gains, losses, neither = (Approx(value[k], error[k]) for k in range(3))
    is_probability = not is_total and all(isinstance(reward, int) and reward == 1 for reward in rewards.values())
    return probability(gains, neither) if is_probability else gains - losses


class _Chain:
    """`numbers` has the links' rates, the probabilities at the start, and the rewards.

    Results have three rows, none of which subtracts: the gains, the losses, and the time in the states with neither.
    """

    def __init__(self, links: np.ndarray, numbers: Approx) -> None:
        values = numbers.value.real
        self._start, earned = np.split(values[len(links) :], 2)
        self._rewards = np.array([np.maximum(earned, 0), np.maximum(-earned, 0), earned == 0])
        self._rates = np.zeros((len(earned), len(earned)))
        np.add.at(self._rates, (links[:, 0], links[:, 1]), values[: len(links)])
        np.fill_diagonal(self._rates, 0)
        self._accuracy = float(np.max(numbers.error[values != 0] / abs(values[values != 0])))

    def at(self, times: np.ndarray, is_total: bool) -> Approx:
        points, back = np.unique(times, return_inverse=True)
        q = sparse.csc_array(self._rates.T - np.diag(self._rates.sum(axis=1)))
        found, _ = by_squaring(q, np.zeros(len(self._start)), self._rewards, self._start, points, summed=is_total)
        return self._with_error(found[back].T)

    def in_the_limit(self, is_total: bool, power: int) -> Approx:
        rates, (sources, targets) = self._rates, np.nonzero(self._rates)
        classes = closed_classes(len(rates), sources, targets)
        is_reached = reachable(len(rates), sources, targets, np.flatnonzero(self._start))
        is_transient, is_recurrent = is_reached & (classes < 0), is_reached & (classes >= 0)
        inverse = _mean_times(rates, is_transient)
        times = self._start[is_transient] @ inverse
        arrived, shares = self._start + times @ rates[is_transient], np.zeros(len(rates))
        for is_member in (classes == own for own in np.unique(classes[is_recurrent])):
            shares[is_member] = arrived[is_member].sum() * _stationary(rates[is_member][:, is_member])
        averages = self._rewards @ shares
        if not is_total:
            return self._with_error(averages)
        for k in range(1, power + 1):
            times = k * times @ inverse
        is_endless = self._rewards @ is_recurrent > 0
        if is_endless[0] and is_endless[1]:  # the larger average prevails
            is_endless[:2] = averages[:2] >= averages[:2].max()
        return chosen(is_endless, np.inf, self._with_error(self._rewards[:, is_transient] @ times))

    def _with_error(self, values: np.ndarray) -> Approx:
        return Approx(values, error_of_powers(values, len(self._start), self._accuracy))


def _checked(name: str, x: Operand, *, may_be_infinite: bool = False) -> Approx:
    value = np.asarray(lift(x).value)
    if np.any(is_wrong := (value.imag != 0) | ~(value.real >= 0) | (np.isinf(value) & (not may_be_infinite))):
        rule = "0 or more" if may_be_infinite else "0 or more and finite"
        raise NumericError(f"{name} must be {rule}, but it is {value[is_wrong].flat[0]:g}")
    return Approx(value.real, lift(x).error)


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
