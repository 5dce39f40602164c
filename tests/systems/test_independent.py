"""Independent subsystems, solved apart: against closed forms, and against the joint model."""

import math
import warnings

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import flowgraph
from flowgraph import plan
from flowgraph.expressions import Measure, to_text
from flowgraph.language import Source, declare
from flowgraph.solver import Solver
from flowgraph.systems.subsystems import Partition

APART = "independent subsystems"

PUMPS = """
    param n = 10, k = 8, scale = 1000
    dist life = weibull(shape=2, scale=scale)
    dist repair = lognormal(mu=4, sigma=0.5)
    resource crew = n
    part pump times n {
        running -> failed after life as failure
        failed -> running after repair needs crew
    }
    group down = pump.running < k
    output U = prob(down)
"""
UP, DOWN = 1000 * math.gamma(1.5), math.exp(4.125)
Q = DOWN / (UP + DOWN)

STAGES = """
    for i in 1..20 {
        dist life[i] = weibull(shape=1 + i/10, scale=1000 + 100*i)
        part stage[i] times 3 { up -> down after life[i] }
    }
    group failed = sum((stage[i].up < 2) for i in 1..20) > 0
"""

VALVES = """
    param T1 = 100, T2 = 100, first = 50
    dist life = exponential(rate=0.001)
    dist offset = fixed(first)
    dist period[1] = fixed(T1)
    dist period[2] = fixed(T2)
    for i in 1..2 { part valve[i] { ok -> stuck after life; stuck -> ok on test[i] } }
    part early { new -> old after offset as test[1]; old -> old after period[1] as test[1] }
    rule after period[2] as test[2]
    group unsafe = valve[1].stuck and valve[2].stuck
"""


def check(model, text, expected, rel=1e-8, **values):
    result = model.result(text, **values)
    assert APART in result.method
    assert result.is_accurate
    assert result.value == pytest.approx(expected, rel=rel, abs=0)
    assert np.all(abs(result.value - expected) <= result.error + 1e-13 * np.abs(expected))


def stage_survival(t):
    alive = np.array([math.exp(-((t / (1000 + 100 * i)) ** (1 + i / 10))) for i in range(1, 21)])
    return np.prod(3 * alive**2 - 2 * alive**3)


def area(f, low, high, **options):
    return integrate.quad(f, low, high, epsabs=0, epsrel=1e-13, limit=400, **options)[0]


TWO = "part a { x -> y rate 1 as e; y -> x rate 1 %s }; part b { x -> y rate 1; y -> x %s }"


@pytest.mark.parametrize(
    ("text", "copies", "kinds"),
    [
        (TWO % ("", "rate 1"), [1, 1], 2),
        (TWO % ("", "rate 1 as f") + "; part c { p -> q rate 1 as g; q -> p rate 1 }", [1, 1, 1], 2),
        (TWO % ("", "rate 1 when a.x"), [1], 1),
        (TWO % ("", "rate 1 + a.x"), [1], 1),
        (TWO % ("", "on e"), [1], 1),
        ("resource r = 1;" + TWO % ("needs r", "rate 1 needs r"), [1], 1),
        ("resource r = 2;" + TWO % ("needs r", "rate 1 needs r"), [1, 1], 2),
        ("resource r = 2;" + TWO % ("needs r", "rate 1 + r.busy"), [1], 1),
        ("var v = 0;" + TWO % ("set v = 1", "rate 1 set v = 0"), [1], 1),
        ("var v = 2;" + TWO % ("when v > 0", "rate v"), [1, 1], 2),
        ("dist F = fixed(1); var u = 1; rule after F when u set u = 0; rule rate 1 restart F", [1], 1),
        ("dist F = fixed(1); dist G = fixed(1); rule after F as e; rule after G as f", [1, 1], 1),
        ("part a times 4 { x -> y rate 1 }", [4], 1),
        ("part a times 4 { x -> y rate 1 + a.y }", [1], 1),
        ("part a times 4 { x -> y rate 1 as e; x -> y on e with 0.1 }", [1], 1),
    ],
)
def test_what_couples(text, copies, kinds):
    subsystems = Partition(declare(text)).subsystems
    assert [subsystem.copies for subsystem in subsystems] == copies
    assert len({subsystem.kind for subsystem in subsystems}) == kinds


@pytest.mark.parametrize(("n", "k"), [(3, 2), (10, 8), (400, 365), (13, 1)])
def test_k_out_of_n_is_binomial(n, k):
    model = flowgraph.loads(PUMPS, n=n, k=k)
    check(model, "U", stats.binom.sf(n - k, n, Q))  # about 4e-16 for 1 out of 13
    check(model, "frequency(down)", k * stats.binom.pmf(n - k, n, Q) / UP)
    assert model.value("frequency(failure)") == pytest.approx(n / (UP + DOWN), rel=1e-10)
    assert model.value("average(3 + 2*crew.busy)") == pytest.approx(3 + 2 * n * Q, rel=1e-10)
    check(model, "average(pump.failed^2 - 100)", n * Q * (1 - Q) + (n * Q) ** 2 - 100)


def test_a_curve_is_binomial_in_that_of_one_unit():
    times = np.array([100.0, 1000, 5000])
    one = flowgraph.loads(PUMPS, n=1, k=1).value("prob(down, t)", t=times)
    check(flowgraph.loads(PUMPS), "prob(down, t)", stats.binom.sf(2, 10, one), rel=1e-7, t=times)


def test_sixty_units_with_no_repair():
    model, mean = flowgraph.loads(STAGES), area(stage_survival, 0, 6000)
    check(model, "cdf(failed, 300)", 1 - stage_survival(300))
    check(model, "reliability(failed, 3000)", stage_survival(3000))
    check(model, "reliability(failed, 100, age=200)", 1 - stage_survival(200) + stage_survival(300))
    check(model, "mean(failed)", mean)
    check(model, "time_in(not failed, inf)", mean)
    check(model, "variance(failed)", area(lambda t: 2 * t * stage_survival(t), 0, 6000) - mean**2)
    check(model, "reach(failed)", 1)
    assert stage_survival(model.value("quantile(failed, 0.9)")) == pytest.approx(0.1, rel=1e-8)
    slope = (stage_survival(299.99) - stage_survival(300.01)) / 0.02
    assert model.value("pdf(failed, 300)") == pytest.approx(slope, rel=1e-7)


def test_the_first_failure_among_repaired_units():
    model = flowgraph.loads(PUMPS)
    check(model, "mean(failure)", UP / math.sqrt(10))
    check(model, "cdf(pump.running < 10, 200)", 1 - math.exp(-10 * 0.2**2))


def test_heavy_tails_and_lives_that_may_never_end():
    model = flowgraph.loads("dist F = exponential(rate=1); part u times 2 { up -> down after F }", F=stats.fisk(0.8))
    assert model.value("mean(u.up == 0)") == math.inf
    check(model, "mean(u.up < 2)", area(lambda x: math.exp(x) / (1 + math.exp(0.8 * x)) ** 2, -60, 90))
    lucky = "dist F = weibull(shape=2, scale=1); part u times 2 { a -> b after F with 0.3; a -> c after F with 0.7 }"
    check(flowgraph.loads(lucky), "reach(u.b == 2)", 0.09)
    assert flowgraph.loads(lucky).value("mean(u.b == 2)") == math.inf


def stuck(age):
    return -math.expm1(-0.001 * age)


@pytest.mark.parametrize(("first", "T1", "T2"), [(50, 100, 100), (100, 100, 100), (30, 60, 100)])
def test_periodic_subsystems_keep_their_phases(first, T1, T2):
    model, period = flowgraph.loads(VALVES, first=first, T1=T1, T2=T2), math.lcm(T1, T2)

    def average(f):
        return (
            area(lambda t: f(stuck((t - first) % T1), stuck(t % T2)), 0, period, points=range(10, period, 10)) / period
        )

    check(model, "prob(unsafe)", average(lambda p, q: p * q), rel=1e-6)
    check(model, "frequency(unsafe)", average(lambda p, q: 0.001 * (p * (1 - q) + q * (1 - p))), rel=1e-5)


def test_periods_with_no_common_multiple_do_multiply():
    def share(period):
        return area(stuck, 0, period) / period

    check(flowgraph.loads(VALVES, T1="100*sqrt(2)"), "prob(unsafe)", share(100) * share(100 * math.sqrt(2)), rel=1e-6)


CLOCKWORK = """
    param n = 2
    dist work = fixed(3)
    dist rest = fixed(1)
    dist wait = exponential(rate=2)
    part u times n { %s busy -> off after work; off -> busy after rest }
"""


def test_copies_of_a_periodic_unit_are_in_step():
    check(flowgraph.loads(CLOCKWORK % "", n=50), "prob(u.off == 50)", 0.25)


def test_a_random_start_blurs_the_phase():
    def off(t):  # the wait, taken around the period of 4, must end 3 to 4 before t
        return area(lambda u: 2 * math.exp(-2 * ((t - u) % 4)), 3, 4, points=[min(max(t, 3), 4)]) / -math.expm1(-8)

    model = flowgraph.loads(CLOCKWORK % "new -> busy after wait;")
    check(model, "prob(u.off == 2)", area(lambda t: off(t) ** 2, 0, 4, points=[3]) / 4, rel=1e-5)


def test_moves_at_one_instant_go_to_the_joint_model_or_are_refused():
    small = flowgraph.loads(CLOCKWORK % "")
    assert small.value("frequency(u.off == 1)") == pytest.approx(0.5)  # on the way down, and on the way up
    assert small.value("count(u.off == 1, 7.5)") == pytest.approx(3)
    with pytest.raises(flowgraph.SolveError, match=r"same instant.*simulate"):
        flowgraph.loads(CLOCKWORK % "", n=200).value("count(u.off == 1, 7.5)")


def test_a_fixed_repair_time_makes_no_unit_periodic():
    q = 8 / (UP + 8)
    model = flowgraph.loads(PUMPS, repair="fixed(8)")
    check(model, "U", stats.binom.sf(2, 10, q))
    check(model, "frequency(down)", 8 * stats.binom.pmf(2, 10, q) / UP)


def test_a_short_peak_is_not_missed():
    text = """dist life = lognormal(mu=log(1000), sigma=0.002); dist repair = uniform(low=5, high=15)
        part u times 2 { up -> down after life; down -> up after repair }"""
    model = flowgraph.loads(text)
    result = model.result("time_in(u.down == 1, 3500) + 2*time_in(u.down == 2, 3500)")
    assert abs(result.value - 2 * 3 * 10) <= result.error < 1e-2


def test_a_subsystem_that_is_not_asked_about_is_dropped():
    model = flowgraph.loads("var x = 0; rule rate 1 set x = x + 1; part a { up -> down rate 2; down -> up rate 6 }")
    assert model.value("prob(a.down)") == pytest.approx(0.25)
    assert model.value("mean(a.down)") == pytest.approx(0.5)


def test_a_method_applies_to_the_subsystems():
    model = flowgraph.loads(PUMPS)
    with pytest.raises(flowgraph.SolveError, match="markov does not fit"):
        model.using("markov").value("U")
    check(model.using("regenerative"), "U", stats.binom.sf(2, 10, Q))


def test_a_small_chain_is_solved_together():
    assert APART not in flowgraph.loads(TWO % ("", "rate 3")).result("prob(a.y and b.y)").method


def test_modules_sweeps_and_optima():
    model = flowgraph.loads(PUMPS + "output cost = 1e4*U + scale/10\noutput N = count(down, 500)")
    namespace = {}
    exec(model.module(), namespace)
    scales = np.array([500.0, 1000, 2000])
    expected = stats.binom.sf(2, 10, DOWN / (DOWN + scales * math.gamma(1.5)))
    assert namespace["U"](scale=scales) == pytest.approx(expected, rel=1e-9)
    assert namespace["N"]() == pytest.approx(model.value("N"), rel=1e-9)
    assert model.compile("U")(scale=scales) == pytest.approx(expected, rel=1e-9)
    best = model.optimize(minimize="cost", over={"scale": (500, 5000)})
    grid = np.linspace(500, 5000, 20001)
    costs = 1e4 * stats.binom.sf(2, 10, DOWN / (DOWN + grid * math.gamma(1.5))) + grid / 10
    assert best.value == pytest.approx(costs.min(), rel=1e-7)


@pytest.mark.parametrize("text", ["U", "frequency(down)", "average(pump.failed^2)", "frequency(failure)"])
def test_the_product_form_has_the_same_value(text):
    model = flowgraph.loads(PUMPS, n=4, k=3)
    with warnings.catch_warnings(action="ignore"):
        formula = model.formula(text)
    assert not formula.has(Measure)
    assert model.value(to_text(formula)) == pytest.approx(model.value(text), rel=1e-10)


def test_general_laws_give_the_textbook_formula():
    solver = Solver(Source(PUMPS, "<model>"), {"n": 3, "k": 2}, general=True)
    text = to_text(solver.formula(solver.query("U").expression)[0].inline())
    up, down = sp.symbols("up down")
    formula = sp.sympify(text.replace("life.mean", "up").replace("repair.mean", "down"))
    q = down / (up + down)
    assert sp.cancel(formula - (3 * q**2 * (1 - q) + q**3)) == 0


def test_periodic_subsystems_have_no_product_form():
    with warnings.catch_warnings(action="ignore"):
        assert "prob" in str(flowgraph.loads(CLOCKWORK % "", n=200).formula("prob(u.off == 200)"))


@st.composite
def systems(draw):
    """Two or three Markov parts, a condition that need not be monotone, and whether the parts are ever repaired."""
    is_repaired, lines, counts = draw(st.booleans()), [], []
    for name in "abc"[: draw(st.integers(2, 3))]:
        arrows = ["s0 -> s1", "s1 -> s2", *draw(st.sets(st.sampled_from(["s0 -> s2", "s1 -> s3"])).map(sorted))]
        arrows += draw(st.sets(st.sampled_from(["s2 -> s0", "s1 -> s0"]), min_size=1).map(sorted)) * is_repaired
        body = "; ".join(f"{arrow} rate {draw(st.integers(1, 9))}/4" for arrow in arrows)
        lines.append(f"part {name} times {draw(st.integers(1, 2))} {{ {body} as {name}_event }}")
        counts.append(f"{name}.s{draw(st.integers(1, 2)) if is_repaired else 2}")
    total = " + ".join(f"{draw(st.integers(1, 2))}*{count}" for count in counts)
    shapes = [f"{total} >= 2", f"{counts[0]} and {counts[1]} or {counts[-1]} > 1", f"{counts[0]} or {counts[1]}"]
    condition = draw(st.sampled_from(shapes + [f"{total} == 2", f"{counts[0]} > {counts[1]}"] * is_repaired))
    return "\n".join([*lines, f"group bad = {condition}", f"let pay = ({total})*{counts[0]} - 2*{counts[1]} + 1"])


MEASURES = [
    "prob(bad)",
    "prob(bad, 0.7)",
    "time_in(bad, 3, discount=0.2)",
    "frequency(bad)",
    "count(bad, 2)",
    "count(bad, inf, discount=1)",
    "count(a_event, 2)",
    "average(pay)",
    "total(pay, 2)",
    "cdf(bad, 1)",
    "pdf(bad, 1)",
    "reach(bad)",
    "mean(bad)",
    "cdf(b_event, 1)",
]


@settings(max_examples=5, deadline=None, derandomize=True)
@given(systems())
def test_apart_equals_together(text):
    together, apart = flowgraph.loads(text), flowgraph.loads(text)
    expected = [together.result(measure) for measure in MEASURES]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plan, "MOST_JOINT_STATES", 0)
        found = [apart.result(measure) for measure in MEASURES]
    assert APART in found[1].method
    assert APART not in expected[1].method
    for measure, own, other in zip(MEASURES, found, expected):
        assert own.is_accurate, measure
        assert own.value == other.value or abs(own.value - other.value) <= own.error + other.error, measure


@pytest.mark.parametrize("measure", ["prob(bad)", "frequency(bad)", "count(bad, 7)", "time_in(bad, 7)"])
def test_apart_equals_together_with_general_laws(measure, monkeypatch):
    text = """dist F = fixed(2); dist G = weibull(shape=2, scale=1)
        part a { up -> down after F; up -> down rate 0.2; down -> up rate 1 }
        part b { up -> down rate 0.5; down -> up after G }
        group bad = a.down and b.down"""
    own = flowgraph.loads(text).result(measure)
    monkeypatch.setattr(plan, "_separation", lambda *_: None)
    other = flowgraph.loads(text).result(measure)
    assert APART in own.method
    assert APART not in other.method
    assert abs(own.value - other.value) <= own.error + other.error < 1e-4


def test_a_short_stay_between_fixed_times_counts_for_its_length():
    model = flowgraph.loads(CLOCKWORK % "", n=1)
    assert model.value("time_in(u.off, t)", t=np.array([3.5, 19.25])) == pytest.approx([0.5, 4.25], rel=1e-12)
