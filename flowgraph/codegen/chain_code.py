"""Code for an expression in the measures of a small Markov chain, which needs its rates and no engine.

Measures of the whole future are worked out in exact fractions, and so is any rational expression in them. Functions of
time are worked out in floats, so only their weighted sums are taken, where a loss of digits is plain to see.
"""

import textwrap
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import sympy as sp

from flowgraph.codegen.arithmetic import LIST_WIDTH, Code, listed
from flowgraph.codegen.chains import ChainReward, chain_reward
from flowgraph.codegen.direct import DirectBody, range_checks
from flowgraph.codegen.plain import is_rational_function
from flowgraph.codegen.program import Program
from flowgraph.codegen.spelling import sign_of
from flowgraph.errors import FlowgraphError
from flowgraph.expressions import Measure, Node, outer_parts, substitute, symbols_in, walk
from flowgraph.formulas.kernels import NoFormula
from flowgraph.numeric.direct import chains
from flowgraph.numeric.engines.phases import TooManyPhases

_LONGEST_NAME = 16  # characters; if a state has a longer name, they are all numbered


class ByChain(NamedTuple):
    """An expression in which symbols stand for rewards. If it is `in_time`, it is a weighted sum of them."""

    value: sp.Expr
    rewards: dict[sp.Symbol, ChainReward]
    in_time: bool

    def symbols(self) -> set[sp.Symbol]:
        """Return the symbols from which the value is worked out."""
        parts = [self.value, *(reward.time for reward in self.rewards.values() if reward.time is not None)]
        parts += [rate for reward in self.rewards.values() for row in reward.rates.values() for rate in row.values()]
        return symbols_in(sp.Tuple(*parts))

    def subtracts(self) -> bool:
        return sign_of(self.value, self.value.free_symbols) is None

    def is_safe(self) -> bool:
        """Whether it neither cancels nor divides by 0, with any values that the chain allows."""
        rates = {x for reward in self.rewards.values() for x in reward.validity.positives}
        divides = any(node.is_Pow and node.exp.is_negative for node in walk(self.value))
        return not divides and (self.value.is_Mul or sign_of(self.value, {*self.rewards, *rates}) is not None)


def by_chain(expr: sp.Expr, program: Program, *, prefers_floats: bool = False) -> ByChain | None:
    """Return a prepared expression in terms of rewards, if it can be had from the chain alone.

    If it `prefers_floats`, the whole future is a curve's value at t = inf wherever that needs no subtraction.
    """
    variances = (node for node in _nodes(expr) if isinstance(node, Measure) and node.question.kind == "variance")
    expr = substitute(expr, {x: x.about("moment", sp.Integer(2)) - x.about("mean") ** 2 for x in variances})
    names = {node: sp.Dummy() for node in _nodes(expr)}
    if program.method or not names or not all(isinstance(node, Measure) for node in names):
        return None
    try:
        rewards = {name: chain_reward(node, program.model) for node, name in names.items()}
    except (NoFormula, FlowgraphError, TooManyPhases):
        return None
    if not is_rational_function(value := substitute(expr, names)):
        return None
    if any(reward.time is not None for reward in rewards.values()):
        return _as_sum(value, rewards)
    if prefers_floats and (found := _as_sum(value, rewards)) and not found.subtracts():
        return found
    return ByChain(value, rewards, in_time=False)


def _nodes(expr: sp.Expr) -> list[sp.Expr]:
    return [node for node in outer_parts(expr) if isinstance(node, Node)]


def _as_sum(value: sp.Expr, rewards: dict[sp.Symbol, ChainReward]) -> ByChain | None:
    """Write a weighted sum of curves with rewards of one sign, and with the complement in place of 1 minus a chance."""
    weights = {name: value.diff(name) for name in rewards}
    if any(weight.has(*rewards) for weight in weights.values()) or not all(x.suits_floats for x in rewards.values()):
        return None
    constant, total, parts = value.xreplace(dict.fromkeys(rewards, sp.S.Zero)), sp.S.Zero, {}
    for name, reward in rewards.items():
        weight, time = weights[name], sp.oo if reward.time is None else reward.time
        if sp.expand(constant + weight) == 0 and (others := reward.complement()):
            constant, weight, reward = sp.S.Zero, -weight, others
        gains, losses = sp.sift(reward.rewards.items(), lambda item: not item[1].is_negative, binary=True)
        if gains and losses and reward.summed:  # both may be infinite
            return None
        for sign, own in ((1, gains), (-1, losses)):
            if own or (sign == 1 and not losses):
                parts[part := sp.Dummy()] = replace(reward, rewards={i: sign * x for i, x in own}, time=time)
                total += sign * weight * part
    return ByChain(sp.expand_mul(total + constant), parts, in_time=True)


class ChainCode:
    """Writes one function's calls, and once for the module each function that gives a chain's rates."""

    def __init__(self, program: Program, own: Mapping[sp.Symbol, str], found: ByChain) -> None:
        self._program, self._own, self._found = program, own, found

    def statements(self, name: str) -> tuple[DirectBody, str]:
        """Return a body, and the code for the value. `name` is that of the output."""
        value, rewards, in_time = self._found
        calls = {symbol: self._from_start(reward) for symbol, reward in rewards.items()}
        body = DirectBody(self._program, {**self._own, **calls}, is_plain=in_time, has_decimals=in_time)
        if not in_time or self._found.is_safe():
            return body, body.text(value)
        terms = body.texts(sp.Add.make_args(value))
        return body, self._program.light(chains.warned_sum) + listed([repr(name), *terms], "()")

    def _text(self, expr: sp.Expr) -> str:
        return (_OneLine if expr.is_number else _Rate)(self._program, self._own).text(expr)

    def _time(self, reward: ChainReward) -> str:
        np = self._program.libraries["np"]
        time = f"{np}.inf" if reward.time == sp.oo else _OneLine(self._program, self._own).text(reward.time)
        return f"{np}.maximum({time}, 0)" if reward.is_causal else time

    def _from_start(self, reward: ChainReward) -> str:
        if len(reward.start) == 1:
            return self._call(reward, *reward.start)
        terms = (f"({self._text(chance)}) * {self._call(reward, state)}" for state, chance in reward.start.items())
        return f"({' + '.join(terms)})"

    def _call(self, reward: ChainReward, start: str) -> str:
        light, states = self._program.light, list(dict.fromkeys([start, *reward.rates]))
        is_brief = max(map(len, states)) <= _LONGEST_NAME
        names = {state: repr(state if is_brief else f"S{k}") for k, state in enumerate(states)}
        words = [self._chain(reward, names, is_brief=is_brief), self._by_state(reward.rewards, names)]
        ends = f"({', '.join(names[state] for state in reward.ends)}{',' * (len(reward.ends) == 1)})"
        if reward.order > 1:
            return f"{light(chains.moment)}({reward.order}, {', '.join(words)}, {ends})"
        words += [] if reward.time is None else [self._time(reward)]
        words += [f"ends={ends}"] if reward.ends else []
        if reward.time is None:
            return f"{light(chains.for_ever)}({', '.join(words + ['per_time=True'] * (not reward.summed))})"
        return f"{light(chains.at_time)}({', '.join(words + ['summed=True'] * reward.summed)})"

    def _by_state(self, values: Mapping[str, sp.Expr], names: Mapping[str, str]) -> str:
        return "{" + ", ".join(f"{names[state]}: {self._text(value)}" for state, value in values.items()) + "}"

    def _chain(self, reward: ChainReward, names: Mapping[str, str], *, is_brief: bool) -> str:
        """Return a call of the function that checks the parameters and gives the rates."""
        rates = [rate for row in reward.rates.values() for rate in row.values()]
        used = symbols_in(sp.Tuple(*rates, *(value for value, _ in reward.validity.limits)))
        own = {symbol: name for symbol, name in self._own.items() if symbol in used}
        rows = {state: f"{name}: {self._by_state(reward.rates[state], names)}" for state, name in names.items()}
        table = "{" + ", ".join(rows.values()) + "}"
        if len(table) > LIST_WIDTH or not is_brief:
            lines = (f"    {row}," + ("" if is_brief else f"  # {state!r}") for state, row in rows.items())
            table = "\n".join(["{", *lines, "}"])
        body = "\n".join([*range_checks(_Rate(self._program, own), reward.validity), f"return {table}"])
        arguments = f"({', '.join(own.values())})"
        return self._program.shared_function("rates", f"{arguments}:\n{textwrap.indent(body, '    ')}") + arguments


class _OneLine(DirectBody):
    """An expression with no statements before it."""

    def __init__(self, program: Program, own: Mapping[sp.Symbol, str], *, has_decimals: bool = True) -> None:
        super().__init__(program, own, is_plain=True, has_decimals=has_decimals)

    def named(self, code: Code, expr: sp.Basic | None = None) -> Code:
        return code


class _Rate(_OneLine):
    """It serves for floats and fractions. Where it subtracts, it reads 0.1 as one tenth, as `solve` does."""

    def __init__(self, program: Program, own: Mapping[sp.Symbol, str], *, is_exact: bool = False) -> None:
        super().__init__(program, own, has_decimals=False)
        self._is_exact = is_exact

    def special(self, expr: sp.Basic) -> Code | None:
        if expr.is_Add and not self._is_exact and sign_of(expr, self.own) is None:
            exact = {x: self._made(name).text for x, name in self.own.items() if x in expr.free_symbols}
            return _Rate(self.program, exact, is_exact=True).code(expr)
        return None

    def _made(self, literal: str) -> Code:
        return Code(f"{self.program.light(chains.as_written)}({literal})")
