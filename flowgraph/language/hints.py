"""What to say to names and numbers that engineers write from habit. A hint must never lead to another model."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from difflib import get_close_matches

from flowgraph.errors import Fix, suggest
from flowgraph.language.names import name_text

_MISSPELLING = 0.82  # the likeness of a misspelt word; `scale` has 0.67 with `rate`

TIME_UNITS = frozenset(
    {"ns", "us", "mus", "ms", "s", "h", "d", "y", "wk", "FIT", "Hz", "kHz", "MHz", "GHz"}
    | {unit + end for unit in ("sec", "second", "min", "minute", "hr", "hour") for end in ("", "s")}
    | {unit + end for unit in ("day", "week", "month", "yr", "year") for end in ("", "s")}
)
NO_UNITS = "numbers carry no units: leave the unit out, and give all times and rates in one unit of time"
FUNCTION_OF_Z = (
    "this is a function of z and not of s, so it has no inverse Laplace transform",
    "for the inverse z-transform at step n, write invert_z(e, n)",
)

_OTHER_FUNCTIONS = {
    "ln": "log(x)",
    "log2": "log(x, 2)",
    "ceiling": "ceil(x)",
    "round": "floor(x + 1/2)",
    "sgn": "sign(x)",
    "re": "real(x)",
    "im": "imag(x)",
    "conj": "conjugate(x)",
    **dict.fromkeys(("angle", "phase"), "arg(x), which is in radians"),
    **{f"arc{name}": f"a{name}(x)" for name in ("sin", "cos", "tan")},
    **{name: f"1/{other}(x)" for name, other in (("cot", "tan"), ("coth", "tanh"), ("sec", "cos"), ("sech", "cosh"))},
    "csch": "1/sinh(x)",
    "sinc": "sin(x)/x or sin(pi*x)/(pi*x), whichever is meant",
    "asinh": "log(x + sqrt(x^2 + 1))",
    "acosh": "log(x + sqrt(x^2 - 1))",
    "atanh": "log((1 + x)/(1 - x))/2",
    "atan2": "arg(x + 1j*y) for atan2(y, x)",
    "erfc": "1 - erf(x)",
    "expm1": "exp(x) - 1",
    "log1p": "log(1 + x)",
    **dict.fromkeys(("lgamma", "gammaln", "loggamma"), "log(gamma(x))"),
    **dict.fromkeys(("choose", "nchoosek", "comb"), "binomial(n, k)"),
    **dict.fromkeys(("mttf", "mtff", "mttff"), "mean(STATES), the mean time to the first entry into the failed states"),
    "mtbf": "1/frequency(STATES) for the mean time from one failure to the next",
    "mttr": "prob(STATES)/frequency(STATES) for the mean sojourn in the failed states",
    "availability": "prob(STATES) or prob(STATES, t), of the working states",
    "unavailability": "prob(STATES) or prob(STATES, t), of the failed states",
    "unreliability": "cdf(EVENT, t)",
    "median": "quantile(EVENT, 0.5)",
    **dict.fromkeys(("sd", "std"), "sqrt(variance(EVENT))"),
    "var": "variance(EVENT)",
}

# What a family's arguments mean, where texts differ or another set of figures is usual
LAW_CONVENTIONS = {
    "lognormal": "mu and sigma belong to the logarithm of the time, and mean, sd and median to the time itself",
    "normal": "mean and sd are those before the negative times are cut off",
    "loglogistic": "its survival is 1/(1 + (t/scale)^shape), so the scale is the median",
    "invgauss": "its variance is mean^3/shape",
    "beta": "it lies between 0 and 1, and its mean is a/(a + b)",
    "triangular": "low and high are its two ends, and mode is its peak",
    "weibull": "its survival is exp(-(t/scale)^shape), so the scale is 1/rate, or mean/gamma(1 + 1/shape)",
    "exponential": "the mean, or scale, is 1/rate",
    "gamma": "its mean is shape*scale, or shape/rate",
    "erlang": "the rate is that of each of the k phases, and the mean that of the whole time",
    "uniform": "low and high are its two ends",
}
OTHER_LAWS = {
    "logistic": "write its survival, cut off at 0: survival((1 + exp(-m/b))/(1 + exp((t - m)/b)))",
    **dict.fromkeys(("norm", "gaussian", "truncnorm"), "normal(mean=..., sd=...) is cut off below 0"),
    **dict.fromkeys(("wald", "inverse_gaussian"), "write invgauss(mean=..., shape=...)"),
    "fisk": "write loglogistic(shape=..., scale=...)",
}


def misspelling(name: str, known: Iterable[str]) -> Fix | None:
    """Return a hint only if the name is all but one of these. Among built-in words, a mere likeness misleads."""
    names = list(known)
    close = [other for other in names if sorted(other.lower()) == sorted(name.lower())]
    close = close or get_close_matches(name.lower(), names, n=1, cutoff=_MISSPELLING)
    return Fix(f"did you mean '{close[0]}'?", name, close[0]) if close else None


def declare_it(statement: str) -> Fix:
    return Fix(f"declare it with: {statement}", new=statement)


def essence(name: str) -> str:
    """Return a name without its case, accents, spaces and punctuation, but for the marks that tell states apart.

    >>> [essence(name) for name in ("Worn-out.", "(1, 10)", "(11, 0)", "2.0", "x'", "-1", "x-", "α_1")]
    ['wornout', '1,10', '11,0', '2', "x'", '-1', 'x-', 'α1']
    """
    text = "".join(c for c in unicodedata.normalize("NFKD", name.casefold()) if not "\u0300" <= c <= "\u0337")
    text = re.sub(r"^(\d+)\.0+$|^(['‘“])(.+)['’”]$", r"\1\3", text)  # a whole number as a float, or a name in quotes
    words = re.sub(r"""[\s_.,;:?"()[\]{}]+|(?<=\w) ?[-–—/] ?(?=\w)""", " ", text).strip()
    return re.sub(r"(?<=\d) +(?=\d)", ",", words).replace(" ", "") or name


def suggest_state(name: str, known: Iterable[str], text_of: Callable[[str], str] = name_text) -> str | None:
    """Return a hint that names the closest state or event as it must be written, if one is close.

    >>> print(suggest_state("pump of", ["pump off"]), suggest_state("of", ["off"]))
    did you mean '"pump off"'? did you mean 'off'?
    """
    return suggest(name, map(text_of, known))


def function_hint(name: str) -> str | None:
    """Return how the language writes a function that is known elsewhere under this name."""
    if (form := _OTHER_FUNCTIONS.get(name.lower())) is None:
        return None
    only_renamed = re.fullmatch(r"(\w+)\((x|n, k)\)", form)
    return Fix(f"write {form}", name, only_renamed[1]) if only_renamed else f"write {form}"


def name_hint(name: str) -> str | None:
    """Return how the language writes a unit or a constant that is known elsewhere under this name."""
    if name in TIME_UNITS and len(name) > 1:
        return NO_UNITS
    return {"e": "write exp(x) for e^x, or declare it with: param e"}.get(name)


def comma_in_number(text: str) -> tuple[str, str] | None:
    """Return the fault and the mend for the first comma between digits.

    >>> comma_in_number("10,000")[1]
    'write 10000, or 10.000 if the comma is a decimal one'
    """
    match = re.search(r"(?<![\w.])(\d+(?:\.\d{3})*)((?:,\d+)+)(\.\d+)?([eE][+-]?\d+)?", text)
    if not match:
        return None
    whole, groups, fraction, exponent = match.groups("")
    decimal = f"{whole.replace('.', '')}.{groups.split(',')[1]}{exponent}"
    if not re.fullmatch(r"[1-9]\d{0,2}(,\d{2})*(,\d{3})+", whole + groups):
        return "a decimal takes a point, not a comma", Fix(f"write {decimal}", match[0], decimal)
    otherwise = "" if fraction or groups.count(",") > 1 else f", or {decimal} if the comma is a decimal one"
    return "a number takes no comma", f"write {match[0].replace(',', '')}{otherwise}"
