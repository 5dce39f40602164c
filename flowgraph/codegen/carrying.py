"""The source of the routines that a compiled module needs, so that it runs without flowgraph.

Each of our modules becomes a function that holds its docstring and those of its definitions that are used. So every
module keeps a scope of its own, and no name in it can clash with another module's or with one of the user's.
"""

import builtins
import io
import re
import textwrap
import tokenize
from collections.abc import Callable, Collection, Mapping

from flowgraph.codegen.needed import Carried, needed, source_of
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


def carried(
    routines: Mapping[str, Routine],
    namespace: str,
    new_name: Callable[[str], str],
    shadowed: Collection[str],
    caller: str,
) -> str:
    """Return source that makes each routine an attribute of `namespace`.

    `new_name` turns a wish into an unused global name. `shadowed` holds the user's global names, such as `max`.
    `caller` is the code that uses the routines.
    """
    modules = needed(routines.values(), re.findall(r"\.(\w+)", caller))
    loader = new_name("_carried")
    scopes = {module: new_name("_" + module.removeprefix("flowgraph.").replace(".", "_")) for module in modules}
    hidden_builtins = {name for name in shadowed if hasattr(builtins, name)}

    def scope(name: str, docstring: str, named: list[tuple[str, Carried]]) -> str:
        used = {"locals"}.union(*(definition.uses for _, definition in named))
        imports = [f"from builtins import {builtin}" for builtin in sorted(hidden_builtins & used)]
        imports += [d.source for _, d in named if d.is_import and not d.origin]
        imports += [f"{alias} = {scopes[d.origin.module]}.{d.origin.name}" for alias, d in named if d.origin]
        own = dict.fromkeys(definition.source for _, definition in named if not definition.is_import)
        body = "\n\n".join(filter(None, [docstring, "\n".join(imports), *own, "return locals()"]))
        return f"@{loader}\ndef {name}():\n{textwrap.indent(body, '    ')}"

    entries = [(name, Carried((), is_import=True, origin=routine)) for name, routine in sorted(routines.items())]
    return "\n\n\n".join(
        [
            "# The rest of this file is the numerical routines of flowgraph that the model needs.",
            _LOADER.format(loader=loader),
            *(scope(scopes[module], source_of(module).docstring, named) for module, named in modules.items()),
            scope(namespace, '"""The routines that the functions above call."""', entries),
        ]
    )


def pasted(
    routines: Mapping[Routine, str],
    new_name: Callable[[str], str],
    libraries: Mapping[str, str],
    shadowed: Collection[str],
) -> tuple[list[str], str]:
    """Return imports and definitions that put small routines at the top level of a module, under the names given.

    Whatever else they use gets a `new_name`, or its name in `libraries`, so that it clashes with none of the user's.
    """
    names, imports, sources = dict(routines), list[str](), list[str]()
    outside: dict[str, str] = {}

    def imported(name: str, statement: str) -> str:
        if name not in outside:
            outside[name] = libraries[name] if name in libraries else new_name(name)
            if name not in libraries:
                imports.append(statement if outside[name] == name else f"{statement} as {outside[name]}")
        return outside[name]

    for module, named in needed(routines, ()).items():
        renamed = {}
        for name, definition in named:
            if definition.is_import:
                renamed[name] = names[definition.origin] if definition.origin else imported(name, definition.source)
            else:
                routine = Routine(module, name)
                renamed[name] = names[routine] = names.get(routine) or new_name("_" + name.lstrip("_"))
        for name in sorted({name for _, definition in named for name in definition.uses}):
            if name in shadowed and hasattr(builtins, name):
                renamed[name] = imported(name, f"from builtins import {name}")
        sources += dict.fromkeys(_with_names(d.source, renamed) for _, d in named if not d.is_import)
    # One blank line between definitions, as in a carried module, and none between constants
    return imports, re.sub(r"^(_\w.*)\n\n(?=_)", r"\1\n", "\n\n".join(sources), flags=re.MULTILINE)


def _with_names(source: str, renamed: Mapping[str, str]) -> str:
    """Rename the global names in a definition, and leave its layout and its comments as they are."""
    lines, before = source.splitlines(), ""
    changes = []
    for token in tokenize.generate_tokens(io.StringIO(source).readline):
        is_method = before == "def" and token.line.startswith(" ")
        if token.type == tokenize.NAME and token.string in renamed and before != "." and not is_method:
            changes.append(token)
        before = token.string
    for _, name, (row, start), (_, end), _ in reversed(changes):
        lines[row - 1] = lines[row - 1][:start] + renamed[name] + lines[row - 1][end:]
    return re.sub(r"  # type: ignore\S*", "", "\n".join(lines))
