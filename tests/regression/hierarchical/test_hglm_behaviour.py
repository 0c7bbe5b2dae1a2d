"""The package's behaviour rules, and data at the edge of what the model can fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import glmact as ga
from glmact.families import Binomial, NegativeBinomial, OverdispersedPoisson, Poisson


def counts(data, terms="x + (1 | fleet)", effects="conjugate", **options):
    return ga.HGLM(
        f"claims ~ {terms}", data, Poisson(), exposure="cars", effects=effects, **options
    )


def same(one, other):
    assert_allclose([*one.params, *one.bse], [*other.params, *other.bse], rtol=1e-5)
    assert_allclose(one.variance_components, other.variance_components, rtol=1e-5)
    assert_allclose([one.scale, one.df_resid], [other.scale, other.df_resid], rtol=1e-5)


def test_one_group_needs_a_given_variance(fleets):
    one = fleets[fleets["fleet"] == 0]
    with pytest.raises(ga.GlmactError, match="fleet cannot be estimated from one group"):
        counts(one).fit()
    result = counts(one, "0 + (1 | fleet)").fit(variances=0.5)
    expected = (2 + one["claims"].sum()) / (2 + one["cars"].sum())
    assert result.random_effects["fleet"]["estimate"].item() == pytest.approx(expected)


def test_one_period_a_group(fleets):
    first = fleets[fleets["year"] == 0]
    with pytest.raises(ga.GlmactError, match=r"more than 1 observation.*residual dispersion"):
        ga.HGLM("ratio ~ (1 | fleet)", first).fit()
    with pytest.raises(ga.GlmactError, match="binary outcome"):
        ga.HGLM("I(1.0 * (x > 0)) ~ (1 | fleet)", first, Binomial()).fit()
    known = ga.HGLM("ratio ~ (1 | fleet)", first).fit(scale=0.1)
    assert known.variance_components.item() == pytest.approx(first["ratio"].var() - 0.1)
    plain = sm.NegativeBinomial(
        first["claims"], sm.add_constant(first["x"]), exposure=first["cars"]
    )
    alpha = plain.fit(disp=0, gtol=1e-8, maxiter=200).params["alpha"]
    assert counts(first).fit().variance_components.item() == pytest.approx(alpha, rel=1e-4)


@pytest.mark.parametrize("effects", ["normal", "conjugate"])
@pytest.mark.parametrize(
    ("family", "method"), [(None, None), (Poisson(), None), (Poisson(), "eql"), (Binomial(), None)]
)
def test_negative_between_variance_is_zero_in_plain_words(family, method, effects):
    data = pd.DataFrame(
        {"risk": np.repeat(list("abcde"), 3), "y": [1, 5, 9, 2, 5, 9, 9, 4, 1] + [3, 4, 8] * 2}
    )
    options = {"weights": np.full(15, 20.0)}
    data["y"] /= 20
    result = ga.HGLM("y ~ (1 | risk)", data, family, effects=effects, **options).fit(method=method)
    assert result.variance_components.item() == 0
    assert not result.random_effects["risk"]["credibility"].any()
    plain = ga.GLM("y ~ 1", data, family, **options).fit()
    assert_allclose([*result.params, *result.bse], [*plain.params, *plain.bse], rtol=1e-4)
    assert "variance of risk is estimated at zero" in " ".join(map(str, result.findings))
    assert result.variance_test("risk").tolist() == [0, 1]
    assert "effects" in result.plot_kinds


def test_perfect_correlation_is_reported():
    rng, risk, t = np.random.default_rng(0), np.repeat(np.arange(8), 4), np.tile([0, 1, 2, 3], 8)
    noise = np.tile([1, -1, -1, 1], 8) * rng.normal(size=32)[risk]  # no trend within a risk
    data = pd.DataFrame({"risk": risk, "t": t, "y": rng.normal(0, 3, 8)[risk] * (1 + t) + noise})
    result = ga.HGLM("y ~ t + (t | risk)", data).fit()
    assert np.linalg.matrix_rank(result.cov_re["risk"]) == 1
    assert "perfectly correlated" in result.findings[0].text


def test_zero_weights_change_nothing(fleets):
    idle = pd.DataFrame({"fleet": [0, 77], "x": 0.0, "ratio": 1e9, "cars": 0.0}, index=[100, 101])
    formula = "ratio ~ x + (1 | fleet)"
    result = ga.HGLM(formula, pd.concat([fleets, idle]), weights="cars").fit()
    same(result, plain := ga.HGLM(formula, fleets, weights="cars").fit())
    assert len(result.random_effects["fleet"]) == 12
    effect = plain.random_effects["fleet"].loc[0, "estimate"]
    assert_allclose(result.fittedvalues[-2:], plain.params["Intercept"] + np.array([effect, 0]))


def test_child_labels_reused_across_parents_are_different_groups(fleets):
    reused = counts(fleets.assign(fleet=fleets["fleet"] % 4), "(1 | region/fleet)").fit()
    same(reused, distinct := counts(fleets, "(1 | region) + (1 | fleet)").fit())
    assert len(reused.random_effects["region:fleet"]) == 12
    new = pd.DataFrame({"region": [2, 2], "fleet": [1, 50], "cars": 1.0})
    assert_allclose(reused.predict(new), distinct.predict(new.assign(fleet=[9, 50])), rtol=1e-6)


def test_order_labels_and_units_do_not_matter(fleets):
    formula = "cost ~ year + (year | fleet)"
    result = ga.HGLM(formula, fleets).fit()
    moved = fleets.assign(
        fleet="f" + (50 - fleets["fleet"]).astype(str), year=fleets["year"] + 2020
    )
    moved = moved.assign(cost=moved["cost"] * 1e6).sample(frac=1, random_state=1)
    before = moved.copy()
    other = ga.HGLM(formula, moved).fit()
    assert_allclose(other.fittedvalues.sort_index() / 1e6, result.fittedvalues, rtol=1e-5)
    pd.testing.assert_frame_equal(moved, before)


@pytest.mark.parametrize("method", [None, "eql"])
def test_aliased_columns_and_levels_without_claims(fleets, method):
    with pytest.warns(ga.GlmactWarning, match="Aliased and left out: I"):
        aliased = counts(fleets, "x + I(2 * x) + (1 | fleet)").fit(method=method)
    same(aliased, counts(fleets).fit(method=method))
    data = fleets.assign(claims=fleets["claims"].where(fleets["region"] < 2, 0))
    with pytest.warns(ga.GlmactWarning, match=r"always 0 for C\(region\) = 2"):
        limit = counts(data, "C(region) + (1 | fleet)").fit(method=method)
    same(limit, counts(data[data["region"] < 2], "C(region) + (1 | fleet)").fit(method=method))
    assert not limit.predict(data[data["region"] == 2]).any()
    assert not limit.random_effects["fleet"].loc[8:, "credibility"].any()


def test_missing_values_are_counted_in_either_formula(fleets):
    data = fleets.assign(x=fleets["x"].mask(fleets.index == 3))
    with pytest.warns(ga.GlmactWarning, match="1 row dropped"):
        result = ga.HGLM("ratio ~ (1 | fleet)", data, dispersion_formula="~ x").fit()
    assert result.nobs == 59
    assert result.predict({"fleet": 0}).item() == pytest.approx(result.fittedvalues[0])


def test_prediction_and_pickling(fleets):
    result = pickle.loads(pickle.dumps(counts(fleets, "C(year) + (1 | fleet)").fit()))
    assert_allclose(result.predict(fleets), result.fittedvalues)
    assert_allclose(result.predict(random=False), result.prior_means)
    new = pd.DataFrame({"year": 0, "fleet": [3, 99], "cars": 2.0})
    collective = 2 * np.exp(result.params["Intercept"])
    effect = result.random_effects["fleet"].loc[3, "estimate"]
    assert_allclose(result.predict(new), [collective * effect, collective])
    variance = result.bse["Intercept"] ** 2 + result.variance_components["fleet"]
    assert result.get_prediction(new).se_mean[1] == pytest.approx(collective * np.sqrt(variance))
    with pytest.raises(ga.GlmactError, match="no estimate for level 7"):
        result.predict(new.assign(year=7))
    with pytest.warns(ga.GlmactWarning, match="No fleet is recognised"):
        result.predict(new.astype({"fleet": str}))


def test_quasi_likelihood_warns_on_sparse_counts_and_takes_negative_ones(fleets):
    sparse = fleets.assign(claims=fleets["claims"].where(fleets["fleet"] > 5, 0))
    model = ga.HGLM("claims ~ (1 | fleet)", sparse, OverdispersedPoisson())
    assert model.fit().method == "moments"
    with pytest.warns(ga.GlmactWarning, match="biased"):
        model.fit(scale="deviance")
    data = fleets.assign(claims=fleets["claims"].mask(fleets.index == 57, -1))
    result = ga.HGLM("claims ~ (1 | fleet)", data, OverdispersedPoisson()).fit()
    assert result.scale == pytest.approx(result.pearson_chi2 / result.df_resid)
    assert "Pearson" in result.conventions["Scale"]
    assert result.variance_test("fleet")["pvalue"] < 0.001
    assert not any(hasattr(result, name) for name in ("llf", "aic", "hlik", "null_deviance"))


@pytest.mark.parametrize(
    ("formula", "model", "fit", "message"),
    [
        ("ratio ~ x", {}, {}, "no random term"),
        ("ratio ~ C(fleet) + (1 | fleet)", {}, {}, "fixed terms already give"),
        ("ratio ~ (1 | fleet) + (1 | I(fleet + 1))", {}, {}, "same groups"),
        ("ratio ~ (1 | fleet) + (x | fleet)", {}, {}, "Two random terms hold"),
        ("ratio ~ (x + I(2 * x) | fleet)", {}, {}, "combination of the others"),
        ("I(0 * x + 3) ~ (1 | fleet)", {}, {}, "fit the data exactly"),
        ("region ~ (1 | fleet)", {}, {}, "not vary within the groups"),
        ("ratio ~ (1 | fleet)", {"effects": "gamma"}, {}, "effects='gamma' is not known"),
        ("ratio ~ (1 | fleet)", {"centre": "collective"}, {}, "centre is for beta"),
        ("ratio ~ (1 | fleet)", {"dispersion_formula": "~ 0 + x"}, {}, "needs an intercept"),
        ("ratio ~ (1 | fleet)", {"dispersion_formula": "~ x"}, {"scale": 1}, "cannot be fixed"),
        ("ratio ~ (1 | fleet)", {}, {"variances": {"flet": 1}}, "Did you mean 'fleet'"),
        ("ratio ~ (1 | fleet)", {}, {"variances": -1}, "at least 0"),
        ("ratio ~ (x | fleet)", {}, {"variances": [[1, 2], [2, 1]]}, "semi-definite 2 by 2"),
        ("ratio ~ (1 | fleet)", {}, {"maxiter": 1}, "did not converge"),
        ("claims ~ (x | fleet)", {"family": Poisson(), "effects": "conjugate"}, {}, "intercepts"),
        ("claims ~ (x | fleet)", {"family": Poisson()}, {"method": "marginal"}, "one effect a"),
        (
            "claims ~ (1 | fleet)",
            {"family": OverdispersedPoisson()},
            {"method": "laplace"},
            "no likelihood",
        ),
        (
            "claims ~ (1 | fleet)",
            {"family": NegativeBinomial(alpha=1), "effects": "conjugate"},
            {},
            "no conjugate",
        ),
    ],
)
def test_refusals_name_the_cause(fleets, formula, model, fit, message):
    with pytest.raises(ga.GlmactError, match=message):
        ga.HGLM(formula, fleets, **model).fit(**fit)


def test_summary_and_report(fleets, tmp_path):
    result = counts(fleets, "C(year) + (1 | region/fleet)", "normal").fit()
    text = result.summary().as_text()
    assert all(
        part in text for part in ("Laplace", "Random effects of region:fleet", "h-likelihood")
    )
    assert {"qq", "effects", "effects_qq region:fleet"} <= set(result.plot_kinds)
    page = result.report(tmp_path / "fit.html").read_text("utf-8")
    assert "Tests of zero variance" in page


def test_inverse_gamma_premiums_balance_beside_one_costly_group():
    data = {"group": np.repeat(np.arange(10), 3), "cost": [*[1.0, 2.0, 3.0] * 9, 50, 100, 150]}
    family = ga.families.Gamma(ga.families.links.Log())
    model = ga.HGLM("cost ~ (1 | group)", data, family, effects="conjugate")
    for method in (None, "eql"):
        result = model.fit(method=method, variances=0.3, scale=1.0)
        assert result.fittedvalues.sum() == pytest.approx(354)
