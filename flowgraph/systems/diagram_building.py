"""A circuit as decision diagrams, one for each module, which the library OxiDD builds.

OxiDD's diagrams are binary. So a variable with many outcomes is a few bits that stand together, and each value of the
whole is one more bit below all others. Arithmetic lists the partial results that it can have after each input, and then
chooses among them from the last input back to the first.

The order of the variables decides the size, and no rule for it suits all trees. Three depth-first orders are therefore
tried under a growing budget of nodes.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import reduce
from operator import and_, or_
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple, TypeAlias

import numpy as np
from oxidd.bdd import BDDFunction, BDDManager
from oxidd.util import DDMemoryError

from flowgraph.errors import SolveLimitError
from flowgraph.numeric.independent.diagram import DiagramModule
from flowgraph.systems.circuit import (
    NO_VALUE,
    ArithmeticNode,
    CircuitNode,
    ExactValue,
    LogicNode,
    VariableNode,
    in_order,
    split_into_modules,
)

# Each round has a budget of nodes, and a number of orders that it tries: those that came furthest in the round before.
# A million nodes take about half a second and 50 MB.
_ROUNDS = ((2**17, 3), (2**19, 3), (2**21, 3), (24_000_000, 2))
_ORDERS = (-1, 1, 0)  # of a gate's inputs, as a factor on their size: the largest first, the smallest, or as written
_NODES_PER_CACHED = 8  # for each entry in OxiDD's cache of results; a larger cache costs more to clear than it saves
_ROOM = 1.1  # OxiDD collects garbage when it is nearly full, at a moment of its own choosing, which this forestalls
_MOST_STEPS = 3_000_000  # of arithmetic, each from a partial result with a value: some seconds of work
_STEP_COSTS, _IRRATIONAL_COST = {int: 1, tuple: 1, type(None): 1, Fraction: 4}, 400  # in steps, by the type of a number

_Then: TypeAlias = Callable[[ExactValue], BDDFunction]
_Layered: TypeAlias = tuple[DiagramModule, list[ExactValue]]  # with the values at its ends


class NoValue(Exception):
    """The expression has no value for some outcomes."""


class _OverBudget(Exception):
    """A diagram has too many nodes in this order."""


def _too_large(reason: str) -> SolveLimitError:
    hint = "simulate can estimate a result, with no diagram"
    return SolveLimitError(f"the decision diagram is too large, since {reason}", hint=hint)


def build_diagrams(top: CircuitNode, variables: int) -> tuple[list[DiagramModule], list[ExactValue]]:
    """Return the diagrams of a circuit's modules, and the values at the ends of the last, which is the whole."""
    modules = split_into_modules(top, variables)
    waiting = sorted(modules, key=lambda module: sum(1 for _ in in_order(module)))
    built: dict[CircuitNode, _Layered] = {}
    progress = dict.fromkeys(_ORDERS, 0)
    for budget, tried in _ROUNDS:
        for order in sorted(progress, key=lambda order: -progress[order])[:tried]:
            found, progress[order] = _attempt(waiting, order, budget)
            built |= dict(zip(waiting, found))
            if not (waiting := waiting[len(found) :]):
                return [built[module][0] for module in modules], built[top][1]
    raise _too_large(f"it takes more than {budget:,} nodes in each order of the parts that was tried")


def _attempt(modules: Sequence[CircuitNode], order: int, budget: int) -> tuple[list[_Layered], int]:
    """Return the first modules, as far as the budget goes, and how many gates of the last one were built."""
    manager = BDDManager(int(_ROOM * budget), budget // _NODES_PER_CACHED, 1)
    builders, functions = [], []
    with suppress(DDMemoryError, _OverBudget):
        for module in modules:
            builders.append(_ModuleBuilder(manager, module, order))
            functions.append(builders[-1].build(budget))
    nodes, roots = _exported(manager, functions)
    return [_in_layers(own.codes, own.ends, nodes, root) for own, root in zip(builders, roots)], len(builders[-1].built)


class _Code(NamedTuple):
    """The bits of one variable. Outcomes that its module cannot tell apart have the same number."""

    bits: range
    numbers: list[int]  # for each outcome
    examples: list[int]  # an outcome for each number


class _PartialResults(NamedTuple):
    inputs: list[CircuitNode]  # in the order in which they are taken
    steps: list[dict[Hashable, dict[ExactValue, Hashable]]]  # what each makes of each partial result, by its value
    final: dict[Hashable, ExactValue]


class _ModuleBuilder:
    """`codes` are by variable in the order of their bits, `ends` has each value's bit, and `built` each condition."""

    def __init__(self, manager: BDDManager, module: CircuitNode, order: int) -> None:
        self._manager, self._nodes, self._steps = manager, list(in_order(module)), 0
        sizes: dict[CircuitNode, int] = {}
        for node in self._nodes:
            sizes[node] = sum(sizes[own] for own in node.inputs) or 1
        leaves = defaultdict(list)
        for node in in_order(module, key=lambda node: order * sizes[node]):
            if isinstance(node, VariableNode):
                leaves[node.variable].append(node)
        self.codes = {variable: self._code(own) for variable, own in leaves.items()}
        self.ends: dict[ExactValue, int] = {}
        self.built: dict[CircuitNode, BDDFunction] = {}
        self._first_bit: dict[CircuitNode, int] = {x: self.codes[k].bits.start for k in leaves for x in leaves[k]}
        self._partial_results: dict[CircuitNode, _PartialResults] = {}
        self._chosen: dict[tuple[CircuitNode, tuple[BDDFunction, ...]], BDDFunction] = {}

    def _code(self, leaves: Sequence[VariableNode]) -> _Code:
        rows = list(zip(*(leaf.values for leaf in leaves)))
        examples = {row: outcome for outcome, row in enumerate(rows)}
        numbers = {row: number for number, row in enumerate(examples)}
        bits = self._manager.add_vars((len(examples) - 1).bit_length())
        return _Code(bits, [numbers[row] for row in rows], list(examples.values()))

    def build(self, budget: int) -> BDDFunction:
        for node in self._nodes:
            if node.inputs:
                self._first_bit[node] = min(self._first_bit[own] for own in node.inputs)
            if isinstance(node, ArithmeticNode):
                self._partial_results[node] = self._list_partial_results(node)
            if node.is_condition:
                self.built[node] = self._logic(node) if isinstance(node, LogicNode) else self._cases(node, self._truth)
            if self._manager.approx_num_inner_nodes() > budget:
                raise _OverBudget
        return self.built[node] if node.is_condition else self._cases(node, self._end)

    def _end(self, value: ExactValue) -> BDDFunction:
        if value not in self.ends:
            (self.ends[value],) = self._manager.add_vars(1)
        return self._manager.var(self.ends[value])

    def _truth(self, value: ExactValue) -> BDDFunction:
        return self._end(value) if value is NO_VALUE else self._manager.true() if value else self._manager.false()

    def _logic(self, node: LogicNode) -> BDDFunction:
        # From the last variable up, a single event costs one node. In the other order it would cost a copy of all.
        inputs = sorted((self.built[own] for own in node.inputs), key=lambda own: -(own.node_level() or 0))
        return ~inputs[0] if node.word == "not" else reduce(and_ if node.word == "and" else or_, inputs)

    def _values(self, node: CircuitNode) -> Sequence[ExactValue]:
        """Return the values that a node may have."""
        if node in self.built:
            return 0, 1
        own = node.values if isinstance(node, VariableNode) else self._partial_results[node].final.values()
        return list(dict.fromkeys(own))

    def _list_partial_results(self, node: ArithmeticNode) -> _PartialResults:
        inputs = node.inputs if node.is_ordered else sorted(node.inputs, key=self._first_bit.__getitem__)
        partial, steps = [node.start], []
        for values in map(self._values, inputs):
            kinds = {type(value) for value in (*values, partial[-1])}
            self._spend(len(partial) * len(values) * max(_STEP_COSTS.get(kind, _IRRATIONAL_COST) for kind in kinds))
            steps.append({earlier: {value: node.step(earlier, value) for value in values} for earlier in partial})
            partial = list(dict.fromkeys(later for row in steps[-1].values() for later in row.values()))
        return _PartialResults(inputs, steps, {last: node.finish(last) for last in partial})

    def _cases(self, node: CircuitNode, then: _Then) -> BDDFunction:
        """Return the function that is `then(v)` wherever the node has the value v."""
        if node in self.built:
            return self.built[node].ite(then(1), then(0))
        if isinstance(node, VariableNode):
            code = self.codes[node.variable]
            chosen = [then(node.values[outcome]) for outcome in code.examples]
            for bit in map(self._manager.var, reversed(code.bits)):
                chosen = [bit.ite(one, zero) for zero, one in zip(chosen[::2], [*chosen[1::2], chosen[-1]])]
            return chosen[0]
        inputs, steps, final = self._partial_results[node]
        later = {last: then(value) for last, value in final.items()}
        if (key := (node, tuple(later.values()))) not in self._chosen:
            for own, step in zip(reversed(inputs), reversed(steps)):
                self._spend(sum(map(len, step.values())))
                later = {
                    earlier: self._cases(own, {value: later[result] for value, result in row.items()}.__getitem__)
                    for earlier, row in step.items()
                }
            (self._chosen[key],) = later.values()
        return self._chosen[key]

    def _spend(self, steps: int) -> None:
        self._steps += steps
        if self._steps > 2 * _MOST_STEPS:  # each is taken forwards and back
            raise _too_large("its arithmetic has too many partial results, as a sum of unrelated weights can")


class _BinaryNodes(NamedTuple):
    """By node, its bit and where it leads if that is 0 or 1. The nodes 0 and 1 are false and true."""

    bit: np.ndarray
    onward: np.ndarray


def _exported(manager: BDDManager, functions: Sequence[BDDFunction]) -> tuple[_BinaryNodes, list[int]]:
    """Return the nodes of some functions, and their roots. OxiDD writes a file far faster than Python walks them."""
    truths = [manager.false(), manager.true()]
    with TemporaryDirectory() as folder:
        manager.export_dddmp(path := Path(folder, "diagram"), [*truths, *functions], ascii=True)
        head, _, body = path.read_bytes().partition(b"\n.nodes\n")
    fields = {line.split()[0]: line.split()[1:] for line in head.splitlines()}
    bits, roots = (np.array(fields[name], np.int64) for name in (b".ids", b".rootids"))
    inner = body.removesuffix(b".end\n").split(b"\n", 2)[2]  # the first two lines are the ends
    _, place, one, zero = np.fromstring(inner, np.int64, sep=" ").reshape(-1, 4).T
    numbers = np.arange(-1, len(place) + 2)
    numbers[roots[:2]] = 0, 1
    onward = np.vstack([[(0, 0), (1, 1)], numbers[np.column_stack([zero, one])]])
    return _BinaryNodes(np.append([manager.num_vars()] * 2, bits[place]), onward), numbers[roots[2:]].tolist()


def _in_layers(
    codes: Mapping[int, _Code], end_bits: Mapping[ExactValue, int], nodes: _BinaryNodes, root: int
) -> _Layered:
    """Return the diagram in which one node reads all the bits of a variable, and the values at its ends."""
    waiting, layers = np.array([root]), []
    for variable, code in codes.items():
        is_due = nodes.bit[waiting] < code.bits.stop
        own = np.unique(waiting[is_due])
        onward = own[:, None]
        for bit in code.bits:
            onward = np.where(nodes.bit[onward][..., None] == bit, nodes.onward[onward], onward[..., None])
            onward = onward.reshape(len(own), 2 * onward.shape[1])
        layers.append((variable, own, onward[:, code.numbers]))
        waiting = np.concatenate([waiting[~is_due], layers[-1][2].ravel()])
    by_bit = {bit: value for value, bit in end_bits.items()}
    ends = np.unique(waiting) if waiting.max() > 1 else np.arange(2)
    values = [by_bit.get(int(nodes.bit[end]), end) for end in ends.tolist()]
    if any(value is NO_VALUE for value in values):
        raise NoValue
    old = np.concatenate([ends, *(own for _, own, _ in reversed(layers))])
    numbers = np.empty(len(nodes.bit), np.intp)
    numbers[old] = np.arange(len(old))
    renumbered = [(variable, numbers[onward]) for variable, _, onward in reversed(layers)]
    return DiagramModule(len(ends), int(numbers[root]), renumbered), values
