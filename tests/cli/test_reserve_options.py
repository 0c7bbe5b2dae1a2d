"""``glmact reserve``: listings, selections, views, and remedies that can be followed."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import glmact as ga

pytestmark = pytest.mark.filterwarnings("ignore::glmact.GlmactWarning")
PAID = ("--cumulative", "--value", "paid")
COUNTS = "--reported reported --closed closed"
PATTERN = ga.Pattern({12: 0.3, 24: 0.6, 120: 1})


@pytest.fixture(scope="module")
def workers(reference, tmp_path_factory):
    table = pd.DataFrame(reference("friedland")["data/workers"]).astype(int).assign(premium=2e7)
    path = tmp_path_factory.mktemp("workers") / "claims.csv"
    table.to_csv(path, index=False)
    return path, {
        name: ga.Triangle.from_long(
            table, calendar="calendar", value=name, cumulative=True, exposure="premium"
        )
        for name in ("paid", "incurred", "reported", "closed")
    }


@pytest.fixture
def figures(cli):
    def run(*arguments):
        status, out, error = cli("reserve", *arguments, "--format=json")
        assert status == 0, error
        return json.loads(out)

    return run


@pytest.mark.parametrize(
    ("options", "build"),
    [
        (
            "--average default=simple,1=volume --drop-high 1 --exclude-calendar 2006 "
            "--factors 24m=1.3 --factors 7=1.02 --sigma 7=5 "
            "--tail weibull --tail-attachment-age 84",
            lambda paid, **_: ga.ChainLadder(
                paid,
                average={"default": "simple", 1: "volume"},
                drop_high=1,
                exclude_calendar=2006,
                factors={2: 1.3, 7: 1.02},
                sigma={7: 5},
                tail=ga.Tail("weibull", attachment_age=84),
            ),
        ),
        (
            "--method bf --loss-ratio 0.7 --pattern 12=0.3,24=0.6,120=1 --credibility 0.5",
            lambda paid, **_: ga.BornhuetterFerguson(
                paid, 0.7, pattern=ga.ChainLadder(paid, pattern=PATTERN, credibility=0.5)
            ),
        ),
        (
            "--method expected-loss --loss-ratio 0.8 --trend 0.05 --rate-changes 2005-07-01=0.1",
            lambda paid, **_: ga.ExpectedLoss(
                paid, 0.8, trend=0.05, on_level=ga.on_level_factors(paid, {"2005-07-01": 0.1})
            ),
        ),
        (
            "--method clark --growth weibull --form cape-cod --max-age 180",
            lambda paid, **_: ga.Clark(paid, growth="weibull", form="cape-cod", max_age=180),
        ),
        (
            "--method frequency-severity --counts closed --drop-diagonals 1",
            lambda paid, closed, **_: ga.FrequencySeverity(paid.at(2007), closed.at(2007)),
        ),
        (
            f"--method disposal-rate {COUNTS} --trend 0.06",
            lambda paid, incurred, **counts: ga.DisposalRate(paid, **counts, trend=0.06),
        ),
        (
            f"--method berquist-sherman --incurred incurred {COUNTS} --trend 0.06 --latest 4",
            lambda **sides: ga.BerquistSherman(**sides, trend=0.06, latest=4),
        ),
    ],
)
def test_options_reach_the_method(options, build, workers, figures):
    path, sides = workers
    wanted = build(**sides).fit().total.to_dict()
    assert figures(path, *PAID, *options.split())["total"] == pytest.approx(wanted)


def test_discounting_and_the_one_year_view(workers, figures, cli):
    path, sides = workers
    result = ga.ChainLadder(sides["paid"]).fit()
    options = ["--discount", "1=0.02,5=0.03", "--timing", 1, "--one-year"]
    content = figures(path, *PAID, *options)
    flows = result.cash_flows(discount={1: 0.02, 5: 0.03}, timing=1).total
    assert content["cash_flows"]["total"] == pytest.approx(flows.to_dict())
    assert content["one_year"]["total"]["se"] == pytest.approx(result.one_year().total["se"])
    assert f"{flows['present_value']:,.0f}" in cli("reserve", path, *PAID, *options)[1]
    unpaid = figures(path, "--cumulative", "--value", "incurred", "--paid", "paid")["total"]
    ultimate = ga.ChainLadder(sides["incurred"]).fit().total["ultimate"]
    assert unpaid["reserve"] == pytest.approx(ultimate - sides["paid"].latest.sum())


def test_a_claim_listing_alone_and_by_segment(tmp_path, figures):
    rng = np.random.default_rng(0)
    accident = pd.Timestamp("2019-01-01") + pd.to_timedelta(rng.integers(0, 1600, 600), "D")
    delay = pd.to_timedelta(rng.exponential(250, 600).round(), "D")
    claims = pd.DataFrame({"accident": accident, "paid on": accident + delay})
    claims = claims.assign(amount=rng.integers(1, 99, 600), line=["a", "b"] * 300)
    claims.to_csv(path := tmp_path / "claims.csv", index=False)
    options = [path, "--origin", "accident", "--date", "paid on", "--valuation", "2023Q1"]

    def fitted(rows, value="amount"):
        columns = "accident", "paid on", value
        return ga.ChainLadder(ga.Triangle.from_claims(rows, *columns, valuation="2023-03-31")).fit()

    counted = figures(*options, "--count")["total"]
    assert counted == pytest.approx(fitted(claims, None).total.to_dict())
    days = (claims["paid on"] - pd.Timestamp("1899-12-30")).dt.days  # as Excel exports them
    claims.assign(**{"paid on": days}).to_csv(path, index=False)
    book = figures(*options, "--value", "amount", "--by", "line", "--earned", "--discount", 0.04)
    wanted = fitted(claims[claims["line"] == "b"]).earned().cash_flows(discount=0.04).total
    assert book["cash_flows"][1]["present_value"] == pytest.approx(wanted["present_value"])


@pytest.mark.parametrize(
    ("text", "options", "remedy"),
    [
        ("origin,1,2,3\n2021,5,,1\n2022,6,3,\n2023,7,,", "--incremental", "--fill-missing"),
        ("origin,12,24,36\n2021,0,0,9\n2022,0,0,\n2023,7,,", "--cumulative", "--factors 12m=1.0"),
        ("origin,1,2\n2022,6,9\n2023,7,", "--cumulative", "--sigma 1=..."),
        (
            "origin,1,2,3\n2021,5,8,9\n2022,6,8,\n2023,3,,",
            "--cumulative --latest-fraction 0.5",
            "Use --realign to interpolate the others to it, --drop-diagonals 1",
        ),
        (
            "origin,1,2,3\n2021,5,8,9\n2022,6,8,\n2023,3,,",
            "--cumulative --tail weibull --tail-first 2",
            "with --tail-first and --tail-last.",
        ),
    ],
)
def test_a_remedy_is_named_by_its_option(text, options, remedy, tmp_path, cli):
    (path := tmp_path / "paid.csv").write_text(text)
    _, out, error = cli("reserve", path, *options.split())
    said = " ".join((out + error).split())
    assert remedy in said and "()" not in said
    assert set(re.findall(r"--[a-z-]+", said)) <= set(cli("reserve", "--help")[1].split())


def test_the_help_shows_the_common_options_first(cli):
    text = cli("reserve", "--help")[1]
    places = [text.index(f"\n  {flag} ") for flag in ("--discount", "--value", "--sigma", "--case")]
    assert places == sorted(places)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--factors 1=2 --factors 1=3", "each key once"),
        ("--closed closed", "does not apply"),
        ("--method disposal-rate --reported reported", "--closed"),
        ("--method frequency-severity --counts clsed", "In --counts"),
        ("--date calendar", "--origin"),
        ("--risk-measure tvar", "--risk-level 0.75"),
        ("--method clark --max-age 20", "--max-age"),
    ],
)
def test_refusals(options, message, workers, cli):
    status, out, error = cli("reserve", workers[0], *PAID, *options.split())
    assert (status, out) == (2, "") and message in error


def test_a_workbook_holds_the_views_and_the_live_formulas(workers, cli, tmp_path):
    path = tmp_path / "paid.xlsx"
    options = ["--discount", 0.03, "--simulations", 100, "--report", path]
    assert cli("reserve", workers[0], *PAID, *options)[0] == 0
    sheets = pd.read_excel(path, None, engine="openpyxl")
    assert "Workings" in sheets
    assert any("present_value" in sheet.to_string() for sheet in sheets.values())
