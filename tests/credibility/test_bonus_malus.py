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
    assert_allclose(result.bse[:2], counts.bse[:2], rtol=1e-3)
    claims = claims.join(totals["zone"], on="id")
    costs = smf.mixedlm("np.log(cost) ~ zone", claims, groups="id").fit(reml=False, gtol=1e-8)
    found = [*result.params[2:], result.rule.cost_variance, result.rule.log_cost_variance]
    assert_allclose(found, [*costs.fe_params, costs.cov_re.iloc[0, 0], costs.scale], rtol=1e-4)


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
    fits = [
        model(*portfolio(seed, 10_000, kind), kind).fit(method=method)
        for seed in range(6 if method == "ml" else 24)
    ]
    estimates = pd.DataFrame([fit.heterogeneity for fit in fits])
    if kind == "gamma":  # the variance of the inverse gamma effect
        estimates["cost_variance"] = 1 / (estimates["delta"] - 2)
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
    revealed = result.revelation().loc["5"]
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
