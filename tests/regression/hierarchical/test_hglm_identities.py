"""Against closed forms, dense algebra and simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

import glmact as ga
from glmact import families
from glmact.families import Binomial, Gamma, Gaussian, Poisson, links
from glmact.regression.hierarchical import system

PAIRS = {
    "normal": ("ratio", Gaussian()),
    "gamma": ("frequency", Poisson()),
    "beta": ("lapse", Binomial()),
    "inverse gamma": ("cost", Gamma(check_link=False)),
    "inverse gamma, log link": ("cost", Gamma(links.Log())),
    "gamma, quasi": ("frequency", families.OverdispersedPoisson()),
    "beta, quasi": ("lapse", families.QuasiBinomial()),
    "Tweedie conjugate": ("frequency", families.Tweedie(var_power=1.5)),
}


@pytest.mark.parametrize(
    "given", [{"variances": 0.05, "scale": 1.0}, {"variances": 0.02, "scale": 3}, {}]
)
@pytest.mark.parametrize("pair", PAIRS)
def test_intercept_only_is_the_credibility_formula(fleets, pair, given):
    """Nelder and Verrall (1997): Z = k / (k + phi * a2), with k the volume."""
    name, family = PAIRS[pair]
    model = ga.HGLM(f"{name} ~ (1 | fleet)", fleets, family, effects="conjugate", weights="cars")
    result = model.fit(**given)
    assert result.effects == pair.split(",")[0]
    volume = fleets.groupby("fleet")["cars"].sum()
    own = (fleets[name] * fleets["cars"]).groupby(fleets["fleet"]).sum() / volume
    collective = family.link.inverse(result.params["Intercept"])
    # Multipliers have mean 1, whereas the paper's effects have the collective's mean.
    power = {"gamma": 1, "Tweedie conjugate": 1.5}.get(result.effects, 2)
    a2 = collective ** (power - 2) / result.variance_components["fleet"]
    weight = volume / (volume + result.scale * a2)
    fitted = result.fittedvalues.groupby(fleets["fleet"]).first()
    assert_allclose(fitted, weight * own + (1 - weight) * collective, rtol=1e-8)
    assert_allclose(result.random_effects["fleet"]["credibility"], weight, rtol=1e-8)
    assert_allclose(result.predict({"fleet": 99}), collective)
    # The collective solves a linear equation, except in the beta-binomial likelihood.
    linear = model.fit(method="eql", **given) if result.effects == "beta" else result
    weight = linear.random_effects["fleet"]["credibility"]
    collective = family.link.inverse(linear.params["Intercept"])
    assert collective == pytest.approx(np.average(own, weights=weight), rel=1e-7)


def test_balanced_normal_model_is_the_analysis_of_variance(fleets):
    result, groups = ga.HGLM("ratio ~ (1 | fleet)", fleets).fit(), fleets.groupby("fleet")["ratio"]
    within, between = groups.var().mean(), 5 * groups.mean().var()
    table = result.variance_table().loc["fleet"]
    assert_allclose([result.scale, table["estimate"]], [within, (between - within) / 5], rtol=1e-6)
    assert_allclose(table["se"], np.sqrt(2 * between**2 / 11 + 2 * within**2 / 48) / 5, rtol=1e-3)
    assert table["lower"] < table["estimate"] < table["upper"]
    assert_allclose(result.dispersion_coefficients()["se"], np.sqrt(2 / 48), rtol=1e-3)
    residuals = (groups.mean() - fleets["ratio"].mean()) / np.sqrt(between / 5 * 11 / 12)
    assert_allclose(result.random_effects["fleet"]["residual"], residuals, rtol=1e-6)
    ratio = 59 * np.log(fleets["ratio"].var()) - 11 * np.log(between) - 48 * np.log(within)
    test = result.variance_test("fleet")
    assert_allclose(test, [ratio, stats.chi2.sf(ratio, 1) / 2], rtol=1e-6)


def maximise(loglike, start):
    best = optimize.minimize(lambda x: -loglike(x), start, method="BFGS", jac="3-point", tol=1e-8)
    return best.x, -best.fun


def test_poisson_gamma_is_the_negative_multinomial(fleets):
    def loglike(point):
        shape, mean = np.exp(-point[2]), fleets["cars"] * np.exp(point[0] + point[1] * fleets["x"])
        claims, expected = (np.bincount(fleets["fleet"], v) for v in (fleets["claims"], mean))
        total = stats.nbinom.logpmf(claims, shape, shape / (shape + expected)).sum()
        split = stats.poisson.logpmf(fleets["claims"], mean).sum()
        return total + split - stats.poisson.logpmf(claims, expected).sum()

    options = {"effects": "conjugate", "exposure": "cars"}
    result = ga.HGLM("claims ~ x + (1 | fleet)", fleets, Poisson(), **options).fit()
    best, height = maximise(loglike, [-1.0, 0, -1])
    assert_allclose([*result.params, np.log(result.variance_components.item())], best, rtol=1e-5)
    assert result.llf == pytest.approx(height, abs=1e-8)
    errors = np.sqrt(np.diag(np.linalg.inv(-approx_hess(best, loglike))))
    table = result.variance_table().loc["fleet"]
    assert_allclose([*result.bse, table["se"] / table["estimate"]], errors, rtol=1e-3)
    plain = ga.GLM("claims ~ x", fleets, Poisson(), exposure="cars").fit()
    assert result.variance_test("fleet")["statistic"] == pytest.approx(2 * (height - plain.llf))

    shape, groups = 1 / table["estimate"], result.groups["fleet"]
    claims, expected = (v.groupby(groups).sum() for v in (fleets["claims"], result.prior_means))
    effects = result.random_effects["fleet"]["estimate"]
    assert_allclose(effects, (shape + claims) / (shape + expected), rtol=1e-9)
    given = stats.poisson.logpmf(fleets["claims"], result.fittedvalues).sum()
    prior = np.sum(stats.gamma.logpdf(effects, shape, scale=1 / shape) + np.log(effects))
    assert_allclose([result.conditional_llf, result.hlik], [given, given + prior], rtol=1e-10)


def test_binomial_beta_is_the_beta_binomial(fleets):
    data = fleets[fleets["year"] == 0].eval("lapsed = lapse * cars").round()

    def loglike(point):
        shapes = special.expit([point[0], -point[0]]) * np.exp(-point[1])
        return stats.betabinom.logpmf(data["lapsed"], data["cars"], *shapes).sum()

    formula = "lapsed + I(cars - lapsed) ~ (1 | fleet)"
    result = ga.HGLM(formula, data, Binomial(), effects="conjugate").fit()
    best, height = maximise(loglike, [-1.0, -1])
    assert_allclose([*result.params, np.log(result.variance_components.item())], best, rtol=1e-5)
    assert result.llf == pytest.approx(height, abs=1e-6)


def test_tweedie_likelihood_and_expected_means_by_direct_integration(fleets):
    data, family = fleets[fleets["fleet"] < 5], families.Tweedie(var_power=1.4)
    result = ga.HGLM("frequency ~ (1 | fleet)", data, family, weights="cars").fit(method="marginal")
    grid = np.linspace(-4, 4, 321)

    def posterior(part, level, variance, scale):
        means = np.exp(level + grid)[:, None]
        y, w = (np.tile(part[name], len(grid)) for name in ("frequency", "cars"))
        given = family.loglike_obs(y, means.repeat(5), w, scale).reshape(-1, 5).sum(axis=1)
        return np.exp(given) * stats.norm.pdf(grid, 0, np.sqrt(variance))

    def loglike(point):
        parts = (posterior(part, *point) for _, part in data.groupby("fleet"))
        return sum(np.log(integrate.trapezoid(part, grid)) for part in parts)

    best = np.array([result.params.item(), result.variance_components.item(), result.scale])
    assert result.llf == pytest.approx(loglike(best), abs=1e-7)
    for step in np.diag(1e-4 * best):
        assert loglike(best + step) == pytest.approx(loglike(best - step), abs=1e-8)
    first = np.average(np.exp(best[0] + grid), weights=posterior(data[:5], *best))
    expected = result.predict({"fleet": [0, 99]}, which="expected")
    assert_allclose(expected, [first, np.exp(best[0] + best[1] / 2)], rtol=1e-6)


@pytest.mark.parametrize("few", [0, 1000], ids=["by blocks", "dense"])
@pytest.mark.parametrize("extra", ["", " + C(fleet % 7):C(year)"], ids=["narrow", "wide"])
def test_nested_and_crossed_terms_solve_hendersons_equations(fleets, monkeypatch, few, extra):
    monkeypatch.setattr(system, "_FEW_EFFECTS", few)
    monkeypatch.setattr(system, "_DENSE_ENTRIES", 0)
    monkeypatch.setattr(system, "_CHUNK_ENTRIES", 200)
    slopes = np.array([[0.3, 0.05], [0.05, 0.1]])
    variances = {"fleet": slopes, "region": 0.5, "year": 0.2}
    formula = f"ratio ~ x{extra} + (x | fleet) + (1 | region) + (1 | year)"
    result = ga.HGLM(formula, fleets, weights="cars").fit(variances=variances, scale=2.0)

    fixed, ones = result.model.frame.matrix.toarray(), np.eye(12)[fleets["fleet"]]
    parts = [ones, ones * fleets[["x"]].to_numpy(), np.eye(3)[fleets["region"]]]
    design, count = np.hstack([fixed, *parts, np.eye(5)[fleets["year"]]]), fixed.shape[1]
    precision = np.diag(np.r_[np.zeros(count + 24), [2.0] * 3, [5.0] * 5])
    precision[count : count + 24, count : count + 24] = np.kron(np.linalg.inv(slopes), np.eye(12))
    weighted = design.T * fleets["cars"].to_numpy() / 2
    covariance = np.linalg.inv(weighted @ design + precision)
    solution, effects = covariance @ weighted @ fleets["ratio"], result.random_effects.values()
    assert_allclose(np.r_[result.params, *(t["estimate"] for t in effects)], solution, atol=1e-9)
    assert_allclose(np.r_[result.bse, *(t["se"] for t in effects)] ** 2, np.diag(covariance))
    variance = np.diag(design @ covariance @ design.T)
    assert_allclose(result.get_prediction().se_mean ** 2, variance)
    assert_allclose(result.leverage, variance * fleets["cars"] / 2)
    given = stats.norm.logpdf(fleets["ratio"], design @ solution, np.sqrt(2 / fleets["cars"])).sum()
    assert result.caic == pytest.approx(-2 * given + variance @ fleets["cars"])


@pytest.mark.parametrize("effects", ["normal", "conjugate"])
def test_laplace_by_blocks_equals_laplace_dense(fleets, monkeypatch, effects):
    formula = "claims ~ x + (1 | region/fleet) + (1 | year)"
    model = ga.HGLM(formula, fleets, Poisson(), exposure="cars", effects=effects)
    plain = model.fit()
    monkeypatch.setattr(system, "_FEW_EFFECTS", 0)
    blocks = model.fit()
    assert_allclose(blocks.variance_components, plain.variance_components, rtol=1e-5)
    assert_allclose(blocks.predict(which="expected"), plain.predict(which="expected"), rtol=1e-6)
    assert blocks.predict(which="expected").sum() == pytest.approx(fleets["claims"].sum(), 1e-3)


def test_nested_credibilities_are_jewells(fleets):
    variances = {"region": 0.1, "region:fleet": 0.04}
    model = ga.HGLM("ratio ~ (1 | region/fleet)", fleets, weights="cars")
    effects = model.fit(variances=variances, scale=5).random_effects
    volume = fleets.groupby(["region", "fleet"])["cars"].sum()
    child = volume / (volume + 5 / 0.04)
    parent = child.groupby("region").sum()
    assert_allclose(effects["region:fleet"]["credibility"], child)
    assert_allclose(effects["region"]["credibility"], parent / (parent + 0.04 / 0.1))


def sparse_portfolio(effects, seed, policies=20_000):
    """Simulate 0.1 claims a policy-year for 5 years, with a heterogeneity variance of 0.5."""
    rng = np.random.default_rng(seed)
    normal = np.exp(rng.normal(-0.25, np.sqrt(0.5), policies))
    risk = rng.gamma(2, 0.5, policies) if effects == "conjugate" else normal
    policy = np.repeat(np.arange(policies), 5)
    return pd.DataFrame({"policy": policy, "claims": rng.poisson(0.1 * risk[policy])})


def test_a_true_sparse_model_lies_on_the_diagonal_of_its_plot():
    data = sparse_portfolio("normal", 0, 2000)
    result = ga.HGLM("claims ~ (1 | policy)", data.sample(frac=1, random_state=0), Poisson()).fit()
    fitted, actual = result.plot("actual").axes[0].collections[0].get_offsets().mean(axis=0)
    assert fitted == pytest.approx(actual, rel=0.02)
    assert "which='expected'" in result.findings[0].text


@pytest.mark.parametrize(("effects", "biased"), [("conjugate", "eql"), ("normal", "laplace")])
def test_default_is_unbiased_for_sparse_counts(effects, biased):
    models = [
        ga.HGLM(
            "claims ~ (1 | policy)", sparse_portfolio(effects, seed), Poisson(), effects=effects
        )
        for seed in range(6)
    ]
    # One estimate has a standard deviation of about 0.03, so this is 2.5 standard errors.
    estimates = [model.fit().variance_components.item() for model in models]
    assert np.mean(estimates) == pytest.approx(0.5, abs=0.03)
    other = models[0].fit(method=biased)
    assert other.method == biased
    assert abs(other.variance_components.item() - 0.5) > 0.1
    assert "Many groups of policy have no claim" in other.findings[0].text


def test_quadrature_is_refined_for_u_shaped_beta_effects():
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"risk": range(300), "claims": rng.binomial(8, rng.beta(0.3, 0.9, 300))})
    formula = "claims + I(8 - claims) ~ (1 | risk)"
    result = ga.HGLM(formula, data, Binomial(), effects="conjugate").fit()
    best, _ = maximise(
        lambda x: stats.betabinom.logpmf(data["claims"], 8, *np.exp(x)).sum(), [0, 0]
    )
    table = result.variance_table().loc["risk"]
    assert table["estimate"] == pytest.approx(1 / np.exp(best).sum(), abs=0.05 * table["se"])
