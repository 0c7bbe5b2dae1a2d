"""Choosing factors and tails."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmact as ga

pytestmark = pytest.mark.filterwarnings("ignore::glmact.GlmactWarning")
BOOKS = ["industry paid", "industry incurred", "xyz paid", "xyz incurred"]
SELECTIONS = {
    "volume": {},
    "simple_5": {"average": "simple", "latest": 5},
    "geometric_4": {"average": "geometric", "latest": 4},
    "high": {"drop_high": 1},
    "low_2": {"drop_low": 2},
    "medial_5": {"average": "simple", "latest": 5, "drop_high": 1, "drop_low": 1},
    "volume_5_trimmed": {"latest": 5, "drop_high": 1, "drop_low": 1},
    # The package names a ratio by the valuation that it starts from.
    "diagonal": {"exclude_calendar": 2005},
    "by_step": {"average": {1: "simple", "24m": "regression"}, "latest": {1: 3, 2: 4}},
}
TAILS = {
    "weibull": ga.Tail("weibull"),
    "weibull_from_72": ga.Tail("weibull", attachment_age=72),
    "exponential_from_60": ga.Tail("exponential", first="24m", attachment_age=60),
    "inverse_power_from_84": ga.Tail("inverse_power", attachment_age=84),
}
BENCHMARK = ga.Pattern({12: 0.1, 24: 0.3, 36: 0.5, 60: 0.8, 120: 0.96, 180: 1})


@pytest.mark.parametrize("book", BOOKS)
def test_selections_equal_the_chainladder_package(book, example, friedland):
    triangle = example(*book.split())
    for name, options in SELECTIONS.items():
        result = ga.ChainLadder(triangle, **options).fit()
        wanted = friedland[f"selections/{book}"][name]
        assert_allclose(result.factors, wanted["factors"], rtol=1e-10, err_msg=name)
        assert_allclose(result.reserves["ultimate"], wanted["ultimate"], rtol=1e-10, err_msg=name)
        if "se" in wanted:
            assert result.total["se"] == pytest.approx(wanted["se"], rel=1e-9), name


@pytest.mark.parametrize("book", BOOKS)
def test_tails_equal_the_chainladder_package(book, example, friedland):
    triangle = example(*book.split())
    wanted = friedland[f"tails/{book}"]
    for name, tail in TAILS.items():
        found = ga.ChainLadder(triangle, tail=tail).fit().reserves["ultimate"]
        assert_allclose(found, wanted[name], rtol=1e-10, err_msg=name)
    given = ga.ChainLadder(triangle, tail=ga.Tail(1.05, attachment_age=84)).fit()
    # The package lets the factors decay, and we the payments, so only older origins differ.
    assert_allclose(given.reserves["ultimate"][-7:], wanted["given_from_84"][-7:], rtol=1e-10)
    assert_allclose(np.diff(given.completed.iloc[-1, 6:10]), given.forecast.iloc[-1, 7] / [1, 2, 4])


def test_the_status_of_the_links_reproduces_each_factor(load):
    triangle = load("raa")
    result = ga.ChainLadder(
        triangle, latest=7, drop_high=1, drop_low=1, exclude=[(1987, 1)], exclude_calendar=1989
    ).fit()
    status = result.link_status
    first = ["old", "old", *["used"] * 4, "excluded", "calendar", "used", ""]
    ratios = triangle.link_ratios[1].loc[[1983, 1984, 1985, 1986, 1989]]
    first[ratios.idxmax() - 1981] = "high"
    first[ratios.idxmin() - 1981] = "low"
    assert status[1].tolist() == first
    used = (status == "used").to_numpy()
    amounts = np.nan_to_num(triangle.cumulative_values)
    by_hand = (amounts[:, 1:] * used).sum(axis=0) / (amounts[:, :-1] * used).sum(axis=0)
    assert_allclose(result.selection["factor"], by_hand)
    assert set(result.selection["source"]) == {"average"}


def test_dropping_ratios_does_not_shrink_sigma_unless_asked(load):
    triangle = load("taylor_ashe")
    trimmed = ga.ChainLadder(triangle, drop_high=1, drop_low=1).fit()
    assert_allclose(trimmed.sigma, ga.ChainLadder(triangle).fit().sigma)
    kept = ga.ChainLadder(triangle, drop_high=1, drop_low=1, sigma_from="kept").fit()
    dropped = kept.link_status.stack().loc[lambda status: status.isin(["high", "low"])].index
    assert_allclose(kept.reserves, ga.ChainLadder(triangle, exclude=list(dropped)).fit().reserves)
    assert any(f"{trimmed.total['se']:,.0f}" in finding.text for finding in kept.findings)


def test_a_link_from_zero_is_the_highest_and_never_all_that_is_left():
    triangle = ga.Triangle.from_wide([[0, 50], [10, 20], [10]], cumulative=True)
    assert ga.ChainLadder(triangle, drop_high=1).fit().factors[1] == 2
    assert ga.ChainLadder(triangle, drop_low=1).fit().factors[1] == 7


@pytest.mark.parametrize(
    "options",
    [
        {"drop_high": 1, "drop_low": {2: 1}, "average": {"default": "simple", 2: "geometric"}},
        {"latest": {1: 3}, "exclude_calendar": [7], "tail": ga.Tail("weibull", attachment_age=84)},
        {"pattern": BENCHMARK, "credibility": {1: 1, "default": 0.4}},
    ],
)
def test_re_reserving_a_stack_equals_fitting_again(options, load):
    triangle = load("taylor_ashe")
    model = ga.ChainLadder(triangle, **options)
    future = model.fit().projection.future
    year = future & (triangle.timeline.diagonals(future.shape[1]) == 10)
    year[:, 10:] = False
    paid = year * np.random.default_rng(1).uniform(2e5, 6e5, year.shape)
    increments = np.where(year[:, :10], paid[:, :10], triangle.incremental_values)
    later = ga.Triangle(increments, triangle.timeline, cumulative=False)
    forecast = model.reforecast(year, paid[None])[0].sum(axis=1)
    assert_allclose(forecast, model.with_triangle(later).fit().reserves["ultimate"])


def test_errors_with_an_average_by_step_match_the_simulation(load):
    result = ga.ChainLadder(
        load("merz_wuthrich"), average={1: "simple", 3: "regression"}, tail=1.01
    ).fit()
    assert result.simulate(4000, seed=1).std() == pytest.approx(result.total["se"], rel=0.05)


def test_a_pattern_is_blended_factor_by_factor(load):
    triangle = load("taylor_ashe")
    own = ga.ChainLadder(triangle).fit()
    shares = BENCHMARK.at(12 * np.arange(1, 11)).to_numpy()
    result = ga.ChainLadder(triangle, pattern=BENCHMARK, credibility=0.6, factors={1: 3}).fit()
    assert_allclose(result.factors, [3, *(0.6 * own.factors + 0.4 * shares[1:] / shares[:-1])[1:]])
    assert result.tail["factor"] == pytest.approx(1 / 0.96)
    assert result.selection["source"].tolist() == ["selected", *["blend"] * 8]
    formula = result.one_year().total["se"]
    assert result.one_year(draws=4000).total["se"] == pytest.approx(formula, rel=0.05)


def test_estimated_credibility_balances_the_gaps_and_their_variances(load):
    triangle = load("taylor_ashe")
    own = ga.ChainLadder(triangle).fit()
    table = ga.ChainLadder(triangle, pattern=BENCHMARK, credibility="estimate").fit().selection
    variances = own.bse**2 / (1 - table["credibility"])
    assert ((own.factors - table["benchmark"]) ** 2 / variances).mean() == pytest.approx(1)
    same = ga.ChainLadder(triangle, pattern=own.pattern, credibility="estimate").fit()
    assert not same.selection["credibility"].any()
    assert any("credibility is zero" in finding.text for finding in same.findings)


def test_a_pattern_develops_a_late_starter_past_its_own_claims():
    rows = [[0, 0, 0, 0], [0, 0, 0], [10, 30], [20]]
    triangle = ga.Triangle.from_wide(rows, cumulative=True)
    found = ga.ChainLadder(triangle, tail=BENCHMARK).fit().reserves["ultimate"]
    assert_allclose(found, [0, 0, 30 / 0.3, 60 / 0.3])


def test_a_table_of_averages(load):
    triangle = load("raa")
    table = ga.ChainLadder(triangle, factors={1: 3}).fit().averages()
    ratios = triangle.link_ratios[2].dropna()
    assert table.loc["simple, latest 3", 2] == pytest.approx(ratios[-3:].mean())
    assert table.loc["geometric, all", 2] == pytest.approx(stats.gmean(ratios))
    medial = stats.trim_mean(ratios[-5:], 0.2)
    assert table.loc["simple without high and low, latest 5", 2] == pytest.approx(medial)
    assert table.loc["selected", 1] == 3
    in_months = ga.Triangle.from_wide(triangle.by_age(), cumulative=True)
    row = ga.link_averages(in_months).loc["simple, all"]
    assert row.index[0] == 12
    assert ga.ChainLadder(in_months, factors=row).fit().factors[2] == pytest.approx(ratios.mean())


def test_a_given_tail_is_paid_as_fast_at_any_grain():
    rows = np.where(np.add.outer(range(8), range(8)) < 8, 100.0, np.nan)
    quarterly = ga.Triangle.from_wide(rows, cumulative=False, grain="Q")
    tail = ga.ChainLadder(quarterly, tail=1.1).fit().forecast.iloc[0, 8:]
    assert tail.iloc[:4].sum() == pytest.approx(40)


def test_munich_tails_multiply_each_side(load):
    pair = load("comauto 353"), load("comauto 353", "incurred")
    plain = ga.MunichChainLadder(*pair).fit(draws=100).ultimates
    tail = ga.Tail(1.04, se=0.02, sigma=1)
    result = ga.MunichChainLadder(*pair, tail=tail, incurred_tail=1.01).fit(draws=3000)
    assert_allclose(result.ultimates["paid"], 1.04 * plain["paid"])
    assert_allclose(result.completed_incurred.iloc[:, -1], 1.01 * plain["incurred"])
    oldest = pair[0].latest.iloc[0]
    wanted = np.sqrt((0.02 * oldest) ** 2 + oldest)
    assert result.reserves["se"].iloc[0] == pytest.approx(wanted, rel=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drop_high": -1}, "drop_high must be a whole number"),
        ({"latest": [3, 4]}, "one value for each of 9 steps"),
        ({"average": {1: "mean"}}, "Choose from"),
        ({"exclude_calendar": 1999}, "outside the calendar periods"),
        ({"credibility": 0.5}, "Give pattern="),
        ({"pattern": BENCHMARK, "credibility": 1.5}, "at most 1"),
        ({"pattern": BENCHMARK, "tail": 1.05}, "a tail of its own"),
        ({"pattern": {12: 0.5}}, "must be a Pattern"),
        ({"tail": ga.Tail(1.05, attachment_age=7)}, "in months"),
        ({"tail": ga.Tail(1.05, attachment_age=132)}, "not one of the triangle's ages"),
    ],
)
def test_refusals(options, message, load):
    with pytest.raises(ga.GlmactError, match=message):
        ga.ChainLadder(load("raa"), **options).fit()
