"""Small random clock models, and the measures to ask of them.

Every time is a multiple of the parameter `u`, and every measure is made free of units, so `u` must change no result.
"""

from dataclasses import dataclass, field
from random import Random

TIMES = (0.5, 1, 1.5, 2, 0.3, 0.7)
RATES = (0.2, 0.5, 1, 2)
STIFF_RATES = (1e-6, 1e-3, 1, 1e3)


@dataclass
class Arrow:
    source: int
    target: int
    weight: float  # a rate, or with a clock its probability
    clock: str | None = None
    speed: float = 1
    restart: list[str] = field(default_factory=list)
    is_event: bool = False

    def __str__(self):
        words = [f"s{self.source} -> s{self.target}", f"after {self.clock}" if self.clock else f"rate {self.weight}/u"]
        words += [f"with {self.weight}"] if self.clock and self.weight != 1 else []
        words += [f"speed {self.speed}"] if self.speed != 1 else []
        words += [f"restart {', '.join(self.restart)}"] if self.restart else []
        return " ".join(words + ["as hit"] * self.is_event)


@dataclass
class Sketch:
    """A model that starts in s0 and has an event named `hit`."""

    size: int
    laws: dict[str, str]
    arrows: list[Arrow]

    def clocks_in(self, state):
        return {arrow.clock for arrow in self.arrows if arrow.source == state and arrow.clock}

    def kept_on(self, arrow):
        return self.clocks_in(arrow.source) & self.clocks_in(arrow.target) - {arrow.clock, *arrow.restart}

    def __str__(self):
        states = "state " + ", ".join(f"s{k}" for k in range(self.size))
        return "\n".join(
            [
                "param u = 1",
                states,
                *(f"dist {name} = {law}" for name, law in self.laws.items()),
                *map(str, self.arrows),
            ]
        )


def random_law(rng: Random, families=("fixed", "uniform", "weibull", "gamma", "erlang", "lognormal", "mixture")):
    family, time = rng.choice(families), rng.choice(TIMES)
    if family == "mixture":
        first, second = (random_law(rng, ("fixed", "uniform", "weibull", "exponential")) for _ in range(2))
        return f"mixture(0.3: {first}, 0.7: {second})"
    return {
        "fixed": f"fixed({time}*u)",
        "exponential": f"exponential(mean={time}*u)",
        "uniform": f"uniform(low={rng.choice((0, time))}*u, high={time + rng.choice(TIMES):g}*u)",
        "weibull": f"weibull(shape={rng.choice((0.6, 0.8, 1.5, 3))}, scale={time}*u)",
        "gamma": f"gamma(shape={rng.choice((0.7, 2.5))}, scale={time}*u)",
        "erlang": f"erlang(k={rng.choice((2, 3))}, mean={time}*u)",
        "lognormal": f"lognormal(mu={rng.choice((-0.5, 0, 0.5))} + log(u), sigma={rng.choice((0.25, 0.7))})",
    }[family]


def _sketch(rng: Random, laws, speeds=(1,)):
    size = rng.randint(2, 4)
    arrows = []
    for state in range(size):
        if state > 1 and rng.random() < 0.15:
            continue
        own = []
        for clock in (clock for clock in laws if rng.random() < 0.6):
            speed = rng.choice(speeds)
            own += [Arrow(state, 0, probability, clock, speed) for probability in rng.choice(([1], [1], [0.25, 0.75]))]
        own += [Arrow(state, 0, rng.choice(RATES)) for _ in range(rng.randint(not any(a.speed for a in own), 2))]
        for arrow in own:
            arrow.target, arrow.is_event = rng.randrange(size), rng.random() < 0.3
            arrow.restart = [clock for clock in laws if clock != arrow.clock and rng.random() < 0.2]
        rng.choice([arrow for arrow in own if arrow.speed]).target = (state + 1) % size
        arrows += own
    rng.shuffle(arrows)
    rng.choice(arrows).is_event = True
    return Sketch(size, laws, arrows)


def exponential_model(rng: Random):
    """Return a model whose clocks have no memory, and the rate of each clock."""
    rates = {name: rng.choice(RATES) for name in "FG"}
    return _sketch(rng, {name: f"exponential(rate={rate}/u)" for name, rate in rates.items()}, (1, 1, 2, 0)), rates


def together_model(rng: Random):
    """Return a model in which the clocks that run together always start together."""
    sketch = _sketch(rng, {name: random_law(rng) for name in "FGH"[: rng.randint(1, 3)]})
    for arrow in sketch.arrows:
        if (kept := sketch.kept_on(arrow)) != sketch.clocks_in(arrow.target):
            arrow.restart += sorted(kept)
    return sketch


def carried_model(rng: Random):
    """Return a model of two clocks, one of which keeps its age somewhere while the other starts."""
    while True:
        sketch = _sketch(rng, {name: random_law(rng) for name in "FG"})
        if any(set() < sketch.kept_on(arrow) < sketch.clocks_in(arrow.target) for arrow in sketch.arrows):
            return sketch


def model_with_speeds(rng: Random):
    """Return a model of one or two clocks, one of which keeps its age somewhere while its speed changes."""
    while True:
        sketch = _sketch(rng, {name: random_law(rng) for name in "FG"[: rng.randint(1, 2)]}, (1, 1, 0.5, 2, 0))
        speed = {(arrow.source, arrow.clock): arrow.speed for arrow in sketch.arrows}
        if any(speed[a.source, clock] != speed[a.target, clock] for a in sketch.arrows for clock in sketch.kept_on(a)):
            return sketch


def bounded_model(rng: Random):
    """Return a model of fixed and uniform times with few rates, so that the supports rule arrows out."""
    sketch = _sketch(rng, {name: random_law(rng, ("fixed", "fixed", "uniform")) for name in "FG"})
    sketch.arrows = [a for a in sketch.arrows if a.clock or a.is_event or not sketch.clocks_in(a.source)]
    return sketch


def staggered_model(rng: Random, families=("fixed", "fixed", "uniform")):
    """Return a model of three clocks that start at different times, and are all new after each step back."""
    while True:
        sketch = _sketch(rng, {name: random_law(rng, families) for name in "FGH"})
        sketch.arrows = [a for a in sketch.arrows if a.clock or rng.random() < 0.3 or not sketch.clocks_in(a.source)]
        for arrow in (arrow for arrow in sketch.arrows if arrow.target <= arrow.source):
            arrow.restart = [clock for clock in sketch.laws if clock != arrow.clock]
        is_staggered = any(set() < sketch.kept_on(arrow) < sketch.clocks_in(arrow.target) for arrow in sketch.arrows)
        if is_staggered and any(arrow.is_event for arrow in sketch.arrows):
            return sketch


def stiffened(rng: Random, sketch: Sketch):
    """Return the model with its rates spread over nine decades."""
    for arrow in sketch.arrows:
        if not arrow.clock:
            arrow.weight = rng.choice(STIFF_RATES)
    return sketch


def random_measures(rng: Random, sketch: Sketch):
    """Return one expression for each measure. Some of the times fall on fixed times of the clocks."""
    states = f"s{rng.randrange(sketch.size)}"
    event = rng.choice(("hit", "hit", states))
    origin = rng.choice(("", "", ", from=s1"))
    time, age = rng.choice((1, 2, 3, 2.35)), rng.choice((1, 1.5, 0.85))
    return [
        f"reach({event}{origin})",
        f"mean({event}{origin})/u",
        f"variance({event}{origin})/u^2",
        f"moment({event}, 3{origin})/u^3",
        f"passage({event}{origin})",
        f"cdf({event}, {time}*u{origin})",
        f"pdf({event}, 1.23*u{origin})*u",
        f"quantile({event}, 0.37{origin})/u",
        f"reliability({event}, {time}*u{origin})",
        f"reliability({event}, u, age={age}*u{origin})",
        f"reliability({event}, {age}*u, age=inf{origin})",
        f"prob({states}, {time}*u{origin})",
        f"prob({states}{origin})",
        f"time_in({states}, {time}*u{origin})/u",
        f"count({event}, {time}*u{origin})",
        f"frequency({event}{origin})*u",
        f"dispersion({event}{origin})*u",
    ]
