"""Where grains, part periods and gaps meet the methods; all claims here are simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmact as ga

CROSS = "incremental ~ C(origin) + C(dev)"
RNG = np.random.default_rng(0)
ACCIDENTS = pd.Timestamp("2014-01-01") + pd.to_timedelta(RNG.integers(0, 2557, 20_000), "D")
CLAIMS = pd.DataFrame(
    {
        "accident": ACCIDENTS,
        "paid_on": ACCIDENTS + pd.to_timedelta(RNG.gamma(1.2, 500, 20_000).astype(int), "D"),
        "amount": RNG.gamma(2, 50, 20_000),
    }
)


def summed(valuation="2019-12-31", since="2014", **options):
    claims = CLAIMS[CLAIMS["accident"] >= since]
    return ga.Triangle.from_claims(
        claims, "accident", "paid_on", "amount", valuation=valuation, **options
    )


def increments(table):
    return ga.Triangle.from_long(table, value="incremental", cumulative=False)


@pytest.mark.parametrize("grain", ["H", "Q", "M"])
def test_a_year_ends_in_december_wherever_short_origins_start(grain):
    triangle = summed(since="2014-07-01", grain=grain)
    wanted = CLAIMS.query("accident >= '2014-07-01' and paid_on < '2018'")["amount"].sum()
    assert triangle.at(2017).latest.sum() == pytest.approx(wanted)
    assert ga.Portfolio({"a": triangle}).at(2017)["a"].latest.sum() == pytest.approx(wanted)


def test_a_short_latest_diagonal_is_known_at_its_own_date():
    frame = summed().cumulative
    triangle = ga.Triangle.from_wide(frame, cumulative=True, latest_fraction=0.5)
    assert triangle.at("2019-06-30").shape == (6, 6)
    assert triangle.at("2019-05-31").shape == (5, 5)


def test_an_excluded_year_is_all_of_its_diagonals():
    def excluded(triangle, label):
        cells = ga.ReserveGLM(CROSS, triangle, exclude_calendar=label).excluded
        return triangle.incremental_values[cells].sum()

    def paid_in(year_end):
        days = CLAIMS["paid_on"].between(year_end - pd.DateOffset(years=1), year_end, "right")
        return pytest.approx(CLAIMS["amount"][days].sum())

    december, june = pd.Timestamp("2017-12-31"), pd.Timestamp("2017-06-30")
    assert excluded(summed(dev_grain="Q"), 2017) == paid_in(december)
    assert excluded(summed(dev_grain="Q", year_end=6), 2017) == paid_in(june)
    assert excluded(summed(), "2017-03-15") == paid_in(december)
    with pytest.raises(ga.GlmactError, match=r"whole diagonals.*2017"):
        excluded(summed(), "2017Q2")


@pytest.mark.parametrize("kept", ["dev <= 12", "not (origin == 2016 and dev == 16)"])
def test_quarterly_lags_are_recognised_in_a_trapezoid_or_with_an_absent_row(kept):
    triangle = increments(summed(dev_grain="Q").to_long().query(kept))
    assert str(triangle.valuation) == "2019Q4"


@pytest.mark.parametrize(
    "method",
    [ga.ChainLadder, ga.CapeCod, ga.DynamicReserve, lambda paid: ga.ReserveGLM(CROSS, paid)],
)
def test_an_origin_that_stops_early_is_warned_of_alone_and_in_a_portfolio(method):
    table = summed().to_long().query("not (origin == 2017 and dev == 3)")
    triangle = increments(table).with_exposure(1.0)
    with pytest.warns(ga.GlmactWarning, match=r"\(2019\) for origin 2017"):
        method(triangle).fit()
    many = ga.fit_many(method, ga.Portfolio({"a": triangle, "b": triangle.fill_missing()}))
    assert many.warnings.index.tolist() == ["a"]


def test_totals_at_different_valuations_are_warned_of():
    book = ga.Portfolio({"a": summed(), "b": summed(grain="Q"), "c": summed("2019-06-30")})
    with pytest.warns(ga.GlmactWarning, match=r"1 triangle.*triangle c.*2019-06-30"):
        ga.fit_many(ga.ChainLadder, book).aggregate(0.0)


def test_a_change_of_grain_does_not_lose_known_amounts():
    hole = summed(dev_grain="Q").to_long().query("not (origin == 2016 and dev == 6)")
    no_quarter = summed(grain="Q").to_long().loc[lambda table: table["origin"] != "2016Q2"]
    for table in (hole, no_quarter):
        with pytest.raises(ga.GlmactError, match=r"origin 2016.*fill_missing"):
            increments(table).to_grain("Y")
        filled = increments(table).fill_missing().to_grain("Y")
        assert filled.latest.sum() == pytest.approx(table["incremental"].sum())


def test_half_a_years_exposure_does_not_pass_for_the_whole():
    with pytest.warns(ga.GlmactWarning, match="2019 is left without an exposure"):
        annual = summed("2019-06-30", grain="Q", exposure=25).to_grain("Y")
    assert_allclose(annual.exposure, [100] * 5 + [np.nan])
    assert_allclose(summed(grain="Q", exposure=25).to_grain("Y").exposure, 100)
    with pytest.warns(ga.GlmactWarning, match="not the part earned so far"):
        ga.CapeCod(annual.with_exposure(annual.exposure.fillna(50))).fit()
    whole = ga.CapeCod(annual.with_exposure(annual.exposure.fillna(100))).fit()
    assert "not yet occurred" in whole.cash_flows().findings[0].text


def test_a_first_origin_that_the_data_only_partly_cover_is_noted():
    assert "2014 holds only part" in summed(year_end=3).timeline.note
    assert not summed().timeline.note


def test_accident_years_may_be_floats_but_give_no_quarters():
    claims = CLAIMS.assign(year=CLAIMS["accident"].dt.year * 1.0)
    columns, when = ("year", "paid_on", "amount"), {"valuation": "2019-12-31"}
    assert_allclose(ga.Triangle.from_claims(claims, *columns, **when).latest, summed().latest)
    with pytest.raises(ga.GlmactError, match="origins are years"):
        ga.Triangle.from_claims(claims, *columns, grain="Q", **when)


def test_exposures_by_label():
    years, triangle = np.arange(2019.0, 2013, -1), summed()
    assert_allclose(triangle.with_exposure(pd.Series(years, years)).exposure, years[::-1])
    twice = pd.Series(np.arange(12), [*triangle.origins] * 2)
    with pytest.raises(ga.GlmactError, match="differs within origin 2014"):
        ga.Triangle.from_wide(triangle.cumulative, cumulative=True, exposure=twice)
    premium = dict.fromkeys(range(2014, 2021), 1.0)
    triangle.with_exposure(premium)  # 2020 has not begun
    with pytest.warns(ga.GlmactWarning, match="2019 has begun"):
        increments(triangle.to_long().query("origin < 2019")).with_exposure(premium)


def test_latest_counts_diagonals_and_says_so():
    triangle = summed(dev_grain="Q")
    with pytest.warns(ga.GlmactWarning, match="latest=20"):
        ga.ChainLadder(triangle, latest=5)
    assert ga.ChainLadder(triangle, latest=8).fit().development["ratios"].max() == 2


def test_a_window_shorter_than_the_year_keeps_the_early_factors():
    """On exact data nothing changes in a year, so the loss is zero."""
    table = summed(grain="Q").to_long().query("dev <= 12")
    triangle = increments(table.assign(incremental=0.8 ** table["dev"]))
    ladder = ga.ChainLadder(triangle, latest=3, tail="exponential")
    prior = ladder.fit().reserves["ultimate"]
    for method in (ladder, ga.BornhuetterFerguson(triangle, prior=prior, pattern=ladder)):
        assert_allclose(method.fit().one_year(10).losses, 0, atol=1e-7)


@pytest.mark.parametrize("pattern", ["chainladder", "additive"])
def test_priors_apply_in_full_before_any_origin_has_claims(pattern):
    """An empty first column changes nothing, except that the new origin reserves all its prior."""
    rows = [[40, 80, 90, 95], [60, 110, 125], [50, 105], [70]]
    late = [[0, *row] for row in [*rows, []]]
    short, long = (
        ga.BornhuetterFerguson(
            ga.Triangle.from_wide(data, cumulative=True), prior=130, prior_cv=0.1, pattern=pattern
        ).fit()
        for data in (rows, late)
    )
    assert_allclose(long.reserves.iloc[:4], short.reserves, rtol=1e-6, atol=1e-6)
    assert_allclose(long.development.iloc[1:], short.development, rtol=1e-6)
    wanted = [130, np.sqrt(13**2 + short.scale * 130)]
    assert_allclose(long.reserves.loc[5, ["reserve", "se"]], wanted, rtol=1e-6)
    assert long.simulate(2_000, seed=0).std() == pytest.approx(long.total["se"], rel=0.06)
    assert 0 < long.one_year(500).total["se"] < long.total["se"]
    assert "before dev 2" in str(long.summary())


def test_cape_cod_with_an_empty_first_column_is_still_the_offset_glm():
    rows = [[0, 40, 80, 90], [0, 60, 110], [0, 50], [0]]
    triangle = ga.Triangle.from_wide(rows, cumulative=True, exposure=[100, 120, 110, 130])
    with pytest.warns(ga.GlmactWarning, match="Nothing is paid"):
        glm = ga.ReserveGLM("incremental ~ C(dev) + offset(log(exposure))", triangle).fit()
    additive = ga.CapeCod(triangle, pattern="additive").fit()
    assert_allclose(additive.reserves, glm.reserves, rtol=1e-6, atol=1e-6)


def test_munich_needs_one_valuation():
    with pytest.raises(ga.GlmactError, match="same periods"):
        ga.MunichChainLadder(summed("2019-06-30"), summed())
