"""Markov regenerative processes and the Galerkin scheme, against closed forms."""

from itertools import pairwise
from math import exp, gamma, log2, sin

import numpy as np
import pytest
from scipy import sparse

from flowgraph.numeric.arithmetic.approx import lift
from flowgraph.numeric.engines.questions import Curve, Subject
from flowgraph.numeric.engines.regenerative.engine import RegenerativeEngine
from flowgraph.numeric.engines.regenerative.stepping import GalerkinStepper
from flowgraph.numeric.engines.transitions import Transition, TransitionTable
from flowgraph.numeric.laws.families import fixed_law, weibull_law
from flowgraph.numeric.laws.panels import panel_rule
from tests.numeric.covering import assert_covers


def engine_of(rows, stop=False, **laws):
    names = list(dict.fromkeys(name for row in rows for name in row[:2]))
    table = TransitionTable.named(names, names[0], rows)
    return RegenerativeEngine(table.about(Subject(events=("hit",)), stop=stop), laws)


def test_a_cold_standby_with_a_fixed_repair():
    rows = [
        Transition("two", "one", 0.5),
        Transition("one", "two", clock="repair"),
        Transition("one", "none", 0.5, event="hit"),
        Transition("none", "one", clock="repair"),
    ]
    repair, in_time = fixed_law("repair", 1.0), exp(-0.5)
    first, every = engine_of(rows, stop=True, repair=repair), engine_of(rows, repair=repair)
    assert_covers(first.reach(), 1, 0)
    assert_covers(first.moment(1), 2 + 2 / (1 - in_time), 1e-9)
    assert_covers(first.passage(lift(0.5)), (1 - exp(-1)) / 4 / (1 - exp(-1) / 2), 1e-10)
    t = np.array([0.3, 0.8])  # no repair has ended yet
    assert_covers(first.curve(Curve.CDF, t), 1 - np.exp(-t / 2) * (1 + t / 2), 1e-5)
    cycle = 1 + 2 * in_time
    assert_covers(every.share(("none",)), (1 - 2 * (1 - in_time)) / cycle, 1e-10)
    assert_covers(every.frequency(), (1 - in_time) / cycle, 1e-10)


@pytest.mark.parametrize("shape", [0.5, 2.5])
def test_a_race_of_weibull_clocks(shape):
    rows = [Transition("a", "a", clock="x", restart=("y",), event="hit")]
    rows.append(rows[0]._replace(clock="y", restart=("x",)))
    laws = {name: weibull_law(name, shape, 1.0) for name in "xy"}
    mean, square = (gamma(1 + k / shape) / 2 ** (k / shape) for k in (1, 2))
    first = engine_of(rows, stop=True, **laws)
    assert_covers(first.moment(1), mean, 1e-9)
    assert_covers(first.moment(2, central=True), square - mean**2, 1e-9)
    assert_covers(engine_of(rows, **laws).dispersion(), (square - mean**2) / mean**3, 1e-8)


def test_a_poisson_count_under_a_clock_that_keeps_its_age():
    rows = [Transition("a", "a", 1.5, event="hit"), Transition("a", "a", clock="x")]
    engine = engine_of(rows, x=weibull_law("x", 2.0, 1.0))
    assert_covers(engine.frequency(), 1.5, 1e-9)
    assert_covers(engine.dispersion(), 1.5, 1e-8)
    assert_covers(engine.curve(Curve.COUNT, np.array([0.5, 3.0])), [0.75, 4.5], 1e-6)


def test_periodic_inspection():
    rows = [
        Transition("up", "down", 0.5),
        Transition("up", "up", clock="visit", event="hit"),
        Transition("down", "up", clock="visit", event="hit"),
    ]
    engine, t = engine_of(rows, visit=fixed_law("visit", 2.0)), np.array([0.5, 3.0, 6.5])
    assert_covers(engine.share(("up",)), 1 - exp(-1), 1e-10)
    assert_covers(engine.curve(Curve.INSIDE, t, ("up",)), np.exp(-(t % 2) / 2), 1e-5)
    assert_covers(engine.curve(Curve.OUTSIDE, t, ("up",)), 1 - np.exp(-(t % 2) / 2), 1e-5)
    assert_covers(engine.risk(np.array([0.5, 1.5]), np.inf), [0.25, 0.75], 1e-5)
    assert_covers(engine.risk(np.array([0.5, 1.5]), 3.0), [0, 1], 1e-5)


@pytest.mark.parametrize(("order", "winner"), [("xy", 1), ("yx", 0)])
def test_a_tie_goes_to_the_arrow_written_first(order, winner):
    rows = [Transition("a", clock, clock=clock, event="hit" if clock == "x" else None) for clock in order]
    assert_covers(engine_of(rows, stop=True, x=fixed_law("x", 1.0), y=fixed_law("y", 1.0)).reach(), winner, 1e-12)


def galerkin_solution(coefficient, nodes, panels, unknowns=1):
    """Return y(1), where y' = coefficient(t) y and y(0) = 1."""
    diagonal, edges = np.arange(unknowns), np.linspace(0, 1, panels + 1)
    stepper = GalerkinStepper(diagonal, diagonal, sparse.eye_array(unknowns, format="csr"), nodes)
    y = np.ones((unknowns, 1))
    for times in panel_rule(edges, nodes)[0]:
        y = stepper.step(y, 1 / panels, np.tile(coefficient(times), (unknowns, 1)))[1]
    return y[-1, 0]


@pytest.mark.parametrize("unknowns", [1, 30], ids=["dense", "sparse"])
@pytest.mark.parametrize("nodes", [1, 2, 3])
def test_the_galerkin_scheme_has_order_2n_minus_1(nodes, unknowns):
    exact = exp(-2 - sin(1))
    errors = [abs(galerkin_solution(lambda t: -2 - np.cos(t), nodes, n, unknowns) - exact) for n in (16, 32, 64)]
    assert [log2(a / b) for a, b in pairwise(errors)] == pytest.approx([2 * nodes - 1] * 2, abs=0.1)


def test_the_galerkin_scheme_damps_a_stiff_rate():
    assert abs(galerkin_solution(lambda t: np.full_like(t, -1e9), 14, 1)) < 1e-7
