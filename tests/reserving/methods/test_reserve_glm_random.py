"""Random origin and calendar effects in the reserving GLM."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmact as ga

ORIGIN = "incremental ~ C(dev) + (1 | origin)"
BOTH = f"{ORIGIN} + (1 | calendar)"


@pytest.fixture(scope="module")
def triangle():
    return ga.datasets.load_triangle("taylor_ashe")


@pytest.fixture(scope="module")
def both(triangle):
    return ga.ReserveGLM(BOTH, triangle).fit()


def test_reserves_follow_the_estimates_of_r(triangle, reference):
    expected = reference("hglm")["taylor_ashe_poisson_gamma"]
    given = {"scale": expected["scale"], "variances": expected["dispersion_of_effects"]}
    result = ga.ReserveGLM(ORIGIN, triangle).fit(**given)
    level, *steps = expected["params"].values()
    effects = np.array(expected["random_effects"])[[0, *range(2, 10), 1]]  # R sorts 10 before 2
    means = np.outer(effects, np.exp(level + np.r_[0, steps]))
    assert_allclose(result.reserves["reserve"], (means * triangle.future(10)).sum(axis=1), 1e-4)


def test_the_ends_are_the_chain_ladder_and_the_prior(triangle):
    for variance, formula in ((1e7, "C(dev) + C(origin)"), (0, "C(dev)")):
        plain = ga.ReserveGLM(f"incremental ~ {formula}", triangle).fit()
        result = ga.ReserveGLM(ORIGIN, triangle).fit(variances=variance, scale=plain.scale)
        assert_allclose(result.reserves, plain.reserves, rtol=1e-5)
        assert_allclose(result.blend["credibility"], variance > 0, atol=1e-6)


@pytest.mark.parametrize("effects", [None, "normal"])
@pytest.mark.parametrize("formula", [ORIGIN, BOTH])
def test_blend(triangle, formula, effects):
    result = ga.ReserveGLM(formula, triangle, effects=effects).fit()
    weight, prior, own, reserve = result.blend.to_numpy().T
    assert_allclose(weight * own + (1 - weight) * prior, reserve)
    fitted = result.fittedvalues.groupby("origin").sum()
    assert_allclose(own, triangle.latest * reserve / fitted)
    assert np.all((weight > 0) & (weight < 1))


def test_prediction_error_by_dense_algebra(triangle, both):
    row, col = np.indices((10, 10)).reshape(2, -1)
    past, calendar = row + col < 10, np.eye(19)[row + col]
    design = np.hstack([np.eye(10)[col], np.eye(10)[row], calendar[:, :10]])
    effects = np.concatenate([table["estimate"] for table in both.random_effects.values()])
    pattern = both.params.iloc[0] + np.r_[0, both.params.iloc[1:]]
    mean = np.exp(design @ np.r_[pattern, np.log(effects)])
    prior = np.r_[np.zeros(10), effects / np.repeat(both.variance_components.to_numpy(), 10)]
    covariance = np.linalg.inv(design.T * (mean * past / both.scale) @ design + np.diag(prior))
    for chosen, found in [
        (~past, both.total),
        (~past & (row == 7), both.reserves.iloc[7]),
        (row + col == 11, both.by_calendar.iloc[1]),
    ]:
        due = mean * chosen
        coming = both.variance_components["calendar"] * np.square(due @ calendar).sum()
        variances = [both.scale * due.sum() + coming, due @ design @ covariance @ design.T @ due]
        assert_allclose(found[["process_se", "parameter_se"]] ** 2, variances)
        assert found["reserve"] == pytest.approx(due.sum())


def test_future_normal_effects_are_at_their_mean(triangle):
    result = ga.ReserveGLM(BOTH, triangle, effects="normal").fit()
    median = result.predict({"origin": 10, "dev": 2, "calendar": 99}).item()
    mean = median * np.exp(result.variance_components["calendar"] / 2)
    assert result.forecast.iloc[9, 1] == pytest.approx(mean)


def test_simulation_has_the_analytic_moments(both):
    simulation = pickle.loads(pickle.dumps(both)).simulate(20_000, seed=1)
    assert simulation.mean() == pytest.approx(both.total["reserve"], rel=0.003)
    assert simulation.std() == pytest.approx(both.total["se"], rel=0.025)
    assert_allclose(simulation.by_calendar.std(), both.by_calendar["se"], rtol=0.04)
    with pytest.raises(ga.GlmactError, match="method='parametric'"):
        both.simulate(method="bootstrap")


def test_negative_increment_and_a_calendar_variance_of_zero():
    raa = ga.datasets.load_triangle("raa")
    result = ga.ReserveGLM("incremental ~ C(origin) + C(dev) + (1 | calendar)", raa).fit()
    assert_allclose(result.total[["reserve", "se"]], [52135, 17613], atol=1)
    assert "calendar is estimated at zero" in " ".join(map(str, result.findings))
    assert not hasattr(result, "blend")


def test_an_origin_without_fitted_cells_gets_the_prior(triangle):
    result = ga.ReserveGLM(ORIGIN, triangle, exclude=[(10, 1)]).fit()
    last, prior = result.reserves.iloc[-1], np.exp(result.params.iloc[0] + result.params[1:]).sum()
    assert_allclose([last["reserve"], result.blend["credibility"].iloc[-1]], [prior, 0])
    process = result.scale * prior + result.variance_components["origin"] * prior**2
    assert last["process_se"] ** 2 == pytest.approx(process)


def test_a_complete_square_has_no_reserve(both):
    square = ga.Triangle.from_wide(both.completed.iloc[:, :4] + np.eye(10, 4), cumulative=True)
    assert not ga.ReserveGLM(ORIGIN, square).fit().total[["reserve", "se"]].any()


def test_with_triangle_keeps_the_law_and_the_users_functions(triangle):
    def build():
        def late(dev):
            return np.maximum(dev - 3, 0)

        formula = "incremental ~ np.log(dev) + late(dev) + (1 | origin)"
        return ga.ReserveGLM(formula, triangle, effects="normal")

    model = build()
    assert_allclose(model.with_triangle(triangle).fit().total, model.fit().total)


def test_options_for_random_terms_need_one(triangle):
    with pytest.raises(ga.GlmactError, match="has none"):
        ga.ReserveGLM("incremental ~ C(dev)", triangle, effects="normal")
    with pytest.raises(ga.GlmactError, match="random terms"):
        ga.ReserveGLM("incremental ~ C(dev)", triangle).fit(variances=1)


def test_summary_and_plot(both):
    text = both.summary().as_text()
    assert all(part in text for part in ("Blend of chain ladder", "Future effects", "calendar"))
    assert len(both.plot("blend").axes[0].get_legend().get_texts()) == 3


def test_back_test_keeps_a_fixed_variance(triangle):
    result = ga.ReserveGLM(ORIGIN, triangle).fit(variances=0.3, scale=50_000)
    refit = result.backtest(holdout=2).refit
    assert_allclose([refit.variance_components["origin"], refit.scale], [0.3, 50_000])
