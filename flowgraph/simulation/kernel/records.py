"""The arrays that the kernel works on, and the codes in them.

A *slot* is one clock of one copy. A *cause* is a set of arrows from one state, of which one is drawn by their weights:
those on one clock, those that follow one event, or the `now` arrows with shares. A *node* is a term of an expression.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

NONE = -1  # in place of an index
ABSENT = -1.0  # in place of the speed of a clock that has no arrow, and of a plain run's favour
HELD = -1.0  # the minor key of a seat in a queue, while its copy holds a unit
UNIFORM, EXPONENTIAL = 0, 1  # the first two laws, of which the second serves the `rate` arrows
CLOCKS, INSTANT, QUEUES = 0, 1, 2  # the first two tournaments, and the first of those for the resources

Operation = IntEnum(
    "Operation", "STORED ADD MULTIPLY POWER MIN MAX ABS EXP LOG FLOOR LESS AT_MOST EQUAL UNEQUAL CHOOSE PYTHON"
)
Action = IntEnum("Action", "RESTART KEEP STOP")  # of an arrow on a clock
Gather = IntEnum("Gather", "EVENTS ENTRIES LEVEL")  # what a tally adds up
# A clock waits in CLOCKS if it is SCHEDULED, and in INSTANT if it is DUE or UNDRAWN. Python makes it STALE.
Stage = IntEnum("Stage", "IDLE SCHEDULED DUE UNDRAWN STALE", start=0)
Status = IntEnum("Status", "NEW PAUSED STALE UNDRAWN ENDED", start=0)  # of a run, between calls
# What the kernel asks of Python. All from SPEED on are faults.
Request = IntEnum(
    "Request",
    "VARIATES VALUE JOURNAL SIGNALS SPEED TWO_SPEEDS PROBABILITY SHARES FACTOR VARIABLE LEVEL CYCLE TOO_LONG",
)

_SPAN = np.dtype([("start", np.int64), ("stop", np.int64)])


def _record(whole: str = "", real: str = "", spans: str = "", flags: str = "") -> np.dtype:
    kinds = ((whole, np.int64), (real, np.float64), (spans, _SPAN), (flags, np.bool_))
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()], align=True)


# The model. A span is a range of `links`, but for a state's causes and subscriptions.
LINK = _record("index other", "amount")
ARROW = _record(
    "source target condition weight speed seat signal",  # three nodes; its first copy's seat; its event's topic
    "share",  # of a constant cause
    spans="effects "  # (node, -, what it adds)
    "actions "  # (slot within the copy, node of the factor on the age, Action)
    "sets "  # (variable, node of its new value, -)
    "claims "  # (resource, seat of the first copy, 1 to join its queue or 0 to leave)
    "hits",  # (tally, -, -)
    flags="needs keeps_own is_bare",  # a bare arrow has empty spans, and its two states have no lists
)
# A constant cause has its `speed` and the inverse of that. Its arrows are (arrow, -, sum of the shares so far).
CAUSE = _record("slot", "speed pace", "arrows", "is_constant is_rate")
# A state has a list of its copies and an entry of INSTANT, if it needs them. A `now` arrow is (arrow, cause, -).
STATE = _record("members entry", spans="causes subscriptions immediate")
SUBSCRIPTION = _record("topic state cause", flags="has_clocks")
COPY = _record("slots number entrance")  # its first slot; its number within its part; the arrow into its start
NODE = _record("operation left right test topic", spans="readers program", flags="is_read")  # (node, -, what it adds)
VARIABLE = _record("node latest", "low high")
RESOURCE = _record("units busy", flags="by_priority")
TOURNAMENT = _record("first size")
TALLY = _record("gather", "discount", flags="ends includes_start")
LAW = _record("next stop", flags="has_memory")  # the unused part of its variates

# A run
HEAD = _record(
    "status events steps tickets at_once timeless last_event chosen",
    "now now_low drift stay limit favour likelihood",  # the stay since the last note, if a journal is kept
    flags="has_ended is_unjudged is_favoured",
)
POSITION = _record("state entered")
# A clock fills one cache line. `since` and `since_low` lie apart, since a load of both at once waits for their stores.
CLOCK = np.dtype(
    [
        *((name, np.float64) for name in ("speed", "since", "age", "left", "since_low", "started")),
        ("drift", np.float32),
        *((name, np.int32) for name in ("law", "cause")),
        ("stage", np.uint8),
        ("is_fixed", np.bool_),
    ],
    align=True,
)
KEY = _record(real="major minor")
NEIGHBOURS = np.dtype([("next", np.int32), ("previous", np.int32)])
TOTAL = _record(real="amount level")

# Working space
CONTROL = _record(
    "python run request index copies nodes arrows most_steps most_at_once "
    "touched first_changed last_changed ring journal_size noted countdown",
    "number",
    "levels "  # (tally, its node, -)
    "integrals",  # (tally, -, its discount)
)
TAKEN = _record("mover arrow")  # a copy, and the arrow that it takes
CHANGE = _record("node", "before")
NOTE = _record("run move copy arrow variable", "time stay before after")


class Arrays(NamedTuple):
    """All that the kernel reads and writes. Those with two axes have a row for each run, which is its whole state."""

    links: np.ndarray
    arrows: np.ndarray
    causes: np.ndarray
    states: np.ndarray
    subscriptions: np.ndarray
    copies: np.ndarray
    nodes: np.ndarray
    variables: np.ndarray
    resources: np.ndarray
    tournaments: np.ndarray
    owners: np.ndarray  # of each entry of a tournament: its copy, or its state if it stands for `now` arrows
    tallies: np.ndarray

    head: np.ndarray
    positions: np.ndarray
    clocks: np.ndarray
    values: np.ndarray  # of the nodes
    keys: np.ndarray
    winners: np.ndarray
    lists: np.ndarray  # the copies, the subscriptions, and then the heads of the lists that they may be in
    totals: np.ndarray

    control: np.ndarray
    laws: np.ndarray
    variates: np.ndarray  # a fixed time has a minus sign
    taken: np.ndarray  # the arrows of the move
    touched: np.ndarray  # the copies whose clocks must be looked at
    is_touched: np.ndarray
    changes: np.ndarray  # a ring of the nodes that must be looked at
    is_changed: np.ndarray
    journal: np.ndarray
