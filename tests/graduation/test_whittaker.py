import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmact as ga

SURFACE = "deaths ~ age + year"


def model(data, formula="deaths ~ age", **options):
    return ga.Whittaker(formula, data, exposure="exposure", **options)


def penalty(shape, smoothing, order=2):
    parts = [np.diff(np.eye(size), order, axis=0) for size in shape]
    if len(shape) == 1:
        return smoothing[0] * parts[0].T @ parts[0]
    first = np.kron(parts[0].T @ parts[0], np.eye(shape[1]))
    return smoothing[0] * first + smoothing[1] * np.kron(np.eye(shape[0]), parts[1].T @ parts[1])


def dense_fit(data, matrix):
    """Newton's method on dense matrices: log mu, its covariance and the effective parameters."""
    deaths, exposure = data.deaths.to_numpy(), data.exposure.to_numpy()
    log_mu = np.linalg.solve(
        np.diag(deaths) + matrix, deaths * np.log((deaths + 1) / (exposure + 1))
    )
    for _ in range(12):
        expected = exposure * np.exp(log_mu)
        covariance = np.linalg.inv(np.diag(expected) + matrix)
        log_mu = log_mu + covariance @ (deaths - expected - matrix @ log_mu)
    return log_mu, covariance, covariance.diagonal() @ expected


@pytest.fixture(scope="module")
def block(danish):
    return danish.query("sex == 'male' and age > 82 and year > 2002").sort_values(["age", "year"])


def test_reml_matches_mgcv(men, reference):
    expected, result = reference("graduation")["whittaker_order2_reml"], model(men).fit()
    for name in ("smoothing", "edf", "deviance"):
        assert getattr(result, name) == pytest.approx(expected[name], rel=1e-5)
    assert_allclose(result.rates["mu"][[40, 70, 98]], expected["mu_at_40_70_98"], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Implausible extrapolation")  # a cubic turns below age 40
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_given_smoothing_with_gaps_and_extrapolation(men, order):
    """Ages beyond the data are the same as ages without exposure in a wider fit."""
    data = men[men.age != 60]
    result = model(data, order=order, smoothing=1e5).fit()
    wide = data.set_index("age")[["deaths", "exposure"]].reindex(range(37, 103), fill_value=0)
    log_mu, covariance, edf = dense_fit(wide, penalty([66], [1e5], order))
    rates = result.rates_at(range(37, 103))
    assert_allclose(np.log(rates["mu"]), log_mu, rtol=1e-6)
    assert_allclose(rates["se"] / rates["mu"], np.sqrt(covariance.diagonal()), rtol=1e-5)
    assert_allclose(result.cov_params(), covariance[3:-4, 3:-4], atol=1e-8)
    assert result.edf == pytest.approx(edf, rel=1e-6)


@pytest.mark.parametrize("flip", [False, True])
def test_a_surface_against_dense_algebra(block, flip):
    log_mu, covariance, edf = dense_fit(block, penalty([16, 10], [300, 2000]))
    formula, smoothing = ("deaths ~ year + age", (2000, 300)) if flip else (SURFACE, (300, 2000))
    result = model(block.sample(frac=1, random_state=0), formula, smoothing=smoothing).fit()
    rates = result.rates.swaplevel().sort_index()
    assert_allclose(np.log(rates["mu"]), log_mu, rtol=1e-8)
    assert_allclose(rates["se"] / rates["mu"], np.sqrt(covariance.diagonal()), rtol=1e-7)
    assert result.edf == pytest.approx(edf)
    at = {"age": 90, "year": 2005}
    cell = tuple(at[name] for name in result.params.index.names)
    assert result.conf_int().loc[cell, 1] == pytest.approx(np.log(rates.loc[(90, 2005), "upper"]))


@pytest.mark.parametrize("method", ["reml", "aic", "bic", "gcv"])
@pytest.mark.parametrize("surface", [False, True])
def test_each_criterion_is_at_its_minimum(men, block, method, surface):
    data, shape = (block, [16, 10]) if surface else (men, [59])
    result = model(data, SURFACE if surface else "deaths ~ age").fit(method=method)

    def criterion(smoothing):
        matrix, size = penalty(shape, smoothing), len(data)
        log_mu, covariance, edf = dense_fit(data, matrix)
        deviance = ga.families.Poisson().deviance(data.deaths, data.exposure * np.exp(log_mu))
        if method == "reml":
            prior = np.log(np.linalg.eigvalsh(matrix)[2 ** len(shape) :]).sum()
            return deviance + log_mu @ matrix @ log_mu - np.linalg.slogdet(covariance)[1] - prior
        if method == "gcv":
            return size * np.log(deviance / (size - edf) ** 2)
        return deviance + (2 if method == "aic" else np.log(size)) * edf

    chosen = np.minimum(np.atleast_1d(result.smoothing), 1e8)
    best = criterion(chosen)
    for move in np.vstack([np.eye(len(shape)), -np.eye(len(shape))]):
        if move @ (np.atleast_1d(result.smoothing) > 1e8) > 0:
            continue  # the minimum lies further this way than dense algebra can follow
        assert all(criterion(chosen * np.exp(step * move)) > best - 1e-3 for step in (0.2, 3))


def test_standardised_deviations_allow_for_leverage(thin):
    """Against the dense covariance of the residuals, summed over grouped ages."""
    result = model(thin, smoothing=30).fit()
    log_mu, covariance, _ = dense_fit(thin, penalty([60], [30]))
    expected, table = (
        thin.exposure.to_numpy() * np.exp(log_mu),
        result.actual_expected(min_expected=5),
    )
    sums = np.array([thin.age.between(*ends) for ends in table["last_age"].items()], dtype=float)
    variance = sums @ (np.diag(expected) - np.outer(expected, expected) * covariance) @ sums.T
    z = sums @ (thin.deaths - expected) / np.sqrt(variance.diagonal())
    assert (
        f"sd {np.sqrt(np.mean(z**2)):.2f},"
        in result.tests().loc["standardised_deviations", "detail"]
    )
    assert_allclose(pickle.loads(pickle.dumps(result)).comparison.studentised(5), z, atol=1e-6)


def test_heavy_smoothing_is_gompertz(men):
    gompertz = ga.Graduation("deaths ~ age", men, exposure="exposure").fit()
    result = model(men, smoothing=1e13).fit()
    assert_allclose(result.rates["mu"], gompertz.rates["mu"], rtol=1e-4)
    exact = model(men.assign(deaths=gompertz.fittedvalues)).fit()
    assert exact.edf == pytest.approx(2, abs=1e-3)
    assert "polynomial of degree 1" in str(exact.summary())


def test_a_scale_is_the_same_as_less_data(men):
    scaled, weighted = model(men).fit(scale=2.0), model(men, variance_ratio=2).fit()
    assert_allclose(scaled.rates, weighted.rates, rtol=1e-5)
    with pytest.warns(ga.GlmactWarning, match="narrows every interval"):
        estimated = model(men).fit(scale="deviance")
    assert estimated.scale == pytest.approx(estimated.deviance / (59 - estimated.edf))


def test_a_surface_extends_without_moving_the_fit(block):
    plane = block.assign(
        deaths=block.exposure * np.exp(-10 + 0.095 * block.age - 0.01 * (block.year - 2000))
    )
    result = pickle.loads(pickle.dumps(model(plane, SURFACE, smoothing=(1e3, 1e4)).fit()))
    cells = pd.DataFrame({"age": [90, 99, 105, 90, 105, 75], "year": [2010] * 3 + [2030] * 3})
    rates = result.rates_at(cells)
    assert_allclose(np.log(rates["mu"]), -10 + 0.095 * cells.age - 0.01 * (cells.year - 2000))
    assert rates["se"][0] == pytest.approx(result.rates.loc[(2010, 90), "se"])
    assert (rates["se"] / rates["mu"])[:3].is_monotonic_increasing
    assert_allclose(result.rates_at(cells[2:3]), rates[2:3])
    life = result.life_expectancy(105, last_age=105, where={"year": 2030}).iloc[0]
    assert life["se"] / life["estimate"] == pytest.approx(rates["se"][4] / rates["mu"][4])
    with pytest.raises(ga.GlmactError, match="extends to year 2003 to 2072"):
        result.predict({"age": [90], "year": [2000]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "deaths ~ age + sex"}, "plain numeric"),
        ({"formula": "deaths ~ age + year"}, "at least 3 values of year"),
        ({"order": 9}, "order"),
        ({"smoothing": -1}, "smoothing"),
        ({"smoothing": (1, 2)}, "one for each"),
        ({"smoothing": 1e30}, "rounding"),
    ],
)
def test_bad_arguments(men, options, message):
    with pytest.raises(ga.GlmactError, match=message):
        model(men, **options).fit()


@pytest.mark.filterwarnings("ignore:There is under one death")
def test_one_death_determines_no_curve(men):
    with pytest.raises(ga.ConvergenceError, match="too few cells"):
        model(men.assign(deaths=(men.age == 98) * 1)).fit(maxiter=30)


def test_england_and_wales_matches_mgcv(external):
    data = pd.read_csv(external("ew_male_mortality.csv")).query("60 <= age <= 99 and year > 1991")
    result = model(data, SURFACE).fit(method="reml")
    assert_allclose([*result.smoothing, result.edf], [356.9945, 163.3583, 521.6023], rtol=2e-3)


def test_pensioners_with_empty_cells(external):
    data = pd.read_csv(external("cmi_male_pensioners.csv"))
    result = model(data, SURFACE).fit()
    assert len(result.rates) == len(data)
    assert result.nobs == (data.exposure > 0).sum()
    assert result.fittedvalues.sum() == pytest.approx(data.deaths.sum())
    with pytest.warns(ga.GlmactWarning, match="falls by over a quarter"):
        result.life_table(where={"year": 2003})
