"""A model's Markov renewal kernel, as formulas in s."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import sympy as sp

from flowgraph.expressions import substitute
from flowgraph.language import Declarations
from flowgraph.numeric.engines.questions import Subject
from flowgraph.numeric.engines.states import StateVector
from flowgraph.numeric.engines.transitions import Transition, TransitionTable
from flowgraph.table import transition_table

Table: TypeAlias = TransitionTable[sp.Expr]
Arrow: TypeAlias = Transition[int, sp.Expr]
Route: TypeAlias = frozenset[sp.Expr]  # the rates and probabilities of the arrows on one way


TOO_DEEP_TO_EVALUATE = "the integrals would take too long to evaluate; --general gives them"


class NoFormula(Exception):
    """There is no closed form; numbers may still be had."""


class Edge(NamedTuple):
    """A step from one regeneration state to the next. Its gain is a Laplace-Stieltjes transform."""

    source: str
    target: str
    gain: sp.Expr
    hits: int = 0  # the occurrences with which it ends
    routes: tuple[Route, ...] = ()  # the edge exists while all the weights on one of these are positive
    rate: sp.Expr = sp.S.Zero  # out of a state that has no clocks

    @property
    def is_hit(self) -> bool:
        return self.hits > 0


@dataclass
class SymbolicKernel:
    """The Markov renewal kernel, with the rewards and occurrences within each step.

    A node earns the reward `inside` throughout its sojourn, or has in `rewards` the transform of its expected reward.
    For a set of states, the reward is 1 in each of them.
    """

    nodes: list[str]
    start: Mapping[str, sp.Expr]
    edges: list[Edge]
    inside: dict[str, sp.Expr] = field(default_factory=dict)
    rewards: dict[str, sp.Expr] = field(default_factory=dict)
    events: dict[str, sp.Expr] = field(default_factory=dict)  # the transform of the occurrences before the next node
    lengths: dict[str, sp.Expr] = field(default_factory=dict)  # the transform of the survival of the sojourn
    endless: set[str] = field(default_factory=set)  # nodes that have edges, and yet may never be left
    subject: str = "event"  # as the user wrote it
    is_markov: bool = False
    has_unequal_ages: bool = False  # some clocks differ in age between two nodes
    signs: frozenset[int] = frozenset([1])  # of the rewards

    def with_atom_at_0(self, probability: sp.Expr) -> "SymbolicKernel":
        """Return the kernel of a first passage that is over at time 0 with this probability, or else is this one."""
        first, sure = "time 0", (frozenset[sp.Expr](),)
        edges = [Edge(first, node, (1 - probability) * share, routes=sure) for node, share in self.start.items()]
        edges += [Edge(first, first, probability, hits=1, routes=sure), *self.edges]
        return replace(self, nodes=[first, *self.nodes], start={first: sp.S.One}, edges=edges, is_markov=False)

    def with_parallel_edges_added(self, *, stop: bool) -> "SymbolicKernel":
        """Return the kernel with one edge from a node to another, and with `stop` one for all its occurrences.

        Without `stop`, the edges are the same whatever is counted: occurrences that are only a part of an edge join
        the `events`. A Markov chain is written in its rates, so it keeps them apart.
        """
        parallel: dict[tuple[str, str | None, int], list[Edge]] = defaultdict(list)
        for edge in self.edges:
            if stop and edge.is_hit:
                parallel[edge.source, None, 1].append(edge._replace(hits=1))
            else:
                parallel[edge.source, edge.target, edge.hits * self.is_markov].append(edge)
        edges, events = [], dict(self.events)
        for (source, _, _), group in parallel.items():
            gain, rate = sp.Add(*(edge.gain for edge in group)), sp.Add(*(edge.rate for edge in group))
            routes, shared = tuple(r for edge in group for r in edge.routes), min(edge.hits for edge in group)
            edges.append(Edge(source, group[0].target, gain, shared, routes, rate))
            if further := [(edge.hits - shared) * edge.gain for edge in group if edge.hits > shared]:
                events[source] = sp.Add(events.get(source, 0), *further)
        return replace(self, edges=edges, events=events)


def instant_kernel() -> SymbolicKernel:
    """Return the kernel of a first passage that is over at time 0."""
    edge = Edge("start", "start", sp.S.One, hits=1, routes=(frozenset(),))
    return SymbolicKernel(["start"], {"start": sp.S.One}, [edge])


def rewards_of(table: Table, subject: Subject) -> dict[str, sp.Expr]:
    """Return the reward of each written state that has one."""
    if isinstance(subject.reward, tuple) and subject.reward:
        return {name: sp.S(value) for name, value in subject.reward}
    values = table.states.weights(subject.reward if isinstance(subject.reward, StateVector) else subject.states)
    return {table.states.written(k): sp.nsimplify(values[k], rational=True) for k in np.flatnonzero(values).tolist()}


def signs_of(rewards: Mapping[str, sp.Expr]) -> frozenset[int]:
    return frozenset(1 if reward > 0 else -1 for reward in rewards.values())


def gain_kernel(model: Declarations, subject: Subject, values: Mapping[sp.Symbol, sp.Expr]) -> SymbolicKernel:
    """Return the kernel of a model whose branches are written as gains."""
    table = transition_table(model).about(subject, stop=False)
    table = table.valued(lambda gain: substitute(model.in_terms_of_s(gain), values))
    names = list(table.states)
    edges = [Edge(names[b.source], names[b.target], sp.S(b.weight), b.hits) for b in table.transitions]
    start, rewards = {names[state]: sp.S.One for state in table.start}, rewards_of(table, subject)
    return SymbolicKernel(names, start, edges, rewards, signs=signs_of(rewards))
