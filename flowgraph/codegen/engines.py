"""Which engines generated code offers: those of the method that the user chose, or those that a module may need."""

from collections.abc import Collection, Mapping

import sympy as sp

from flowgraph.errors import UsageError, suggest
from flowgraph.expressions import Law, Measure
from flowgraph.language import Declarations
from flowgraph.measures import Meaning
from flowgraph.numeric.engines.engine import Engine, Outline
from flowgraph.numeric.engines.kept_ages import with_waits
from flowgraph.numeric.engines.phases import expanded, memoryless, simplest
from flowgraph.numeric.engines.questions import Task, Watch
from flowgraph.numeric.engines.registry import ENGINES
from flowgraph.numeric.engines.transitions import TransitionTable
from flowgraph.table import clock_laws, subject_of, transition_table


def engines_of(method: str | None) -> list[type[Engine]]:
    """Return the engines of this method, or with None all of them."""
    methods = list(dict.fromkeys(engine.method for engine in ENGINES))
    if method is not None and method not in methods:
        hint = suggest(str(method), methods) or f"there are {', '.join(methods)}"
        raise UsageError(f"unknown method '{method}'", hint=hint)
    return [engine for engine in ENGINES if method in (None, engine.method)]


def needed_engines(model: Declarations, measures: Collection[Measure] | None) -> list[type[Engine]]:
    """Return the engines that these measures, or with None any, may come to at any values of the parameters."""
    outlines = {_outline(model, measure) for measure in ([None] if measures is None else measures)}
    return [engine for engine in ENGINES if any(map(engine.may_be_needed, outlines))]


def _outline(model: Declarations, measure: Measure | None) -> Outline:
    written = transition_table(model)
    if measure is not None:
        written = written.about(subject_of(model, measure.question), stop=False)
    laws = {clock: clock_laws(model)[clock] for clock in written.running_clocks}
    phases = {clock: found for clock, law in laws.items() if (found := law.phases())}
    may_renew = any(not sp.S(factor).is_number for keep in written.keeps for _, factor in keep)
    written = with_waits(written, memoryless(phases), lambda factor: int(factor != 0))
    # A gain's nodes are the states as written, so there even an exponential clock stays a clock.
    is_gain = measure is not None and measure.kind.watch is Watch.NODE
    plain = expanded(written, {} if is_gain else {c: phases[c] for c, law in laws.items() if law.is_exponential})
    running = [laws[clock] for clock in plain.running_clocks]
    may_stand_still = any(not sp.S(speed).is_number for speeds in plain.speeds for speed in speeds.values())
    return Outline(
        tasks=frozenset(Task) if measure is None else _tasks(measure, written, laws),
        has_clocks=bool(running),
        may_be_markov=all(law.may_be_phase_type for law in running),
        may_be_scheduled=any(law.atoms_at() for law in running),
        keeps_ages=bool(plain.keeps_age.any()),
        has_recurring_clocks=bool(plain.recurring_clocks),
        may_have_unequal_ages=may_stand_still
        or may_renew
        or bool(plain.unequal_ages and simplest(written, phases).unequal_ages),
    )


def _tasks(measure: Measure, table: TransitionTable[sp.Expr], laws: Mapping[str, Law]) -> frozenset[Task]:
    """Return the measure's tasks, less those that its arguments rule out."""
    given = {argument.meaning: value for argument, value in zip(measure.kind.arguments, measure.arguments)}
    tasks = set(measure.kind.tasks)
    if measure.kind.takes(Meaning.TIME) and Meaning.TIME not in given:
        tasks.discard(Task.TRANSIENT)
    may_occur_at_once = (table.is_hit & table.on_clocks(c for c, law in laws.items() if law.atoms_at())).any()
    if given.get(Meaning.AGE) == 0 and not may_occur_at_once:
        tasks.discard(Task.INTERVAL)
    return frozenset(tasks)
