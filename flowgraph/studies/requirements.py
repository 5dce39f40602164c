"""Whether a model meets its requirements, and how probable that is where its parameters are uncertain."""

import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Literal

import numpy as np
import sympy as sp

from flowgraph.errors import FlowgraphError, SolveError
from flowgraph.expressions import Measure, Node, contains
from flowgraph.expressions.names import fresh
from flowgraph.language.declarations import Requirement
from flowgraph.results import Json, Result, json_number
from flowgraph.solver import Solver
from flowgraph.studies import replicates
from flowgraph.studies.points import Numbers

if TYPE_CHECKING:
    from flowgraph.simulation import Estimate

Outcome = Literal["met", "not met", "undecided"]

_HOLDS: dict[str, Callable[..., np.ndarray]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


@dataclass(frozen=True, repr=False)
class Verdict:
    """A `requirement` with its `outcome`, and the `results` that it compares. A `fault` says why there are none.

    With uncertain parameters, `probability` is that of meeting it. Draws that have no value are `failed`, and count
    in its error.
    """

    requirement: str
    reason: str
    outcome: Outcome
    results: Mapping[str, Result]
    fault: str | None = None
    probability: float | None = None
    probability_error: float = 0.0
    failed: int = 0

    @property
    def is_met(self) -> bool:
        return self.outcome == "met"

    @property
    def odds(self) -> str:
        """The probability in words, or nothing."""
        if self.probability is None:
            return ""
        left_out = f", without {self.failed:,} draws that have no value" if self.failed else ""
        return f"met with probability {self.probability:.4g} ± {self.probability_error:.2g}{left_out}"

    def __str__(self) -> str:
        found = [f"{text} = {result}" for text, result in self.results.items()]
        lines = filter(None, [self.fault, ", ".join(found), self.odds])
        reason = f"    # {' '.join(self.reason.split())}" if self.reason else ""
        return "\n    ".join([f"require {self.requirement}: {self.outcome}{reason}", *lines])

    __repr__ = __str__

    def as_json(self) -> dict[str, Json]:
        entries: dict[str, Json] = {"requirement": self.requirement, "reason": self.reason, "verdict": self.outcome}
        entries["results"] = {text: result.as_json() for text, result in self.results.items()}
        entries |= {"fault": self.fault} if self.fault else {}
        if self.probability is not None:
            entries |= {"probability": self.probability, "probability_error": json_number(self.probability_error)}
            entries["failed"] = self.failed
        return entries


def as_json(verdicts: Sequence[Verdict], results: Collection[str]) -> dict[str, Json]:
    """Return the entry for the verdicts, if there are any, under a key that none of the results has."""
    return {fresh("requirements", results): [found.as_json() for found in verdicts]} if verdicts else {}


def verdict(solver: Solver, requirement: Requirement, find: Callable[[sp.Expr, str], Result] | None = None) -> Verdict:
    """Return whether a requirement is met at the parameters' values. `find` gives numbers in place of the engines."""
    results: list[Result] = []
    try:
        for side, text in zip(requirement.sides, requirement.side_texts):
            with solver.blaming(text):
                results.append(find(side, text) if find else solver.evaluate(side, {}, text))
            if isinstance(results[-1].value, complex):
                raise SolveError(f"{text} is complex, so it cannot be compared")
    except FlowgraphError as error:
        return Verdict(requirement.text, requirement.reason, "undecided", {}, error.message)
    exact = [None if contains(side, Node) else solver.valued(side, {}) for side in requirement.sides]
    outcomes = [
        _outcome(sign, *pair) if None in known else _exact_outcome(sign, *known)
        for sign, pair, known in zip(requirement.signs, pairwise(results), pairwise(exact))
    ]
    outcome: Outcome = "not met" if "not met" in outcomes else "undecided" if "undecided" in outcomes else "met"
    sides = zip(requirement.sides, requirement.side_texts, results)
    return Verdict(
        requirement.text, requirement.reason, outcome, {text: x for side, text, x in sides if not side.is_Number}
    )


def estimated(solver: Solver, expr: sp.Expr, text: str, simulate: Callable[[str], "Estimate"]) -> Result:
    """Return a simulated number, whose error is the half-width of its 95% interval."""
    if not contains(expr, Measure):
        return solver.evaluate(expr, {}, text)
    if solver.query(text).expression != expr:
        raise SolveError(f"{text} stands in a loop or a block; to simulate it, make it an output")
    estimate = simulate(text).or_raise()
    margin = estimate.interval[1] - estimate.value if estimate.error else 0.0
    return Result(estimate.value, margin, f"{estimate.method}; the error is that of a 95% interval")


def _outcome(sign: str, left: Result, right: Result) -> Outcome:
    (a, a_error), (b, b_error) = left.scalars(), right.scalars()
    is_met, is_unmet = _compared(sign, np.real(a), np.real(b), np.asarray(a_error + b_error))
    return "met" if is_met else "not met" if is_unmet else "undecided"


def _exact_outcome(sign: str, left: sp.Expr, right: sp.Expr) -> Outcome:
    """Compare plain arithmetic, such as a cost with its budget, where the two sides may well be equal."""
    holds = _HOLDS[sign](left, right)
    return "met" if holds == sp.true else "not met" if holds == sp.false else "undecided"


def _compared(sign: str, left: np.ndarray, right: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where a comparison holds for all values within the error, and where it holds for none."""
    low, high = _HOLDS[sign](left - error, right), _HOLDS[sign](left + error, right)
    return np.logical_and(low, high), np.logical_not(np.logical_or(low, high))


def with_probability(found: Verdict, requirement: Requirement, sides: Sequence[Numbers]) -> Verdict:
    """Return the verdict with the share of the draws that meet it. Each side has a row for each replicate."""
    has_value = ~np.any([np.isnan(side.values) | (side.values.imag != 0) for side in sides], axis=0)
    if not has_value.any():
        return found
    if all(np.all(side.values == side.values.flat[0]) for side in sides) and found.outcome != "undecided":
        return replace(found, probability=float(found.is_met))  # nothing in it is uncertain
    pairs = zip(requirement.signs, pairwise(sides))
    met, unmet = zip(*(_compared(sign, a.values.real, b.values.real, a.errors + b.errors) for sign, (a, b) in pairs))
    is_met, is_unmet = np.all(met, axis=0), np.any(unmet, axis=0)
    share, error = replicates.mean(np.where(has_value, is_met, np.nan))
    undecided = np.mean(~has_value | ~(is_met | is_unmet))
    # Where all the draws agree they show no error, yet a share of less than one draw may well be unseen.
    error = max(error, 1 / has_value.sum()) + undecided
    return replace(found, probability=share, probability_error=float(error), failed=int((~has_value).sum()))
