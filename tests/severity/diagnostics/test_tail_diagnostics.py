import pickle
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import optimize, signal
from statsmodels.tsa.stattools import acf, pacf

import glmact as ga
from glmact.severity import diagnostics

LOSSES = ga.datasets.load("danish_fire").query("loss > 1")["loss"].to_numpy()
TOP = np.sort(LOSSES)[::-1]


def test_resnick_figures():
    assert diagnostics.static_qq(LOSSES)["alpha"] == approx(1.386, abs=5e-4)
    table = diagnostics.randomness_tests(LOSSES, ties="ignore")
    assert table["count"].tolist() == [1409, 1079, 1_055_894]
    assert table["expected"].tolist() == [1436, 1077.5, 1_161_545]
    assert_allclose(table["se"], [19.57, 13.41, 16_690.6], rtol=3e-4)
    assert not diagnostics.lp_test(LOSSES)["outside"].any()
    band = diagnostics.autocorrelation(LOSSES, tail_index=1.4, seed=1)
    assert not band["outside"].any()
    assert_allclose(band["estimate"], acf(LOSSES, nlags=20)[1:])
    shuffled = diagnostics.permutation_tests(LOSSES, seed=1)
    assert_allclose(shuffled["pvalue"], [0.52, 0.51, 0.22], atol=0.12)  # his 99 draws: 2 errors
    assert shuffled.loc["pacf", "statistic"] == approx(np.abs(pacf(LOSSES, 10, "ywm")[1:]).max())


@pytest.mark.parametrize("k", [5, 109, 1000])
def test_paths_against_their_definitions(k):
    logs = np.log(TOP[:k] / TOP[k])
    first, second = logs.mean(), np.mean(logs**2)
    expected = {
        diagnostics.hill: first,
        diagnostics.smoo_hill: np.mean(
            [np.log(TOP[:j] / TOP[j]).mean() for j in range(k + 1, 2 * k + 1)]
        ),
        diagnostics.moment_estimator: first + 1 - 0.5 / (1 - first**2 / second),
        diagnostics.dynamic_qq: np.polyfit(-np.log(np.arange(1, k + 1) / (k + 1)), logs, 1)[0],
    }
    for path, value in expected.items():
        assert path(LOSSES).loc[k, "shape"] == approx(value)
    assert diagnostics.mean_excess(LOSSES).loc[TOP[k], "estimate"] == approx(
        np.mean(TOP[TOP[k] < TOP] - TOP[k])
    )


def test_path_errors_match_simulation():
    samples = 1 + np.random.default_rng(1).pareto(2, (200, 1000))
    for path in (diagnostics.hill, diagnostics.smoo_hill, diagnostics.moment_estimator):
        rows = np.array([path(sample).loc[300, ["shape", "se"]] for sample in samples])
        assert rows[:, 0].std() == approx(rows[:, 1].mean(), rel=0.15)


def test_alt_scale():
    table = diagnostics.alt_scale(diagnostics.hill(LOSSES), 11)
    assert table["k"].tolist() == np.ceil(2156 ** np.linspace(0, 0.9, 10)).tolist()


def test_null_means_with_ties_are_exact():
    values = np.array([1, 1, 2, 3, 4, 5, 6, 7, 7, 8.0])
    triples = np.array(list(permutations(values, 3)))
    steps = np.diff(triples)
    chances = np.mean(steps[:, 0] * steps[:, 1] < 0), np.mean(steps[:, 0] > 0)
    expected = [8 * chances[0], 9 * chances[1], 45 * chances[1]]
    assert_allclose(diagnostics.randomness_tests(values)["expected"], expected)


def test_lp_solves_the_whole_programme():
    past = np.column_stack([LOSSES[10 - lag : -lag] for lag in range(1, 11)])
    best = optimize.linprog(-np.ones(10), past, LOSSES[10:], bounds=(None, None))
    assert_allclose(diagnostics.lp_test(LOSSES)["estimate"], best.x, atol=1e-8)


def test_dependence_is_found():
    series = signal.lfilter([1], [1, -0.5], 1 + np.random.default_rng(1).pareto(1.5, 600))
    assert diagnostics.lp_test(series, 2).loc[1, "estimate"] == approx(0.5, abs=0.05)
    assert diagnostics.autocorrelation(series, 3, seed=1).loc[1, "outside"]
    assert (diagnostics.permutation_tests(series, 2, draws=39, seed=1)["pvalue"] <= 0.05).all()
    assert (diagnostics.subset_stability(series)["lag 1"] > 0.3).all()


def test_review_does_not_test_a_sorted_list():
    res = pickle.loads(pickle.dumps(diagnostics.review(TOP)))
    assert not res.tests
    assert "sorted by size" in str(res.summary())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: diagnostics.hill([1, 2, 3]), "Too few"),
        (lambda: diagnostics.hill(LOSSES - 2), "zero or negative"),
        (lambda: diagnostics.hill(np.ones(50)), "tied"),
        (lambda: diagnostics.turning_point_test(LOSSES.round()), "Heavy ties"),
        (lambda: diagnostics.autocorrelation(LOSSES, method="stable", tail_index=3), "below 2"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ga.GlmactError, match=message):
        call()


@pytest.mark.parametrize(
    "label",
    [
        lambda dates: dates.dt.to_period("M"),
        lambda dates: dates.dt.strftime("%Y-%m"),
        lambda dates: 100 * dates.dt.year + dates.dt.month,
        lambda dates: dates.dt.to_period("M").dt.start_time,
    ],
)
def test_blocks_without_a_loss_count(label):
    fires = ga.datasets.load("danish_fire").query("loss > 10")
    result = ga.GEV("loss ~ 1", fires, block=label(pd.to_datetime(fires["date"]))).fit()
    assert result.occupancy == 78 / 132
    assert result.return_level(120) == pytest.approx(result.distribution().isf(132 / 78 / 120))
    assert result.quantile(0.3) == 0
