"""What a smooth term promises: its shape, its rule beyond the data, and its refusals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmact as ga
from glmact.regression.smooth import fitting

POISSON = ga.families.Poisson()


def fit(terms, data, **options):
    return ga.GLM(f"claims ~ {terms}", data, POISSON, exposure="years").fit(**options)


def findings(result):
    return " ".join(map(str, result.findings))


@pytest.fixture(scope="module")
def rated(book):
    return fit("s(age) + s(bonus, shape='increasing') + s(band, kind='fused') + s(noise)", book)


def test_a_curve_is_recovered_within_its_bands(rated):
    table = rated.smooths["s(age)"].table()
    truth = 0.8 * ((table.index - 50) / 30) ** 2
    truth = truth - np.average(truth, weights=table["volume"])
    assert np.mean((table["lower"] < truth) & (truth < table["upper"])) > 0.9
    assert 3 < rated.smooths["s(age)"].edf < 9


def test_the_terms_add_up_to_the_prediction(rated, book):
    parts = sum(term.effect(book) for term in rated.smooths.values()) + rated.params["Intercept"]
    assert_allclose(rated.predict(book, exposure=1, which="linear"), parts, atol=1e-12)
    assert rated.leverage.sum() == pytest.approx(1 + sum(t.edf for t in rated.smooths.values()))
    assert rated.df_resid == pytest.approx(len(book) - rated.leverage.sum())


def test_an_irrelevant_variable_shrinks_to_nothing(book):
    data = pd.concat([book.assign(noise=value) for value in range(5)])  # exactly no effect
    result = fit("s(age) + s(noise)", data)
    assert result.smooths["s(noise)"].edf == 0 and not result.smooths["s(noise)"].effect(data).any()
    assert "Shrunk to nothing: s(noise)" in findings(result)
    assert result.wald_test_terms().loc["s(noise)", "pvalue"] == 1


def test_the_test_of_a_term_holds_its_level():
    rng = np.random.default_rng(0)
    samples = ({"x": np.arange(60) % 12, "y": rng.normal(size=60)} for _ in range(60))
    pvalues = [ga.GLM("y ~ s(x, k=8)", one).fit().smooths["s(x)"].pvalue for one in samples]
    assert 3 <= np.sum(np.array(pvalues) < 0.2) <= 18


def test_a_shape_holds_everywhere(rated, book):
    assert np.diff(rated.smooths["s(bonus)"].at(np.linspace(0, 200, 2000))).min() > -1e-12
    wrong = fit("s(bonus, shape='decreasing')", book)
    assert np.ptp(wrong.predict(book, exposure=1)) < 1e-9
    assert "do not agree that s(bonus) is decreasing" in findings(wrong)
    undone = fit("s(bonus, shape='increasing') + bonus:zone", book)
    assert "predictions need not be" in findings(undone)


def test_a_shape_holds_beside_random_terms(book):
    formula = "mixed ~ s(age, k=8, shape='increasing') + (1 | fleet)"
    result = ga.HGLM(formula, book, POISSON, exposure="years").fit()
    rises = np.diff(result.smooths["s(age)"].at(np.linspace(18, 84, 500)))
    assert rises.min() > -1e-12 and rises.sum() > 0.3


def test_fusing_finds_the_one_step(rated):
    effects = rated.smooths["fused(band)"].table()["effect"]
    assert np.ptp(effects["A":"D"]) < 1e-12 and np.ptp(effects["E":"H"]) < 1e-12
    assert effects["E"] - effects["D"] == pytest.approx(0.5, abs=0.08)
    with pytest.raises(ga.GlmactError, match="no estimate for level 'Z'"):
        rated.smooths["fused(band)"].at(["Z"])


def test_the_rules_beyond_the_data(rated, book):
    assert_allclose(*np.reshape(rated.smooths["s(age)"].at([0, 120, 18, 84]), (2, 2)))
    assert "constant outside age 18 to 84" in rated.conventions["Beyond the data"]
    curve = fit("s(age, beyond='linear')", book).smooths["s(age)"]
    slopes = np.diff(curve.at([83.999, 84, 90, 120])) / [0.001, 6, 30]
    assert_allclose(slopes, slopes[0], rtol=1e-5)


def test_a_surface_and_curves_by_level_find_their_interactions(book):
    truth = book["u"] * (book["zone"] == "a") + (book["bonus"] - 85) * (book["noise"] - 5) / 200
    data = book.assign(y=np.random.default_rng(2).normal(truth, 0.3))
    result = ga.GLM("y ~ s(age, by=zone) + s(bonus, noise)", data).fit()
    assert np.std(result.fittedvalues - truth) < 0.035
    assert np.isfinite(result.predict(data[:2].assign(zone="new"))).all()


def test_a_table_is_split_where_it_is_told(book):
    term = "s(age, zone, kind='credibility', split={'age': [30, 70], 'zone': ['a']})"
    table = fit(term, book).smooths["credibility(age, zone)"]
    assert table.table().index[0] == ("under 30", "a") and len(table.table()) == 6
    effects = table.at([0, 29.9, 30, 30, 30], ["a", "a", "b", "c", "new"])
    assert effects[0] == effects[1] != effects[2] == effects[3] == effects[4]


def test_df_sets_the_smoothness(book):
    assert fit("s(age, df=3)", book).smooths["s(age)"].edf == pytest.approx(3, abs=0.01)
    assert_allclose(fit("s(age, df=1)", book).fittedvalues, fit("age", book).fittedvalues, 1e-6)


def test_a_level_without_claims_is_at_its_limit(book):
    data = book.assign(claims=book["claims"] * (book["zone"] != "b"))
    with pytest.warns(ga.GlmactWarning, match="always 0"):
        whole = fit("zone + s(age, k=8)", data)
    rest = fit("zone + s(age, k=8)", data[data["zone"] != "b"])
    assert_allclose(whole.predict(data), rest.fittedvalues.reindex(data.index, fill_value=0), 1e-6)


def test_robust_errors_and_a_family_estimate_take_smooth_terms(book):
    plain, robust = (
        fit("s(age) + s(bonus) + band", book, cov_type=c) for c in ("nonrobust", "HC1")
    )
    assert_allclose(robust.get_prediction().se_mean, plain.get_prediction().se_mean, rtol=0.2)
    family = ga.families.NegativeBinomial(alpha=1)
    found, known = (
        ga.GLM(f"mixed ~ {terms}", book, family, exposure="years").fit(estimate="alpha")
        for terms in ("s(age)", "u")
    )
    assert_allclose(found.family_estimate, known.family_estimate, rtol=0.05)


def test_a_function_of_the_users_named_s_comes_first(book):
    def s(x):
        return x**2

    result = ga.GLM("claims ~ s(age)", book, POISSON).fit()
    assert not result.smooths and list(result.params.index) == ["Intercept", "s(age)"]


def test_a_reserve_goes_on_in_a_straight_line_and_says_so():
    triangle, knots = ga.datasets.load_triangle("taylor_ashe"), 8
    formula = "incremental ~ C(origin) + s(dev, k=knots)"
    result = ga.ReserveGLM(formula, triangle, horizon=14, namespace={"knots": knots}).fit()
    steps = np.diff(result.smooths["s(dev)"].at([10, 11, 12, 13]))
    assert steps[0] < 0 and np.ptp(steps) < 1e-12 and "has no data" in findings(result)
    assert result.simulate(4000, seed=1).std() == pytest.approx(result.total["se"], rel=0.06)
    assert result.model.with_triangle(triangle).fit().total.equals(result.total)
    with pytest.raises(ga.GlmactError, match="parametric"):
        result.simulate(10, method="bootstrap")


def test_a_smooth_calendar_effect_is_not_taken_for_the_chain_ladder():
    triangle = ga.datasets.load_triangle("taylor_ashe")
    result = ga.ReserveGLM("incremental ~ C(origin) + C(dev) + s(calendar, df=4)", triangle).fit()
    year = result.one_year(draws=200, seed=1)
    assert 0.5 < year.total["se"] / result.total["se"] < 1.3


def test_the_dual_graduation_keeps_the_shape_of_the_rate():
    men = ga.datasets.load("danish_mortality").query(
        "sex == 'male' and year == 2012 and 30 < age < 99"
    )
    formula = "deaths ~ s(age, shape='increasing')"
    rates = ga.Graduation(formula, men, exposure="exposure", response="exposure").fit().rates["mu"]
    assert rates.is_monotonic_increasing and rates.iloc[-1] > 100 * rates.iloc[0]


def test_each_kind_of_term_is_drawn(book):
    terms = "s(age, by=zone) + s(bonus, noise) + s(band) + s(zone, band, kind='credibility')"
    result = fit(f"{terms} + s(years, log=True)", book[:600])
    for name in result.smooths:
        assert result.plot(name).axes[0].get_title(loc="left").startswith(name)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(zone)", "factor with no order"),
        ("s(age, by=bonus)", r"by=C\(bonus\)"),
        ("s(age):zone", r"s\(x, by=factor\)"),
        ("s(age, bs='cr')", "no option bs"),
        ("s(age, k=1)", "k must be a whole number"),
        ("s(age, shape=increasing)", "a word in quotes"),
        ("s(age, shape='convex')", "Choose from"),
        ("s('age')", "without quotes"),
        ("s(age, bonus, noise)", "at most 2"),
        ("s(age) + s(age, k=5)", "the same variables"),
        ("s(age, df=40)", "df must be below 29"),
        ("s(age, kind='credibility', split={'agee': [30]})", "Did you mean 'age'"),
        ("s(0 * age)", "a single value"),
        ("I(2 * s(age))", "a term of its own"),
    ],
)
def test_a_mistake_is_named(book, terms, message):
    with pytest.raises(ga.GlmactError, match=message):
        fit(terms, book)


def test_what_has_no_smooth_terms_says_so(rated, book):
    with pytest.raises(ga.GlmactError, match="GLM, HGLM, ReserveGLM or Graduation"):
        ga.Credibility("cost ~ s(age) + (1 | fleet)", book)
    with pytest.raises(ga.GlmactError, match="no smooth terms"):
        ga.BonusMalus("claims ~ s(age)", book, policy="fleet")
    with pytest.raises(ga.UndefinedError, match="wald_test_terms"):
        rated.anova()


@pytest.mark.parametrize("scale", [1.0, "pearson"])
def test_a_large_table_solved_by_blocks_gives_the_dense_fit(book, monkeypatch, scale):
    formula = "mixed ~ zone + s(age) + s(fleet, kind='credibility') + s(bonus, shape='increasing')"
    model = ga.GLM(formula, book, POISSON, exposure="years")
    whole = model.fit(scale=scale)
    monkeypatch.setattr(fitting, "_MANY_LEVELS", 0)
    blocks = model.fit(scale=scale)
    assert whole.solved.smoothing.model.blocks is None and blocks.solved.smoothing.model.blocks
    assert_allclose(blocks.fittedvalues, whole.fittedvalues, rtol=1e-7)
    assert_allclose(blocks.wald_test_terms(), whole.wald_test_terms(), rtol=1e-5)


def test_a_reserve_says_when_a_curve_alone_stands_for_the_origins():
    paid = ga.datasets.load_triangle("taylor_ashe")
    for origins, is_cautioned in [("s(origin)", True), ("C(origin)", False)]:
        result = ga.ReserveGLM(f"incremental ~ {origins} + s(dev)", paid).fit()
        assert ("errors are too small" in findings(result)) == is_cautioned
