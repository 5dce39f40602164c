"""Stopping a large subsystem once nothing more in it can change a condition.

A condition is *permanent* if it is built by `and`, `or` and `atleast` from counts of states that are never left, as a
fault tree without repairs is. When such an input of an `or` has come true, the other inputs no longer matter. A
subsystem that matters nowhere any more may as well stand still, which spares most of its states: the condition takes
the same course, so every measure of it stays the same. Storm calls this "don't care" propagation (Volk, Junges and
Katoen 2018).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from math import comb, prod
from typing import NamedTuple

import sympy as sp

from flowgraph.expressions import AllOf, AnyOf, Condition, Group, Negation, StateSymbol
from flowgraph.language.declarations import Declarations, PartArrow, PartSystem, Trigger, once_per_model
from flowgraph.language.freezing import with_arrows
from flowgraph.systems.circuit import operands_of
from flowgraph.systems.permanence import is_increasing, lasting_counts
from flowgraph.systems.separation import subsystems_of
from flowgraph.trees import fold

_FEW_STATES = 10_000  # a subsystem that cannot have more is explored whole, once for all questions


class _Reading(NamedTuple):
    """How an expression stands to one subsystem. Where `settled` holds, its course no longer depends on that."""

    reads_own: bool
    reads_other: bool
    never_falls: bool
    settled: sp.Expr


def settling(model: Declarations, condition: sp.Expr) -> Declarations:
    """Return a model in which the condition takes the same course, with fewer states. It may be the model itself."""
    return _settlings(model)(condition)


@once_per_model
def _settlings(model: Declarations) -> Callable[[sp.Expr], Declarations]:
    return cache(partial(_settling, model))


def _settling(model: Declarations, condition: sp.Expr) -> Declarations:
    system = model.system or PartSystem()
    if not (lasting := lasting_counts(system)):
        return model
    guards: dict[str | None, sp.Expr] = {}
    for subsystem in subsystems_of(model).partition.subsystems:
        if subsystem.copies == 1 and not subsystem.written.rules and _most_states(subsystem.written) > _FEW_STATES:
            read = partial(_reading, set(subsystem.written.state_symbols()), lasting)
            if not (settled := fold(condition, operands_of, read, {}).settled).is_Number:
                guards |= dict.fromkeys(subsystem.written.parts, Negation(settled))
    if not guards:
        return model

    def guarded(arrow: PartArrow) -> PartArrow:
        is_timed = arrow.trigger in (Trigger.RATE, Trigger.AFTER)
        return replace(arrow, condition=AllOf(guards.get(arrow.part, sp.S.One), arrow.condition)) if is_timed else arrow

    return replace(model, system=with_arrows(system, list(map(guarded, system.arrows))))


def _most_states(system: PartSystem) -> int:
    return prod(comb(len(part.states) + part.copies - 1, part.copies) for part in system.parts.values())


def _reading(own: set[StateSymbol], lasting: set[StateSymbol], expr: sp.Expr, below: list[_Reading]) -> _Reading:
    if isinstance(expr, StateSymbol):
        return _Reading(expr in own, expr not in own, expr in lasting, sp.S(int(expr not in own)))
    reads_own, reads_other = any(x.reads_own for x in below), any(x.reads_other for x in below)
    never_falls = is_increasing(expr) and all(x.never_falls for x in below)
    if never_falls and reads_own and not reads_other and isinstance(expr, Condition):
        return _Reading(True, False, True, expr)
    settled = AllOf(*(x.settled for x in below))
    if isinstance(expr, AnyOf):
        deciding = [x.settled for x in below if x.never_falls and x.reads_own and not x.reads_other]
        settled = (
            AnyOf(*deciding) if len(deciding) == sum(x.reads_own for x in below) > 0 else AnyOf(*deciding, settled)
        )
    if isinstance(expr, Group):  # under a name, so that gates which share gates are not written out
        settled = Group(expr.name, expr.text, settled)
    return _Reading(reads_own, reads_other, never_falls, settled)
