import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmact as ga

MODELS = [None, "lee-carter", "m7"]


@pytest.fixture(scope="module")
def fits(block, project):
    return {model: project(block, model) for model in MODELS}


def steady(years=range(1990, 2020), size=1e5, seed=0):
    """Simulate Gompertz mortality that falls by 3% a year."""
    cells = pd.MultiIndex.from_product([range(70, 85), years], names=["age", "year"]).to_frame()
    mu = np.exp(-10.5 + 0.1 * cells["age"]) * 0.97 ** (cells["year"] - 2000)
    deaths = np.random.default_rng(seed).poisson(size * mu)
    return cells.assign(mu=mu, exposure=size, deaths=deaths).reset_index(drop=True)


@pytest.mark.parametrize("model", MODELS)
def test_draws_have_the_law_of_the_rates(fits, model):
    future = fits[model].forecast(8, alpha=0.1)
    draws = future.simulate(4000, seed=1)
    assert draws.shape == (4000, 20, 8)
    ends = np.quantile(draws, [0.5, 0.05, 0.95], axis=0).reshape(3, -1).T
    assert_allclose(ends, future.rates[["mu", "lower", "upper"]], rtol=0.02)
    assert_allclose(fits[model].forecast(3).simulate(300, seed=1), draws[:300, :, :3], rtol=1e-7)
    assert_allclose(fits[model].predict(future.rates.reset_index()), future.rates["mu"])


@pytest.mark.parametrize("model", [None, "lc", "apc"])
def test_a_steady_trend_is_found_through_a_pandemic_left_out(project, model):
    data = steady(range(1995, 2022))
    data.loc[data["year"] >= 2020, "deaths"] *= 2
    with pytest.warns(ga.GlmactWarning) as caught:
        project(data, model)
    assert any("includes 2020, 2021" in str(warning.message) for warning in caught)
    result = project(data, model, [2020, 2021])
    truth = steady(range(2020, 2032)).set_index(["age", "year"])["mu"]
    future = result.forecast(10).rates
    assert_allclose(future["mu"], truth[future.index], rtol=0.06)
    assert result.rates.loc[(80, 2021), "mu"] == pytest.approx(truth[80, 2021], rel=0.02)
    assert result.nobs == 15 * 25


@pytest.mark.parametrize("model", [None, "lc"])
def test_a_year_left_out_is_a_gap_bridged(block, project, model):
    absent = block.query("year != 2005")
    with pytest.raises(ga.GlmactError, match="gap in the years: no exposure in 2005"):
        project(absent, model)
    one, other = (project(data, model, [2005]).forecast(3).rates for data in (block, absent))
    assert_allclose(one, other)


def test_the_default_follows_a_change_of_trend(project):
    data = steady(size=1e6)
    stalled = data["mu"] / 0.97 ** np.maximum(data["year"] - 2009, 0)
    data["deaths"] = np.random.default_rng(0).poisson(1e6 * stalled)
    recent, average = (
        project(data, m).forecast(3).improvement.mean(axis=None) for m in (None, "lc")
    )
    assert abs(recent) < 0.007 and average == pytest.approx(0.03 * 19 / 29, abs=0.002)


def test_the_default_fits_a_small_scheme(project):
    data = steady(range(2010, 2019), size=15)
    assert (data["deaths"] == 0).mean() > 0.5
    future = project(data).forecast(5).rates
    truth = steady(range(2019, 2024))["mu"].to_numpy()
    assert ((future["lower"] < truth) & (truth < future["upper"])).mean() > 0.9


def test_a_wrong_cell_is_named(block, project):
    is_wrong = (block["age"] == 75) & (block["year"] == 2004)
    with pytest.warns(ga.GlmactWarning, match="far from the fit at age 75 in 2004"):
        project(block.assign(deaths=block["deaths"].mask(is_wrong, 3 * block["deaths"])))


@pytest.mark.parametrize(("model", "year"), [(None, 2012), ("lc", 2012), ("lc", 2004)])
def test_a_year_with_deaths_unreported_is_named(block, project, model, year):
    halved = block["deaths"].mask(block["year"] == year, block["deaths"] // 2)
    with pytest.warns(ga.GlmactWarning, match=f"Deaths in {year} are up to [45].% below") as caught:
        project(block.assign(deaths=halved), model)
    assert not any("above trend" in str(warning.message) for warning in caught)


def test_exposure_in_months_is_doubted(block, project):
    with pytest.warns(ga.GlmactWarning, match="exposure is in years"):
        project(block.assign(exposure=12 * block["exposure"]), "cbd")


@pytest.mark.parametrize("model", ["lc", "apc"])
def test_an_absent_age_lies_between_its_neighbours(project, model):
    result = project(steady(size=1e7).query("age != 77"), model)
    truth = steady(range(2020, 2023)).set_index(["age", "year"])["mu"]
    assert_allclose(result.forecast(3).rates["mu"], truth, rtol=0.01)
    if model == "lc":
        assert result.age_effects["b"].sum() == pytest.approx(1)


def test_the_blip_of_one_year_of_birth_is_no_improvement(project):
    data = steady(range(2005, 2020), size=1e7)
    data["deaths"] *= np.where(data["year"] - data["age"] == 1945, 1.15, 1)
    result = project(data)
    for options in ({}, {"jump_off": "actual"}):
        future = result.forecast(4, **options)
        rates = future.rates["mu"].unstack()[2023]
        truth = steady([2023])["mu"].to_numpy() * np.where(rates.index == 78, 1.15, 1)
        assert_allclose(rates, truth, rtol=0.02)
        assert_allclose(future.improvement, 0.03, atol=0.005)
    base = ga.LifeTable(mu=dict.fromkeys(range(70, 85), 0.5))
    improved = base.improved(future, base_year=2015).life_table(year=2023, cohort=False)
    assert_allclose(improved["mu"], 0.5 * 0.97**8, rtol=0.02)
    with pytest.raises(ga.GlmactError, match=r"Use its forecast\(\)"):
        base.improved(result, base_year=2015)


def test_jump_off_from_actual_rates(fits, block):
    result = fits["lee-carter"]
    future = result.forecast(2, jump_off="actual")
    crude = block.query("year == 2012").eval("deaths / exposure").to_numpy()
    step = np.exp(result.age_effects["b"] * result.time_series.loc["k", "drift"])
    assert_allclose(future.rates.xs(2013, level="year")["mu"], crude * step)
    assert (future.rates["log_se"] > result.forecast(2).rates["log_se"]).all()


@pytest.mark.parametrize("model", MODELS)
def test_improvement_converges_to_the_long_term_rate(fits, model):
    own = fits[model].forecast(15)
    future = fits[model].forecast(15, long_term_rate={80: 0.015, 90: 0.005}, convergence=10)
    assert_allclose(future.improvement.loc[[70, 85], 2022:], [[0.015] * 6, [0.01] * 6])
    halfway = 1 - np.sqrt((1 - own.improvement.loc[70, 2017]) * 0.985)
    assert future.improvement.loc[70, 2017] == pytest.approx(halfway)
    assert_allclose(future.rates["log_se"], own.rates["log_se"])


def test_a_cohort_annuity_by_hand(fits):
    future = fits["lee-carter"].forecast(15)
    cells = [(72 + ahead, 2014 + ahead) for ahead in range(9)]

    def by_hand(mu):
        alive = np.exp(-np.cumsum(mu, axis=-1))
        return 1 + alive @ 1.03 ** -np.arange(1.0, 10)

    found = future.annuity(72, 0.03, term=10, year=2014).iloc[0]
    assert found["estimate"] == pytest.approx(by_hand(future.rates.loc[cells, "mu"].to_numpy()))
    paths = future.simulate(2000, seed=0)[:, np.arange(2, 11), np.arange(1, 10)]
    drawn = future.scenarios(2000, seed=0).annuity(72, 0.03, term=10, year=2014)[72]
    assert_allclose(drawn, by_hand(paths))
    assert_allclose(found[1:], [drawn.std(), *drawn.quantile([0.025, 0.975])])


def test_period_and_cohort_tables(fits):
    future = fits[None].forecast(10)
    period = future.life_table(year=2020, cohort=False)
    assert_allclose(period.loc[:89, "mu"], future.rates.xs(2020, level="year")["mu"])
    slope = np.polyfit(range(79, 90), np.log(period.loc[79:89, "mu"]), 1)[0]
    assert np.log(period.loc[100, "mu"] / period.loc[89, "mu"]) == pytest.approx(
        slope * (11 - 100 / 60)
    )
    cohort = future.life_table(75, year=2010)
    assert cohort.loc[76, "mu"] == pytest.approx(fits[None].rates.loc[(76, 2011), "mu"])
    assert cohort.loc[80, "mu"] == pytest.approx(future.rates.loc[(80, 2015), "mu"])
    found = future.life_expectancy(75, year=2010).iloc[0]
    assert found["estimate"] == pytest.approx(cohort.loc[75, "e"])
    assert found["se"] == pytest.approx(cohort.loc[75, "e_se"], rel=0.1)


def test_a_forecast_improves_another_table(fits):
    result = fits["lee-carter"]
    future = result.forecast(10, jump_off="actual")
    ages = np.arange(60, 121)
    base = ga.LifeTable(mu=pd.Series(np.exp(-11 + 0.1 * ages), ages))
    table = base.improved(future, base_year=2010).life_table(year=2020, cohort=False)["mu"]
    index = result.params["k[2012]"] + 8 * result.time_series.loc["k", "drift"]
    change = result.age_effects["b"] * (index - result.params["k[2010]"])
    wanted = [change[70], change[80], change[89] * 10 / 21, 0]
    at = np.array([60, 80, 100, 115])
    assert_allclose(np.log(table[at]) + 11 - 0.1 * at, wanted, atol=1e-10)


def test_bands_project_as_their_single_ages_do(women, project):
    start = women["age"] // 5 * 5
    labels = start.astype(str) + "-" + (start + 4).astype(str)
    bands = women.assign(age=labels).groupby(["age", "year"], as_index=False).sum(numeric_only=True)
    single, banded = (
        project(data, "lc").forecast(5).life_expectancy(65) for data in (women, bands)
    )
    assert banded["estimate"].item() == pytest.approx(single["estimate"].item(), rel=0.01)
    with pytest.raises(ga.GlmactError, match="needs single ages"):
        project(bands, "apc")


def test_a_backtest_scores_what_a_refit_forecasts(fits, block, project):
    test = fits["m7"].backtest(["cbd", "LC"], horizon=3, window=8, origins=[2006, 2009], draws=4000)
    assert sorted(test.table.index) == ["cbd", "lee-carter"] and len(test.cells) == 2 * 2 * 3 * 20
    rates = project(block.query("1999 <= year <= 2006"), "cbd").forecast(3).rates
    actual = block.set_index(["age", "year"]).loc[rates.index]
    bias = np.log(rates["mu"] * actual["exposure"] / actual["deaths"])
    scores = test.cells.xs(("cbd", 2006)).droplevel("horizon").loc[rates.index]
    assert_allclose(scores["bias"], bias, atol=0.005)
    spread = np.sqrt(rates["log_se"] ** 2 + 1 / (rates["mu"] * actual["exposure"]))
    assert_allclose(scores["width"], 2 * 1.645 * spread, rtol=0.06)


def test_the_default_beats_lee_carter_on_sweden(external, project):
    data = pd.read_csv(external("nordic_mortality.csv.gz"))
    men = data.query("country == 'Sweden' and sex == 'male' and 55 <= age <= 89")
    table = project(men, "lc").backtest(window=30, origins=[1999], draws=200).table
    assert table.loc["local-trend", "crps"] < 0.85 * table.loc["lee-carter", "crps"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.query("year > 2009"), "Too few years.*have 3"),
        (lambda d: d.query("year % 2 == 0"), "gap in the years"),
        (
            lambda d: d.assign(
                exposure=d["exposure"].mask(d["year"] == 2000, 0),
                deaths=d["deaths"].mask(d["year"] == 2000, 0),
            ),
            "no exposure in 2000",
        ),
        (lambda d: d.assign(year=d["year"] + 0.5), "not a calendar year"),
        (
            lambda d: d.assign(deaths=d["deaths"].mask(d.index == d.index[0], 1e5)),
            "impossible in 1 cell .age 70 in 1997",
        ),
        (lambda d: d.assign(deaths=d["deaths"] * (d["year"] < 2012)), "in 2012 but no deaths"),
        (lambda d: d.assign(year=d["year"].astype(str) + "/"), "year holds text"),
        (lambda d: d.assign(deaths=-d["deaths"]), "deaths is negative"),
        (lambda d: d.query("age < 72"), "Too few ages"),
        (lambda d: d.query("age % 2 == 0"), "more than a year apart"),
    ],
)
def test_bad_data(block, project, change, message):
    with pytest.raises(ga.GlmactError, match=message):
        project(change(block))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.forecast(0), "years must be"),
        (lambda r: r.forecast(5, long_term_rate=1.5), "0.015 for 1.5%"),
        (lambda r: r.forecast(5, jump_off="last"), "jump_off"),
        (lambda r: r.forecast(5, jump_off_years=3), "goes with jump_off"),
        (lambda r: r.forecast(150).simulate(10**6), "limit"),
        (lambda r: r.forecast(5).annuity(60, 0.03), "starts at age 70"),
        (lambda r: r.forecast(5).annuity(70, 0.03, year=1980), "gives rates from 1997"),
        (lambda r: r.backtest(window=15, horizon=5), "Too few years for a back-test"),
        (lambda r: r.backtest(["lee-cater"]), "Did you mean 'lee-carter'"),
        (lambda r: r.model.fit(cohort_order=(1, 1, 0)), "no cohort effects"),
        (lambda r: r.model.fit(period_order=(5, 1, 5)), "Too few values"),
    ],
)
def test_bad_arguments(fits, call, message):
    with pytest.raises(ga.GlmactError, match=message):
        call(fits["lee-carter"])
