"""What `explain` shows: which question it answers, on which graph, and in which names."""

import re
import shlex
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from string import ascii_letters, ascii_lowercase
from typing import NamedTuple

import networkx as nx
import sympy as sp
from sympy.core.relational import Relational

from flowgraph.display.explain import Branch, Explanation, Quantity, Section
from flowgraph.errors import FlowgraphError, LimitError, SolveError, UsageError, suggest
from flowgraph.expressions import Measure, Node, Question, contains, depends, s, substitute, walk
from flowgraph.expressions.names import fresh, split_name
from flowgraph.expressions.printing import to_text
from flowgraph.formulas.assumptions import Replacements, worth_stating
from flowgraph.formulas.gains import is_gain
from flowgraph.formulas.graphs import flow_graph, graph_at_values, kernel_at_values, may_tie
from flowgraph.formulas.kernels import NoFormula
from flowgraph.formulas.sojourns import END, Ends, Sojourns, visits
from flowgraph.formulas.tidying import factor_out
from flowgraph.graph import Formula, Route, mason, on_paths
from flowgraph.language import Declarations
from flowgraph.measures import RATE
from flowgraph.numeric.engines.questions import Watch
from flowgraph.solver import Solver
from flowgraph.structure import state_named
from flowgraph.systems.limits import FOR_FORMULAS
from flowgraph.table import refuse_unreadable, state_names, subject_of
from flowgraph.trees import names_in

_LONGEST_GAIN = 40  # characters; Mason's steps give names to longer gains
_MOST_MEASURED_GAINS = 200  # printing more of them, only to learn their lengths, would be slow
_LONGEST_INDEX = 14  # characters of an event or a group; a longer one is f, for failure, in the names of gains


class _Asked(NamedTuple):
    """An expression in measures, with the name of its output if it has one."""

    expression: sp.Expr
    name: str | None = None

    @property
    def measures(self) -> list[Measure]:
        return list(dict.fromkeys(node for node in walk(self.expression) if isinstance(node, Measure)))


def explanation(
    solver: Solver,
    source: object = None,
    sink: object = None,
    *,
    abbreviate: bool = True,
    values: Replacements | None = None,
    note: Callable[[str], object] = str,
) -> Explanation:
    """Return Mason's steps from a state to a state, a group or an event, for one expression, or for the outputs.

    Derived or long gains are listed first, and with `abbreviate` the steps use short names for them.
    """
    refuse_unreadable(model := solver.model, FOR_FORMULAS)
    explainer = _Explainer(solver, values or {}, note, abbreviate=abbreviate)
    if sink is not None:
        origin = state_named(nx.empty_graph(state_names(model), nx.DiGraph), source, model)
        if (question := _first_passage_to(solver, str(sink))) is None:
            return explainer.gain(origin, sink)
        candidates = [partial(explainer.passage, replace(question, origin=origin))]
    elif source is not None:
        candidates = explainer.ways([_asked(solver, str(source))])
    else:
        return explainer.outputs()
    if not candidates:
        hint = "name two states, or a gain, a first passage or a long-run measure"
        raise UsageError(f"Mason's steps do not lead to {source}", hint=hint)
    try:
        return candidates[0]()
    except NoFormula as reason:
        message = f"{source if sink is None else f'the time to {sink}'} has no signal-flow graph, since {reason}"
        raise SolveError(message, hint="solve still gives numbers") from None


def _asked(solver: Solver, text: str) -> _Asked:
    if text not in solver.model.outputs and "(" not in text:
        hint = suggest(text, solver.model.outputs) or "or else an output, or a measure such as 'mean(down)'"
        raise UsageError(f"'{text}' is no output, and explain takes two states, FROM and TO", hint=hint)
    return _Asked(solver.query(text).expression, text if text in solver.model.outputs else None)


def _first_passage_to(solver: Solver, text: str) -> Question | None:
    """Return the question of the mean time to a group, an event or a condition, or None if the text is none of them."""
    model = solver.model
    with suppress(UsageError):
        state_named(nx.empty_graph(state_names(model), nx.DiGraph), text, model)
        return None
    with suppress(FlowgraphError):
        if isinstance(node := solver.query(f"mean({text})").expression, Measure):
            return node.question
    events = model.system.events if model.system else [branch.event for branch in model.branches if branch.event]
    subjects = [*(model.system or model).groups, *events]
    if not suggest(text, state_names(model)) and (hint := suggest(text, subjects)):
        raise UsageError(f"unknown state, group or event '{text}'", hint=hint)
    return None


def _is_first_passage(node: Measure) -> bool:
    return node.kind.watch is Watch.FIRST and not (node.has_age or node.question.until or node.bindings)


def _is_long_run(node: Measure) -> bool:
    is_rate = node.kind.mean_of == RATE and node.kind.watch is not Watch.FIRST
    return is_rate and not (node.arguments or node.question.until or node.bindings)


class _Letters:
    """Gives each kind of quantity a letter, whose names cannot be taken for the user's in text or in print."""

    def __init__(self, taken: Iterable[str]) -> None:
        self._users = list(map(split_name, taken))
        self._given = {"P", "L", "I", "w", "s", "t"}  # of paths, loops, parts of long lines and variables

    def new(self, *preferred: str, of_pairs: bool = False) -> str:
        """Return the first free letter. For one `of_pairs` of states, as in p12, a user's p or p1 is no obstacle."""
        taken = self._given | {stem for stem, index in self._users if len(index) > 1 or not of_pairs}
        letter = next((x for x in chain(preferred, ascii_letters) if x not in taken), fresh(preferred[0], taken))
        self._given.add(letter)
        return letter


class _Indices(NamedTuple):
    """The states in order, with their indices in names."""

    of: Mapping[Hashable, str]

    def label(self, letter: str, *nodes: Hashable) -> str:
        """Return a name such as q12, or q_1_12 where an index may have several characters."""
        is_short = all(len(index) == 1 for node, index in self.of.items() if node != END)
        indices = [self.of[node] for node in nodes]
        is_joined = (is_short or len(nodes) == 1) and all(map(str.isdigit, indices))
        return letter + "".join(indices) if is_joined else "_".join([letter, *indices])

    def in_order(self, edges: Iterable[Ends]) -> list[Ends]:
        place = {node: k for k, node in enumerate(self.of)}
        return sorted(edges, key=lambda edge: (place[edge[0]], place[edge[1]]))


class _Explainer:
    def __init__(
        self, solver: Solver, values: Replacements, note: Callable[[str], object], *, abbreviate: bool
    ) -> None:
        self._solver, self._model = solver, solver.model
        self._values, self._note, self._abbreviate = values, note, abbreviate

    def outputs(self) -> Explanation:
        """Return the steps of the first of the outputs' `ways` that has any, or else those between the usual ends."""
        asked = [_Asked(x.expression, x.name) for x in self._model.outputs.values() if x.expression is not None]
        reasons: list[str] = []
        for way in self.ways(asked):
            try:
                steps = way()
                break
            except (NoFormula, SolveError, LimitError, UsageError) as error:
                if way.func == self.gain and not self._model.has_clocks:
                    raise
                reasons.append(error.message if isinstance(error, FlowgraphError) else str(error))
        else:
            steps = self.gain()
        for reason in dict.fromkeys(reasons):
            self._note(f"one of the outputs is not explained, since {reason}")
        return steps

    def ways(self, asked: Sequence[_Asked]) -> list[partial[Explanation]]:
        """Return how to explain the first gain, the first passage and the first long-run measure, as far as asked."""
        measures = [node for one in asked for node in one.measures]
        gains = [node.question for node in measures if is_gain(node)]
        passages = [node.question for node in measures if _is_first_passage(node)]
        if gains and (same := [x for x in passages if self._is_gain_of(gains[0], x)]):
            gains, passages = [], same
        long_run = [one for one in asked if one.measures and all(map(_is_long_run, one.measures))]
        long_run += [_Asked(node) for node in measures if _is_long_run(node)]
        return [
            *(partial(self.gain, question.origin, question.states[0]) for question in gains[:1]),
            *(partial(self.passage, question) for question in passages[:1]),
            *(partial(self.long_run, one) for one in long_run[:1]),
        ]

    def _is_gain_of(self, gain: Question, passage: Question) -> bool:
        """Whether a gain is the transform of a first passage, as it is if it leads to a final state."""
        is_final = all(branch.source not in gain.states for branch in self._model.branches)
        has_same_ends = (gain.origin, gain.states) == (passage.origin or self._model.start, passage.states)
        return is_final and has_same_ends and not passage.events

    def gain(self, origin: str | None = None, sink: object = None) -> Explanation:
        """Return the steps between two nodes, or without them between the usual ends."""
        model = self._model
        graph = _graph_to_explain(self._solver, self._values, origin)
        if sink in state_names(model) and sink not in graph and not model.system:
            hint = f"the nodes are {', '.join(list(graph)[:12])}; '{{{sink}}}' gives the first passage to it"
            raise UsageError(f"{sink} is no regeneration state, so it is no node of the signal-flow graph", hint=hint)
        named = partial(state_named, graph, model=model)
        ends = _usual_ends(graph, model) if sink is None else (named(origin), named(sink))
        conditions = worth_stating(graph.graph.get("conditions", ()))
        if "abstract" in graph.graph:  # nothing but a list of the states would tell the indices of its gains
            self._note(f"the gains are left as q[i, j](s), since {graph.graph['abstract']}; solve still gives numbers")
            return Explanation.of(mason(graph, *ends), (), {x: f"S{k}" for k, x in enumerate(graph)}, conditions)
        shown = graph if model.has_clocks else on_paths(graph, *ends)
        gains = {(u, v): value for u, v, value in shown.edges(data="gain")}
        measured = gains.values() if len(gains) <= _MOST_MEASURED_GAINS else ()
        if not (model.has_clocks or any(contains(g, Node) or len(to_text(g)) > _LONGEST_GAIN for g in measured)):
            return Explanation.of(mason(graph, *ends))
        indices = _Indices(dict(state_indices(graph).items()))
        return self._steps(gains, *ends, indices, self._letters(gains.values()), conditions)

    def passage(self, question: Question) -> Explanation:
        """Return the steps of the time to the first occurrence, which end in its mean."""
        sojourns, conditions = self._sojourns(question, stop=True)
        gains, source = sojourns.gains(), sojourns.source
        goal = question.states[0] if len(question.states) == 1 and not question.events else question.subject
        indices, letters = self._indices(sojourns, goal), self._letters(gains.values())
        steps = replace(self._steps(gains, source, END, indices, letters, conditions, goal), is_passage=True)
        if not steps.paths:
            return steps
        probabilities, at_zero = self._probabilities(sojourns, indices.in_order(gains), indices, letters, goal)
        with self._within_limits():
            if not sojourns.is_certain():
                heading = "Probability of ever coming to {}; the mean time is infinite if it is below 1"
                reach = Quantity(sp.Symbol(letters.new("h")), mason(_graph(at_zero, indices), source, END).gain)
                used = probabilities._replace(rows=[row for row in probabilities.rows if reach.value.has(row.name)])
                return replace(steps, sections=[used, Section(heading, [reach], (goal,))])
            weights, determinant = visits(_graph(at_zero, indices), source)
            times, total = _weighted(sojourns.duration, weights, indices, letters.new("mu", "xi", "tau"))
            mean = Quantity(sp.Symbol(self._name_of_mean(question)), total / determinant)
            result = Section("Mean time from {} to {}", [mean], (source, goal))
            return _with_mean(steps, [probabilities, Section("Mean sojourns", times), result])
        return steps

    def long_run(self, asked: _Asked) -> Explanation:
        """Return the steps of the time between two visits to a state, which end in the rewards per unit of time."""
        found = {node: self._sojourns(node.question, stop=False) for node in asked.measures}
        sojourns, _ = next(iter(found.values()))
        conditions = list(dict.fromkeys(relation for _, own in found.values() for relation in own))
        source, *others = sojourns.recurrent()
        if any(other.gains().keys() != sojourns.gains().keys() for other, _ in found.values()):
            raise NoFormula("its measures have different graphs")
        recurring = ((i, j, q) for (i, j), q in sojourns.gains().items() if i in (source, *others))
        gains: dict[Ends, sp.Expr] = {(i, END if j == source else j): q for i, j, q in recurring}
        indices, letters = self._indices(sojourns, source), self._letters(gains.values())
        steps = replace(self._steps(gains, source, END, indices, letters, conditions, source), is_passage=True)
        onward = [(i, j) for i, j in indices.in_order(gains) if j != END]
        probabilities, at_zero = self._probabilities(sojourns, onward, indices, letters, source)
        with self._within_limits():
            weights, _ = visits(_graph(at_zero, indices), source)
            times, total = _weighted(sojourns.duration, weights, indices, letters.new("mu", "xi", "tau"))
            sections = [probabilities, Section("Mean sojourns", times)]
            length, rates = total if total.is_Atom else sp.Symbol(letters.new("D", "C")), {}
            rows = [] if total.is_Atom else [Quantity(length, total)]
            for node, (own, _) in found.items():
                is_count = node.kind.watch is Watch.EVERY
                letter = letters.new(*"nkv" if is_count else "ubv")
                rewards, total = _weighted(own.occurrences if is_count else own.reward, weights, indices, letter)
                what = "occurrences of" if is_count else "total of" if node.kind.has_reward else "time in"
                sections.append(Section(f"Mean {what} {{}} during each sojourn", rewards, (node.question.subject,)))
                rates[node] = total / length
            value = factor_out(substitute(substitute(asked.expression, rates), self._values))
            heading = "Long run, from the mean visits to each state in a cycle from {}"
            result = Section(heading, [*rows, Quantity(sp.Symbol(asked.name or "mean"), value)], (source,))
            return _with_mean(steps, [*sections, result])
        return steps

    @contextmanager
    def _within_limits(self) -> Iterator[None]:
        """Leave out what follows the gain if it has too many paths, since there is one for each sojourn."""
        try:
            yield
        except LimitError:
            self._note("the mean has too many paths to list; solve --symbolic gives it")

    def _sojourns(self, question: Question, *, stop: bool) -> tuple[Sojourns, list[Relational]]:
        """Return the sojourns that hold for all values, or failing that those for the model's own, with conditions."""
        subject = subject_of(self._model, question, is_exact=True)
        try:
            sojourns = Sojourns.as_written(self._model, self._values, subject, stop=stop)
        except NoFormula as error:
            reason = error
        else:
            for assumption in sojourns.assumptions:
                self._note(assumption)
            return sojourns, []
        for model in _readings(self._solver) if self._model.has_clocks else ():
            try:
                subject = subject_of(model, question, is_exact=True)
                kernel, laws, conditions = kernel_at_values(model, self._values, subject, stop=stop)
                return Sojourns(kernel, model, laws, stop=stop), worth_stating(conditions)
            except NoFormula as error:
                reason = error
        raise reason

    def _letters(self, gains: Iterable[sp.Expr]) -> _Letters:
        model = self._model
        return _Letters({*names_in(gains), *(x.name for x in model.parameters), *model.laws, *model.outputs})

    def _indices(self, sojourns: Sojourns, goal: str) -> _Indices:
        """Return the indices of the nodes, and that of the end, which is a state's own if the `goal` is one."""
        place = {state: k for k, state in enumerate(state_names(self._model))}
        graph = nx.DiGraph()
        graph.add_nodes_from(sorted(sojourns.nodes, key=lambda node: place.get(node.partition(" (")[0], len(place))))
        graph.add_edges_from(edge for edge in sojourns.gains() if END not in edge)
        graph.add_edges_from((i, i) for i, j in sojourns.gains() if j == END)  # so that i is no final state
        graph.add_nodes_from({goal} & place.keys())
        indices = state_indices(graph)
        is_word = goal.isascii() and goal.isalpha() and len(goal) <= _LONGEST_INDEX
        return _Indices({**dict(indices.items()), END: indices.get(goal) or (goal if is_word else "f")})

    def _steps(
        self,
        gains: Mapping[Ends, sp.Expr],
        source: Hashable,
        sink: Hashable,
        indices: _Indices,
        letters: _Letters,
        conditions: Sequence[Relational],
        goal: str = "",
    ) -> Explanation:
        """Return Mason's steps after the named gains. The node END is shown as the `goal`."""
        steps = mason(_graph(gains, indices), source, sink)  # short names would hide a determinant that is zero
        letter, named = letters.new(*"qgh", of_pairs=True), {}
        for edge in indices.in_order(gains):
            label = indices.label(letter, *edge)
            named[edge] = sp.Function(label)(s) if depends(gains[edge], s) else sp.Symbol(label)
        if self._abbreviate:
            steps = mason(_graph(named, indices), source, sink)
        if sink == END:
            paths = [Route((*path.nodes[:-1], goal), path.gain) for path in steps.paths]
            steps = replace(steps, sink=goal, paths=paths)
        branches: list[Branch] = [(i, goal if j == END else j, name, gains[i, j]) for (i, j), name in named.items()]
        states = {node: f"S{k}" for node, k in indices.of.items() if node != END} if self._model.system else {}
        return Explanation.of(steps, branches, states, conditions)

    def _probabilities(
        self,
        sojourns: Sojourns,
        edges: Iterable[Ends],
        indices: _Indices,
        letters: _Letters,
        goal: str,
    ) -> tuple[Section, dict[Ends, sp.Expr]]:
        """Return the probabilities that the result needs, and for each of the edges its name, or 1 if it is sure."""
        letter, rows, at_zero = letters.new(*"pr", of_pairs=True), [], {}
        is_needed = not sojourns.is_certain()  # otherwise the sojourns take the place of the last steps
        for i, j in (edge for edge in edges if edge[1] != END or is_needed):
            value = sojourns.probability(i, j)
            at_zero[i, j] = value if value == 1 else sp.Symbol(indices.label(letter, i, j))
            rows += [] if value == 1 else [Quantity(at_zero[i, j], value, (i, goal if j == END else j))]
        return Section("Transition probabilities", rows), at_zero

    def _name_of_mean(self, question: Question) -> str:
        """Return the name of the output that is the mean of this first passage, or else a new one."""

        def key(asked: Question) -> str:
            return replace(asked, origin=asked.origin or self._model.start).key

        wanted = key(replace(question, kind="mean"))
        for name, output in self._model.outputs.items():
            if isinstance(node := output.expression, Measure) and not node.bindings and key(node.question) == wanted:
                return name
        return "mean"


def _graph(gains: Mapping[Ends, sp.Expr], indices: _Indices) -> nx.MultiDiGraph:
    graph = nx.empty_graph(list(indices.of), nx.MultiDiGraph)
    graph.add_weighted_edges_from(((*edge, value) for edge, value in gains.items()), weight="gain")
    return graph


def _weighted(
    quantity: Callable[[str], sp.Expr], weights: Mapping[str, sp.Expr], indices: _Indices, letter: str
) -> tuple[list[Quantity], sp.Expr]:
    """Return a quantity of each node, named unless it is 0, and the sum of those names with these weights."""
    values = {node: value for node in weights if (value := quantity(node)) != 0}
    rows = [Quantity(sp.Symbol(indices.label(letter, node)), value, (node,)) for node, value in values.items()]
    return rows, sp.Add(*(row.name * weights[node] for node, row in zip(values, rows)))


def _with_mean(steps: Explanation, sections: Sequence[Section]) -> Explanation:
    """Return the steps with these sections after the gain. Their last quantity is the mean."""
    *definitions, (_, value) = (row[:2] for section in sections for row in section.rows)
    return replace(steps, sections=sections, result=Formula(value, definitions))


def _readings(solver: Solver) -> Iterator[Declarations]:
    """Yield the model with general laws, whose gains hold more widely unless clocks may tie, and then as it is."""
    for general in [solver.general] if may_tie(solver.model) else dict.fromkeys([True, solver.general]):
        yield solver.changed({}, general=general).model


def _usual_ends(graph: nx.MultiDiGraph, model: Declarations) -> tuple[str, str]:
    """Return the start, and a final or a late state."""
    start = graph.graph["start"]
    sinks = [state for state in graph if not graph.out_degree(state)]
    if start is None or (len(sinks) > 1 and not model.has_clocks):
        hint = f"such as: {shlex.join([str(start), sinks[0]])}" if sinks else None
        raise UsageError("name the two states to explain", hint=hint)
    if len(sinks) == 1 or not model.has_clocks:
        return start, sinks[0] if sinks else start
    return start, next((state for state in reversed(list(graph)) if nx.has_path(graph, start, state)), start)


def _graph_to_explain(solver: Solver, values: Replacements, origin: str | None) -> nx.MultiDiGraph:
    """Return the graph that holds for all values, or failing that the one for the model's own."""

    def at_values() -> Iterator[nx.MultiDiGraph]:
        for model in _readings(solver):
            with suppress(NoFormula, SolveError):
                yield graph_at_values(model, values, origin)

    try:
        graph = flow_graph(solver.model, values, origin=origin, named_laws=True)
    except SolveError:
        if (found := next(at_values(), None)) is None:
            raise
        return found
    return next(at_values(), graph) if "abstract" in graph.graph else graph


def state_indices(graph: nx.DiGraph) -> dict[str, str]:
    """Return the states in order, with their indices in the names of gains.

    States such as s0 and s3 have their own, and s2[1] and s2[2] are 2a and 2b. Else final states come last.
    """
    families = defaultdict(list)
    for state in graph:
        match = re.fullmatch(r"([^\W\d]*)(\d{1,4})(?:\[[\d, ]+\])?", str(state))
        families[(match[1], int(match[2])) if match else None].append(state)
    numbered = sorted((key, states) for key, states in families.items() if key and len(states) <= len(ascii_lowercase))
    if len(numbered) < len(families) or len({stem for (stem, _), _ in numbered}) > 1:
        return {state: str(k) for k, state in enumerate(sorted(graph, key=lambda state: not graph.out_degree(state)))}
    return {
        state: f"{number}{letter * (len(states) > 1)}"
        for (_, number), states in numbered
        for state, letter in zip(states, ascii_lowercase)
    }
