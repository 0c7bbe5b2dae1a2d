"""DynamicReserve on paid and incurred claims together. All but Schedule P's are simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmact as ga

PATTERN = np.array([0.2, 0.25, 0.18, 0.13, 0.09, 0.06, 0.04, 0.03, 0.015, 0.005])
DIAGONAL = np.add.outer(range(10), range(10))


def known(cumulative):
    values = np.where(DIAGONAL < 10, cumulative, np.nan)
    return ga.Triangle.from_wide(values, cumulative=True, exposure=1000)


def book(seed):
    """Return cumulative payments, and what is truly still to be paid after each cell."""
    rng = np.random.default_rng(seed)
    paid = rng.gamma(700 * PATTERN * rng.lognormal(0, 0.15, (10, 1)) / 10, 10).cumsum(axis=1)
    return paid, paid[:, -1:] - paid


def joint(paid, case, **options):
    return ga.DynamicReserve(known(paid), incurred=known(paid + case), **options).fit()


@pytest.fixture(scope="module")
def pair():
    return [
        ga.datasets.load_triangle("schedule_p", line="wkcomp", company=388, value=value)
        for value in ("paid", "incurred")
    ]


@pytest.fixture(scope="module")
def result(pair):
    return ga.DynamicReserve(pair[0], incurred=pair[1]).fit()


def test_exact_case_reserves_give_the_outcome():
    paid, unpaid = book(0)
    truth = unpaid[DIAGONAL == 9]
    fitted = joint(paid, unpaid)
    alone = ga.DynamicReserve(known(paid)).fit()
    errors = [np.abs(one.reserves["reserve"] - truth).sum() for one in (fitted, alone)]
    assert errors[0] < errors[1] / 4
    assert abs(fitted.total["reserve"] - truth.sum()) < fitted.total["se"] < alone.total["se"] / 3


def test_case_reserves_that_say_nothing_get_little_weight():
    paid, _ = book(1)
    guesses = 700 * (1.01 - PATTERN.cumsum()) * np.random.default_rng(0).lognormal(0, 0.7, (10, 10))
    fitted = joint(paid, guesses)
    alone = ga.DynamicReserve(known(paid)).fit().total
    assert abs(fitted.total["reserve"] - alone["reserve"]) < alone["se"] / 2
    assert any("little weight" in finding.text for finding in fitted.findings)


@pytest.mark.parametrize(("change", "way"), [(1.4, "stronger"), (0.7, "weaker")])
def test_a_change_of_adequacy_is_not_taken_for_claims(change, way):
    paid, unpaid = book(2)
    case = 0.8 * unpaid * np.random.default_rng(0).lognormal(0, 0.05, unpaid.shape)
    changed = case * np.where(DIAGONAL >= 8, change, 1.0)
    fitted = joint(paid, changed)
    moved = fitted.total["ultimate"] - joint(paid, case).total["ultimate"]
    ladders = [ga.ChainLadder(known(paid + one)).fit().total["ultimate"] for one in (changed, case)]
    assert abs(moved) < abs(ladders[0] - ladders[1]) / 3
    assert any(way in finding.text for finding in fitted.findings)


def test_incurred_claims_sharpen_real_forecasts():
    table = ga.datasets.load("schedule_p")
    table = table[table["company"] % 9 == 0]
    paid, incurred = (
        ga.Portfolio.from_long(
            table, ["line", "company"], value=value, cumulative=True, exposure="premium"
        )
        for value in ("paid", "incurred")
    )
    both = ga.calibration_test(ga.DynamicReserve, paid, incurred=incurred, draws=500)
    alone = ga.calibration_test(ga.DynamicReserve, paid, draws=500)
    assert both.failures.empty
    scores = [test.scores(of="origins").loc["Total", "crps"] for test in (both, alone)]
    assert scores[0] < scores[1]


def test_paid_case_and_ibnr_add_up(pair, result):
    paid, incurred = pair
    table = result.reserves
    assert_allclose(table["case"], incurred.latest - paid.latest)
    assert_allclose(table["latest"] + table["case"] + table["ibnr"], table["ultimate"])
    amounts = ["latest", "reserve", "case", "ibnr"]
    assert_allclose(table[amounts].sum(), result.total[amounts])
    past = incurred.cumulative.notna()
    assert_allclose(result.completed_incurred[past], incurred.cumulative)
    assert (result.completed_case >= 0).all(axis=None)


def test_the_case_tail_pays_what_is_still_open(pair, result):
    assert any("tail='case'" in finding.text for finding in result.findings)
    tailed = ga.DynamicReserve(pair[0], incurred=pair[1], tail="case").fit()
    assert_allclose(tailed.reserves["ultimate"], result.completed_incurred[10])
    assert tailed.reserves["ibnr"].iloc[0] == pytest.approx(0, abs=1e-6)
    assert tailed.total["se"] > result.total["se"]
    assert not any("tail='case'" in finding.text for finding in tailed.findings)


def test_the_process_error_is_that_of_the_two_equations(result):
    """Run the equations forward on noise alone, one period at a time."""
    found = result._predictive
    design = found.fit.design
    future = design.cells.future
    spreads = np.zeros((2, *future.shape))
    spreads[:, future] = np.sqrt(found.noise_variances(design.noise([future] * 2))).reshape(2, -1)
    shocks = np.random.default_rng(0).standard_normal((2, 20_000, 10, 10)) * spreads[:, None]
    excess = unpaid = np.zeros((20_000, 10))
    for dev in range(10):
        payments = design.payout[dev] * excess + shocks[0, ..., dev]
        with_case = (design.payout[dev] + design.carry[dev]) * excess + shocks[1, ..., dev]
        excess = with_case - payments
        unpaid = unpaid + payments
    surprises = result.reserves["se"] / np.sqrt(5)
    expected = np.hypot(unpaid.std(axis=0) * design.volume, surprises)
    assert_allclose(result.reserves["process_se"], expected, rtol=0.02)


def test_draws_agree_with_the_tables(result):
    draws = result.simulate(50_000, seed=1)
    assert_allclose(draws.by_origin.std(), result.reserves["se"], rtol=0.05)
    assert_allclose(draws.by_calendar.std(), result.by_calendar["se"], rtol=0.03)
    assert abs(draws.mean() - result.total["reserve"]) < 4 * draws.mc_error()
    assert abs(draws.quantile(0.995) - result.quantile(0.995)) < 4 * draws.mc_error(0.995)
    assert np.hypot.reduce(result.sources["se"]) == pytest.approx(result.total["se"])


def test_the_views_carry_the_incurred_claims_along(pair, result):
    earlier = ga.DynamicReserve(pair[0].at(1996), incurred=pair[1].at(1996)).fit()
    pd.testing.assert_series_equal(result.backtest(draws=50).refit.total, earlier.total)
    view = result.one_year(2000).total
    assert 0 < view["se"] < view["ultimate_se"]
    with pytest.raises(ga.GlmactError, match="their own incurred"):
        result.model.with_triangle(known(book(0)[0]))


def test_a_missing_case_reserve_changes_little(pair, result):
    values = pair[1].cumulative
    values.iloc[2, 3] = np.nan
    holed = ga.DynamicReserve(pair[0], incurred=ga.Triangle.from_wide(values, cumulative=True))
    assert abs(holed.fit().total["reserve"] - result.total["reserve"]) < result.total["se"] / 5


def test_without_case_reserves_the_fit_is_to_paid_claims(pair):
    paid = pair[0]
    with pytest.warns(ga.GlmactWarning, match="no case reserve"):
        same = ga.DynamicReserve(paid, incurred=paid.restated(), tail="case").fit()
    alone = ga.DynamicReserve(paid).fit()
    assert same.total["ibnr"] == same.total["reserve"] == alone.total["reserve"]
    with pytest.raises(ga.UndefinedError, match="incurred="):
        alone.completed_incurred  # noqa: B018


def test_refusals(pair):
    paid, incurred = (ga.Triangle.from_wide(one.cumulative, cumulative=True) for one in pair)
    for message, call in {
        "below the paid": lambda: ga.DynamicReserve(incurred, incurred=paid),
        "same periods": lambda: ga.DynamicReserve(paid, incurred=incurred.at(1996)),
        "Triangle is needed": lambda: ga.DynamicReserve(paid, incurred=incurred.cumulative),
        "needs incurred": lambda: ga.DynamicReserve(paid, tail="case"),
        "sigma": lambda: ga.DynamicReserve(paid, tail=ga.Tail(1.1, sigma=1)),
    }.items():
        with pytest.raises(ga.GlmactError, match=message):
            call()


def test_a_large_triangle_is_continued_too():
    diagonal = np.add.outer(range(33), range(33))
    share = np.diff(1 - np.exp(-np.arange(34) / 6))
    rng = np.random.default_rng(0)
    paid = rng.gamma(50, share / 50, diagonal.shape).cumsum(axis=1)
    unpaid = paid[:, -1:] - paid
    incurred = paid + unpaid * rng.lognormal(-0.2, 0.05, diagonal.shape)
    origins = pd.period_range("2015Q1", periods=33, freq="Q").astype(str)
    one, other = (
        ga.Triangle.from_wide(
            pd.DataFrame(np.where(diagonal < 33, values, np.nan), origins), cumulative=True
        )
        for values in (paid, incurred)
    )
    fitted = ga.DynamicReserve(one, incurred=other).fit()
    truth = unpaid[diagonal == 32].sum()
    assert 0.05 < fitted.cdf(truth) < 0.95 and fitted.total["se"] < truth / 10


def test_incurred_claims_alone_are_cautioned(pair, result):
    alone = ga.DynamicReserve(pair[1].with_basis("incurred")).fit()
    assert any("too narrow" in finding.text for finding in alone.findings)
    assert not any("too narrow" in finding.text for finding in result.findings)


def test_one_late_claim_is_not_repeated_in_every_origin():
    paid, unpaid = book(3)
    unpaid = unpaid * np.random.default_rng(0).lognormal(0, 0.3, unpaid.shape)
    ordinary = joint(paid, unpaid)
    paid[0, -1] += 150
    fitted = joint(paid, unpaid)
    # A free pattern would add the claim to each of the nine open origins.
    assert fitted.total["reserve"] - ordinary.total["reserve"] < 0.6 * 9 * 150
    assert any("smooth pattern" in one.text and "dev 10" in one.text for one in fitted.findings)
    assert not any("smooth pattern" in one.text for one in ordinary.findings)


@pytest.mark.parametrize("years", [slice(7, 10), slice(7, 8)])
def test_a_late_starter_pays_its_case_reserves(years):
    paid, unpaid = book(4)
    has_business = np.zeros((10, 1))
    has_business[years] = 1
    one, other = (
        known(amounts * has_business).with_exposure(1000 * has_business[:, 0])
        for amounts in (paid, paid + unpaid)
    )
    fitted = ga.DynamicReserve(one, incurred=other).fit()
    truth = (unpaid * has_business)[DIAGONAL == 9].sum()
    assert fitted.total["reserve"] == pytest.approx(truth, rel=0.05)
    assert (fitted.by_calendar["reserve"].iloc[:5] > 0).all()
    assert any("has passed dev 3" in one.text for one in fitted.findings)


def test_expected_salvage_is_not_taken_for_swapped_triangles():
    shares = np.array([0.7, 1.15, 1.1, 1.06, 1.04, 1.02, 1.01, 1.005, 1.002, 1.0])
    rng = np.random.default_rng(0)
    ultimate = rng.normal(700, 50, (10, 1))
    paid = ultimate * (1 + (shares - 1) * rng.lognormal(0, 0.1, (10, 10)))
    fitted = joint(paid, ultimate - paid)
    assert_allclose(fitted.reserves["ultimate"], ultimate[:, 0], rtol=0.02)
    with pytest.raises(ga.GlmactError, match="below the paid"):
        ga.DynamicReserve(known(book(0)[0]), incurred=known(book(0)[1] / 2))


def test_incurred_claims_in_another_unit_are_noticed(pair, result):
    fitted = ga.DynamicReserve(pair[0], incurred=pair[1] * 1000).fit()
    assert any("same unit" in one.text for one in fitted.findings)
    assert not any("same unit" in one.text for one in result.findings)
