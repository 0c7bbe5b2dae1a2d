import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmact as ga

#: R ChainLadder 0.2.21: CDR(MackChainLadder(MW2008, est.sigma="Mack"), dev="all").
ERRORS = np.array(
    [
        *(81080.54678704, 52222.05157806, 38517.49431614, 29104.1066077),
        *(10109.00203681, 3876.00931947, 1281.30236069, 399.45839822),
    ]
)


@pytest.fixture(scope="module")
def mack(load):
    return ga.ChainLadder(load("merz_wuthrich")).fit()


def test_the_run_off_is_that_of_r_and_adds_up_to_macks_error(mack):
    table = mack.run_off().by_year
    assert_allclose(table["se"], ERRORS, rtol=1e-8)
    assert_allclose(table.loc[1, ["reserve", "remaining_se"]], [2237826.10691049, 108401.38745104])
    assert_allclose(table["payments"], mack.by_calendar["reserve"])


def test_the_risk_margin_is_the_discounted_cost_of_each_years_capital(mack):
    years = np.arange(1, 9)
    margin = mack.run_off().risk_margin(discount=0.02).total["risk_margin"]
    assert_allclose(margin, 0.06 * 3 * ERRORS @ 1.02**-years)
    tapered = mack.run_off().risk_margin(0.05, multiple=2, taper=0.8).total["risk_margin"]
    assert_allclose(tapered, 0.05 * 2 * ERRORS @ np.maximum(0.8 ** (years - 1), 0.5))
    with pytest.raises(ga.GlmactError, match="for 6%"):
        mack.run_off().risk_margin(6)


def test_without_a_formula_the_variance_is_allocated_or_scaled(mack):
    allocated = mack.run_off(draws=4_000)
    assert_allclose(allocated.by_year["remaining_se"][1], mack.total["se"])
    assert allocated.by_year["se"][1] == pytest.approx(ERRORS[0], rel=0.04)
    table = mack.run_off("proportional").by_year
    assert_allclose(table["se"], ERRORS[0] * table["reserve"] / table["reserve"][1])
    with pytest.raises(ga.UndefinedError, match="window"):
        ga.ChainLadder(mack.triangle, latest=3).fit().run_off("formula")


def test_a_year_is_four_quarters_and_a_review_runs_off_too(load, pair, review_of):
    labels = [f"{2020 + at // 4}Q{at % 4 + 1}" for at in range(9)]
    triangle = ga.Triangle.from_wide(
        load("merz_wuthrich").cumulative.set_axis(labels), cumulative=True
    )
    errors = ga.ChainLadder(triangle).fit().run_off().by_year["se"]
    assert_allclose(errors**2, (ERRORS**2).reshape(2, 4).sum(axis=1))
    review = review_of(*pair, {"tail": 1.03}, earned=0.5)
    first = review.run_off().by_year.loc[1]
    assert_allclose(first[["reserve", "remaining_se"]], review.total[["reserve", "se"]])
