"""Evenly spaced points on a Bromwich line, and the sums that lead to them from time and back.

The trapezoidal rule for Bromwich's integral, at s_k = a + 2 pi i k / T, is the Fourier series

    f(t) + sum over j > 0 of exp(-j a T) f(t + j T) = exp(a t) / T * (F(s_0) + 2 Re sum over k > 0 of F(s_k) z^k),

where z = exp(2 pi i t / T). More damping a shrinks the aliased terms on the left, but magnifies rounding by exp(a t).
Values on the line have the shape (..., count).

See Dubner and Abate, "Numerical inversion of Laplace transforms by relating them to the finite Fourier cosine
transform" (1968), and Abate and Whitt, "The Fourier-series method for inverting transforms of probability
distributions", Queueing Systems 10 (1992).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, sparse, special

from flowgraph.numeric.laws.panels import Panels

_OVERSAMPLING = 2
_HALF_WIDTH = 8  # in grid points; each gains nearly two digits, so these reach rounding
_SHAPE = (2 - 1 / _OVERSAMPLING) * np.pi  # the window's transform then ends where aliasing would begin
_CHUNK = 100_000  # points spread at once, to bound the memory
_TINY = 1e-30  # keeps the window from 0/0 at its edge

# Together these make aliasing exp(-28), or 7e-13, and magnify rounding at the horizon by exp(7), or 1,100.
PERIOD_PER_HORIZON, _DECAY = 4, 28.0
_CUTOFF_PER_HORIZON = 1.75  # beyond the reach of the widest filter, which is under 0.6 horizons
_MAX_TERMS_AT_ONCE = 4_000_000  # densities times points of the line, to bound the memory


class NonUniformFFT:
    """The non-uniform FFT, between real values at scattered phases x and the harmonics 0 <= k < n.

        analyse     c_k = sum over j of w_j exp(-2 pi i k x_j)                 (type 1)
        synthesise  f_j = Re c_0 + 2 Re sum over k > 0 of c_k exp(2 pi i k x_j)   (type 2)

    Each point is spread over its neighbours on an even grid by a Kaiser-Bessel window. The grid goes through the FFT,
    and the window's own transform is divided out. The work is n log n plus a constant for each point, and the error is
    about 1e-14 of the sum of the inputs' sizes. Phases are in periods, with shape (points,).

    See Dutt and Rokhlin, "Fast Fourier transforms for nonequispaced data" (1993), and for this window Keiner, Kunis and
    Potts, "Using NFFT 3", ACM Transactions on Mathematical Software 36 (2009).
    """

    def __init__(self, harmonics: int) -> None:
        self._harmonics = harmonics
        self._size = 2 * _OVERSAMPLING * harmonics  # the 2 is for the negative frequencies
        angles = np.pi / _OVERSAMPLING * np.arange(harmonics) / harmonics
        self._window_spectrum = special.i0(_HALF_WIDTH * np.sqrt(_SHAPE**2 - angles**2))

    def analyse(self, phases: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return c of shape (n,) or (sums, n), for weights of shape (points,) or (points, sums)."""
        grid = np.zeros((self._size, *weights.shape[1:]))
        for start in range(0, len(phases), _CHUNK):
            grid += self._window(phases[start : start + _CHUNK]).T @ weights[start : start + _CHUNK]
        return fft.rfft(grid, axis=0)[: self._harmonics].T / self._window_spectrum

    def synthesise(self, coefficients: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """Return f at each phase, from up to n coefficients."""
        grid = fft.irfft(coefficients / self._window_spectrum[: len(coefficients)], self._size, norm="forward")
        return self._window(phases) @ grid

    def _window(self, phases: np.ndarray) -> sparse.csr_array:
        """Return the weight of each grid point for each phase, with shape (points, grid)."""
        position = phases * self._size
        columns = np.floor(position).astype(int)[:, None] + np.arange(1 - _HALF_WIDTH, _HALF_WIDTH + 1)
        root = np.sqrt(np.maximum(_HALF_WIDTH**2 - (position[:, None] - columns) ** 2, _TINY))
        weights = np.sinh(_SHAPE * root) / (np.pi * root)
        row_starts = np.arange(0, columns.size + 1, 2 * _HALF_WIDTH)
        return sparse.csr_array(
            (weights.ravel(), (columns % self._size).ravel(), row_starts), shape=(len(phases), self._size)
        )


@dataclass(frozen=True)
class BromwichLine:
    """The points s = damping + 2 pi i k / period of a Fourier series for the times up to `horizon`."""

    horizon: float
    count: int
    decay: float = _DECAY  # damping times period: what lies a period later comes back exp(-decay) times as large
    shift: float = 0.0  # further damping, for a function that grows; or less, for one that has decayed
    end: float | None = None  # the time at which densities are cut off, if not the usual one

    @property
    def period(self) -> float:
        return PERIOD_PER_HORIZON * self.horizon

    @property
    def cutoff(self) -> float:
        """The time after which nothing has any bearing on the result."""
        return self.end or _CUTOFF_PER_HORIZON * self.horizon

    @property
    def damping(self) -> float:
        return self.decay / self.period + self.shift

    @property
    def frequency(self) -> float:
        """The angular frequency at which the line ends."""
        return 2 * np.pi * self.count / self.period

    @cached_property
    def s(self) -> np.ndarray:
        return self.damping + 2j * np.pi / self.period * np.arange(self.count)

    @cached_property
    def _fft(self) -> NonUniformFFT:
        return NonUniformFFT(self.count)

    def grown(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return values * exp(damping * times), in two steps, since the factor alone may be out of range."""
        root = np.exp(self.damping * times / 2)
        return values * root * root

    def transform(self, times: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the sum of weight * exp(-s * time) at each s. Further axes of the weights come first in the result."""
        damped = self.grown(weights.T, -times).T
        return self._fft.analyse(times / self.period, damped)

    def transform_panels(self, panels: Panels) -> np.ndarray:
        """Return each density's Laplace transform along the line."""
        together = max(1, _MAX_TERMS_AT_ONCE // self.count)
        groups = (slice(start, start + together) for start in range(0, panels.values.shape[2], together))
        fastest = max(self.frequency, -self.damping)
        return np.concatenate([self.transform(*panels.rule(fastest, self.cutoff, group)) for group in groups])

    def series(self, terms: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the function whose Laplace transform has these values at the first points of the line."""
        damped = self._fft.synthesise(terms, times.ravel() / self.period).reshape(times.shape)
        return self.grown(damped / self.period, times)
