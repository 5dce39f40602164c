"""`keep`, in the terms that the engines know.

A kept clock that does not run next waits at its age. It is then a clock of speed 0, so each state is split by the
clocks that wait in it, and gets a loop for each of them. What remains of `keep` is the clock that holds its age when it
runs out itself. Such a clock recurs: it fires at its hazard, as a non-homogeneous Poisson process.

Weights and factors are only compared here, so formulas serve as well as floats.
"""

from collections import Counter
from collections.abc import Callable, Collection

import numpy as np

from flowgraph.numeric.engines.states import Numbering
from flowgraph.numeric.engines.transitions import Term, Transition, TransitionTable
from flowgraph.numeric.linear.connectivity import reachable
from flowgraph.numeric.status import NumericError


class ScaledAge(NumericError):
    """An age is multiplied by a factor other than 0 or 1."""


def with_waits(
    table: TransitionTable[Term],
    memoryless: Collection[str] = (),
    value_of: Callable[[Term | int], Term | int] = lambda factor: factor,
) -> TransitionTable[Term]:
    """Return the table in which kept clocks wait at speed 0. `value_of` gives the value of a factor on an age."""
    if table.keep is None or not table.running_clocks:
        return table
    named = {clock for keep in table.keeps for clock, _ in keep}
    can_go_on = {c: _can_go_on(table, c) for c in table.running_clocks if c in named and c not in memoryless}
    found = Numbering[tuple[int, tuple[str, ...]]]()  # a state, and the clocks that wait in it
    start = {found.number((state, ())): probability for state, probability in table.start.items()}
    rows: list[Transition[int, Term]] = []
    for source, (state, waiting) in enumerate(found):
        running = table.speeds[state]
        for arrow in (arrow for arrow in table.leaving[state] if arrow.weight != 0):
            after = table.speeds[arrow.target]
            goes_on = {c for c, can in can_go_on.items() if can[arrow.target] and c not in arrow.restart}
            kept = [(c, factor) for c, factor in arrow.keep if c in goes_on and (c in running or c in waiting)]
            renewed = tuple(clock for clock, factor in kept if _renews(clock, value_of(factor)))
            held = goes_on.intersection([*waiting, *dict(kept)]).difference(renewed)
            # Only those stay written that the usual rule for clocks would not treat in the same way.
            keep = tuple(
                (clock, factor)
                for clock, factor in dict(kept).items()
                if clock in held and (factor != 1 or clock == arrow.clock or (clock in running and clock not in after))
            )
            target = found.number((arrow.target, tuple(sorted(held.difference(after)))))
            rows.append(arrow._replace(source=source, target=target, restart=arrow.restart + renewed, keep=keep))
        rows += [Transition(source, source, clock=clock, speed=0, keep=((clock, 1),)) for clock in waiting]
    parents = [state for state, _ in found]
    variants = Counter(parents)
    suffixes = [f" ({', '.join(own)} kept)" if own and variants[state] > 1 else "" for state, own in found]
    return TransitionTable.numbered(table.states.refined(parents, suffixes), start, rows)


def _can_go_on(table: TransitionTable[Term], clock: str) -> np.ndarray:
    """Return the states in which the clock runs, or from which it can come to run without a restart."""
    is_open = ~np.array([clock in restart for restart in table.restarts])[table.restart]
    running = table.source[table.on_clocks([clock])]
    return reachable(len(table.states), table.target[is_open], table.source[is_open], running)


def _renews(clock: str, factor: Term | int) -> bool:
    if factor not in (0, 1):
        raise ScaledAge(
            f"'keep {clock} at {factor}' is left to simulation, since only the factors 0 and 1 can be solved; "
            "simulate can estimate this"
        )
    return factor == 0
