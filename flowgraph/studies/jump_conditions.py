"""The conditions under which an expression may jump, as the model's parameters change.

With fixed times d_1 … d_m, an event can have a positive chance at the time n_1 d_1 + … + n_m d_m, for whole n_i >= 0.
A result jumps where such a time passes a horizon h, or passes a multiple of another fixed time. Solved for one n_i,
that reads: (h - sum of the others)/d_i is a whole number. `floor` and `mod` jump under a condition of the same form.
The conditions are only candidates: nothing here checks that the graph has a path with those times.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import combinations_with_replacement, count, islice
from typing import NamedTuple

import sympy as sp

from flowgraph.expressions import (
    Bound,
    Integral,
    Invert,
    Law,
    LawValue,
    Measure,
    as_line,
    s,
    state_symbols,
    substitute,
    symbols_in,
    walk,
)
from flowgraph.language import Declarations
from flowgraph.measures import Meaning
from flowgraph.table import explored

_MOST_SUMS = 300  # conditions on sums of times; the shortest sums come first, since their chances tend to be largest
_MOST_LOOKED_AT = 20_000  # sums that are written down in the search for those, since most may not vary


class JumpCondition(NamedTuple):
    """It holds where sum(weight * term)/unit is a whole number from `lowest` to `highest`.

    `order` counts the further fixed times in the sum. On the jump itself, the result is that of the greater ratios,
    as for `floor`, unless `rounds_up`.
    """

    terms: tuple[tuple[int, sp.Expr], ...]
    unit: sp.Expr
    lowest: float = -math.inf
    highest: float = math.inf
    order: int = 0
    rounds_up: bool = False


def jump_conditions(
    model: Declarations, expressions: Iterable[sp.Expr], names: frozenset[sp.Symbol], varied: sp.Symbol
) -> list[JumpCondition]:
    """Return the conditions that depend on `varied`, written in the `names` alone."""
    nodes = [node for expr in expressions for node in walk(model.valued(expr, keep=names))]

    def usable(candidates: Iterable[sp.Expr]) -> list[sp.Expr]:
        valued = dict.fromkeys(model.valued(expr, keep=names) for expr in candidates)
        return [x for x in valued if symbols_in(x) <= names and (not x.is_number or x.is_positive)]

    times = usable(_fixed_times(model, nodes))
    horizons = usable(time for node in nodes for time in _horizons(node))
    varying = {expr for expr in (*times, *horizons) if varied in symbols_in(expr)}
    sums = (
        condition
        for condition in islice(_coincidences(times, horizons) if varying else (), _MOST_LOOKED_AT)
        if condition.unit in varying or any(term in varying for _, term in condition.terms)
    )
    steps = [step for node in dict.fromkeys(nodes) if (step := _step(node)) and varied in symbols_in(node)]
    steps = [step for step in steps if symbols_in(sp.Tuple(step.terms[0][1], step.unit)) <= names]
    return [*steps, *islice(sums, _MOST_SUMS)]


def _step(node: sp.Basic) -> JumpCondition | None:
    """Return the condition under which a function jumps of itself."""
    if isinstance(node, sp.floor | sp.ceiling):
        return JumpCondition(((1, node.args[0]),), sp.S.One, rounds_up=isinstance(node, sp.ceiling))
    if isinstance(node, sp.Mod):
        return JumpCondition(((1, node.args[0]),), node.args[1])
    if isinstance(node, sp.sign | sp.Heaviside):
        return JumpCondition(((1, node.args[0]),), sp.S.One, lowest=0, highest=0)
    return None


def _fixed_times(model: Declarations, nodes: list[sp.Basic]) -> Iterator[sp.Expr]:
    yield from _atoms_and_delays(nodes)
    measures = [node for node in nodes if isinstance(node, Measure)]
    in_branches = list(dict.fromkeys(_branch_times(model))) if measures else []
    for measure in measures:
        yield from (substitute(time, measure.bindings) for time in in_branches)


def _branch_times(model: Declarations) -> Iterator[sp.Expr]:
    for clock, written in dict.fromkeys((b.clock, b.speed) for b in model.arrows if b.clock):
        atoms, speeds = model.laws[clock].atoms_at(), [sp.S.One if written is None else written]
        if atoms and state_symbols(speeds[0]):
            speeds = list(dict.fromkeys(explored(model).exact_values(speeds[0])))
        yield from (atom / speed for atom in atoms for speed in speeds if speed != 0 and speed.is_finite is not False)
    for gain in dict.fromkeys(b.gain for b in model.branches if b.gain is not None):
        yield from _atoms_and_delays(walk(gain))


def _atoms_and_delays(nodes: Iterable[sp.Basic]) -> Iterator[sp.Expr]:
    """Yield the atoms of laws, each d of exp(-d*s), and the times at which an integral is cut off."""
    for node in nodes:
        if isinstance(node, Law):
            yield from node.atoms_at()
        elif isinstance(node, sp.exp):
            for x in sorted(symbols_in(node), key=str):
                if (x == s or isinstance(x, Bound)) and (line := as_line(node.args[0], x)):
                    yield -line[0]
        elif isinstance(node, Integral):
            yield from (node.low, node.high)
        elif isinstance(node, LawValue):
            yield node.time


def _horizons(node: sp.Basic) -> Iterator[sp.Expr]:
    if isinstance(node, Measure):
        kinds = zip(node.kind.arguments, node.arguments)
        times = [value for argument, value in kinds if argument.meaning in (Meaning.TIME, Meaning.AGE)]
        yield from (*times, sp.Add(*times))  # a mission ends at its age plus its length
    elif isinstance(node, Invert):
        yield node.point


def _coincidences(times: list[sp.Expr], horizons: list[sp.Expr]) -> Iterator[JumpCondition]:
    """Yield the conditions on sums of times, by rising order. With two times or more, they have no end."""
    for order in count() if len(times) > 1 else [0]:
        for unit in times:
            others = [time for time in times if time != unit]
            for chosen in combinations_with_replacement(others, order):
                taken = tuple((-number, time) for time, number in Counter(chosen).items())
                for target in dict.fromkeys([*horizons, *(time for time in others if time not in chosen)]):
                    yield JumpCondition(((1, target), *taken), unit, lowest=0, order=order)
            for time in others if order else ():
                yield JumpCondition(((order + 1, time),), unit, lowest=1, order=order)
