"""The engines for clock models. A query goes to the first that has no objection, so the most exact come first."""

from flowgraph.numeric.engines.ages.engine import AgeEngine, DeadlineEngine
from flowgraph.numeric.engines.ages.recurring import RecurringAgeEngine
from flowgraph.numeric.engines.engine import Engine
from flowgraph.numeric.engines.markov import LargeChainEngine, MarkovEngine
from flowgraph.numeric.engines.regenerative.engine import RegenerativeEngine
from flowgraph.numeric.engines.regenerative.work import WorkEngine

ENGINES: list[type[Engine]] = [
    LargeChainEngine,
    MarkovEngine,
    DeadlineEngine,
    WorkEngine,
    RegenerativeEngine,
    AgeEngine,
    RecurringAgeEngine,
]


def engines_of(method: str | None) -> list[type[Engine]]:
    """Return the engines of this method, or with None all of them."""
    return [engine for engine in ENGINES if method in (None, engine.method)]
