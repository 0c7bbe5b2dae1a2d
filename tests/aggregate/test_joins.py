"""Fitted models as inputs, and the mistakes that they invite."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import glmact as ga
from glmact.aggregate import (
    PoissonGamma,
    Ruin,
    UnivariateCounts,
    compound,
    individual,
    sum_policies,
)

POISSON, GAMMA = ga.families.Poisson(), ga.families.Gamma(ga.families.links.Log())


@pytest.fixture(scope="module")
def tail():
    fires = ga.datasets.load("danish_fire").query("loss > 1")
    return ga.ParetoTail("loss ~ 1", fires, threshold=10, years=11).fit()


@pytest.fixture(scope="module")
def panel():
    """Simulated: 60 policies over two years."""
    rng, policy = np.random.default_rng(1), np.repeat(np.arange(60), 2)
    claims = rng.poisson(2 * rng.gamma(2, 0.5, 60)[policy])
    return pd.DataFrame({"policy": policy, "claims": claims, "cost": rng.gamma(2, 500, 120)})


def test_a_layer_has_the_tails_yearly_moments(tail):
    assert tail.loss_frequency == pytest.approx(2156 / 11)
    for rate, law in (2156 / 11, tail), (109 / 11, tail.conditional_distribution()):
        total = compound(stats.poisson(rate), law, attachment=50, limit=150)
        assert total.pmf @ total.grid == pytest.approx(tail.layer_cost(50, 150, "year"))
        assert total.var() == pytest.approx(tail.layer_variance(50, 150, "year"), rel=1e-5)
        assert "generalised Pareto (shape 0.497" in total.conventions["Claim size"]


@pytest.mark.parametrize(
    "call",
    [
        lambda tail: compound(stats.poisson(10), tail, limit=50),
        lambda tail: sum_policies([(stats.poisson(5), tail)] * 2, limit=50),
        lambda tail: PoissonGamma([4, 6]).total(tail, limit=50),
        lambda tail: Ruin(10, tail, surplus=100, loading=0.1),
    ],
)
def test_counting_only_the_large_losses_is_noticed(tail, call):
    with pytest.warns(ga.GlmactWarning, match="every size, 196 a year"):
        call(tail)


def test_mixed_units_are_noticed(tail):
    with pytest.warns(ga.GlmactWarning, match="step (of )?1000"):
        compound(stats.poisson(196), tail, step=1000, limit=50)
    for terms in {"loading": 10}, {"premium": 7e8}, {"premium": 0.7}:
        with pytest.warns(ga.GlmactWarning, match="times the expected claims"):
            Ruin(196, tail, surplus=300, **terms)
    with pytest.warns(ga.GlmactWarning, match="write 0.3"):
        Ruin(196, tail, surplus=300, loading=0.1, reinsurance_loading=30)


def test_a_coarse_grid_cannot_pass_the_ultimate_probability():
    terms = {"surplus": 3e5, "loading": 0.05}
    law = stats.lognorm(1.6, scale=100)
    with pytest.warns(ga.GlmactWarning, match="overstate"):
        within = Ruin(30_000, law, horizon=100, **terms).ruin_probability()
    assert within <= Ruin(30_000, law, **terms).ruin_probability()


def test_ruin_without_reinsurance_is_reported():
    result = Ruin(1, stats.expon(), surplus=10, loading=0.2, reinsurance_loading=0.4).fit()
    assert result.without_reinsurance == pytest.approx(np.exp(-10 / 6) / 1.2, rel=1e-4)
    assert "0.157" in str(result.summary())


def test_experience_that_matches_no_policy_is_noticed(panel):
    fit = ga.HGLM("claims ~ (1 | policy)", panel, POISSON, effects="conjugate").fit()
    with pytest.warns(ga.GlmactWarning, match="None of these policies"):
        PoissonGamma.from_fit(fit, {"policy": ["1", "2"]})
    total = PoissonGamma.from_fit(fit, {"policy": [1, 2, 99]}).total([0, 1])
    assert total.conventions["Experience"] == "used for 2 of 3 risk levels"


def test_cost_may_be_a_column(panel):
    book = PoissonGamma.from_fit(ga.GLM("claims ~ 1", panel, POISSON).fit(), panel[:4], cost="cost")
    expected = panel["claims"].mean() * panel["cost"][:4].sum()
    assert book.total(stats.expon()).mean() == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:The variance of the cost effect")
def test_bonus_malus_whose_cost_depends_on_the_claim(panel):
    claims = panel.loc[panel.index.repeat(panel["claims"]), ["policy"]].reset_index(drop=True)
    claims = claims.assign(cost=np.random.default_rng(2).gamma(2, 500, len(claims)))
    claims["theft"] = claims.index % 2
    model = ga.BonusMalus(
        "claims ~ 1",
        panel[["policy", "claims"]],
        policy="policy",
        cost_formula="cost ~ theft",
        claims=claims,
    )
    assert PoissonGamma.from_fit(model.fit()).mean() == pytest.approx(len(claims), rel=1e-4)


def test_a_fitted_count(panel):
    total = compound(UnivariateCounts(panel, "claims").fit(), [0, 0, 1])
    assert total.mean() == pytest.approx(2 * panel["claims"].mean(), rel=1e-5)
    assert total.ppf(0.9) == total.quantile(0.9)


def test_refusals(panel, tail):
    counts, some = ga.GLM("claims ~ 1", panel, POISSON).fit(), panel[panel["claims"] > 0]
    with pytest.warns(ga.GlmactWarning, match="out of balance"):
        totals = ga.GLM("cost ~ 1", some, GAMMA, exposure="claims").fit()
    chance, amount = pd.Series([0.1, 0.2]), pd.Series([10, 20], [1, 0])
    refused = {
        "predicts a total": lambda: PoissonGamma.from_fit(counts, cost=totals),
        "rate or an amount": lambda: PoissonGamma.from_fit(ga.GLM("cost ~ 1", some, POISSON).fit()),
        "PoissonGamma.from_fit": lambda: compound(counts, tail),
        "fit\\(\\) first": lambda: compound(stats.poisson(1), tail.model),
        "comes first": lambda: compound(tail, stats.poisson(1)),
        "observed values": lambda: compound(stats.poisson(1), some["cost"]),
        "two counts": lambda: compound(ga.aggregate.BivariatePoisson(1, 1, 1), tail),
        "index of amount": lambda: individual(chance, amount),
        "index of cost": lambda: PoissonGamma(chance, cost=amount),
    }
    for message, call in refused.items():
        with pytest.raises(ga.GlmactError, match=message):
            call()
