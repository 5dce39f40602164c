"""Names and formulas as runs of styled text, which a figure sets as Graphviz's markup or as LaTeX."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias, TypeGuard

import sympy as sp

from flowgraph.display.styled_text import THIN_SPACE, Line, Run, as_math, latex_of_formula, width, with_tag
from flowgraph.expressions import Law, substitute, walk
from flowgraph.expressions.laws import LAW_MEMBERS
from flowgraph.expressions.names import GREEK, PATH, STEP, is_letter, split_name, steps_of
from flowgraph.expressions.printing import as_tiny, to_text

_INFIX = re.compile(r" (?:[-+~<>]|[<>=!]=|and|or|if|else) ")  # all that binds less tightly than a product
_TOKEN = re.compile(rf'{PATH}|"(?:\\.|[^"\\])*"|{STEP}|\d+(?:\.\d+)?(?:e[-+]?\d+)?j?|{_INFIX.pattern}|, |.')
_SIGNS = {"-": "−", " - ": " − ", "inf": "∞", "1j": "j", " <= ": " ≤ ", " >= ": " ≥ ", " == ": " = ", " != ": " ≠ "}
_BREAKS = (" + ", " − ", " and ", " or ", " if ", " else ", ", ")
_OVERRUN = 1.3  # how far past its limit a line may run in the hope of a sign to break at

_STAR = Run("*", latex="^{*}")
_LOWERED = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_NEGATIVE_POWER = "(-{})"  # the name of a symbol that stands for an exponent, so that no printer makes a fraction of it

Item: TypeAlias = "str | list[Item]"  # a token, or what stands between a pair of round brackets


def name(text: str) -> Line:
    """Return a name with its Greek letter and subscript. Any other text is left as it is."""
    if len(steps := steps_of(text)) > 1:
        return as_math([run for step in steps for run in (Run("."), *name(step))][1:])
    stem, subscript = split_name(text)
    parts = [run for part in subscript.split(",") for run in (Run(","), _word(part))][1:]
    if subscript:
        return as_math([_word(stem), *with_tag(parts, "sub")])
    return as_math([_word(stem)]) if is_letter(stem) else [_word(stem)]


def _distribution(law: str) -> Line:
    """Return a law's distribution function, as in LaTeX: its own name if that is a letter, and else F_name."""
    stem, subscript = split_name(law)
    if is_letter(stem):
        return name(law)
    return [_word("F"), *with_tag([Run(f"{stem},{subscript}" if subscript else stem)], "sub")]


def _word(word: str) -> Run:
    word = GREEK.get(word, word)
    if re.fullmatch(r"-\d+", word):
        return Run("−" + word[1:])
    return Run(word, ("i",) if len(word) == 1 and word.isalpha() else ())


def comma_list(lines: Iterable[Line]) -> Line:
    return [run for line in lines for run in (Run(", "), *line)][1:]


def wrap(line: Line, limit: float) -> list[Line]:
    """Return a long formula in lines, broken before a sign or a word such as "and", or else before a factor."""
    lines: list[Line] = [[]]
    used = 0.0
    for run in line:
        if (used > limit and run.text in _BREAKS and not run.is_script) or (
            used > _OVERRUN * limit and run.text in (THIN_SPACE, "·")
        ):
            lines.append([])
            used = 0
            if run.text == ", ":  # a comma ends its line
                lines[-2].append(Run(","))
                continue
        lines[-1].append(run)
        used += width([run])
    return lines


class TypesetFormula:
    """An expression, typeset from the tokens of its .sfg text so that every kind of node is covered."""

    def __init__(self, text: str, laws: Collection[str] = ()) -> None:
        self._laws = laws
        tokens = [piece for token in _TOKEN.findall(text) for piece in self._pieces(token)]
        self._items = _nest_brackets(iter(tokens))
        self.names = {token for token in tokens if _is_name(token)}
        self.line = as_math(self._typeset(self._items))

    @classmethod
    def of(cls, expr: sp.Basic, powers: Collection[str] = ()) -> "TypesetFormula":
        """Typeset an expression. The names among `powers` keep their negative powers, as z does in a filter."""
        delays = {
            node: node.base ** sp.Symbol(_NEGATIVE_POWER.format(-node.exp))
            for node in (walk(expr) if powers else ())
            if node.is_Pow and node.base.is_Symbol and node.base.name in powers and node.exp.is_Integer and node.exp < 0
        }
        laws = {node.name for node in walk(expr) if isinstance(node, Law)}
        return cls(to_text(substitute(expr, delays) if delays else expr), laws)

    def _pieces(self, token: str) -> Sequence[str]:
        """Return a law and its member apart, and any other token whole."""
        pieces = token.rpartition(".")
        return pieces if pieces[0] in self._laws and pieces[2] in LAW_MEMBERS else [token]

    def fraction(self) -> tuple[Line, Line] | None:
        """Return the numerator and denominator, if the formula reads best as one above the other."""
        items = self._items
        if items.count("/") != 1 or any(isinstance(item, str) and _INFIX.fullmatch(item) for item in items):
            return None
        top, bottom = _split(items, "/")
        if len(bottom) != 1 or not isinstance(bottom[0], list):
            return None
        return as_math(self._typeset(_bare(top))), as_math(self._typeset(bottom[0]))

    def _typeset(self, items: Sequence[Item]) -> Line:
        line: Line = []
        at = 0
        while at < len(items):
            item = items[at]
            if item == "^":
                end = _power_end(items, at + 1)
                power = items[at + 1 : end]
                line += self._exponent(power) or _set_as(self._raised(power), [Run("^"), *self._typeset(power)])
            elif item == "*":
                end = _power_end(items, at + 1)
                factor = self._typeset(items[at + 1 : end])
                words = any(re.fullmatch(r"[^\W\d]\w+", run.text) for run in (line[-1], factor[0]))
                line += [Run("·" if words or factor[0].text[0].isdigit() else THIN_SPACE), *factor]
            else:
                end = _operand_end(items, at)
                line += self._operand(items[at:end], raised=end < len(items) and items[end] == "^")
            at = end
        return line

    def _exponent(self, items: Sequence[Item]) -> Line | None:
        """Return an exponent, or None if it has scripts that Graphviz cannot nest."""
        line = _script(self._typeset(_bare(items)), "sup")
        return line and _set_as(self._raised(items), line)

    def _raised(self, items: Sequence[Item]) -> str:
        return f"^{{{self._latex(_bare(items))}}}"

    def _latex(self, items: Sequence[Item]) -> str:
        return latex_of_formula(self._typeset(items))

    def _operand(self, items: Sequence[Item], raised: bool) -> Line:
        match items:
            case [list(inner)]:
                return [Run("("), *self._typeset(inner), Run(")")]
            case ["exp", list(inner)] if not raised and (exponent := self._exponent(inner)):
                return [Run("e", latex="e"), *exponent]
            case ["sqrt", list(inner)]:
                root = [Run("√"), *self._typeset(inner if len(inner) == 1 else [inner])]
                return _set_as(rf"\sqrt{{{self._latex(inner)}}}", root)
            case ["conjugate", list(inner)]:
                starred = [*self._typeset(inner if len(inner) == 1 else [inner]), _STAR]
                return [Run("("), *starred, Run(")")] if raised else starred
            case ["abs", list(inner)]:
                return [Run("|"), *self._typeset(inner), Run("|")]
            case ["gamma", list(inner)]:
                return [Run("Γ"), *self._typeset([inner])]
            case ["integral", list(inner)] if len(_split(inner, ", ")) in (2, 4):
                integral = self._integral(*_split(inner, ", "))
                return [Run("("), *integral, Run(")")] if raised else integral
            case [str(law), ".", "mean"]:
                return [Run("E[", latex=r"\mathrm{E}["), *name(law), Run("]")]
            case [str(law), ".", "sf", inner]:
                stem, *subscript = _distribution(law)
                return [*with_tag([stem], "o"), *subscript, *self._typeset([inner])]
            case [str(law), ".", "cdf", inner]:
                return [*_distribution(law), *self._typeset([inner])]
            case [str(law), ".", member, *rest]:
                return [*name(law), Run(f".{member}"), *self._typeset(rest)]
            case [str(law), list(inner)] if law in self._laws:
                return [*_distribution(law), _STAR, *self._typeset([inner])]
            case [str(head), list(inner)]:
                return [*name(head), *self._typeset([inner])]
        token = str(items[0])
        if not raised and (tiny := as_tiny(token)):
            digits, zeros = tiny
            return [*[Run(digits), Run("·")] * (digits != "1"), Run("10"), Run(f"−{zeros}", ("sup",))]
        return name(token) if _is_name(token) and token not in _SIGNS else [Run(_SIGNS.get(token, token))]

    def _integral(self, body: list[Item], variable: list[Item], *limits: list[Item]) -> Line:
        element = [variable[2], ".", "cdf", variable[:1]] if " ~ " in variable else variable
        low, high = limits or (["0"], ["inf"])
        low = ["0"] if low == ["-", "inf"] and " ~ " in variable else low  # a law has no weight below 0
        ends = _script(self._typeset(low), "sub"), _script(self._typeset(high), "sup")
        in_line = [Run("("), *self._typeset(low), Run(", "), *self._typeset(high), Run("]")]
        sign = [Run("∫"), *(ends[0] + ends[1] if ends[0] and ends[1] else in_line), Run(" ")]
        inside = self._typeset([body] if " + " in body or " - " in body else body)
        latex = rf"\int_{{{self._latex(low)}}}^{{{self._latex(high)}}} "
        return [*_set_as(latex, sign), *inside, Run(" d", latex=r"\,\mathrm{d}"), *self._typeset(element)]


def _set_as(latex: str, line: Line) -> Line:
    """Return runs for which LaTeX has a better form of the whole."""
    return [replace(run, latex="" if k else latex) for k, run in enumerate(line)]


def _script(line: Line, tag: str) -> Line | None:
    """Return a line as an index or an exponent, or None if it has scripts other than digits below the line."""
    runs = []
    for run in (run for run in line if run.text != THIN_SPACE):
        if run.is_script and not (run.tags == ("sub",) and run.text.isdigit()):
            return None
        runs.append(Run(run.text.translate(_LOWERED)) if run.is_script else replace(run, text=run.text.strip(" ")))
    return with_tag(runs, tag)


def _is_name(item: Item) -> TypeGuard[str]:
    return isinstance(item, str) and (item[0].isalpha() or item[0] == "_" or len(steps_of(item)) > 1)


def _nest_brackets(tokens: Iterator[str]) -> list[Item]:
    """Return the tokens with each pair of round brackets as an inner list."""
    items: list[Item] = []
    for token in tokens:
        if token == ")":
            break
        items.append(_nest_brackets(tokens) if token == "(" else token)
    return items


def _operand_end(items: Sequence[Item], at: int) -> int:
    """Return where the item ends, with its member and its arguments if it is a name."""
    end = at + 1
    if _is_name(items[at]):
        if end < len(items) and items[end] == ".":
            end += 2
        if end < len(items) and isinstance(items[end], list):
            end += 1
    return end


def _power_end(items: Sequence[Item], at: int) -> int:
    """Return where a factor or an exponent ends, with its own power. In a label, it may start with a sign."""
    while items[at] in ("-", "+"):
        at += 1
    end = _operand_end(items, at)
    return _power_end(items, end + 1) if end < len(items) and items[end] == "^" else end


def _bare(items: Sequence[Item]) -> Sequence[Item]:
    return items[0] if len(items) == 1 and isinstance(items[0], list) else items


def _split(items: Sequence[Item], separator: str) -> list[list[Item]]:
    parts: list[list[Item]] = [[]]
    for item in items:
        if item == separator:
            parts.append([])
        else:
            parts[-1].append(item)
    return parts
