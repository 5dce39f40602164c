"""What a name may mean in each position of the language."""

from typing import NamedTuple

from flowgraph.language.blocks import EVENTS, OWNERS, RESOURCES, STATES, SUBJECTS, TABLES, VALUES, Kinds
from flowgraph.measures import MEASURES
from flowgraph.numeric.engines.questions import Watch


class NameRole(NamedTuple):
    """`sought` is what the reader's lookup is asked for. Of things with one name, the earliest in `ranks` is meant."""

    sought: Kinds
    ranks: tuple[Kinds, ...]

    @property
    def kinds(self) -> Kinds:
        return Kinds().union(*self.ranks)


_DEFINED = Kinds({"param", "let", "dist", "func", "argument"})
_OUTPUT, _VAR, _GROUP, _STATE = (Kinds({kind}) for kind in ("output", "var", "group", "state"))

VALUE = NameRole(VALUES, (_DEFINED, _OUTPUT, _VAR, _GROUP))
REWARD = NameRole(VALUES | STATES, (_DEFINED, _VAR, STATES, _OUTPUT))  # arithmetic that reads the state
CONDITION = NameRole(VALUES | STATES, (STATES, _DEFINED, _VAR, _OUTPUT))
SUBJECT = NameRole(SUBJECTS | VALUES, (EVENTS, STATES, _DEFINED, _VAR, _OUTPUT))  # of a measure such as `mean`
MEMBER = NameRole(SUBJECTS, (STATES, EVENTS, _DEFINED))  # of a set in braces
OWNER = NameRole(OWNERS, (Kinds({"part", "resource", "use"}), Kinds({"dist", "argument"})))  # before a point
CLOCK = NameRole(VALUES, (Kinds({"dist", "argument"}),))
VARIABLE = NameRole(VALUES, (_VAR,))
STATE = NameRole(STATES, (_STATE, Kinds({"part", "use"})))  # an arrow's end, or what is placed
EVENT = NameRole(EVENTS, (EVENTS,))
RESOURCE = NameRole(RESOURCES, (RESOURCES,))
TABLE = NameRole(TABLES, (TABLES,))

OF_CLAUSE = {
    **dict.fromkeys(("after", "restart", "keep"), CLOCK),
    **dict.fromkeys(("on", "as"), EVENT),
    "when": CONDITION,
    "set": VARIABLE,
    "needs": RESOURCE,
}


def of_argument(measure: str, argument: int | str) -> NameRole:
    """Return the role of a measure's argument, which is given by its position or its name."""
    kind = MEASURES[measure]
    if kind.watch is Watch.NODE or argument == "from":
        return CONDITION
    if argument == 0:
        return REWARD if kind.has_reward else CONDITION if kind.watch is Watch.INSIDE else SUBJECT
    return SUBJECT if argument == "until" else VALUE
