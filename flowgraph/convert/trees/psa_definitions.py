"""What Open-PSA files define, and which definition a name means, by the Model Exchange Format 2.0."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from flowgraph.convert.trees.xml_files import XmlElement
from flowgraph.errors import ModelError, suggest

GATE, BASIC, HOUSE, PARAMETER, GROUP = "gate", "basic-event", "house-event", "parameter", "CCF-group"
EVENTS = (GATE, BASIC, HOUSE)

_KINDS = {f"define-{kind}": kind for kind in (*EVENTS, PARAMETER, GROUP)}
_CONTAINERS = ("opsa-mef", "model-data", "define-fault-tree", "define-component")
_REMARKS = ("label", "attributes")
_EVENT_TREES = "event trees", "write each sequence as a gate"
_EXTERNAL = "external functions", "write the value as a parameter"
# Each of these changes results, so none may be skipped.
_NOT_READ = {
    **dict.fromkeys(
        ("define-event-tree", "define-rule", "define-consequence", "define-consequence-group"), _EVENT_TREES
    ),
    **dict.fromkeys(("define-initiating-event", "define-initiating-event-group"), _EVENT_TREES),
    **dict.fromkeys(("test-initiating-event", "test-functional-event"), _EVENT_TREES),
    **dict.fromkeys(("define-extern-library", "define-extern-function", "extern-function"), _EXTERNAL),
    "define-alignment": ("alignments", "remove it, and give each phase's house events their values with --set"),
    "define-substitution": ("substitutions", "remove it, or state it in the gates"),
    "histogram": ("histograms", "tools differ on what its bins mean; write its mean, or another deviate"),
    "include": ("the includes of early drafts", "give both files to convert"),
}


def unexpected(element: XmlElement, role: str, known: Sequence[str] = ()) -> ModelError:
    """Return the fault of an element that cannot be read as the `role` that is due."""
    if element.tag in _NOT_READ:
        what, hint = _NOT_READ[element.tag]
        return element.fault(f"<{element.tag}> changes the results, and convert does not read {what}", hint)
    return element.fault(f"<{element.tag}> is not {role} of Open-PSA", suggest(element.tag, known))


def content_of(element: XmlElement) -> list[XmlElement]:
    """Return the children, without the label and the attributes."""
    if element.text:
        raise element.fault(f"<{element.tag}> cannot hold plain text", 'write a number as <float value="0.01"/>')
    return [child for child in element.children if child.tag not in _REMARKS]


def only_child(element: XmlElement, role: str) -> XmlElement:
    if len(content := content_of(element)) != 1:
        raise element.fault(f"<{element.tag}> must hold one {role}, but holds {len(content)}")
    return content[0]


def label_of(element: XmlElement) -> str:
    return next((child.text for child in element.children if child.tag == "label"), "")


def whole_attribute(element: XmlElement, name: str) -> int:
    if not ((text := element.attribute(name)).isascii() and text.isdigit() and len(text) < 10):
        raise element.fault(f"'{name}' must be a whole number, not '{text}'")
    return int(text)


def truth_of(element: XmlElement) -> bool:
    if (text := element.attribute("value")).lower() not in ("true", "false", "1", "0"):
        raise element.fault(f"the value must be true or false, not '{text}'")
    return text.lower() in ("true", "1")


@dataclass(slots=True, eq=False)
class PsaDefinition:
    """`path` has the names of its containers. A member of a common-cause `group` has no expression of its own."""

    kind: str
    name: str
    path: tuple[str, ...]
    element: XmlElement
    is_private: bool = False
    group: "PsaDefinition | None" = None
    members: list["PsaDefinition"] = field(default_factory=list)


class PsaDefinitions:
    """The definitions of several files. Events share one namespace, and parameters and groups have their own."""

    def __init__(self, roots: Sequence[XmlElement], warn: Callable[[str], None]) -> None:
        self._warn = warn
        self._by_path: dict[tuple[str, ...], PsaDefinition] = {}
        self._public: dict[tuple[str, str], PsaDefinition] = {}
        self.trees: list[XmlElement] = []
        for root in roots:
            if root.tag != "opsa-mef":
                raise root.fault(f"the root of an Open-PSA file is <opsa-mef>, not <{root.tag}>")
            self._read(root, (), False)

    def of_kind(self, kind: str) -> list[PsaDefinition]:
        return [definition for definition in self._by_path.values() if definition.kind == kind]

    def _read(self, element: XmlElement, path: tuple[str, ...], is_private: bool) -> None:
        role = element.attributes.get("role", "private" if is_private else "public").strip()
        if role not in ("private", "public"):
            raise element.fault(f"the role must be private or public, not '{role}'")
        is_private = role == "private"
        if element.tag in _CONTAINERS:
            self.trees += [element] if element.tag == "define-fault-tree" else []
            inner = (*path, element.attribute("name")) if element.tag.startswith("define") else path
            for child in content_of(element):
                self._read(child, inner, is_private)
        elif kind := _KINDS.get(element.tag):
            own = self._define(PsaDefinition(kind, element.attribute("name"), path, element, is_private))
            for members in (child for child in element.children if kind == GROUP and child.tag == "members"):
                for member in content_of(members):
                    name = member.attribute("name")
                    own.members.append(self._define(PsaDefinition(BASIC, name, path, member, is_private, own)))
        else:
            raise unexpected(element, "a definition", [*_KINDS, *_CONTAINERS])

    def _define(self, new: PsaDefinition) -> PsaDefinition:
        space = _namespace(new.kind)
        key = (space, *new.path, new.name)
        if old := self._by_path.get(key) or (None if new.is_private else self._public.get((space, new.name))):
            first = f"the first is in line {old.element.line} of {old.element.source.file}"
            if old.kind != new.kind or old.kind == GROUP or old.group or new.group:
                hint = f"{first}; a common-cause group defines its members" if old.group or new.group else first
                raise new.element.fault(f"'{new.name}' is defined twice", hint)
            message = f"'{new.name}' is defined twice, and this later definition counts"
            self._warn(new.element.place.describe("warning", message, first))
            del self._by_path[space, *old.path, old.name]
            if not old.is_private:
                del self._public[space, old.name]
        self._by_path[key] = new
        if not new.is_private:
            self._public[space, new.name] = new
        return new

    def find(self, reference: XmlElement, path: tuple[str, ...]) -> PsaDefinition:
        """Return what a reference inside these containers means. A basic event needs no definition."""
        name, kind = reference.attribute("name"), reference.attributes.get("type", reference.tag)
        space, steps = _namespace(kind), name.split(".")
        # Its own container comes first, then the public names, then the containers around it.
        found = self._by_path.get((space, *path, *steps)) or self._public.get((space, name))
        for depth in reversed(range(len(path))) if not found else ():
            found = found or self._by_path.get((space, *path[:depth], *steps))
        if found and kind in (found.kind, "event"):
            return found
        if found:
            raise reference.fault(f"'{name}' is a {found.kind.replace('-', ' ')}, not a {kind.replace('-', ' ')}")
        known = [own for key, own in self._by_path.items() if key[0] == space]
        if hidden := next((own for own in known if own.name == name), None):
            raise reference.fault(f"'{name}' is private", f"write {'.'.join((*hidden.path, name))}")
        if kind in (BASIC, "event") and len(steps) == 1:
            return self._define(PsaDefinition(BASIC, name, (), reference))
        hint = suggest(name, (own.name for own in known)) or "if another file defines it, give both to convert"
        raise reference.fault(f"the {kind.replace('-', ' ')} '{name}' is not defined", hint)


def _namespace(kind: str) -> str:
    return kind if kind in (PARAMETER, GROUP) else "event"
