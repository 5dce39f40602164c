"""Cut sets and importance: against a list of all states, closed forms, and the engines."""

import itertools
import json
import math

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate

import flowgraph
from flowgraph import plan
from flowgraph.cli import command

EVENTS = 7
RATES = np.array([0.3, 0.05, 1.1, 0.2, 0.2, 0.7, 0.011])  # of failure; each is repaired at the rate 1
UNITS = "".join(f"part e{k} {{ up -> down rate {rate}; down -> up rate 1 }}\n" for k, rate in enumerate(RATES))
STATES = np.array(list(itertools.product([False, True], repeat=EVENTS)))
Q = RATES / (1 + RATES)
WEIGHTS = np.where(STATES, Q, 1 - Q).prod(axis=1)


@st.composite
def trees(draw):
    """A tree whose gates share inputs, as its text and its truth in each state."""
    nodes, lines = [(f"e{k}.down", STATES[:, k]) for k in range(EVENTS)], []
    for number in range(draw(st.integers(2, 7))):
        chosen = draw(st.lists(st.integers(0, len(nodes) - 1), min_size=2, max_size=4, unique=True))
        names, truths = zip(*(nodes[k] for k in {*chosen, len(nodes) - 1}))
        failed = np.sum(truths, axis=0)
        gates = [
            (" and ".join(names), failed == len(names)),
            (" or ".join(names), failed > 0),
            (" or ".join(names), failed > 0),
            (f"atleast(2, {', '.join(names)})", failed >= 2),
            (f"{names[0]} and not {names[1]}", truths[0] & ~truths[1]),
            (f"not {names[0]} or {names[1]}", ~truths[0] | truths[1]),
            (f"{names[0]} + {names[1]} == 1", truths[0] ^ truths[1]),
            (f"2*{names[0]} + {' + '.join(names[1:])} > 2", failed + truths[0] > 2),
        ]
        text, truth = draw(st.sampled_from(gates))
        lines.append(f"group g{number} = {text}")
        nodes.append((f"g{number}", truth))
    return UNITS + "\n".join([*lines, f"group top = {nodes[-1][0]}"]), nodes[-1][1]


def number_of(name):
    return int(name[1])


def assert_close(result, expected):
    assert result.value == expected or abs(result.value - expected) <= result.error + 1e-14 * (1 + abs(expected))
    assert result.error < 1e-9 * (1 + abs(expected))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(trees())
def test_against_a_list_of_all_states(tree):
    text, truth = tree
    model, top = flowgraph.loads(text), WEIGHTS @ truth
    flips = [np.arange(len(STATES)) ^ 1 << EVENTS - 1 - k for k in range(EVENTS)]
    entries = sum(WEIGHTS * np.where(STATES[:, k], 1, RATES[k]) @ (~truth & truth[flips[k]]) for k in range(EVENTS))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plan, "MOST_JOINT_STATES", 0)
        assert_close(model.result("prob(top)"), top)
        assert_close(model.result("frequency(top)"), entries)

    cuts = [frozenset(np.flatnonzero(state).tolist()) for state in STATES[truth]]
    minimal = {own: Q[list(own)].prod() for own in cuts if not any(other < own for other in cuts)}
    for order, most in ((None, 100), (None, 2), (2, 3)):
        found, allowed = model.cut_sets("top", order=order, top=most), [x for x in minimal if len(x) <= (order or 9)]
        assert found.by_order == {k: n for k in range(8) if (n := sum(len(own) == k for own in allowed))}
        best = sorted((minimal[own] for own in allowed), reverse=True)[:most]
        assert [own.probability.value for own in found.sets] == pytest.approx(best, rel=1e-12)
        assert [minimal[frozenset(map(number_of, own.members))] for own in found.sets] == pytest.approx(best)
    is_monotone = not any((truth & ~STATES[:, k] & ~truth[flips[k]]).any() for k in range(EVENTS))
    assert is_monotone or "negates" in found.notes[0]

    ranked = model.importance("prob(top)")
    assert_close(ranked.result, top)
    for name, event in ranked.events.items():
        is_down = STATES[:, k := number_of(name)]
        if_down, if_up = (WEIGHTS[own] @ truth[own] / WEIGHTS[own].sum() for own in (is_down, ~is_down))
        assert_close(event.birnbaum, if_down - if_up)
        assert_close(ranked.parts[f"e{k}"], top - if_up)
        if top:
            assert_close(event.criticality, 1 - if_up / top)
            assert_close(event.raw, if_down / top)
            assert_close(event.rrw, top / if_up if if_up else math.inf)


def test_the_most_probable_among_a_vast_number():
    model = flowgraph.loads("""import standard
        for i in 1..30 { for j in 1..5 { part e[i, j] = fixed_probability(0.01*j) } }
        for i in 1..30 { group stage[i] = atleast(1, e[i, j].failed for j in 1..5) }
        group top = atleast(30, stage[i] for i in 1..30)""")
    found = model.cut_sets("top", top=3)
    assert found.by_order == {30: 5**30}
    assert [own.probability.value for own in found.sets] == pytest.approx(0.05**30 * np.array([1, 0.8, 0.8]))


def test_a_tiny_importance_keeps_its_digits_beside_a_large_probability():
    model = flowgraph.loads("""import standard
        for i in 1..3 { part e[i] = fixed_probability(1e-20) }; part big = fixed_probability(0.5)
        output Q = prob(big.failed or e[1].failed and e[2].failed and e[3].failed)""")
    event = model.importance("Q").events["e[1].failed"]
    assert event.birnbaum.value == pytest.approx(0.5e-40, rel=1e-12, abs=0)
    assert event.birnbaum.is_accurate


CREW = """
    resource crew = 1
    part a { up -> down rate 0.2; down -> up rate 1 needs crew }
    part b { up -> down rate 0.3; down -> up rate 1 needs crew }
    part c { up -> down rate 0.075; down -> up rate 1 }
    part idle { up -> down rate 1 }
    group top = a.down and b.down or c.down
"""


def test_dependent_events_have_their_joint_probability():
    model = flowgraph.loads(CREW)
    a, b, both, c = (model.value(f"prob({x})") for x in ("a.down", "b.down", "a.down and b.down", "c.down"))
    assert a * b < c < both  # so the product would rank them wrongly
    (first,) = model.cut_sets("top", top=1).sets
    assert (first.members, first.probability.value) == (("a.down", "b.down"), pytest.approx(both))
    ranked = model.importance("prob(top)")
    assert ranked.events["a.down"].raw.value == pytest.approx(model.value("prob(top and a.down)/prob(top)") / a)
    assert ranked.parts["a"].value == pytest.approx(model.value("prob(top)") - c)
    assert ranked.parts["idle"].value == 0


def test_the_improvement_of_any_result_frees_the_crew_too():
    model = flowgraph.loads(CREW)
    parts = model.importance("frequency(b.down)").parts
    assert parts["a"].value == pytest.approx(model.value("frequency(b.down)") - 0.3 / 1.3)
    assert model.importance("mean(a.down and b.down)").parts["a"].value == -math.inf


def test_tested_units_keep_their_phases():
    model = flowgraph.loads("""import standard
        part a = proof_tested(exponential(rate=0.01), interval=10)
        part b = proof_tested(exponential(rate=0.02), interval=10, offset=4)
        group top = a.failed and b.failed""")

    def mean(f):
        def at(t):
            return f(-math.expm1(-0.01 * t), -math.expm1(-0.02 * ((t - 4) % 10)))

        return integrate.quad(at, 0, 10, points=[4], epsabs=0)[0] / 10

    top, ranked = mean(lambda p, q: p * q), model.importance("prob(top)")
    assert model.cut_sets("top").sets[0].probability.value == pytest.approx(top, rel=1e-7)
    assert ranked.events["a.failed"].birnbaum.value == pytest.approx(mean(lambda p, q: q), rel=1e-7)
    assert ranked.events["b.failed"].criticality.value == pytest.approx(1, rel=1e-7)


def test_copies_count_by_their_numbers():
    model = flowgraph.loads("""
        part a times 3 { up -> down rate 1; down -> up rate 3 }
        part b times 2 { up -> down rate 1; down -> up rate 1 }""")
    found = {own.members: own.probability.value for own in model.cut_sets("a.up + b.up < 3").sets}
    found = {frozenset(members): value for members, value in found.items()}
    assert found == {
        frozenset({"a.up <= 2", "a.up <= 1", "a.up <= 0"}): pytest.approx(1 / 64),
        frozenset({"a.up <= 2", "a.up <= 1", "b.up <= 1"}): pytest.approx(10 / 64 * 3 / 4),
        frozenset({"a.up <= 2", "b.up <= 1", "b.up <= 0"}): pytest.approx(37 / 64 / 4),
    }
    assert model.importance("prob(a.up < 2 and b.down)").events["a.up < 2"].birnbaum.value == pytest.approx(3 / 4)


def test_sets_are_listed_where_their_probabilities_cannot_be_had():
    found = flowgraph.loads("part a { up -> down rate x }; part b { up -> down rate 1 }").cut_sets("a.down or b.down")
    assert [own.probability for own in found.sets] == [None, None]
    assert "no value for x" in found.notes[0]


@pytest.mark.parametrize(
    ("text", "states", "options", "message"),
    [
        ("up -> down rate 1", "down", {}, "system of parts"),
        (CREW, "top", {"at": -1}, "0 or more"),
        (CREW, "top", {"order": 1.5}, "whole number"),
        (CREW, "1 > 2", {}, "does not depend"),
        (CREW + "var n = 0; rule rate 1 when n < 2 set n = n + 1", "n + a.down > 1", {}, "no basic event"),
    ],
)
def test_what_has_no_cut_sets(text, states, options, message):
    with pytest.raises(flowgraph.FlowgraphError, match=message):
        flowgraph.loads(text).cut_sets(states, **options)


def test_common_random_numbers_show_a_small_improvement():
    model = flowgraph.loads(CREW + "part rare { up -> down rate 0.002; down -> up rate 1 needs crew }")
    text = "time_in(top, 100)"
    exact, estimated = model.importance(text), model.importance(text, simulate=True, runs=1000)
    for name, improvement in estimated.parts.items():
        assert abs(improvement.value - exact.parts[name].value) <= 4 * improvement.error
    assert estimated.parts["rare"].error < estimated.result.error / 2  # independent runs would give 1.4 times it


def test_the_commands(tmp_path, monkeypatch):
    def run(*words):
        done = CliRunner().invoke(command, words)
        assert done.exit_code == 0, done.output
        return done.stdout

    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.sfg").write_text(CREW + "output Q = prob(top, 2)")
    found = json.loads(run("cutsets", "m.sfg", "top", "--at", "2", "--order", "1", "--format", "json"))
    assert (found["count"], found["by_order"], found["sets"][0]["members"]) == (1, {"1": 1}, ["c.down"])
    assert found["sets"][0]["probability"] == pytest.approx(0.075 / 1.075 * -math.expm1(-2.15))
    assert run("cutsets", "m.sfg", "top", "--format", "csv").splitlines()[1].endswith(",a.down and b.down")
    ranked = json.loads(run("solve", "m.sfg", "--importance", "--format", "json", "-o", "q.csv"))["Q"]
    assert ranked["importance"]["events"]["c.down"]["raw"] == pytest.approx(1 / ranked["value"])
    assert (tmp_path / "q.csv").read_text().splitlines()[1].startswith("event,c.down,")
    run("cutsets", "m.sfg", "top", "-o", "sets.svg")
    assert "a.down and b.down" in (tmp_path / "sets.svg").read_text()
    estimated = json.loads(
        run("simulate", "m.sfg", "--importance", "--runs", "2000", "--workers", "1", "--format", "json")
    )
    own, other = (x["importance"]["parts"]["c"] for x in (estimated["Q"], ranked))
    assert abs(own["improvement"] - other["improvement"]) < 4 * own["improvement_error"]
