import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from statsmodels.tools.numdiff import approx_fprime

import glmact as ga


def model(data, law="gompertz", **options):
    return ga.MortalityLaw("deaths ~ age", data, exposure="exposure", law=law, **options)


FORMS = {
    "gompertz": (lambda p, x: np.exp(p[0] + p[1] * x), [-10.5, 0.1]),
    "makeham": (lambda p, x: p[0] + np.exp(p[1] + p[2] * x), [5e-4, -11, 0.105]),
    "kannisto": (lambda p, x: special.expit(p[0] + p[1] * x), [-11, 0.11]),
    "beard": (lambda p, x: 1 / (p[2] + np.exp(-p[0] - p[1] * x)), [-11, 0.11, 1.5]),
    "perks": (
        lambda p, x: (p[0] + np.exp(p[1] + p[2] * x)) / (1 + p[3] * np.exp(p[1] + p[2] * x)),
        [1e-3, -12, 0.12, 1.2],
    ),
    "GM(2,2)": (
        lambda p, x: p[0] + p[1] * x + np.exp(p[2] + p[3] * x),
        [-3e-3, 1e-4, -12, 0.115],
    ),
    "GM(1,3)": (
        lambda p, x: p[0] + np.exp(p[1] + p[2] * x + p[3] * x**2),
        [1e-3, -14, 0.18, -5e-4],
    ),
    "LGM(1,2)": (lambda p, x: 1 - 1 / (1 + p[0] + np.exp(p[1] + p[2] * x)), [1e-3, -12, 0.12]),
}


def test_makeham_and_gompertz_match_r(men, reference):
    expected = reference("graduation")
    makeham, gompertz = model(men, "makeham").fit(), model(men).fit()
    assert_allclose(makeham.params, [expected["makeham"][k] for k in ("a", "b0", "b1")], rtol=1e-4)
    assert makeham.deviance == pytest.approx(expected["makeham"]["deviance"], rel=1e-8)
    assert_allclose(gompertz.params, expected["gompertz"]["params"], rtol=1e-7)
    assert_allclose(gompertz.bse, expected["gompertz"]["bse"], rtol=1e-5)


@pytest.mark.parametrize("law", FORMS)
@pytest.mark.parametrize("response", ["deaths", "exposure"])
def test_exact_data_give_back_the_law_and_its_information(men, law, response):
    form, truth = FORMS[law]
    age, truth = men.age.to_numpy(), np.array(truth)
    data = men.assign(deaths=men.exposure * form(truth, age))
    result = model(data, law, response=response).fit()
    assert_allclose(result.params, truth, rtol=1e-6)
    slopes = approx_fprime(
        np.ones(len(truth)), lambda u: np.log(form(u * truth, age)), 1e-6, centered=True
    )
    covariance = np.linalg.inv(slopes.T * data.deaths.to_numpy() @ slopes)
    assert_allclose(result.bse, np.sqrt(covariance.diagonal()) * np.abs(truth), rtol=1e-4)
    assert result.predict([101]).iloc[0] == pytest.approx(form(truth, 101), rel=1e-6)


@pytest.mark.parametrize("law", ["makeham", "kannisto", "GM(2,2)", "LGM(1,2)"])
@pytest.mark.parametrize("kind", ["central", "initial"])
def test_another_optimiser_finds_nothing_better(men, law, kind):
    result, form = model(men, law, exposure_type=kind).fit(), FORMS[law][0]
    age, deaths, exposure = men[["age", "deaths", "exposure"]].to_numpy().T

    def residuals(params):
        rate = form(params, age)
        rate = -np.expm1(-rate) if kind == "initial" and "LGM" not in law else rate
        half = special.kl_div(deaths, rate * exposure)
        half += special.kl_div(exposure - deaths, exposure * (1 - rate)) * (kind == "initial")
        return np.sign(deaths - rate * exposure) * np.sqrt(2 * half)

    best = optimize.least_squares(residuals, FORMS[law][1], x_scale="jac", ftol=1e-13, xtol=1e-13)
    assert result.deviance == pytest.approx(2 * best.cost, abs=1e-6)
    assert np.abs((result.params - best.x) / result.bse).max() < 1e-3


@pytest.mark.parametrize("law", ["makeham", "GM(2,2)"])
def test_both_sexes_converge_in_every_fifth_year(danish, law):
    """benchmarks/graduation_checks.py tries every year."""
    parts = danish.query("year % 5 == 0").groupby(["sex", "year"])
    assert parts.ngroups == 16
    for _, part in parts:
        result = model(part, law).fit()
        ratio = part.deaths / result.predict() - part.exposure  # the score of the constant
        assert abs(ratio.sum()) < 1e-6 * part.exposure.sum()
        assert result.fittedvalues.sum() == pytest.approx(part.deaths.sum(), rel=1e-7)


def test_a_long_law_follows_its_ridge(men):
    """Its two parts nearly cancel; scipy's least_squares stops at 39.56635 after 515 steps."""
    result = model(men, "GM(3,4)").fit()
    assert 39.566 < result.deviance < 39.56635
    lines = str(result.summary()).splitlines()
    printed = [float(line.split()[1]) for line in lines if line[:2] in result.params.index]
    mu = np.polyval(printed[2::-1], men.age) + np.exp(np.polyval(printed[:2:-1], men.age))
    assert_allclose(mu, result.rates["mu"], rtol=1e-5)


def test_the_ages_may_be_another_column(men):
    data = men.assign(next=men.age + 1)
    law = ga.MortalityLaw("deaths ~ next", data, exposure="exposure", age="next", age_basis="next")
    assert_allclose(law.fit().life_table(), model(men).fit().life_table(), rtol=1e-6)


def test_the_dual_fits_the_cells_with_deaths(thin):
    with pytest.warns(ga.GlmactWarning, match="weighted out"):
        dual = model(thin, "makeham", response="exposure").fit()
    reduced = model(thin[thin.deaths > 0], "makeham").fit()
    assert_allclose(dual.params, reduced.params, rtol=1e-5)
    assert dual.deviance == pytest.approx(reduced.deviance)


def test_no_levelling_off_is_reported(men):
    with pytest.warns(ga.GlmactWarning, match="least value, 0"):
        beard = model(men, "beard").fit()
    assert_allclose(beard.params, [*model(men).fit().params, 0], rtol=1e-7)


def test_search_ranks_and_agrees_with_single_fits(men):
    table = model(men).search(2, 3, criterion="aic")
    assert len(table) == 6
    assert table["aic"].is_monotonic_increasing
    best = model(men, table.index[0]).fit()
    assert_allclose(table.iloc[0][["aic", "bic"]].tolist(), [best.aic, best.bic])
    deviances = table.pivot(index="r", columns="s", values="deviance")
    assert (np.diff(deviances, axis=0) <= 0).all()
    assert (np.diff(deviances, axis=1) <= 0).all()
    cubic = ga.Graduation("deaths ~ age + I(age**2)", men, exposure="exposure").fit()
    assert deviances.loc[0, 3] == pytest.approx(cubic.deviance)
    assert model(men, "lgm", r=0, s=2).search(0, 2).index.tolist() == ["LGM(0,2)"]
    assert model(men[:4]).search(1, 3).loc["GM(1,3)", "note"] == "too few ages"


def test_a_rate_driven_to_zero_is_no_result(men):
    data = men.assign(deaths=men.deaths.where(men.age > 55, 0))
    with pytest.raises(ga.ConvergenceError, match="fewer parameters"):
        model(data, "makeham").fit()


def test_a_negative_extrapolation_is_refused(men):
    result = pickle.loads(pickle.dumps(model(men, "GM(2,2)").fit()))
    with pytest.raises(ga.GlmactError, match="no positive, finite rate at age 20"):
        result.predict([20, 60])


@pytest.mark.parametrize(
    ("law", "message"),
    [("makham", "Did you mean 'makeham'"), ("gm", "orders"), ("GM(1,1)", "two constants")],
)
def test_bad_laws(men, law, message):
    with pytest.raises(ga.GlmactError, match=message):
        model(men, law)


@pytest.mark.parametrize("terms", ["age + year", "log(age)", "C(age)", "age + offset(year)", "1"])
def test_a_law_takes_age_alone(men, terms):
    with pytest.raises(ga.GlmactError, match="age alone"):
        ga.MortalityLaw(f"deaths ~ {terms}", men, exposure="exposure")
