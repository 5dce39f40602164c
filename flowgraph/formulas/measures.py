"""Each measure as a gain of a graph made from the kernel.

A Markov renewal equation x_i = r_i + sum_j q_ij x_j is a signal-flow graph: its branches are q_ij, and each node has
a branch r_i to one sink. Mason's formula then solves it (Howard, Dynamic Probabilistic Systems, 1971; Osaki 1972). With
transforms q_ij(s) this gives first passages and curves. With their values and derivatives at s = 0 it gives moments,
and the long run as a reward per return to one node.
"""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from functools import cache, cached_property
from math import comb
from typing import NamedTuple, TypeAlias, TypeVar

import networkx as nx
import sympy as sp

from flowgraph.errors import SolveError
from flowgraph.expressions import Integral, Invert, depends, s, substitute
from flowgraph.expressions.printing import to_text
from flowgraph.formulas.assumptions import Conditions
from flowgraph.formulas.integral_sums import merged_integrals
from flowgraph.formulas.inverse import MAX_DEGREE
from flowgraph.formulas.kernel_checks import KernelReachability, checked_row
from flowgraph.formulas.kernels import Edge, NoFormula, SymbolicKernel
from flowgraph.formulas.laurent_series import taylor_term
from flowgraph.formulas.naming import Names
from flowgraph.formulas.tidying import tidy
from flowgraph.graph import is_zero, lowest_terms
from flowgraph.language import Declarations

_IN, _OUT = ("in",), ("out",)

_Branch: TypeAlias = tuple[Hashable, Hashable, sp.Expr]
_Node = TypeVar("_Node", bound=Hashable)


class Workbench(NamedTuple):
    """What the measures of one formula share."""

    model: Declarations
    conditions: Conditions
    names: Names
    solve: Callable[[nx.MultiDiGraph, Hashable, Hashable], sp.Expr]  # a gain, in the form that the caller wants
    closed: Callable[[sp.Expr], sp.Expr]  # an expression with its integrals worked out


class MeasureFormulas:
    """The measures of a kernel. With `stop`, the first occurrence ends the process."""

    _has_names = False  # a long-run ratio of named sums is short already, and is not put in lowest terms

    def __init__(self, kernel: SymbolicKernel, bench: Workbench, *, stop: bool) -> None:
        self._kernel, self._stop = kernel, stop
        self._model, self._conditions, self._names, self._solve = bench[:4]
        self.assumptions: list[str] = []
        self._closed, self._moment = cache(bench.closed), cache(self._make_moment)
        leaving = sp.sift(kernel.edges, lambda edge: edge.source)
        self._leaving: dict[str, list[Edge]] = {}
        pending = list(kernel.start)
        for node in pending:
            if node not in self._leaving:
                self._leaving[node] = leaving[node] if self._model.has_clocks else self._possible(node, leaving[node])
                pending += [e.target for e in self._leaving[node] if not (stop and e.is_hit)]
        self._edges = [edge for edges in self._leaving.values() for edge in edges]
        self._reachability = KernelReachability(self._leaving, kernel.start, self._conditions, stop=stop)

    def passage(self, point: sp.Expr = s) -> sp.Expr:
        return self.reach() if point == 0 else substitute(self._passage_transform(), {s: point})

    def _passage_transform(self) -> sp.Expr:
        return self._first(self._edge_transform)

    def reach(self) -> sp.Expr:
        is_certain = self._can_occur >= self._leaving.keys() and self._kernel.endless.isdisjoint(self._leaving)
        return sp.S.One if is_certain else self._first(lambda edge: self._edge_moment(edge, 0))

    def moment(self, order: int) -> sp.Expr:
        """Node (i, k) stands for moment k from i. For the mean, this is Osaki's eq. (12)."""
        if not self._is_certain():
            return sp.oo
        branches: list[_Branch] = []
        for k in range(1, order + 1):
            branches += [((node, k), _OUT, self._row_moment(node, k)) for node in self._leaving]
            for edge in (edge for edge in self._edges if not edge.is_hit):
                branches += [
                    ((edge.source, k), (edge.target, j), comb(k, j) * self._edge_moment(edge, k - j))
                    for j in range(1, k + 1)
                ]
        return self._gain(branches, {(node, order): weight for node, weight in self._kernel.start.items()})

    def partial_moment(self, order: int) -> sp.Expr:
        """Return E[T^order; T < inf]. Node (i, k) stands for it with the order k, from i."""
        if self._is_certain():
            return self.moment(order)
        branches: list[_Branch] = []
        for edge in (edge for edge in self._edges if edge.is_hit or edge.target in self._can_occur):
            for k in range(order + 1):
                later = {_OUT: 0} if edge.is_hit else {(edge.target, j): j for j in range(k + 1)}
                branches += [
                    ((edge.source, k), node, comb(k, j) * self._edge_moment(edge, k - j)) for node, j in later.items()
                ]
        return self._gain(branches, {(node, order): weight for node, weight in self._kernel.start.items()})

    def variance(self) -> sp.Expr:
        return lowest_terms(self.moment(2) - self.moment(1) ** 2) if self._is_certain() else sp.oo

    def cdf(self, t: sp.Expr) -> sp.Expr:
        return Invert.over(self.passage() / s, s, t)

    def pdf(self, t: sp.Expr) -> sp.Expr:
        return Invert.over(self.passage(), s, t)

    def reliability(self, t: sp.Expr, age: sp.Expr) -> sp.Expr:
        if age != 0:
            return self._reliability_at(t, age)
        if self._moves_at_once():
            raise NoFormula("the process may move at time 0, which its interval leaves out")
        return 1 - self.cdf(t)

    def _reliability_at(self, t: sp.Expr, age: sp.Expr) -> sp.Expr:
        """Return the sum over j of P_j(age) R_j(t). A Markov chain forgets how long it has been in j."""
        if not self._kernel.is_markov:
            raise NoFormula("at an age it depends on how long a sojourn has lasted, which only a Markov chain forgets")
        if len(self._leaving) > MAX_DEGREE:
            raise NoFormula(f"at an age it has a term for each state, and there are more than {MAX_DEGREE}")
        if age != sp.oo and self._conditions.value(age) == sp.oo:
            self._conditions.pin_values(age)
        lasting = {node: 1 - self._first(self._edge_transform, {node: sp.S.One}) for node in self._leaving}
        if age == sp.oo:
            mixed = self._long_run_rate(lambda node: self._duration(node) * lasting[node], "R")
            return Invert.over(mixed / s, s, t)

        def probability(state: str) -> sp.Expr:
            holding = 1 / (s + sp.Add(*(edge.rate for edge in self._leaving[state])))
            return Invert.over(self._in_time(lambda node: holding if node == state else sp.S.Zero), s, age)

        return sp.Add(*(probability(node) * Invert.over(lasting[node] / s, s, t) for node in self._leaving))

    def count(self, t: sp.Expr, discount: sp.Expr = sp.S.Zero) -> sp.Expr:
        if self._moves_at_once():
            raise NoFormula("count has no closed form here")
        if not self._is_undiscounted_future(t, discount):
            return self._accrued(self._occurrences, t, discount)
        recurrent = self._recurrent()
        for reward in (self._mean_occurrences(node) for node in self._leaving if node in recurrent):
            if reward != 0:
                self._conditions.require_positive(reward)
                return sp.oo
        return self._until_recurrent(recurrent, self._hits, "N")

    def prob(self, t: sp.Expr) -> sp.Expr:
        return Invert.over(self._in_time(self._time_in_states), s, t)

    def time_in(self, t: sp.Expr, discount: sp.Expr = sp.S.Zero) -> sp.Expr:
        if not self._is_undiscounted_future(t, discount):
            return self._accrued(self._time_in_states, t, discount)
        recurrent = self._recurrent()
        earning = [node for node in self._leaving if node in recurrent and self._earns(node)]
        if not earning:
            return self._until_recurrent(recurrent, self._time_counted, "U")
        if len(self._kernel.signs) > 1:
            return self._prevailing_sign() * sp.oo
        (sign,) = self._kernel.signs
        self._conditions.require_positive(sign * self._time_inside(earning[0]))
        return sign * sp.oo

    def share(self) -> sp.Expr:
        return self._long_run_rate(self._time_counted, "U")

    def frequency(self) -> sp.Expr:
        return self._long_run_rate(self._hits, "N")

    def dispersion(self) -> sp.Expr:
        if self.counts_within_sojourns() or len(self._classes) > 1:
            raise NoFormula("dispersion has no closed form here")
        return self._long_run(self._dispersion)

    def counts_within_sojourns(self) -> bool:
        return any(self._kernel.events.values())

    def _is_undiscounted_future(self, t: sp.Expr, discount: sp.Expr) -> bool:
        """Whether a total runs for ever with no discount. A parameter that makes it so is put in as a special case."""
        rate = self._conditions.value(discount)
        if rate.is_number and not (rate.is_real and rate >= 0):
            raise SolveError(f"the discount must be 0 or more and finite, but it is {to_text(rate)}")
        if t != sp.oo and self._conditions.value(t) == sp.oo:
            self._conditions.pin_values(t)
        if t == sp.oo and discount != 0:
            self._conditions.require_positive(discount)
        return t == sp.oo and discount == 0

    def _accrued(self, reward: Callable[[str], sp.Expr], t: sp.Expr, discount: sp.Expr) -> sp.Expr:
        """Return the reward up to a time. The discount shifts s, and the whole future is the value at s = 0."""
        transform = self._in_time(reward)
        if t == sp.oo:
            return substitute(transform, {s: discount})
        return Invert.over((substitute(transform, {s: s + discount}) if discount != 0 else transform) / s, s, t)

    def _recurrent(self) -> set[str]:
        self._require_ends()
        self._note_general_laws()
        return self._reachability.recurrent()

    def _earns(self, node: str) -> bool:
        """Whether any time passes at a node with a reward, even if its gains and losses cancel."""
        if node in self._kernel.inside or len(self._kernel.signs) == 1:
            return tidy(self._time_inside(node)) != 0
        return self._closed(self._kernel.rewards.get(node, sp.S.Zero)) != 0

    def _prevailing_sign(self) -> int:
        """Return the sign of the long-run average, where gains and losses may both go on for ever."""
        drift = self._plain().share()
        if self._conditions.vanishes(drift) or (is_gain := self._conditions.is_less(sp.S.Zero, drift)) is None:
            raise NoFormula("it cannot be told whether the gains or the losses prevail")
        self._conditions.require_nonzero(drift)
        return 1 if is_gain else -1

    def _plain(self) -> "MeasureFormulas":
        """Return the same measures, written without names."""
        return self

    def _until_recurrent(self, recurrent: Collection[str], reward: Callable[[str], sp.Expr], letter: str) -> sp.Expr:
        """Return the reward of all visits to transient nodes. `letter` begins the names that it may be given."""
        onward = [(e.source, e.target, self._edge_moment(e, 0)) for e in self._edges if e.source not in recurrent]
        rewards = [(node, _OUT, reward(node)) for node in self._leaving if node not in recurrent]
        return self._gain([*onward, *rewards], self._kernel.start)

    def _make_moment(self, gain: sp.Expr, order: int) -> sp.Expr:
        value = taylor_term(gain, s, order)
        if value is None:
            raise NoFormula("a gain has no series at s = 0")
        closed = self._closed(merged_integrals((-1) ** order * value))
        if sum(isinstance(term, Integral) for term in sp.Add.make_args(closed)) > 1:  # some may have changed their law
            closed = self._closed(merged_integrals(closed))
        return closed

    def _edge_moment(self, edge: Edge, order: int) -> sp.Expr:
        return self._moment(edge.gain, order)

    def _edge_transform(self, edge: Edge) -> sp.Expr:
        return tidy(self._closed(edge.gain)) if self._model.has_clocks else self._closed(edge.gain)

    def _row_moment(self, node: str, order: int) -> sp.Expr:
        if node in self._kernel.lengths:
            return tidy(order * self._moment(self._kernel.lengths[node], order - 1))
        return tidy(self._moment(sp.Add(*(edge.gain for edge in self._leaving[node])), order))

    def _possible(self, node: str, edges: list[Edge]) -> list[Edge]:
        """Return those of a gain model's edges that have a probability, which is then their route."""
        self.assumptions += checked_row(edges, self._model, self._conditions) if edges else []
        probabilities = ((edge, self._moment(edge.gain, 0)) for edge in edges)
        return [edge._replace(routes=(frozenset([p]),)) for edge, p in probabilities if p != 0 and not is_zero(p)]

    def _gain(self, branches: Iterable[_Branch], start: Mapping[_Node, sp.Expr]) -> sp.Expr:
        graph = nx.empty_graph([_IN, _OUT], nx.MultiDiGraph)
        entries = [(_IN, node, weight) for node, weight in start.items()]
        graph.add_weighted_edges_from([*entries, *branches], weight="gain")
        return self._solve(graph, _IN, _OUT)

    def _first(self, weight: Callable[[Edge], sp.Expr], start: Mapping[str, sp.Expr] | None = None) -> sp.Expr:
        branches = ((e.source, _OUT if e.is_hit else e.target, weight(e)) for e in self._edges)
        return self._gain(branches, start or self._kernel.start)

    @cached_property
    def _can_occur(self) -> set[str]:
        return self._reachability.reaching_event()

    def _is_certain(self) -> bool:
        self._require_ends()
        if not (is_certain := self._can_occur >= self._leaving.keys()):
            self._note_general_laws()
        return is_certain

    def _note_general_laws(self) -> None:
        """A verdict that the process may be trapped can rest on an arrow that the actual laws rule out."""
        if any(law.is_general for law in self._model.laws.values()):
            self.assumptions.append("the formula takes the supports of the general laws to rule out no arrow")

    def _require_ends(self) -> None:
        if endless := sorted(self._kernel.endless & self._leaving.keys()):
            raise NoFormula(f"the clocks of {endless[0]} may never run out")

    def _moves_at_once(self) -> bool:
        """Whether the process may leave its start at time 0, which (0, t] leaves out."""
        gains = [edge.gain for node in self._kernel.start for edge in self._leaving[node]]
        gains += [self._kernel.events[node] for node in self._kernel.start if node in self._kernel.events]
        terms = (term for gain in gains for term in sp.Add.make_args(sp.expand_mul(self._closed(gain))))
        return any(term != 0 and not depends(term, s) for term in terms)

    def _in_time(self, reward: Callable[[str], sp.Expr]) -> sp.Expr:
        branches = [(e.source, e.target, self._edge_transform(e)) for e in self._edges]
        return self._gain([*branches, *((node, _OUT, reward(node)) for node in self._leaving)], self._kernel.start)

    def _occurrences(self, node: str) -> sp.Expr:
        return sp.Add(self._events(node), *(e.hits * self._edge_transform(e) for e in self._leaving[node] if e.is_hit))

    def _events(self, node: str) -> sp.Expr:
        return self._closed(self._kernel.events.get(node, sp.S.Zero))

    def _time_in_states(self, node: str) -> sp.Expr:
        if node in self._kernel.inside:
            lasting = lowest_terms((1 - sp.Add(*map(self._edge_transform, self._leaving[node]))) / s)
            return self._kernel.inside[node] * lasting
        return self._closed(self._kernel.rewards.get(node, sp.S.Zero))

    def _duration(self, node: str) -> sp.Expr:
        return self._row_moment(node, 1) if self._leaving[node] else sp.S.One

    def _time_inside(self, node: str) -> sp.Expr:
        if node in self._kernel.inside:
            return self._kernel.inside[node] * self._duration(node)
        return self._moment(self._kernel.rewards.get(node, sp.S.Zero), 0)

    def _mean_occurrences(self, node: str) -> sp.Expr:
        ending = (edge.hits * self._moment(edge.gain, 0) for edge in self._leaving[node] if edge.is_hit)
        return sp.Add(self._moment(self._kernel.events.get(node, sp.S.Zero), 0), *ending)

    # The same two, as they enter the equations; a subclass may give them names.
    _time_counted, _hits = _time_inside, _mean_occurrences

    @cached_property
    def _classes(self) -> list[list[str]]:
        self._require_ends()
        classes = self._reachability.closed_classes()
        if len(classes) > 1 or not self._leaving[classes[0][0]]:
            self._note_general_laws()
        return classes

    def _long_run(self, per_class: Callable[[list[str], str], sp.Expr]) -> sp.Expr:
        closed, total = {node for nodes in self._classes for node in nodes}, sp.S.Zero
        for nodes in self._classes:
            if (value := per_class(nodes, nodes[0])) != 0:
                total += value * self._entering(nodes, closed) if len(self._classes) > 1 else value
        return tidy(total) if self._kernel.is_markov or not self._has_names else total

    def _long_run_rate(self, reward: Callable[[str], sp.Expr], letter: str) -> sp.Expr:
        return self._long_run(lambda nodes, base: self._rate(nodes, base, reward, letter))

    def _entering(self, nodes: list[str], closed: Collection[str]) -> sp.Expr:
        """Return the probability to end in the class of these nodes."""
        branches = [(e.source, e.target, self._edge_moment(e, 0)) for e in self._edges if e.source not in closed]
        return self._gain([*branches, *((node, _OUT, sp.S.One) for node in nodes)], self._kernel.start)

    def _until_return(self, nodes: list[str], base: str, reward: Callable[[str], sp.Expr]) -> sp.Expr:
        onward = [
            (node, e.target, self._edge_moment(e, 0)) for node in nodes for e in self._leaving[node] if e.target != base
        ]
        return self._gain([*onward, *((node, _OUT, reward(node)) for node in nodes)], {base: sp.S.One})

    def _rate(self, nodes: list[str], base: str, reward: Callable[[str], sp.Expr], letter: str) -> sp.Expr:
        """Return the reward per cycle from the base back to it, over the mean length of that cycle."""
        length = self._until_return(nodes, base, self._duration)
        self._require_time(length, base)
        return self._until_return(nodes, base, reward) / length

    def _require_time(self, length: sp.Expr, base: str) -> None:
        if length == 0:
            raise SolveError(
                f"the cycle through {base} takes no time", hint="a step that lasts one unit has the gain exp(-s)"
            )

    def _dispersion(self, nodes: list[str], base: str) -> sp.Expr:
        """Node (i, k) stands for the k-th moment of N - f T, from i until base."""
        f = lowest_terms(self._rate(nodes, base, self._hits, "N"))
        branches: list[_Branch] = []
        for edge in (edge for node in nodes for edge in self._leaving[node]):
            m0, m1, m2 = (self._edge_moment(edge, k) for k in range(3))
            n = edge.hits
            first, second = n * m0 - f * m1, n**2 * m0 - 2 * f * n * m1 + f**2 * m2
            branches += [((edge.source, 1), _OUT, first), ((edge.source, 2), _OUT, second)]
            if edge.target != base:
                branches += [((edge.source, k), (edge.target, k), m0) for k in (1, 2)]
                branches.append(((edge.source, 2), (edge.target, 1), 2 * first))
        return self._gain(branches, {(base, 2): sp.S.One}) / self._until_return(nodes, base, self._duration)
