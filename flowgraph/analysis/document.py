"""One version of a text, and the questions that an editor asks about it."""

from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property

from flowgraph.analysis import problems
from flowgraph.analysis.colours import Colour, colours_of
from flowgraph.analysis.completion import Completions, completions_at
from flowgraph.analysis.hover import Hover, hover_at, values_of
from flowgraph.analysis.indexing import index_of
from flowgraph.analysis.outline import OutlineItem, outline_of
from flowgraph.analysis.problems import Problem
from flowgraph.analysis.references import mentions_of
from flowgraph.analysis.renaming import renamable, renamed
from flowgraph.analysis.spans import Edit, TextSpan
from flowgraph.analysis.symbols import Symbol, SymbolIndex
from flowgraph.errors import FlowgraphError, LimitError
from flowgraph.files import FileStore
from flowgraph.language import syntax as sx
from flowgraph.language.imports import STANDARD
from flowgraph.language.parser import parse
from flowgraph.language.source import Source
from flowgraph.solver import Solver
from flowgraph.structure import faults_of, warnings_of


class Analysis:
    """Offsets count the characters of `source.text`, which has no byte order mark and only `\\n` for line ends.

    `solver`, `problems`, `check`, `values` and `rename` work the model out, which may take long, so an editor calls
    them in a process that it can stop. All else takes time in proportion to the text. A store keeps each file that it
    has read, so give each analysis a new one.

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
        return index_of(self.source)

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
        model = self.solver.model if self.solver else None
        if model and not (model.states or model.system or model.outputs):  # its names are for those who import it
            warnings = [warning for warning in warnings if warning not in model.warnings]
        found = [problems.of_fault(fault, self.source) for fault in faults]
        found += [problems.of_warning(warning, self.source) for warning in warnings]
        return sorted(dict.fromkeys(found), key=lambda problem: problem.span)

    def colours(self) -> list[Colour]:
        return colours_of(self.source, self.index)

    def completions(self, offset: int) -> Completions:
        return completions_at(self.source, self.index, offset)

    def outline(self) -> list[OutlineItem]:
        return outline_of(parse(self.source).statements, self.source)

    def hover(self, offset: int) -> Hover | None:
        return hover_at(self.source, self.index, offset)

    def symbols_at(self, offset: int) -> list[Symbol]:
        """Return what the name at an offset means. In a block, it means one thing for each use."""
        span = self.index.name_at(self.source.file, offset)
        return self.index.meanings.get(span, []) if span else []

    def values(self, offset: int) -> list[str]:
        """Return lines such as `rho = 0.25` for the name at an offset. A faulty model has none."""
        symbols = self.symbols_at(offset)
        return values_of(symbols, self.solver) if symbols and self.solver else []

    def definitions(self, offset: int) -> list[TextSpan]:
        """Return where the name at an offset is declared, or the start of the file that is named there."""
        for node in sx.statements_in(parse(self.source).statements):
            if isinstance(node, sx.ImportStmt | sx.TableStmt) and node.file.start <= offset <= node.file.end:
                if isinstance(node.file, sx.Word):
                    return [TextSpan(STANDARD, 0, 0)] if node.file.text == "standard" else []
                with suppress(FlowgraphError):
                    return [TextSpan(self.source.files.read(node.file.text, self.source.file).name, 0, 0)]
        here = TextSpan(self.source.file, offset + 1, offset + 1)
        return list(dict.fromkeys(span for symbol in self.symbols_at(offset) for span in symbol.defined_at(here)))

    def references(self, offset: int, others: Iterable[str] = ()) -> list[TextSpan]:
        """Return all the mentions of the name at an offset, which name their files by real paths.

        `others` are the paths of models that may import it.
        """
        span = self.index.name_at(self.source.file, offset)
        return mentions_of(span, self.index, others).spans if span and span in self.index.meanings else []

    def renamable(self, offset: int) -> TextSpan:
        """Return the name at an offset, or raise a `UsageError` that says why there is none to rename."""
        return renamable(self.index, offset)

    def rename(self, offset: int, name: str, others: Iterable[str] = ()) -> list[Edit]:
        """Return the edits of all its references, or raise a `UsageError` if a model would not stay the same."""
        return renamed(self.index, offset, name, others)
