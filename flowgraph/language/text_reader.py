"""From the statements of a .sfg text to declarations."""

from collections import defaultdict
from collections.abc import Collection, Container
from contextlib import suppress
from dataclasses import dataclass, field

import sympy as sp

from flowgraph.errors import ModelError
from flowgraph.language import assessment, conditions, figures, laws, slips
from flowgraph.language import syntax as sx
from flowgraph.language.arrows import ArrowReader, PartArrowReader, arrow_faults, bounding_sums
from flowgraph.language.blocks import EVENTS, VALUES, declares_states
from flowgraph.language.cases import cases_in
from flowgraph.language.declarations import Branch, PartArrow, PartSystem, Resource, StateVariable, SystemPart
from flowgraph.language.dependence import function_of_state
from flowgraph.language.expressions import Builder
from flowgraph.language.hints import declare_it, suggest_state
from flowgraph.language.imports import IMPORTED, Library
from flowgraph.language.names import joined, name_text, name_within
from flowgraph.language.reader import Reader
from flowgraph.language.scope import Scope, Use, Written, declared_twice, refuse_constant
from flowgraph.language.settings import Settings
from flowgraph.language.source import Source
from flowgraph.language.statements import OF_SYSTEMS, Statement, Unroller
from flowgraph.language.states import Groups, SystemNames, by_stem, known_hint


class TextReader(Reader):
    """Reads a model's text. `general` leaves out the distributions that are not set."""

    def __init__(self, source: Source, settings: Settings, general: bool = False) -> None:
        self._source, self._general = source, general
        super().__init__(source.file, settings)

    def _read(self) -> None:
        names, model = self._names, self.model
        library = self._builder.lookup.library = Library(self._source, self._faults)
        model.slips, model.files = library.slips, [source.file for source in library.user_sources]
        keywords = {node.keyword.text for node in sx.statements_in(library.main.statements, but_not=(sx.BlockStmt,))}
        names.is_strict = not keywords.isdisjoint(("param", "func"))
        declared = (item for file in (*library.imported, library.main) for item in file.declared.items())
        self._set_free_symbols({stem for stem, kinds in declared if not kinds.isdisjoint(IMPORTED | {"output"})})
        if any(node.keyword.text in OF_SYSTEMS for node in sx.statements_in(library.statements())):
            names.system = SystemNames()
        statements = Unroller(self._builder, library, self._settings, self._general).unroll()
        model.imports = library.sources({use.block for use in self._builder.lookup.uses.values()})
        for _, node, scope in statements:
            if isinstance(node, sx.TitleStmt):
                if model.title is not None:
                    self._faults.add(scope.fault(node, "the model has two titles", "remove one"))
                model.title = node.title.text
        model.notes = list(dict.fromkeys(node.note.text for _, node, _ in statements if isinstance(node, sx.NoteStmt)))
        try:
            cases_in(self._source)
        except ModelError as fault:
            self._faults.add(fault)
        if names.system and any(statement.node.keyword.text in OF_SYSTEMS for statement in statements):
            reader = SystemReader(self._builder, names.system, statements)
            for _ in self._passes():
                self._read_parameters_and_laws()
                model.system = reader.read()
                self._read_results({})
                self._read_requirements(statements)
        else:
            names.system = None  # an `if` may have left its statements out
            self._read_flat(statements, are_states_declared="state" in keywords)
        places = (Written(node, scope) for _, node, scope in statements if isinstance(node, sx.PlaceStmt))
        model.positions = figures.positions_of(self._builder, model, places)
        model.warnings += [
            x.place.describe("warning", x.message, x.hint) for x in figures.coincidences(model) if x.place
        ]
        model.slips += slips.in_states(model, are_declared="state" in keywords)
        if not self._faults.lacks_arrows:
            self._faults.add(*arrow_faults(model))
        model.warnings += slips.unused_definitions(names)

    def _read_flat(self, statements: list[Statement], are_states_declared: bool) -> None:
        model = self.model
        diagram = _read_diagram(self._builder, statements, are_states_declared)
        model.states, model.start, model.mentions = diagram.states, diagram.start, diagram.mentions
        for state, use in diagram.users.items():
            model.uses[use].states.append(state)
        groups = _read_groups(self._builder, statements, model.states, "a state")
        self._builder.lookup.events = _events(self._builder, statements)
        off = {order for order, node, scope in statements if _is_switched_off(self._builder, node, scope)}
        for _ in self._passes():
            self._read_parameters_and_laws()
            model.branches.clear()
            for order, node, scope in statements:
                if isinstance(node, sx.ArrowStmt) and order in diagram.ends and order not in off:
                    model.branches.append(Branch(*diagram.ends[order], Written(node, scope)))
                    ArrowReader(self._builder, node, scope, model.branches[-1]).read()
            self._read_results(groups)
            self._read_requirements(statements)

    def _read_requirements(self, statements: list[Statement]) -> None:
        self.model.requirements = []
        for _, node, scope in statements:
            if isinstance(node, sx.RequireStmt):
                with self._faults.noting(node, scope):
                    self.model.requirements.append(assessment.requirement(self._builder, node, scope))

    def _read_parameters_and_laws(self) -> None:
        model, names, builder = self.model, self._names, self._builder
        names.states = None
        for definition in names.definitions.values():
            with self._faults.noting(definition.head, definition.scope):
                if definition.kind == "param":
                    model.parameters[sp.Symbol(definition.name)] = definition.description
                    if (value := builder.default(sp.Symbol(definition.name))) is not None:
                        model.values[sp.Symbol(definition.name)] = value
                    if definition.is_uncertain:
                        model.uncertain[sp.Symbol(definition.name)] = assessment.law_of_parameter(builder, definition)
                elif definition.kind == "dist":
                    model.laws[definition.name] = laws.law_of(builder, definition)
                    model.places[definition.name] = definition.place


@dataclass
class StateDiagram:
    """The states of a flat model or of a part."""

    states: dict[str, str | None] = field(default_factory=dict)  # with their labels
    start: str | None = None
    ends: dict[tuple[int, ...], tuple[str, str]] = field(default_factory=dict)  # of each arrow, by its order
    mentions: dict[str, Written] = field(default_factory=dict)
    users: dict[str, str] = field(default_factory=dict)  # the use of a block that each state belongs to, if any


def _read_diagram(builder: Builder, statements: list[Statement], is_strict: bool) -> StateDiagram:
    """Return the diagram that the statements draw. If it is strict, each state must be declared.

    A block is strict on its own, and only its own lines can add to its states.
    """
    diagram, faults, state = StateDiagram(), builder.names.faults, builder.lookup.state
    labels: dict[str, str | None] = {}
    mentions: list[tuple[str, bool, sx.Expr, Scope]] = []
    for order, node, scope in statements:
        with faults.noting(node, scope):
            if isinstance(node, sx.ArrowStmt):
                source, target = ((*state(end, scope), end, scope) for end in node.ends)
                diagram.ends[order] = source[0], target[0]
                mentions += [source, target]
            elif isinstance(node, sx.StateStmt) and node.keyword.text == "state":
                name, is_own = state(node.name, scope)
                if name in labels:
                    raise scope.fault(node, f"the state '{name}' is declared twice", "remove one")
                labels[name] = figures.label_text(builder, node.label, scope) if node.label else None
                mentions.append((name, is_own, node.name, scope))
                diagram.mentions[name] = Written(node.name, scope)
    named = dict.fromkeys(name for name, is_own, *_ in mentions if is_own)
    for name, is_own, mention, scope in mentions:
        use = _drawing_use(scope)
        if name not in named:
            faults.add(scope.unknown(name, mention, f"unknown state '{name}'", known_hint(name, list(named))))
        elif is_own and name not in labels and (use.block.declares_states if use else is_strict):
            written = name_text(name_within(use.states if use else None, name))
            hint = suggest_state(name, labels) or declare_it(f"state {written}")
            faults.add(scope.unknown(name, mention, f"unknown state '{name}'", hint))
        diagram.states.setdefault(name, labels.get(name))
        diagram.mentions.setdefault(name, Written(mention, scope))
        if use and is_own:
            diagram.users[name] = use.name
    diagram.start = _start(builder, statements, diagram.states) or next(iter(diagram.states), None)
    return diagram


def _drawing_use(scope: Scope) -> Use | None:
    """Return the use of the block whose states are named here. A part in a block has states of its own."""
    return scope.use if scope.use and scope.use.part == scope.part else None


def _start(builder: Builder, statements: list[Statement], states: Collection[str]) -> str | None:
    """Return the state that a `start` names. That of a used block counts only if the text around it has none."""
    starts: dict[Use | None, str] = {}
    for _, node, scope in statements:
        if isinstance(node, sx.StateStmt) and node.keyword.text == "start":
            with builder.names.faults.noting(node, scope):
                if (use := _drawing_use(scope)) in starts:
                    if scope.part:
                        raise scope.fault(node, f"the part {scope.part} has two start states", "remove one")
                    raise scope.fault(node, "the model has two start states", "remove one; a measure takes from=STATE")
                starts[use] = ""
                if (start := builder.lookup.state(node.name, scope)[0]) not in states:
                    raise scope.unknown(start, node.name, f"unknown state '{start}'", suggest_state(start, states))
                starts[use] = start
    return starts[min(starts, key=lambda use: len([*use.chain()]) if use else 0)] if starts else None


def _read_groups(builder: Builder, statements: list[Statement], taken: Container[str], by: str) -> Groups:
    """Return the members of each group. Other things have the names that are `taken`."""
    groups: Groups = {}
    heads: dict[str, Written] = {}
    for _, node, scope in statements:
        if isinstance(node, sx.GroupStmt):
            with builder.names.faults.noting(node.name, scope):
                name, head = builder.lookup.declared(node.name, scope), Written(node.name, scope)
                if name in groups and heads[name].node is node.name:
                    raise declared_twice(name, head, heads[name], "too")
                if name in groups or name in taken:
                    hint = f"it is already {'a group' if name in groups else by}"
                    raise scope.fault(node.name, f"'{name}' is declared twice", hint)
                groups[name], heads[name] = Written(node.members, scope), head
    return groups


def _is_switched_off(builder: Builder, node: sx.Stmt, scope: Scope) -> bool:
    """Whether it is an arrow of a block that waits for a law or an event which is given as `{}`."""
    if not (scope.use and isinstance(node, sx.ArrowStmt)):
        return False
    with suppress(ModelError):  # it is told when the arrow is read
        match node.clauses[0]:
            case sx.NamesClause(keyword=sx.Word(text="after"), entries=[clock]):
                return builder.lookup.is_none(clock.name, scope, VALUES)
            case sx.ValueClause(keyword=sx.Word(text="on"), value=events):
                return builder.lookup.is_none(events, scope, EVENTS)
    return False


def _events(builder: Builder, statements: list[Statement]) -> dict[str, list[str]]:
    """Return the events that the arrows raise, also by their stems."""
    events = []
    for _, node, scope in statements:
        for clause in node.clauses if isinstance(node, sx.ArrowStmt) else ():
            if isinstance(clause, sx.ValueClause) and clause.keyword.text == "as":
                with suppress(ModelError, RecursionError):  # it is told when the arrow is read
                    events.append(builder.lookup.event(clause.value, scope))
    return by_stem(list(dict.fromkeys(filter(None, events))))


class SystemReader:
    """Learns the names of a system's states, events and groups at once, and reads its expressions anew in each pass."""

    def __init__(self, builder: Builder, names: SystemNames, statements: list[Statement]) -> None:
        self._builder, self._names, self._statements, self._faults = builder, names, statements, builder.names.faults
        self._diagrams: dict[str, StateDiagram] = {}
        by_part = defaultdict(list)
        for statement in statements:
            by_part[statement.scope.part].append(statement)
        for name, (owner, scope) in names.owners.items():
            if isinstance(owner, sx.PartStmt):
                self._diagrams[name] = _read_diagram(builder, by_part[name], declares_states(owner.body))
                builder.names.declarations.mentions |= {
                    joined(name, x): at for x, at in self._diagrams[name].mentions.items()
                }
                if scope.use:
                    builder.names.declarations.uses[scope.use.name].parts.append(name)
            names.set_members(name, list(self._diagrams[name].states) if name in self._diagrams else ["busy"])
        self._ends = {order: ends for diagram in self._diagrams.values() for order, ends in diagram.ends.items()}
        for _, node, scope in by_part[None]:
            is_arrow = isinstance(node, sx.ArrowStmt) and node.ends
            if is_arrow or isinstance(node, sx.StateStmt):
                what, where = ("an arrow", node) if is_arrow else (f"'{node.keyword.text}'", node.keyword)
                message = f"{what} at the top level does not mix with parts, variables, resources or rules"
                hint = "put it in a part: part NAME { ... }"
                hint = f"make a part of the block: part NAME = {scope.use.block.name}(...)" if scope.use else hint
                self._faults.drop(node, scope, scope.fault(where, message, hint))
        names.groups = _read_groups(builder, statements, names.variables, "a variable")
        names.events = builder.lookup.events = _events(builder, statements)

    def read(self) -> PartSystem:
        system = PartSystem()
        for order, node, scope in self._statements:
            with self._faults.noting(node, scope):
                match node:
                    case sx.PartStmt():
                        part = self._part(node, scope)
                        system.parts[part.name] = part
                    case sx.ResourceStmt():
                        resource = self._resource(node, scope)
                        system.resources[resource.name] = resource
                    case sx.VarStmt():
                        variable = self._variable(node, scope)
                        system.variables[variable.name] = variable
                    case sx.ArrowStmt() if order in self._ends or not node.ends:
                        self._add_arrow(system, node, scope, *self._ends.get(order, ("", "")))
        for name, (members, scope) in self._names.groups.items():
            with self._faults.noting(members, scope):
                system.groups[name] = conditions.group(self._builder, self._names, name, members, scope)
        return system

    def _count(self, node: sx.Expr, scope: Scope, role: str) -> int:
        if (count := self._builder.whole(node, scope, role)) < 0:
            raise scope.fault(node, f"{role} must be 0 or more, but this is {count}")
        return count

    def _part(self, node: sx.PartStmt, scope: Scope) -> SystemPart:
        name = self._builder.lookup.declared(node.name, scope)
        diagram = self._diagrams[name]
        if diagram.start is None:
            hint = "give it an arrow, such as: up -> down rate 0.01"
            self._faults.add(scope.unknown(name, node.name, f"the part {name} has no state", hint))
        count = self._count(node.copies, scope, "a number of copies") if node.copies else 1
        block = self._builder.lookup.uses[name].block.name if node.call else None
        return SystemPart(name, count, diagram.states, diagram.start or "", scope.place(node.name), block=block)

    def _resource(self, node: sx.ResourceStmt, scope: Scope) -> Resource:
        if node.order and node.order.text != "priority":
            hint = "write 'by priority', or leave it out for the order of arrival"
            raise scope.fault(node.order, f"a resource cannot serve by '{node.order.text}'", hint)
        count = self._count(node.units, scope, "a number of units")
        return Resource(
            self._builder.lookup.declared(node.name, scope), count, node.order is not None, scope.place(node.name)
        )

    def _variable(self, node: sx.VarStmt, scope: Scope) -> StateVariable:
        name = self._builder.lookup.declared(node.name, scope)
        refuse_constant(name, node.name, scope)
        if (other := self._builder.names.definitions.get(name)) and other.kind != "output":
            raise declared_twice(name, Written(node.name, scope), Written(other.head, other.scope), f"as {other.what}")
        start = self._builder.whole(node.first, scope, "a variable's first value")
        if not node.bounds:
            return StateVariable(name, start, scope.place(node.name))
        low, high = (self._builder.whole(end, scope, "the end of a range") for end in node.bounds)
        if low > high:
            raise scope.fault(node.bounds[0], f"the range of {name} is empty, since it is {low}..{high}")
        if not low <= start <= high:
            raise scope.fault(node.first, f"{name} must stay in its range {low}..{high}, but it starts at {start}")
        return StateVariable(name, start, scope.place(node.name), (low, high))

    def _add_arrow(self, system: PartSystem, node: sx.ArrowStmt, scope: Scope, source: str, target: str) -> None:
        if _is_switched_off(self._builder, node, scope):
            return
        arrow = PartArrow(source, target, Written(node, scope), part=scope.part)
        PartArrowReader(self._builder, node, scope.reading_state(), arrow).read()
        if scope.use and arrow.rate == 0:
            return
        system.arrows.append(arrow)
        if part := system.parts.get(scope.part or ""):
            part.arrows.append(arrow)
        for total in bounding_sums(arrow, part.copies if part else 1, self._builder.names.declarations.valued):
            function_of_state(self._builder, total, "a rate that bounds the state", node, scope)
