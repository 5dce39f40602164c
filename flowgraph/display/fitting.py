"""Fitting formulas to the width of a page, by giving names to their integrals and their long parts."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cache
from itertools import count

import sympy as sp
from sympy.core.function import AppliedUndef

from flowgraph.display.widths import PAGE, Extent, extent
from flowgraph.expressions import Binder, Integral, Invert, Law, Measure, rewrite, s, substitute, symbols_in, walk
from flowgraph.expressions.guarded import written_size
from flowgraph.expressions.latex import is_written_out, to_latex
from flowgraph.expressions.printing import named_body
from flowgraph.formulas.naming import Definition
from flowgraph.graph import Formula
from flowgraph.graph.trees import names_in

_NAME_ROOM = 7  # ems, for the name and the sign before a formula
_SHORT = 6  # ems; a part this narrow is not worth a name
_MOST_FRACTIONS = 2  # inside one another; the type of a third is too small to read
_LARGEST = 3000  # subexpressions; a longer formula is for a machine, and measuring it again and again is slow
_MOST_DEFINITIONS = 200  # and so is a longer list
_PART = re.compile(r"w\d+")  # the names that fit a formula to a line of text


class Fitter:
    """Fits formulas that stand on one page, `room` ems wide. They share their names, and take none to `avoid`.

    A sum can break across lines, but not inside a fraction, a bracket or an integral. So such a part gets a name:
    I1, I2, ... for integrals and w1, w2, ... for others.
    """

    def __init__(self, formulas: Collection[Formula], avoid: Iterable[str] = (), room: float = PAGE) -> None:
        self.room = room
        self.latex_names = {name: latex for formula in formulas for name, latex in formula.latex_names.items()}
        self._whole = {formula: _without_parts(formula) for formula in formulas}
        self.taken = names_in(expr for formula in self._whole.values() for expr in _expressions(formula)).union(avoid)
        self._names: dict[sp.Expr, sp.Expr] = {}  # by the value
        self._given: set[Definition] = set()
        self._new: list[Definition] = []
        self._extent = cache(self._measured)

    def latex(self, expr: sp.Basic) -> str:
        return to_latex(expr, self.latex_names)

    def fitted(self, formula: Formula, name: sp.Expr | None = None) -> Formula:
        """Return one of the formulas, with those definitions alone that no earlier one had.

        Later formulas call it by this `name`, whose arguments are its variables.
        """
        whole, self._new = self._whole[formula], []
        is_fitted = len(whole.definitions) <= _MOST_DEFINITIONS
        for defined, value in whole.definitions:
            self._define(defined, value, is_fitted=is_fitted and written_size(value) <= _LARGEST)
            if is_written_out(value):
                self._names.setdefault(value, defined)
        if not is_fitted or written_size(whole.expression) > _LARGEST:
            return Formula(whole.expression, self._new, formula.conditions)
        expression = self._equation(whole.expression, name.args if name is not None else ())
        if name is not None and self._extent(whole.expression).width > _SHORT:
            self._names.setdefault(whole.expression, name)
        return Formula(expression, self._new, formula.conditions)

    def definitions(self, definitions: Sequence[Definition]) -> list[Definition]:
        """Return these definitions, each after those of its new parts."""
        self._new = []
        for name, value in definitions:
            self._define(name, value, is_fitted=written_size(value) <= _LARGEST)
        return self._new

    def _define(self, name: sp.Expr, value: sp.Expr, *, is_fitted: bool) -> None:
        if (name, value) not in self._given:
            self._given.add((name, value))
            short = self._equation(value, name.args) if is_fitted else value
            self._new.append((name, short))

    def _measured(self, expr: sp.Expr) -> Extent:
        return extent(self.latex(expr))

    def _fits(self, expr: sp.Expr) -> bool:
        sizes = (self._extent(-x if x.could_extract_minus_sign() else x) for x in sp.Add.make_args(expr))
        return all(size.width <= self.room - _NAME_ROOM and size.fractions <= _MOST_FRACTIONS for size in sizes)

    def _equation(self, value: sp.Expr, variables: Sequence[sp.Symbol]) -> sp.Expr:
        """Return the right side of an equation. If it is too wide, its integrals are the first to get names."""
        variables = list(dict.fromkeys([*variables, s]))
        value = self._shortened(value, variables, is_naming=False)
        if self._fits(value):
            return value
        crowded = (term for term in sp.Add.make_args(value) if not self._fits(term))
        integrals = [node for term in crowded for node in _outer_integrals(term) if node not in _factors(term)]
        names = {
            node: self._named(self._shortened(node, variables), variables, node) for node in dict.fromkeys(integrals)
        }
        return self._shortened(substitute(value, names), variables)

    def _shortened(self, node: sp.Expr, variables: Sequence[sp.Symbol], *, is_naming: bool = True) -> sp.Expr:
        """Put in the names that parts have, and give more until each term fits, from the inside outwards."""
        if (name := self._name(node, variables)) is not None:
            return name
        for value, name in list(self._names.items()) if node.is_Mul else ():
            if value.is_Mul and set(value.args) < set(node.args) and self._name(value, variables) is not None:
                return self._shortened(name * (node / value), variables, is_naming=is_naming)
        if isinstance(node, (Law, Measure)) or not node.args:
            return node
        if is_naming and isinstance(node, sp.Expr) and self._fits(node):
            return node
        if isinstance(node, Binder):
            body, x = _opened(node)
            inner = list(dict.fromkeys([x, *variables]))
            body = self._shortened(body, inner, is_naming=is_naming)
            if isinstance(node, Integral):  # an inverse transform has an s of its own, which must not meet another
                inverses = [
                    part for part in walk(body, lambda x: not isinstance(x, Binder)) if isinstance(part, Invert)
                ]
                body = substitute(body, {x: self._named(self._shortened(x, inner), inner, x) for x in inverses})
            while is_naming and not self._fits(node.over(body, x, *node.args[2:])):
                if (shorter := self._with_a_name(body, inner, is_whole=True)) is None:
                    break
                body = shorter
            node = node.over(body, x, *node.args[2:])
        else:
            parts = [self._shortened(part, variables, is_naming=is_naming) for part in node.args]
            node = node if parts == list(node.args) else node.func(*parts)
            while is_naming and not (node.is_Add or self._fits(node)):
                if (shorter := self._with_a_name(node, variables, is_whole=False)) is None:
                    break
                node = shorter
        return node if (name := self._name(node, variables)) is None else name

    def _name(self, value: sp.Expr, variables: Sequence[sp.Symbol]) -> sp.Expr | None:
        """Return the name that a value has. It does not serve where one of its constants is a variable."""
        name = self._names.get(value)
        return name if name is not None and symbols_in(value).intersection(variables) <= set(name.args) else None

    def _with_a_name(self, node: sp.Expr, variables: Sequence[sp.Symbol], *, is_whole: bool) -> sp.Expr | None:
        """Name the part that is most in the way, which with `is_whole` may be all of it. Return None if none helps."""
        is_deep = self._extent(node).fractions > _MOST_FRACTIONS

        def size(part: sp.Expr) -> tuple[int, float]:
            return self._extent(part).fractions * is_deep, self._extent(part).width

        parts = [part for below in ([node] if is_whole else node.args) for part in _parts(below)]
        if parts and size(part := max(parts, key=size)) > (0, _SHORT):
            return substitute(node, {part: self._named(part, variables)})
        above = [factor for factor in sp.Mul.make_args(node) if not (factor.is_Pow and factor.exp.is_negative)]
        if len(above) > 2 and self._extent(half := sp.Mul(*above[len(above) // 2 :])).width > _SHORT:
            return node / half * self._named(half, variables)
        return self._named(node, variables) if is_whole and self._extent(node).width > _SHORT else None

    def _named(self, value: sp.Expr, variables: Sequence[sp.Symbol], *same: sp.Expr) -> sp.Expr:
        """Return the name of a value, which is a function of the variables in it. It serves for the `same` too."""
        if self._name(value, variables) is None:
            letter = "I" if is_written_out(value) else "w"
            label = next(label for k in count(1) if (label := f"{letter}{k}") not in self.taken)
            self.taken.add(label)
            arguments = [x for x in variables if x in symbols_in(value)]
            self._names[value] = sp.Function(label)(*arguments) if arguments else sp.Symbol(label)
            self._new.append((self._names[value], value))
        self._names |= dict.fromkeys(same, self._names[value])
        return self._names[value]


def _expressions(formula: Formula) -> list[sp.Expr]:
    return [formula.expression, *(side for definition in formula.definitions for side in definition)]


def _without_parts(formula: Formula) -> Formula:
    """Put back the parts that were named for a line of text, which holds less. A very long formula keeps them."""
    if sum(map(written_size, _expressions(formula))) > _LARGEST:
        return formula
    parts: dict[str, Definition] = {}

    def put_back(node: sp.Basic) -> sp.Basic:
        if not isinstance(node, (sp.Symbol, AppliedUndef)) or node.name not in parts:
            return node
        name, value = parts[node.name]
        return substitute(value, dict(zip(name.args, node.args)))

    definitions = []
    for name, value in formula.definitions:
        if _PART.fullmatch(name.name):
            parts[name.name] = name, rewrite(value, put_back)
        else:
            definitions.append((name, rewrite(value, put_back) if parts else value))
    whole = Formula(rewrite(formula.expression, put_back) if parts else formula.expression, definitions)
    return whole if sum(map(written_size, _expressions(whole))) <= _LARGEST else formula


def _opened(node: Binder) -> tuple[sp.Expr, sp.Symbol]:
    """Return the body in the variable with which it is printed."""
    if isinstance(node, Invert) and s not in symbols_in(node):
        return substitute(node.body, {node.variable: s}), s
    return named_body(node)


def _factors(term: sp.Expr) -> tuple[sp.Expr, ...]:
    """Return the factors of a term that is a multiple of one integral, which is then best shortened from inside."""
    return sp.Mul.make_args(term) if len(_outer_integrals(term)) == 1 else ()


def _outer_integrals(expr: sp.Expr) -> list[sp.Expr]:
    """Return the integrals that are inside no other, and in the body of an inverse transform too."""
    found = []
    for node in walk(expr, lambda node: not isinstance(node, (Binder, Law, Measure))):
        if isinstance(node, Invert) and s not in symbols_in(node):
            found += _outer_integrals(_opened(node)[0])
        elif is_written_out(node):
            found.append(node)
    return sorted(found, key=sp.default_sort_key)


def _parts(node: sp.Basic) -> Iterator[sp.Expr]:
    """Yield the outermost sums, binders and measures, which can stand alone."""
    if node.is_Add or isinstance(node, (Binder, Measure)):
        yield node
    elif not isinstance(node, Law):
        for below in node.args:
            yield from _parts(below)
