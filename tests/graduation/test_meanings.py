"""Ages, bases and standard tables keep their meaning on the way into a life table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import glmact as ga

DANES = ga.datasets.load("danish_mortality").query("age <= 98")
MEN = DANES.query("sex == 'male' and year == 2012")
OLD = MEN.query("age >= 60")[["age", "deaths", "exposure"]]


@pytest.mark.parametrize(
    ("edges", "estimator"),
    [([0, 1, *range(5, 100, 5)], ga.Whittaker), (range(60, 100, 5), ga.MortalityLaw)],
)
def test_abridged_ages_give_the_expectancy_of_single_ones(edges, estimator):
    edges = np.array(edges)
    single = MEN[MEN["age"] >= edges[0]]
    starts = edges[np.searchsorted(edges, single["age"], side="right") - 1]
    bands = single.assign(age=starts).groupby("age", as_index=False)[["deaths", "exposure"]].sum()
    expected = estimator("deaths ~ age", single, exposure="exposure").fit().life_expectancy(65)
    with pytest.warns(ga.GlmactWarning, match="starts of bands"):
        found = estimator("deaths ~ age", bands, exposure="exposure").fit().life_expectancy(65)
    assert found["estimate"].item() == pytest.approx(expected["estimate"].item(), rel=0.01)


def test_cohort_values_do_not_depend_on_the_other_ages_asked_for():
    data = DANES.query("sex == 'male' and year >= 1995 and age >= 50")
    result = ga.Graduation("deaths ~ age * I(year - 2012)", data, exposure="exposure").fit()
    where = {"year": range(2012, 2070)}
    alone = pd.concat(result.life_expectancy(age, where=where) for age in (65, 85))
    pd.testing.assert_frame_equal(result.life_expectancy([65, 85], where=where), alone)


def test_no_life_changes_sex():
    data = DANES.query("year == 2012 and age >= 50")
    result = ga.Graduation("deaths ~ age * sex", data, exposure="exposure").fit()
    both = result.annuity(65, 0.03, where={"sex": ["male", "female"]})["estimate"]
    assert_allclose(
        both,
        [result.annuity(65, 0.03, where={"sex": s})["estimate"].item() for s in ("male", "female")],
    )


def gompertz_lives(size, years):
    """Simulate lives whose force of mortality is 2e-5 exp(0.1 age)."""
    rng = np.random.default_rng(0)
    entry = rng.uniform(60, 95, size)
    life = np.log1p(0.1 * rng.exponential(size=size) / (2e-5 * np.exp(0.1 * entry))) / 0.1
    return pd.DataFrame(
        {"entry": entry, "exit": entry + np.minimum(life, years), "died": life < years}
    )


@pytest.mark.parametrize("basis", ["last", "nearest", "next"])
def test_the_age_basis_follows_the_exposure_into_the_fit(basis):
    table = ga.exposure_by_age(
        gompertz_lives(300_000, 5), entry="entry", exit="exit", died="died", age_basis=basis
    )
    result = ga.MortalityLaw("deaths ~ age", table.query("age > 61"), exposure="exposure").fit()
    true = integrate.quad(lambda t: np.exp(-2e-4 * np.exp(6.5) * np.expm1(0.1 * t)), 0, 60)[0]
    assert result.life_expectancy(65, last_age=110)["estimate"].item() == pytest.approx(
        true, rel=0.005
    )
    with pytest.raises(ga.GlmactError, match=f"counted by age {basis}"):
        ga.Whittaker(
            "deaths ~ age",
            table,
            exposure="exposure",
            age_basis={"last": "next"}.get(basis, "last"),
        )


@pytest.mark.filterwarnings("ignore:There are deaths but no exposure", "ignore:.*moment of entry")
def test_initial_exposure_by_year_is_accepted():
    lives = gompertz_lives(3000, 8)
    lives.loc[0] = 104.8, 104.9, True  # alone at that age, and at risk for a fifth of it
    opens = pd.Timestamp("2010-01-01")
    lives["birth"] = opens - pd.to_timedelta(lives["entry"] * 365.25, "D")
    lives["exit"] = opens + pd.to_timedelta((lives["exit"] - lives["entry"]) * 365.25, "D")
    table = ga.exposure_by_age(
        lives.assign(entry=opens),
        entry="entry",
        exit="exit",
        died="died",
        birth="birth",
        by_year=True,
    )
    assert (table["deaths"] > table["initial_exposure"]).any()
    options = {"exposure": "initial_exposure", "exposure_type": "initial", "link": "cloglog"}
    result = ga.Graduation("deaths ~ age", table, **options).fit()
    assert result.rates.loc[80, "mu"] == pytest.approx(2e-5 * np.exp(8.05), rel=0.06)
    assert "raised to the deaths" in result.findings[0].text


AGES = pd.Index(range(60, 121), name="age")
FORCE = pd.Series(np.exp(-11.2 + 0.106 * np.minimum(AGES, 108)), AGES)
CLOSED = (-np.expm1(-FORCE)).mask(AGES == 120, 1.0)


@pytest.mark.parametrize(
    "given",
    [
        {"standard": FORCE},
        {"standard": CLOSED},
        {"standard": CLOSED.iloc[:-1].rename("qx")},
        {"standard": CLOSED.iloc[:-1], "standard_rate": "q"},
    ],
)
def test_a_standard_table_of_q_is_not_taken_for_mu(given):
    result = ga.Graduation("deaths ~ 1", OLD, exposure="exposure", **given).fit()
    expected = OLD["exposure"].to_numpy() * FORCE[OLD["age"]].to_numpy()
    assert np.exp(result.params.item()) == pytest.approx(OLD["deaths"].sum() / expected.sum())
    table = result.actual_expected()
    assert_allclose(table["standard"], expected)
    assert_allclose(table["percent_of_standard"], 100 * OLD["deaths"] / expected)


@pytest.mark.filterwarnings("ignore:Implausible extrapolation")
@pytest.mark.parametrize("exposure_type", ["central", "initial"])
def test_a_life_table_runs_to_a_standards_closing_age(exposure_type):
    model = ga.Graduation(
        "deaths ~ 1", OLD, exposure="exposure", exposure_type=exposure_type, standard=CLOSED
    )
    result = model.fit()
    whole, shorter = (
        result.life_expectancy(65, last_age=age)["estimate"].item() for age in (120, 119)
    )
    assert whole == pytest.approx(shorter, rel=1e-6)


@pytest.mark.parametrize("estimator", [ga.Whittaker, ga.MortalityLaw, ga.Graduation])
@pytest.mark.filterwarnings("ignore:Implausible extrapolation")
@pytest.mark.parametrize("width", [1, 5])
def test_bands_and_an_open_group_recover_the_law(estimator, width):
    """Expected deaths of a stationary population, in which 85+ holds a tenth of the exposure."""
    ages = np.arange(60, 126)
    mu = np.exp(-10.5 + 0.1 * ages)
    deaths = -1e5 * np.diff(np.exp(-np.r_[0, mu.cumsum()]))
    first = np.minimum(ages // width * width, 85)
    labels = [f"{age}-{age + width - 1}" if age < 85 else "85+" for age in first]
    cells = pd.DataFrame({"age": labels, "deaths": deaths, "exposure": deaths / mu})
    bands = cells.groupby("age", as_index=False).sum()
    result = estimator("deaths ~ age", bands, exposure="exposure").fit()
    assert_allclose(result.rates_at([61, 77, 90])["mu"], mu[[1, 17, 30]], rtol=0.004)
    truth = (deaths / mu)[5:].sum() / deaths[5:].sum()
    assert result.life_expectancy(65)["estimate"].item() == pytest.approx(truth, rel=0.001)
    assert_allclose(result.predict(bands, exposure="exposure"), bands["deaths"], rtol=0.01)
    assert result.rates.index[-1] == 85 and result.actual_expected()["last_age"].iloc[-1] == np.inf
