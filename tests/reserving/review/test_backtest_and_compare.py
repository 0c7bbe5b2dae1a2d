import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmact as ga
from benchmarks import practice_sweep

CROSS = "incremental ~ C(origin) + C(dev)"


def test_a_back_test_worked_by_hand():
    rows = [[100, 200, 220, 230], [100, 220, 250], [100, 200], [90]]
    test = ga.ChainLadder(ga.Triangle.from_wide(rows, cumulative=True)).fit().backtest(draws=100)
    # The earlier factors are 2.1 and 1.1; the corners of the held-out diagonal are out of reach.
    assert test.cells.index.tolist() == [(2, 3), (3, 2)]
    assert_allclose(test.cells, [[30, 22, 8], [100, 110, -10]])
    assert_allclose(test.total[["actual", "error", "rmse", "mae"]], [130, -2, 82**0.5, 9])


def test_the_distribution_is_that_of_the_held_out_periods(load):
    test = ga.ChainLadder(load("raa"), average="simple").fit().backtest(2, draws=500, seed=4)
    earlier = ga.ChainLadder(load("raa").at(1988), average="simple").fit()
    drawn = earlier.simulate(500, seed=4).by_calendar[[1989, 1990]].to_numpy().sum(axis=1)
    actual = test.total["actual"]
    crps = np.abs(drawn - actual).mean() - np.abs(np.subtract.outer(drawn, drawn)).mean() / 2
    wanted = [drawn.std(ddof=1), (drawn < actual).mean(), crps]
    assert_allclose(test.total[["se", "percentile", "crps"]], wanted)
    assert_allclose(test.by_calendar["expected"], earlier.by_calendar["reserve"].iloc[:2])
    assert_allclose(test.by_origin["actual"].sum(), actual)


def test_held_out_amounts_do_not_reach_the_forecast(load):
    triangle = load("comauto 353")
    values = triangle.incremental + 5000 * np.eye(10)[::-1]
    changed = ga.Triangle.from_wide(values, cumulative=False, exposure=triangle.exposure)
    first, second = (ga.CapeCod(one).fit().backtest(draws=200) for one in (triangle, changed))
    assert_allclose(first.cells["expected"], second.cells["expected"])
    assert "above the forecast's 95% range" in second.findings[0].text


def test_a_tail_is_not_scored_and_a_glm_keeps_its_scale(load):
    plain, tailed = (
        ga.ChainLadder(load("merz_wuthrich"), tail=t).fit().backtest(2) for t in (None, 1.2)
    )
    assert_allclose(tailed.cells, plain.cells)
    assert tailed.total["se"] == pytest.approx(plain.total["se"], rel=0.08)
    assert ga.ReserveGLM(CROSS, load("raa")).fit(scale=500.0).backtest(draws=50).refit.scale == 500


@pytest.mark.parametrize(
    ("holdout", "message"), [(0, "at least 1"), (9, "two must remain"), (9, "holdout")]
)
def test_impossible_back_tests_are_refused(holdout, message, load):
    with pytest.raises(ga.GlmactError, match=message):
        ga.ChainLadder(load("raa")).fit().backtest(holdout)


def test_compare_sets_results_and_estimators_side_by_side(load):
    raa = load("raa")
    mack, smooth = ga.ChainLadder(raa).fit(), "incremental ~ C(origin) + dev"
    table = ga.compare(mack, ga.ReserveGLM(CROSS, raa), ga.ReserveGLM(smooth, raa), draws=20).table
    names = ["ChainLadder", "ReserveGLM: C(origin) + C(dev)", "ReserveGLM: C(origin) + dev"]
    assert table.index.tolist() == names
    assert_allclose(table[["reserve", "se"]].iloc[:2], [[52135, 26909], [52135, 17613]], atol=0.5)
    assert_allclose(table["holdout_error"].iloc[0], table["holdout_error"].iloc[1])
    assert table["holdout_crps"].iloc[0] == mack.backtest(draws=20).total["crps"]
    twins = ga.compare([mack, mack], holdout=0)
    assert twins.reserves.columns.tolist() == ["ChainLadder (1)", "ChainLadder (2)"]
    assert twins.table.columns.tolist() == ["reserve", "ultimate", "se", "cv"]


def test_one_failure_does_not_stop_a_comparison(load):
    raa = load("raa")
    methods = {
        "plain": ga.ChainLadder(raa),
        "no fit": ga.ChainLadder(raa, exclude=[(1981, 9)]),
        "no test": ga.ChainLadder(raa, tail=ga.Tail("exponential", first=8)),
    }
    with pytest.warns(ga.GlmactWarning, match="no fit is left out|no test has no hold-out"):
        comparison = ga.compare(methods, draws=50)
    assert list(comparison.failures) == ["no fit", "no test"]
    assert comparison.table["holdout_rmse"].isna().to_dict() == {"plain": False, "no test": True}
    assert "Only some methods have a tail" in str(comparison.summary())


def test_compare_refuses_what_does_not_compare(load):
    raa, ashe = (ga.ChainLadder(load(name)) for name in ("raa", "taylor_ashe"))
    for methods, message in (
        ((), "needs some"),
        ((raa, ashe), "one triangle"),
        ((ga.ChainLadder,), "ChainLadder itself"),
        ((raa, load("raa")), "not Triangle"),
    ):
        with pytest.raises(ga.GlmactError, match=message):
            ga.compare(*methods)


def test_every_result_pickles_plots_and_reports(load, tmp_path):
    paid = load("comauto 353")
    cape = ga.CapeCod(paid, tail="exponential").fit()
    munich = ga.MunichChainLadder(paid, load("comauto 353", "incurred")).fit(draws=100)
    comparison = ga.compare(cape, munich, draws=50)
    views = [cape.one_year(50), cape.cash_flows(level=0.75, draws=50), cape.backtest(draws=50)]
    for result in (cape, munich, comparison, *views):
        copy = pickle.loads(pickle.dumps(result))
        assert str(copy.summary()) == str(result.summary())
        assert copy.params.equals(result.params)
        assert copy.plot().axes
    page = comparison.report(tmp_path / "methods.html").read_text("utf-8")
    assert "MunichChainLadder" in page and cape._facts()["Reserve"] in page


def test_a_sample_of_real_triangles_is_reserved_or_refused(external):
    fitted = dict.fromkeys(practice_sweep.METHODS, 0)
    for _, paid, incurred in practice_sweep.triangles(external("clrd_full.csv.gz"), sample=10):
        for at, name in enumerate(fitted):
            # The views are slow, so each method's are tried once, on one of its first three fits.
            views = fitted[name] == at % 3
            # Anything but finite figures or a GlmactError is raised.
            fitted[name] += practice_sweep.outcomes(name, paid, incurred, views)["fit"] == "finite"
    assert min(fitted.values()) >= 3
