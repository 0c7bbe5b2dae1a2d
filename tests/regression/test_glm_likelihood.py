"""Log-likelihoods against scipy's densities, and the other figures that depend on the family."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import glmact as ga
from glmact.families.density import log_densities

F = ga.families
LOG = F.links.Log()
MOTOR = ga.datasets.load("baxter_motor")


@pytest.fixture
def costs():
    """Simulated average costs, heavier than gamma."""
    rng, size = np.random.default_rng(0), 600
    data = {"group": rng.integers(0, 30, size), "x": rng.normal(size=size)}
    data["claims"] = rng.integers(1, 5, size)
    return pd.DataFrame(data).assign(cost=rng.lognormal(7 + 0.2 * data["x"], 0.9))


@pytest.mark.parametrize(
    ("family", "law"),
    [
        (F.Gamma(LOG), lambda mean, spread: stats.gamma(1 / spread, scale=spread * mean)),
        (
            F.InverseGaussian(LOG),
            lambda mean, spread: stats.invgauss(mean * spread, scale=1 / spread),
        ),
    ],
)
def test_likelihood_is_at_its_best_scale(costs, family, law):
    result = ga.GLM("cost ~ x", costs, family, weights="claims").fit()

    def loss(log_scale):
        return -law(result.mu, np.exp(log_scale) / costs["claims"]).logpdf(costs["cost"]).sum()

    best = optimize.minimize_scalar(loss, bounds=(-15, 3))
    assert result.llf == pytest.approx(-best.fun, abs=1e-6)
    assert result.aic == pytest.approx(2 * best.fun + 2 * 3, abs=1e-5)


@pytest.mark.parametrize("method", [None, "marginal", "laplace"])
@pytest.mark.parametrize("family", [F.Gamma(LOG), F.InverseGaussian(LOG), F.Tweedie(var_power=1.6)])
def test_glm_and_hglm_give_one_model_one_likelihood(costs, family, method):
    plain = ga.GLM("cost ~ x", costs, family, weights="claims").fit()
    model = ga.HGLM("cost ~ x + (1 | group)", costs, family, weights="claims")
    mixed = model.fit(variances=0, method=method)
    assert_allclose([mixed.llf, mixed.aic, mixed.bic], [plain.llf, plain.aic, plain.bic], rtol=1e-9)


def test_aic_prefers_the_rating_factors_of_real_policies(cars):
    terms = "vehicle_body + C(vehicle_age) + gender + area + C(age_category)"
    null, full = (
        ga.GLM(f"pure ~ {right}", cars, F.Tweedie(var_power=1.55), weights="exposure").fit()
        for right in ("1", terms)
    )
    assert null.aic - full.aic == pytest.approx(151, abs=2)  # from mgcv's ldTweedie


@pytest.mark.parametrize("family", [F.Tweedie(var_power=1), F.Tweedie(var_power=1.5, eql=True)])
def test_no_figure_without_a_likelihood(family):
    result = ga.GLM("claims ~ age", MOTOR, family).fit()
    for name in ("llf", "aic", "bic"):
        with pytest.raises(ga.GlmactError, match="no likelihood"):
            getattr(result, name)


@pytest.mark.parametrize("power", [1.02, 1.1, 1.16, 1.5, 1.9])
@pytest.mark.parametrize("mean", [3.0, 500.0, 1e5])
def test_tweedie_density_is_a_poisson_sum_of_gammas(power, mean):
    rate, shape = mean ** (2 - power) / (2 - power), (2 - power) / (power - 1)
    counts = np.arange(1, 2 * rate + 200)
    response = mean + mean ** (power / 2) * np.array([-0.8, 0.1, 2.0])
    sizes = stats.gamma(counts * shape, scale=mean / rate / shape).logpdf(response[:, None])
    expected = special.logsumexp(sizes + stats.poisson.logpmf(counts, rate), axis=1)
    found = log_densities(F.Tweedie(var_power=power), response, np.full(3, mean), np.ones(3))
    assert_allclose(found, expected, rtol=1e-8)


def test_binomial_proportions_have_the_likelihood_of_their_counts():
    result = ga.GLM("I(claims / holders) ~ age", MOTOR, F.Binomial(), weights="holders").fit()
    expected = stats.binom.logpmf(MOTOR["claims"], MOTOR["holders"], result.mu).sum()
    assert result.llf == pytest.approx(expected)


def test_negative_binomial_rates_agree_with_their_counts():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"years": rng.uniform(0.05, 1, 5000)})
    data["claims"] = rng.poisson(0.5 * data["years"] * rng.gamma(2, 0.5, 5000))
    family = F.NegativeBinomial(alpha=1)
    rates = ga.GLM("I(claims / years) ~ 1", data, family, weights="years").fit(estimate="alpha")
    peer = smf.negativebinomial("claims ~ 1", data, exposure=data["years"]).fit(disp=0, gtol=1e-9)
    assert rates.family_estimate["estimate"] == pytest.approx(peer.params["alpha"], rel=1e-4)
    assert rates.llf == pytest.approx(peer.llf, abs=1e-5)
    assert_allclose(rates.fittedvalues, np.exp(peer.params["Intercept"]), rtol=1e-5)


def test_cluster_tests_count_clusters(costs):
    data = costs.assign(group=costs["group"] % 6)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data["group"]}, "use_t": True}
    ours = ga.GLM("claims ~ x", data, F.Poisson()).fit(**options)
    theirs = smf.glm("claims ~ x", data, family=F.Poisson()).fit(**options)
    assert_allclose(ours.pvalues, theirs.pvalues, rtol=1e-4)
    assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-4)


def test_a_fit_that_misses_the_total_says_so_and_its_cure_works():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"years": rng.uniform(0.01, 1, 3000)})
    data["cost"] = rng.poisson(0.1 + 0.2 * data["years"]) * 1000.0
    family = F.Tweedie(var_power=1.55)
    with pytest.warns(ga.GlmactWarning, match="out of balance.*as weights"):
        ga.GLM("cost ~ 1", data, family, exposure="years").fit()
    cured = ga.GLM("I(cost / years) ~ 1", data, family, weights="years").fit()
    assert cured.fittedvalues @ data["years"] == pytest.approx(data["cost"].sum())
