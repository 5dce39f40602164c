"""The independent subsystems of a system of parts.

Parts, variables and rules are coupled by what their arrows read and set, by the events that they follow, by the clocks
that rules share, and by resources that can be short. What is coupled, directly or not, forms one subsystem. The copies
of a part that nothing couples, not even to itself, are a subsystem each. Subsystems that differ only in their names are
of one kind, which is solved once. Kinds that differ only in their numbers share a template, which is explored once.
"""

from collections import defaultdict
from collections.abc import Container, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import TypeAlias

import networkx as nx
import sympy as sp

from flowgraph.expressions import Law, StateSymbol, state_symbols, substitute
from flowgraph.expressions.conditions import without_names
from flowgraph.expressions.families import FAMILIES
from flowgraph.language import Declarations
from flowgraph.language.declarations import PartArrow, PartSystem, Trigger

_NUMBERS = ("rate", "speed", "probability")  # of an arrow
_SHAPING = (sp.S.Zero, sp.S.One, sp.oo)  # as a rate or in a law, these may change a subsystem's table

_Slot: TypeAlias = tuple[int, str | int]  # an arrow by its place, and a field of it or the place of its law's parameter


@dataclass(frozen=True, eq=False)
class Kind:
    """A subsystem's `model` is its `template` with these `arguments`, but for the names of its states and events."""

    model: Declarations
    template: Declarations
    arguments: Mapping[sp.Symbol, sp.Expr]

    @property
    def label(self) -> str:
        """Its first part or variable, or nothing if the template has the same names."""
        own, shared = (model.system or PartSystem() for model in (self.model, self.template))
        names = [[*system.parts, *system.variables, *system.events] for system in (own, shared)]
        return "" if names[0] == names[1] else names[0][0]


@dataclass(frozen=True, eq=False)
class Subsystem:
    """So many `copies` of a `kind`."""

    written: PartSystem
    kind: Kind
    copies: int

    def in_names_of(self, model: Declarations, expr: sp.Expr) -> sp.Expr:
        """Return an expression in its state as one in that of its kind's model, or of its template."""
        names = zip(self.written.state_symbols(), (model.system or self.written).state_symbols())
        return without_names(substitute(expr, dict(names)))

    def events_in(self, model: Declarations, events: Iterable[str]) -> tuple[str, ...]:
        """Return those of the events that are its own, as its kind's model or its template names them."""
        names = dict(zip(self.written.events, (model.system or self.written).events))
        return tuple(names[event] for event in events if event in names)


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
        self.together = cache(self._together)
        self.subsystems = self._subsystems([self._system_of(group) for group in self._groups()])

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

    def _subsystems(self, written: Sequence[PartSystem]) -> list[Subsystem]:
        alike: dict[Hashable, dict[tuple[sp.Expr, ...], list[PartSystem]]] = defaultdict(lambda: defaultdict(list))
        singles = {own: _one_copy(own) for own in written}
        for own, (system, _) in singles.items():
            numbers = self._numbers(system)
            alike[self._form(system, numbers)][tuple(numbers.values())].append(own)
        found: dict[PartSystem, Subsystem] = {}
        for by_numbers in alike.values():
            kinds = self._kinds([singles[systems[0]][0] for systems in by_numbers.values()], list(by_numbers))
            for kind, systems in zip(kinds, by_numbers.values()):
                found |= {own: Subsystem(own, kind, singles[own][1]) for own in systems}
        return [found[own] for own in written]

    def _numbers(self, system: PartSystem) -> dict[_Slot, sp.Expr]:
        """Return the rates, probabilities, speeds and parameters of laws that the explorer only hands on."""
        found: dict[_Slot, sp.Expr] = {}
        for number, arrow in enumerate(system.arrows):
            # What the probabilities of an `on` arrow leave is a further arrow, unless it is exactly 0.
            for field in _NUMBERS[: 2 if arrow.trigger is Trigger.ON else 3]:
                found[number, field] = getattr(arrow, field)
            if (law := self._model.laws.get(arrow.clock or "")) and law.entry and not law.whole_parameters():
                found |= {(number, place): value for place, value in enumerate(law.parameters)}
        return {
            slot: value
            for slot, value in found.items()
            if isinstance(value, sp.Expr) and value not in _SHAPING and (value.is_Number or not state_symbols(value))
        }

    def _kinds(self, systems: Sequence[PartSystem], numbers: Sequence[tuple[sp.Expr, ...]]) -> list[Kind]:
        """Return the kinds of systems with one form. Their template is the first, with symbols where they differ."""
        models = [replace(self._model, system=system) for system in systems]
        if len(models) == 1:
            return [Kind(models[0], models[0], {})]
        arrows, laws = [replace(arrow) for arrow in systems[0].arrows], dict(self._model.laws)
        symbols: dict[tuple[sp.Expr, ...], sp.Symbol] = {}
        for (number, field), column in zip(self._numbers(systems[0]), zip(*numbers)):
            if len(set(column)) == 1:
                continue
            clock = arrows[number].clock or ""
            role = field if isinstance(field, str) else FAMILIES[laws[clock].family].names[field]
            symbol = symbols.setdefault(column, sp.Symbol(f"{role} {len(symbols) + 1}"))  # no parameter has a blank
            if isinstance(field, str):
                setattr(arrows[number], field, symbol)
            else:
                laws[clock] = _with_parameter(laws[clock], field, symbol)
        arguments = [dict(zip(symbols.values(), row)) for row in zip(*symbols)]
        parts = {name: replace(x, arrows=[y for y in arrows if y.part == name]) for name, x in systems[0].parts.items()}
        template = replace(
            self._model,
            system=replace(systems[0], parts=parts, arrows=arrows),
            laws=laws,
            parameters=self._model.parameters | dict.fromkeys(arguments[0], ""),
            values=self._model.values | arguments[0],
        )
        return [Kind(model, template, own) for model, own in zip(models, arguments)]

    def _form(self, system: PartSystem, left_out: Container[_Slot]) -> Hashable:
        """Return all that a system states but for some of its numbers, with numbers in place of its names."""
        symbols = {symbol: StateSymbol(f"#{number}") for number, symbol in enumerate(system.state_symbols())}
        numbers: dict[Hashable, int] = {}

        def numbered(role: str, names: Iterable[str | None]) -> tuple[int | None, ...]:
            return tuple(numbers.setdefault((role, name), len(numbers)) if name else None for name in names)

        def form_of(place: int, written: PartArrow) -> Hashable:
            arrow = _rewritten(written, symbols)
            law = self._model.laws.get(arrow.clock or "")
            terms = [*((field, getattr(arrow, field)) for field in _NUMBERS), *enumerate(law.parameters if law else ())]
            return (
                (arrow.trigger, arrow.has_share, arrow.condition),
                tuple(... if (place, field) in left_out else term for field, term in terms),
                law if law is None or law.is_general else law.family,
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
        return declared, tuple(form_of(*item) for item in enumerate(system.arrows))

    def _together(self, subsystems: frozenset[Subsystem]) -> Declarations:
        """Return the joint model of these subsystems alone, with everything in its written order."""
        arrows = {id(arrow) for subsystem in subsystems for arrow in subsystem.written.arrows}
        parts = {name for subsystem in subsystems for name in subsystem.written.parts}
        members: list[PartArrow | str] = [name for name in self._parts if name in parts]
        members += [arrow for arrow in self._arrows if id(arrow) in arrows]
        return replace(self._model, system=self._system_of(members))


def _one_copy(written: PartSystem) -> tuple[PartSystem, int]:
    """Return the smallest system of which this one is independent copies, and their number."""
    if len(written.parts) != 1 or not all(map(_concerns_one_copy, written.arrows)):
        return written, 1
    (part,) = written.parts.values()
    return replace(written, parts={part.name: replace(part, copies=1)}), part.copies


def _with_parameter(law: Law, place: int, value: sp.Expr) -> Law:
    return Law(law.name, law.family, *law.parameters[:place], value, *law.parameters[place + 1 :])


def _read_by(arrow: PartArrow) -> set[StateSymbol]:
    exprs = arrow.rate, arrow.probability, arrow.speed, arrow.condition, *(x for _, x in (*arrow.updates, *arrow.keep))
    return {symbol for expr in exprs if expr is not None and not expr.is_Number for symbol in state_symbols(expr)}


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
