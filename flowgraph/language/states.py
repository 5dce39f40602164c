"""The names of states, groups and events, and of a system's parts, which are apart from those of values."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Protocol

import sympy as sp

from flowgraph.errors import ModelError, suggest
from flowgraph.expressions import StateSymbol, state_symbols, substitute, to_text
from flowgraph.language import syntax as sx
from flowgraph.language.blocks import SUBJECTS, Kinds
from flowgraph.language.declarations import Declarations, count_symbol
from flowgraph.language.hints import suggest_state
from flowgraph.language.lookup import Lookup
from flowgraph.language.names import joined, member_text, name_text, stems_of
from flowgraph.language.scope import Scope, Written, declared_twice
from flowgraph.language.syntax import Expr, RefExpr, SetExpr

Groups = dict[str, Written[Expr]]  # the members or the condition of each
ONE_NAME = (RefExpr, sx.NumberExpr, sx.StringExpr)
NAMED = (*ONE_NAME, SetExpr)  # the kinds of node that name states, as against conditions on them


class Naming(Protocol):
    """What works out names, so that `x[i + 1]` becomes "x[2]", and loops and conditions."""

    lookup: Lookup

    def name(self, ref: RefExpr, scope: Scope) -> str: ...

    def span(self, clause: sx.ForClause, scope: Scope) -> Iterator[Scope]: ...

    def holds(self, node: Expr, scope: Scope) -> bool: ...

    def on_state(self, node: Expr, scope: Scope) -> sp.Expr: ...


def state_name(builder: Naming, node: Expr, scope: Scope) -> str:
    """Return the state, the group or the event that a reference, a whole number or a string means."""
    return builder.lookup.subject(node, scope)


def listed_names(builder: Naming, node: Expr, scope: Scope, kinds: Kinds = SUBJECTS) -> list[tuple[str, Expr]]:
    """Return the names in a set, or the one name, each with where it is written."""
    if (given := builder.lookup.argument(node, scope, kinds)) and isinstance(given.node, NAMED):
        return [(name, node) for name, _ in listed_names(builder, *given, kinds)]
    if not isinstance(node, SetExpr):
        return [(builder.lookup.subject(node, scope, kinds), node)]
    turns = [scope]
    for clause in node.clauses:
        turns = [inner for outer in turns for inner in builder.span(clause, outer)]
        turns = [inner for inner in turns if not clause.condition or builder.holds(clause.condition, inner)]
    return [item for inner in turns for member in node.members for item in listed_names(builder, member, inner, kinds)]


def set_text(names: list[str], node: Expr) -> str:
    text = ", ".join(map(name_text, names))
    return f"{{{text}}}" if isinstance(node, SetExpr) or len(names) != 1 else text


def condition_text(condition: sp.Expr) -> str:
    return f"{condition} != 0" if condition.is_Number else to_text(condition)  # a bare number would name a state


def refuse_plain_number(condition: sp.Expr, node: Expr, scope: Scope) -> None:
    """Refuse arithmetic where states are due: `prob(i + 1)` would hold everywhere, but is meant for a state."""
    if condition.is_Number and (
        isinstance(node, sx.SignedExpr) or (isinstance(node, sx.ChainExpr) and node.is_arithmetic)
    ):
        hint = "a state is a name, a whole number or a quoted string, and only its index is worked out, as in x[i + 1]"
        raise scope.fault(node, "states or a condition on them must stand here, but this is a number", hint)


def known_hint(name: str, known: list[str], whose: str = "the model", text_of: Callable[[str], str] = name_text) -> str:
    listed = ", ".join(map(text_of, known[:8])) or "none"
    return suggest_state(name, known, text_of) or f"{whose} has {listed}{', ...' * (len(known) > 8)}"


def by_stem(names: list[str]) -> dict[str, list[str]]:
    """Return what each name stands for: itself, and for a stem such as `up`, all of `up[...]`."""
    members = defaultdict(list)
    for name in names:
        for key in (name, *stems_of(name)):
            members[key].append(name)
    return dict(members)


class States:
    """Resolves what a measure or a group names."""

    def __init__(self, builder: Naming, model: Declarations, groups: Groups, symbols: tuple[sp.Symbol, ...]) -> None:
        self.symbols = symbols  # all that the branches use
        self._builder, self._groups, self._branches = builder, groups, model.branches
        self._states = by_stem(list(model.states))
        self._events = by_stem(list(dict.fromkeys(b.event for b in model.branches if b.event)))
        self._all = list(model.states)
        self._indicated: dict[StateSymbol, tuple[str, ...]] = {}
        self._within: list[str] = []  # the groups that are being resolved

    def has_states(self, name: str) -> bool:
        return name in self._states or name in self._groups

    def knows(self, name: str) -> bool:
        return name in self._states or name in self._groups or name in self._events

    def single(self, node: Expr, scope: Scope) -> tuple[str, str]:
        """Return one state's name, and its text."""
        _, members, text = self.subject(node, scope, may_be_event=False)
        name = state_name(self._builder, node, scope) if isinstance(node, ONE_NAME) else None
        if name not in members and len(members) != 1:
            hint = f"such as {name_text(members[0])}" if members else None
            raise scope.fault(node, f"one state must stand here, but {text} is {len(members)}", hint)
        name = name if name in members else members[0]
        return name, name_text(name)

    def subject(self, node: Expr, scope: Scope, *, may_be_event: bool) -> tuple[tuple[str, ...], tuple[str, ...], str]:
        """Return the events or else the states that are meant, and their text."""
        node, scope = self._builder.lookup.argument(node, scope) or (node, scope)
        if not isinstance(node, NAMED):
            return (), *self.where(node, scope)
        names = [name for name, _ in self._known_names(node, scope)]
        text = set_text(names, node)
        are_states = isinstance(node, SetExpr) and all(map(self.has_states, names))
        if may_be_event and not are_states and all(name in self._events for name in names):
            events = tuple(dict.fromkeys(event for name in names for event in self._events[name]))
            if not isinstance(node, SetExpr) and self.has_states(names[0]):
                self._refuse_two_meanings(node, scope, events, text)
            return events, (), text
        return (), self.members(node, scope, may_be_event=may_be_event), text

    def where(self, node: Expr, scope: Scope) -> tuple[tuple[str, ...], str]:
        """Return the states in which a condition holds, and its text."""
        condition = self._builder.on_state(node, scope)
        refuse_plain_number(condition, node, scope)
        return tuple(self.values(condition, node, scope)), condition_text(condition)

    def indicator(self, node: Expr, scope: Scope, in_braces: bool) -> StateSymbol:
        """Return a symbol that is 1 in the states that are named, and 0 elsewhere."""
        _, members, text = self.subject(node, scope, may_be_event=False)
        symbol = StateSymbol(f"{{{text}}}" if in_braces and not isinstance(node, SetExpr) else text)
        self._indicated[symbol] = members
        return symbol

    def values(self, expr: sp.Expr, node: Expr, scope: Scope) -> dict[str, sp.Expr]:
        """Return the value of an expression in indicators, for each state where it is not 0."""
        symbols = sorted(state_symbols(expr), key=lambda symbol: symbol.name)
        indicators: dict[str, tuple[StateSymbol, ...]] = dict.fromkeys(self._all, ())
        for symbol in symbols:
            for state in self._indicated[symbol]:
                indicators[state] += (symbol,)
        # Term by term, so that a sum over all the states takes linear time.
        terms = [(term, state_symbols(term)) for term in sp.Add.make_args(expr)]
        at_zero = [substitute(term, dict.fromkeys(own, sp.S.Zero)) for term, own in terms]
        always = {k for k, value in enumerate(at_zero) if value != 0}
        users = defaultdict(list)
        for k, (_, own) in enumerate(terms):
            for symbol in own:
                users[symbol].append(k)

        def value_with(ones: tuple[StateSymbol, ...]) -> sp.Expr:
            changed = (terms[k] for k in always.union(*(users[symbol] for symbol in ones)))
            return sp.Add(*(substitute(term, {x: sp.Integer(x in ones) for x in own}) for term, own in changed))

        found = {ones: value_with(ones) for ones in set(indicators.values())}
        for state, ones in indicators.items():
            if not (found[ones].is_number and found[ones].is_real):
                hint = "to leave a state out, write: A if CONDITION else 0"
                raise scope.fault(node, f"this has no finite real value in the state {state}", hint)
        return {state: found[ones] for state, ones in indicators.items() if found[ones] != 0}

    def _known_names(self, node: Expr, scope: Scope) -> list[tuple[str, Expr]]:
        """Return the listed names. Of a set with `for`, those that no state has are skipped, unless all are such."""
        names = listed_names(self._builder, node, scope)
        may_skip = isinstance(node, SetExpr) and node.clauses
        return [item for item in names if not may_skip or self.knows(item[0])] or names

    def _refuse_two_meanings(self, node: Expr, scope: Scope, events: tuple[str, ...], text: str) -> None:
        members = set(self.members(node, scope))
        if any((b.event in events) != (b.target in members and b.source not in members) for b in self._branches):
            message = f"{text} names both an event and a state, and entering the state is not that event"
            raise scope.fault(node, message, f"write {{{text}}} for the state, or rename the event")

    def group(self, name: str) -> tuple[str, ...]:
        self._within.append(name)
        try:
            return self.subject(*self._groups[name], may_be_event=False)[1]
        finally:
            self._within.pop()

    def members(self, node: Expr, scope: Scope, *, may_be_event: bool = False) -> tuple[str, ...]:
        found: list[str] = []
        for name, part in self._known_names(node, scope):
            if name in self._groups and name not in self._within:
                found += self.group(name)
            elif name in self._states:
                found += self._states[name]
            elif name in self._within:
                raise scope.fault(part, f"the group '{name}' holds itself")
            elif name in self._events:
                raise scope.unknown(name, part, f"'{name}' is an event, but states must stand here", None)
            else:
                known = [*self._states, *self._groups, *(self._events if may_be_event else ())]
                message = f"unknown state{' or event' * may_be_event} '{name}'"
                raise scope.unknown(name, part, message, known_hint(name, known))
        return tuple(dict.fromkeys(found))


class SystemNames:
    """The names of a system. Parts and resources have a namespace of their own, so `resource crew = crew` is sound."""

    def __init__(self) -> None:
        self.owners: dict[str, Written[sx.PartStmt | sx.ResourceStmt]] = {}
        self.variables: dict[str, Written[sx.VarStmt]] = {}
        self.groups: Groups = {}
        self.events: dict[str, list[str]] = {}  # also by their stems
        self.conditions: dict[str, sp.Expr | None] = {}  # of groups; None while it is being built
        self._members: dict[str, dict[str, list[str]]] = {}  # the states of each owner, also by their stems
        self._member_names: set[str] = set()
        self._by_stem: dict[str, list[str]] = {}

    def declare(self, name: str, node: sx.PartStmt | sx.ResourceStmt | sx.VarStmt, scope: Scope) -> None:
        if earlier := (self.variables if isinstance(node, sx.VarStmt) else self.owners).get(name):
            raise declared_twice(name, Written(node.name, scope), Written(earlier.node.name, earlier.scope), "too")
        if isinstance(node, sx.VarStmt):
            self.variables[name] = Written(node, scope)
        else:
            self.owners[name] = Written(node, scope)
            for key in (name, *stems_of(name)):
                self._by_stem.setdefault(key, []).append(name)

    def set_members(self, owner: str, members: list[str]) -> None:
        self._members[owner] = by_stem(members)
        self._member_names.update(self._members[owner])

    def is_owner(self, name: str) -> bool:
        return name in self._by_stem

    def is_resource(self, name: str) -> bool:
        return name in self.owners and isinstance(self.owners[name].node, sx.ResourceStmt)

    def knows(self, name: str) -> bool:
        """Whether it names a part, a resource or a part's state, none of which is a number on its own."""
        return self.is_owner(name) or name in self._member_names

    def split(self, path: list[str]) -> tuple[str, str]:
        """Return the owner and its member that a path names. A state of a block that a part uses has a point too."""
        cut = next((k for k in range(len(path) - 1, 0, -1) if self.is_owner(joined(*path[:k]))), -1)
        return joined(*path[:cut]), joined(*path[cut:])

    def count(self, owner: str, member: str) -> sp.Expr | None:
        """Return `owner.member`, summed over all that a stem stands for, or None if there is no such thing."""
        symbols: list[StateSymbol] = []
        for name in self._by_stem.get(owner, ()):
            # While loops are unrolled no state is known yet, and any use of one is refused as such.
            states = self._members[name].get(member, []) if name in self._members else [member]
            symbols += [count_symbol(name, state) for state in states]
        return sp.Add(*symbols) if symbols else None

    def unknown_member(self, owner: str, member: str, node: sx.Syntax, scope: Scope) -> ModelError:
        first = self._by_stem[owner][0]
        if self.is_resource(first):
            return scope.fault(node, f"a resource has no '{member}'", f"{owner}.busy is the number of units in use")
        hint = known_hint(member, list(self._members[first]), "it", member_text)
        return scope.unknown(member, node, f"the part {owner} has no state '{member}'", hint)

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
