"""The engines of the supplementary variables against closed forms, on tables that are built without the language."""

from math import exp, expm1, gamma, pi, sqrt

import numpy as np
import pytest
from scipy import linalg, special

from flowgraph.numeric.arithmetic.approx import lift
from flowgraph.numeric.engines.ages.engine import AgeEngine, DeadlineEngine
from flowgraph.numeric.engines.ages.grid import discretize
from flowgraph.numeric.engines.questions import Curve, Query, Subject, Task, Watch
from flowgraph.numeric.engines.transitions import Transition, TransitionTable
from flowgraph.numeric.laws.densities import Gamma, Weibull
from flowgraph.numeric.laws.law import Distribution

FAILURE = Subject(events=("failure",))
REPAIRED = [Transition("up", "down", clock="life", event="failure"), Transition("down", "up", 2.0)]
TESTED = [
    Transition("up", "down", 0.3, event="failure"),
    Transition("up", "up", clock="test"),
    Transition("down", "up", clock="test"),
]


def law(part):
    return Distribution("law", parts=[(1.0, part)])


def fixed(time):
    return Distribution("fixed", atoms=[(1.0, time)])


def engine(rows, *, stop=False, kind=AgeEngine, **laws):
    names = list(dict.fromkeys(name for row in rows for name in row[:2]))
    return kind(TransitionTable.named(names, names[0], rows).about(FAILURE, stop=stop), laws)


def assert_covers(result, exact, aim=1e-5):
    assert np.all(abs(result.value - exact) <= result.error), (result.value - exact, result.error)
    assert np.all(result.error <= aim * np.maximum(np.abs(exact), 1e-2))


@pytest.mark.parametrize("shape", [0.5, 1.3, 2.0, 8.0])
def test_an_alternating_renewal_process(shape):
    life = law(Weibull(shape, 3.0))
    mean = 3 * gamma(1 + 1 / shape)
    variance, cycle = 9 * gamma(1 + 2 / shape) - mean**2, mean + 0.5
    first, every = engine(REPAIRED, stop=True, life=life), engine(REPAIRED, life=life)
    assert_covers(first.reach(), 1)
    assert_covers(first.moment(1), mean)
    assert_covers(first.moment(2, central=True), variance)
    assert_covers(every.share(("up",)), mean / cycle)
    assert_covers(every.frequency(), 1 / cycle)
    assert_covers(every.dispersion(), (variance + 0.25) / cycle**3)


@pytest.mark.parametrize("s", [2.0, 1 + 3j])
def test_the_transform_of_a_rayleigh_life(s):
    first = engine(REPAIRED, stop=True, life=law(Weibull(2.0, 1.0)))
    assert_covers(first.passage(lift(s)), 1 - s * sqrt(pi) / 2 * special.erfcx(s / 2))


def test_the_curves_of_a_first_passage():
    first, t = engine(REPAIRED, stop=True, life=law(Weibull(2.0, 1.0))), np.array([1.5, 0.2, 0.7])
    assert_covers(first.curve(Curve.SURVIVAL, t), np.exp(-(t**2)))
    assert_covers(first.curve(Curve.CDF, t), -np.expm1(-(t**2)))
    assert_covers(first.curve(Curve.PDF, t), 2 * t * np.exp(-(t**2)))


def test_an_erlang_renewal_process():
    rows = [Transition("up", "up", clock="life", event="failure")]
    every, t = engine(rows, life=law(Gamma(lift(2.0), lift(1.0)))), np.array([0.5, 4.0])
    assert_covers(every.curve(Curve.COUNT, t), t / 2 + np.expm1(-2 * t) / 4)
    for age in (0.8, np.inf):
        in_first_phase = (1 + exp(-2 * age)) / 2
        assert_covers(every.risk(t, age), 1 - np.exp(-t) * (1 + in_first_phase * t))


def test_two_units_of_unequal_ages_are_independent():
    rows = [
        *(Transition(f"up {b}", f"down {b}", clock="a") for b in ("up", "down")),
        *(Transition(f"{a} up", f"{a} down", clock="b") for a in ("up", "down")),
        *(Transition(f"down {b}", f"up {b}", 2.0) for b in ("up", "down")),
        *(Transition(f"{a} down", f"{a} up", 1.0) for a in ("up", "down")),
    ]
    both = engine(rows, a=law(Weibull(2.0, 1.0)), b=law(Weibull(3.0, 2.0)))
    assert_covers(both.share(("down down",)), 0.5 / (0.5 + gamma(1.5)) / (1 + 2 * gamma(4 / 3)))


def test_a_markov_chain_needs_no_grid():
    rows = [Transition("up", "down", 0.5, event="failure"), Transition("down", "up", 2.0)]
    every, t = engine(rows), np.array([0.0, 0.3, 5.0])
    assert_covers(every.share(("down",)), 0.2, 1e-10)
    assert_covers(every.curve(Curve.INSIDE, t, ("down",)), -0.2 * np.expm1(-2.5 * t), 1e-10)
    assert_covers(engine(rows, stop=True).moment(2), 8, 1e-10)


def test_a_periodic_test_from_deadline_to_deadline():
    tested, t = engine(TESTED, kind=DeadlineEngine, test=fixed(2.0)), np.array([0.5, 2.0, 7.0, 201.5])
    periods, since = np.divmod(t, 2)
    failures = -periods * expm1(-0.6) - np.expm1(-0.3 * since)
    assert tested.objection(Query(FAILURE, Watch.EVERY, Task.TRANSIENT, t[-1])) is None
    assert_covers(tested.curve(Curve.INSIDE, t, ("up",)), np.exp(-0.3 * since), 1e-10)
    assert_covers(tested.curve(Curve.COUNT, t), failures, 1e-10)
    assert_covers(tested.curve(Curve.TIME_INSIDE, t, ("up",)), failures / 0.3, 1e-10)
    assert_covers(tested.risk(np.array([0.5]), 5.0), exp(-0.3) * -expm1(-0.15), 1e-10)


def test_the_long_run_of_a_periodic_test_takes_a_grid():
    assert_covers(engine(TESTED, test=fixed(2.0)).share(("up",)), -expm1(-0.6) / 0.6)


@pytest.mark.parametrize(
    ("rows", "test", "horizon", "reason"),
    [
        (TESTED, fixed(2.0), np.inf, "no finite horizon"),
        (TESTED, fixed(2.0), 1e9, "too long"),
        (TESTED, law(Weibull(2.0, 1.0)), 5.0, "not fixed times alone"),
        (TESTED[::2], fixed(2.0), 5.0, "random instant"),
    ],
)
def test_what_deadlines_cannot_answer(rows, test, horizon, reason):
    query = Query(FAILURE, Watch.EVERY, Task.TRANSIENT, horizon)
    assert reason in engine(rows, kind=DeadlineEngine, test=test).objection(query)


@pytest.mark.parametrize("nodes", [1, 2, 3, 4])
def test_a_delay_converges_with_order_2p_minus_1(nodes):
    """A cell acts as the Padé approximant of degrees (p - 1, p) to exp(-s h), so the order is sharp."""

    def error(cells):
        age = discretize({}, np.linspace(0, 1, cells + 1), nodes, "delay")
        transform = linalg.solve(2 * np.eye(age.size) - age.inner.toarray(), age.firing["delay"].sum(axis=1))[0]
        return abs(transform - exp(-2))

    assert np.log2(error(6) / error(12)) == pytest.approx(2 * nodes - 1, abs=0.15)


def test_the_scheme_conserves_mass():
    age = discretize({"a": Weibull(0.5, 1.0), "b": Weibull(3.0, 2.0)}, np.array([0, 0.1, 0.4, 1, 2]), 4, "b")
    leaving = age.firing["a"].sum(axis=1) + age.firing["b"].sum(axis=1)
    assert age.inner.sum(axis=1) == pytest.approx(-leaving, abs=1e-9)
