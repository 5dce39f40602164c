"""A measure over arrays of parameters and arguments: one process for each set of parameter values."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from math import prod

import numpy as np

from flowgraph.numeric.arithmetic.approx import Approx, Key, Number, Operand, Plain, key_of, lift, numbers_in, plain
from flowgraph.numeric.engines.engine import Process
from flowgraph.numeric.engines.questions import Subject
from flowgraph.numeric.status import NotUniform

_PROCESSES_KEPT = 4  # the measures of one expression share theirs, and a derivative steps to either side

Build = Callable[..., Process]  # from the values of the parameters
_Question = tuple[Callable[..., Approx], Subject, Sequence[Operand]]


def measure(
    number: Callable[..., Approx],
    build: Build,
    parameters: Sequence[Operand],
    subject: Subject,
    *arguments: Operand,
    takes_arrays: bool = False,
) -> Number:
    """Return `number(build(*parameters), subject, *arguments)`, broadcast over all arrays.

    Unless `build` `takes_arrays`, it is called for one set of values at a time.
    """
    values = [lift(x) for x in parameters]
    shape = np.broadcast_shapes(*(x.shape for x in values))
    if takes_arrays and shape and not arguments and 0 not in shape:
        with suppress(NotUniform):
            return _like(number(build(*values), subject).expanded(shape), parameters)
    return measures(build, parameters, [(number, subject, arguments)])[0]


def measures(build: Build, parameters: Sequence[Operand], questions: Sequence[_Question]) -> list[Number]:
    """Return several measures, each given by its number, subject and arguments. They share each process."""
    values = [lift(x) for x in parameters]
    varying = np.broadcast_shapes(*(x.shape for x in values))
    tallies = [_Tally(varying, [lift(x) for x in arguments]) for _, _, arguments in questions]
    sharing: dict[Key, list[int]] = {}  # a mesh grid repeats each set of values
    for owner, index in enumerate(np.ndindex(varying)):
        sharing.setdefault(key_of(x.expanded(varying)[index] for x in values), []).append(owner)
    for key, owners in sharing.items():
        for (number, subject, _), tally in zip(questions, tallies):
            if 0 not in tally.shape:
                tally.put(owners, number(_process(build, key), subject, *tally.arguments(owners)))
    return [_like(tally.result(), [*parameters, *question[2]]) for question, tally in zip(questions, tallies)]


class _Tally:
    """The entries of one measure. Each set of parameter values owns those that it broadcasts to."""

    def __init__(self, varying: tuple[int, ...], arguments: Sequence[Approx]) -> None:
        self.shape = np.broadcast_shapes(varying, *(x.shape for x in arguments))
        owners = np.broadcast_to(np.arange(prod(varying)).reshape(varying), self.shape).ravel()
        self._served = np.argsort(owners, kind="stable").reshape(prod(varying), -1) if len(owners) else owners
        self._flat = [Approx(*(np.ravel(part) for part in x.expanded(self.shape).parts())) for x in arguments]
        self._parts, self._is_complex = np.zeros((3, len(owners)), complex), False

    def arguments(self, owners: list[int]) -> list[Approx]:
        return [x[self._served[owners].ravel()] for x in self._flat]

    def put(self, owners: list[int], found: Approx) -> None:
        for whole, part in zip(self._parts, found.parts()):
            whole[self._served[owners].ravel()] = part
        self._is_complex |= np.iscomplexobj(found.value)

    def result(self) -> Approx:
        value, error, low = self._parts if self._is_complex else self._parts.real
        return Approx(*(part.reshape(self.shape)[()] for part in (value, error.real, low)))


def _like(result: Approx, operands: Sequence[Operand]) -> Number:
    return plain(result) if any(isinstance(x, Plain) for x in operands) else result


@lru_cache(maxsize=_PROCESSES_KEPT)
def _process(build: Build, key: Key) -> Process:
    return build(*numbers_in(key))
