"""The independent subsystems of a system of parts.

Parts, variables and rules are coupled by what their arrows read and set, by the events that they follow, by the clocks
that rules share, and by resources that can be short. What is coupled, directly or not, forms one subsystem. The copies
of a part that nothing couples, not even to itself, are a subsystem each. Subsystems that differ only in their names are
of one kind, which is explored and solved once.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import networkx as nx
import sympy as sp

from flowgraph.expressions import StateSymbol, state_symbols, substitute
from flowgraph.expressions.conditions import without_names
from flowgraph.language import Declarations
from flowgraph.language.declarations import PartArrow, PartSystem


@dataclass(frozen=True, eq=False)
class Subsystem:
    """So many `copies` of a `kind`, whose names for this one's symbols and events are in `symbols` and `events`."""

    written: PartSystem
    kind: Declarations
    copies: int
    symbols: Mapping[sp.Basic, sp.Basic]
    events: Mapping[str, str]


class Partition:
    """
    >>> from flowgraph.language import declare
    >>> text = "resource crew = 3; part pump times 3 { up -> down rate a; down -> up rate b needs crew }"
    >>> [subsystem.copies for subsystem in Partition(declare(text)).subsystems]
    [3]
    """

    def __init__(self, model: Declarations) -> None:
        self._model, self._system = model, model.system or PartSystem()
        self._parts = {name: part for name, part in self._system.parts.items() if part.copies}
        arrows = [arrow for arrow in self._system.arrows if arrow.part is None or arrow.part in self._parts]
        self._known = self._known_values(arrows)
        self._arrows = [self._simplified(arrow) for arrow in arrows]
        self._kinds: dict[Hashable, Declarations] = {}
        self.together = cache(self._together)
        self.subsystems = [self._subsystem(self._system_of(group)) for group in self._groups()]

    def simplified(self, expr: sp.Expr) -> sp.Expr:
        """Put in what belongs to no subsystem: constants, and the units in use of a resource that is never short."""
        return substitute(expr, self._known)

    def _known_values(self, arrows: Sequence[PartArrow]) -> dict[sp.Basic, sp.Basic]:
        system, changed = self._system, {name for arrow in arrows for name, _ in arrow.updates}
        absent = (part for part in system.parts.values() if not part.copies)
        known: dict[sp.Basic, sp.Basic] = {part.count(state): sp.S.Zero for part in absent for state in part.states}
        known |= {x.symbol: sp.Integer(x.start) for name, x in system.variables.items() if name not in changed}
        for name, resource in system.resources.items():
            asking = {(arrow.part, arrow.source) for arrow in arrows if arrow.needs == name and arrow.part}
            if resource.units >= sum(self._parts[part].copies for part in dict(asking)):  # so it is never short
                known[resource.busy] = sp.Add(*(self._parts[part].count(state) for part, state in asking))
        return known

    def _simplified(self, arrow: PartArrow) -> PartArrow:
        is_ample = arrow.needs and self._system.resources[arrow.needs].busy in self._known
        return replace(_rewritten(arrow, self._known), needs=None if is_ample else arrow.needs)

    def _groups(self) -> list[list[PartArrow | str]]:
        """Return the arrows of each set of things that are coupled, after the names of its parts."""
        coupled, system = nx.utils.UnionFind(), self._system
        for part in self._parts.values():
            coupled.union(part.name, *map(part.count, part.states))
        followed = {event for arrow in self._arrows for event in arrow.follows}
        for number, arrow in enumerate(self._arrows):
            links: list[Hashable] = [*_read_by(arrow), *(system.variables[name].symbol for name, _ in arrow.updates)]
            links += [("event", event) for event in (arrow.event, *arrow.follows) if event in followed]
            links += [system.resources[arrow.needs].busy] if arrow.needs else []
            links += [arrow.part] if arrow.part else [("clock", clock) for clock in _clocks_of(arrow)]
            coupled.union(number, *links)
        groups: dict[Hashable, list[PartArrow | str]] = defaultdict(list)
        for name in self._parts:
            groups[coupled[name]].append(name)
        for number, arrow in enumerate(self._arrows):
            groups[coupled[number]].append(arrow)
        return list(groups.values())

    def _system_of(self, members: Sequence[PartArrow | str]) -> PartSystem:
        arrows = [member for member in members if isinstance(member, PartArrow)]
        parts = {name: replace(self._parts[name], arrows=[]) for name in members if isinstance(name, str)}
        for arrow in arrows:
            if arrow.part:
                parts[arrow.part].arrows.append(arrow)
        changed, needed = {name for arrow in arrows for name, _ in arrow.updates}, {arrow.needs for arrow in arrows}
        variables = {name: x for name, x in self._system.variables.items() if name in changed}
        return PartSystem(parts, variables, {n: x for n, x in self._system.resources.items() if n in needed}, arrows)

    def _subsystem(self, written: PartSystem) -> Subsystem:
        system, copies = written, 1
        if len(written.parts) == 1 and all(map(_concerns_one_copy, written.arrows)):
            (part,) = written.parts.values()
            system, copies = replace(written, parts={part.name: replace(part, copies=1)}), part.copies
        kind = self._kinds.setdefault(self._form(system), replace(self._model, system=system))
        other = kind.system or system
        symbols = dict(zip(system.state_symbols(), other.state_symbols()))
        return Subsystem(written, kind, copies, symbols, dict(zip(system.events, other.events)))

    def _form(self, system: PartSystem) -> Hashable:
        """Return all that a system states, with numbers in place of its names."""
        symbols = {symbol: StateSymbol(f"#{number}") for number, symbol in enumerate(system.state_symbols())}
        numbers: dict[Hashable, int] = {}

        def numbered(role: str, names: Iterable[str | None]) -> tuple[int | None, ...]:
            return tuple(numbers.setdefault((role, name), len(numbers)) if name else None for name in names)

        def form_of(written: PartArrow) -> Hashable:
            arrow = _rewritten(written, symbols)
            law = self._model.laws.get(arrow.clock or "")
            return (
                (arrow.trigger, arrow.rate, arrow.probability, arrow.has_share, arrow.speed, arrow.condition),
                law if law is None or law.is_general else law.renamed(""),
                numbered("part", [arrow.part]) + numbered(f"state of {arrow.part}", [arrow.source, arrow.target]),
                numbered("event", [arrow.event, *arrow.follows]) + numbered("resource", [arrow.needs]),
                (numbered("clock", [arrow.clock, *arrow.restart]), tuple(factor for _, factor in arrow.keep)),
                numbered("clock", (clock for clock, _ in arrow.keep)),
                (numbered("variable", (name for name, _ in arrow.updates)), tuple(x for _, x in arrow.updates)),
            )

        declared = (
            numbered("part", system.parts),
            tuple((p.copies, numbered(f"state of {p.name}", [*p.states, p.start])) for p in system.parts.values()),
            (numbered("variable", system.variables), tuple((x.start, x.bounds) for x in system.variables.values())),
            (
                numbered("resource", system.resources),
                tuple((x.units, x.by_priority) for x in system.resources.values()),
            ),
        )
        return declared, tuple(map(form_of, system.arrows))

    def _together(self, subsystems: frozenset[Subsystem]) -> Declarations:
        """Return the joint model of these subsystems alone, with everything in its written order."""
        arrows = {id(arrow) for subsystem in subsystems for arrow in subsystem.written.arrows}
        parts = {name for subsystem in subsystems for name in subsystem.written.parts}
        members: list[PartArrow | str] = [name for name in self._parts if name in parts]
        members += [arrow for arrow in self._arrows if id(arrow) in arrows]
        return replace(self._model, system=self._system_of(members))


def _read_by(arrow: PartArrow) -> set[StateSymbol]:
    exprs = arrow.rate, arrow.probability, arrow.speed, arrow.condition, *(x for _, x in (*arrow.updates, *arrow.keep))
    return {symbol for expr in exprs if expr is not None for symbol in state_symbols(expr)}


def _clocks_of(arrow: PartArrow) -> list[str]:
    return [*([arrow.clock] if arrow.clock else []), *arrow.restart, *(clock for clock, _ in arrow.keep)]


def _concerns_one_copy(arrow: PartArrow) -> bool:
    return arrow.part is not None and not (arrow.follows or arrow.needs or arrow.updates or _read_by(arrow))


def _rewritten(arrow: PartArrow, values: Mapping[sp.Basic, sp.Basic]) -> PartArrow:
    """Return the arrow with these values put in, and without the names of groups, which differ between alike parts."""
    if not (own := {symbol: values[symbol] for symbol in _read_by(arrow) if symbol in values}):
        return arrow

    def changed(expr: sp.Expr) -> sp.Expr:
        return without_names(substitute(expr, own))

    return replace(
        arrow,
        rate=None if arrow.rate is None else changed(arrow.rate),
        speed=None if arrow.speed is None else changed(arrow.speed),
        probability=changed(arrow.probability),
        condition=changed(arrow.condition),
        updates=tuple((name, changed(value)) for name, value in arrow.updates),
        keep=tuple((clock, changed(factor)) for clock, factor in arrow.keep),
    )
