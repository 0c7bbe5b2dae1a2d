import numpy as np
import pytest
import statsmodels.api as sm
from scipy import integrate

from glmact import families


@pytest.mark.parametrize("power", [-1, 0, 0.5, 1, 1 + 1e-12, 1.5, 2 - 1e-12, 2, 3.5])
def test_deviance_is_the_quasi_likelihood_integral(power):
    expected = 2 * integrate.quad(lambda t: (3 - t) / t**power, 1.2, 3)[0]
    deviance = families.QuasiLikelihood(power).deviance(np.array([3.0]), np.array([1.2]))
    assert deviance == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("power", [1, 1.5, 2, 3])
@pytest.mark.parametrize("response", [-2.0, 0.0])
def test_differences_hold_for_responses_without_a_deviance(power, response):
    family, y = families.QuasiLikelihood(power), np.array([response])
    change = family.deviance(y, np.array([1.0])) - family.deviance(y, np.array([4.0]))
    assert change == pytest.approx(2 * integrate.quad(lambda t: (response - t) / t**power, 1, 4)[0])


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (families.OverdispersedPoisson, families.Poisson),
        (families.QuasiBinomial, families.Binomial),
    ],
)
def test_families_work_in_statsmodels(ours, theirs):
    rng = np.random.default_rng(2)
    design, response = sm.add_constant(rng.normal(size=50)), rng.uniform(size=50)
    fit = sm.GLM(response, design, ours()).fit(tol=1e-13)
    expected = sm.GLM(response, design, theirs()).fit(scale="X2", tol=1e-13)
    np.testing.assert_allclose([fit.params, fit.bse], [expected.params, expected.bse], rtol=1e-6)
    assert ours.__name__ in str(fit.summary())
