"""Where a node of the tree stands, and the faults that are found there."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Generic, NamedTuple, TypeVar

import sympy as sp

from flowgraph.errors import FlowgraphError, LimitError, ModelError, Place
from flowgraph.expressions.names import canonical, steps_of
from flowgraph.language import syntax as sx
from flowgraph.language.blocks import Block, Kinds, names_in, stem_of
from flowgraph.language.hints import misspelling
from flowgraph.language.parser import MAX_FAULTS
from flowgraph.language.source import Source
from flowgraph.language.syntax import Syntax
from flowgraph.language.tables import Cell, TableRow

Turn = tuple[int, ...]  # one turn of a loop, by its position in the unrolled file
N = TypeVar("N", bound=Syntax, covariant=True)

_DECLARING = {"model", "param", "func", "let", "output", "dist", "group", "var", "resource", "table"}
_WITHOUT_ARROWS = _DECLARING | {"case", "require", "note"}
_DEFINED = re.compile(r"^\w+\s+(\w+)|\b(\w+)\s*[=~](?!=)")  # the names that a broken statement seems to give a value


class UnknownName(ModelError):
    """A fault that a statement which declares one of `names` might mend."""

    names: Collection[str] = ()


class NeedsNumber(UnknownName):
    """A loop bound, an index or a condition uses symbols that have no value."""


@dataclass(eq=False)
class Use:
    """A block as one `use` or `part` takes it. Its declarations, events and states each stand under a name, or ""."""

    name: str
    block: Block
    site: "Written[sx.UseStmt | sx.PartStmt]"
    events: str
    states: str
    part: str | None  # in which the block's statements stand
    arguments: dict[str, "Written[sx.Expr]"] = field(default_factory=dict)
    laws: set[str] = field(default_factory=set)  # the arguments that have become distributions of its own
    parameters: set[str] = field(default_factory=set)  # and those that a setting has made parameters
    hidden: str = ""  # the argument whose default is being read, so that `mu = mu` takes the one outside

    @property
    def scope(self) -> "Scope":
        """That of the block's statements."""
        return Scope(self.block.source, turns=self.site.scope.turns, part=self.part, use=self)

    def declares(self, stem: str, kinds: Kinds) -> bool:
        if stem == self.hidden and stem in self.arguments:
            return False
        is_own = ("dist" in kinds and stem in self.laws) or ("param" in kinds and stem in self.parameters)
        return is_own or not kinds.isdisjoint(self.block.declared.get(stem, ()))

    def given(self, stem: str) -> "Written[sx.Expr] | None":
        is_own = stem in self.laws or stem in self.parameters
        return None if is_own or stem == self.hidden else self.arguments.get(stem)

    def chain(self) -> Iterator["Use"]:
        """Yield this use, and those in whose blocks it stands."""
        use: Use | None = self
        while use:
            yield use
            use = use.site.scope.use


class Scope(NamedTuple):
    """The text that an expression comes from, and the loop variables and arguments that it sees."""

    source: Source
    local: Mapping[str, sp.Expr] = {}
    rows: Mapping[str, TableRow] = {}  # the variables of loops over tables
    turns: tuple[Turn, ...] = ()  # of the loops around it, the innermost last
    part: str | None = None  # in whose braces it stands
    reads_state: bool = False  # it is evaluated in a state, as a reward is, so names of states and groups come first
    use: Use | None = None  # of the block in which it stands
    imported_at: "Written[sx.ImportStmt] | None" = None  # for the top level of an imported file

    def binding(self, names: Mapping[str, sp.Expr]) -> "Scope":
        rows = self.rows and {name: row for name, row in self.rows.items() if name not in names}
        return self._replace(local={**self.local, **names}, rows=rows)

    def binding_row(self, name: str, row: TableRow) -> "Scope":
        local = self.local and {other: value for other, value in self.local.items() if other != name}
        return self._replace(local=local, rows={**self.rows, name: row})

    def in_turn(self, turn: Turn) -> "Scope":
        return self._replace(turns=(*self.turns, turn))

    def reading_state(self, reads_state: bool = True) -> "Scope":
        return self if reads_state == self.reads_state else self._replace(reads_state=reads_state)

    def place(self, node: Syntax, about: Syntax | None = None) -> Place:
        """Return the node's place, with notes on the cells that it or `about` reads, and on what led here."""
        place = self.source.place(node.start, node.end)
        if not (self.use or self.rows or self.imported_at):
            return place
        return place.with_notes(*self._cell_notes(about or node), *self.notes())

    def notes(self) -> Iterator[tuple[str, Place]]:
        """Yield the lines that use the block in which this stands, and those that import its file."""
        scope = self
        while step := scope.use.site if scope.use else scope.imported_at:
            what = (
                f"in the block {scope.use.block.name}, used here as {scope.use.name}" if scope.use else "imported here"
            )
            yield what, step.scope.source.place(step.node.start, step.node.end)
            scope = step.scope

    def _cell_notes(self, node: Syntax) -> list[tuple[str, Place]]:
        scopes = [self, *(use.site.scope for use in (self.use.chain() if self.use else ()))]
        if not (rows := next((scope.rows for scope in scopes if scope.rows), None)):
            return []
        if found := list(dict.fromkeys(cell.field for cell in self.cells_in(node))):
            return [(f"with {' and '.join(cell.where for cell in found)}", found[0].place)]
        row = [*rows.values()][-1]
        return [("for this row", row.table.rows[row.number][0].place)]

    def cells_in(self, node: Syntax) -> Iterator[Cell]:
        """Yield the cells that an expression names, itself or by its block's arguments."""
        for stem, column in names_in(node):
            scope: Scope = self
            while scope.use and stem not in scope.rows and stem != scope.use.hidden:
                if not (given := scope.use.arguments.get(stem)):
                    scope = scope.use.site.scope
                elif column and isinstance(given.node, sx.RefExpr):
                    stem, scope = stem_of(given.node), given.scope
                else:
                    is_default = given.scope.use is not None and given.scope.use.hidden
                    yield from () if is_default else given.scope.cells_in(given.node)
                    break
            if column and (row := scope.rows.get(stem)):
                with suppress(ModelError):
                    yield Cell(row.table, row.number, row.table.column(column))

    def fault(self, node: Syntax, message: str, hint: str | None = None) -> ModelError:
        return ModelError(message, self.place(node), hint)

    def unknown(self, name: str, node: Syntax, message: str, hint: str | None) -> UnknownName:
        """Return the fault that nothing of the right kind has this name."""
        error = UnknownName(message, self.place(node), hint)
        error.names = (name,)
        return error

    @contextmanager
    def reading(self, node: Syntax, note: str) -> Iterator[None]:
        """Add this place as a note to a fault that lies elsewhere, in a cell or in an argument that is read here."""
        try:
            yield
        except ModelError as error:
            own = self.source.place(node.start, node.end)
            if error.place is None:
                error.place = self.place(node)
            elif error.place != own and own not in (place for _, place in error.place.notes):
                outer = [(note, own), *self.notes()]
                error.place = replace(error.place, notes=(*(x for x in error.place.notes if x not in outer), *outer))
            raise

    @contextmanager
    def at(self, node: Syntax) -> Iterator[None]:
        """Give this place to any fault that has none."""
        try:
            yield
        except FlowgraphError as error:
            error.place = error.place or self.place(node)
            raise
        except RecursionError:
            raise LimitError("this expression nests too deeply", self.place(node)) from None


class Written(NamedTuple, Generic[N]):
    """A node in its scope. In a loop, one node has a scope for each turn."""

    node: N
    scope: Scope

    @property
    def place(self) -> Place:
        return self.scope.place(self.node)


def refuse_constant(name: str, node: Syntax, scope: Scope) -> None:
    if name in ("pi", "inf"):
        raise scope.fault(node, f"'{name}' is a constant", f"choose another name, such as {name}0")


def declared_twice(name: str, later: Written, earlier: Written, how: str) -> ModelError:
    """Return the fault of a second declaration. If the rows of a table repeat a name, raise it at the cell."""
    if earlier.node is later.node:
        for old, new in zip(earlier.scope.cells_in(earlier.node), later.scope.cells_in(later.node)):
            if old != new:
                hint = f"{old.field.where} has the same; give each row a name of its own"
                with later.scope.reading(later.node, "declared here"):
                    raise new.field.fault(f"'{name}' is declared twice", hint)
    file = f" of {earlier.place.file}" if earlier.place.file != later.place.file else ""
    hint = f"line {earlier.place.line}{file} declares it {how}; rename one"
    hint = "in a loop, give it an index" if earlier.node is later.node else hint
    return ModelError(f"'{name}' is declared twice", later.place, hint)


class TooManyFaults(Exception):
    """Ends the reading early."""


class FaultLog:
    """Collects a model's faults, so that the reading can go on after each.

    A faulty statement is dropped, and so is every fault that only says that a name which it declares is unknown.
    """

    def __init__(self) -> None:
        self.lacks_arrows = False  # an arrow may be dropped, so the others cannot be checked against each other
        self.lost_values: set[str] = set()  # the names of dropped definitions, which must not pass for free symbols
        self._lost_words: set[str] = set()  # those of all the names that dropped statements may declare
        self._lacks_numbers = False  # a dropped statement may name states by a loop's variable
        self._lacks_names = False  # an import has failed, which may have held any name
        self._dropped: set[Syntax] = set()
        self._faults: dict[Place | None, FlowgraphError] = {}
        self._count = 0  # of those that did not seem to follow from others
        self._repeats = 0  # of a fault in further rows or uses, each of which costs a search for its hint

    def __bool__(self) -> bool:
        return bool(self._faults)

    def add(self, *faults: FlowgraphError) -> None:
        for fault in faults:
            if fault.place not in self._faults:
                self._faults[fault.place] = fault
                self._count += not self._follows(fault)
            elif fault.place and fault.place.notes:
                self._repeats += 1
        if max(self._count, self._repeats) > MAX_FAULTS:
            raise TooManyFaults

    @contextmanager
    def noting(self, node: Syntax, scope: Scope) -> Iterator[None]:
        """Note a fault in the reading of this node, and drop the node."""
        try:
            with scope.at(node):
                yield
        except ModelError as error:
            self.drop(node, scope, error)

    @contextmanager
    def risking_names(self) -> Iterator[None]:
        """After a fault in here, no unknown name is worth telling."""
        try:
            yield
        except ModelError:
            self._lacks_names = True
            raise

    def drop(self, node: Syntax, scope: Scope, *faults: FlowgraphError) -> None:
        """Note that the model goes without this node, because of these faults."""
        for inner in () if node in self._dropped else sx.nodes_in(node):
            self._lost_words.update(*map(_words, [scope.part or "", *_declared_by(inner)]))
            self._lacks_numbers |= bool(scope.local) or isinstance(inner, sx.ForStmt)
            self.lacks_arrows |= isinstance(inner, sx.ArrowStmt | sx.ValueClause | sx.NamesClause | sx.UseStmt)
            if isinstance(inner, sx.BrokenStmt):
                self.lacks_arrows |= inner.keyword.text not in _WITHOUT_ARROWS
                self._lacks_numbers |= bool(inner.body)
                if "->" not in inner.text and "→" not in inner.text:
                    self.lost_values.update(canonical(a or b) for a, b in _DEFINED.findall(inner.text))
            elif isinstance(inner, sx.DefineStmt | sx.VarStmt):
                self.lost_values.add(canonical(inner.name.stem.text))
        self._dropped.add(node)
        self.add(*faults)

    def in_order(self) -> list[FlowgraphError]:
        """Return the faults by their places, without those that follow from others."""
        own = [fault for fault in self._faults.values() if not self._follows(fault)] or self._faults.values()
        for fault in own:  # the name that was meant may be one that is dropped
            if type(fault) is UnknownName:
                fault.hint = misspelling(min(fault.names), sorted(self.lost_values - {*fault.names})) or fault.hint
        faults = sorted(own, key=lambda fault: fault.position)
        if len(faults) > MAX_FAULTS:
            faults[MAX_FAULTS:] = [ModelError(f"there are more faults than these {MAX_FAULTS}")]
        return faults

    def _follows(self, fault: FlowgraphError) -> bool:
        """Whether the fault only misses a name that a dropped statement may declare."""
        names = fault.names if isinstance(fault, UnknownName) else ()
        stems = [step.partition("[")[0] for name in names for step in steps_of(name)]
        if stems and self._lacks_names:
            return True
        return any(_words(x) <= self._lost_words or (self._lacks_numbers and x.lstrip("-").isdigit()) for x in stems)


def _words(text: str) -> set[str]:
    return set(map(canonical, re.findall(r"\w+", text) or [text]))


def _declared_by(node: Syntax) -> list[str]:
    """Return texts that hold the names which a node declares, not counting the nodes below it."""
    names: list[Syntax] = []
    if isinstance(node, sx.BrokenStmt):
        return [node.text]
    if isinstance(node, sx.Stmt) and hasattr(node, "name"):
        names = [node.name] if node.keyword.text != "start" else []
    elif isinstance(node, sx.ArrowStmt):
        names = [*node.ends]
    elif isinstance(node, sx.ValueClause) and node.keyword.text == "as":
        names = [node.value]
    heads = (name.stem if isinstance(name, sx.RefExpr) else name for name in names)
    return [head.text for head in heads if isinstance(head, sx.Word | sx.StringExpr | sx.NumberExpr)]
