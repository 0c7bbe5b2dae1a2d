import pickle
from functools import reduce

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmact as ga
from glmact.aggregate import PoissonGamma, compound

POISSON = ga.families.Poisson()
AMOUNTS = stats.rv_discrete(values=([1, 3], [0.5, 0.5]))


def count_law(shapes, rates, volumes, size):
    laws = stats.nbinom.pmf(np.arange(size)[:, None], shapes, rates / (rates + volumes)).T
    return reduce(lambda a, b: np.convolve(a, b)[:size], laws)


def variance_of(total):
    return total.pmf @ (total.grid - total.pmf @ total.grid) ** 2


@pytest.fixture(scope="module")
def panel():
    """Simulated: 300 policies over three years."""
    rng = np.random.default_rng(3)
    policy = np.repeat(np.arange(300), 3)
    data = pd.DataFrame({"id": policy, "zone": np.where(policy % 2, "town", "country")})
    data["years"] = rng.uniform(0.5, 1, 900)
    level = rng.gamma(2, 0.5, 300)[policy]
    return data.assign(claims=rng.poisson(level * data["years"] * (0.4 + 0.4 * (policy % 2))))


@pytest.mark.parametrize("method", ["fft", "recursion"])
def test_before_and_after_experience(method):
    rng = np.random.default_rng(0)
    volumes, claims = np.r_[rng.uniform(0.01, 0.3, 60), 2, 9], rng.poisson(1, 62)
    book = PoissonGamma(volumes, 0.5)
    later = book.given(claims, 3 * volumes)
    for portfolio, shapes, rates in ((book, 2, 2), (later, 2 + claims, 2 + 3 * volumes)):
        total = portfolio.total([0, 1], method=method)
        assert_allclose(total.pmf, count_law(shapes, rates, volumes, len(total.pmf)), atol=1e-13)
        assert portfolio.var() == pytest.approx(variance_of(total))
    twice = book.given(claims, volumes).given(0, 2 * volumes)
    assert_allclose(twice.policies, later.policies)
    assert_allclose(compound(later, [0, 1]).pmf, total.pmf, atol=1e-13)


def test_groups_share_a_risk_level_but_not_a_cost():
    book = PoissonGamma([1, 2, 0.5], 0.25, groups=["a", "a", "b"], cost=[2, 4, 6])
    total = book.total(AMOUNTS, 1)
    mixture = [0, 1 / 6, 1 / 3, 1 / 6, 0, 0, 1 / 3]
    first = compound(stats.nbinom(4, 4 / 7), mixture, method="panjer").pmf
    second = compound(
        stats.nbinom(4, 4 / 4.5), np.eye(10)[[3, 9]].mean(axis=0), method="panjer"
    ).pmf
    assert_allclose(total.pmf[:80], np.convolve(first, second)[:80], atol=1e-14)


def test_many_policies_with_their_own_costs():
    rng = np.random.default_rng(2)
    expected, cost = rng.gamma(2, 0.05, 20_000), rng.lognormal(7, 0.3, 20_000)
    total = PoissonGamma(expected, 0.8, cost=cost).total(stats.gamma(2), 50)
    assert total.pmf @ total.grid == pytest.approx(expected @ cost, rel=1e-9)
    variance = (1.5 * expected + 0.8 * expected**2) @ cost**2
    assert variance_of(total) == pytest.approx(variance, rel=5e-4)
    assert "bands" in total.conventions["Claim scales"]


def test_from_glm(panel):
    def fitted(family):
        return ga.GLM("claims ~ zone", panel, family, exposure="years").fit()

    total = PoissonGamma.from_fit(fitted(POISSON)).total([0, 1])
    assert_allclose(total.pmf, stats.poisson(panel["claims"].sum()).pmf(total.grid), atol=1e-9)
    quasi = fitted(ga.families.OverdispersedPoisson())
    assert PoissonGamma.from_fit(quasi).var() == pytest.approx(quasi.scale * panel["claims"].sum())
    mixed = fitted(ga.families.NegativeBinomial(alpha=0.5))
    past, coming = mixed.predict().to_numpy(), mixed.predict(exposure=1).to_numpy()
    total = PoissonGamma.from_fit(mixed, exposure=1, experience=True).total([0, 1])
    exact = count_law(2 + panel["claims"].to_numpy(), 2 + past, coming, len(total.pmf))
    assert_allclose(total.pmf, exact, atol=1e-13)


def test_from_hglm(panel):
    model = ga.HGLM(
        "claims ~ zone + (1 | id)", panel, POISSON, effects="conjugate", exposure="years"
    )
    fit = model.fit()
    coming = pd.DataFrame({"id": [7, 8, 7, -1, -1, -2], "zone": "town", "years": 1.0})
    book = pickle.loads(pickle.dumps(PoissonGamma.from_fit(fit, coming)))
    assert_allclose(book.policies["expected"], fit.predict(coming), rtol=1e-6)
    shape, mean = 1 / fit.variance_components["id"], np.exp(fit.params.sum())
    shapes = shape + np.r_[panel.groupby("id")["claims"].sum()[[7, 8]], 0, 0]
    rates = shape + np.r_[fit.prior_means.groupby(panel["id"]).sum()[[7, 8]], 0, 0]
    volumes = mean * np.array([2, 1, 2, 1])
    assert_allclose(book.total([0, 1]).pmf[:30], count_law(shapes, rates, volumes, 30), atol=1e-13)
    before = PoissonGamma.from_fit(fit, coming, experience=False)
    assert before.var() == pytest.approx(volumes.sum() + volumes @ volumes / shape)
    assert PoissonGamma.from_fit(fit).mean() == pytest.approx(panel["claims"].sum(), rel=1e-5)


def test_from_bonus_malus(panel):
    fit = ga.BonusMalus("claims ~ zone", panel, policy="id", exposure="years").fit()
    coming = pd.DataFrame({"id": [7, 8, 7, -1], "zone": "town", "years": 1.0})
    book = PoissonGamma.from_fit(fit, coming)
    assert_allclose(book.policies["expected"], fit.predict(coming)["frequency"])
    shape, past = 1 / fit.rule.frequency_variance, fit.policies.loc[[7, 8]]
    shapes, rates = shape + np.r_[past["claims"], 0], shape + np.r_[past["expected"], 0]
    volumes = np.exp(fit.params.sum()) * np.array([2, 1, 1])
    assert_allclose(book.total([0, 1]).pmf[:25], count_law(shapes, rates, volumes, 25), atol=1e-13)
    before = PoissonGamma.from_fit(fit, coming, experience=False)
    assert before.var() == pytest.approx(volumes.sum() + volumes @ volumes / shape)
    assert PoissonGamma.from_fit(fit).mean() == pytest.approx(panel["claims"].sum(), rel=1e-4)


def test_with_a_cost_model(panel):
    claims = panel.loc[panel.index.repeat(panel["claims"]), ["zone"]].reset_index()
    claims["cost"] = np.random.default_rng(4).gamma(2, np.where(claims["zone"] == "town", 300, 500))
    cost = ga.GLM("cost ~ zone", claims, ga.families.Gamma(ga.families.links.Log())).fit()
    counts = ga.GLM("claims ~ zone", panel, POISSON, exposure="years").fit()
    total = PoissonGamma.from_fit(counts, cost=cost).total()
    means = claims.groupby("zone")["cost"].transform("mean")
    assert total.pmf @ total.grid == pytest.approx(claims["cost"].sum(), rel=1e-7)
    assert variance_of(total) == pytest.approx((1 + cost.scale) * (means**2).sum(), rel=1e-4)


def test_refusals(panel):
    rates = panel.assign(rate=panel["claims"] / panel["years"])
    weighted = ga.GLM("rate ~ zone", rates, ga.families.OverdispersedPoisson(), weights="years")
    sloped = ga.HGLM("claims ~ (0 + years | id)", panel, POISSON, effects="normal")
    poisson = ga.GLM("claims ~ zone", panel, POISSON).fit()
    labelled = pd.Series([1.0, 2.0], ["a", "b"])
    for call, message in (
        (lambda: PoissonGamma.from_fit(weighted), "result of fit"),
        (lambda: PoissonGamma.from_fit(weighted.fit()), "predicts rates"),
        (lambda: PoissonGamma.from_fit(sloped.fit()), "gamma random intercept"),
        (lambda: PoissonGamma.from_fit(ga.GLM("claims ~ 1", panel).fit()), "not a Poisson-gamma"),
        (lambda: PoissonGamma.from_fit(poisson, experience=True), "negative binomial"),
        (lambda: PoissonGamma.from_fit(poisson, cost=poisson), "gamma GLM"),
        (lambda: PoissonGamma([1, 2], [0.1, 0.2], groups=[1, 1]), "one variance"),
        (lambda: PoissonGamma(labelled).given(labelled[::-1], 1), "index"),
        (lambda: compound(PoissonGamma([1], cost=[5]), [0, 1]), "total"),
        (lambda: PoissonGamma([1]).total(), "Give a severity"),
    ):
        with pytest.raises(ga.GlmactError, match=message):
            call()
