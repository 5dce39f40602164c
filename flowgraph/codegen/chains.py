"""A small Markov chain's measures as rewards on its rates, in the terms of `numeric.direct.chains`."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import networkx as nx
import sympy as sp

from flowgraph.codegen.closed import has_small_table
from flowgraph.codegen.plain import is_rational_function
from flowgraph.codegen.validity import Validity
from flowgraph.expressions import Measure
from flowgraph.expressions.names import fresh
from flowgraph.formulas.derivation import ClockFormulas
from flowgraph.formulas.kernels import NoFormula
from flowgraph.language import Declarations
from flowgraph.measures import Meaning
from flowgraph.numeric.engines.phases import expanded
from flowgraph.numeric.engines.questions import Subject, Watch
from flowgraph.numeric.engines.states import END_NAME
from flowgraph.numeric.engines.transitions import TransitionTable
from flowgraph.table import subject_of

_MOST_STATES = 49  # as many as a formula is sought for
_MOST_STATES_IN_TIME = 10  # each time takes its own matrix, so beyond this an engine is far quicker
_LEFT = "discounted"  # the state that a discount leads to

Rates: TypeAlias = dict[str, dict[str, sp.Expr]]


class _Arrow(NamedTuple):
    source: str
    target: str
    rate: sp.Expr
    hits: int


@dataclass(frozen=True)
class ChainReward:
    """The mean reward of a chain: at the `time`, or `summed` up to it. With no time, it is over the whole future.

    There it is the long-run average unless it is summed, and the sum of an `order` above 1 is a moment.
    """

    rates: Rates
    start: dict[str, sp.Expr]
    validity: Validity
    rewards: dict[str, sp.Expr]
    ends: tuple[str, ...] = ()
    time: sp.Expr | None = None
    summed: bool = False
    order: int = 1
    is_causal: bool = False  # a negative time counts as 0

    @property
    def suits_floats(self) -> bool:
        is_plain = self.time in (None, sp.oo) or is_rational_function(self.time)
        return is_plain and self.order == 1 and len(self.rates) <= _MOST_STATES_IN_TIME

    def complement(self) -> "ChainReward | None":
        """Return 1 minus a chance, which is the chance of the other states."""
        if self.summed or set(self.rewards.values()) - {1}:
            return None
        return replace(self, rewards={state: sp.S.One for state in self.rates if state not in self.rewards})


def chain_reward(node: Measure, model: Declarations) -> ChainReward:
    """Return the measure as a reward. Raise `NoFormula` if it is none, or if the model is no small Markov chain."""
    if not model.has_clocks or not has_small_table(node, model):
        raise NoFormula("it is no small chain")
    given = {argument.meaning: value for argument, value in zip(node.kind.arguments, node.arguments)}
    time = None if node.is_whole_future else given.get(Meaning.TIME)
    subject, validity = subject_of(model, node.question, is_exact=True), Validity(model)
    validity.add_chain(node)
    table = _table(node, model, subject)
    if not validity.is_complete or len(table.states) > _MOST_STATES:
        raise NoFormula("it is no small chain")
    names: list[str] = []
    for name in table.states:
        names.append(fresh(name, names))
    arrows = [_Arrow(names[a.source], names[a.target], sp.S(a.weight), a.hits) for a in table.transitions]
    start = {names[state]: sp.S(chance) for state, chance in table.start.items()}
    earned = _earned(node, subject, table, names, arrows)
    ends: tuple[str, ...] = ()
    if node.kind.watch is Watch.FIRST:
        arrows, ends = _ended(arrows, start, fresh(END_NAME, names))
    elif (discount := given.get(Meaning.DISCOUNT, 0)) != 0:
        arrows += [_Arrow(name, fresh(_LEFT, names), discount, 0) for name in names]
    if not all(map(is_rational_function, [*(a.rate for a in arrows), *start.values()])) or given.get(Meaning.AGE):
        raise NoFormula("fractions cannot hold its rates")
    chain = ChainReward(_rates(names, arrows), start, validity, earned, ends, time)
    return _as_kind(chain, node)


def _table(node: Measure, model: Declarations, subject: Subject) -> TransitionTable[sp.Expr]:
    """Return the whole chain if there is one, so that measures share it, and else the chain up to the first passage."""
    clocks, is_first = ClockFormulas(model, node.bindings), node.kind.watch is Watch.FIRST
    phases = {clock: found for clock, law in clocks.laws.items() if (found := law.phases())}
    if clocks.written.keep is None and not (is_first and clocks.written.split_start(subject)[0]):
        for stop in (False, True) if is_first else (False,):
            if not (table := expanded(clocks.written.about(subject, stop=stop), phases)).running_clocks:
                return table
    raise NoFormula("it is no Markov chain")


def _earned(
    node: Measure, subject: Subject, table: TransitionTable[sp.Expr], names: list[str], arrows: list[_Arrow]
) -> dict[str, sp.Expr]:
    """Return what each state earns: its reward, 1 if it is watched, or the rate of the occurrences from it."""
    if node.kind.has_reward:
        rewards = dict(subject.reward) if isinstance(subject.reward, tuple) else {}
        values = [sp.S(rewards.get(table.states.written(state), 0)) for state in range(len(names))]
    elif node.kind.watch is Watch.STAY:
        values = [sp.S(int(is_inside)) for is_inside in table.states.among(subject.states)]
    else:
        most = 1 if node.kind.watch is Watch.FIRST else sp.oo
        values = [sp.Add(*(min(a.hits, most) * a.rate for a in arrows if a.source == name)) for name in names]
    return {name: value for name, value in zip(names, values) if value != 0}


def _ended(arrows: list[_Arrow], start: dict[str, sp.Expr], end: str) -> tuple[list[_Arrow], tuple[str, ...]]:
    """Return the states that only the first occurrence enters. If the chain has none, the occurrences lead to `end`."""
    ends = tuple(dict.fromkeys(arrow.target for arrow in arrows if arrow.hits))
    if set(ends).isdisjoint(_reached(start, [(arrow.source, arrow.target) for arrow in arrows if not arrow.hits])):
        return arrows, ends
    return [arrow._replace(target=end) if arrow.hits else arrow for arrow in arrows], (end,)


def _reached(start: Collection[str], moves: Iterable[tuple[str, str]]) -> set[str]:
    graph = nx.DiGraph(moves)
    graph.add_nodes_from(start)
    return set(start).union(*(nx.descendants(graph, state) for state in start))


def _rates(names: list[str], arrows: list[_Arrow]) -> Rates:
    rates: Rates = {name: {} for name in (*names, *(arrow.target for arrow in arrows))}
    for source, target, rate, _ in arrows:
        if source != target:
            rates[source][target] = rates[source].get(target, 0) + rate
    return rates


def _as_kind(chain: ChainReward, node: Measure) -> ChainReward:
    reached = _reached(chain.start, [(i, j) for i, row in chain.rates.items() for j in row if j not in chain.ends])
    before = {state: sp.S.One for state in chain.rates if state in reached}
    match node.question.kind:
        case "prob" | "average" | "frequency":
            return chain
        case "time_in" | "total" | "count":
            return replace(chain, summed=True)
        case "pdf":
            return replace(chain, rewards={state: rate for state, rate in chain.rewards.items() if state in before})
        case "cdf" | "reach":
            return replace(chain, rewards=dict.fromkeys(chain.ends, sp.S.One), is_causal=chain.time is not None)
        case "reliability":
            return replace(chain, rewards=before)
        case "mean" | "moment":
            return replace(chain, rewards=before, summed=True, order=int(node.arguments[0]) if node.arguments else 1)
    raise NoFormula(f"{node.question.kind} is no reward")
