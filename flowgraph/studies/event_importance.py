"""The importance of all basic events of a fault tree, from one pass over its decision diagram.

With P the probability of the top event, p that of a basic event e, and P1 and P0 the top's given e and given not e,

    birnbaum = P1 - P0,    criticality = p (P1 - P0) / P,    raw = P1 / P,    rrw = P / P0.

The difference is taken within the event's module, and among the paths that read the event, so it loses few digits. It
is then multiplied by that of each module around it. Over a cycle of tests, each numerator is averaged on its own.
See Rausand and Høyland, System Reliability Theory (2004), chapter 5.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from scipy import sparse

from flowgraph.numeric.arithmetic.approx import EPS, Approx, chosen
from flowgraph.numeric.independent.conditionals import conditionals
from flowgraph.numeric.independent.diagram import DecisionDiagram
from flowgraph.results import Result
from flowgraph.studies.basic_events import EventOutcomes, TreeEvents

_ARRAYS = 4  # that the pass holds for each node and time: two values, the probability of coming there, and the flows


@dataclass(frozen=True)
class EventImportance:
    """An event's `probability`, and its importance measures. A measure is None where it would be 0/0."""

    probability: Result | None
    birnbaum: Result | None
    criticality: Result | None
    raw: Result | None
    rrw: Result | None

    def items(self) -> list[tuple[str, Result | None]]:
        return [(field.name, getattr(self, field.name)) for field in fields(self)]


class ImportancePass(NamedTuple):
    """The probability of the `top`, each event's `measures`, and its `contributions` to that probability."""

    top: Result | None
    measures: list[EventImportance]
    contributions: list[Result | None]


def importance_of(events: TreeEvents, asked: Sequence[EventOutcomes]) -> ImportancePass:
    """Return the importance of some sets of outcomes."""
    diagram, mean = events.diagram, events.mean
    first = len(diagram.inputs)
    modules = [EventOutcomes(first + k, np.array([False, True])) for k in range(len(diagram.modules) - 1)]
    with events.computing():
        top = mean(diagram.expectation(events.probabilities))
        parts = diagram.value_with_error(
            lambda p: _by_outcome(diagram, p), events.probabilities, _ARRAYS * diagram.width
        )
        (p, given, *through), (_, given_not, *through_not) = (
            _means(parts, _selection([*asked, *modules], side)) for side in (True, False)
        )
        falls, rises = through_not[0] - through[0], through[1] - through_not[1]
        effect = _through_modules(diagram, [*asked, *modules], chosen(falls.error < rises.error, falls, rises))
        contribution, given_not = mean(p * effect), mean(given_not)
        rrw = chosen((given_not.value == 0) & (given_not.error == 0) & (top.value > 0), np.inf, top / given_not)
        columns = mean(p), mean(effect), contribution / top, mean(given) / top, rrw
    measures = [EventImportance(*row) for row in zip(*(events.results(own[: len(asked)]) for own in columns))]
    return ImportancePass(events.results(top[None])[0], measures, events.results(contribution[: len(asked)]))


def _by_outcome(diagram: DecisionDiagram, probabilities: list[np.ndarray]) -> np.ndarray:
    """Return for each outcome of each variable its probability, that of the top given it, and its two `through`s."""
    found = conditionals(diagram, probabilities)
    through = np.concatenate([own.through for own in found]).swapaxes(0, 1)
    return np.array([np.vstack(diagram.weights(probabilities)), np.vstack([own.whole for own in found]), *through])


def _selection(asked: Sequence[EventOutcomes], side: bool) -> sparse.coo_array:
    """Return which of the outcomes of all variables belong to each event, or with False to its opposite."""
    sizes = {variable: len(holds) for variable, holds in asked}
    firsts = np.cumsum([0, *(sizes[variable] for variable in sorted(sizes))])
    columns = [firsts[variable] + np.flatnonzero(holds == side) for variable, holds in asked]
    rows = np.repeat(np.arange(len(asked)), list(map(len, columns)))
    return sparse.coo_array((np.ones(len(rows)), (rows, np.concatenate(columns))), shape=(len(asked), firsts[-1]))


def _means(parts: Approx, selection: sparse.coo_array) -> list[Approx]:
    """Return each event's probability, and the means of the other parts over its outcomes, as (events, times).

    The outcomes of an impossible event get equal weights, which are wholly in doubt.
    """
    events, outcomes = selection.coords
    adding = sparse.csr_array(
        (selection.data, (events, np.arange(len(events)))), shape=(selection.shape[0], len(events))
    )
    weights, doubts = parts.value[0][outcomes], parts.error[0][outcomes]
    found = [Approx(adding @ weights, adding @ doubts)]
    is_impossible = (found[0].value == 0)[events]
    weights, doubts = np.where(is_impossible, 1, weights), np.where(is_impossible, 1, doubts)
    shares, doubts = (own / (adding @ weights)[events] for own in (weights, doubts))
    for values, errors in zip(parts.value[1:, outcomes], parts.error[1:, outcomes]):
        value = adding @ (shares * values)
        error = adding @ (shares * errors + doubts * abs(values - value[events])) + EPS * value
        found.append(Approx(np.where((adding.sum(axis=1) > 0)[:, None], value, np.nan), error))
    return found


def _through_modules(diagram: DecisionDiagram, asked: Sequence[EventOutcomes], local: Approx) -> Approx:
    """Return the effects on the top from those on each event's own module. The modules are the last of the events."""
    first = len(asked) - len(diagram.modules) + 1
    owners = {variable: first + k for k, module in enumerate(diagram.modules) for variable, _ in module.layers}
    around = np.array([*(owners[variable] for variable, _ in asked), len(asked)])  # the whole has a row of ones
    effect = Approx(*(np.vstack([part, np.full(local.shape[1], end)]) for part, end in zip(local.parts(), (1.0, 0, 0))))
    while np.any(around < len(asked)):  # each round doubles the modules that a product spans
        effect, around = effect * effect[around], around[around]
    return effect[:-1]
