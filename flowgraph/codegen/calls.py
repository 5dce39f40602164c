"""Generated code for everything beyond arithmetic: laws, integrals, calculus, gains and measures."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence

import sympy as sp

from flowgraph.codegen.arithmetic import Arithmetic, Code, listed
from flowgraph.codegen.chains import chain_reward
from flowgraph.codegen.integrands import (
    as_residual,
    delayed_ratios,
    fixed_times,
    marks_in,
    moved_times,
    transform_at,
    transform_terms,
    weight_of,
    within_steps,
)
from flowgraph.codegen.program import ProcessCode, Program
from flowgraph.codegen.table_code import subject_code, table_code
from flowgraph.errors import SolveError
from flowgraph.expressions import (
    LEBESGUE,
    Choice,
    Coefficient,
    Diff,
    Integral,
    Invert,
    Law,
    LawValue,
    Limit,
    Measure,
    as_line,
    as_transform,
    contains,
    depends,
    s,
    substitute,
    to_text,
    walk,
)
from flowgraph.expressions.conditions import as_arithmetic
from flowgraph.expressions.derivative import differentiate
from flowgraph.expressions.family import LawArgument
from flowgraph.expressions.functions import FUNCTIONS, NOT_ANALYTIC, in_decaying_exponentials
from flowgraph.formulas.gains import is_gain, transfer_of
from flowgraph.formulas.inverse import is_rational
from flowgraph.graph import as_ratio, on_paths
from flowgraph.measures import MEASURES, Meaning, MeasureKind
from flowgraph.numeric.arithmetic.series import DERIVATIVES
from flowgraph.numeric.engines.transitions import Transition, TransitionTable
from flowgraph.numeric.laws.derived import scipy_law, survival_law
from flowgraph.numeric.laws.families import fixed_law, gamma_law, mixture_law, shared_law
from flowgraph.plan import Separation, by_subsystems, small_chain
from flowgraph.table import subject_of

# A function's series follows from that of its derivative, or else from exponentials.
_BY_SLOPE = {entry.node: entry for name, entry in FUNCTIONS.items() if name in ("log10", "asin", "acos", "atan", "erf")}
_BY_EXPONENTIALS = (sp.sin, sp.cos, sp.tan)
_ARGUMENT = sp.Dummy("argument")


def _node_name(node: Hashable) -> str:
    """A derivative is the gain of a graph whose nodes are pairs: a node of the first graph, and a layer."""
    return f"{_node_name(node[0])}, layer {node[1]}" if isinstance(node, tuple) else str(node)


class Body(Arithmetic):
    """Code with error bounds, for any expression."""

    def __init__(self, program: Program, own: Mapping[sp.Symbol, str], parent: "Body | None" = None) -> None:
        super().__init__(program, own, parent)
        self._functions: dict[sp.Expr, str] = {}

    def mapping(self, items: Mapping[str, sp.Basic], stem: str | None = None) -> str:
        """Return a dictionary of these values, or with `stem` the name of one."""
        values = self.texts(map(self.program.prepared, items.values()))
        text = listed([f"{key!r}: {value}" for key, value in zip(items, values)], "{}")
        if stem is None or not items:
            return text
        self.lines.append(f"{(name := self.program.local_name(stem))} = {text}")
        return name

    def call(self, routine: str | Callable[..., object], *words: str) -> Code:
        return Code(f"{self.program.routine(routine)}({', '.join(words)})")

    def inner(self, expr: sp.Expr, x: sp.Symbol, stem: str) -> str:
        """Define a function of one variable, and return its name."""
        key = substitute(expr, {x: _ARGUMENT})
        if key not in self._functions:
            body = Body(self.program, {x: self.program.local_name(x.name)}, self)
            self._functions[key] = self._define(body, stem, [body.own[x]], lambda: body.text(expr))
        return self._functions[key]

    def _define(self, body: "Body", stem: str, arguments: Sequence[str], result: Callable[[], str]) -> str:
        name = self.program.local_name(stem)
        self.lines += ["", body.function(f"{name}({', '.join(arguments)})", result()), ""]
        return name

    def special(self, expr: sp.Basic) -> Code | None:
        if isinstance(expr, Law):
            return self._law(expr)
        if isinstance(expr, LawValue):
            return Code(f"{self.text(expr.law)}.{expr.kind}({self.text(expr.time)})")
        if isinstance(expr, Integral):
            return self._integral(expr)
        if residual := as_residual(expr):
            return self._residual(*residual)
        if is_gain(expr) and not self.program.model.has_clocks:
            return self._gain(expr)
        if isinstance(expr, Measure):
            return self._measure(expr)
        if isinstance(expr, Diff):
            return self._derivative(expr)
        if isinstance(expr, Limit):
            return self._limit(expr)
        if isinstance(expr, Coefficient):
            return self._coefficient(expr)
        return self._invert(expr) if isinstance(expr, Invert) else None

    def _law(self, law: Law) -> Code:
        name, family = repr(law.name), law.entry
        if law.is_general or law.is_from_scipy:
            return self.call(scipy_law, name, self.program.external(law))
        if law.is_mixture:
            return self.call(mixture_law, name, *self.texts(law.parameters))
        if family is None:
            return self._law_from_survival(law, *law.parameters[0].opened())
        values = dict(zip(family.names, self.texts(law.parameters)))
        checked = [self._in_range(law, argument, values) for argument in family.arguments]
        if family.numerical:
            return self.call(shared_law, self.program.routine(family.numerical), name, *checked)
        self.lines += checked
        if law.atom is not None:
            return self.call(fixed_law, name, self.text(law.atom))
        if form := law.gamma_form:  # so that the engines see the phases that the formulas do
            return self.call(gamma_law, name, *self.texts([form.shape, form.rate]))
        t = sp.Dummy("t")
        if (survival := family.sf(t, *law.parameters)) is None:
            raise SolveError(f"{law.family} has neither a survival function nor a numerical form for these arguments")
        return self._law_from_survival(law, survival, t)

    def _in_range(self, law: Law, argument: LawArgument, values: Mapping[str, str]) -> str:
        """Return code that checks one argument of a law, and gives its value."""
        other = [repr(argument.against), values[argument.against]] if argument.against else []
        label = argument.label or argument.name
        return self.call(argument.check, repr(law.name), repr(label), values[argument.name], *other).text

    def _law_from_survival(self, law: Law, survival: sp.Expr, t: sp.Symbol) -> Code:
        kinks = [mark for mark in marks_in(survival, t) if not isinstance(mark, tuple)]
        kinks += pieces.knots if (pieces := law.pieces(t)) else ()
        density = -differentiate(survival, t, real=True)
        functions = self.inner(survival, t, "survival"), self.inner(density, t, "density")
        support = [] if law.support == (0, sp.oo) else self.texts(law.support)
        return self.call(survival_law, repr(law.name), *functions, listed(self.texts(kinks)), *support)

    def integral_words(self, body: sp.Expr, t: sp.Symbol, law: Law, low: sp.Expr, high: sp.Expr) -> list[str]:
        """Return the arguments that describe an integral to the routines."""
        body, low, high = within_steps(body, t, law, low, high)
        marks = []
        for mark in marks_in(body, t):
            if isinstance(mark, tuple):
                marks.append(self.text(mark[0]) if mark[1:] == (1, 0) else self.call("Moved", *self.texts(mark)).text)
            else:
                marks.append(self.text(mark))
        words = ["None" if law == LEBESGUE else self.text(law)]
        words += [
            f"{name}={self.text(end)}"
            for name, end, usual in (("low", low, -sp.oo), ("high", high, sp.oo))
            if end != usual
        ]
        return [self.inner(body, t, "integrand"), *words, *([f"marks={listed(marks)}"] if marks else [])]

    def _integral(self, node: Integral) -> Code:
        if shape := as_transform(node):
            return self.call("law_transform", *self.texts([node.law, shape[0]]), str(shape[1]))
        body, t = node.opened()
        words = self.integral_words(body, t, *node.args[2:])
        curves = [part for part in walk(body) if isinstance(part, (Measure, Invert)) and depends(part, t)]
        if not curves:
            return self.call("integrate", *words)
        known = self.program.symbols(node)
        times = [time for time in fixed_times(curves, t, self.program.model) if self.program.symbols(time) <= known]
        words.append(f"fixed_times={listed(self.texts(times))}")
        if (weight := weight_of(body, t, curves)) is not None:
            words.append(f"weight={self.inner(weight, t, 'weight')}")
        return self.call("integrate_curve", *words)

    def _residual(self, factor: sp.Expr, node: Integral, law: Law) -> Code:
        body, t = node.opened()
        marks = [word for word in self.integral_words(body, t, *node.args[2:]) if word.startswith("marks=")]
        rest = self.inner(body / LawValue("sf", law, t), t, "factor")
        code = self.call("integrate_residual", rest, *self.texts([law, node.low, node.high]), *marks)
        return code if factor == 1 else Code(f"({code.text} * ({self.text(factor)}))")

    def _gain(self, node: sp.Expr) -> Code:
        graph, source, sink, _ = transfer_of(node, self.program.model).valued()
        part = on_paths(graph, source, sink)
        if not part:
            return Code("0")
        rows = (Transition(_node_name(u), _node_name(v), gain) for u, v, gain in part.edges(data="gain"))
        table = TransitionTable.named(list(map(_node_name, part)), _node_name(source), rows)
        code, terms = table_code(self.program, "branches", table)
        return self.call("table_gain", code, self.mapping(terms, "gains"), repr(_node_name(sink)))

    def _measure(self, node: Measure) -> Code:
        if self.program.uses_chains and not self.parent and (code := self._by_chain(node)):
            return code
        if separation := by_subsystems(self.program.model, node):
            return self._apart(node, separation)
        program, process = self.program, self.program.process()
        build, values = self._building(process, node)
        if len(group := self._sharing_with(node) if program.model.has_clocks and process.symbols else []) > 1:
            questions = [
                f"({number}, {subject}, {listed(words)})" for number, subject, *words in map(self._asked, group)
            ]
            names = [program.local_name(None) for _ in group]
            self.lines.append(f"{listed(names)} = {self.call('measures', build, values, listed(questions)).text}")
            self._known |= {other: Code(name) for other, name in zip(group, names)}
            return self._known[node]
        number, *words = self._asked(node)
        return self.call(
            "measure", number, build, values, *words, *([] if program.model.has_clocks else ["takes_arrays=True"])
        )

    def _by_chain(self, node: Measure) -> Code | None:
        """Return the code that finds a measure from the rates of a small Markov chain, if it is one's."""
        program, plainer = self.program, node.in_other_measures()
        if plainer != node:
            return self.code(plainer) if all(small_chain(program.model, x) for x in plainer.atoms(Measure)) else None
        if (chain := small_chain(program.model, node)) is None:
            return None
        arrows, start, rewards, time, options = chain_reward(node, program.model, chain[0])
        words = [self._arrows(arrows, chain[1].values()), self.mapping(start), self.mapping(rewards)]
        words += [] if time == sp.oo else [self.text(time)]
        return self.call("mean_reward", *words, *(f"{name}={value}" for name, value in options.items()))

    def _arrows(self, arrows: Sequence[tuple[str, str, sp.Expr]], laws: Iterable[Law]) -> str:
        """Return a call of the function that checks a chain's laws, and lists its arrows with their rates."""
        program, parts = self.program, [part for law in laws for _, part in law.components()]
        rates = [program.prepared(rate) for _, _, rate in arrows]
        externals, symbols = program.needs(sp.Tuple(*rates, *parts))
        body = Body(program, {x: program.name(x.name) for x in symbols})
        with program.scope():
            body.lines += [f"{name} = {program.routine('as_written')}({name})" for name in body.own.values()]
            for law in parts:
                own = zip(law.entry.arguments if law.entry else (), law.parameters)
                checked = {argument: body.text(value) for argument, value in own if not argument.is_law}
                body.lines += [body._in_range(law, x, {x.name: text for x, text in checked.items()}) for x in checked]
            rows = [f"({source!r}, {target!r}, {rate})" for (source, target, _), rate in zip(arrows, body.texts(rates))]
        heading = f"({', '.join([*map(program.name, externals), *body.own.values()])})"
        name = program.shared_function("arrows", body.function(heading, listed(rows)).removeprefix("def "))
        return f"{name}({', '.join([*map(program.name, externals), *self.texts(symbols)])})"

    def _building(self, process: ProcessCode, node: Measure) -> tuple[str, str]:
        """Return the code for the function that builds a process from its parameters, and for their values."""
        program, (build, externals, symbols) = self.program, process
        if externals:
            build = f"{program.libraries['functools']}.partial({', '.join([build, *map(program.name, externals)])})"
        return build, listed(self.texts(node.bindings.get(symbol, symbol) for symbol in symbols))

    def _apart(self, node: Measure, separation: Separation) -> Code:
        """Return the sum of the terms that a measure has over independent subsystems."""
        calls = []
        for term in separation.terms:
            process, subject = self.program.term_process(term)
            words = [*self._building(process, node), subject_code(self.program, subject), *self.texts(node.arguments)]
            number = self._number(MEASURES[term.measure])
            call = self.call("measure_at_once" if term.takes_arrays else "measure", number, *words).text
            calls.append(call if term.factor == 1 else f"({self.text(term.factor)}) * {call}")
        return Code(" + ".join(calls), 0)

    def _sharing_with(self, node: Measure) -> list[Measure]:
        """Return the measures still to be written that ask the same process, and that do not wait for one another."""
        found = [x for x in self._uses if isinstance(x, Measure) and x not in self._known and x.args[1] == node.args[1]]
        found = [x for x in found if not any(contains(argument, Measure) for argument in x.arguments)]
        model, uses_chains = self.program.model, self.program.uses_chains
        found = [x for x in found if not (by_subsystems(model, x) or (uses_chains and small_chain(model, x)))]
        return found if node in found else []

    def _asked(self, node: Measure) -> list[str]:
        """Return the code for a measure's number, its subject and its arguments."""
        arguments = [node.bindings.get(s, s)] if is_gain(node) else node.arguments
        subject = subject_code(self.program, subject_of(self.program.model, node.question))
        return [self._number(node.kind), subject, *self.texts(arguments)]

    def _number(self, kind: MeasureKind) -> str:
        assert kind.number, "the reader has written any other measure in the primitives"
        return self.program.routine(kind.number)

    def _derivative(self, node: Diff) -> Code:
        """Take repeated derivatives as one of higher order, since differences of differences multiply the work."""
        (body, x), order = node.opened(), 1
        while isinstance(body, Diff) and body.point == x and not depends(body.body, x):
            (body, x), order = body.opened(), order + 1
        words = [self.inner(body, x, "function"), self.text(node.point)]
        is_passage = isinstance(body, Measure) and body.given(Meaning.TRANSFORM) == x
        if is_passage and not depends(body.args[1], x):
            at_zero, moment = Body(self.program, self.visible()), body.about("partial_moment", order)
            words += [str(order), self._define(at_zero, "moment", [], lambda: at_zero.text(moment))]
            return self.call("transform_derivative", *words)
        return self.call("derivative_at", *words, *([f"order={order}"] if order > 1 else []))

    def visible(self) -> dict[sp.Symbol, str]:
        """Return the names of the variables here and in the enclosing functions."""
        return {**(self.parent.visible() if isinstance(self.parent, Body) else {}), **self.own}

    def _limit(self, node: Limit) -> Code:
        (body, x), point = node.opened(), node.point
        if point.is_infinite and is_rational(body, x):
            body, point = substitute(body, {x: sp.sign(point) / x}), sp.S.Zero
        rough = (Measure, Invert, Limit, LawValue, *NOT_ANALYTIC)
        if point.is_infinite or any(isinstance(part, rough) and depends(part, x) for part in walk(body)):
            sizes = [] if point.is_infinite else self.texts(moved_times(body, x, point))
            return self.call("limit_at", self.inner(body, x, "function"), self.text(point), *sizes)
        view = DomainBody(self.program, x, self)
        series = self._define(view, "series", [view.at], lambda: view.text(body))
        return self.call("series_limit", series, self.inner(body, x, "function"), self.text(point))

    def _coefficient(self, node: Coefficient) -> Code:
        body, x = node.as_series()
        if ratio := as_ratio(body, x):
            rows = ([f"{k}: {text}" for k, text in zip(part, self.texts(part.values()))] for part in ratio)
            return self.call("ratio_coefficient", *(listed(row, "{}") for row in rows), self.text(node.point))
        symbols = sorted(self.program.symbols(body) - {x}, key=str)
        own = {symbol: self.program.local_name(symbol.name) for symbol in symbols}
        view = SeriesBody(self.program, x, None, own)
        series = self._define(view, "series", [view.at, *own.values()], lambda: view.text(body))
        return self.call("series_coefficient", series, listed(self.texts(symbols)), self.text(node.point))

    def _invert(self, node: Invert) -> Code:
        body, x = node.opened()
        rational, others = sp.sift(sp.Add.make_args(body), lambda term: bool(delayed_ratios(term, x)), binary=True)
        if rational and others:  # a rational part is inverted exactly, however weak or far away its poles are
            return self.code(sp.Add(*(Invert.over(sp.Add(*terms), x, node.point) for terms in (rational, others))))
        symbols = sorted(self.program.symbols(body) - {x}, key=str)
        own = {symbol: self.program.local_name(symbol.name) for symbol in symbols}
        view = DomainBody(self.program, x, None, own)
        words = [
            self._define(view, "transform", [view.at, *own.values()], lambda: view.text(body)),
            listed(self.texts(symbols)),
            self.text(node.point),
        ]
        if ratios := delayed_ratios(body, x):
            parts = Body(self.program, own)

            def rows() -> str:
                texts = [
                    (parts.text(d), listed(parts.texts(top)), listed(parts.texts(bottom))) for d, top, bottom in ratios
                ]
                return listed([f"({', '.join(row)})" for row in texts])

            words.append(self._define(parts, "ratios", list(own.values()), rows))
        return self.call("invert", *words)


class DomainBody(Body):
    """A function of s, written against `numeric.views.Domain`."""

    def __init__(
        self, program: Program, x: sp.Symbol, parent: Body | None, others: dict[sp.Symbol, str] | None = None
    ) -> None:
        self.at, self.x = program.local_name("at"), x
        super().__init__(program, {x: f"{self.at}.s", **(others or {})}, parent)

    def texts(self, exprs: Iterable[sp.Basic]) -> list[str]:
        return super().texts(in_decaying_exponentials(expr, self.x) for expr in exprs)

    def special(self, expr: sp.Basic) -> Code | None:
        if self.x not in self.program.symbols(expr):
            return super().special(expr)
        if isinstance(expr, sp.exp) and (line := as_line(expr.args[0], self.x)):
            delay = f"{self.at}.delay({self.text(-line[0])})"
            return Code(delay if line[1] == 0 else f"({self.text(sp.exp(line[1]))} * {delay})")
        if expr.is_Add or expr.is_Mul or expr.is_Pow or isinstance(expr, (sp.exp, sp.log)):
            return None
        if isinstance(expr, Choice) and not depends(expr.condition, self.x):  # so that delays and series show
            return self.code(as_arithmetic(expr))
        if isinstance(expr, Law):
            raise SolveError("a distribution cannot depend on s")
        if (
            isinstance(expr, Integral)
            and not any(depends(part, self.x) for part in expr.args[2:])
            and (code := self._transform(expr))
        ):
            return code
        x = sp.Dummy("s")
        derivatives = [substitute(expr, {self.x: x})]
        while len(derivatives) < (1 if contains(expr, Measure) else DERIVATIVES):
            derivatives.append(differentiate(derivatives[-1], x))
        return Code(f"{self.at}.general({listed([self.inner(f, x, 'function') for f in derivatives])})")

    def _transform(self, node: Integral) -> Code | None:
        if (shape := as_transform(node)) and (line := as_line(shape[0], self.x)):
            words = [self.text(node.law), self.text(line[1]), str(shape[1])]
            if line[0] != 1:
                return Code(f"{self.at}.scaled_lst({', '.join([words[0], self.text(line[0]), *words[1:]])})")
            return Code(f"{self.at}.lst({', '.join(words[: 3 if shape[1] else 1 if line[1] == 0 else 2])})")
        body, t = node.opened()
        terms = transform_terms(body, t, self.x)
        if terms is None:
            return None
        parts = []
        for of_s, of_t, is_damped in terms:
            listing = ", ".join(self.integral_words(of_t, t, *node.args[2:]))
            value = f"{self.at}.transform({listing})" if is_damped else self.call("integrate", listing).text
            parts.append(value if of_s == 1 else f"{value} * ({self.text(of_s)})")
        return Code(" + ".join(parts), 0)


class SeriesBody(DomainBody):
    """A function of x whose series at 0 is wanted to any order, so that a few derivatives would not do."""

    def special(self, expr: sp.Basic) -> Code | None:
        if self.x not in self.program.symbols(expr):
            return super().special(expr)
        if isinstance(expr, NOT_ANALYTIC):
            raise SolveError(f"{to_text(expr)} may jump or kink, so it is not expanded in a power series")
        if isinstance(expr, _BY_EXPONENTIALS):
            u = sp.Dummy()
            return self.code(substitute(expr.func(u).rewrite(sp.exp), {u: expr.args[0]}))
        if (function := _BY_SLOPE.get(expr.func)) and function.derivative:
            inner, slope = self.texts([expr.args[0], function.derivative(expr.args[0], sp.S.One)])
            return Code(f"({inner}).mapped({self.program.routine(function.routine)}, {slope})")
        if isinstance(expr, Integral) and (found := transform_at(expr, self.x)):
            transform, variable, argument = found
            view = DomainBody(self.program, variable, self)
            name = self._define(view, "transform", [view.at], lambda: view.text(transform))
            return Code(f"{name}({self.call('ComposedDomain', self.text(argument)).text})")
        return super().special(expr)
