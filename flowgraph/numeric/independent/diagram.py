"""A function f of independent subsystems as a decision diagram, and its expected value.

The states of a subsystem that f does not tell apart form a class. A variable of the diagram is one subsystem, or n
copies of one, and its outcome is how many of them are in each class. Each layer of nodes reads one variable, and an arc
may pass over layers. From the last layer back to the first,

    v(node) = sum over outcomes k of  n! / (k_1! ... k_m!)  p_1^k_1 ... p_m^k_m  v(onward[node, k]).

A module is a condition that shares no subsystem with the rest. It has a diagram of its own, and is one more variable
to the rest. Both of its outcomes are worked out, so nothing is subtracted, and a small probability keeps its digits.

The result rises with every p, so its change when each p is raised by its error bounds the error. The p are
(classes, points), one array for each kind of subsystem, where a point is a time with a set of parameter values.
With truth values for the p, "and" for products and "or" for sums, the same recursion tells whether the result is above
0. Floats cannot tell that, since a product of many probabilities underflows.

See Bryant, "Graph-based algorithms for Boolean function manipulation", IEEE Transactions on Computers 35 (1986), and
Rauzy, "New algorithms for fault trees analysis", Reliability Engineering and System Safety 40 (1993).
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from itertools import accumulate, combinations
from math import log
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln

from flowgraph.numeric.arithmetic.approx import EPS, Approx
from flowgraph.numeric.linear.squaring import LEAST_NORMAL

_MOST_CELLS = 2**21  # in one array of nodes or outcomes by points
_LOG_OF_0 = -1e30  # finite, so that a class with no copy in it gives the factor 1
_LARGEST_LOG = 750  # a weight with a logarithm beyond this has underflowed
_ROUNDINGS = 4  # of a layer's products and sums, or of each logarithm in a multinomial weight


@lru_cache(maxsize=64)
def outcomes_of(copies: int, classes: int) -> np.ndarray:
    """Return the ways to share out copies among classes, as (outcomes, classes). With one copy, outcome c is class c.

    >>> outcomes_of(2, 2).tolist()
    [[2, 0], [1, 1], [0, 2]]
    """
    places = copies + classes - 1
    bars = np.array([(-1, *inner, places) for inner in combinations(range(places), classes - 1)])
    return np.diff(bars[::-1]) - 1


def multinomial(copies: int, probabilities: np.ndarray) -> np.ndarray:
    """Return the probability of each outcome, as (outcomes, points)."""
    if copies == 1:
        return probabilities
    counts = outcomes_of(copies, len(probabilities))
    if probabilities.dtype == bool:
        return ~((counts > 0) @ ~probabilities)
    logs = np.log(probabilities, out=np.full(probabilities.shape, _LOG_OF_0), where=probabilities > 0)
    return np.exp((gammaln(copies + 1) - gammaln(counts + 1).sum(axis=1))[:, None] + counts @ logs)


def step_back(onward: np.ndarray, weights: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Return the values of a layer's nodes from those of later ones, which are (nodes, sides, points).

    The loop is over the shorter axis of `onward`.
    """
    if 0 < len(onward) < len(weights) // 2:
        return np.array([(weights[:, None] * later[targets]).sum(axis=0, dtype=later.dtype) for targets in onward])
    values = weights[0] * later[onward[:, 0]]
    for weight, targets in zip(weights[1:], onward.T[1:]):
        values += weight * later[targets]
    return values


class DiagramLayer(NamedTuple):
    variable: int
    onward: np.ndarray  # (nodes, outcomes)


class DiagramModule:
    """One diagram. Its nodes are numbered from the `ends` up, through the layers from the last to the first.

    So an arc always leads to a lower number. `bounds` has the first node of each layer, and then the count of all.
    """

    def __init__(self, ends: int, root: int, layers: Sequence[tuple[int, ArrayLike]]) -> None:
        self.ends, self.root = ends, root
        self.layers = [DiagramLayer(variable, np.asarray(onward, np.intp)) for variable, onward in layers]
        self.bounds = list(accumulate((len(layer.onward) for layer in self.layers), initial=ends))

    def __iter__(self) -> Iterator[tuple[int, slice, np.ndarray]]:
        """Yield the variable, the nodes and the arcs of each layer that has nodes, from the last to the first."""
        for (variable, onward), first, end in zip(self.layers, self.bounds, self.bounds[1:]):
            if end > first:
                yield variable, slice(first, end), onward

    def values(self, at_ends: np.ndarray, weights: Sequence[np.ndarray]) -> np.ndarray:
        """Return v as (nodes, sides, points), from that of the ends as (ends, sides) and each variable's weights."""
        values = np.empty((self.bounds[-1], at_ends.shape[1], weights[0].shape[1]), weights[0].dtype)
        values[: self.ends] = at_ends[:, :, None]
        for variable, nodes, onward in self:
            values[nodes] = step_back(onward, weights[variable], values)
        return values

    def reached(self, weights: Sequence[np.ndarray]) -> np.ndarray:
        """Return the probability of coming to each node, as (nodes, points)."""
        reached = np.zeros((self.bounds[-1], weights[0].shape[1]), weights[0].dtype)
        reached[self.root] = 1
        for variable, nodes, onward in reversed(list(self)):
            np.add.at(reached, onward, reached[nodes, None] * weights[variable])
        return reached


class DecisionDiagram:
    """`inputs` has a kind of subsystem and its copies for each variable. Each module is a further variable.

    The last module is the whole, and its ends have the `values` of f, which lie from 0 to 1. The ends of the others
    are false and true.

    >>> two_of_three = DecisionDiagram([(0, 3)], [DiagramModule(2, 2, [(0, [[0, 0, 1, 1]])])], [0, 1])
    >>> two_of_three.expectation([Approx(np.array([[0.9], [0.1]]))]).value.round(12).tolist()
    [0.028]
    """

    def __init__(
        self, inputs: Sequence[tuple[int, int]], modules: Sequence[DiagramModule], values: Sequence[float]
    ) -> None:
        self.inputs, self.modules, self.values = inputs, modules, np.array(values, float)
        self.copies: Counter[int] = Counter()  # of each kind
        for kind, copies in inputs:
            self.copies[kind] += copies
        outcomes = (layer.onward.shape[-1] for module in modules for layer in module.layers)
        self.width = max(module.bounds[-1] for module in modules) + sum(outcomes)  # rows of the arrays at work

    def expectation(self, probabilities: Sequence[Approx], *, opposite: bool = False) -> Approx:
        """Return the expected value of f at each point, or with `opposite` that of 1 - f."""
        result = self.value_with_error(partial(self.polynomial, opposite=opposite), probabilities, self.width)
        return Approx(np.minimum(result.value, 1), result.error)

    def weights(self, probabilities: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return the probabilities of each variable's outcomes, as (outcomes, points)."""
        weights = [multinomial(copies, probabilities[kind]) for kind, copies in self.inputs]
        for module in self.modules[:-1]:
            weights.append(module.values(np.eye(2), weights)[module.root].copy())
        return weights

    def polynomial(self, probabilities: list[np.ndarray], *, opposite: bool = False) -> np.ndarray:
        """Return the expected value with no error, or given which classes are possible, whether it is above 0."""
        whole, at_ends = self.modules[-1], 1 - self.values if opposite else self.values
        return whole.values(at_ends[:, None], self.weights(probabilities))[whole.root, 0].copy()

    def value_with_error(
        self, polynomial: Callable[[list[np.ndarray]], np.ndarray], probabilities: Sequence[Approx], width: int
    ) -> Approx:
        """Return a polynomial with no negative coefficient, whose work takes arrays of (width, points)."""

        def in_chunks(own: list[np.ndarray]) -> np.ndarray:
            size, chunk = own[0].shape[1], max(1, _MOST_CELLS // width)
            pieces = [polynomial([p[:, first : first + chunk] for p in own]) for first in range(0, size, chunk)]
            return np.concatenate(pieces, axis=-1)

        both = [np.hstack([p.value, p.value + p.error]) for p in probabilities]
        value, raised = np.split(in_chunks(both), 2, axis=-1)
        roundings = len(self.modules) - 1 + sum(1 if n == 1 else n * log(n) + _LARGEST_LOG for _, n in self.inputs)
        error = abs(raised - value) + _ROUNDINGS * EPS * roundings * raised
        if (is_tiny := raised < LEAST_NORMAL).any():
            error += LEAST_NORMAL * (is_tiny & in_chunks([p.value + p.error > 0 for p in probabilities]))
        return Approx(value, error)
