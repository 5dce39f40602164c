"""Open-PSA's expressions as formulas, and a basic event's expression as a standard block.

An expression is a probability at one time. Where that is the mission time, and the expression is one of the built-in
models, the event becomes a unit that has this probability at every time. Any other is a fixed probability.
"""

import math
import operator
import re
from collections.abc import Callable, Sequence
from functools import reduce
from statistics import NormalDist
from typing import NamedTuple

from flowgraph.convert.trees.psa_definitions import (
    PARAMETER,
    PsaDefinition,
    PsaDefinitions,
    content_of,
    label_of,
    only_child,
    truth_of,
    unexpected,
)
from flowgraph.convert.trees.text import NUMBER, Binding, FreeNames, Phrase, all_of, any_of, negation, number_text
from flowgraph.convert.trees.xml_files import XmlElement
from flowgraph.errors import LimitError
from flowgraph.language.names import on_one_line, quote

MISSION_TIME = 8760  # no file holds it; this is SCRAM's default, a year in hours

_CUT_NORMAL = 6  # standard deviations; the language cuts a normal law off at 0, which from here moves its mean by 1e-9
_MOST_DEPTH = 150  # of expressions with the parameters in them, which are read by recursion
_OTHER_UNITS = ("years", "years-1", "fit")

_Operator = tuple[str, Binding, Callable[[float, float], float]]
_CHAINS: dict[str, _Operator] = {
    "add": (" + ", Binding.SUM, operator.add),
    "sub": (" - ", Binding.SUM, operator.sub),
    "mul": ("*", Binding.PRODUCT, operator.mul),
    "div": ("/", Binding.PRODUCT, operator.truediv),
}
_PAIRS: dict[str, _Operator] = {
    "pow": ("^", Binding.POWER, math.pow),
    "eq": (" == ", Binding.COMPARISON, operator.eq),
    "df": (" != ", Binding.COMPARISON, operator.ne),
    "lt": (" < ", Binding.COMPARISON, operator.lt),
    "gt": (" > ", Binding.COMPARISON, operator.gt),
    "leq": (" <= ", Binding.COMPARISON, operator.le),
    "geq": (" >= ", Binding.COMPARISON, operator.ge),
}
_FUNCTIONS: dict[str, Callable[[float], float]] = {"abs": abs} | {
    name: getattr(math, name)
    for name in re.findall(r"\w+", "acos asin atan cos cosh exp log log10 sin sinh tan tanh sqrt ceil floor")
}
# The arguments of each built-in model and deviate, in each of its forms.
_ARGUMENTS = {
    "exponential": ["rate time", "probability rate repair_rate time"],
    "GLM": ["probability rate repair_rate time"],
    "Weibull": ["scale shape shift time"],
    "periodic-test": [
        "rate interval offset time",
        "rate repair_rate interval offset time",
        "rate rate_in_test repair_rate interval offset test_failure duration available coverage bad_restart time",
    ],
    "uniform-deviate": ["low high"],
    "normal-deviate": ["mu sd"],
    "lognormal-deviate": ["mu sigma", "mean error_factor level"],
    "gamma-deviate": ["shape scale"],
    "beta-deviate": ["a b"],
}
_RANGES: dict[str, tuple[str, Callable[[float], bool]]] = {
    name: (words, holds)
    for names, words, holds in (
        ("probability test_failure coverage bad_restart factor", "lie from 0 to 1", lambda x: 0 <= x <= 1),
        ("rate rate_in_test repair_rate time shift offset", "be 0 or more", lambda x: x >= 0),
        ("scale shape interval duration sd sigma mean a b", "be above 0", lambda x: x > 0),
        ("error_factor", "be above 1", lambda x: x > 1),
        ("level", "lie between 0.5 and 1", lambda x: 0.5 < x < 1),
    )
    for name in names.split()
}
_OTHER_TAGS = "float int bool parameter system-mission-time pi neg not and or min max mean mod ite switch"


class PsaTerm(NamedTuple):
    """A formula with its point value, by which it is checked. That is NaN where it is undefined."""

    formula: Phrase
    value: float
    has_time: bool = False

    def __str__(self) -> str:
        return self.formula.text

    @property
    def factor(self) -> str:
        return self.formula.within(Binding.SUM)

    @property
    def atom(self) -> str:
        return self.formula.within(Binding.POWER)


def _term(text: str, binding: Binding, value: Callable[..., float], operands: Sequence[PsaTerm]) -> PsaTerm:
    try:
        number = float(value(*(operand.value for operand in operands)))
    except (ArithmeticError, ValueError):  # no fault yet, since it may stand in a branch that is not taken
        number = math.nan
    return PsaTerm(Phrase(text, binding), number, any(operand.has_time for operand in operands))


_TIME = PsaTerm(Phrase("mission_time"), MISSION_TIME, True)


class PsaExpressions:
    """Translates expressions. `lines` declares the parameters that they have used so far."""

    def __init__(self, definitions: PsaDefinitions, names: FreeNames, warn: Callable[[str], None]) -> None:
        self._definitions, self._names, self._warn = definitions, names, warn
        self._parameters: dict[PsaDefinition, PsaTerm | None] = {}
        self._depth = 0
        self.lines: list[str] = []
        self.has_instant_repairs = False

    def block(self, element: XmlElement, owner: PsaDefinition) -> tuple[str, bool]:
        """Return the call of a standard block for a basic event, and whether it holds only at the mission time."""
        element, owner = self._behind_parameters(element, owner)
        if element.tag not in _ARGUMENTS or element.tag.endswith("deviate"):
            probability = self.checked(element, owner, "probability")
            return f"fixed_probability({probability})", probability.has_time
        given = self._arguments(element, owner)
        if [name for name, term in given.items() if term.has_time] != ["time"] or given["time"] != _TIME:
            probability = _closed_form(element, given)
            return f"fixed_probability({probability})", probability.has_time
        self.has_instant_repairs |= "interval" in given and "repair_rate" not in given
        return _unit(element, given), False

    def _behind_parameters(self, element: XmlElement, owner: PsaDefinition) -> tuple[XmlElement, PsaDefinition]:
        """Return the built-in model that a parameter stands for, or else the element itself."""
        inner, holder = element, owner
        for _ in range(_MOST_DEPTH if element.tag == PARAMETER else 0):
            holder = self._definitions.find(inner, holder.path)
            if (inner := only_child(holder.element, "expression")).tag != PARAMETER:
                is_model = inner.tag in _ARGUMENTS and not inner.tag.endswith("deviate")
                if is_model and not any(child.tag.endswith("deviate") for child in inner.children):
                    return inner, holder
                break
        return element, owner

    def checked(self, element: XmlElement, owner: PsaDefinition, role: str) -> PsaTerm:
        """Return an expression whose value must suit its role."""
        term = self._term(element, owner, role)
        words, holds = _RANGES.get(role, ("be a number", math.isfinite))
        if not (math.isfinite(term.value) and holds(term.value)):
            found = "has no value" if math.isnan(term.value) else f"is {term.value:g}"
            raise element.fault(f"the {role.replace('_', ' ')} of '{owner.name}' must {words}, but {found}")
        return term

    def named(self, element: XmlElement, owner: PsaDefinition, role: str, suffix: str) -> PsaTerm:
        """Return an expression as a parameter, so that it is written once and can be set."""
        term = self.checked(element, owner, role)
        if element.tag == PARAMETER or element.tag.endswith("deviate"):
            return term
        return self._declared(self._names.identifier(f"{owner.name}_{suffix}", is_new=True), term)

    def _declared(self, name: str, term: PsaTerm, law: str = "", label: str = "") -> PsaTerm:
        description = f" {quote(on_one_line(label))}" if label.strip() else ""
        self.lines.append(f"param {name} {f'~ {law}' if law else f'= {term}'}{description}")
        return term._replace(formula=Phrase(name))

    def _parameter(self, reference: XmlElement, owner: PsaDefinition) -> PsaTerm:
        own = self._definitions.find(reference, owner.path)
        if own not in self._parameters:
            self._parameters[own] = None
            body, name = only_child(own.element, "expression"), self._names.identifier(own.name)
            is_deviate = body.tag in _ARGUMENTS and body.tag.endswith("deviate")
            term, law = self._deviate(body, own) if is_deviate else (self._term(body, own, "value"), "")
            self._parameters[own] = self._declared(name, term, law, label_of(own.element))
            if (unit := own.element.attributes.get("unit")) in _OTHER_UNITS:
                message = f"the unit {unit} of '{own.name}' converts nothing"
                hint = f"give all times and rates in one unit; mission_time is {MISSION_TIME} unless it is set"
                self._warn(own.element.place.describe("warning", message, hint))
        if (found := self._parameters[own]) is None:
            raise reference.fault(f"the parameter '{own.name}' is defined in a circle")
        return found

    def _term(self, element: XmlElement, owner: PsaDefinition, role: str) -> PsaTerm:
        if element.tag in ("float", "int"):
            return _number(element)
        self._depth += 1
        if self._depth > _MOST_DEPTH:
            raise LimitError(f"expressions and parameters nest deeper than the limit of {_MOST_DEPTH}", element.place)
        term = self._compound(element, owner, role)
        self._depth -= 1
        return term

    def _compound(self, element: XmlElement, owner: PsaDefinition, role: str) -> PsaTerm:
        tag = element.tag
        if tag == PARAMETER:
            return self._parameter(element, owner)
        if tag in _ARGUMENTS and tag.endswith("deviate"):
            name = self._names.identifier(f"{owner.name}_{role}", is_new=True)
            return self._declared(name, *self._deviate(element, owner))
        if tag in _ARGUMENTS:
            return _closed_form(element, self._arguments(element, owner))
        if tag not in (known := [*_OTHER_TAGS.split(), *_CHAINS, *_PAIRS, *_FUNCTIONS]):
            raise unexpected(element, "an expression", [*known, *_ARGUMENTS])
        children = content_of(element)
        if tag == "switch":
            cases = [content_of(case) if case.tag == "case" else [] for case in children[:-1]]
            if any(len(case) != 2 for case in cases):
                raise element.fault("<switch> must hold cases of two expressions each, and then one expression")
            children = [*(child for case in cases for child in case), *children[-1:]]
        return _operation(element, [self._term(child, owner, role) for child in children])

    def _arguments(self, element: XmlElement, owner: PsaDefinition) -> dict[str, PsaTerm]:
        forms, children = [form.split() for form in _ARGUMENTS[element.tag]], content_of(element)
        if not (roles := next((form for form in forms if len(form) == len(children)), None)):
            counts = " or ".join(str(len(form)) for form in forms)
            hint = f"they are, in order: {', '.join(forms[0]).replace('_', ' ')}"
            raise element.fault(f"<{element.tag}> takes {counts} arguments, not {len(children)}", hint)
        return {role: self.checked(child, owner, role) for role, child in zip(roles, children)}

    def _deviate(self, element: XmlElement, owner: PsaDefinition) -> tuple[PsaTerm, str]:
        """Return a deviate's mean and its law, or no law if the language has none with that mean."""
        given = self._arguments(element, owner)
        family, (x, y, *_) = element.tag.removesuffix("-deviate"), given.values()
        arguments = ", ".join(f"{role}={term}" for role, term in given.items())
        mean, is_positive = x, True
        if family == "uniform":
            if x.value >= y.value:
                raise element.fault(f"the low end of '{owner.name}' must lie below its high end")
            mean = _term(f"({x.factor} + {y.factor})/2", Binding.PRODUCT, lambda a, b: (a + b) / 2, [x, y])
            is_positive = x.value >= 0
        elif family == "normal":
            arguments, is_positive = f"mean={x}, sd={y}", x.value > 0
            if is_positive and x.value < _CUT_NORMAL * y.value:
                family = "gamma"
                message = f"the normal deviate of '{owner.name}' may be negative"
                hint = "a gamma law with the same mean and standard deviation takes its place"
                self._warn(element.place.describe("warning", message, hint))
        elif "level" in given:
            power = NormalDist().inv_cdf(0.95) / NormalDist().inv_cdf(given["level"].value)
            arguments = f"mean={x}, error_factor={y if power == 1 else f'{y.atom}^{power!r}'}"
        else:
            means = {"gamma": operator.mul, "beta": lambda a, b: a / (a + b)}
            mean = _term("", Binding.ATOM, means.get(family, lambda mu, sigma: math.exp(mu + sigma**2 / 2)), [x, y])
        if not is_positive:
            message = f"the deviate of '{owner.name}' may be negative, so it is taken as certain, at its mean"
            self._warn(element.place.describe("warning", message))
        return mean, f"{family}({arguments})" if is_positive else ""


def _number(element: XmlElement) -> PsaTerm:
    if not NUMBER.fullmatch(text := element.attribute("value")):
        hint = "write a decimal point, as in 0.5" if "," in text else None
        raise element.fault(f"'{text}' is not a number", hint)
    if not math.isfinite(value := float(text)):
        raise element.fault(f"{text} is too large a number")
    return PsaTerm(Phrase(number_text(value), Binding.SUM if text[0] == "-" else Binding.ATOM), value)


def _operation(element: XmlElement, operands: list[PsaTerm]) -> PsaTerm:
    tag, count = element.tag, len(operands)
    due = 2 if tag in _PAIRS else 1 if tag in _FUNCTIONS else None
    due = {"bool": 0, "pi": 0, "system-mission-time": 0, "neg": 1, "not": 1, "mod": 2, "ite": 3}.get(tag, due)
    if count != due and (due is not None or not count):
        raise element.fault(f"<{tag}> takes {'1 or more' if due is None else due} arguments, not {count}")
    formulas, listed = [operand.formula for operand in operands], ", ".join(map(str, operands))
    if tag in _CHAINS or tag in _PAIRS:
        sign, binding, apply = (_CHAINS | _PAIRS)[tag]
        return _term(sign.join(x.within(binding) for x in formulas), binding, lambda *x: reduce(apply, x), operands)
    if tag in _FUNCTIONS:
        return _term(f"{tag}({listed})", Binding.ATOM, _FUNCTIONS[tag], operands)
    match tag:
        case "system-mission-time":
            return _TIME
        case "bool":
            return PsaTerm(Phrase(str(int(truth_of(element)))), truth_of(element))
        case "pi":
            return PsaTerm(Phrase("pi"), math.pi)
        case "neg":
            return _term(f"-{operands[0].factor}", Binding.SUM, operator.neg, operands)
        case "not":
            return _term(*negation(formulas[0]), operator.not_, operands)
        case "and" | "or":
            join, holds = (all_of, all) if tag == "and" else (any_of, any)
            tests = [x if x.binding in range(Binding.OR, Binding.SUM) else _nonzero(x) for x in formulas]
            return _term(*join(tests), lambda *x: holds(x), operands)
        case "min" | "max":
            pick = min if tag == "min" else max
            return _term(f"{tag}({listed})", Binding.ATOM, pick, operands) if count > 1 else operands[0]
        case "mean":
            total = " + ".join(operand.factor for operand in operands)
            return _term(f"({total})/{count}", Binding.PRODUCT, lambda *x: sum(x) / count, operands)
        case "mod":
            return _term(f"mod({listed})", Binding.ATOM, operator.mod, operands)
    chosen = operands[-1]  # of ite and switch
    for condition, then in reversed([*zip(operands[:-1:2], operands[1::2])]):
        text = f"{then.formula.within(Binding.CHOICE)} if {condition.formula.within(Binding.CHOICE)} else {chosen}"
        chosen = _term(text, Binding.CHOICE, lambda c, a, b: a if c else b, [condition, then, chosen])
    return chosen


def _nonzero(formula: Phrase) -> Phrase:
    return Phrase(f"{formula.within(Binding.COMPARISON)} != 0", Binding.COMPARISON)


def _unit(element: XmlElement, given: dict[str, PsaTerm]) -> str:
    """Return the standard block whose probability of being failed is the built-in model's, at every time."""
    if "shape" in given:
        life = f"weibull(shape={given['shape']}, scale={given['scale']})"
        return (
            f"unrepaired({life})" if str(given["shift"]) == "0" else f"unrepaired(shifted({life}, by={given['shift']}))"
        )
    life, repair_rate = f"exponential(rate={given['rate']})", given.get("repair_rate")
    if "duration" in given:
        if given["duration"].value > given["interval"].value:
            raise element.fault("a test cannot last longer than the interval between tests")
        return f"imperfectly_tested({', '.join(f'{role}={term}' for role, term in given.items() if role != 'time')})"
    is_repaired = str(repair_rate) != "0"
    if "interval" in given and is_repaired:
        offset = f", offset={given['offset']}" if str(given["offset"]) != "0" else ""
        mttr = f", mttr=1/{repair_rate.atom}" if repair_rate else ""
        return f"proof_tested({life}, interval={given['interval']}{offset}{mttr})"
    repair = f", exponential(rate={repair_rate})" if repair_rate and is_repaired else ""
    if str(given.get("probability", 0)) != "0":
        return f"start_and_run({given['probability']}, {life}{repair})"
    return f"repairable({life}{repair})" if repair else f"unrepaired({life})"


def _closed_form(element: XmlElement, given: dict[str, PsaTerm]) -> PsaTerm:
    """Return a built-in model's probability at the time that it is given."""
    terms, time = list(given.values()), given["time"].factor
    if "shape" in given:
        scale, shape, shift, _ = terms
        text = f"1 - exp(-(max({time} - {shift.factor}, 0)/{scale.atom})^{shape.atom})"
        return _term(text, Binding.SUM, lambda a, b, t0, t: -math.expm1(-((max(t - t0, 0) / a) ** b)), terms)
    rate = given["rate"].factor
    if "probability" in given:
        start, total = given["probability"].factor, f"({rate} + {given['repair_rate'].factor})"
        text = f"{rate}/{total} + ({start} - {rate}/{total})*exp(-{total}*{time})"
        return _term(
            text, Binding.SUM, lambda p, a, b, t: (a + (p * (a + b) - a) * math.exp(-(a + b) * t)) / (a + b), terms
        )
    if "repair_rate" in given:
        message = "a <periodic-test> with a repair rate is read only as a whole basic event, at the mission time"
        raise element.fault(message, "write its value as a number")
    if "interval" in given:  # at a test, the time since the one before counts
        interval, offset = given["interval"].atom, given["offset"].factor
        since = f"{time} if {time} <= {offset} else {interval} - mod({offset} - {time}, {interval})"
        text = f"1 - exp(-{rate}*({since}))"
        return _term(
            text, Binding.SUM, lambda a, T, t0, t: -math.expm1(-a * (t if t <= t0 else T - (t0 - t) % T)), terms
        )
    return _term(f"1 - exp(-{rate}*{time})", Binding.SUM, lambda a, t: -math.expm1(-a * t), terms)
