import itertools
import pickle
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmact as ga

# The small cases pair an old origin with a young one, and skip those between.
pytestmark = pytest.mark.filterwarnings("ignore:The data stop before the latest diagonal")
COUNTS = ga.datasets.load_triangle("payment_counts")
RATES = np.array([3.0, 2.0, 1.0])
SIZES = {1: stats.gamma(2, scale=3), 2: stats.gamma(3, scale=4), 3: stats.gamma(1, scale=20)}
MOMENTS = np.array([[law.moment(order) for law in SIZES.values()] for order in (1, 2, 3)])
COUNTED = ga.IBNRParameters(RATES, risk_variance=0.25)
PAID = ga.IBNRParameters(RATES * MOMENTS[0], RATES * MOMENTS[1], 0.25, third=RATES * MOMENTS[2])


def fit(rows, case, exposure=2, draws=20, **options):
    triangle = (
        rows
        if isinstance(rows, ga.Triangle)
        else ga.Triangle.from_wide(rows, cumulative=False, exposure=exposure)
    )
    return ga.CredibilityIBNR(triangle, case=case, **options).fit(draws=draws)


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
    with pytest.raises(ga.GlmactError, match="Give the products '111' and '12'"):
        unrestricted.principle("credibility_loaded")
    # Section 9.1.C: each product is a moment of the level times the periods' own cumulants.
    cumulants, moments = RATES * MOMENTS, stats.gamma(4, scale=0.25).moment
    products = {
        key: moments(len(key)) * reduce(np.multiply.outer, [cumulants[int(h) - 1] for h in key])
        for key in ("111", "12", "3", "1111", "112", "13")
    }
    for given in (replace(general, products=products), PAID):
        found = fit(rows, "amounts_unrestricted", parameters=given).principles()
        assert_allclose(found.to_numpy(), common.principles().to_numpy())
        assert len(found) == 4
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
    assert result.residuals.isna().all(axis=None)
    with pytest.raises(ga.GlmactError, match="Only totals are known"):
        result.backtest()
    # A running book: the records start two periods after the business.
    line, squares = np.linalg.lstsq(totals[:, [0, 3, 4]], later, rcond=None)[:2]
    years = pd.Series(2, range(2021, 2025))
    for given in (([150, 90], [2] * 4), (pd.Series({2024: 90, 2023: 150}), years[::-1])):
        assert_allclose(
            ga.CredibilityIBNR.from_totals(*given, PAID).fit().total[["reserve", "se"]],
            [line @ [1, 150, 90], np.sqrt(squares[0] / len(books))],
            rtol=0.01,
        )


@pytest.mark.parametrize(
    ("case", "estimator"),
    [
        ("counts_gamma", "ml"),
        ("counts_distribution_free", "moments"),
        ("counts_distribution_free", "factorial"),
        ("counts_distribution_free", "simple"),
        ("counts_distribution_free", "asymptotic"),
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
    found = ga.reserving.methods.ibnr.estimator.CASES[case][estimator](data, exposure)
    truth = replace(COUNTED if case.startswith("counts") else PAID, risk_variance=variance)
    assert_allclose(found.mean, truth.mean, rtol=0.01)
    assert_allclose(found.between(), truth.between(), rtol=0.15)
    if found.within is not None:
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
    with pytest.raises(ga.GlmactError, match="Norberg defines no 'fractile'"):
        result.principle("fractile")
    with pytest.raises(ga.GlmactError, match="repaired"):
        result.principle("credibility_loaded")


def population(exposure):
    """Return equally likely origins: two kinds of risk, and three outcomes in each period."""
    kinds = [
        ([30, 20, 9, 4], [9, 16, 8, 5], [6, 9, -4, 2]),
        ([34, 17, 13, 3], [14, 9, 12, 6], [-5, 7, 8, 3]),
    ]
    # The three roots have mean 0, and the second and third moments that are asked for.
    outcomes = [
        [
            exposure * mean + np.roots([1, 0, -1.5 * exposure * variance, -exposure * third])
            for mean, variance, third in zip(*kind, strict=True)
        ]
        for kind in kinds
    ]
    return np.array([row for kind in outcomes for row in itertools.product(*kind)])


def test_the_unrestricted_principles_are_regressions_in_a_whole_population():
    past = np.vstack([population(exposure) for exposure in (1, 2, 4)])
    estimated = fit(past, "amounts_unrestricted", np.repeat([1, 2, 4], len(past) // 3), draws=2)
    assert "only 486 complete origins" in " ".join(str(estimated.summary()).split())
    rows, everyone, moments = [[90, 60, 30, 10], [97, 54], [95]], population(3), np.zeros(3)
    for row in rows[1:]:
        seen, later = np.hsplit(np.column_stack([everyone[:, 0] ** 0, everyone]), [len(row) + 1])
        line = np.linalg.lstsq(seen, later.sum(axis=1)[:, None] ** [1, 2, 3], rcond=None)[0]
        one, two, three = np.r_[1, row] @ line
        moments += one, two - one**2, three - 3 * one * two + 2 * one**3
    mean, variance, third = moments
    result = fit(rows, "amounts_unrestricted", 3, parameters=estimated.parameters)
    assert_allclose(
        result.principles(stats.norm.cdf(2))[["credibility_loaded", "credibility_normal_power"]],
        [mean + np.sqrt(variance), mean + 2 * np.sqrt(variance) + third / variance / 2],
        rtol=1e-8,
    )


def test_a_negative_credibility_variance_is_taken_as_zero_and_said():
    result = fit([[30, 70, 20], [900]], "amounts_common_severity", 20, parameters=PAID)
    with pytest.warns(ga.GlmactWarning, match="no loading"):
        assert result.principle("credibility_loaded") == result.total["reserve"]
    assert "No credibility_normal_power" in " ".join(str(result.summary()).split())


@pytest.mark.parametrize("by", ["origin", "cell"])
def test_sizes_by_origin_against_simulating_the_model(by):
    rng, rows, size = np.random.default_rng(4), [[12, 8, 4], [6, 4], [18]], 200_000
    scales = {
        (origin, dev): 4.0**origin * dev ** (by == "cell")
        for origin in (1, 2, 3)
        for dev in (1, 2, 3)
    }
    sizes = {
        cell if by == "cell" else cell[0]: stats.expon(scale=scale)
        for cell, scale in scales.items()
    }
    result = fit(
        rows, "counts_fixed", parameters=ga.IBNRParameters(RATES), sizes=sizes, sizes_by=by
    )
    due = {(2, 3): 2, (3, 2): 12, (3, 3): 6}  # the chain ladder's counts
    total = sum(rng.gamma(rng.poisson(count, size), scales[cell]) for cell, count in due.items())
    result = pickle.loads(pickle.dumps(result))
    assert_allclose(result.total[["reserve", "process_se"]], [total.mean(), total.std()], rtol=0.01)
    found = result.principles(0.99)[["fractile", "normal_power"]]
    assert_allclose(found, np.quantile(total, 0.99), rtol=0.01)
    simulated = result.simulate(5_000, seed=1).by_origin.mean()
    assert_allclose(simulated, result.reserves["reserve"], rtol=0.05)
    assert result.backtest(draws=20).total["expected"] == pytest.approx(4 * scales[2, 2])
    with pytest.raises(ga.GlmactError, match="nothing for origin 3"):
        fit(rows, "counts_fixed", sizes={1: 5, 2: 6}, sizes_by="origin")


@pytest.mark.parametrize("law", [stats.pareto(2.5), stats.genpareto(0.4)])
def test_sizes_without_a_third_moment_have_no_normal_power(law):
    result = fit([[5, 3, 2], [9]], "counts_gamma", parameters=COUNTED, sizes=law)
    assert list(result.principles().index) == ["mean", "loaded", "fractile"]
    with pytest.raises(ga.GlmactError, match="no third moment"):
        result.principle("normal_power")


def test_the_fractile_does_not_depend_on_the_currency_unit():
    small, large = (
        fit([[5, 3, 2], [9]], "counts_gamma", parameters=COUNTED, sizes=stats.expon(scale=scale))
        for scale in (1e-5, 1.0)
    )
    assert_allclose(small.principles() * 1e5, large.principles(), rtol=1e-4)


@pytest.mark.parametrize("case", ["amounts_common_severity", "counts_distribution_free"])
def test_a_book_with_full_credibility_gets_the_chain_ladder(case):
    square = 1e6 * np.outer([1, 2, 4, 3], [4, 2, 1, 1])
    rows = np.where(np.add.outer(range(4), range(4)) < 4, square, np.nan)
    assert_allclose(fit(rows, case).reserves["ultimate"], square.sum(axis=1), rtol=1e-5)


def test_a_period_without_noise_shows_the_level():
    known = ga.IBNRParameters([3, 2, 1], [0, 1, 1], 0.25)
    result = fit([[5, 3, 2], [9]], "amounts_common_severity", parameters=known)
    assert result.levels[2] == pytest.approx(9 / 6)


@pytest.mark.filterwarnings("ignore::glmact.GlmactWarning")
def test_nearly_empty_simulated_triangles_do_not_overflow():
    rows = [[0] * (10 - origin) for origin in range(10)]
    rows[1][:4] = -1, -1, 0, 2
    triangle = ga.Triangle.from_wide(rows, cumulative=False, exposure=[38, 2, 4] + [0] * 7)
    assert ga.CredibilityIBNR(triangle).fit().total["reserve"] == 0


def test_the_papers_moment_estimators_by_hand():
    rows, exposure = [[6, 4], [41, 19], [8]], [1, 2, 1]
    simple, asymptotic = (
        fit(rows, "counts_distribution_free", exposure, estimator=name).params
        for name in ("simple", "asymptotic")
    )
    assert_allclose(simple, [55 / 4, 23 / 3, (10 * 9 + 60 * 59) / 5 / (70 / 3) ** 2 - 1])
    levels, volume = np.array([10, 30, 8 * 70 / 47]), np.array([1, 2, 47 / 70])
    first = levels.mean()
    second = np.mean(levels**2) - first * np.mean(1 / volume)
    assert_allclose(asymptotic, [first * 47 / 70, first * 23 / 70, second / first**2 - 1])


def test_totals_have_no_residual_plots():
    known = ga.IBNRParameters(mean=[0.4, 0.2, 0.1], within=[9, 6, 4], risk_variance=0.05)
    result = ga.CredibilityIBNR.from_totals([380, 640, 750, 720], 1000, known).fit()
    assert result.plot_kinds == ["reserves", "development", "distribution"]
