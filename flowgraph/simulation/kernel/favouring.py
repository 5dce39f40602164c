"""Importance sampling of the choice among a cause's arrows, for runs in search of a rare event.

With the probability `favour` of its head, a run takes one of the rare options, each as likely as the others. This is
balanced failure biasing (Shahabuddin, 1994). The head's `likelihood` is multiplied by the ratio of the true probability
to the one used. A rare option that comes by itself makes it 0, since the favoured draws already stand for those.
"""

import numpy as np

from flowgraph.simulation.kernel.clocks import exists, variate
from flowgraph.simulation.kernel.native import inlined, seldom
from flowgraph.simulation.kernel.records import ABSENT, NONE, UNIFORM, Arrays
from flowgraph.simulation.timing import SHARE_ROUNDING

RARE_SHARE = 0.1  # of an even share; splitting alone copes with an option that is more likely


@inlined
def _arrow_at(s: Arrays, cause: np.record, link: int) -> int:
    """Return the arrow of a link of the cause. The link after the last stands for declining."""
    return s.links[link].index if link < cause.arrows.stop else NONE


@inlined
def _weight(s: Arrays, cause: np.record, copy: int, arrow: int, declining: float) -> float:
    if arrow == NONE:
        return declining
    if cause.is_constant:
        return s.arrows[arrow].share
    return s.values[s.arrows[arrow].weight] if exists(s, arrow, copy) else 0.0


@inlined
def favour_rare(s: Arrays, cause: np.record, copy: int, may_decline: bool, drawn: int) -> int:
    """Return the arrow to take in place of the one that was drawn by the true probabilities."""
    head, first, stop = s.head[0], cause.arrows.start, cause.arrows.stop
    if head.favour == ABSENT:
        return drawn
    seldom()
    total, options, rare = 0.0, 0, 0
    for k in range(first, stop):
        weight = _weight(s, cause, copy, s.links[k].index, 0.0)
        total, options = total + weight, options + (weight > 0)
    declining = 1 - total if may_decline and total < 1 - SHARE_ROUNDING else 0.0
    total, options = total + declining, options + (declining > 0)
    bound = RARE_SHARE * total / options
    for k in range(first, stop + 1):
        rare += 0 < _weight(s, cause, copy, _arrow_at(s, cause, k), declining) < bound
    if rare == 0:
        return drawn
    place = variate(s, UNIFORM) * rare / head.favour  # among the rare options, or beyond them
    for k in range(first, stop + 1):
        weight = _weight(s, cause, copy, _arrow_at(s, cause, k), declining)
        place -= 0 < weight < bound
        if place < 0:
            head.likelihood *= weight / total * rare / head.favour
            head.is_favoured = True
            return _arrow_at(s, cause, k)
    head.likelihood *= 0.0 if _weight(s, cause, copy, drawn, declining) < bound else 1 / (1 - head.favour)
    return drawn
