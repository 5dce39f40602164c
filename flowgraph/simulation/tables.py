"""A layout and the tallies of an experiment, as the kernel's arrays. `kernel/records.py` says what they hold."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate, count

import numpy as np

from flowgraph.expressions import state_symbols, substitute
from flowgraph.language.declarations import Trigger, count_symbol
from flowgraph.numeric.engines.questions import Watch
from flowgraph.simulation.kernel import records
from flowgraph.simulation.kernel.records import ABSENT, EXPONENTIAL, NONE, Action, Gather, Operation
from flowgraph.simulation.layout import ONLY_PART, Layout, is_timed, speed_of, weight_of
from flowgraph.simulation.network import TermNetwork, latest
from flowgraph.simulation.statistics import NamedSubject, Tally

_Row = dict[str, object]
_Span = tuple[int, int]


def table(dtype: np.dtype, rows: Sequence[Mapping[str, object]]) -> np.ndarray:
    """Return the rows as an array of records, with zeros in the fields that they leave out."""
    blank = dict(zip(dtype.names or (), np.zeros(1, dtype).item()))
    return np.array([tuple((blank | dict(row)).values()) for row in rows], dtype)


class Tables:
    """`model` has the arrays that all runs share, and `start` the state of a new run.

    The runs add up the tallies, and end at the first occurrence of any of `ends`.
    """

    def __init__(self, layout: Layout, tallies: Sequence[Tally], ends: Sequence[NamedSubject]) -> None:
        self.layout, self.network = layout, TermNetwork(layout)
        self.laws = [None, None, *layout.clocks.values()]
        self._links: list[tuple[int, int, float]] = []
        self._causes: list[_Row] = []
        self._subscriptions: list[_Row] = []
        self._topics: dict[int | str, int] = {}  # the list for a node or an event, of the states that listen to it
        self._arrows: list[_Row] = [{} for _ in layout.arrows]
        self._leaving: dict[int, list[int]] = defaultdict(list)
        for index, source in enumerate(layout.source.tolist()):
            self._leaving[source].append(index)
        self.tallies = [*tallies, *(Tally(end, Watch.EVERY) for end in ends if Tally(end, Watch.EVERY) not in tallies)]
        self.levels = {tally.subject: self._level(tally.subject) for tally in self.tallies}

        self._lay_out_entries()
        self._lay_out_lists()
        states: list[_Row] = [
            *map(self._state, range(len(layout.states))),
            {"members": NONE, "entry": NONE},
        ]  # the last is outside
        self._lay_out_arrows(states)
        watched = [
            (k, x) for k, x in enumerate(self.tallies) if x.reward and self.levels[x.subject] != self.network.zero
        ]
        self.spans = {
            "levels": self._span((k, self.levels[x.subject], 0.0) for k, x in watched),
            "integrals": self._span((k, 0, x.discount * layout.unit) for k, x in watched if x.reward is Watch.INSIDE),
        }
        self.model = self._model(states, ends)
        self.start = self._start()
        self.slot_laws = self.start["clocks"]["law"]

    def _level(self, subject: NamedSubject) -> int:
        """Return the node of the subject's condition or reward."""
        if subject.level is not None:
            return self.network.keep(self.network.node(subject.level))
        weights = dict.fromkeys(subject.states, 1) if subject.weights is None else dict(subject.weights)
        return self.network.keep(self.network.sum((float(w), count_symbol(ONLY_PART, x)) for x, w in weights.items()))

    def _span(self, links: Iterable[tuple[int, int, float]]) -> _Span:
        start = len(self._links)
        self._links += links
        return start, len(self._links)

    def _lay_out_entries(self) -> None:
        """Number the entries of the tournaments: the slots, the slots again with the `now` states, and the seats."""
        layout = self.layout
        self.slots = [(copy, clock) for copy, (owner, _) in enumerate(layout.owners) for clock in layout.slots[owner]]
        slot_owners = [copy for copy, _ in self.slots] or [0]  # a tournament needs an entry
        self.slot_owners = np.array(slot_owners)
        with_now = dict.fromkeys(int(k) for k, a in zip(layout.source, layout.arrows) if a.trigger is Trigger.NOW)
        self._owners = [*slot_owners, *slot_owners, *with_now]
        self._entries = dict(zip(with_now, count(2 * len(slot_owners))))
        self._firsts = [0, len(slot_owners), len(self._owners)]
        first_copies = dict(zip(layout.sizes, accumulate(layout.sizes.values(), initial=0)))
        users = defaultdict(set)
        for arrow in layout.arrows:
            users[arrow.needs].add(arrow.part)
        self.seats: dict[tuple[str | None, str | None], int] = {}  # of each part's first copy, in each queue
        for resource in layout.system.resources:
            for owner in sorted(users[resource], key=first_copies.__getitem__):
                self.seats[resource, owner] = len(self._owners)
                self._owners += range(first_copies[owner], first_copies[owner] + layout.sizes[owner])
            self._firsts.append(len(self._owners))

    def _lay_out_lists(self) -> None:
        """Find the topics of each state: the events that it follows, and the nodes that start or stop its arrows."""
        self._listens: dict[int, dict[int | str, bool]] = defaultdict(dict)  # and whether its clocks depend on them
        for state, arrow in zip(self.layout.source.tolist(), self.layout.arrows):
            terms = arrow.condition, speed_of(arrow)
            topics: list[int | str] = [self.network.node(term) for term in terms if state_symbols(term)]
            for topic in arrow.follows or topics:
                self._listens[state][topic] = self._listens[state].get(topic, False) or is_timed(arrow)
        self._lists = self.layout.copies + sum(map(len, self._listens.values()))

    def _new_list(self) -> int:
        self._lists += 1
        return self._lists - 1

    def _state(self, state: int) -> _Row:
        layout, leaving = self.layout, self._leaving[state]
        on_clock = defaultdict(list)
        for k in (k for k in leaving if is_timed(layout.arrows[k])):
            on_clock[layout.slots[layout.arrows[k].part][layout.arrows[k].clock]].append(k)
        first_cause, first_subscription = len(self._causes), len(self._subscriptions)
        for slot, arrows in on_clock.items():
            self._cause(arrows, slot)
        for topic, has_clocks in self._listens[state].items():
            if topic not in self._topics:
                self._topics[topic] = self._new_list()
            cause = (
                self._cause([k for k in leaving if topic in layout.arrows[k].follows]) if isinstance(topic, str) else 0
            )
            self._subscriptions.append(
                {"topic": self._topics[topic], "state": state, "cause": cause, "has_clocks": has_clocks}
            )
        immediate = [k for k in leaving if layout.arrows[k].trigger is Trigger.NOW]
        self._give_nodes(immediate)
        sharing = [k for k in immediate if layout.arrows[k].has_share]
        shared = self._cause(sharing) if sharing else NONE
        return {
            "members": self._new_list() if immediate or self._listens[state] else NONE,
            "entry": self._entries.get(state, NONE),
            "causes": (first_cause, first_cause + len(on_clock)),
            "subscriptions": (first_subscription, len(self._subscriptions)),
            "immediate": self._span((k, shared if k in sharing else NONE, 0.0) for k in immediate),
        }

    def _cause(self, indices: Sequence[int], slot: int = NONE) -> int:
        arrows = [self.layout.arrows[k] for k in indices]
        is_plain = slot != NONE and not any(arrow.needs or arrow.condition != 1 for arrow in arrows)
        speed, shares = (is_plain and self.layout.constant_race(arrows)) or (math.nan, [0.0] * len(arrows))
        if math.isnan(speed):
            self._give_nodes(indices)
        row = {
            "slot": slot,
            "speed": speed,
            "pace": 1 / speed if speed else math.inf,
            "is_constant": not math.isnan(speed),
            "is_rate": arrows[0].trigger is Trigger.RATE,
        }
        for k, share in zip(indices, shares):
            self._arrows[k]["share"] = share
        self._causes.append(row | {"arrows": self._span((k, 0, x) for k, x in zip(indices, accumulate(shares)))})
        return len(self._causes) - 1

    def _give_nodes(self, indices: Iterable[int]) -> None:
        for k in indices:
            arrow = self.layout.arrows[k]
            terms = {"condition": arrow.condition, "weight": weight_of(arrow), "speed": speed_of(arrow)}
            self._arrows[k] |= {name: self.network.keep(self.network.node(term)) for name, term in terms.items()}

    def _lay_out_arrows(self, states: Sequence[_Row]) -> None:
        """Fill in the arrows, and add one for each part that brings its copies from outside into their start."""
        layout, network, variables = self.layout, self.network, self.layout.system.variables
        numbers = dict(zip(variables, count()))
        self._programs: list[int] = []
        for row, arrow, source, target in zip(self._arrows, layout.arrows, layout.source, layout.target):
            slots = layout.slots[arrow.part]
            before, after = (
                {layout.arrows[k].clock for k in self._leaving[x] if is_timed(layout.arrows[k])}
                for x in (source, target)
            )
            actions = [(slots[clock], 0, Action.RESTART) for clock in arrow.restart if clock in slots]
            actions += [
                (slots[clock], network.node(factor), Action.KEEP) for clock, factor in arrow.keep if clock in slots
            ]
            actions += sorted((slots[clock], 0, Action.STOP) for clock in before - after)
            sets = [
                (numbers[x], network.node(substitute(value, {variables[x].symbol: latest(x)})), 0.0)
                for x, value in arrow.updates
            ]
            self._programs += [node for _, node, _ in (*actions, *sets)]
            row |= {
                "source": source,
                "target": target,
                "needs": bool(arrow.needs),
                "seat": self.seats.get((arrow.needs, arrow.part), 0),
                "signal": self._topics.get(arrow.event or "", NONE),
                "keeps_own": arrow.clock in dict(arrow.keep),
                "actions": self._span(actions),
                "sets": self._span(sets),
                "hits": self._span((k, 0, 0.0) for k, x in enumerate(self.tallies) if arrow.event in x.subject.events),
            }
        self._arrows += [{"source": len(layout.states), "target": start} for start in layout.starts.values()]
        resources = dict(zip(layout.system.resources, count()))
        owners = [*(arrow.part for arrow in layout.arrows), *layout.starts]
        ends = [*zip(layout.source.tolist(), layout.target.tolist()), *((NONE, x) for x in layout.starts.values())]
        for row, owner, (source, target) in zip(self._arrows, owners, ends):
            effects = Counter(network.effects[target])
            effects.subtract(network.effects[source])  # type: ignore[arg-type]
            asked, asks = ({layout.arrows[k].needs or "" for k in self._leaving[x]} - {""} for x in (source, target))
            row["effects"] = self._span((node, 0, amount) for node, amount in effects.items() if amount)
            row["claims"] = self._span((resources[x], self.seats[x, owner], x in asks) for x in sorted(asked ^ asks))
            spans = [span for span in row.values() if isinstance(span, tuple)]
            has_lists = any(states[x]["members"] != NONE for x in (source, target))
            row["is_bare"] = not has_lists and all(start == stop for start, stop in spans)

    def _nodes(self) -> list[_Row]:
        network, readers = self.network, defaultdict(list)
        for index in sorted(network.kept):
            node = network.nodes[index]
            for source, weight in zip(node.inputs, node.weights or [0.0] * len(node.inputs)):
                readers[source].append((index, 0, weight))
        rows: list[_Row] = [
            dict(zip(("left", "right", "test"), node.inputs))
            | {
                "operation": node.operation,
                "topic": self._topics.get(k, NONE),
                "readers": self._span(readers[k]),
                "is_read": bool(readers[k])
                or k in self._topics
                or (k in network.kept and node.operation != Operation.STORED),
            }
            for k, node in enumerate(network.nodes)
        ]
        for node_index in dict.fromkeys(self._programs):
            rows[node_index]["program"] = self._span((k, 0, 0.0) for k in network.program(node_index))
        return rows

    def _tally(self, tally: Tally, ends: Sequence[NamedSubject]) -> _Row:
        subject = tally.subject
        counts = Gather.EVENTS if subject.events or subject.is_reward else Gather.ENTRIES
        return {
            "gather": Gather.LEVEL if tally.reward is Watch.INSIDE else counts,
            "discount": tally.discount * self.layout.unit,
            "ends": tally.reward is Watch.EVERY and subject in ends,
            "includes_start": subject.includes_start,
        }

    def _model(self, states: Sequence[_Row], ends: Sequence[NamedSubject]) -> dict[str, np.ndarray]:
        layout, node = self.layout, self.network.node
        entrances = dict(zip(layout.starts, count(len(layout.arrows))))
        first_slots = accumulate((len(layout.slots[owner]) for owner, _ in layout.owners), initial=0)
        copies = [(first, number, entrances[owner]) for first, (owner, number) in zip(first_slots, layout.owners)]
        variables = [
            (node(x.symbol), node(latest(name)), *(x.bounds or (-math.inf, math.inf)))
            for name, x in layout.system.variables.items()
        ]
        resources = [(x.units, node(x.busy), x.by_priority) for x in layout.system.resources.values()]
        return {
            "nodes": table(records.NODE, self._nodes()),
            "links": np.array(self._links, records.LINK),
            "arrows": table(records.ARROW, self._arrows),
            "causes": table(records.CAUSE, self._causes),
            "states": table(records.STATE, states),
            "subscriptions": table(records.SUBSCRIPTION, self._subscriptions),
            "copies": np.array(copies, records.COPY),
            "variables": np.array(variables, records.VARIABLE),
            "resources": np.array(resources, records.RESOURCE),
            "tournaments": np.array(list(zip(self._firsts, np.diff(self._firsts))), records.TOURNAMENT),
            "owners": np.array(self._owners, np.int64),
            "tallies": table(records.TALLY, [self._tally(tally, ends) for tally in self.tallies]),
        }

    def _start(self) -> dict[str, np.ndarray]:
        winners = np.zeros(2 * len(self._owners), np.int32)
        for first, size in self.model["tournaments"].tolist():
            winners[2 * first : 2 * first + size] = first  # any entry will do, while all keys are infinite
            winners[2 * first + size : 2 * (first + size)] = range(first, first + size)
            for node in range(size - 1, 0, -1):
                winners[2 * first + node] = winners[2 * first + 2 * node]
        laws = {None: EXPONENTIAL} | dict(zip(self.layout.clocks, count(EXPONENTIAL + 1)))
        clocks = [{"speed": ABSENT, "left": math.nan, "law": laws[clock]} for _, clock in self.slots or [(0, None)]]
        head = {"chosen": NONE, "last_event": np.iinfo(np.int64).max, "favour": ABSENT}
        return {
            "head": table(records.HEAD, [head | {"is_unjudged": True}]),
            "positions": np.zeros(self.layout.copies, records.POSITION),
            "clocks": table(records.CLOCK, clocks),
            "values": np.array([node.first_value for node in self.network.nodes], float),
            "keys": np.array([(math.inf, 0.0)] * len(self._owners), records.KEY),
            "winners": winners,
            "lists": np.array([(k, k) for k in range(self._lists)], records.NEIGHBOURS),
            "totals": np.zeros(len(self.tallies), records.TOTAL),
        }
