"""A first passage that may be over at time 0: the start is inside its target, or its event occurs on the way there.

If that has the probability c, and R is the time of the passage otherwise, then T is 0 with probability c and R with 1 -
c. So

    E[f(T)] = c f(0) + (1 - c) E[f(R)],    Var T = (1 - c) (Var R + c E[R]^2).
"""

from collections.abc import Sequence

import numpy as np

from flowgraph.numeric.arithmetic.approx import EPS, Approx, lift
from flowgraph.numeric.engines.engine import Engine
from flowgraph.numeric.engines.questions import Curve, Query, Subject
from flowgraph.numeric.engines.states import StateSet
from flowgraph.numeric.engines.transitions import TransitionTable
from flowgraph.numeric.status import Method, note, note_step

_AIM = 1e-15  # its results are exact
_STEP = ("no equation", "the start is inside", None)


class AtStart(Engine):
    """Answers where the passage is surely over at time 0, whatever the model's own method is."""

    method = "start"

    @staticmethod
    def is_inside(subject: Subject, table: TransitionTable) -> bool:
        return not table.split_start(subject)[1]

    def check_size(self, query: Query) -> None:
        note_step(lambda: _STEP)

    def reach(self) -> Approx:
        return _exactly(1.0)

    def moment(self, order: int, *, central: bool = False) -> Approx:
        return _exactly(0.0)

    def latest(self) -> float | None:
        return 0.0

    def passage(self, s: Approx) -> Approx:
        return _exactly(1.0)

    def curve(self, curve: Curve, times: np.ndarray, states: StateSet = ()) -> Approx:
        return _exactly(np.full(times.shape, float(curve is Curve.CDF)))


class PartlyAtStart(AtStart):
    """The passage is over at time 0 with the probability `at_once`. With `later`, `rest` tells how it goes."""

    def __init__(self, at_once: float, later: float, rest: Engine) -> None:
        super().__init__(rest.table, rest.laws)
        self._at_once, self._later = (Approx(np.float64(p), EPS * p) for p in (at_once, later))
        self._rest = rest

    def check_size(self, query: Query) -> None:
        self._rest.check_size(query)

    def reach(self) -> Approx:
        later = self._rest.reach()
        return later if later.value == 1 else self._at_once + self._later * later

    def moment(self, order: int, *, central: bool = False) -> Approx:
        moment = self._rest.moment(order, central=central)
        if np.isinf(moment.value):
            return moment
        if central:
            mean = self._rest.moment(1)
            moment = moment + self._at_once * mean * mean
        return self._later * moment

    def partial_moment(self, order: int) -> Approx:
        return self._later * self._rest.partial_moment(order)

    def latest(self) -> float | None:
        return self._rest.latest()

    def breaks(self) -> Sequence[float]:
        return self._rest.breaks()

    def initial_density(self) -> Approx | None:
        density = self._rest.initial_density()
        return density if density is None or np.isinf(density.value) else self._later * density

    def passage(self, s: Approx) -> Approx:
        return self._at_once + self._later * self._rest.passage(s)

    def curve(self, curve: Curve, times: np.ndarray, states: StateSet = ()) -> Approx:
        later = self._later * self._rest.curve(curve, times, states)
        return self._at_once + later if curve is Curve.CDF else later


def _exactly(value: float | np.ndarray) -> Approx:
    note_step(lambda: _STEP)
    note(Method("the start is inside", _AIM))
    return lift(value)
