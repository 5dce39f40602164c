"""The declarations of a NetworkX graph, whose nodes are states and whose edges are branches."""

from collections.abc import Hashable
from dataclasses import dataclass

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


@dataclass(frozen=True)
class Network:
    """What a graph held when it was read. Unlike the graph, it always pickles and never changes.

    A gain that is text stays `written` until each reading, since a setting may shape it, as n does a sum to n.
    """

    title: str | None
    states: dict[str, str | None]  # with their labels
    start: str | None
    branches: list[Branch]
    symbols: list[str]  # those of the gains that are not text


def network_of(graph: nx.DiGraph) -> tuple[Network, dict[sp.Symbol, sp.Symbol]]:
    """Return the network in plain symbols, and the graph's own symbol for each one that differs from it."""
    if not isinstance(graph, nx.DiGraph):
        raise ModelError("a model needs a directed NetworkX graph", hint="give a DiGraph or a MultiDiGraph")
    names = {node: printable(str(node)) for node in graph}
    if len(set(names.values())) < len(names):
        raise ModelError("two nodes have the same name as text, as 1 and '1' do", hint="rename one")
    if "" in names.values():
        raise ModelError("a state is a name, a whole number or a quoted string", hint="one node's name is empty")
    branches = [_branch(tail, head, data, names) for tail, head, data in graph.edges(data=True)]
    own = _make_symbols_plain(branches)
    states = {names[node]: _text(label) for node, label in graph.nodes(data="label")}
    start = names.get(graph.graph.get("start"), next(iter(states), None))
    network = Network(_text(graph.graph.get("title")), states, start, branches, sorted(x.name for x in own))
    return network, {plain: symbol for plain, symbol in own.items() if plain != symbol}


def _text(attribute: object) -> str | None:
    return printable(str(attribute)) if attribute else None


def _branch(tail: Hashable, head: Hashable, data: Settings, names: dict[Hashable, str]) -> Branch:
    gain, event = data.get("gain", data.get("weight")), _text(data.get("event"))
    if isinstance(gain, str):
        source = Source(gain, f"<gain of {tail} -> {head}>")
        return Branch(names[tail], names[head], Written(parse_expression(source), Scope(source)), event=event)
    if gain is None or (value := exact(gain)) is None:
        hint = 'give it "gain": an expression, a number or text'
        raise ModelError(f"the edge {tail} -> {head} has no usable gain", hint=hint)
    return Branch(names[tail], names[head], gain=value, event=event)


def _make_symbols_plain(branches: list[Branch]) -> dict[sp.Symbol, sp.Symbol]:
    """Put the gains in symbols that text can name, with no assumptions or Greek letters. Return each one's original."""
    gains = {branch.gain for branch in branches} - {None}
    plain = {symbol: sp.Symbol(canonical(symbol.name)) for gain in gains for symbol in symbols_in(gain)}
    if len(set(plain.values())) < len(plain):
        raise ModelError("two different symbols in the gains have the same name", hint="give them the same assumptions")
    changed = {own: symbol for own, symbol in plain.items() if own != symbol}
    new_gains = {gain: substitute(gain, changed) for gain in gains}
    for branch in branches:
        branch.gain = new_gains.get(branch.gain)
    return {symbol: own for own, symbol in plain.items()}


class NetworkReader(Reader):
    """Reads a network with one set of settings. It declares no name, so every symbol is a parameter."""

    def __init__(self, network: Network, settings: Settings) -> None:
        self._network = network
        super().__init__("<graph>", settings)

    def _read(self) -> None:
        model, network = self.model, self._network
        model.title, model.states, model.start = network.title, dict(network.states), network.start
        self._names.free |= dict.fromkeys(network.symbols)
        self._set_free_symbols(declared=())
        for _ in self._passes():
            self._names.states = None
            model.branches = [Branch(b.source, b.target, gain=b.gain, event=b.event) for b in network.branches]
            for given, branch in zip(network.branches, model.branches):
                if given.written:
                    with self._faults.noting(*given.written):
                        branch.gain = self._builder.build(*given.written)
            self._read_results({})
