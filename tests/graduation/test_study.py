"""Studies by amounts and by duration, against a standard, and what a graduation then values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmact as ga

AGES = pd.Index(range(50, 121), name="age")
FORCE = pd.Series(np.exp(-10.5 + 0.1 * (AGES + 0.5)), AGES)  # over each year of age
TABLE = ga.LifeTable(mu=FORCE)
LIVES = pd.DataFrame(
    {"entry": [60.5, 61.0], "exit": [63.0, 61.25], "died": [0, 1], "pension": [10, 30]}
)


def cells(lives, **options):
    return ga.exposure_by_age(lives, entry="entry", exit="exit", died="died", **options)


def study(data, formula="deaths ~ 1", exposure="exposure", standard=TABLE, **options):
    return ga.ExperienceStudy(formula, data, exposure=exposure, standard=standard, **options).fit()


def test_amounts_and_durations_by_hand():
    found = cells(LIVES, amount="pension", select_period=1).drop(columns="initial_exposure")
    expected = [
        [0, 60, 0, 0.5, 0, 5, 50],
        [0, 61, 1, 0.75, 30, 5 + 7.5, 50 + 225],
        [1, 61, 0, 0.5, 0, 5, 50],
        [1, 62, 0, 1, 0, 10, 100],
    ]
    assert_allclose(found, expected)


def test_durations_by_date_run_from_the_issue():
    life = {"birth": "1950-01-01", "issue": "2009-07-01", "entry": "2010-01-01"}
    life |= {"exit": "2011-07-01", "died": 1}
    with pytest.warns(ga.GlmactWarning, match="deaths but no exposure"):
        found = cells(life, birth="birth", issue="issue", select_period=5)
    expected = [[0, 60, 0, 181 / 365], [1, 60, 0, 184 / 365], [1, 61, 0, 181 / 365], [2, 61, 1, 0]]
    assert_allclose(found[["duration", "age", "deaths", "exposure"]], expected)


def simulated(rng, size):
    """Lives under the standard's law for five years, with lognormal pensions."""
    entry = rng.uniform(60, 90, size)
    life = np.log1p(0.1 * rng.exponential(size=size) / np.exp(-10.5 + 0.1 * entry)) / 0.1
    lives = {"entry": entry, "exit": entry + np.minimum(life, 5), "died": life < 5}
    return pd.DataFrame(lives | {"pension": rng.lognormal(8, 0.8, size)})


def test_a_study_by_amounts_has_the_variance_of_its_lives():
    lives = simulated(np.random.default_rng(0), 5000)
    table = cells(lives, amount="pension", select_period=3)
    assert table["exposure"].sum() == pytest.approx((lives["exit"] - lives["entry"]).sum())
    hazard = 10 * (np.exp(-10.5 + 0.1 * lives["exit"]) - np.exp(-10.5 + 0.1 * lives["entry"]))
    total = study(table, "amount_deaths ~ duration", "amount_exposure").total
    sd = np.sqrt(hazard @ lives["pension"] ** 2)
    assert total["expected"] == pytest.approx(hazard @ lives["pension"], rel=0.003)
    assert (total["deaths"] - total["expected"]) / total["z"] == pytest.approx(sd, rel=0.003)
    fit = ga.Graduation(
        "amount_deaths ~ 1", table, exposure="amount_exposure", standard=TABLE
    ).fit()
    assert fit.bse.item() == pytest.approx(sd / total["expected"], rel=0.15)
    pensions = lives["pension"] @ lives["died"]
    assert f"by amounts, deaths of {pensions:,.0f} on an exposure" in str(fit.summary())


def test_groupings_and_exact_intervals(men):
    data = men.query("age >= 60").assign(half=lambda d: np.where(d["age"] % 2, "odd", "even"))
    result = study(data, "deaths ~ half")
    data = data.assign(expected=data["exposure"] * FORCE[data["age"]].to_numpy())
    assert_allclose(result.table["expected"], data.groupby("half")["expected"].sum())
    row = result.by(["half", "age"], {"age": [70, 97]}).loc[("odd", 97)]
    deaths, expected = data.query("age == 97")[["deaths", "expected"]].iloc[0]
    assert stats.poisson.cdf(deaths, expected * row["upper"] / 100) == pytest.approx(0.025)
    assert stats.poisson.sf(deaths - 1, expected * row["lower"] / 100) == pytest.approx(0.025)
    assert result.by("age", {"age": [70, 97]}).index.tolist() == [60, 70, 97]
    chi_square = ((data["deaths"] - data["expected"]) ** 2 / data["expected"]).sum()
    assert result.tests().loc["chi_square", "statistic"] == pytest.approx(chi_square)
    with pytest.raises(ga.GlmactError, match="not by 'sex'"):
        result.by("sex")


@pytest.mark.parametrize(("basis", "middle"), [("last", 0.5), ("nearest", 0), ("next", -0.5)])
def test_a_standard_is_read_at_the_datas_own_ages(basis, middle):
    table = cells(simulated(np.random.default_rng(0), 2000), age_basis=basis)
    table = table.merge(pd.DataFrame({"age": AGES, "scheme": "A"}))  # which loses the attrs
    ratio = table["deaths"].sum() / (
        table["exposure"] @ np.exp(-10.5 + 0.1 * (table["age"] + middle))
    )
    exact = {"standard": FORCE * np.exp(-0.05), "standard_rate": "exact_mu"}
    older = ga.LifeTable(mu=FORCE * np.exp(0.05), age_shift=0.5)
    for given in ({"standard": TABLE}, {"standard": FORCE}, {"standard": older}, exact):
        assert study(table, **given).params.item() == pytest.approx(ratio)
        fit = ga.Graduation("deaths ~ 1", table, exposure="exposure", **given).fit()
        assert np.exp(fit.params.item()) == pytest.approx(ratio)


def test_bands_meet_a_standard_at_their_own_rate(men):
    single = men.query("60 <= age < 95")
    labels = [f"{age // 5 * 5}-{age // 5 * 5 + 4}" for age in single["age"]]
    bands = single.assign(age=labels).groupby("age", as_index=False).sum(numeric_only=True)
    assert study(bands).params.item() == pytest.approx(study(single).params.item(), rel=0.005)
    abridged = pd.Series(0.05, bands["age"], name="mu")
    assert study(bands, standard=abridged).total["expected"] == pytest.approx(
        bands["exposure"].sum() / 20
    )


def test_select_and_improved_standards():
    select = pd.DataFrame({1: [0.01, 0.02]}, [60, 61])
    table = ga.LifeTable({60: 0.1, 61: 0.2, 62: 1.0}, select=select).improved(0.1, base_year=2020)
    data = {
        "age": 61,
        "duration": [0, 1, 1],
        "year": [2020, 2020, 2021],
        "deaths": 5,
        "initial": 100,
    }
    result = study(data, "deaths ~ year + duration", "initial", table)
    assert_allclose(result.table["expected"], [2, 20, 18])


@pytest.mark.parametrize("estimator", [ga.Graduation, ga.MortalityLaw, ga.Whittaker])
def test_exposure_is_what_its_name_says(estimator):
    table = cells(simulated(np.random.default_rng(0), 20_000))
    central, initial = (
        estimator("deaths ~ age", table, exposure=name).fit().rates.loc[85, "mu"]
        for name in ("exposure", "initial_exposure")
    )
    assert initial == pytest.approx(central, rel=0.015)
    with pytest.raises(ga.GlmactError, match="holds central exposure"):
        estimator("deaths ~ age", table, exposure="exposure", exposure_type="initial")


@pytest.mark.parametrize(
    ("estimator", "formula"),
    [
        (ga.Graduation, "deaths ~ s(age)"),
        (ga.MortalityLaw, "deaths ~ age"),
        (ga.Whittaker, "deaths ~ age"),
    ],
)
def test_a_fits_table_carries_its_errors(thin, estimator, formula):
    result = estimator(formula, thin, exposure="exposure").fit()
    table = result.to_table(range(60, 105))
    options = {"frequency": 12, "deferred": 2, "increase": 0.02}
    own = result.annuity(65, [0.02, 0.03], last_age=104, **options)
    assert_allclose(table.annuity(65, [0.02, 0.03], **options), own, rtol=0.05)
    assert_allclose(
        table.life_table()["e_se"], result.life_table(range(60, 105))["e_se"], rtol=1e-6
    )
    cover = result.assurance(65, 0.03)
    assert_allclose(cover["se"], result.annuity(65, 0.03)["se"] * 0.03 / 1.03)
    blended = table.blend(TABLE, ages=(80, 90)).life_table()["e_se"]
    assert blended[90] == 0 < blended[65] < table.life_table()["e_se"][65]
