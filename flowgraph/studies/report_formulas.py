"""The mathematics of a report, in a paper's order: states, notation, definitions, results, and then Mason's steps."""

from collections import defaultdict
from collections.abc import Callable, Collection, Generator, Iterable, Iterator, Sequence
from dataclasses import replace
from html import escape
from itertools import islice, zip_longest
from math import inf

import sympy as sp

from flowgraph.display import page
from flowgraph.display.answers import latex_conditions, latex_heading, name_of, variables_of
from flowgraph.display.diagram import GraphvizUnavailable
from flowgraph.display.explain import Explanation, MasonStep, latex_steps
from flowgraph.display.fitting import Fitter
from flowgraph.display.legend import Legend
from flowgraph.display.page import Html, note, tag
from flowgraph.display.styled_text import latex_of_formula
from flowgraph.display.typeset import TypesetFormula
from flowgraph.errors import FlowgraphError, LimitError, SolveError, UsageError
from flowgraph.explaining import explanation
from flowgraph.expressions import Measure, walk
from flowgraph.expressions.guarded import written_size
from flowgraph.expressions.latex import latex_name
from flowgraph.expressions.names import split_name
from flowgraph.expressions.printing import to_text
from flowgraph.formulas.graphs import may_tie, written_graph
from flowgraph.formulas.kernels import TOO_DEEP_TO_EVALUATE
from flowgraph.formulas.lines import Definition
from flowgraph.formulas.naming import Names, typeset
from flowgraph.graph import Formula
from flowgraph.language.declarations import Declarations, Output
from flowgraph.language.figures import pieces_of
from flowgraph.pictures import route_sketches
from flowgraph.plan import by_subsystems
from flowgraph.solver import Solver
from flowgraph.structure import arrow_count
from flowgraph.systems.separation import ModelTerm
from flowgraph.table import explored
from flowgraph.trees import names_in

# Past these, a part is of no use to a reader, and slow to make.
MOST_ROWS = 200
_MOST_ARROWS = 150
_MOST_ROUTES = 60
_MOST_TERMS = 20_000
_LONGEST_LATEX = 4000
_MOST_EQUATIONS = 80  # for one output
_LONGEST_ASKED = 70  # characters

_ROOM = 56  # ems; the page has 64, and some browsers' fonts for mathematics are wider than TeX's
_KERNEL_LETTERS = ("p", "m", "M", "n", "q", "e", "k")  # the quantities of one step, in the order that papers give them
_GENERAL = "Every law stands by its name here. These integrals nest too deeply to give the numbers above."
_DERIVED = (
    "Each gain is the Laplace-Stieltjes transform of a step from one regeneration state to the next."
    " In this section {}, and each law stands by its name."
)

Beside = Callable[[Solver, Explanation], dict[str, str]]


def require_small(solver: Solver, command: str) -> None:
    if (count := arrow_count(solver.model)) > _MOST_ARROWS:
        size = "too many" if count == inf else f"{count:,}"
        limit = f"the model has {size} arrows, and a report goes up to {_MOST_ARROWS}"
        raise LimitError(f"{limit}; 'flowgraph {command}' goes further")


def as_asked(output: Output) -> str:
    """Return the output in its measures, such as `mean(down)`, or nothing if it has none or is long."""
    expr = output.expression
    measures = [node for node in walk(expr) if isinstance(node, Measure)] if expr is not None else []
    # A measure at other values prints as a limit, which is not how it was asked.
    if not measures or any(node.bindings for node in measures) or written_size(expr) > _MOST_TERMS:
        return ""
    text = to_text(expr)
    return text if len(text) <= _LONGEST_ASKED else ""


class Derivations:
    """Writes the formulas, and then Mason's steps, which take their names for states and parts from those.

    `beside` gives the markup that stands beside each path and loop, by its name.
    """

    def __init__(self, solver: Solver, beside: Beside = route_sketches) -> None:
        self._beside = beside
        self._solver, model = solver, solver.model
        self._own_names = {*solver.reader.settable(), *model.outputs}
        self._taken = set(self._own_names)
        self._numbered: dict[str, str] = {}
        self._symbols = Legend()
        self._shown: list[sp.Expr] = []
        self._defined: list[sp.Expr] = []
        self._too_deep: list[str] = []  # the outputs that have a formula only for general laws
        self._missing: dict[str, list[str]] = defaultdict(list)  # the outputs with no formula, by the reason

    def formulas(self) -> Iterator[Html]:
        solver = self._solver
        parts = self._blocks(solver, islice(solver.model.outputs, MOST_ROWS))
        if self._too_deep:
            parts += [tag("h3", "For general laws"), tag("p", _GENERAL)]
            parts += self._blocks(solver.changed({}, general=True), self._too_deep)
        if solver.model.has_clocks and self._defined:
            yield from self._states()
        yield from self._legend(self._shown, self._defined)
        yield from parts
        for reason, headings in self._missing.items():
            yield note(f"No formula for {', '.join(headings)}: {reason}.")

    def _blocks(self, solver: Solver, names: Iterable[str]) -> list[Html]:
        found = dict(self._formulas_of(solver, names))
        fitter, blocks = Fitter([formula for formula, _ in found.values()], self._taken, _ROOM), []
        for name, (formula, remarks) in found.items():
            output = self._solver.model.outputs[name]
            variables = variables_of(formula, [x.name for x in output.arguments])
            short = fitter.fit_formula(formula, name_of(name, variables))
            self._shown += [short.expression, *(value for _, value in short.definitions)]
            self._defined += [defined for defined, _ in formula.definitions]
            blocks.append(_block(latex_heading(name, variables), as_asked(output), short, remarks, fitter))
        self._taken = fitter.taken
        return blocks

    def _formulas_of(self, solver: Solver, names: Iterable[str]) -> Iterator[tuple[str, tuple[Formula, list[str]]]]:
        """Yield each output's formula in the parameters, with the notes on it."""
        defined: dict[sp.Expr, sp.Expr] = {}
        for output in [solver.model.outputs[name] for name in names]:
            try:
                formula, remarks = self._formula(solver, output, list(defined.items()))
            except (FlowgraphError, RecursionError) as error:
                reason = error.message if isinstance(error, FlowgraphError) else "it nests too deeply"
                if TOO_DEEP_TO_EVALUATE in reason and not (solver.general or may_tie(solver.model)):
                    self._too_deep.append(output.name)
                else:
                    self._missing[reason].append(output.heading)
                continue
            defined.update(formula.definitions)
            self._numbered |= formula.numbered_states
            yield output.name, (formula, remarks)

    def _formula(self, solver: Solver, output: Output, earlier: list[Definition]) -> tuple[Formula, list[str]]:
        expr = output.expression
        if expr is None:
            raise SolveError("an argument is an index, so it needs a number")
        measures = [node for node in walk(expr) if isinstance(node, Measure)]
        if not all(_has_small_parts(solver.model, node) for node in measures):
            require_small(solver, "solve --symbolic")
        formula, remarks = solver.formula(expr, earlier=earlier, numbered=self._numbered, by_states=True)
        new = [value for name, value in formula.definitions if (name, value) not in earlier]
        if len(new) > _MOST_EQUATIONS or sum(map(written_size, [formula.expression, *new])) > _MOST_TERMS:
            raise LimitError("it is too long for a page; 'flowgraph solve --symbolic' prints it")
        left = {node for node in walk(formula.expression) if isinstance(node, Measure)}
        if measures and len(left) >= len(set(measures)):  # it would only repeat the question
            reasons = dict.fromkeys(remark.partition(", since ")[2] for remark in remarks)
            raise SolveError("; ".join(filter(None, reasons)) or "its measures have no closed form")
        return formula, remarks

    def _states(self) -> Iterator[Html]:
        model = self._solver.model
        if self._numbered:
            yield _numbered_states(self._numbered)
        elif not model.system and len(model.states) > 1:
            clocks: dict[str, dict[str, None]] = defaultdict(dict)
            for branch in (branch for branch in model.branches if branch.clock):
                clocks[branch.source][latex_name(str(branch.clock))] = None
            running = {state: page.mathml(r",\ ".join(names)) for state, names in clocks.items()}
            rows = [
                [page.mathml(latex_name(x)), _meaning(label or "", model), running.get(x, "")]
                for x, label in model.states.items()
            ]
            yield page.table(["State", "Meaning", "Clocks that run"], rows)

    def _legend(self, shown: Collection[sp.Expr], defined: Collection[sp.Expr] = ()) -> Iterator[Html]:
        if rows := self._symbols.rows(shown, defined):
            title = "Meaning, where i and j are regeneration states" if any("_{i" in x for x, _ in rows) else "Meaning"
            yield page.table(["Notation", title], [[page.mathml(latex), meaning] for latex, meaning in rows])

    def masons_steps(self) -> Iterator[Html]:
        model = self._solver.model
        if not model.arrows or self._too_deep or (model.has_clocks and arrow_count(model) > _MOST_ARROWS):
            return  # the formulas for general laws have the derived gains already
        require_small(self._solver, "explain")
        if (steps := _explanation_to_show(self._solver)) is None:
            return
        fitter = Fitter([], self._taken | names_in(branch[3] for branch in steps.branches), _ROOM)
        if model.has_clocks:
            is_stopped = steps.is_passage and steps.source != steps.sink
            yield tag("p", _DERIVED.format(f"the process stops at {steps.sink if is_stopped else 'no event'}"))
            steps = yield from self._by_states(steps, fitter)
        yield from self._legend([branch[3] for branch in steps.branches])
        count = len(steps.paths) + len(steps.loops) + len(steps.nontouching)
        shown = steps if count <= _MOST_ROUTES else replace(steps, paths=[])
        sketches = _sketches(self._beside, self._solver, steps) if count <= _MOST_ROUTES else {}
        for step in latex_steps(replace(shown, branches=steps.branches[:MOST_ROWS]), fitter):
            is_gains = step.heading.startswith("Branch gains")
            if is_gains and model.has_clocks:
                yield from _step(step._replace(heading=step.heading.replace("Branch", "Derived", 1)))
            elif is_gains or (count <= _MOST_ROUTES and step.heading != "States"):
                yield from _step(step, sketches.get(step.heading, ()))
        if count > _MOST_ROUTES:
            raise LimitError(f"there are {count:,} paths, loops and sets of loops; 'flowgraph explain' lists them")

    def _by_states(self, steps: Explanation, fitter: Fitter) -> Generator[Html, None, Explanation]:
        """Give the gains the indices that the formulas have. Yield a table of the states that are new among those."""
        new: dict[str, str] = {}
        for state in (str(state) for state in steps.states if state not in self._numbered):
            new[state] = self._numbered[state] = f"S{len(self._numbered)}"
        if new:
            yield _numbered_states(new)
        index = Names((), numbered=self._numbered).index
        quantities = [row for section in steps.sections for row in section.rows if row.nodes]
        about = {name.name: (tail, head) for tail, head, name, _ in steps.branches}
        about |= {row.name.name: row.nodes for row in quantities if len(row.nodes) == 1}
        labels = {name: "_".join([split_name(name)[0], *(index(str(x)) for x in own)]) for name, own in about.items()}
        nodes = [*self._solver.model.states, *(str(branch[0]) for branch in steps.branches)]
        latex = typeset(labels.values(), nodes, self._numbered.values(), [str(steps.sink)], self._own_names)
        fitter.latex_names |= {name: latex.get(label) or latex_name(label) for name, label in labels.items()}
        # The formulas may have a p of other steps under the same indices, so here it is written as the gain at 0.
        gains = {(tail, head): fitter.latex_names[name.name] for tail, head, name, _ in steps.branches}
        fitter.latex_names |= {row.name.name: f"{gains[row.nodes]}(0)" for row in quantities if row.nodes in gains}
        place = {state: k for k, state in enumerate(self._numbered)}
        branches = sorted(steps.branches, key=lambda branch: [place.get(str(end), len(place)) for end in branch[:2]])
        return replace(steps, branches=branches, states={state: self._numbered[str(state)] for state in steps.states})


def _has_small_parts(model: Declarations, node: Measure) -> bool:
    """Whether a measure follows from those of small independent subsystems, however many states the whole has."""
    separation = by_subsystems(model, node, most_joint=0)
    if separation is None or not all(isinstance(x, ModelTerm) or x.has_product_form for x in separation.terms):
        return False
    parts = {x.model for x in separation.terms if isinstance(x, ModelTerm)}
    parts |= {kind.template for x in separation.terms if not isinstance(x, ModelTerm) for kind in x.function.kinds}
    return all(len(explored(part).table.source) <= _MOST_ARROWS for part in parts)


def _meaning(label: str, model: Declarations) -> Html:
    """Return a state's label, with its formulas typeset."""
    pieces = pieces_of(label)
    return Html(
        "".join(
            page.mathml(latex_of_formula(TypesetFormula(x, model.laws).line)) if tree else escape(x)
            for x, tree in pieces
        )
    )


def _numbered_states(numbered: dict[str, str]) -> Html:
    rows = [[page.mathml(latex_name(number)), tag("code", state)] for state, number in numbered.items()]
    return page.table(["State", "Stands for"], rows)


def _block(heading: str, asked: str, formula: Formula, remarks: Iterable[str], fitter: Fitter) -> Html:
    """Return an output's new definitions, and then its result."""
    equations = [_equation(f"{fitter.latex(name)} = {fitter.latex(value)}") for name, value in _in_order(formula)]
    result = f"{heading} = {fitter.latex(formula.expression)}{latex_conditions(formula)}"
    equations.append(_equation(result, tag("code", asked) if asked else ""))
    return tag("div", *equations, *(tag("small", f"Note: {remark}.") for remark in remarks), kind="formula")


def _in_order(formula: Formula) -> list[Definition]:
    """Return the definitions with the quantities of one step first, kind by kind, and each after those that it uses."""
    by_label = {name.name: (name, value) for name, value in formula.definitions}
    ordered: dict[str, Definition] = {}

    def place(label: str) -> int:
        letter = label.partition("_")[0]
        return _KERNEL_LETTERS.index(letter) if letter in _KERNEL_LETTERS else len(_KERNEL_LETTERS)

    def add(label: str) -> None:
        if label not in ordered:
            used = names_in([by_label[label][1]]) - {label}
            for other in (other for other in by_label if other in used):
                add(other)
            ordered[label] = by_label[label]

    for label in sorted(by_label, key=place):
        add(label)
    return list(ordered.values())


def _explanation_to_show(solver: Solver) -> Explanation | None:
    """Return the steps that `explain` shows, or else those to a state further on if these say nothing.

    A clock model may have no graph, or one with a single branch or unknown gains. Its formulas then say all there is.
    """
    try:
        steps = explanation(solver)
    except UsageError:  # the model has several ends
        graph = written_graph(solver.model)
        return explanation(solver, graph.graph["start"], next(x for x in graph if not graph.out_degree(x)))
    except (SolveError, LimitError):
        if solver.model.has_clocks:
            return None
        raise
    if solver.model.has_clocks and len(steps.branches) <= 1:
        return None
    if steps.source == steps.sink and steps.branches and not (steps.loops or steps.is_passage):
        return explanation(solver, steps.source, steps.branches[0][1])
    return steps


def _sketches(beside: Beside, solver: Solver, steps: Explanation) -> dict[str, list[Html]]:
    """Return a small picture of each path and of each loop, under the headings of their steps."""
    try:
        drawn = {name: Html(svg) for name, svg in beside(solver, steps).items()}
    except GraphvizUnavailable:  # the section of the diagram tells of it
        return {}
    kinds = {"Forward paths": "P", "Loops": "L"}
    return {heading: [svg for name, svg in drawn.items() if name[0] == letter] for heading, letter in kinds.items()}


def _step(step: MasonStep, sketches: Sequence[Html] = ()) -> Iterator[Html]:
    yield tag("h3", step.heading)
    for row, sketch in zip_longest(step.rows, sketches):
        route = row.route and page.mathml(row.route)
        yield _equation(f"{row.name} = {row.value}", tag("span", route, sketch) if sketch else route)
    if not step.rows:
        yield tag("div", "none", kind="equation")


def _equation(latex: str, about: str = "") -> Html:
    if len(latex) > _LONGEST_LATEX:
        return note("One formula here is too long for a page; 'flowgraph solve --symbolic' or 'explain' prints it.")
    return page.equation(latex, about)
