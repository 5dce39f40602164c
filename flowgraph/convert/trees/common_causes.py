"""Open-PSA's common-cause groups. Each member fails by any of several independent events, one for each subset with it.

With Q the probability of one member, the event of a subset of k out of n has the probability Q_k (NUREG/CR-5485):

    beta-factor     Q_1 = (1 - beta) Q  and  Q_n = beta Q
    MGL             Q_k = rho_2 ... rho_k (1 - rho_(k+1)) Q / C(n - 1, k - 1)
    alpha-factor    Q_k = k alpha_k Q / (C(n - 1, k - 1) sum of j alpha_j), for tests that are not staggered
    phi-factor      Q_k = phi_k Q
"""

from itertools import combinations
from math import comb
from typing import NamedTuple

from flowgraph.convert.trees.psa_definitions import PsaDefinition, content_of, only_child, unexpected, whole_attribute
from flowgraph.convert.trees.psa_expressions import PsaExpressions, PsaTerm
from flowgraph.convert.trees.text import FreeNames, Phrase, any_of
from flowgraph.convert.trees.xml_files import XmlElement
from flowgraph.errors import LimitError, suggest
from flowgraph.language.names import quote

_FACTORS = {"beta-factor": "beta", "MGL": "rho", "alpha-factor": "alpha", "phi-factor": "phi"}
_MOST_EVENTS = 5000  # of one group: all the subsets of twelve members
_ROUNDING = 1e-4  # by which phi factors may miss 1, as in SCRAM


class CommonCause(NamedTuple):
    """The lines that declare a group's events, and the condition for each member's failure."""

    lines: list[str]
    members: dict[PsaDefinition, Phrase]
    has_time: bool


def common_cause(group: PsaDefinition, expressions: PsaExpressions, names: FreeNames) -> CommonCause:
    element, size = group.element, len(group.members)
    if (model := element.attribute("model")) not in _FACTORS:
        hint = suggest(model, _FACTORS) or f"the models are {', '.join(_FACTORS)}"
        raise element.fault(f"unknown common-cause model '{model}'", hint)
    if size < 2:
        raise element.fault(f"the common-cause group '{group.name}' needs two members or more")
    distributions = [child for child in content_of(element) if child.tag == "distribution"]
    if len(distributions) != 1:
        raise element.fault(f"the common-cause group '{group.name}' needs one <distribution>")
    total = expressions.named(only_child(distributions[0], "expression"), group, "probability", "Q")
    factors = {
        level: expressions.named(factor, group, "factor", _FACTORS[model] + str(level) * (model != "beta-factor"))
        for level, factor in _factors(group, model).items()
    }
    values = sum(factor.value for factor in factors.values())
    if (model == "phi-factor" and abs(values - 1) > _ROUNDING) or (model == "alpha-factor" and not values):
        raise element.fault(f"the factors of '{group.name}' must add up to 1, not {values:g}")
    shares = _shares(model, size, factors)
    if sum(comb(size, k) for k in shares) > _MOST_EVENTS:
        raise LimitError(f"the group '{group.name}' has more events than the limit of {_MOST_EVENTS:,}", element.place)

    stem, lines = (
        names.identifier(group.name, is_new=True),
        [f"# The common causes of {quote(group.name)}, by {model}."],
    )
    stem = names.part(stem)
    causes: dict[PsaDefinition, list[Phrase]] = {member: [] for member in group.members}
    for k, share in shares.items():
        probability = names.identifier(f"{group.name}_Q{k}", is_new=True)
        lines.append(f"let {probability} = {share}*{total}")
        for subset in combinations(group.members, k):
            part = f"{stem}[{', '.join(quote(member.name) for member in subset)}]"
            lines.append(f"part {part} = fixed_probability({probability})")
            for member in subset:
                causes[member].append(Phrase(f"{part}.failed"))
    has_time = any(term.has_time for term in (total, *factors.values()))
    return CommonCause(lines, {member: any_of(own) for member, own in causes.items()}, has_time)


def _factors(group: PsaDefinition, model: str) -> dict[int, XmlElement]:
    """Return the expression of each level, in order. A level that is left out follows the one before."""
    size = len(group.members)
    lowest = {"beta-factor": size, "MGL": 2}.get(model, 1)
    written = [child for child in content_of(group.element) if child.tag not in ("members", "distribution")]
    found: dict[int, XmlElement] = {}
    level = lowest - 1
    for factor in (x for child in written for x in (content_of(child) if child.tag == "factors" else [child])):
        if factor.tag != "factor":
            raise unexpected(factor, "a factor", ["factor", "factors"])
        level = whole_attribute(factor, "level") if "level" in factor.attributes else level + 1
        if not lowest <= level <= size:
            due = f"lie from {lowest} to {size}" if lowest < size else f"be {size}"
            raise factor.fault(f"with {size} members, a level of {model} must {due}, but this is {level}")
        if level in found:
            raise factor.fault(f"the level {level} has a factor already")
        found[level] = only_child(factor, "expression")
    if missing := [level for level in range(lowest, max(found, default=lowest) + 1) if level not in found]:
        raise group.element.fault(f"the group '{group.name}' has no factor for the level {missing[0]}")
    return dict(sorted(found.items()))


def _shares(model: str, size: int, factors: dict[int, PsaTerm]) -> dict[int, str]:
    """Return Q_k/Q for each k."""

    def each(k: int) -> str:
        return f"/{subsets}" if (subsets := comb(size - 1, k - 1)) > 1 else ""

    if model == "beta-factor":
        return {1: f"(1 - {factors[size]})", size: str(factors[size])}
    if model == "MGL":
        shares = {}
        for k in (1, *factors):
            no_further = [f"(1 - {factors[k + 1]})"] if k + 1 in factors else []
            shares[k] = "*".join([*(str(factors[j]) for j in range(2, k + 1)), *no_further]) + each(k)
        return shares
    if model == "alpha-factor":
        weighted = {k: f"{k}*{factor}" if k > 1 else str(factor) for k, factor in factors.items()}
        return {k: f"{weighted[k]}/({' + '.join(weighted.values())}){each(k)}" for k in factors}
    return {k: str(factor) for k, factor in factors.items()}
