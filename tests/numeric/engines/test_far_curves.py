"""Curves that have decayed, at time 0 and over many periods, and quantiles, against closed forms."""

from math import erfc, exp, expm1, inf, log, sqrt

import mpmath
import pytest

import flowgraph

WEIBULL = "dist F = weibull(shape=2, scale=10)\n"
LIFE, LIFE_GAIN = WEIBULL + "up -> down after F", WEIBULL + "up -> down : F(s)"
LOGNORMAL = "dist F = lognormal(mu=0, sigma=0.5)\nup -> down after F"
RETRIES = "a -> a : 0.9*exp(-s)\na -> g : 0.1*exp(-s)"
ATOMS = "dist F = mixture(0.3: fixed(2), 0.2: uniform(low=3, high=4), 0.5: fixed(10))\n"
PROOF = "dist I = fixed(1)\nok -> bad rate 1e-3\nok -> ok after I\nbad -> ok after I"
WORN = "dist I = fixed(2)\n" + WEIBULL + "ok -> bad after F\nok -> fresh after I\nbad -> fresh after I\n"
WORN += "dist Z = fixed(0.5)\nfresh -> ok after Z"
SWITCH = "a -> b : 1e-6*exp(-s)\na -> a : (1 - 1e-6)*exp(-s)\nb -> a : 2e-6*exp(-s)\nb -> b : (1 - 2e-6)*exp(-s)"
TWO_TESTS = """dist A = fixed(1)
dist B = fixed(3)
ok -> bad rate 1e-3
ok -> ok after A
bad -> bad after A
ok -> ok after B
bad -> ok after B"""


def standby(rate, repair, t):
    """The survival of a pair with one repairer, from the two roots of its characteristic equation."""
    with mpmath.workdps(60):
        rate, repair = mpmath.mpf(rate), mpmath.mpf(repair)
        half = rate + repair / 2
        slow, fast = half - mpmath.sqrt(half**2 - rate**2), half + mpmath.sqrt(half**2 - rate**2)
        return float((fast * mpmath.exp(-slow * t) - slow * mpmath.exp(-fast * t)) / (fast - slow))


def standby_with_fixed_repair(rate, repair, t):
    """The same, long after the start, from the residue at the slowest pole."""
    with mpmath.workdps(40):

        def mended(s):
            return rate / (s + rate) * mpmath.exp(-(s + rate) * repair)

        def failed(s):
            return rate / (s + rate) * (rate / (s + rate) - mended(s))

        pole = mpmath.findroot(lambda s: 1 - mended(s), -(rate**2) * repair)
        return float(failed(pole) / mpmath.diff(mended, pole) / pole * mpmath.exp(pole * t))


def check(text, expression, exact, relative):
    result = flowgraph.loads(text).result(expression)
    if exact == inf or not relative:
        assert (result.value, result.error) == (exact, pytest.approx(0, abs=1e-30))
    else:
        assert abs(result.value - exact) <= result.error + 1e-13 * abs(exact)
        assert result.error <= relative * abs(exact)


PAIR = "two -> one rate {0}\none -> two rate {1}\none -> none rate {0}"
PAIR_GAIN = "two -> one : 0.01/(s + 0.01)\none -> two : 1/(s + 1.01)\none -> none : 0.01/(s + 1.01)"
PAIR_FIXED = "dist R = fixed(1)\ntwo -> one rate 0.01\none -> two after R\none -> none rate 0.01"


@pytest.mark.parametrize(
    ("text", "expression", "exact"),
    [
        (LIFE, "pdf(down, 60)/reliability(down, 60)", 1.2),
        (LIFE, "-log(reliability(down, 60))", 36),
        (LIFE, "reliability(down, 200)", exp(-400)),
        (LIFE, "prob(up, 100)", exp(-100)),
        (LIFE + "\nup -> down rate 2", "reliability(down, 50)", exp(-125)),
        (LIFE_GAIN, "pdf(down, 60)/reliability(down, 60)", 1.2),
        (LIFE_GAIN, "reliability(down, 150)", exp(-225)),
        (LOGNORMAL, "reliability(down, 100)", erfc(log(100) / 0.5 / sqrt(2)) / 2),
        ("a -> b : 1/(1 + s)^2", "reliability(b, 300)", 301 * exp(-300)),
        ("a -> b : 0.999/(1 + s) + 0.001/(1 + 5*s)", "reliability(b, 300)", 0.001 * exp(-60)),
        ("a -> b : 0.99/(1 + s) + 0.01/(1 + 1.25*s)", "reliability(b, 200)", 0.01 * exp(-160)),
        ("a -> b : exp(-2*s)/(1 + s)", "prob(a, 62)", exp(-60)),
        (PAIR.format(1e-6, 10), "reliability(none, 5e14)", standby(1e-6, 10, 5e14)),
        (PAIR.format(1e-3, 1), "reliability(none, 6e8)", standby(1e-3, 1, 6e8)),
        (PAIR_GAIN, "reliability(none, 5e5)", standby(0.01, 1, 5e5)),
        (PAIR_FIXED, "reliability(none, 5e5)", standby_with_fixed_repair(0.01, 1, 5e5)),
        (RETRIES, "reliability(g, 400.5)", 0.9**400),
        (RETRIES, "reliability(g, 5000)", 0.9**5000),
        (PROOF, "reliability(bad, 200000.5)", exp(-200.0005)),
        ("dist I = fixed(1)\nok -> bad rate 1\nok -> ok after I", "reliability(bad, 200.5)", exp(-200.5)),
        (WORN, "reliability(bad, 10001)", exp(-0.04 * 4000 - 0.01)),
    ],
)
def test_a_decayed_probability_keeps_its_digits(text, expression, exact):
    check(text, expression, exact, 1e-6)


@pytest.mark.parametrize("weight", [1e-6, 1e-10])
def test_a_faint_slow_pole_is_not_passed(weight):
    check(f"a -> b : (1 - {weight})/(1 + s) + {weight}/(1 + 3*s)", "reliability(b, 200)", weight * exp(-200 / 3), 1e-2)


@pytest.mark.parametrize("text", ["up -> down rate 1", "up -> down : 1/(1 + s)", LIFE])
def test_a_probability_that_underflows_is_no_exact_zero(text):
    assert flowgraph.loads(text).result("reliability(down, 2000)").error > 0


@pytest.mark.parametrize(
    ("text", "expression", "exact"),
    [
        (PROOF, "prob(bad, 100000.25)", -expm1(-0.00025)),
        (PROOF, "prob(bad, 1e12 + 0.25)", -expm1(-0.00025)),
        (PROOF, "count(bad, 1e9 + 0.5)", -1e9 * expm1(-0.001) - expm1(-0.0005)),
        (PROOF, "time_in(ok, 1e7)", -1e10 * expm1(-0.001)),
        (WORN, "prob(bad, 2.5e8 + 1)", -expm1(-0.01)),
        (TWO_TESTS, "prob(bad, 3e6 + 2.5)", -expm1(-0.0025)),
        (TWO_TESTS, "count(bad, 3e6)", -1e6 * expm1(-0.003)),
        (SWITCH, "prob(b, 1e6)", -expm1(1e6 * float(mpmath.log1p(-3e-6))) / 3),
        (SWITCH, "prob(b, 1e15)", 1 / 3),
        ("a -> b : exp(-2*s)\nb -> a : exp(-3*s)", "time_in(a, 5e9 + 1)", 2e9 + 1),
        ("a -> b : 1\nb -> a : 0.5\nb -> c : 0.5*exp(-s)\nc -> a : exp(-s)", "count(b, 2e6)", 2e6),
        (RETRIES, "time_in(g, 1e6)", 1e6 - 10),
    ],
)
def test_many_periods(text, expression, exact):
    check(text, expression, exact, 1e-7)


BATHTUB = "dist F = weibull(shape=1.2, scale=1000)\n"


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        (BATHTUB + "up -> down after F\nup -> down rate 1e-4", 1e-4),
        (BATHTUB.replace("1.2", "1.001") + "up -> down after F\nup -> down rate 1e-4", 1e-4),
        (BATHTUB.replace("1.2", "0.999") + "up -> down after F", inf),
        (BATHTUB + "up -> down : 0.5*F(s) + 0.5/(1 + 1e4*s)", 5e-5),
    ],
)
def test_the_density_at_time_zero(text, exact):
    check(text, "pdf(down, 0)", exact, 1e-6)


def test_two_infinite_densities_in_a_row_can_give_a_finite_one():
    laws = "dist F = gamma(shape=0.5, scale=2)\ndist G = gamma(shape=0.5, scale=2)\n"
    check(laws + "up -> a after F\na -> down after G", "pdf(down, 0)", 0.5, 1e-4)


@pytest.mark.parametrize("arrow", ["a -> g after F", "a -> g : F(s)"])
@pytest.mark.parametrize(("p", "exact"), [(0.1, 2), (0.3, 2), (0.7, 10), (1, 10)])
def test_quantiles_on_atoms_are_exact(arrow, p, exact):
    check(ATOMS + arrow, f"quantile(g, {p})", exact, 0)


UNIFORM = "dist U = uniform(low=1, high=2.5)\n"


@pytest.mark.parametrize(
    ("text", "p", "exact", "relative"),
    [
        (RETRIES, "0.19", 2, 0),
        (RETRIES, "0.19 + 1e-11", 3, 0),
        (RETRIES, "1", inf, 0),
        ("a -> g rate 1", "1", inf, 0),
        ("a -> g : 1/(1 + s)", "1", inf, 0),
        ("a -> g : exp(-s)/(1 + s)", "1", inf, 0),
        (WEIBULL + "a -> g : exp(-s)*F(s)", "1", inf, 0),
        (UNIFORM + "a -> b after U\nb -> g after U", "1", 5, 0),
        (UNIFORM + "a -> g : U(s)^2", "1", 5, 0),
        (UNIFORM + "a -> g after U\na -> g rate 3", "1", 2.5, 0),
        (UNIFORM + "a -> g : 0.5*U(s)\na -> b : 0.5/(1 + s)", "0.5", 2.5, 0),
        (ATOMS + "a -> g after F", "0.5", 4, 1e-7),
        (ATOMS + "a -> g after F", "0.4", 3.5, 1e-7),
        ("a -> g rate 1", "0.999999", 6 * log(10), 1e-9),
        ("a -> g rate 1", "1 - 1e-12", 12 * log(10), 1e-9),
        (WEIBULL + "a -> g after F", "1 - 1e-12", 10 * sqrt(12 * log(10)), 1e-7),
    ],
)
def test_quantiles(text, p, exact, relative):
    check(text, f"quantile(g, {p})", exact, relative)


@pytest.mark.parametrize(
    ("text", "subject"),
    [
        ("a -> b rate 1; b -> a rate 2", "inside(a)"),
        ("a -> b : 1/(s + 1); b -> a : 1/(s + 1)", "inside(a)"),
        ("part a { start y; x -> y after F }; part b { x -> y after F }", "inside(a.y or b.y)"),
        ("part a { x -> y now as e }; part b { x -> y after F as e }", "e"),
    ],
)
def test_the_last_quantile_of_a_passage_that_is_over_at_time_0(text, subject):
    model = flowgraph.loads(f"dist F = weibull(shape=2, scale=1); {text}")
    assert model.value(f"quantile({subject}, 1)") == 0
