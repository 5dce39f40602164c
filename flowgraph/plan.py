"""How a question is answered, and why. Every choice here rests on sizes that are known before anything is solved.

    by_subsystems       whether a measure of a system is put to its independent subsystems, or to the whole
    query_of            the equation that it puts; at given values, `numeric.engines.registry` has the engine for that
    sample_to_try       a part of a system that may show, long before it is explored, that no engine fits
    formula_sources     the models from whose tables a measure's formula comes: the whole, or its subsystems
    formula_objection   whether compiled functions and studies evaluate its formula before they turn to an engine
    small_chain         whether a compiled module can do with a small Markov chain's rates in place of the engines

`solve`, `compile` and the studies all go by these, and `solve --plan` prints them.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from math import inf, prod
from typing import TYPE_CHECKING, NamedTuple

import sympy as sp

from flowgraph.expressions import Law, Measure, Question, substitute
from flowgraph.language.declarations import Declarations, once_per_model
from flowgraph.measures import Meaning
from flowgraph.numeric.engines.phases import TooManyPhases, expand_as_needed, expand_phases
from flowgraph.numeric.engines.questions import Query, Subject, Task, Watch
from flowgraph.numeric.engines.transitions import TransitionTable
from flowgraph.systems.limits import ExplorationLimits
from flowgraph.table import clock_laws, is_within, subject_of, transition_table

if TYPE_CHECKING:
    from flowgraph.systems.separation import ModelTerm, PlanTerm

MOST_JOINT_STATES = 1000  # up to here a Markov chain is about as quick together as apart
MOST_JOINT_IN_FORMULA = 2  # states; a longer chain's formula reads better as a product
_SMALL_JOINT = 64  # joint states; a larger model with general clocks is seldom within the engines' reach
_FEW_CLOCKS = 4  # that are not exponential; grids in age can follow this many, so only more are worth a trial

# Beyond these, a formula takes seconds to derive, and is no quicker than an engine.
_MOST_ARROWS, _MOST_SYMBOLS = 48, 16  # for each subsystem that is derived apart
_MOST_SOURCES = 40  # kinds of subsystem
_MOST_KEEPING = 3  # arrows of a system that keep an age; each deepens the integrals, which soon take seconds to close
_MOST_CLOCKED_STATES = 12  # where a clock has a memory
_MOST_STATES_IN_TIME = 8  # each adds a pole to the transform of a curve

_MOST_CHAIN_STATES, _MOST_CHAIN_ARROWS = 60, 150  # a module lists each arrow, and solves with dense matrices

Table = TransitionTable[sp.Expr]


class Separation(NamedTuple):
    """A measure as a sum of `terms`. `joint` is the same question to its subsystems together, if they are small."""

    terms: Sequence["PlanTerm"]
    reason: str
    joint: "ModelTerm | None" = None
    method: str = "independent subsystems"


def by_subsystems(model: Declarations, node: Measure, most_joint: int | None = None) -> Separation | None:
    """Return how a measure follows from a system's independent subsystems, or None if the whole model is asked.

    A Markov chain of at most `most_joint` states is not taken apart.
    """
    if model.system is None:
        return None
    return _separations(model)(node.question, node.has_age, MOST_JOINT_STATES if most_joint is None else most_joint)


@once_per_model
def _separations(model: Declarations) -> Callable[[Question, bool, int], Separation | None]:
    return cache(partial(_separation, model))


def _separation(model: Declarations, asked: Question, has_age: bool, most_joint: int) -> Separation | None:
    from flowgraph.systems.separation import ModelTerm
    from flowgraph.systems.settling import settling

    is_about_set = asked.condition is not None and asked.reward is None and not (asked.events or asked.until)
    smaller = settling(model, asked.condition) if is_about_set else model
    if (apart := _taken_apart(smaller, asked, has_age, most_joint)) or smaller is model:
        return apart
    reason = "the system is large, and some failures settle the set for good"
    return Separation([ModelTerm(sp.S.One, smaller, asked)], reason, method="only the states that still matter")


def _taken_apart(model: Declarations, asked: Question, has_age: bool, most_joint: int) -> Separation | None:
    from flowgraph.systems.separation import is_markov, joint_states, subsystems_of

    system = subsystems_of(model)
    if not system.all:
        return None
    involved, joint = system.involved_in(asked)
    copies = sum(subsystem.copies for subsystem in involved)
    if copies > 1 and not asked.until:
        size, is_chain = prod(map(joint_states, involved)), is_markov(involved)
        if size > most_joint or not is_chain:
            small_joint = joint if size <= (MOST_JOINT_STATES if is_chain else _SMALL_JOINT) else None
            if terms := system.terms(joint.question, has_age, small_joint):
                whole = f"a chain of more than {most_joint:,} states" if is_chain else "no Markov chain"
                reason = f"its {copies:,} subsystems do not interact, and together make {whole}"
                return Separation(terms, reason, small_joint)
    if len(involved) == len(system.all):
        return None
    return Separation([joint], f"it involves only {copies:,} of {sum(own.copies for own in system.all):,} subsystems")


def query_of(node: Measure, subject: Subject, numbers: Mapping[Meaning, float]) -> Query:
    """Return the query that a measure rests on, given the numbers of its arguments."""
    watch, time, discount = node.kind.watch, numbers.get(Meaning.TIME, inf), numbers.get(Meaning.DISCOUNT, 0.0)
    if watch is Watch.NODE or Meaning.TRANSFORM in numbers:
        return Query(subject, watch, Task.RESOLVENT)
    if age := numbers.get(Meaning.AGE):
        return Query(subject, Watch.EVERY, Task.INTERVAL, age + time)
    if time < inf:
        return Query(subject, watch, Task.TRANSIENT, max(time, 0.0), discount)
    if watch is Watch.FIRST:
        return Query(subject, watch, Task.FIRST_PASSAGE)
    return Query(subject, watch, Task.WHOLE_FUTURE if Meaning.TIME in numbers else Task.LONG_RUN, discount=discount)


def sample_to_try(model: Declarations, question: Question) -> Declarations | None:
    """Return a model whose table is some paths of this one's, if so many clocks may run that no engine takes them.

    Exploring such a system takes up to half a minute. But an engine that cannot follow the ages on a few paths
    cannot follow them on all.
    """
    if not _may_have_many_ages(model):
        return None
    ending = question if question.is_first_passage else question.until
    return _samples(model)(ending.condition if ending else None)


@once_per_model
def _samples(model: Declarations) -> Callable[[sp.Expr | None], Declarations]:
    from flowgraph.systems.exploration import sample_of

    return cache(partial(sample_of, model))


def _may_have_many_ages(model: Declarations) -> bool:
    if model.system is None:
        return False
    parts, arrows = model.system.parts, model.system.arrows
    clocks = {
        (arrow.part, arrow.clock) for arrow in arrows if arrow.clock and not model.laws[arrow.clock].is_exponential
    }
    return sum(parts[part].copies if part else 1 for part, _ in clocks) > _FEW_CLOCKS


class FormulaSource(NamedTuple):
    """A model, and the question to it. There is none for a factor of a product form, which is about all its states."""

    model: Declarations
    question: Question | None


def formula_sources(model: Declarations, node: Measure) -> list[FormulaSource]:
    """Return the models that a measure's formula is derived from, or none if it has no formula."""
    if (separation := by_subsystems(model, node, MOST_JOINT_IN_FORMULA)) is None:
        return [FormulaSource(model, node.question)]
    from flowgraph.systems.separation import ModelTerm

    sources = []
    for term in separation.terms:
        if isinstance(term, ModelTerm):
            sources.append(FormulaSource(term.model, term.question))
        elif term.has_product_form and term.is_short and (node.arguments or not term.has_fixed_times):
            sources += [FormulaSource(kind.model, None) for kind in term.function.kinds]
        elif (joint := separation.joint) and not (term.has_product_form and term.is_short):
            return [FormulaSource(joint.model, joint.question)]
        else:
            return []
    return list(dict.fromkeys(sources))


def formula_objection(model: Declarations, node: Measure) -> str | None:
    """Say why a measure's formula is not worth deriving for array code, or return None if it may be."""
    if not (sources := formula_sources(model, node)):
        return "it has no short product form over the independent subsystems"
    if len(sources) > _MOST_SOURCES:
        return f"it has more than {_MOST_SOURCES} kinds of subsystem"
    if len(node.question.symbols) > (most := _MOST_SYMBOLS * len(sources)):
        return f"the model has more than {most} parameters"
    return next(filter(None, (_source_objection(source, node) for source in sources)), None)


def _source_objection(source: FormulaSource, node: Measure) -> str | None:
    model = source.model
    if not has_few_arrows(model, _MOST_ARROWS):
        return f"the model has more than {_MOST_ARROWS} arrows"
    written = transition_table(model)
    if not _has_plain_start(written):
        return "the system's start or its probabilities need the engines' checks"
    if model.system and written.keeps_age.sum() > _MOST_KEEPING:
        return f"more than {_MOST_KEEPING} arrows keep a clock's age"
    if not model.has_clocks:
        is_large = node.kind.watch is Watch.NODE or (node.is_curve and len(model.states) > _MOST_STATES_IN_TIME)
        return "the graph is too large" if is_large else None  # a small gain is no measure any more
    table, laws = table_with_phases(source, node)
    if table.unequal_ages:  # its formula, if any, nests integrals and inverse transforms
        return table.unequal_ages
    is_single_life = source.question is None and len(table.states) == 2 and len(table.source) == 1
    if node.is_curve and not is_single_life and not all(laws[clock].phases() for clock in table.running_clocks):
        return "its transform is not rational"
    most = _MOST_STATES_IN_TIME if node.is_curve else _MOST_CLOCKED_STATES if table.running_clocks else _MOST_ARROWS
    if len(table.states) > most or len(table.source) > _MOST_ARROWS:
        return f"it has {len(table.states):,} states and {len(table.source):,} arrows"
    return None


def table_with_phases(source: FormulaSource, node: Measure) -> tuple[Table, dict[str, Law]]:
    """Return the table of a clock model's measure, with the phase-type clocks that it needs expanded, and its laws."""
    model, question = source
    table, laws = _at_bindings(model, node)
    phases = {clock: found for clock, law in laws.items() if (found := law.phases(model.valued))}
    subject = subject_of(model, question) if question else Subject()
    return expand_as_needed(table.about(subject, stop=node.kind.watch is Watch.FIRST), phases), laws


def small_chain(model: Declarations, node: Measure) -> tuple[Table, dict[str, Law]] | None:
    """Return the measure's table and laws if, at all values, it is a mean reward of a small Markov chain."""
    if not model.has_clocks or node.kind.mean_of is None or node.has_age:
        return None
    if _has_independent_clocks(model, node) or not has_few_arrows(model, _MOST_CHAIN_ARROWS):
        return None
    (written, laws), subject = _at_bindings(model, node), subject_of(model, node.question)
    is_first = node.kind.watch is Watch.FIRST
    if written.keep is not None or not _has_plain_start(written) or (is_first and written.split_start(subject)[0]):
        return None
    if not _has_whole_shares(written, laws):
        return None
    phases = {clock: found for clock, law in laws.items() if (found := law.phases())}
    try:
        table = expand_phases(written.about(subject, stop=is_first), phases, _MOST_CHAIN_STATES)
    except TooManyPhases:
        return None
    return None if table.running_clocks or len(table.states) > _MOST_CHAIN_STATES else (table, laws)


def _at_bindings(model: Declarations, node: Measure) -> tuple[Table, dict[str, Law]]:
    """Return the model's table and laws, with what its symbols stand for in this measure."""
    table = transition_table(model).valued(lambda term: substitute(term, node.bindings))
    laws = {clock: substitute(clock_laws(model)[clock], node.bindings) for clock in table.running_clocks}
    return table.keeping(~table.on_clocks(clock for clock, law in laws.items() if law.never_ends)), laws


def _has_independent_clocks(model: Declarations, node: Measure) -> bool:
    if by_subsystems(model, node) is None:
        return False
    from flowgraph.systems.separation import is_markov, subsystems_of

    return not is_markov(subsystems_of(model).all)


def has_few_arrows(model: Declarations, most: int) -> bool:
    """Whether a model has no more arrows than this. A larger system is explored no further."""
    return is_within(model, ExplorationLimits(arrows=most)) if model.system else len(model.branches) <= most


def _has_plain_start(table: Table) -> bool:
    """Whether the table has one sure start, and no sum of probabilities that only the engines would check."""
    return len(table.start) == 1 and not (table.initial_states or table.totals)


def _has_whole_shares(table: Table, laws: Mapping[str, Law]) -> bool:
    """Whether the probabilities of each clock's arrows, and of each mixture's parts, add up to 1 at all values."""
    shares = [[weight for weight, _ in law.components()] for law in laws.values()]
    for arrows, clocks in zip(table.leaving, table.speeds):
        shares += [[arrow.weight for arrow in arrows if arrow.clock == clock] for clock in clocks]
    return all(sp.expand(sp.Add(*own)) == 1 for own in shares)
