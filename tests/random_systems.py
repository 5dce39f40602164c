"""Seeded random systems of parts.

A `random_system` can also be written with one part for each copy. The two forms differ where it matters which of
several copies goes first. So the copies that `now` chooses among are alike, only one state of a part needs the crew,
and a crew serves by priority only where those who wait are alike.

A `tangled_system` has no such limits, and puts any option on any arrow. Only the simulator can check it.
"""

import random
import re
from typing import NamedTuple

PHASE_TYPE = ("exponential(mean={})", "erlang(k=2, mean={})")
GENERAL = ("exponential(mean={})", "weibull(shape=2, scale={})", "uniform(low=0, high=2*{})")
_STATES, _EVENTS = "abc", ["e", "f", "g"]
_TANGLED_HEAD = """
    dist E = erlang(k=2, mean=1); dist X = exponential(rate=0.8); dist D = fixed(0.75)
    var x = 0; var y = 1
    resource crew = {units} {order}
"""


class RandomSystem(NamedTuple):
    lumped: str
    unlumped: str
    outputs: tuple[str, ...]


def random_system(seed, laws=PHASE_TYPE, most_copies=3):
    """Return a system with a queue, a stock, shocks and a standby. `laws` are those that its clocks may have."""
    rng = random.Random(seed)
    by_priority = rng.random() < 0.3
    head = [
        f"dist {name} = {rng.choice(laws).format(mean)}" for name, mean in [("life", 3), ("repair", 1), ("wait", 2)]
    ]
    head += [
        f"resource crew = {rng.choice([1, 1, 2])}{' by priority' * by_priority}",
        f"var stock = {rng.randint(0, 1)}",
    ]
    first = rng.randint(2, most_copies)
    copies = {"a": first, "b": 1} if first < most_copies or rng.random() < 0.2 else {"a": first}
    bodies = {name: _arrows(rng, name, is_patient=by_priority) for name in copies}
    tail = [
        "rule rate 0.3 as shock",
        f"rule {rng.choice(['rate 0.8', 'after wait'])} when stock < 1 set stock = stock + 1",
        f"group short = a.up < {rng.randint(1, first)}",
        "output U = prob(short)",
        "output busy = average(crew.busy + stock/3)",
        "output failures = frequency(failure)",
        "output early = count(failure, 2)",
        "output first = cdf(inside(short), 1.5)",
    ]
    lumped = [f"part {name} times {copies[name]} {{\n{body}\n}}" for name, body in bodies.items()]
    listed = [f"for i in 1..{copies[name]} {{ part {name}[i] {{\n{body}\n}} }}" for name, body in bodies.items()]

    def as_sum(match):
        return f"sum({match[1]}[j].{match[2]} for j in 1..{copies[match[1]]})"

    unlumped = re.sub(r"\b([ab])\.([a-z]+)", as_sum, "\n".join(head + listed + tail))
    return RandomSystem("\n".join(head + lumped + tail), unlumped, ("U", "busy", "failures", "early", "first"))


def _arrows(rng, name, is_patient):
    def maybe(text, probability=0.5):
        return [text] if rng.random() < probability else []

    wear = rng.choice(["rate 0.4", "after life", f"after life speed 2/{name}.up", "after life when stock > 0"])
    arrows = [f"start {rng.choice(['up', 'up', 'idle'])}", f"up -> down {wear} as failure"]
    arrows += maybe(f"up -> down on shock with {rng.choice([0.3, 1])} as failure")
    arrows += maybe("up -> up rate 0.2 restart life", 0.3 * ("life" in wear))
    if rng.random() < 0.5:
        arrows += ["down -> idle after repair needs crew"]
    else:
        arrows += ["down -> idle after repair with 0.7 needs crew", "down -> down after repair with 0.3 needs crew"]
    arrows += maybe("down -> idle after wait when stock > 0 set stock = stock - 1", 0.4 * (not is_patient))
    arrows += maybe("idle -> down on failure with 0.2 as failure", 0.4)
    arrows += ["idle -> up rate 0.5"]
    needed = f"when {name}.up < {rng.randint(1, 2)}"
    takeover = [
        [],
        [f"idle -> up now {needed}"],
        [f"idle -> up now with 0.8 {needed}", f"idle -> down now with 0.2 {needed}"],
    ]
    return "\n".join(f"    {arrow}" for arrow in arrows + rng.choice(takeover))


def tangled_system(seed):
    """Return two parts and some rules. `now` arrows lead only to later states, so they form no cycle."""
    rng = random.Random(seed)

    def sometimes(probability, *choices):
        return rng.choice(choices) if rng.random() < probability else ""

    def options():
        return " ".join(
            [
                sometimes(0.3, "when x < 2", "when p.a > 0", "when not q.b", "when y", "when crew.busy == 0"),
                sometimes(0.3, "set x = mod(x + 1, 3)", "set y = 1 - y", "set x = y, y = min(x, 1)"),
                sometimes(0.3, "needs crew"),
                sometimes(0.5, *(f"as {event}" for event in _EVENTS)),
            ]
        )

    def timed():
        rate = rng.choice(["1", "0.5", "2", "0.5 + x", "1 + q.a/2"])
        return rng.choice([f"rate {rate}", f"rate {rate}", "after X", "after E", "after E speed 1 + y"])

    lines = [_TANGLED_HEAD.format(units=rng.choice([1, 1, 2]), order=sometimes(0.4, "by priority"))]
    for part in "pq":
        arrows = [f"{source} -> {target} {timed()} {options()}" for source, target in ("ab", "bc", "ca")]
        for source in rng.sample(_STATES, rng.randint(0, 2)):
            share = sometimes(0.5, "with 0.4", "with 1/(2 + x)")
            arrows.append(f"{source} -> {rng.choice(_STATES)} on {rng.choice(_EVENTS)} {share} {options()}")
        if rng.random() < 0.5:
            source, target = sorted(rng.sample(_STATES, 2))
            arrows.append(f"{source} -> {target} now {options()}")
        elif rng.random() < 0.4:
            arrows += [f"a -> {target} now with 0.5 when x == 1" for target in "bc"]
        lines.append(f"part {part} times {rng.randint(1, 2)} {{ start a; {'; '.join(arrows)} }}")
    lines += [f"rule rate 0.3 {sometimes(0.3, 'set y = 1 - y')} as {event}" for event in _EVENTS]
    lines.append(sometimes(0.3, "rule after D as e", "rule after D set x = 0"))
    lines.append(sometimes(0.3, "rule now when x == 2 and y set x = 0 as f"))
    lines.append("rule rate 0.2 when crew.busy set x = 1")
    return "\n".join(lines)
