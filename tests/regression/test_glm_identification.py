"""Redundant columns, levels without claims, and terms that read more than their own row."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmact as ga

F = ga.families


@pytest.fixture
def policies():
    """Simulated policies, most without a claim."""
    rng, size = np.random.default_rng(0), 4000
    data = pd.DataFrame(
        {"area": rng.choice(list("ABCDEF"), size), "years": rng.uniform(0.1, 1, size)}
    )
    data["year"] = rng.integers(2018, 2023, size)
    data["value"] = rng.lognormal(0.5, 0.5, size)
    data["bonus"] = np.where(rng.uniform(size=size) < 0.002, 200, rng.integers(50, 100, size))
    data["id"] = rng.integers(0, 800, size)
    data["claims"] = rng.poisson(0.3 * data["years"] * rng.gamma(2, 0.5, 800)[data["id"]])
    data["claimed"] = np.minimum(data["claims"], 1)
    data["cost"] = data["claims"] * rng.gamma(2, 500, size)
    return data.assign(urban=(data["area"] == "C") * 1, index=1.03 ** (data["year"] - 2018))


def frequency(formula, data):
    return ga.GLM(formula, data, F.Poisson(), exposure="years").fit()


ESTIMATORS = {
    "poisson": lambda terms, data: ga.GLM(f"claims ~ {terms}", data, F.Poisson()),
    "binomial": lambda terms, data: ga.GLM(f"claimed ~ {terms}", data, F.Binomial()),
    "tweedie": lambda terms, data: ga.GLM(f"cost ~ {terms}", data, F.Tweedie(var_power=1.5)),
    "hglm": lambda terms, data: ga.HGLM(f"claims ~ {terms} + (1 | id)", data, F.Poisson()),
    "bonus-malus": lambda terms, data: ga.BonusMalus(f"claims ~ {terms}", data, policy="id"),
}


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("extra", ["urban", "index", "urban + index + I(1 - urban)"])
def test_a_column_that_the_factors_span_changes_nothing(policies, estimator, extra):
    plain = ESTIMATORS[estimator]("area + C(year)", policies).fit()
    with pytest.warns(ga.GlmactWarning, match="Aliased"):
        both = ESTIMATORS[estimator](f"area + C(year) + {extra}", policies).fit()
    assert_allclose(both.params, plain.params, rtol=1e-5, atol=1e-7)
    assert_allclose(both.predict(policies), plain.predict(policies), rtol=1e-5)


def test_an_urban_flag_on_real_policies(cars):
    data = cars.assign(urban=(cars["area"] == "C") * 1, years=cars["exposure"])
    with pytest.warns(ga.GlmactWarning, match="Aliased"):
        result = frequency("claim_count ~ area + urban", data)
    sums = data.groupby("area")[["claim_count", "years"]].transform("sum")
    assert_allclose(result.predict(data, exposure=1), sums["claim_count"] / sums["years"])


def test_coefficients_mean_what_their_labels_say_when_the_base_has_no_claims(policies):
    data = policies.assign(claims=policies["claims"].where(policies["area"] != "A", 0))
    with pytest.warns(ga.GlmactWarning):
        result = frequency("claims ~ area", data)
    sums = data.groupby("area")[["claims", "years"]].sum()
    rates = sums["claims"] / sums["years"]
    assert np.exp(result.params["area[T.C]"]) == pytest.approx(rates["C"] / rates["B"])
    assert_allclose(
        result.relativities().loc["area", "relativity"].sort_index(), rates / rates["B"]
    )


def test_a_binomial_flag_without_events_is_fitted_at_its_limit(policies):
    data = policies.assign(flag=((policies["claimed"] == 0) & (policies["value"] > 3)) * 1)
    with pytest.warns(ga.GlmactWarning, match="fitted exactly"):
        result = ga.GLM("claimed ~ area + value + flag", data, F.Binomial()).fit()
    others = ga.GLM("claimed ~ area + value", data[data["flag"] == 0], F.Binomial()).fit()
    assert_allclose(result.predict(data), others.predict(data) * (1 - data["flag"]), rtol=1e-7)


@pytest.mark.parametrize(
    "term",
    [
        "I(bonus - bonus.min())",
        "I(bonus / np.max(bonus))",
        "I((value - value.mean()) / value.std())",
        "np.minimum(bonus, bonus.quantile(0.99))",
        "I(bonus > bonus.median())",
    ],
)
def test_a_summary_of_a_column_keeps_its_fitted_value(policies, term):
    result = frequency(f"claims ~ {term}", policies)
    for rows in (policies.nlargest(1, "bonus"), policies.head(7)):
        assert_allclose(result.predict(rows), result.fittedvalues[rows.index], rtol=1e-10)


def own_cap(values):
    return np.minimum(values, np.sort(values)[-2:][0])


@pytest.mark.parametrize("term", ["bonus.rank()", "value.cumsum()", "own_cap(value)"])
def test_other_terms_that_pool_rows_are_refused_on_new_ones(policies, term):
    result = frequency(f"claims ~ {term}", policies)
    with pytest.raises(ga.GlmactError, match="depends on which rows"):
        result.predict(policies.nlargest(1, "value"))


def test_editing_a_variable_after_the_fit_changes_nothing(policies):
    edges = [1.0, 2.0, 3.0]
    result = ga.GLM("claims ~ C(np.digitize(value, edges))", policies, F.Poisson()).fit()
    edges[0] = 0.5
    assert_allclose(result.predict(policies), result.fittedvalues)


def test_fillna_keeps_its_rows(policies):
    gaps = policies.assign(value=policies["value"].mask(policies.index % 9 == 0))
    result = frequency("claims ~ value.fillna(1.5)", gaps)
    filled = frequency("claims ~ value", gaps.fillna(1.5))
    assert result.nobs == len(gaps)
    assert_allclose(result.predict(gaps), filled.fittedvalues)


def test_an_exposure_given_beside_an_offset_is_warned_of(policies):
    result = ga.GLM("claims ~ area + offset(log(years))", policies, F.Poisson()).fit()
    with pytest.warns(ga.GlmactWarning, match="offset"):
        result.predict(policies.head(1), exposure=1)


def test_numbers_held_as_text_are_warned_of(policies):
    with pytest.warns(ga.GlmactWarning, match="numbers as text"):
        frequency("claims ~ year", policies.astype({"year": str}))


@pytest.mark.parametrize("spellings", [("a", "A"), ("a", "a "), ("\u00e9", "e\u0301")])
def test_levels_that_look_alike_are_warned_of(policies, spellings):
    data = policies.assign(area=policies["area"].replace(dict(zip("AB", spellings, strict=True))))
    with pytest.warns(ga.GlmactWarning, match="differ only by"):
        frequency("claims ~ area", data)
    with pytest.warns(ga.GlmactWarning, match="differ only by"):
        ga.BonusMalus("claims ~ 1", data, policy="area")


CAP = {"age": 100.0}


def capped(age):
    return np.minimum(age, CAP["age"])


def test_a_function_keeps_the_variables_that_it_read_at_the_fit(monkeypatch):
    rng, power = np.random.default_rng(0), 1.0

    def curve(age):
        return capped(age) ** power

    data = pd.DataFrame({"age": rng.uniform(20, 80, 50), "y": rng.normal(size=50)})
    result = ga.GLM("y ~ curve(age)", data).fit()
    monkeypatch.setitem(CAP, "age", 200.0)  # which no fitted row would show
    power = 2.0
    assert result.predict({"age": [150.0]}).item() == pytest.approx(result.params @ [1, 100])
