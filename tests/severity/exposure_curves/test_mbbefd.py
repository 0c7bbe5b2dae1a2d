import pickle

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import integrate, optimize
from statsmodels.tools.numdiff import approx_hess3

import glmact as ga

NEAR = [0, 1e-15, -1e-15, 1e-10, -1e-10, 1e-5, -1e-5]
CASES = [(1 + e, 20) for e in NEAR] + [(0.125 * (1 + e), 8) for e in NEAR]
CASES += [(b, 1 + e) for b in (0.3, 1, 1 + 1e-12, 9) for e in (1e-15, 1e-8)]
CASES += [(1e-12, 5), (1e-80, 40), (1e12, 5), (0.01, 1e9), (3.7, 30.6)]
POINTS = [1e-12, 1e-4, 0.2, 0.7, 1 - 1e-9]


def bernegger(b, g, unlimited=False):
    """The paper's general case; a nudge of 1e-40 steps off its removable singularities."""
    b, g = mp.mpf(b) * (1 + mp.mpf("1e-40")), mp.mpf(g)
    whole = mp.log((g - 1) * b / (1 - b) if unlimited else g * b)
    return (
        lambda x: mp.log(((g - 1) * b + (1 - g * b) * b**x) / (1 - b)) / whole,
        lambda x: (1 - b) / ((g - 1) * b ** (1 - x) + 1 - g * b),
    )


def check_against_mpmath(law, points, unlimited):
    with mp.workdps(150):
        curve, sf = bernegger(law.b, law.g, unlimited)
        for x in map(mp.mpf, points):
            exact = curve(x), mp.diff(curve, x), sf(x), 1 - sf(x), -mp.diff(sf, x)
            ours = law.exposure_curve, law.exposure_derivative, law.sf, law.cdf, law.pdf
            assert_allclose([f(float(x)) for f in ours], np.array(exact, float), rtol=1e-9)
        for level in np.array([1e-9, 0.3, 0.9]) * (1 - 1 / law.g):
            assert float(1 - sf(mp.mpf(law.ppf(level)))) == approx(level, rel=1e-9, abs=0)
        mean = 1 / mp.diff(curve, 0)
        assert law.mean() == approx(float(mean), rel=1e-9, abs=0)
    return mean, sf


@pytest.mark.parametrize(("b", "g"), CASES)
def test_on_and_beside_every_special_case(b, g):
    law = ga.MBBEFD(b, g)
    mean, sf = check_against_mpmath(law, POINTS, False)

    def integrand(x):
        with mp.workdps(100):
            return 2 * x * sf(x)

    with mp.workdps(30):
        square = mp.quad(integrand, [0, 1e-6, 1e-3, 0.1, 1], method="gauss-legendre")
        assert [law.moment(2), law.var()] == approx(
            [float(square), float(square - mean**2)], rel=1e-9, abs=0
        )
    assert (law.cdf(1), law.pdf(1), law.ppf(1), law.exposure_curve(2)) == approx((1, 1 / g, 1, 1))


@pytest.mark.parametrize(("b", "g"), [case for case in CASES if case[0] < 1])
def test_unlimited_form(b, g):
    law = ga.MBBEFD.unlimited(b, g)
    check_against_mpmath(law, [*POINTS, 1.5], True)
    assert law.moment(1) == approx(law.mean(), rel=1e-9, abs=0)
    assert (law.sf(1), law.sf(np.inf), law.exposure_curve(np.inf)) == approx((1 / g, 0, 1))


@pytest.mark.parametrize("law", [ga.MBBEFD(0, 7), ga.MBBEFD(3, 1), ga.MBBEFD.swiss_re(0)])
def test_total_losses_only(law):
    assert [law.exposure_curve(0.3), law.mean(), law.var(), law.cdf(0.99), law.ppf(0.2)] == approx(
        [0.3, 1, 0, 0, 1]
    )


def test_named_curves_and_parametrisations():
    law = ga.MBBEFD.swiss_re("Y3")
    assert (law.b, law.g) == approx((3.669297, 30.569415), abs=5e-7)
    assert ga.MBBEFD.lloyds().g == approx(np.exp(6.9))
    assert ga.MBBEFD.from_ab(law.a, law.b).g == approx(law.g)
    assert ga.MBBEFD.from_ab(0.2, 0.04).sf(0.5) == approx(1.2 * 0.2 / 0.4)
    assert ga.MBBEFD.from_ab(np.inf, 0.04).sf(0.5) == approx(0.2)


@pytest.mark.parametrize(("b", "g"), [(1, 20), (0.125, 8), (3.7, 30.6), (1e-9, 400), (1e5, 1.2)])
def test_matching_recovers_the_parameters(b, g):
    law = ga.MBBEFD(b, g)
    for found in (
        ga.MBBEFD.from_mean(law.mean(), 1 / g),
        ga.MBBEFD.from_moments(law.mean(), law.std()),
    ):
        assert (found.b, found.g) == approx((b, g), rel=1e-7, abs=0)


def check_fit(rates):
    res, partial = ga.MBBEFD.fit(rates), rates[rates < 1]

    def loglik(logs):
        b, g = np.exp(logs)
        top = (b - 1) * (g - 1) * np.log(b) * b ** (1 - partial)
        density = top / ((g - 1) * b ** (1 - partial) + 1 - g * b) ** 2
        return np.log(density).sum() - np.sum(rates == 1) * np.log(g)

    best = optimize.minimize(lambda p: -loglik(p), [1, 4], method="Nelder-Mead", tol=1e-8)
    assert [*res.params, res.llf] == approx([*np.exp(best.x), -best.fun], rel=1e-4)
    errors = np.sqrt(np.diag(np.linalg.inv(-approx_hess3(best.x, loglik, 1e-3))))
    assert_allclose(res.bse / res.params, errors, rtol=1e-3)
    return res


def test_maximum_likelihood(tmp_path):
    rates = ga.MBBEFD.swiss_re(3).rvs(3000, seed=1)
    assert pickle.loads(pickle.dumps(check_fit(rates))).report(tmp_path / "r.html").exists()
    lower, upper = ga.MBBEFD.fit(rates, swiss_re=True).conf_int().loc["c"]
    assert 2.8 < lower < 3 < upper < 3.2


@pytest.mark.parametrize("name", ["destruction_rates", "belgian_fire"])
def test_real_rates(external, name):
    res = check_fit(pd.read_csv(external(f"{name}.csv"))["destruction_rate"].to_numpy())
    assert "fitted mean" in str(res.summary())


def test_exposure_rating_by_quadrature(tmp_path):
    profile = pd.DataFrame({"size": [500, 2000, 8000], "premium": [900, 600, 300], "c": [2, 3, 4]})
    given = {"sum_insured": "size", "premium": "premium", "loss_ratio": 0.6}
    res = ga.ExposureRating(profile, "c", **given, attachment=1000, limit=4000).fit()
    for band, (size, premium, c) in profile.iterrows():
        law = ga.MBBEFD.swiss_re(c)
        claims = 0.6 * premium / (size * integrate.quad(law.sf, 0, 1)[0])
        paid = size * integrate.quad(law.sf, min(1000 / size, 1), min(5000 / size, 1))[0]
        expected = [claims * paid, claims * law.sf(1000 / size)]
        assert res.bands.loc[band, ["layer_loss", "layer_claims"]].tolist() == approx(expected)
    assert pickle.loads(pickle.dumps(res)).report(tmp_path / "r.html").exists()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ga.MBBEFD.from_moments(0.1, 0.4), "infeasible.*below 0.3"),
        (lambda: ga.MBBEFD.from_mean(0.1, 0.2), "infeasible"),
        (lambda: ga.MBBEFD.from_mean(0.1, 0), "If none was seen"),
        (lambda: ga.MBBEFD.from_moments(0.5, 1e-5), "edge of what is feasible"),
        (lambda: ga.MBBEFD(2, 0.5), "g must be"),
        (lambda: ga.MBBEFD.unlimited(2, 5), "below 1"),
        (lambda: ga.MBBEFD.from_ab(1, 2), "no distribution"),
        (lambda: ga.MBBEFD.fit(np.linspace(0.1, 30, 20)), "above 1 in rows"),
        (lambda: ga.MBBEFD.fit(np.linspace(0, 1, 20)), "zero or negative"),
        (lambda: ga.MBBEFD(2, 5).cdf(np.nan), "must be a number"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ga.GlmactError, match=message):
        call()
