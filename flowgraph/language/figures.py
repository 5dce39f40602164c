"""What a model says about its figure: the places of states, the bends of arrows, and labels."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import sympy as sp

from flowgraph.errors import FlowgraphError, ModelError
from flowgraph.expressions.names import canonical, steps_of
from flowgraph.language import syntax as sx
from flowgraph.language.blocks import VALUES
from flowgraph.language.declarations import Declarations, Position
from flowgraph.language.expressions import Builder
from flowgraph.language.names import joined, member_text, unquote
from flowgraph.language.parser import parse_expression
from flowgraph.language.scope import Scope, Written
from flowgraph.language.source import Source
from flowgraph.language.states import known_hint
from flowgraph.language.tables import Cell

_FARTHEST = 10_000  # units; no viewer shows a picture of this size
_MOST_BEND = 120  # degrees; beyond this, an arrow leaves its state backwards
_DOLLARS = re.compile(r"\$([^$\n]+)\$")
_COMMAND = re.compile(r"\$\\[^$\s]+\$")  # LaTeX such as $\nu$, in which \n breaks no line
_SIGNS = {"**": "^", "≤": "<=", "≥": ">=", "≠": "!="}


def pieces_of(label: str) -> Iterator[tuple[str, sx.Expr | None]]:
    """Yield a label's pieces: plain texts, and what stands between dollars with its tree, if it is an expression.

    >>> [(text, tree is not None) for text, tree in pieces_of("$5 or $q01(s)$")]
    [('$5 or ', False), ('q01(s)', True)]
    """
    done = at = 0
    while match := _DOLLARS.search(label, at):
        at = match.start() + 1
        with suppress(FlowgraphError, RecursionError):
            tree = parse_expression(Source(match[1], "<label>"))
            if "#" not in match[1] and _in_full(tree):
                yield from [(label[done : match.start()], None)] if done < match.start() else []
                yield match[1], tree
                done = at = match.end()
    yield from [(label[done:], None)] if done < len(label) else []


def _in_full(tree: sx.Expr) -> bool:
    """Whether it is a formula, and holds no set, list, text or loop."""
    others = sx.SetExpr | sx.ListExpr | sx.StringExpr | sx.FoldExpr | sx.WeightedArgument
    return not any(isinstance(node, others) for node in sx.nodes_in(tree))


def label_text(builder: Builder, node: sx.StringExpr, scope: Scope) -> str:
    r"""Return a label with a line end for each `\n`, and its formulas spelled as the printer of expressions does."""
    texts = []
    for text, tree in pieces_of(scope.source.text[node.start + 1 : node.end - 1]):
        if tree is None:
            lines = re.sub(rf"{_COMMAND.pattern}|\\.", lambda found: "\n" if found[0] == r"\n" else found[0], text)
            texts.append(unquote(f'"{lines}"'))
        else:
            inner = scope._replace(source=Source(text, scope.source.file))
            texts.append(f"${_spelled(builder, tree, inner, scope)}$")
    return "".join(texts)


def _spelled(builder: Builder, node: sx.Syntax, scope: Scope, names: Scope) -> str:
    """Return an expression in its written order, with what the loops and the block around it give for their names.

    `scope` has its text, and `names` is where it stands. Nothing else is worked out, so a `let` keeps its name.
    """

    def inner(part: sx.Syntax) -> str:
        text, before = _spelled(builder, part, scope, names), scope.source.text[node.start : part.start]
        return f"({text})" if before.rstrip().endswith("(") and not isinstance(node, sx.CallExpr) else text

    match node:
        case sx.RefExpr():
            return _spelled_name(builder, node, scope, names)
        case sx.SignedExpr():
            return node.sign.text + inner(node.operand)
        case sx.NotExpr():
            return f"not {inner(node.operand)}"
        case sx.ChainExpr():
            signs = (_SIGNS.get(word.text, word.text) for word in node.operators)
            spaced = ["", *(sign if sign in "*/^" else f" {sign} " for sign in signs)]
            return "".join(sign + inner(operand) for sign, operand in zip(spaced, node.operands))
        case sx.IfExpr():
            return f"{inner(node.then)} if {inner(node.condition)} else {inner(node.otherwise)}"
        case sx.CallExpr():
            return f"{inner(node.function)}({', '.join(map(inner, node.arguments))})"
        case sx.DrawnArgument():
            return f"{canonical(node.name.text)} ~ {inner(node.law)}"
        case sx.NamedArgument():
            return f"{canonical(node.name.text)} == {inner(node.value)}"
    return scope.source.text[node.start : node.end]


def _spelled_name(builder: Builder, node: sx.RefExpr, scope: Scope, names: Scope) -> str:
    with suppress(ModelError):
        match builder.lookup.value(node, names, VALUES).value:
            case Written(node=given, scope=outer) if _in_full(given):
                text = _spelled(builder, given, outer, outer)
                return f"({text})" if isinstance(given, sx.ChainExpr | sx.SignedExpr | sx.IfExpr) else text
            case sp.Integer() as number:
                return str(number) if number >= 0 else f"({number})"
            case Cell() as cell:
                return cell.text()
    indices = [_spelled_index(builder, index, scope, names) for index in node.indices]
    own = canonical(node.stem.text) + (f"[{', '.join(indices)}]" if indices else "")
    return f"{_spelled_name(builder, node.owner, scope, names)}.{own}" if node.owner else own


def _spelled_index(builder: Builder, node: sx.Expr, scope: Scope, names: Scope) -> str:
    """Return an index as its number if it needs only the loops' variables, and else as it is written."""
    words = [canonical(x.stem.text) for x in sx.nodes_in(node) if isinstance(x, sx.RefExpr)]
    if all(word in names.local for word in words):
        with suppress(ModelError):
            return str(builder.whole(node, scope, "an index"))
    return _spelled(builder, node, scope, names)


def bend_of(builder: Builder, node: sx.Expr, scope: Scope, *, is_loop: bool) -> float:
    """Return an arrow's bend in degrees, or a self-loop's direction."""
    degrees = _number(builder, node, scope, "a bend")
    if not is_loop and abs(degrees) > _MOST_BEND:
        hint = "30 is a gentle curve to the left, and -30 one to the right"
        raise scope.fault(
            node, f"a bend must be from -{_MOST_BEND} to {_MOST_BEND} degrees, but this is {degrees:g}", hint
        )
    return degrees


def _number(builder: Builder, node: sx.Expr, scope: Scope, role: str) -> float:
    """Return a number at the parameters' values. They stay symbols in the results, since a figure shapes none."""
    value = builder.at_defaults(builder.build(node, scope.reading_state(False)), scope)
    if value.free_symbols:
        raise scope.fault(node, f"{role} must be a number, but {min(map(str, value.free_symbols))} has no value")
    if not (value.is_comparable and abs(value) <= _FARTHEST):
        raise scope.fault(node, f"{role} must be a real number from -{_FARTHEST:,} to {_FARTHEST:,}")
    return float(value)


def positions_of(
    builder: Builder, model: Declarations, written: Iterable[Written[sx.PlaceStmt]]
) -> dict[str, Position]:
    """Return the positions of the states. The text around a block has the last word on those of its states.

    The origin of a used block or of a part is placed as a state is, under the key `NAME.`, with which its states start.
    """
    if not (statements := list(written)):
        return {}
    parts = model.system.parts.values() if model.system else ()
    states = dict.fromkeys([*model.states, *(part.count(state).name for part in parts for state in part.states)])
    first_states: dict[str, str] = {}
    for state, steps in ((state, steps_of(state)) for state in states):
        for length in range(1, len(steps)):
            first_states.setdefault(".".join(steps[:length]) + ".", state)

    entries: dict[str, dict[str, Position]] = defaultdict(dict)
    for node, scope in statements:
        with builder.names.faults.noting(node, scope):
            short = builder.lookup.state(node.subject, scope)[0]
            name = joined(scope.part or "", short)
            key = name if name in states else member_text(name) + "."
            if key not in states and key not in first_states:
                known = model.system.parts[scope.part].states if model.system and scope.part else states
                owners = () if scope.part else (owner[:-1] for owner in first_states)
                message = f"cannot place '{short}': there is no such state{', part' * bool(parts)} or used block"
                raise scope.unknown(short, node.subject, message, known_hint(short, [*known, *owners]))
            origin = _origin_of(scope)
            if earlier := entries[origin].get(key):
                is_same = earlier.place == scope.place(node)
                hint = (
                    "in a loop, give it an index" if is_same else f"line {earlier.place.line} places it too; remove one"
                )
                raise scope.fault(node.subject, f"'{short}' is placed twice", hint)
            x, y = (_number(builder, coordinate, scope, "a coordinate") for coordinate in (node.x, node.y))
            entries[origin][key] = Position(x, y, origin, scope.place(node))
    return {key: position for key, position in _resolved(entries, first_states).items() if key in states}


def _origin_of(scope: Scope) -> str:
    """Return the key of the used block or the part in which a statement stands, or "" at the top level."""
    name = joined(scope.part or "", scope.use.states if scope.use and scope.use.part == scope.part else "")
    return name and member_text(name) + "."


def _resolved(entries: dict[str, dict[str, Position]], first_states: dict[str, str]) -> dict[str, Position]:
    """Return each position from the outermost origin to which it is tied. The innermost blocks come first."""
    positions: dict[str, Position] = {}
    tied: dict[str, list[str]] = defaultdict(list)  # the keys that are measured from each origin
    for origin in sorted(entries, key=len, reverse=True):
        own = sorted(entries[origin].items(), key=lambda entry: (entry[0] not in first_states, len(entry[0])))
        for key, new in [(origin, replace(own[0][1], x=0.0, y=0.0)), *own] if own else ():
            if key in first_states and key != origin and key not in positions:  # it has no places of its own
                key = first_states[key]
            if (old := positions.get(key)) is None:
                old, moved = new, []
                tied[origin].append(key)
            elif old.origin != origin:
                moved = tied.pop(old.origin)
                tied[origin] += moved
            else:
                moved = [other for other in tied[origin] if key in first_states and other.startswith(key)]
            for other in moved:
                at = positions[other]
                positions[other] = replace(at, x=at.x + new.x - old.x, y=at.y + new.y - old.y, origin=origin)
            positions[key] = new
    return positions


def coincidences(model: Declarations) -> Iterator[ModelError]:
    """Yield a fault for each state that is placed on another. It stops the figure, but no result."""
    taken: dict[tuple[str, float, float], str] = {}
    for state, at in model.positions.items():
        if (other := taken.setdefault((at.origin, round(at.x, 2), round(at.y, 2)), state)) != state:
            yield ModelError(f"{other} and {state} are both placed at ({at.x:g}, {at.y:g})", at.place, "move one")
