"""Generated code for a measure that is put to a system's independent subsystems."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from textwrap import indent, wrap

import sympy as sp

from flowgraph.codegen.arithmetic import LIST_WIDTH, listed
from flowgraph.codegen.calls import Body
from flowgraph.codegen.program import ProcessCode, Program
from flowgraph.codegen.table_code import subject_code
from flowgraph.errors import LimitError
from flowgraph.numeric.engines.questions import Subject
from flowgraph.numeric.independent.alike import UnitFamily
from flowgraph.numeric.independent.diagram import DecisionDiagram, DiagramModule
from flowgraph.numeric.independent.engine import IndependentProcess
from flowgraph.systems.separation import DiagramTerm, ModelTerm, PlanTerm
from flowgraph.systems.subsystems import Kind
from flowgraph.table import subject_of

_MOST_CARRIED_ARCS = 500_000  # of a diagram; a module lists them all, and would pass a few megabytes


def term_process(program: Program, term: PlanTerm) -> tuple[ProcessCode, Subject]:
    """Return the function that builds a term's process, and the subject to put to it."""
    if isinstance(term, ModelTerm):
        return program.process(term.model), subject_of(term.model, term.question)
    if term not in program.combined:
        program.combined[term] = _combined(program, term)
    return program.combined[term], Subject()


def _combined(program: Program, term: DiagramTerm) -> ProcessCode:
    function, joint = term.function, term.together
    views: Sequence[Subject | tuple[int, ...]] = term.stops or [tuple(classes.tolist()) for classes in function.classes]
    families: dict[Hashable, list[int]] = defaultdict(list)
    for number, (kind, view) in enumerate(zip(function.kinds, views)):
        families[kind.template, view].append(number)
    processes = [program.process(function.kinds[own[0]].template, "UnitModel") for own in families.values()]
    processes += [program.process(joint.model)] if joint else []
    given = [program.prepared(value) for kind in function.kinds for value in kind.arguments.values()]
    externals, symbols = program.needs(sp.Tuple(*given, *(x for process in processes for x in process.symbols)))
    externals = list(dict.fromkeys([*(name for process in processes for name in process.externals), *externals]))
    symbols = [symbol for symbol in symbols if symbol in program.model.parameters]

    places = {number: place for place, number in enumerate(number for own in families.values() for number in own)}
    diagram = function._replace(inputs=[(places[kind], copies) for kind, copies in function.inputs]).diagram
    body = Body(program, {symbol: program.name(symbol.name) for symbol in symbols})
    with program.scope():
        made = [
            _family(body, process, [function.kinds[number] for number in own], views[own[0]])
            for process, own in zip(processes, families.values())
        ]
    words = [program.constant("diagram", diagram, lambda: _diagram_source(program, diagram)), listed(made)]
    if joint:
        subject = subject_code(program, subject_of(joint.model, joint.question))
        values = ", ".join(body.texts(processes[-1].symbols))
        words.append(f"lambda: ({_with_externals(program, processes[-1])}({values}), {subject})")
    heading = f"({', '.join([*map(program.name, externals), *body.own.values()])})"
    source = body.function(heading, body.call(IndependentProcess, *words).text).removeprefix("def ")
    return ProcessCode(program.shared_function("subsystems", source), externals, symbols)


def _family(body: Body, process: ProcessCode, kinds: Sequence[Kind], view: Subject | tuple[int, ...]) -> str:
    program, members = body.program, []
    for kind in kinds:
        values = body.texts(program.prepared(kind.arguments.get(symbol, symbol)) for symbol in process.symbols)
        members.append(f"({kind.label!r}, {listed(values)})")
    seen = subject_code(program, view) if isinstance(view, Subject) else listed(list(map(str, view)))
    option = ["by_engines=True"] if program.method else []
    return body.call(UnitFamily, _with_externals(program, process), seen, listed(members), *option).text


def _with_externals(program: Program, process: ProcessCode) -> str:
    words = ", ".join([process.name, *map(program.name, process.externals)])
    return f"{program.libraries['functools']}.partial({words})" if process.externals else process.name


def _diagram_source(program: Program, diagram: DecisionDiagram) -> str:
    if sum(layer.onward.size for module in diagram.modules for layer in module.layers) > _MOST_CARRIED_ARCS:
        raise LimitError(
            f"a module carries at most {_MOST_CARRIED_ARCS:,} arcs of a decision diagram, and this one has more",
            hint="solve and sweep have no such limit, nor has Model.compile in Python",
        )
    lines = [f"inputs={list(diagram.inputs)},", "modules=["]
    for module in diagram.modules:
        layers = [(variable, onward.tolist()) for variable, onward in module.layers]
        lines.append(f"    {program.routine(DiagramModule)}({module.ends}, {module.root}, {layers}),")
    lines += ["],", f"values={diagram.values.tolist()},"]
    wrapped = (
        row for line in lines for row in wrap(line, LIST_WIDTH, subsequent_indent=" " * 8, break_on_hyphens=False)
    )
    return f"{program.routine(DecisionDiagram)}(\n" + indent("\n".join(wrapped), "    ") + "\n)"
