"""A NetworkX graph is the same model as its text."""

import pickle

import networkx as nx
import pytest
import sympy as sp

import flowgraph

TEXT = """
model "A loop"
state a "the input", b, "c d"
start b
a -> b : k*F(s)
b -> "c d" : 1/2 as done
b -> a : -sum(g^i for i in 1..2)
"""


def loop():
    graph = nx.MultiDiGraph(title="A loop", start="b")
    graph.add_node("a", label="the input")
    graph.add_edge("a", "b", gain="k*F(s)")
    graph.add_edge("b", "c d", weight=0.5, event="done")
    graph.add_edge("b", "a", gain="-sum(g^i for i in 1..2)")
    return graph


def test_a_graph_states_what_its_text_does():
    model, written = flowgraph.from_networkx(loop()), flowgraph.loads(TEXT)
    assert (model.title, model.parameters) == (written.title, written.parameters)
    assert nx.utils.graphs_equal(model.graph, written.graph)
    assert model.formula("passage(done)") == written.formula("passage(done)")
    assert model.diagram().source == written.diagram().source
    assert "A loop" in model.report()


def test_it_pickles_takes_settings_and_outlives_changes_to_the_graph():
    graph = loop()
    model = flowgraph.from_networkx(graph)
    graph.clear()
    model = pickle.loads(pickle.dumps(model))
    assert model.value("gain(a, b)", k="1 + 2", g=1, s=2, F=lambda s: 1 / s) == pytest.approx(1.5 / (1 + 1.5 * 2))


def test_a_symbol_is_the_same_in_text_and_in_an_expression():
    rate = sp.Symbol("λ", positive=True)
    model = flowgraph.from_networkx(nx.DiGraph([(0, 1, {"gain": rate}), (1, 2, {"gain": "lambda + _gain_0"})]))
    assert sp.expand(model.gain(0, 2) - rate * (rate + sp.Symbol("_gain_0"))) == 0


def test_a_fault_in_a_gain_names_its_edge():
    with pytest.raises(flowgraph.ModelError, match="division by zero") as caught:
        flowgraph.from_networkx(nx.DiGraph([(0, 1, {"gain": "a/0"})]))
    assert (caught.value.place.file, caught.value.place.column) == ("<gain of 0 -> 1>", 2)


@pytest.mark.parametrize(
    "edge",
    [
        (0, 1, {}),
        (0, 1, {"gain": "[1, 2]"}),
        (0, 1, {"gain": "gain(0, 1)"}),
        (1, "1", {"gain": 1}),
        ("", 1, {"gain": 1}),
    ],
)
def test_what_is_no_model_is_refused(edge):
    with pytest.raises(flowgraph.ModelError):
        flowgraph.from_networkx(nx.DiGraph([edge]))


def test_an_edge_may_name_its_node_by_an_equal_value():
    graph = nx.DiGraph()
    graph.add_nodes_from([0, 1])
    graph.add_edge(0, 1.0, gain=3)
    assert flowgraph.from_networkx(graph).gain(0, 1) == 3
