import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import glmact as ga
from glmact.reserving.methods.glm import sampling as glm_sampling
from glmact.reserving.methods.glm.staged import StagedGamma

CROSS = "incremental ~ C(origin) + C(dev)"
ASHE = ga.datasets.load_triangle("taylor_ashe")
MODELS = {
    "mack": lambda: ga.ChainLadder(ASHE),
    "simple": lambda: ga.ChainLadder(ASHE, average="simple"),
    "regression": lambda: ga.ChainLadder(ASHE, average="regression"),
    "odp": lambda: ga.ReserveGLM(CROSS, ASHE),
    "gamma": lambda: ga.ReserveGLM(CROSS, ASHE, ga.families.QuasiLikelihood(2)),
    "hoerl": lambda: ga.ReserveGLM("incremental ~ C(origin) + dev + log(dev)", ASHE, horizon=12),
}


@pytest.mark.parametrize("method", ["bootstrap", "parametric"])
@pytest.mark.parametrize("name", MODELS)
def test_simulated_moments_agree_with_the_analytic_ones(name, method):
    result = MODELS[name]().fit()
    refits = method == "bootstrap" and name in ("gamma", "hoerl")
    simulation = result.simulate(1_500 if refits else 20_000, seed=1, method=method)
    assert simulation.mean() == pytest.approx(result.total["reserve"], rel=0.02)
    assert simulation.std() == pytest.approx(result.total["se"], rel=0.06)
    assert_allclose(simulation.by_origin.std(), result.reserves["se"], rtol=0.12)
    assert_allclose(simulation.by_calendar.std(), result.by_calendar["se"], rtol=0.12)
    assert_allclose(simulation.by_origin.sum(axis=1), simulation.total)


def test_the_closed_form_bootstrap_equals_refitting():
    result = MODELS["odp"]().fit()
    closed = glm_sampling._chain_ladder_means(result)(np.random.default_rng(1), 30)
    refitted = glm_sampling._refitted_means(result, 1.0)(np.random.default_rng(1), 30)
    positive = (closed > 0).all(axis=1)
    assert positive.sum() > 20
    assert_allclose(closed[positive], refitted[positive], rtol=1e-4)


def test_seeds():
    result = MODELS["mack"]().fit()
    first = result.simulate(5_000)
    assert_array_equal(result.simulate(5_000, seed=first.seed).total, first.total)
    assert len(np.unique(first.total)) == 5_000


def test_risk_measures_and_their_monte_carlo_errors():
    result = MODELS["mack"]().fit()
    runs = [result.simulate(2_000, seed=seed) for seed in range(60)]
    assert runs[0].tvar(0.95) == pytest.approx(np.sort(runs[0].total)[-100:].mean())
    tables = np.array([run.risk_measures(0.9).iloc[0] for run in runs])
    assert_allclose(tables[:, [1, 3]].mean(axis=0), tables[:, [0, 2]].std(axis=0), rtol=0.25)
    with pytest.raises(ga.GlmactError, match=r"0\.995 for 99\.5%"):
        runs[0].quantile(99.5)


def test_degenerate_draws_are_counted_and_replaced():
    rows = [[1, 30, 5, 1], [40, 2, 9], [2, 50], [3]]
    result = ga.ReserveGLM(CROSS, ga.Triangle.from_wide(rows, cumulative=False)).fit()
    with pytest.warns(ga.GlmactWarning, match="degenerate"):
        simulation = result.simulate(1_000, seed=1)
    assert simulation.degenerate > 10
    assert np.isfinite(simulation.total).sum() == 1_000


def test_memory_is_bounded_by_chunks_and_progress_is_shown(capsys):
    result = MODELS["odp"]().fit()
    tracemalloc.start()
    result.simulate(100_000, seed=1, progress=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100_000 * 100 * 8 / 2  # half of what the triangles alone would take
    assert "Simulating" in capsys.readouterr().err
    with pytest.raises(ga.GlmactError, match="10,000,000"):
        result.simulate(10**9)


def test_the_signed_bootstrap_in_closed_form_equals_refitting():
    rng = np.random.default_rng(3)
    mean = 1000 * np.exp(-np.arange(12) / 2) * np.where(np.arange(12) == 7, -1, 1)
    amounts = mean + rng.normal(size=(12, 12)) * np.sqrt(20 * np.abs(mean))
    amounts[4] *= -1
    amounts[:2, 10] = 5, -5
    amounts[np.add.outer(range(12), range(12)) >= 12] = np.nan
    triangle = ga.Triangle.from_wide(amounts, cumulative=False)
    formula = "incremental ~ C(origin) + C(dev)"
    with pytest.warns(ga.GlmactWarning, match="Nothing is paid"):
        result = ga.ReserveGLM(formula, triangle, negative_periods="signed").fit()
    assert set(result.model.signs.ravel()) == {-1, 0, 1}
    closed = glm_sampling._chain_ladder_means(result)(np.random.default_rng(1), 40)
    refitted = glm_sampling._refitted_means(result, 1.0)(np.random.default_rng(1), 40)
    assert (np.ptp(np.sign(closed), axis=0) == 2).any()  # some periods turn in the resampling
    assert_allclose(closed, refitted, rtol=1e-4)


def test_cells_shared_from_an_origins_sum_are_independent_gammas():
    mean = np.array([40.0, 3.0, -10.0, -25.0, 0.0, 0.5, 1e-4, 2e-4])
    future = np.arange(6) < np.array([0, 6, 2])[:, None]
    draw = StagedGamma(lambda _, size: np.tile(mean, (size, 1)), 2.0, future, mean < 0)
    cells = draw(np.random.default_rng(1), 20_000).cells
    for at in (0, 1, 2, 3, 5):
        law = stats.gamma(abs(mean[at]) / 2, scale=2)
        assert stats.kstest(np.sign(mean[at]) * cells[:, at], law.cdf).pvalue > 0.001
    assert np.abs(np.corrcoef(cells[:, :4].T) - np.eye(4)).max() < 0.025
    assert not cells[:, 4].any()
    sums = draw.origin_sums(np.random.default_rng(1), 20_000).cells
    expected = [np.zeros(20_000), cells[:, :6].sum(axis=1), cells[:, 6:].sum(axis=1)]
    assert_allclose(sums.T, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("method", ["bootstrap", "parametric"])
def test_draws_by_calendar_period_are_those_by_origin(method):
    raa = ga.datasets.load_triangle("raa")  # which has degenerate draws to replace
    result = ga.ReserveGLM("incremental ~ C(origin) + C(dev)", raa).fit()
    drawn = result.simulate(4_100, seed=np.random.default_rng(1), method=method)
    again = pickle.loads(pickle.dumps(drawn))
    assert_allclose(again.by_calendar.sum(axis=1), drawn.by_origin.sum(axis=1), atol=1e-6)
