"""The top-level functions of a program: one for an expression, and one that builds the model's process."""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import TYPE_CHECKING

import sympy as sp

from flowgraph.codegen.arithmetic import listed
from flowgraph.codegen.calls import Body, DomainBody
from flowgraph.codegen.program import ProcessCode, Program
from flowgraph.codegen.table_code import refuse_uncarried, table_code
from flowgraph.expressions import s
from flowgraph.language import Declarations
from flowgraph.numeric.engines.questions import Subject
from flowgraph.table import clock_laws, summed_table, transition_table

if TYPE_CHECKING:
    from flowgraph.systems.separation import PlanTerm


class ModelProgram(Program):
    """`method` restricts a clock model to the engines of that name."""

    def __init__(self, model: Declarations, more_names: Iterable[str] = (), method: str | None = None) -> None:
        super().__init__(model, more_names)
        self.method = method
        self._process = cache(self._define_process)

    def function(self, stem: str, expr: sp.Expr) -> str:
        """Define a function, with error bounds, of all that a prepared expression needs, and return its name."""
        externals, symbols = self.needs(expr)
        body = Body(self, {symbol: self.name(symbol.name) for symbol in symbols})
        with self.scope():
            result = body.text(expr)
        return self._define(stem, externals, body, result)

    def process(self, subsystem: Declarations | None = None, maker: str = "ClockProcess") -> ProcessCode:
        return self._process(subsystem or self.model, maker)

    def term_process(self, term: "PlanTerm") -> tuple[ProcessCode, Subject]:
        from flowgraph.codegen.subsystems import term_process

        return term_process(self, term)

    def _define_process(self, model: Declarations, maker: str) -> ProcessCode:
        used, externals = set().union(*map(self.symbols, self.branch_parts(model))) - {s}, self.externals_of(model)
        body = Body(self, {symbol: self.name(symbol.name) for symbol in model.parameters if symbol in used})
        with self.scope():
            result = self._clock_process(model, body, maker) if self.model.has_clocks else self._gain_process(body)
        return ProcessCode(self._define("process", externals, body, result), externals, list(body.own))

    def _define(self, stem: str, externals: Sequence[str], body: Body, result: str) -> str:
        name, arguments = self.private_name(stem), [*map(self.name, externals), *body.own.values()]
        self.parts.append(body.function(name + listed(arguments, "()").replace(",)", ")"), result))
        return name

    def _clock_process(self, model: Declarations, body: Body, maker: str) -> str:
        if self.stands_alone:
            refuse_uncarried(model)
        table = transition_table(model)
        code, terms = table_code(self, "transitions", table)
        laws = body.mapping({clock: clock_laws(model)[clock] for clock in table.running_clocks}, "laws")
        return body.call(maker, code, body.mapping(terms, "values"), laws, self._engines()).text

    def _gain_process(self, body: Body) -> str:
        code, terms = table_code(self, "branches", summed_table(self.model))
        inner, gains = DomainBody(self, s, body), self.local_name("gains")
        values = inner.mapping(terms)
        body.lines += ["", inner.function(f"{gains}({inner.at})", values), ""]
        return body.call("GainProcess", code, gains).text

    def _engines(self) -> str:
        from flowgraph.numeric.engines.registry import engines_of  # a model with gains needs none of them

        engines = engines_of(self.method)
        return self.constant("engines", engines, lambda: listed([self.routine(engine) for engine in engines]))
