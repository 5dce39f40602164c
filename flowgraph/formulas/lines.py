"""Fitting a formula on lines, by giving names to its longest parts."""

import re
from collections.abc import Callable, Mapping, Sequence
from itertools import chain, count
from typing import TypeAlias

import sympy as sp
from sympy.core.function import AppliedUndef

from flowgraph.expressions import (
    Binder,
    Integral,
    Invert,
    Node,
    outer_parts,
    rewrite,
    s,
    size_of,
    substitute,
    symbols_in,
    to_text,
    walk,
)

Definition: TypeAlias = tuple[sp.Expr, sp.Expr]  # a symbol or a function of some variables, and its value
Variables: TypeAlias = Sequence[sp.Symbol]

LINE = 160  # characters
_MOST_UNSPLIT = 3  # terms or factors
_MOST_TO_FIT = 400  # subexpressions; a longer formula is for a machine, and printing it again and again is slow


class LineFitter:
    """Names one part of a formula after another until it fits. `name_part` gives a part's name, in these variables.

    This class measures text, in characters. `display/fitting.py` has a subclass that measures LaTeX.
    """

    part_room: float = LINE - len("let w10(s, t) = ")
    shortest_part: float = 24  # naming less would hardly shorten a line

    def __init__(self, name_part: Callable[[sp.Expr, list[sp.Symbol]], sp.Expr]) -> None:
        self._name_part = name_part

    def fit(self, value: sp.Expr, room: float, variables: Variables) -> sp.Expr:
        """Return a value that is no wider than the room, as far as naming its parts can make it.

        A part is a function of those of the `variables` that it holds.
        """
        while self.is_too_wide(value, room):
            excess = self.width(value) - room
            binder = max(self._binders_to_shorten(value, room), key=self._size, default=None)
            if binder is not None and (short := self._with_shorter_body(binder, excess, variables)) != binder:
                value = substitute(value, {binder: short})
            elif (part := self._next_part(value)) is not None:
                value = self._abbreviate(value, part, variables)
            else:
                break
        return value

    def width(self, value: sp.Expr) -> float:
        return len(to_text(value))

    def is_too_wide(self, value: sp.Expr, room: float) -> bool:
        return is_too_wide(value, room)

    def _size(self, part: sp.Expr) -> tuple[float, str]:
        return self.width(part), to_text(part)

    def _binders_to_shorten(self, value: sp.Expr, room: float) -> list[Binder]:
        parts = outer_parts(value)
        return [x for x in parts if isinstance(x, Invert) or (isinstance(x, Integral) and self.width(x) > room)]

    def _next_part(self, value: sp.Expr) -> sp.Expr | None:
        """Return a sum or an integral that stands twice, or else the longest part that fits on a line of its own."""
        parts = [x for x in outer_parts(value) if x is not value and (x.is_Add or isinstance(x, Integral))]
        are_short = all(self.width(part) < self.shortest_part for part in parts)
        if (value.is_Add or (value.is_Mul and are_short)) and len(value.args) > _MOST_UNSPLIT:
            parts.append(value.func(*value.args[len(value.args) // 2 :]))
        elif value.is_Add and are_short:
            parts += value.args
        text = to_text(value)
        return max(
            (part for part in parts if self.width(part) >= self.shortest_part),
            key=lambda part: (text.count(to_text(part)) > 1, self.width(part) <= self.part_room, self._size(part)),
            default=None,
        )

    def _abbreviate(self, value: sp.Expr, part: sp.Expr, variables: Variables) -> sp.Expr:
        return abbreviate(value, {part: self._name_of(part, variables)})

    def _name_of(self, part: sp.Expr, variables: Variables) -> sp.Expr:
        arguments = [x for x in variables if x in symbols_in(part)]
        return self._name_part(self.fit(part, self.part_room, variables), arguments)

    def _with_shorter_body(self, node: Binder, excess: float, variables: Variables) -> sp.Expr:
        """Return the node with parts of its body named, as functions of its variable."""
        label, taken = node.variable.label, {x.name for x in (*symbols_in(node), *variables)}
        inner = {part.variable.label for part in walk(node.body) if isinstance(part, Binder)}
        if label in inner:  # putting such a function back in its place would capture its argument
            other = _free_label(taken | inner)
            body, variable = node.opened()
            body = relabel_bound(body, lambda own: other if own == label else own)
            renamed = node.over(body, variable, *node.args[2:])
            short = self._with_shorter_body(renamed, excess, variables)
            return node if short == renamed else short
        if isinstance(node, Invert) and s not in symbols_in(node.body):
            x = s
        else:
            x = sp.Symbol(label if label not in taken else _free_label(taken | inner))
        body = substitute(node.body, {node.variable: x})
        short = self._fit_body(body, self.width(body) - excess, x, variables)
        variable = sp.Dummy(label)
        return node if short == body else node.over(substitute(short, {x: variable}), variable, *node.args[2:])

    def _fit_body(self, body: sp.Expr, room: float, x: sp.Symbol, variables: Variables) -> sp.Expr:
        variables = list(dict.fromkeys([*variables, x]))
        if isinstance(body, Integral) and self.width(body) >= self.shortest_part:
            return self._name_of(body, variables)
        return self.fit(body, room, variables)


def is_too_wide(value: sp.Expr, room: float) -> bool:
    """Whether a value passes so many characters, and is yet small enough to be fitted."""
    return size_of(value) <= _MOST_TO_FIT and len(to_text(value)) > room


def is_part(name: sp.Expr) -> bool:
    """Whether a name is one of w1, w2, ..., which stand for the parts of long lines."""
    return re.fullmatch(r"w\d+", name.name) is not None


def expand_names(expr: sp.Expr, definitions: Mapping[str, Definition]) -> sp.Expr:
    """Return an expression with the values of these definitions in place of their names."""

    def expand(node: sp.Basic) -> sp.Basic:
        if not (isinstance(node, (sp.Symbol, AppliedUndef)) and node.name in definitions):
            return node
        head, body = definitions[node.name]
        return substitute(body, {x: at for x, at in zip(head.args, node.args) if x != at})

    return rewrite(expr, expand) if definitions else expr


def abbreviate(expr: sp.Expr, names: dict[sp.Expr, sp.Expr]) -> sp.Expr:
    """Return an expression with names for their values, also for some terms of a sum or factors of a product.

    What stands inside an integral or another node is left alone.

    >>> a, b, c, x = sp.symbols("a b c x")
    >>> abbreviate(c / (a + b + c), {a + b: x})
    c/(c + x)
    """
    spread = sorted((value for value in names if value.is_Add or value.is_Mul), key=size_of, reverse=True)
    done = dict(names)

    def visit(node: sp.Expr) -> sp.Expr:
        if node not in done:
            args = [] if isinstance(node, Node) else list(node.args)
            for value in spread:
                if value.func is node.func and set(value.args) <= set(args):
                    args = [names[value], *(arg for arg in args if arg not in value.args)]
            new = [visit(arg) for arg in args]
            done[node] = node.func(*new) if new and tuple(new) != node.args else node
        return done[node]

    return visit(expr) if names else expr


def relabel_bound(expr: sp.Expr, new_label: Callable[[str], str]) -> sp.Expr:
    """Return an expression with other letters for its bound variables."""

    def rule(node: sp.Basic) -> sp.Basic:
        if not isinstance(node, Binder) or (label := new_label(node.variable.label)) == node.variable.label:
            return node
        variable = sp.Dummy(label)
        return node.over(substitute(node.body, {node.variable: variable}), variable, *node.args[2:])

    return rewrite(expr, rule)


def _free_label(taken: set[str]) -> str:
    return next(label for label in chain("uvxyz", (f"u{k}" for k in count(1))) if label not in taken)
