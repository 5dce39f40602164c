"""A clock model at given values: a generalized semi-Markov process (Glynn 1989), and the choice of an engine for it."""

from collections.abc import Mapping, Sequence
from functools import lru_cache, partial

import numpy as np

from flowgraph.numeric.arithmetic.approx import Operand, value_of
from flowgraph.numeric.engines.at_start import AtStart, PartlyAtStart
from flowgraph.numeric.engines.engine import Engine, Process
from flowgraph.numeric.engines.kept_ages import with_waits
from flowgraph.numeric.engines.phases import expand_as_needed, expand_phases, for_graph, memoryless
from flowgraph.numeric.engines.questions import Query, Subject, Watch
from flowgraph.numeric.engines.transitions import InitialState, TransitionTable
from flowgraph.numeric.laws.law import Distribution
from flowgraph.numeric.laws.ranges import share_fault
from flowgraph.numeric.linear.connectivity import reachable
from flowgraph.numeric.status import NumericError, note_step

_TABLES_KEPT = 3  # a cost mixes a few kinds of measure, and each table holds its engines' factorisations
_MOST_NAMED = 6  # states in a message


class ClockProcess(Process):
    """`values` has a number for each term that the table names. `engines` are tried in order."""

    def __init__(
        self,
        table: TransitionTable[str],
        values: Mapping[str, Operand],
        laws: Mapping[str, Distribution],
        engines: Sequence[type[Engine]],
    ) -> None:
        numbers = table.valued(lambda term: complex(value_of(values[term])))
        _check_numbers(numbers)
        real = numbers.valued(lambda number: number.real)
        _check_shares(real)
        endless = [clock for clock, law in laws.items() if _is_always(law, np.inf)]
        if len(real.start) > 1:
            real = real.starting_in(real.split_start(Subject())[1])  # without probabilities of 0
        self.table = real.keeping(~real.on_clocks(endless)) if endless else real
        self.states, self.laws, self._engines = table.states, laws, engines
        self._phases = {clock: phases for clock, law in laws.items() if (phases := law.phases())}
        self._engines_for = lru_cache(maxsize=_TABLES_KEPT)(self._make_engines)
        if self.table.running_clocks:
            _refuse_instant_cycle(self.table, laws)

    def engine(self, query: Query) -> Engine:
        at_once, later = self.table.split_start(query.subject)
        if query.watch is not Watch.FIRST or not at_once:
            return self._first_that_fits(query)
        if not later:
            return AtStart(self.table, self.laws)
        return PartlyAtStart(_probability(at_once), _probability(later), self._first_that_fits(query))

    def _first_that_fits(self, query: Query) -> Engine:
        # Only occurrences are marked in the table, so sojourns in different sets share one table and its solutions.
        marked = query.subject
        if query.watch not in (Watch.FIRST, Watch.EVERY):
            marked = Subject(origin=marked.origin, until=marked.until)
        objections: dict[str, str] = {}
        for engine in self._engines_for(marked, query.watch, query.discount):
            if not (objection := engine.objection(query)):
                note_step(partial(_explain, engine, query, objections))
                return engine.suited_to(query)
            if engine.is_general:
                objections[engine.method] = objection
        raise NumericError(f"the method {engine.method} does not fit, since {objection}")

    def _make_engines(self, subject: Subject, watch: Watch, discount: float) -> list[Engine]:
        table, (at_once, later) = self.table, self.table.split_start(subject)
        if at_once and watch is Watch.FIRST:
            table = table.starting_in(
                [initial._replace(probability=initial.probability / _probability(later)) for initial in later]
            )
        table = _without_halted(with_waits(table.about(subject, stop=watch is Watch.FIRST), memoryless(self._phases)))
        if not table.running_clocks:
            table = table.keeping(table.weights != 0)
        elif watch is Watch.NODE:
            table = for_graph(table, self._phases)
            if reason := table.unequal_ages:
                raise NumericError(
                    f"the model has no finite signal-flow graph, since {reason}; its measures can still be had"
                )
        elif all(engine.needs_phases for engine in self._engines):
            table = expand_phases(table, self._phases)
        else:
            table = expand_as_needed(table, self._phases)
        if discount:
            table = table.discounted(discount)
        return [engine(table, self.laws) for engine in self._engines]


def _explain(engine: Engine, query: Query, objections: Mapping[str, str]) -> tuple[str, str, int]:
    """Return the engine's step of the route. Its reason includes what rules out the methods that come before."""
    method, reason = engine.explain(query)
    reasons = [reason, *(objection for other, objection in objections.items() if other != engine.method)]
    stages = "stages for the phase-type clocks, then " * engine.table.states.has_phases
    return stages + method, "; ".join(dict.fromkeys(filter(None, reasons))), engine.table.states.count


def _probability(initial_states: Sequence[InitialState[float]]) -> float:
    return sum(initial.probability for initial in initial_states)


def _without_halted(table: TransitionTable[float]) -> TransitionTable[float]:
    """Drop a clock from the states in which it stands still, if it cannot go on from there with the age that it has."""
    is_still = (np.asarray(table.terms, float) == 0)[table.speed]
    is_halted = np.zeros(len(is_still), bool)
    for clock in np.unique(table.clock[is_still]):
        is_own = table.clock == clock
        keeps = np.array([table.clocks[clock] in table.kept(arrow) for arrow in table.transitions])
        keeps &= ~is_still & (table.weights != 0)
        goes_on = reachable(
            len(table.states), table.target[keeps], table.source[keeps], table.source[is_own & ~is_still]
        )
        is_halted |= is_own & ~goes_on[table.source]
    return table.keeping(~is_halted)


def _is_always(law: Distribution, time: float) -> bool:
    return not law.parts and all(atom.value == time for _, atom in law.atoms)


def _check_numbers(table: TransitionTable[complex]) -> None:
    terms = np.array(table.terms, complex)
    is_wrong = (terms.imag != 0) | ~((terms.real >= 0) & (terms.real < np.inf))
    for row in np.flatnonzero(is_wrong[table.weight] | is_wrong[table.speed])[:1]:
        clock, source = table.clocks[table.clock[row]], table.states.name(table.source[row])
        if is_wrong[table.weight[row]]:
            role, value = f"probability of the clock {clock}" if clock else "rate", terms[table.weight[row]]
        else:
            role, value = f"speed of the clock {clock}", terms[table.speed[row]]
        move, shown = f"{source} -> {table.states.name(table.target[row])}", value if value.imag else value.real
        raise NumericError(f"on {move}, the {role} must be 0 or more and finite, but it is {shown:g}", state=source)
    for state, probability in [*table.start.items(), *(initial[:2] for initial in table.initial_states)]:
        if probability.imag or not probability.real >= 0:
            name, shown = table.states.name(state), probability if probability.imag else probability.real
            raise NumericError(f"the probability to start in {name} must be 0 or more, but it is {shown:g}")


def _check_shares(table: TransitionTable[float]) -> None:
    for meaning, total in table.totals.items():
        if share_fault("", "", total):
            raise NumericError(f"{meaning} add up to {total:.12g}, not 1")
    on_clock = table.clock > 0
    pairs, owners = np.unique(
        table.source[on_clock].astype(int) * len(table.clocks) + table.clock[on_clock], return_inverse=True
    )
    totals = np.bincount(owners, table.weights[on_clock]) if len(pairs) else np.zeros(0)
    for pair, total in zip(pairs[totals != 1].tolist(), totals[totals != 1].tolist()):
        state, clock = divmod(pair, len(table.clocks))
        if fault := share_fault(table.states.name(state), str(table.clocks[clock]), total):
            raise NumericError(fault, state=table.states.name(state))


def _refuse_instant_cycle(table: TransitionTable[float], laws: Mapping[str, Distribution]) -> None:
    """Refuse states that clocks of length 0 hand on among themselves for ever."""
    for arrow in table.transitions:
        if arrow.clock and arrow.speed == 0 and any(time.value == 0 for _, time in laws[arrow.clock].atoms):
            name = table.states.name(arrow.source)
            raise NumericError(f"in state {name}, the clock {arrow.clock} has both speed 0 and length 0", state=name)
    instant = {clock for clock, law in laws.items() if _is_always(law, 0.0)}
    trapped = {  # the states that are left at once, each with the clock that does it
        state: clock
        for state, speeds in enumerate(table.speeds)
        if (clock := next((clock for clock in speeds if clock in instant), None))
    }
    while escaping := {
        state
        for state, clock in trapped.items()
        if any(arrow.clock == clock and arrow.weight and arrow.target not in trapped for arrow in table.leaving[state])
    }:
        trapped = {state: clock for state, clock in trapped.items() if state not in escaping}
    if trapped:
        named = [(table.states.name(state), clock) for state, clock in list(trapped.items())[:_MOST_NAMED]]
        where = ", ".join(f"{name} (clock {clock})" for name, clock in named)
        raise NumericError(f"the cycle through {where} takes no time", state=named[0][0])
