import numpy as np
import pytest

from flowgraph.numeric.engines.phases import expand_phases
from flowgraph.numeric.engines.questions import Subject
from flowgraph.numeric.engines.transitions import Transition, TransitionTable

ROWS = [
    Transition("new", "worn", weight=0.5),
    Transition("new", "down", clock="life", event="failure"),
    Transition("worn", "down", clock="life", event="failure"),
    Transition("down", "new", clock="repair"),
]


def table_of(rows):
    return TransitionTable.named(["new", "worn", "down"], "new", rows)


def test_a_question_shares_the_columns():
    table = table_of(ROWS)
    asked = table.about(Subject(events=("failure",), origin="worn"), stop=False)
    assert (asked.is_hit.tolist(), asked.start) == ([False, True, True, False], {1: 1})
    assert all(getattr(asked, name) is getattr(table, name) for name in ("source", "target", "weight", "clock"))


def test_only_an_entry_from_outside_is_an_occurrence():
    asked = table_of(ROWS).about(Subject(states=("worn", "down")), stop=True)
    assert asked.is_hit.tolist() == [True, True, False, False]
    assert [asked.states.name(state) for state in asked.target] == ["the end", "the end", "down", "new"]


def test_regeneration():
    table = table_of(ROWS)
    assert (table.regeneration_states(), table.unequal_ages) == ([0, 2], None)
    later = table_of([*ROWS, Transition("worn", "new", clock="repair")])
    assert later.unequal_ages == "on new -> worn, life keeps its age while repair starts"


def test_phases_keep_the_mean():
    mixture = [(0.25, 1, 2.0), (0.75, 3, 4.0)]
    table = expand_phases(table_of(ROWS).about(Subject(states=("down",)), stop=True), {"life": mixture})
    rates = np.zeros((len(table.states),) * 2)
    np.add.at(rates, (table.source, table.target), table.weights)
    alive = rates.sum(axis=1) > 0
    means = np.zeros(len(rates))
    means[alive] = np.linalg.solve((np.diag(rates.sum(axis=1)) - rates)[alive][:, alive], np.ones(alive.sum()))
    assert sum(probability * means[state] for state, probability in table.start.items()) == pytest.approx(
        0.25 / 2 + 0.75 * 3 / 4
    )


def test_a_reason_leaves_out_long_states_and_the_numbers_of_copies():
    state = "lamp.lit=2, pump.running=3"
    rows = [Transition(state, state, clock=clock) for clock in ("life", "life#2")]
    reason = TransitionTable.named([state], state, rows).unequal_ages
    assert reason == "when life runs out, another life keeps its age while life starts"
