"""What a measure asks of a process, in the terms that every engine understands."""

from enum import Enum, auto
from typing import NamedTuple

from flowgraph.numeric.engines.states import Reward, StateSet


class Subject(NamedTuple):
    """What a measure is about: named events, a set of states, or a reward. `origin` replaces the start state."""

    events: tuple[str, ...] = ()
    states: StateSet = ()
    origin: str | None = None
    includes_start: bool = False  # being in the states at time 0 is an occurrence too
    reward: Reward = ()  # for each unit of time in a state
    until: "Subject | None" = None  # the process ends with the first occurrence of this
    sources: StateSet = ()  # if given, only an entry from one of these states is an occurrence


class Watch(Enum):
    """A measure's stopping rule and its reward."""

    FIRST = auto()  # the process stops at the first occurrence, and the reward is the time until then
    EVERY = auto()  # it goes on, and each occurrence earns 1
    INSIDE = auto()  # it goes on, and earns 1 per unit time in the subject's states
    NODE = auto()  # the subject is a node of the signal-flow graph, and the reward is the signal there


class Task(Enum):
    """The kinds of equation that an engine solves."""

    FIRST_PASSAGE = auto()  # the probability and the moments of the time to an occurrence
    RESOLVENT = auto()  # a transform at a given s
    LONG_RUN = auto()
    WHOLE_FUTURE = auto()  # the total of a reward, with no end in time
    TRANSIENT = auto()  # a curve in time
    INTERVAL = auto()  # the probability of an occurrence between two times


class Curve(Enum):
    """The functions of time that an engine gives."""

    PDF = auto()
    CDF = auto()
    SURVIVAL = auto()  # 1 - CDF, found apart so that it keeps its digits when small
    COUNT = auto()  # the expected occurrences in [0, t]
    INSIDE = auto()  # the probability of being in the subject's states
    OUTSIDE = auto()  # 1 - INSIDE, found apart likewise
    TIME_INSIDE = auto()

    @property
    def watch(self) -> Watch:
        if self in (Curve.PDF, Curve.CDF, Curve.SURVIVAL):
            return Watch.FIRST
        return Watch.EVERY if self is Curve.COUNT else Watch.INSIDE

    @property
    def is_probability(self) -> bool:
        return self in (Curve.CDF, Curve.SURVIVAL, Curve.INSIDE, Curve.OUTSIDE)


class Query(NamedTuple):
    """All that decides which engine answers. `horizon` is the latest time that a curve or an interval reaches."""

    subject: Subject
    watch: Watch
    task: Task
    horizon: float = 0.0
    discount: float = 0.0  # a reward at the time u counts exp(-discount * u)
