"""What the arrows tell of the way to a subject: the parts that bear on it, and the moves that are still needed.

    needed(A and B) = needed(A) + needed(B),   needed(A or B) = the lesser of the two

A comparison needs the steps that close its gap, and the moves that lead to the first of them. Each part's graph is
searched alone, as in the compositional importance functions of Budde, D'Argenio and Hartmanns. The result only steers
the effort, so a poor one costs precision and brings no bias.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, reduce
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy import sparse
from scipy.sparse import csgraph

from flowgraph.expressions import AllOf, AnyOf, Comparison, Group, Negation, as_condition, state_symbols
from flowgraph.language.declarations import PartArrow
from flowgraph.simulation.layout import Layout, is_timed, speed_of, weight_of
from flowgraph.simulation.runs import Runs
from flowgraph.simulation.statistics import NamedSubject

FAR = 1e6  # moves; stands for no way at all
_NESTING = 3  # of guards and events within each other that are followed up, since they may form a cycle
_NO_TIME = 1e-6  # the length of an arrow that takes no time, since a sparse graph cannot hold 0


class _Approach(NamedTuple):
    """Arrows with one guard. `moves` leads from each state through the nearest of them, for these copies."""

    condition: sp.Expr
    follows: tuple[str, ...]
    copies: np.ndarray
    moves: np.ndarray


class Distances:
    """The masks say which copies and variables can affect the subject, or the `until` that ends the runs."""

    def __init__(self, layout: Layout, subject: NamedSubject, until: NamedSubject | None) -> None:
        self._layout, self._subject = layout, subject
        self._changing: dict[sp.Expr | str, list[int]] = defaultdict(list)  # the arrows, by symbol or by event
        for index in range(len(layout.arrows)):
            for what in self._changed_by(index):
                self._changing[what].append(index)
        self._lengths = np.array([1.0 if is_timed(arrow) else _NO_TIME for arrow in layout.arrows])
        links = sorted(zip(self._lengths, zip(layout.source, layout.target)), reverse=True)
        self._graph = sparse.dok_array((len(layout.states),) * 2)
        for length, ends in links:  # the shortest of parallel arrows comes last
            self._graph[ends] = length
        self.approaches, self.step = cache(self._find_approaches), cache(self._largest_step)
        self.symbols = cache(lambda expr: frozenset(state_symbols(expr)))

        symbols, owners = self._influences([subject, until] if until else [subject])
        self.copy_matters = np.array([owner in owners for owner, _ in layout.owners])
        self.variables = [x.symbol for x in layout.system.variables.values() if x.symbol in symbols]

    def _changed_by(self, index: int) -> list[sp.Expr | str]:
        arrow, system = self._layout.arrows[index], self._layout.system
        changed: list[sp.Expr | str] = [system.variables[name].symbol for name, _ in arrow.updates]
        if arrow.part is not None and arrow.source != arrow.target:
            changed += map(system.parts[arrow.part].count, (arrow.source, arrow.target))
        if arrow.needs:
            changed.append(system.resources[arrow.needs].busy)
        return [*changed, arrow.event] if arrow.event else changed

    def _influences(self, subjects: Iterable[NamedSubject]) -> tuple[set[sp.Expr | str], set[str | None]]:
        """Return the symbols and events that the subjects depend on, and the owners of the arrows that change them."""
        layout = self._layout
        read_by: dict[str | None, set[sp.Expr | str]] = defaultdict(set)
        for arrow in layout.arrows:
            read_by[arrow.part] |= self._read_by(arrow)
        found: set[sp.Expr | str] = set()
        owners: set[str | None] = set(layout.sizes) if layout.is_flat else set()
        waiting = [what for x in subjects for what in (x.events if x.level is None else state_symbols(x.level))]
        while waiting:
            if (what := waiting.pop()) not in found:
                found.add(what)
                for arrow in (layout.arrows[k] for k in self._changing[what]):
                    waiting += [] if arrow.part in owners else read_by[arrow.part]
                    waiting += [x for name, value in arrow.updates if name == str(what) for x in state_symbols(value)]
                    owners.add(arrow.part)
        return found, owners

    def _read_by(self, arrow: PartArrow) -> set[sp.Expr | str]:
        terms = [arrow.condition, weight_of(arrow), speed_of(arrow), *(factor for _, factor in arrow.keep)]
        queues = [self._layout.system.resources[arrow.needs].busy] if arrow.needs else []
        return {*arrow.follows, *queues, *(symbol for term in terms for symbol in state_symbols(term))}

    def moves_from(self, is_origin: np.ndarray) -> np.ndarray:
        """Return the least number of timed moves from one of these states of the parts to each state."""
        return _shortest(self._graph, np.flatnonzero(is_origin))

    def needed(self, runs: Runs, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return about how many timed moves these runs are from the subject, and the copies that could move next."""
        search, level = _DistanceSearch(self, runs, rows), self._subject.level
        if level is None or self._subject.is_reward:
            what = frozenset(self._subject.events if level is None else state_symbols(level))
            way = search.unless(runs.level(self._subject)[rows] != 0, search.to_change(what or None, _NESTING))
        else:
            way = search.to_make(as_condition(level), True, _NESTING)
        return np.fmin(way.moves, FAR), search.movers(way)

    def _largest_step(self, comparison: Comparison) -> float:
        """Return what one move may change the gap by, which is the largest coefficient of a term."""
        terms = (term for side in (comparison.left, comparison.right) for term in sp.Add.make_args(side))
        factors = (sp.Mul.make_args(term) for term in terms if state_symbols(term))
        sizes = (abs(self._layout.constant(sp.Mul(*(x for x in own if not state_symbols(x))))) for own in factors)
        return max(sizes, default=0.0) or 1.0

    def _find_approaches(self, what: frozenset[sp.Expr | str] | None) -> list[_Approach]:
        """Return the ways to change a symbol or bring an event, or with None to enter a flat subject's states."""
        layout, guarded = self._layout, defaultdict(set)
        if what is None:
            inside = {*self._subject.states, *(name for name, weight in self._subject.weights or () if weight)}
            indices = [k for k, arrow in enumerate(layout.arrows) if arrow.target in inside]
        else:
            indices = [k for each in what for k in self._changing[each]]
        for k in indices:
            guarded[layout.arrows[k].condition, layout.arrows[k].follows, is_timed(layout.arrows[k])].add(k)
        approaches = []
        for (condition, follows, takes_time), arrows in guarded.items():
            owners = {layout.arrows[k].part for k in arrows}
            copies = np.flatnonzero([owner in owners for owner, _ in layout.owners])
            moves = _shortest(self._graph.T, layout.source[list(arrows)]) + takes_time
            approaches.append(_Approach(condition, follows, copies, moves))
        return approaches


distances_of = lru_cache(maxsize=8)(Distances)


@dataclass(eq=False)
class _Way:
    """The moves that each run needs to some goal, by all of the `legs` or by the shortest, or by an `approach`."""

    moves: np.ndarray
    legs: Sequence["_Way"] = ()
    is_choice: bool = False
    approach: _Approach | None = None


class _DistanceSearch:
    """The ways of these runs to the goals that are asked for, each worked out once."""

    def __init__(self, distances: Distances, runs: Runs, rows: np.ndarray) -> None:
        self._distances, self._node = distances, runs.tables.network.node
        # The runs are on the last axis here, since each step reads a few nodes or copies in all of them.
        self._values, self._states = runs.arrays.values[rows].T.copy(), runs.arrays.positions["state"][rows].T.copy()
        self._ways: list[_Way] = []  # each after its legs
        self._known: dict[Hashable, _Way] = {}

    def _add(self, way: _Way) -> _Way:
        self._ways.append(way)
        return way

    def _all(self, legs: Sequence[_Way]) -> _Way:
        return legs[0] if len(legs) == 1 else self._add(_Way(np.sum([leg.moves for leg in legs], axis=0), legs))

    def _any(self, legs: Sequence[_Way]) -> _Way:
        moves = reduce(np.minimum, (leg.moves for leg in legs), np.full(self._states.shape[1], FAR))
        return self._add(_Way(moves, legs, is_choice=True))

    def unless(self, is_there: np.ndarray, way: _Way, more: np.ndarray | float = 0.0) -> _Way:
        return self._add(_Way(np.where(is_there, 0.0, way.moves + more), [way]))

    def _own_moves(self, approach: _Approach) -> np.ndarray:
        return approach.moves[self._states[approach.copies]]

    def to_change(self, what: frozenset[sp.Expr | str] | None, nesting: int) -> _Way:
        if (what, nesting) not in self._known:
            options = []
            for approach in self._distances.approaches(what):
                legs = [self._add(_Way(self._own_moves(approach).min(axis=0, initial=FAR), approach=approach))]
                if nesting and not approach.condition.is_Number:
                    legs.append(self.to_make(approach.condition, True, nesting - 1))
                if nesting and approach.follows:
                    legs.append(self.to_change(frozenset(approach.follows), nesting - 1))
                options.append(self._all(legs))
            self._known[what, nesting] = self._any(options)
        return self._known[what, nesting]

    def to_make(self, condition: sp.Expr, truth: bool, nesting: int) -> _Way:
        if isinstance(condition, Group):
            return self.to_make(condition.condition, truth, nesting)
        if isinstance(condition, Negation):
            return self.to_make(condition.args[0], not truth, nesting)
        if (key := (condition, truth, nesting)) not in self._known:
            if isinstance(condition, AllOf | AnyOf):
                legs = [self.to_make(operand, truth, nesting) for operand in condition.args]
                self._known[key] = self._all(legs) if isinstance(condition, AllOf) == truth else self._any(legs)
            else:
                first = self.to_change(self._distances.symbols(condition), nesting)
                is_there = (self._values[self._node(condition)] != 0) == truth
                self._known[key] = self.unless(is_there, first, self._further_steps(condition, truth))
        return self._known[key]

    def _further_steps(self, condition: sp.Expr, truth: bool) -> np.ndarray | float:
        """Return the steps after the first that give a comparison this truth."""
        if not isinstance(condition, Comparison):
            return 0.0
        gap = self._values[self._node(condition.left)] - self._values[self._node(condition.right)]
        steps = abs(gap) / self._distances.step(condition)
        must_pass = condition.relation in (("<", ">") if truth else ("<=", ">="))
        return (np.floor(steps) if must_pass else np.ceil(steps) - 1).clip(0)

    def movers(self, goal: _Way) -> np.ndarray:
        """Return whether each copy has a move to make on a shortest way to the goal, in the shape (runs, copies)."""
        is_mover, is_used = np.zeros(self._states.shape, bool), {goal: np.ones(len(goal.moves), bool)}
        for way in reversed(self._ways):
            is_open = is_used.get(way, False) & (way.moves > 0)
            for leg in way.legs:
                is_used[leg] = is_used.get(leg, False) | (is_open & (leg.moves == way.moves if way.is_choice else True))
            if way.approach:
                is_mover[way.approach.copies] |= is_open & (self._own_moves(way.approach) == way.moves)
        return is_mover.T


def _shortest(graph: sparse.dok_array, origins: np.ndarray) -> np.ndarray:
    return np.rint(csgraph.dijkstra(graph.tocsr(), indices=origins, min_only=True).clip(max=FAR))
