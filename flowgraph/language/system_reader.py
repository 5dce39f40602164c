"""From the statements of parts, rules, variables and resources to a `PartSystem`."""

from collections import defaultdict
from contextlib import suppress

import sympy as sp

from flowgraph.errors import ModelError, suggest
from flowgraph.expressions.names import canonical
from flowgraph.language import conditions
from flowgraph.language.arrows import ARROWS, ArrowReader
from flowgraph.language.bounding import bounding_sums
from flowgraph.language.declarations import PartArrow, PartSystem, Resource, StateVariable, SystemPart, Trigger
from flowgraph.language.diagram import Noting, StateDiagram, read_diagram
from flowgraph.language.expressions import Builder
from flowgraph.language.parser import Syntax
from flowgraph.language.scope import Scope
from flowgraph.language.statements import Statement, nested
from flowgraph.language.states import families, known_hint, listed, state_name
from flowgraph.language.system_names import SystemNames, Written

_TRIGGERS = {
    **dict.fromkeys(("rate_arrow", "by_rate"), Trigger.RATE),
    **dict.fromkeys(("clock_arrow", "by_clock"), Trigger.AFTER),
    **dict.fromkeys(("now_arrow", "at_once"), Trigger.NOW),
    "on_arrow": Trigger.ON,
}


class SystemReader:
    """Learns the names of the states, events and groups at once, and reads the expressions anew in each pass."""

    def __init__(self, builder: Builder, names: SystemNames, statements: list[Statement], noting: Noting) -> None:
        self._builder, self._names, self._statements, self._noting = builder, names, statements, noting
        self._diagrams: dict[str, StateDiagram] = {}
        by_part = defaultdict(list)
        for statement in statements:
            by_part[statement.scope.part].append(statement)
        for name, (node, _) in names.owners.items():
            if node.kind == "part":
                is_strict = any(inner.kind == "states" for inner in nested(node))
                self._diagrams[name] = read_diagram(builder, by_part[name], is_strict, noting)
            names.set_members(name, list(self._diagrams[name].states) if node.kind == "part" else ["busy"])
        self._ends = {own.order: (a, b) for diagram in self._diagrams.values() for own, a, b in diagram.arrows}
        for statement in by_part[None]:
            with noting(statement.node, statement.scope):
                self._note_top_level(statement.node, statement.scope)
        names.events = families(self._events())

    def read(self) -> PartSystem:
        system = PartSystem()
        for statement in self._statements:
            node, scope = statement.node, statement.scope
            with self._noting(node, scope):
                if node.kind == "part":
                    part = self._part(node, scope)
                    system.parts[part.name] = part
                elif node.kind == "resource":
                    resource = self._resource(node, scope)
                    system.resources[resource.name] = resource
                elif node.kind == "variable":
                    variable = self._variable(node, scope)
                    system.variables[variable.name] = variable
                elif node.kind == "rule" or statement.order in self._ends:
                    system.arrows.append(self._arrow(node, scope, *self._ends.get(statement.order, ("", ""))))
                    if scope.part in system.parts:
                        system.parts[scope.part].arrows.append(system.arrows[-1])
                    copies = system.parts[scope.part].copies if scope.part in system.parts else 1
                    for total in bounding_sums(system.arrows[-1], copies, self._builder.names.declarations.valued):
                        conditions.purified(self._builder, total, "a rate that bounds the state", node, scope)
        for name, (node, scope) in self._names.groups.items():
            with self._noting(node, scope):
                system.groups[name] = conditions.group(self._builder, self._names, name, node, scope)
        return system

    def _note_top_level(self, node: Syntax, scope: Scope) -> None:
        if node.kind in (*ARROWS, "states", "start"):
            what = "an arrow" if node.kind in ARROWS else f"'{node.parts[0]}'"
            message = f"{what} at the top level does not mix with parts, variables, resources or rules"
            raise scope.fault(node, message, "put it in a part: part NAME { ... }")
        if node.kind == "group":
            _, token, condition = node.parts
            name = canonical(str(token))
            if name in self._names.groups or name in self._names.variables:
                what = "a group" if name in self._names.groups else "a variable"
                raise scope.fault(token, f"'{name}' is declared twice", f"it is already {what}")
            self._names.groups[name] = Written(condition, scope)

    def _events(self) -> list[str]:
        events = []
        for statement in self._statements:
            if statement.node.kind in (*ARROWS, "rule"):
                for option in statement.node.parts[2:]:
                    if isinstance(option, Syntax) and option.kind == "event":
                        with suppress(ModelError):  # it is told when the arrow is read
                            events.append(state_name(self._builder, option.parts[1], statement.scope))
        return list(dict.fromkeys(events))

    def _count(self, node: Syntax, scope: Scope, role: str) -> int:
        if (count := self._builder.whole(node, scope, role)) < 0:
            raise scope.fault(node, f"{role} must be 0 or more, but this is {count}")
        return count

    def _part(self, node: Syntax, scope: Scope) -> SystemPart:
        _, ref, copies, _ = node.parts
        name = self._builder.name(ref, scope)
        diagram = self._diagrams[name]
        if diagram.start is None:
            raise scope.fault(ref, f"the part {name} has no state", "give it an arrow, such as: up -> down rate 0.01")
        count = self._count(copies, scope, "a number of copies") if copies else 1
        return SystemPart(name, count, diagram.states, diagram.start, scope.text.place(ref))

    def _resource(self, node: Syntax, scope: Scope) -> Resource:
        _, ref, units, order = node.parts
        if order not in (None, "priority"):
            hint = "write 'by priority', or leave it out for the order of arrival"
            raise scope.fault(order, f"a resource cannot serve by '{order}'", hint)
        count = self._count(units, scope, "a number of units")
        return Resource(self._builder.name(ref, scope), count, order is not None, scope.text.place(ref))

    def _variable(self, node: Syntax, scope: Scope) -> StateVariable:
        ref, first, least, greatest = node.parts
        name = self._builder.name(ref, scope)
        if name in ("pi", "inf"):
            raise scope.fault(ref, f"'{name}' is a constant", f"choose another name, such as {name}0")
        if (other := self._builder.names.definitions.get(name)) and other.kind != "output":
            line = other.scope.text.place(other.head).line
            raise scope.fault(
                ref, f"'{name}' is declared twice", f"line {line} declares it as {other.what}; rename one"
            )
        start = self._builder.whole(first, scope, "a variable's first value")
        if least is None:
            return StateVariable(name, start, scope.text.place(ref))
        low, high = (self._builder.whole(end, scope, "the end of a range") for end in (least, greatest))
        if low > high:
            raise scope.fault(least, f"the range of {name} is empty, since it is {low}..{high}")
        if not low <= start <= high:
            raise scope.fault(first, f"{name} must stay in its range {low}..{high}, but it starts at {start}")
        return StateVariable(name, start, scope.text.place(ref), (low, high))

    def _arrow(self, node: Syntax, scope: Scope, source: str, target: str) -> PartArrow:
        if node.kind == "branch":
            raise scope.fault(node.parts[2], "an arrow of a part takes no gain", "write 'rate', 'after', 'now' or 'on'")
        if node.kind == "rule":
            _, head, *options = node.parts
            kind, cause = head.kind, head.parts[0]
        else:
            kind, (cause, *options) = node.kind, node.parts[2:]
        if kind not in _TRIGGERS:
            raise scope.fault(
                node, "a rule cannot follow an event", "use a part: part NAME { idle -> idle on EVENT set ... }"
            )
        scope, trigger = scope.reading_state(), _TRIGGERS[kind]
        arrow = PartArrow(source, target, (scope.text.source, node.offset), part=scope.part, trigger=trigger)
        reader = ArrowReader(self._builder, scope, f"the arrow from {source}" if scope.part else "this rule")
        if trigger is Trigger.RATE:
            arrow.rate = reader.number(cause, "rate")
        elif trigger is Trigger.AFTER:
            arrow.clock = reader.clock(cause, "after")
        elif trigger is Trigger.ON:
            arrow.follows = self._followed(cause, scope)
        written = reader.options(arrow, options, trigger.value)
        arrow.has_share = "share" in written
        if "guard" in written:
            arrow.condition = self._builder.on_state(written["guard"].parts[1], scope)
        if "update" in written:
            arrow.updates = self._updates(written["update"].parts[1:], scope)
        if "needs" in written:
            arrow.needs = self._needed(written["needs"].parts[1], scope)
        return arrow

    def _followed(self, node: Syntax, scope: Scope) -> tuple[str, ...]:
        known, events = self._names.events, []
        for name, part in listed(self._builder, node, scope):
            if name not in known:
                hint = suggest(name, known) or f"name it on the arrow or the rule that causes it, with: as {name}"
                raise scope.fault(part, f"unknown event '{name}'", hint)
            events += known[name]
        return tuple(dict.fromkeys(events))

    def _updates(self, assignments: list[Syntax], scope: Scope) -> tuple[tuple[str, sp.Expr], ...]:
        builder, updates = self._builder, {}
        for ref, written in (assignment.parts for assignment in assignments):
            name = builder.name(ref, scope)
            if name not in self._names.variables:
                other = builder.names.definitions.get(name)
                message = (
                    f"'{name}' is {other.what}, and only a variable can be set"
                    if other
                    else f"unknown variable '{name}'"
                )
                raise scope.fault(
                    ref, message, suggest(name, self._names.variables) or f"declare it with: var {name} = 0"
                )
            if name in updates:
                raise scope.fault(ref, f"'{name}' is set twice", "remove one; all are set from the values before")
            value = conditions.purified(
                builder, builder.build(written, scope), "a variable's new value", written, scope
            )
            if value.is_number and not value.is_Integer:
                message = f"a variable holds a whole number, but this is {value}"
                raise scope.fault(written, message, "floor(x) rounds down")
            updates[name] = value
        return tuple(updates.items())

    def _needed(self, ref: Syntax, scope: Scope) -> str:
        name = self._builder.name(ref, scope)
        if scope.part is None:
            raise scope.fault(
                ref, "a rule cannot hold a resource", "only the copies of a part queue; move the arrow into one"
            )
        if name not in self._names.owners or name in self._diagrams:
            known = [owner for owner in self._names.owners if owner not in self._diagrams]
            hint = known_hint(name, known) if known else f"declare it with: resource {name} = 1"
            raise scope.fault(ref, f"unknown resource '{name}'", hint)
        return name
