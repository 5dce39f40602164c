"""Total rewards: the occurrences of an event, or the time in states, over the whole future or with a discount.

With P the embedded chain and r_i the reward of one sojourn at node i, the total from each node solves

    x = r + P x.

It is infinite just if a recurrent node earns anything, or a sojourn that earns has no finite mean. That is read from
what can happen at all, and never from the size of a number. Otherwise only the transient nodes that lead to a reward
take part, and the elimination needs no subtraction. r and x are (nodes,).

To weigh the time u by exp(-d u) shifts s to s + d. If x(s) is the Laplace-Stieltjes transform of the expected
occurrences, or of the probability of being in a set of states,

    the discounted count has the transform x(s + d),   and the discounted time has x(s + d) / (s + d).

Only a model of gains is discounted so. One with clocks gets a further arrow of rate d from every state to an end.

See Kemeny and Snell, Finite Markov Chains (1960), chapter 3, and Howard, Dynamic Probabilistic Systems (1971).
"""

from dataclasses import replace

import numpy as np

from flowgraph.numeric.arithmetic.approx import UNDERFLOW, Approx, lift, stacked
from flowgraph.numeric.engines.questions import Watch
from flowgraph.numeric.engines.semi_markov.embedded import EmbeddedChain, propagate_error
from flowgraph.numeric.engines.semi_markov.kernel import Kernel, Role
from flowgraph.numeric.engines.semi_markov.transient import RenewalEquations
from flowgraph.numeric.laplace.bromwich import BromwichLine
from flowgraph.numeric.laplace.inversion import curve as inverted
from flowgraph.numeric.laplace.time_measure import Jumps, TimeMeasure
from flowgraph.numeric.status import NumericError


def future_total(kernel: Kernel, watch: Watch) -> Approx:
    """Return the expected occurrences from time 0 on, or the expected time in the subject's states."""
    chain = EmbeddedChain(kernel, 0)
    rewards, earns = _time_rewards(chain) if watch is Watch.INSIDE else _count_rewards(chain)
    is_recurrent = chain.closed_classes() >= 0
    absorbs_inside = watch is Watch.INSIDE and chain.sojourn_weights(Role.INSIDE)[chain.is_absorbing].any()
    if absorbs_inside or is_recurrent[chain.sources[earns]].any() or np.isinf(rewards.value).any():
        return lift(np.inf)
    if not earns.any():
        return lift(0.0)
    matters = chain.leading_to(chain.sources[earns], chain.is_edge)
    inner = chain.is_edge & matters[chain.targets]

    def from_start(flows: np.ndarray) -> np.ndarray:
        probabilities, earned = flows
        return chain.from_start(chain.solver(probabilities, inner, ~matters).solve(chain.by_node(earned, earns)))

    chain.moments = stacked([chain.moments[0], rewards])  # the rewards have errors too, like a further moment
    total = propagate_error(chain, from_start)
    if not np.isfinite(total.value):
        raise NumericError("this total is finite, but too large for a floating-point number")
    return total.widened(UNDERFLOW)


def _count_rewards(chain: EmbeddedChain) -> tuple[Approx, np.ndarray]:
    """Return each flow's expected occurrences, and whether they are above 0."""
    earns = chain.is_occurrence.copy()
    within = earns & ~chain.is_edge
    earns[within] = chain.kernel.can_happen(chain.flows[within])
    counts = chain.hits * earns
    return Approx(chain.moments.value[0] * counts, chain.moments.error[0] * counts), earns


def _time_rewards(chain: EmbeddedChain) -> tuple[Approx, np.ndarray]:
    """Return each flow's expected time in the subject's states, and whether that is above 0.

    A sojourn in one state earns through its edges, and a cycle of several states through its local kernel.
    """
    weights = chain.is_edge * chain.sojourn_weights(Role.INSIDE)[chain.sources]
    is_local = chain.roles == Role.INSIDE
    weights[is_local] = chain.kernel.can_happen(chain.flows[is_local])
    timed = weights > 0
    value, error = np.zeros((2, len(weights)))
    if timed.any():
        times = chain.kernel.mean_times(chain.flows[timed])
        chain.check_means(times, timed)
        value[timed], error[timed] = np.maximum(np.real(times.value), 0), times.error
    takes_time = is_local | (value > error) | chain.is_unresolved
    return Approx(value * weights, error * weights), timed & takes_time


def discounted_curve(measure: TimeMeasure, watch: Watch, rate: float, times: np.ndarray) -> Approx:
    """Return the discounted occurrences or time up to each time, from the solution of the renewal equation."""
    is_time = watch is Watch.INSIDE

    def transform(line: BromwichLine) -> np.ndarray:
        values = measure.transform(replace(line, shift=line.shift + rate))
        return values * line.s / (line.s + rate) if is_time else values

    def jumps(cutoff: float) -> Jumps | None:
        atoms = measure.jumps(cutoff)
        return atoms and (atoms[0], atoms[1] * np.exp(-rate * atoms[0]))

    is_atomic = measure.is_atomic and not is_time  # a discounted probability falls between its jumps
    discounted = replace(measure, transform=transform, jumps=jumps, is_atomic=is_atomic)
    return inverted(replace(discounted, scale=min(measure.scale, 1 / rate)), 2 if is_time else 1, times)


def discounted_total(equations: RenewalEquations, watch: Watch, rate: float) -> Approx:
    """Return the discounted total over the whole future, as the gain to a new sink. Every flow must be an edge."""
    chain, point = equations.chain, lift(rate)
    values = chain.kernel.at_point(point)[chain.flows]
    edges = [values[flow] for flow in range(len(chain.flows))]
    if watch is Watch.INSIDE:
        survival = [lift(1.0)] * chain.size
        for source, edge in zip(chain.sources.tolist(), edges):
            survival[source] = survival[source] - edge
        weights = chain.sojourn_weights(Role.INSIDE)
        rewards = [(node, survival[node] * weights[node] / point) for node in np.flatnonzero(weights)]
    else:
        rewards = [(chain.sources[k], edges[k] * float(chain.hits[k])) for k in np.flatnonzero(chain.hits)]
    if not rewards:
        return lift(0.0)
    branches = [(i, j, edge) for i, j, edge in zip(chain.sources, chain.targets, edges) if equations.leads_to_reward[j]]
    return chain.gain(branches + [(node, chain.size, reward) for node, reward in rewards])
