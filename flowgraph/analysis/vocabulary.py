"""The built-in words, with how each is written and what it means. The tables give the words and arguments."""

from typing import NamedTuple

from flowgraph.expressions.families import FAMILIES
from flowgraph.expressions.functions import FUNCTIONS
from flowgraph.expressions.laws import MIXTURE, SURVIVAL
from flowgraph.language.calls import built_in_names
from flowgraph.language.hints import LAW_CONVENTIONS
from flowgraph.language.syntax_faults import STATEMENTS
from flowgraph.measures import MEASURES, MeasureKind
from flowgraph.numeric.engines.questions import Watch


class Entry(NamedTuple):
    kind: str  # "measure", "function", "law" or "keyword"
    usage: str
    meaning: str = ""
    ways: tuple[tuple[str, ...], ...] = ()  # the sets of named arguments that go together


_MEASURES = {
    "gain": "the signal at b for a unit input at a",
    "passage": "the Laplace-Stieltjes transform of the time to the first occurrence",
    "reach": "the probability that the event ever occurs",
    "mean": "the mean time to the first occurrence; inf if it may never occur",
    "variance": "the variance of the time to the first occurrence, or of an amount such as a total",
    "moment": "the mean of the k-th power of the time to the first occurrence",
    "partial_moment": "the mean of the k-th power of the time to the first occurrence, with 0 where there is none",
    "conditional_mean": "the mean time to the first occurrence, given that there is one",
    "cdf": "the probability that the event has occurred by t",
    "pdf": "the density of the time to the first occurrence, without atoms",
    "quantile": "the time by which the event has occurred with probability p",
    "hazard": "the rate of the first occurrence at t, given none before",
    "reliability": "the probability of no occurrence in (0, t], or with age=x in (x, x + t]",
    "prob": "the probability of being in these states at t; without t, the long-run share of time",
    "sojourn": "the mean length of a visit to these states in the long run, such as the mean down time",
    "time_in": "the expected time in these states up to t",
    "average": "the expected value of a reward at t; without t, in the long run",
    "total": "the expected integral of a reward over [0, t]",
    "count": "the expected number of occurrences in (0, t]",
    "frequency": "the occurrences per unit time in the long run",
    "dispersion": "the variance of the number of occurrences per unit time in the long run",
}
_FUNCTIONS = {
    "log": ("x[, base]", "the natural logarithm, or that to a base"),
    "gamma": ("x", "the gamma function"),
    "arg": ("x", "the angle of a complex number, in radians"),
    "len": ("p", "the number of entries of a list"),
    "sum": ("e for i in 1..n", "a finite sum, over a range or a table's rows"),
    "product": ("e for i in 1..n", "a finite product, over a range or a table's rows"),
    "atleast": ("k, a, b, ...", "the condition that k or more of these hold"),
    "integral": ("e, t ~ F[, a, b]", "the integral against the law F; integral(e, t, a, b) is an ordinary one"),
    "diff": ("e, x", "the derivative of e by x"),
    "limit": ("e, x, a", "the limit of e as x goes to a, from the right where a is finite"),
    "invert": ("e, t", "the inverse Laplace transform of a function of s"),
    "coefficient": ("e, x, n", "the coefficient of x^n in the power series of e at 0"),
    "invert_z": ("e, n", "the causal inverse z-transform of a function of z, at step n"),
}
_LAWS = {
    **LAW_CONVENTIONS,
    "gompertz": "its hazard is rate*exp(growth*t)",
    "fixed": "a time with no spread; it may be 0, or inf for never",
    "shifted": "the law F, later by that time",
    "remaining": "the life left to a unit that has outlasted that age",
}
_CLAUSES = {
    "rate": ("a -> b rate EXPR", "the arrow is taken after an exponential time"),
    "after": ("a -> b after CLOCK", "the arrow is taken when that clock runs out"),
    "now": ("a -> b now", "the arrow is taken at once"),
    "on": ("a -> b on EVENT", "the arrow is taken when another copy or a rule has that event"),
    "with": ("with PROB", "the arrow's share, among those that the same cause sets off"),
    "speed": ("speed EXPR", "how fast the clock runs in this state"),
    "restart": ("restart F, G", "these clocks start anew"),
    "keep": ("keep F, G at 0.5", "these clocks keep their age, or that share of it"),
    "when": ("when CONDITION", "the arrow exists only while the condition holds"),
    "set": ("set x = x + 1, y = 0", "new values, all worked out from those before"),
    "needs": ("needs RESOURCE", "the arrow exists only while this copy holds a unit"),
    "as": ("as EVENT", "names the arrow's event, for measures and for 'on'"),
    "label": ('label "repair at $mu$"', "the text that is drawn for the arrow"),
    "bend": ("bend 30", "the arrow's curve in degrees to the left; for a self-loop, its direction"),
    "times": ("part pump times 3 { ... }", "so many copies, which are alike and can only be counted"),
}


def callables(name: str) -> list[Entry]:
    """Return the measure, the function or the law of this name. `gamma` is two of them.

    >>> [entry.usage for entry in callables("erlang") + callables("prob")]
    ['erlang(k=, rate=) or erlang(k=, mean=)', 'prob(STATES[, t])']
    """
    found = [_measure(name, MEASURES[name])] if name in MEASURES else []
    if not found and name in (*built_in_names(), *_FUNCTIONS):
        arguments, meaning = _FUNCTIONS.get(name, (FUNCTIONS[name].arguments if name in FUNCTIONS else "x", ""))
        found.append(Entry("function", f"{name}({arguments})", meaning))
    if name in FAMILIES:
        found.append(_family(name))
    elif name == MIXTURE:
        found.append(Entry("law", "mixture(0.3: F, 0.7: G)", "one of these laws, by weights that add up to 1"))
    elif name == SURVIVAL:
        found.append(Entry("law", "survival(exp(-a*t^2))", "the law with this survival function of t"))
    return found


def all_callables() -> list[tuple[str, Entry]]:
    names = dict.fromkeys([*built_in_names(), *_FUNCTIONS, *FAMILIES, MIXTURE, SURVIVAL])
    return [(name, entry) for name in names for entry in callables(name)]


def keyword(word: str) -> Entry:
    return Entry("keyword", *_CLAUSES.get(word, (STATEMENTS.get(word, ""), "")))


def _measure(name: str, kind: MeasureKind) -> Entry:
    if kind.watch is Watch.NODE:
        return Entry("measure", f"{name}(a, b)", _MEASURES.get(name, ""))
    subject = "EXPR" if kind.has_reward else "STATES" if kind.watch is Watch.INSIDE else "EVENT"
    rest = "".join(f"[, {x.name}]" if x.is_optional else f", {x.name}" for x in kind.arguments if x.is_positional)
    named = (*(x.name for x in kind.arguments if x.is_keyword), "from")
    return Entry("measure", f"{name}({subject}{rest})", _MEASURES.get(name, ""), (named,))


def _family(name: str) -> Entry:
    family = FAMILIES[name]
    base = ["F"] * family.arguments[0].is_law
    ways = (family.names[len(base) :], *family.alternatives)
    usages = [f"{name}({', '.join([*base, *(f'{x}=' for x in way)])})" for way in ways]
    return Entry("law", " or ".join(filter(None, [family.positional_example, *usages])), _LAWS.get(name, ""), ways)
