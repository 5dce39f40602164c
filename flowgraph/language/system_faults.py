"""The rules that the arrows of a system must keep together, as far as they show without exploring its states."""

from collections import defaultdict
from collections.abc import Iterator

import sympy as sp

from flowgraph.errors import ModelError
from flowgraph.language.declarations import Declarations, PartArrow, PartSystem, Trigger
from flowgraph.numeric.laws.ranges import share_fault


def system_faults(model: Declarations, system: PartSystem) -> Iterator[ModelError]:
    """Yield what is wrong among the arrows, and give every clock arrow its speed."""
    sharing = defaultdict(list)
    for arrow in system.arrows:
        chance = model.valued(arrow.probability)
        if chance.is_number and not (chance.is_real and 0 <= chance <= 1):
            yield ModelError(f"a probability must be from 0 to 1, but this is {chance}", arrow.place)
        for cause in _causes(arrow):
            sharing[arrow.part, arrow.source, cause].append(arrow)
    for (part, state, cause), arrows in sharing.items():
        where = f"in state {state} of {part}" if part else "among the rules"
        yield from _share_faults(model, arrows, f"{where}, the probabilities of '{cause}'")
        if arrows[0].clock:
            yield from _speed_faults(arrows, where)


def _causes(arrow: PartArrow) -> list[str]:
    """Return what the arrow may share with others from its state. Of `now` arrows without `with`, the first wins."""
    if arrow.trigger is Trigger.NOW:
        return ["now"] if arrow.has_share else []
    return [f"after {arrow.clock}"] if arrow.clock else [f"on {event}" for event in arrow.follows]


def _exists_with(arrow: PartArrow, other: PartArrow) -> bool:
    """Whether the arrow surely exists wherever the other does."""
    return arrow.condition in (1, other.condition) and arrow.needs in (None, other.needs)


def _share_faults(model: Declarations, arrows: list[PartArrow], what: str) -> Iterator[ModelError]:
    arrows = [arrow for arrow in arrows if arrow.condition != 0]
    for last in {(arrow.condition, arrow.needs): arrow for arrow in arrows}.values():
        together = [arrow for arrow in arrows if _exists_with(arrow, last)]
        total = model.valued(sp.Add(*(arrow.probability for arrow in together)))
        if not (total.is_comparable and share_fault("", "", float(total))):
            continue
        # A copy may fail to follow an event, and other arrows may make up the rest where their conditions hold.
        may_fall_short = last.trigger is Trigger.ON or len(together) < len(arrows)
        if total > 1 or not may_fall_short:
            bound = "over 1" if total > 1 else "not 1"
            hint = "arrows that share it each need 'with PROB', or conditions that exclude each other"
            yield ModelError(f"{what} add up to {float(total):.12g}, {bound}", last.place, hint)
            return


def _speed_faults(arrows: list[PartArrow], where: str) -> Iterator[ModelError]:
    given = [arrow for arrow in arrows if arrow.speed is not None]
    for arrow in arrows:
        speeds = {other.speed for other in given if _exists_with(other, arrow)}
        if len(speeds) > 1:
            message = f"the clock {arrow.clock} has two speeds {where}"
            yield ModelError(message, given[-1].place, "a clock ages at one speed in a state")
        arrow.speed = speeds.pop() if speeds else sp.S.One
