"""The expected value of a decision diagram given each outcome of each variable, all in one pass.

A path either goes through a variable's layer or passes over it. With r the probability of coming to a node,

    E[f | outcome k] = sum over the layer's nodes of r v(onward[node, k])  +  sum over the passing arcs of r p v(end).

Within a module this gives the probabilities of its two outcomes, and the module's own layer gives the rest. Nothing is
subtracted. See Dutuit and Rauzy, "Efficient algorithms to assess component and gate importance in fault tree analysis",
Reliability Engineering and System Safety 72 (2001).
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from flowgraph.numeric.independent.diagram import DecisionDiagram, DiagramModule


class Conditionals(NamedTuple):
    """All that follows from one variable's outcome.

    `through` is the part of its module's being false or true that comes by its layer, as (outcomes, 2, points). So the
    effect of the outcome on the module is a difference of these, in which the paths that pass over it cost no digits.
    """

    whole: np.ndarray  # E[f | outcome], as (outcomes, points)
    through: np.ndarray


def conditionals(
    diagram: DecisionDiagram, probabilities: Sequence[np.ndarray], *, opposite: bool = False
) -> list[Conditionals]:
    """Return them for each variable, the modules included. With `opposite`, 1 - f takes the place of f."""
    weights, found = diagram.weights(probabilities), dict[int, Conditionals]()
    whole, dtype = len(weights), weights[0].dtype
    for own, module in reversed(list(enumerate(diagram.modules, len(diagram.inputs)))):
        if own == whole:
            at_ends = np.column_stack([1 - diagram.values, diagram.values])
            given = np.array([[opposite], [not opposite]], dtype)
        else:
            at_ends, given = np.eye(2), found[own].whole
        for variable, through, past in _by_layer(module, at_ends, weights):
            found[variable] = Conditionals(((through + past) * given).sum(axis=1, dtype=dtype), through)
    return [found[variable] for variable in range(whole)]


def _by_layer(
    module: DiagramModule, at_ends: np.ndarray, weights: Sequence[np.ndarray]
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield each layer's variable, what comes through it for each outcome, and what passes over it."""
    values, reached = module.values(at_ends, weights), module.reached(weights)
    depths = np.repeat(np.arange(len(module.bounds)), np.diff(module.bounds, prepend=0))  # the ends have 0
    landing = np.zeros((len(module.bounds), *values.shape[1:]), values.dtype)  # of the arcs so far, by their depth
    landing[depths[module.root]] = values[module.root]
    for depth, (variable, onward) in reversed(list(enumerate(module.layers, 1))):
        onward = onward.reshape(-1, len(weights[variable]))
        flows = reached[module.bounds[depth - 1] : module.bounds[depth], None, None] * values[onward]
        yield variable, flows.sum(axis=0, dtype=values.dtype), landing[:depth].sum(axis=0, dtype=values.dtype)
        np.add.at(landing, depths[onward], flows * weights[variable][:, None])
