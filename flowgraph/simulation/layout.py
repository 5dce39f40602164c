"""A model as a system of parts, with numbers for its states, copies and clocks.

A flat model is one part. The rules count as one more part, with one copy and one state. The states of all parts are
numbered in one series, and so are the copies. A copy has a slot for each of its clocks. Its `rate` arrows share one
exponential clock with mean 1, whose speed is the sum of their rates. Arrows on a clock with no memory count as `rate`
arrows, so that a move has one clock to set. `system.arrows` has them as they were written.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace

import numpy as np
import sympy as sp

from flowgraph.errors import Place, SolveLimitError
from flowgraph.expressions import state_symbols
from flowgraph.language.declarations import Declarations, PartArrow, PartSystem, SystemPart, Trigger
from flowgraph.numeric.laws.law import Distribution
from flowgraph.simulation.timing import SHARE_ROUNDING, Clock, common_unit, constant_rate, fixed_times

MOST_SLOTS = 20_000  # clocks in one run; the trial runs then take about 600 MB
ONLY_PART = "model"


class Layout:
    """`number` gives the value of an expression that has no state symbol, and `start` is a flat model's first state."""

    def __init__(
        self, model: Declarations, number: Callable[[sp.Expr], complex], laws: Mapping[str, Distribution], start: str
    ) -> None:
        self.is_flat, self.number, self.laws = model.system is None, number, laws
        self.system = model.system or _as_one_part(model, start)
        self.rates = {name: constant_rate(law) for name, law in laws.items()}  # None for a law with memory
        self.arrows = self._with_rates(self.system.arrows)
        self._lay_out_states()
        self._lay_out_clocks(laws)

    def _with_rates(self, written: Sequence[PartArrow]) -> list[PartArrow]:
        """Return the arrows, with rates for those on an exponential clock whose speed and shares are valid numbers."""
        arrows, sharing = list(written), defaultdict(list)
        kept = {clock for arrow in written for clock, _ in arrow.keep}
        for k, arrow in enumerate(written):
            if arrow.clock and self.rates[arrow.clock] and arrow.clock not in kept:
                sharing[arrow.part, arrow.source, arrow.clock].append(k)
        for (_, _, clock), indices in sharing.items():
            own = [written[k] for k in indices]
            if len({(arrow.condition, arrow.needs) for arrow in own}) == 1 and (found := self.constant_race(own)):
                for k, share in zip(indices, found[1]):
                    rate = sp.Float((self.rates[clock] or 0) * found[0] * share, 17)
                    arrows[k] = replace(
                        written[k], trigger=Trigger.RATE, rate=rate, clock=None, speed=None, probability=sp.S.One
                    )
        return arrows

    def constant_race(self, arrows: Sequence[PartArrow]) -> tuple[float, list[float]] | None:
        """Return the speed of these arrows' clock and their shares, if constant and valid."""
        terms = [term for arrow in arrows for term in (weight_of(arrow), speed_of(arrow))]
        if any(map(state_symbols, terms)):
            return None
        numbers = list(map(self.constant, terms))
        speeds, total, is_rate = numbers[1::2], sum(numbers[::2]), arrows[0].clock is None
        is_one_clock = abs(total - 1) <= SHARE_ROUNDING and len(set(speeds)) == 1
        if not (all(0 <= x < math.inf for x in numbers) and (is_rate or is_one_clock)):
            return None
        return total if is_rate else speeds[0], [weight / (total or 1) for weight in numbers[::2]]

    def _lay_out_states(self) -> None:
        parts = self.system.parts.values()
        self.states = [*((part.name, state) for part in parts for state in part.states), (None, "")]
        index = {state: k for k, state in enumerate(self.states)}
        self.state_of = {part.count(state): index[part.name, state] for part in parts for state in part.states}
        self.source = np.array([index[arrow.part, arrow.source] for arrow in self.arrows], np.intp)
        self.target = np.array([index[arrow.part, arrow.target] for arrow in self.arrows], np.intp)
        # These are by owner, which is a part's name, or None for the rules.
        self.starts = {part.name: index[part.name, part.start] for part in parts} | {None: len(self.states) - 1}
        self.sizes = {part.name: part.copies for part in parts} | {None: int(bool(self.system.rules))}
        self.slots: dict[str | None, dict[str | None, int]] = {owner: {} for owner in self.sizes}
        for arrow in filter(is_timed, self.arrows):
            self.slots[arrow.part].setdefault(arrow.clock, len(self.slots[arrow.part]))
        if (slots := sum(size * max(len(self.slots[owner]), 1) for owner, size in self.sizes.items())) > MOST_SLOTS:
            raise SolveLimitError(
                f"a run would have {slots:,} clocks, and at most {MOST_SLOTS:,} can be simulated",
                hint="count alike units with rates in a var, and change it by rules",
            )
        self.owners = [(owner, number) for owner, size in self.sizes.items() for number in range(size)]  # of the copies
        self.copies = len(self.owners)

    def _lay_out_clocks(self, laws: Mapping[str, Distribution]) -> None:
        durations = [time for law in laws.values() for time in fixed_times(law)]
        for arrow in self.arrows:
            if arrow.clock and not state_symbols(arrow.speed) and (speed := self.constant(arrow.speed)) > 0:
                durations += [time / speed for time in fixed_times(laws[arrow.clock])]
        self.unit = common_unit(durations)
        self.clocks = {name: Clock(name, law, self.unit) for name, law in laws.items()}

    def constant(self, expr: sp.Expr) -> float:
        """Return the real value, or NaN. That is a fault only in a state that has a use for it."""
        if expr.is_Rational or expr.is_Float:
            return float(expr)
        if expr.has(sp.zoo, sp.nan):
            return math.nan
        value = self.number(expr)
        return math.nan if value.imag else value.real

    def state_name(self, states: Sequence[int], others: Mapping[str, float]) -> str:
        """Return a run's state in the user's words, from those of its copies and the values of other symbols."""
        if self.is_flat:
            return self.states[states[0]][1]
        counts = Counter(states)
        shown = {str(symbol): counts[state] for symbol, state in self.state_of.items() if counts[state]} | dict(others)
        return f"({', '.join(f'{symbol} = {value:.0f}' for symbol, value in shown.items())})"


def is_timed(arrow: PartArrow) -> bool:
    return arrow.trigger in (Trigger.RATE, Trigger.AFTER)


def weight_of(arrow: PartArrow) -> sp.Expr:
    """Return the arrow's probability, or a `rate` arrow's rate."""
    return arrow.rate if arrow.trigger is Trigger.RATE else arrow.probability


def speed_of(arrow: PartArrow) -> sp.Expr:
    """Return the speed of the arrow's clock, or what a `rate` arrow adds to the speed of the rates' clock."""
    return arrow.speed if arrow.clock else arrow.rate if is_timed(arrow) else sp.S.Zero


def _as_one_part(model: Declarations, start: str) -> PartSystem:
    arrows = [
        PartArrow(
            **{field.name: getattr(branch, field.name) for field in fields(branch)},
            part=ONLY_PART,
            trigger=Trigger.AFTER if branch.clock else Trigger.RATE,
        )
        for branch in model.branches
    ]
    part = SystemPart(ONLY_PART, 1, dict.fromkeys(model.states), start, Place(model.file, 1, 1), arrows)
    return PartSystem({ONLY_PART: part}, arrows=arrows)
