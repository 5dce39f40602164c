"""The public face: a model, and what can be asked of it."""

import os
import sys
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from functools import cached_property, partial
from typing import TYPE_CHECKING, Literal, overload

import networkx as nx
import sympy as sp

from flowgraph.errors import AccuracyWarning, ConditionWarning, LimitError, ModelWarning, UsageError
from flowgraph.expressions import substitute, to_text
from flowgraph.expressions.names import list_of
from flowgraph.files import read_text, write_whole
from flowgraph.graph import Formula
from flowgraph.language import Source
from flowgraph.language.names import quote
from flowgraph.language.settings import Setting
from flowgraph.results import Plan, Result, Value
from flowgraph.solver import Solver

if TYPE_CHECKING:
    import graphviz
    from scipy import signal

    from flowgraph.display.explain import Explanation
    from flowgraph.display.fault_trees import TreeFigure
    from flowgraph.display.figure import Figure
    from flowgraph.simulation import AmountSample, Estimate, SteppedRun, Trace
    from flowgraph.studies.cut_sets import CutSets
    from flowgraph.studies.importance import Importance
    from flowgraph.studies.optimum import Optimum
    from flowgraph.studies.requirements import Verdict
    from flowgraph.studies.sensitivity import Sensitivity
    from flowgraph.studies.stability import Poles, Stability
    from flowgraph.studies.sweep import Sweep
    from flowgraph.studies.uncertainty import Uncertainty

Path = str | os.PathLike[str]
WholeForm = Literal["auto", "lowest"]  # the forms that give one SymPy expression

_MOST_SHOWN_ARROWS = 1000  # a notebook draws no larger model unasked
_MOST_RANKED_STATES = 60  # a heuristic: from here, dot's ranks are slow to find, and neato lays the diagram out


class Model:
    """A model with its values. Make one with `load`, `loads` or `from_networkx`.

    Methods take an expression as text: an output's name, or any such as "R(100)" or "diff(T0, lambda)".
    Further keywords set parameters and distributions for that call; `lambda_` stands for `lambda`.

    >>> model = loads("param g = 0.5; a -> b : g; b -> b : g; output T = gain(a, b)")
    >>> model.formula("T"), model.value("T"), model.value("T", g=0.75)
    (g/(1 - g), 1.0, 3.0)
    """

    def __init__(self, solver: Solver, own_symbols: Mapping[sp.Symbol, sp.Symbol] | None = None) -> None:
        self._solver = solver
        self._own_symbols = own_symbols or {}  # a graph's symbols may have assumptions; results use those very symbols

    def __repr__(self) -> str:
        model = self._solver.model
        size = f"{len(model.system.parts)} parts" if model.system else f"{len(model.states)} states"
        return f"<flowgraph model {model.title or model.file!r}: {size}, {len(model.arrows)} arrows>"

    def _repr_svg_(self) -> str | None:
        from flowgraph.display.diagram import GraphvizUnavailable

        if len(self._solver.model.arrows) > _MOST_SHOWN_ARROWS:
            return None
        engine = "dot" if len(self._solver.model.states) < _MOST_RANKED_STATES else "neato"
        try:
            return self.diagram(engine=engine).pipe("svg").decode()
        except GraphvizUnavailable as error:  # the notebook still shows the model's text and its results
            print(error, file=sys.stderr)
            return None

    @property
    def title(self) -> str | None:
        return self._solver.model.title

    @property
    def outputs(self) -> list[str]:
        """The names of the outputs."""
        return list(self._solver.model.outputs)

    @property
    def parameters(self) -> dict[str, sp.Expr | None]:
        """Each parameter's value, or None."""
        model = self._solver.model
        return {x.name: model.valued(x) if x in model.values else None for x in model.parameters}

    @property
    def cases(self) -> list[str]:
        """The names of the design options. The model as it is written is "base", unless a case sets nothing."""
        return self._solver.cases

    def case(self, name: str) -> "Model":
        """Return this model with the settings of one of its cases.

        >>> loads('param n = 1; output c = 10*n; case "Two" set n = 2').case("Two").value("c")
        20.0
        """
        return Model(self._solver.in_case(name), self._own_symbols)

    def using(self, method: str | None) -> "Model":
        """Return this model with one method for its measures: "markov", "regenerative" or "ages". None lets it choose.

        >>> loads("dist F = erlang(k=2, rate=1); a -> b after F").using("markov").result("mean(b)").method
        'stages for the phase-type clocks, then a Markov chain'
        """
        return Model(self._solver.using(method), self._own_symbols)

    @cached_property
    def graph(self) -> nx.MultiDiGraph:
        """The signal-flow graph; each edge has a SymPy "gain". For a clock model it is the derived one."""
        from flowgraph.formulas.graphs import flow_graph

        return flow_graph(self._solver.model, self._own_symbols)

    @overload
    def gain(self, source: Hashable, sink: Hashable, *, form: WholeForm = ...) -> sp.Expr: ...
    @overload
    def gain(self, source: Hashable, sink: Hashable, *, form: Literal["shared"]) -> Formula: ...
    @overload
    def gain(self, source: Hashable, sink: Hashable, *, form: str) -> sp.Expr | Formula: ...
    def gain(self, source: Hashable, sink: Hashable, *, form: str = "auto") -> sp.Expr | Formula:
        """Return the signal at the sink for a unit input at the source, as for `formula`."""
        from flowgraph.structure import state_named

        model = self._solver.model
        if model.system:
            raise UsageError("a model of parts has no gain between states", hint="mason takes two nodes of its graph")
        states = nx.empty_graph(model.states, nx.DiGraph)
        return self.formula(
            f"gain({', '.join(quote(state_named(states, end, model)) for end in (source, sink))})", form=form
        )

    def mason(self, source: Hashable = None, sink: Hashable = None) -> "Explanation":
        """Return Mason's steps: `paths`, `loops`, `nontouching`, `determinant`, `cofactors`, `gain` and any `mean`.

        The `sink` is a state, or a group or an event for the first passage to it. One argument alone names an output
        or a measure, and with none the outputs decide.
        """
        from flowgraph.explaining import explanation

        return explanation(self._solver, source, sink, abbreviate=False, values=self._own_symbols)

    @overload
    def formula(
        self, expression: str, /, *, general: bool = ..., form: WholeForm = ..., **values: Setting
    ) -> sp.Expr: ...
    @overload
    def formula(
        self, expression: str, /, *, general: bool = ..., form: Literal["shared"], **values: Setting
    ) -> Formula: ...
    @overload
    def formula(
        self, expression: str, /, *, general: bool = ..., form: str, **values: Setting
    ) -> sp.Expr | Formula: ...
    def formula(
        self, expression: str, /, *, general: bool = False, form: str = "auto", **values: Setting
    ) -> sp.Expr | Formula:
        """Return a SymPy expression, with the parameters as symbols, and with `general` the distributions too.

        `form` is "auto", "lowest" for lowest terms, or "shared". That last gives a `Formula`, whose `expression` is in
        terms of its `definitions`, a list of (symbol, value). It holds at the model's values, and wherever its
        `conditions` do. The other forms give a `ConditionWarning` if a condition is more than that rates are positive.
        """
        _warn(self._solver.slips_in([expression]))
        solver, _, query, numbers = self._solver.changed({}, general=general).request(expression, values)
        with solver.blaming(expression):
            if not all(isinstance(number, sp.Expr) for number in numbers.values()):
                raise UsageError("a formula takes single values, not arrays or Python functions")
            named = {
                x: value for x, value in solver.set_values.items() if list_of(x.name) in map(solver.spelled, values)
            }
            formula, _ = solver.formula(substitute(query.expression, named | numbers), form, values=numbers)
        if form != "shared":
            _warn_of_conditions(expression, formula)
            return substitute(formula.inline(), self._own_symbols)
        definitions = [(name, substitute(value, self._own_symbols)) for name, value in formula.definitions]
        conditions = [
            c.func(*(substitute(x, self._own_symbols) for x in c.args), evaluate=False) for c in formula.conditions
        ]
        return Formula(substitute(formula.expression, self._own_symbols), definitions, conditions)

    def result(self, expression: str, /, **values: Setting) -> Result:
        """Return the number with its `error` and `method`. Arrays among the values give arrays."""
        _warn(self._solver.slips_in([expression]))
        return self._solver.result(expression, values)

    def value(self, expression: str, /, **values: Setting) -> Value:
        """Return the number as a float, a complex or an array, with an `AccuracyWarning` if it misses its aim."""
        _warn(self._solver.slips_in([expression]))
        result = self._solver.result(expression, values)
        if not result.is_accurate:
            warnings.warn(f"{expression} is only known as {result}", AccuracyWarning, stacklevel=2)
        return result.value

    def plan(self, expression: str, /, **values: Setting) -> Plan:
        """Return how `result` would find the number and why, or raise its refusal. Nothing is solved."""
        _warn(self._solver.slips_in([expression]))
        return self._solver.plan(expression, values)

    def state_probabilities(self, /, **values: Setting) -> dict[str, Result]:
        """Return the probability of each state: in the long run, or at the time `t` if that is among the values.

        >>> round(loads("up -> down rate 1; down -> up rate 3").state_probabilities()["up"].value, 9)
        0.75
        """
        numbers = {name: value for name, value in values.items() if name == "t"}
        solver = self._solver.setting({name: value for name, value in values.items() if name != "t"})
        questions = solver.state_questions("t" if numbers else None)
        return {state: solver.result(text, numbers) for state, text in questions.items()}

    def poles(self, expression: str, /, **values: Setting) -> "Poles":
        """Return the `poles` and `zeros` of a rational function of s or z, and whether it is `stable`."""
        from flowgraph.studies.stability import poles

        return poles(*self._function(expression, values))

    def stability(self, expression: str, parameter: str, /, **values: Setting) -> "Stability":
        """Return in `stable_for` the open intervals of a parameter in which a function of s or z is stable.

        >>> loads("r -> y : K/(s + 1)^3; y -> r : -1").stability("gain(r, y)", "K").stable_for
        [(-1.0, 8.0)]
        """
        from flowgraph.studies.stability import stability

        return stability(*self._function(expression, values), parameter)

    def transfer_function(self, expression: str, /, **values: Setting) -> "signal.TransferFunction":
        """Return a rational function of s or z as a system of `scipy.signal`. For z it is discrete, with `dt=True`."""
        from flowgraph.studies.stability import transfer_function

        return transfer_function(*self._function(expression, values))

    def _function(self, expression: str, values: Mapping[str, Setting]) -> tuple[Solver, sp.Expr, str]:
        _warn(self._solver.slips_in([expression]))
        solver = self._solver.setting(values, [expression])
        return solver, solver.request(expression).query.expression, expression

    def compile(self, expression: str, /) -> Callable[..., Value]:
        """Return a plain function: the output's own arguments first, then the parameters as keywords."""
        from flowgraph.codegen.module import CompiledFunction, Module, export_of

        _warn(self._solver.slips_in([expression]))
        solver = self._solver
        with solver.blaming(expression):
            export = export_of(solver.model, expression, solver.query(expression))
            (function,) = Module(solver.model, [export], solver.method, solver.shortcut).functions()
        return CompiledFunction(function, recipe=partial(Model(solver).compile, expression))

    def module(self) -> str:
        """Return Python source with a function for each output, which needs only NumPy and SciPy."""
        from flowgraph.codegen.module import Module, exports_of
        from flowgraph.systems.limits import FOR_FORMULAS
        from flowgraph.table import is_within

        solver, exports = self._solver, exports_of(self._solver.model)
        for export in exports:
            try:
                solver.refuse_early(export.name, export.expression, {})
            except LimitError:
                if not is_within(solver.model, FOR_FORMULAS):  # a small one's function may serve at other values
                    raise
        return Module(solver.model, exports, solver.method, solver.shortcut, stands_alone=True).source()

    def diagram(
        self,
        *,
        highlight: Sequence[object] = (),
        engine: str = "dot",
        derived: bool = False,
        whole: bool = False,
        shade: str | None = None,
        style: str = "circles",
        tree: str | None = None,
        at: float | str | None = None,
        depth: int | None = None,
    ) -> "graphviz.Digraph":
        """Return the state diagram. `derived` draws a clock model's graph, and `style` may be "dots".

        `highlight` lists the states of a path or a loop, or several routes, each a list or a name such as "L1".
        A system is drawn part by part, or with `whole` as one graph. `shade` is a group or a condition.
        `tree` draws the fault tree of a condition instead, `depth` levels deep, with its probabilities `at` a time.
        """
        from flowgraph.pictures import diagram_of

        drawn = self._figure(highlight, engine, derived, whole, shade, style, tree, at, depth)
        return diagram_of(drawn)

    def tikz(
        self,
        *,
        standalone: bool = False,
        highlight: Sequence[object] = (),
        engine: str = "dot",
        derived: bool = False,
        whole: bool = False,
        shade: str | None = None,
        style: str = "circles",
        tree: str | None = None,
        at: float | str | None = None,
        depth: int | None = None,
    ) -> str:
        """Return what `diagram` draws as a `tikzpicture`, or with `standalone` as a whole LaTeX document."""
        from flowgraph.pictures import tikz_of

        drawn = self._figure(highlight, engine, derived, whole, shade, style, tree, at, depth)
        return tikz_of(drawn, standalone=standalone)

    def _figure(
        self,
        highlight: Sequence[object],
        engine: str,
        derived: bool,
        whole: bool,
        shade: str | None,
        style: str,
        tree: str | None,
        at: float | str | None,
        depth: int | None,
    ) -> "Figure | TreeFigure":
        """Return the fault tree if one is asked for, and else the state diagram."""
        from flowgraph.pictures import figure
        from flowgraph.studies.tree_picture import tree_figure

        has_state_options = any([highlight, derived, whole, shade])
        return tree_figure(self._solver, tree, at, depth, has_state_options) or figure(
            self._solver, highlight, engine, derived, whole=whole, shade=shade, style=style
        )

    def check(self) -> list[str]:
        """Return the warnings. Raise the faults that show without solving, such as a negative rate."""
        from flowgraph.structure import faults_of, warnings_of

        if faults := faults_of(self._solver):
            faults[0].others = faults[1:]
            raise faults[0]
        return warnings_of(self._solver.model)

    def simulate(
        self,
        expression: str,
        /,
        *,
        runs: int | None = None,
        seed: int = 0,
        executor: Executor | None = None,
        **values: Setting,
    ) -> "Estimate":
        """Return an estimate from simulating a clock model: its `value`, standard `error` and 95% `interval`.

        `precision=0.01` or `precision="1%"` runs until the interval's half-width is that share of the value. Where the
        model has a parameter of that name, a number sets the parameter, and only a percentage asks for a precision.
        """
        from flowgraph.simulation import simulate, split_precision

        _warn(self._solver.slips_in([expression]))
        precision, settings = split_precision(self._solver, expression, values)
        solver = self._solver.setting(settings, [expression])
        (estimate,) = simulate(solver, [expression], runs=runs, precision=precision, seed=seed, executor=executor)
        if estimate.shortfall:
            warnings.warn(f"{expression} {estimate.shortfall}", AccuracyWarning, stacklevel=2)
        return estimate.or_raise()

    def sample(
        self,
        amount: str,
        /,
        *,
        runs: int | None = None,
        seed: int = 0,
        executor: Executor | None = None,
        **values: Setting,
    ) -> "AmountSample":
        """Return the `values` that a total, a time_in or a count takes in simulated runs, and their histogram.

        >>> loads("dist D = fixed(2); a -> a after D as tick").sample("count(tick, 7)", runs=3).values
        array([3., 3., 3.])
        """
        from flowgraph.simulation import sample

        _warn(self._solver.slips_in([amount]))
        return sample(self._solver.setting(values, [amount]), amount, runs=runs, seed=seed, executor=executor)

    def trace(self, until: float, /, *, seed: int = 0, **values: Setting) -> "Trace":
        """Return the moves of one simulated run up to a time, which print as a table."""
        run = self.start(seed=seed, **values)
        run.advance(until)
        return run.trace

    def start(self, /, *, seed: int = 0, **values: Setting) -> "SteppedRun":
        """Return a run at time 0, to be taken on move by move: by chance, or by a choice among the possible arrows."""
        from flowgraph.simulation import SteppedRun

        return SteppedRun(self._solver.setting(values), seed)

    def sweep(
        self,
        *expressions: str,
        over: Mapping[str, Iterable[complex] | Iterable[str]],
        executor: Executor | None = None,
        **values: Setting,
    ) -> "Sweep":
        """Return the expressions, or all outputs, at each combination of the values of one or two names.

        `over={"case": model.cases}` sets the cases side by side.
        """
        from flowgraph.studies.sweep import sweep

        _warn(self._solver.slips_in(expressions))
        return sweep(self._solver.setting(values, expressions), expressions, over, executor=executor)

    def uncertainty(
        self,
        expression: str,
        /,
        *,
        samples: int | None = None,
        seed: int = 0,
        precision: float | str | None = None,
        executor: Executor | None = None,
    ) -> "Uncertainty":
        """Return the `mean`, `sd`, `quantiles` and `sobol` indices of a result over the uncertain parameters.

        With a `precision`, such as "1%", it samples until the mean is known so well, and `samples` is a limit.
        """
        from flowgraph.studies.draws import Sampler
        from flowgraph.studies.uncertainty import Study

        _warn(self._solver.slips_in([expression]))
        sampler = Sampler(self._solver, samples, seed, executor)
        found = Study(sampler, self._solver, [expression], precision=precision).with_indices(expression)
        for line in found.warnings:
            warnings.warn(line, AccuracyWarning, stacklevel=2)
        return found

    def sweep_uncertainty(
        self,
        *expressions: str,
        over: Mapping[str, Iterable[complex] | Iterable[str]],
        samples: int | None = None,
        seed: int = 0,
        executor: Executor | None = None,
    ) -> "Sweep":
        """Return what `sweep` does, and in `bands` each result's mean and quantiles over the uncertain parameters."""
        from flowgraph.studies.draws import Sampler
        from flowgraph.studies.sweep import sweep

        _warn(self._solver.slips_in(expressions))
        sampler = Sampler(self._solver, samples, seed, executor)
        return sweep(self._solver, expressions, over, executor=executor, sampler=sampler)

    def requirements(
        self, *, uncertainty: bool = False, samples: int | None = None, seed: int = 0, executor: Executor | None = None
    ) -> list["Verdict"]:
        """Return the verdict on each requirement, and with `uncertainty` the `probability` that it is met."""
        from flowgraph.studies.assessment import assess
        from flowgraph.studies.draws import Sampler
        from flowgraph.studies.requirements import verdict

        solver = self._solver
        verdicts = [verdict(solver, requirement) for requirement in solver.model.requirements]
        if not uncertainty:
            return verdicts
        return list(assess(Sampler(solver, samples, seed, executor), solver, [], verdicts).verdicts)

    def optimize(
        self,
        *,
        minimize: str | None = None,
        maximize: str | None = None,
        over: Mapping[str, tuple[float, float]],
        subject_to: str | Sequence[str] = (),
        **values: Setting,
    ) -> "Optimum":
        """Return the best point within the bounds: `at`, `value`, `error`, and the names `on_bound`."""
        from flowgraph.studies.optimum import optimize

        objectives = [text for text in (minimize, maximize) if text]
        _warn(self._solver.slips_in(objectives))
        solver = self._solver.setting(values, objectives)
        return optimize(solver, minimize=minimize, maximize=maximize, over=over, subject_to=subject_to)

    def sensitivity(self, expression: str, /, **values: Setting) -> "Sensitivity":
        """Return each parameter's derivative and elasticity, the largest elasticity first."""
        from flowgraph.studies.sensitivity import sensitivity

        _warn(self._solver.slips_in([expression]))
        return sensitivity(self._solver.setting(values, [expression]), expression)

    def cut_sets(
        self,
        states: str,
        /,
        *,
        at: float | str | None = None,
        order: int | None = None,
        top: int = 10,
        **values: Setting,
    ) -> "CutSets":
        """Return the `count` of a condition's minimal cut sets, that `by_order`, and the `top` most probable `sets`.

        Only sets of up to `order` events count. The probabilities are those `at` a time, or else in the long run.

        >>> parts = "for i in 1..3 { part u[i] { up -> down rate i; down -> up rate 9 } }"
        >>> found = loads(parts).cut_sets("u.down >= 2")
        >>> found.by_order, found.sets[0].members
        ({2: 3}, ('u[2].down', 'u[3].down'))
        """
        from flowgraph.studies.cut_sets import cut_sets

        texts = [f"prob({states})", *([at] if isinstance(at, str) else [])]
        _warn(self._solver.slips_in(texts))
        return cut_sets(self._solver.setting(values, texts), states, at, order, top)

    def importance(
        self,
        expression: str,
        /,
        *,
        simulate: bool = False,
        runs: int | None = None,
        seed: int = 0,
        executor: Executor | None = None,
        **values: Setting,
    ) -> "Importance":
        """Return the improvement of each of the `parts` for any result, and for a `prob` the measures of its `events`.

        With `simulate`, the improvements are estimated from pairs of `runs` on common random numbers.

        >>> model = loads("part a { up -> down rate 1; down -> up rate 3 }; part b { up -> down rate 1 }")
        >>> round(model.importance("prob(a.down and b.down)").events["b.down"].birnbaum.value, 9)
        0.25
        """
        from flowgraph.studies.importance import estimated_importance, importance

        _warn(self._solver.slips_in([expression]))
        solver = self._solver.setting(values, [expression])
        if not simulate:
            return importance(solver, expression)
        estimate = Model(solver).simulate(expression, runs=runs, seed=seed, executor=executor)
        return estimated_importance(solver, expression, estimate, runs, seed, executor)

    def report(
        self, path: Path | None = None, *, samples: int | None = None, seed: int = 0, executor: Executor | None = None
    ) -> str:
        """Return a report as one HTML page that works offline, and write it to the path if one is given."""
        from flowgraph.studies.report import report

        page = report(self._solver, samples, seed, executor)
        if path is not None:
            write_whole(path, page)
        return page


def _warn(slips: Iterable[str]) -> None:
    for slip in slips:
        warnings.warn(slip.replace(": warning: ", ": ", 1), ModelWarning, stacklevel=3)


def _warn_of_conditions(expression: str, formula: Formula) -> None:
    from flowgraph.formulas.assumptions import worth_stating

    # Where two rates coincide, a formula shows its fault by dividing by zero.
    if stated := [to_text(relation) for relation in worth_stating(formula.conditions) if relation.rel_op != "!="]:
        warnings.warn(f"the formula for {expression} holds if {', '.join(stated)}", ConditionWarning, stacklevel=3)


def load(path: Path, /, **values: Setting) -> Model:
    """Read a .sfg file. Keywords set parameters and distributions, as `--set` does."""
    solver = Solver.checked(Source(read_text(path), os.fspath(path)), values)
    _warn(solver.model.slips)
    return Model(solver)


def loads(text: str, /, **values: Setting) -> Model:
    """Read a model from text."""
    if not isinstance(text, str):
        raise UsageError(
            f"loads takes text, not {type(text).__name__}", hint="load reads a file, in any usual encoding"
        )
    solver = Solver.checked(Source(text, "<model>"), values)
    _warn(solver.model.slips)
    return Model(solver)


def from_networkx(graph: nx.DiGraph) -> Model:
    """Make a model of a directed graph. Each edge has a "gain" or a "weight": an expression, a number or text.

    >>> from_networkx(nx.DiGraph([(0, 1, {"gain": "a"}), (1, 0, {"gain": -1})])).gain(0, 1)
    a/(a + 1)
    """
    from flowgraph.language.networks import network_of

    network, own_symbols = network_of(graph)
    solver = Solver(network)
    _warn(solver.model.slips)
    return Model(solver, own_symbols)


def convert_file(
    path: Path,
    /,
    *more: Path,
    kind: str | None = None,
    labels: Path | None = None,
    sheet: str | None = None,
    properties: Path | None = None,
) -> str:
    """Return .sfg text for an edge list or a matrix, a fault tree, or another tool's file.

    `more` are the other files of a fault tree in the Open-PSA format.
    """
    from flowgraph.convert import convert

    return convert(path, *more, kind=kind, labels=labels, sheet=sheet, properties=properties)
