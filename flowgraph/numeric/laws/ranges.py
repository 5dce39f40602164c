"""The ranges that a law's arguments may be declared to have, and the rule that the arrows on one clock share it.

Each check of a range takes the law's name, the argument's name and its value, which may be an array. It returns the
value as a real number, or raises an error that names all three.
"""

from collections.abc import Callable

import numpy as np

from flowgraph.numeric.arithmetic.approx import Approx, Operand, lift, value_of
from flowgraph.numeric.laws.law import Distribution
from flowgraph.numeric.status import NumericError

_SUM_ROUNDING = 1e-12  # what a sum of probabilities may lose in floats; a slip of the user's is far larger
KERNEL_TOLERANCE = 1e-9  # a state's gains at s = 0 come from integrals and typed decimals, so they may miss 1 by more


def check_argument(law: str, argument: str, x: Operand, rule: str, holds: Callable[[np.ndarray], np.ndarray]) -> Approx:
    """Return x if it is real and `holds` for it. `rule` says the same in words."""
    number = lift(x)
    is_wrong = (np.imag(number.value) != 0) | ~holds(np.asarray(np.real(number.value)))
    if np.any(is_wrong):
        wrong = np.broadcast_to(number.value, np.shape(is_wrong))[is_wrong].flat[0]
        raise NumericError(f"in {law or 'a distribution'}, {argument} must be {rule}, but it is {wrong:g}", law=law)
    return Approx(np.real(number.value), number.error, np.real(number.low))


def finite(law: str, argument: str, x: Operand) -> Approx:
    return check_argument(law, argument, x, "finite", np.isfinite)


def positive(law: str, argument: str, x: Operand) -> Approx:
    return check_argument(law, argument, x, "positive and finite", lambda x: (x > 0) & (x < np.inf))


def positive_or_inf(law: str, argument: str, x: Operand) -> Approx:
    return check_argument(law, argument, x, "positive", lambda x: x > 0)


def not_negative(law: str, argument: str, x: Operand) -> Approx:
    return check_argument(law, argument, x, "0 or more, and finite", lambda x: (x >= 0) & (x < np.inf))


def not_negative_or_inf(law: str, argument: str, x: Operand) -> Approx:
    return check_argument(law, argument, x, "0 or more", lambda x: x >= 0)


def counting_number(law: str, argument: str, x: Operand) -> Approx:
    return check_argument(law, argument, x, "a whole number from 1 up", lambda x: (x >= 1) & (x % 1 == 0))


def above(law: str, argument: str, x: Operand, other: str, bound: Operand) -> Approx:
    """Return x if it is above another argument, which is called `other` and has the value `bound`."""
    least = np.real(value_of(bound))
    return check_argument(law, argument, x, f"finite and above {other}", lambda x: (x > least) & (x < np.inf))


def not_below(law: str, argument: str, x: Operand, other: str, bound: Operand) -> Approx:
    least = np.real(value_of(bound))
    return check_argument(law, argument, x, f"finite and at least {other}", lambda x: (x >= least) & (x < np.inf))


def any_law(law: str, argument: str, x: Distribution) -> Distribution:
    """Return an argument that is itself a law, and so has been checked already."""
    return x


def share_fault(state: str, clock: str, total: float) -> str | None:
    """Return the fault, if any, where the probabilities of a clock's arrows from one state have this total.

    >>> share_fault("up", "life", 0.1 + 0.2 + 0.7), share_fault("up", "life", 0.9)
    (None, 'in state up, the probabilities of the clock life add up to 0.9, not 1')
    """
    if abs(total - 1) <= _SUM_ROUNDING:
        return None
    return f"in state {state}, the probabilities of the clock {clock} add up to {total:.12g}, not 1"
