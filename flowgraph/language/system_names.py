"""The names of a system's parts, resources, variables, groups and events."""

from typing import NamedTuple

import sympy as sp

from flowgraph.errors import ModelError, suggest
from flowgraph.expressions import StateSymbol
from flowgraph.language.declarations import count_symbol
from flowgraph.language.parser import Syntax
from flowgraph.language.scope import Scope
from flowgraph.language.states import families, known_hint


class Written(NamedTuple):
    """A statement, or a piece of one."""

    node: Syntax
    scope: Scope


class SystemNames:
    """Parts and resources have a namespace of their own, so `resource crew = crew` is sound."""

    def __init__(self) -> None:
        self.owners: dict[str, Written] = {}  # the statements of parts and resources
        self.variables: dict[str, Written] = {}
        self.groups: dict[str, Written] = {}  # their conditions
        self.events: dict[str, list[str]] = {}  # also by their stems
        self.conditions: dict[str, sp.Expr | None] = {}  # of groups; None while it is being built
        self._members: dict[str, dict[str, list[str]]] = {}  # the states of each owner, also by their stems
        self._by_stem: dict[str, list[str]] = {}

    def declare(self, name: str, ref: Syntax, statement: Written) -> None:
        is_variable = statement.node.kind == "variable"
        table = self.variables if is_variable else self.owners
        if earlier := table.get(name):
            line = earlier.scope.text.place(earlier.node).line
            in_loop = earlier.node is statement.node
            hint = "in a loop, give it an index" if in_loop else f"line {line} declares it too; rename one"
            raise statement.scope.fault(ref, f"'{name}' is declared twice", hint)
        table[name] = statement
        if not is_variable:
            for key in {name, name.partition("[")[0]}:
                self._by_stem.setdefault(key, []).append(name)

    def set_members(self, owner: str, members: list[str]) -> None:
        self._members[owner] = families(members)

    def is_owner(self, name: str) -> bool:
        return name in self._by_stem

    def knows(self, name: str) -> bool:
        """Whether it names a part, a resource or a part's state, none of which is a number on its own."""
        return self.is_owner(name) or any(name in members for members in self._members.values())

    def count(self, owner: str, member: str) -> sp.Expr | None:
        """Return `owner.member`, summed over all that a stem stands for, or None if there is no such thing."""
        symbols: list[StateSymbol] = []
        for name in self._by_stem.get(owner, ()):
            # While loops are unrolled no state is known yet, and any use of one is refused as such.
            states = self._members[name].get(member, []) if name in self._members else [member]
            symbols += [count_symbol(name, state) for state in states]
        return sp.Add(*symbols) if symbols else None

    def unknown_member(self, owner: str, member: str, node: Syntax, scope: Scope) -> ModelError:
        first = self._by_stem[owner][0]
        if self.owners[first].node.kind == "resource":
            return scope.fault(node, f"a resource has no '{member}'", f"{owner}.busy is the number of units in use")
        hint = known_hint(member, list(self._members[first]), "it")
        return scope.fault(node, f"the part {owner} has no state '{member}'", hint)

    def hint(self, name: str) -> str | None:
        """Return the likely mend for a name that means no number here."""
        if self.is_owner(name):
            member = next(iter(self._members.get(self._by_stem[name][0], ())), "STATE")
            return f"name what to count, as in {count_symbol(name, member)}"
        for owner, members in self._members.items():
            if name in members:
                return f"name its part too: {count_symbol(owner, name)}"
        if name in self.events:
            return f"{name} is an event: follow it with 'on {name}', or measure it, as in frequency({name})"
        return suggest(name, [*self.variables, *self.groups])
