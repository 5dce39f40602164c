"""Long-run measures of a kernel, by the renewal reward theorem.

One node of each closed class of the embedded chain is its reference node. The returns to it are renewals, so with the
reward R, the number of occurrences N and the time T of one return,

    reward per unit time = E[R] / E[T],    variance of the count per unit time = E[(N - f T)^2] / E[T],

where f = E[N] / E[T]. Each expectation solves x = P x + r, with the edges into a reference node left out of P. Several
classes are weighted by the probabilities of ending in them. Rewards r and solutions x are (nodes, *parameters).

Any node will do as a reference, unless it is so rare that the time of a return overflows. The most visited then serves.

See Smith, "Regenerative stochastic processes", Proceedings of the Royal Society A 232 (1955).
"""

import numpy as np

from flowgraph.numeric.arithmetic.approx import EPS, UNDERFLOW, Approx, probability
from flowgraph.numeric.engines.semi_markov.embedded import EmbeddedChain, propagate_error
from flowgraph.numeric.engines.semi_markov.kernel import Kernel, Role
from flowgraph.numeric.linear.aggregation import busiest
from flowgraph.numeric.linear.connectivity import weight_matrix
from flowgraph.numeric.linear.solvers import ChainSolver, is_large
from flowgraph.numeric.status import Method, NotUniform, NumericError, note

# The variance is a difference. Its absolute error is measured against the frequency.
_VARIANCE_AIM = 1e-12
_VARIANCE_ROUNDING_PER_NODE = 16 * EPS
_ERROR_MARGIN = 10  # heuristic: two classes differ in frequency if the gap is this many times its error
_LONGEST_RETURN = 1e250  # leaves room for the rewards of a return, which may be many times its length


class RenewalReward:
    """The embedded chain, cut into cycles at its reference nodes."""

    def __init__(self, kernel: Kernel, order: int = 1) -> None:
        self.chain = chain = EmbeddedChain(kernel, order)
        self.classes = chain.closed_classes()
        times = chain.by_node(chain.moments.value[1], chain.is_edge)
        chain.refuse_timeless(self.classes, np.all(times > 0, axis=tuple(range(1, times.ndim))))
        numbers, firsts = np.unique(self.classes, return_index=True)
        self._cut_at(firsts[numbers >= 0])
        if is_large(chain.size):  # an iteration needs short cycles
            self.choose_references()
        self._visit_rates: dict[bytes, np.ndarray] = {}  # by the moments, which are also tried with their errors

    def _cut_at(self, references: np.ndarray) -> None:
        self.references = references
        self.returns = np.isin(self.chain.targets, references)
        self.inner = self.chain.is_edge & ~self.returns

    def choose_references(self) -> None:
        """Take as references the nodes with the most discounted visits, at the first of the parameters' values."""
        chain, is_edge = self.chain, self.chain.is_edge
        if not is_edge.any():
            return
        steps = chain.moments.value[0] / chain.by_node(chain.moments.value[0], is_edge)[chain.sources]
        steps = steps.reshape(len(is_edge), -1)[is_edge, 0]
        matrix = weight_matrix(chain.size, chain.sources[is_edge], chain.targets[is_edge], steps)
        self._cut_at(busiest(matrix, np.zeros(chain.size), np.ones(chain.size), self.classes))

    def return_times(self, moments: np.ndarray) -> tuple[ChainSolver, np.ndarray]:
        """Return the equations for rewards until a reference node is next entered, and the mean time until then."""
        for overflowed in (False, True):
            if overflowed:
                self.choose_references()
            system = self.chain.solver(moments[0], self.inner, self.chain.is_absorbing)
            length = system.solve(self.durations(moments))
            if np.all(length[self.references] < _LONGEST_RETURN):
                return system, length
        if self.chain.moments.value.ndim > 2:
            raise NotUniform("no state is visited often for all the values")
        raise NumericError("the process passes between its likely states so rarely that the time overflows a float")

    def durations(self, moments: np.ndarray) -> np.ndarray:
        """Return the mean sojourn at each node."""
        times = self.chain.by_node(moments[1], self.chain.is_edge)
        times[self.chain.is_absorbing] = 1  # any length serves, since it is never left
        return times

    def occurrences(self, moments: np.ndarray, landing: int | None = None) -> np.ndarray:
        return self.chain.weighted_by_node(moments[0], self.chain.occurrences(landing))

    def averages(self, moments: np.ndarray, rewards: list[np.ndarray]) -> np.ndarray:
        """Return each reward per unit time, as a mean over the closed classes."""
        if len(self.references) == 1:
            return np.array([(self.visit_rates(moments) * reward).sum(axis=0) for reward in rewards])
        system, length = self.return_times(moments)
        rates = [system.solve(reward)[self.references] / length[self.references] for reward in rewards]
        return np.array([self.over_classes(rate, moments, system) for rate in rates])

    def visit_rates(self, moments: np.ndarray) -> np.ndarray:
        """Return the visits to each node per unit time, where there is one closed class. They serve every reward."""
        if (key := moments.tobytes()) not in self._visit_rates:
            system, length = self.return_times(moments)
            start = np.zeros_like(length)
            start[self.references] = 1 / length[self.references]
            self._visit_rates[key] = system.visits(start)
        return self._visit_rates[key]

    def with_underflow(self, average: Approx, is_earned: np.ndarray) -> Approx:
        """Return the average with an error for underflow, if a recurrent node earns and so it is not truly 0."""
        return average.widened(self.chain.size * UNDERFLOW * np.any(is_earned & (self.classes >= 0)))

    def over_classes(self, values: np.ndarray, moments: np.ndarray, system: ChainSolver) -> np.ndarray:
        """Return the mean of a value that each closed class has, by the probabilities of ending in them."""
        chain = self.chain
        if len(self.references) == 1:
            return values[0]
        entering = moments[0] * values[self.classes[chain.targets]]
        by_node = system.solve(chain.by_node(entering, chain.is_edge & self.returns))
        by_node[self.classes >= 0] = values[self.classes[self.classes >= 0]]
        return chain.from_start(by_node)


def _scale(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the values times the weights, along the first axis."""
    return (values.T * weights).T


def long_run_share(run: RenewalReward, inside: np.ndarray | None = None) -> Approx:
    """Return the share of time in the subject's states. Its complement is found too, to keep the digits of both.

    The subject is the kernel's own, or has the weights `inside` if the local kernel is not summed over states.
    """
    chain, kernel = run.chain, run.chain.kernel
    # For the inside and then the outside: the weights of the nodes' whole sojourns, and of the flows
    sides = [(chain.sojourn_weights(side), chain.roles == side) for side in (Role.INSIDE, Role.OUTSIDE)]
    if inside is not None:
        of_nodes = inside[kernel.nodes[chain.nodes]]
        of_flows = inside[kernel.local_states[chain.flows]] if chain.is_cycle.any() else 0.0
        whole, local = ~chain.is_cycle, chain.roles == Role.OUTSIDE
        sides = [(whole * of_nodes, local * of_flows), (whole * (1 - of_nodes), local * (1 - of_flows))]

    def inside_and_outside(moments: np.ndarray) -> np.ndarray:
        durations = run.durations(moments)
        times = [_scale(durations, whole) + chain.weighted_by_node(moments[0], local) for whole, local in sides]
        return run.averages(moments, times)

    both = propagate_error(chain, inside_and_outside)
    return probability(*(run.with_underflow(both[k], chain.is_cycle | (sides[k][0] > 0)) for k in range(2)))


def long_run_frequency(kernel: Kernel, landing: int | None = None) -> Approx:
    """Return the occurrences per unit time, or only those that lead to one node."""
    run = RenewalReward(kernel)
    rate = propagate_error(run.chain, lambda moments: run.averages(moments, [run.occurrences(moments, landing)])[0])
    earning_nodes = run.chain.sources[run.chain.occurrences(landing) > 0]
    return run.with_underflow(rate, np.isin(np.arange(run.chain.size), earning_nodes))


def _excess_moments(chain: EmbeddedChain, moments: np.ndarray, f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each flow's share of E[n - f t] and of E[(n - f t)^2], for the n occurrences in a sojourn of length t."""
    last, is_once = chain.is_edge * chain.hits, chain.roles == Role.ONCE
    counts = last + is_once  # with these weights, the flows add up to E[n]
    pairs = (chain.roles == Role.TWICE) + is_once * chain.hits + last * (last - 1) // 2  # to E[n (n - 1) / 2]
    first = _scale(moments[0], counts) - f * _scale(moments[1], chain.is_edge)
    squared_count = _scale(moments[0], counts + 2 * pairs)
    return first, squared_count - 2 * f * _scale(moments[1], counts) + f * f * _scale(moments[2], chain.is_edge)


def long_run_dispersion(kernel: Kernel) -> Approx:
    """Return E[(N - f T)^2] / E[T], for the N occurrences in the time T of a return (Smith 1955)."""
    run = RenewalReward(kernel, 2)
    chain = run.chain
    run.choose_references()  # N - f T cancels, and the more so the longer a return takes

    def variance_and_rate(moments: np.ndarray) -> np.ndarray:
        system, length = run.return_times(moments)
        count = system.solve(run.occurrences(moments))
        rates = count[run.references] / length[run.references]
        rate_at = rates[run.classes]
        excess = count - rate_at * length  # E[N - f T] from each node until a return
        excess[run.references] = 0
        first, second = _excess_moments(chain, moments, rate_at[chain.sources])
        squares = system.solve(
            chain.by_node(second + 2 * first * excess[chain.targets], run.classes[chain.sources] >= 0)
        )
        variance = run.over_classes(squares[run.references] / length[run.references], moments, system)
        # Where classes differ in frequency, the variance grows with the square of time.
        return np.array([variance, rates.max(axis=0), rates.max(axis=0) - rates.min(axis=0)])

    result = propagate_error(chain, variance_and_rate, subtracts=True)
    variance, rate, gap = result[0], result[1], result[2]
    note(Method("the variance of a cumulative process", absolute=_VARIANCE_AIM * float(np.min(rate.value))))
    differs = gap.value > _ERROR_MARGIN * (gap.error + rate.error)
    error = variance.error + _VARIANCE_ROUNDING_PER_NODE * chain.size * rate.value
    return Approx(np.where(differs, np.inf, np.maximum(variance.value, 0))[()], np.where(differs, 0.0, error)[()])
