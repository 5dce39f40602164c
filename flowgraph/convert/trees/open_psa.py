"""Open-PSA's fault trees as a model: a part for each basic event, a group for each gate, and `Q` for each top."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from graphlib import CycleError, TopologicalSorter

from flowgraph.convert.trees.common_causes import common_cause
from flowgraph.convert.trees.psa_definitions import (
    BASIC,
    EVENTS,
    GATE,
    HOUSE,
    PsaDefinition,
    PsaDefinitions,
    content_of,
    label_of,
    only_child,
    truth_of,
    unexpected,
    whole_attribute,
)
from flowgraph.convert.trees.psa_expressions import MISSION_TIME, PsaExpressions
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
    listing,
    model_text,
    negation,
)
from flowgraph.convert.trees.xml_files import XmlElement, read_xml
from flowgraph.errors import ModelError
from flowgraph.language import Source
from flowgraph.language.names import quote

_REFERENCES = ("event", *EVENTS)
_CONNECTIVES = ("and", "or", "atleast", "not", "nand", "nor", "xor", "iff", "imply", "cardinality")
_JUST_BEFORE = "(1 - 1e-11)"  # of the mission time: far above rounding, and far below the accuracy of a curve


def is_model(source: Source) -> bool:
    return bool(re.match(r"\s*<", source.text) and re.search(r"<(\w+:)?opsa-mef\b", source.text))


def convert(sources: Sequence[Source], warn: Callable[[str], None]) -> str:
    """Return the model that these files describe together."""
    roots = [read_xml(source) for source in sources]
    return _PsaWriter(roots, warn).text([source.file for source in sources])


class _PsaWriter:
    def __init__(self, roots: Sequence[XmlElement], warn: Callable[[str], None]) -> None:
        self._roots, self._warn = roots, warn
        self._definitions, self._names = PsaDefinitions(roots, warn), FreeNames("Q", "mission_time")
        self._expressions = PsaExpressions(self._definitions, self._names, warn)
        self._inputs: dict[PsaDefinition, list[PsaDefinition]] = {gate: [] for gate in self._definitions.of_kind(GATE)}
        self._repeats = Counter(own.name for kind in EVENTS for own in self._definitions.of_kind(kind))
        self._conditions = {gate: Phrase(self._names.group(self._name(gate))) for gate in self._inputs}
        self._gates: list[str] = []
        self._houses: list[str] = []
        self._parts: dict[PsaDefinition, str] = {}
        self._causes: list[list[str]] = []
        self._without_data: list[PsaDefinition] = []
        self._at_mission_time: list[str] = []

    def text(self, files: Sequence[str]) -> str:
        if not self._inputs:
            hint = "give convert the file with the fault tree too"
            raise ModelError(f"there is no gate in {', '.join(files)}", hint=hint)
        for gate in self._inputs:
            formula = self._formula(only_child(gate.element, "formula"), gate)
            self._gates.append(group_text(self._conditions[gate].text, formula, label_of(gate.element)))
        outputs = self._outputs()
        if lacking := self._without_data:
            message = f"no probability is given for {listing([event.name for event in lacking])}"
            hint = "each gets a parameter with no value; if another file has the data, give both to convert"
            self._warn(lacking[0].element.place.describe("warning", message, hint))
        notes = list(self._names.changes)
        if self._at_mission_time:
            notes.append(f"For another time, set mission_time: {listing(self._at_mission_time)} hold only at that one.")
        parameters = [f"param mission_time = {MISSION_TIME}", *self._houses, *self._expressions.lines]
        parts = [self._parts[event] for event in self._definitions.of_kind(BASIC) if event in self._parts]
        return model_text(
            "Open-PSA", files, notes, self._title(), parameters, self._gates, parts, *self._causes, outputs
        )

    def _title(self) -> str:
        named = [self._roots[0], *(self._definitions.trees if len(self._definitions.trees) == 1 else [])]
        return next(filter(None, (label_of(own) or own.attributes.get("name") for own in named)), "")

    def _name(self, event: PsaDefinition) -> str:
        """Return an event's name, after those of its containers if it is private and others have it too."""
        is_ambiguous = event.is_private and self._repeats[event.name] > 1
        return "_".join((*(event.path[1:] or event.path), event.name)) if is_ambiguous else event.name

    def _outputs(self) -> list[str]:
        """Return the probability of each gate that no gate of its own tree uses."""
        try:
            TopologicalSorter(self._inputs).prepare()
        except CycleError as error:
            circle = error.args[1][::-1]
            message = f"the gate '{circle[0].name}' is its own input: {' -> '.join(gate.name for gate in circle)}"
            raise circle[0].element.fault(message) from None
        used = {own for gate, inputs in self._inputs.items() for own in inputs if own.path[:1] == gate.path[:1]}
        tops = [self._conditions[gate].text for gate in self._inputs if gate not in used]
        lines, time = [], "mission_time"
        if self._expressions.has_instant_repairs:
            lines, time = ["# A test at the mission time itself is still to come."], f"mission_time*{_JUST_BEFORE}"
        for top in tops:
            name = top.strip('"')
            index = f"[{quote(name)}]" if len(tops) > 1 else ""
            lines.append(f"output Q{index} = prob({top}, {time})")
        return lines

    def _formula(self, element: XmlElement, gate: PsaDefinition) -> Phrase:
        tag = element.tag
        if tag in _REFERENCES:
            event = self._definitions.find(element, gate.path)
            if event.kind == GATE:
                self._inputs[gate].append(event)
            elif event not in self._conditions:
                self._declare(event)
            return self._conditions[event]
        if tag == "constant":
            return TRUE if truth_of(element) else FALSE
        if tag not in _CONNECTIVES:
            raise unexpected(element, "a formula", [*_CONNECTIVES, *_REFERENCES])
        inputs = [self._formula(child, gate) for child in content_of(element)]
        if not inputs or len(inputs) != {"not": 1, "imply": 2}.get(tag, len(inputs)):
            due = {"not": "one input", "imply": "two inputs"}.get(tag, "one input or more")
            raise element.fault(f"<{tag}> takes {due}, not {len(inputs)}")
        match tag:
            case "and" | "or":
                return all_of(inputs) if tag == "and" else any_of(inputs)
            case "not" | "nand" | "nor":
                return negation(all_of(inputs) if tag == "nand" else any_of(inputs))
            case "imply":
                return any_of([negation(inputs[0]), inputs[1]])
            case "xor" | "iff":  # both are associative, so three inputs are two gates
                formula = inputs[0]
                for other in inputs[1:]:
                    a, b = self._short(formula, gate), self._short(other, gate)
                    agreeing = [negation(b), b] if tag == "xor" else [b, negation(b)]
                    formula = any_of(map(all_of, zip([a, negation(a)], agreeing)))
                return formula
        least = whole_attribute(element, "min")
        most = whole_attribute(element, "max") if tag == "cardinality" else len(inputs)
        if least > min(most, len(inputs)):
            raise element.fault(f"<{tag}> asks for {least} inputs, but can have only {min(most, len(inputs))}")
        inputs = [self._short(own, gate) for own in inputs] if tag == "cardinality" else inputs
        return all_of([at_least(least, inputs), negation(at_least(most + 1, inputs))])

    def _short(self, formula: Phrase, gate: PsaDefinition) -> Phrase:
        """Return a name for a formula that is to stand twice."""
        if formula.binding == Binding.ATOM and not formula.text.endswith(")"):
            return formula
        name = self._names.identifier(f"{gate.name}_{len(self._gates) + 1}", is_new=True)
        self._gates.append(group_text(name, formula))
        return Phrase(name)

    def _declare(self, event: PsaDefinition) -> None:
        """Write an event that a gate uses for the first time."""
        if event.group:
            self._declare_members(event.group)
            return
        body = only_child(event.element, "value") if content_of(event.element) else None
        if event.kind == HOUSE:
            if body and body.tag not in ("constant", "bool"):
                raise body.fault('a house event holds <constant value="true"/> or "false"')
            name = self._names.identifier(self._name(event))
            description = quote(" ".join(label_of(event.element).split()) or "house event")
            self._houses.append(f"param {name} = {int(bool(body and truth_of(body)))} {description}")
            self._conditions[event] = Phrase(name)
            return
        if body:
            block, has_time = self._expressions.block(body, event)
            self._at_mission_time += [event.name] if has_time else []
        else:
            probability = self._names.identifier(f"p_{event.name}", is_new=True)
            self._expressions.lines.append(f"param {probability}")
            self._without_data.append(event)
            block = f"fixed_probability({probability})"
        name = self._names.part(self._name(event))
        self._parts[event] = commented(f"part {name} = {block}", label_of(event.element))
        self._conditions[event] = Phrase(f"{name}.failed")

    def _declare_members(self, group: PsaDefinition) -> None:
        lines, members, has_time = common_cause(group, self._expressions, self._names)
        for member, formula in members.items():
            self._conditions[member] = Phrase(self._names.group(self._name(member)))
            lines.append(group_text(self._conditions[member].text, formula))
        self._at_mission_time += [group.name] if has_time else []
        self._causes.append(lines)
