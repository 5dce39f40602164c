import pytest
import sympy as sp

import flowgraph
from flowgraph.expressions import Measure, StateSymbol, substitute, to_text, walk
from flowgraph.language import Source, TextReader, declare
from flowgraph.language.declarations import Trigger

PLANT = """
param n = 3, k = 2, S = 2, lambda = 0.1, p = 0.3, price = 5, rent = 2
dist life = weibull(shape=2, scale=100)
dist repair = fixed(4)
resource crew = 1 by priority
var stock = S, orders = 0

rule rate lambda*(1 + orders) when stock < S set stock = stock + 1, orders = stock as delivery
part pump times n {
    state running "at work", worn[1], worn[2], failed
    let share = n/pump.running
    running -> worn[1] after life speed share keep life at p
    worn[1] -> worn[2] on test with p
    worn[2] -> failed now when not down
    failed -> running after repair needs crew as mended
}
for i in 1..2 { part valve[i] { start shut; open -> shut rate i as test[i] } }
rule after repair
group down = pump.running < k
"""
running, stock, orders = map(StateSymbol, ("pump.running", "stock", "orders"))


def query(text, model=PLANT):
    return TextReader(Source(model, "m"), {}).query(text).expression


def at(expr, **state):
    return substitute(expr, {StateSymbol(name.replace("_", ".")): sp.Integer(x) for name, x in state.items()})


def test_a_system_holds_what_is_written_in_its_order():
    model = declare(PLANT)
    system = model.system
    assert [(part.name, part.copies, part.start) for part in system.parts.values()] == [
        ("pump", 3, "running"),
        ("valve[1]", 1, "shut"),
        ("valve[2]", 1, "shut"),
    ]
    assert system.parts["pump"].states == {"running": "at work", "worn[1]": None, "worn[2]": None, "failed": None}
    assert [(x.name, x.start) for x in system.variables.values()] == [("stock", 2), ("orders", 0)]
    assert (system.resources["crew"].units, system.resources["crew"].by_priority) == (1, True)
    assert [arrow.part for arrow in system.arrows] == [None, *["pump"] * 4, "valve[1]", "valve[2]", None]
    delivery, wear, follow, fail, mend = system.arrows[:5]
    assert delivery.rate == sp.Symbol("lambda") * (1 + orders)
    assert delivery.updates == (("stock", stock + 1), ("orders", stock))
    assert [at(delivery.condition, stock=x) for x in (1, 2)] == [1, 0]
    assert (wear.speed, wear.keep) == (3 / running, (("life", sp.Symbol("p")),))
    assert (follow.trigger, follow.follows, follow.has_share) == (Trigger.ON, ("test[1]", "test[2]"), True)
    assert [at(fail.condition, pump_running=x) for x in (1, 2)] == [0, 1]
    assert (mend.needs, mend.event, mend.speed, mend.place.line) == ("crew", "mended", 1, 15)
    assert {x.name for x in model.shaping} == {"n", "k", "S"}


def test_settings_shape_a_system():
    system = declare(PLANT, settings={"n": 7, "k": 5, "S": 9}).system
    assert (system.parts["pump"].copies, system.variables["stock"].start) == (7, 9)
    assert to_text(system.groups["down"].condition) == "pump.running < 5"


def test_a_stem_covers_its_states_and_its_parts():
    reward = query("average(pump.worn + valve.open + crew.busy)").question.reward
    names = {"pump.worn[1]", "pump.worn[2]", "valve[1].open", "valve[2].open", "crew.busy"}
    assert reward == sp.Add(*map(StateSymbol, names))


def test_each_part_has_its_own_lets():
    system = declare("part a { let r = 1; x -> y rate r }; part b { let r = 2; x -> y rate r }").system
    assert [arrow.rate for arrow in system.arrows] == [1, 2]


def test_a_name_may_serve_twice_where_its_place_tells_which_is_meant():
    model = declare(
        "param crew = 2; resource crew = crew; dist unit = fixed(1); var stock = 1, s = 0, t = 0\n"
        "part unit { up -> down after unit needs crew }; rule rate unit.mean*s*t\ngroup down = unit.down\n"
        "output stock = average(stock); output down = prob(down); output both = stock + prob(not down)"
    )
    assert model.system.resources["crew"].units == 2
    assert to_text(model.outputs["both"].expression) in (
        "average(stock) + prob(not down)",
        "prob(not down) + average(stock)",
    )


def test_an_argument_may_stand_in_a_condition():
    asked = query("short(1)", PLANT + "output short(m) = prob(stock < m)")
    assert to_text(asked) == "prob(stock < 1)"


def test_a_sum_may_be_filtered_by_the_state():
    reward = query("average(sum(i for i in 1..2 if valve[i].open))").question.reward
    assert substitute(reward, {StateSymbol("valve[1].open"): sp.S.Zero, StateSymbol("valve[2].open"): sp.S.One}) == 2


@pytest.mark.parametrize(
    ("reward", "direct"),
    [
        ("price*pump.running - rent*stock + 1", lambda x, y, a, b: a * x - b * y + 1),
        ("(price*pump.running + rent)^2", lambda x, y, a, b: (a * x + b) ** 2),
        ("price/stock if stock else rent", lambda x, y, a, b: a / y if y else b),
        ("stock if price > rent else rent*down", lambda x, y, a, b: y if a > b else b * int(bool(x < 2))),
        ("price*min(stock, S)/rent", lambda x, y, a, b: a * min(y, 2) / b),
    ],
)
def test_a_reward_is_split_so_that_costs_stay_symbols(reward, direct):
    expr = query(f"average({reward})")
    measures = {node for node in walk(expr) if isinstance(node, Measure)}
    for x, y, a, b in (map(sp.Integer, row) for row in [(0, 0, 7, 3), (3, 1, 2, 5), (1, 4, 9, 4)]):
        values = {node: at(node.question.reward, pump_running=x, stock=y) for node in measures}
        assert substitute(expr, values | {sp.Symbol("price"): a, sp.Symbol("rent"): b}) == direct(x, y, a, b)


@pytest.mark.parametrize(
    "text",
    [
        "mean(pump.running < 2 and not (stock or crew.busy > 0))",
        "reach(inside(down), until=mended)",
        "count({test, delivery}, inf, discount=p, until=inside(stock == 0))",
        "total(price*(stock > 0) + (1 if down else 2), 5, until=down)",
        "prob(not down, 3)",
        "prob({})",
    ],
)
def test_measures_print_as_they_are_read(text):
    assert query(to_text(query(text))) == query(text)


def test_measures_that_differ_are_told_apart():
    texts = ["down", "not down", "stock", "mended", "mended, until=down", "mended, until=inside(down)"]
    texts += ["(stock > 1) + orders > 2", "stock > 1 + orders > 2", "stock > 1 + (orders > 2)"]
    assert len({query(f"reach({text})") for text in texts}) == len(texts)


UNIT = "part u { a -> b rate 1 as e }\n"
FAULTS = [
    (UNIT + "x -> y rate 1", (2, 1), "put it in a part"),
    (UNIT + "start a", (2, 1), "does not mix"),
    (UNIT + "group g = u.c", (2, 13), "the part u has no state 'c'"),
    ("part pump { a -> b rate 1 }\ngroup g = pmup.a", (2, 11), "did you mean 'pump'"),
    (UNIT + "group g = a > 0", (2, 11), "name its part too: u.a"),
    (UNIT + "output m = mean(b)", (2, 17), "name its part too: u.b"),
    (UNIT + "output m = prob(e)", (2, 17), "is an event"),
    (UNIT + "output m = u.a", (2, 8), "average(u.a)"),
    (UNIT + "output m = mean(u.b, from=a)", (2, 22), "'start' of each part"),
    (UNIT + "output m = gain(a, b)", (2, 12), "passage("),
    (UNIT + "output m = total(exp(-t)*u.a, 5)", (2, 18), "discount=r"),
    (UNIT + "output m = prob(u.a < mean(e))", (2, 17), "by arithmetic"),
    (UNIT + "group e = u.a; output m = mean(e)", (2, 32), "both an event and a group"),
    (UNIT + "group g = h; group h = not g", (2, 11), "holds itself"),
    (UNIT + "dist F = fixed(u.a)", (2, 6), "'speed'"),
    (UNIT + "param p = u.a", (2, 7), "'let'"),
    (UNIT + "if u.a > 0 { rule rate 1 }", (2, 4), "'when CONDITION'"),
    (UNIT + "part u { c -> d rate 1 }", (2, 6), "declared twice"),
    (UNIT + "part v { }", (2, 6), "has no state"),
    (UNIT + "part v { c -> d on f }", (2, 20), "unknown event 'f'"),
    (UNIT + "part v { c -> d : 1 }", (2, 19), "takes no gain"),
    (UNIT + "part v { dist F; c -> d after F }", (2, 10), "cannot stand inside a part"),
    (UNIT + "part v times 1.5 { c -> d now }", (2, 14), "whole number"),
    (UNIT + "part v times -1 { c -> d now }", (2, 14), "0 or more"),
    (UNIT + "part v { c -> d on e; c -> f on e }", (2, 23), "add up to 2"),
    (UNIT + "part v { c -> d now with 0.5; c -> f now with 0.4 }", (2, 31), "add up to 0.9"),
    (UNIT + "part v { c -> d on e with -0.5 }", (2, 10), "from 0 to 1"),
    (UNIT + "part v { c -> d now speed 2 }", (2, 21), "goes with 'after'"),
    (UNIT + "dist F; rule after F with 0.5 when u.a", (2, 9), "add up to 0.5"),
    (UNIT + "dist F; rule after F with 0.5 speed 2; rule after F with 0.5 speed 3", (2, 40), "two speeds"),
    (UNIT + "resource crew = 1; part v { c -> d now needs crow }", (2, 46), "did you mean 'crew'"),
    (UNIT + "resource crew = 1; rule now needs crew", (2, 35), "a rule cannot hold"),
    (UNIT + "resource crew = 1; group g = crew.free", (2, 35), "crew.busy"),
    (UNIT + "resource crew = 1 by age", (2, 22), "by priority"),
    (UNIT + "rule on e", (2, 1), "use a part"),
    ("var stock = 1; rule rate 1 set stok = 0", (1, 32), "did you mean 'stock'"),
    ("var stock = 1; rule rate 1 when stok > 0", (1, 33), "did you mean 'stock'"),
    ("param n = 1; rule rate 1 set n = 0", (1, 30), "only a variable can be set"),
    ("var x = 0; rule rate 1 set x = 1, x = 2", (1, 35), "set twice"),
    ("var x = 0; rule rate 1 set x = 1/2", (1, 32), "whole number"),
    ("var x = 0; rule rate 1 set x += 1", (1, 30), "set x = x + 1"),
    ("var x = 0; rule rate 1 when x = 1", (1, 31), "write =="),
    ("var x = 0; rule rate 1 if x > 0", (1, 32), "write 'when'"),
    ("var x = 0; rule now wehn x", (1, 21), "did you mean 'when'"),
    ("var x = 0; rule when x", (1, 17), "'rate', 'after' or 'now'"),
    ("var x = 0; param x", (1, 5), "declared twice"),
    ("var x", (1, 6), "var stock = 2"),
    ("part u { 0 -> 1 rate 1 }; group g = u.1", (1, 39), '."1"'),
    ("a -> b now", (1, 1), "put the arrows in a part"),
    ("a -> b rate 1 when 1 > 0", (1, 15), "if CONDITION"),
    ("dist F; a -> a after F keep F restart F", (1, 29), "both kept and restarted"),
    ("dist F; a -> a after F keep F at -1", (1, 34), "0 or more"),
    ("0 -> 1 rate 1; output p = prob(0 + 1)", (1, 32), "this is a number"),
    ("0 -> 1 rate 1; output p = average(1)", (1, 35), "write {1}"),
    ("param a = 1; a -> b rate a; output p = average(2*a)", (1, 50), "write {a}"),
    ("a -> b rate 1; output p = average(1/a)", (1, 35), "in the state b"),
    ("a -> b rate 1; output p = prob(not c)", (1, 36), "unknown state 'c'"),
]


@pytest.mark.parametrize(("text", "where", "words"), FAULTS)
def test_a_fault_has_its_place_and_its_mend(text, where, words):
    with pytest.raises(flowgraph.ModelError) as caught:
        declare(text)
    assert words in str(caught.value)
    assert (caught.value.place.line, caught.value.place.column) == where


def test_arrows_whose_conditions_differ_may_each_have_the_whole_clock_and_their_own_speed():
    system = declare("var x = 0; dist F; rule after F when x speed 2; rule after F when not x").system
    assert [arrow.speed for arrow in system.arrows] == [2, 1]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (UNIT + "output m = mean(u.a)", "the start is already in"),
        ("param n = 2; part u times n { a -> b rate 1 as e }; output m(n) = mean(e)", "shapes the graph"),
        ("part u { Up -> down rate 1; down -> up rate 1 }", "differ only in case"),
    ],
)
def test_likely_slips(text, words):
    assert words in "".join(declare(text).slips)
