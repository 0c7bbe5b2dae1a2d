"""Equivalent inputs give equal regressions, on generated designs that are awkward on purpose."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import glmact as ga

pytestmark = pytest.mark.filterwarnings("ignore::glmact.GlmactWarning")
F = ga.families
LOG = F.links.Log()
FAMILIES = {
    "count": F.Poisson(),
    "mixed": F.NegativeBinomial(alpha=0.5),
    "event": F.Binomial(),
    "cost": F.Gamma(LOG),
    "premium": F.Tweedie(var_power=1.5),
    "score": F.Gaussian(),
}
PLAIN = "zone + C(year) + x"
AWKWARD = "band + C(year) + far + flag + index + I(2 * far - flag)"


def portfolio(seed):
    """Simulate policies with a plain design, and columns that span the same space awkwardly."""
    rng = np.random.default_rng(seed)
    size, zones = rng.integers(300, 600), list("abcdef")[: rng.integers(3, 7)]
    data = pd.DataFrame({"zone": rng.choice(zones, size), "year": rng.integers(2019, 2023, size)})
    data["x"] = rng.normal(size=size)
    data["fleet"] = rng.integers(0, 25, size)
    data["years"] = rng.uniform(0.2, 2, size)
    data["band"] = pd.Categorical(data["zone"], ["empty", *rng.permutation(zones), "unused"])
    data["far"] = (data["x"] + rng.choice([0, 2000])) * 10.0 ** rng.integers(-2, 6)
    data["flag"] = data["zone"].isin(rng.choice(zones, 2, replace=False)) * 1
    data["index"] = rng.uniform(1.01, 1.2) ** (data["year"] - 2019)
    mean = np.exp(0.3 * data["x"] + rng.normal(0, 0.5, 25)[data["fleet"]] - 0.5)
    data["count"] = data["mixed"] = rng.poisson(mean * data["years"])
    data["event"] = np.minimum(data["count"], 1)
    data["cost"] = rng.gamma(2, 500 * mean)
    data["premium"] = data["count"] * data["cost"]
    return data.assign(score=np.log(data["cost"]))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("response", FAMILIES)
def test_an_awkward_glm_equals_statsmodels_on_the_plain_design(response, seed):
    data, family = portfolio(seed), FAMILIES[response]
    ours = ga.GLM(f"{response} ~ {AWKWARD}", data, family).fit()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = sm.GLM.from_formula(f"{response} ~ {PLAIN}", data, family=family).fit(tol=1e-13)
        errors = theirs.get_prediction().se_mean
    assert_allclose(ours.predict(data), theirs.fittedvalues, rtol=2e-6)
    assert_allclose(ours.get_prediction().se_mean, errors, rtol=1e-5)
    assert_allclose([ours.deviance, ours.df_resid], [theirs.deviance, theirs.df_resid], rtol=1e-8)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("response", ["count", "event", "premium"])
def test_a_level_without_claims_is_as_if_absent(response, seed):
    data = portfolio(seed)
    is_empty = data["zone"] == "abc"[seed]
    data.loc[is_empty, response] = 0
    whole = ga.GLM(f"{response} ~ {AWKWARD}", data, FAMILIES[response]).fit()
    rest = ga.GLM(f"{response} ~ {PLAIN}", data[~is_empty], FAMILIES[response]).fit()
    assert_allclose(whole.predict(data), rest.fittedvalues.reindex(data.index, fill_value=0), 1e-6)


ESTIMATORS = {
    "GLM": lambda terms, data: ga.GLM(f"premium ~ {terms}", data, FAMILIES["premium"]),
    **{
        f"HGLM, {response}": lambda terms, data, response=response: ga.HGLM(
            f"{response} ~ {terms} + (1 | fleet)", data, FAMILIES[response]
        )
        for response in ("count", "event", "cost", "premium", "score")
    },
    "BonusMalus": lambda terms, data: ga.BonusMalus(f"count ~ {terms}", data, policy="fleet"),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", ESTIMATORS)
def test_redundant_columns_row_order_and_batches_change_no_prediction(name, seed):
    data = portfolio(seed)
    expected = ESTIMATORS[name](PLAIN, data).fit().predict(data)
    result = ESTIMATORS[name](AWKWARD, data.sample(frac=1, random_state=seed)).fit()
    assert_allclose(result.predict(data), expected, rtol=1e-5)
    assert_allclose(result.predict(data[7:8]), expected[7:8], rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("response", ["cost", "premium", "score"])
@pytest.mark.parametrize("term", ["", " + (1 | fleet)"])
def test_amounts_may_be_in_any_unit(response, term, unit):
    data, estimator = portfolio(0), ga.HGLM if term else ga.GLM
    plain, scaled = (
        estimator(f"I({response} * {factor}) ~ x{term}", data, FAMILIES[response]).fit()
        for factor in (1, unit)
    )
    assert_allclose(scaled.fittedvalues, unit * plain.fittedvalues, rtol=1e-6)
    assert_allclose(scaled.tvalues["x"], plain.tvalues["x"], rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_credibility_is_the_same_in_any_unit_of_amount_or_volume(unit):
    data = portfolio(0)
    plain, scaled = (
        ga.Credibility(f"I(cost * {k}) ~ (1 | fleet)", data, weights=data["years"] / k).fit()
        for k in (1, unit)
    )
    assert_allclose(scaled.fittedvalues, unit * plain.fittedvalues)


@pytest.mark.parametrize("family", [F.Poisson(), F.OverdispersedPoisson(), FAMILIES["mixed"]])
@pytest.mark.parametrize("term", ["", " + (1 | fleet)"])
def test_a_count_with_exposure_is_a_rate_with_weights(family, term):
    data, estimator = portfolio(1), ga.HGLM if term else ga.GLM
    counts = estimator(f"count ~ x{term}", data, family, exposure="years").fit()
    rates = estimator(f"I(count / years) ~ x{term}", data, family, weights="years").fit()
    assert_allclose([*rates.params, *rates.bse], [*counts.params, *counts.bse], rtol=1e-5)
    assert_allclose(rates.fittedvalues * data["years"], counts.fittedvalues, rtol=1e-5)
    assert getattr(rates, "aic", 0) == pytest.approx(getattr(counts, "aic", 0))
