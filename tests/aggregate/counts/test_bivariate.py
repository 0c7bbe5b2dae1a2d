import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from statsmodels.discrete.discrete_model import GeneralizedPoisson
from statsmodels.distributions.discrete import genpoisson_p

import glmact as ga
from glmact import aggregate
from glmact.aggregate import BivariateCounts, GeneralisedPoisson, UnivariateCounts

X, Y = np.indices((90, 90))
LAWS = [
    aggregate.BivariateGeneralisedPoisson(1.2, -0.2, 0.7, 0.2, 0.4, 0.25),
    aggregate.BivariatePoisson(1.0, 2.0, 0.5),
    aggregate.BivariatePoissonGamma(0.6, 2.0, 1.5),
    aggregate.BivariatePoissonInverseGaussian(0.6, 1.3, 0.4),
]
NAMES = ["generalised_poisson", "poisson", "poisson_gamma", "poisson_inverse_gaussian"]
MOTOR_GROUPS = [(0, 0), (0, 1), (0, "2+"), (1, 0), (1, "1+"), (2, 0), (3, 0), ("4+", 0)]


def storms(law="generalised_poisson"):
    data = ga.datasets.load("hurricanes")
    return BivariateCounts(data, "zone_1", "zone_3", weights="years", law=law)


def motor(law="generalised_poisson"):
    data = ga.datasets.load("motor_claim_types")
    return BivariateCounts(data, "material", "bodily", weights="policies", law=law)


def test_generalised_poisson_against_statsmodels():
    law, n = GeneralisedPoisson(2, 0.3), np.arange(300)
    exact = genpoisson_p.pmf(n, 2 / 0.7, 0.3 / 0.7, 1)
    assert_allclose(law.pmf(n), exact, rtol=1e-10)
    assert_allclose(law.cdf([-1, 0, 2.5, np.inf]), [0, exact[0], exact[:3].sum(), 1])
    assert law.pgf(0.4) == pytest.approx(exact @ 0.4**n)
    assert law.mgf(0.2) == pytest.approx(exact @ np.exp(0.2 * n))
    assert law.mgf(1) == np.inf
    m = 1 / 0.7
    assert law.central_moment(3) == pytest.approx(2 * (3 * m - 2) * m**4)
    assert law.central_moment(4) == pytest.approx(12 * m**6 + 2 * (15 * m * m - 20 * m + 6) * m**5)


def test_negative_theta_ends_the_support():
    law = GeneralisedPoisson(1, -0.4)
    terms = np.array([np.exp(-1), np.exp(-0.6), 0.1 * np.exp(-0.2), 0])
    assert_allclose(law.pmf([0, 1, 2, 3]), terms / terms.sum())
    assert law.mean() == pytest.approx(terms @ np.arange(4) / terms.sum())
    assert law.rvs(2000, seed=1).max() == 2
    with pytest.raises(ga.GlmactError, match="theta"):
        GeneralisedPoisson(0.3, -0.4)


@pytest.mark.parametrize("law", LAWS, ids=NAMES)
def test_everything_follows_from_the_pmf(law):
    pmf = law.pmf(X, Y)
    x, y = X - (pmf * X).sum(), Y - (pmf * Y).sum()
    assert pmf.sum() == pytest.approx(1, abs=1e-12)
    assert_allclose(law.mean(), [(pmf * X).sum(), (pmf * Y).sum()])
    for which in (0, 1):
        assert_allclose(law.marginal(which).pmf(np.arange(90)), pmf.sum(axis=1 - which), atol=1e-14)
    for r, s in ((2, 0), (0, 2), (1, 1), (2, 1), (1, 3), (2, 2), (0, 4)):
        assert law.central_moment(r, s) == pytest.approx((pmf * x**r * y**s).sum())
    assert law.pgf(0.3, 0.8) == pytest.approx((pmf * 0.3**X * 0.8**Y).sum())
    assert law.mgf(0.1, -0.2) == pytest.approx((pmf * np.exp(0.1 * X - 0.2 * Y)).sum())
    assert law.pmf(-1, 0) == law.pmf(0.5, 1) == 0
    draws = law.rvs(100_000, seed=1)
    assert_allclose(np.histogram2d(*draws.T, np.arange(5) - 0.5)[0] / 1e5, pmf[:4, :4], atol=0.004)
    assert np.corrcoef(draws.T)[0, 1] == pytest.approx(law.corr(), abs=0.01)
    assert_allclose(law.rvs(5, seed=2), law.rvs(5, seed=2))


def test_mixed_laws_against_integration():
    levels = stats.gamma(2, scale=1 / 1.5), stats.invgauss(0.4 / 1.3, scale=1.3**2 / 0.4)
    for law, level in zip(LAWS[2:], levels, strict=True):
        at = np.linspace(0, 40, 8001)
        density = stats.poisson.pmf(4, at) * stats.poisson.pmf(2, 0.6 * at) * level.pdf(at)
        assert law.pmf(4, 2) == pytest.approx(integrate.simpson(density, x=at))


def test_vernic_hurricanes():
    fit = storms().fit("moments")
    assert_allclose(fit.params, [0.81257, -0.10869, 0.44555, 0.03995, 0.00539, 0.40306], atol=6e-6)
    assert_allclose(
        fit.expected.iloc[:2, :3], [[26.29, 11.26, 2.84], [23.81, 10.29, 2.62]], atol=0.02
    )
    assert fit.expected.to_numpy().sum() == pytest.approx(93)
    groups = [(0, 0), (0, 1), (0, "2+"), (1, 0), (1, 1), (2, 0)]
    with pytest.warns(ga.GlmactWarning, match="no degree of freedom"):
        test = fit.chi_square(groups)
    # The paper prints 2.66, but its own table of frequencies gives 2.72.
    printed = [26.29, 11.26, 3.49, 23.81, 10.29, 7.90, 9.96]
    from_table = stats.chisquare([27, 9, 5, 24, 13, 8, 7], printed).statistic
    assert test["statistic"] == pytest.approx(from_table, abs=0.02)
    assert test["pvalue_upper"] == pytest.approx(stats.chi2.sf(from_table, 6), abs=0.005)
    rival = storms("poisson").fit()
    assert_allclose(rival.params, [0.71876, 0.44994, 0.02317], atol=1e-5)
    assert_allclose(rival.expected.iloc[0], [28.24, 12.71, 2.86, 0.48], atol=0.01)


def test_vernic_motor():
    expected = [0.04946, 0.02700, 0.00537, -0.00241, 0.00017, 0.0458]
    assert_allclose(motor().fit("moments").params, expected, atol=5e-6)
    gamma, inverse = motor("poisson_gamma").fit(), motor("poisson_inverse_gaussian").fit()
    assert_allclose(gamma.params, [0.10840, 1.00772, 19.75693], rtol=5e-5)
    assert_allclose(inverse.params, [0.10840, 0.05101, 0.05155], atol=5e-6)
    assert_allclose(gamma.expected.iloc[1], [8275.5, 86.3, 0.7], atol=0.1)
    assert_allclose(inverse.expected.iloc[1], [8279.5, 84.9, 0.8], atol=0.1)
    assert gamma.chi_square(MOTOR_GROUPS)["statistic"] == pytest.approx(11.94, abs=0.15)
    assert inverse.chi_square(MOTOR_GROUPS)["statistic"] == pytest.approx(8.8, abs=0.15)


def test_no_other_search_finds_a_higher_likelihood():
    fit, data = storms().fit(), ga.datasets.load("hurricanes").query("years > 0")

    def loss(params):
        law = aggregate.BivariateGeneralisedPoisson(np.abs(params[0]), *params[1:])
        return -data["years"].to_numpy() @ law.logpmf(data["zone_1"], data["zone_3"])

    start = [0.8, -0.1, 0.4, 0.05, 0.05, 0.2]
    other = optimize.minimize(loss, start, method="Nelder-Mead", options={"fatol": 1e-8})
    assert fit.llf == pytest.approx(-other.fun, abs=1e-6)
    assert fit.aic == pytest.approx(2 * other.fun + 12, abs=1e-5)


def test_one_count_against_statsmodels():
    counts = GeneralisedPoisson(1.5, 0.3).rvs(2000, seed=3)
    fit = UnivariateCounts({"n": counts}, "n").fit()
    peer = GeneralizedPoisson(counts, np.ones(2000), p=1).fit(disp=0, gtol=1e-9)
    alpha = peer.params[1]
    assert fit.llf == pytest.approx(peer.llf)
    assert fit.params["theta"] == pytest.approx(alpha / (1 + alpha), abs=1e-6)
    assert fit.bse["theta"] == pytest.approx(peer.bse[1] / (1 + alpha) ** 2, rel=1e-3)
    assert fit.expected.to_numpy().sum() == pytest.approx(2000)
    assert "theta" in str(fit.summary())


@pytest.mark.parametrize("method", ["ml", "moments"])
@pytest.mark.parametrize(("law", "name"), list(zip(LAWS, NAMES, strict=True)), ids=NAMES)
def test_estimates_recover_the_law(law, name, method):
    data = pd.DataFrame(law.rvs(50_000, seed=5), columns=["x", "y"])
    fit = BivariateCounts(data, "x", "y", law=name).fit(method)
    assert np.all(np.abs(fit.params - law.params) < 3.5 * fit.bse)
    assert fit.chi_square()["pvalue_upper"] > 0.001


def test_moment_errors_against_simulation():
    law = LAWS[1]
    draws = law.rvs(2000 * 500, seed=6).reshape(2000, 500, 2)
    covariances = (draws - draws.mean(axis=1, keepdims=True)).prod(axis=2).mean(axis=1)
    data = pd.DataFrame(draws.reshape(-1, 2)[:200_000], columns=["x", "y"])
    error = BivariateCounts(data, "x", "y", law="poisson").fit("moments").bse["lambda_3"]
    assert 20 * error == pytest.approx(covariances.std(), rel=0.05)


def test_negative_dependence_points_to_likelihood():
    data = {"x": [0, 0, 1, 2, 0, 1, 3], "y": [0, 1, 0, 0, 2, 1, 0], "n": [50, 40, 45, 20, 15, 4, 6]}
    model = BivariateCounts(data, "x", "y", weights="n")
    with pytest.raises(ga.GlmactError, match="method='ml'"):
        model.fit("moments")
    with pytest.warns(ga.GlmactWarning, match="independent"):
        fit = model.fit()
    assert fit.at_limit == ["lambda_3", "theta_3"]
    alone = sum(UnivariateCounts(data, name, weights="n").fit().llf for name in "xy")
    assert fit.llf == pytest.approx(alone, abs=1e-6)


def test_refusals():
    fit = storms("poisson").fit("moments")
    for call, message in (
        (lambda: storms("poisson_gamma").fit(), "estimated at zero"),
        (lambda: BivariateCounts({"x": [0, 1.5], "y": [0, 1]}, "x", "y"), "row 1"),
        (lambda: BivariateCounts({"x": [0, 1], "y": [0, 0]}, "x", "y"), "two values"),
        (lambda: BivariateCounts({"x": [0, 1], "y": [0, 1]}, "x", "z"), "no column"),
        (lambda: UnivariateCounts({"x": [0, 1]}, "x", weights=[0.5, 1]), "fractional"),
        (lambda: fit.chi_square([(0, "1+"), (0, 2)]), "overlaps"),
        (lambda: fit.chi_square([(3, 0)]), "last class"),
        (lambda: fit.aic, "maximum likelihood"),
    ):
        with pytest.raises(ga.GlmactError, match=message):
            call()


def test_report_and_pickle(tmp_path):
    fit = pickle.loads(pickle.dumps(motor("poisson_gamma").fit()))
    assert "Chi-square" in fit.report(tmp_path / "counts.html").read_text("utf-8")
    assert fit.report(tmp_path / "counts.xlsx").exists()
    assert fit.t_test("ratio = 0").pvalue < 1e-10
