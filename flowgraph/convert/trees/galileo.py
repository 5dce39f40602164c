"""Galileo's text as a dynamic fault tree, read as Storm reads it."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import networkx as nx

from flowgraph.convert.draft import one_expression
from flowgraph.convert.trees.text import NUMBER, number_text
from flowgraph.errors import ModelError, suggest
from flowgraph.language import Source
from flowgraph.language.cells import Field

EVENT, VOTE, PAND, POR, SPARE, DEPENDENCY, SEQ, MUTEX = "event", "vot", "pand", "por", "spare", "fdep", "seq", "mutex"
WITHOUT_OUTPUT = (DEPENDENCY, SEQ, MUTEX)

_TOKEN = re.compile(
    r'(?P<comment>//.*|/\*(?s:.*?)\*/)|(?P<open>/\*)|;|"[^"\n]*"|(?:\s*+=[ \t]*|(?!//|/\*)[^\s;"=])++|(?P<quote>")|\s+'
)
_KINDS = {kind: kind for kind in ("and", "or", PAND, POR, SPARE, *WITHOUT_OUTPUT)} | dict.fromkeys(
    ("csp", "wsp", "hsp"), SPARE
)
_PRIORITY = re.compile(r"(pand|por)(-incl|<=|-excl|<)")
_VOTE = re.compile(r"vot([0-9]{1,9})|([0-9]{1,9})of([0-9]{1,9})")
_LAWS = (("lambda",), ("lambda", "phases"), ("prob",), ("shape", "rate"), ("mean", "stddev"))
# Each of these changes the results unless it has this value.
_NOT_READ = {
    "cov": (1, "imperfect coverage", "state the uncovered failures with a pdep"),
    "res": (0, "restoration", "multiply lambda by the share of the failures that last"),
    "repl": (1, "replicated events", "write an event for each replica"),
}
_RANGES: dict[str, tuple[str, Callable[[float], bool]]] = {
    **dict.fromkeys(("lambda", "dorm", "repair"), ("be 0 or more", lambda x: x >= 0)),
    **dict.fromkeys(("shape", "rate", "stddev"), ("be above 0", lambda x: x > 0)),
    **dict.fromkeys(("prob", "pdep"), ("lie from 0 to 1", lambda x: 0 <= x <= 1)),
    "phases": ("be a whole number above 0", lambda x: x >= 1 and x.is_integer()),
    "mean": ("be a number", math.isfinite),
}


@dataclass(eq=False)
class TreeElement:
    """An event, a gate, a dependency or a restriction. `values` are in the notation of .sfg."""

    name: str
    kind: str
    origin: Field
    inputs: list["TreeElement"] = field(default_factory=list)
    values: dict[str, str] = field(default_factory=dict)
    word: str = ""  # for its kind, as it is written
    least: int = 0  # failed inputs of a voting gate, or failed copies
    copies: list[str] = field(default_factory=list)  # the alike events that it stands for
    is_strict: bool = False  # inputs that fail together are out of order


@dataclass
class DynamicTree:
    nodes: list[TreeElement]
    top: TreeElement
    parameters: list[str]
    graph: nx.DiGraph  # of the events and gates, with an edge from each input to its gate

    def of_kind(self, *kinds: str) -> list[TreeElement]:
        return [node for node in self.nodes if node.kind in kinds]

    def above(self, node: TreeElement) -> set[TreeElement]:
        """Return the node and all the gates that it feeds."""
        return {node, *nx.descendants(self.graph, node)}

    def below(self, node: TreeElement) -> set[TreeElement]:
        return {node, *nx.ancestors(self.graph, node)}

    def users(self, node: TreeElement) -> list[TreeElement]:
        """Return the spare gates that may use a node."""
        return [gate for gate in self.graph.successors(node) if gate.kind == SPARE]

    @cached_property
    def modules(self) -> dict[TreeElement, frozenset[TreeElement]]:
        """What is joined to each node through gates, up or down. A spare gate is not joined to its inputs."""
        joined = nx.subgraph_view(self.graph, filter_edge=lambda _, gate: gate.kind != SPARE)
        return {node: own for own in map(frozenset, nx.weakly_connected_components(joined)) for node in own}

    def is_watched(self, spare: TreeElement) -> bool:
        """Whether what goes on in a spare can matter after it has failed: to a dependency, a restriction or a gate."""
        inner = {node for own in self.modules[spare] for node in self.below(own)} - {spare}
        inputs = {
            own
            for node in self.of_kind(*WITHOUT_OUTPUT)
            for own in node.inputs[: 1 if node.kind == DEPENDENCY else None]
        }
        return any(node in inputs or len(self.users(node)) > 1 or self.top in self.modules[node] for node in inner)


def is_model(source: Source) -> bool:
    return bool(re.search(r'(^|;|\*/)[ \t]*toplevel[ \t]+("[^"\n]*"|[^\s;]+)[ \t]*(;|$)', source.text, re.M | re.I))


def read(source: Source, warn: Callable[[str], None]) -> DynamicTree:
    statements = list(_statements(source))
    tops, parameters = ([rest for head, *rest in statements if head.text.lower() == x] for x in ("toplevel", "param"))
    if not tops:
        raise ModelError(f"{source.file} does not name its top event", hint="add a line such as: toplevel System;")
    for words in (*tops, *parameters):
        if len(words) > 1:
            raise words[1].fault("one name is due here, and then ';'")
    if len(tops) > 1:
        raise tops[1][0].fault("the top event is named twice")
    symbols = list(dict.fromkeys(_name(words[0]) for words in parameters))
    nodes: dict[str, TreeElement] = {}
    mentions: dict[TreeElement, list[Field]] = {}
    for head, *words in statements:
        if head.text.lower() in ("toplevel", "param"):
            continue
        node = _node(head, words, symbols, warn)
        if (first := nodes.setdefault(node.name, node)) is not node:
            raise head.fault(f"'{node.name}' is defined twice", f"the first is in line {first.origin.place.line}")
        mentions[node] = [] if node.kind == EVENT else words[1:]

    def named(word: Field) -> TreeElement:
        if _name(word) not in nodes:
            raise word.fault(f"'{_name(word)}' is not defined", suggest(_name(word), nodes))
        return nodes[_name(word)]

    top = named(tops[0][0])
    for node, words in mentions.items():
        _connect(node, [(word, named(word)) for word in words], warn)
    if top.kind in (DEPENDENCY, MUTEX):
        raise tops[0][0].fault(f"'{top.name}' has no output, so it cannot be the top event")
    if top.kind == SEQ:  # Storm refuses this, and Galileo's own gate fails when all its inputs have
        nodes[f"{top.name} "] = TreeElement(f"{top.name}_order", SEQ, top.origin, top.inputs)
        top.kind = "and"
    return DynamicTree(list(nodes.values()), top, symbols, _graph(list(nodes.values())))


def _statements(source: Source) -> Iterator[list[Field]]:
    words: list[Field] = []
    for token in _TOKEN.finditer(source.text):
        word = Field(token[0], source, token.start())
        if token["open"] or token["quote"]:
            raise word.fault(f"this {'comment' if token['open'] else 'quotation'} is never closed")
        if word.text == ";" and words:
            _check_ends(words)
            yield words
            words = []
        elif not (token["comment"] or word.text.isspace() or word.text == ";"):
            words.append(word)
    if words:
        _check_ends(words)
        raise words[-1].fault("a ';' is due after this")


def _check_ends(words: list[Field]) -> None:
    """Refuse a statement that is cut short, or that runs on into the next one."""
    if len(words) == 1:
        raise words[0].fault(
            f"{words[0].text} needs more, such as a gate's kind or a rate", 'it reads: "A" lambda=0.5;'
        )
    for last, head, second in zip(words, words[1:], words[2:]):
        opens_line = "\n" in head.source.text[last.offset : head.offset]
        is_kind = (
            second.text in _KINDS or _VOTE.fullmatch(second.text) or ("=" in second.text and second.text[0] != '"')
        )
        if opens_line and ((is_kind and "=" not in head.text) or head.text == "toplevel"):
            raise last.fault("a ';' is due after this")


def _name(word: Field) -> str:
    if not (name := word.text.strip('"')).strip():
        raise word.fault("a name cannot be empty")
    return name


def _node(head: Field, words: list[Field], symbols: list[str], warn: Callable[[str], None]) -> TreeElement:
    word, count = words[0], len(words) - 1
    node, kind = TreeElement(_name(head), EVENT, head), word.text.lower()
    if kind in _KINDS:
        node.kind, node.word = _KINDS[kind], kind
    elif priority := _PRIORITY.fullmatch(kind):
        node.kind, node.is_strict = priority[1], priority[2] in ("-excl", "<")
    elif vote := _VOTE.fullmatch(kind):
        node.kind, node.least = VOTE, int(vote[1] or vote[2])
        if int(vote[3] or count) != count or not 0 < node.least <= count:
            raise word.fault(f"{word.text} does not fit the {count} inputs of '{node.name}'")
    elif re.match(r"pdep\s*=", kind):
        node.kind, node.values = DEPENDENCY, {"pdep": _value(word, symbols)}
    elif "=" in kind:
        node.values = _attributes(node, words, symbols, warn)
    elif "insp" in kind or kind in ("rdep", "ru"):
        hint = "convert the tree without it, and then use the blocks proof_tested and repairable"
        raise word.fault(f"'{word.text}' changes the results, and convert does not read maintenance", hint)
    else:
        raise word.fault(f"unknown kind of gate '{word.text}'", suggest(kind, _KINDS))
    return node


def _attributes(
    node: TreeElement, words: list[Field], symbols: list[str], warn: Callable[[str], None]
) -> dict[str, str]:
    values: dict[str, str] = {}
    for word in words:
        key, equals, _ = (piece.strip().lower() for piece in word.text.partition("="))
        if not equals or key not in (known := [*_RANGES.keys() - {"pdep"}, *_NOT_READ, "interval"]):
            raise word.fault(f"unknown attribute '{key}'", suggest(key, known) if equals else "it reads: lambda=0.5")
        if key in values:
            raise word.fault(f"'{key}' is given twice")
        values[key] = _value(word, symbols)
        if key in _NOT_READ and values[key] != str(_NOT_READ[key][0]):
            _, what, hint = _NOT_READ[key]
            raise word.fault(f"'{key}' changes the results, and convert does not read {what}", hint)
        if key == "interval":
            warn(word.place.describe("warning", "'interval' is left out, since only inspections use it"))
    if values.keys() & {key for law in _LAWS for key in law} not in map(set, _LAWS):
        hint = "give lambda, lambda and phases, prob, shape and rate, or mean and stddev"
        raise node.origin.fault(f"'{node.name}' does not state one law of failure", hint)
    return values


def _value(word: Field, symbols: list[str]) -> str:
    key, _, text = (piece.strip() for piece in word.text.partition("="))
    if NUMBER.fullmatch(text):
        due, holds = _RANGES.get(key.lower(), _RANGES["mean"])
        if not (math.isfinite(float(text)) and holds(float(text))):
            raise word.fault(f"'{key}' must {due}, but is {text}")
        return number_text(float(text))
    names = re.findall(r"(?<![\w.])[^\W\d]\w*", text)
    if not re.fullmatch(r"[\w.+\-*/^()]+", text) or not set(names) <= set(symbols):
        unknown = next((f"declare it with: param {name};" for name in names if name not in symbols), None)
        raise word.fault(f"'{text}' is not a number", "write a decimal point, as in 0.5" if "," in text else unknown)
    return one_expression(text, word, is_gain=False)


def _connect(node: TreeElement, inputs: list[tuple[Field, TreeElement]], warn: Callable[[str], None]) -> None:
    """Give a node its inputs. A dependency or a restriction has no output, so a gate drops it."""
    for position, (word, own) in enumerate(inputs):
        if node.kind == DEPENDENCY and position and own.kind != EVENT:
            raise word.fault(f"only a basic event can depend on a trigger, and '{own.name}' is not one")
        if own.kind not in WITHOUT_OUTPUT:
            if own in node.inputs and node.kind in (SPARE, SEQ, MUTEX):
                raise word.fault(f"'{own.name}' is an input of '{node.name}' twice")
            node.inputs.append(own)
        elif node.kind in WITHOUT_OUTPUT:
            raise word.fault(f"'{own.name}' has no output, so it cannot be an input of '{node.name}'")
        elif own.kind == SEQ:
            message = (
                f"'{own.name}' only restricts the order of failures, as in Storm, and is no input of '{node.name}'"
            )
            warn(word.place.describe("warning", message, "if it is meant to fail, put an 'and' of its inputs here"))
    due = 0 if node.kind == EVENT else 2 if node.kind == DEPENDENCY else max(node.least, 1)
    if len(node.inputs) < due:
        raise node.origin.fault(f"'{node.name}' needs {due} or more inputs that can fail, but has {len(node.inputs)}")


def _graph(nodes: list[TreeElement]) -> nx.DiGraph:
    graph = nx.DiGraph()
    graph.add_nodes_from(node for node in nodes if node.kind not in WITHOUT_OUTPUT)
    graph.add_edges_from((own, gate) for gate in list(graph) for own in gate.inputs)
    if not nx.is_directed_acyclic_graph(graph):
        circle = [gate for _, gate in nx.find_cycle(graph)][::-1]
        path = " -> ".join(gate.name for gate in (*circle, circle[0]))
        raise circle[0].origin.fault(f"the gate '{circle[0].name}' is its own input: {path}")
    return graph
