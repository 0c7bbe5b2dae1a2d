"""The expected loss method, given patterns, and origins brought to one level."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmact as ga

pytestmark = pytest.mark.filterwarnings("ignore::glmact.GlmactWarning")
FACTORS = {12: 2.0, 24: 1.4, 36: 1.2, 48: 1.1, 60: 1.05, 72: 1.03, 84: 1.02, 96: 1.01, 108: 1.005}
RATE_CHANGES = {"2003-07-01": 0.1, "2002-01-01": 0.05, "2005-04-01": -0.08}


@pytest.mark.parametrize("book", ["industry", "xyz"])
def test_ultimates_equal_the_chainladder_package(book, example, friedland):
    paid = example(book, "paid")
    wanted = friedland[f"priors/{book}"]
    pattern = ga.Pattern.from_factors(FACTORS)
    on_level = ga.on_level_factors(paid, RATE_CHANGES)
    assert_allclose(on_level, wanted["on_level"], rtol=1e-10)
    methods = {
        "expected_loss": ga.ExpectedLoss(paid, loss_ratio=0.7),
        "pattern_ladder": ga.ChainLadder(paid, pattern=pattern),
        "pattern_bf": ga.BornhuetterFerguson(paid, 0.7, pattern=pattern),
        "pattern_cape_cod": ga.CapeCod(paid, pattern=pattern),
        "cape_cod_on_level": ga.CapeCod(paid, trend=0.03, decay=0.8, on_level=on_level),
    }
    for name, method in methods.items():
        assert_allclose(method.fit().reserves["ultimate"], wanted[name], rtol=1e-10, err_msg=name)


def test_a_loss_ratio_at_current_levels_is_taken_back_to_each_origin(load):
    paid = load("comauto 353")
    on_level = np.linspace(1.3, 1, 10)
    trend = 1.04 ** np.arange(9, -1, -1)
    priors = 0.8 * paid.exposure * on_level / trend
    assert_allclose(ga.trend_factors(paid, 0.04), trend)
    for given in (0.04, trend, dict(zip(paid.origins, trend, strict=True))):
        model = ga.ExpectedLoss(paid, 0.8, trend=given, on_level=on_level)
        assert_allclose(model.fit().reserves["ultimate"], priors)
        earlier = model.with_triangle(paid.drop_diagonals(2)).fit()
        assert_allclose(earlier.reserves["ultimate"], priors[:-2])
    ferguson = ga.BornhuetterFerguson(paid, 0.8, trend=0.04, on_level=on_level).fit()
    assert_allclose(ferguson.reserves, ga.BornhuetterFerguson(paid, prior=priors).fit().reserves)
    by_rate, by_origin = (ga.CapeCod(paid, trend=given).fit() for given in (0.04, trend))
    assert_allclose(by_origin.reserves, by_rate.reserves)


def test_the_reserve_falls_due_along_the_pattern_or_else_next():
    paid = ga.Triangle.from_wide([[20, 50, 90], [30, 60], [10]], cumulative=True)
    result = ga.ExpectedLoss(paid, prior=100, pattern=ga.Pattern({12: 0.25, 24: 0.5, 36: 1})).fit()
    assert_allclose(result.by_calendar["reserve"], [10 + 40 + 30, 60, 0])


def test_the_error_is_that_of_the_whole_ultimate(load):
    result = ga.ExpectedLoss(load("comauto 353"), 0.75, prior_cv=0.1, prior_correlation=1).fit()
    priors = result.params
    assert_allclose(result.reserves["se"] ** 2, result.scale * priors + (0.1 * priors) ** 2)
    total = np.sqrt(result.scale * priors.sum() + (0.1 * priors.sum()) ** 2)
    draws = result.simulate(4000, seed=1)
    assert result.total["se"] == pytest.approx(total)
    assert draws.std() == pytest.approx(total, rel=0.05)
    assert draws.mean() == pytest.approx(result.total["reserve"], abs=0.05 * total)


def test_new_business_is_reserved_without_claims_or_development(load):
    pattern = ga.Pattern({12: 0.3, 24: 0.6, 36: 0.85, 60: 1})
    first_year = ga.Triangle.from_wide([[30]], cumulative=True, exposure=100)
    result = ga.BornhuetterFerguson(first_year, 0.7, pattern=pattern).fit()
    assert result.total["reserve"] == pytest.approx(49) and np.isnan(result.total["se"])
    assert result.by_calendar["reserve"].iloc[:2].tolist() == pytest.approx([21, 17.5])
    paid = load("comauto 353")
    empty = ga.ExpectedLoss(0 * paid, 0.7).fit()
    assert_allclose(empty.reserves["reserve"], 0.7 * paid.exposure)
    assert any("is a guess" in finding.text for finding in empty.findings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss_ratio": 0.7, "trend": 3}, "0.03 for 3%"),
        ({"loss_ratio": 0.7, "trend": [0.03] * 10}, "trend_factors"),
        ({"loss_ratio": 0.7, "on_level": {1988: 1.1}}, "on_level has no value for origins 1989"),
        ({"prior": 4000, "trend": 0.02}, "taken as they are given"),
        ({"loss_ratio": 0.7, "pattern": {12: 1}}, "must be a Pattern"),
    ],
)
def test_refusals(options, message, load):
    with pytest.raises(ga.GlmactError, match=message):
        ga.ExpectedLoss(load("comauto 353"), **options)


def test_a_pattern_too_uncertain_to_refit_is_still_simulated():
    # Late movements that nearly cancel give a huge scale, and so factors that can pass zero.
    rows = [[90, 20, 30, 2], [100, -25, -29.9], [110, 5.2], [95]]
    incurred = ga.Triangle.from_wide(rows, cumulative=False)
    result = ga.BornhuetterFerguson(incurred, prior=110).fit()
    draws = result.simulate(20_000, seed=1)
    assert "linear approximation" in draws.method and draws.degenerate == 0
    assert draws.std() == pytest.approx(result.total["se"], rel=0.1)
