import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pytest import approx
from scipy import integrate, optimize, stats
from statsmodels.tools.numdiff import approx_hess3

import glmact as ga
from glmact.severity.pareto_tail.gpd import GeneralisedPareto

FIRES = ga.datasets.load("danish_fire").query("loss > 1")
HALF_CHI2 = stats.chi2.ppf(0.95, 1) / 2


def fit(losses, threshold=0, method="ml", **options):
    return ga.ParetoTail("loss ~ 1", {"loss": losses}, threshold, **options).fit(method)


def even(shape, size=200):
    return stats.genpareto.ppf((np.arange(size) + 0.5) / size, shape)


@pytest.fixture(scope="module")
def res():
    return fit(FIRES["loss"], 10, years=11)


@pytest.mark.parametrize("threshold", [3, 4, 5, 10, 20])
def test_matches_evd(reference, threshold):
    known, ours = reference("tails")[f"threshold_{threshold}"], fit(FIRES["loss"], threshold)
    assert ours.nobs == known["exceedances"]
    expected = [known[name] for name in ("scale", "shape", "shape_se_observed")]
    assert_allclose([ours.scale, ours.shape, ours.bse["shape"]], expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("model", "threshold", "quantiles", "cost"),
    [
        (ga.ParetoTail, 4, [46.3, 146.8, 769.7], 0.240),
        (ga.ParetoTail, 10, [40.3, 94.6, 305.7], 0.132),
        (ga.ParetoTail, 20, [38.1, 102.6, 472.9], 0.149),
        # scipy's default fit stops at 408.40; its likelihood, searched to 1e-10, gives 408.28.
        (ga.ParetoTail, 1, [37.9, 101.2, 408.28], 0.146),
        (ga.SimplePareto, 1, [66.1, 236.0, 1458.3], 0.413),
        (ga.TruncatedLognormal, 1, [35.6, 81.4, 238.0], 0.098),
    ],
)
def test_mcneil_table(model, threshold, quantiles, cost):
    ours = model("loss ~ 1", FIRES, threshold).fit()
    assert ours.quantile([0.995, 0.999, 0.9999]) == approx(quantiles, abs=0.05, rel=1e-4)
    assert ours.layer_cost(50, 150) == approx(cost, abs=5e-4)


def test_mcneil_scenarios(res):
    table = res.stress(add=350, attachment=50, limit=150)
    assert table["shape"].round(2).tolist() == [0.50, 0.39, 0.60]
    assert_allclose(table["quantile"], [95, 77, 118], rtol=0.01)


@pytest.mark.parametrize("shape", [-0.4, -1e-9, 0, 1e-14, 0.5, 0.5 + 1e-9, 1, 1.7])
@pytest.mark.parametrize("layer", [(1, 1e-6), (2, 3), (3, 400)])
def test_layer_moments_by_quadrature(shape, layer):
    law, peer, (start, width) = GeneralisedPareto(1, 2, shape), stats.genpareto(shape, 1, 2), layer
    top = min(width, peer.support()[1] - start)
    for power, ours in enumerate([law.layer_mean(*layer), law.layer_square(*layer) / 2]):
        area = integrate.quad(lambda y, k=power: y**k * peer.sf(start + y), 0, top, epsabs=0)[0]
        assert ours == approx(area, rel=1e-8, abs=0)


@pytest.mark.parametrize("model", [ga.ParetoTail, ga.TruncatedLognormal, ga.SimplePareto])
def test_distribution_is_consistent(model):
    law, losses = model("loss ~ 1", FIRES, 10).fit().distribution(), FIRES["loss"].to_numpy()
    assert law.cdf(3) == approx(np.mean(losses <= 3))
    assert law.ppf(0.5) == np.quantile(losses, 0.5, method="inverted_cdf")
    assert (law.ppf(law.cdf(law.body)) == law.body).all()
    assert law.cdf(law.ppf(0.99)) == approx(0.99)
    assert law.support() == (losses.min(), np.inf)
    area = integrate.quad(law.sf, 10, 70)[0]
    assert law.limited_mean(70) == approx(np.minimum(losses, 10).mean() + area)
    assert law.limited_mean(np.inf) == approx(law.mean())
    paid = np.clip(law.ppf((np.arange(400_000) + 0.5) / 400_000) - 4, 0, 30)
    assert law.layer_moments(4, 30) == approx((paid.mean(), np.mean(paid**2)), rel=1e-3)
    assert np.mean(law.rvs(50_000, seed=1) > 20) == approx(law.sf(20), rel=0.1)


def test_the_kinds_of_quantile_and_price(res):
    peer, rate, share = stats.genpareto(res.shape, 10, res.scale), 109 / 11, 109 / 2156
    assert res.conditional_quantile(0.99) == approx(peer.ppf(0.99))
    assert np.exp(-rate * peer.sf(res.annual_quantile(0.995))) == approx(0.995)
    assert rate * peer.sf(res.attachment_point(0.1)) == approx(0.1)
    edge = res.quantile(0.99)
    assert res.expected_shortfall(0.99) == approx(
        edge + share * integrate.quad(peer.sf, edge, np.inf)[0] / 0.01
    )
    mean = integrate.quad(peer.sf, 50, 200)[0]
    square = integrate.quad(lambda x: 2 * (x - 50) * peer.sf(x), 50, 200)[0]
    assert res.layer_price(50, 150, 0.1, "year") == approx(rate * (mean + 0.1 * square))
    assert res.layer_variance(50, 150) == approx(share * square - (share * mean) ** 2)


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_units_change_nothing(res, unit):
    scaled = fit(FIRES["loss"] * unit, 10 * unit)
    assert scaled.shape == approx(res.shape, rel=1e-9)
    assert_allclose(
        scaled.layer_interval(50 * unit, 150 * unit) / unit, res.layer_interval(50, 150), rtol=1e-5
    )


def test_stable_at_shape_zero():
    # The score for the shape is zero at 0 when the mean square is twice the squared mean.
    base = even(0)
    power = optimize.brentq(lambda p: stats.variation(base**p) - 1, 0.5, 2, xtol=1e-15)
    ours = fit(base**power)
    assert ours.shape == approx(0, abs=1e-10)
    assert ours.quantile(0.99) == approx(np.mean(base**power) * np.log(100))


def test_terms_and_censoring_against_scipy():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(
        {"year": rng.integers(2000, 2020, 900), "kind": rng.choice(["a", "b"], 900)}
    )
    design = np.column_stack([np.ones(900), data["kind"] == "b", data["year"] - 2010])
    full = stats.genpareto.rvs(0.3, 0, np.exp(design @ [1, 0.5, 0.04]), random_state=rng)
    data["cap"] = rng.choice([12, 30, np.inf], 900)
    data["loss"] = np.minimum(full, data["cap"])
    ours = ga.ParetoTail("loss ~ kind + I(year - 2010)", data, 2, policy_limit="cap").fit()
    above = (data["loss"] > 2).to_numpy()

    def loglik(p):
        given = data["loss"][above], p[3], 2, np.exp(design[above] @ p[:3])
        seen = (full < data["cap"])[above]
        return np.where(seen, stats.genpareto.logpdf(*given), stats.genpareto.logsf(*given)).sum()

    best = optimize.minimize(
        lambda p: -loglik(p), [1, 0.5, 0.04, 0.3], method="Nelder-Mead", tol=1e-7
    )
    assert_allclose(ours.params, best.x, atol=1e-5)
    assert ours.llf == approx(-best.fun)
    assert_allclose(ours.cov_params(), np.linalg.inv(-approx_hess3(best.x, loglik)), rtol=2e-3)
    risk = pickle.loads(pickle.dumps(ours)).at({"year": 2021, "kind": "b"}, frequency=3)
    assert risk.scale == approx(np.exp(best.x[:3] @ [1, 1, 11]), rel=1e-4)
    logit = sm.Logit(above, design).fit(disp=0)
    assert risk.exceedance_probability == approx(logit.predict([1, 1, 11])[0])
    estimate, lower, upper = risk.layer_interval(20, 50, "year")
    assert (
        lower < estimate == approx(3 * risk.layer_cost(20, 50, "exceedance")) and estimate < upper
    )
    assert ours.add_loss(900, {"year": 2010, "kind": "a"}).shape > ours.shape
    with pytest.raises(ga.GlmactError, match="which risk"):
        ours.quantile(0.99)


def test_limits_below_the_threshold_do_not_dilute_the_tail(res):
    losses = np.r_[FIRES["loss"], np.minimum(FIRES["loss"], 5)]
    both = fit(losses, 10, policy_limit=np.repeat([np.inf, 5], 2156), years=22)
    assert both.layer_cost(50, 150, "year") == approx(res.layer_cost(50, 150, "year"))


def test_weighted_moments():
    samples = stats.genpareto.rvs(0.1, size=(300, 400), random_state=1)
    fits = [fit(sample, method="pwm") for sample in samples]
    estimates = np.array([item.params for item in fits])
    assert_allclose(estimates.mean(axis=0), [1, 0.1], atol=0.015)
    assert_allclose(np.mean([item.cov_params() for item in fits], 0), np.cov(estimates.T), rtol=0.2)
    second = np.abs(samples[0][:, None] - samples[0]).sum() / (2 * 400 * 399)  # the L-moment
    assert fits[0].shape == approx(2 - samples[0].mean() / second)
    with pytest.warns(ga.GlmactWarning, match="no standard errors"):
        heavy = fit(even(0.8), method="pwm")
    assert not hasattr(heavy, "bse")
    assert "no standard errors" in str(heavy.summary())


@pytest.mark.parametrize("what", ["shape", "quantile", "layer", "year"])
def test_interval_ends_lie_on_the_profile(res, what):
    excess = FIRES["loss"][FIRES["loss"] > 10].to_numpy() - 10

    def loglik(shape, scale, share):
        count = (
            stats.poisson.logpmf(109, 2156 * share)
            if what == "year"
            else stats.binom.logpmf(109, 2156, share)
        )
        return stats.genpareto.logpdf(excess, shape, 0, scale).sum() + count

    def constrained(free, end):
        shape, other = free[0], np.exp(free[1])
        if what == "shape":
            return loglik(end, 14 * shape, other / 140)
        if what == "quantile":
            return loglik(shape, (end - 10) / stats.genpareto.isf(0.14 / other, shape), other / 140)
        cost = (
            -np.diff((1 + shape * np.array([40, 190]) / other) ** (1 - 1 / shape))[0]
            * other
            / (1 - shape)
        )
        return loglik(shape, other, end / cost / (196 if what == "year" else 1))

    ends = {
        "shape": res.shape_interval,
        "quantile": lambda: res.quantile_interval(0.999),
        "layer": lambda: res.layer_interval(50, 150),
        "year": lambda: res.layer_interval(50, 150, "year"),
    }[what]()
    for end in ends[["lower", "upper"]]:
        best = optimize.minimize(
            lambda p, end=end: -constrained(p, end), [0.5, 2], method="Nelder-Mead", tol=1e-6
        )
        assert loglik(res.shape, res.scale, 109 / 2156) + best.fun == approx(HALF_CHI2, abs=1e-5)


def test_interval_coverage():
    true, rng = stats.genpareto(0.4), np.random.default_rng(2)
    targets = np.array([0.4, true.ppf(0.999), integrate.quad(true.sf, 15, 45)[0]])
    covered = []
    for _ in range(120):
        ours = fit(true.rvs(1000, random_state=rng), true.ppf(0.9))
        found = np.array(
            [
                ours.shape_interval(0.1),
                ours.quantile_interval(0.999, alpha=0.1),
                ours.layer_interval(15, 30, alpha=0.1),
            ]
        )
        covered.append((found[:, 1] < targets) & (targets < found[:, 2]))
    assert_allclose(np.mean(covered, axis=0), 0.9, atol=2.5 * np.sqrt(0.09 / 120))


def test_infinite_and_irregular_tails_are_said():
    with pytest.warns(ga.GlmactWarning, match="mean is infinite"):
        heavy = fit(even(1.3))
    with pytest.warns(ga.GlmactWarning, match="infinite mean"):
        assert heavy.expected_shortfall(0.99) == np.inf
    assert fit(FIRES["loss"], 20).layer_interval(50, np.inf)["upper"] == np.inf
    with pytest.warns(ga.GlmactWarning, match="irregular"):
        fit(even(-0.7))
    with pytest.raises(ga.GlmactError, match="irregular"):
        fit(even(-1.5))
    estimate, lower, upper = fit(even(-0.2, 60)).layer_interval(6, 5)
    assert estimate == lower == 0 < upper


def test_scan_is_at_least_as_likely_as_scipy(res):
    table = res.scan(6, attachment=50, limit=150).table
    for threshold, row in table.iterrows():
        excess = FIRES["loss"][FIRES["loss"] > threshold] - threshold
        peer = stats.genpareto.fit(excess, floc=0)
        assert 0 <= row["llf"] + stats.genpareto.nnlf(peer, excess) + 1e-9 < 1e-4
    with pytest.warns(ga.GlmactWarning, match="Too few exceedances"):
        scan = res.scan([0.5, 4, 200], attachment=50, limit=150)
    assert scan.table.loc[4, ["quantile", "layer_cost"]].tolist() == approx(
        [146.8, 0.240], rel=2e-3
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(FIRES["loss"], 100), "Too few exceedances.*leaves 3"),
        (lambda: fit(np.r_[even(0), -1]), "zero or negative in row 200"),
        (lambda: fit(np.minimum(even(0), 0.8)), "Heavy ties.*policy_limit"),
        (lambda: fit(even(0), policy_limit=2), "above its policy limit"),
        (lambda: fit(even(0), policy_limit=np.nan), "Write inf"),
        (lambda: fit(even(0)).annual_quantile(0.9), "years="),
        (lambda: fit(even(0)).quantile(99.5), "between 0 and 1"),
        (lambda: fit(even(0)).layer_cost(1, -1), "width"),
        (lambda: fit(even(0), 1).quantile_interval(0.1), "not above the threshold"),
        (lambda: ga.ParetoTail("loss ~ I(loss > 3)", FIRES, 10).fit(), "do not determine"),
        (lambda: ga.TruncatedLognormal("loss ~ 1", {"loss": np.exp(even(0.2))}, 1).fit(), "Pareto"),
        (lambda: ga.GEV("loss ~ 1", FIRES.head(5)), "Too few blocks"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ga.GlmactError, match=message):
        call()


def test_censored_lognormal_against_scipy():
    losses = np.minimum(stats.lognorm.rvs(1.2, size=600, random_state=3), 6)
    ours, above = (
        ga.TruncatedLognormal("x ~ 1", {"x": losses}, 0.8, policy_limit=6).fit(),
        losses[losses > 0.8],
    )

    def loglik(p):
        law = stats.lognorm(p[1], 0, np.exp(p[0]))
        return np.sum(np.where(above < 6, law.logpdf(above), law.logsf(6)) - law.logsf(0.8))

    best = optimize.minimize(lambda p: -loglik(p), [0, 1], method="Nelder-Mead", tol=1e-7)
    assert [*ours.params, ours.llf] == approx([*best.x, -best.fun], abs=1e-5)
    assert_allclose(ours.cov_params(), np.linalg.inv(-approx_hess3(best.x, loglik)), rtol=2e-3)


@pytest.mark.parametrize("shape", [-0.2, 0, 0.5])
def test_gev_against_scipy(shape):
    maxima = stats.genextreme.rvs(-shape, 50, 5, size=80, random_state=4)
    ours = ga.GEV("x ~ 1", {"x": np.r_[maxima, maxima / 2]}, block=np.tile(np.arange(80), 2)).fit()
    c, location, scale = stats.genextreme.fit(maxima, -shape, loc=50, scale=5)
    assert_allclose(ours.params, [location, scale, -c], atol=1e-3)
    assert ours.return_level(50) == approx(ours.distribution().isf(0.02))
    end = ours.shape_interval()["upper"]
    held = stats.genextreme.fit(maxima, fc=-end, loc=50, scale=5)
    assert ours.llf + stats.genextreme.nnlf(held, maxima) == approx(HALF_CHI2, abs=1e-4)


def test_results_pickle_plot_and_report(res, tmp_path):
    others = (
        ga.GEV("loss ~ 1", FIRES, block=np.arange(2156) // 50),
        ga.SimplePareto("loss ~ 1", FIRES, 10),
    )
    for result in (res, *(model.fit() for model in others)):
        again = pickle.loads(pickle.dumps(result))
        assert str(again.summary()) == str(result.summary())
        assert "QQ plot" in again.report(tmp_path / "r.html").read_text("utf-8")
