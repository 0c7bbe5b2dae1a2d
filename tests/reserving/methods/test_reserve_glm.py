import pickle
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import glmact as ga

CROSS = "incremental ~ C(origin) + C(dev)"
HOERL = "incremental ~ C(origin) + dev + np.log(dev)"
ASHE = ga.datasets.load_triangle("taylor_ashe")


def changed(rows, columns, value):
    increments = ASHE.incremental
    increments.loc[rows, columns] = increments.loc[rows, columns] * 0 + value
    return ga.Triangle.from_wide(increments, cumulative=False)


@pytest.mark.parametrize("power", [1, 1.5, 2])
@pytest.mark.parametrize("name", ["taylor_ashe", "merz_wuthrich"])
def test_reference_values(reference, name, power):
    expected = reference("reserving")[name][f"glm_power_{power}"]
    family = ga.families.QuasiLikelihood(power)
    result = ga.ReserveGLM(CROSS, ga.datasets.load_triangle(name), family).fit()
    # R stops iterating earlier, and rounds the reserve.
    assert result.total["reserve"] == pytest.approx(expected["total_reserve"], rel=1e-5)
    assert result.total["se"] == pytest.approx(expected["total_se"], rel=1e-5)
    assert_allclose(result.reserves["se"][1:], expected["se_from_second_origin"], rtol=1e-4)
    assert result.scale == pytest.approx(expected["scale"], rel=1e-5)
    assert result.deviance == pytest.approx(expected["deviance"], rel=1e-8)


def test_a_negative_increment(reference):
    expected = reference("reserving")["raa"]["glm_power_1"]
    result = ga.ReserveGLM(CROSS, ga.datasets.load_triangle("raa")).fit()
    found = result.total["reserve"], result.total["se"], result.scale
    assert_allclose(found, [expected[k] for k in ("total_reserve", "total_se", "scale")], rtol=1e-8)


@pytest.mark.parametrize(
    "terms", ["C(origin) + dev + np.log(dev)", "calendar + cr(dev, df=4) - 1", "origin + dev"]
)
def test_errors_equal_a_delta_method_on_statsmodels(terms):
    formula = f"incremental ~ {terms}"
    result = ga.ReserveGLM(formula, ASHE, horizon=13, exclude=[(4, 4)], exclude_calendar=[3]).fit()
    data = ASHE.to_long().query("calendar != 3 and not (origin == 4 and dev == 4)")
    peer = smf.glm(formula, data, family=ga.families.Poisson()).fit(scale="X2", tol=1e-13)
    future = pd.DataFrame(
        [(i, j, i + j - 1) for i in range(1, 11) for j in range(12 - i, 14)],
        columns=["origin", "dev", "calendar"],
    )
    design = np.asarray(patsy.dmatrix(patsy.dmatrix(terms, data).design_info, future))
    mean = np.exp(design @ peer.params.to_numpy())
    for table, by in ((result.reserves, "origin"), (result.by_calendar, "calendar")):
        gradient = pd.DataFrame(design * mean[:, None]).groupby(future[by]).sum().to_numpy()
        reserve = pd.Series(mean).groupby(future[by]).sum()
        assert_allclose(table["reserve"], reserve, rtol=1e-7)
        assert_allclose(table["process_se"] ** 2, peer.scale * reserve, rtol=1e-7)
        parameter = np.diag(gradient @ peer.cov_params().to_numpy() @ gradient.T)
        assert_allclose(table["parameter_se"] ** 2, parameter, rtol=1e-6)


def test_exposure_as_an_offset_is_the_additive_method():
    exposure = np.linspace(1, 2, 10)
    triangle = ASHE.with_exposure(exposure)
    result = ga.ReserveGLM("incremental ~ C(dev) + offset(log(exposure))", triangle).fit()
    rates = ASHE.incremental.sum() / (ASHE.incremental.notna().T * exposure).sum(axis=1)
    assert_allclose(result.forecast.loc[10, 2:], 2 * rates[1:])


@pytest.mark.parametrize(("rows", "columns"), [(slice(None), 8), (5, slice(None)), (10, 1)])
def test_zero_periods_have_mean_zero_and_finite_errors(rows, columns):
    triangle = changed(rows, columns, 0)
    with pytest.warns(ga.GlmactWarning, match="Nothing is paid"):
        result = ga.ReserveGLM(CROSS, triangle).fit()
    assert_allclose(result.reserves["reserve"], ga.ChainLadder(triangle).fit().reserves["reserve"])
    assert np.isfinite(result.reserves).all(axis=None)
    assert result.simulate(3000, seed=1).std() == pytest.approx(result.total["se"], rel=0.1)


def test_a_negative_period_is_named_and_can_be_signed():
    triangle = changed(slice(None), 9, -20_000)
    with pytest.raises(ga.GlmactError, match=r"development period 9 sum to -40,000.*signed"):
        ga.ReserveGLM(CROSS, triangle).fit()
    result = ga.ReserveGLM(CROSS, triangle, negative_periods="signed").fit()
    mirror = ga.ReserveGLM(CROSS, changed(slice(None), 9, 20_000)).fit()
    assert_allclose(result.forecast, mirror.forecast * np.where(np.arange(1, 11) == 9, -1, 1))
    assert result.fittedvalues.xs(9, level="dev").sum() == pytest.approx(-40_000)
    expected = ga.ChainLadder(triangle).fit().total["reserve"]
    assert result.total["reserve"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("formula", "triangle", "options", "message"),
    [
        (CROSS + " + C(calendar)", ASHE, {}, "calendar 11"),
        (CROSS, ASHE, {"horizon": 12}, "dev 11, 12"),
        (CROSS, ASHE, {"exclude_calendar": [10]}, "not identified"),
        ("incremental ~ bs(dev, df=4)", ASHE, {"horizon": 12}, r"cr\(\)"),
        ("incremental ~ exposure", ASHE, {}, "has none"),
        ("cumulative ~ dev", ASHE, {}, "incremental ~"),
    ],
)
def test_forecasts_the_data_do_not_identify_are_refused(formula, triangle, options, message):
    with pytest.raises(ga.GlmactError, match=message):
        ga.ReserveGLM(formula, triangle, **options).fit()


def test_results_pickle():
    for result in (ga.ReserveGLM(HOERL, ASHE).fit(), ga.ChainLadder(ASHE).fit()):
        summary = str(result.summary())
        restored = pickle.loads(pickle.dumps(result))
        assert str(restored.summary()) == summary
        assert_allclose(restored.simulate(20, seed=1).total, result.simulate(20, seed=1).total)


@given(st.integers(0, 2**32), st.integers(4, 12), st.integers(0, 4), st.floats(-9, 12))
def test_properties_of_simulated_triangles(seed, width, extra, log_factor):
    rng, factor = np.random.default_rng(seed), 10**log_factor
    cells = [(i, j) for i in range(width + extra) for j in range(min(width, width + extra - i))]
    data = pd.DataFrame(cells, columns=["origin", "dev"]).assign(
        value=rng.gamma(2, size=len(cells))
    )

    def reserves(table):
        triangle = ga.Triangle.from_long(table, cumulative=False)
        return ga.ChainLadder(triangle).fit().reserves, ga.ReserveGLM(
            CROSS, triangle
        ).fit().reserves

    ladder, odp = reserves(data)
    assert_allclose(odp["reserve"], ladder["reserve"], rtol=1e-8)
    scaled = reserves(data.assign(value=data["value"] * factor))
    assert_allclose(scaled, [ladder * factor, odp * factor], rtol=1e-7)
    np.testing.assert_array_equal(reserves(data.sample(frac=1, random_state=rng)), [ladder, odp])


def test_every_real_triangle_is_reserved_or_refused(external):
    data = pd.read_csv(external("clrd_full.csv.gz")).query(
        "accident_year + development_lag <= 1998"
    )
    estimators = {
        "mack": ga.ChainLadder,
        "odp": lambda triangle: ga.ReserveGLM(CROSS, triangle),
        "signed": lambda triangle: ga.ReserveGLM(CROSS, triangle, negative_periods="signed"),
    }
    groups, fitted = data.groupby(["line", "company_code"]), dict.fromkeys(estimators, 0)
    assert len(groups) == 779
    warnings.simplefilter("ignore", ga.GlmactWarning)
    for _, rows in groups:
        triangle = ga.Triangle.from_long(
            rows, "accident_year", "development_lag", "paid", cumulative=True
        )
        totals = {}
        for name, estimator in estimators.items():
            try:
                result = estimator(triangle).fit()
            except ga.GlmactError:
                continue
            for table in (result.reserves, result.total, result.by_calendar):
                assert np.isfinite(table["reserve"]).all()
            assert np.isfinite(result.params).all()
            errors = [*result.reserves["se"], *result.by_calendar["se"], result.total["se"]]
            assert np.isfinite(errors).all() or "error is NaN" in str(result.summary())
            totals[name] = result.total["reserve"]
            fitted[name] += 1
        if {"mack", "odp"} <= totals.keys():
            assert totals["odp"] == pytest.approx(totals["mack"], rel=1e-7, abs=1e-7)
    assert 0 < fitted["odp"] < fitted["signed"]
