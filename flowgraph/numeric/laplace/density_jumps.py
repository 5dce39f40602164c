"""Whether the jumps of a density become atoms, which `AtomDomain` cannot list.

A density that jumps by h at time t, as most do at 0, has a term h exp(-s t)/s in its transform. That vanishes as s
grows, unless it is multiplied by s, as in 1 - s * integral(exp(-s*t)*F.sf(t), t, 0, inf). So a function is evaluated at
a large s, once without such terms and once with them. Arbitrary numbers stand for the jumps and the delays.
"""

from collections.abc import Callable, Sequence
from itertools import count
from typing import cast

import numpy as np

from flowgraph.numeric.arithmetic.approx import Approx, Operand, Plain, Quantity, plain, value_of
from flowgraph.numeric.laplace.dirac import LARGE_S, NEGLIGIBLE_WEIGHT, UNBOUNDED_WEIGHT
from flowgraph.numeric.laplace.domains import Domain
from flowgraph.numeric.laws.adaptive import Integrand
from flowgraph.numeric.laws.law import Density, Distribution
from flowgraph.numeric.laws.quadrature import Marks

_ROUNDING = 1e-12  # relative; the two evaluations differ by no more unless a jump shows


class _JumpDomain(Domain):
    s: Plain

    def __init__(self, height: float) -> None:
        self.s, self.has_density = plain(LARGE_S), False
        self._height, self._unrelated = height, (1 / (np.pi + k) for k in count())

    def _delay(self, time: Approx) -> Plain:
        return plain(next(self._unrelated) if np.any(time.value) else 1.0)

    def _density(self) -> Plain:
        self.has_density = True
        return plain(self._height * next(self._unrelated) / LARGE_S)

    def _lst(self, part: Density, shift: Approx, order: int, name: str) -> Plain:
        return self._density()

    def _transform(self, f: Integrand, law: Distribution | None, low: Operand, high: Operand, marks: Marks) -> Plain:
        return self._density()

    def general(self, derivatives: Sequence[Callable[..., Operand]]) -> Plain:
        return plain(0.0)


@np.errstate(all="ignore")
def densities_make_atoms(transforms: Callable[[Domain], Sequence[Quantity]]) -> bool:
    """Whether the measures with these Laplace-Stieltjes transforms may have atoms that come from a density."""
    domains = _JumpDomain(0.0), _JumpDomain(1.0)
    smooth, jumping = (np.array([np.real(value_of(cast(Operand, x))) for x in transforms(at)], float) for at in domains)
    is_same = np.isclose(smooth, jumping, rtol=_ROUNDING, atol=NEGLIGIBLE_WEIGHT) & (abs(smooth) < UNBOUNDED_WEIGHT)
    return domains[0].has_density and not is_same.all()
