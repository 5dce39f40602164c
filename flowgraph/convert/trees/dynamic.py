"""A dynamic fault tree as a model, with the meaning that Storm gives it (Volk, Junges and Katoen 2018).

A gate without a memory is a group, and so is a spare gate that shares no spare: it fails when all its inputs have.
The other gates are parts that move by `now` arrows. Those go in written order, so the gates come first, lowest first,
and the events last. A failure has then passed through all gates before a dependent one follows.

All that lies below such a part is explored together. There, a gate of alike events becomes one part with copies, which
have n + 1 states where the events have 2^n.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise

import networkx as nx

from flowgraph.convert.trees import galileo
from flowgraph.convert.trees.galileo import (
    DEPENDENCY,
    EVENT,
    MUTEX,
    PAND,
    POR,
    SEQ,
    SPARE,
    VOTE,
    WITHOUT_OUTPUT,
    DynamicTree,
    TreeElement,
)
from flowgraph.convert.trees.open_orders import open_orders
from flowgraph.convert.trees.text import (
    FALSE,
    TRUE,
    Binding,
    FreeNames,
    Phrase,
    all_of,
    any_of,
    at_least,
    commented,
    group_text,
    model_text,
    negation,
)
from flowgraph.language import Source
from flowgraph.language.names import quote

_LEAST_COPIES = 3  # two alike events gain too little to give up their names


def convert(source: Source, warn: Callable[[str], None]) -> str:
    """Return the model of a file in Galileo's format."""
    tree = galileo.read(source, warn)
    _check_spares(tree)
    _check_repairs(tree)
    warnings = [*_misleading_words(tree), *open_orders(tree)]
    _count_alike_events(tree)
    _split_priority_gates(tree)
    text = _GalileoWriter(tree, warn).text(source.file)
    for warning in dict.fromkeys(warnings):
        warn(warning)
    return text


def _check_spares(tree: DynamicTree) -> None:
    primaries: dict[TreeElement, TreeElement] = {}
    roots: dict[frozenset[TreeElement], TreeElement] = {}
    for gate in tree.of_kind(SPARE):
        if (other := primaries.setdefault(gate.inputs[0], gate)) is not gate:
            raise gate.origin.fault(f"'{gate.name}' and '{other.name}' cannot both start on '{gate.inputs[0].name}'")
        for own in gate.inputs:
            module = tree.modules[own]
            if tree.top not in module and (other := roots.setdefault(module, own)) is not own:
                message = f"the modules of '{other.name}' and '{own.name}' overlap, so that neither can wake alone"
                raise gate.origin.fault(message, "give each its own events, and join them with an fdep")


def _misleading_words(tree: DynamicTree) -> Iterator[str]:
    """Yield a warning for each spare that is not as cold or as hot as its gate's word says."""
    for gate in tree.of_kind(SPARE):
        due = {"csp": "0", "hsp": "1"}.get(gate.word)
        for spare in gate.inputs[1:] if due else ():
            if spare.kind == EVENT and (dormancy := spare.values.get("dorm", "1")) != due:
                message = f"the spare '{spare.name}' has the dormancy {dormancy}, although its gate is a {gate.word}"
                hint = f"only dorm counts, as in Storm; write dorm={due} if the gate's word is meant"
                yield spare.origin.place.describe("warning", message, hint)


def _check_repairs(tree: DynamicTree) -> None:
    dynamic = tree.of_kind(PAND, POR, SPARE, DEPENDENCY, SEQ, MUTEX)
    for event in tree.of_kind(EVENT):
        if event.values.get("repair", "0") != "0" and dynamic:
            message = (
                f"'repair' is read only in a static tree, since tools differ on what it does to '{dynamic[0].name}'"
            )
            raise event.origin.fault(message, "convert the tree without it, and then give the parts their repairs")


def _count_alike_events(tree: DynamicTree) -> None:
    """Turn each gate below a dynamic one into an event with copies, if it has only alike events of its own."""
    tied = {own for node in tree.of_kind(DEPENDENCY) for own in node.inputs} | {tree.top}
    tied |= {own for node in tree.of_kind(SEQ, MUTEX) for child in node.inputs for own in tree.below(child)}
    for gate in tree.of_kind("and", "or", VOTE):
        events, values = gate.inputs, gate.inputs[0].values
        are_alike = (
            all(x.kind == EVENT and x.values == values and not x.copies for x in events) and "prob" not in values
        )
        are_own = len(set(events)) == len(events) and all(tree.graph.degree(x) == 1 and x not in tied for x in events)
        if (
            len(events) >= _LEAST_COPIES
            and are_alike
            and are_own
            and any(x.kind in (PAND, POR, SPARE) for x in tree.above(gate))
        ):
            gate.least = {"and": len(events), "or": 1}.get(gate.kind, gate.least)
            gate.kind, gate.values, gate.copies, gate.inputs = EVENT, values, [x.name for x in events], []
            tree.graph.remove_nodes_from(events)
            tree.nodes = [node for node in tree.nodes if node in tree.graph or node.kind in WITHOUT_OUTPUT]


def _split_priority_gates(tree: DynamicTree) -> None:
    """Give each PAND two inputs, since pand(a, b, c) is pand(pand(a, b), c)."""
    for gate in tree.of_kind(PAND):
        tree.graph.remove_edges_from((own, gate) for own in gate.inputs)
        while len(gate.inputs) > 2:
            name = f"{gate.name}_to_{gate.inputs[1].name}"
            tree.nodes.append(pair := TreeElement(name, PAND, gate.origin, gate.inputs[:2], is_strict=gate.is_strict))
            tree.graph.add_edges_from((own, pair) for own in pair.inputs)
            gate.inputs[:2] = [pair]
        tree.graph.add_edges_from((own, gate) for own in gate.inputs)
    vars(tree).pop("modules", None)


class _GalileoWriter:
    def __init__(self, tree: DynamicTree, warn: Callable[[str], None]) -> None:
        self._tree, self._warn, self._names = tree, warn, FreeNames("unreliability", "MTTF")
        self._parameters = {name: self._names.identifier(name) for name in tree.parameters}
        self._upwards: list[TreeElement] = [node for level in nx.topological_generations(tree.graph) for node in level]
        self._parts = {node: self._names.part(node.name) for node in tree.graph if self._is_part(node)}
        self._failed = {
            node: Phrase(f"{self._parts[node]}.failed" if node in self._parts else self._names.group(node.name))
            for node in tree.graph
        }
        for event in (node for node in self._parts if node.least > 1):
            self._failed[event] = Phrase(f"{self._failed[event].text} >= {event.least}", Binding.COMPARISON)
        self._helpers: list[str] = []  # groups that the file does not have
        self._latches: list[str] = []
        self._in_use: dict[TreeElement, Phrase] = {}
        self._active: dict[frozenset[TreeElement], Phrase | None] = {}
        self._triggers: dict[TreeElement, list[Phrase]] = {event: [] for event in tree.of_kind(EVENT)}
        self._restricted = {own: set().union(*map(tree.below, own.inputs)) for own in tree.of_kind(SEQ, MUTEX)}

    def _is_part(self, node: TreeElement) -> bool:
        if node.kind == SPARE:
            return any(len(self._tree.users(own)) > 1 for own in node.inputs)
        return node.kind == EVENT or (node.kind in (PAND, POR) and len(node.inputs) > 1)

    def text(self, file: str) -> str:
        tree, failed = self._tree, self._failed
        groups = [group_text(failed[x].text, _static(x, failed)) for x in tree.graph if x not in self._parts]
        gates = [line for x in self._upwards if x in self._parts and x.kind != EVENT for line in self._gate(x)]
        for dependency in tree.of_kind(DEPENDENCY):
            trigger = failed[dependency.inputs[0]]
            if (probability := self._values(dependency).get("pdep", "1")) != "1":
                trigger = self._latch(dependency.name, f"{trigger.text}, p={probability}")
            for event in dependency.inputs[1:]:
                self._triggers[event].append(trigger)
        events = [line for event in tree.of_kind(EVENT) for line in self._event(event)]
        if gates:
            gates.insert(
                0, "# Parts move in written order, so each gate stands after those below it, and before the events."
            )
        top = f"inside({failed[tree.top].text})"
        outputs = [f"output unreliability(t) = cdf({top}, t)", f"output MTTF = mean({top})"]
        parameters = [f"param {name}" for name in self._parameters.values()]
        sections = parameters, groups, self._helpers, gates, self._latches, events, outputs
        return model_text("Galileo", [file], self._names.changes, "", *sections)

    def _values(self, node: TreeElement) -> dict[str, str]:
        def renamed(text: str) -> str:
            return re.sub(r"(?<![\w.])[^\W\d]\w*", lambda word: self._parameters.get(word[0], word[0]), text)

        return {key: renamed(text) for key, text in node.values.items()}

    def _named(self, name: str, formula: Phrase) -> Phrase:
        """Return a new group for a formula, unless that is as short as a name."""
        if formula.binding == Binding.ATOM and "(" not in formula.text:
            return formula
        self._helpers.append(group_text(name := self._names.identifier(name, is_new=True), formula))
        return Phrase(name)

    def _latch(self, name: str, arguments: str) -> Phrase:
        self._latches.append(f"part {(name := self._names.part(name))} = latch({arguments})")
        return Phrase(f"{name}.happened")

    def _gate(self, gate: TreeElement) -> list[str]:
        name, (first, *others) = self._parts[gate], (self._failed[own] for own in gate.inputs)
        if gate.kind != SPARE:
            block, strict = "priority_and" if gate.kind == PAND else "priority_or", ", strict=1" * gate.is_strict
            return [f"part {name} = {block}({first.text}, {any_of(others).text}{strict})"]
        # A claim is never given back, so the first spare that is free is also the first later one.
        lines = [f"{_using(own)} -> seeking now when {self._failed[own].text}" for own in gate.inputs]
        for own in gate.inputs[1:]:
            lines.append(
                f"seeking -> {_using(own)} now when {negation(any_of([self._failed[own], self._taken(own)])).text}"
            )
        return [f"part {name} {{", *(f"    {line}" for line in lines), "    seeking -> failed now", "}"]

    def _uses(self, gate: TreeElement, spare: TreeElement) -> Phrase:
        """Return the condition that a gate uses a spare, as long as that has not failed."""
        if gate in self._parts:
            return Phrase(f"{self._parts[gate]}.{_using(spare)}")
        return all_of(self._failed[own] for own in gate.inputs[: gate.inputs.index(spare)])

    def _taken(self, spare: TreeElement) -> Phrase:
        if spare not in self._in_use:
            uses = any_of(self._uses(gate, spare) for gate in self._tree.users(spare))
            self._in_use[spare] = self._named(f"{spare.name}_in_use", uses)
        return self._in_use[spare]

    def _is_active(self, node: TreeElement) -> Phrase:
        """Return the condition that a node's module has been woken, by an active gate that uses it."""
        tree, module = self._tree, self._tree.modules[node]
        if module not in self._active:
            self._active[module] = None
            spare = None if tree.top in module else next(filter(tree.users, module), None)
            self._active[module] = self._woken(spare) if spare else TRUE
        if (active := self._active[module]) is None:
            raise node.origin.fault(f"'{node.name}' lies in the module of one of its own spares, so it can never wake")
        return active

    def _woken(self, spare: TreeElement) -> Phrase:
        gates = {gate: self._is_active(gate) for gate in self._tree.users(spare)}
        if any(active == TRUE and gate.inputs[0] is spare for gate, active in gates.items()):
            return TRUE
        if set(gates.values()) == {TRUE}:
            woken = self._taken(spare)
        else:
            woken = any_of(all_of([active, self._uses(gate, spare)]) for gate, active in gates.items())
        if self._tree.is_watched(spare):  # then it must stay awake, and must not wake once it has failed
            return self._latch(f"{spare.name}_woken", all_of([woken, negation(self._failed[spare])]).text)
        return self._named(f"{spare.name}_active", woken)

    def _event(self, event: TreeElement) -> list[str]:
        name, values, lines = self._parts[event], self._values(event), []
        triggers, allowed = self._triggers[event], self._is_allowed(event)
        dormancy = values.get("dorm", "1")
        active = TRUE if dormancy == "1" or values.get("lambda") == "0" else self._is_active(event)
        repair = f", exponential(rate={values['repair']})" if values.get("repair", "0") != "0" else ""
        if "prob" in values:
            if active != TRUE:
                message = (
                    f"'dorm' is left out, since with 'prob' the spare '{event.name}' fails at time 0 or not at all"
                )
                self._warn(event.origin.place.describe("warning", message))
            if not triggers and allowed == TRUE:
                block = (
                    f"start_and_run({values['prob']}, {{}}{repair})"
                    if repair
                    else f"fixed_probability({values['prob']})"
                )
                return [f"part {name} = {block}"]
            start = self._names.part(f"{event.name}_at_start")
            lines.append(f"part {start} = fixed_probability({values['prob']})")
            triggers, active = [Phrase(f"{start}.failed"), *triggers], TRUE
        life = _law(values)
        clauses = [f"dormancy={dormancy}", f"active={active.text}"] if active != TRUE else []
        clauses += [f"trigger={any_of(triggers).text}"] if triggers else []
        clauses += [f"allowed={allowed.text}"] if allowed != TRUE else []
        block = f"{'repairable' if repair else 'unrepaired'}({life}{repair})"
        lives = [] if "prob" in values or values.get("lambda") == "0" else [life]
        block = f"dependent({', '.join([*lives, *clauses])})" if clauses else block
        times = f" times {len(event.copies)}" if event.copies else ""
        return [*lines, commented(f"part {name}{times} = {block}", ", ".join(event.copies))]

    def _is_allowed(self, event: TreeElement) -> Phrase:
        """Return the condition that an event's failure would break no restriction."""
        restrictions = [own for own, below in self._restricted.items() if event in below]
        if not restrictions:
            return TRUE
        changed = self._tree.above(event) & set().union(*(self._restricted[own] for own in restrictions))
        after = self._failed | {event: TRUE}
        for gate in (node for node in self._upwards if node in changed and node is not event):
            after[gate] = self._named(f"{gate.name}_with_{event.name}", self._would_fail(gate, after))
        conditions = []
        for own in restrictions:
            if own.kind == MUTEX:
                conditions.append(negation(at_least(2, [after[x] for x in own.inputs])))
            else:
                for first, second in pairwise(own.inputs):
                    if second is event:
                        conditions.append(self._failed[first])
                    elif second in changed:
                        conditions.append(any_of([after[first], negation(after[second])]))
        return all_of(conditions)

    def _would_fail(self, gate: TreeElement, after: Mapping[TreeElement, Phrase]) -> Phrase:
        """Return the condition that a gate has failed after the next step, given those for its inputs."""
        if gate not in self._parts:
            return _static(gate, after)
        name, (first, *others) = self._parts[gate], (after[own] for own in gate.inputs)
        working, armed = Phrase(f"{name}.working"), Phrase(f"{name}.armed")
        if gate.kind == PAND:
            ways = [all_of([armed, *others]), FALSE if gate.is_strict else all_of([working, first, *others])]
        elif gate.kind == POR:
            ways = [all_of([working, first, negation(any_of(others)) if gate.is_strict else TRUE])]
        else:
            gone = [any_of([after[own], self._taken(own)]) for own in gate.inputs]
            ways = [all_of([self._uses(gate, x), after[x], *gone[k + 1 :]]) for k, x in enumerate(gate.inputs)]
        return any_of([self._failed[gate], *ways])


def _static(gate: TreeElement, failed: Mapping[TreeElement, Phrase]) -> Phrase:
    inputs: Sequence[Phrase] = [failed[own] for own in gate.inputs]
    return (
        at_least(gate.least, inputs) if gate.kind == VOTE else any_of(inputs) if gate.kind == "or" else all_of(inputs)
    )


def _using(spare: TreeElement) -> str:
    return f"using[{quote(spare.name)}]"


def _law(values: Mapping[str, str]) -> str:
    """Return an event's law. Galileo's `rate` is Weibull's scale, and `mean` and `stddev` are of the logarithm."""
    if "shape" in values:
        return f"weibull(shape={values['shape']}, scale={values['rate']})"
    if "mean" in values:
        return f"lognormal(mu={values['mean']}, sigma={values['stddev']})"
    rate = values.get("lambda", "0")
    return (
        f"erlang(k={values['phases']}, rate={rate})"
        if "phases" in values and rate != "0"
        else f"exponential(rate={rate})"
    )
