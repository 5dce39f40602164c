"""A new law is one entry of the table, and everything else reads its traits."""

import math
import subprocess
import sys

import numpy as np
import pytest
import sympy as sp
from scipy import integrate, stats

import flowgraph
from flowgraph.expressions import Integral, Law, LawValue, Measure, contains, to_text
from flowgraph.expressions.families import FAMILIES
from flowgraph.expressions.family import Family, GammaForm, LawArgument, Pieces
from flowgraph.numeric.laws import ranges
from flowgraph.numeric.laws.law import Density, Distribution
from tests.checks import ROOT, assert_right, run


class Lindley(Density):
    def __init__(self, theta):
        self.exact, self.theta = theta, theta.value

    def _sf(self, t):
        return (1 + self.theta * t / (1 + self.theta)) * np.exp(-self.theta * t)

    def _cdf(self, t):
        return -np.expm1(np.log1p(self.theta * t / (1 + self.theta)) - self.theta * t)

    def _pdf(self, t):
        return self.theta**2 / (1 + self.theta) * (1 + t) * np.exp(-self.theta * t)

    def closed_transform(self, x, order):
        theta = self.exact
        return None if order else (x + theta + 1) / (x + theta) ** 2 * (theta**2 / (theta + 1))


def lindley_law(name, theta):
    return Distribution(name, parts=[(1, Lindley(theta))])


def ramp(t, low, high):
    return 1 - ((t - low) / (high - low)) ** 2


NEW = {
    "rayleigh": Family((LawArgument("sigma"),), sf=lambda t, sigma: sp.exp(-(t**2) / (2 * sigma**2))),
    "lindley": Family(
        (LawArgument("theta"),),
        sf=lambda t, theta: (1 + theta * t / (1 + theta)) * sp.exp(-theta * t),
        numerical=lindley_law,
    ),
    "ramp": Family(
        (LawArgument("low", ranges.not_negative), LawArgument("high", ranges.above, against="low")),
        sf=lambda t, low, high: ramp(sp.Max(low, sp.Min(t, high)), low, high),
        alternatives={("middle", "width"): lambda middle, width: (middle - width / 2, middle + width / 2)},
        support=lambda low, high: (low, high),
        pieces=lambda t, low, high: Pieces((low, high), (ramp(t, low, high),)),
    ),
}
# Each law at p = 2, with its survival function and its mean
CASES = {
    "rayleigh(sigma=p)": (stats.rayleigh(scale=2).sf, math.sqrt(2 * math.pi)),
    "lindley(theta=p)": (lambda t: (1 + 2 * t / 3) * math.exp(-2 * t), 2 / 3),
    "ramp(low=1, high=p)": (stats.triang(1, loc=1, scale=1).sf, 5 / 3),
}
RACE = """param p = 2; dist F = {}
up -> worn after F; up -> hit rate 0.5; worn -> up rate 1; hit -> up rate 1
output worn_first = frequency(worn)/(frequency(worn) + frequency(hit))
output A = prob(up)"""


@pytest.fixture(autouse=True)
def new_laws(monkeypatch):
    for name, entry in NEW.items():
        monkeypatch.setitem(FAMILIES, name, entry)


def stay(law):
    """The mean time in `up`, by SciPy's quadrature of the survival function."""
    sf = CASES[law][0]
    pieces = [(0, 1), (1, 2), (2, 80)]
    return sum(integrate.quad(lambda t: sf(t) * math.exp(-t / 2), *ends, epsabs=1e-14)[0] for ends in pieces)


@pytest.mark.parametrize("law", CASES)
def test_a_new_law_is_solved(law):
    (sf, mean), up = CASES[law], stay(law)
    gains = flowgraph.loads(f"param p = 2; dist F = {law}; a -> b : F(s)")
    assert_right(gains.result("mean(b)"), mean, rel=1e-10)
    assert_right(gains.result("F(0.5)"), 1 - up / 2, rel=1e-10)
    assert_right(gains.result("reliability(b, 1.5)"), sf(1.5), rel=1e-7)
    assert_right(flowgraph.loads(RACE.format(law)).result("A"), up / (up + 1), rel=1e-9)


@pytest.mark.parametrize("law", CASES)
def test_a_new_law_has_formulas(law):
    model, up = flowgraph.loads(RACE.format(law)), stay(law)
    formula = model.formula("A")
    assert not contains(formula, Measure)
    assert model.value(to_text(formula)) == pytest.approx(up / (up + 1), rel=1e-9)
    survival = model.formula("F.sf(3/2)")
    assert not contains(survival, LawValue)
    assert float(survival.subs("p", 2)) == pytest.approx(CASES[law][0](1.5))
    done = run("solve", "-", "A", "--symbolic", text=RACE.format(law))
    assert done.exit_code == 0 and "prob(" not in done.stdout, done.output


def test_declared_pieces_give_closed_forms():
    model = flowgraph.loads(RACE.format("ramp(middle=1.5, width=1)"))
    formula, up = model.formula("A"), stay("ramp(low=1, high=p)")
    assert not contains(formula, Integral, LawValue)
    assert float(formula) == pytest.approx(up / (up + 1), rel=1e-12)


def test_declared_phases_and_atoms_reach_the_engines(monkeypatch):
    life = (LawArgument("life"),)
    memoryless = Family(life, sf=lambda t, x: sp.exp(-t / x), gamma_form=lambda x: GammaForm(sp.S.One, 1 / x))
    monkeypatch.setitem(FAMILIES, "memoryless", memoryless)
    monkeypatch.setitem(FAMILIES, "doubled", Family(life, sf=lambda t, x: None, atom=lambda x: 2 * x))
    for new, old in [("memoryless(life=p)", "exponential(mean=p)"), ("doubled(life=p)", "fixed(2*p)")]:
        found, known = (flowgraph.loads(RACE.format(law)).result("A") for law in (new, old))
        assert (found.value, found.method) == (known.value, known.method)


def test_new_laws_are_compiled_and_carried(tmp_path):
    for k, law in enumerate(CASES):
        (tmp_path / f"law{k}.py").write_text(flowgraph.loads(RACE.format(law)).module(), encoding="utf-8")
    script = """import sys; sys.modules.update(dict.fromkeys(["flowgraph", "tests", "sympy"]))
for k in range(3): print(__import__(f"law{k}").worn_first(p=[3, 2])[1])"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert list(map(float, done.stdout.split())) == pytest.approx([1 - stay(law) / 2 for law in CASES], rel=1e-9)


@pytest.mark.parametrize("law", CASES)
def test_a_new_law_is_simulated(law):
    estimate = flowgraph.loads(f"param p = 2; dist F = {law}; a -> b after F").simulate("mean(b)", runs=4000, seed=0)
    assert abs(estimate.value - CASES[law][1]) < 4 * estimate.error < 0.06 * CASES[law][1]


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ("rayleigh(sigma=-1)", "in F, sigma must be positive and finite, but it is -1"),
        ("lindley(theta=0)", "in F, theta must be positive"),
        ("ramp(low=2, high=1)", "high must be finite and above low"),
        ("ramp(low=2, width=1)", "give 'low' or 'width', not both"),
        ("ramp(middle=2)", "'ramp' needs 'width'"),
        ("raleigh(sigma=1)", "rayleigh"),
        ("erlang(k=1.5, rate=1)", "k must be a whole number from 1 up"),
        ("fixed(-1)", "the time must be 0 or more"),
    ],
)
def test_arguments_are_checked(law, message):
    with pytest.raises(flowgraph.FlowgraphError, match=message):
        flowgraph.loads(f"dist F = {law}; a -> b : F(s)").value("mean(b)")


@pytest.mark.parametrize("law", ["lindley(theta=2)", "exponential(rate=2)", "weibull(shape=1, scale=1/2)"])
def test_no_transform_is_given_where_it_diverges(law):
    model = flowgraph.loads(f"dist F = {law}; a -> b : F(s)")
    assert contains(model.formula("F(-3)"), Integral)
    with pytest.raises(flowgraph.SolveError, match="diverges"):
        model.value("F(-3)")


a, k = sp.symbols("a k")
HALF = sp.S.Half


def law_of(family, *parameters):
    return Law("", family, *map(sp.S, parameters))


@pytest.mark.parametrize(
    ("law", "is_exponential", "may_have_atoms"),
    [
        (law_of("exponential", a), True, False),
        (law_of("weibull", 1, a), True, False),
        (law_of("weibull", k, a), False, False),
        (law_of("weibull", 2, a), False, False),
        (law_of("gamma", k, a), False, False),
        (law_of("gamma", HALF, a), False, False),
        (law_of("fixed", a), False, True),
        (law_of("rayleigh", a), False, False),
        (Law.general("F"), False, True),
        (law_of("mixture", HALF, law_of("fixed", 1), HALF, law_of("exponential", 1)), False, True),
        (law_of("mixture", a, law_of("fixed", 1), 1 - a, law_of("exponential", 1)), False, True),
    ],
)
def test_traits(law, is_exponential, may_have_atoms):
    assert law.is_exponential == is_exponential
    assert (law.may_have_atoms, law.has_density) == (may_have_atoms, not may_have_atoms)


def test_phases_and_endless_laws():
    assert law_of("erlang", k, k / a).phases(lambda x: x.subs(k, 3)) == [(1, 3, 3 / a)]
    assert law_of("gamma", k, a).phases(lambda x: x.subs(k, 3)) is None
    assert law_of("weibull", 1, a).phases() == [(1, 1, 1 / a)]
    assert all(law.never_ends for law in (law_of("fixed", sp.oo), law_of("gamma", k, 0), law_of("weibull", k, sp.oo)))
    assert not law_of("fixed", 0).never_ends


def test_the_table_loads_no_submodule_of_scipy():
    script = "import sys, flowgraph.expressions.families; print({'scipy.special', 'scipy.linalg'} & set(sys.modules))"
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert done.stdout == "set()\n", done.stderr
