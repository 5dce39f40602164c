"""Each rule of one instant, and of resources, against a value worked by hand."""

from math import exp, gamma

import pytest
import sympy as sp

from flowgraph import loads

FIXED = "".join(f"dist t{k} = fixed({k})\n" for k in range(1, 8))


def value(text, expression, **values):
    return loads(FIXED + text).value(expression, **values)


def exactly(number):
    return pytest.approx(number, rel=1e-7, abs=1e-9)


def test_followers_are_chosen_by_the_state_before_the_move():
    text = """
        var x = 0
        part a { on1 -> off after t1 set x = 1 as stop }
        part b { idle -> early on stop when x == 0 and a.on1; idle -> late on stop when x == 1 }
    """
    assert value(text, "prob(b.early, 2)") == exactly(1)


def test_a_copy_does_not_follow_its_own_event_and_moves_once():
    text = """
        part a times 3 {
            up -> down rate 1 as failure
            up -> down on failure as knock
            down -> gone on {failure, knock}
        }
    """
    assert value(text, "average(a.down, 50)") == exactly(3)
    assert value(text, "count(knock, 50)") == exactly(2)


def test_events_of_followers_are_followed_each_on_its_own():
    # The third is spared with probability (1 - p)^2 by the first two; this is the chain binomial of Reed and Frost.
    text = "param p = 0.3\npart a times 3 { up -> down on {shock, failure} with p as failure }\nrule after t1 as shock"
    p, q = 0.3, 0.7
    assert value(text, "prob(a.down == 1, 1.5)") == exactly(3 * p * q**4)
    assert value(text, "prob(a.down == 2, 1.5)") == exactly(3 * p**2 * q**3 + 6 * p**2 * q**4)


def test_followers_add_up_their_changes_and_read_the_rest_as_it_was():
    text = """
        var lost = 0; var seen = 0; var x = 7
        part disk times 6 { good -> bad on shock with 0.5 set lost = lost + 1, seen = x }
        part source { calm -> spent after t1 set x = 0 as shock }
    """
    assert value(text, "average(lost, 2)") == exactly(3)
    assert value(text, "average(seen, 2)") == exactly(7 * (1 - 0.5**6))


def test_variables_are_set_from_the_values_before():
    assert value("var x = 1; var y = 2; rule rate 1 set x = y, y = x", "prob(x == 2 and y == 1)") == exactly(0.5)


def test_the_first_now_arrow_wins():
    text = "var token = 1\n" + "".join(f"part {x} {{ w -> has now when token set token = 0 }}\n" for x in "ba")
    assert value(text, "prob(b.has and a.w, 0)") == 1


def test_now_takes_the_copy_that_came_first():
    # They come at 1 and 2, and live for 5. At 3 the older is stopped, so the one that is left ends at 7.
    text = """
        var stop = 0
        part gate { g0 -> g1 after t1; g1 -> g2 after t1; g2 -> g3 after t1 set stop = 1 }
        part a times 2 {
            out -> on1 now when a.out > gate.g0*2 + gate.g1
            on1 -> off now when stop set stop = 0
            on1 -> dead after t5
        }
    """
    assert value(text, "mean(a.dead)") == exactly(7)


def test_a_clock_that_stops_within_an_instant_starts_anew():
    text = """
        var paused = 0
        part a { up -> down after t3 when not paused }
        part b { first -> pausing after t2 set paused = 1; pausing -> done now set paused = 0 }
    """
    assert value(text, "mean(a.down)") == exactly(5)


def test_a_clock_that_runs_through_several_moves_keeps_its_age():
    text = "part a { x -> y after t1; y -> z now; x -> end after t3; y -> end after t3; z -> end after t3 }"
    assert value(text, "mean(a.end)") == exactly(3)
    assert value(text.replace("y -> end after t3; ", ""), "mean(a.end)") == exactly(4)
    assert value(text.replace("now", "now restart t3"), "mean(a.end)") == exactly(4)


def test_a_clock_at_speed_0_waits_with_its_age():
    text = "part a { up -> down after t3 speed b.x + b.z }\npart b { x -> y after t1; y -> z after t4 }"
    assert value(text, "mean(a.down)") == exactly(7)


def test_a_survivor_ages_at_the_speed_of_its_state():
    text = "dist F = weibull(shape=3, scale=10)\npart c times 2 { whole -> broken after F speed 2/c.whole }"
    assert value(text, "mean(c.whole == 0)") == pytest.approx(10 * gamma(4 / 3), rel=1e-6)


def test_sets_are_judged_once_no_now_arrow_is_left():
    text = "part u times 2 { start spare; spare -> active now when not u.active; active -> failed rate 1 }"
    assert value(text, "mean(not u.active)") == exactly(2)


@pytest.mark.parametrize("order", ["ab", "ba"])
def test_clocks_that_run_out_together_go_in_written_order(order):
    text = "var token = 1\n" + "".join(f"part {x} {{ w -> has after t1 when token set token = 0 }}\n" for x in order)
    assert value(text, f"prob({order[0]}.has, 2)") == exactly(1)


def test_sets_are_judged_between_clocks_that_run_out_together():
    text = "part a { up -> down after t1 }\npart b { off -> up after t1 }"
    assert value(text, "reach(a.down and b.off)") == exactly(1)


@pytest.mark.parametrize(("order", "end"), [("", 7), (" by priority", 10)])
def test_a_queue_serves_by_arrival_or_by_priority_and_interrupts_nobody(order, end):
    parts = (f"part {x} {{ up -> down after t{k}; down -> done after t3 needs crew }}" for x, k in zip("abc", "321"))
    assert value(f"resource crew = 1{order}\n" + "\n".join(parts), "mean(b.done)") == exactly(end)


def test_copies_that_ask_in_one_move_queue_in_written_order():
    text = """
        resource crew = 1
        part a { up -> down on trip; down -> done after t2 needs crew }
        part b { up -> down after t1 as trip; down -> done after t3 needs crew }
    """
    assert (value(text, "mean(a.done)"), value(text, "mean(b.done)")) == (exactly(3), exactly(6))


def test_a_unit_is_held_and_a_place_is_kept_from_state_to_state():
    text = """
        resource crew = 1
        part a { find -> mend after t2 needs crew; mend -> done after t3 needs crew }
        part b { bad -> worse after t3; bad -> done after t1 needs crew; worse -> done after t2 needs crew }
        part c { bad -> done after t1 needs crew }
    """
    assert [value(text, f"mean({x}.done)") for x in "abc"] == [exactly(5), exactly(7), exactly(8)]


def test_a_copy_may_need_one_resource_or_another():
    text = """
        resource own = 1; resource hired = 1
        part a times 2 { down -> up rate 1 needs own; down -> up rate 2 needs hired }
    """
    assert value(text, "mean(a.up == 2)") == exactly(2 / 3)  # the first holds both, and then the second


RANDOM_START = """
    param p = 0.25, rate1 = 2
    part a { new -> bad now with p as failure; new -> good now with 1 - p; good -> bad rate rate1 as failure }
"""


@pytest.mark.parametrize("event", ["failure", "inside(a.bad)"])
@pytest.mark.parametrize("p", [0, 0.25, 1])
def test_a_passage_may_be_over_at_time_0(event, p):
    model, q = loads(RANDOM_START), 1 - p
    expected = {
        f"mean({event})": q / 2,
        f"variance({event})": q / 2 - q**2 / 4,
        f"reach({event})": 1,
        f"cdf({event}, 1)": 1 - q * exp(-2),
        f"pdf({event}, 1)": 2 * q * exp(-2),
        f"passage({event})": p + q * 2 / 3,
    }
    for text, number in expected.items():
        values = {"p": p, "s": 1} if "passage" in text else {"p": p}
        assert model.value(text, **values) == exactly(number), text
        formula = loads(RANDOM_START, p=p).formula(text, form="shared").inline()
        assert float(formula.subs({"p": p, "rate1": 2, "s": 1})) == exactly(number), text


def test_time_0_is_no_entry_and_is_not_counted():
    model = loads(RANDOM_START)
    assert model.value("reach(a.bad)") == exactly(0.75)
    assert model.value("count(failure, inf)") == exactly(0.75)
    assert model.value("quantile(failure, 0.2)") == 0
    assert model.value("reliability(failure, 1)") == exactly(0.25 + 0.75 * exp(-2))
    assert model.value("total(1, inf, until=failure)") == exactly(0.375)
    assert sp.expand(model.formula("prob(a.good, 0)", form="shared").inline() - (1 - sp.Symbol("p"))) == 0


def test_many_copies_toss_coins_at_the_start():
    text = "part a times 80 { new -> bad now with 0.25; new -> good now with 0.75 }"
    assert value(text, "average((a.bad - 20)^2, 0)") == exactly(15)
