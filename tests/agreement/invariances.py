"""Random models, each solved in ways that must agree within their stated errors.

    python -m tests.agreement.invariances 0 1000

This tries the seeds from 0 to 999, and counts the results that were right, warned of and refused.
A seed decides the model, its measures and their checks. No seed is left out.
"""

import math
import sys
import traceback
import warnings
from collections import Counter
from copy import deepcopy
from dataclasses import dataclass
from random import Random

import flowgraph
from flowgraph import FlowgraphError, Result
from flowgraph.expressions import Measure, contains, to_text
from flowgraph.simulation import CrossCheck
from tests import random_models as models

KINDS = {
    "exponential": lambda rng: models.exponential_model(rng)[0],
    "regenerative": models.together_model,
    "bounded": models.bounded_model,
    "stiff exponential": lambda rng: models.stiffened(rng, models.exponential_model(rng)[0]),
    "carried ages": models.carried_model,
    "stiff regenerative": lambda rng: models.stiffened(rng, models.together_model(rng)),
    "speeds": models.model_with_speeds,
}
S = 0.5  # the argument of `passage`, in units of 1/u
RUNS = 2000
ROUNDING = 8 * 2.0**-52


@dataclass
class Case:
    sketch: models.Sketch
    text: str
    rng: Random
    result: Result  # as the tool gives it when left to itself

    def load(self, sketch=None, **values):
        return flowgraph.loads(f"{sketch or self.sketch}\noutput answer = {self.text}", **{"s": S} | values)


def rescaled(case):
    unit = case.rng.choice((1e-6, 3600, 1e9))
    return case.load(u=unit, s=S / unit).result("answer")


def with_weibull_clocks(case):
    """Give each rate a Weibull clock of shape 1 instead."""
    sketch = deepcopy(case.sketch)
    for k, arrow in enumerate(sketch.arrows):
        if not arrow.clock:
            sketch.laws[f"W{k}"] = f"weibull(shape=1, scale=u/{arrow.weight})"
            arrow.clock, arrow.weight = f"W{k}", 1
    return case.load(sketch).result("answer")


def from_formula(case):
    """Print the formula, read it back, and take its number."""
    model = case.load()
    formula = model.formula("answer")
    return None if contains(formula, Measure) else model.result(to_text(formula))


def from_module(case):
    """A module states no error, so it is held to the aim of the method, unless it warns."""
    module = {}
    exec(case.load().module(), module)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            value = module["answer"]()
        except ValueError:
            return None
    return None if caught else Result(value, case.result.error + 1e-8 * abs(value) * math.isfinite(value), "a module")


def by_another_engine(case):
    method = "regenerative" if "a Markov chain" in case.result.method else "ages"
    return None if "grids in age" in case.result.method else case.load().using(method).result("answer")


SECOND_WAYS = [rescaled, from_formula, by_another_engine, with_weibull_clocks, from_module]


def disagreement(result, other):
    if result.value == other.value:
        return None
    gap = abs(result.value - other.value)
    is_covered = math.isfinite(gap) and gap <= result.error + other.error + ROUNDING * abs(result.value)
    return None if is_covered else f"{other.value!r} ± {other.error:.1e} by {other.method}"


def against_simulation(case):
    """Among thousands of estimates a few are far off by chance, so a disagreement must outlast many more runs."""
    for seed, runs in enumerate((RUNS, 25 * RUNS)):
        verdict = CrossCheck(case.result, case.load().simulate("answer", runs=runs, seed=seed))
        if not verdict.disagrees:
            return None
    return str(verdict)


def tried(seed):
    """Return the count of each outcome, and what is wrong. A traceback is passed on."""
    rng = Random(seed)
    kind = list(KINDS)[seed % len(KINDS)]
    sketch = KINDS[kind](rng)
    outcomes, faults = Counter(), []
    for k, text in enumerate(rng.sample(models.random_measures(rng, sketch), 2)):
        case = Case(sketch, text, rng, None)
        try:
            case.result = case.load().result("answer")
        except FlowgraphError:
            outcomes[kind, "refused"] += 1
            continue
        # The two measures share the checks, and the seed turns which gets which.
        ways = [way for j, way in enumerate(SECOND_WAYS) if (j + k + seed) % 2]
        found = []
        for way in [*ways, against_simulation]:
            try:
                other = way(case)
            except FlowgraphError:
                continue
            if way is against_simulation or other is not None:
                outcomes["checks", way.__name__] += 1
            if fault := other if way is against_simulation else other and disagreement(case.result, other):
                found.append(
                    f"seed {seed}: {text} = {case.result.value!r} ± {case.result.error:.1e} by "
                    f"{case.result.method}, but {way.__name__} gives {fault}\n{sketch}"
                )
        outcomes[kind, "wrong" if found else "right" if case.result.is_accurate else "warned"] += 1
        faults += found
    return outcomes, faults


def main(first, end):
    totals = Counter()
    warnings.simplefilter("ignore")
    for seed in range(first, end):
        try:
            outcomes, faults = tried(seed)
        except Exception:
            outcomes, faults = Counter({("seeds", "traceback"): 1}), [f"seed {seed}: {traceback.format_exc()}"]
        totals += outcomes
        for fault in faults:
            print(fault, end="\n\n", flush=True)
    for (group, outcome), count in sorted(totals.items()):
        print(f"{group}: {count} {outcome}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
