"""A system in which one part never leaves its first state."""

from dataclasses import replace

import sympy as sp

from flowgraph.language.declarations import PartArrow, PartSystem, Trigger


def with_frozen(system: PartSystem, name: str) -> PartSystem:
    """Return the system with that part's arrows shut, but for those that keep it in its first state, such as tests.

    The arrows stay in their places, so that a simulator numbers the clocks of both systems alike.
    """
    part = system.parts[name]
    loops = {arrow.clock for arrow in part.arrows if arrow.source == arrow.target == part.start}

    def frozen(arrow: PartArrow) -> PartArrow:
        if arrow.part != name or arrow.source == arrow.target == part.start:
            return arrow
        if arrow.source == part.start and arrow.trigger is Trigger.AFTER and arrow.clock in loops:
            return replace(arrow, target=part.start, event=None, updates=())  # its clock's probabilities must add up
        return replace(arrow, condition=sp.S.Zero)

    return with_arrows(system, list(map(frozen, system.arrows)))


def with_arrows(system: PartSystem, arrows: list[PartArrow]) -> PartSystem:
    """Return the system with these arrows in place of its own."""
    parts = {name: replace(part, arrows=[]) for name, part in system.parts.items()}
    for arrow in arrows:
        if arrow.part:
            parts[arrow.part].arrows.append(arrow)
    return replace(system, parts=parts, arrows=arrows)
