"""Likely slips: text that states a valid model, but hardly the one that was meant. Each rule here is a heuristic."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

import sympy as sp

from flowgraph.errors import Fix, Place
from flowgraph.expressions import Invert, Measure, Question, contains, depends, s, substitute, symbols_in, walk
from flowgraph.expressions.names import list_of
from flowgraph.language.calls import UNRESERVED, built_in_names
from flowgraph.language.declarations import Branch, Declarations, Output, SystemPart, Trigger
from flowgraph.language.hints import NO_UNITS, TIME_UNITS, function_hint
from flowgraph.language.namespace import Namespace
from flowgraph.language.scope import Written
from flowgraph.language.syntax import CallExpr, ChainExpr, RefExpr
from flowgraph.measures import MEASURES, Meaning
from flowgraph.numeric.engines.questions import Watch

_CASE_HINT = "names are case-sensitive: spell them alike if they are one"


def _case_pairs(names: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Yield an earlier and a later name, once for each two stems that differ only in case."""
    spellings: dict[str, str] = {}
    told: set[str] = set()
    for name in names:
        if (first := spellings.setdefault(name.lower(), name)) != name and (stem := list_of(name)) not in told:
            told.add(stem)
            yield first, name


def in_states(model: Declarations, are_declared: bool) -> Iterator[str]:
    """Yield the states of a flat model or of a part, and the events, whose names differ only in case."""
    if not are_declared:
        ends = [(state, branch) for branch in model.branches for state in (branch.source, branch.target)]
        yield from _in_case("states", ends, f"{_CASE_HINT}, or declare both with 'state'")
    for part in model.system.parts.values() if model.system else ():
        yield from _in_case("states", [(state, part) for state in part.states], _CASE_HINT)
    yield from _in_case("events", [(arrow.event, arrow) for arrow in model.arrows if arrow.event], _CASE_HINT)


def _in_case(what: str, mentions: Sequence[tuple[str, Branch | SystemPart]], hint: str) -> Iterator[str]:
    for first, second in _case_pairs(name for name, _ in mentions):
        if place := next(owner.place for name, owner in mentions if name == second):
            yield place.describe("warning", f"the {what} {first} and {second} differ only in case", hint)


def in_symbols(names: Namespace, mentions: Mapping[str, Written[RefExpr]]) -> Iterator[str]:
    """Yield what looks wrong among the undeclared names that are first mentioned here."""
    model = names.declarations
    symbols = [name for name in mentions if name != "t"]
    # Single letters are often told apart by case on purpose, as in `let G = g*h`, or the period T and the time t.
    declared = [d.name for d in names.definitions.values() if d.kind != "output" and len(d.name) > 1]
    known = [symbol.name for symbol in model.parameters if symbol.name not in mentions and symbol.name != "t"]
    uses_s = "S" in mentions and not model.has_clocks and _takes_time(model)
    for first, second in _case_pairs([*declared, *known, *(["s"] if uses_s else []), *symbols]):
        if second in mentions:
            hint = Fix(f"{_CASE_HINT}, or declare them with 'param'", second, first)
            yield mentions[second].place.describe("warning", f"{first} and {second} differ only in case", hint)
    for name in sorted(TIME_UNITS.intersection(symbols)):
        if names.free.get(name) is None and _looks_like_unit(name, place := mentions[name].place, model):
            yield place.describe("warning", f"'{name}' is taken as a symbol, not as a unit", NO_UNITS)


def _looks_like_unit(name: str, place: Place, model: Declarations) -> bool:
    """Whether the name follows a number as a unit does. A single letter, as in `2*h`, needs more of a reason."""
    before = place.text[: place.column - 1]
    number = re.search(r"(?<![\w.])([\d.]+(?:[eE][+-]?\d+)?)\s*([*/])\s*$", before)
    if not number or len(name) > 1:
        return bool(number)
    if number[2] == "/":
        return model.has_clocks or not number[1].isdigit()
    return bool(re.search(r"^\s*dist\b|\b(reliability|cdf|pdf|prob|count|time_in)\(", before))


def in_calls(names: Namespace, calls: Mapping[str, list[Written[CallExpr]]]) -> Iterator[str]:
    """Yield the undeclared functions that look like a product, or like a built-in function or measure."""
    model = names.declarations
    for name, uses in calls.items():
        first = _state_argument(uses[0], names)
        is_reward = name.lower() in MEASURES and MEASURES[name.lower()].has_reward
        if is_reward and not first:
            if name in names.in_branches or name not in MEASURES or not model.has_clocks:
                continue
            hint = f"its argument names no state; if it is a function, declare it with: func {name}"
        elif name.lower() in built_in_names() and name not in ("Gamma", *MEASURES, *UNRESERVED):
            hint = Fix(f"names are case-sensitive: write {name.lower()}(...)", name, name.lower())
        elif (spelling := function_hint(name)) and (name.islower() or len(name) > 2):
            hint = spelling
        elif first:
            hint = f"{first} is a state or an event: ask for a measure of it, such as mean({first}) or reach({first})"
        elif sp.Symbol(name) in model.parameters or name in names.free or all(map(_is_of_sum, uses)):
            hint = f"to multiply, write {name}*(...); if it is a function, declare it with: func {name}"
        else:
            continue
        yield uses[0].place.describe("warning", f"'{name}' is taken as an unknown function", hint)


def _state_argument(call: Written[CallExpr], names: Namespace) -> str | None:
    """Return the call's first argument, if that names a state, a group or an event, and no symbol of the branches."""
    if not (call.node.arguments and isinstance(first := call.node.arguments[0], RefExpr)):
        return None
    if (name := first.stem.text) in ("s", "t") or name in call.scope.local or names.states is None:
        return None
    return name if names.states.knows(name) and sp.Symbol(name) not in names.states.symbols else None


def _is_of_sum(call: Written[CallExpr]) -> bool:
    first, *others = call.node.arguments
    return not others and isinstance(first, ChainExpr) and first.operators[0].text in "+-"


def in_measures(model: Declarations, expr: sp.Expr, place: Place) -> Iterator[str]:
    """Yield the measures in an expression that are unlikely to mean what they seem to."""
    timed = [node for node in walk(expr) if isinstance(node, Measure) and node.kind.watch is not Watch.NODE]
    of_time = [node.question.kind for node in timed if node.question.kind != "reach"]
    if of_time and not model.has_clocks and not _takes_time(model):
        message = f"no step takes any time, since no gain depends on s, so '{of_time[0]}' has no time to measure"
        yield place.describe("warning", message, "a step with probability p that lasts one unit has the gain p*exp(-s)")
    for node in timed:
        question = node.question
        if node.kind.watch is Watch.FIRST and not question.includes_start and (start := _start_within(model, question)):
            message = f"{start} is already in {question.subject}, so '{question.kind}' waits for a new entry"
            measure = "1 - cdf" if node.kind.takes(Meaning.AGE) else question.kind
            call = f"{measure}(inside({question.subject}){', ...' * bool(node.arguments)})"
            hint = f"to count being there at time 0, write {call}; for the return, name its arrows with 'as'"
            if not (node.kind.takes(Meaning.AGE) and node.arguments[-1] != 0):  # at a later age the start is past
                yield place.describe("warning", message, hint)


def in_inverses(expr: sp.Expr, place: Place) -> Iterator[str]:
    """Yield a warning if a constant is inverted, as happens to a transform that is written in p or S."""
    inverses = (node for node in walk(expr) if isinstance(node, Invert))
    if any(node.body != 0 and not depends(node.body, node.variable) for node in inverses):
        message = "what 'invert' takes here does not depend on s, so its inverse is an impulse at time 0, and then 0"
        yield place.describe("warning", message, "write the transform in s; for the response to a step, divide it by s")


def _start_within(model: Declarations, question: Question) -> str | None:
    """Return words for the start, if it is surely one of the question's states."""
    if (system := model.system) is None:
        start = question.origin or model.start
        return f"the start {start}" if start in question.states else None
    if question.condition is None or any(arrow.trigger is Trigger.NOW for arrow in system.arrows):
        return None
    busy = {resource.busy for resource in system.resources.values()}
    values = {symbol: 0 for symbol in system.state_symbols() if symbol not in busy}
    values |= {part.count(part.start): part.copies for part in system.parts.values()}
    values |= {variable.symbol: variable.start for variable in system.variables.values()}
    holds = substitute(question.condition, {symbol: sp.Integer(value) for symbol, value in values.items()})
    return "the start" if holds == 1 else None


def in_arguments(model: Declarations, output: Output, place: Place) -> Iterator[str]:
    """Yield the arguments of an output that stand for a parameter in vain, since its value is built into the graph."""
    if output.expression is not None and contains(output.expression, Measure):
        for name in (x.name for x in output.arguments if x in model.shaping):
            message = f"'{name}' shapes the graph, which the argument of {output.name} does not change"
            yield place.describe("warning", message, f"vary it with --set {name}=..., sweep or optimize")


def unused_definitions(names: Namespace) -> Iterator[str]:
    """Yield a warning for each `param`, `func` or `dist` that is never used, once for each place in the text."""
    used_stems = {list_of(name) for name in names.used}
    seen: set[RefExpr] = set()
    for name, definition in names.definitions.items():
        stem = list_of(name)
        shown, used = (stem, used_stems) if stem in names.declarations.lists else (name, names.used)
        if definition.is_imported or definition.is_argument:
            continue
        if definition.kind in ("param", "func", "dist") and shown not in used and definition.head not in seen:
            seen.add(definition.head)
            yield definition.place.describe("warning", f"'{shown}' is never used", "use it, or remove it")


def _takes_time(model: Declarations) -> bool:
    """Whether a gain depends on s, itself or through a parameter's value."""
    terms = {branch.gain for branch in model.branches if branch.gain is not None}
    return any(s in symbols_in(term) for term in (*terms, *model.values.values()))
