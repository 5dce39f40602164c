"""Galileo's files, against closed forms and against chains that are built step by step."""

from math import exp, inf

import pytest
from scipy import integrate, stats

import flowgraph
from tests.convert.trees.dynamic_trees import Chain, Tree, random_tree

UNITS = "A lambda=1; B lambda=1 dorm=0; C lambda=1 dorm=0;"
FAILED = 1 - exp(-1)


@pytest.mark.parametrize("seed", range(40))
def test_random_trees(converted, seed):
    tree = random_tree(seed)
    found = converted(tree.text()).value("unreliability(1)")
    assert found == pytest.approx(Chain(tree).unreliability(1), abs=1e-8)
    if not any("leaves open" in warning for warning in converted.warnings):
        assert found == pytest.approx(Chain(tree, order=max).unreliability(1), abs=1e-8)


@pytest.mark.parametrize(
    ("gates", "unreliability", "mean"),
    [
        ("T csp A B C;", 1 - 2.5 * exp(-1), 3),
        ("T and A B; Q seq A B;", 1 - 2 * exp(-1), 2),
        ("T seq A B;", 1 - 2 * exp(-1), 2),
        ("T and A B; Q mutex A B;", 0, inf),
        ("T pand A B C;", FAILED**3 / 6, inf),
        ("T por A B C;", (1 - exp(-3)) / 3, inf),
        ("T pand L R; L or A; R or A;", FAILED, 1),
        ("T pand-excl L R; L or A; R or A;", 0, inf),
        ("T pand A X; F fdep A X; X lambda=0;", FAILED, 1),
        ("T pand X A; F fdep A X; X lambda=0;", 0, inf),
        ("T or X Y F; F pdep=0.5 A X Y; X lambda=0; Y lambda=0;", FAILED / 2, inf),
        ("T or A X; X prob=0.3;", 1 - 0.7 * exp(-1), 0.7),
        ("T csp A X; X lambda=1 phases=2 dorm=0;", 1 - 2.5 * exp(-1), 3),
        ("T 2of3 A B C;", 3 * FAILED**2 - 2 * FAILED**3, 5 / 6),
    ],
)
def test_closed_forms(converted, gates, unreliability, mean):
    model = converted(f"toplevel T; {gates} {UNITS}")
    assert [model.value("unreliability(1)"), model.value("MTTF")] == pytest.approx([unreliability, mean], rel=1e-7)


def test_the_text_is_short(converted):
    text = converted.text('toplevel "T";\n"T" wsp "A" "B";\n"A" lambda=1;\n"B" lambda=2.0E-4 dorm=0.5;')
    assert [line for line in text.splitlines()[2:] if line] == [
        "group T = A.failed and B.failed",
        "part A = unrepaired(exponential(rate=1))",
        "part B = dependent(exponential(rate=0.0002), dormancy=0.5, active=A.failed)",
        "output unreliability(t) = cdf(inside(T), t)",
        "output MTTF = mean(inside(T))",
    ]


def test_weibull_and_lognormal_events(converted):
    first, second = stats.weibull_min(2, scale=3), stats.lognorm(0.5, scale=exp(1))
    events = "A shape=2 rate=3; B mean=1 stddev=0.5 dorm=0;"
    cold = converted(f"toplevel T; T csp A B; {events}")
    assert cold.check() == []
    assert cold.value("MTTF") == pytest.approx(first.mean() + second.mean(), rel=1e-7)
    in_order = integrate.quad(lambda t: first.cdf(t) * second.pdf(t), 0, 4)[0]
    assert converted(f"toplevel T; T pand A B; {events}").value("unreliability(4)") == pytest.approx(in_order, abs=1e-6)


def test_repairs_in_a_static_tree_and_parameters(converted):
    model = converted(
        "param lambda; toplevel T; T and A B; A lambda=2*lambda repair=7; B lambda=1 repair=7;", **{"lambda": 0.5}
    )
    assert model.value("MTTF") == pytest.approx((3 + 7) / 2)


def test_free_layout_and_awkward_names(converted):
    text = '/* a;\n b */ "s" AND\n "P-1" "a b" // c;\n t; toplevel "s";\n'
    text += '"P-1" lambda = 1; "a b" lambda=1 repl=1;t lambda=1;'
    assert converted(text).value("MTTF") == pytest.approx(11 / 6)


@pytest.mark.parametrize("kind", ["and", "or", "vot2"])
@pytest.mark.parametrize("above", ["pand", "por", "wsp"])
def test_alike_events_are_counted(converted, kind, above):
    events = {f"{name}{k}": (1, 0.4) for name in "ab" for k in range(3)} | {"c": (2, 0)}
    gates = {name: (kind, [f"{name}{k}" for k in range(3)]) for name in "ab"} | {"top": (above, ["a", "b", "c"])}
    tree = Tree(events, gates, dependencies=[(1, "b", ["c"])], top="top")
    assert "part a times 3" in converted.text(tree.text())
    assert converted(tree.text()).value("unreliability(1)") == pytest.approx(Chain(tree).unreliability(1), abs=1e-9)


def test_a_large_coupled_tree_stops_at_its_top_event(converted):
    """Each of 2^25 sets of failures can come about, but the first failure ends it."""
    events = [f"e{k}" for k in range(24)]
    text = f"toplevel T; T or {' '.join(events)}; F fdep A {' '.join(events)}; A lambda=1;"
    assert converted(text + "".join(f"{name} lambda=1;" for name in events)).value("MTTF") == pytest.approx(1 / 25)


def test_stopped_subsystems_among_others(converted):
    def train(name):
        events = [f"{name}{k}" for k in range(24)]
        gates = f"{name} or {' '.join(events)}; {name}f fdep {' '.join(events)};"
        return gates + "".join(f"{own} lambda=1;" for own in events)

    model = converted("toplevel T; T 2of3 a b c;" + "".join(map(train, "abc")))
    assert model.value("MTTF") == pytest.approx(5 / 6 / 24)


@pytest.mark.parametrize(
    ("gates", "message"),
    [
        ("T pand B C; F fdep A B C;", "may matter to 'T'"),
        ("T or G; G wsp A C; H wsp B C; F fdep X A B; X lambda=1;", "may matter to 'C'"),
        ("T or G X Y; G wsp X C; H wsp Y C; X or A; Y or A;", "can claim 'C' at one instant"),
        ("T or Q C; Q seq A B;", "only restricts the order"),
        ("T csp B A;", "dormancy 1, although its gate is a csp"),
    ],
)
def test_warnings(converted, gates, message):
    converted.text(f"toplevel T; {gates} {UNITS}")
    assert [message in warning for warning in converted.warnings] == [True]


@pytest.mark.parametrize("gates", ["T wsp B C; F fdep A B C;", "T pand B C; F fdep A B; G fdep B C;"])
def test_an_order_that_is_fixed_or_harmless_gets_no_warning(converted, gates):
    converted.text(f"toplevel T; {gates} {UNITS}")
    assert converted.warnings == []


@pytest.mark.parametrize(
    ("gates", "message"),
    [
        ("T or A BB;", "did you mean 'B'"),
        ("T or A G; G or T;", "its own input"),
        ("T 2of4 A B C;", "does not fit the 3 inputs"),
        ("T pnad A B;", "did you mean 'pand'"),
        ("T or A\nG and B C;", "';' is due"),
        ("T lambda=1\nX lambda=1;", "';' is due"),
        ("T or A; T or B;", "defined twice"),
        ("T or A; toplevel A;", "named twice"),
        ("T or A; F fdep A T;", "only a basic event"),
        ("T fdep A B;", "no output"),
        ("T or F; F fdep A B;", "needs 1 or more inputs"),
        ("T or G H; G wsp A B; H wsp A C;", "both start on 'A'"),
        ("T wsp G H; G or A B; H or A C;", "overlap"),
        ("T lambda=-1;", "must be 0 or more"),
        ("T lambda=0,5;", "decimal point"),
        ("T lambda=x;", "param x"),
        ("T lambda=1 prob=0.5;", "one law"),
        ("T lamda=1;", "did you mean 'lambda'"),
        ("T lambda=1 cov=0.9;", "imperfect coverage"),
        ("T lambda=1 repl=3;", "replicated events"),
        ("T or A; I 2insp4 A;", "maintenance"),
        ("T pand A X; X lambda=1 repair=2;", "only in a static tree"),
        ("T or A; /* B", "never closed"),
    ],
)
def test_faults(converted, gates, message):
    with pytest.raises(flowgraph.ModelError) as caught:
        converted.text(f"toplevel T; {gates} {UNITS}")
    assert message in str(caught.value)
    assert caught.value.place.file.endswith("tree0.txt")
