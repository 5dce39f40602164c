"""Branch gains where a clock keeps its age while another starts, or changes its speed.

This is the regeneration point technique. Each gain is the expected reward of one cycle, for a reward that is 1 on the
arrows to one regeneration state. Stays and counts are other rewards, and `stays` gives the formula for them all.
"""

from collections import defaultdict
from collections.abc import Mapping

import sympy as sp

from flowgraph.expressions import Law
from flowgraph.formulas.conditions import Conditions
from flowgraph.formulas.futures import CycleMove, Future
from flowgraph.formulas.histories import possible_arrows
from flowgraph.formulas.kernels import Edge, NoFormula, SymbolicKernel
from flowgraph.formulas.stays import CycleRewards
from flowgraph.formulas.supports import may_be_infinite
from flowgraph.formulas.timeline import Arrow, Table


class CarriedCycle:
    """All that can happen from one regeneration to the next. `routes` has the arrows that are possible."""

    def __init__(self, table: Table, laws: Mapping[str, Law], origin: int, conditions: Conditions) -> None:
        self._table, self._origin, self._rewards = table, origin, CycleRewards(laws, conditions)
        self.routes = possible_arrows(table, laws, origin, conditions)
        self._states = list(dict.fromkeys([origin, *(arrow.target for arrow in self.routes if table.kept(arrow))]))
        for clock in dict.fromkeys(clock for state in self._states for clock in table.speeds[state]):
            law = laws[clock]
            if clock in table.recurring_clocks:
                raise NoFormula(f"{clock} is kept when it runs out, and the clocks differ in age")
            if may_be_infinite(law) or law.atom == 0 or (law.atom is None and law.atoms_at()):
                raise NoFormula(f"{clock} has neither a density nor one fixed time, and the clocks differ in age")

    def add_to(self, kernel: SymbolicKernel, rewards: Mapping[str, sp.Expr]) -> None:
        table, name = self._table, self._table.states.name(self._origin)
        kernel.carries_ages = True
        kernel.lengths[name] = self._expected({}, dict.fromkeys(self._states, sp.S.One))
        ends: dict[tuple[int, int], list[Arrow]] = defaultdict(list)
        for arrow in (arrow for arrow in self.routes if not table.kept(arrow)):
            ends[arrow.target, arrow.hits].append(arrow)
        for (target, hits), arrows in ends.items():
            gain, routes = self._expected(dict.fromkeys(arrows, 1), {}), tuple(self.routes[arrow] for arrow in arrows)
            kernel.edges.append(Edge(name, table.states.name(target), gain, hits, routes))
        kernel.events[name] = self._expected({arrow: arrow.hits for arrow in self.routes if table.kept(arrow)}, {})
        rates = {state: rewards[own] for state in self._states if (own := table.states.written(state)) in rewards}
        kernel.stays[name] = self._expected({}, rates)

    def _expected(self, counts: Mapping[Arrow, int], rates: Mapping[int, sp.Expr]) -> sp.Expr:
        """Return the transform of the reward, which arrows earn when taken, and states per unit of time."""

        def move(arrow: Arrow) -> CycleMove:
            kept, reward = frozenset(self._table.kept(arrow)), sp.S(counts.get(arrow, 0))
            made = CycleMove(arrow.target, sp.S(arrow.weight), arrow.clock, sp.S(arrow.speed), kept, reward)
            if arrow not in self.routes:  # its clock runs all the same
                return made.ending(0)._replace(weight=sp.S.Zero)
            return made if kept else made.ending(reward)

        moves = {state: [move(arrow) for arrow in self._table.leaving[state]] for state in self._states}
        return self._rewards.of(Future(moves, rates), self._origin)
