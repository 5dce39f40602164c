"""Traces, and runs that are taken on move by move."""

import csv
import json
import random

import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import flowgraph
from flowgraph import SolveError, UsageError
from flowgraph.cli import command
from tests.random_systems import tangled_system

pytestmark = pytest.mark.filterwarnings("ignore::flowgraph.ModelWarning")

PLANT = """dist life = fixed(4); dist repair = fixed(1.5); resource crew = 1; var used = 0
part pump times 2 {
    up -> down after life as failure set used = used + 1
    down -> up after repair needs crew
}
part alarm { off -> lit on failure }
rule now when used == 2 set used = 0
"""
LAWS = """dist short = uniform(low=1, high=2); dist long = uniform(low=3, high=4)
dist wear = weibull(shape=2, scale=1e6); dist one = fixed(1); dist two = fixed(2)
"""


def tangled(seed):
    """Return a random system, with bounded and fixed times among its laws, and with no cycle through its `now` rule."""
    laws = [
        "erlang(k=2, mean=1)",
        "fixed(0.25)",
        "uniform(low=0.5, high=1)",
        "mixture(0.3: fixed(0.75), 0.3: fixed(0.25), 0.4: uniform(low=1, high=2))",
    ]
    text = tangled_system(seed).replace(laws[0], random.Random(seed).choice(laws))
    return flowgraph.loads(text.replace("set x = 0 as f", "set x = 0"))


def possible(run):
    return [str(arrow) for arrow in run.possible()]


def choose(run, words):
    return run.step(next(arrow for arrow in run.possible() if words in str(arrow)))


def test_a_trace_lists_each_arrow_with_what_it_sets():
    assert str(flowgraph.loads(PLANT).trace(7)).splitlines() == [
        "move  time  part    arrow                    event    changes   line",
        "1     4     pump#1  up -> down after life    failure  used = 1  3",
        "1     4     alarm   off -> lit on failure                       6",
        "2     4     pump#2  up -> down after life    failure  used = 2  3",
        "3     4             rule now                          used = 0  7",
        "4     5.5   pump#1  down -> up after repair                     4",
        "5     7     pump#2  down -> up after repair                     4",
    ]


def test_a_flat_model_is_stepped_until_it_rests():
    run = flowgraph.loads("a -> b rate 1").start()
    assert (run.states, possible(run)) == ({"": "a"}, ["a -> b rate"])
    (row,) = run.step()
    assert (run.states, run.possible(), run.step(), run.time) == ({"": "b"}, [], [], row.time)


@pytest.mark.parametrize(
    ("arrows", "expected"),
    [
        ("a -> b after short; a -> c after long; a -> d rate 1e-9", "bd"),
        ("a -> b after two; a -> c after short", "c"),
        ("a -> b after one; a -> c after short; a -> d after wear", "bd"),
        ("a -> b after two; a -> c after one with 0.5; a -> d after one with 0.5; a -> e after one with 0", "cd"),
        ("a -> c after two speed 2; a -> b after one", "c"),
        ("a -> b after one speed 0; a -> c after long; a -> d rate 0", "c"),
        ("a -> b now with 0.1; a -> c now with 0.9; a -> d rate 1", "bc"),
        ("a -> b rate 1 when u.b; a -> c rate 1", "c"),
    ],
)
def test_only_what_the_laws_allow_is_possible_and_each_can_be_taken(arrows, expected):
    run = flowgraph.loads(f"{LAWS} part u {{ {arrows} }}").start()
    assert "".join(sorted(arrow.target for arrow in run.possible())) == expected
    for arrow in run.possible():
        assert [row.arrow for row in run.step(arrow)] == [arrow]
        run.back()


def test_an_unlikely_arrow_comes_before_the_others_must_have_and_they_keep_their_ages():
    run = flowgraph.loads(LAWS + "part p { a -> b after two }; part q { a -> b after wear }").start()
    choose(run, "q:")
    assert 0 < run.time < 2
    assert run.step()[0].time == pytest.approx(2)


def test_a_chosen_rate_arrow_comes_after_the_time_of_the_race():
    model = flowgraph.loads("part p { a -> b rate 9 }; part q { a -> b rate 1 }")
    times = [choose(model.start(seed=seed), "q:")[0].time for seed in range(300)]
    assert sum(times) / len(times) == pytest.approx(0.1, abs=4 * 0.1 / len(times) ** 0.5)


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_steps_repeat_the_trace_and_come_from_the_possible_arrows(seed):
    model = tangled(seed)
    rows, run = model.trace(8, seed=seed).rows, model.start(seed=seed)
    while len(run.trace.rows) < len(rows):
        arrows = run.possible()
        assert run.step()[0].arrow in arrows
    assert run.trace.rows == rows


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_choices_are_followed_and_can_be_undone(seed):
    run, rng, history = tangled(seed).start(seed=seed), random.Random(seed), {}
    for _ in range(30):
        if rng.random() < 0.2:
            run.advance(run.time + rng.random())
        arrow, states, time = rng.choice(run.possible()), run.states, run.time
        rows = run.step(arrow)
        assert rows[0].arrow is arrow and run.time >= time
        assert all(states.get(row.arrow.part, "") == row.arrow.source for row in rows)
        assert run.states == states | {row.arrow.part: row.arrow.target for row in rows if row.arrow.part}
        history[run.moves] = run.trace.rows, run.states, run.variables, run.time, run.possible()
    for moves in sorted(rng.sample(list(history), 3), reverse=True):
        run.back(run.moves - moves)
        assert (run.trace.rows, run.states, run.variables, run.time, run.possible()) == history[moves]


def test_a_fault_leaves_its_trace_and_can_be_undone():
    run = flowgraph.loads("var x = 0; rule rate 1.5 - x set x = x + 1").start()
    for attempt in (lambda: run.advance(1e9), run.step):
        with pytest.raises(SolveError, match="a rate must"):
            attempt()
    assert [row.changes for row in run.trace.rows] == [{"x": (0, 1)}, {"x": (1, 2)}]
    run.back()
    assert run.variables == {"x": 1} and possible(run) == ["rule rate"]


def test_wrong_requests():
    run = flowgraph.loads("a -> b rate 1; b -> a rate 1").start()
    (row,) = run.step()
    for attempt in (
        lambda: run.step(row.arrow),
        lambda: run.advance(0),
        lambda: run.advance("9"),
        lambda: run.back(-1),
    ):
        with pytest.raises(UsageError):
            attempt()


def test_the_command_writes_a_table_or_a_picture(tmp_path):
    (path := tmp_path / "plant.sfg").write_text(PLANT.replace("alarm", '"=$alarm$"'))

    def trace(*options):
        return CliRunner().invoke(command, ["simulate", str(path), "--trace", "7", *options])

    assert len(json.loads(trace("--format", "json").stdout)["rows"]) == 6
    assert [trace("-o", str(tmp_path / name)).exit_code for name in ("t.csv", "t.svg")] == [0, 0]
    rows = list(csv.DictReader((tmp_path / "t.csv").read_text().splitlines()))
    assert [row["time"] for row in rows] == ["4", "4", "4", "4", "5.5", "7"]
    assert rows[1]["part"] == "'=$alarm$"
    assert all(f">{words}<" in (tmp_path / "t.svg").read_text() for words in ("pump#2", "=$alarm$", "down", "used"))
    assert trace("--runs", "9").exit_code != 0
