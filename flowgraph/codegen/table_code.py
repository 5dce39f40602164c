"""A transition table for generated code: it names its terms, and the code gives a value for each name."""

from dataclasses import replace
from functools import cache
from textwrap import wrap

import numpy as np
import sympy as sp

from flowgraph.codegen.arithmetic import LIST_WIDTH, listed
from flowgraph.codegen.program import Program
from flowgraph.errors import LimitError
from flowgraph.expressions import size_of
from flowgraph.expressions.names import fresh
from flowgraph.expressions.printing import to_text
from flowgraph.language import Declarations
from flowgraph.numeric.engines.questions import Subject
from flowgraph.numeric.engines.states import StateVector
from flowgraph.numeric.engines.transitions import InitialState, Transition, TransitionTable
from flowgraph.plan import has_few_arrows

_MOST_CARRIED_ARROWS = 20_000  # of a system; a module lists each on a line, and would pass a few megabytes
_LONGEST_QUOTED = 16  # subexpressions; a longer term reads better under the name of its arrow
_MOST_QUOTED = 200  # terms; printing more would slow the solving of a large model, whose table nobody reads


def table_code(program: Program, stem: str, table: TransitionTable[sp.Expr]) -> tuple[str, dict[str, sp.Expr]]:
    """Return the code for the table, and the term that each name in it stands for."""
    names = _term_names(table)
    named = table.valued(names.__getitem__)
    code = program.constant(stem, named, lambda: _source(program, named))
    return code, {name: term for term, name in names.items()}


def subject_code(program: Program, subject: Subject) -> str:
    """Return the code for what a measure is about."""

    def code(value: object) -> str:
        if isinstance(value, Subject):
            return subject_code(program, value)
        if isinstance(value, StateVector):
            return program.constant("by_state", value, lambda: _vector_source(program, value))
        return repr(value)

    if isinstance(subject.reward, tuple):
        subject = subject._replace(reward=tuple((name, float(value)) for name, value in subject.reward))
    fields = [f"{name}={code(value)}" for name, value in subject._asdict().items() if value]
    return f"{program.routine(Subject)}({', '.join(fields)})"


def _vector_source(program: Program, vector: StateVector) -> str:
    numbers = ", ".join(repr(value).removesuffix(".0") for value in vector.values.tolist())
    lines = wrap(numbers, LIST_WIDTH, break_on_hyphens=False)
    return "\n    ".join([f"{program.routine(StateVector)}([", *lines]) + "\n])"


def _term_names(table: TransitionTable[sp.Expr]) -> dict[sp.Expr, str]:
    others = [*table.start.values(), *(initial.probability for initial in table.initial_states), *table.totals.values()]
    others += [factor for keep in table.keeps for _, factor in keep]
    first_uses = cache(lambda: _first_uses(table))
    names: dict[sp.Expr, str] = {}
    taken: set[str] = set()
    for index, term in enumerate([*table.terms, *others]):
        if isinstance(term, int) or term in names:
            continue
        if len(table.terms) <= _MOST_QUOTED and size_of(term) <= _LONGEST_QUOTED:
            name = to_text(term)
        elif (row := first_uses().get(index)) is not None:
            name = f"{table.states.name(table.source[row])} -> {table.states.name(table.target[row])}"
        else:
            name = f"term {index}"
        taken.add(name := fresh(name, taken))
        names[term] = name
    return names


def _first_uses(table: TransitionTable[sp.Expr]) -> dict[int, int]:
    """Return the first arrow that uses each term, among as many as a module could show."""
    uses = np.column_stack([table.weight[:_MOST_CARRIED_ARROWS], table.speed[:_MOST_CARRIED_ARROWS]])
    indices, places = np.unique(uses, return_index=True)
    return dict(zip(indices.tolist(), (places // 2).tolist()))


def refuse_uncarried(model: Declarations) -> None:
    """Refuse a system that is too large for a module, without exploring all of it."""
    if model.system and not has_few_arrows(model, _MOST_CARRIED_ARROWS):
        raise LimitError(
            f"a module carries at most {_MOST_CARRIED_ARROWS:,} arrows, and the system has more",
            hint="solve and sweep have no such limit, nor has Model.compile in Python",
        )


def _source(program: Program, table: TransitionTable[str]) -> str:
    states = list(table.states)

    def row(arrow: Transition[int, str]) -> str:
        words = [repr(states[arrow.source]), repr(states[arrow.target])]
        for field, usual in Transition._field_defaults.items():
            if (value := getattr(arrow, field)) != usual:
                words.append(f"{field}={value!r}")
        return f"{program.routine(Transition)}({', '.join(words)})"

    names = listed([repr(state) for state in states]).replace("\n", "\n    ")
    return "\n".join(
        [
            f"{program.routine(TransitionTable)}.named(",
            f"    names={names},",
            f"    start={states[next(iter(table.start))]!r},",
            "    rows=[",
            *(f"        {row(arrow)}," for arrow in replace(table, factor=None).transitions),
            "    ],",
            ")" + _further_fields(program, table),
        ]
    )


def _further_fields(program: Program, table: TransitionTable[str]) -> str:
    fields = []
    if table.factor is not None:
        fields += ["factor=[", *(f"    {line}" for line in wrap(str(table.factor.tolist())[1:-1], LIST_WIDTH)), "],"]
    if table.initial_states:
        initial_states = (f"    {program.routine(InitialState)}{tuple(initial)!r}," for initial in table.initial_states)
        fields += ["initial_states=[", *initial_states, "],"]
    if table.totals:
        fields.append(f"totals={table.totals!r},")
    if not fields and len(table.start) == 1:
        return ""
    return "\n    ".join([".with_fields(", f"start={table.start!r},", *fields]) + "\n)"
