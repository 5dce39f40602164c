"""A condition as a tree of named gates over basic events."""

import pytest

import flowgraph
from flowgraph.language import declare
from flowgraph.systems.fault_tree import BasicEvent, FaultTree

PARTS = """
    import standard
    for i in 1..3 { part u[i] { up -> down rate 1 } }
    part a { up -> down rate 1 }; part b { up -> down rate 1 }; part pump times 3 { up -> down rate 1 }
    part valve = proof_tested(exponential(rate=1), interval=2, offset=1)
    var stock = 2; rule rate 1 when stock > 0 set stock = stock - 1
    group both = a.down and b.down
"""


def text_of(node):
    if isinstance(node, BasicEvent):
        return node.name
    inputs = [text_of(own) for own in node.inputs]
    inputs = inputs if node.kind in ("and", "or") else sorted(inputs)
    return f"{node.name + ': ' if node.name else ''}{node.kind}{node.least or ''}({', '.join(inputs)})"


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("both and valve.failed", "and(both: and(a.down, b.down), valve.failed)"),
        ("both", "or(both: and(a.down, b.down))"),
        ("a.down and not b.down", "and(a.down, not(b.down))"),
        ("not a.up or a.down and b.down", "or(not a.up, and(not a.up, b.down))"),
        ("a.up and b.up", "and(a.up, b.up)"),
        ("pump.up < 2 or stock == 0", "or(pump.up < 2, not stock)"),
        ("atleast(2, both, u[1].down, u[2].down)", "atleast2(both: and(a.down, b.down), u[1].down, u[2].down)"),
        ("u.down > 1", "atleast2(u[1].down, u[2].down, u[3].down)"),
        ("a.down + pump.down >= 3", "formula(a.down, pump.down >= 1, pump.down >= 2, pump.down >= 3)"),
    ],
)
def test_gates_and_events(condition, expected):
    system = declare(f"{PARTS} group top = {condition}").system
    assert text_of(FaultTree(system.groups["top"], system).top) == f"top: {expected}"


def test_gates_that_share_gates_are_never_written_out():
    text = """part a { up -> down rate 1 }; part b { up -> down rate 1 }
        group g[0] = a.down; group h[0] = b.down
        for i in 1..60 { group g[i] = g[i - 1] or h[i - 1]; group h[i] = g[i - 1] and h[i - 1] }"""
    for _ in range(2):  # the second reading meets the first one's expressions in SymPy's caches
        system = declare(text).system
        top = FaultTree(system.groups["g[60]"], system).top
        assert top.inputs[0].inputs == top.inputs[1].inputs
    assert str(flowgraph.loads(text)._solver.query("prob(g[60] and not h[60])").expression) == (
        "prob(g[60] and not h[60])"
    )


def test_models_with_the_same_names_are_not_mixed_up():
    text = "part a { up -> down rate 1; down -> up rate 3 }; group g = a.%s; output y = 1 + prob(g)"
    assert [flowgraph.loads(text % state).value("y") for state in ("up", "down")] == pytest.approx([1.75, 1.25])
