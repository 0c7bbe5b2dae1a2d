import pickle
from types import SimpleNamespace as Stub

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import glmact as ga
from glmact.credibility.bonus_malus.moments import frequency_score
from glmact.credibility.bonus_malus.revelation import second_moments

PREMIUMS = [0.05, 0.1, 0.2, 0.5, 1, 2]


def portfolio(seed, size, kind="lognormal", rate=0.1):
    """Simulate five years: frequency variance 0.5, and cost heterogeneity of the given kind."""
    rng = np.random.default_rng(seed)
    zone, level = rng.integers(0, 2, size), rng.gamma(2, 0.5, size)
    effect = rng.normal(0, 0.5, size)
    if kind == "correlated":
        logs = rng.multivariate_normal([-0.25, 0], [[0.5, 0.15], [0.15, 0.25]], size)
        level, effect = np.exp(logs[:, 0]), logs[:, 1]
    policy = np.repeat(np.arange(size), 5)
    policies = pd.DataFrame({"id": policy, "zone": zone[policy], "years": 1.0})
    policies["claims"] = rng.poisson((rate * np.exp(0.4 * zone - 0.2) * level)[policy])
    owner = np.repeat(policy, policies["claims"])
    cost = np.exp(rng.normal(effect[owner], np.sqrt(0.8)))
    if kind == "gamma":  # d = 2 and delta = 6, with mean 1
        cost = rng.gamma(2, 0.5, len(owner)) * (5 / rng.gamma(6, size=size))[owner]
    return policies, pd.DataFrame({"id": owner, "cost": cost * np.exp(7 + 0.3 * zone[owner])})


def model(policies, claims, kind="lognormal"):
    options = {"correlated": True} if kind == "correlated" else {"cost_family": kind}
    return ga.BonusMalus(
        "claims ~ zone",
        policies,
        policy="id",
        exposure="years",
        cost_formula="cost ~ zone",
        claims=claims,
        **options,
    )


def test_pinquets_cost_coefficients():
    gamma, lognormal = (
        ga.BonusMalusRule(0.555, eta=1.45),
        ga.BonusMalusRule(0.555, None, 0.172, 0.855),
    )
    for rule, expected in ((gamma, [0.796, 1.408]), (lognormal, [0.878, 1.107])):
        found = [rule.coefficients(1, cost_ratios=[ratio])["cost"].item() for ratio in (0.5, 2)]
        assert_allclose(found, expected, atol=5e-4)
    bonus = 100 * (1 - gamma.coefficients(PREMIUMS)["frequency"])
    assert_allclose(bonus, [2.7, 5.3, 10, 21.7, 35.7, 52.6], atol=0.05)  # his Table 3


@pytest.mark.parametrize(
    ("residuals", "risk", "expected"),
    [
        ([], "frequency", [97.3, 94.9, 90.6, 80.7, 69.6, 56.3]),
        ([], "pure_premium", [97.3, 94.7, 90.3, 80.1, 68.7, 55.2]),
        ([0], "frequency", [149.3, 143.8, 134.6, 115.0, 95.353, 74.0]),
        ([-1], "cost", [84.8, 84.7, 84.6, 84.3, 84.0, 83.5]),
        ([1], "pure_premium", [176.7, 170.0, 158.6, 134.8, 111.0, 85.4]),
    ],
)
def test_pinquets_correlated_coefficients(residuals, risk, expected):
    rule = ga.BonusMalusRule(0.665**2, None, 0.020**2 + 0.407**2, 0.861, 0.665 * 0.020)
    # 95.353, elsewhere rounded down to 95.3, is from scipy's dblquad.
    found = rule.coefficients(PREMIUMS, cost_ratios=np.exp(residuals))[risk]
    assert_allclose(100 * found, expected, atol=0.0501)


def test_pinquets_score_statistic():
    # Notional policies with his sums: 3,709.24 of squared residuals, 3,493 claims, and 389.48.
    def totals(x):
        due, claims = np.full(40_000, np.sqrt(389.48 / 40_000)), np.zeros(40_000)
        claims[:3493], claims[3493] = (3493 - x) / 3493, x
        return due, claims

    due, claims = totals(
        optimize.brentq(lambda x: np.sum(np.subtract(*totals(x)) ** 2) - 3709.24, 2, 100)
    )
    found = frequency_score(
        Stub(total=lambda values: values, fit=Stub(response=claims, solution=Stub(mean=due)))
    )
    assert (round(found.variance, 3), round(found.statistic, 2)) == (0.555, 7.75)


def test_maximum_likelihood_equals_other_implementations():
    policies, claims = portfolio(1, 300, rate=0.6)
    result = model(policies, claims).fit()
    totals = policies.groupby("id").agg({"zone": "first", "claims": "sum", "years": "sum"})
    counts = smf.negativebinomial("claims ~ zone", totals, exposure=totals["years"]).fit(
        method="newton", disp=0
    )
    assert_allclose([*result.params[:2], result.rule.frequency_variance], counts.params, rtol=1e-4)
    assert_allclose([*result.bse[:2], result.heterogeneity_se.iloc[0]], counts.bse, rtol=1e-3)
    claims = claims.join(totals["zone"], on="id")
    costs = smf.mixedlm("np.log(cost) ~ zone", claims, groups="id").fit(reml=False, gtol=1e-8)
    found = [*result.params[2:], result.rule.cost_variance, result.rule.log_cost_variance]
    assert_allclose(found, [*costs.fe_params, costs.cov_re.iloc[0, 0], costs.scale], rtol=1e-4)
    assert_allclose(
        result.a_priori["cost"].params, smf.ols("np.log(cost) ~ zone", claims).fit().params
    )
    assert_allclose(result.balance["observed"], [len(claims), claims["cost"].sum()])
    assert_allclose(result.balance["fitted"], result.balance["observed"], rtol=0.05)
    assert "log(cost)" in str(result.a_priori["cost"].summary())


@pytest.mark.parametrize("kind", ["gamma", "correlated"])
def test_likelihood_and_coefficients_equal_direct_integration(kind):
    policies, claims = portfolio(2, 60, kind, rate=1.5)
    result = model(policies, claims, kind).fit()
    (a0, a1, b0, b1), spread = result.params, result.heterogeneity
    grid = np.linspace(-7, 7, 281)
    u, v = grid[:, None], grid[None, :]
    if kind == "gamma":
        variance, shape, delta = spread[["frequency_variance", "shape", "delta"]]
        prior = stats.gamma.pdf(np.exp(u), 1 / variance, scale=variance) * np.exp(u + v)
        prior = prior * stats.invgamma.pdf(np.exp(v), delta, scale=delta - 1)
    else:
        first, both, second = spread[["frequency_variance", "covariance", "cost_variance"]]
        prior = stats.multivariate_normal([-first / 2, 0], [[first, both], [both, second]]).pdf(
            np.dstack(np.broadcast_arrays(u, v))
        )
    total, premiums = 0.0, []
    for label, rows in policies.groupby("id"):
        zone, costs = rows["zone"].iloc[0], claims.loc[claims["id"] == label, ["cost"]].to_numpy()
        scale = np.exp(b0 + b1 * zone + v)
        law = (
            stats.gamma(shape, scale=scale / shape)
            if kind == "gamma"
            else stats.lognorm(np.sqrt(spread["log_cost_variance"]), scale=scale)
        )
        counts = stats.poisson.logpmf(rows["claims"], np.exp(a0 + a1 * zone + u)).sum(axis=1)
        joint = prior * np.exp(counts[:, None] + law.logpdf(costs).sum(axis=0))
        total += np.log(integrate.trapezoid(integrate.trapezoid(joint, grid), grid))
        premiums.append((joint * np.exp(a0 + a1 * zone + u) * law.mean()).sum() / joint.sum())
    assert result.llf == pytest.approx(total, abs=1e-3)
    assert_allclose(result.predict()["pure_premium"][::5], premiums, rtol=1e-4)


@pytest.mark.parametrize("method", ["moments", "ml"])
@pytest.mark.parametrize(
    ("kind", "truth"),
    [
        ("gamma", {"frequency_variance": 0.5, "shape": 2, "cost_variance": 0.25}),
        ("lognormal", {"frequency_variance": 0.5, "cost_variance": 0.25, "log_cost_variance": 0.8}),
        ("correlated", {"frequency_variance": 0.5, "cost_variance": 0.25, "covariance": 0.15}),
    ],
)
def test_sparse_simulated_portfolios_give_back_their_parameters(kind, truth, method):
    fits = []
    for seed in range(6 if method == "ml" else 24):
        policies, claims = portfolio(seed, 10_000, kind)
        totals = policies["claims"].to_numpy().reshape(-1, 5).sum(axis=1)  # they are sufficient
        policies = policies[::5].assign(claims=totals, years=5.0)
        fits.append(model(policies, claims, kind).fit(method=method))
    estimates = pd.DataFrame([fit.heterogeneity for fit in fits])
    if kind == "gamma":  # the variance of the inverse gamma effect
        estimates["cost_variance"] = 1 / (estimates["delta"] - 2)
    elif kind == "correlated":
        truth = {**truth, "correlation": 0.15 / np.sqrt(0.5 * 0.25)}
    means = estimates.mean()
    assert_allclose(means[list(truth)], list(truth.values()), rtol=0.1)
    assert_allclose(
        np.mean([fit.params for fit in fits], axis=0), [np.log(0.1) - 0.2, 0.4, 7, 0.3], atol=0.03
    )
    assert_allclose(fits[0].policies.iloc[:, -3:].mean(), 1, atol=0.01)


@pytest.mark.filterwarnings("ignore::glmact.GlmactWarning")
@pytest.mark.parametrize("kind", ["gamma", "lognormal"])
def test_score_statistics_are_standard_normal_without_heterogeneity(kind):
    rng, found = np.random.default_rng(3), []
    for _ in range(60):
        policies = pd.DataFrame({"id": range(1500), "zone": rng.integers(0, 2, 1500), "years": 1.0})
        policies["claims"] = rng.poisson(1, 1500)
        owner = policies["id"].repeat(policies["claims"])
        cost = rng.gamma(2, size=len(owner)) if kind == "gamma" else rng.lognormal(size=len(owner))
        found.append(
            model(policies, {"id": owner, "cost": cost}, kind)
            .fit(method="moments")
            .tests["statistic"]
        )
    assert_allclose(np.mean(found, axis=0), 0, atol=0.4)
    assert_allclose(np.std(found, axis=0), 1, atol=0.25)


@pytest.mark.parametrize("kind", ["gamma", "lognormal", "correlated"])
def test_revelation_is_the_spread_of_coefficients_after_five_years(kind):
    result = model(*portfolio(4, 8_000, kind, rate=0.4), kind).fit(method="moments")
    revealed = result.revelation().loc[5]
    premiums = result.predict()
    for risk in ("frequency", "cost"):
        assert revealed[f"{risk} coefficient"] == pytest.approx(
            result.policies[risk].std(), rel=0.08
        )
        assert revealed[f"{risk} premium"] == pytest.approx(
            stats.variation(premiums[risk]), rel=0.08
        )


def test_awkward_data(tmp_path):
    even = {"id": [1, 1, 2, 2], "claims": [1, 1, 1, 1]}
    with pytest.warns(ga.GlmactWarning, match="estimated at zero"):
        assert (
            ga.BonusMalus("claims ~ 1", even, policy="id").fit().policies["frequency"] == 1
        ).all()
    policies, claims = portfolio(5, 300, rate=0.6)
    with pytest.warns(ga.GlmactWarning) as caught:
        result = model(policies, claims.assign(id=claims["id"].mask(claims.index == 0, -1))).fit()
    assert "row 0" in str(caught[0].message)
    assert "1 policyholder" in str(caught[1].message)
    new, restored = {"id": -5, "zone": 1, "years": 2}, pickle.loads(pickle.dumps(result))
    assert_allclose(restored.predict(new), result.predict(new, experience=False))
    assert "Heterogeneity revealed" in result.report(tmp_path / "a.html").read_text("utf-8")
    with pytest.raises(ga.GlmactError, match="cost is zero in row 3"):
        model(policies, claims.assign(cost=claims["cost"].mask(claims.index == 3, 0)))
    with pytest.raises(ga.GlmactError, match="lack zone"):
        model(policies.assign(zone=policies.index % 2), claims)


def test_one_large_policy_on_the_tariff_does_not_hide_the_heterogeneity():
    rng, years = np.random.default_rng(0), np.r_[np.full(300, 3.0), 30_000]
    counts = rng.poisson(0.3 * years * np.r_[rng.gamma(1, 1, 300), 1])
    data = pd.DataFrame({"id": range(301), "years": years, "claims": counts})
    system = ga.BonusMalus("claims ~ 1", data, policy="id", exposure="years")
    result = system.fit()
    peer = smf.negativebinomial("claims ~ 1", data, exposure=years).fit([-1, 1], disp=0)
    assert not result.tests.loc["frequency", "exists"]
    assert result.rule.frequency_variance == pytest.approx(peer.params["alpha"], rel=1e-4)
    with pytest.warns(ga.GlmactWarning) as caught:
        system.fit(method="moments")
    assert "One policy has 100% of the weight" in str(caught[-1].message)


@pytest.mark.parametrize("kind", ["gamma", "lognormal"])
def test_homogeneous_costs_have_the_likelihood_of_the_a_priori_model(kind):
    costs = pd.DataFrame({"id": [1, 1, 2, 2, 3, 3], "cost": [1.0, 9, 2, 7, 1.5, 8]})
    counts = {"id": [1, 2, 3], "claims": 2}
    with pytest.warns(ga.GlmactWarning, match="estimated at zero"):
        result = ga.BonusMalus(
            "claims ~ 1",
            counts,
            policy="id",
            cost_formula="cost ~ 1",
            claims=costs,
            cost_family=kind,
        ).fit()
    law = stats.gamma if kind == "gamma" else stats.lognorm
    density = law.logpdf(costs["cost"], *law.fit(costs["cost"], floc=0)).sum()
    assert result.llf == pytest.approx(3 * stats.poisson.logpmf(2, 2) + density)
    assert result.bse.iloc[0] == pytest.approx(6**-0.5)
    assert (result.policies["pure_premium"] == 1).all()


def test_a_given_tariff_needs_no_coefficients():
    data = {"id": range(5), "claims": [0, 0, 1, 5, 0], "due": np.linspace(0.5, 1.5, 5)}
    result = ga.BonusMalus("claims ~ 0", data, policy="id", exposure="due").fit()
    best = optimize.minimize_scalar(
        lambda v: -stats.nbinom.logpmf(data["claims"], 1 / v, 1 / (1 + v * data["due"])).sum(),
        bounds=(0.01, 20),
    )
    assert result.rule.frequency_variance == pytest.approx(best.x, rel=1e-4)


def test_claims_find_their_rating_factors_whatever_else_the_tables_share():
    policies, claims = portfolio(6, 200, rate=0.6)
    policies = policies.assign(year=policies.index % 5, zone=policies.index % 2, date=0)
    claims = claims.assign(date=claims.index % 3)  # the claim's date, not the policy's
    periods = policies.loc[policies.index.repeat(policies["claims"])]
    expected = model(policies, claims.assign(zone=periods["zone"].to_numpy())).fit().params
    claims["year"] = periods["year"].to_numpy()
    assert_allclose(model(policies, claims).fit().params, expected)
    with pytest.warns(ga.GlmactWarning) as caught:
        model(policies, claims.assign(year=claims["year"].mask(claims.index == 4, 99)))
    assert "id, year match no period" in str(caught[0].message)


def test_cost_formulas():
    policies, claims = portfolio(6, 200, rate=0.6)
    options = {"policy": "id", "claims": claims.assign(glass=claims.index % 2)}
    with pytest.raises(ga.GlmactError, match="the cost itself"):
        ga.BonusMalus("claims ~ 1", policies, cost_formula="np.log(cost) ~ 1", **options)
    result = ga.BonusMalus("claims ~ 1", policies, cost_formula="cost ~ glass", **options).fit()
    revealed = result.revelation()
    assert (revealed.index.name, revealed.columns[-1]) == ("periods", "cost coefficient")
    with pytest.raises(ga.GlmactError, match="depends on glass"):
        result.predict()


def test_histories_outside_the_sample():
    result = model(*portfolio(6, 200, "gamma", rate=0.6), "gamma").fit()
    history = pd.DataFrame({"id": ["a", "a", "b"], "zone": [0, 1, 1], "years": [1, 0.5, 2]})
    rated = result.experience(history.assign(claims=[1, 0, 0]), {"id": "a", "zone": 0, "cost": 500})
    (a0, a1, b0, _), (variance, eta) = result.params, result.heterogeneity.iloc[:2]
    due = np.exp(a0) * np.array([1 + 0.5 * np.exp(a1), 2 * np.exp(a1)])
    assert_allclose(rated["frequency"], (1 / variance + np.array([1, 0])) / (1 / variance + due))
    assert_allclose(rated["cost"], [(eta + 500 / np.exp(b0)) / (eta + 1), 1])  # his (1) and (3)
    ratio = result.predict(history, experience=rated) / result.predict(history, experience=False)
    assert_allclose(ratio, rated.loc[["a", "a", "b"], ratio.columns])
    with pytest.warns(ga.GlmactWarning, match="No id is recognised"):
        result.predict(history.assign(id="1"))


def test_revelation_by_integration():
    limits = second_moments(ga.BonusMalusRule(0.576, eta=1.45), 3.62, np.array([np.inf]))
    assert_allclose(np.sqrt(np.ravel([*limits.values()]) - 1), [0.759, 0.786], atol=5e-4)
    rule, due = ga.BonusMalusRule(0.5, None, 0.25, 0.8), np.geomspace(0.01, 300, 40)
    counts = np.arange(8_000)[:, None]
    mass = stats.nbinom.pmf(counts, 2, 2 / (2 + due))
    expected = (mass * np.exp(0.25 * counts / (counts + 3.2))).sum(axis=0)
    assert_allclose(second_moments(rule, np.inf, due)["cost"], expected, rtol=1e-4)
    # With no residual variance to speak of, one claim reveals the cost effect whole.
    rule = ga.BonusMalusRule(1e-12, None, 0.25, 1e-9, 0.0)
    found = second_moments(rule, np.inf, np.array([0.7]))["cost"]
    assert found == pytest.approx(1 + np.expm1(0.25) * -np.expm1(-0.7), rel=1e-6)
