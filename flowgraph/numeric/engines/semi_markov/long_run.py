"""Long-run measures of a kernel, by the renewal reward theorem.

One node of each closed class of the embedded chain is its home. The returns to it are renewals, so with the reward R,
the number of occurrences N and the time T of one return,

    reward per unit time = E[R] / E[T],    variance of the count per unit time = E[(N - f T)^2] / E[T],

where f = E[N] / E[T]. Each expectation solves x = P x + r, with the edges into a home left out of P. Several classes
are weighted by the chances of ending in them. Rewards r and solutions x are (nodes, *parameters).

Any node will do as a home, unless it is so rare that the time of a return overflows. The most visited one then serves.

See Smith, "Regenerative stochastic processes", Proceedings of the Royal Society A 232 (1955).
"""

from collections.abc import Callable

import numpy as np

from flowgraph.numeric.arithmetic.approx import EPS, UNDERFLOW, Approx, probability
from flowgraph.numeric.engines.semi_markov.embedded import EmbeddedChain, propagated
from flowgraph.numeric.engines.semi_markov.kernel import Kernel, Role
from flowgraph.numeric.linear.aggregation import busiest
from flowgraph.numeric.linear.connectivity import closed_classes, weight_matrix
from flowgraph.numeric.linear.solvers import chain_solver, is_large
from flowgraph.numeric.status import Method, NotUniform, NumericError, note

# The variance is a difference. Its absolute error is measured against the frequency.
_VARIANCE_AIM = 1e-12
_VARIANCE_ROUNDING_PER_NODE = 16 * EPS
_ERROR_MARGIN = 10  # heuristic: two classes differ in frequency if the gap is this many times its error
_LONGEST_RETURN = 1e250  # leaves room for the rewards of a return, which may be many times its length


class RenewalReward:
    """The embedded chain, cut into cycles at its home nodes."""

    def __init__(self, kernel: Kernel, order: int = 1) -> None:
        self.chain = chain = EmbeddedChain(kernel, order)
        self.classes = closed_classes(chain.size, chain.sources[chain.is_edge], chain.targets[chain.is_edge])
        times = chain.by_node(chain.moments.value[1], chain.is_edge)
        chain.refuse_timeless(self.classes, np.all(times > 0, axis=tuple(range(1, times.ndim))))
        numbers, firsts = np.unique(self.classes, return_index=True)
        self._cut_at(firsts[numbers >= 0])
        if is_large(chain.size):  # an iteration needs short cycles
            self.move_homes()
        self._visit_rates: dict[bytes, np.ndarray] = {}  # by the moments, which are also tried with their errors

    def _cut_at(self, homes: np.ndarray) -> None:
        self.homes = homes
        self.returns = np.isin(self.chain.targets, homes)
        self.inner = self.chain.is_edge & ~self.returns

    def move_homes(self) -> None:
        """Take the node of each class with the most discounted visits, at the first of the parameters' values."""
        chain, is_edge = self.chain, self.chain.is_edge
        if not is_edge.any():
            return
        chances = chain.moments.value[0] / chain.by_node(chain.moments.value[0], is_edge)[chain.sources]
        chances = chances.reshape(len(is_edge), -1)[is_edge, 0]
        steps = weight_matrix(chain.size, chain.sources[is_edge], chain.targets[is_edge], chances)
        self._cut_at(busiest(steps, np.zeros(chain.size), np.ones(chain.size), self.classes))

    def cycles(self, moments: np.ndarray) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
        """Return `until_home`, and the time until home from each node. The homes are moved if that overflows."""
        for is_moved in (False, True):
            if is_moved:
                self.move_homes()
            solve = self.until_home(moments)
            length = solve(self.durations(moments))
            if np.all(length[self.homes] < _LONGEST_RETURN):
                return solve, length
        if self.chain.moments.value.ndim > 2:
            raise NotUniform("no state is visited often for all the values")
        raise NumericError("the process passes between its likely states so rarely that the time overflows a float")

    def until_home(self, moments: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return the map from rewards per visit to rewards until a home node is next entered."""
        chain = self.chain
        exits = chain.by_node(moments[0], chain.is_edge & self.returns)
        exits[chain.is_absorbing] = 1
        self._factors = chain_solver(
            chain.sources[self.inner], chain.targets[self.inner], moments[0][self.inner], exits
        )
        return self._factors.solve

    def durations(self, moments: np.ndarray) -> np.ndarray:
        times = self.chain.by_node(moments[1], self.chain.is_edge)
        times[self.chain.is_absorbing] = 1  # any length serves, since it is never left
        return times

    def occurrences(self, moments: np.ndarray, landing: int | None = None) -> np.ndarray:
        return self.chain.weighted_by_node(moments[0], self.chain.occurrences(landing))

    def averages(self, moments: np.ndarray, rewards: list[np.ndarray]) -> np.ndarray:
        """Return each reward per unit time, over the classes by their chances."""
        if len(self.homes) == 1:
            return np.array([(self.visit_rates(moments) * reward).sum(axis=0) for reward in rewards])
        solve, length = self.cycles(moments)
        rates = [solve(reward)[self.homes] / length[self.homes] for reward in rewards]
        return np.array([self.over_classes(rate, moments, solve) for rate in rates])

    def visit_rates(self, moments: np.ndarray) -> np.ndarray:
        """Return the visits to each node per unit time, where there is one closed class. They serve every reward."""
        if (key := moments.tobytes()) not in self._visit_rates:
            _, length = self.cycles(moments)
            start = np.zeros_like(length)
            start[self.homes] = 1 / length[self.homes]
            self._visit_rates[key] = self._factors.visits(start)
        return self._visit_rates[key]

    def with_underflow(self, average: Approx, is_earned: np.ndarray) -> Approx:
        """Allow for underflow if any of these nodes is recurrent, since the average is then not truly 0."""
        return average.widened(self.chain.size * UNDERFLOW * np.any(is_earned & (self.classes >= 0)))

    def over_classes(
        self, values: np.ndarray, moments: np.ndarray, solve: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Return the mean of a value that each closed class has, by the chances of ending in them."""
        chain = self.chain
        if len(self.homes) == 1:
            return values[0]
        entering = moments[0] * values[self.classes[chain.targets]]
        by_node = solve(chain.by_node(entering, chain.is_edge & self.returns))
        by_node[self.classes >= 0] = values[self.classes[self.classes >= 0]]
        return np.tensordot(chain.start, by_node, 1)


def _only(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Multiply along the first axis."""
    return (values.T * weights).T


def long_run_share(run: RenewalReward, inside: np.ndarray | None = None) -> Approx:
    """Return the share of time in the subject's states. Its complement is found too, to keep the digits of both.

    They are the kernel's own subject, or have the weights `inside` if the kernel keeps the stays in all states apart.
    """
    chain, kernel = run.chain, run.chain.kernel
    # For the inside and then the outside: the weights of the nodes' whole sojourns, and of the flows
    sides = [(chain.whole_stays(side), chain.roles == side) for side in (Role.INSIDE, Role.OUTSIDE)]
    if inside is not None:
        of_nodes = inside[kernel.nodes[chain.nodes]]
        of_flows = inside[kernel.stay_states[chain.flows]] if chain.is_cycle.any() else 0.0
        whole, local = ~chain.is_cycle, chain.roles == Role.OUTSIDE
        sides = [(whole * of_nodes, local * of_flows), (whole * (1 - of_nodes), local * (1 - of_flows))]

    def inside_and_outside(moments: np.ndarray) -> np.ndarray:
        durations = run.durations(moments)
        times = [_only(durations, whole) + chain.weighted_by_node(moments[0], local) for whole, local in sides]
        return run.averages(moments, times)

    both = propagated(chain, inside_and_outside)
    return probability(*(run.with_underflow(both[k], chain.is_cycle | (sides[k][0] > 0)) for k in range(2)))


def long_run_frequency(kernel: Kernel, landing: int | None = None) -> Approx:
    """Return the occurrences per unit time, or only those that lead to one node."""
    run = RenewalReward(kernel)
    rate = propagated(run.chain, lambda moments: run.averages(moments, [run.occurrences(moments, landing)])[0])
    return run.with_underflow(
        rate, np.isin(np.arange(run.chain.size), run.chain.sources[run.chain.occurrences(landing) > 0])
    )


def _excess_moments(chain: EmbeddedChain, moments: np.ndarray, f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each flow's share of E[n - f t] and of E[(n - f t)^2], for the n occurrences in a sojourn of length t."""
    last, is_once = chain.is_edge * chain.hits, chain.roles == Role.ONCE
    counts = last + is_once  # with these weights, the flows add up to E[n]
    pairs = (chain.roles == Role.TWICE) + is_once * chain.hits + last * (last - 1) // 2  # to E[n (n - 1) / 2]
    first = _only(moments[0], counts) - f * _only(moments[1], chain.is_edge)
    squared_count = _only(moments[0], counts + 2 * pairs)
    return first, squared_count - 2 * f * _only(moments[1], counts) + f * f * _only(moments[2], chain.is_edge)


def long_run_dispersion(kernel: Kernel) -> Approx:
    """Return E[(N - f T)^2] / E[T], for the N occurrences in the time T of a return (Smith 1955)."""
    run = RenewalReward(kernel, 2)
    chain = run.chain
    run.move_homes()  # N - f T cancels, and the more so the longer a return takes

    def variance_and_rate(moments: np.ndarray) -> np.ndarray:
        solve, length = run.cycles(moments)
        count = solve(run.occurrences(moments))
        rates = count[run.homes] / length[run.homes]
        rate_at = rates[run.classes]
        excess = count - rate_at * length  # E[N - f T] from each node until home
        excess[run.homes] = 0
        first, second = _excess_moments(chain, moments, rate_at[chain.sources])
        squares = solve(chain.by_node(second + 2 * first * excess[chain.targets], run.classes[chain.sources] >= 0))
        variance = run.over_classes(squares[run.homes] / length[run.homes], moments, solve)
        # Where classes differ in frequency, the variance grows with the square of time.
        return np.array([variance, rates.max(axis=0), rates.max(axis=0) - rates.min(axis=0)])

    result = propagated(chain, variance_and_rate, subtracts=True)
    variance, rate, gap = result[0], result[1], result[2]
    note(Method("the variance of a cumulative process", absolute=_VARIANCE_AIM * float(np.min(rate.value))))
    differs = gap.value > _ERROR_MARGIN * (gap.error + rate.error)
    error = variance.error + _VARIANCE_ROUNDING_PER_NODE * chain.size * rate.value
    return Approx(np.where(differs, np.inf, np.maximum(variance.value, 0))[()], np.where(differs, 0.0, error)[()])
