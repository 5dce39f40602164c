"""The definitions that some routines need, read from the source of flowgraph.

A definition needs those whose names it uses. A class keeps only the methods whose names the needed code uses anywhere
as an attribute or as a string, whatever the object is. So a module for the long run has no methods for curves.

A module that is read here must import from flowgraph at its top, as `from flowgraph.… import name`, and must not rely
on top-level statements other than definitions and assignments to names.
"""

import ast
import inspect
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cache
from graphlib import TopologicalSorter
from importlib import import_module
from typing import NamedTuple

from flowgraph.codegen.routines import Routine


class _Piece(NamedTuple):
    """Some lines of a definition: all of it, or a class's heading or one of its statements."""

    source: str
    names: frozenset[str] = frozenset()
    attributes: frozenset[str] = frozenset()
    method: str | None = None  # if given, the piece is needed only where this attribute is used


class Carried(NamedTuple):
    pieces: Sequence[_Piece]
    is_import: bool = False
    origin: Routine | None = None  # what an import from flowgraph refers to

    @property
    def source(self) -> str:
        return "\n".join(piece.source for piece in self.pieces).strip("\n")

    @property
    def uses(self) -> set[str]:
        return set().union(*(piece.names for piece in self.pieces))

    def keeping(self, attributes: Collection[str]) -> "Carried":
        kept = [piece for piece in self.pieces if piece.method is None or piece.method in attributes]
        return self._replace(pieces=[*kept, _Piece("    pass")] if len(kept) == 1 < len(self.pieces) else kept)


class ModuleSource(NamedTuple):
    docstring: str
    definitions: dict[str, list[Carried]]  # an overloaded function has several


def _imports(node: ast.Import | ast.ImportFrom) -> Iterable[tuple[str, Carried]]:
    package = (node.module or "") if isinstance(node, ast.ImportFrom) else ""
    for alias in node.names:
        statement = f"{f'from {package} ' if package else ''}import {ast.unparse(alias)}"
        origin = Routine(package, alias.name) if package.startswith("flowgraph") else None
        yield alias.asname or alias.name.partition(".")[0], Carried([_Piece(statement)], True, origin)


def _defined_by(node: ast.stmt) -> list[str]:
    if isinstance(node, (ast.FunctionDef, ast.ClassDef)):
        return [node.name]
    targets = node.targets if isinstance(node, ast.Assign) else [node.target] if isinstance(node, ast.AnnAssign) else []
    return [part.id for target in targets for part in ast.walk(target) if isinstance(part, ast.Name)]


def _piece(lines: Sequence[str], nodes: Iterable[ast.AST], method: str | None = None) -> _Piece:
    parts = [part for node in nodes for part in ast.walk(node)]
    attributes = {part.attr for part in parts if isinstance(part, ast.Attribute)}
    attributes |= {part.value for part in parts if isinstance(part, ast.Constant) and isinstance(part.value, str)}
    names = frozenset(part.id for part in parts if isinstance(part, ast.Name))
    return _Piece("\n".join(lines), names, frozenset(attributes), method)


def _pieces(node: ast.stmt, lines: Sequence[str], done: int) -> Iterator[_Piece]:
    """Each piece takes along the comments between it and the line that was `done` before it."""
    if not isinstance(node, ast.ClassDef):
        yield _piece(lines[done : node.end_lineno], [node])
        return
    heading = [*node.decorator_list, *node.bases, *node.keywords]
    end = next(k for k in range(node.lineno, len(lines) + 1) if lines[k - 1].partition("#")[0].rstrip().endswith(":"))
    yield _piece(lines[done:end], heading)
    aliased = _piece([], [x for x in node.body if not isinstance(x, ast.FunctionDef)]).names
    for statement in node.body:
        name = statement.name if isinstance(statement, ast.FunctionDef) else "__"
        start, end = end, statement.end_lineno or end
        yield _piece(lines[start:end], [statement], None if name.startswith("__") or name in aliased else name)


@cache
def source_of(module: str) -> ModuleSource:
    text = inspect.getsource(import_module(module))
    lines, tree = text.splitlines(), ast.parse(text)
    docstring = ast.get_source_segment(text, tree.body[0]) if ast.get_docstring(tree) else None
    definitions: dict[str, list[Carried]] = {}
    done = 0
    for node in tree.body:
        if isinstance(node, (ast.Import, ast.ImportFrom)):
            found = list(_imports(node))
        else:
            found = [(name, Carried(list(_pieces(node, lines, done)))) for name in _defined_by(node)]
        for name, definition in found:
            definitions.setdefault(name, []).append(definition)
        done = node.end_lineno or done
    return ModuleSource(docstring or "", definitions)


def _reached(routines: Iterable[Routine], attributes: set[str]) -> set[Routine]:
    """Return the definitions that the routines lead to, and add to the attributes those that they use."""
    pending, seen = list(routines), set[Routine]()
    while pending:
        if (routine := pending.pop()) not in seen:
            seen.add(routine)
            definitions = source_of(routine.module).definitions
            for definition in (whole.keeping(attributes) for whole in definitions[routine.name]):
                attributes.update(*(piece.attributes for piece in definition.pieces))
                pending += [definition.origin] if definition.origin else []
                pending += [Routine(routine.module, name) for name in definition.uses if name in definitions]
    return seen


def needed(routines: Collection[Routine], used: Iterable[str]) -> dict[str, list[tuple[str, Carried]]]:
    """Return the named definitions that the routines need, by module. A module comes after those that it imports.

    `used` holds the attributes that the caller's own code uses.
    """
    attributes, count = set(used), -1
    while count < len(attributes):
        count, seen = len(attributes), _reached(routines, attributes)
    by_module = {
        module: [
            (name, definition.keeping(attributes))
            for name, definitions in source_of(module).definitions.items()
            if Routine(module, name) in seen
            for definition in definitions
        ]
        for module in sorted({routine.module for routine in seen})
    }
    imported = {module: [d.origin.module for _, d in named if d.origin] for module, named in by_module.items()}
    return {module: by_module[module] for module in TopologicalSorter(imported).static_order()}
