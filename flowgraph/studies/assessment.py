"""Results and requirements of one model, over the same draws of its uncertain parameters."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass

from flowgraph.errors import FlowgraphError, SolveError
from flowgraph.language.declarations import Requirement
from flowgraph.solver import Solver
from flowgraph.studies.draws import Sampler
from flowgraph.studies.points import StudiedExpression
from flowgraph.studies.requirements import Verdict, with_probability
from flowgraph.studies.uncertainty import Study, Uncertainty


@dataclass(frozen=True)
class Assessment:
    """`faults` says why a result is not in `uncertainties`."""

    uncertainties: Mapping[str, Uncertainty]
    faults: Mapping[str, FlowgraphError]
    verdicts: Sequence[Verdict]


def assess(
    sampler: Sampler,
    solver: Solver,
    texts: Sequence[str],
    verdicts: Sequence[Verdict] = (),
    *,
    precision: float | str | None = None,
    indexed: Container[str] = (),
) -> Assessment:
    """Return the uncertainty of each result, and these verdicts with their probabilities.

    The results that are `indexed` get Sobol' indices too.
    """
    requirements = {requirement.text: requirement for requirement in solver.model.requirements}
    pairs = [(found, requirements[found.requirement]) for found in verdicts]
    results = {(text, solver.query(text).expression) for text in texts}

    def terms_of(requirement: Requirement) -> list[StudiedExpression]:
        """A side that is one of the results is not worked out again."""
        return [
            StudiedExpression(text) if (text, side) in results else StudiedExpression(requirement.text, k, True)
            for k, (text, side) in enumerate(zip(requirement.side_texts, requirement.sides))
        ]

    sides = [term for found, requirement in pairs if not found.fault for term in terms_of(requirement)]
    if not (texts or sides):
        return Assessment({}, {}, verdicts)
    study = Study(sampler, solver, texts, sides, precision)
    uncertainties, faults = {}, {}
    for text in texts:
        try:
            uncertainties[text] = study.with_indices(text) if text in indexed else study.uncertainty(text)
        except SolveError as error:
            faults[text] = error
    verdicts = [
        found if found.fault else with_probability(found, own, [study.samples[term] for term in terms_of(own)])
        for found, own in pairs
    ]
    return Assessment(uncertainties, faults, verdicts)
