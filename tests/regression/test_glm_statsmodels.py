"""On ordinary (simulated) data, every figure equals statsmodels'."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize

import glmact as ga
from glmact.families import links

F = ga.families
FORMULA = "y ~ x + zone"
CASES = {
    "gaussian": (F.Gaussian(), "amount"),
    "gaussian-log": (F.Gaussian(links.Log()), "amount"),
    "poisson": (F.Poisson(), "count"),
    "poisson-sqrt": (F.Poisson(links.Sqrt()), "count"),
    "poisson-identity": (F.Poisson(links.Identity()), "count"),
    "gamma": (F.Gamma(), "amount"),
    "gamma-log": (F.Gamma(links.Log()), "amount"),
    "gamma-identity": (F.Gamma(links.Identity()), "amount"),
    "inverse-gaussian": (F.InverseGaussian(), "amount"),
    "inverse-gaussian-log": (F.InverseGaussian(links.Log()), "amount"),
    "binomial": (F.Binomial(), "binary"),
    "probit": (F.Binomial(links.Probit()), "binary"),
    "cloglog": (F.Binomial(links.CLogLog()), "binary"),
    "negative-binomial": (F.NegativeBinomial(alpha=0.4), "count"),
    "tweedie": (F.Tweedie(var_power=1.4), "cost"),
}


def simulated(response):
    rng, size = np.random.default_rng(3), 300
    x = rng.uniform(size=size)
    mean = np.exp(1 + 0.5 * x)
    count, amount = rng.poisson(mean), rng.gamma(30, mean / 30)
    binary = rng.binomial(1, mean / 7)
    y = {"count": count, "amount": amount, "binary": binary, "cost": count * amount}[response]
    zone = rng.choice(list("abc"), size).astype(object)
    weight, years = rng.uniform(0.5, 2, (2, size))
    group = rng.integers(0, 25, size)
    columns = {"y": y, "x": x, "zone": zone, "weight": weight, "years": years, "group": group}
    return pd.DataFrame(columns)


def peer(formula, data, family, fit=None, **arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = smf.glm(formula, data, family=family, **arguments)
        return model.fit(tol=1e-14, tol_criterion="params", **(fit or {}))


def close(ours, theirs, name=""):
    assert_allclose(ours, theirs, rtol=1e-8, atol=1e-8, err_msg=name)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_every_figure(case, weighted):
    family, response = CASES[case]
    data = simulated(response)
    ours = ga.GLM(FORMULA, data, family, weights="weight" if weighted else None).fit()
    theirs = peer(FORMULA, data, family, var_weights=data["weight"] if weighted else None)
    names = "params bse tvalues pvalues fittedvalues deviance null_deviance pearson_chi2 scale "
    names += "df_resid df_model nobs resid_response resid_pearson resid_deviance resid_working "
    for name in (names + "resid_anscombe").split():
        close(getattr(ours, name), getattr(theirs, name), name)
    assert list(ours.params.index) == list(theirs.params.index)
    llf, count = theirs.llf, 4
    if response in ("amount", "cost"):  # statsmodels' density, at the scale that maximises it
        rows = data["y"].to_numpy(), theirs.mu, theirs.model.var_weights
        bounds = theirs.scale / 2, theirs.scale * 2
        best = optimize.minimize_scalar(
            lambda scale: -family.loglike_obs(*rows, scale).sum(),
            bounds=bounds,
            options={"xatol": 1e-9 * theirs.scale},
        )
        llf, count = -best.fun, 5
    close([ours.llf, ours.aic, ours.bic], [llf, 2 * (count - llf), np.log(300) * count - 2 * llf])
    close(ours.conf_int(0.1), theirs.conf_int(0.1))
    close(ours.cov_params(), theirs.cov_params())
    close(ours.t_test("x = 0.1").pvalue, theirs.t_test("x = 0.1").pvalue)
    joint = "zone[T.b] = 0, zone[T.c] = 0"
    close(ours.wald_test(joint).statistic, theirs.wald_test(joint, scalar=True).statistic)
    mine = ours.get_prediction(data[:5]).summary_frame().to_numpy()
    with np.errstate(divide="ignore"):  # statsmodels tries the inverse link at zero
        others = theirs.get_prediction(data[:5]).summary_frame().to_numpy()
    close(mine[:, :2], others[:, :2])
    close(mine[:, 2:], np.sort(others[:, 2:]))
    close(ours.wald_test_terms(), theirs.wald_test_terms(scalar=True).table.astype(float))
    influence = theirs.get_influence()
    close(ours.leverage, influence.hat_matrix_diag)
    close(ours.cooks_distance, influence.cooks_distance[0])
    close(ours.resid_standardized, influence.resid_studentized)


@pytest.mark.parametrize("case", ["poisson", "gamma-log", "probit"])
@pytest.mark.parametrize("cov_type", ["HC0", "cluster"])
def test_robust_covariances(case, cov_type):
    family, response = CASES[case]
    data = simulated(response)
    options = {"cov_type": cov_type}
    if cov_type == "cluster":
        options["cov_kwds"] = {"groups": data["group"]}
    ours = ga.GLM(FORMULA, data, family).fit(**options)
    close(ours.cov_params(), peer(FORMULA, data, family, options).cov_params())


@pytest.mark.parametrize("cov_type", ["HC1", "HC2", "HC3"])
def test_small_sample_corrections_equal_those_of_least_squares(cov_type):
    data = simulated("amount")
    expected = smf.ols(FORMULA, data).fit(cov_type=cov_type)
    close(ga.GLM(FORMULA, data).fit(cov_type=cov_type).bse, expected.bse)


@pytest.mark.parametrize("scale", ["X2", "dev", 2.5])
def test_exposure_offset_and_scale(scale):
    data = simulated("count")
    ours = ga.GLM(
        FORMULA + " + offset(x / 3)", data, F.Poisson(), exposure="years", offset="weight"
    )
    ours = ours.fit(scale=scale, use_t=True)
    arguments = {"exposure": data["years"], "offset": data["weight"] + data["x"] / 3}
    theirs = peer(FORMULA, data, F.Poisson(), {"scale": scale, "use_t": True}, **arguments)
    for name in ("params", "bse", "pvalues", "scale", "null_deviance"):
        close(getattr(ours, name), getattr(theirs, name), name)
    close(ours.predict(data), theirs.fittedvalues)
    close(ours.to_statsmodels().bse, theirs.bse)


def test_successes_and_failures():
    data = simulated("count").assign(failures=lambda d: d["group"] + 1)
    ours = ga.GLM("y + failures ~ x", data, F.Binomial()).fit()
    theirs = peer("y + failures ~ x", data, F.Binomial())
    for name in ("params", "bse", "deviance", "llf", "resid_pearson", "resid_deviance"):
        close(getattr(ours, name), getattr(theirs, name), name)


def test_analysis_of_deviance_equals_that_of_variance():
    from statsmodels.stats.anova import anova_lm

    data = simulated("amount")
    ours, theirs = ga.GLM("y ~ zone + x", data).fit(), smf.ols("y ~ zone + x", data).fit()
    close(ours.anova().loc[["zone", "x"], ["F", "pvalue"]], anova_lm(theirs).iloc[:2, -2:])
    close(ours.anova("drop").iloc[1:, -2:], anova_lm(theirs, typ=2).iloc[:2, -2:])
    nested = ga.anova(ours, ga.GLM("y ~ x", data).fit())
    close(nested.iloc[1, -2:], anova_lm(smf.ols("y ~ x", data).fit(), theirs).iloc[1, -2:])


def test_negative_binomial_dispersion_equals_maximum_likelihood():
    data = simulated("count").assign(y=lambda d: d["y"] * (d["group"] % 3))
    ours = ga.GLM(FORMULA, data, F.NegativeBinomial(alpha=1)).fit(estimate="alpha")
    start = [*ours.params.round(1), 0.5]
    theirs = smf.negativebinomial(FORMULA, data).fit(start, method="newton", disp=0)
    assert_allclose([*ours.params, ours.family.alpha], theirs.params, rtol=1e-5)
    assert ours.aic == pytest.approx(theirs.aic, rel=1e-10)
    assert_allclose(
        ours.family_estimate[["lower", "upper"]], theirs.conf_int().loc["alpha"], rtol=0.05
    )


@pytest.mark.parametrize("family", [F.Poisson(), F.Binomial()])
def test_more_rows_than_the_solver_takes_at_a_time(family):
    rng, size = np.random.default_rng(0), 70_000
    data = pd.DataFrame(rng.normal(size=(size, 2)), columns=["x", "z"])
    data = data.assign(zone=rng.integers(0, 4, size), weight=rng.integers(1, 4, size))
    data["y"] = 1.0 * (rng.random(size) < 0.1 + 0.05 * data["zone"] + 0.05 * (data["x"] > 0))
    formula = "y ~ C(zone) + x + z"
    ours = ga.GLM(formula, data, family, weights="weight").fit()
    theirs = smf.glm(formula, data, family=family, var_weights=data["weight"]).fit(tol=1e-13)
    for name in ("params", "bse", "deviance"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-8)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1", "HC3"])
@pytest.mark.parametrize("case", ["poisson", "gamma-log", "binomial", "tweedie"])
def test_frequency_weights_stand_for_repeated_rows(case, cov_type):
    family, response = CASES[case]
    data = simulated(response).eval("times = group % 4")
    ours = ga.GLM(FORMULA, data, family, freq_weights="times").fit(cov_type=cov_type)
    repeated = ga.GLM(FORMULA, data.loc[data.index.repeat(data["times"])], family)
    theirs = repeated.fit(cov_type=cov_type)
    for name in ["params", "bse", "scale", "df_resid", "deviance", "llf", "llnull", "aic", "bic"]:
        close(getattr(ours, name), getattr(theirs, name), name)
    close(ours.cooks_distance[theirs.cooks_distance.index], theirs.cooks_distance)
    close(ours.bse, ours.to_statsmodels().bse)


def test_statsmodels_habits():
    data = simulated("count")
    ours = ga.GLM(FORMULA, data, F.Poisson()).fit()
    theirs = peer(FORMULA, data, F.Poisson())
    close(ours.llnull, theirs.llnull)
    close(ours.normalized_cov_params, theirs.normalized_cov_params)
    assert ours.model.exog_names == theirs.model.exog_names
    pairs = [fit.t_test_pairwise("zone").result_frame for fit in (ours, theirs)]
    pd.testing.assert_frame_equal(*pairs)
    influences = [fit.get_influence().summary_frame() for fit in (ours, theirs)]
    pd.testing.assert_frame_equal(*influences, atol=1e-7)
    close(ours.summary(alpha=0.2).tables[0][["lower", "upper"]], theirs.conf_int(0.2))
