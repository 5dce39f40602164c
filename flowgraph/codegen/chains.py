"""A small Markov chain's measure as a call of `numeric.engines.small_chain`, from the traits of the measure."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import sympy as sp

from flowgraph.expressions import Measure
from flowgraph.expressions.names import fresh
from flowgraph.language import Declarations
from flowgraph.measures import RATE, Earning, Meaning
from flowgraph.numeric.engines.questions import Watch
from flowgraph.numeric.engines.transitions import TransitionTable
from flowgraph.table import subject_of


class ChainReward(NamedTuple):
    """The arguments of `mean_reward`."""

    arrows: list[tuple[str, str, sp.Expr]]
    start: Mapping[str, sp.Expr]
    rewards: Mapping[str, sp.Expr]
    time: sp.Expr
    options: Mapping[str, int]


def chain_reward(node: Measure, model: Declarations, table: TransitionTable[sp.Expr]) -> ChainReward:
    """Return the measure as a reward on its table, which `flowgraph.plan.small_chain` has made."""
    (earning, is_total), is_first = node.kind.mean_of or RATE, node.kind.watch is Watch.FIRST
    if (discount := node.given(Meaning.DISCOUNT)) not in (None, 0):
        table = table.discounted(discount)
    names: list[str] = []
    for name in table.states:
        names.append(fresh(name, names))
    occurred = fresh(node.question.subject, names)  # apart from the end, to which `until` leads too
    arrows = [
        (names[arrow.source], occurred if is_first and arrow.is_hit else names[arrow.target], sp.S(arrow.weight))
        for arrow in table.transitions
    ]
    order = int(node.given(Meaning.ORDER) or 1)
    rewards: dict[str, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    if earning is Earning.AFTER:
        rewards[occurred] = sp.S.One
    elif earning is Earning.BEFORE:  # E[T^k] is the integral of k t^(k - 1) P(T > t)
        rewards |= dict.fromkeys(names, sp.Integer(order))
    elif node.kind.watch is not Watch.INSIDE:
        for arrow in (arrow for arrow in table.transitions if arrow.is_hit):
            rewards[names[arrow.source]] += arrow.hits * arrow.weight
    else:
        subject = subject_of(model, node.question, is_exact=True)
        written = dict(subject.reward) if node.kind.has_reward and isinstance(subject.reward, tuple) else {}
        for state, is_inside in enumerate(table.states.among(subject.states).tolist()):
            rewards[names[state]] = sp.S(written.get(table.states.written(state), int(is_inside)))
    options = {
        "is_total": is_total,
        "power": 0 if node.given(Meaning.ORDER) is None else order - (earning is Earning.BEFORE),
        "is_causal": any(argument.may_be_negative for argument in node.kind.arguments),
    }
    met = {state for arrow in arrows for state in arrow[:2]}.union(names[state] for state in table.start)
    return ChainReward(
        arrows,
        {names[state]: sp.S(probability) for state, probability in table.start.items()},
        {name: reward for name, reward in rewards.items() if reward != 0 and name in met},
        sp.oo if (time := node.given(Meaning.TIME)) is None else time,
        {name: value for name, value in options.items() if value},
    )
