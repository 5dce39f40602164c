"""The source of the routines that a compiled module needs, so that it runs without flowgraph.

A definition needs those whose names it uses, and is carried whole. Each of our modules becomes a function that holds
its summary and its needed definitions. So it keeps a scope of its own, and no name in it can clash with another
module's or with one of the user's.

A module that is read here must import from flowgraph at its top, as `from flowgraph.… import name`, and must not rely
on top-level statements other than definitions and assignments to names.
"""

import ast
import builtins
import inspect
import textwrap
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import cache
from graphlib import TopologicalSorter
from importlib import import_module
from typing import NamedTuple

from flowgraph.codegen.routines import Routine

_LOADER = '''\
def {loader}(define):
    """Run a function that stands for a module, and return its definitions, under names that pickle can find."""
    from builtins import getattr
    from types import SimpleNamespace

    definitions = define()
    for name, value in definitions.items():
        if getattr(value, "__qualname__", None) == f"{{define.__name__}}.<locals>.{{name}}":
            value.__qualname__ = f"{{define.__name__}}.{{name}}"
    return SimpleNamespace(**definitions)'''


class _TopLevel(NamedTuple):
    """A statement that defines or imports a name."""

    name: str
    source: str = ""
    uses: frozenset[str] = frozenset()
    is_import: bool = False
    origin: Routine | None = None  # what an import from flowgraph refers to


def carry(
    routines: Mapping[str, Routine], namespace: str, new_name: Callable[[str], str], shadowed: Collection[str]
) -> str:
    """Return source that makes each routine an attribute of `namespace`.

    `new_name` turns a wish into an unused global name. `shadowed` holds the user's global names, such as `max`.
    """
    modules = _needed(routines.values())
    loader = new_name("_carried")
    scopes = {module: new_name("_" + module.removeprefix("flowgraph.").replace(".", "_")) for module in modules}
    hidden_builtins = {name for name in shadowed if hasattr(builtins, name)}

    def scope(name: str, docstring: str, statements: list[_TopLevel]) -> str:
        used = {"locals"}.union(*(statement.uses for statement in statements))
        imports = [f"from builtins import {builtin}" for builtin in sorted(hidden_builtins & used)]
        imports += [x.source for x in statements if x.is_import and not x.origin]
        imports += [f"{x.name} = {scopes[x.origin.module]}.{x.origin.name}" for x in statements if x.origin]
        own = dict.fromkeys(statement.source for statement in statements if not statement.is_import)
        body = "\n\n".join(filter(None, [docstring, "\n".join(imports), *own, "return locals()"]))
        return f"@{loader}\ndef {name}():\n{textwrap.indent(body, '    ')}"

    entries = [_TopLevel(name, is_import=True, origin=routine) for name, routine in sorted(routines.items())]
    return "\n\n\n".join(
        [
            "# The rest of this file is the numerical routines of flowgraph that the model needs.",
            _LOADER.format(loader=loader),
            *(scope(scopes[module], _read(module)[0], statements) for module, statements in modules.items()),
            scope(namespace, '"""The routines that the functions above call."""', entries),
        ]
    )


def _needed(routines: Iterable[Routine]) -> dict[str, list[_TopLevel]]:
    """Return the statements that the routines need, by module. A module comes after those that it imports."""
    pending, seen = list(routines), set[Routine]()
    while pending:
        if (routine := pending.pop()) not in seen:
            seen.add(routine)
            for statement in (x for x in _read(routine.module)[1] if x.name == routine.name):
                pending += [statement.origin] if statement.origin else []
                pending += [Routine(routine.module, name) for name in statement.uses]
    by_module = {
        module: [statement for statement in _read(module)[1] if Routine(module, statement.name) in seen]
        for module in sorted({routine.module for routine in seen})
    }
    imported = {module: [x.origin.module for x in statements if x.origin] for module, statements in by_module.items()}
    return {module: by_module[module] for module in TopologicalSorter(imported).static_order()}


@cache
def _read(module: str) -> tuple[str, list[_TopLevel]]:
    """Return the first paragraph of a module's docstring, and its statements, each with the comments above it."""
    text = inspect.getsource(import_module(module))
    lines, tree, done = text.splitlines(), ast.parse(text), 0
    statements: list[_TopLevel] = []
    for node in tree.body:
        if isinstance(node, (ast.Import, ast.ImportFrom)):
            statements += _imports(node)
        else:
            source = "\n".join(lines[done : node.end_lineno]).strip("\n")
            statements += [_TopLevel(name, source, frozenset(_names_in([node]))) for name in _defined_by(node)]
        done = node.end_lineno or done
    summary = (ast.get_docstring(tree) or module).partition("\n\n")[0]
    return f'"""{summary}"""', statements


def _imports(node: ast.Import | ast.ImportFrom) -> Iterator[_TopLevel]:
    package = (node.module or "") if isinstance(node, ast.ImportFrom) else ""
    for alias in node.names:
        source = f"{f'from {package} ' if package else ''}import {ast.unparse(alias)}"
        origin = Routine(package, alias.name) if package.startswith("flowgraph") else None
        yield _TopLevel(alias.asname or alias.name.partition(".")[0], source, is_import=True, origin=origin)


def _defined_by(node: ast.stmt) -> list[str]:
    if isinstance(node, (ast.FunctionDef, ast.ClassDef)):
        return [node.name]
    if isinstance(node, ast.AnnAssign):
        return _names_in([node.target])
    return _names_in(node.targets) if isinstance(node, ast.Assign) else []


def _names_in(nodes: Iterable[ast.AST]) -> list[str]:
    return [part.id for node in nodes for part in ast.walk(node) if isinstance(part, ast.Name)]
