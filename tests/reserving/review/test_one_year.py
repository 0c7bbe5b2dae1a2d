import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmact as ga
from glmact.reserving.review import rereserving

CROSS = "incremental ~ C(origin) + C(dev)"


@pytest.mark.parametrize("name", ["taylor_ashe", "raa", "merz_wuthrich"])
def test_merz_wuthrich_equals_r(name, reference, load):
    view, wanted = ga.ChainLadder(load(name)).fit().one_year(), reference("reserving")[name]
    assert_allclose(view.reserves["se"], wanted["one_year"]["se"], rtol=1e-8)
    assert_allclose(view.total["se"], wanted["one_year"]["total_se"], rtol=1e-8)


@pytest.mark.parametrize("tail", [None, 1.05])
def test_a_horizon_past_the_run_off_gives_macks_error(tail, load):
    result = ga.ChainLadder(load("raa"), tail=tail).fit()
    view = result.one_year(periods=50)
    assert_allclose(view.reserves[["se", "payments"]], result.reserves[["se", "reserve"]])
    assert_allclose(view.total["se"], result.total["se"])


@pytest.mark.parametrize(
    ("options", "periods"),
    [
        ({}, 1),
        ({}, 3),
        ({"average": "simple", "exclude": [(2, 1)]}, 1),
        ({"average": "regression", "factors": {2: 1.07}, "tail": 1.05}, 2),
    ],
)
def test_re_reserving_confirms_the_formula(options, periods, load):
    result = ga.ChainLadder(load("merz_wuthrich"), **options).fit()
    formula = result.one_year(periods=periods)
    drawn = result.one_year(10_000, method="parametric", periods=periods)
    assert_allclose(drawn.reserves["se"], formula.reserves["se"], rtol=0.03)
    assert_allclose(drawn.total["se"], formula.total["se"], rtol=0.03)
    assert abs(drawn.total["mean_loss"]) < 0.04 * formula.total["se"]
    assert drawn.quantile(0.9) == pytest.approx(np.quantile(drawn.losses, 0.9))


@pytest.mark.parametrize(
    "build",
    [
        lambda t: ga.ChainLadder(t, latest=3, exclude=[(1995, 2)], tail="exponential"),
        lambda t: ga.ReserveGLM(CROSS, t),
        lambda t: ga.ReserveGLM(CROSS, t, ga.families.QuasiLikelihood(2), exclude=[(1990, 2)]),
        lambda t: ga.ReserveGLM("incremental ~ C(dev) + calendar + offset(log(exposure))", t),
        lambda t: ga.Benktander(t, 0.7, tail=1.03),
        lambda t: ga.CapeCod(t, trend=0.02, decay=0.6, pattern="additive"),
    ],
)
def test_the_quick_routes_equal_a_fit_to_the_year_end_triangle(build, load):
    triangle = load("ppauto 1767")
    result = build(triangle).fit()
    diagonal = np.add.outer(np.arange(10), np.arange(result.forecast.shape[1]))
    noise = np.random.default_rng(0).uniform(0.8, 1.2, diagonal.shape)
    paid = np.where(diagonal == 10, result.forecast * noise, 0.0)
    later = triangle.incremental.mask(diagonal[:, :10] == 10, paid[:, :10])
    later = ga.Triangle.from_wide(later, cumulative=False, exposure=triangle.exposure)
    wanted = build(later).fit().reserves["reserve"]
    year = result.forecast.notna().to_numpy() & (diagonal == 10)
    still_due = np.arange(diagonal.shape[1]) >= later.ages[:, None]
    for grid in (
        result._reforecaster(year).forecast(paid[None])[0],
        rereserving._refitted(result, year, paid),
    ):
        assert_allclose((grid * still_due).sum(axis=1), wanted, rtol=1e-5, atol=1e-6)


def test_a_glms_oldest_open_origin_runs_off_within_the_year(load):
    result = ga.ReserveGLM(CROSS, load("taylor_ashe")).fit()
    view = result.one_year(4_000, seed=1)
    assert view.reserves["se"].iloc[1] == pytest.approx(result.reserves["se"].iloc[1], rel=0.08)
    assert result.by_calendar["se"].iloc[0] < view.total["se"] < result.total["se"]
    assert view.total.equals(result.one_year(4_000, seed=1).total)


def test_any_method_is_re_reserved_through_its_estimator(load):
    result = ga.ReserveGLM("incremental ~ C(dev) + (1 | origin)", load("taylor_ashe")).fit()
    view = result.one_year(4)
    assert np.isfinite(view.reserves).all(axis=None) and len(set(view.losses)) == 4


def test_a_year_is_four_quarters(load):
    values = load("raa").cumulative.set_axis([f"{2020 + at // 4}Q{at % 4 + 1}" for at in range(10)])
    quarterly = ga.ChainLadder(ga.Triangle.from_wide(values, cumulative=True)).fit()
    wanted = ga.ChainLadder(load("raa")).fit().one_year(periods=4)
    assert_allclose(quarterly.one_year().total, wanted.total)


def test_what_is_not_defined_says_why(load):
    raa = load("raa")
    with pytest.raises(ga.GlmactError, match="no formula"):
        ga.ReserveGLM(CROSS, raa).fit().one_year(method="formula")
    with pytest.raises(ga.GlmactError, match="moving window"):
        ga.ChainLadder(raa, latest=4).fit().one_year(method="formula")
    with pytest.raises(ga.GlmactError, match="no distribution"):
        ga.ChainLadder(raa).fit().one_year().quantile(0.995)
    with pytest.raises(ga.GlmactError, match="takes no draws"):
        ga.ChainLadder(raa).fit().one_year(100, method="formula")
