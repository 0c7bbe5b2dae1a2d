"""Whittaker's richer fit, Heligman-Pollard, and the bootstrap of the tests."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import glmact as ga

AGES = np.arange(91)
TRUTH = {"A": 6e-4, "B": 0.01, "C": 0.1, "D": 7e-4, "E": 12, "F": 21, "G": 4e-5, "H": 1.1}


def heligman_pollard(A, B, C, D, E, F, G, H):
    hump = np.r_[0, D * np.exp(-E * np.log(AGES[1:] / F) ** 2)]
    return np.log1p(A ** ((AGES + B) ** C) + hump + G * H**AGES)


@pytest.fixture(scope="module")
def nation():
    mu = heligman_pollard(**TRUTH)
    deaths = np.random.default_rng(0).poisson(3e5 * mu)
    return pd.DataFrame({"age": AGES, "mu": mu, "deaths": deaths, "exposure": 3e5})


def smooth(data, formula="deaths ~ age", **options):
    return ga.Whittaker(formula, data, exposure="exposure", **options)


def test_heligman_pollard_is_at_the_maximum_of_its_likelihood(nation):
    result = ga.MortalityLaw(
        "deaths ~ age", nation, exposure="exposure", law="heligman-pollard"
    ).fit()

    def deviance(logs):
        expected = 3e5 * heligman_pollard(*np.exp(logs))
        return ga.families.Poisson().deviance(nation["deaths"], expected)

    assert deviance(np.log(result.params)) == pytest.approx(result.deviance)
    assert result.deviance <= optimize.minimize(deviance, np.log(list(TRUTH.values()))).fun + 1e-6
    bounds = result.conf_int(0.003)
    assert pd.Series(TRUTH).between(bounds[0], bounds[1]).all()
    with pytest.raises(ga.GlmactError, match="whole of life"):
        ga.MortalityLaw("deaths ~ age", nation[40:], exposure="exposure", law="hp").fit()


def test_the_default_is_nearer_the_truth_than_one_smoothing(nation):
    rich, plain = (smooth(nation).fit(method=method) for method in (None, "reml"))
    errors = [np.log(fit.rates["mu"] / nation["mu"])[30:].std() for fit in (rich, plain)]
    assert errors[0] < 0.6 * errors[1] and rich.edf < plain.edf / 2
    assert rich.rates.loc[0, "mu"] == pytest.approx(nation["deaths"][0] / 3e5)


@pytest.fixture(scope="module")
def surface():
    """Simulated: those born in 1985 have 20% more mortality, and 2008 is a bad year."""
    cells = pd.MultiIndex.from_product([range(14, 36), range(2001, 2011)], names=["age", "year"])
    cells = cells.to_frame(index=False)
    mu = heligman_pollard(**TRUTH)[cells["age"]] * 0.98 ** (cells["year"] - 2000)
    mu *= np.exp(0.2 * (cells["year"] - cells["age"] == 1985) + 0.1 * (cells["year"] == 2008))
    return cells.assign(exposure=2e6, deaths=np.random.default_rng(0).poisson(2e6 * mu))


def test_the_richer_surface_against_dense_algebra(surface):
    result = smooth(surface, "deaths ~ age + year").fit(scale=1)
    assert result.cohort_effects["estimate"].idxmax() == 1985
    assert result.period_effects["estimate"].idxmax() == 2008
    cohorts = pd.get_dummies(surface["year"] - surface["age"], dtype=float)
    years = pd.get_dummies(surface["year"], dtype=float) * 2 ** ((45 - 72) / 18)
    design = np.hstack([np.eye(220), cohorts, years])
    by_age, by_year = (np.diff(np.eye(size), 2, axis=0) for size in (22, 10))

    def dense(young, old, year, cohort, shock):
        weights = np.where(np.arange(14, 34) < 25, young, old)
        grid = np.kron(by_age.T * weights @ by_age, np.eye(10))
        grid += year * np.kron(np.eye(22), by_year.T @ by_year)
        penalty = linalg.block_diag(grid, cohort * np.eye(31), shock * np.eye(10))
        params = np.r_[np.log(surface["deaths"] / 2e6), np.zeros(41)]
        for _ in range(4):
            mean = 2e6 * np.exp(design @ params)
            information = design.T * mean @ design + penalty
            params += np.linalg.solve(
                information, design.T @ (surface["deaths"] - mean) - penalty @ params
            )
        misfit = ga.families.Poisson().deviance(surface["deaths"], mean) + params @ penalty @ params
        spread = np.linalg.slogdet(information)[1] - np.log(np.linalg.eigvalsh(penalty)[4:]).sum()
        return params, information, mean, misfit + spread

    chosen = np.r_[result.penalties["smoothing"], result.estimate_tables()[1].frame["sd"] ** -2]
    params, information, mean, best = dense(*chosen)
    covariance = design @ np.linalg.solve(information, design.T)
    rates = result.rates.swaplevel().sort_index()
    assert_allclose(np.log(rates["mu"]), design @ params, rtol=1e-7)
    assert_allclose(rates["se"] / rates["mu"], np.sqrt(covariance.diagonal()), rtol=1e-5)
    assert result.edf == pytest.approx(covariance.diagonal() @ mean, rel=1e-5)
    loadings = np.random.default_rng(0).normal(size=(20, 220))
    assert_allclose(
        result.curve.covariance(surface, loadings.T), covariance @ loadings.T, atol=1e-7
    )
    for move in np.vstack([np.eye(5), -np.eye(5)]):
        assert dense(*chosen * np.exp(0.5 * move))[3] > best - 0.05


def test_over_dispersion_is_not_chased(men):
    rng = np.random.default_rng(0)
    data = men.assign(
        deaths=5 * rng.poisson(men["exposure"] * np.exp(-10.7 + 0.1 * men["age"]) / 5)
    )
    result = smooth(data).fit()
    assert result.scale == pytest.approx(5, rel=0.35) and "times as much" in str(result.summary())
    assert result.edf < 6 < smooth(data).fit(scale=1).edf


def test_england_and_wales_is_usable(external):
    data = pd.read_csv(external("ew_male_mortality.csv")).query("year > 1995")
    result = smooth(data, "deaths ~ age + year").fit()
    assert result.edf < len(data) / 5 and result.cohort_effects["estimate"].idxmin() == 1919
    assert (result.params.unstack().loc[35:].diff()[1:] > 0).all(axis=None)


def test_the_bootstrap_gives_the_tests_their_size(men):
    rng = np.random.default_rng(0)
    expected = smooth(men).fit().fittedvalues
    fits = [
        smooth(men.assign(deaths=rng.poisson(expected)), smoothing=3e4).fit() for _ in range(40)
    ]
    names = ["signs", "grouping_of_signs", "runs", "serial_correlation", "kolmogorov_smirnov"]
    ours, classical = (
        pd.DataFrame(fit.tests(draws=draws)["pvalue"][names] for fit in fits) for draws in (199, 0)
    )
    assert_allclose(ours.mean(), 0.5, atol=0.14)
    assert (classical.mean() > ours.mean() + 0.1).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cohorts": True}, "needs a surface"),
        ({"adaptive": True, "smoothing": 10}, "chosen by REML"),
        ({"infancy": "yes"}, "infancy"),
    ],
)
def test_bad_options(nation, options, message):
    with pytest.raises(ga.GlmactError, match=message):
        smooth(nation, **options).fit()
