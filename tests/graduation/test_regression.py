import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import glmact as ga


def fit(data, formula="deaths ~ age", scale=None, **options):
    return ga.Graduation(formula, data, exposure="exposure", **options).fit(scale=scale)


def test_gompertz_matches_r(men, reference):
    expected, result = reference("graduation")["gompertz"], fit(men)
    assert_allclose(result.params, expected["params"], rtol=1e-8)
    assert_allclose(result.bse, expected["bse"], rtol=1e-5)
    assert result.deviance == pytest.approx(expected["deviance"], rel=1e-9)


def test_statistics_are_those_of_statsmodels(thin):
    ours = fit(thin)
    theirs = smf.glm("deaths ~ age", thin, family=sm.families.Poisson(), exposure=thin.exposure)
    theirs = theirs.fit(tol=1e-13)
    names = "params bse fittedvalues resid_response resid_pearson resid_deviance llf aic"
    for name in [*names.split(), "deviance", "pearson_chi2", "df_resid"]:
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-6, err_msg=name)
    band = theirs.get_prediction(thin, exposure=np.ones(len(thin))).summary_frame()
    assert_allclose(ours.rates[["mu", "se", "lower", "upper"]], band, rtol=1e-6)
    assert_allclose(ours.get_prediction().summary_frame(), band, rtol=1e-6)
    assert_allclose(ours.get_prediction([40, 41]).se_mean, band["mean_se"][:2], rtol=1e-6)
    assert_allclose(ours.predict(thin, exposure="exposure"), theirs.fittedvalues, rtol=1e-6)
    assert_allclose(ours.predict(exposure="exposure"), theirs.fittedvalues, rtol=1e-6)


def experience(ages, size):
    rng = np.random.default_rng(ages)
    age = 60 + np.arange(ages)
    exposure = rng.uniform(0.5, 2, ages) * size
    deaths = 1 + rng.poisson(exposure * np.exp(-10 + 0.09 * age))
    return pd.DataFrame({"age": age, "deaths": deaths, "exposure": exposure})


@pytest.mark.parametrize("ratio", [1.0, 1.7])
@pytest.mark.parametrize(
    ("power", "ages", "size"), [(0, 5, 1e3), (0.25, 30, 1e6), (0.5, 12, 1e3), (-0.5, 20, 1e4)]
)
def test_duality(power, ages, size, ratio):
    data = experience(ages, size)
    poisson = fit(data, link=power, variance_ratio=ratio)
    dual = fit(data, link=power, variance_ratio=ratio, response="exposure")
    assert_allclose(dual.params, poisson.params * (1 if power else -1), rtol=1e-6)
    assert_allclose(dual.rates["mu"], poisson.rates["mu"], rtol=1e-7)
    assert dual.regression.deviance == pytest.approx(poisson.regression.deviance, rel=1e-6)
    assert_allclose(dual.resid_deviance, -poisson.resid_deviance, atol=1e-5)
    assert_allclose(dual.resid_pearson, dual.regression.resid_pearson, atol=1e-7)
    deaths, years = poisson.actual_expected(), dual.actual_expected()
    assert_allclose(years["deviation"], -deaths["deviation"] / poisson.rates["mu"], atol=1e-2)
    assert_allclose(years["percent"] * deaths["percent"], 1e4, rtol=1e-6)
    assert_allclose(years["z"], dual.resid_pearson, atol=1e-9)


def test_the_dual_weights_out_and_counts_cells_without_deaths(thin):
    empty = int((thin.deaths == 0).sum())
    with pytest.warns(ga.GlmactWarning, match=f"{empty} cells without deaths weighted out"):
        dual = fit(thin, response="exposure")
    kept = thin[thin.deaths > 0]
    reduced = fit(kept)
    assert (dual.weighted_out, dual.df_resid) == (empty, len(kept) - 2)
    assert_allclose(dual.params, -reduced.params)
    assert len(dual.rates) == len(thin)
    assert len(dual.actual_expected()) == len(kept)
    density = stats.gamma.logpdf(kept.exposure, kept.deaths, scale=1 / reduced.predict())
    assert dual.llf == pytest.approx(density.sum())
    assert "weighted out" in str(dual.summary())


def test_a_spline_that_misses_a_weighted_out_age_says_so(men):
    data = men.assign(deaths=men.deaths.where(men.age > 40, 0))
    with pytest.warns(ga.GlmactWarning) as caught:
        result = fit(data, "deaths ~ bs(age, df=4)", response="exposure")
    assert "no rate for 1 cell" in str(caught[-1].message)
    assert result.rates.index[0] == 41
    assert result.tests()["statistic"].notna().all()


def test_table_6_2_of_renshaw_haberman_and_hatzopoulos():
    """The printed curves go in as an offset, and a balancing cell keeps the intercept at zero."""
    data = pd.DataFrame(
        {
            "age": [60, 65, 70, 75, 80, 85],
            "exposure": [1029, 1029, 941, 607, 323.5, 132.5],
            "deaths": [14, 21, 21, 33, 25, 11.0],
        }
    )

    def table(level, slope, response):
        cells = data.assign(mu=np.exp(level + slope * (data.age - 70) / 50))
        excess = cells.deaths.sum() - cells.mu @ cells.exposure
        cells.loc[6] = [90, 1000, 200 - excess, 0.2]
        return fit(cells, "deaths ~ 1", standard="mu", response=response).actual_expected().head(6)

    deaths, years = table(-3.553, 4.317, "deaths"), table(-3.543, 4.332, "exposure")
    assert_allclose(deaths["expected"], [12.43, 19.14, 26.95, 26.77, 21.97, 13.85], rtol=1e-3)
    assert_allclose(deaths["z"], [0.45, 0.43, -1.14, 1.20, 0.65, -0.77], atol=0.01)
    assert_allclose(deaths["percent"], [112.6, 109.7, 77.9, 123.3, 113.8, 79.4], rtol=1e-3)
    assert_allclose(years["expected"], [1151.1, 1119.6, 725.9, 739.7, 363.4, 103.7], rtol=1e-3)
    assert_allclose(years["sd"], [307.6, 244.3, 158.4, 128.8, 72.7, 31.3], rtol=2e-3)
    assert_allclose(years["z"], [-0.40, -0.37, 1.36, -1.03, -0.55, 0.92], atol=0.01)


@pytest.mark.parametrize("link", [sm.families.links.Logit(), sm.families.links.CLogLog()])
def test_binomial(men, link):
    data = men.assign(exposure=(men.exposure + men.deaths / 2).round())
    ours = fit(data, exposure_type="initial", link=link)
    theirs = smf.glm("deaths + I(exposure - deaths) ~ age", data, family=sm.families.Binomial(link))
    theirs = theirs.fit(tol=1e-13)
    for name in ("params", "bse", "deviance", "pearson_chi2", "llf"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-6, err_msg=name)
    assert_allclose(ours.rates["q"], theirs.fittedvalues, rtol=1e-7)
    assert_allclose(ours.rates["se"], theirs.get_prediction().se_mean, rtol=1e-5)
    assert_allclose(ours.life_table()["q"][:-1], theirs.fittedvalues[:-1], rtol=1e-7)
    assert ours.tests().loc["chi_square", "statistic"] == pytest.approx(theirs.pearson_chi2)


@pytest.mark.parametrize("response", ["deaths", "exposure"])
def test_variance_ratios_are_the_same_as_dividing_the_data(men, response):
    ratio = np.linspace(1.1, 2.2, len(men))
    ours = fit(men, variance_ratio=ratio, response=response)
    divided = men.assign(deaths=men.deaths / ratio, exposure=men.exposure / ratio)
    theirs = fit(divided, response=response)
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-8)
    assert_allclose(ours.actual_expected()["z"], theirs.actual_expected()["z"], rtol=1e-6)
    assert not hasattr(ours, "aic")


def test_moments_of_duplicates(men):
    assert_allclose(fit(men, duplicates=(1.2, 1.8)).bse, fit(men).bse * np.sqrt(1.5))


@pytest.mark.parametrize("response", ["deaths", "exposure"])
def test_moments_of_duplicates_give_the_spread_of_simulated_lives(response):
    """With the first term of (5.5) the variance would be 18 times as large."""
    rng, shape = np.random.default_rng(0), (1000, 700)
    policies, time = rng.geometric(2 / 3, shape), rng.exponential(10, shape)
    deaths, years = (policies * (time < 1)).sum(1), (policies * np.minimum(time, 1)).sum(1)
    data = {"age": [60, 61, 62], "deaths": [deaths.mean()] * 3, "exposure": [years.mean()] * 3}
    result = fit(data, "deaths ~ 1", duplicates=(1.5, 3.0), response=response)
    assert result.bse.iloc[0] * 3**0.5 == pytest.approx(np.log(years / deaths).std(), rel=0.07)


def test_the_printed_5_5_on_request(men):
    dispersion = 1.8 / 1.2**2 - 1 + 1.8 / 1.2 / men.deaths
    family = sm.families.Gamma(sm.families.links.Log())
    theirs = smf.glm("I(exposure / deaths) ~ age", men, family=family, var_weights=1 / dispersion)
    theirs = theirs.fit(scale=1.0, tol=1e-13)
    ours = fit(men, duplicates=(1.2, 1.8, "printed"), response="exposure")
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-6)
    assert_allclose(ours.actual_expected()["z"], theirs.resid_pearson, atol=1e-6)


@pytest.mark.parametrize("response", ["deaths", "exposure"])
def test_a_constant_scale_changes_only_second_moments(men, response):
    plain, scaled = (fit(men, scale=scale, response=response) for scale in (None, "deviance"))
    root = np.sqrt(plain.deviance / 57)
    assert_allclose(scaled.bse, plain.bse * root)
    assert_allclose(scaled.actual_expected()["z"], plain.actual_expected()["z"] / root)
    assert_allclose(scaled.life_table()["e_se"], plain.life_table()["e_se"] * root)
    assert scaled.tests().loc["chi_square", "verdict"] == "not tested"


@pytest.mark.parametrize("response", ["deaths", "exposure"])
def test_every_way_of_giving_a_standard_table_agrees(danish, men, response):
    old = danish.query("sex == 'male' and year == 1990").set_index("age")
    table = old.deaths / old.exposure
    data = men.assign(old=table.to_numpy())
    ratio = data.deaths.sum() / (data.old @ data.exposure)
    results = [
        fit(data, "deaths ~ 1", standard=standard, response=response)
        for standard in (table[::-1], table.to_dict(), "old", data.old, data.old.to_numpy())
    ]
    for result in [*results, fit(data, "deaths ~ offset(log(old))", response=response)]:
        assert_allclose(result.rates["mu"], ratio * table)
        assert_allclose(result.life_table()["mu"], ratio * table)
    with pytest.raises(ga.GlmactError, match="no rate for age 99"):
        results[0].life_table(range(90, 100))
    with pytest.raises(ga.GlmactError, match="do not give at age 99"):
        results[2].life_table(range(90, 100))


def test_covariates_make_sub_tables(danish):
    data = danish.query("year > 2009").sample(frac=1, random_state=1)
    result = fit(data, "deaths ~ sex * age + year")
    assert result.rates.index.names == ["sex", "year", "age"]
    assert result.rates.index.is_monotonic_increasing
    both = fit(data.query("year == 2012"), "deaths ~ sex * age")
    alone = fit(data.query("year == 2012 and sex == 'male'"))
    assert_allclose(both.life_table().loc["male"], alone.life_table(), rtol=1e-7)
    assert_allclose(both.life_table(where={"sex": "male"}), alone.life_table(), rtol=1e-7)
    again = pickle.loads(pickle.dumps(result))
    assert again.life_table(where={"year": 2012}).equals(result.life_table(where={"year": 2012}))


def test_a_select_table_follows_the_duration(men):
    data = pd.concat(men.assign(duration=d, deaths=men.deaths * f) for d, f in enumerate([0.5, 1]))
    result = fit(data, "deaths ~ age + C(duration)")
    select = result.life_table(range(60, 99), where={"duration": [0, 1]})["mu"]
    assert_allclose(select / fit(men).rates["mu"].loc[60:], [0.5] + [1] * 38)


def test_rows_of_one_cell_are_pooled_and_empty_rows_change_nothing(men):
    halves = men.assign(deaths=men.deaths / 2, exposure=men.exposure / 2, weight=1)
    extra = pd.DataFrame({"age": [99, 20], "deaths": [0, 7], "exposure": [0, 1], "weight": [1, 0]})
    result = fit(pd.concat([halves, extra, halves]), weights="weight")
    assert_allclose(result.rates.loc[:98], fit(men).rates)
    assert np.isnan(result.rates.loc[99, "crude"])
    assert_allclose(result.tests()["pvalue"], fit(men).tests()["pvalue"], rtol=1e-6)


def test_rates_in_place_of_deaths_are_warned_of(men):
    with pytest.warns(ga.GlmactWarning, match="counts and not rates"):
        fit(men.assign(deaths=men.deaths / men.exposure))


def test_the_printed_coefficients_give_back_the_rates(men):
    result = fit(men, "deaths ~ age + I(age**2) + I(age**3)")
    lines = str(result.summary()).splitlines()
    rows = [next(line for line in lines if line.startswith(name)) for name in result.params.index]
    printed = [float(row.split()[-6]) for row in rows]
    assert_allclose(np.exp(np.polyval(printed[::-1], men.age)), result.rates["mu"], rtol=1e-6)


def test_an_age_without_deaths_is_fitted_at_zero(thin):
    with pytest.warns(ga.GlmactWarning, match="fitted exactly"):
        result = fit(thin, "deaths ~ C(age)")
    assert_allclose(result.rates["mu"], thin.deaths / thin.exposure, atol=1e-9)
    assert np.isfinite(result.life_table(close="certain").to_numpy()).all()
    assert "no degrees of freedom" in str(result.summary())


@pytest.fixture(scope="module")
def schemes():
    """Simulated."""
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"scheme": np.repeat(np.arange(8), 20), "age": np.tile(np.r_[80:100], 8)})
    mu = np.exp(-10.5 + 0.1 * data.age + rng.normal(0, 0.2, 8)[data.scheme])
    return data.assign(exposure=200.0, deaths=rng.poisson(200 * mu))


@pytest.mark.parametrize("effects", ["normal", "conjugate"])
def test_random_terms_are_those_of_the_hierarchical_model(schemes, effects):
    formula = "deaths ~ age + (1 | scheme)"
    ours = fit(schemes, formula, effects=effects)
    theirs = ga.HGLM(formula, schemes, ga.families.Poisson(), effects=effects, exposure="exposure")
    theirs = theirs.fit()
    assert_allclose(ours.variance_components, theirs.variance_components, rtol=1e-4)
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, rtol=1e-5)
    if effects == "normal":
        dual = fit(schemes, formula, response="exposure")
        assert_allclose(dual.rates["mu"], ours.rates["mu"], rtol=0.01)
    else:
        with pytest.raises(ga.GlmactError, match="normal effects only"):
            fit(schemes, formula, effects=effects, response="exposure")
    for scheme in (3, 99):  # in a table of one open-ended age, e is 1 / mu
        rate = ours.rates_at({"age": [99], "scheme": [scheme]}).iloc[0]
        life = ours.life_expectancy(99, where={"scheme": scheme}).iloc[0]
        assert life["se"] / life["estimate"] == pytest.approx(rate["se"] / rate["mu"])
    assert rate["se"] / rate["mu"] > np.sqrt(ours.variance_components.iloc[0])
    assert "Random terms" in str(ours.summary())


@pytest.mark.parametrize("model", [ga.Graduation, ga.MortalityLaw, ga.Whittaker])
@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("exposure", 0, "exposure is zero in row 30"),
        ("exposure", -1, "negative in row 30"),
        ("deaths", -1, "negative in row 30"),
        ("deaths", np.inf, "infinite in row 30"),
        ("age", -1, "not an age .* row 30"),
    ],
)
def test_bad_cells_are_named(thin, model, column, value, message):
    data = thin.astype(float)
    data.loc[30, column] = value
    with pytest.raises(ga.GlmactError, match=message):
        model("deaths ~ age", data, exposure="exposure")


@pytest.mark.parametrize("model", [ga.Graduation, ga.MortalityLaw, ga.Whittaker])
def test_too_few_ages(thin, model):
    with pytest.raises(ga.GlmactError, match=r"Too few ages.*70, 71, in rows 30, 31"):
        model("deaths ~ age", thin[30:32], exposure="exposure")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"link": "logit"}, "does not suit"),
        ({"link": "lgo"}, "not known"),
        ({"exposure_type": "initial", "link": "log"}, "does not suit"),
        ({"exposure_type": "initial", "response": "exposure"}, "central"),
        ({"variance_ratio": 0.5}, "below 1"),
        ({"variance_ratio": "nothing"}, "no column"),
        ({"duplicates": (1.2, 1.8, "printed")}, "for the dual model"),
        ({"duplicates": (1.2, 0.3)}, "below 1"),
        ({"duplicates": (1.2, 1.3)}, "not a variance"),
        ({"duplicates": (1.2, 2), "variance_ratio": 2}, "either"),
        ({"standard": pd.Series([0.1, 0.2])}, "index must be named"),
        ({"standard": 0.0}, "not positive"),
        ({"formula": "exposure ~ age"}, "deaths on the left"),
        ({"formula": "I(deaths / exposure) ~ age"}, "as counts"),
        ({"formula": "deaths ~ age + offset(log(exposure))"}, "count exposure twice"),
    ],
)
@pytest.mark.filterwarnings("ignore:The offset is the log of the exposure")
def test_bad_arguments(men, options, message):
    with pytest.raises(ga.GlmactError, match=message):
        fit(men, **options)
