"""One version of a text, and the questions that an editor asks about it."""

from functools import cached_property

from flowgraph.analysis import problems
from flowgraph.analysis.colours import Colour, colours_of
from flowgraph.analysis.completion import Completions, completions_at
from flowgraph.analysis.problems import Problem
from flowgraph.analysis.symbols import SymbolIndex
from flowgraph.errors import FlowgraphError, LimitError
from flowgraph.files import FileStore
from flowgraph.language.source import Source
from flowgraph.solver import Solver
from flowgraph.structure import faults_of, warnings_of


class Analysis:
    """Offsets count the characters of `source.text`, which has no byte order mark and only `\\n` for line ends.

    `solver`, `problems` and `check` work the model out, which may take long, so an editor calls them in a process
    that it can stop. All else takes time in proportion to the text. A store keeps each file that it has read, so give
    each analysis a new one.

    >>> analysis = Analysis("param rate1 = 2\\nup -> down rate rat1")
    >>> [(problem.message, problem.fixes[0].title) for problem in analysis.problems()]
    [("unknown name 'rat1'", 'Change rat1 to rate1')]
    >>> [item.text for item in analysis.completions(len("param rate1 = 2\\nup -> down ")).items]
    ['after', 'now', 'on', 'rate']
    """

    def __init__(self, text: str, file: str = "<model>", files: FileStore | None = None) -> None:
        self.source = Source(text, file, files)

    @cached_property
    def index(self) -> SymbolIndex:
        return SymbolIndex(self.source)

    @cached_property
    def _reading(self) -> Solver | FlowgraphError:
        try:
            return Solver(self.source)
        except FlowgraphError as fault:
            return fault
        except RecursionError:
            return LimitError("the model nests too deeply")

    @property
    def solver(self) -> Solver | None:
        """The model as it was read, unless it has a fault."""
        return self._reading if isinstance(self._reading, Solver) else None

    def problems(self) -> list[Problem]:
        """Return the reader's faults, or if there is none its warnings."""
        if isinstance(read := self._reading, FlowgraphError):
            return self._listed([read, *read.others], [])
        return self._listed([], [*read.model.slips, *read.model.warnings])

    def check(self) -> list[Problem]:
        """Return all that `flowgraph check` finds. Beyond `problems`, it explores the model at its values."""
        if self.solver is None:
            return self.problems()
        try:
            return self._listed(faults_of(self.solver), warnings_of(self.solver.model))
        except FlowgraphError as fault:
            return self._listed([fault], []) + self.problems()

    def _listed(self, faults: list[FlowgraphError], warnings: list[str]) -> list[Problem]:
        found = [problems.of_fault(fault, self.source) for fault in faults]
        found += [problems.of_warning(warning, self.source) for warning in warnings]
        return sorted(dict.fromkeys(found), key=lambda problem: problem.span)

    def colours(self) -> list[Colour]:
        return colours_of(self.source, self.index)

    def completions(self, offset: int) -> Completions:
        return completions_at(self.source, self.index, offset)
