"""A set of generated functions, with names that capture none of the user's."""

import functools
import keyword
import re
import typing
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Container, Hashable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from types import SimpleNamespace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef, UndefinedFunction

from flowgraph.codegen.preparing import prepared
from flowgraph.codegen.routines import Routine
from flowgraph.errors import SolveError
from flowgraph.expressions import Binder, Law, Measure, s, substitute, walk
from flowgraph.expressions.names import fresh, identifier
from flowgraph.formulas.gains import is_gain, transfer_of
from flowgraph.graph import on_paths
from flowgraph.language import Declarations
from flowgraph.numeric.engines.questions import Subject

if TYPE_CHECKING:
    from flowgraph.systems.separation import PlanTerm

_LIBRARIES = ("np", "special", "stats", "functools", "numeric", "Any", "ArrayLike", "Callable")


def _numbered(stem: str, taken: Container[str], counts: Counter[str]) -> str:
    while True:
        counts[stem] += 1
        name = stem if counts[stem] == 1 and stem != "x" else f"{stem}{counts[stem]}"
        if name not in taken:
            return name


class Constant(NamedTuple):
    """Code calls for it by name. In a module that name is a function, so that it can stand above the routines."""

    value: object
    source: Callable[[], str]


class ProcessCode(NamedTuple):
    """A function of abstract functions and general laws (`externals`), and then of `symbols`."""

    name: str
    externals: list[str]
    symbols: list[sp.Symbol]


class Program(ABC):
    method: str | None = None  # that the user chose
    stands_alone = False  # it is to be saved as a module

    def __init__(self, model: Declarations, more_names: Iterable[str] = ()) -> None:
        self.model = model
        self.parts: list[str] = []  # top-level definitions, in order
        self.routines: dict[Routine, str] = {}  # with the names that the code has for them
        self.constants: dict[str, Constant] = {}
        self.combined: dict[Hashable, ProcessCode] = {}  # the processes over independent subsystems
        self._names: dict[str, str] = {}
        self._shared_names: dict[str, str] = {}
        self._shared_functions: dict[str, str] = {}
        self._taken: set[str] = set()
        self._counts: Counter[str] = Counter()
        self._locals: set[str] = set()
        self._local_counts: Counter[str] = Counter()
        arguments = (a.name for output in model.outputs.values() for a in output.arguments)
        names = [*(x.name for x in model.parameters), *model.lists, *model.outputs, *arguments, *more_names, "s"]
        names += [law.name for law in model.laws.values() if law.is_general]
        for name in sorted(names, key=lambda name: identifier(name) != name):  # a plain name is kept as it is
            self.name(name)
        self.branch_externals = self.externals_of(model)
        for name in self.branch_externals:
            self.name(name)
        self.libraries = {library: self.global_name(library) for library in _LIBRARIES}
        self._gains_on_paths = cache(self._find_gains_on_paths)
        self.prepared = cache(lambda expr: prepared(expr, model))
        self.symbols = cache(self._symbols)
        self._frozen = cache(self._frozen_law)

    @property
    def uses_chains(self) -> bool:
        """Whether a small Markov chain is solved from its rates, so that a module need carry no engine."""
        return self.stands_alone and self.method is None

    def name(self, name: str) -> str:
        """Return the identifier of one of the user's names."""
        if name not in self._names:
            self._names[name] = self.global_name(identifier(name))
        return self._names[name]

    def global_name(self, name: str) -> str:
        self._taken.add(name := fresh(name, self._taken))
        return name

    def private_name(self, stem: str) -> str:
        return self.global_name(_numbered("_" + identifier(stem), self._taken, self._counts))

    def local_name(self, stem: str | None) -> str:
        """Return a name for use inside the present top-level function."""
        name = _numbered(identifier(stem or "x").lstrip("_0123456789") or "x", self._taken, self._local_counts)
        if name in self._locals or keyword.iskeyword(name):
            return self.local_name(stem)
        self._locals.add(name)
        return name

    def shared_name(self, stem: str) -> str:
        """Return a name that each function may give to a local value of its own."""
        return self._shared_names.get(stem) or self._shared_names.setdefault(stem, self.global_name(stem))

    def shared_function(self, stem: str, rest: str) -> str:
        """Define a top-level function, from the text after its name, unless it is there already. Return its name."""
        if rest not in self._shared_functions:
            self._shared_functions[rest] = self.private_name(stem)
            self.parts.append(f"def {self._shared_functions[rest]}{rest}")
        return self._shared_functions[rest]

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Let a top-level function number its local names afresh."""
        outer, self._locals, self._local_counts = (self._locals, self._local_counts), set(), Counter()
        try:
            yield
        finally:
            self._locals, self._local_counts = outer

    def routine(self, routine: str | Callable[..., object]) -> str:
        """Return the code for one of the routines that `codegen.routines` names, or for any top-level function."""
        if (found := Routine.of(routine)) not in self.routines:
            self.routines[found] = fresh(found.name, set(self.routines.values()))
        return f"{self.libraries['numeric']}.{self.routines[found]}"

    def constant(self, stem: str, value: object, source: Callable[[], str]) -> str:
        """Return the code for a ready-made object. `source` writes it out, for a module."""
        name = self.private_name(stem)
        self.constants[name] = Constant(value, source)
        return f"{name}()"

    @abstractmethod
    def process(self, subsystem: Declarations | None = None, maker: str = "ClockProcess") -> ProcessCode:
        """Return the function that builds the model's process, or a subsystem's. It is defined on first use.

        `maker` is the routine that takes a clock model's table, values, laws and engines.
        """

    @abstractmethod
    def term_process(self, term: "PlanTerm") -> tuple[ProcessCode, Subject]:
        """Return the function that builds the process for one term of a measure, and the subject to put to it."""

    def external(self, item: Law | UndefinedFunction) -> str:
        """Return the name of an abstract function, or of a distribution that comes from outside the file."""
        return self._frozen(item) if isinstance(item, Law) and item.is_from_scipy else self.name(item.name)

    def _frozen_law(self, law: Law) -> str:
        frozen = law.parameters[0].content

        def source() -> str:
            from scipy import stats

            name = str(frozen.dist.name)
            if type(getattr(stats, name, None)) is not type(frozen.dist):
                raise SolveError("only the distributions that scipy.stats itself defines can be written into a module")
            words = [*(repr(float(x)) for x in frozen.args), *(f"{k}={float(x)!r}" for k, x in frozen.kwds.items())]
            return f"{self.libraries['stats']}.{name}({', '.join(words)})"

        return self.constant(law.name or "frozen", frozen, source)

    def _symbols(self, expr: sp.Basic) -> frozenset[sp.Symbol]:
        """Return the symbols that an expression's value depends on."""
        if expr.is_Symbol:
            return frozenset([expr])
        if isinstance(expr, Binder):
            return (self.symbols(expr.body) - {expr.variable}).union(*map(self.symbols, expr.args[2:]))
        if isinstance(expr, Measure) and is_gain(expr):
            if self.model.has_clocks:
                return frozenset().union(*map(self.symbols, [*expr.args[1], expr.bindings.get(s, s)]))
            return frozenset().union(*map(self.symbols, self._gains_on_paths(expr)))
        return frozenset().union(*map(self.symbols, expr.args))

    def _find_gains_on_paths(self, node: Measure) -> set[sp.Expr]:
        graph, source, sink, values = transfer_of(node, self.model)
        return {
            substitute(gain, values)
            for gain in {gain for _, _, gain in on_paths(graph, source, sink).edges(data="gain")}
        }

    def externals_of(self, model: Declarations) -> list[str]:
        """Return the abstract functions and general laws in the arrows of the model, or of a subsystem."""
        return list(dict.fromkeys(name for part in self.branch_parts(model) for name in _externals(part)))

    def branch_parts(self, model: Declarations) -> Iterable[sp.Basic]:
        laws = model.laws
        parts = (
            part for b in model.arrows for part in (b.gain, b.rate, b.probability, b.speed, laws.get(b.clock or ""))
        )
        factors = (factor for b in model.arrows for _, factor in b.keep)
        distinct = dict.fromkeys(part for part in (*parts, *factors) if part is not None)
        return dict.fromkeys(map(self.model.in_terms_of_s, distinct))

    def needs(self, expr: sp.Expr) -> tuple[list[str], list[sp.Symbol]]:
        """Return the abstract functions and general distributions that a prepared expression takes, and its symbols."""
        externals = _externals(expr)
        for node in walk(expr):
            if isinstance(node, Measure) and self.branch_externals:
                is_algebra = is_gain(node) and not self.model.has_clocks
                externals += (
                    [name for gain in self._gains_on_paths(node) for name in _externals(gain)]
                    if is_algebra
                    else self.branch_externals
                )
        order = {symbol: k for k, symbol in enumerate(self.model.parameters)}
        return sorted(set(externals)), sorted(self.symbols(expr), key=lambda x: (order.get(x, len(order)), x.name))

    def uses(self, library: str, source: str) -> bool:
        """Whether generated source names a library. None of the user's names is that library's."""
        return re.search(rf"\b{self.libraries[library]}\b", source) is not None

    def run(self, namespace: dict[str, object]) -> None:
        """Execute the definitions made since the last run, against the installed routines."""
        routines = SimpleNamespace(**{name: routine.imported() for routine, name in self.routines.items()})
        libraries: dict[str, object] = {"np": np, "functools": functools, "numeric": routines}
        libraries |= {"Any": typing.Any, "ArrayLike": typing.Any, "Callable": typing.Callable}
        source = "\n\n".join(self.parts)
        if self.uses("special", source):
            libraries["special"] = import_module("scipy.special")
        namespace |= {name: libraries[library] for library, name in self.libraries.items() if library in libraries}
        namespace |= {name: (lambda value=constant.value: value) for name, constant in self.constants.items()}
        exec(compile(source, "<flowgraph>", "exec"), namespace)
        self.parts.clear()


def _externals(expr: sp.Basic) -> list[str]:
    return [n.name for n in walk(expr) if isinstance(n, AppliedUndef) or (isinstance(n, Law) and n.is_general)]
