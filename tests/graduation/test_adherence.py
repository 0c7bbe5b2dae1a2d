from itertools import combinations
from math import comb, sqrt

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmact as ga
from glmact.graduation import statistics
from glmact.graduation.adherence import Comparison, battery

#: With 100 deaths expected at each age, these are the standardised deviations.
Z = np.array([1.0, 0.5, 2.5, -0.5, -1.0, -0.2, 0.3, 1.2, 0.4, 0.8, -1.5, 0.6])


@pytest.fixture(scope="module")
def worked():
    rates = 1.2 ** np.arange(12)
    return ga.graduation_tests(100 + 10 * Z, np.full(12, 100), rates=rates, parameters=2)


def figures(table, name):
    return table.loc[name, ["statistic", "pvalue"]].tolist()


def test_chi_square(worked):
    assert_allclose(figures(worked, "chi_square"), [13.73, stats.chi2.sf(13.73, 10)])


def test_standardised_deviations(worked):
    # Between the normal quartiles there are 2, 2, 4 and 4, against 3 each.
    assert_allclose(figures(worked, "standardised_deviations"), [4 / 3, stats.chi2.sf(4 / 3, 3)])
    z = np.repeat([-1.5, -0.5, 0.5, 1.5], [10, 10, 15, 5])
    expected = 40 * np.array([0.158655, 0.341345, 0.341345, 0.158655])
    found = statistics.standardised_deviations(z)
    assert found.statistic == pytest.approx(stats.chisquare([10, 10, 15, 5], expected)[0], 1e-5)


def test_signs(worked):
    assert_allclose(figures(worked, "signs"), [8, 2 * (1 + 12 + 66 + 220 + 495) / 4096])


def test_grouping_of_signs(worked):
    ways = sum(comb(7, t - 1) * comb(5, t) for t in (1, 2, 3))
    assert_allclose(figures(worked, "grouping_of_signs"), [3, ways / 495])


def test_runs_against_every_order(worked):
    orders = [np.isin(range(12), negative) for negative in combinations(range(12), 4)]
    runs = np.array([1 + np.sum(order[1:] != order[:-1]) for order in orders])
    assert_allclose(figures(worked, "runs"), [5, np.mean(runs <= 5)])
    twice = statistics.runs_of_signs([Z, Z, np.ones(3)])
    assert twice.pvalue == pytest.approx(np.mean(np.add.outer(runs, runs) <= 10))


def test_serial_correlation(worked):
    # The 11 pairs have sums 3.5 and 3.1, sums of squares 13.37 and 12.73, and of products 0.2.
    r = (0.2 - 3.5 * 3.1 / 11) / sqrt((13.37 - 3.5**2 / 11) * (12.73 - 3.1**2 / 11))
    assert_allclose(
        figures(worked, "serial_correlation"), [r * 12**0.5, stats.norm.sf(r * 12**0.5)]
    )


def test_cumulative_deviations(worked):
    z = 41 / sqrt(1200)
    assert_allclose(figures(worked, "cumulative_deviations"), [z, 2 * stats.norm.sf(z)])


def test_kolmogorov_smirnov(worked):
    statistic = (340 / 1241 - 3 / 12) * sqrt(1241)
    pvalue = 2 * sum((-1) ** (k - 1) * np.exp(-2 * (k * statistic) ** 2) for k in range(1, 9))
    assert_allclose(figures(worked, "kolmogorov_smirnov"), [statistic, pvalue])


def test_smoothness(worked):
    assert worked.loc["smoothness", "statistic"] == pytest.approx(0.008 / (5.368 / 4))
    assert set(worked["verdict"]) == {"pass"}
    rough = ga.graduation_tests([5] * 4, [5] * 4, rates=[1, 1, 2, 2])
    assert rough.loc["smoothness", ["statistic", "verdict"]].tolist() == [2 / 1.5, "fail"]


def test_thin_ages_are_grouped(thin):
    assert statistics.group_thin(np.array([1, 1, 3, 9, 2, 4, 1]), 5).tolist() == [
        0,
        0,
        0,
        1,
        2,
        2,
        2,
    ]
    result = ga.Graduation("deaths ~ age", thin, exposure="exposure").fit()
    table = result.actual_expected(min_expected=5)
    assert table["expected"].min() >= 5
    assert table["deaths"].sum() == thin.deaths.sum()
    assert (table.index[1:] == table["last_age"][:-1] + 1).all()
    chi = result.tests().loc["chi_square"]
    assert_allclose([chi["statistic"], chi["df"]], [np.square(table["z"]).sum(), len(table) - 2])


@pytest.mark.filterwarnings("ignore:score test has not been verified")
def test_cumulative_deviations_allow_for_the_fit(men):
    """The statistic is then the score test for a step in the rates."""
    result = ga.Graduation("deaths ~ age", men, exposure="exposure").fit()
    step = (men.age <= 69).to_numpy(float)
    score = result.regression.to_statsmodels().score_test(exog_extra=step[:, None])
    found = result.tests(cumulative_ages=(40, 69)).loc["cumulative_deviations", "statistic"]
    assert found**2 == pytest.approx(np.ravel(score[0])[0])
    whole = result.tests(cumulative_ages=(0, 120))
    assert whole.loc["cumulative_deviations", "verdict"] == "not tested"


def pvalues(ages, deaths, expected, design=None):
    """Run the tests on arrays; ``design`` is that of a log-linear fit that gave ``expected``."""

    def absorbed(groups):
        weighted = expected[:, None] * design
        totals = (groups == np.arange(groups.max() + 1)[:, None]) @ weighted
        return np.sum(totals * np.linalg.solve(design.T @ weighted, totals.T).T, axis=1)

    is_fitted = design is not None
    part = np.zeros(len(ages), int)
    cells = Comparison(
        part, ages, deaths, expected, expected, expected, None, absorbed if is_fitted else None
    )
    found = battery(
        cells,
        parameters=2 if is_fitted else 0,
        min_expected=5,
        lags=1,
        cumulative_ages=(40, 69) if is_fitted else None,
    )
    return {name: outcome.pvalue for name, outcome in found.items() if name != "smoothness"}


def test_size_under_true_rates():
    """Each test rejects at most 5% of the time, within Monte Carlo error, and is not idle."""
    rng, age = np.random.default_rng(0), np.arange(60.0)
    expected = 400 * np.exp(-(((age - 35) / 16) ** 2))
    samples = rng.poisson(expected, (1000, 60))
    found = pd.DataFrame(pvalues(age, deaths, expected) for deaths in samples)
    assert_allclose(ga.graduation_tests(samples[0], expected)["pvalue"][:-1], found.iloc[0])
    sizes = (found < 0.05).mean()
    assert sizes.max() < 0.05 + 3 * sqrt(0.05 * 0.95 / 1000)
    assert sizes.min() > 0.015


def test_size_after_fitting_and_power_against_a_wrong_law(men):
    rng, age = np.random.default_rng(1), men.age.to_numpy(float)
    true = np.exp(-10.7 + 0.1 * age) * men.exposure.to_numpy()
    design = np.vander(age, 2)

    def refitted(deaths):
        expected = true
        for _ in range(5):  # Newton's steps to Gompertz's law
            step = np.linalg.solve(design.T * expected @ design, design.T @ (deaths - expected))
            expected = expected * np.exp(design @ step)
        return pvalues(age, deaths, expected, design)

    def tests(deaths, **options):
        law = ga.MortalityLaw("deaths ~ age", men.assign(deaths=deaths), exposure="exposure")
        return law.fit().tests(**options)

    samples = rng.poisson(true, (200, len(age)))
    found = pd.DataFrame(map(refitted, samples))
    own = tests(samples[0], cumulative_ages=(40, 69))
    assert_allclose(own["pvalue"][:-1], found.iloc[0], rtol=1e-5)
    assert own.loc["smoothness", "verdict"] == "pass"
    assert (found < 0.05).mean().max() < 0.05 + 3 * sqrt(0.05 * 0.95 / 200)
    wrong = rng.poisson(true + 0.002 * men.exposure, (10, len(age)))
    failures = pd.DataFrame(tests(deaths)["verdict"] == "fail" for deaths in wrong).mean()
    assert failures.drop(["signs", "smoothness"]).min() >= 0.8


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"deaths": [1, 2], "expected": [1]}, "do not make a table"),
        ({"deaths": [1, 2], "expected": [1, 0]}, "no expected deaths .* row 1"),
        ({"deaths": [1, -2], "expected": [1, 1]}, "negative .* row 1"),
        ({"deaths": [1, 2], "expected": [1, 1], "ages": [60, 60]}, "repeated"),
        ({"deaths": [1, 2], "expected": [1, 1], "cumulative_ages": (70, 80)}, "none of"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ga.GlmactError, match=message):
        ga.graduation_tests(**arguments)
