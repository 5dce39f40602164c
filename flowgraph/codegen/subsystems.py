"""Generated code for a measure that is put to a system's independent subsystems."""

from collections.abc import Sequence
from textwrap import wrap

import sympy as sp

from flowgraph.codegen.arithmetic import LIST_WIDTH, listed
from flowgraph.codegen.program import ProcessCode, Program
from flowgraph.codegen.table_code import subject_code
from flowgraph.language import Declarations
from flowgraph.numeric.engines.questions import Subject
from flowgraph.numeric.independent.diagram import DecisionDiagram
from flowgraph.numeric.independent.engine import IndependentProcess
from flowgraph.numeric.independent.units import StoppedUnit, Unit, shared_process
from flowgraph.systems.separation import DiagramTerm, ModelTerm, PlanTerm, diagram_of
from flowgraph.table import subject_of


def term_process(program: Program, term: PlanTerm) -> tuple[ProcessCode, Subject]:
    """Return the function that builds a term's process, and the subject to put to it."""
    if isinstance(term, ModelTerm):
        return program.process(term.model), subject_of(term.model, term.question)
    if term not in program.combined:
        program.combined[term] = _combined(program, term)
    return program.combined[term], Subject()


def _combined(program: Program, term: DiagramTerm) -> ProcessCode:
    function = term.function
    unit = program.routine(StoppedUnit if term.stops else Unit)
    views = [subject_code(program, subject) for subject in term.stops]
    views += [listed(list(map(str, classes.tolist()))) for classes in function.classes]
    option = ", by_engines=True" if program.method else ""
    units = [f"{unit}({_process(program, kind)}, {view}{option})" for kind, view in zip(function.kinds, views)]
    diagram = diagram_of(function)
    words = [program.constant("diagram", diagram, lambda: _diagram_source(program, diagram)), listed(units)]
    models = list(function.kinds)
    if joint := term.together:
        subject = subject_code(program, subject_of(joint.model, joint.question))
        words.append(f"lambda: ({_process(program, joint.model)}, {subject})")
        models.append(joint.model)
    externals, symbols = _arguments(program, [program.process(model) for model in models])
    heading = ", ".join(map(program.name, [*externals, *(symbol.name for symbol in symbols)]))
    result = f"{program.routine(IndependentProcess)}({', '.join(words)})".replace("\n", "\n    ")
    return ProcessCode(program.shared_function("subsystems", f"({heading}):\n    return {result}"), externals, symbols)


def _arguments(program: Program, processes: Sequence[ProcessCode]) -> tuple[list[str], list[sp.Symbol]]:
    used = {symbol for process in processes for symbol in process.symbols}
    externals = list(dict.fromkeys(name for process in processes for name in process.externals))
    return externals, [symbol for symbol in program.model.parameters if symbol in used]


def _process(program: Program, model: Declarations) -> str:
    name, externals, symbols = program.process(model)
    values = [program.name(symbol.name) for symbol in symbols]
    if externals:  # which have no key to share them by
        return f"{name}({', '.join([*map(program.name, externals), *values])})"
    return f"{program.routine(shared_process)}({', '.join([name, *values])})"


def _diagram_source(program: Program, diagram: DecisionDiagram) -> str:
    lines = [f"{program.routine(DecisionDiagram)}(", "    layers=["]
    for kind, copies, onward in diagram.layers:
        lines += [f"        {line}" for line in wrap(f"({kind}, {copies}, {onward.tolist()}),", LIST_WIDTH)]
    values = wrap(f"values={diagram.values.tolist()},", LIST_WIDTH, break_on_hyphens=False)
    return "\n".join([*lines, "    ],", *(f"    {line}" for line in values), ")"])
