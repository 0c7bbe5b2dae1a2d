"""Smooth terms against mgcv 1.8.41 (cubic regression splines, REML), and against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import glmact as ga
from glmact.core import coded, matrix
from glmact.regression.hierarchical import cells, coded_design

POISSON = ga.families.Poisson()
DANES = ga.datasets.load("danish_mortality")


def test_a_graduation_is_that_of_bam():
    men = DANES.query("sex == 'male' and year == 2012 and 20 <= age <= 98")
    result = ga.Graduation("deaths ~ s(age, k=12, shrink=False)", men, exposure="exposure").fit()
    ages = pd.DataFrame({"age": [20, 45, 70, 98, 105]})
    found = result.regression.get_prediction(ages, offset=0).linpred
    linear = [-7.8386538, -6.1659743, -3.7631948, -0.7905341, -0.0619686]
    assert_allclose(found.predicted_mean, linear, atol=1e-4)
    errors = [0.1234260, 0.0315683, 0.0152332, 0.0505377, 0.1180360]
    assert_allclose(np.sqrt(found.var_pred), errors, rtol=1e-3)
    assert result.edf == pytest.approx(9.0732, abs=2e-3)


@pytest.mark.parametrize("model", ["HGLM", "GLM"])
def test_a_curve_beside_random_effects_is_that_of_gam(model):
    women = DANES.query("sex == 'female' and 40 <= age <= 90 and year >= 2008")
    term = "(1 | year)" if model == "HGLM" else "s(year, kind='credibility')"
    formula = f"np.log(deaths / exposure) ~ s(age, k=10, shrink=False) + {term}"
    result = getattr(ga, model)(formula, women, weights="deaths").fit()
    found = result.predict({"age": [40, 65, 90], "year": [2010] * 3})
    assert_allclose(found, [-7.0984068, -4.5844458, -1.8386654], atol=3e-4)
    assert result.scale == pytest.approx(1.149656, rel=1e-3)
    assert result.smooths["s(age)"].edf == pytest.approx(7.2669, abs=0.02)
    if model == "HGLM":
        assert result.variance_components["year"] == pytest.approx(0.00207862, rel=1e-3)


def test_a_credibility_table_is_buhlmann_straub_at_its_own_constant():
    states = ga.datasets.load("hachemeister")
    result = ga.GLM("ratio ~ s(state, kind='credibility')", states, weights="weight").fit()
    mixed = ga.HGLM("ratio ~ (1 | state)", states, weights="weight").fit()
    volume = states.groupby("state")["weight"].sum()
    own = (states["ratio"] * states["weight"]).groupby(states["state"]).sum() / volume
    weight = volume / (volume + mixed.scale / mixed.variance_components["state"])
    collective = weight @ own / weight.sum()
    premiums = [*(weight * own + (1 - weight) * collective), collective]
    assert_allclose(result.predict({"state": [1, 2, 3, 4, 5, 99]}), premiums, rtol=1e-5)


def test_without_noise_an_increasing_step_function_is_the_isotonic_regression():
    means = np.array([1.0, 3, 2, 6, 9, 8, 7.3, 12])
    data = pd.DataFrame({"x": np.arange(8), "y": means})
    result = ga.GLM("y ~ s(x, kind='fused', shape='increasing')", data).fit(scale=1e-6)
    steps = np.tri(8, 7, -1) - np.tri(8, 7, -1).mean(axis=0)
    isotonic = means.mean() + steps @ optimize.nnls(steps, means - means.mean())[0]
    assert_allclose(result.fittedvalues, isotonic, atol=1e-4)


@pytest.mark.parametrize("is_large", [False, True])
def test_coded_columns_equal_dense_algebra(book, monkeypatch, is_large):
    if is_large:  # every route that only a large portfolio takes
        monkeypatch.setattr(matrix, "_MANY_ROWS", 0)
        monkeypatch.setattr(matrix, "CHUNK_ENTRIES", 1000)
        monkeypatch.setattr(coded, "CHUNK_ENTRIES", 1000)
    terms = "s(age) + s(years, k=5) + s(age, bonus, k=4) + s(noise, by=zone, k=4) + s(band)"
    formula = f"claims ~ zone + u + {terms} + s(zone, band, kind='credibility')"
    design = ga.GLM(formula, book[:400], POISSON).frame.matrix
    whole, rng = design.toarray(), np.random.default_rng(0)
    weights, root = rng.random(400), rng.normal(size=(whole.shape[1], 5))
    assert_allclose(design.gram(weights), whole.T @ (weights[:, None] * whole), atol=1e-10)
    assert_allclose(design.tdot(weights), weights @ whole, atol=1e-10)
    assert_allclose(design.dot(root[:, 0]), whole @ root[:, 0], atol=1e-10)
    assert_allclose(design.squared_norms(root), np.square(whole @ root).sum(axis=1))


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("mixed ~ u + (1 | fleet) + (1 | zone)", POISSON),
        ("mixed ~ s(age, k=5) + (1 | zone/fleet)", ga.families.OverdispersedPoisson()),
        ("np.log(cost) ~ s(age, k=5) + (1 | zone) + (0 + years | bonus)", None),
    ],
)
def test_a_mixed_model_on_codes_and_cells_equals_the_one_on_rows(
    book, monkeypatch, formula, family
):
    found = []
    for threshold in (0, 10**9):
        for name in ("_MANY_ROWS", "_MANY_SMOOTH_ROWS"):
            monkeypatch.setattr(coded_design, name, threshold)
        monkeypatch.setattr(cells, "_ROWS_A_CELL", threshold)
        result = ga.HGLM(formula, book[:500], family).fit()
        found.append(np.r_[result.fittedvalues, result.leverage, result.variance_components])
    assert_allclose(*found, rtol=1e-4, atol=1e-7)
