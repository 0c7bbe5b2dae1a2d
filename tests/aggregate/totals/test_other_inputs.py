"""scipy's newer objects, draws of a total, and lognormal risk levels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import glmact as ga
from glmact.aggregate import PoissonGamma, Ruin, compound

NORMAL = np.linspace(-8, 8, 801)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs scipy's newer distributions")
def test_scipys_newer_objects_equal_the_frozen_ones():
    newer = stats.exp(stats.Normal(mu=1, sigma=0.5))
    frozen = stats.lognorm(0.5, scale=np.e)
    ours = compound(stats.Binomial(n=8, p=0.3), newer, 0.05)
    assert_allclose(ours.cdf([3, 20]), compound(stats.binom(8, 0.3), frozen, 0.05).cdf([3, 20]))
    ruin = [Ruin(2, law, surplus=20, loading=0.2).ruin_probability() for law in (newer, frozen)]
    assert ruin[0] == pytest.approx(ruin[1])
    mixture = stats.Mixture([newer, stats.Uniform(a=10, b=20)], weights=[0.9, 0.1])
    total = compound(stats.poisson(3), mixture)
    assert total.pmf @ total.grid == pytest.approx(3 * (0.9 * frozen.mean() + 1.5))
    for law, message in (
        (stats.Normal(mu=1, sigma=1), "negative"),
        (stats.Normal, "needs its parameters"),
        (stats.Uniform(a=0, b=[1, 2]), "array of parameters"),
    ):
        with pytest.raises(ga.GlmactError, match=message):
            compound(stats.poisson(3), law)


@pytest.mark.parametrize("shape", [1.05, 1.2])
def test_a_tail_that_scipy_computes_from_its_cdf_keeps_its_mean(shape):
    with pytest.warns(ga.GlmactWarning, match="beyond the grid"):
        total = compound(stats.poisson(2), stats.fisk(shape), 0.01, size=1000)
    assert total.mean() == pytest.approx(2 * np.pi / shape / np.sin(np.pi / shape), rel=1e-6)


def test_draws_follow_the_total_beyond_its_grid_too():
    total = compound(stats.poisson(3), [0, 0.5, 0.5], step=10)
    draws = total.rvs(40_000, seed=1)
    assert_allclose(np.bincount((draws / 10).astype(int))[:10] / 40_000, total.pmf[:10], atol=0.006)
    assert np.array_equal(draws, total.rvs(40_000, random_state=1))
    assert total.rvs((2, 3)).shape == (2, 3) and isinstance(total.rvs(), float)
    with pytest.warns(ga.GlmactWarning, match="beyond the grid"):
        cut = compound([0, 1], stats.pareto(2.5), 0.01, size=2000)
    draws = cut.rvs(1_000_000, seed=1)
    assert np.mean(draws > 40) == pytest.approx(40**-2.5, rel=0.3)


@pytest.fixture(scope="module")
def panel():
    """Simulated policies whose frequency and cost levels are jointly lognormal."""
    rng = np.random.default_rng(4)
    effects = rng.multivariate_normal([0, 0], [[0.5, 0.2], [0.2, 0.3]], 300)
    policies = pd.DataFrame({"id": np.repeat(np.arange(300), 3), "years": 1.0})
    policies["claims"] = rng.poisson(0.8 * np.exp(effects[policies["id"], 0]))
    owner = policies["id"].repeat(policies["claims"]).to_numpy()
    return policies, pd.DataFrame({"id": owner, "cost": rng.lognormal(5 + effects[owner, 1], 0.6)})


def test_a_normal_hglm_gives_the_poisson_lognormal_law(panel):
    policies = panel[0]
    model = ga.HGLM(
        "claims ~ (1 | id)", policies, ga.families.Poisson(), exposure="years", effects="normal"
    )
    fit = model.fit()
    rates = np.exp(fit.params.iloc[0] + np.sqrt(fit.variance_components.iloc[0]) * NORMAL)
    seen = policies.groupby("id")["claims"].sum()
    for label, likelihood in ((-1, 1.0), (seen.idxmax(), stats.poisson.pmf(seen.max(), 3 * rates))):
        weights = stats.norm.pdf(NORMAL) * likelihood
        # The second policy has no exposure; it only keeps one label known.
        rows = pd.DataFrame({"id": [label, 0], "years": [20.0, 0.0]})
        total = PoissonGamma.from_fit(fit, rows).total([0, 1])
        at = total.quantile([0.1, 0.5, 0.995])
        expected = special.gammainc(at[:, None] + 1, 20 * rates) @ weights / weights.sum()
        assert_allclose(total.sf(at), expected, rtol=3e-3)
    book = PoissonGamma.from_fit(fit)
    assert book.mean() == pytest.approx(fit.predict(which="expected").sum(), rel=1e-4)
    assert book.total([0, 1]).var() == pytest.approx(book.var(), rel=1e-6)
    later = PoissonGamma.from_fit(fit, experience=False)
    later = later.given(policies["claims"], later.policies["prior"])
    assert_allclose(later.policies, book.policies)


def test_a_correlated_bonus_malus_keeps_its_frequency_and_pure_premium(panel):
    policies, claims = panel
    costs = {"cost_formula": "cost ~ 1", "claims": claims, "cost_family": "lognormal"}
    fit = ga.BonusMalus(
        "claims ~ 1", policies, policy="id", exposure="years", correlated=True, **costs
    ).fit()
    coming = policies[:18:3]
    for experience in (True, False):
        rated = fit.predict(coming, experience=experience)
        book = PoissonGamma.from_fit(fit, coming, experience=experience, cost=fit)
        assert_allclose(book.policies["expected"], rated["frequency"], rtol=1e-8)
        assert book.total(step=20).mean() == pytest.approx(rated["pure_premium"].sum(), rel=1e-6)


def test_the_error_of_a_counts_level():
    data = pd.DataFrame({"claims": [12, 30, 9, 21], "years": [1.0, 2.0, 1.0, 1.0]})
    poisson = ga.GLM("claims ~ 1", data, ga.families.Poisson(), exposure="years").fit()
    assert PoissonGamma.from_fit(poisson).level_error == pytest.approx(72**-0.5)
    count = PoissonGamma.from_counts(data["claims"])
    assert count.var() == pytest.approx(data["claims"].var())
    assert count.level_error * count.mean() == pytest.approx(data["claims"].sem())
