"""Excursions from home, in a population of weighted runs that are split where they are few and culled where many.

After each move, a run of weight w is replaced by c copies on average, each of weight w / c, so no mean changes. This is
the weighted ensemble (Huber and Kim, 1996), a form of multilevel splitting with a fixed effort for each level. Half of
a level's effort goes to its runs by their weights. The other half is shared evenly among its states, since a state that
is seldom reached may be much the closest to the subject. As in RESTART (Villén-Altamirano), the copies end when they
are back at home, and ordinary runs carry on from there.

Given the past, the copies of different runs are drawn independently. So the sums over the descendants of different
ordinary runs are uncorrelated, and their sample variance gives the error.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from flowgraph.simulation.rare.distance import Distances
from flowgraph.simulation.rare.forcing import draw_lives, next_moves
from flowgraph.simulation.rare.levels import Levels, Standing
from flowgraph.simulation.refusals import TooLong
from flowgraph.simulation.runs import Runs

_WINDOW = (0.5, 2.0)  # copies; a run that is due about one is left as it is, which adds no noise
_MOST_LEVELS = 24  # that have their full effort at one time, which bounds the memory
_LIGHTEST = 1e-100  # a weight; the squares of smaller ones would come close to underflow

# The work of a round of moves, in events of a flat model, as measured
_WORK_PER_ROUND = 20_000
_WORK_PER_RUN = 40
_BYTES_PER_WORK = 50


class Particles(NamedTuple):
    """Weighted runs. Each descends from the ordinary run `root`, and is in the `phase` that ends at an edge."""

    runs: Runs
    weights: np.ndarray
    roots: np.ndarray
    phases: np.ndarray


class Stride(NamedTuple):
    """Runs that have just made a move or come to a pause. Their totals are of this step alone."""

    runs: Runs
    lengths: np.ndarray
    is_last_phase: np.ndarray
    is_at_end: np.ndarray  # of the last phase


# It returns what each run has earned, in the shape (amounts, runs), and whether that is the last that it can earn.
Scoring = Callable[[Stride], tuple[np.ndarray, np.ndarray]]


@dataclass
class Harvest:
    """The weighted `sums` of each amount for each root, with the `largest` that one step has earned."""

    sums: np.ndarray
    sizes: np.ndarray  # the same sums, without the signs
    largest: np.ndarray
    moves: int = 0
    work: float = 0.0

    @property
    def telling_weight(self) -> float:
        """The least weight with which one run might earn as much of some amount as all have, for each root."""
        return float(np.nan_to_num(self.sizes.mean(axis=1) / self.largest).min())


@dataclass
class _Peaks:
    """The greatest weight that each class has held, so that one that is draining is not kept full."""

    weights: dict[int, float] = field(default_factory=dict)

    def shares(self, keys: np.ndarray, which: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return each run's weight as a share of the peak of its class, which is `keys[which]`."""
        peaks = np.maximum(np.bincount(which, weights), [self.weights.get(key, 0.0) for key in keys.tolist()])
        self.weights.update(zip(keys.tolist(), peaks.tolist()))
        return weights / peaks[which]


@dataclass
class Splitting:
    """Follows the excursions of `size` ordinary runs, with that many runs for each level."""

    distances: Distances
    levels: Levels
    edges: Sequence[float]  # the times at which the phases end
    scoring: Scoring
    size: int
    lightest: Callable[[Harvest], float]  # the weight below which a run is not worth keeping
    most_work: float

    def follow(self, particles: Particles, amounts: int) -> Harvest:
        harvest = Harvest(np.zeros((amounts, self.size)), np.zeros((amounts, self.size)), np.zeros(amounts))
        self._level_peaks, self._state_peaks = _Peaks(), _Peaks()
        standing, kept = self.levels.standing(self.distances, particles.runs), np.arange(len(particles.weights))
        row_bytes = sum(row.nbytes for row in particles.runs.tables.start.values())
        while len(kept):
            particles, standing = self._resample(particles, standing, kept, max(self.lightest(harvest), _LIGHTEST))
            if not len(particles.roots):
                break
            harvest.work += _WORK_PER_ROUND + len(particles.roots) * (_WORK_PER_RUN + row_bytes / _BYTES_PER_WORK)
            if harvest.work > self.most_work:
                raise TooLong("its runs take too long to come back to the usual states")
            particles, standing, kept = self._move(particles, standing, harvest)
        return harvest

    def _move(self, before: Particles, standing: Standing, harvest: Harvest) -> tuple[Particles, Standing, np.ndarray]:
        """Return the children, their standing, and the indices of those whose excursions go on."""
        edges, pauses = np.array(self.edges)[before.phases], standing.pause
        before.runs.arrays.totals["amount"] = 0.0
        limits = np.minimum(pauses, edges)
        runs, parents, likelihoods = next_moves(before.runs, limits, self.distances.copy_matters, standing.is_mover)
        head, earlier = runs.head, before.runs.head[parents]
        weights, roots, phases = before.weights[parents] * likelihoods, before.roots[parents], before.phases[parents]
        has_moved = head["events"] > earlier["events"]
        is_at_edge, is_last = ~has_moved & (edges <= pauses)[parents], phases == len(self.edges) - 1
        lengths = (head["now"] - earlier["now"]) + (head["now_low"] - earlier["now_low"])

        amounts, is_spent = self.scoring(Stride(runs, lengths, is_last, is_at_edge & is_last))
        for k, earned in enumerate(np.where(weights > 0, amounts, 0.0)):
            harvest.sums[k] += np.bincount(roots, weights * earned, self.size)
            harvest.sizes[k] += np.bincount(roots, weights * abs(earned), self.size)
            harvest.largest[k] = abs(earned).max(initial=harvest.largest[k])
        harvest.moves += int(has_moved.sum())

        standing = self.levels.standing(self.distances, runs)
        is_over = is_spent | head["has_ended"] | (is_at_edge & is_last) | (standing.is_home & (has_moved | is_at_edge))
        return Particles(runs, weights, roots, phases + is_at_edge), standing, np.flatnonzero(~is_over & (weights > 0))

    def _resample(
        self, particles: Particles, standing: Standing, kept: np.ndarray, lightest: float
    ) -> tuple[Particles, Standing]:
        """Return the copies of the kept runs, and their standing."""
        weights, phases = particles.weights[kept], particles.phases[kept]
        due = np.minimum(self._effort(standing.of(kept), phases, weights), weights / lightest)
        due *= min(1.0, _MOST_LEVELS * self.size / due.sum())
        due[(_WINDOW[0] < due) & (due < _WINDOW[1])] = 1.0
        counts = (due + particles.runs.rng.random(len(due))).astype(int)
        parents = kept.repeat(counts)
        runs = particles.runs.take(parents)
        # Copies need futures of their own. The weights depend on the lives, so redrawing only some would be biased.
        runs.redraw()
        draw_lives(runs)
        weights = (weights / due).repeat(counts)
        return Particles(runs, weights, particles.roots[parents], phases.repeat(counts)), standing.of(parents)

    def _effort(self, standing: Standing, phases: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the number of copies that each run is due."""
        keys = ((standing.needed.astype(np.int64) << 32) + standing.depth.astype(np.int64) << 8) + phases
        levels, level_of = np.unique(keys, return_inverse=True)
        states, firsts, state_of = np.unique(standing.state + phases, return_index=True, return_inverse=True)
        by_level = self._level_peaks.shares(levels, level_of, weights)
        by_state = self._state_peaks.shares(states, state_of, weights)
        rivals = np.bincount(level_of[firsts], minlength=len(levels)).clip(1)
        return self.size * (by_level + by_state / rivals[level_of]) / 2
