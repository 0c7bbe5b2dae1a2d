"""Learning a prior, pooling patterns and estimating correlations, on simulated books."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmact as ga

PATTERN = np.array([0.15, 0.25, 0.2, 0.15, 0.1, 0.08, 0.05, 0.02])
DIAGONAL = np.add.outer(range(8), range(8))


def segment(rng, noise=0.01, origins=8, index=None, pattern=PATTERN):
    """Return a triangle whose noise is as `DynamicPrior` measures it, with a power of a half."""
    means = 700 * pattern * (1.0 if index is None else np.exp(index[DIAGONAL]))
    amounts = means + 700 * noise * np.sqrt(10 * pattern) * rng.standard_normal((8, 8))
    values = np.where(DIAGONAL < 8, amounts, np.nan)[-origins:, :origins]
    frame = pd.DataFrame(values, range(2024 - origins, 2024), range(1, origins + 1))
    return ga.Triangle.from_wide(frame, cumulative=False, exposure=1000)


def incurred_of(paid):
    case = 0.8 * 700 * (1.02 - PATTERN.cumsum())[: paid.shape[1]]
    wobble = 1 + 0.05 * np.sin(np.arange(paid.cumulative_values.size)).reshape(paid.shape)
    return ga.Triangle.from_wide(paid.cumulative + case * wobble, cumulative=True)


@pytest.fixture(scope="module")
def book():
    rng = np.random.default_rng(0)
    mature = {f"mature {at}": segment(rng) for at in range(4)}
    return ga.Portfolio(mature | {"thin": segment(rng, 0.08), "young": segment(rng, origins=3)})


@pytest.fixture(scope="module")
def pooled(book):
    return ga.DynamicPortfolio(book).fit()


def test_a_prior_is_learned_with_credibility():
    rng = np.random.default_rng(1)
    history = {at: segment(rng, noise=0.01) for at in range(12)}
    many = ga.DynamicPrior.learn(history)
    one = ga.DynamicPrior.learn({0: history[0]})
    assert many.noise == pytest.approx(0.01, rel=0.2)
    assert many.noise < one.noise < ga.DynamicPrior().noise
    assert many.calendar < ga.DynamicPrior().calendar / 2
    assert many.adequacy == pytest.approx(ga.DynamicPrior().adequacy)


def test_a_young_segment_is_developed_as_far_as_the_others(book, pooled):
    truth = 700 * (1 - PATTERN.cumsum()[:3]).sum()
    reserve, error = pooled.total.loc["young", ["reserve", "se"]]
    assert abs(reserve - truth) < error < truth / 4
    assert pooled.segments.loc["young", ["reached", "developed"]].tolist() == [3, 8]
    assert ga.DynamicReserve(book["young"]).fit().total["reserve"] < truth / 2


def test_a_young_segment_borrows_in_a_joint_fit_too(book):
    few = ga.Portfolio({key: book[key] for key in ("mature 0", "mature 1", "young")})
    fitted = ga.DynamicPortfolio(few, incurred=few.map(incurred_of)).fit()["young"]
    truth = 700 * (1 - PATTERN.cumsum()[:3]).sum()
    assert fitted.total["reserve"] == pytest.approx(truth, rel=0.08)
    assert fitted.completed_incurred.shape == (3, 8)


def test_a_thin_segment_leans_on_the_others(book, pooled):
    patterns = [
        fitted.effects["pattern"]["estimate"]
        for fitted in (pooled["thin"], ga.DynamicReserve(book["thin"]).fit())
    ]
    errors = [np.abs(pattern / pattern.sum() - PATTERN).sum() for pattern in patterns]
    assert errors[0] < errors[1] / 2
    credibility = pooled.segments["credibility"]
    assert credibility["thin"] < credibility["mature 0"] / 2


def test_a_segment_unlike_the_rest_keeps_its_own_pattern(book):
    fast = np.array([0.6, 0.25, 0.08, 0.03, 0.02, 0.01, 0.006, 0.004])
    odd = segment(np.random.default_rng(2), 0.003, pattern=fast)
    mixed = ga.DynamicPortfolio(ga.Portfolio(dict(book.items()) | {"odd": odd})).fit()
    truth = 700 * (1 - fast.cumsum()).sum()
    assert mixed.total.loc["odd", "reserve"] == pytest.approx(truth, rel=0.15)
    assert any("unlike" in one.text and "odd" in one.text for one in mixed.findings)


def test_a_learned_pattern_serves_a_new_triangle_of_the_same_ages(book):
    prior = ga.DynamicPrior.learn(book, pattern=True)
    first = ga.Triangle.from_wide([[105.0, 175.0]], cumulative=False)
    fitted = ga.DynamicReserve(first, prior=prior).fit()
    assert fitted.total["ultimate"] == pytest.approx(700, rel=0.05)
    assert "pooled pattern of 6" in str(fitted.summary())
    quarterly = ga.Triangle.from_wide(
        pd.DataFrame([[1.0, 2.0], [1.0, None]], ["2020Q1", "2020Q2"], [1, 2]), cumulative=True
    )
    with pytest.raises(ga.GlmactError, match="ages of 12, 24"):
        ga.DynamicReserve(quarterly, prior=prior).fit()
    with pytest.raises(ga.GlmactError, match="paid claims alone"):
        ga.DynamicReserve(book["thin"], incurred=incurred_of(book["thin"]), prior=prior).fit()
    with pytest.raises(ga.GlmactError, match="same ages"):
        ga.DynamicPrior.learn({1: quarterly, 2: book["thin"]}, pattern=True)


def test_common_calendar_effects_are_found_where_they_are():
    rng = np.random.default_rng(3)
    triangles = {}
    for company in range(4):
        index = rng.normal(0, 0.12, 15).cumsum()
        triangles |= {(company, line): segment(rng, 0.005, index=index) for line in "abc"}
    book = ga.Portfolio(triangles, ["company", "line"])
    fitted = ga.DynamicPortfolio(book, pattern=False).fit()
    parts = fitted.calendar_correlation["estimate"]
    assert parts["same company"] > 0.4 and parts["any two"] < 0.25 and parts["same line"] < 0.1
    matrix = fitted.correlation
    assert matrix.loc[(0, "a"), (0, "b")] > matrix.loc[(0, "a"), (1, "a")] + 0.3


def test_totals_use_the_estimated_correlation(pooled):
    errors = pooled.total["se"]
    total = pooled.aggregate().loc["Total"]
    assert total["se"] == pytest.approx(np.sqrt(errors @ pooled.correlation @ errors))
    assert pooled.aggregate(0).loc["Total", "se"] == pytest.approx(total["se_independent"])
    assert np.linalg.eigvalsh(pooled.correlation).min() > 0
    assert any("the prior's" in finding.text for finding in pooled.findings)


def test_order_and_units_do_not_matter(book, pooled):
    units = dict(zip(book, [1, 1e6, 1, 1e-3, 50, 1], strict=True))
    other = ga.Portfolio({key: book[key] * units[key] for key in reversed(book.keys())})
    fitted = ga.DynamicPortfolio(other).fit()
    scaled = fitted.total.loc[book.keys()].div(pd.Series(units), axis=0)
    assert_allclose(scaled, pooled.total, rtol=1e-4)
    assert_allclose(fitted.correlation.iloc[::-1, ::-1], pooled.correlation, atol=1e-4)


def test_what_cannot_be_fitted_is_listed(book):
    empty = ga.Triangle.from_wide([[0, 0], [0]], cumulative=True)
    some = {"a": book["thin"], "empty": empty}
    with pytest.warns(ga.GlmactWarning, match="1 of 2 triangles failed"):
        fitted = ga.DynamicPortfolio(ga.Portfolio(some)).fit()
    assert "nothing to pool" in str(fitted.summary())
    with pytest.warns(ga.GlmactWarning, match="leaves out 1 triangle.*no claims"):
        ga.DynamicPrior.learn(some)
    with pytest.raises(ga.GlmactError, match="no triangle to learn"):
        ga.DynamicPrior.learn({"empty": empty})
    with pytest.raises(ga.GlmactError, match="Portfolio or a dict"):
        ga.DynamicPrior.learn(book["thin"])


def test_a_pooled_pattern_that_the_triangle_contradicts_is_set_aside(book):
    """The prior insists on the group's pattern, which would more than double the reserve."""
    fast = np.array([0.5, 0.25, 0.1, 0.06, 0.04, 0.025, 0.015, 0.01])
    start = ga.DynamicPrior.learn({key: book[key] for key in book.keys()[:2]}, pattern=True)
    prior = ga.DynamicPrior(departure=1e-4, benchmark=start.benchmark)
    odd = segment(np.random.default_rng(2), 0.003, pattern=fast)
    fitted = ga.DynamicReserve(odd, prior=prior).fit()
    assert fitted.total["reserve"] == pytest.approx(700 * (1 - fast.cumsum()).sum(), rel=0.1)
    assert any("keeps its own" in one.text for one in fitted.findings)
    assert not fitted.borrows_pattern


def test_a_shared_change_of_adequacy_does_not_correlate_the_payments():
    rng = np.random.default_rng(4)
    strength = np.exp(rng.normal(0, 0.2, 15).cumsum())[DIAGONAL]
    paid = ga.Portfolio({name: segment(rng) for name in "abcde"})

    def incurred(one):
        case = (incurred_of(one).cumulative - one.cumulative) * strength
        return ga.Triangle.from_wide(one.cumulative + case, cumulative=True)

    fitted = ga.DynamicPortfolio(paid, incurred=paid.map(incurred), pattern=False).fit()
    assert fitted.calendar_correlation["estimate"].iloc[0] < 0.3  # the prior is 0.2
    assert any("prudent side" in one.text for one in fitted.findings)
