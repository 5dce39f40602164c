"""The declarations of a NetworkX graph, whose nodes are states and whose edges are branches."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import networkx as nx
import sympy as sp

from flowgraph.errors import ModelError
from flowgraph.expressions import substitute, symbols_in
from flowgraph.expressions.names import canonical
from flowgraph.language.declarations import Branch
from flowgraph.language.names import printable
from flowgraph.language.parser import parse_expression
from flowgraph.language.reader import Reader
from flowgraph.language.scope import Scope, Written
from flowgraph.language.settings import Settings, exact
from flowgraph.language.source import Source
from flowgraph.language.syntax import Expr


class NetworkEdge(NamedTuple):
    source: str
    target: str
    gain: sp.Expr | Written[Expr]  # text is built at each reading, since a setting may shape it, as n does a sum to n
    event: str | None


@dataclass(frozen=True)
class Network:
    """What a graph held when it was read. Unlike the graph, it always pickles and never changes."""

    title: str | None
    states: dict[str, str | None]  # with their labels
    start: str | None
    edges: list[NetworkEdge]

    @property
    def symbols(self) -> set[sp.Symbol]:
        """The symbols of the gains that are not text."""
        return set().union(*map(symbols_in, {e.gain for e in self.edges if not isinstance(e.gain, Written)}))


def network_of(graph: nx.DiGraph) -> tuple[Network, dict[sp.Symbol, sp.Symbol]]:
    """Return the network in plain symbols, and the graph's own symbol for each one that differs from it."""
    if not isinstance(graph, nx.DiGraph):
        raise ModelError("a model needs a directed NetworkX graph", hint="give a DiGraph or a MultiDiGraph")
    names = {node: printable(str(node)) for node in graph}
    if len(set(names.values())) < len(names):
        raise ModelError("two nodes have the same name as text, as 1 and '1' do", hint="rename one")
    if "" in names.values():
        raise ModelError("a state is a name, a whole number or a quoted string", hint="one node's name is empty")
    edges = [
        NetworkEdge(names[tail], names[head], _gain(tail, head, data), _text(data.get("event")))
        for tail, head, data in graph.edges(data=True)
    ]
    states = {names[node]: _text(label) for node, label in graph.nodes(data="label")}
    start = names.get(graph.graph.get("start"), next(iter(states), None))
    return _in_plain_symbols(Network(_text(graph.graph.get("title")), states, start, edges))


def _text(attribute: Hashable) -> str | None:
    return printable(str(attribute)) if attribute else None


def _gain(tail: Hashable, head: Hashable, data: Settings) -> sp.Expr | Written[Expr]:
    gain = data.get("gain", data.get("weight"))
    if isinstance(gain, str):
        source = Source(gain, f"<gain of {tail} -> {head}>")
        return Written(parse_expression(source), Scope(source))
    if gain is None or (value := exact(gain)) is None:
        hint = 'give it "gain": an expression, a number or text'
        raise ModelError(f"the edge {tail} -> {head} has no usable gain", hint=hint)
    return value


def _in_plain_symbols(network: Network) -> tuple[Network, dict[sp.Symbol, sp.Symbol]]:
    """Return the network in symbols that text can name, with no assumptions or Greek letters, and the old symbols."""
    plain = {symbol: sp.Symbol(canonical(symbol.name)) for symbol in network.symbols}
    if len(set(plain.values())) < len(plain):
        raise ModelError("two different symbols in the gains have the same name", hint="give them the same assumptions")
    changed = {own: symbol for own, symbol in plain.items() if own != symbol}
    gains = {edge.gain for edge in network.edges if not isinstance(edge.gain, Written)}
    new_gains = {gain: substitute(gain, changed) for gain in gains}
    edges = [e if isinstance(e.gain, Written) else e._replace(gain=new_gains[e.gain]) for e in network.edges]
    return replace(network, edges=edges), {symbol: own for own, symbol in changed.items()}


class NetworkReader(Reader):
    """Reads a network with one set of settings. It declares no name, so every symbol is a parameter."""

    def __init__(self, network: Network, settings: Settings) -> None:
        self._network = network
        super().__init__("<graph>", settings)

    def _read(self) -> None:
        model, network = self.model, self._network
        model.title, model.states, model.start = network.title, dict(network.states), network.start
        self._names.free |= dict.fromkeys(sorted(symbol.name for symbol in network.symbols))
        self._set_free_symbols(declared=())
        for _ in self._passes():
            self._names.states = None
            model.branches.clear()
            for edge in network.edges:
                self._read_branch(edge)
            self._read_results({})

    def _read_branch(self, edge: NetworkEdge) -> None:
        branch = Branch(edge.source, edge.target, event=edge.event)
        if isinstance(edge.gain, Written):
            with self._faults.noting(*edge.gain):
                branch.gain = self._builder.build(*edge.gain)
        else:
            branch.gain = edge.gain
        self.model.branches.append(branch)
