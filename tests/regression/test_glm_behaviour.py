import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import glmact as ga

F = ga.families
FORMULA = "claims ~ C(district) + engine + age"


@pytest.fixture
def motor():
    return ga.datasets.load("baxter_motor")


def poisson(data, formula=FORMULA, **arguments):
    return ga.GLM(formula, data, F.Poisson(), exposure="holders", **arguments).fit()


def test_one_way_relativities_are_ratios_of_frequencies(motor):
    table = poisson(motor, "claims ~ C(district)").relativities().loc["C(district)"]
    sums = motor.groupby("district")[["claims", "holders"]].sum()
    rates = sums["claims"] / sums["holders"]
    assert_allclose(table["relativity"], rates / rates[1])
    assert_allclose(table["volume"], sums["holders"])
    error = np.sqrt(1 / sums["claims"][1] + 1 / sums["claims"][3])
    assert table.loc[3, "upper"] == pytest.approx(rates[3] / rates[1] * np.exp(1.959964 * error))


@pytest.mark.parametrize("level", [1, 3])
def test_a_level_of_zeros_is_fitted_at_its_limit(motor, level):
    zero = motor["district"] == level
    with pytest.warns(ga.GlmactWarning, match=rf"C\(district\) = {level}"):
        result = poisson(motor.assign(claims=motor["claims"].mask(zero, 0)))
    rest = poisson(motor[~zero])
    assert (result.predict(motor)[zero] == 0).all()
    assert_allclose(result.fittedvalues[~zero], rest.fittedvalues)
    errors = result.get_prediction(motor).se_mean
    assert_allclose(errors[~zero], rest.get_prediction().se_mean)
    assert np.isfinite(result.bse).all()
    assert result.relativities().loc[("C(district)", level), "relativity"] == 0


def test_aliased_terms_are_named_and_unidentified_means_refused(motor):
    motor["double"] = 2 * motor["district"]
    with pytest.warns(ga.GlmactWarning, match="Aliased and left out: double"):
        result = poisson(motor, "claims ~ district + double")
    assert_allclose(result.predict(motor), poisson(motor, "claims ~ district").fittedvalues)
    with pytest.raises(ga.GlmactError, match="do not identify"):
        result.predict(motor.assign(double=1))


def test_calendar_polynomials_keep_their_digits(motor):
    motor["year"] = 2000 + motor.index % 7
    raw = poisson(motor, "claims ~ year + I(year**2) + I(year**3)")
    centred = poisson(motor, "claims ~ center(year) + I(center(year)**2) + I(center(year)**3)")
    assert_allclose(raw.get_prediction().se_mean, centred.get_prediction().se_mean, rtol=1e-5)
    assert raw.deviance == pytest.approx(centred.deviance, rel=1e-7)


def test_rows_of_zero_weight_change_nothing(motor):
    formula = "claims ~ engine + bs(holders, df=4)"
    wild = motor[:2].assign(engine="!new", claims=10**6, holders=10**7, w=0.0)
    padded = pd.concat([wild, motor.assign(w=1.0)])
    results = [
        ga.GLM(formula, padded, F.OverdispersedPoisson(), weights="w").fit(),
        ga.GLM(formula, motor, F.OverdispersedPoisson()).fit(),
    ]
    for name in ("params", "bse", "df_resid", "scale"):
        assert_allclose(*(getattr(result, name) for result in results))
    assert len(results[0].fittedvalues) == len(padded)


def test_missing_rows_are_counted(motor):
    motor.loc[[3, 5], "age"] = None
    with pytest.warns(ga.GlmactWarning, match="2 rows dropped") as caught:
        result = poisson(motor)
    assert caught[0].filename == __file__
    assert "2 rows dropped" in str(result.summary())
    assert result.nobs == 62


def test_prediction(motor):
    result = poisson(motor)
    assert_allclose(result.predict(motor, exposure=1) * motor["holders"], result.fittedvalues)
    with pytest.raises(ga.GlmactError, match="level 9"):
        result.predict(motor.assign(district=9))
    with pytest.raises(ga.GlmactError, match="column 'holders'"):
        result.predict(motor.drop(columns="holders"))


def test_pickles_keep_their_formula_and_inputs_are_untouched(motor):
    before = motor.copy()
    result = poisson(motor, "claims ~ age + cr(np.log(holders), df=3, constraints='center')")
    pd.testing.assert_frame_equal(motor, before)
    motor["claims"] = 0
    restored = pickle.loads(pickle.dumps(result))
    assert_allclose(restored.predict(before[:5]), result.fittedvalues[:5])
    assert_allclose(restored.resid_response + restored.fittedvalues, before["claims"])


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype({"engine": "category", "age": "category"}),
        lambda d: d.set_axis([0] * len(d)),
        lambda d: pl.DataFrame(d.to_dict("list")),
        lambda d: d.to_dict("list"),
        lambda d: d.astype(object),
    ],
)
def test_kinds_of_frame(motor, convert):
    result = poisson(convert(motor))
    assert_allclose(result.predict(convert(motor)), poisson(motor).fittedvalues)


def test_negative_responses():
    data = pd.DataFrame({"y": [5.0, -1, 8, 3, -2, 1], "g": list("aaabbb")})
    result = ga.GLM("y ~ 0 + g", data, F.OverdispersedPoisson()).fit()
    assert_allclose(np.exp(result.params), [4, 2 / 3])
    assert not hasattr(result, "deviance")
    assert not hasattr(result, "aic")
    with pytest.raises(ga.GlmactError, match="negative in rows 1, 4"):
        ga.GLM("y ~ g", data, F.Poisson())
    for last in (-1, -3):
        with pytest.raises(ga.ConvergenceError, match="level 'b' of g"):
            ga.GLM("y ~ g", data.assign(y=[5, -1, 8, 3, -2, last]), F.OverdispersedPoisson()).fit()


@pytest.mark.parametrize("y", [[0, 0, 0, 1, 1, 1], [0, 0, 1, 0, 1, 1]])
def test_separation_is_not_a_result(y):
    data = pd.DataFrame({"y": y, "x": [1, 2, 3, 3.0 + (y[2] == 0), 5, 6]})
    with pytest.raises(ga.ConvergenceError):
        ga.GLM("y ~ x", data, F.Binomial()).fit()


def test_claims_without_exposure_are_refused(motor):
    with pytest.raises(ga.GlmactError, match="exposure is zero in row 0"):
        poisson(motor.assign(holders=motor["holders"].mask(motor.index == 0, 0)))


def test_fits_that_are_not_nested_are_refused(motor):
    with pytest.raises(ga.GlmactError, match="not nested"):
        ga.anova(poisson(motor, "claims ~ age"), poisson(motor, "claims ~ engine + district"))


def test_tweedie_power_is_recovered_from_simulated_data():
    rng, power = np.random.default_rng(4), 1.6
    x = rng.uniform(size=800)
    mean = np.exp(x)
    counts = rng.poisson(mean ** (2 - power) / (2 - power) / 2)
    y = rng.gamma(counts * (2 - power) / (power - 1), 2 * (power - 1) * mean ** (power - 1))
    result = ga.GLM("y ~ x", {"y": y, "x": x}, F.Tweedie(var_power=1.2)).fit(estimate="power")
    _, lower, upper = result.family_estimate
    assert lower < power < upper < lower + 0.08


def test_dispersion_test_has_its_size_and_power():
    rng = np.random.default_rng(5)

    def rejects(frailty):
        x = rng.normal(size=2000)
        data = {"x": x, "y": rng.poisson(0.3 * np.exp(x / 2) * frailty)}
        return ga.GLM("y ~ x", data, F.Poisson()).fit().dispersion_test()["pvalue"] < 0.05

    assert 0.01 <= np.mean([rejects(1.0) for _ in range(200)]) <= 0.09
    assert all(rejects(rng.exponential(size=2000)) for _ in range(5))


def test_bands_by_quantile_are_not_recomputed_on_new_rows(motor):
    result = poisson(motor, "claims ~ pd.qcut(holders, 3)")
    assert_allclose(result.predict(motor), result.fittedvalues)
    with pytest.raises(ga.GlmactError, match="depends on which rows"):
        result.predict(motor[:5])


def test_a_term_of_fixed_bands_predicts(motor):
    result = poisson(motor, "claims ~ pd.cut(holders, [0, 100, 5000]) + np.minimum(holders, 500)")
    assert_allclose(result.predict(motor[:5]), result.fittedvalues[:5])


def test_the_plot_of_actual_rates_keeps_equal_risks_together():
    motor = ga.datasets.load("baxter_motor")
    result = ga.GLM("claims ~ age", motor, F.Poisson(), exposure="holders").fit()
    sums = motor.groupby("age")[["claims", "holders"]].sum()
    rates = np.sort(sums["claims"] / sums["holders"])
    drawn = result.plot("actual").axes[0].collections[0].get_offsets()
    assert_allclose(drawn, np.column_stack([rates, rates]))


def test_an_exposure_given_twice_is_warned_of():
    motor = ga.datasets.load("baxter_motor")
    with pytest.warns(ga.GlmactWarning, match="counts twice"):
        ga.GLM("claims ~ age + offset(log(holders))", motor, F.Poisson(), exposure="holders").fit()
