"""Open-PSA's files, against the specification, a sum over all outcomes, and values from SCRAM 0.16.2."""

import random
from functools import reduce
from itertools import product
from math import exp, prod

import pytest
from click.testing import CliRunner

import flowgraph
from flowgraph.cli import command

TIME = "<system-mission-time/>"
XI = 'xmlns:xi="http://www.w3.org/2001/XInclude"'


def xml(tag, *children, **attributes):
    """Return an element. A child that is a number becomes a float, and a bare name an event."""
    texts = [
        x if str(x)[0] == "<" else f'<event name="{x}"/>' if isinstance(x, str) else f'<float value="{x}"/>'
        for x in children
    ]
    return f"<{tag}{''.join(f' {key}={value!r}' for key, value in attributes.items())}>{''.join(texts)}</{tag}>"


def gate(name, formula, **attributes):
    return xml("define-gate", formula, name=name, **attributes)


def event(name, expression):
    return xml("define-basic-event", expression, name=name)


def parameter(name, expression=None, **attributes):
    return (
        xml("parameter", name=name)
        if expression is None
        else xml("define-parameter", expression, name=name, **attributes)
    )


def tree(*definitions):
    return xml("opsa-mef", xml("define-fault-tree", *definitions, name="tree"))


def single(expression, *more):
    return tree(gate("top", "e"), event("e", expression), *more)


def causes(model, factors, total=0.1, members="abc"):
    listed = xml("members", *(xml("basic-event", name=name) for name in members))
    factors = xml("factors", *(x if isinstance(x, str) else xml("factor", x) for x in factors))
    return xml("define-CCF-group", listed, xml("distribution", total), factors, name="pumps", model=model)


def test_the_text_is_short(converted):
    rate = parameter("lam", xml("lognormal-deviate", 2e-5, 3, 0.95))
    events = event("a", xml("exponential", parameter("lam"), TIME)), event("P-1", 0.1)
    text = converted.text(tree(gate("top", xml("and", "a", "P-1")), *events, rate))
    assert [line for line in text.splitlines()[2:] if line] == [
        "import standard",
        "param mission_time = 8760",
        "param lam ~ lognormal(mean=2e-05, error_factor=3)",
        'group top = a.failed and "P-1".failed',
        "part a = unrepaired(exponential(rate=lam))",
        'part "P-1" = fixed_probability(0.1)',
        "output Q = prob(top, mission_time)",
    ]


CONNECTIVES = {
    "and": all,
    "or": any,
    "nand": lambda x: not all(x),
    "nor": lambda x: not any(x),
    "xor": lambda x: sum(x) % 2,
    "iff": lambda x: reduce(lambda a, b: bool(a) == bool(b), x),
    "imply": lambda x: not x[0] or x[1],
    "not": lambda x: not x[0],
    "atleast": lambda x: sum(map(bool, x)) >= 2,
    "cardinality": lambda x: 1 <= sum(map(bool, x)) <= 2,
}
AWKWARD_NAMES = [
    "s",
    "t",
    "Q",
    "pi",
    "and",
    "set",
    "failure",
    "P-1",
    "P_1",
    "7",
    "λ",
    "lambda",
    "x[1]",
    "x",
    "a b",
    "prob",
]


@pytest.mark.parametrize("seed", range(25))
def test_random_formulas_with_awkward_names(converted, seed):
    rng = random.Random(seed)
    names = rng.sample(AWKWARD_NAMES, 9)
    chances, house = {name: rng.randint(1, 9) / 10 for name in names[:5]}, rng.random() < 0.5
    truths = {name: lambda down, name=name: down[name] for name in chances} | {names[5]: lambda down: house}

    def formula(depth):
        if not depth:
            name = rng.choice(list(truths))
            return name, truths[name]
        tag = rng.choice(list(CONNECTIVES))
        texts, inputs = zip(*(formula(rng.randrange(depth)) for _ in range({"not": 1, "imply": 2}.get(tag, 3))))
        bounds = {"atleast": {"min": "2"}, "cardinality": {"min": "1", "max": "2"}}.get(tag, {})
        return xml(tag, *texts, **bounds), lambda down: CONNECTIVES[tag]([own(down) for own in inputs])

    definitions = [xml("define-house-event", xml("constant", value=str(house).lower()), name=names[5])]
    for name in names[6:]:
        text, truths[name] = formula(2)
        definitions.append(gate(name, text))
    definitions += [gate("top", xml("xor", *names[6:])), *(event(*pair) for pair in chances.items())]
    expected = 0
    for outcome in product([False, True], repeat=len(chances)):
        down = dict(zip(chances, outcome))
        if sum(bool(truths[name](down)) for name in names[6:]) % 2:
            expected += prod(p if down[name] else 1 - p for name, p in chances.items())
    assert converted(tree(*definitions)).value("Q") == pytest.approx(expected, rel=1e-9)


FULL_TEST = (1e-3, 4e-3, 0.004, 300, 100, 0.05, 20)
MODELS = [
    (("exponential", 1e-3), 100, 1 - exp(-0.1)),
    (("Weibull", 300, 1.5, 40), 100, 1 - exp(-(0.2**1.5))),
    (("Weibull", 300, 1.5, 400), 100, 0),
    (("GLM", 0, 1e-3, 9e-3), 100, 0.1 - 0.1 * exp(-1)),
    (("GLM", 0.3, 1e-3, 9e-3), 100, 0.1 + 0.2 * exp(-1)),
    (("GLM", 0.3, 1e-3, 0), 100, 1 - 0.7 * exp(-0.1)),
    (("periodic-test", 1e-3, 300, 100), 100, 1 - exp(-0.1)),
    (("periodic-test", 1e-3, 300, 100), 450, 1 - exp(-0.05)),
    (("periodic-test", 1e-3, 300, 100), 700, 1 - exp(-0.3)),
    (("periodic-test", 1e-3, 300, 0), 600, 1 - exp(-0.3)),
]


@pytest.mark.parametrize(("model", "time", "expected"), MODELS)
def test_built_in_models_as_units_and_as_formulas(converted, model, time, expected):
    assert converted(single(xml(*model, TIME)), mission_time=time).value("Q") == pytest.approx(expected, rel=1e-8)
    halved = converted(single(xml("div", xml(*model, TIME), 2)), mission_time=time)
    assert halved.value("Q") == pytest.approx(expected / 2, rel=1e-8)
    assert converted(single(xml(*model, time))).value("Q") == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("arguments", "time", "by_scram"),
    [
        ((1e-3, 0.02, 300, 100), 450, 0.134993),
        ((*FULL_TEST, 1, 0.9, 0.1), 1010, 0.414525),
        ((*FULL_TEST, 0, 0.9, 0.1), 1010, 0.995498),
        ((*FULL_TEST, 0, 0.9, 0.1), 1100, 0.381932),
    ],
)
def test_periodic_tests_with_repairs(converted, arguments, time, by_scram):
    model = converted(single(xml("periodic-test", *arguments, TIME)), mission_time=time)
    assert model.value("Q") == pytest.approx(by_scram, rel=5e-6)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        (xml("sub", 1, xml("sub", 0.5, 0.1), 0.2), 0.4),
        (xml("div", 1, xml("mul", 2, 2), xml("add", 1, xml("pow", xml("neg", 2), 2))), 0.05),
        (xml("pow", xml("pow", 0.5, 2), 3), 1 / 64),
        (xml("ite", xml("and", xml("lt", 1, 2), 3), 0.1, xml("div", 1, 0)), 0.1),
        (xml("switch", xml("case", xml("gt", 1, TIME), 0.1), xml("case", xml("not", xml("eq", 1, 2)), 0.3), 0.2), 0.3),
        (xml("mean", 0.1, 0.3, xml("min", 0.6, 0.5, 0.9)), 0.3),
        (xml("div", xml("mod", 7, 4), xml("ceil", xml("mul", "<pi/>", 3))), 0.3),
        (xml("lognormal-deviate", -3, 0.5), exp(-2.875)),
        (xml("lognormal-deviate", 0.01, 3, 0.9), 0.01),
        (xml("gamma-deviate", 2, 0.01), 0.02),
        (xml("beta-deviate", 2, 48), 0.04),
        (xml("uniform-deviate", 0.1, 0.3), 0.2),
        (xml("normal-deviate", 0.1, 0.01), 0.1),
        (xml("normal-deviate", 0.1, 0.08), 0.1),
        (xml("add", 0.5, xml("uniform-deviate", -0.3, 0.1)), 0.4),
    ],
)
def test_expressions(converted, expression, expected):
    assert converted(single(expression)).value("Q") == pytest.approx(expected, rel=1e-9)


def test_an_error_factor_at_another_level(converted):
    text = converted.text(single(xml("lognormal-deviate", 0.01, 3, 0.975)))
    assert "error_factor=3^0.83922" in text  # 1.644854/1.959964


@pytest.mark.parametrize(
    ("model", "factors", "shares"),
    [
        ("beta-factor", [0.2], (0.8, 0, 0.2)),
        ("MGL", [0.2, 0.1], (0.8, 0.09, 0.02)),
        ("MGL", [xml("factor", 0.1, level="3"), xml("factor", 0.2, level="2")], (0.8, 0.09, 0.02)),
        ("MGL", [0.2], (0.8, 0.1, 0)),
        ("alpha-factor", [0.7, 0.2, 0.1], (0.5, 0.2 / 1.4, 0.3 / 1.4)),
        ("phi-factor", [0.7, 0.2, 0.1], (0.7, 0.2, 0.1)),
    ],
)
def test_common_causes(converted, model, factors, shares):
    total = xml("exponential", 1e-5, TIME)
    one, two, three = (share * (1 - exp(-0.0876)) for share in shares)
    by_pairs = two**3 + 3 * two**2 * (1 - two) + 3 * two * (1 - two) ** 2 * one + (1 - two) ** 3 * one**3
    found = converted(tree(gate("top", xml("and", *"abc")), causes(model, factors, total))).value("Q")
    assert found == pytest.approx(three + (1 - three) * by_pairs, rel=1e-9)


def test_private_names_and_a_top_for_each_tree(converted):
    def component(name, p):
        return xml("define-component", gate("lost", "e"), event("e", p), name=name, role="private")

    first = xml(
        "define-fault-tree",
        gate("top", xml("and", "A.lost", "B.lost", "other")),
        component("A", 0.1),
        component("B", 0.2),
        name="one",
    )
    second = xml("define-fault-tree", gate("other", xml("or", "e", "one.A.e")), event("e", 0.5), name="two")
    model = converted(xml("opsa-mef", first, second))
    assert [model.value(f'Q["{top}"]') for top in ("top", "other")] == pytest.approx([0.02, 0.55])


def test_house_events_and_parameters_can_be_set(converted):
    text = tree(
        gate("top", xml("and", "h", "e")),
        '<define-house-event name="h"/>',
        event("e", parameter("p")),
        parameter("p", xml("beta-deviate", 1, 9)),
    )
    assert converted(text).value("Q") == 0
    assert converted(text, h=1).value("Q") == pytest.approx(0.1)
    assert flowgraph.loads(converted.text(text, defaults={"h": "1", "p": "0.3"})).value("Q") == pytest.approx(0.3)
    with pytest.raises(flowgraph.UsageError, match="no such parameter"):
        converted.text(text, defaults={"k": "1"})


def test_several_files_and_missing_data(converted):
    gates, data = (
        tree(gate("top", xml("or", "a", "b"))),
        xml("opsa-mef", xml("model-data", event("a", 0.1), event("b", 0.2))),
    )
    assert converted(gates, p_a=0.1, p_b=0.2).value("Q") == pytest.approx(0.28)
    assert "no probability is given for a, b" in converted.warnings[0]
    paths = [converted.file("gates.xml", gates), converted.file("data.xml", data)]
    assert flowgraph.loads(text := flowgraph.convert_file(*paths)).value("Q") == pytest.approx(0.28)
    assert CliRunner().invoke(command, ["convert", *map(str, paths)]).output == text
    assert "is the input" in CliRunner().invoke(command, ["convert", *map(str, paths), "-o", str(paths[1])]).output


@pytest.mark.parametrize(
    "pointer", ["", 'xpointer="xpointer(/opsa-mef/*)"', 'xpointer="xpointer(/opsa-mef/model-data)"']
)
def test_includes(converted, pointer):
    converted.file("data.xml", xml("opsa-mef", xml("model-data", event("e", 0.25))))
    text = tree(gate("top", "e")).replace("</opsa-mef>", f'<xi:include {XI} href="data.xml" {pointer}/></opsa-mef>')
    assert converted(text).value("Q") == 0.25


def test_a_link_does_not_lead_an_include_out_of_the_folder(converted):
    outside = converted.file("data.xml", xml("opsa-mef"))
    (converted.folder / "inner").mkdir()
    (converted.folder / "inner" / "link.xml").symlink_to(outside)
    for href in ("link.xml", "../data.xml", outside, outside.as_uri()):
        path = converted.file("inner/tree.xml", f'<opsa-mef><xi:include {XI} href="{href}"/></opsa-mef>')
        with pytest.raises(flowgraph.ModelError, match="does not lie beside"):
            flowgraph.convert_file(path)


def test_a_later_definition_counts_and_a_unit_converts_nothing(converted):
    text = single(0.1, event("e", parameter("p")), parameter("p", 0.2, unit="years-1"))
    assert converted(text).value("Q") == pytest.approx(0.2)
    assert ["defined twice" in converted.warnings[0], "converts nothing" in converted.warnings[1]] == [True, True]


def test_labels_stay_text_and_long_gates_are_wrapped(converted):
    names, label = [f"a or b, {k}" for k in range(40)], xml("label", '<![CDATA[x "y"\noutput Z = 1]]>')
    text = tree(label, xml("define-gate", label, xml("or", *names), name="top"), *(event(name, 0.01) for name in names))
    assert max(map(len, converted.text(text).splitlines())) <= 120
    assert converted(text).value("Q") == pytest.approx(1 - 0.99**40)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *(
            (single(0.1, xml(tag, name="x")), f"<{tag}> changes the results")
            for tag in ("define-event-tree", "define-alignment", "define-substitution")
        ),
        (single(xml("extern-function", name="f")), "external functions"),
        (single(xml("histogram", 0, xml("bin", 1, 1))), "histograms"),
        (single(xml("exponental", 1, TIME)), "did you mean 'exponential'"),
        (single(xml("Weibull", 1, 2, TIME)), "takes 4 arguments, not 3"),
        (single(xml("exponential", -1, TIME)), "rate of 'e' must be 0 or more"),
        (single(1.5), "must lie from 0 to 1, but is 1.5"),
        (single(xml("log", 0)), "has no value"),
        (single('<float value="0,5"/>'), "decimal point"),
        (single(parameter("p")), "parameter 'p' is not defined"),
        (single(parameter("p"), parameter("p", parameter("p"))), "in a circle"),
        (single(0.1, gate("e", "top")), "defined twice"),
        (tree(gate("a", "b"), gate("b", "a")), "its own input"),
        (tree(gate("top", '<gate name="tpo"/>')), "did you mean 'top'"),
        (tree(gate("top", '<gate name="e"/>'), event("e", 0.1)), "is a basic event, not a gate"),
        (tree(gate("top", xml("atleast", "a", "b", min="3"))), "asks for 3 inputs"),
        (tree(gate("top", xml("not", "a", "b"))), "takes one input"),
        (tree(gate("top", "e"), xml("define-component", event("e", 0.1), name="c", role="private")), "write tree.c.e"),
        (tree(gate("top", "a"), causes("phi-factor", [0.5, 0.2])), "add up to 1"),
        (tree(gate("top", "a"), causes("MGL", [xml("factor", 0.1, level="3")])), "no factor for the level 2"),
        (tree(gate("top", "a"), causes("beta-factor", [0.1, 0.2])), "must be 3"),
        (tree(gate("top", "a"), causes("alpha-factor", [0.01] * 20, members="abcdefghijklmnopqrst")), "limit"),
        (tree(event("e", 0.1)), "there is no gate"),
        (single(0.1)[:-3], "not well-formed"),
        ('<!DOCTYPE opsa-mef [<!ENTITY p "0.1">]>' + single('<float value="&p;"/>'), "entity 'p'"),
        ('<!DOCTYPE opsa-mef SYSTEM "mef.dtd">' + single('<float value="0.&p;1"/>'), "entity 'p'"),
        (f'<opsa-mef><xi:include {XI} href="tree0.txt"/></opsa-mef>', "includes itself"),
        (tree(gate("top", "<not>" * 200 + '<event name="e"/>' + "</not>" * 200)), "nest deeper"),
    ],
    ids=lambda text: text[-30:],
)
def test_faults(converted, text, message):
    with pytest.raises(flowgraph.FlowgraphError) as caught:
        converted.text(text)
    assert message in str(caught.value)
