"""Branches from the statements of arrows and rules, and the rules that the arrows of a model must keep together."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import sympy as sp

from flowgraph.errors import ModelError, suggest
from flowgraph.expressions import StateSymbol, depends, state_symbols, substitute, symbols_in, walk
from flowgraph.language import figures, laws
from flowgraph.language.blocks import EVENTS, RESOURCES
from flowgraph.language.declarations import Branch, Declarations, PartArrow, PartSystem, Trigger, count_symbol
from flowgraph.language.dependence import function_of_state, refuse_s, refuse_s_in_times, with_pure_conditions
from flowgraph.language.expressions import Builder
from flowgraph.language.hints import declare_it, suggest_state
from flowgraph.language.names import name_text
from flowgraph.language.scope import Scope
from flowgraph.language.states import SystemNames, known_hint, listed_names
from flowgraph.language.syntax import ArrowStmt, ClauseEntry, Expr, NamesClause, RefExpr, StringExpr, ValueClause
from flowgraph.numeric.arithmetic.approx import LARGEST_EXACT_INTEGER
from flowgraph.numeric.laws.ranges import share_fault

_IN_PARTS_ONLY = {
    "now": "put the arrows in a part, or write 'after' with a fixed(0) clock",
    "on": "put the arrows in a part; 'as' names an arrow's own event",
    "when": "put the arrows in a part; for a condition on parameters, write: if CONDITION { ... }",
    "set": "put the arrows in a part, and declare the variable with 'var'",
    "needs": "put the arrows in a part, and declare the resource with 'resource'",
}
_READ_LAST = {"when": 1, "set": 2, "needs": 3}  # the order of reading is that of the undeclared parameters


class ArrowReader:
    """Fills in an arrow of a flat model. Each clause is read on its own, so that each can have a fault."""

    def __init__(self, builder: Builder, node: ArrowStmt, scope: Scope, arrow: Branch) -> None:
        self._builder, self._node, self._scope, self._arrow = builder, node, scope, arrow
        self._trigger = node.clauses[0].keyword.text

    def read(self) -> None:
        seen: set[str] = set()
        for clause in sorted(self._node.clauses, key=lambda own: _READ_LAST.get(own.keyword.text, 0)):
            word = clause.keyword.text
            with self._builder.names.faults.noting(clause, self._scope):
                if word in seen:
                    mend = "join the conditions with 'and'" if word == "when" else "remove one"
                    raise self._scope.fault(clause, f"'{word}' is given twice", mend)
                seen.add(word)
                self._take(clause)

    def _take(self, clause: ValueClause | NamesClause) -> None:
        arrow, word, trigger = self._arrow, clause.keyword.text, self._trigger
        if word in _IN_PARTS_ONLY:
            where = self._node if word == trigger else clause
            raise self._scope.fault(where, f"'{word}' is for the arrows of parts and for rules", _IN_PARTS_ONLY[word])
        if (word == "speed" and trigger != "after") or (word == "with" and trigger == "rate"):
            mend = "multiply the rate instead" if trigger == "rate" else "remove it"
            raise self._scope.fault(clause, f"'{word}' goes with 'after', not with '{trigger}'", mend)
        match word, clause:
            case ":", ValueClause(value=gain):
                arrow.gain = sp.S.One  # so that a faulty gain does not make it an arrow with a clock
                arrow.gain = self._builder.build(gain, self._scope)
                refuse_s_in_times(self._builder, arrow.gain, gain, self._scope)
            case "rate", ValueClause(value=rate):
                arrow.rate = self._number(rate, "rate")
            case "with", ValueClause(value=probability):
                arrow.probability = self._number(probability, "probability")
            case "speed", ValueClause(value=speed):
                arrow.speed = self._number(speed, "speed")
            case "as", ValueClause(value=event):
                arrow.event = self._builder.lookup.event(event, self._scope)
            case "label", ValueClause(value=StringExpr() as text):
                arrow.label = figures.label_text(self._builder, text, self._scope)
            case "bend", ValueClause(value=angle):
                arrow.bend = figures.bend_of(self._builder, angle, self._scope, is_loop=arrow.source == arrow.target)
            case "after", NamesClause(entries=[clock]):
                arrow.clock = self._clock(clock.name, word)
            case "restart", NamesClause(entries=clocks):
                arrow.restart = tuple(self._clock(clock.name, word) for clock in clocks)
                self._refuse_double_keeps()
            case "keep", NamesClause(entries=clocks):
                arrow.keep = tuple(map(self._clock_and_factor, clocks))
                self._refuse_double_keeps()

    def _number(self, node: Expr, role: str) -> sp.Expr:
        builder, scope = self._builder, self._scope
        if (value := builder.build(node, scope)).is_Number:
            return value
        refuse_s(builder, value, f"a {role}", node, scope)
        if depends(value, sp.Symbol("t")) and "t" not in builder.names.definitions:
            hint = "for a hazard that changes with age, use a clock, such as: dist F = survival(exp(-t^2))"
            raise scope.fault(node, f"a {role} cannot depend on the time t", hint)
        return with_pure_conditions(builder, value, node, scope) if scope.reads_state else value

    def _clock(self, ref: RefExpr, word: str) -> str:
        try:
            return laws.find_dist(self._builder, ref, self._scope, "clock").name
        except ModelError as error:
            where = f"the arrow from {self._arrow.source}" if self._node.ends else "this rule"
            error.message += f", in '{word}' on {where}"
            raise

    def _clock_and_factor(self, entry: ClauseEntry) -> tuple[str, sp.Expr]:
        clock = self._clock(entry.name, "keep")
        if entry.value is None:
            return clock, sp.S.One
        factor = self._number(entry.value, "factor on an age")
        if factor.is_number and not factor.is_nonnegative:
            hint = "0 renews, and 1 keeps the age"
            raise self._scope.fault(entry.value, "the factor on an age must be 0 or more", hint)
        return clock, factor

    def _refuse_double_keeps(self) -> None:
        arrow = self._arrow
        for k, (clock, _) in enumerate(arrow.keep):
            if clock in arrow.restart or clock in dict(arrow.keep[:k]):
                keep = next(c for c in self._node.clauses if isinstance(c, NamesClause) and c.keyword.text == "keep")
                twice = "both kept and restarted" if clock in arrow.restart else "kept twice"
                raise self._scope.fault(keep.entries[k], f"the clock {clock} is {twice}", "remove one")


class PartArrowReader(ArrowReader):
    """Fills in an arrow of a part, or a rule."""

    _arrow: PartArrow

    @property
    def _system(self) -> SystemNames:
        assert self._builder.names.system is not None
        return self._builder.names.system

    def _take(self, clause: ValueClause | NamesClause) -> None:
        arrow, scope, word = self._arrow, self._scope, clause.keyword.text
        if word == self._trigger != ":":
            arrow.trigger = Trigger(word)
        arrow.has_share |= word == "with"
        match word, clause:
            case ":", ValueClause(value=gain):
                raise scope.fault(gain, "an arrow of a part takes no gain", "write 'rate', 'after', 'now' or 'on'")
            case "on", ValueClause(value=events):
                arrow.follows = self._events(events)
            case "when", ValueClause(value=condition):
                arrow.condition = self._builder.on_state(condition, scope)
            case "set", NamesClause(entries=assignments):
                for assignment in assignments:
                    arrow.updates += (self._update(assignment),)
            case "needs", NamesClause(entries=[resource]):
                arrow.needs = self._resource(resource.name)
            case _ if word != "now":
                super()._take(clause)

    def _events(self, node: Expr) -> tuple[str, ...]:
        known, events, scope = self._system.events, [], self._scope
        if scope.part is None:
            hint = "use a part: part NAME { idle -> idle on EVENT set ... }"
            raise scope.fault(self._node, "a rule cannot follow an event", hint)
        for name, part in listed_names(self._builder, node, scope, EVENTS):
            if name not in known:
                hint = f"name it on the arrow or the rule that causes it, with: as {name_text(name)}"
                raise scope.unknown(name, part, f"unknown event '{name}'", suggest_state(name, known) or hint)
            events += known[name]
        return tuple(dict.fromkeys(events))

    def _update(self, assignment: ClauseEntry) -> tuple[str, sp.Expr]:
        builder, scope, ref, written = self._builder, self._scope, assignment.name, assignment.value
        assert written is not None
        name = builder.name(ref, scope)
        if name not in self._system.variables:
            hint = suggest(name, self._system.variables) or declare_it(f"var {name} = 0")
            if other := builder.names.definitions.get(name):
                raise scope.fault(ref, f"'{name}' is {other.what}, and only a variable can be set", hint)
            raise scope.unknown(name, ref, f"unknown variable '{name}'", hint)
        if name in dict(self._arrow.updates):
            raise scope.fault(ref, f"'{name}' is set twice", "remove one; all are set from the values before")
        value = function_of_state(builder, builder.build(written, scope), "a variable's new value", written, scope)
        if value.is_number and not value.is_Integer:
            raise scope.fault(written, f"a variable holds a whole number, but this is {value}", "floor(x) rounds down")
        return name, value

    def _resource(self, ref: RefExpr) -> str | None:
        lookup, scope = self._builder.lookup, self._scope
        if lookup.is_none(ref, scope, RESOURCES):
            return None
        if given := lookup.argument(ref, scope, RESOURCES):
            with scope.reading(ref, "the block reads the argument here"):
                raise given.scope.fault(given.node, "a resource must stand here", "give its name, or {} for none")
        name = lookup.subject(ref, scope, RESOURCES)
        if scope.part is None:
            hint = "only the copies of a part queue; move the arrow into one"
            raise scope.fault(ref, "a rule cannot hold a resource", hint)
        if not self._system.is_resource(name):
            known = list(filter(self._system.is_resource, self._system.owners))
            hint = known_hint(name, known) if known else declare_it(f"resource {name} = 1")
            raise scope.unknown(name, ref, f"unknown resource '{name}'", hint)
        return name


def bounding_sums(arrow: PartArrow, copies: int, valued: Callable[[sp.Expr], sp.Expr]) -> Iterator[sp.Expr]:
    """Yield each sum with a parameter in the arrow's rate or speed that the arrow itself drives down to 0.

    In `rule rate N - x set x = x + 1`, the value of N decides which states can be reached, so it shapes the graph.
    """
    sums = (node for term in (arrow.rate, arrow.speed) if term is not None for node in walk(term) if node.is_Add)
    for total in (total for total in sums if symbols_in(total) > state_symbols(total) != set()):
        value = valued(total)
        if symbols_in(value) != state_symbols(value):
            continue
        empty = dict.fromkeys(state_symbols(value), sp.S.Zero)
        for symbol, (near, far) in _driven_ranges(arrow, copies).items():
            first, last = (substitute(value, empty | {symbol: end}) for end in (near, far))
            if first.is_comparable and last.is_comparable and last <= 0 and last < first:
                yield total


def _driven_ranges(arrow: PartArrow, copies: int) -> dict[StateSymbol, tuple[sp.Expr, sp.Expr]]:
    """Return what the arrow drives one way with no condition on it: a value, and the last from which it can go on."""
    far, ends = sp.Integer(LARGEST_EXACT_INTEGER), {}
    for name, value in arrow.updates:
        if (step := value - StateSymbol(name)).is_Integer and step != 0:
            ends[StateSymbol(name)] = sp.S.Zero, sp.sign(step) * far
    if arrow.part and arrow.source != arrow.target:
        ends[count_symbol(arrow.part, arrow.target)] = sp.S.Zero, sp.Integer(copies - 1)
        ends[count_symbol(arrow.part, arrow.source)] = sp.Integer(copies), sp.S.One
    return {symbol: own for symbol, own in ends.items() if symbol not in state_symbols(arrow.condition)}


def arrow_faults(model: Declarations) -> Iterator[ModelError]:
    """Yield what is wrong among the arrows, as far as that shows unexplored, and give each clock arrow its speed."""
    kinds = {branch.gain is None: branch for branch in reversed(model.branches)}
    if len(kinds) == 2:
        first, other = sorted(kinds.values(), key=model.branches.index)
        timed, plain = kinds[True], kinds[False]
        uses = f"the clock {timed.clock}" if timed.clock else "a rate"
        message = f"gains and clocks are mixed: state {plain.source} has a gain, and state {timed.source} has {uses}"
        hint = f"one model uses either gains or clocks; write this arrow as on line {first.place and first.place.line}"
        yield ModelError(message, other.place, hint)
    sharing = defaultdict(list)
    for branch in model.branches:
        if branch.clock:
            sharing[branch.source, branch.clock].append(branch)
    for (state, clock), branches in sharing.items():
        yield from _speed_faults(branches, f"in state {state}")
        total = model.valued(sp.Add(*(branch.probability for branch in branches)))
        if total.is_comparable and (fault := share_fault(state, clock, float(total))):
            yield ModelError(fault, branches[-1].place, "arrows that share a clock each need 'with PROB'")
    if model.system:
        yield from _system_faults(model, model.system)


def _system_faults(model: Declarations, system: PartSystem) -> Iterator[ModelError]:
    sharing = defaultdict(list)
    for arrow in system.arrows:
        probability = model.valued(arrow.probability)
        if probability.is_number and not (probability.is_real and 0 <= probability <= 1):
            yield ModelError(f"a probability must be from 0 to 1, but this is {probability}", arrow.place)
        for cause in _causes(arrow):
            sharing[arrow.part, arrow.source, cause].append(arrow)
    for (part, state, cause), arrows in sharing.items():
        where = f"in state {state} of {part}" if part else "among the rules"
        yield from _share_faults(model, arrows, f"{where}, the probabilities of '{cause}'")
        if arrows[0].clock:
            yield from _speed_faults(arrows, where)


def _causes(arrow: PartArrow) -> list[str]:
    """Return what the arrow may share with others from its state. Of `now` arrows without `with`, the first wins."""
    if arrow.trigger is Trigger.NOW:
        return ["now"] if arrow.has_share else []
    return [f"after {arrow.clock}"] if arrow.clock else [f"on {event}" for event in arrow.follows]


def _exists_with(arrow: Branch, other: Branch) -> bool:
    """Whether the arrow surely exists wherever the other does."""
    if not (isinstance(arrow, PartArrow) and isinstance(other, PartArrow)):
        return True
    return arrow.condition in (1, other.condition) and arrow.needs in (None, other.needs)


def _share_faults(model: Declarations, arrows: list[PartArrow], what: str) -> Iterator[ModelError]:
    arrows = [arrow for arrow in arrows if arrow.condition != 0]
    for last in {(arrow.condition, arrow.needs): arrow for arrow in arrows}.values():
        together = [arrow for arrow in arrows if _exists_with(arrow, last)]
        total = model.valued(sp.Add(*(arrow.probability for arrow in together)))
        if not (total.is_comparable and share_fault("", "", float(total))):
            continue
        # A copy may fail to follow an event, and other arrows may make up the rest where their conditions hold.
        may_fall_short = last.trigger is Trigger.ON or len(together) < len(arrows)
        if total > 1 or not may_fall_short:
            bound = "over 1" if total > 1 else "not 1"
            hint = "arrows that share it each need 'with PROB', or conditions that exclude each other"
            yield ModelError(f"{what} add up to {float(total):.12g}, {bound}", last.place, hint)
            return


def _speed_faults(arrows: Sequence[Branch], where: str) -> Iterator[ModelError]:
    given = [arrow for arrow in arrows if arrow.speed is not None]
    for arrow in arrows:
        speeds = {other.speed for other in given if _exists_with(other, arrow)}
        if len(speeds) > 1:
            message = f"the clock {arrow.clock} has two speeds {where}"
            yield ModelError(message, given[-1].place, "a clock ages at one speed in a state")
        arrow.speed = speeds.pop() if speeds else sp.S.One
