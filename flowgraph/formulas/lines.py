"""Fitting a formula on lines, by giving names to its longest parts."""

from collections.abc import Callable
from itertools import chain, count

import sympy as sp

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

LINE = 160  # characters
_PART_ROOM = LINE - len("let w10(s, t) = ")
_SHORTEST_PART = 24  # characters; naming less would hardly shorten a line
_MOST_UNSPLIT = 3  # terms or factors
_MOST_TO_FIT = 400  # subexpressions; a longer formula is for a machine, and printing it again and again is slow

NamePart = Callable[[sp.Expr, list[sp.Symbol]], sp.Expr]  # the name of a part, as a function of these variables


def fitted(value: sp.Expr, room: int, name_part: NamePart, variables: tuple[sp.Symbol, ...]) -> sp.Expr:
    """Return a value that is written in so many characters, as far as naming its parts can make it.

    A part is a function of those of the `variables` that it holds.
    """
    while is_too_wide(value, room):
        excess = _width(value) - room
        binders = (
            x for x in outer_parts(value) if isinstance(x, Invert) or (isinstance(x, Integral) and _width(x) > room)
        )
        binder = max(binders, key=_preference, default=None)
        if binder is not None and (short := _with_shorter_body(binder, excess, name_part, variables)) != binder:
            value = substitute(value, {binder: short})
            continue
        parts = [part for part in _parts(value) if _width(part) >= _SHORTEST_PART]
        if not parts:
            break
        text = to_text(value)  # what stands twice is named first, and then the longest part that fits
        part = max(parts, key=lambda x: (text.count(to_text(x)) > 1, _width(x) <= _PART_ROOM, *_preference(x)))
        value = abbreviated(value, {part: _named(part, name_part, variables)})
    return value


def is_too_wide(value: sp.Expr, room: int) -> bool:
    """Whether a value passes so many characters, and is yet small enough to be fitted."""
    return size_of(value) <= _MOST_TO_FIT and _width(value) > room


def abbreviated(expr: sp.Expr, names: dict[sp.Expr, sp.Expr]) -> sp.Expr:
    """Put names for their values, also where a value is some of the terms of a sum or the factors of a product.

    What stands inside an integral or another node is left alone.

    >>> a, b, c, x = sp.symbols("a b c x")
    >>> abbreviated(c / (a + b + c), {a + b: x})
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


def _named(part: sp.Expr, name_part: NamePart, variables: tuple[sp.Symbol, ...]) -> sp.Expr:
    return name_part(fitted(part, _PART_ROOM, name_part, variables), [x for x in variables if x in symbols_in(part)])


def _width(value: sp.Expr) -> int:
    return len(to_text(value))


def _preference(part: sp.Expr) -> tuple[int, str]:
    return _width(part), to_text(part)


def _with_shorter_body(node: Binder, excess: int, name_part: NamePart, variables: tuple[sp.Symbol, ...]) -> sp.Expr:
    """Name parts of the body as functions of its variable."""
    label, taken = node.variable.label, {x.name for x in (*symbols_in(node), *variables)}
    inner = {part.variable.label for part in walk(node.body) if isinstance(part, Binder)}
    if label in inner:  # putting such a function back in its place would capture its argument
        other = _free_label(taken | inner)
        body, variable = node.opened()
        renamed = node.over(relabelled(body, lambda own: other if own == label else own), variable, *node.args[2:])
        short = _with_shorter_body(renamed, excess, name_part, variables)
        return node if short == renamed else short
    x = s if isinstance(node, Invert) else sp.Symbol(label if label not in taken else _free_label(taken | inner))
    body = substitute(node.body, {node.variable: x})
    variables = tuple(dict.fromkeys([*variables, x]))
    if isinstance(body, Integral) and _width(body) >= _SHORTEST_PART:
        short = _named(body, name_part, variables)
    else:
        short = fitted(body, _width(body) - excess, name_part, variables)
    variable = sp.Dummy(label)
    return node if short == body else node.over(substitute(short, {x: variable}), variable, *node.args[2:])


def _free_label(taken: set[str]) -> str:
    return next(label for label in chain("uvxyz", (f"u{k}" for k in count(1))) if label not in taken)


def relabelled(expr: sp.Expr, new_label: Callable[[str], str]) -> sp.Expr:
    """Return an expression with other letters for its bound variables."""

    def rule(node: sp.Basic) -> sp.Basic:
        if not isinstance(node, Binder) or (label := new_label(node.variable.label)) == node.variable.label:
            return node
        variable = sp.Dummy(label)
        return node.over(substitute(node.body, {node.variable: variable}), variable, *node.args[2:])

    return rewrite(expr, rule)


def _parts(value: sp.Expr) -> list[sp.Expr]:
    """Return the sums and integrals inside a value that can stand alone, or else half its terms or factors."""
    parts = [node for node in outer_parts(value) if node is not value and (node.is_Add or isinstance(node, Integral))]
    is_flat = value.is_Mul and all(_width(part) < _SHORTEST_PART for part in parts)
    if (value.is_Add or is_flat) and len(value.args) > _MOST_UNSPLIT:
        parts.append(value.func(*value.args[len(value.args) // 2 :]))
    elif value.is_Add and all(_width(part) < _SHORTEST_PART for part in parts):
        parts += value.args
    return parts
