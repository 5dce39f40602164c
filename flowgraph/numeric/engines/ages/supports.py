"""What the laws' supports and tails decide, and a grid cannot: possible steps, the latest time, and infinite moments.

A grid blurs the ends of a support, and cuts off a tail. So whether an occurrence is certain, and which classes are
closed, is read from the graph of steps, which must then hold no step of probability 0. The times that the clocks may
have left are followed as `zones`.
"""

from collections.abc import Callable, Mapping
from copy import copy
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from flowgraph.numeric.engines.ages.augmented_states import AugmentedStates, Step, links_of
from flowgraph.numeric.engines.states import Numbering
from flowgraph.numeric.engines.transitions import TransitionTable
from flowgraph.numeric.engines.zones import Zone, Zones
from flowgraph.numeric.laws.law import Density, Distribution
from flowgraph.numeric.linear.connectivity import closed_classes, link_matrix, reachable
from flowgraph.numeric.status import NumericError

_MOST_ZONE_STEPS = 30_000  # each takes some tenths of a millisecond
_MOST_MERGING_WORK = 3e6  # steps read in all rounds, which is some seconds

_MOST_PAIRS = 10_000  # each takes about a millisecond

_Pair = tuple[int, Zone]

_MOST_AT_ONCE = 4  # more heavy tails than this would need more ages than a grid can have
_GRID_ENDS = np.array([1e-9, 1e-15])  # about the survivals at which the coarser and the finer grids end
_SLOW_TAIL = 1.25  # a moment settles too slowly to be judged, unless the power there is this many times its order


def with_possible_steps(space: AugmentedStates) -> tuple[AugmentedStates, bool]:
    """Return the space cut down to what can happen, and whether every step that is left is known to be possible.

    Each augmented state is paired with the zones in which it can be entered, and a step that no pair allows is dropped.
    A step may also be open after one history and not after another. Where that changes what can be reached, the pairs
    are the new states, merged as far as they allow the same sequences of steps (Moore, "Gedanken-experiments on
    sequential machines", 1956).
    """
    zones = Zones(space.table, space.laws)
    if not zones.bounded or all(_needs_no_zone(space, number) for number in range(len(space.all))):
        return space, True
    found = _pair_with_zones(space, zones)
    if found is None:
        return space, False
    pairs, owners = found
    plain = np.unique(owners, return_inverse=True)[1]
    pruned = _merge_states(pairs, plain)
    if _has_same_outcomes(pairs, pruned, plain):
        return pruned, zones.is_exact
    labels = _split_labels(pairs, plain)
    return (pruned, False) if labels is None else (_merge_states(pairs, labels), zones.is_exact)


def _needs_no_zone(space: AugmentedStates, number: int) -> bool:
    """Whether the state has no age, or only a timer, which tells by itself which clock may be next."""
    axes = space.all[number].axes
    return not axes or (len(axes) == 1 and not axes[0].parts)


def _pair_with_zones(space: AugmentedStates, zones: Zones) -> tuple[AugmentedStates, list[int]] | None:
    """Return the pairs as a space, and each one's augmented state; or None if the zones cannot be followed."""
    leaving: list[list[Step]] = [[] for _ in space.all]
    for step in space.steps:
        leaving[step.source].append(step)
    found = Numbering[_Pair]()

    def allowed_steps(steps: list[Step], source: int, zone: Zone) -> list[Step]:
        allowed = []
        for step in steps:
            after: Zone | None = zone
            for move in step.moves:
                after = after and zones.after(after, move)
            if after:
                allowed.append(step._replace(source=source, target=found.number((step.target, after))))
        return allowed

    pairs = copy(space)
    pairs.first, pairs.steps = allowed_steps(space.first, -1, Zone()), []
    for source, (owner, zone) in enumerate(found):
        steps = allowed_steps(leaving[owner], source, zone)
        pairs.steps += steps
        is_stuck = not steps and any(step.fired for step in leaving[owner])  # on a tie that the steps do not keep
        if is_stuck or len(pairs.steps) > _MOST_ZONE_STEPS:
            return None
    pairs.all = [space.all[owner] for owner, _ in found]
    return pairs, [owner for owner, _ in found]


def _merge_states(pairs: AugmentedStates, labels: np.ndarray) -> AugmentedStates:
    """Return the space with one state for each label."""
    space, label = copy(pairs), labels.tolist()
    space.all = [pairs.all[first] for first in np.unique(labels, return_index=True)[1]]
    space.first = [step._replace(target=label[step.target]) for step in pairs.first]
    moved = (step._replace(source=label[step.source], target=label[step.target]) for step in pairs.steps)
    space.steps = list(dict.fromkeys(moved))
    return space


def _has_same_outcomes(pairs: AugmentedStates, merged: AugmentedStates, labels: np.ndarray) -> bool:
    """Whether merging keeps the closed classes, and the states from which an occurrence can be reached."""
    if np.any(pairs.can_occur() != merged.can_occur()[labels]):
        return False
    fine, coarse = pairs.closed_classes(), merged.closed_classes()
    is_covered = set(labels[fine >= 0].tolist()) == set(np.flatnonzero(coarse >= 0).tolist())
    return is_covered and fine.max() == coarse.max()


def _split_labels(pairs: AugmentedStates, labels: np.ndarray) -> np.ndarray | None:
    """Return labels so fine that states with the same one allow the same steps, or None if that takes too long."""
    kinds: dict[Step, int] = {}
    leaving: list[list[tuple[int, int]]] = [[] for _ in pairs.all]
    for step in pairs.steps:
        leaving[step.source].append((kinds.setdefault(step._replace(source=0, target=0), len(kinds)), step.target))
    label = labels.tolist()
    for _ in range(int(_MOST_MERGING_WORK / (len(pairs.steps) + 1))):
        futures = [(own, *((kind, label[target]) for kind, target in steps)) for own, steps in zip(label, leaving)]
        numbers = {future: number for number, future in enumerate(dict.fromkeys(futures))}
        if len(numbers) == max(label) + 1:
            return np.array(label)
        label = [numbers[future] for future in futures]
    return None


class _PairGraph(NamedTuple):
    pairs: Numbering[_Pair]
    links: list[tuple[int, int]]
    endings: list[tuple[int, Zone]]  # a pair that an occurrence leaves, and the zone just after it


def latest_occurrence(table: TransitionTable[float], laws: Mapping[str, Distribution]) -> float | None:
    """Return the latest time of a first occurrence, at which the table stops; None if the zones are many or inexact.

    The states are paired with their zones. If a cycle of such pairs takes time, and the occurrence can still follow it,
    there is no latest time. Otherwise the pairs are followed again with a stopwatch among the variables.
    """
    zones = Zones(table, laws)
    graph = _explore_pairs(table, zones, Zone(), lambda pair: True)
    if graph is None or not graph.endings or not zones.is_exact:
        return None
    size, (sources, targets) = len(graph.pairs), np.array(graph.links, int).reshape(-1, 2).T
    may_end = reachable(size, targets, sources, np.array([pair for pair, _ in graph.endings]))
    components = csgraph.connected_components(link_matrix(size, sources, targets), connection="strong")[1]
    on_cycles = sources[(components[sources] == components[targets]) & may_end[sources]]
    if any(graph.pairs[pair][1].has_time_left for pair in on_cycles):
        return np.inf
    useful = {pair for pair, is_kept in zip(graph.pairs, may_end) if is_kept}
    timed = _explore_pairs(table, zones, zones.stopwatch(), lambda pair: (pair[0], zones.untimed(pair[1])) in useful)
    if timed is None or not timed.endings or not zones.is_exact:
        return None
    return max(zones.latest(zone) for _, zone in timed.endings)


def _explore_pairs(
    table: TransitionTable[float], zones: Zones, first: Zone, is_followed: Callable[[_Pair], bool]
) -> _PairGraph | None:
    """Return the pairs that can be reached from the zone `first`, or None if they are too many."""
    starts = ((state, zone) for state in table.start for zone in zones.on_entry(first, state))
    graph = _PairGraph(Numbering(starts), [], [])
    for source, (state, zone) in enumerate(graph.pairs):
        if len(graph.pairs) > _MOST_PAIRS:
            return None
        for arrow in table.leaving[state] if is_followed((state, zone)) else ():
            for after in zones.on_entry(zone, arrow.target, arrow):
                if arrow.hits:
                    graph.endings.append((source, after))
                else:
                    graph.links.append((source, graph.pairs.number((arrow.target, after))))
    return graph


def has_infinite_moment(space: AugmentedStates, order: int, among: np.ndarray | None = None) -> bool:
    """Whether this moment of the time to the first occurrence diverges. Refuse one that may, or that nearly does.

    Take clocks whose survivals fall like t^-a_c. If the process can enter states in which they all keep running, and
    which it leaves only when one of them runs out, it is still there at t with a probability like t^-(sum of the a_c).
    Moments of that order and above are infinite. With `among`, only the time in those augmented states counts.
    """
    among = np.ones(len(space.all), bool) if among is None else among
    if _has_long_wait(space, lambda part: float(part.tail_index), order, among):
        return True
    if _has_long_wait(space, _power_at_grid_end, _SLOW_TAIL * order, among):
        raise NumericError(f"a law's tail is so heavy that moment {order} is infinite, or out of reach")
    return False


def refuse_infinite_sojourns(space: AugmentedStates) -> None:
    """Refuse a long run that comes back to a wait whose mean may be infinite."""
    if _has_long_wait(space, _power_at_grid_end, _SLOW_TAIL, space.closed_classes() >= 0):
        raise NumericError("a law's tail is so heavy that the mean of a sojourn is infinite, or out of reach")


def _power_at_grid_end(part: Density) -> float:
    """Return the power of the age with which the survival falls where the grids end."""
    if part.high < np.inf:
        return np.inf
    return float(-np.diff(np.log(_GRID_ENDS))[0] / np.diff(np.log(part.isf(_GRID_ENDS)))[0])


def _has_long_wait(
    space: AugmentedStates, power_of: Callable[[Density], float], limit: float, among: np.ndarray
) -> bool:
    """Whether some of these states must wait for clocks whose powers add up to no more than the limit."""
    powers = {
        clock: min((power_of(part) for _, part in space.laws[clock].parts), default=np.inf)
        for clock in space.table.running_clocks
    }
    heavy = [clock for clock, power in powers.items() if power <= limit]
    sets = (clocks for count in range(1, _MOST_AT_ONCE + 1) for clocks in combinations(heavy, count))
    return any(
        np.any(among & _states_waiting_for(space, set(clocks)))
        for clocks in sets
        if sum(powers[clock] for clock in clocks) <= limit
    )


def _states_waiting_for(space: AugmentedStates, clocks: set[str]) -> np.ndarray:
    """Return the states of each class that is left only when one of these clocks runs out."""
    end = len(space.all)
    is_running = [
        clocks <= {clock for axis in state.axes for clock, part in axis.parts if part.high == np.inf}
        for state in space.all
    ]
    steps = []
    for step in space.steps:
        if not (step.fired and step.fired[1] in clocks):
            restarts = any(clock in clocks for move in step.moves for clock, _ in move.draws)
            steps.append(step._replace(target=end) if step.hits or restarts else step)
    classes = closed_classes(end + 1, *links_of(steps))[:end]
    return (classes >= 0) & np.array(is_running)
