"""Against R: hglm 2.2-1, lme4 1.1-31 and glmmTMB 1.1.5."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import glmact as ga
from glmact.families import Binomial, Gamma, OverdispersedPoisson, Poisson, links


def agree(result, expected, rtol, bse_rtol):
    assert_allclose(result.params, list(expected["params"].values()), rtol=rtol)
    assert_allclose(result.bse, expected["bse"], rtol=bse_rtol)
    assert_allclose(result.scale, expected["scale"], rtol=rtol)


def test_hachemeister_by_reml(reference):
    expected, states = (
        reference("hglm")["hachemeister_normal_reml"],
        ga.datasets.load("hachemeister"),
    )
    result = ga.HGLM("ratio ~ quarter + (1 | state)", states, weights="weight").fit()
    agree(result, expected, 1e-5, 1e-5)
    assert_allclose(result.variance_components["state"], expected["variance"], rtol=1e-4)
    assert_allclose(result.random_effects["state"]["estimate"], expected["random_effects"], 1e-5)


def test_correlated_slopes_by_reml(reference, sleep):
    expected = reference("hglm")["sleepstudy_normal_reml"]
    result = ga.HGLM(expected["formula"], sleep).fit()
    agree(result, expected, 1e-5, 1e-5)
    assert_allclose(result.cov_re["Subject"], expected["covariance"], rtol=1e-4)
    assert result.llf == pytest.approx(-871.8141, abs=1e-4)


def test_binomial_beta_by_eql(reference, cbpp):
    expected = reference("hglm")["cbpp_binomial_beta"]
    formula = "I(incidence / size) ~ C(period) + (1 | herd)"
    result = ga.HGLM(formula, cbpp, Binomial(), weights="size", effects="conjugate").fit(
        method="eql"
    )
    agree(result, expected, 1e-5, 2e-4)
    assert_allclose(result.variance_components, expected["dispersion_of_effects"], rtol=1e-4)
    assert_allclose(result.random_effects["herd"]["estimate"], expected["random_effects"], 1e-4)


@pytest.fixture(scope="module")
def taylor_ashe():
    cells = ga.datasets.load_triangle("taylor_ashe").incremental.stack().dropna()
    cells = cells.rename("paid").reset_index()
    formula = "paid ~ C(dev) + (1 | origin)"
    return cells, ga.HGLM(formula, cells, OverdispersedPoisson(), effects="conjugate")


def test_poisson_gamma_at_the_dispersions_of_r(reference, taylor_ashe):
    expected = reference("hglm")["taylor_ashe_poisson_gamma"]
    result = taylor_ashe[1].fit(
        scale=expected["scale"], variances=expected["dispersion_of_effects"]
    )
    assert_allclose(result.params, list(expected["params"].values()), atol=1e-4)
    assert_allclose(result.bse, expected["bse"], rtol=1e-3)
    as_text = result.random_effects["origin"]["estimate"].rename(str).sort_index()  # as R has them
    assert_allclose(as_text, expected["random_effects"], rtol=1e-4)


def test_poisson_gamma_solves_the_equations_that_r_stops_short_of(reference, taylor_ashe):
    """Lee and Nelder's iteration, begun at R's answer, goes on to ours."""
    (cells, model), expected = taylor_ashe, reference("hglm")["taylor_ashe_poisson_gamma"]
    devs, origins = (np.eye(10)[cells[name].factorize()[0]] for name in ("dev", "origin"))
    design = np.block([[devs, origins], [np.zeros((10, 10)), np.eye(10)]])
    response, level = np.r_[cells["paid"], np.ones(10)], np.repeat([0, 1], [55, 10])
    dispersions, start = np.array([expected["scale"], expected["dispersion_of_effects"]]), None
    for _ in range(40):
        glm = sm.GLM(response, design, Poisson(), var_weights=1 / dispersions[level])
        fit = glm.fit(start_params=start, tol=1e-12)
        start, weighted = fit.params, design * np.sqrt(fit.mu / dispersions[level])[:, None]
        room = 1 - np.square(np.linalg.qr(weighted)[0]).sum(axis=1)
        deviances = 2 * (response * np.log(response / fit.mu) - response + fit.mu)
        dispersions = np.bincount(level, deviances) / np.bincount(level, room)
    result = model.fit()
    assert_allclose([result.scale, result.variance_components["origin"]], dispersions, rtol=1e-6)
    assert_allclose(dispersions, [expected["scale"], expected["dispersion_of_effects"]], rtol=5e-3)


@pytest.mark.parametrize(
    ("terms", "link", "params", "bse", "variances", "llf"),
    [
        (
            "C(period) + (1 | herd)",
            links.Logit(),
            [-1.3985325, -0.9923323, -1.1286713, -1.5803137],
            [0.2324721, 0.3066425, 0.3266378, 0.4274366],
            [0.4125001],
            -92.0262819,
        ),
        (
            "C(period) + (1 | herd/period)",
            links.Logit(),
            [-1.5002918, -1.2265089, -1.3288405, -1.8662650],
            [0.2967132, 0.4803124, 0.4939213, 0.5936117],
            [0.03383654, 0.7940208],
            -87.3191555,
        ),
        (
            "period + (1 | herd)",
            links.CLogLog(),
            [-1.0824028, -0.5256448],
            [0.2787418, 0.1157616],
            [0.3651700],
            -92.9600736,
        ),
    ],
)
def test_binomial_by_laplace_as_glmmtmb(cbpp, terms, link, params, bse, variances, llf):
    result = ga.HGLM(f"incidence + healthy ~ {terms}", cbpp, Binomial(link)).fit(method="laplace")
    found = [*result.params, *result.bse, *result.variance_components]
    assert_allclose(found, [*params, *bse, *variances], rtol=2e-5)
    assert result.llf == pytest.approx(llf, abs=1e-6)
    assert result.aic == pytest.approx(-2 * llf + 2 * len(params + variances), abs=1e-5)


def test_binomial_by_quadrature_as_lme4(cbpp):
    result = ga.HGLM("incidence + healthy ~ C(period) + (1 | herd)", cbpp, Binomial()).fit()
    assert result.method == "marginal"
    assert_allclose(result.params, [-1.3992237, -0.9914089, -1.1278096, -1.5794810], rtol=2e-5)
    assert_allclose(result.bse, [0.2335114, 0.3067682, 0.3267672, 0.4275957], rtol=2e-5)
    assert_allclose(result.variance_components, 0.4192820, rtol=2e-5)


def test_crossed_poisson_as_glmmtmb():
    formula = "claims ~ (1 | district) + (1 | engine) + (1 | age)"
    result = ga.HGLM(formula, ga.datasets.load("baxter_motor"), Poisson(), exposure="holders").fit()
    assert result.method == "laplace"
    assert_allclose([*result.params, *result.bse], [-1.7553370, 0.1606041], rtol=1e-5)
    assert_allclose(result.variance_components, [0.007618393, 0.04980037, 0.04217981], rtol=1e-5)
    assert result.llf == pytest.approx(-204.287367, abs=1e-6)


def test_gamma_slopes_as_glmmtmb(sleep):
    model = ga.HGLM("Reaction ~ Days + (Days | Subject)", sleep, Gamma(links.Log()))
    result = model.fit(method="laplace")
    assert_allclose(
        [*result.params, *result.bse], [5.532518, 0.03384996, 0.02627629, 0.00462856], 2e-5
    )
    assert_allclose(result.variance_components, [0.01017231, 0.000306544], rtol=2e-5)
    assert_allclose([-np.log(result.scale), result.llf], [5.0302503, -866.018343], rtol=1e-6)


def test_dispersion_formula_as_glmmtmb(sleep):
    model = ga.HGLM("Reaction ~ Days + (Days | Subject)", sleep, dispersion_formula="~ Days")
    result = model.fit()
    assert_allclose(result.dispersion_coefficients()["estimate"], [5.619998, 0.1700523], rtol=1e-5)
    assert_allclose(result.dispersions, np.exp(5.619998 + 0.1700523 * sleep["Days"]), rtol=1e-5)
    assert_allclose(result.variance_components, [695.16968, 38.430951], rtol=1e-5)
    assert result.llf == pytest.approx(-865.825721, abs=1e-6)


@pytest.mark.parametrize(
    ("terms", "method", "variances", "llf"),
    [
        ("Days + (1 | Subject) + (0 + Days | Subject)", None, [627.56905, 35.85838], -871.834647),
        ("Days + (Days | Subject)", "marginal", [565.47697, 32.681785], -875.969672),
        ("(1 | Days) + (1 | Subject)", None, [971.27676, 1375.4654], -909.869049),
    ],
)
def test_linear_models_as_lme4(sleep, terms, method, variances, llf):
    result = ga.HGLM(f"Reaction ~ {terms}", sleep).fit(method=method)
    assert_allclose(result.variance_components, variances, rtol=1e-4)
    assert result.llf == pytest.approx(llf, abs=1e-6)


def test_slope_test_is_the_mixture_of_stram_and_lee(sleep):
    test = ga.HGLM("Reaction ~ Days + (Days | Subject)", sleep).fit().variance_test("Subject: Days")
    statistic = 1786.4651 - 1743.6283  # lme4's REML criteria without and with the slope
    assert test["statistic"] == pytest.approx(statistic, abs=1e-3)
    assert test["pvalue"] == pytest.approx(stats.chi2.sf(statistic, [1, 2]).mean(), rel=1e-3)
