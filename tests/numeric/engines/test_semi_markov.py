"""Semi-Markov processes given by their transforms, against closed forms."""

from math import exp

import numpy as np
import pytest

from flowgraph.numeric.arithmetic.approx import lift
from flowgraph.numeric.engines.gain_process import GainEngine, GainProcess
from flowgraph.numeric.engines.questions import Curve, Subject
from flowgraph.numeric.engines.transitions import Transition, TransitionTable
from flowgraph.numeric.laws.families import fixed_law, gamma_law
from flowgraph.numeric.status import NumericError
from tests.numeric.covering import assert_covers

TIMES = np.array([0.3, 1.0, 4.5])
ERLANG = gamma_law("life", 2, 1.0)
RENEWALS = TIMES / 2 + np.expm1(-2 * TIMES) / 4  # the renewal function of that law


def engine_of(*branches):
    """Each branch is a source, a target, a probability, a law, and whether it is an occurrence."""
    rows = [Transition(i, j, str(k), event="hit" if hit else None) for k, (i, j, _, _, hit) in enumerate(branches)]
    names = list(dict.fromkeys(name for row in rows for name in row[:2]))
    process = GainProcess(
        TransitionTable.named(names, names[0], rows),
        lambda domain: {
            str(k): domain.lst(law) * probability for k, (_, _, probability, law, _) in enumerate(branches)
        },
    )
    return GainEngine(process, Subject(events=("hit",)))


@pytest.mark.parametrize("p", [0.25, 2.0**-40])
def test_a_geometric_sum(p):
    engine = engine_of(("a", "a", 1 - p, ERLANG, False), ("a", "b", p, ERLANG, True))
    variance = 2 / p + 4 * (1 - p) / p**2
    assert_covers(engine.reach(), 1, 0)
    assert_covers(engine.moment(1), 2 / p, 1e-11 / p)
    assert_covers(engine.moment(2), variance + 4 / p**2, 1e-10 * variance)
    assert_covers(engine.moment(2, central=True), variance, 1e-10 * variance)
    assert_covers(engine.passage(lift(1.0)), p / (3 + p), 1e-12 * p)
    assert_covers(engine.gain("a", lift(1.0)), 4 / (3 + p), 1e-12)


def test_a_passage_that_may_never_end():
    engine = engine_of(("a", "b", 0.25, ERLANG, True), ("a", "c", 0.75, ERLANG, False))
    assert_covers(engine.reach(), 0.25, 1e-13)
    assert engine.moment(1).value == np.inf


def test_an_erlang_renewal_process():
    engine, t = engine_of(("a", "a", 1, ERLANG, True)), TIMES
    assert_covers(engine.frequency(), 1 / 2, 1e-12)
    assert_covers(engine.dispersion(), 2 / 2**3, 1e-11)
    assert_covers(engine.curve(Curve.PDF, t), t * np.exp(-t), 1e-7)
    assert_covers(engine.curve(Curve.SURVIVAL, t), (1 + t) * np.exp(-t), 1e-7)
    assert engine.curve(Curve.COUNT, t).value == pytest.approx(RENEWALS, rel=1e-10)


def test_the_error_of_a_renewal_function_covers():
    assert_covers(engine_of(("a", "a", 1, ERLANG, True)).curve(Curve.COUNT, TIMES), RENEWALS, 1e-7)


@pytest.mark.parametrize("age", [0.7, np.inf])
def test_the_risk_in_an_interval(age):
    in_first_phase = (1 + exp(-2 * age)) / 2
    risk = engine_of(("a", "a", 1, ERLANG, True)).risk(TIMES, age)
    assert_covers(risk, 1 - np.exp(-TIMES) * (1 + in_first_phase * TIMES), 1e-7)


def test_fixed_times_are_followed_exactly():
    engine = engine_of(("up", "down", 1, fixed_law("a", 2.0), True), ("down", "up", 1, fixed_law("b", 0.5), False))
    times = np.array([1.9, 2.0, 2.5, 102.0])
    assert_covers(engine.curve(Curve.COUNT, times), [0, 1, 1, 41], 1e-9)
    assert_covers(engine.curve(Curve.INSIDE, times, ("up",)), [1, 0, 1, 0], 1e-9)
    assert_covers(engine.curve(Curve.TIME_INSIDE, times, ("up",)), [1.9, 2, 2, 82], 1e-9)
    assert_covers(engine.risk(np.array([1.0, 1.5]), 3.0), [0, 1], 1e-9)
    assert_covers(engine.share(("up",)), 0.8, 1e-12)


def test_closed_classes_count_by_their_probabilities():
    engine = engine_of(
        ("start", "a", 0.25, ERLANG, False),
        ("start", "b", 0.75, ERLANG, False),
        ("a", "a", 1, ERLANG, True),
        ("b", "b", 1, fixed_law("period", 1.0), True),
    )
    assert_covers(engine.share(("a",)), 0.25, 1e-12)
    assert_covers(engine.frequency(), 0.25 / 2 + 0.75, 1e-12)
    assert engine.dispersion().value == np.inf


def test_what_is_no_process_is_refused():
    with pytest.raises(NumericError, match=r"state a has gains that add up to 0\.5"):
        engine_of(("a", "b", 0.5, ERLANG, True)).moment(1)
    with pytest.raises(NumericError, match="the cycle through a takes no time"):
        engine_of(("a", "a", 1, fixed_law("now", 0.0), True)).frequency()
