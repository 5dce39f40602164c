"""What is left of a regeneration cycle, with the reward that is asked of it. Clocks that do not matter are left out."""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import networkx as nx
import sympy as sp


class CycleMove(NamedTuple):
    """An arrow, with the reward for taking it. One with no `target` ends the cycle."""

    target: int | None
    weight: sp.Expr
    clock: str | None
    speed: sp.Expr
    kept: frozenset[str]
    reward: sp.Expr = sp.S.Zero

    @property
    def way(self) -> "CycleMove":
        """What moves have in common if the same follows them."""
        return self._replace(weight=sp.S.One)

    def ending(self, reward: sp.Expr | int) -> "CycleMove":
        return self._replace(target=None, kept=frozenset(), reward=sp.S(reward))


@dataclass(frozen=True)
class Future:
    """The moves out of each state, and the reward per unit of time in those that have one."""

    moves: Mapping[int, list[CycleMove]]
    rates: Mapping[int, sp.Expr]

    def speeds(self, state: int) -> dict[str, sp.Expr]:
        return {move.clock: move.speed for move in self.moves[state] if move.clock}

    @property
    def earns(self) -> bool:
        return any(self.rates.values()) or any(move.reward for moves in self.moves.values() for move in moves)

    @cached_property
    def _graph(self) -> nx.DiGraph:
        return nx.DiGraph({i: [m.target for m in moves if m.target is not None] for i, moves in self.moves.items()})

    def worth_following(self, state: int) -> "Future":
        """Return the part that can be reached from a state. A move after which nothing is earned ends the cycle."""
        ahead = {state, *nx.descendants(self._graph, state)}
        earning = (i for i in ahead if self.rates.get(i) or any(move.reward for move in self.moves[i]))
        hopeful = ahead & {state, *(j for i in earning for j in (i, *nx.ancestors(self._graph, i)))}
        moves = {
            i: [move if move.target in hopeful else move.ending(move.reward) for move in own]
            for i, own in self.moves.items()
            if i in hopeful
        }
        return Future(moves, {i: rate for i, rate in self.rates.items() if i in hopeful})

    def loop_through(self, state: int) -> list[int]:
        """Return the state, and those that can be visited between two visits to it."""
        return [state, *sorted(nx.descendants(self._graph, state) & nx.ancestors(self._graph, state))]

    @cached_property
    def renewals(self) -> list[int]:
        """The states that a move enters with all clocks new."""
        fresh = (move.target for moves in self.moves.values() for move in moves if not move.kept)
        return [state for state in dict.fromkeys(fresh) if state is not None]

    def up_to_renewal(self) -> "Future":
        """Return the future that ends with the first move that keeps no clock."""
        return self._changed(lambda move: move if move.kept else move.ending(move.reward), self.rates)

    def renewal_at(self, state: int) -> "Future":
        """Return the same with another reward: 1 if it ends in this state."""
        return self._changed(lambda m: m._replace(reward=sp.S.Zero) if m.kept else m.ending(int(m.target == state)), {})

    def _changed(self, change: Callable[[CycleMove], CycleMove], rates: Mapping[int, sp.Expr]) -> "Future":
        return Future({state: list(map(change, moves)) for state, moves in self.moves.items()}, rates)

    def lumped(self, state: int) -> "Future":
        """Leave out each clock that only moves the process among states with the same prospects.

        This is lumping (Kemeny and Snell 1960). It shows, for one, that a block period takes as long whatever fails in
        it. The exponential arrows count as one more clock. `state` stands for those that are merged with it.
        """
        for clock in dict.fromkeys(move.clock for moves in self.moves.values() for move in moves):
            if (merged := self._merged_by(clock, state)) and (smaller := self._without(clock, merged)):
                return smaller.lumped(state)
        return self

    def _merged_by(self, clock: str | None, first: int) -> dict[int, int] | None:
        """Return one state for all that a clock links, or None if its moves earn, end the cycle or stop a clock."""
        links = nx.empty_graph(list(self.moves))
        for state, moves in self.moves.items():
            for move in (move for move in moves if move.clock == clock and move.speed != 0):
                if move.target is None or move.reward or move.kept != self.speeds(state).keys() - {clock}:
                    return None
                links.add_edge(state, move.target)
        groups: list[Collection[int]] = list(nx.connected_components(links))
        return {state: first if first in group else min(group) for group in groups for state in group}

    def _without(self, clock: str | None, merged: Mapping[int, int]) -> "Future | None":
        """Return the future of the merged states, or None if those that would be merged differ."""

        def others(state: int) -> list[CycleMove]:
            moves = (move for move in self.moves[state] if move.clock != clock)
            return [
                m if m.target is None else m._replace(target=merged[m.target], kept=m.kept - {clock}) for m in moves
            ]

        def prospects(state: int) -> Hashable:
            weights: dict[CycleMove, sp.Expr] = defaultdict(lambda: sp.S.Zero)
            for move in others(state):
                weights[move.way] += move.weight
            return self.rates.get(state, 0), frozenset(weights.items())

        if any(prospects(state) != prospects(chosen) for state, chosen in merged.items() if state != chosen):
            return None
        moves = {state: others(state) for state in self.moves if merged[state] == state}
        return Future(moves, {state: rate for state, rate in self.rates.items() if state in moves})
