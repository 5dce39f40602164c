"""A model's file and those that it imports, with the blocks and the names that each of them holds."""

import os
import re
import shlex
from collections import Counter
from collections.abc import Container
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path, PurePath

from flowgraph.errors import Fix, LimitError, ModelError, suggest
from flowgraph.expressions.names import canonical, fresh, identifier
from flowgraph.files import StoredFile, as_text
from flowgraph.language import syntax as sx
from flowgraph.language.blocks import TABLES, VALUES, Block, Kinds, declared_in, stem_of
from flowgraph.language.parser import parse
from flowgraph.language.scope import FaultLog, Scope, Written, declared_twice
from flowgraph.language.source import Source

MAX_IMPORT_DEPTH = 30
MAX_IMPORTS = 200
STANDARD = "<standard>"  # the name of the standard blocks' file in messages
STANDARD_PATH = Path(__file__).with_name("standard.sfg")
IMPORTED = Kinds({"param", "let", "dist", "func", "table"})  # beside blocks, which may need any of these


@dataclass(eq=False)
class ModelFile:
    """`scope` is that of its top level, and `declared` has the kinds under each stem there."""

    scope: Scope
    statements: list[sx.Stmt]
    declared: dict[str, set[str]]
    blocks: dict[str, Block] = field(default_factory=dict)
    imports: list["ModelFile"] = field(default_factory=list)
    renamed: dict[str, str] = field(default_factory=dict)  # stems that another file has too, as `library.mu`

    @cached_property
    def layers(self) -> list[list["ModelFile"]]:
        """The file, those that it imports, those that they import, and so on. The standard blocks come last."""
        layers, seen = [[self]], {self}
        while layer := list(dict.fromkeys(x for file in layers[-1] for x in file.imports if x not in seen)):
            layers.append(layer)
            seen.update(layer)
        standard = [file for file in seen - {self} if file.scope.source.file == STANDARD]
        return [*([file for file in layer if file not in standard] for layer in layers), standard]


class Library:
    """All the files of a model. `main` is its own."""

    def __init__(self, source: Source, faults: FaultLog) -> None:
        self._store, self._faults = source.files, faults
        self._imported: dict[str, ModelFile] = {}  # by identity, each after those that it imports
        self._by_source: dict[Source, ModelFile] = {}
        self._names: dict[tuple[ModelFile, str, Kinds], str | None] = {}
        self.slips: list[str] = []
        self.main = self._open(Scope(source), {os.path.realpath(source.file): source.file})
        self._tell_apart()

    @property
    def imported(self) -> list[ModelFile]:
        return list(self._imported.values())

    @property
    def user_sources(self) -> list[Source]:
        """The imported texts, but for the standard blocks."""
        return [file.scope.source for file in self.imported if file.scope.source is not _standard()]

    def sources(self, used: Container[Block]) -> list[Source]:
        """Return the imported texts, and of the standard blocks those that are used."""
        blocks = self._imported[STANDARD].blocks.values() if STANDARD in self._imported else ()
        texts = [block.source.text[block.node.start : block.node.end] for block in blocks if block in used]
        return self.user_sources + ([Source("\n\n".join(texts), STANDARD)] if texts else [])

    def file_of(self, scope: Scope) -> ModelFile:
        """Return the file that holds a text. A setting or a question stands in the model's own."""
        return self._by_source.get(scope.source, self.main)

    def name(self, stem: str, kinds: Kinds, scope: Scope) -> str | None:
        """Return the full stem of what the scope's file or one of its imports declares, if any does."""
        if (key := (file := self.file_of(scope), stem, kinds)) not in self._names:
            holders = ([x for x in layer if self._offers(x, file, stem, kinds)] for layer in file.layers)
            holder = _only(stem, next(filter(None, holders), []))
            self._names[key] = holder.renamed.get(stem, stem) if holder else None
        return self._names[key]

    def _offers(self, holder: ModelFile, asker: ModelFile, stem: str, kinds: Kinds) -> bool:
        return not (kinds if holder is self.main is asker else kinds & IMPORTED).isdisjoint(
            holder.declared.get(stem, ())
        )

    def block(self, name: str, scope: Scope) -> Block | None:
        """Return the block of this name in the scope's file, or else in the nearest of its imports."""
        holders = ([file for file in layer if name in file.blocks] for layer in self.file_of(scope).layers)
        holder = _only(name, next(filter(None, holders), []))
        return holder.blocks[name] if holder else None

    def block_hint(self, name: str) -> str:
        """Return the likely mend for a block that is not known."""
        if any(isinstance(x, sx.BlockStmt) and x.name.text == name for x in parse(_standard()).statements):
            return Fix("it is a standard block, so add: import standard", new="import standard")
        known = [name for file in self._by_source.values() for name in file.blocks]
        return suggest(name, known) or f"define it with: block {name}(...) {{ ... }}, or import its file"

    def statements(self) -> list[sx.Stmt]:
        """Return the outermost statements of all the files, and their blocks."""
        return [
            x for file in self._by_source.values() for x in (*file.statements, *(b.node for b in file.blocks.values()))
        ]

    def _open(self, scope: Scope, underway: dict[str, str]) -> ModelFile:
        """Return a file, once its imports are read. `underway` has the name of each file that led to it."""
        tree = parse(scope.source)
        for fault in map(copy, tree.faults):  # the tree is shared by all readings
            fault.place = fault.place and fault.place.with_notes(*scope.notes())
            self._faults.add(fault)
        others = [node for node in tree.statements if not isinstance(node, sx.BlockStmt | sx.ImportStmt)]
        file = self._by_source[scope.source] = ModelFile(scope, others, declared_in(others))
        for node in tree.statements:
            if isinstance(node, sx.BlockStmt):
                with self._faults.noting(node, scope):
                    _add_block(file, node)
            elif isinstance(node, sx.ImportStmt):
                with self._faults.noting(node.file, scope), self._faults.risking_names():
                    file.imports.append(self._import(node, scope, underway))
        return file

    def _import(self, node: sx.ImportStmt, scope: Scope, underway: dict[str, str]) -> ModelFile:
        if isinstance(node.file, sx.StringExpr):
            if node.file.text == "standard":
                hint: str = Fix("write: import standard", '"standard"', "standard")
                raise scope.fault(node.file, "a name in quotes is a file's", hint)
            stored = self._store.read(node.file.text, scope.source.file)
        elif node.file.text == "standard":
            stored = StoredFile(STANDARD, b"", STANDARD)
        else:
            hint = suggest(node.file.text, ["standard"]) or f'write: import "{node.file.text}.sfg"'
            raise scope.fault(node.file, "'import' takes a file's name in quotes, or the word standard", hint)
        if stored.identity in underway:
            circle = list(underway.values())[list(underway).index(stored.identity) :]
            message = f"the imports go in a circle: {' -> '.join([*circle, circle[0]])}"
            raise scope.fault(node.file, message, "move what they share into a file that imports none of them")
        if stored.identity not in self._imported:
            if len(underway) > MAX_IMPORT_DEPTH:
                raise LimitError(f"imports nest deeper than the limit of {MAX_IMPORT_DEPTH}")
            if len(self._by_source) > MAX_IMPORTS:
                raise LimitError(f"the model imports more files than the limit of {MAX_IMPORTS}")
            source = _standard() if stored.name == STANDARD else _model_in(stored)
            inner = Scope(source, imported_at=Written(node, scope))
            self._imported[stored.identity] = self._open(inner, underway | {stored.identity: stored.name})
        return self._imported[stored.identity]

    def _tell_apart(self) -> None:
        """Put an imported name under that of its file, if another file has it too."""

        def stems(file: ModelFile, kinds: Kinds) -> list[str]:
            return [stem for stem, own in file.declared.items() if not kinds.isdisjoint(own)]

        in_main = stems(self.main, VALUES | TABLES)
        counts = Counter([*in_main, *(stem for file in self.imported for stem in stems(file, IMPORTED))])
        taken = set(self.main.declared)
        for file in self.imported:
            name = file.scope.source.file
            taken.add(prefix := fresh(identifier(canonical(PurePath(name).stem.replace("-", "_"))), taken))
            file.renamed = {stem: f"{prefix}.{stem}" for stem in stems(file, IMPORTED) if counts[stem] > 1}
            for node in sx.statements_in(self.main.statements) if file.renamed else ():
                stem = stem_of(node.name) if isinstance(node, sx.DefineStmt) else ""
                if stem in file.renamed and node.keyword.text != "output" and file.declared[stem] & {"param", "dist"}:
                    message = f"{name} has its own '{stem}', which its blocks go on using"
                    hint = f"that one is {file.renamed[stem]} here and for --set; rename yours if they differ"
                    self.slips.append(self.main.scope.place(node).describe("warning", message, hint))


def _only(name: str, holders: list[ModelFile]) -> ModelFile | None:
    if len(holders) > 1:
        first, second = (file.scope.source.file for file in holders[:2])
        raise ModelError(f"both {first} and {second} declare '{name}'", hint="rename it in one of them")
    return holders[0] if holders else None


def _add_block(file: ModelFile, node: sx.BlockStmt) -> None:
    block, scope = Block(node, file.scope.source), file.scope
    if earlier := file.blocks.get(block.name):
        raise declared_twice(block.name, Written(node.name, scope), Written(earlier.node.name, scope), "as a block")
    for formal in node.formals:
        if block.formals[stem := stem_of(formal.name)] is not formal:
            raise scope.fault(block.formals[stem], "two arguments have the same name", "rename one")
        if formal.name.indices or stem in ("pi", "inf"):
            raise scope.fault(formal.name, "an argument needs a plain name that is no constant's", "rename it")
        if not VALUES.isdisjoint(block.declared.get(stem, ())):
            raise scope.fault(formal.name, f"'{stem}' is an argument, and the block declares it too", "rename one")
    file.blocks[block.name] = block


@lru_cache(maxsize=1)
def _standard() -> Source:
    return Source(STANDARD_PATH.read_text(encoding="utf-8"), STANDARD)


@lru_cache(maxsize=MAX_IMPORTS)  # so that it is parsed once, however often the model is read
def _model_in(file: StoredFile) -> Source:
    """Return an imported text. One that is no model may hold anything, so its fault quotes none of it."""
    suffix = PurePath(file.name).suffix.lower()
    if suffix in (".csv", ".tsv", ".xlsx"):
        raise ModelError(
            f"{file.name} is not a model", hint=f'read its rows with: table NAME = "{PurePath(file.name).name}"'
        )
    source = Source(as_text(file.data, file.name), file.name)
    tree = parse(source)
    heads = r"(block\s+\w+\s*[({]|(param|let|dist|table)\s+\w+\s*=|import\s+(\"|standard))"
    is_model = any(re.match(heads, node.text) if isinstance(node, sx.BrokenStmt) else True for node in tree.statements)
    if tree.faults and not (suffix == ".sfg" and is_model):
        hint = f"if it is meant for one, see why with: flowgraph check {shlex.quote(file.name)}"
        raise ModelError(f"{file.name} is not a model, as its line {tree.faults[0].position[0]} shows", hint=hint)
    return source
