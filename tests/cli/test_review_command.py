import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmact as ga

SAMPLE = (Path(__file__).parent / "review-v1.toml").read_text("utf-8")
CLAIMS = ga.datasets.load("schedule_p").query("company == 353 and line in ('comauto', 'wkcomp')")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    CLAIMS.to_csv("claims.csv", index=False)
    Path("review.toml").write_text(SAMPLE, "utf-8")


def sides(line):
    return [
        ga.datasets.load_triangle("schedule_p", line=line, company=353, value=value)
        for value in ("paid", "incurred")
    ]


def test_the_sample_books_what_the_same_selections_do_in_python(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path.parent)  # its paths start from its own folder
    book = ga.read_review(tmp_path / "review.toml").fit()
    paid, incurred = sides("comauto")
    ladder = ga.ChainLadder(paid, latest=5, factors={2: 1.25, 3: 1.1}, tail=1.01)
    methods = [ladder, ga.ChainLadder(incurred), ga.BornhuetterFerguson(paid, 0.75, pattern=ladder)]
    first, second, third = (one.fit().reserves["ultimate"] for one in methods)
    wanted = (first.where(first.index < 1996, third) + second) / 2
    wanted[1994] = incurred.latest[1994] + 250
    assert_allclose(book["comauto"].params, wanted)
    paid, incurred = sides("wkcomp")
    pattern = ga.Pattern({12: 0.3, 24: 0.6, 60: 0.9, 120: 1})
    methods = [ga.ChainLadder(incurred), ga.BornhuetterFerguson(paid, 0.6, pattern=pattern)]
    assert_allclose(
        book["wkcomp"].params, sum(one.fit().reserves["ultimate"] for one in methods) / 2
    )
    assert book["wkcomp"].results["paid"].model.latest is None
    one, other = book.total["se"]
    assert_allclose(book.overall["se"] ** 2, one**2 + other**2 + 0.5 * one * other)


def test_one_file_serves_two_valuations_and_spares_the_earlier(cli):
    assert cli("review", "review.toml", "--valuation", "1996-12-31")[0] == 0
    earlier = "valuation-1996-12-31.json"
    status, output, _ = cli("review", "review.toml", "--previous", earlier, "--format", "json")
    content = json.loads(output)
    movement = pd.DataFrame(content["movement"]).drop(columns=["segment", "origin"]).sum()
    assert status == 0 and Path("valuation-1997-12-31.json").exists()
    assert_allclose(movement["previous"], ga.Valuation.load(earlier).total["ultimate"].sum())
    assert_allclose(movement.drop("ultimate").sum(), content["total"]["ultimate"])
    kept = Path(earlier).read_bytes()
    status, _, error = cli("review", "review.toml", "--save", earlier, "--report", "a.html")
    assert status == 2 and "holds the valuation at 1996-12-31" in error
    assert Path(earlier).read_bytes() == kept and not Path("a.html").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "", "no version"),
        ("version = 1", "version = 2", "version 2"),
        ("title", "titel", "unknown key 'titel'. Did you mean 'title'"),
        ("latest = 5", "lastest = 5", r"\[methods.paid\] has an unknown key 'lastest'"),
        ("paid.latest", "paid.lastest", r"segments.wkcomp.methods.paid\] has an unknown key"),
        ("decay", "decai", "unknown key 'decai'"),
        ("reason =", "why =", "unknown key 'why'"),
        ("segments.wkcomp", "segments.wk", "no segment 'wk'"),
        ("bornhuetter-ferguson", "bornhutter", "Did you mean 'bornhuetter-ferguson'"),
        ("cumulative = true", 'cumulative = "yes"', "true or false"),
        ('pattern = "paid"', 'pattern = "bf"', "leads back"),
        ("incurred = 0.5\n", "incurred = 0.6\n", "comauto: The weights must add up to 1"),
        ("1997-12-31", "1997-06-30", "No diagonal is valued at 1997-06-30"),
        ("company = 353", "company = 1", "No row has company '1'"),
        ('"claims.csv"', '"C:\\Users\\claims.csv"', "single quotes"),
        ("[notes]", "# " + "x" * 2_000_000, "limit of 2 MB"),
        (
            "[notes]",
            '[methods.g]\nmethod = "glm"\nformula = "incremental ~ open(1)"\n[notes]',
            "only",
        ),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_refused_by_name(old, new, message):
    Path("review.toml").write_text(SAMPLE.replace(old, new), "utf-8")
    with pytest.raises(ga.GlmactError, match=message):
        ga.read_review("review.toml")


def test_every_method_with_two_triangles_or_a_formula_can_be_named():
    extra = """
        [methods.munich]
        method = "munich"
        [methods.curve]
        method = "glm"
        formula = "incremental ~ C(origin) + log(dev) + I(dev ** 2)"
    """
    Path("review.toml").write_text(SAMPLE + extra, "utf-8-sig")
    methods = ga.read_review("review.toml").segments["comauto"].methods
    assert methods["munich"].incurred is methods["incurred"].triangle
    assert isinstance(methods["curve"], ga.ReserveGLM)


def started(cli, *options):
    status, _, error = cli("review", "new.toml", "--init", *options)
    assert status == 0, error
    return tomllib.loads(Path("new.toml").read_text("utf-8")), ga.read_review("new.toml").fit()


def test_a_starting_file_for_a_long_table_runs_as_it_is(cli):
    CLAIMS.query("origin + dev <= 1998").to_csv("claims.csv", index=False)
    content, book = started(cli, "claims.csv", "--cumulative")
    assert content["data"]["by"] == ["line"] and str(content["valuation"]) == "1997-12-31"
    ultimates = [ga.ChainLadder(side).fit().total["ultimate"] for side in sides("wkcomp")]
    assert_allclose(book.total.loc["wkcomp", "ultimate"], np.mean(ultimates))
    assert "exists" in cli("review", "new.toml", "--init", "claims.csv")[2]


def test_a_starting_file_for_two_wide_sheets(cli):
    pair = sides("comauto")
    with pd.ExcelWriter("claims.xlsx") as writer:
        for side in pair:
            side.cumulative.to_excel(writer, sheet_name=side.basis)
    _, book = started(cli, "claims.xlsx", "--sheet", "paid", "--incurred-sheet", "incurred")
    assert_allclose(book.overall["case"], (pair[1].latest - pair[0].latest).sum())


def test_a_listing_of_claims_with_its_premiums_in_another_file(cli):
    rng = np.random.default_rng(0)
    accident = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 1_550, 3_000), "D")
    claims = pd.DataFrame({"line": ["home", "motor"] * 1_500, "accident_date": accident})
    claims["payment_date"] = accident + pd.to_timedelta(rng.integers(0, 500, 3_000), "D")
    claims = claims.assign(paid=rng.gamma(2, 500, 3_000)).query("payment_date <= '2024-04-20'")
    claims.to_csv("listing.csv", index=False)
    content, book = started(cli, "listing.csv")
    assert str(content["valuation"]) == "2024-03-31"
    own = claims.query("line == 'home'")
    layout = {"dev_grain": "Q", "valuation": "2024-03-31"}
    paid = ga.Triangle.from_claims(own, "accident_date", "payment_date", "paid", **layout)
    assert_allclose(
        book["home"].total["reserve"], ga.ChainLadder(paid).fit().earned().total["reserve"]
    )
    pd.DataFrame({"line": "home", "year": range(2020, 2025), "gwp": 5e5}).to_csv(
        "gwp.csv", index=False
    )
    extra = '[data.exposure]\nfile = "gwp.csv"\norigin = "year"\nvalue = "gwp"\n'
    extra += '[segments.motor]\nskip = "Sold"\n'
    Path("new.toml").write_text(Path("new.toml").read_text("utf-8") + extra, "utf-8")
    with pytest.warns(ga.GlmactWarning, match="motor is left out of every total: Sold"):
        book = ga.read_review("new.toml").fit()
    assert_allclose(book.overall["exposure"], 4.25 * 5e5)


@pytest.mark.filterwarnings("ignore::glmact.GlmactWarning")
def test_a_damaged_file_is_refused_or_books_a_number():
    rng = np.random.default_rng(0)
    values = list(re.finditer(r'(?<== )("[^"]*"|[\w.-]+|\{[^{}]*\})', SAMPLE))
    odd = [
        "true",
        "false",
        "-1",
        "0",
        "1e300",
        "nan",
        '""',
        '"x"',
        "[]",
        "[[1]]",
        "{}",
        "{a = 1}",
        "12:00:00",
    ]
    refused = 0
    for _ in range(30):
        start, end = values[rng.integers(len(values))].span()
        Path("review.toml").write_text(SAMPLE[:start] + rng.choice(odd) + SAMPLE[end:], "utf-8")
        try:
            assert np.isfinite(ga.read_review("review.toml").fit().overall["reserve"])
        except ga.GlmactError:
            refused += 1
    assert 15 < refused < 30


def test_a_starting_file_skips_by_name_the_segments_that_cannot_be_reserved(cli):
    known = CLAIMS.query("origin + dev <= 1998 and line == 'comauto'")
    empty = known.assign(line="empty", paid=0, incurred=0)
    falling = known.assign(line="falling", paid=known["paid"].mask(known["origin"] == 1988, -5))
    pd.concat([known, empty, falling]).to_csv("mixed.csv", index=False)
    status, _, notes = cli("review", "mixed.toml", "--init", "mixed.csv", "--cumulative")
    assert status == 0 and "2 segments" in notes
    assert set(tomllib.loads(Path("mixed.toml").read_text())["segments"]) == {"empty", "falling"}
    with pytest.warns(ga.GlmactWarning, match="left out of every total"):
        book = ga.read_review("mixed.toml").fit()
    assert list(book.segments) == ["comauto"]
    assert "no claims" in book.conventions["Left out: empty"]
    assert "leaves out segments empty, falling" in book.findings[0].text


def test_segments_that_fail_alike_share_one_message(cli):
    Path("review.toml").write_text(SAMPLE.replace("[data]", 'errors = "none"\n[data]', 1), "utf-8")
    status, _, message = cli("review", "review.toml", "--dry-run")
    assert status == 2 and "comauto, wkcomp: errors names no method" in message
