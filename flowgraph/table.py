"""A model's transition table, whose terms are formulas. Numbers and formulas both start from here."""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING

import sympy as sp

from flowgraph.errors import LimitError, SolveLimitError
from flowgraph.expressions import Law, Question
from flowgraph.language import Branch, Declarations
from flowgraph.language.declarations import once_per_model
from flowgraph.language.names import state_text
from flowgraph.numeric.engines.questions import Subject
from flowgraph.numeric.engines.states import StateVector
from flowgraph.numeric.engines.transitions import Transition, TransitionTable
from flowgraph.systems.limits import FOR_GRAPHS, QUICK, STATED, ExplorationLimits

if TYPE_CHECKING:
    from flowgraph.systems.exploration import ExploredSystem

_MOST_ASKED = 2000  # states whose probabilities are listed; each is a question of its own


def explored(model: Declarations, limits: ExplorationLimits = STATED) -> "ExploredSystem":
    """Return the states and arrows of a model of parts, which are sought no further than the limits."""
    from flowgraph.systems import exploration  # a flat model needs none of it

    return exploration.whole_system(model, limits)


def is_within(model: Declarations, limits: ExplorationLimits) -> bool:
    """Whether a system is within these limits, and is explored no further to tell. A flat model always is."""
    with suppress(SolveLimitError):
        return model.system is None or len(explored(model, limits).table.source) <= limits.arrows
    return False


def refuse_unreadable(model: Declarations, limits: ExplorationLimits = FOR_GRAPHS) -> None:
    """Refuse to go arrow by arrow, as formulas and graphs do, through a system that is too large for that."""
    if not is_within(model, limits):
        message = f"the system is too large for formulas and graphs, which go up to {limits.arrows:,} arrows"
        hint = "fewer copies may give a formula; for a number, use solve without --symbolic"
        raise SolveLimitError(message, hint=hint)


def state_names(model: Declarations) -> list[str]:
    """Return the names of the states; for a model of parts, those of the whole."""
    refuse_unreadable(model)
    return list(explored(model).table.states if model.system else model.states)


def state_conditions(model: Declarations) -> dict[str, str]:
    """Return each state's name, with the text that stands for it in a measure.

    A system's states are those that its counts and variables tell apart.
    """
    with suppress(SolveLimitError):
        flat = {state: state_text(state) for state in model.states}
        conditions = explored(model, QUICK).conditions(_MOST_ASKED + 1) if model.system else flat
        if len(conditions) <= _MOST_ASKED:
            return conditions
    message = f"the model's states are too many to list; the limit is {_MOST_ASKED:,}, with few queues and clocks"
    raise LimitError(message, hint="ask for those that matter, with prob(STATES)")


def clock_laws(model: Declarations) -> Mapping[str, Law]:
    """Return the law of each clock in the model's table."""
    return explored(model).laws if model.system else model.laws


def subject_of(model: Declarations, question: Question, *, is_exact: bool = False) -> Subject:
    """Return what a question is about, in the table's states. If it `is_exact`, a reward has SymPy's numbers."""
    subject = question.asked_about
    if model.system is None:
        return subject
    system = explored(model)
    if question.condition is not None:
        subject = subject._replace(states=StateVector(system.holds(question.condition)))
    if question.reward is not None:
        subject = subject._replace(reward=StateVector(system.values(question.reward)))
    if question.reward is not None and is_exact:
        rewards = zip(state_names(model), system.exact_values(question.reward))
        subject = subject._replace(reward=tuple((name, reward) for name, reward in rewards if reward != 0))
    if subject.until and question.until and question.until.condition is not None:
        ending = StateVector(system.holds(question.until.condition))
        subject = subject._replace(until=subject.until._replace(states=ending))
    return subject


def transition_table(model: Declarations) -> TransitionTable[sp.Expr]:
    """Return one row for each arrow; for a model of parts, each arrow of the whole."""
    return explored(model).table if model.system else _written_table(model)


@once_per_model
def _written_table(model: Declarations) -> TransitionTable[sp.Expr]:
    return TransitionTable.named(list(model.states), str(model.start), map(_transition, model.branches))


def summed_table(model: Declarations) -> TransitionTable[sp.Expr]:
    """Return a gain model's table with its parallel branches added up, since only their sum must be a transform."""
    parallel = defaultdict(list)
    for branch in model.branches:
        parallel[branch.source, branch.target, branch.event].append(model.in_terms_of_s(branch.gain))
    rows = (Transition(a, b, sp.Add(*gains), event=event) for (a, b, event), gains in parallel.items())
    return TransitionTable.named(list(model.states), str(model.start), rows)


def _transition(branch: Branch) -> Transition[str, sp.Expr]:
    weight = next(term for term in (branch.gain, branch.rate, branch.probability) if term is not None)
    speed = 1 if branch.speed is None else branch.speed
    keep = tuple((clock, 1 if factor == 1 else factor) for clock, factor in branch.keep)
    return Transition(
        branch.source, branch.target, weight, branch.clock, speed, branch.restart, branch.event, keep=keep
    )
