"""Positions for the states of a figure in which some have a `place`. The others go on the grid around those."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import count

import networkx as nx
import numpy as np

from flowgraph.display.figure import Figure, FigureState, Frame
from flowgraph.display.geometry import Box

Body = dict[FigureState, complex]  # states that move as one, with their offsets

# Costs, against that of an arrow which is one unit longer than it need be
_NOT_RIGHTWARDS, _BLOCKED, _CROSSING = 0.8, 1.5, 0.7
_FEEDBACK = 0.15  # the weight of an arrow that leads back, which can go round the others
_REACH = 2  # units around a neighbour that are tried first
_ROOM = 0.9  # units that stay free round a state or a used block
_IN_THE_WAY = 0.3  # units from a line


def islands_of(figure: Figure) -> list[list[FigureState]]:
    """Return the sets of states that are drawn apart, since no arrow, frame or `place` ties them to one another."""
    ties = nx.empty_graph(figure.states)
    ties.add_edges_from((arrow.source, arrow.target) for arrow in figure.arrows if arrow.source)
    has_parts = any(frame.is_part for frame in figure.frames)
    for state in figure.states:
        ties.add_edges_from(
            (state, tie) for tie in (state.frame if has_parts else state.nest and state.nest[0],) if tie
        )
        ties.add_edges_from([(state, state.given.origin)] if state.given else [])
    numbers = {node: k for k, nodes in enumerate(nx.connected_components(ties)) for node in nodes}
    islands = defaultdict(list)
    for state in figure.states:
        islands[numbers[state]].append(state)
    return list(islands.values())


def is_fixed(island: Sequence[FigureState]) -> bool:
    return any(state.given and not state.given.origin for state in island)


def place_island(figure: Figure, island: Sequence[FigureState]) -> None:
    """Put each state, or each block with places of its own, at the best free point beside those that have theirs."""
    graph = nx.empty_graph(island, nx.DiGraph)
    graph.add_edges_from(
        (x.source, x.target) for x in figure.arrows if x.source and x.target in graph and not x.is_loop
    )
    roots = [*(x for x in island if not graph.in_degree(x)), *(x for x in figure.starts if x in graph), *island]
    depth: dict[FigureState, int] = {}
    for root in (root for root in roots if root not in depth):
        depth = nx.single_source_shortest_path_length(graph, root) | depth
    bodies: dict[object, Body] = defaultdict(dict)
    for state in sorted(island, key=depth.__getitem__):
        bodies[state.given.origin if state.given else state][state] = (
            complex(state.given.x, state.given.y) if state.given else 0
        )

    placed = bodies.pop("" if "" in bodies else next(iter(bodies)))
    pending = list(bodies.values())
    while pending:
        is_linked = (any(x in placed for state in body for x in nx.all_neighbors(graph, state)) for body in pending)
        body = pending.pop(next((k for k, linked in enumerate(is_linked) if linked), 0))
        origin = _best_origin(graph, depth, placed, body)
        placed |= {state: origin + offset for state, offset in body.items()}
    for state, position in placed.items():
        state.position = position


def _best_origin(graph: nx.DiGraph, depth: dict[FigureState, int], placed: Body, body: Body) -> complex:
    links = [(x, state, 1) for state in body for x in graph.predecessors(state) if x in placed]
    links += [(x, state, -1) for state in body for x in graph.successors(state) if x in placed]
    beside = [placed[other] - body[state] for other, state, _ in links] or [[*placed.values()][-1]]
    origins = next(filter(len, (_free(_around(beside, reach), placed, body) for reach in count(_REACH))))
    points = np.array(list(placed.values()))
    lines = np.array([(placed[a], placed[b]) for a, b in graph.edges if a in placed and b in placed]).reshape(-1, 2)
    starts, ends = lines.T
    costs = np.zeros(len(origins))
    for offset in body.values():
        costs += _BLOCKED * _passes(starts, ends, origins[:, None] + offset).sum(axis=1)
    for other, state, sign in links:
        there, here = placed[other], origins[:, None] + body[state]
        step = sign * (here[:, 0] - there)
        is_onward = sign * (depth[state] - depth[other]) > 0
        costs += (abs(step) - 1 + _NOT_RIGHTWARDS * (1 - step.real / abs(step))) if is_onward else _FEEDBACK * abs(step)
        obstacles = _BLOCKED * _passes(there, here, points).sum(axis=1)
        obstacles += _CROSSING * (_parts(there, here, starts, ends) & _parts(starts, ends, there, here)).sum(axis=1)
        costs += obstacles * (1 if is_onward else _FEEDBACK)
    return complex(origins[np.argmin(costs.round(6))])


def _around(centres: Sequence[complex], reach: int) -> np.ndarray:
    """Return the points of the grid around each centre, in order of preference: from the right, and from below."""
    steps = np.arange(-reach, reach + 1)
    return (np.array(centres)[:, None] + (steps[::-1, None] + 1j * steps).ravel()).ravel()


def _free(origins: np.ndarray, placed: Body, body: Body) -> np.ndarray:
    """Return the origins at which a body keeps clear of the states that are placed, and of other blocks."""
    frames = {frame for state in body for frame in state.nest}
    taken, own = list(_boxes(placed, frames)), Box.around(np.array(list(body.values())), _ROOM)
    low, high = np.array(taken).T
    gaps = low - (origins[:, None] + own.high), origins[:, None] + own.low - high
    return origins[~np.logical_and.reduce([(gap.real < 0) & (gap.imag < 0) for gap in gaps]).any(axis=1)]


def _boxes(placed: Body, but_not: set[Frame]) -> Iterator[Box]:
    members = defaultdict(list)
    for state, point in placed.items():
        members[next((frame for frame in state.nest if frame not in but_not), state)].append(point)
    return (Box.around(np.array(points)) if points[1:] else Box(points[0], points[0]) for points in members.values())


def _passes(start: complex | np.ndarray, end: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Whether each line runs through each point, between its ends."""
    along = (point - start) / (end - start)
    return (along.real > 0.01) & (along.real < 0.99) & (abs(along.imag * (end - start)) < _IN_THE_WAY)


def _parts(start: complex | np.ndarray, end: np.ndarray, a: complex | np.ndarray, b: np.ndarray) -> np.ndarray:
    """Whether a and b lie on different sides of each line."""
    return ((a - start) / (end - start)).imag * ((b - start) / (end - start)).imag < -1e-9
