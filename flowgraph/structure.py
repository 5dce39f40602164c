"""A model's graph for people: its states by name, its size, and the checks that need no result."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from math import inf
from typing import TYPE_CHECKING

import networkx as nx
import sympy as sp

from flowgraph.errors import FlowgraphError, LimitError, Place, UsageError, suggest
from flowgraph.expressions import Law, Measure, walk
from flowgraph.formulas.gains import is_gain, transfer_of
from flowgraph.formulas.laurent_series import is_undefined
from flowgraph.graph import gain
from flowgraph.language import Declarations
from flowgraph.language.imports import STANDARD
from flowgraph.language.names import normal_name
from flowgraph.solver import Solver
from flowgraph.systems.limits import QUICK
from flowgraph.table import explored, state_names

if TYPE_CHECKING:
    from flowgraph.systems.exploration import ExploredSystem

_MOST_CHECKED_BRANCHES = 2000  # `check` works out the gains of no larger graph


def state_named(graph: nx.DiGraph, name: object, model: Declarations) -> str:
    """Return the node that a user means."""
    text = str(name)
    for candidate in (text, normal_name(text), text.strip('"'), ", ".join(map(str.strip, text.split(",")))):
        if candidate in graph:
            return candidate
    if text in state_names(model):
        hint = f"the nodes are {', '.join(list(graph)[:12])}"
        raise UsageError(f"{text} is no regeneration state, so it is no node of the signal-flow graph", hint=hint)
    raise UsageError(
        f"unknown state '{text}'", hint=suggest(text, graph) or f"the model has {', '.join(list(graph)[:12]) or 'none'}"
    )


def measures_of(model: Declarations) -> list[Measure]:
    """Return the measures in the outputs, in order."""
    expressions = (output.expression for output in model.outputs.values() if output.expression is not None)
    return [node for expr in expressions for node in walk(expr) if isinstance(node, Measure)]


def _surveyed(model: Declarations) -> "ExploredSystem | FlowgraphError":
    """Explore a model of parts as far as a few seconds allow. Return what stops that, if anything does."""
    try:
        return explored(model, QUICK)
    except FlowgraphError as error:
        return error


def arrow_count(model: Declarations) -> float:
    """Return the number of arrows; for a model of parts those of the whole, or inf if it cannot be explored."""
    if model.system is None:
        return len(model.branches)
    system = _surveyed(model)
    return inf if isinstance(system, FlowgraphError) else len(system.table.source)


def sizes_of(model: Declarations, spec: str = "") -> str:
    """Return text such as "3 states, 4 arrows, 1 output", with the numbers in this format."""

    def counted(counts: Mapping[str, int]) -> list[str]:
        return [f"{count:{spec}} {word}{'s' * (count != 1)}" for word, count in counts.items()]

    if model.system is None:
        words = counted({"state": len(model.states), "arrow": len(model.branches)})
    else:
        from flowgraph.systems.exploration import TooLargeToExplore

        system = _surveyed(model)
        words = counted({"part": len(model.system.parts)} if model.system.parts else {})
        if isinstance(system, TooLargeToExplore):
            words.append(f"at least {system.found:{spec}} states (not all were explored)")
        elif not isinstance(system, FlowgraphError):
            words += counted({"state": len(system.table.states), "arrow": len(system.table.source)})
    return ", ".join([*words, *counted({"output": len(model.outputs)})])


def _never_taken(model: Declarations) -> list[str]:
    """Return a warning for each written arrow that no reachable state has. One in a loop is told once."""
    system, warnings = _surveyed(model), dict[Place, str]()
    for arrow in [] if isinstance(system, FlowgraphError) else system.never_taken:
        what = f"the arrow {arrow.source} -> {arrow.target} of {arrow.part}" if arrow.part else "this rule"
        hint = "no state that can be reached has it; check its condition, and the arrows that lead to it"
        is_switched_off = arrow.condition == 0 or arrow.probability == 0  # as a standard block's defaults may do
        if arrow.place and not (is_switched_off and arrow.place.file == STANDARD):
            warnings.setdefault(arrow.place, arrow.place.describe("warning", f"{what} can never be taken", hint))
    return list(warnings.values())


def _dead_end(model: Declarations) -> list[str]:
    if model.system is None or isinstance(_surveyed(model), FlowgraphError):
        return []
    from flowgraph.dead_ends import dead_end_warning

    return [*filter(None, [dead_end_warning(model, model.system, measures_of(model))])]


def warnings_of(model: Declarations) -> list[str]:
    """Return the reader's warnings, those about the laws' values, and those about what cannot be reached or left."""
    unreached = [*_never_taken(model), *_dead_end(model)] if model.system else _unreached_warnings(model)
    return [*model.slips, *model.warnings, *_law_warnings(model), *unreached]


def _law_warnings(model: Declarations) -> Iterator[str]:
    for name, declared in model.laws.items():
        for law in filter(_is_in_place, walk(model.valued(declared.renamed("")), _is_in_place)):
            if not (law.entry and all(x.is_number and x.is_real for x in law.parameters)):
                continue
            if caution := law.entry.caution(*map(float, law.parameters)):
                message, place = f"in {name}, {caution}", model.places.get(name)
                yield place.describe("warning", message) if place else f"{model.file}: warning: {message}"


def _is_in_place(node: sp.Basic) -> bool:
    return isinstance(node, Law) and not node.name


def _unreached_warnings(model: Declarations) -> list[str]:
    links = nx.DiGraph([(branch.source, branch.target) for branch in model.branches])
    links.add_nodes_from(model.states)
    sources = {model.start, *(node.question.origin for node in measures_of(model))} - {None}
    reached = {state for layer in nx.bfs_layers(links, list(sources)) for state in layer}
    lost = [state for state in model.states if state not in reached]
    if not lost:
        return []
    names = ", ".join(lost[:8]) + (f" and {len(lost) - 8} more" if len(lost) > 8 else "")
    message = f"{'state' if len(lost) == 1 else 'states'} {names} cannot be reached from {model.start}"
    place = next((b.place for b in model.branches if b.source in lost[:8]), None)
    hint = "check the spelling and the arrows' directions, or name another state with 'start'"
    unreached = place.describe("warning", message, hint) if place else f"{model.file}: warning: {message}"
    return [unreached]


def faults_of(solver: Solver) -> list[FlowgraphError]:
    """Return what is wrong with a readable model at its parameters' values, or else with its cases."""
    faults = _faults_at_values(solver)
    for case in () if faults or solver.case else solver.cases:
        try:
            found = _faults_at_values(own) if (own := solver.in_case(case)) is not solver else []
        except FlowgraphError as error:
            found = [error]
        for fault in found:
            fault.message += f', in the case "{case}"'
        faults += found
    return faults


def _faults_at_values(solver: Solver) -> list[FlowgraphError]:
    model = solver.model
    faults: dict[str, FlowgraphError] = {}

    @contextmanager
    def noted(text: str = "") -> Iterator[None]:
        try:
            with solver.blaming(text):
                yield
        except FlowgraphError as error:
            faults.setdefault(error.message, error)

    undefined = {g for g in {b.gain or b.rate for b in model.branches} - {None} if is_undefined(model.valued(g))}
    for branch in (branch for branch in model.branches if (branch.gain or branch.rate) in undefined):
        faults.setdefault(str(branch.place), FlowgraphError("division by zero at the parameters' values", branch.place))
    for law in model.laws.values():
        with noted():
            solver.evaluator.validate_law(law)
    if model.system and not faults:
        system = _surveyed(model)
        if isinstance(system, FlowgraphError):
            return [] if isinstance(system, LimitError) else [system]
        if not system.laws:  # exploring has checked all that a Markov chain has
            return []
    if not faults and (model.has_clocks or not all(map(is_gain, measures_of(model)))):
        with noted():
            solver.evaluator.validate_process()
    for name, output in model.outputs.items():
        nodes = walk(output.expression) if output.expression is not None and not model.has_clocks else ()
        for node in (node for node in nodes if isinstance(node, Measure) and is_gain(node)):
            if len(model.branches) <= _MOST_CHECKED_BRANCHES:
                with noted(name):
                    gain(*transfer_of(node, model)[:3], "shared")
    return list(faults.values())
