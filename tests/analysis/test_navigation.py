import random
import re
from pathlib import Path

import pytest

from flowgraph.analysis import Analysis, DraftStore, edited, vocabulary
from flowgraph.analysis.drafts import identity
from flowgraph.errors import UsageError
from flowgraph.language import declare
from flowgraph.language.imports import STANDARD, STANDARD_PATH

GALLERY = sorted((Path(__file__).parents[2] / "models").rglob("*.sfg"))


def at(marked, file="m.sfg", files=None):
    """Return the analysis of a text, and the offset of its `|`."""
    return Analysis(marked.replace("|", ""), file, files), marked.index("|")


def renamed(marked, name, **options):
    analysis, offset = at(marked, **options)
    return edited(analysis.source.text, analysis.rename(offset, name))


# Each @ stands for the name that is renamed, and every other `x` must stay.
@pytest.mark.parametrize(
    "text",
    [
        'param @ = 1\nx -> y rate 2*@ as x1 label "x at $@/2$" # x\ncase "x" set @ = 2*3',
        "@ -> y : x\ny -> @ : x\noutput G = gain(@, y)*x\nplace @ at (0, 0)",
        "x -> y : @\nlet g = 2*@\ny -> x : g\noutput G = gain(x, y)",
        "for i in 1..3 { @[i] -> @[i + 1] rate 1 }\ngroup g = {@[k] for k in 1..2}\noutput T = mean(@[4]) + prob(@)",
        "for @ in 1..3 { a[@] -> a[@ + 1] rate @ }\nfor x in 1..2 { a[x] -> b rate x }",
        'param @ = [1, 2]\na -> b rate sum(@[i] for i in 1..len(@))\ncase "c" set @[1] = 3',
        "block b(@, y = 2*@) { u -> v rate @ + y }\nparam x = 1\nuse p = b(@=x)\nuse q = b(x)\nlet w = p.@",
        "block b() { @ -> y rate 1; y -> @ rate 1 }\npart p = b()\npart q { x -> y rate 1 }\ngroup g = p.@ and q.x",
        "block b(c) { u -> v now when c }\npart p { a -> b rate 1 }\ngroup @ = p.b\npart q = b(@)",
        "block b(unit) { group g = unit.@ }\npart p { a -> @ rate 1 }\nuse u = b(p)",
        "block b(e = e) { u -> v rate 1 as e }\npart p = b(@)\npart q { a -> x on @ }\noutput F = frequency(@)",
        "block b() { u -> v rate 1 as @ }\nuse p[1] = b()\noutput T = mean(p[1].@)",
        "block @() { u -> v rate 1 }\nblock c(kind) { part x = kind() }\nuse u = c(@)\npart v = @()",
        "param @ = 1\nblock used() { u -> v rate @ }\nblock unused(x) { u -> v rate x }\nuse p = used()",
        "param @ = 1\nif @ > 5 { a -> b rate @ } else { a -> b rate 1 }",
        "param @ = 1\na -> b rate @\noutput C(@) = mean(b)",
        "var @ = 0\nrule rate 1 when @ < 2 set @ = @ + 1\noutput x = average(@)",
        "var x = 0\nrule rate 1 when x < 2 set x = x + 1\noutput @ = average(x)\nrequire @ < 3",
        "param @ = 1\nblock b() { x -> y rate @ when @ > 0 }\npart p = b()",
        "dist @ = fixed(1)\na -> b after @ as x\nb -> a rate 1 restart @\nlet m = @.mean + integral(x, x ~ @)",
        "a -> @ rate 1\nlet cost = 3*@\noutput C = average(cost)",
        "param x = 1\nresource @ = x\npart p { a -> b rate 1 needs @ }\noutput B = average(@.busy)",
        "part @[1] { a -> b rate 1 }\ngroup g = @[1].b or @.a > 0\nplace @[1] at (1, 1)",
        "block b() { u -> @ rate 1 }\npart p { use w = b(); w.@ -> x rate 1 }\ngroup g = p.w.@",
    ],
)
def test_a_name_is_renamed_from_each_of_its_mentions(text):
    for mention in re.finditer("@", text):
        marked = f"{text[: mention.start()]}|{text[mention.start() :]}".replace("@", "x")
        assert renamed(marked, "new") == text.replace("@", "new")


def test_other_spellings_of_a_name_are_renamed_too():
    assert renamed("param |λ₁ = 1\na -> b rate lambda1", "μ") == "param μ = 1\na -> b rate μ"
    assert renamed('|up -> b rate 1\nb -> "up" rate 1', "ok") == 'ok -> b rate 1\nb -> "ok" rate 1'
    assert renamed("a -> |b rate 1\noutput T = mean(b)", "is off") == 'a -> "is off" rate 1\noutput T = mean("is off")'


@pytest.mark.parametrize(
    ("marked", "name", "reason"),
    [
        ("param |a = 1, b = 2", "b", "already means"),
        ("param |a = 1, mu = 2", "μ", "already means"),
        ("|a -> b rate 1", "b", "already means"),
        ("x -> y : |g*h", "h", "already means"),
        ("param |a = 1\nfor i in 1..2 { x[i] -> y rate a }", "i", "already means"),
        ("param lam = 1\nblock b(|a) { u -> v rate a*lam }\nuse p = b(1)", "lam", "already means"),
        ("let |f(x) = 2*x\nlet y = f(1) + exp(1)", "exp", "already means"),
        ("a -> b rate 1\ngroup |g = {b}", "a", "declared twice"),
        ("|a -> b rate 1", "for", "could not be read"),
        ("param |a = 1", "2b", "is no name"),
        ("param |a = 1", "s", "meaning of its own"),
        ("a -> b : 1/|s", "p", "meaning of its own"),
        ("0 -> |1 rate 1", "b", "loop's variable"),
        ("a -> b rate |exp(1)", "f", "no name of the model"),
        ("param |lam = 1\na -> b rate lam +", "mu", "line 2 of m.sfg cannot be read"),
        ("import standard\npart p = latch(1)\ngroup g = p.|happened", "done", "standard blocks"),
        ("a -> b rate 1\noutput R(|x) = cdf(b, x)\noutput Q(x) = 1 - R", "y", "would change"),
    ],
)
def test_a_rename_that_changes_the_model_is_refused(marked, name, reason):
    with pytest.raises(UsageError, match=reason):
        renamed(marked, name)


def test_blocks_that_double_each_other_are_followed_only_so_far(monkeypatch):
    monkeypatch.setattr("flowgraph.analysis.indexing.MAX_LAID_FLAT", 100)
    blocks = "".join(f"block b{k + 1}() {{ use x = b{k}(); use y = b{k}() }}\n" for k in range(28))
    with pytest.raises(UsageError, match="too many blocks"):
        renamed(f"param |g = 1\nblock b0() {{ a -> b : g }}\n{blocks}use all = b28()", "h")


def test_a_state_that_a_table_names_too_is_not_renamed(tmp_path):
    (tmp_path / "t.csv").write_text("source,target\na,b\n")
    text = 'table t = "t.csv"\nfor u in t { u.source -> u.target rate 1 }\n|b -> a rate 1'
    with pytest.raises(UsageError, match="would change"):
        renamed(text, "c", file=str(tmp_path / "m.sfg"))


def test_a_state_is_renamed_in_parts_that_a_table_names(tmp_path):
    (tmp_path / "t.csv").write_text("tag\nP-1\n")
    text = 'table t = "t.csv"\nfor u in t { part u.tag { a -> @ rate 1 } }\ngroup g = "P-1".@\n'
    text += "group h = sum(u.tag.@ for u in t) > 0"
    marked = text.replace("@", "|b", 1).replace("@", "b")
    assert renamed(marked, "c", file=str(tmp_path / "m.sfg")) == text.replace("@", "c")


def test_renaming_reaches_imports_their_own_lines_and_other_importers(tmp_path):
    texts = {
        "lib/units.sfg": "param @ = 1\nblock b() { u -> v rate @ }\nx -> y rate @",
        "one.sfg": 'import "lib/units.sfg"\nuse p = b()\nlet w = 2*@',
        "lib/two.sfg": 'import "../lib/units.sfg"\na -> b rate @',
        "apart.sfg": "import standard\nparam mu = 1",
    }
    drafts = {identity(str(tmp_path / name)): text.replace("@", "mu") for name, text in texts.items()}
    analysis = Analysis(drafts[file := identity(str(tmp_path / "one.sfg"))], file, DraftStore(drafts))
    edits = analysis.rename(len(analysis.source.text), "nu", others=drafts)
    after = [edited(text, (edit for edit in edits if edit.span.file == path)) for path, text in drafts.items()]
    assert after == [text.replace("@", "nu") for text in texts.values()]
    assert [edit.span for edit in edits] == analysis.references(len(analysis.source.text), drafts)


def meaning_of(text, path):
    """Return all that a model states, as text, with the terms of each expression in no order."""
    model = declare(text, str(path))
    arrows = [(x.source, x.target, x.gain, x.rate, x.clock, x.probability, x.speed, x.event) for x in model.arrows]
    arrows += [(x.condition, x.updates, x.follows, x.needs) for x in model.arrows if model.system]
    outputs = [(x.name, x.arguments, x.expression) for x in model.outputs.values()]
    return [
        re.findall(r"\w+", str(item)) for item in (*model.states, model.start, *arrows, *outputs, *model.values.items())
    ]


@pytest.mark.parametrize("path", GALLERY[::3], ids=lambda path: path.stem)
def test_a_renamed_model_of_the_gallery_is_the_same_model(path):
    analysis = Analysis(path.read_text(encoding="utf-8"), str(path))
    text, index = analysis.source.text, analysis.index
    own = (x for x in index.symbols if x.declarations and all(span.file == str(path) for span in x.mentions))
    symbol = random.Random(path.name).choice([x for x in own if x.word.isidentifier() and x.word not in "stz"])
    after = edited(text, analysis.rename(next(iter(symbol.mentions)).start, "renamed"))
    assert after != text
    back = [sorted(symbol.word if x == "renamed" else x for x in item) for item in meaning_of(after, path)]
    assert back == [sorted(item) for item in meaning_of(text, path)]


def test_definitions_lead_into_imports_the_standard_blocks_and_tables(tmp_path):
    (tmp_path / "lib.sfg").write_text("param mu = 1")
    (tmp_path / "t.csv").write_text("a\n1\n")
    text = 'import standard\nimport "lib.sfg"\ntable t = "t.csv"\npart p = latch(1, p=mu)\ngroup g = p.missed'
    analysis, standard = Analysis(text, str(tmp_path / "m.sfg")), STANDARD_PATH.read_text(encoding="utf-8")

    def target(word):
        (span,) = analysis.definitions(text.index(word) + 1)
        return span.file, span.start

    assert target("mu") == (str(tmp_path / "lib.sfg"), len("param "))
    assert target("t.csv") == (str(tmp_path / "t.csv"), 0)
    assert target("latch") == (STANDARD, standard.index("latch("))
    assert target("p=") == (STANDARD, standard.index("p = 1) {"))
    assert target("missed") == (STANDARD, standard.index("missed"))


def test_a_state_is_defined_by_its_statement_or_else_by_its_first_arrow():
    analysis, offset = at("a -> b rate 1\nb -> a rate 1\noutput T = mean(|b)")
    assert [span.start for span in analysis.definitions(offset)] == [len("a -> ")]
    analysis, offset = at("|a -> b rate 1\nstate b, a")
    assert [span.start for span in analysis.definitions(offset)] == [len(analysis.source.text) - 1]


MODEL = """param lam = 0.5 "failures a year", mu = 2, free
let rho = lam/mu  # the load
let open = rho*free
dist F = uniform(low=1, high=5)
for i in 1..2 { let w[i] = i*mu }
up -> down rate lam
down -> up rate mu
group bad = {down}
# How long it lasts.
output T = mean(down)
output R(t) = reliability(down, t)
"""


@pytest.mark.parametrize(
    ("word", "form", "meaning", "values"),
    [
        ("lam/", 'param lam = 0.5 "failures a year"', "A parameter. failures a year", ["lam = 0.5"]),
        ("free", "param free", "A parameter.", []),
        ("rho*", "let rho = lam/mu", "An abbreviation. the load", ["rho = 0.25"]),
        ("open", "let open = rho*free", "An abbreviation.", ["open = free/4"]),
        ("F =", "dist F = uniform(low=1, high=5)", "A distribution.", ["F.mean = 3"]),
        ("w[", "let w[i] = i*mu", "An abbreviation.", ["w[1] = 2", "w[2] = 4"]),
        ("bad", "group bad = {down}", "A set of states.", ["bad = {down}"]),
        ("T =", "output T = mean(down)", "A result. How long it lasts.", ["T = 2"]),
        ("R(", "output R(t) = reliability(down, t)", "A result.", []),
        ("mean", "mean(EVENT)", "Measure: the mean time to the first occurrence; inf if it may never occur.", []),
        ("uniform", "uniform(low=, high=)", "Law: low and high are its two ends.", []),
        ("rate", "a -> b rate EXPR", "The arrow is taken after an exponential time.", []),
    ],
)
def test_hover_gives_a_meaning_and_a_value(word, form, meaning, values):
    analysis, offset = Analysis(MODEL), MODEL.index(word)
    assert analysis.hover(offset)[1:] == (form, meaning)
    assert [line.partition(" ± ")[0] for line in analysis.values(offset)] == values


def test_every_measure_and_law_has_a_meaning():
    assert [name for name, x in vocabulary.all_callables() if x.kind != "function" and not x.meaning] == []


def test_the_outline_nests_parts_and_blocks_and_outlives_a_fault():
    text = (
        'param a, b\nlet c = (\nblock k() { part p { u -> v rate 1; v -> u rate 1 } }\nif a { output T = 1 }\ncase "x"'
    )

    def names(items):
        return [(x.kind, x.name, *([names(x.children)] if x.children else [])) for x in items]

    block = ("block", "k", [("part", "p", [("state", "u"), ("state", "v")])])
    assert names(Analysis(text).outline()) == [("param", "a"), ("param", "b"), block, ("output", "T"), ("case", '"x"')]
