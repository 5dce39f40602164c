"""One run that is taken on move by move, by chance or by choice.

The seed and the choices fix a run, so it goes back by making all but its last moves again.
"""

import math
import os
from dataclasses import replace
from functools import cache
from numbers import Integral, Real

import numpy as np

from flowgraph.errors import SolveError, UsageError
from flowgraph.language.declarations import Trigger
from flowgraph.simulation.batches import Recipe, Stream
from flowgraph.simulation.refusals import TooLong
from flowgraph.simulation.simulator import require_clocks, require_seed
from flowgraph.simulation.timing import FOREVER
from flowgraph.simulation.traces import RunArrow, Trace, TraceRow
from flowgraph.solver import Solver

_NO_LIMIT = np.iinfo(np.int64).max  # on the number of moves


class SteppedRun:
    """A run that stands between two moves. Make one with `Model.start`.

    It begins at time 0, before any `now` arrow. After a fault, its trace shows what led to it, and `back` undoes it.
    """

    def __init__(self, solver: Solver, seed: int = 0) -> None:
        require_clocks(solver)
        require_seed(seed)
        self._model, self._seed = solver.model, seed
        recipe = Recipe(solver, frozenset(), solver.model.start or "")
        self._layout, _ = recipe.layout, recipe.system  # which checks a flat model's numbers
        self._arrow = cache(self._describe)
        self._choices: list[tuple[int, float, int]] = []  # the moves before each, the time, and its place in the list
        self._restart()
        self._first = self.states, self.variables

    def __repr__(self) -> str:
        return f"<run at time {self.time:g}, after {self.moves:,} moves>"

    @property
    def time(self) -> float:
        return float(self._runs.head["now"][0]) * self._layout.unit

    @property
    def moves(self) -> int:
        """The number of moves so far."""
        return self._rows[-1].move if self._rows else 0

    @property
    def states(self) -> dict[str, str]:
        """The state of each copy of each part. A flat model's is under ""."""
        states, layout = self._runs.arrays.positions["state"][0].tolist(), self._layout
        return {self._name(k): layout.states[state][1] for k, state in enumerate(states) if layout.owners[k][0]}

    @property
    def variables(self) -> dict[str, int]:
        return {name: int(self._runs.value(x.symbol)[0]) for name, x in self._layout.system.variables.items()}

    @property
    def trace(self) -> Trace:
        """All moves so far."""
        title = f"{self._model.title or os.path.basename(self._model.file)}, seed {self._seed}"
        return Trace(tuple(self._rows), self.time, *self._first, title, self._model.file)

    def possible(self) -> list[RunArrow]:
        """Return the arrows that can lead the next move. There are none if the run is at rest."""
        from flowgraph.simulation.choices import leads

        self._require_no_fault()
        return [self._arrow(lead.copy, lead.arrow) for lead in leads(self._runs)]

    def step(self, arrow: RunArrow | None = None) -> list[TraceRow]:
        """Make one move and return its rows, or none if the run is at rest. `arrow` is one of `possible()`."""
        self._require_no_fault()
        known = len(self._rows)
        if arrow is not None:
            # Two arrows on one line may look alike, so the very object goes before an equal one.
            possible = self.possible()
            places = [k for k, own in enumerate(possible) if own == arrow]
            if not places:
                raise UsageError(f"{arrow} cannot come next", hint="give one of the arrows of possible()")
            place = next((k for k in places if possible[k] is arrow), places[0])
            self._choices.append((self.moves, float(self._runs.head["now"][0]), place))
            self._steer(place)
        elif not self._runs.has_next_move()[0]:
            return []
        self._go(self.moves + 1, FOREVER)
        return self._rows[known:]

    def advance(self, until: float) -> list[TraceRow]:
        """Make all moves up to and at this time by chance, and return their rows."""
        self._require_no_fault()
        if not (isinstance(until, Real) and self.time <= until < math.inf):
            raise UsageError(f"a run goes on to a finite time from {self.time:g} up, not to {until!r}")
        known = len(self._rows)
        self._go(_NO_LIMIT, max(float(until) / self._layout.unit, self._runs.head["now"][0]))
        return self._rows[known:]

    def back(self, moves: int = 1) -> None:
        """Undo the last moves. Steps by chance then repeat what chance did before."""
        if not (isinstance(moves, Integral) and moves >= 0):
            raise UsageError(f"a run goes back by a whole number of moves from 0 up, not {moves!r}")
        kept = max(self.moves - moves, 0)
        self._choices = [choice for choice in self._choices if choice[0] < kept]
        self._restart()
        for earlier, time, place in self._choices:
            self._go(earlier, FOREVER)
            if time > self._runs.head["now"][0]:
                self._go(_NO_LIMIT, time)
            self._steer(place)
        self._go(kept, FOREVER)

    def _restart(self) -> None:
        from flowgraph.simulation.runs import Runs  # this loads numba

        self._rows: list[TraceRow] = []
        self._fault: SolveError | None = None
        self._runs = Runs(self._layout, Stream(self._seed).generator(), 1, observer=self._observe, is_trial=True)
        self._go(0, 0.0)

    def _go(self, last_move: int, limit: float) -> None:
        self._runs.head["last_event"] = last_move
        try:
            with np.errstate(all="ignore"):
                self._runs.advance(limit)
        except SolveError as fault:
            if isinstance(fault, TooLong):
                fault.hint = "that is too long to trace; give an earlier time"
            self._fault = fault
            raise

    def _steer(self, place: int) -> None:
        from flowgraph.simulation.choices import leads, steer

        steer(self._runs, leads(self._runs)[place])

    def _require_no_fault(self) -> None:
        if self._fault:
            raise self._fault

    def _observe(self, notes: np.ndarray) -> None:
        names, fields = list(self._layout.system.variables), ["move", "time", "copy", "arrow", "variable"]
        for move, time, copy, arrow, variable, before, after in notes[[*fields, "before", "after"]].tolist():
            if variable < 0:
                self._rows.append(TraceRow(move, time * self._layout.unit, self._arrow(copy, arrow), {}))
            elif before != after:
                row = self._rows[-1]
                self._rows[-1] = replace(row, changes={**row.changes, names[variable]: (int(before), int(after))})

    def _name(self, copy: int) -> str:
        part, number = self._layout.owners[copy]
        if part is None or self._layout.is_flat:
            return ""
        return f"{part}#{number + 1}" if self._layout.sizes[part] > 1 else part

    def _describe(self, copy: int, index: int) -> RunArrow:
        arrow = self._layout.system.arrows[index]
        after = {Trigger.AFTER: f" {arrow.clock}", Trigger.ON: f" {', '.join(arrow.follows)}"}.get(arrow.trigger, "")
        file, line = (arrow.place.file, arrow.place.line) if arrow.place else (self._model.file, 0)
        return RunArrow(
            self._name(copy), arrow.source, arrow.target, arrow.trigger.value + after, arrow.event, file, line
        )
