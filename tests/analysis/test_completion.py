import pytest

from flowgraph.analysis import Analysis

PLANT = """import standard
param lam = 0.01, mu = 1
dist life = weibull(shape=2, scale=100)
resource crew = 1
var stock = 2
block pair(load, n = 2) {
    let share = load/n
    part unit times n { ok -> "worn out" rate share as wear }
    #block
}
part pump times 2 {
    running -> broken after life as trip
    broken -> running rate mu needs crew
    #pump
}
for i in 1..2 {
    use train[i] = pair(lam)
    #loop
}
part valve = repairable(life, life)
group down = pump.running == 0
#top
"""


def offered(line, where="top", text=PLANT):
    before, after = text.split(f"#{where}")
    typed, _, rest = line.partition("|")
    return [item.text for item in Analysis(before + typed + rest + after).completions(len(before + typed)).items]


@pytest.mark.parametrize(
    ("line", "where", "expected"),
    [
        ("output A = prob(pump.", "top", {"running", "broken"}),
        ("output A = prob(valve.fa|)", "top", {"working", "failed", "life", "repair", "crew", "shock", "failure"}),
        ("group g = train[1].unit.", "top", {"ok", '"worn out"'}),
        ("let x = life.", "top", {"cdf", "sf", "pdf", "hazard", "mean"}),
        ("let x = crew.", "top", {"busy"}),
        ("running -> broken ", "pump", {"rate", "after", "now", "on"}),
        ("running -> ", "pump", {"running", "broken", "train"}),
        ("running -> bro| rate 1", "pump", {"running", "broken", "train"}),
        ("running -> broken after ", "pump", {"life", "train"}),
        ("running -> broken rate 1 needs ", "pump", {"crew", "train"}),
        ("running -> broken on ", "pump", {"trip", "failure", "train"}),
        ("dist G = gamma(shape=2, ", "top", {"rate=", "scale="}),
        ("part p = repairable(life, repair=life, ", "top", {"crew=", "shock=", "failure="}),
        ("import ", "top", {"standard"}),
        ("param ", "top", set()),
        ("param a = 1, ", "top", set()),
        ("let a = 2 # la", "top", set()),
        ('note "la', "top", set()),
        ("let a = 2", "top", set()),
    ],
)
def test_exactly_these_are_offered(line, where, expected):
    assert set(offered(line, where)) == expected


@pytest.mark.parametrize(
    ("line", "where", "present", "absent"),
    [
        ("", "top", {"param", "output", "for"}, {"rate", "lam", "running"}),
        ("output A = ", "top", {"lam", "mean", "exp", "pump"}, {"share", "load", "i", "weibull", "param"}),
        ("output A = mean(", "top", {"down", "trip", "pump"}, {"exp", "from="}),
        ("output A = prob(", "top", {"down", "pump"}, {"trip"}),
        ("output A = frequency(train[2].", "top", {"wear", "unit"}, {"trip"}),
        ("output A = total(stock, 10, ", "top", {"discount=", "until="}, set()),
        ("output R(age) = cdf(down, a", "top", {"age", "lam"}, {"trip"}),
        ("let x = sum(| for k in 1..3)", "top", {"k"}, set()),
        ("let x = 2*", "block", {"load", "n", "share", "lam", "unit"}, set()),
        ("let x = 2*", "loop", {"i", "lam"}, {"share"}),
        ("dist G = ", "top", {"weibull", "mixture", "life"}, {"lam", "exp"}),
        ("param p ~ ", "top", {"lognormal"}, {"lam"}),
        ("dist G = weibull(", "top", {"shape=", "scale="}, set()),
        ("dist G = weibull(shape=", "top", {"lam"}, {"scale="}),
        ("use x = ", "top", {"pair", "standby"}, {"lam"}),
        ("running -> broken rate 1 ", "pump", {"when", "as", "label", "needs"}, {"lam", "after"}),
        ("running -> broken rate 1 set ", "pump", {"stock"}, {"lam"}),
        ("running -> broken rate 1 set stock = ", "pump", {"stock", "lam"}, set()),
        ('case "More" set ', "top", {"lam", "life"}, {"stock", "exp"}),
    ],
)
def test_what_fits_the_place_is_offered(line, where, present, absent):
    found = set(offered(line, where))
    assert present <= found and not absent & found


def test_the_columns_of_a_row_are_offered(tmp_path):
    (tmp_path / "units.csv").write_text("tag,repair time\nP1,3\n")
    text = 'table units = "units.csv"\nfor u in units {\n let x = u.\n}'
    items = Analysis(text, str(tmp_path / "m.sfg")).completions(text.index("u.\n") + 2).items
    assert [item.text for item in items] == ["tag", '"repair time"']


def test_every_beginning_of_a_text_has_colours_and_completions():
    for end in range(0, len(PLANT), 7):
        analysis = Analysis(PLANT[:end])
        assert analysis.completions(end).end == end
        assert all("\n" not in PLANT[start:stop] for start, stop, _ in analysis.colours())


def test_names_are_coloured_by_what_they_are():
    text = "param rate = 1 # slow\nup -> down rate rate as trip\noutput T = mean(trip) + exp(2)"
    kinds = [f"{text[start:end]}:{kind}" for start, end, kind in Analysis(text).colours() if kind != "operator"]
    assert kinds == [
        *("param:keyword", "rate:param", "1:number", "# slow:comment"),
        *("up:state", "down:state", "rate:keyword", "rate:param", "as:keyword", "trip:event"),
        *("output:keyword", "T:output", "mean:measure", "trip:event", "exp:function", "2:number"),
    ]
