"""The embedded chain of a Markov renewal kernel, P_ij = Q_ij(inf), with the moments of its sojourn times.

It is cut down to the nodes that the process can visit, which are numbered anew. Gains that a user wrote are checked
here to be a kernel (Cinlar, Introduction to Stochastic Processes, 1975, chapter 10).

    nodes, start, is_cycle, is_absorbing  (size,)     `nodes` and `flows` are indices into the kernel's
    flows, sources, targets, roles, hits  (flows,)
    moments                               (order + 1, flows, *parameters)
"""

from collections import defaultdict
from collections.abc import Callable
from fractions import Fraction
from typing import TypeAlias

import numpy as np

from flowgraph.numeric.arithmetic.approx import EPS, Approx, lift
from flowgraph.numeric.engines.semi_markov.kernel import Kernel, Role
from flowgraph.numeric.laws.ranges import KERNEL_TOLERANCE
from flowgraph.numeric.linear.connectivity import closed_classes, reachable, summed_by
from flowgraph.numeric.linear.node_equations import graph_gain
from flowgraph.numeric.linear.solvers import UNRESOLVED, ChainSolver, chain_solver, is_large
from flowgraph.numeric.status import NotUniform, NumericError

_ERROR_MARGIN = 10  # errors are estimates, so a gain is refused only if it is wrong by this many times its own
_VARIANCE_SLACK = 1e-6  # of the squared mean: a fixed time's variance of 0 may be computed as slightly negative
_ROW_ROUNDING = 4 * EPS  # a row that misses 1 by no more than this is right
_UNDERFLOW_ERROR = 1e-250  # a probability of 0 with a smaller error has underflowed; rounding leaves far more
_LEAST_BOUND = 1e-290  # stands in for such a probability, with room to work above the smallest float
_MOST_NAMED = 6  # states in a message
_NO_TIME = "has a gain that is the transform of no time"

# The propagation of errors
_TREE_FACTOR = 4  # a reward per unit time is a ratio of two solutions, each of which is a ratio of sums over trees
_TIGHT_BOUND = 1e-11  # n e below this leaves the bound far under the aim of 1e-8
_TIGHT_BOUND_OF_ARRAYS = 5e-10  # arrays of parameters put up with more, since perturbing them is costly
_PATTERNS = 6  # the first moves nothing, and gives the value
_LEAST_PERTURBATION = 1e-11  # relative; smaller errors are magnified to this, so that rounding does not hide them
_LEAST_REMAINDER = 1e-3  # a moment keeps this share of its value, so that no edge vanishes
_SAFETY = 3  # so few patterns are unlikely to hold the worst one
_ROUNDING_PER_NODE = 4 * EPS
_DECADES_DOWN = 2  # an unresolved probability is tried at sizes down to so many decades below its bound
_INDEPENDENT = 1e-10  # relative; a measure that moves by less does not depend on it
_NEGLIGIBLE = 1e-200  # nor does one that stays below this

_OfMoments: TypeAlias = Callable[[np.ndarray], np.ndarray]


class ImproperGain(NumericError):
    """A gain is the transform of no time: it has a negative mean or variance."""


class InfiniteMoment(NumericError):
    """The time of a sojourn has a moment that diverges."""


def _has_underflowed(masses: Approx) -> np.ndarray:
    """Return which masses are 0 only for lack of range."""
    return masses.is_zero() & (masses.error > 0) & (masses.error < _UNDERFLOW_ERROR)


def _live_flows(kernel: Kernel, masses: Approx) -> np.ndarray:
    """Return which flows to keep: all but the edges of probability 0."""
    has_mass = (masses.value != 0) if kernel.is_stochastic else ~masses.is_zero() | _has_underflowed(masses)
    parameters = tuple(range(1, has_mass.ndim))
    is_edge, always = kernel.roles == Role.EDGE, has_mass.all(axis=parameters)
    if np.any(is_edge & (has_mass.any(axis=parameters) != always)):
        raise NotUniform("a branch vanishes for some of the values only")
    return always | ~is_edge


class EmbeddedChain:
    """The part of a kernel that the process can visit, with moments up to `order`. `stop` ends it at an occurrence."""

    def __init__(self, kernel: Kernel, order: int, *, stop: bool = False, start: np.ndarray | None = None) -> None:
        moments = kernel.moments(order)
        start = kernel.start if start is None else start
        is_live, is_edge = _live_flows(kernel, moments[0]), kernel.roles == Role.EDGE
        onward = is_edge & is_live & ~((kernel.hits > 0) & stop)
        is_visited = reachable(len(start), kernel.sources[onward], kernel.targets[onward], np.flatnonzero(start))

        self.kernel, self.nodes = kernel, np.flatnonzero(is_visited)
        self.size, self.start, self.is_cycle = len(self.nodes), start[is_visited], kernel.is_cycle[is_visited]
        # A user's gains that all vanish make no absorbing state, but a row that fails to add up to 1.
        ways_out = is_edge & is_live if kernel.is_stochastic else is_edge
        self.is_absorbing = ~np.isin(self.nodes, kernel.sources[ways_out])

        self.flows = np.flatnonzero(is_live & is_visited[kernel.sources])
        number = np.cumsum(is_visited) - 1
        self.sources, self.targets = number[kernel.sources[self.flows]], number[kernel.targets[self.flows]]
        self.roles, self.hits = kernel.roles[self.flows], kernel.hits[self.flows]
        self.is_edge, self.is_onward = is_edge[self.flows], onward[self.flows]
        self.is_occurrence = (self.hits > 0) & (self.is_edge | (self.roles == Role.EVENT))
        self.moments = self._check_moments(moments[:, self.flows])
        self.is_unresolved = (self.moments[0].is_zero().T & self.is_edge).T  # above 0, but of unknown size

    def by_node(self, values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Return, for each node, the sum of the values of its chosen flows."""
        return summed_by(self.sources[chosen], self.size, values[chosen])

    def weighted_by_node(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return, for each node, the sum of the values of its flows times their weights."""
        chosen = weights > 0
        return summed_by(self.sources[chosen], self.size, (values[chosen].T * weights[chosen]).T)

    def from_start(self, values: np.ndarray) -> np.ndarray:
        """Return the mean of the nodes' values under the initial distribution."""
        return np.tensordot(self.start, values, 1)

    def leading_to(self, nodes: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """Return which nodes lead to these along the chosen edges."""
        return reachable(self.size, self.targets[edges], self.sources[edges], nodes)

    def closed_classes(self) -> np.ndarray:
        """Return the number of each node's closed class, or -1 if it is transient."""
        return closed_classes(self.size, self.sources[self.is_edge], self.targets[self.is_edge])

    def solver(self, probabilities: np.ndarray, inner: np.ndarray, is_final: np.ndarray) -> ChainSolver:
        """Return the equations x = P x + r, where P holds the `inner` edges. No inner edge leaves a final node."""
        exits = self.by_node(probabilities, self.is_edge & ~inner)
        exits[is_final] = 1
        return chain_solver(self.sources[inner], self.targets[inner], probabilities[inner], exits)

    def gain(self, branches: list[tuple[int, int, Approx]]) -> Approx:
        """Return the gain of a graph on the nodes, from the initial distribution to a sink with the number `size`."""
        source = self.size + 1
        branches = branches + [(source, node, lift(self.start[node])) for node in np.flatnonzero(self.start).tolist()]
        links = [(i, j, k) for k, (i, j, _) in enumerate(branches)]
        return graph_gain(self.size + 2, links, [gain for _, _, gain in branches], source, self.size)

    def atoms(self, cutoff: float) -> dict[Fraction, np.ndarray] | None:
        """Return the weight of each flow at each delay up to the cutoff, or None if the atoms cannot be listed."""
        if (atoms := self.kernel.atoms(cutoff)) is None:
            return None
        position = {flow: k for k, flow in enumerate(self.flows.tolist())}
        by_delay: dict[Fraction, np.ndarray] = defaultdict(lambda: np.zeros(len(position)))
        for flow, delay, weight in atoms:
            weights = by_delay[delay]
            if flow in position:
                weights[position[flow]] += weight
        return dict(by_delay)

    def sojourn_weights(self, side: Role) -> np.ndarray:
        """Return the weight with which each node's sojourn counts as inside, or as outside. A cycle's is 0."""
        inside = self.kernel.inside[self.nodes]
        return ~self.is_cycle * (inside if side is Role.INSIDE else 1 - inside)

    def occurrences(self, landing: int | None = None) -> np.ndarray:
        """Return each flow's number of occurrences; or with `landing`, 1 if it has any and leads to that node."""
        if landing is None:
            return self.hits * self.is_occurrence
        return 1 * (self.is_occurrence & (self.kernel.targets[self.flows] == landing))

    def name(self, node: int) -> str:
        return self.kernel.states.name(self.kernel.nodes[self.nodes[node]])

    def refuse_timeless(self, classes: np.ndarray, takes_time: np.ndarray) -> None:
        """Refuse a closed class in which no node takes any time. Transient nodes have the class -1."""
        is_timeless = (classes >= 0) & ~np.isin(classes, classes[takes_time | self.is_absorbing])
        if is_timeless.any():
            members = np.flatnonzero(classes == classes[is_timeless.argmax()])
            names = ", ".join(map(self.name, members[:_MOST_NAMED])) + (", ..." if len(members) > _MOST_NAMED else "")
            message = f"the cycle through {names} takes no time; a step that lasts one unit has the gain exp(-s)"
            raise NumericError(message, state=self.name(members[0]))

    def check_means(self, means: Approx, flows: np.ndarray) -> None:
        """Refuse these flows if a mean is negative or has no value."""
        is_wrong = np.isnan(means.value) | (np.real(means.value) < -_ERROR_MARGIN * means.error)
        self._refuse(is_wrong, self.sources[flows], _NO_TIME, fault=ImproperGain)

    def _check_moments(self, moments: Approx) -> Approx:
        """Return the moments with any small shortfall of a row as error, or refuse gains that are no kernel."""
        for order in range(1, len(moments.value)):
            is_infinite = ((moments.value[order] == np.inf).T & self.is_edge).T
            self._refuse(is_infinite, self.sources, f"has a time whose moment {order} is infinite", "", InfiniteMoment)
        totals = self.by_node(moments.value[0], self.is_edge)
        shortfall = abs(totals - 1)
        shortfall[self.is_absorbing] = 0
        value = np.maximum(moments.value.real, 0)
        if not self.kernel.is_stochastic:
            self._check_probabilities(moments.value[0], moments.error[0], totals, shortfall)
            self._check_times(moments.value, moments.error)
            value[0] = np.where(_has_underflowed(moments[0]), np.maximum(moments.error[0], _LEAST_BOUND), value[0])
        missing = value * np.maximum(shortfall - _ROW_ROUNDING, 0)[self.sources]
        return Approx(value, moments.error + abs(moments.value - value) + missing)

    def _check_probabilities(
        self, mass: np.ndarray, error: np.ndarray, totals: np.ndarray, shortfall: np.ndarray
    ) -> None:
        self._refuse(~np.isfinite(mass), self.sources, "has a gain with no finite value at s = 0")
        self._refuse(abs(mass.imag) > error, self.sources, "has a gain that is complex at s = 0")
        self._refuse(mass.real < -error, self.sources, "has a gain that is negative at s = 0")
        is_off = shortfall > KERNEL_TOLERANCE + _ERROR_MARGIN * self.by_node(error, self.is_edge)
        if is_off.any():
            total = totals[is_off].flat[0].real
            self._refuse(is_off, np.arange(self.size), f"has gains that add up to {total:.10g} at s = 0, not 1")

    def _check_times(self, value: np.ndarray, error: np.ndarray) -> None:
        for order in range(1, len(value)):
            self._refuse(~np.isfinite(value[order]), self.sources, f"has a gain whose moment {order} is infinite", "")
            self._refuse(value[order].real < -_ERROR_MARGIN * error[order], self.sources, _NO_TIME, fault=ImproperGain)
        if len(value) > 2:
            variance = (value[0] * value[2] - value[1] ** 2).real  # times the squared probability
            is_negative = variance < -_VARIANCE_SLACK * abs(value[1]) ** 2 - _ERROR_MARGIN * error[2]
            self._refuse(is_negative, self.sources, _NO_TIME, fault=ImproperGain)

    def _refuse(
        self,
        is_wrong: np.ndarray,
        owners: np.ndarray,
        what: str,
        upshot: str = ", so the gains are no probability kernel",
        fault: type[NumericError] = NumericError,
    ) -> None:
        if is_wrong.any():
            state = self.name(owners[np.nonzero(is_wrong)[0][0]])
            raise fault(f"state {state} {what}{upshot}", state=state)


def propagate_error(chain: EmbeddedChain, compute: _OfMoments, *, subtracts: bool = False) -> Approx:
    """Return a function of the chain's moments, with the error that theirs causes.

    By the Markov chain tree theorem, a measure found without subtraction is a ratio of sums of products of about n
    entries, for n nodes. If each entry has a relative error of at most e, the measure's is a small multiple of n e
    (O'Cinneide, "Entrywise perturbation theory and error analysis for Markov chains", 1993).

    Where the measure `subtracts`, or that bound is too loose, the moments are moved by their errors, with a few
    patterns of random signs along a further last axis, and the largest change is taken. That is no bound.

    An edge's probability may be too small to be found. A measure is given only if it does not depend on how small.
    """
    effect = _effect_of_unresolved(chain, compute) if chain.is_unresolved.any() else 0.0
    result = _bound_or_perturb(chain, compute, subtracts).widened(effect)
    return result.widened(UNRESOLVED * (result.value != 0)) if is_large(chain.size) else result


def _effect_of_unresolved(chain: EmbeddedChain, compute: _OfMoments) -> np.ndarray:
    """Return the error from probabilities of unknown size, or refuse a measure that depends on them."""
    value = chain.moments.value
    decades = np.random.default_rng(0).uniform(0, _DECADES_DOWN, (*value.shape[1:], _PATTERNS))
    results = compute(value[..., None] * 10.0 ** (-decades * chain.is_unresolved[..., None]))
    size, change = abs(results).max(axis=-1), np.ptp(results, axis=-1)
    if not np.all(np.isfinite(size) & ((change <= _INDEPENDENT * size) | (size < _NEGLIGIBLE))):
        state = chain.name(chain.sources[np.nonzero(chain.is_unresolved)[0][0]])
        message = (
            f"the result depends on a way out of state {state} whose probability is above 0, but too small to be found"
        )
        raise NumericError(message, state=state)
    return change * 10.0**_DECADES_DOWN


def _bound_or_perturb(chain: EmbeddedChain, compute: _OfMoments, subtracts: bool) -> Approx:
    value = chain.moments.value
    error = np.where(chain.is_unresolved, 0.0, chain.moments.error + 2 * EPS * value)
    worst = np.max(np.nan_to_num(error / value, nan=0.0, posinf=1.0), initial=EPS)
    if not subtracts and worst * chain.size < (_TIGHT_BOUND if value.ndim == 2 else _TIGHT_BOUND_OF_ARRAYS):
        result = compute(value)
        return Approx(result, np.nan_to_num(_TREE_FACTOR * (chain.size + 1) * worst * abs(result), posinf=0.0))

    magnification = max(1.0, _LEAST_PERTURBATION / worst)
    perturbed = value[..., None] + magnification * error[..., None] * _sign_patterns(value)
    results = compute(np.maximum(perturbed, _LEAST_REMAINDER * value[..., None]))
    result = results[..., 0]
    change = np.nan_to_num(abs(results - result[..., None]), nan=0.0, posinf=np.inf).max(axis=-1)
    rounding = np.nan_to_num(_ROUNDING_PER_NODE * chain.size * abs(result), posinf=0.0)
    return Approx(result, _SAFETY * change / magnification + rounding)


def _sign_patterns(moments: np.ndarray) -> np.ndarray:
    """Return seeded signs for each moment. Equal moments get equal signs, since they likely share their error."""
    at_first_parameters = moments.reshape(*moments.shape[:2], int(np.prod(moments.shape[2:])))[..., 0]
    groups = np.unique(at_first_parameters, return_inverse=True)[1].reshape(at_first_parameters.shape)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (groups.size + 1, _PATTERNS))
    signs[:, 0] = 0
    return signs[groups].reshape(*groups.shape, *[1] * (moments.ndim - 2), _PATTERNS)
