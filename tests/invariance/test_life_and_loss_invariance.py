"""Equivalent experience gives equal life tables, and equivalent losses equal tails."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmact as ga

pytestmark = pytest.mark.filterwarnings("ignore::glmact.GlmactWarning")


def experience(seed):
    """Simulate a scheme's deaths by age."""
    rng, age = np.random.default_rng(seed), np.arange(55, 100)
    exposure = rng.uniform(200, 2000, len(age))
    deaths = rng.poisson(exposure * (0.003 + np.exp(-11 + 0.104 * age)))
    return pd.DataFrame({"age": age, "deaths": deaths, "exposure": exposure})


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("estimator", [ga.Graduation, ga.MortalityLaw, ga.Whittaker])
def test_split_rows_empty_rows_and_batches_change_no_life_table(estimator, seed):
    data = experience(seed)
    part = data.assign(deaths=data["deaths"] // 3, exposure=data["exposure"] * 0.4)
    rest = (data - part).assign(age=data["age"])
    split = pd.concat([part, rest, data[:3].assign(deaths=0, exposure=0)]).sample(
        frac=1, random_state=0
    )
    plain, other = (estimator("deaths ~ age", d, exposure="exposure").fit() for d in (data, split))
    assert_allclose(other.life_table(), plain.life_table(), rtol=1e-4)
    assert_allclose(other.annuity(80, 0.03), plain.annuity([60, 80], 0.03)[1:], rtol=1e-4)


def test_a_redundant_term_changes_no_graduation():
    formulas = "deaths ~ age", "deaths ~ I(1000 * (age - 70)) + age"
    plain, other = (ga.Graduation(f, experience(0), exposure="exposure").fit() for f in formulas)
    assert_allclose(other.life_table(), plain.life_table(), rtol=1e-7)


@pytest.mark.parametrize("unit", [1e-6, 1e9])
@pytest.mark.parametrize(
    "estimator", [ga.ParetoTail, ga.SimplePareto, ga.TruncatedLognormal, ga.GEV]
)
def test_losses_may_be_in_any_unit(estimator, unit):
    losses = np.random.default_rng(0).lognormal(1, 1, 400)

    def quantile(k):
        options = {} if estimator is ga.GEV else {"threshold": 3 * k}
        return estimator("loss ~ 1", {"loss": k * losses}, **options).fit().quantile(0.995) / k

    assert quantile(unit) == pytest.approx(quantile(1), rel=1e-5)


def test_counts_may_be_listed_or_tabulated():
    rng = np.random.default_rng(0)
    pairs = pd.DataFrame(
        rng.poisson(0.6, (400, 2)) + rng.poisson(0.3, (400, 1)), columns=["x", "y"]
    )
    table = pairs.value_counts().reset_index()
    listed = ga.aggregate.BivariateCounts(pairs, "x", "y").fit()
    tabulated = ga.aggregate.BivariateCounts(table, "x", "y", weights="count").fit()
    assert_allclose([*tabulated.params, *tabulated.bse], [*listed.params, *listed.bse], rtol=1e-6)
