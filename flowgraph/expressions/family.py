"""What a family of laws declares. `families.py` has the table of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeAlias

import sympy as sp

from flowgraph.numeric.arithmetic.approx import Approx
from flowgraph.numeric.laws import ranges
from flowgraph.numeric.laws.law import Distribution

ClosedForm: TypeAlias = Callable[..., sp.Expr | None]  # None where these arguments have no such form
Alternatives: TypeAlias = Mapping[tuple[str, ...], Callable[..., tuple[sp.Expr, ...]]]


class LawArgument(NamedTuple):
    name: str
    check: Callable[..., Approx | Distribution] = ranges.positive  # its allowed range, from `numeric.laws.ranges`
    against: str | None = None  # the other argument that the check compares it with
    label: str | None = None  # what messages call it, if not by its name

    @property
    def is_law(self) -> bool:
        """Whether it is the law from which this one is made. Such an argument comes first, and has no name."""
        return self.check is ranges.any_law


class GammaForm(NamedTuple):
    """The gamma law that a law equals when a condition holds. With a whole shape, that is its Erlang phases."""

    shape: sp.Expr
    rate: sp.Expr
    when: sp.Basic = sp.true

    def pdf(self, t: sp.Expr) -> sp.Expr:
        return self.rate**self.shape * t ** (self.shape - 1) * sp.exp(-self.rate * t) / sp.gamma(self.shape)


class Pieces(NamedTuple):
    """A survival function that is 1 before the first knot, 0 from the last on, and one formula between each two."""

    knots: tuple[sp.Expr, ...]
    formulas: tuple[sp.Expr, ...] = ()


class BaseLaw(Protocol):
    """What a family may ask of a law that is its argument. `expressions.laws.Law` explains each."""

    @property
    def support(self) -> tuple[sp.Expr, sp.Expr]: ...
    @property
    def atom(self) -> sp.Expr | None: ...
    @property
    def never_ends(self) -> bool: ...
    @property
    def possible_gamma_form(self) -> GammaForm | None: ...
    def pieces(self, t: sp.Expr) -> Pieces | None: ...
    def closed_form(self, form: str, *arguments: sp.Expr | int) -> sp.Expr | None: ...


def _none(*_: sp.Expr) -> None:
    return None


@dataclass(frozen=True)
class Family:
    """A family of laws on [0, inf]. Only `arguments` and `sf` are needed; the rest makes formulas shorter, or numbers
    faster and more accurate.

    Each function takes what its comment shows in brackets, and then the values of the family's arguments.
    """

    arguments: tuple[LawArgument, ...]
    sf: ClosedForm  # (t): the survival function, for every t >= 0

    # How it may be written
    # Other sets of arguments, each with a function from their values to those of `arguments`
    alternatives: Alternatives = field(default_factory=dict)
    positional_example: str | None = None  # if the arguments may go without their names

    # (name): a top-level function on NumPy and SciPy. With none, the numbers come from `sf` and its derivative.
    numerical: Callable[..., Distribution] | None = None

    # Traits
    support: Callable[..., tuple[sp.Expr, sp.Expr]] = lambda *_: (sp.S.Zero, sp.oo)
    atom: ClosedForm = _none  # the time that has all the weight; a law with none has a density
    pieces: Callable[..., Pieces | None] = _none  # (t): the kinks, and the survival between them
    gamma_form: Callable[..., GammaForm | None] = _none
    never_ends: Callable[..., bool] = lambda *_: False  # whether the time is surely infinite
    offset: ClosedForm = _none  # for a law made from another: its times are that one's plus this, if they are positive
    keeps_weights: bool = False  # and made from a mixture, it is the mixture of those made from the components
    caution: Callable[..., str | None] = _none  # what `check` should say of these values, which are floats

    # Closed forms
    pdf: ClosedForm = _none  # (t), for t >= 0
    moment: ClosedForm = _none  # (order): the mean of t^order
    transform: ClosedForm = _none  # (x, order): the mean of t^order exp(-x t)
    abscissa: ClosedForm = _none  # the transform converges for x above this; with none, for every x

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(argument.name for argument in self.arguments)
