"""Public functions for a model's results, and the module that holds them."""

import pickle
import re
import textwrap
from collections.abc import Callable, Sequence
from functools import lru_cache, update_wrapper
from pathlib import PurePath
from typing import NamedTuple, cast

import numpy as np
import sympy as sp

from flowgraph.codegen.arithmetic import listed
from flowgraph.codegen.carrying import carry
from flowgraph.codegen.definitions import ModelProgram
from flowgraph.codegen.direct import algebra_code, is_direct, shortcut_code
from flowgraph.codegen.shortcuts import Shortcut
from flowgraph.errors import SolveError, SolveLimitError
from flowgraph.expressions import Node, Spread, contains, s, size_of, symbols_in
from flowgraph.expressions.names import list_of
from flowgraph.expressions.printing import to_text
from flowgraph.language import Declarations, ParsedExpression
from flowgraph.language.declarations import NestedSymbols
from flowgraph.numeric.arithmetic.approx import LARGEST_EXACT_INTEGER
from flowgraph.numeric.direct.evaluation import spread_over
from flowgraph.numeric.status import NumericError, OverLimit
from flowgraph.results import Value
from flowgraph.version import __version__

_IMPORTS = {
    "functools": "import functools",
    "Callable": "from collections.abc import Callable",
    "Any": "from typing import Any",
    "np": "import numpy as np",
    "ArrayLike": "from numpy.typing import ArrayLike",
    "special": "from scipy import special",
    "stats": "from scipy import stats",
}
_DOCSTRING_WIDTH = 110  # characters
_LONGEST_QUOTED = 200  # subexpressions; a longer formula would swamp a docstring
Recipe = Callable[[], Callable[..., Value]]


class Export(NamedTuple):
    """A function to be written. Its `arguments` come before the keywords."""

    name: str
    arguments: Sequence[sp.Symbol]
    expression: sp.Expr


def exports_of(model: Declarations) -> list[Export]:
    """Return a function for each output, but for the spreads of amounts, which only runs can show."""
    exports = []
    for output in model.outputs.values():
        if output.expression is None:
            message = f"{output.heading} uses its argument as an index, so it cannot be compiled"
            raise SolveError(
                message,
                output.place,
                f"write one output for each index: for i in 1..n {{ output {output.name}[i] = ... }}",
            )
        if not contains(output.expression, Spread):
            exports.append(Export(output.name, output.arguments, output.expression))
    if not exports:
        raise SolveError(f"{model.file} has no output to compile", hint="add one, such as: output T = gain(a, b)")
    return exports


def export_of(model: Declarations, text: str, query: ParsedExpression) -> Export:
    """Return a function for any expression. Its symbols that are no parameters, such as t, come first."""
    if text in model.outputs:
        return Export(text, query.arguments, query.expression)
    others = sorted(symbols_in(query.expression) - {*model.parameters, s}, key=lambda x: text.find(x.name))
    return Export("function", others, query.expression)


def _docstring(lines: Sequence[str]) -> str:
    safe = (
        "".join(c if c.isprintable() else " " for c in line).replace("\\", "\\\\").replace('"', '\\"') for line in lines
    )
    return '"""' + "\n".join(safe).rstrip() + ('\n"""' if len(lines) > 1 else '"""')


def _flattened(entries: NestedSymbols) -> list[sp.Symbol]:
    return [symbol for entry in entries for symbol in _flattened(entry)] if isinstance(entries, list) else [entries]


class Module:
    """`shortcut` finds an expression's formula. One that `stands_alone` is to be saved, and needs no flowgraph."""

    def __init__(
        self,
        model: Declarations,
        exports: Sequence[Export],
        method: str | None,
        shortcut: Callable[[sp.Expr], Shortcut | None],
        *,
        stands_alone: bool = False,
    ) -> None:
        self._shortcut = shortcut
        names = [name for export in exports for name in (export.name, *(x.name for x in symbols_in(export.expression)))]
        self._model, self._program = model, ModelProgram(model, names, method)
        self._program.stands_alone = stands_alone
        self._lists = {
            name: entries for name, entries in model.lists.items() if model.shaping.isdisjoint(_flattened(entries))
        }
        self._exports = exports
        self._functions = [self._program.scope()(self._public)(export) for export in exports]

    def functions(self) -> list[Callable[..., Value]]:
        """Return the functions, which here call the installed routines."""
        namespace: dict[str, object] = {}
        self._program.parts += self._functions
        self._program.run(namespace)
        return [cast(Callable[..., Value], namespace[self._program.name(export.name)]) for export in self._exports]

    def source(self) -> str:
        """Return a module that needs only NumPy and SciPy."""
        program, model = self._program, self._model
        names = [program.name(export.name) for export in self._exports]
        private = list(program.parts)
        for name, constant in program.constants.items():
            body = textwrap.indent(f"return {constant.source()}", "    ")
            private.append(f"@{program.libraries['functools']}.cache\ndef {name}():\n{body}")
        own_source = "\n".join([*self._functions, *private])
        if program.routines:
            routines = {name: routine for routine, name in program.routines.items()}
            private.append(carry(routines, program.libraries["numeric"], program.global_name, names))
        imports = [
            line if (alias := program.libraries[key]) == key else f"{line.removesuffix(' as np')} as {alias}"
            for key, line in _IMPORTS.items()
            if program.uses(key, own_source)
        ]
        about = [
            model.title or "The results of a signal-flow model",
            "",
            f"Written by flowgraph {__version__}. Every function broadcasts over NumPy arrays.",
        ]
        if model.files:
            about.append(f"It holds all that it needs of {', '.join(PurePath(file).name for file in model.files)}.")
        if model.shaping:
            fixed = ", ".join(f"{x} = {to_text(model.valued(x))}" for x in sorted(model.shaping, key=str))
            about.append(f"Built into the graph: {fixed}.")
        head = (
            f"{_docstring(about)}\n\n" + "\n".join(imports) + f"\n\n__all__ = {listed([repr(name) for name in names])}"
        )
        text = "\n\n\n".join([head, *self._functions, *private]) + "\n"
        return re.sub(r":\n\n( +def)", r":\n\1", text).replace("\n\n\n    ", "\n\n    ")

    def _public(self, export: Export) -> str:
        program, model = self._program, self._model
        expr = program.prepared(export.expression)
        externals, symbols = program.needs(expr)
        derived: dict[sp.Symbol, sp.Expr] = {}  # parameters whose defaults are formulas, each after those it uses

        def derive(symbol: sp.Symbol) -> None:
            default = model.values.get(symbol)
            if (
                default is not None
                and not default.is_number
                and symbol not in derived
                and symbol not in export.arguments
            ):
                for other in sorted(symbols_in(default), key=str):
                    derive(other)
                derived[symbol] = program.prepared(default)

        for symbol in symbols:
            derive(symbol)
        externals = sorted({*externals, *(name for default in derived.values() for name in program.needs(default)[0])})
        needed = {*symbols, *(x for default in derived.values() for x in program.symbols(default))}
        keywords, lines, passed = self._keywords(export, needed)
        keywords += [
            f"{program.name(name)}: {program.libraries['Any' if name in model.laws else 'Callable']}"
            for name in externals
        ]
        for symbol, default in derived.items():
            steps = self._evaluation(symbol.name, default, [])
            steps[-1] = f"{program.name(symbol.name)} = {steps[-1]}"
            lines += [f"if {program.name(symbol.name)} is None:", textwrap.indent("\n".join(steps), "    ")]
        *steps, result = self._evaluation(export.name, expr, passed)
        arguments = [f"{program.name(x.name)}: {program.libraries['ArrayLike']}" for x in export.arguments]
        signature = listed([*arguments, *(["*", *keywords] if keywords else [])], "()")
        if signature.endswith(",)"):  # only its own comma goes, since a list of one needs it in its default
            signature = signature[:-2] + ")"
        body = "\n".join([self._about(export, needed, externals), *lines, *steps, f"return {result}"])
        heading = f"def {program.name(export.name)}{signature} -> {program.libraries['Any']}:"
        return f"{heading}\n{textwrap.indent(body, '    ')}"

    def _keywords(self, export: Export, needed: set[sp.Symbol]) -> tuple[list[str], list[str], list[str]]:
        """Return the keywords, the lines that unpack lists, and the names of all the values."""
        program, model, kind = self._program, self._model, self._program.libraries["ArrayLike"]

        def default(entry: NestedSymbols) -> str:
            if isinstance(entry, list):
                return listed([default(inner) for inner in entry], "()")
            value = model.values.get(entry)
            if value is None or not value.is_number:
                return "None"
            number = (
                int(value)
                if value.is_Integer and abs(value) < LARGEST_EXACT_INTEGER
                else float(value)
                if value.is_extended_real
                else complex(value)
            )
            return repr(number).replace("inf", f"{program.libraries['np']}.inf") if value.is_infinite else repr(number)

        def pattern(entry: NestedSymbols) -> str:
            return listed([pattern(inner) for inner in entry]) if isinstance(entry, list) else program.name(entry.name)

        in_lists = {symbol: name for name, entries in self._lists.items() for symbol in _flattened(entries)}
        keywords, lines = {}, []
        every = dict.fromkeys([*model.parameters, *sorted(needed, key=str)])
        values = [x for x in every if x not in model.shaping or x in needed]
        for symbol in (x for x in values if x not in export.arguments):
            if name := in_lists.get(symbol):
                if name not in keywords:
                    keywords[name] = f"{program.name(name)}: {kind} = {default(self._lists[name])}"
                    lines.append(f"{pattern(self._lists[name])} = {program.name(name)}")
            elif symbol in needed and symbol not in model.values:
                keywords[symbol.name] = f"{program.name(symbol.name)}: {kind}"
            else:
                keywords[symbol.name] = (
                    f"{program.name(symbol.name)}: {kind}{' | None' * (default(symbol) == 'None')} = {default(symbol)}"
                )
        return (
            list(keywords.values()),
            lines,
            [program.name(x.name) for x in dict.fromkeys([*export.arguments, *values])],
        )

    def _evaluation(self, name: str, expr: sp.Expr, passed: list[str]) -> list[str]:
        """Return statements, and last an expression for the value."""
        program = self._program
        externals, symbols = program.needs(expr)
        own = {symbol: program.name(symbol.name) for symbol in symbols}
        values = list(own.values())

        def by_engines() -> str:
            function = program.function(name, expr)
            if externals:
                function = (
                    f"{program.libraries['functools']}.partial({', '.join([function, *map(program.name, externals)])})"
                )
            return f"{program.routine('checked_result')}({name!r}, {function}, {listed(values)})"

        shortcut = self._shortcut(expr) if contains(expr, Node) else None
        if shortcut and not own and not np.isnan(constant := shortcut({})[0]):
            lines, result = [], repr(constant.item())
        elif shortcut and own:
            *lines, result = shortcut_code(program, shortcut.form, own, by_engines())
        elif own and not contains(expr, Node) and is_direct(expr):
            *lines, result = algebra_code(program, name, expr, own, by_engines)
        else:
            lines, result = [], by_engines()
        others = [value for value in passed if value not in values]
        if others:
            lines.append(f"{(value := program.local_name('value'))} = {result}")
            result = f"{program.routine(spread_over)}({', '.join([value, *others])})"
        elif not contains(expr, Node):  # algebra gives NumPy's scalars
            result = f"{program.libraries['np']}.asarray({result})[()]"
        return [*lines, result]

    def _about(self, export: Export, needed: set[sp.Symbol], externals: Sequence[str]) -> str:
        program, model = self._program, self._model
        is_short = size_of(export.expression) < _LONGEST_QUOTED
        lines = textwrap.wrap(f"Return {to_text(export.expression) if is_short else export.name}.", _DOCSTRING_WIDTH)
        described = {
            list_of(x.name) if list_of(x.name) in self._lists else x.name: text
            for x, text in model.parameters.items()
            if text and x in needed
        }
        described |= {
            name: "a frozen scipy.stats distribution" if name in model.laws else "a function of arrays"
            for name in externals
        }
        return _docstring(
            [
                *lines,
                *([""] if described else []),
                *(f"{program.name(name)}: {text}" for name, text in described.items()),
            ]
        )


class CompiledFunction:
    """A generated function, with its name, signature and docstring. It pickles as the `recipe` that makes it anew."""

    def __init__(self, function: Callable[..., Value], recipe: Recipe) -> None:
        self._function, self._recipe = function, recipe
        update_wrapper(self, function)

    def __call__(self, /, *arguments: object, **parameters: object) -> Value:
        try:
            return self._function(*arguments, **parameters)
        except NumericError as error:
            raise (SolveLimitError if isinstance(error, OverLimit) else SolveError)(str(error)) from None

    def __reduce__(self) -> tuple[Callable[[bytes], Callable[..., Value]], tuple[bytes]]:
        return _remade, (pickle.dumps(self._recipe),)


@lru_cache(maxsize=8)  # a process pool sends the function again with every task
def _remade(recipe: bytes) -> Callable[..., Value]:
    return pickle.loads(recipe)()
