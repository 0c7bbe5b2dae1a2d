"""Severity against scipy's distributions and optimiser, closed forms and simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from statsmodels.duration.survfunc import SurvfuncRight
from statsmodels.tools.numdiff import approx_hess3

import glmact as ga
from glmact import aggregate
from glmact.severity.whole.checks import product_limit
from glmact.severity.whole.laws import log_upper_gamma

FIRES = ga.datasets.load("danish_fire")
TERMS = {"deductible": "excess", "policy_limit": "cap"}
#: Each law in scipy, with its shapes in the order of ``params``, and their true values.
SCIPY = {
    "lognormal": (stats.lognorm, [1.2]),
    "gamma": (stats.gamma, [1.7]),
    "weibull": (stats.weibull_min, [0.8]),
    "pareto": (stats.lomax, [2.6]),
    "loglogistic": (lambda c, scale: stats.burr12(c, 1, scale=scale), [2.2]),
    "burr": (lambda alpha, c, scale: stats.burr12(c, alpha, scale=scale), [1.5, 1.8]),
}


def observed(losses, rng, **columns):
    """Put simulated ground-up losses through mixed deductibles and limits."""
    size = len(losses)
    excess = rng.choice([0, 200, 800], size)
    cap = rng.choice([4000, 15_000, np.inf], size)
    table = pd.DataFrame({"loss": np.minimum(losses, cap), "excess": excess, "cap": cap, **columns})
    return table[losses > excess]


def claims_of(law, size=1200, seed=0):
    rng = np.random.default_rng(seed)
    family, shapes = SCIPY[law]
    zone = rng.choice(["A", "B"], size)
    losses = family(*shapes, scale=1000 * np.exp(0.4 * (zone == "B"))).rvs(random_state=rng)
    return observed(losses, rng, zone=zone)


def loglik(law, claims):
    capped = claims["loss"] == claims["cap"]
    each = np.where(capped, law.logsf(claims["loss"]), law.logpdf(claims["loss"]))
    return np.sum(each - law.logsf(claims["excess"]))


def said(result):
    return " ".join(finding.text for finding in result.findings)


@pytest.mark.parametrize("law", SCIPY)
def test_the_fit_is_the_peak_of_scipys_likelihood_with_its_curvature(law):
    claims = claims_of(law)
    fit = ga.Severity("loss ~ zone", claims, law=law, **TERMS).fit()

    def height(p):
        return loglik(
            SCIPY[law][0](*p[2:], scale=np.exp(p[0] + p[1] * (claims["zone"] == "B"))), claims
        )

    point = fit.params.to_numpy()
    covariance = np.linalg.inv(-approx_hess3(point, height, 1e-4))
    score = [
        (height(point + step) - height(point - step)) / 2e-5 for step in 1e-5 * np.eye(len(point))
    ]
    assert fit.llf == pytest.approx(height(point), abs=1e-5)
    assert np.abs(covariance @ score).max() < 1e-5
    assert_allclose(fit.bse, np.sqrt(np.diag(covariance)), rtol=1e-3)
    assert np.all(np.abs(fit.params - [np.log(1000), 0.4, *SCIPY[law][1]]) < 3.5 * fit.bse)


@pytest.mark.parametrize("law", SCIPY)
def test_the_fitted_distribution_is_scipys(law):
    fit = ga.Severity("loss ~ zone", claims_of(law), law=law, **TERMS).fit()
    ours = fit.distribution({"zone": "B"})
    theirs = SCIPY[law][0](*fit.params[2:], scale=np.exp(fit.params[:2].sum()))
    amounts = [-1, 30, 1000, 20_000, np.inf]
    for name in ("sf", "cdf"):
        assert_allclose(getattr(ours, name)(amounts), getattr(theirs, name)(amounts), rtol=1e-9)
    assert_allclose(ours.pdf(amounts[:-1]), theirs.pdf(amounts[:-1]), rtol=1e-9)
    assert_allclose(ours.ppf([0, 0.001, 0.5, 0.999, 1]), theirs.ppf([0, 0.001, 0.5, 0.999, 1]))
    assert_allclose([ours.mean(), ours.var()], theirs.stats("mv"), rtol=1e-8)
    assert ours.limited_mean(3000) == pytest.approx(integrate.quad(theirs.sf, 0, 3000)[0], rel=1e-8)
    excess = theirs.mean() - integrate.quad(theirs.sf, 0, 5000)[0]
    assert ours.layer_mean(5000, np.inf) == pytest.approx(excess, rel=1e-6)
    assert fit.predict({"zone": "B"}).item() == pytest.approx(theirs.mean())
    assert stats.kstest(ours.rvs(2000, seed=1), theirs.cdf).pvalue > 0.01


def test_without_policy_terms_a_lognormal_fit_is_least_squares():
    data = FIRES.assign(year=pd.to_datetime(FIRES["date"]).dt.year)
    fit = ga.Severity("loss ~ year", data).fit()
    line = stats.linregress(data["year"], np.log(data["loss"]))
    assert_allclose(fit.params[:2], [line.intercept, line.slope], rtol=1e-6)
    assert fit.bse["year"] == pytest.approx(line.stderr * np.sqrt(1 - 2 / len(data)), rel=1e-5)


def test_the_gamma_tail_does_not_underflow():
    x = np.array([500.0, 900.0, 1e5])
    assert_allclose(log_upper_gamma(3.0, x), -x + np.log(1 + x + x**2 / 2), rtol=1e-13)


def test_a_mixed_exponential_finds_its_components():
    rng = np.random.default_rng(1)
    claims = observed(rng.exponential(rng.choice([400, 5000], 2500, p=[0.7, 0.3])), rng)
    fit = ga.Severity("loss ~ 1", claims, law="mixed exponential", **TERMS).fit()
    assert list(fit.params.index) == ["Intercept", "ratio_2", "weight_2"]

    def height(p):
        means = np.exp(p[0]) * np.array([[1], [p[1]]])
        weights = np.array([1 - p[2], p[2]])
        exact = (claims["loss"] < claims["cap"]).to_numpy()
        seen = weights @ (np.exp(-claims["loss"].to_numpy() / means) / means**exact)
        return np.log(seen / (weights @ np.exp(-claims["excess"].to_numpy() / means))).sum()

    best = optimize.minimize(lambda p: -height(p), [6, 12.5, 0.3], method="Nelder-Mead", tol=1e-8)
    assert_allclose(fit.params, best.x, rtol=1e-5)
    assert_allclose(fit.cov_params(), np.linalg.inv(-approx_hess3(best.x, height, 1e-4)), rtol=5e-3)
    law = fit.distribution()
    assert law.mean() == pytest.approx(
        np.exp(best.x[0]) * (1 + best.x[2] * (best.x[1] - 1)), rel=1e-5
    )
    assert_allclose(law.sf(law.isf([0.9, 0.1, 1e-9])), [0.9, 0.1, 1e-9])


def test_a_splice_has_the_pareto_tail_and_the_observed_share_above_it():
    fit = ga.Severity("loss ~ 1", FIRES, law="spliced", deductible=1, threshold=10).fit()
    # McNeil (1997): 109 exceedances, shape 0.497 and scale 6.98.
    assert fit.params["tail shape"] == pytest.approx(0.497, abs=5e-4)
    assert np.exp(fit.params["tail Intercept"]) == pytest.approx(6.98, abs=5e-3)
    law = fit.reported()
    assert law.sf(10) == pytest.approx(109 / len(FIRES), rel=1e-6)
    assert integrate.quad(law.pdf, 1, 10)[0] + law.sf(10) == pytest.approx(1)
    assert law.logpdf(FIRES["loss"]).sum() == pytest.approx(fit.llf)
    assert_allclose(law.cdf(law.ppf([0.2, 0.9, 0.99])), [0.2, 0.9, 0.99])
    mean = 1 + integrate.quad(law.sf, 1, 10)[0] + integrate.quad(law.sf, 10, np.inf)[0]
    assert law.mean() == pytest.approx(mean, rel=1e-7)
    assert fit.predict({}).item() == pytest.approx(fit.distribution().mean(), rel=1e-7)


def test_a_splice_takes_deductibles_above_its_threshold_and_says_when_the_tail_varies():
    rng = np.random.default_rng(2)
    big = rng.random(5000) < 0.5
    claims = observed(rng.lognormal(5.5 + 1.2 * big, 1.0), rng, big=big)
    common = ga.Severity("loss ~ big", claims, threshold=600, **TERMS).fit()
    assert "tail_terms=True" in said(common)
    own = ga.Severity("loss ~ big", claims, threshold=600, tail_terms=True, **TERMS).fit()
    assert "tail_terms" not in said(own)
    for flag in (False, True):
        cost = own.layer_interval(600, 3000, {"big": flag}, alpha=0.01)
        truth = integrate.quad(stats.lognorm(1, scale=np.exp(5.5 + 1.2 * flag)).sf, 600, 3600)[0]
        assert cost["lower"] < truth < cost["upper"]


def test_rating_tables_match_the_lognormal_formula_and_its_delta_method():
    fit = ga.Severity("loss ~ 1", claims_of("lognormal"), **TERMS).fit()

    def limited(p, limit):
        z = (np.log(limit) - p[0]) / p[1]
        return np.exp(p[0] + p[1] ** 2 / 2) * stats.norm.cdf(z - p[1]) + limit * stats.norm.sf(z)

    for table, formula in (
        (fit.limited_mean(5000), lambda p: limited(p, 5000)),
        (fit.increased_limit_factors(5e4, base=5000), lambda p: limited(p, 5e4) / limited(p, 5000)),
        (fit.deductible_credits(500), lambda p: limited(p, 500) / np.exp(p[0] + p[1] ** 2 / 2)),
        (
            fit.deductible_credits(500, base=200, policy_limit=5000),
            lambda p: (limited(p, 500) - limited(p, 200)) / (limited(p, 5000) - limited(p, 200)),
        ),
    ):
        point = fit.params.to_numpy()
        slope = optimize.approx_fprime(point, formula, 1e-7)
        row = table.iloc[0]
        assert row["estimate"] == pytest.approx(formula(point), rel=1e-8)
        assert row["se"] == pytest.approx(np.sqrt(slope @ fit.cov_params() @ slope), rel=1e-4)
        assert row["upper"] - row["lower"] == pytest.approx(3.92 * row["se"], rel=0.01)
    assert fit.increased_limit_factors(5000, base=5000).iloc[0].tolist() == [1, 0, 1, 1]


@pytest.mark.parametrize("sizes", [4, 1500])
def test_payments_mix_the_claims_policies_and_grow_with_trend(sizes):
    rng = np.random.default_rng(3)
    year = rng.integers(2018, 2024, 2000)
    size = rng.choice(np.linspace(1, 2, sizes), 2000)
    claims = observed(
        rng.lognormal(6.5 + 0.08 * (year - 2018) + size / 2, 1.3), rng, year=year, size=size
    )
    fit = ga.Severity("loss ~ year + size", claims, **TERMS).fit()
    law = fit.payments({"year": 2026})
    then, now = (
        stats.lognorm(fit.params["sigma"], scale=fit.predict(rows, which="scale"))
        for rows in (claims, claims.assign(year=2026))
    )
    excess, cap = claims["excess"], claims["cap"]

    def above(paid):
        return np.mean(now.sf(paid + excess) * (paid < cap - excess) / then.sf(excess))

    assert law.growth == pytest.approx(above(0), rel=1e-9) and law.growth > 1
    for paid in (100, 3500, 3900, 20_000):
        assert law.growth * law.sf(paid) == pytest.approx(above(paid), rel=1e-4)
    draws = law.rvs(50_000, seed=1)
    assert abs(draws.mean() - law.mean()) < 4 * law.std() / np.sqrt(50_000)
    assert law.ppf(0.6) == pytest.approx(np.quantile(draws, 0.6), rel=0.03)
    assert law.above(5000).sf(9000) == pytest.approx(above(9000) / above(5000), rel=1e-4)


def test_a_fit_goes_into_compound_and_ruin():
    fit = ga.Severity("loss ~ 1", claims_of("gamma"), law="gamma", **TERMS).fit()
    frozen = stats.gamma(fit.params["shape"], scale=np.exp(fit.params["Intercept"]))
    ours, theirs = (aggregate.compound(stats.poisson(4), law, 20.0) for law in (fit, frozen))
    assert ours.quantile(0.995) == theirs.quantile(0.995)
    ruin = [
        aggregate.Ruin(4, law, surplus=1e4, loading=0.2).ruin_probability() for law in (fit, frozen)
    ]
    assert ruin[0] == pytest.approx(ruin[1], rel=1e-8)


def test_the_comparison_ranks_the_true_law_first_and_explains_failures():
    claims = claims_of("weibull", 2000)
    ranked = ga.Severity("loss ~ zone", claims, **TERMS).compare(["lognormal", "pareto", "weibull"])
    assert ranked.best.law == ranked.table.index[0] == "weibull"
    assert ranked.table["aic"].is_monotonic_increasing
    fires = ga.Severity("loss ~ 1", FIRES, deductible=1).compare(["gamma", "log-logistic"])
    assert list(fires.fits) == ["loglogistic"] and fires.table.loc["gamma"].isna().all()
    assert "do not identify the gamma law" in said(fires) and "shape falls" in said(fires)


def test_a_wrong_law_is_a_finding_and_the_right_one_is_not():
    claims = claims_of("pareto", 4000)
    assert "too light" in said(ga.Severity("loss ~ zone", claims, law="gamma", **TERMS).fit())
    right = ga.Severity("loss ~ zone", claims, law="pareto", **TERMS).fit()
    assert not right.findings
    assert right.resid.sum() == pytest.approx((claims["loss"] < claims["cap"]).sum())


def test_the_product_limit_is_statsmodels_and_every_plot_draws():
    claims = claims_of("lognormal", 300)
    loss, excess = claims["loss"].to_numpy(), claims["excess"].to_numpy()
    exact = loss < claims["cap"].to_numpy()
    _, at_risk, events = product_limit(loss, excess, exact, np.ones(len(loss)))
    assert_allclose(
        np.cumprod(1 - events / at_risk), SurvfuncRight(loss, exact, entry=excess).surv_prob
    )
    assert len(ga.Severity("loss ~ zone", claims, **TERMS).fit().plot().axes) == 4


def test_a_pure_power_is_fitted_at_its_limit():
    losses = (
        1e6 * (1 - (np.arange(200) + 0.5) / 200) ** (-1 / 1.5) * np.linspace(1, 1.3, 200) ** 0.2
    )
    losses[-3:] *= 5
    with pytest.warns(ga.GlmactWarning, match="pure power"):
        fit = ga.Severity("loss ~ 1", {"loss": losses}, law="pareto", deductible=1e6).fit()
    alpha = 200 / np.log(losses / 1e6).sum()
    assert fit.params.to_dict() == pytest.approx({"alpha": alpha})
    assert fit.reported().sf(4e6) == pytest.approx(4**-alpha)
    drawn = [law.tail_index for law in fit.reported().resample(64, seed=1)]
    assert np.std(drawn) == pytest.approx(alpha / np.sqrt(200), rel=0.1)
    for call in (fit.distribution, fit.predict, lambda: fit.payments(deductible=5e5)):
        with pytest.raises(ga.UndefinedError, match="do not identify the scale"):
            call()
    with pytest.raises(ga.ConvergenceError, match=r"lognormal law.*sigma grows"):
        ga.Severity("loss ~ 1", {"loss": losses}, deductible=1e6).fit()


def test_draws_on_a_curved_ridge_keep_to_the_delta_method():
    fit = ga.Severity("loss ~ 1", FIRES.query("loss > 2"), deductible=2).fit()
    assert "barely identify" in said(fit) and "extrapolations" in said(fit)
    # Well within the data, the error of a chance is near to the binomial one.
    chance = fit.reported().sf(5)
    drawn = [law.sf(5) for law in fit.reported().resample(48, seed=1)]
    assert np.std(drawn) == pytest.approx(np.sqrt(chance * (1 - chance) / fit.nobs), rel=0.35)


def test_infinite_means_are_said():
    losses = stats.lomax(0.7, scale=100).rvs(500, random_state=1)
    with pytest.warns(ga.GlmactWarning, match="mean is infinite"):
        fit = ga.Severity("loss ~ 1", {"loss": losses}, law="pareto").fit()
    assert fit.distribution().mean() == np.inf and np.isfinite(fit.limited_mean(1e4)).all().all()
    with pytest.raises(ga.GlmactError, match="mean is infinite"):
        fit.deductible_credits(50)
    barely = stats.lomax(1.15).ppf((np.arange(100) + 0.5) / 100)
    near = ga.Severity("loss ~ 1", {"loss": barely}, law="pareto").fit()
    with pytest.warns(ga.GlmactWarning, match="no upper end"):
        assert near.limited_mean(np.inf)["upper"].item() == np.inf


def test_refusals():
    claims = claims_of("lognormal", 200)
    capped = claims.assign(zone=np.where(claims["loss"] == claims["cap"], "C", claims["zone"]))
    for data, options, message in (
        (claims.assign(loss=claims["loss"] - claims["excess"]), {}, "below its deductible in rows"),
        (claims.assign(loss=claims["loss"] + 1), {}, "above its policy limit"),
        (claims.assign(cap=100), {}, "not above the deductible"),
        (claims.assign(excess=np.nan), {}, "deductible is missing"),
        (claims.assign(loss=2000), {}, "tied at 1 value"),
        (claims[:4], {}, "Too few claims"),
        (capped, {}, r"zone\[T.C\].*no loss below its policy limit"),
        (claims, {"law": "lognormel"}, "Did you mean 'lognormal'"),
        (claims, {"threshold": 1e5}, "Too few exceedances"),
        (claims, {"components": 2}, "belongs to"),
        (claims, {"law": "mixed_exponential", "components": 6}, "so many components"),
    ):
        with pytest.raises(ga.GlmactError, match=message):
            ga.Severity("loss ~ zone", data, **TERMS, **options).fit()
    model = ga.Severity("loss ~ zone", claims, **TERMS)
    for call, message in (
        (lambda: ga.Severity("np.log(loss) ~ 1", claims), "not its log"),
        (lambda: model.fit(maxiter=1), "did not converge"),
        (lambda: model.fit().distribution(), "which risk"),
        (lambda: model.fit().distribution({"zone": "Z"}), "'Z'"),
        (lambda: model.fit().payments({"year": 2030}), "does not use 'year'"),
    ):
        with pytest.raises(ga.GlmactError, match=message):
            call()


@pytest.mark.parametrize(
    "fit",
    [
        lambda data: ga.Severity("loss ~ 1", data, law="pareto", deductible=1).fit(),
        lambda data: ga.SimplePareto("loss ~ 1", data, threshold=10).fit(),
        lambda data: ga.GEV("loss ~ 1", data, block=data["date"].astype(str).str[:7]).fit(),
        lambda data: ga.MBBEFD.fit(data["loss"] / 31),
    ],
)
def test_a_limit_that_was_not_declared_is_a_warning(fit):
    with pytest.warns(ga.GlmactWarning, match="occurs 1. times"):
        fit(FIRES.assign(loss=FIRES["loss"].clip(upper=30)))


def test_the_wisconsin_property_fund(external):
    claims = pd.read_csv(external("lgpif_claims.csv.gz")).query("claim_cost > deductible")
    fit = ga.Severity("claim_cost ~ year", claims, law="pareto", deductible="deductible").fit()
    loss, floor, year = claims[["claim_cost", "deductible", "year"]].to_numpy().T

    def depth(p):
        scale = np.exp(p[0] + p[1] * (year - 2008))
        return -np.sum(
            stats.lomax.logpdf(loss, p[2], 0, scale) - stats.lomax.logsf(floor, p[2], 0, scale)
        )

    best = optimize.minimize(depth, [7, 0, 1], method="Nelder-Mead", tol=1e-6)
    assert fit.llf == pytest.approx(-best.fun, abs=1e-4)
    assert_allclose(fit.params[1:], best.x[1:], rtol=1e-3)


def test_many_claims_start_from_a_sample_and_end_at_the_same_peak():
    logs = np.random.default_rng(5).normal(7, 1.5, 80_000)
    fit = ga.Severity("loss ~ 1", {"loss": np.exp(logs)}).fit()
    assert_allclose(fit.params, [logs.mean(), logs.std()], rtol=1e-7)


def test_capped_losses_that_were_rounded_are_censored_or_said():
    claims = claims_of("lognormal")
    fit = ga.Severity("loss ~ 1", claims, **TERMS).fit()
    assert "less than 0.1% below" not in said(fit)
    indexed = claims[["loss", "excess", "cap"]] * 1.0371234
    single = ga.Severity("loss ~ 1", indexed.astype({"loss": "float32"}), **TERMS).fit()
    assert single.params["sigma"] == pytest.approx(fit.params["sigma"], rel=1e-5)
    capped = (claims["loss"] == claims["cap"]).sum()
    whole = indexed.assign(loss=np.floor(indexed["loss"])).query("loss > excess")
    with pytest.warns(ga.GlmactWarning, match=f"{capped} losses are less than 0.1% below"):
        ga.Severity("loss ~ 1", whole, **TERMS).fit()
    assert "new policy limits of 50,000" in fit.payments(policy_limit=5e4).label


def test_a_claims_law_has_scipys_other_methods():
    fit = ga.Severity("loss ~ 1", claims_of("lognormal"), **TERMS).fit()
    law = fit.distribution()
    peer = stats.lognorm(fit.params["sigma"], scale=np.exp(fit.params["Intercept"]))
    assert_allclose(law.interval(0.9), peer.interval(0.9))
    assert_allclose(law.stats("mvsk"), peer.stats("mvsk"), rtol=1e-7)
    assert law.logcdf(30.0) == pytest.approx(peer.logcdf(30.0))
