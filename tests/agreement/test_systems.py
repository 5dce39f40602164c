"""The solver against the simulator on random systems. The two share no code for what parts mean."""

import pytest

import flowgraph
from flowgraph.simulation import CrossCheck, simulate
from flowgraph.simulation.experiment import TooRare
from tests.random_systems import tangled_system

pytestmark = pytest.mark.filterwarnings("ignore::flowgraph.ModelWarning")

EXPRESSIONS = [
    "total(p.a + 3*p.b + 2*q.b + 5*q.c + x + 2*y + crew.busy, 3)",
    "count(e, 3) + 2*count(f, 3) + 3*count(g, 3)",
    "count(p.a == 0 or x == 1, 3, until=q.c > 0, discount=0.3) + cdf(f, 2, until=g)",
    "total(1 + x, 3, until=e) + cdf(inside(q.b > 0 and y), 1)",
]


@pytest.mark.parametrize("seed", range(6))
def test_the_solver_agrees_with_the_simulator(seed):
    solver = flowgraph.loads(tangled_system(seed))._solver
    estimates = simulate(solver, EXPRESSIONS, runs=3000)
    verdicts = [CrossCheck(solver.result(text), estimate) for text, estimate in zip(EXPRESSIONS, estimates)]
    assert [str(verdict) for verdict in verdicts if verdict.disagrees] == []
    assert all(isinstance(estimate.fault, TooRare | None) for estimate in estimates)
    assert sum(estimate.fault is None for estimate in estimates) >= 2


@pytest.mark.parametrize("first", ["rate 1", "now"])
@pytest.mark.parametrize(
    ("expression", "exact"), [("reach(f, until=e)", 0.25), ("reach(e, until=f)", 1), ("reach(g, until=f)", 0.75)]
)
def test_until_ends_with_its_move_and_not_with_its_instant(first, expression, exact):
    model = flowgraph.loads(f"""
        part u {{ a -> b {first} as e; b -> c now as g; c -> d now as f }}
        part v {{ a -> b on e with 0.25 as f }}
    """)
    estimate = model.simulate(expression, runs=2000)
    assert model.value(expression) == pytest.approx(exact)
    assert abs(estimate.value - exact) <= 4 * estimate.error


def test_a_count_ends_among_many_moves_of_one_instant():
    model = flowgraph.loads("""
        var go = 0; rule rate 1 when not go set go = 1
        part coin times 30 { up -> heads now with 0.5 when go as h; up -> tails now with 0.5 when go as t }
    """)
    estimate = model.simulate("count(h, inf, until=t)", runs=2000)
    assert model.value("count(h, inf, until=t)") == pytest.approx(1 - 0.5**30)
    assert abs(estimate.value - 1) <= 4 * estimate.error
