"""The non-uniform FFT, against direct sums."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowgraph.numeric.laplace.bromwich import BromwichLine, NonUniformFFT


@given(st.sampled_from([8, 50, 128]), st.integers(0, 99))
def test_both_directions_equal_the_direct_sums(count, seed):
    rng, fft = np.random.default_rng(seed), NonUniformFFT(count)
    phases = np.append(rng.uniform(-1, 1, 20), [0, 0.5])
    harmonics = np.exp(2j * np.pi * np.outer(phases, np.arange(count)))
    weights, coefficients = rng.normal(size=(22, 3)), rng.normal(size=count) + 1j * rng.normal(size=count)
    assert fft.analyse(phases, weights) == pytest.approx(weights.T @ harmonics.conj(), rel=0, abs=1e-11)
    direct = 2 * (harmonics @ coefficients).real - coefficients[0].real
    assert fft.synthesise(coefficients, phases) == pytest.approx(direct, rel=0, abs=1e-11)


def test_the_fast_transform_equals_the_direct_sum():
    rng, line = np.random.default_rng(1), BromwichLine(3.0, 256)
    times, weights = 5 * rng.random(40), rng.random(40)
    assert line.transform(times, weights) == pytest.approx(np.exp(-np.outer(line.s, times)) @ weights, abs=1e-12)
