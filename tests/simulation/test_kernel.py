"""The compiled kernel: against the engines on random models, and what it promises whatever the model."""

import math
import os
import random
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import flowgraph
from flowgraph import FlowgraphError
from flowgraph.expressions.families import FAMILIES
from flowgraph.numeric.engines.questions import Watch
from flowgraph.simulation import CrossCheck, simulate
from flowgraph.simulation.batches import Recipe
from flowgraph.simulation.experiment import TooRare
from flowgraph.simulation.kernel import native
from flowgraph.simulation.runs import Runs
from flowgraph.simulation.statistics import NamedSubject, Tally
from tests.random_models import exponential_model, model_with_speeds, together_model
from tests.random_systems import random_system
from tests.simulation.closed_forms import assert_always, assert_estimates, estimate

pytestmark = pytest.mark.filterwarnings("ignore::flowgraph.ModelWarning")

SEEDS = st.integers(0, 10**6)
LAWS = [
    "exponential(rate=2)",
    "erlang(k=3, mean=2)",
    "gamma(shape=0.4, scale=2)",
    "weibull(shape=0.7, scale=2)",
    "gompertz(rate=0.1, growth=0.8)",
    "lognormal(median=2, sigma=0.6)",
    "normal(mean=1, sd=1)",
    "loglogistic(shape=3, scale=2)",
    "invgauss(mean=2, shape=3)",
    "beta(a=2, b=0.8)",
    "triangular(low=0.1, mode=1, high=4)",
    "uniform(low=0.2, high=3)",
    "fixed(0.7)",
    "mixture(0.3: fixed(0.7), 0.7: weibull(shape=2, scale=2))",
    "survival(exp(-t - t^3))",
    "shifted(exponential(rate=1), by=0.2)",
    "remaining(weibull(shape=3, scale=2), age=1.5)",
]


def assert_agrees(text, expressions, runs=2000):
    solver = flowgraph.loads(text)._solver
    for expression, found in zip(expressions, simulate(solver, expressions, runs=runs)):
        assert isinstance(found.fault, TooRare | None), found.fault
        verdict = CrossCheck(solver.result(expression), found)
        assert not verdict.disagrees, f"{text}\n{expression} is {verdict.result}, but {verdict}"


@pytest.mark.parametrize("make", [lambda rng: exponential_model(rng)[0], together_model, model_with_speeds])
@settings(max_examples=4)
@given(seed=SEEDS)
def test_flat_models_agree_with_the_engines(make, seed):
    sketch = make(random.Random(seed))
    assert_agrees(str(sketch), ["count(hit, 2) + 3*time_in(s1, 2)", "cdf(hit, 1.35) - prob(s0, 1.35)"])


@settings(max_examples=6)
@given(SEEDS)
def test_systems_agree_with_the_engines(seed):
    assert_agrees(random_system(seed).lumped, ["early + first", "total(crew.busy + stock + a.up^2, 2)"])


@settings(max_examples=15)
@given(SEEDS)
def test_every_kind_of_term_follows_the_state(seed):
    """A random reward, kept up to date through many moves, against the same one read by the solver in each state."""
    rng = random.Random(seed)

    def term(depth):
        if not depth:
            return rng.choice(["x", "y", "p.a", "p.b", "0.3", "2"])
        forms = ["({} + {})", "({} - {})", "{}*{}", "min({}, {})", "max({}, {})", "abs({} - {})", "floor({}/2 + {})"]
        forms += ["({} if {} > 1 else x)", "({} == {})", "({} < {} or not y)", "mod({} + {}, 2)", "sin({} + {})"]
        return rng.choice(forms).format(term(depth - 1), term(depth - 1))

    text = """dist A = fixed(1); dist B = fixed(0.5); var x = 0; var y = 1
        part p times 2 { a -> b after A set x = mod(x + 1, 3); b -> a after B set y = 1 - y }"""
    states = [
        (0, 1, 2, 1),
        (2, 1, 0, 0.5),
        (2, 1, 2, 1),
        (1, 1, 0, 0.5),
        (1, 1, 2, 1),
        (0, 1, 0, 0.5),
    ]  # x, y, p.a, stay
    reward = f"{term(3)} + x"
    named = flowgraph.loads(
        f"param x = 0, y = 0, a = 0; u -> v : 1; output r = {reward}".replace("p.a", "a").replace("p.b", "(2 - a)")
    )
    exact = sum(stay * named.value("r", x=x, y=y, a=a) for x, y, a, stay in states)
    assert estimate(text, f"total({reward}, 45)", 2).value == pytest.approx(10 * exact, abs=1e-9)


def test_all_families_are_among_the_laws():
    assert FAMILIES.keys() <= {law.partition("(")[0] for law in LAWS}


@pytest.mark.parametrize("law", [*LAWS, stats.rayleigh(scale=2), stats.truncpareto(1.5, 9, loc=-1)])
def test_each_law_is_drawn_anew_and_beyond_an_age(law):
    """In the second model, an age of 0.5 is halved, so the rest of the life is drawn given that age."""
    head = "dist F = exponential(rate=1); dist D = fixed(0.5);"
    fresh = flowgraph.loads(head + "a -> b after F", F=law)
    aged = flowgraph.loads(head + "a -> b after F; a -> c after D keep F at 0.5; c -> b after F", F=law)
    sf = {t: fresh.value(f"F.sf({t})") for t in (0.25, 0.5, 0.65, 0.9)}
    for model, exact in ((fresh, 1 - sf[0.9]), (aged, 1 - sf[0.5] * sf[0.65] / sf[0.25])):
        if exact:
            found = model.simulate("cdf(b, 0.9)", runs=4000)
            assert abs(found.value - exact) <= 4 * found.error + 1e-12


def test_an_exponential_clock_is_run_as_rates_but_keeps_its_faults():
    text = "dist X = exponential(rate=2); part u { a -> b after X with 0.25 speed 3; a -> c after X with %s speed 3 }"
    assert_estimates(text % 0.75, "cdf(u.b, 0.2)", 0.25 * -math.expm1(-1.2))
    with pytest.raises(FlowgraphError, match="add up to"):
        estimate(text % "u.a/2", "cdf(u.b, 0.2)")


@pytest.mark.parametrize("in_part", [False, True])
def test_short_clocks_keep_their_order_after_a_long_wait(in_part):
    arrows = "ok -> fault rate 1e-9; fault -> damage after timeout; fault -> safe after trip as tripped"
    text = "dist timeout = fixed(2e-5); dist trip = fixed(1e-5);" + (f"part u {{ {arrows} }}" if in_part else arrows)
    assert estimate(text, "reach(tripped)").value == 1


def test_sums_of_fixed_times_tie_after_a_long_wait():
    text = """dist S = fixed(1e-6); dist L = fixed(3e-6)
        part b { w -> x rate 1e-9; x -> y after L }; part a { x -> x after S when b.x as tick }"""
    assert_always(text, "count(tick, inf)", 2)


def work_per_event(parts):
    """Return the nodes that were worked out and the copies that were looked at, for each event of a plant."""
    text = f"""resource crew = 3
        for i in 1..{parts} {{ part u[i] {{ up -> down rate 1/{parts}; down -> up rate 2 needs crew }} }}
        part alarm {{ off -> lit now when sum(u[i].down for i in 1..{parts}) > 1; lit -> off rate 1 }}"""
    solver = flowgraph.loads(text)._solver
    level = solver.query(
        f"prob(sum(u[i].down*u[i + 1].down for i in 1..{parts - 1}) > 0)"
    ).expression.question.condition
    tally = Tally(NamedSubject("", (), (), level=level), Watch.INSIDE)
    runs = Runs(Recipe(solver, frozenset(), "").layout, np.random.default_rng(0), 1, [tally])
    counts = []
    for time in (0.0, 2000.0):
        runs.advance(time)
        counts.append(int(runs.arrays.control["last_changed"][0]))
        if not time:
            runs.arrays.control["countdown"] = 10**9
    return (counts[1] - counts[0] + 10**9 - int(runs.arrays.control["countdown"][0])) / runs.events


def test_the_work_of_an_event_does_not_grow_with_the_parts():
    assert work_per_event(160) < 1.2 * work_per_event(10)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c_stops_a_run_that_draws_nothing():
    layout = Recipe(flowgraph.loads("dist D = fixed(1); a -> a after D")._solver, frozenset(), "a").layout
    runs = Runs(layout, np.random.default_rng(0), 1)
    runs.advance(1.0)
    runs.arrays.control["most_steps"] = endless = 10**10
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT))
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            runs.advance(float(endless))
    finally:
        timer.join()
        signal.signal(signal.SIGINT, earlier)
    assert runs.events < endless


def test_code_is_compiled_where_no_cache_can_be_written():
    scope = {}
    exec("def double(x): return 2 * x", scope)  # numba finds no cache folder for a function with no file
    assert native.compiled(scope["double"])(21) == 42


def test_only_a_run_loads_numba():
    script = """import sys, flowgraph, flowgraph.simulation
flowgraph.loads("dist F = weibull(shape=2, scale=1); part u { a -> b after F }").value("mean(u.b)")
print("numba" in sys.modules)"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "False"
