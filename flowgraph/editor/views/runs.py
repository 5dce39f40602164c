"""One run, move by move. The option "run.moves" is its whole history, so any worker can make it again.

Each word of that is a move: a dash for one by chance, or the place of the chosen arrow among the possible ones.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from flowgraph.display.figure import identifier
from flowgraph.display.page import Html, tag
from flowgraph.editor.markup import Part, button, element, fault, field, remark, together
from flowgraph.editor.scene import Scene
from flowgraph.editor.views.plots import fitted, pane_size
from flowgraph.errors import SolveError, UsageError
from flowgraph.language.names import joined
from flowgraph.simulation import SteppedRun
from flowgraph.simulation.traces import RunArrow
from flowgraph.solver import Solver

_CHANCE, _SEVERAL = "-", 10
_TIMELINE_SHARE = 0.6  # of the pane's width
_MOST_CHOICES, _MOST_MOVES_LISTED, _MOST_STATES_LISTED = 100, 50, 30


class Replay(NamedTuple):
    run: SteppedRun
    moves: list[str]  # those that could be made
    fault: SolveError | None


def replayed(solver: Solver, options: Mapping[str, str]) -> Replay:
    if not (seed := options.get("run.seed", "").strip() or "0").isdecimal():
        raise UsageError(f"a seed is a whole number from 0 up, not {seed}")
    run, made = SteppedRun(solver, int(seed)), list[str]()
    for word in options.get("run.moves", "").split():
        arrows = [None] if word == _CHANCE else run.possible()[int(word) :]
        try:
            if not (arrows and run.step(arrows[0])):
                break
        except SolveError as error:
            return Replay(run, [*made, word], error)
        made.append(word)
    return Replay(run, made, None)


def view(solver: Solver, scene: Scene) -> Iterator[Part]:
    if not solver.model.has_clocks:
        yield "run-controls", ""
        yield "run", remark("Only a model of rates and clocks can be run, and this one has none.")
        return
    seed = field("seed", "run.seed", scene.options.get("run.seed", ""), "0")
    yield "run-controls", seed  # all that is left of them, if the run cannot begin
    yield "progress", "Loading the simulator"
    run, moves, error = replayed(solver, scene.options)
    yield "progress", ""
    possible = [] if error else run.possible()
    clock = element("span", f"t = {run.time:.6g}, after {run.moves:,} move{'s' * (run.moves != 1)}", class_="clock")
    yield "run-controls", together(*_buttons(bool(possible), bool(moves)), clock, seed)
    yield "options", {"run.moves": " ".join(moves)}
    ahead = fault(error) if error else _choices(possible, moves)
    now = element("div", tag("h3", "Now"), _present(run), tag("h3", "Next"), ahead)
    timeline = _timeline(run, scene.options) if run.time else ""
    past = element("div", tag("h3", "So far"), timeline, _history(run, moves)) if run.moves else ""
    yield "run", element("div", now, past, class_="run")


def _buttons(can_step: bool, has_moved: bool) -> Iterator[Html]:
    def pressing(text: str, value: str, is_possible: bool, **more: object) -> Html:
        return button(text, "run.moves", value, id=text, aria_disabled=not is_possible and "true", **more)

    yield pressing("Step", _CHANCE, can_step, data_adds=True, class_="primary", title="One move by chance")
    yield pressing(f"{_SEVERAL} steps", " ".join(_CHANCE * _SEVERAL), can_step, data_adds=True)
    yield pressing("Back", "", has_moved, data_drops=True)
    yield pressing("Restart", "", has_moved)


def _timeline(run: SteppedRun, options: Mapping[str, str]) -> Html:
    drawn = replace(run.trace, title="").figure()
    return fitted(drawn, _TIMELINE_SHARE * pane_size(options["run.size"])[0], drawn.get_figheight())


def _node(part: str, state: str) -> str:
    """Return the diagram's name for a state. All the copies of a part, such as `pump#2`, share their diagram."""
    owner, _, number = part.rpartition("#")
    return joined(owner if owner and number.isdecimal() else part, state)


def _ids(arrow: RunArrow) -> str | None:
    ends = _node(arrow.part, arrow.source), _node(arrow.part, arrow.target)
    return f"{identifier('arrow', *ends)} {identifier('state', ends[1])}" if arrow.source else None


def _present(run: SteppedRun) -> Html:
    counts = Counter(_node(part, state) for part, state in run.states.items())
    words = [name + f" × {count:,}" * (count > 1) for name, count in counts.items()]
    words += [f"{name} = {value}" for name, value in run.variables.items()]
    chips = [element("code", word) for word in words[:_MOST_STATES_LISTED]]
    ids = " ".join(identifier("state", name) for name in counts)
    return element("div", *chips, "…" * (len(words) > len(chips)), class_="chips", data_present=ids)


def _choices(possible: list[RunArrow], moves: list[str]) -> Html:
    buttons = [
        button(str(arrow), "run.moves", " ".join([*moves, str(k)]), id=f"choice {k}", data_lights=_ids(arrow))
        for k, arrow in enumerate(possible[:_MOST_CHOICES])
    ]
    more = [tag("small", f"and {len(possible) - len(buttons):,} more")] if len(possible) > len(buttons) else []
    return element("div", *buttons, *more, class_="choices") if buttons else tag("small", "The run is at rest.")


def _history(run: SteppedRun, moves: list[str]) -> Html:
    """Return the latest moves first, each with a way back to it."""
    rows = []
    for row in (row for row in reversed(run.trace.rows) if row.move > run.moves - _MOST_MOVES_LISTED):
        changes = "".join(f", {name} = {after}" for name, (_, after) in row.changes.items())
        back = button(
            f"{row.arrow}{changes}",
            "run.moves",
            " ".join(moves[: row.move]),
            id=None,
            class_="plain",
            title="Go back to here",
        )
        cells = element("td", str(row.move)), element("td", f"{row.time:.6g}"), element("td", back)
        rows.append(element("tr", *cells, data_lights=_ids(row.arrow)))
    return element("table", *rows, class_="history")
