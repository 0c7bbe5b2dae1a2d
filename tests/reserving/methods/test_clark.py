import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import glmact as ga

pytestmark = pytest.mark.filterwarnings("ignore::glmact.GlmactWarning")
PREMIUM = 1e7 + 4e5 * np.arange(10)
CASES = {
    "loglogistic": {},
    "loglogistic_to_20": {"max_age": 240},
    "weibull": {"growth": "weibull"},
    "weibull_to_20": {"growth": "weibull", "max_age": 240},
    "cape_cod_loglogistic_to_20": {"form": "cape-cod", "max_age": 240},
}


@pytest.mark.parametrize("name", CASES)
def test_figures_equal_those_of_r(name, load, reference):
    result = ga.Clark(load("taylor_ashe").with_exposure(PREMIUM), **CASES[name]).fit()
    found = {**result.total, **result.params, "theta": result.params["theta"] / 12}
    wanted = reference("reserving_more")["clark_taylor_ashe"][name]
    # R's search stops a little short of the maximum, which the next test checks that we reach.
    assert {key: found[key] for key in wanted} == pytest.approx(wanted, rel=0.005)


def test_the_estimates_and_errors_are_those_of_the_full_likelihood(load):
    triangle = load("raa")  # with a negative increment
    result = ga.Clark(triangle, growth="weibull").fit()

    def loglike(relative):
        omega, theta, *ultimates = relative * result.params.to_numpy()
        shares = np.diff(
            stats.weibull_min(omega, scale=theta).cdf(np.arange(6, 120, 12)), prepend=0
        )
        means = np.outer(ultimates, shares)
        return np.nansum(triangle.incremental_values * np.log(means) - means) / result.scale

    assert_allclose(approx_fprime(np.ones(12), loglike, centered=True), 0, atol=1e-5)
    errors = np.sqrt(np.diag(np.linalg.inv(-approx_hess3(np.ones(12), loglike))))
    assert_allclose(result.bse / result.params, errors, rtol=1e-3)
    assert result.simulate(4000, seed=1).std() == pytest.approx(result.total["se"], rel=0.07)


def test_an_exact_curve_is_recovered_in_mid_year_with_gaps_and_an_empty_origin():
    ages = np.arange(3, 66, 3)
    occurred = np.minimum(ages / 12, 1)
    shares = occurred * stats.fisk(1.5, scale=20).cdf(ages - 6 * occurred)
    ultimates = np.array([900, 0, 1000, 1100, 1200, 1300])
    known = ages <= 63 - 12 * np.arange(6)[:, None]
    amounts = np.where(known, np.outer(ultimates, shares), np.nan)
    amounts[0, :5] = amounts[2, 4] = np.nan
    triangle = ga.Triangle.from_wide(
        pd.DataFrame(amounts, range(2019, 2025), ages), cumulative=True
    )
    result = ga.Clark(triangle).fit()
    assert_allclose(result.params[["omega", "theta"]], [1.5, 20], rtol=1e-7)
    assert_allclose(result.reserves["ultimate"], ultimates, rtol=1e-7)
    cut = ga.Clark(triangle, max_age=100).fit()
    assert_allclose(cut.reserves["ultimate"], ultimates * stats.fisk(1.5, scale=20).cdf(94), 1e-7)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([[1, 2, 4, 8], [1, 2, 4], [1, 2], [1]], {}, "do not slow down"),
        ([[9, 0, 0, 0], [8, 0, 0], [7, 0], [9]], {}, "in one period"),
        ([[9, 4, 1], [-8, 2], [7]], {}, "origin 2 are negative"),
        ([[9, 4], [7]], {}, "three ages"),
        ([[9, 4, 1], [8, 2], [7]], {"max_age": 20}, "in months"),
        ([[9, 4, 1], [8, 2], [7]], {"form": "cape-cod"}, "no exposure"),
    ],
)
def test_refusals(rows, options, message):
    with pytest.raises(ga.GlmactError, match=message):
        ga.Clark(ga.Triangle.from_wide(rows, cumulative=False), **options).fit()
