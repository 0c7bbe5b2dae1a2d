from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmact as ga

COUNTS = ga.datasets.load_triangle("payment_counts")
RATES = np.array([3.0, 2.0, 1.0])
SIZES = {1: stats.gamma(2, scale=3), 2: stats.gamma(3, scale=4), 3: stats.gamma(1, scale=20)}
MOMENTS = np.array([[law.moment(order) for law in SIZES.values()] for order in (1, 2, 3)])
COUNTED = ga.IBNRParameters(RATES, risk_variance=0.25)
PAID = ga.IBNRParameters(RATES * MOMENTS[0], RATES * MOMENTS[1], 0.25, third=RATES * MOMENTS[2])


def fit(rows, case, exposure=2, **options):
    triangle = (
        rows
        if isinstance(rows, ga.Triangle)
        else ga.Triangle.from_wide(rows, cumulative=False, exposure=exposure)
    )
    return ga.CredibilityIBNR(triangle, case=case, **options).fit(draws=20)


def simulate(size, exposure=2.0, variance=0.25, seed=1):
    """Simulate origins: a gamma level, Poisson counts, and the sums of their gamma claims."""
    rng = np.random.default_rng(seed)
    level = rng.gamma(1 / variance, variance, (size, 1)) if variance else np.ones((size, 1))
    counts = rng.poisson(np.reshape(exposure, (-1, 1)) * level * RATES)
    return counts, rng.gamma(counts * [2, 3, 1], [3, 4, 20])


def test_fixed_risk_is_the_chain_ladder_and_permanent_risk_the_additive_method():
    formulas = {"counts_fixed": "C(origin)", "counts_permanent": "offset(log(exposure))"}
    for case, term in formulas.items():
        glm = ga.ReserveGLM(f"incremental ~ C(dev) + {term}", COUNTS, ga.families.Poisson()).fit()
        result = ga.CredibilityIBNR(COUNTS, case=case).fit(draws=600)
        assert_allclose(
            result.reserves[["reserve", "process_se"]],
            glm.reserves[["reserve", "process_se"]],
            rtol=1e-7,
        )
        assert result.total["parameter_se"] == pytest.approx(glm.total["parameter_se"], rel=0.1)


def test_the_simple_estimator_uses_the_complete_origins():
    result = fit([[6, 3, 1], [4, 5, 1], [7, 9], [5]], "counts_fixed", estimator="simple")
    assert_allclose(result.reserves["reserve"], [0, 0, 16 * 2 / 18, 5 * 10 / 10])


def test_gamma_maximum_likelihood_is_the_conjugate_hierarchical_model():
    result = fit(COUNTS, "counts_gamma")
    peer = ga.HGLM(
        "incremental ~ 0 + C(dev) + (1 | origin)",
        COUNTS.to_long(),
        ga.families.Poisson(),
        effects="conjugate",
        exposure="exposure",
    ).fit()
    assert_allclose(result.params, [*np.exp(peer.params), *peer.variance_components], rtol=1e-4)


def test_gamma_risk_gives_a_negative_binomial_whose_mean_is_the_credibility_predictor():
    rows, law = [[5, 3, 2], [9]], stats.nbinom(4 + 9, (4 + 6) / (4 + 12))
    result = fit(rows, "counts_gamma", parameters=COUNTED)
    assert_allclose(result.total[["reserve", "se"]], [law.mean(), law.std()])
    assert result.principle("fractile", level=0.99) == law.ppf(0.99)
    assert fit(rows, "counts_distribution_free", parameters=COUNTED).total[
        "reserve"
    ] == pytest.approx(law.mean())


def test_the_cases_for_amounts_nest():
    rows = [[30, 70, 20], [55, 40], [12]]
    common = fit(rows, "amounts_common_severity", parameters=PAID)
    general = ga.IBNRParameters(PAID.mean, PAID.within, covariance=PAID.between())
    unrestricted = fit(rows, "amounts_unrestricted", parameters=general)
    assert_allclose(unrestricted.reserves, common.reserves)
    assert_allclose(unrestricted.by_calendar, common.by_calendar)
    steady = replace(PAID, risk_variance=0)
    common, permanent = (
        fit(rows, case, parameters=steady)
        for case in ("amounts_common_severity", "amounts_permanent")
    )
    assert_allclose(common.reserves, permanent.reserves)
    assert common.principle("credibility_normal_power") == pytest.approx(
        permanent.principle("normal_power")
    )


@pytest.mark.parametrize(("case", "variance"), [("counts_gamma", 0.25), ("counts_permanent", 0)])
def test_moments_and_fractiles_against_simulating_the_model(case, variance):
    counts, amounts = simulate(1_000_000, variance=variance)
    first, second = (
        amounts[counts[:, :2].sum(axis=1) == 9, 2],
        amounts[counts[:, 0] == 5, 1:].sum(axis=1),
    )
    total = first[:70_000] + second[::-1][:70_000]
    result = fit(
        [[5, 3, 2], [6, 3], [5]],
        case,
        sizes=SIZES,
        parameters=replace(COUNTED, risk_variance=variance),
    )
    assert_allclose(result.total[["reserve", "se"]], [total.mean(), total.std()], rtol=0.01)
    table = result.principles(0.95, loading=2)
    assert table["loaded"] == pytest.approx(total.mean() + 2 * total.std(), rel=0.01)
    found = [
        table["fractile"],
        table["normal_power"],
        result.simulate(40_000, seed=1).quantile(0.95),
    ]
    assert_allclose(found, np.quantile(total, 0.95), rtol=0.015)


@pytest.mark.parametrize("case", ["counts_distribution_free", "amounts_common_severity"])
def test_credibility_approximations_are_regressions_in_simulated_data(case):
    counts, amounts = simulate(1_500_000)
    of_counts, later = case.startswith("counts"), amounts[:, 1:].sum(axis=1)
    seen, own = (counts[:, 0], 8) if of_counts else (amounts[:, 0], 50)
    options = {"sizes": SIZES, "parameters": COUNTED} if of_counts else {"parameters": PAID}
    result = fit([[5, 3, 2], [own]], case, **options)
    line = np.polyfit(seen, later, 1)
    assert_allclose(
        result.total[["reserve", "se"]],
        [np.polyval(line, own), np.std(later - np.polyval(line, seen))],
        rtol=0.005,
    )
    assert result.principle("loaded") == pytest.approx(
        np.polyval(line, own) + later.std(), rel=0.005
    )
    if of_counts:  # each power of the level is regressed on its own factorial
        levels = np.random.default_rng(1).gamma(4, 0.25, len(seen))
        falling = lambda k, h: np.prod([k - i for i in range(h)], axis=0)  # noqa: E731
        b1, b2, b3 = (
            np.polyval(np.polyfit(falling(seen, h), levels**h, 1), falling(own, h))
            for h in (1, 2, 3)
        )
        a1, a2, a3 = 2 * MOMENTS[:, 1:] @ RATES[1:]
        raw = a1 * b1, a2 * b1 + a1**2 * b2, a3 * b1 + 3 * a1 * a2 * b2 + a1**3 * b3
    else:
        raw = [np.polyval(np.polyfit(seen, later**h, 1), own) for h in (1, 2, 3)]
    variance, third = raw[1] - raw[0] ** 2, raw[2] - 3 * raw[0] * raw[1] + 2 * raw[0] ** 3
    expected = raw[0] + np.sqrt(variance), raw[0] + 2 * np.sqrt(variance) + third / variance / 2
    found = result.principles(stats.norm.cdf(2))[["credibility_loaded", "credibility_normal_power"]]
    assert_allclose(found, expected, rtol=0.02)


def test_accounting_totals_against_a_regression_on_simulated_books():
    books = simulate(4 * 200_000)[1].reshape(-1, 4, 3)
    diagonal = np.add.outer(range(4), range(3))
    totals = np.column_stack(
        [np.ones(len(books)), *(books[:, diagonal == k].sum(axis=1) for k in range(4))]
    )
    later = books[:, diagonal > 3].sum(axis=1)
    line, squares = np.linalg.lstsq(totals, later, rcond=None)[:2]
    result = ga.CredibilityIBNR.from_totals([30, 110, 150, 90], 2, PAID).fit()
    assert_allclose(
        result.total[["reserve", "se"]],
        [line @ [1, 30, 110, 150, 90], np.sqrt(squares[0] / len(books))],
        rtol=0.01,
    )
    assert result.total["latest"] == pytest.approx(380)


@pytest.mark.parametrize(
    ("case", "estimator"),
    [
        ("counts_gamma", "ml"),
        ("counts_distribution_free", "moments"),
        ("counts_distribution_free", "factorial"),
        ("amounts_common_severity", "least_squares"),
        ("amounts_common_severity", "pooled"),
        ("amounts_unrestricted", "least_squares"),
        ("amounts_permanent", "moments"),
    ],
)
def test_estimators_are_consistent(case, estimator):
    exposure, variance = np.tile([0.5, 3.0], 100_000), 0.25 * (case != "amounts_permanent")
    counts, amounts = simulate(len(exposure), exposure, variance)
    data = 1.0 * (counts if case.startswith("counts") else amounts)
    data[::3, 2] = np.nan
    found = ga.reserving.models.ibnr.estimator.CASES[case][estimator](data, exposure)
    truth = replace(COUNTED if case.startswith("counts") else PAID, risk_variance=variance)
    assert_allclose(found.mean, truth.mean, rtol=0.01)
    assert_allclose(found.between(), truth.between(), rtol=0.15)
    if found.within is not None and estimator != "pooled":
        assert_allclose(found.within, truth.within, rtol=0.1)


def test_a_covariance_that_is_not_positive_definite_is_never_used_silently():
    exposure = np.arange(1.0, 9)
    rows = np.where(np.add.outer(range(8), range(3)) < 8, simulate(8, exposure)[1], np.nan)
    with pytest.raises(ga.GlmactError, match=r"not positive definite.*repair=True"):
        fit(rows, "amounts_unrestricted", exposure)
    with pytest.warns(ga.GlmactWarning, match="not positive definite"):
        result = fit(rows, "amounts_unrestricted", exposure, repair=True)
    assert "not positive definite" in str(result.summary())
    assert result.simulate(5_000, seed=1).std() == pytest.approx(result.total["se"], rel=0.05)
    with pytest.raises(ga.GlmactError, match="does not give"):
        result.principle("fractile")
