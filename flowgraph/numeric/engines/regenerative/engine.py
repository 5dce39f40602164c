"""Clock models in which the clocks that run together always started together: Markov regenerative processes.

The instants at which every clock is new form a Markov renewal sequence (Choi, Kulkarni and Trivedi 1994; German 2000).
`cycles` finds what happens between two of them, which gives a kernel, and the semi-Markov engine does the rest.

A clock that keeps its age when it runs out may never let a cycle end. But a curve up to a time needs no cycle beyond
that time, so for curves one more clock cuts such cycles off.
"""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from flowgraph.numeric.engines.engine import Engine, clock_times
from flowgraph.numeric.engines.questions import Query, Task
from flowgraph.numeric.engines.regenerative.kernel import CycleKernel
from flowgraph.numeric.engines.semi_markov.engine import SemiMarkovEngine
from flowgraph.numeric.engines.transitions import Transition, TransitionTable
from flowgraph.numeric.laws.law import Distribution

_MOST_INNER_ARROWS = 60  # in larger cycles, a flow for each state costs more than a few sets of states do
_CUTS_KEPT = 2  # each holds its kernels
_CUT = "the horizon"  # no name of a user's clock has a space
_CUT_MARGIN = 2**0.25  # the cut lies at a power of this, so that nearby horizons share a kernel
_CUT_AT_ZERO = 1 / 8  # of the shortest median; it stands in for a horizon of 0


class RegenerativeEngine(SemiMarkovEngine):
    method = "regenerative"
    description, reason = "regeneration cycles", "running clocks start together"

    def __init__(self, table: TransitionTable[float], laws: Mapping[str, Distribution]) -> None:
        super().__init__(table, laws)
        self._cut_off = lru_cache(_CUTS_KEPT)(lambda time: RegenerativeEngine(*cut_off(table, laws, time)))

    def objection(self, query: Query) -> str | None:
        if (
            not self.table.unequal_ages
            and query.task is Task.INTERVAL
            and np.any(self.table.is_hit & self.table.keeps_age)
        ):
            return "the event can occur while a clock keeps its age"
        return self.table.unequal_ages

    def suited_to(self, query: Query) -> Engine:
        if self.table.recurring_clocks and query.task in (Task.TRANSIENT, Task.INTERVAL) and query.horizon < np.inf:
            return self._cut_off(cut_time(self.table, self.laws, query.horizon))
        return self

    def make_kernel(self, inside: np.ndarray, pairs: bool) -> CycleKernel:
        return CycleKernel(self.table, self.laws, inside, pairs)

    def kernel_by_state(self) -> CycleKernel | None:
        is_small = np.count_nonzero(self.table.keeps_age) <= _MOST_INNER_ARROWS
        return CycleKernel(self.table, self.laws, None, pairs=False) if is_small else None


def cut_time(table: TransitionTable[float], laws: Mapping[str, Distribution], horizon: float) -> float:
    """Return a time beyond the horizon, and if possible before the end of any recurring clock's law."""
    ends = clock_times(table, lambda clock: laws[clock].breaks() if clock in table.recurring_clocks else ())
    if not horizon:
        medians = (float(part.ppf(0.5)) for clock in table.recurring_clocks for _, part in laws[clock].parts)
        horizon = _CUT_AT_ZERO * min([*medians, *ends], default=1.0)
    rounded = _CUT_MARGIN ** np.ceil(np.log(horizon) / np.log(_CUT_MARGIN) + 1)
    return float(min([rounded, *((horizon + end) / 2 for end in ends if end > horizon)]))


def cut_off(
    table: TransitionTable[float], laws: Mapping[str, Distribution], time: float
) -> tuple[TransitionTable[float], dict[str, Distribution]]:
    """Return the model in which a cycle that lasts so long leads to a new final state."""
    rows = [a if table.kept(a) else a._replace(restart=(*a.restart, _CUT)) for a in table.transitions]
    rows += [Transition(state, len(table.states), clock=_CUT) for state, speeds in enumerate(table.speeds) if speeds]
    longer = TransitionTable.numbered(table.states.with_end(), table.start, rows)
    return longer, {**laws, _CUT: Distribution(_CUT, atoms=[(1, time)])}
