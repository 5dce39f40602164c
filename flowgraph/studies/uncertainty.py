"""How uncertain a result is, given the laws of its parameters, and which of them is worth measuring."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from flowgraph.display.grids import text_table
from flowgraph.errors import SolveError, UsageError
from flowgraph.results import Json, earned_digits, json_number
from flowgraph.solver import Solver
from flowgraph.studies import replicates
from flowgraph.studies.draws import CHUNK, MOST_SAMPLES, REPLICATES, Drawn, Sampler, power_below
from flowgraph.studies.points import Columns, Numbers, StudiedExpression
from flowgraph.studies.replicates import SobolIndex

LEVELS = (0.05, 0.5, 0.95)
_SOBOL_EFFORT = 2  # the indices take up to this many evaluations for each sample
_MOST_FOR_INDICES = 2**15  # points; these give two or three decimals, and a ranking needs no more
_UPPER_LEVEL = 0.975  # of Student's t, for a two-sided 95% interval
_ROUNDING = 1e-12  # relative
_MOST_SHOWN = 10  # parameters in the text

Samples = dict[StudiedExpression, Numbers]  # each with a row for every replicate


@dataclass(frozen=True, repr=False, eq=False)
class Uncertainty:
    """A result's `mean`, `sd` and `quantiles` over the uncertain parameters. All the errors are standard errors.

    `sobol` has the parameters' indices, the largest total first. `values` holds the result at each draw, or NaN at the
    `failed` ones, which the statistics leave out. `warnings` says so, and whatever else is in doubt.
    """

    mean: float
    error: float
    sd: float
    sd_error: float
    quantiles: Mapping[float, float]
    quantile_errors: Mapping[float, float]
    values: np.ndarray
    replicates: int
    warnings: Sequence[str]
    sobol: Mapping[str, SobolIndex] = field(default_factory=dict)
    is_short: bool = False  # of the precision that was asked

    @property
    def samples(self) -> int:
        return self.values.size

    @property
    def failed(self) -> int:
        return int(np.isnan(self.values).sum())

    @property
    def varies(self) -> bool:
        """Whether the draws differ by more than rounding."""
        return bool(np.nanmax(self.values) - _ROUNDING * abs(self.quantiles[0.5]) > np.nanmin(self.values))

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% confidence interval of the mean. For the result's own spread, see `quantiles`."""
        from scipy import special

        margin = self.error and self.error * float(special.stdtrit(self.replicates - 1, _UPPER_LEVEL))
        return self.mean - margin, self.mean + margin

    def __str__(self) -> str:
        left_out = f", without {self.failed:,} that have no value" if self.failed else ""
        quantiles = (f"{p:.0%}: {with_error(x, self.quantile_errors[p])}" for p, x in self.quantiles.items())
        lines = [
            f"mean {with_error(self.mean, self.error)}, sd {with_error(self.sd, self.sd_error)}"
            f"    # {self.samples:,} samples{left_out}",
            ", ".join(quantiles),
        ]
        rows = [
            [name, f"{max(x.first, 0):.3f} ± {x.first_error:.3f}", f"{x.total:.3f} ± {x.total_error:.3f}"]
            for name, x in self.sobol.items()
        ]
        lines += [text_table([["Sobol index", "first", "total"], *rows[:_MOST_SHOWN]])] if rows else []
        lines += [f"and {len(rows) - _MOST_SHOWN} more, which JSON lists"] * (len(rows) > _MOST_SHOWN)
        return "\n".join(lines)

    __repr__ = __str__

    def as_json(self) -> dict[str, Json]:
        return {
            "mean": json_number(self.mean),
            "error": json_number(self.error),
            "interval": [json_number(end) for end in self.interval],
            "sd": json_number(self.sd),
            "sd_error": json_number(self.sd_error),
            "quantiles": {str(p): json_number(x) for p, x in self.quantiles.items()},
            "quantile_errors": {str(p): json_number(x) for p, x in self.quantile_errors.items()},
            "sobol": {name: index._asdict() for name, index in self.sobol.items()},
            "samples": self.samples,
            "failed": self.failed,
            "warnings": list(self.warnings),
        }


def with_error(value: float, error: float) -> str:
    """Return an estimate down to the second digit of its standard error.

    >>> with_error(0.0250312345, 2.34e-6), with_error(1e-3, 0.02)
    ('0.0250312 ± 2.3e-06', '0 ± 0.02')
    """
    return earned_digits(value, error / 10) + (f" ± {error:.2g}" if error else "")


def real_samples(text: str, numbers: Numbers) -> np.ndarray:
    if numbers.values.imag.any():
        raise SolveError(f"{text} is complex, so it has no quantiles", hint=f"study a real part, such as abs({text})")
    return numbers.values.real


def summary(text: str, numbers: Numbers) -> Uncertainty:
    """Return the statistics of one result, from its values in a row for each replicate."""
    values, doubts = real_samples(text, numbers), []
    if (is_failed := np.isnan(values)).any():
        reason = numbers.failures[is_failed][0]
        if is_failed.all():
            raise SolveError(f"{text} has no value at any draw: {reason}")
        count = f"{is_failed.sum():,} of {values.size:,} draws"
        doubts.append(f"{text} has no value at {count}, which its statistics leave out; at the first, {reason}")
    if not numbers.is_accurate.all():
        doubts.append(f"{text} misses the accuracy that its method aims for at some draws; the errors allow for that")
    if replicates.has_heavy_tail(values):
        doubts.append(
            f"a few draws of {text} outweigh the rest, so its mean and sd are in doubt, but not its quantiles"
        )
    own_error = float(np.nanmean(numbers.errors))  # of the values themselves
    mean, sd = replicates.mean(values), replicates.sd(values)
    quantiles = {p: replicates.quantile(values, p) for p in LEVELS}
    return Uncertainty(
        mean.value,
        mean.error + own_error,
        sd.value,
        sd.error + own_error,
        {p: x.value for p, x in quantiles.items()},
        {p: x.error + own_error for p, x in quantiles.items()},
        values.ravel(),
        len(values),
        doubts,
    )


class Study:
    """Some results of one model, and further terms beside them, at the same draws."""

    def __init__(
        self,
        sampler: Sampler,
        solver: Solver,
        texts: Sequence[str],
        others: Sequence[StudiedExpression] = (),
        precision: float | str | None = None,
    ) -> None:
        self._results = [StudiedExpression(text) for text in texts]
        self._solver, self._sampler = solver, sampler
        self._drawn = Drawn(sampler, solver, [*self._results, *others], {})
        self._share = None if precision is None else _share_of(precision)
        sizes = self._drawn.sizes
        count, size = sampler.shape(sizes.usual)
        most = sampler.samples or sizes.most
        if self._share is not None:  # then the number of samples is only a limit
            count, size = REPLICATES, min(size, sizes.for_indices // REPLICATES)
        self.samples = _sample(self._drawn, count, 0, size, {})
        while any(map(self._is_short, self._results)) and 2 * count * size <= most:
            self.samples, size = _joined([self.samples, _sample(self._drawn, count, size, size, {})]), 2 * size

    def _is_short(self, term: StudiedExpression) -> bool:
        if self._share is None or np.isnan(self.samples[term].values).all():
            return False
        found = summary(term.text, self.samples[term])
        return found.interval[1] - found.mean > self._share * abs(found.mean)

    def uncertainty(self, text: str) -> Uncertainty:
        """Return a result's statistics, without the indices."""
        found = summary(text, self.samples[term := StudiedExpression(text)])
        if not self._is_short(term):
            return found
        shortfall = f"the mean of {text} is less precise than was asked, after {found.samples:,} samples"
        return replace(found, warnings=[*found.warnings, shortfall], is_short=True)

    def with_indices(self, text: str) -> Uncertainty:
        found, term = self.uncertainty(text), StudiedExpression(text)
        drawn = Drawn(self._sampler, self._solver, [term], {})
        if not (found.varies and found.sd < math.inf):  # there is no variance to share out
            return found
        if len(drawn.inputs) == 1:
            return replace(found, sobol={drawn.inputs[0]: SobolIndex(1.0, 1.0, 0.0, 0.0)})
        indices = dict(zip(drawn.inputs, _indices(drawn, term, self.samples[term].values.real)))
        return replace(found, sobol=dict(sorted(indices.items(), key=lambda item: -item[1].total)))


def along(
    sampler: Sampler, solver: Solver, terms: Sequence[StudiedExpression], columns: Columns
) -> dict[StudiedExpression, np.ndarray]:
    """Return for each term its `Uncertainty` at each point of a sweep, or None where no draw has a value."""
    places = max(map(len, columns.values()), default=1)
    drawn = Drawn(sampler, solver, terms, {name: column[-1].item() for name, column in columns.items()})
    count, size = sampler.shape(
        min(drawn.sizes.in_band, max(MOST_SAMPLES // places // 2, REPLICATES)) if columns else drawn.sizes.usual
    )
    if places * count * size > MOST_SAMPLES:
        hint = "take fewer points, or fewer samples"
        raise UsageError(f"{count * size:,} samples at {places:,} points are more than {MOST_SAMPLES:,}", hint=hint)
    found = {term: np.full(places, None) for term in terms}
    for term, numbers in _sample(drawn, count, 0, size, {x: c[:, None, None] for x, c in columns.items()}).items():
        for k in range(places):
            own = Numbers(*(part.reshape(places, count, size)[k] for part in numbers))
            found[term][k] = None if np.isnan(own.values).all() else summary(term.text, own)
    return found


def _sample(drawn: Drawn, count: int, start: int, size: int, fixed: Columns) -> Samples:
    """Return the terms at `size` points of each of `count` replicates, from the point numbered `start` on."""
    places = max(map(len, fixed.values()), default=1)
    step = min(size, power_below(CHUNK / (places * count * len(drawn.sampler.names))))
    chunks = (drawn.sampler.points(count, first, step)[0] for first in range(start, start + size, step))
    return _joined([drawn.at(points, fixed) for points in chunks])


def _indices(drawn: Drawn, term: StudiedExpression, samples: np.ndarray) -> list[SobolIndex]:
    """Return the indices of the inputs. The first samples are one of their two sets of points."""
    wanted = min(_SOBOL_EFFORT * samples.size / (len(drawn.inputs) + 1), _MOST_FOR_INDICES)
    wanted = max(wanted, drawn.sizes.for_indices)
    size = min(samples.shape[1], power_below(min(wanted, CHUNK / len(drawn.sampler.names)) / REPLICATES))
    first, second = drawn.sampler.points(REPLICATES, 0, size)

    def at(points: np.ndarray) -> np.ndarray:
        return drawn.at(points, {}, "finding Sobol indices")[term].values.real

    at_first, at_second = samples[:REPLICATES, :size], at(second)
    if not (is_known := np.isfinite(at_first) & np.isfinite(at_second)).any():
        return []
    for points in (first, second):  # the others will not count, and would only fail again for each input
        points[~is_known] = points[is_known][0]
    from_second = np.array([np.equal(drawn.sampler.names, name) for name in drawn.inputs])[:, None, None]
    groups = np.array_split(from_second, math.ceil(len(from_second) / max(CHUNK // first.size, 1)))
    mixed = np.concatenate([at(np.where(group, second, first)) for group in groups])
    return replicates.sobol_indices(at_first, at_second, mixed)


def _joined(chunks: Sequence[Samples]) -> Samples:
    side_by_side = partial(np.concatenate, axis=-1)
    return {term: Numbers(*map(side_by_side, zip(*(chunk[term] for chunk in chunks)))) for term in chunks[0]}


def _share_of(precision: float | str) -> float:
    from flowgraph.simulation.batches import share_of

    return share_of(precision)
