"""Credibility for claim costs, on simulated portfolios and on real claims."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import glmact as ga
from glmact.regression.hierarchical.laws import multiplier_dispersion, multiplier_variance

F = ga.families
GAMMA = F.Gamma(F.links.Log())


def tweedie(rng, mean, power=1.5, scale=200.0):
    count = rng.poisson(mean ** (2 - power) / (scale * (2 - power)))
    shape = (2 - power) / (power - 1)
    return rng.gamma(count * shape, scale * (power - 1) * mean ** (power - 1))


def inverse_gamma_costs(groups, claims, seed=0):
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(groups), claims)
    return pd.DataFrame(
        {"cost": rng.gamma(1, 5000 / rng.gamma(6, 1, groups)[group]), "group": group}
    )


def test_gamma_costs_recover_the_variance_of_their_effects():
    rng, group, fits = np.random.default_rng(1), np.repeat(np.arange(1000), 3), []
    for _ in range(10):
        cost = rng.gamma(1, 1000 * np.exp(rng.normal(0, 0.1**0.5, 1000))[group])
        fits.append(ga.HGLM("cost ~ (1 | group)", {"cost": cost, "group": group}, GAMMA).fit())
    assert np.mean([fit.variance_components.item() for fit in fits]) == pytest.approx(0.1, rel=0.2)
    assert np.mean([fit.scale for fit in fits]) == pytest.approx(1, rel=0.05)
    assert np.mean([np.exp(fit.params.item()) for fit in fits]) == pytest.approx(1000, rel=0.02)


@pytest.mark.parametrize("method", [None, "marginal"])
@pytest.mark.parametrize(("claims", "credibility"), [(3, 0.375), (30, 6 / 7)])
def test_inverse_gamma_effects_give_the_collective_and_the_credibility(claims, credibility, method):
    model = ga.HGLM(
        "cost ~ (1 | group)", inverse_gamma_costs(4000, claims), GAMMA, effects="conjugate"
    )
    result = model.fit(method=method)
    assert result.predict({"group": [-1]}).item() == pytest.approx(1000, rel=0.03)
    assert result.random_effects["group"]["credibility"].iloc[0] == pytest.approx(
        credibility, abs=0.06
    )


@pytest.mark.parametrize("family", [F.Gamma(), F.Tweedie(var_power=1.3)])
def test_equal_groups_get_buhlmanns_premiums(family):
    data = inverse_gamma_costs(60, 8)
    result = ga.HGLM("cost ~ (1 | group)", data, family, effects="conjugate").fit()
    groups = data.groupby("group")["cost"]
    weight = 1 - groups.var().mean() / (8 * groups.mean().var())
    premiums = weight * groups.transform("mean") + (1 - weight) * data["cost"].mean()
    assert_allclose(result.fittedvalues, premiums, rtol=1e-6)


def test_variances_from_cube_roots_give_credibility_premiums_that_balance():
    data = inverse_gamma_costs(60, 8)
    result = ga.HGLM("cost ~ (1 | group)", data, GAMMA, effects="conjugate").fit()
    weight = 8 / (8 + result.scale / result.variance_components.item())
    own = data.groupby("group")["cost"].transform("mean")
    assert_allclose(result.fittedvalues, weight * own + (1 - weight) * data["cost"].mean(), 1e-6)
    assert "cube roots" in result.conventions["Method"]


@pytest.fixture(scope="module")
def property_claims(external):
    return pd.read_csv(external("lgpif_claims.csv.gz")).dropna().query("claim_cost > 0")


@pytest.mark.parametrize("effects", ["normal", "conjugate"])
def test_a_few_huge_claims_do_not_make_every_policy_fully_credible(property_claims, effects):
    formula = "claim_cost ~ (1 | policy_id)"
    result = ga.HGLM(formula, property_claims, GAMMA, effects=effects).fit()
    assert result.random_effects["policy_id"]["credibility"].mean() < 0.5
    text = " ".join(finding.text for finding in result.findings)
    assert "Cap the large claims" in text and "Priced as new groups" in text
    assert ("is held at" in text) == (effects == "conjugate")


def test_the_exact_likelihood_reaches_its_maximum_on_heavy_claims(property_claims):
    model = ga.HGLM("claim_cost ~ (1 | policy_id)", property_claims, GAMMA, effects="conjugate")
    costs = property_claims.groupby("policy_id")["claim_cost"]
    count, total, logs = costs.size(), costs.sum(), np.log(property_claims["claim_cost"]).sum()

    def loss(point):
        shape, prior, rate = np.exp(point)
        groups = special.gammaln(prior + count * shape) - special.gammaln(prior)
        groups += prior * np.log(rate) - (prior + count * shape) * np.log(rate + total)
        return count.sum() * special.gammaln(shape) - (shape - 1) * logs - groups.sum()

    best = optimize.minimize(loss, [0, 0, 9], method="Nelder-Mead")
    assert model.fit(method="marginal").llf == pytest.approx(-best.fun, abs=1e-3)


def test_normal_effects_under_a_reciprocal_link_have_no_expected_premium():
    result = ga.HGLM("cost ~ (1 | group)", inverse_gamma_costs(60, 30), F.Gamma()).fit()
    with pytest.raises(ga.UndefinedError, match="no finite expectation"):
        result.predict(which="expected")
    assert not any("which='expected'" in finding.text for finding in result.findings)


def test_inverse_gamma_likelihood_by_direct_integration():
    data = inverse_gamma_costs(15, 6).assign(weight=np.tile([1, 2, 3], 30), x=np.tile([0, 1], 45))
    model = ga.HGLM("cost ~ x + (1 | group)", data, GAMMA, effects="conjugate", weights="weight")
    result = model.fit(method="marginal")
    multipliers = np.exp(np.linspace(-5, 6, 1101))

    def loglike(point):
        level, slope, dispersion, scale = point
        shapes = data["weight"].to_numpy() / scale
        means = np.outer(multipliers, np.exp(level + slope * data["x"]))
        rows = stats.gamma.logpdf(data["cost"], shapes, scale=means / shapes)
        prior = stats.invgamma.pdf(multipliers, 1 + 1 / dispersion, scale=1 / dispersion)
        heights = np.exp(rows.reshape(-1, 15, 6).sum(axis=2)).T * prior * multipliers
        return np.log(integrate.trapezoid(heights, np.log(multipliers))).sum()

    best = np.array([*result.params, result.variance_components.item(), result.scale])
    assert result.llf == pytest.approx(loglike(best), abs=1e-7)
    assert model.fit().llf == pytest.approx(result.llf)
    for step in np.diag(1e-4 * best):
        assert loglike(best + step) == pytest.approx(loglike(best - step), abs=1e-8)


@pytest.mark.parametrize("dispersion", [1e-4, 0.1, 0.5])
def test_conjugate_multipliers_run_from_gamma_to_inverse_gamma(dispersion):
    assert multiplier_variance(1 + 1e-9, dispersion) == pytest.approx(dispersion)
    inverse = stats.invgamma(1 + 1 / dispersion, scale=1 / dispersion).var()
    assert multiplier_variance(2 - 1e-9, dispersion) == pytest.approx(inverse, rel=1e-5)
    variance = multiplier_variance(1.5, dispersion)
    assert multiplier_dispersion(1.5, variance) == pytest.approx(dispersion)


def mean_credibility_of_random_labels(costs):
    rng, found = np.random.default_rng(0), []
    for _ in range(10):
        data = {"cost": costs, "label": rng.integers(0, 100, len(costs))}
        result = ga.HGLM("cost ~ (1 | label)", data, GAMMA).fit()
        found.append(result.random_effects["label"]["credibility"].mean())
    return np.mean(found)


def test_random_labels_on_real_claims_earn_no_credibility(cars):
    assert mean_credibility_of_random_labels(cars.query("claim_count > 0")["claim_cost"]) < 0.15


def test_claims_heavier_than_gamma_mislead_only_the_likelihood_which_says_so():
    costs = np.random.default_rng(5).lognormal(7, 1.2, 4000)
    assert mean_credibility_of_random_labels(costs) < 0.15
    model = ga.HGLM("cost ~ (1 | label)", {"cost": costs, "label": np.arange(4000) % 100}, GAMMA)
    assert "overstates their variance" in model.fit(method="marginal").findings[0].text
    with pytest.warns(ga.GlmactWarning, match="favour random terms"):
        assert np.isfinite(model.fit().aic)
    assert "heavy-tailed" in model.fit(method="eql").findings[0].text


@pytest.mark.parametrize("seed", range(8))
def test_tweedie_with_conjugate_effects_converges_and_balances(seed):
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(200), 50)
    data = {"cost": tweedie(rng, 100 * rng.gamma(5, 0.2, 200)[group]), "group": group}
    result = ga.HGLM(
        "cost ~ (1 | group)", data, F.Tweedie(var_power=1.5), effects="conjugate"
    ).fit()
    assert result.fittedvalues.sum() == pytest.approx(data["cost"].sum(), rel=1e-6)


def test_nested_and_given_variances_are_on_the_models_own_scale():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"fleet": np.arange(24_000) // 6, "region": np.arange(24_000) // 24})
    effects = (
        rng.normal(0, 0.3**0.5, 1000)[data["region"]] + rng.normal(0, 0.2**0.5, 4000)[data["fleet"]]
    )
    data["cost"] = rng.gamma(4, 250 * np.exp(effects))
    model = ga.HGLM("cost ~ (1 | region) + (1 | fleet)", data, GAMMA)
    free = model.fit()
    table = free.variance_table()
    assert np.all(np.abs(table["estimate"] - [0.3, 0.2]) < 2.5 * table["se"])
    assert free.scale == pytest.approx(0.25, rel=0.1)
    for given in ({"scale": free.scale}, {"variances": {"fleet": table["estimate"]["fleet"]}}):
        held = model.fit(**given)
        assert_allclose(held.variance_components, free.variance_components, rtol=1e-4)
        assert_allclose(held.params, free.params, rtol=1e-5)


@pytest.mark.parametrize("effects", ["normal", "conjugate"])
def test_the_tweedie_power_is_estimated(effects):
    rng, group = np.random.default_rng(1), np.repeat(np.arange(60), 25)
    data = {"cost": tweedie(rng, 100 * rng.lognormal(0, 0.4, 60)[group], 1.4, 30), "group": group}
    model = ga.HGLM("cost ~ (1 | group)", data, F.Tweedie(var_power=1.7), effects=effects)
    result = model.fit(estimate="power")
    power, lower, upper = result.family_estimate
    assert lower < 1.4 < upper < lower + 0.1
    assert result.family.var_power == power


def test_the_negative_binomial_alpha_is_estimated_apart_from_the_groups():
    rng, group = np.random.default_rng(1), np.repeat(np.arange(80), 10)
    mean = 4 * rng.lognormal(0, 0.6, 80)[group] * rng.gamma(5, 0.2, 800)
    data = {"claims": rng.poisson(mean), "group": group}
    result = ga.HGLM("claims ~ (1 | group)", data, F.NegativeBinomial(alpha=1)).fit(
        estimate="alpha"
    )
    assert result.family_estimate["lower"] < 0.2 < result.family_estimate["upper"] < 0.35
    assert result.aic == pytest.approx(-2 * result.llf + 2 * 3)
    poisson = ga.HGLM("claims ~ (1 | group)", data, F.Poisson()).fit()
    assert any("overstates their variance" in finding.text for finding in poisson.findings)
