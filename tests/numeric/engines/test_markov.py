"""Continuous-time Markov chains, against closed forms and dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, special

from flowgraph.numeric.arithmetic.approx import lift
from flowgraph.numeric.engines.markov import MarkovEngine
from flowgraph.numeric.engines.questions import Curve, Subject
from flowgraph.numeric.engines.transitions import Transition, TransitionTable
from tests.numeric.covering import assert_covers

TIMES = np.array([2.0, 0.1, 0.7])


def engine_of(rates, stop=False):
    """The chain starts in state 0, and an occurrence is an entry into its last state."""
    names = [str(state) for state in range(len(rates))]
    rows = [Transition(str(i), str(j), float(rate)) for (i, j), rate in np.ndenumerate(rates) if rate and i != j]
    return MarkovEngine(TransitionTable.named(names, "0", rows).about(Subject(states=(names[-1],)), stop=stop), {})


@pytest.mark.parametrize("repair", [3.0, 1e9], ids=["by_uniformization", "inverted"])
def test_one_repairable_unit(repair):
    engine, total = engine_of([[0, 1], [repair, 0]]), 1 + repair
    down = -np.expm1(-total * TIMES) / total
    assert_covers(engine.curve(Curve.INSIDE, TIMES, ("1",)), down, 1e-7)
    assert_covers(engine.curve(Curve.OUTSIDE, TIMES, ("1",)), 1 - down, 1e-7)
    assert_covers(engine.curve(Curve.TIME_INSIDE, TIMES, ("1",)), (TIMES - down) / total, 1e-7)
    assert_covers(engine.curve(Curve.COUNT, TIMES), TIMES - (TIMES - down) / total, 1e-7)
    assert_covers(engine.share(("1",)), 1 / total, 1e-12 / total)
    assert_covers(engine.frequency(), repair / total, 1e-12)
    assert_covers(engine.dispersion(), (1 + repair**-2) / (1 + 1 / repair) ** 3, 1e-11)


@pytest.mark.parametrize("age", [0.4, np.inf])
def test_the_risk_in_an_interval(age):
    down = -np.expm1(-4 * age) / 4
    spared = (1 - down) * np.exp(-TIMES) + down * (3 * np.exp(-TIMES) - np.exp(-3 * TIMES)) / 2
    assert_covers(engine_of([[0, 1], [3, 0]]).risk(TIMES, age), 1 - spared, 1e-7)


def test_small_probabilities_keep_their_digits():
    engine = engine_of(np.eye(6, k=1), stop=True)
    early, late = special.gammainc(5, 1e-3), special.gammaincc(5, 80.0)
    assert_covers(engine.curve(Curve.CDF, np.array([1e-3])), early, 1e-10 * early)
    assert_covers(engine.curve(Curve.SURVIVAL, np.array([80.0])), late, 1e-10 * late)
    assert_covers(engine.moment(3), 5 * 6 * 7, 1e-9)
    assert_covers(engine.passage(lift(1.0)), 2.0**-5, 1e-14)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(2, 5).flatmap(lambda n: st.lists(st.floats(0.1, 5), min_size=n * n, max_size=n * n)))
def test_random_chains(entries):
    size = round(len(entries) ** 0.5)
    rates = np.reshape(entries, (size, size))
    generator = rates - np.diag(rates.sum(axis=1))
    before, last = generator[:-1, :-1], (str(size - 1),)
    every, first = engine_of(rates), engine_of(rates, stop=True)
    stationary = linalg.null_space(generator.T, rcond=1e-10)[:, 0]
    for result, exact in [
        (every.curve(Curve.INSIDE, TIMES, last), [linalg.expm(generator * t)[0, -1] for t in TIMES]),
        (first.curve(Curve.SURVIVAL, TIMES), [linalg.expm(before * t)[0].sum() for t in TIMES]),
        (first.moment(1), -linalg.inv(before)[0].sum()),
        (every.share(last), stationary[-1] / stationary.sum()),
    ]:
        assert result.value == pytest.approx(np.array(exact), rel=1e-10)
