"""Saying in the user's words what the parser stumbled on."""

import re
import unicodedata
from typing import NamedTuple

from lark import UnexpectedCharacters, UnexpectedInput

from flowgraph.errors import Fix, ModelError, suggest
from flowgraph.expressions.functions import FUNCTIONS
from flowgraph.expressions.names import canonical
from flowgraph.language.hints import NO_UNITS, TIME_UNITS, comma_in_number
from flowgraph.language.source import Scanner

STATEMENTS = {
    "model": 'model "Title"',
    "param": 'param a, b = 0.1 "what it is", or if it is uncertain: param c ~ uniform(low=1, high=2)',
    "func": "func q01, q02",
    "let": "let rho = a/b",
    "output": "output T = gain(a, b)",
    "dist": "dist F = weibull(shape=2, scale=100)",
    "state": 'state s0 "operating", s1',
    "start": "start s0",
    "group": "group down = {s1, s2}",
    "part": "part pump times 3 { up -> down rate 0.01 }, or from a block: part pump = unit(...)",
    "var": "var stock = 2, or with a range: var stock = 2 in 0..5",
    "resource": "resource crew = 2, or with 'by priority' after it",
    "rule": "rule rate EXPR, rule after CLOCK or rule now, and then: when CONDITION set x = x + 1 as EVENT",
    "for": "for i in 1..n { ... }, or over a table: for u in units { ... }",
    "block": "block unit(life, mttr = 24) { ... }",
    "use": "use amp = two_port(0.1, 0.7, S21=4, S22=0)",
    "import": 'import "units.sfg", or: import standard',
    "table": 'table units = "plant.csv", or: table units = "plant.xlsx" sheet "Pumps"',
    "case": 'case "Two crews" set crews = 2, spares = 4',
    "require": 'require U < 1e-3 "why it must hold"',
    "note": 'note "Repairs are as good as new."',
    "place": "place a at (0, 1), b at (2, 1)",
    "if": "if i < n { ... }",
}
_OPTIONS = ("with", "speed", "restart", "as", "keep", "when", "set", "needs", "label", "bend")
_KEYWORDS = ("rate", "after", *_OPTIONS, "for", "in", "if", "and", "or", "else")
_ARROW_FORMS = (
    "write a -> b : GAIN, a -> b rate EXPR or a -> b after CLOCK; in a part, also a -> b now or a -> b on EVENT"
)
_REF = r"\w+(\[[^]]*\])?"
_LOOK_AHEAD = 80  # characters after the fault that may tell what was meant
_MENDS = {
    "∞": Fix("write inf", "∞", "inf"),
    "√": "write sqrt(x)",
    "²": Fix("write ^2", "²", "^2"),
    "³": Fix("write ^3", "³", "^3"),
    "%": "write 0.05 for 5%; comments start with #, and a remainder is mod(a, b)",
    "'": "text goes in double quotes, and a name cannot hold a prime",
    "!": "write factorial(n), or 'not' or != in a condition",
    "?": "write A if CONDITION else B",
    "°": "angles are in radians: write 30*pi/180 for 30°",
    "&": "write 'and'",
    "|": "write abs(x), or 'or' in a condition",
    "\\": "a statement continues on the next line inside an open bracket",
}


class _Mend(NamedTuple):
    message: str
    hint: str | None
    shift: int = 0  # how far the caret moves from where the parser stopped


class _Stop(NamedTuple):
    """Where the parser stopped: the statement's text on both sides, the token, and the terminals that were due."""

    before: str
    found: str  # "" at the end of the statement
    after: str  # it starts with the token
    expected: set[str]

    @property
    def keyword(self) -> str:
        return next(iter(self.before.split()), "")

    @property
    def gap(self) -> str:
        """The spaces before the token."""
        return self.before[len(self.before.rstrip()) :]

    @property
    def is_arrow(self) -> bool:
        return "->" in self.before or "→" in self.before

    @property
    def takes_options(self) -> bool:
        return self.is_arrow or self.keyword == "rule"

    @property
    def usual_form(self) -> str | None:
        if self.is_arrow:
            return _ARROW_FORMS
        return f"it reads: {STATEMENTS[self.keyword]}" if self.keyword in STATEMENTS else None


def syntax_fault(error: UnexpectedInput, scanner: Scanner, start: int, end: int, shift: int) -> ModelError:
    """Return the fault of the statement from `start` to `end`. Adding `shift` turns Lark's offsets into the text's."""
    text, token = scanner.text, getattr(error, "token", None)
    offset = end if token is not None and token.type == "$END" else min(shift + (error.pos_in_stream or 0), end)
    found = str(token) if token is not None and offset < end else text[offset : offset + 1].strip("\n;")
    if found in ("", "\n", ";"):
        found, offset = "", start + len(text[start:offset].rstrip(" \t"))
    expected = set(getattr(error, "accepts", None) or getattr(error, "expected", None) or ())
    stop = _Stop(text[start:offset], found, text[offset : min(offset + _LOOK_AHEAD, end)], expected)
    rules = (_in_number, _in_arrow, _in_options, _at_end, _between_operands)
    mend = next(filter(None, (rule(stop) for rule in rules)), None) or _out_of_place(stop, follows_block=shift < start)
    if isinstance(error, UnexpectedCharacters) and not mend.shift:
        shown = f"'{found}'" if found.isprintable() else f"the character {unicodedata.name(found, repr(found))}"
        mend = _Mend(f"{shown} has no meaning here", _MENDS.get(found, mend.hint))
    width = len(re.split(r"\s", text[offset + mend.shift : offset + len(found)])[0]) if mend.shift else len(found)
    return ModelError(mend.message, scanner.source.place(offset + mend.shift, offset + mend.shift + width), mend.hint)


def _in_number(stop: _Stop) -> _Mend | None:
    """Return the mend for a decimal comma, or for a separator between thousands."""
    before, found, after, _ = stop
    is_after_comma = found[:1].isdigit() and re.search(r"\d,$", before)
    if is_after_comma or (before[-1:].isdigit() and re.match(r",\d", after)):
        number = before[len(before.rstrip("0123456789.,")) :] + after
        if fault := comma_in_number(number.lstrip(",")):
            return _Mend(*fault, shift=-1 if is_after_comma else 0)
    is_after_space = re.fullmatch(r"\d{3}", found) and re.search(r"\d $", before)
    if "TIMES" in stop.expected and (is_after_space or (re.fullmatch(r"\.\d+", found) and before[-1:].isdigit())):
        hint = "leave it out, as in 1000000 or 1e6; a point is for decimals only"
        return _Mend("a number takes no separator between its thousands", hint)
    return None


def _in_arrow(stop: _Stop) -> _Mend | None:
    """Return the mend for a fault before an arrow's options. A statement with no keyword is read as an arrow."""
    before, found, after, expected = stop
    if "ARROW" in expected and not stop.is_arrow:
        if found == "=" and not after.startswith("=>"):
            fix = Fix(f"write: let {before.strip()} = ...", before, f"let {before}")
            return _Mend("a definition starts with param, let, dist or output", fix)
        if found[:1] not in ("-", "=", ">", "<") and (hint := suggest(stop.keyword, STATEMENTS)):
            if stop.keyword in STATEMENTS:
                return _Mend(f"a name must follow '{stop.keyword}'", stop.usual_form)
            return _Mend(f"'{stop.keyword}' starts no statement", hint, -len(before))
        return _Mend(f"'->' must follow the state {before.strip()}", _ARROW_FORMS)
    if found and stop.is_arrow and re.search(r"\bafter\s*(\s\w+)?$", before) and found[0] in "(0123456789.":
        hint = "declare its law, as in dist T = fixed(5) or dist T = exponential(mean=5), and write: after T"
        return _Mend("'after' takes the name of a clock", hint)
    if "RATE" in expected:
        hint = suggest(found, ("rate", "after", "now")) or stop.usual_form
        if stop.is_arrow:
            return _Mend("the arrow needs ': GAIN', 'rate' or 'after' here", hint)
        return _Mend("a rule needs 'rate', 'after' or 'now' here", hint)
    return None


def _in_options(stop: _Stop) -> _Mend | None:
    """Return the mend for the slips that go with choices, counts, and the options of an arrow."""
    statement, found, expected = stop.before.strip(), stop.found, stop.expected
    if "_ELSE" in expected and "NUMBER" not in expected and found in ("", ")", ",", *_OPTIONS) and " if " in statement:
        guard = "; for an arrow that exists only then, write 'when'" * stop.takes_options
        return _Mend("this 'if' has no 'else'", f"write A if CONDITION else B{guard}")
    if found.isdigit() and statement.endswith(".") and "STRING" in expected and "NUMBER" not in expected:
        return _Mend(f"'{found}' cannot follow a point", f'a state that is a number goes in quotes here: ."{found}"')
    if not stop.takes_options:
        return None
    if re.search(r"\b(set|,)\s*\w+(\[[^]]*\])?$", statement) and "EQUAL" in expected:
        return _Mend("a variable needs '=' and its new value here", "as in: set x = x + 1, y = 0")
    if expected == {"STRING"} and statement.endswith("label"):
        return _Mend("a label is a text in double quotes", 'as in: label "repair", or with a formula: label "$q01(s)$"')
    if "WHEN" in expected and "TIMES" not in expected and (hint := suggest(found, _OPTIONS)):
        return _Mend(f"'{found}' cannot stand here", hint)
    if found in ("when", "set", "needs", "keep") and re.search(r"(->|→)[^:]*:", statement):
        return _Mend(f"'{found}' does not go with a gain", "write 'rate' or 'after' in place of ':'")
    return None


def _at_end(stop: _Stop) -> _Mend | None:
    """Return the mend for a statement that stops short."""
    if stop.found:
        return None
    if {"SIGN", "NUMBER"} <= stop.expected and stop.before[-1:] in tuple("+-*/^"):
        return _Mend("the expression stops short", "to go on in the next line, put the expression in brackets")
    if "LBRACE" in stop.expected and "NUMBER" not in stop.expected:
        return _Mend("the statement stops short", "its '{' goes here, on the same line")
    return _Mend("the statement stops short", stop.usual_form)


def _between_operands(stop: _Stop) -> _Mend | None:
    """Return the mend for two operands in a row, between which a comma, a `;` or an operator is missing."""
    before, found, after, expected = stop
    if "TIMES" not in expected or not re.match(r"[\w(.]", found) or found in (*_KEYWORDS, ".."):
        return None
    is_spaced = before[-1:].isspace()
    if "COMMA" in expected and (name := re.match(rf"{_REF}\s*(=(?!=)|~)\s*", after)):
        value = _leading(after[name.end() :], rf"[,;#\n]|\s+{_REF}\s*(=(?!=)|~)")
        previous = _trailing(before.rstrip(), ",")
        hint: str | None = Fix(f"write {previous}, {name[0]}{value}", stop.gap + found, f", {found}")
        return _Mend(f"a comma is missing before '{found}'", hint)
    is_word = len(found) > 2 and is_spaced and found not in (*FUNCTIONS, "sqrt")
    if stop.takes_options and is_word and (hint := suggest(found, _OPTIONS)):
        return _Mend(f"'{found}' cannot stand here", hint)
    if "_END" in expected and re.match(rf"{_REF}\s*(->|→)|(({'|'.join(STATEMENTS)})\s+)?{_REF}\s*=(?!=)", after):
        hint = Fix("put ';' or a line end between them", stop.gap + found, f"; {found}")
        return _Mend("two statements run together", hint)
    message, hint = _missing_operator(before.strip(), stop.gap, found, after[len(found) :])
    may_be_two = is_spaced and "COMMA" in expected and hint != NO_UNITS
    return _Mend(message, f"{hint}, or put a comma between two values" if may_be_two else hint)


def _leading(text: str, end: str, opening: str = "([{", closing: str = ")]}") -> str:
    """Return the text up to a match of `end` outside brackets, or up to a bracket that it did not open."""
    depth, ends = 0, re.compile(end)
    for offset, character in enumerate(text):
        if not depth and (character in closing or ends.match(text, offset)):
            return text[:offset].strip()
        depth += (character in opening) - (character in closing)
    return text.strip()


def _trailing(text: str, start: str) -> str:
    """Return what `_leading` does from the text's end backwards. `start` must match the reversed text."""
    return _leading(text[::-1], start, ")]}", "([{")[::-1]


def _out_of_place(stop: _Stop, follows_block: bool) -> _Mend:
    before, found, _, expected = stop
    if found == "/" and before.endswith("/"):
        return _Mend("'//' has no meaning here", "comments start with #, and floor(a/b) divides to a whole number", -1)
    if found == "=" and "RELATION" in expected:
        return _Mend("'=' does not compare", Fix("write ==", "=", "=="))
    if not (before or follows_block):
        hint = "a statement goes on in the next line only inside brackets"
        return _Mend(f"a statement cannot start with '{found}'", hint)
    if {"NUMBER", "SIGN"} <= expected:
        return _Mend(f"a number, a name or '(' must come before '{found}'", stop.usual_form)
    return _Mend(f"'{found}' cannot stand here", stop.usual_form)


def _missing_operator(statement: str, gap: str, found: str, rest: str) -> tuple[str, str]:
    """Return the message and the mend for two operands in a row, of which `found` starts the second."""
    is_spaced = bool(gap)
    left = _trailing(statement, r"(?![+-][eE][\d.]+(?!\w))[^\w.)\]]")  # the sign in 1e-3 is a part of the operand
    right = _leading(found + rest, r"(?!(?<=\d[eE])[+-]\d)[^\w.(\[]")
    head = statement.removesuffix(left).rstrip()
    message = f"an operator is missing before '{found}'"
    if left[:1].isdigit() or left[:1] == ".":
        is_gain = re.search(r"(->|→).*:|\b(exp|invert)\([^)]*$", head)
        is_term = not is_spaced and not re.match(r"dist\b|.*\b(rate|after)\b", head) and re.match(r"\s*[-+*^]", rest)
        is_product = (is_gain or is_term) and (found == "s" or (len(found) == 1 and not is_spaced))
        if (canonical(found) in TIME_UNITS or found == "per") and not is_product:
            return f"'{found}' cannot follow a number", NO_UNITS
        if found == "i" and not is_spaced:
            return message, f"write {left}j for an imaginary number, or {left}*i for a product"
        if found in ("x", "X") and re.match(r"\s*10\b", rest):
            return message, f"write {left}*10^..., or in the form 1.5e-6"
        if found in ("k", "M", "m", "u", "µ", "μ", "n") and not is_spaced:
            return message, f"write {left}*{found} for a product; a number takes no prefix, so 2k is 2e3"
    if left in (*FUNCTIONS, "sqrt") and left not in ("gamma", "sign", "arg"):
        return message, f"a function takes brackets: write {left}({right})"
    if head.endswith(("/", "^")):
        return message, f"write {head[-1]}({left}*{right}) if the two belong together, or else {left}*{right}"
    return message, Fix(f"write {left}*{right}", gap + found, f"*{found}")
