"""The rules that the arrows of a model must keep together, as far as they show without exploring its states."""

from collections import defaultdict
from collections.abc import Iterator

import sympy as sp

from flowgraph.errors import ModelError
from flowgraph.language.declarations import Declarations, PartArrow, PartSystem, Trigger
from flowgraph.numeric.laws.ranges import share_fault


def flat_faults(model: Declarations) -> Iterator[ModelError]:
    """Yield what is wrong among the arrows, and give every clock arrow its speed."""
    kinds = {branch.gain is None: branch for branch in reversed(model.branches)}
    if len(kinds) == 2:
        first, other = sorted(kinds.values(), key=model.branches.index)
        timed, plain = kinds[True], kinds[False]
        uses = f"the clock {timed.clock}" if timed.clock else "a rate"
        message = f"gains and clocks are mixed: state {plain.source} has a gain, and state {timed.source} has {uses}"
        line = first.place.line if first.place else 1
        yield ModelError(
            message, other.place, f"one model uses either gains or clocks; write this arrow as on line {line}"
        )
    sharing = defaultdict(list)
    for branch in model.branches:
        if branch.clock:
            sharing[branch.source, branch.clock].append(branch)
    for (state, clock), arrows in sharing.items():
        given = [arrow for arrow in arrows if arrow.speed is not None]
        if other_speeds := [arrow for arrow in given if arrow.speed != given[0].speed]:
            message = f"the clock {clock} has two speeds in state {state}"
            yield ModelError(message, other_speeds[0].place, "a clock ages at one speed in a state")
        for arrow in arrows:
            arrow.speed = given[0].speed if given else sp.S.One
        total = model.valued(sp.Add(*(arrow.probability for arrow in arrows)))
        if total.is_comparable and (fault := share_fault(state, clock, float(total))):
            yield ModelError(fault, arrows[-1].place, "arrows that share a clock each need 'with PROB'")


def system_faults(model: Declarations, system: PartSystem) -> Iterator[ModelError]:
    """Yield what is wrong among the arrows, and give every clock arrow its speed."""
    sharing = defaultdict(list)
    for arrow in system.arrows:
        probability = model.valued(arrow.probability)
        if probability.is_number and not (probability.is_real and 0 <= probability <= 1):
            yield ModelError(f"a probability must be from 0 to 1, but this is {probability}", arrow.place)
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
