"""A system of parts as tables, so that one step of many runs is a few look-ups.

The rules count as one more part, with one copy and one state. The states of all parts are numbered in one series, and
so are the copies. Each copy has `width` slots for its clocks. Its `rate` arrows share one exponential clock with mean
1, whose speed is the sum of their rates. Tables of arrows are padded with a last arrow that never exists.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields
from itertools import compress

import numpy as np
import sympy as sp

from flowgraph.errors import Place, SolveLimitError
from flowgraph.expressions import state_symbols
from flowgraph.language.declarations import Declarations, PartArrow, PartSystem, SystemPart, Trigger
from flowgraph.numeric.laws.law import Distribution
from flowgraph.simulation.parts.terms import Term, TermCompiler
from flowgraph.simulation.statistics import NamedSubject
from flowgraph.simulation.timing import Clock, common_unit, constant_rate, fixed_times

MOST_SLOTS = 20_000  # clocks in one run; the trial runs then take about 300 MB
RATES = -1  # in place of a clock's number, for the clock that the rates share

_ONLY_PART = "model"


class Layout:
    """The rows of a run's state are the counts of the parts' states, the variables, and the busy units."""

    def __init__(
        self, model: Declarations, number: Callable[[sp.Expr], complex], laws: Mapping[str, Distribution], start: str
    ) -> None:
        self.is_flat = model.system is None
        self.system = model.system or _as_one_part(model, start)
        self.arrows = self.system.arrows
        self._lay_out_states()
        self.compiler = TermCompiler(self.rows, number)
        self._lay_out_clocks(laws)
        self._lay_out_terms()
        self._lay_out_arrows()

    def _lay_out_states(self) -> None:
        parts, variables = self.system.parts.values(), self.system.variables.values()
        self.owners: list[str | None] = [*self.system.parts, None]
        self.states = [*((part.name, state) for part in parts for state in part.states), (None, "")]
        self._state_index = {state: k for k, state in enumerate(self.states)}
        copies = [*(part.copies for part in parts), int(bool(self.system.rules))]
        if sum(copies) > MOST_SLOTS:
            raise _too_many(sum(copies))
        self.owner_of_copy = np.repeat(np.arange(len(copies)), copies)
        self.copies = len(self.owner_of_copy)
        self.starts = [*(self._state_index[part.name, part.start] for part in parts), len(self.states) - 1]
        symbols = [part.count(state) for part in parts for state in part.states]
        self.rows = {symbol: k for k, symbol in enumerate(symbols)}
        others = [variable.symbol for variable in variables] + [r.busy for r in self.system.resources.values()]
        self.rows |= {symbol: k for k, symbol in enumerate(others, len(self.states))}
        self.first_values = np.zeros(len(self.states) + len(others))
        self.first_values[self.starts] = copies
        self.variable_rows = {variable.name: self.rows[variable.symbol] for variable in variables}
        self.first_values[list(self.variable_rows.values())] = [variable.start for variable in variables]

    def _lay_out_clocks(self, laws: Mapping[str, Distribution]) -> None:
        durations = [time for law in laws.values() for time in fixed_times(law)]
        for arrow in self.arrows:
            if arrow.clock and not state_symbols(arrow.speed) and (speed := self.compiler.constant(arrow.speed)) > 0:
                durations += [time / speed for time in fixed_times(laws[arrow.clock])]
        self.unit = common_unit(durations)
        self.clocks = [Clock(name, law, self.unit) for name, law in laws.items()]
        self.has_memory = np.array([*(constant_rate(law) is None for law in laws.values()), False])
        self.clock_index: dict[str | None, int] = {None: RATES} | {name: k for k, name in enumerate(laws)}

        self.slots: dict[str | None, dict[str | None, int]] = {owner: {} for owner in self.owners}
        for arrow in filter(_is_timed, self.arrows):
            self.slots[arrow.part].setdefault(arrow.clock, len(self.slots[arrow.part]))
        self.width = max(1, *map(len, self.slots.values()))
        if self.copies * self.width > MOST_SLOTS:
            raise _too_many(self.copies * self.width)
        clock_of = np.full((len(self.owners), self.width), RATES)
        for owner, slots in enumerate(self.slots.values()):
            clock_of[owner, : len(slots)] = [self.clock_index[name] for name in slots]
        self.clock_of_slot = clock_of[self.owner_of_copy].ravel()

    def _lay_out_terms(self) -> None:
        """Number the distinct conditions, weights and speeds. A weight is a probability, or a `rate` arrow's rate."""
        index: dict[sp.Expr, int] = {sp.S.Zero: 0}

        def indices_of(exprs: Sequence[sp.Expr]) -> np.ndarray:
            return np.array([*(index.setdefault(expr, len(index)) for expr in exprs), 0])

        self.condition = indices_of([arrow.condition for arrow in self.arrows])
        self.weight = indices_of([a.rate if a.trigger is Trigger.RATE else a.probability for a in self.arrows])
        self.speed = indices_of([a.speed if a.clock else a.rate if _is_timed(a) else sp.S.Zero for a in self.arrows])
        self.terms = list(map(self.compiler.term, index))
        self.varying = [k for expr, k in index.items() if state_symbols(expr)]
        # The copies whose clocks may start, stop or change speed when a term changes
        is_timed = np.array([*map(_is_timed, self.arrows), False])
        readers = {term: is_timed & ((self.condition == term) | (self.speed == term)) for term in self.varying}
        self.dependents = {term: self._copies_with(compress(self.arrows, reads)) for term, reads in readers.items()}

    def _copies_with(self, arrows: Iterable[PartArrow]) -> np.ndarray:
        return np.flatnonzero(np.isin(self.owner_of_copy, [self.owners.index(arrow.part) for arrow in arrows]))

    def _lay_out_arrows(self) -> None:
        arrows, resources = self.arrows, [*self.system.resources, None]
        self.source = np.array([self._state_index[arrow.part, arrow.source] for arrow in arrows], np.intp)
        self.target = np.array([self._state_index[arrow.part, arrow.target] for arrow in arrows], np.intp)
        self.needs = np.array([*(resources.index(arrow.needs) for arrow in arrows), len(resources) - 1])
        self.asks = np.zeros((len(resources), len(self.states)), bool)
        self.asks[self.needs[:-1], self.source] = True
        self.is_rate = np.array([*(arrow.trigger is Trigger.RATE for arrow in arrows), False])
        self.keeps_own = np.array([arrow.clock in dict(arrow.keep) for arrow in arrows], bool)
        self.touches_clocks = np.array([bool(arrow.keep or arrow.restart) for arrow in arrows], bool)
        self.sets = np.array([bool(arrow.updates) for arrow in arrows], bool)
        self.immediate = [k for k, arrow in enumerate(arrows) if arrow.trigger is Trigger.NOW]

        followed = list(dict.fromkeys(event for arrow in arrows for event in arrow.follows))
        self.signal = np.array([followed.index(a.event) if a.event in followed else -1 for a in arrows], np.intp)
        self.listeners = self._copies_with(arrow for arrow in arrows if arrow.follows)
        # Each of these has the shape (rivals, causes, states).
        self.timed = self._table(self.width, [[self.slots[a.part][a.clock]] if _is_timed(a) else [] for a in arrows])
        self.following = self._table(len(followed), [list(map(followed.index, set(a.follows))) for a in arrows])
        self.sharing = self._table(1, [[0] if a.trigger is Trigger.NOW and a.has_share else [] for a in arrows])

    def _table(self, count: int, causes: Sequence[Sequence[int]]) -> np.ndarray:
        """Return the arrows that share each cause in each state, in written order."""
        rivals = defaultdict(list)
        for arrow, own in enumerate(causes):
            for cause in own:
                rivals[cause, self.source[arrow]].append(arrow)
        table = np.full((max(map(len, rivals.values()), default=1), count, len(self.states)), len(self.arrows))
        for (cause, state), arrows in rivals.items():
            table[: len(arrows), cause, state] = arrows
        return table

    def level(self, subject: NamedSubject) -> Term:
        """Return the subject's condition or reward as a term."""
        if subject.level is not None:
            return self.compiler.term(subject.level)
        weights = dict.fromkeys(subject.states, 1) if subject.weights is None else dict(subject.weights)
        levels = np.array([float(weights.get(state, 0)) if part == _ONLY_PART else 0.0 for part, state in self.states])
        return lambda states: (levels[:, None] * states[: len(levels)]).sum(axis=0)

    def state_name(self, values: np.ndarray) -> str:
        """Return one run's state in the user's words."""
        if self.is_flat:
            return self.states[int(values.argmax())][1]
        shown = [(x, row) for x, row in self.rows.items() if values[row] or row in self.variable_rows.values()]
        return f"({', '.join(f'{symbol} = {values[row]:.0f}' for symbol, row in shown)})"


def _is_timed(arrow: PartArrow) -> bool:
    return arrow.trigger in (Trigger.RATE, Trigger.AFTER)


def _too_many(clocks: int) -> SolveLimitError:
    return SolveLimitError(
        f"a run would have {clocks:,} clocks, and at most {MOST_SLOTS:,} can be simulated",
        hint="count alike units with rates in a var, and change it by rules",
    )


def _as_one_part(model: Declarations, start: str) -> PartSystem:
    """Return a flat model as a system of one part, whose clocks can keep their ages."""
    arrows = [
        PartArrow(
            **{field.name: getattr(branch, field.name) for field in fields(branch)},
            part=_ONLY_PART,
            trigger=Trigger.AFTER if branch.clock else Trigger.RATE,
        )
        for branch in model.branches
    ]
    part = SystemPart(_ONLY_PART, 1, dict.fromkeys(model.states), start, Place(model.file, 1, 1), arrows)
    return PartSystem({_ONLY_PART: part}, arrows=arrows)
