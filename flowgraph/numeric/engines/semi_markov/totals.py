"""The expected reward of the whole future: the occurrences of an event, or the time in states, with no end in time.

With P the embedded chain and r_i the reward of one sojourn at node i, the total from each node solves

    x = r + P x.

It is infinite just if a recurrent node earns anything, or a sojourn that earns has no finite mean. That is read from
what can happen at all, and never from the size of a number. Otherwise only the transient nodes that lead to a reward
take part, and the elimination needs no subtraction. r and x are (nodes,).

See Kemeny and Snell, Finite Markov Chains (1960), chapter 3, and Howard, Dynamic Probabilistic Systems (1971).

Discounting on a kernel that is known by its transforms. To weigh the time u by exp(-r u) shifts s to s + r.

If x(s) is the Laplace-Stieltjes transform of the expected occurrences, or of the chance of being in a set of states,

    the discounted count has the transform x(s + r),   and the discounted time has x(s + r) / (s + r).

Their values at s = 0 are the totals over the whole future. A model with clocks needs none of this, since it can be
given a further arrow of rate r from every state to an end. See Howard, Dynamic Probabilistic Systems (1971), volume 2.
"""

from dataclasses import replace

import numpy as np

from flowgraph.numeric.arithmetic.approx import UNDERFLOW, Approx, lift, stacked
from flowgraph.numeric.engines.questions import Watch
from flowgraph.numeric.engines.semi_markov.embedded import EmbeddedChain, propagated
from flowgraph.numeric.engines.semi_markov.kernel import Kernel, Role
from flowgraph.numeric.engines.semi_markov.transient import RenewalEquations
from flowgraph.numeric.laplace.bromwich import BromwichLine
from flowgraph.numeric.laplace.inversion import curve as inverted
from flowgraph.numeric.laplace.time_measure import Jumps, TimeMeasure
from flowgraph.numeric.linear.connectivity import closed_classes, reachable
from flowgraph.numeric.linear.node_equations import graph_gain
from flowgraph.numeric.linear.solvers import chain_solver
from flowgraph.numeric.status import NumericError


def future_total(kernel: Kernel, watch: Watch) -> Approx:
    """Return the expected occurrences from time 0 on, or the expected time in the subject's states."""
    chain = EmbeddedChain(kernel, 0)
    rewards, earns = _stays(chain) if watch is Watch.STAY else _occurrences(chain)
    sources, targets = chain.sources[chain.is_edge], chain.targets[chain.is_edge]
    is_recurrent = closed_classes(chain.size, sources, targets) >= 0
    stays_for_ever = watch is Watch.STAY and chain.whole_stays(Role.INSIDE)[chain.is_absorbing].any()
    if stays_for_ever or is_recurrent[chain.sources[earns]].any() or np.isinf(rewards.value).any():
        return lift(np.inf)
    if not earns.any():
        return lift(0.0)
    matters = reachable(chain.size, targets, sources, chain.sources[earns])
    inner = chain.is_edge & matters[chain.targets]

    def from_start(flows: np.ndarray) -> np.ndarray:
        chances, earned = flows
        exits = chain.by_node(chances, chain.is_edge & ~inner)
        exits[~matters] = 1
        system = chain_solver(chain.sources[inner], chain.targets[inner], chances[inner], exits)
        return np.tensordot(chain.start, system.solve(chain.by_node(earned, earns)), 1)

    chain.moments = stacked([chain.moments[0], rewards])  # the rewards have errors too, like a further moment
    total = propagated(chain, from_start)
    if not np.isfinite(total.value):
        raise NumericError("this total is finite, but too large for a floating-point number")
    return total.widened(UNDERFLOW)


def _occurrences(chain: EmbeddedChain) -> tuple[Approx, np.ndarray]:
    """Return each flow's share of r, and whether that is above 0."""
    earns = chain.is_occurrence.copy()
    within = earns & ~chain.is_edge
    earns[within] = chain.kernel.can_happen(chain.flows[within])
    return _weighted(chain.moments[0], chain.hits * earns), earns


def _stays(chain: EmbeddedChain) -> tuple[Approx, np.ndarray]:
    """Likewise. A sojourn in one state earns through its edges, and a cycle of several through its local kernel."""
    weights = chain.is_edge * chain.whole_stays(Role.INSIDE)[chain.sources]
    is_local = chain.roles == Role.INSIDE
    weights[is_local] = chain.kernel.can_happen(chain.flows[is_local])
    timed = weights > 0
    value, error = np.zeros((2, len(weights)))
    if timed.any():
        times = chain.kernel.mean_times(chain.flows[timed])
        chain.check_means(times, timed)
        value[timed], error[timed] = np.maximum(np.real(times.value), 0), times.error
    takes_time = is_local | (value > error) | chain.is_unresolved
    return _weighted(Approx(value, error), weights), timed & takes_time


def _weighted(values: Approx, weights: np.ndarray) -> Approx:
    return Approx(values.value * weights, values.error * weights)


def discounted_curve(measure: TimeMeasure, watch: Watch, rate: float, times: np.ndarray) -> Approx:
    """Return the discounted occurrences or time up to each time, from the solution of the renewal equation."""
    is_stay = watch is Watch.STAY

    def transform(line: BromwichLine) -> np.ndarray:
        values = measure.transform(replace(line, shift=line.shift + rate))
        return values * line.s / (line.s + rate) if is_stay else values

    def jumps(cutoff: float) -> Jumps | None:
        atoms = measure.jumps(cutoff)
        return atoms and (atoms[0], atoms[1] * np.exp(-rate * atoms[0]))

    is_atomic = measure.is_atomic and not is_stay  # a discounted chance falls between its jumps
    discounted = replace(measure, transform=transform, jumps=jumps, is_atomic=is_atomic)
    return inverted(replace(discounted, scale=min(measure.scale, 1 / rate)), 2 if is_stay else 1, times)


def discounted_total(equations: RenewalEquations, watch: Watch, rate: float) -> Approx:
    """Return the total over the whole future, as the gain from a new source to a new sink. Every flow is an edge."""
    chain, point = equations.chain, lift(rate)
    values = chain.kernel.at_point(point)[chain.flows]
    edges = [values[flow] for flow in range(len(chain.flows))]
    if watch is Watch.STAY:
        staying = [lift(1.0)] * chain.size
        for source, edge in zip(chain.sources.tolist(), edges):
            staying[source] = staying[source] - edge
        weights = chain.whole_stays(Role.INSIDE)
        rewards = [(node, staying[node] * weights[node] / point) for node in np.flatnonzero(weights)]
    else:
        rewards = [(chain.sources[k], edges[k] * float(chain.hits[k])) for k in np.flatnonzero(chain.hits)]
    if not rewards:
        return lift(0.0)
    source, sink = chain.size, chain.size + 1
    branches = [(i, j, edge) for i, j, edge in zip(chain.sources, chain.targets, edges) if equations.leads_to_reward[j]]
    branches += [(node, sink, reward) for node, reward in rewards]
    branches += [(source, node, lift(chain.start[node])) for node in np.flatnonzero(chain.start)]
    links = [(i, j, k) for k, (i, j, _) in enumerate(branches)]
    return graph_gain(chain.size + 2, links, [gain for _, _, gain in branches], source, sink)
