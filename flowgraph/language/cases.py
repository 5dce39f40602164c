"""Design options: each `case` is a named list of settings. They come from the tree alone, before the model is read."""

from dataclasses import dataclass

from flowgraph.errors import ModelError, UsageError, suggest
from flowgraph.language import syntax as sx
from flowgraph.language.names import normal_name
from flowgraph.language.parser import parse
from flowgraph.language.scope import Scope
from flowgraph.language.source import Source

BASE = "base"  # the model as it is written, unless a case has this name or sets nothing


@dataclass(frozen=True, eq=False, repr=False)
class CaseSetting:
    """One `NAME = VALUE` of a case. It is a setting like that of `--set`, but its faults have a place in the file."""

    case: str
    entry: sx.ClauseEntry
    source: Source

    @property
    def value(self) -> sx.Expr:
        assert self.entry.value is not None
        return self.entry.value

    @property
    def scope(self) -> Scope:
        return Scope(self.source)

    def __str__(self) -> str:
        return self.source.written(self.value)

    def __repr__(self) -> str:
        return repr(str(self))


def cases_in(source: Source) -> dict[str, dict[str, CaseSetting]]:
    """Return the settings of each case. The model as it is written is one of them, if there are any.

    >>> cases = cases_in(Source('param n = 1; case "Two" set n = 1 + 1', "m.sfg"))
    >>> list(cases), str(cases["Two"]["n"])
    (['base', 'Two'], '1 + 1')
    """
    cases: dict[str, dict[str, CaseSetting]] = {}
    scope = Scope(source)
    for node in parse(source).statements:
        if isinstance(node, sx.CaseStmt):
            if not (title := node.title.text.strip()):
                raise scope.fault(node.title, "a case needs a name", 'as in: case "Two crews" set crews = 2')
            if title in cases:
                raise scope.fault(node.title, f'the case "{title}" is declared twice', "rename one")
            cases[title] = {}
            for entry in node.settings:
                if (name := normal_name(source.written(entry.name))) in cases[title]:
                    raise scope.fault(entry.name, f"this case sets '{name}' twice", "remove one")
                cases[title][name] = CaseSetting(title, entry, source)
    return {BASE: {}} | cases if cases and all(cases.values()) else cases


def settings_of_case(source: Source, name: str) -> dict[str, CaseSetting]:
    if name in (cases := cases_in(source)):
        return cases[name]
    if faults := parse(source).faults:  # its line may be one of those that cannot be read
        raise ModelError(faults[0].message, faults[0].place, faults[0].hint)
    known = ", ".join(f'"{title}"' for title in cases)
    hint = suggest(name, cases) or (f"it has {known}" if cases else f'add one: case "{name}" set NAME = VALUE')
    raise UsageError(f'the model has no case "{name}"', hint=hint)
