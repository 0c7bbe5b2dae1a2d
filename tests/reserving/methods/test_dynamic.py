import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import glmact as ga

STILL = {"level": 1e-6, "speed": 1e-6, "drift": 1e-6, "calendar": 1e-6}


@pytest.fixture(scope="module")
def paid():
    return ga.datasets.load_triangle("schedule_p", line="comauto", company=353)


@pytest.fixture(scope="module")
def result(paid):
    return ga.DynamicReserve(paid).fit()


def simulated(trend=0.0, noise=0.0, origins=10, steps=1, **options):
    """Return a triangle whose claims are paid on a Weibull clock, and its true reserve."""
    row, col = np.indices((origins, origins * steps))
    ages = (col + 1) / steps * np.exp(trend * row)
    premium = 1000 * 1.05 ** np.arange(origins)
    amounts = np.diff(1 - np.exp(-((ages / 3) ** 1.3)), prepend=0) * 0.7 * premium[:, None]
    amounts *= 1 + noise * np.random.default_rng(0).standard_normal(amounts.shape)
    known = steps * row + col < origins * steps
    values = np.where(known, amounts, np.nan)
    triangle = ga.Triangle.from_wide(values, cumulative=False, exposure=premium, **options)
    return triangle, amounts[~known].sum()


def test_ranges_hold_on_schedule_p():
    table = ga.datasets.load("schedule_p")
    squares = ga.Portfolio.from_long(
        table, ["line", "company"], value="paid", cumulative=True, exposure="premium"
    )
    rows = []
    for _, square in squares.items():
        fitted = ga.DynamicReserve(square.at(1997)).fit()
        latest, reserve, error = fitted.total[["latest", "reserve", "se"]]
        outcome, premium = square.latest.sum() - latest, square.exposure.sum()
        x = np.linspace(0, 6 * error + abs(outcome - reserve), 101)
        squared = fitted.cdf(outcome - x) ** 2 + (1 - fitted.cdf(outcome + x)) ** 2
        crps = integrate.simpson(squared, x=x)
        rows.append((fitted.cdf(outcome), crps / premium, abs(reserve - outcome) / premium))
    percentiles, crps, errors = np.array(rows).T
    assert stats.kstest(percentiles, "uniform").statistic < 0.096
    assert all(stats.kstest(line, "uniform").statistic < 0.192 for line in np.split(percentiles, 4))
    assert 0.86 <= np.mean(np.abs(percentiles - 0.5) <= 0.45) <= 0.94
    assert crps.mean() < 0.034 and errors.mean() < 0.043  # Mack's figures


def test_without_random_effects_it_is_the_additive_method(paid):
    increments, premium = paid.incremental, paid.exposure
    ratios = increments.sum() / (premium @ increments.notna().astype(float))
    expected = (np.outer(premium, ratios) * increments.isna()).sum(axis=1)
    fitted = ga.DynamicReserve(paid, prior=ga.DynamicPrior(**STILL)).fit()
    np.testing.assert_allclose(fitted.reserves["reserve"], expected, rtol=1e-5, atol=1e-6)


def test_a_regular_triangle_is_continued_exactly():
    triangle, truth = simulated()
    for one in (triangle, triangle.with_exposure(None)):
        assert ga.DynamicReserve(one).fit().total["reserve"] == pytest.approx(truth, rel=2e-3)


@pytest.mark.parametrize(("trend", "way"), [(0.03, "faster"), (-0.03, "slower")])
def test_it_follows_a_change_of_speed_in_either_direction(trend, way):
    triangle, truth = simulated(trend, noise=0.02)
    fitted, ladder = ga.DynamicReserve(triangle).fit(), ga.ChainLadder(triangle).fit()
    assert abs(fitted.total["reserve"] - truth) < abs(ladder.total["reserve"] - truth) / 2
    assert fitted.speed_trend["estimate"] == pytest.approx(trend, abs=0.01)
    assert any(way in finding.text for finding in fitted.findings)


def kriging(fit, point):
    """Return the restricted likelihood and the total's moments from the cells' covariance."""
    design, model = fit.design, fit.model
    theta, future = model.theta(point), design.cells.future
    fixed = design.columns == "pattern"
    scales = np.exp([theta[design.names.index(name)] for name in design.columns[~fixed]])
    volume = design.volume[np.nonzero(future)[0]]
    x, z = model.matrix[:, fixed], model.matrix[:, ~fixed] * scales
    *total, offset = volume @ design.expected["paid"][future]
    x0, z0 = np.array(total)[fixed], np.array(total)[~fixed] * scales
    covariance = z @ z.T + np.diag(model.noise.variances(theta))
    inverse = np.linalg.inv(covariance)
    information = x.T @ inverse @ x
    beta = np.linalg.solve(information, x.T @ inverse @ model.response)
    residual, link = model.response - x @ beta, z @ z0
    logs = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1]
    gap = x0 - x.T @ inverse @ link
    mean = x0 @ beta + link @ inverse @ residual + offset
    variance = z0 @ z0 - link @ inverse @ link + gap @ np.linalg.solve(information, gap)
    variance += volume**2 @ design.noise([future]).variances(theta)
    return -(logs + residual @ inverse @ residual) / 2, mean, variance


def test_the_quadrature_matches_brute_force_from_the_prior(result):
    fit = result._predictive.fit
    noise = fit.mode.point[4]
    points = np.random.default_rng(0).standard_normal((3000, 6))
    points[:, 4] = 0.3 * points[:, 4] + noise  # the noise is known well
    evidence, mean, variance = np.array([kriging(fit, point) for point in points]).T
    correction = (((points[:, 4] - noise) / 0.3) ** 2 - points[:, 4] ** 2) / 2
    weights = special.softmax(evidence + correction)
    reserve = weights @ mean
    assert result.total["reserve"] == pytest.approx(reserve, rel=0.005)
    error = np.sqrt(weights @ (variance + (mean - reserve) ** 2))
    surprises = result.sources.loc["origins' surprises", "se"]
    assert result.total["se"] == pytest.approx(np.hypot(error, surprises), rel=0.02)
    # Each origin's surprise has a quarter of its other variance, and so a fifth of all of it.
    assert surprises**2 == pytest.approx(np.square(result.reserves["se"]).sum() / 5)
    given = fit.model.given(points[0])
    assert given.evidence == pytest.approx(evidence[0])
    slope = optimize.approx_fprime(points[0], lambda x: kriging(fit, x)[0] - x @ x / 2, 1e-6)
    np.testing.assert_allclose(fit.model.score(given)[0], slope, atol=1e-3)


def test_draws_agree_with_the_tables_and_the_quantiles(result):
    draws = result.simulate(100_000, seed=1)
    for sample, table in (
        (draws.by_origin, result.reserves),
        (draws.by_calendar, result.by_calendar),
    ):
        assert np.all(np.abs(sample.mean() - table["reserve"]) <= 4 * table["se"] / np.sqrt(1e5))
        squares = (sample - table["reserve"]) ** 2
        assert np.all(np.abs(squares.mean() - table["se"] ** 2) <= 4 * squares.sem())
    assert draws.std() == pytest.approx(result.total["se"], rel=0.015)
    for level in (0.01, 0.5, 0.995):
        assert abs(draws.quantile(level) - result.quantile(level)) < 4 * draws.mc_error(level)
        assert result.cdf(result.quantile(level)) == pytest.approx(level)
    assert np.hypot.reduce(result.sources["se"]) == pytest.approx(result.total["se"])


def test_units_of_claims_and_of_exposure_do_not_matter(paid, result):
    scaled = ga.Triangle.from_wide(
        1e9 * paid.cumulative, cumulative=True, exposure=paid.exposure / 7
    )
    np.testing.assert_allclose(ga.DynamicReserve(scaled).fit().total, 1e9 * result.total, rtol=1e-5)


def test_premium_gives_a_reserve_to_an_origin_with_no_claims_yet():
    triangle, _ = simulated(noise=0.1)
    values = triangle.incremental
    values.iloc[:, 0] = 0.0
    late = ga.Triangle.from_wide(values, cumulative=False, exposure=triangle.exposure)
    reserve = ga.DynamicReserve(late).fit().reserves["reserve"].iloc[-1]
    share = np.exp(-((1 / 3) ** 1.3)) - np.exp(-((10 / 3) ** 1.3))
    assert reserve == pytest.approx(0.7 * share * triangle.exposure.iloc[-1], rel=0.1)


def test_falling_incurred_claims_give_a_negative_reserve():
    row, col = np.indices((8, 8))
    amounts = 100 * (1 + 0.5**col) + np.random.default_rng(0).normal(0, 0.3, row.shape)
    triangle = ga.Triangle.from_wide(np.where(row + col < 8, amounts, np.nan), cumulative=True)
    truth = amounts[:, -1].sum() - triangle.latest.sum()
    assert ga.DynamicReserve(triangle).fit().total["reserve"] == pytest.approx(truth, rel=0.05)


def test_quarterly_development_agrees_with_the_truth():
    triangle, truth = simulated(noise=0.1, origins=6, steps=4)
    fitted = ga.DynamicReserve(triangle).fit()
    assert triangle.timeline.steps == 4
    assert fitted.total["reserve"] == pytest.approx(truth, rel=0.05)


def test_origins_without_business_or_with_bad_premium(paid):
    values, premium = paid.cumulative, paid.exposure
    values.loc[1997, 1], premium[1997] = 0.0, 0.0
    closed = ga.DynamicReserve(
        ga.Triangle.from_wide(values, cumulative=True, exposure=premium)
    ).fit()
    assert closed.uses_exposure and closed.reserves.loc[1997, ["reserve", "se"]].tolist() == [0, 0]
    assert closed.by_calendar["se"].iloc[-1] == 0 < closed.by_calendar["se"].iloc[-2]
    assert not closed.simulate(50, seed=0).by_origin[1997].any()
    with pytest.warns(ga.GlmactWarning, match="not positive for origin 1997"):
        ignored = ga.DynamicReserve(paid.with_exposure(premium)).fit()
    pd.testing.assert_series_equal(
        ignored.total, ga.DynamicReserve(paid.with_exposure(None)).fit().total
    )


def test_a_full_square_has_nothing_outstanding():
    square = ga.Triangle.from_wide([[5, 8, 9], [6, 9, 11], [4, 8, 9]], cumulative=True)
    fitted = ga.DynamicReserve(square).fit()
    assert (fitted.total["se"], fitted.quantile(0.99), fitted.cdf(1)) == (0, 0, 1)
    assert not fitted.simulate(10, seed=0).total.any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda wide: ga.DynamicReserve(wide([[1, 2, 3]])).fit(), "at least two"),
        (lambda wide: ga.DynamicReserve(wide(np.ones((130, 130)).cumsum(1))), "to_grain"),
        (lambda wide: ga.DynamicReserve(wide([[1, 2], [1]]), prior="paid"), "DynamicPrior"),
        (lambda wide: ga.DynamicPrior(calendar=-1), "calendar"),
        (lambda wide: ga.DynamicReserve(wide([[1, 2], [1]])).fit().cdf("x"), "numbers"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ga.GlmactError, match=message):
        call(lambda rows: ga.Triangle.from_wide(rows, cumulative=True))


def test_the_result_pickles_reports_and_refits(result, tmp_path):
    restored = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(restored.simulate(50, 2).total, result.simulate(50, 2).total)
    page = restored.report(tmp_path / "review.html").read_text("utf-8")
    assert "Sources of uncertainty" in page and "1988 to 1997" in page
    assert restored.backtest(draws=200).total["cells"] == 8


@pytest.mark.parametrize(
    "volume",
    [
        1000 * 1.5 ** np.arange(10),
        [20, 60, 200, 500, 1000, 2000, 3500, 5000, 7000, 9000],
        0.6 ** np.arange(10),
    ],
)
def test_a_book_that_grows_or_shrinks_without_noise_is_continued(volume):
    amounts = np.outer(volume, [0.1, 0.25, 0.2, 0.15, 0.1, 0.08, 0.05, 0.04, 0.02, 0.01])
    past = np.add.outer(range(10), range(10)) < 10
    triangle = ga.Triangle.from_wide(np.where(past, amounts, np.nan), cumulative=False)
    reserve = ga.DynamicReserve(triangle).fit().total["reserve"]
    assert reserve == pytest.approx(amounts[~past].sum(), rel=0.005)


@pytest.mark.parametrize(("grain", "dev_grain"), ["YY", "YQ", "YM", "QQ"])
def test_the_reserve_of_slow_lumpy_claims_holds_at_every_grain(grain, dev_grain):
    rng = np.random.default_rng(1)
    accident = pd.Timestamp("2008-01-01") + pd.to_timedelta(rng.integers(0, 1826, 3000), "D")
    paid = accident + pd.to_timedelta((1100 * rng.weibull(6, 3000)).astype(int), "D")
    claims = pd.DataFrame({"accident": accident, "paid": paid, "amount": rng.gamma(2, 1, 3000)})
    options = {"valuation": "2012-12-31", "grain": grain, "dev_grain": dev_grain}
    triangle = ga.Triangle.from_claims(claims, "accident", "paid", "amount", **options)
    outcome = claims.loc[paid > "2012-12-31", "amount"].sum()
    assert ga.DynamicReserve(triangle).fit().total["reserve"] == pytest.approx(outcome, rel=0.3)


@pytest.mark.parametrize(("grain", "dev_grain"), ["YM", "QQ"])
def test_home_claims_hold_at_fine_grains(external, grain, dev_grain):
    claims = pd.read_csv(external("prism_claims.csv.gz")).query("line == 'Home'")
    options = {"valuation": "2012-12-31", "grain": grain, "dev_grain": dev_grain}
    triangle = ga.Triangle.from_claims(claims, "accident_date", "payment_date", "paid", **options)
    assert ga.DynamicReserve(triangle).fit().total["reserve"] == pytest.approx(363e6, rel=0.3)


def test_a_chance_recovery_gives_no_negative_reserve_but_steady_salvage_does():
    triangle, _ = simulated(noise=0.4)
    values = triangle.incremental
    values.iloc[0, -1] = -4.0
    once = ga.DynamicReserve(ga.Triangle.from_wide(values, cumulative=False)).fit()
    assert once.reserves["reserve"].iloc[1] == 0 < once.reserves["se"].iloc[1]
    assert (once.forecast.fillna(0) >= 0).all(axis=None)
    assert any("set to zero" in finding.text for finding in once.findings)
    values.iloc[:, 5:] = -values.iloc[:, 5:].abs()
    steady = ga.DynamicReserve(ga.Triangle.from_wide(values, cumulative=False)).fit()
    assert (steady.reserves["reserve"].iloc[1:5] < 0).all()


def test_the_newest_origin_of_a_volatile_triangle_is_skewed_and_stays_positive():
    fitted = ga.DynamicReserve(ga.datasets.load_triangle("raa")).fit()
    newest = fitted.simulate(20_000, seed=1).by_origin.iloc[:, -1]
    assert newest.mean() < 2.576 * newest.std()  # so a normal's 0.5% point would be negative
    assert 0 < newest.quantile(0.005) < newest.median() < newest.mean()


def test_the_one_year_update_agrees_with_refitting(result):
    """The reserve is refitted to draws of the year's cells, as is done for any other method."""
    triangle, future = result.triangle, result.projection.future
    year = future & (np.add.outer(range(10), range(10)) == 10)
    cells = result.one_year_sampler(year).draw(np.random.default_rng(0), 12).cells
    refitted = []
    for payments in cells[:, year[future]]:
        values = triangle.incremental_values.copy()
        values[year] = payments
        later = ga.Triangle.from_wide(values, cumulative=False, exposure=triangle.exposure_values)
        refitted.append(payments.sum() + result.refit(later).total["reserve"])
    line = stats.linregress(cells.sum(axis=1), refitted)
    assert line.rvalue > 0.95 and line.slope == pytest.approx(1, abs=0.25)
    view = result.one_year(20_000).total
    assert result.by_calendar["se"].iloc[0] < view["se"] < view["ultimate_se"]
    whole = result.one_year(40_000, periods=9).total
    assert whole["se"] == pytest.approx(whole["ultimate_se"], rel=0.03)


def test_a_given_tail_scales_the_ultimates_and_adds_its_error(paid, result):
    tailed = ga.DynamicReserve(paid, tail=ga.Tail(1.05, se=0.02)).fit()
    ultimate = result.reserves["ultimate"]
    np.testing.assert_allclose(tailed.reserves["ultimate"], 1.05 * ultimate)
    expected = np.hypot(1.05 * result.total["parameter_se"], 0.02 * ultimate.sum())
    assert tailed.total["parameter_se"] == pytest.approx(expected)
    assert np.hypot.reduce(tailed.sources["se"]) == pytest.approx(tailed.total["se"])
    assert tailed.by_calendar["reserve"].sum() == pytest.approx(tailed.total["reserve"])
    assert tailed.simulate(20_000, seed=1).std() == pytest.approx(tailed.total["se"], rel=0.03)
    assert ga.DynamicReserve(paid, tail=1.05).fit().tail["se"] > 0


def test_a_tail_curve_continues_factors_that_decay_geometrically():
    developed = np.cumprod(np.r_[1.0, 1 + 0.8 * 0.6 ** np.arange(60)])
    past = np.add.outer(range(6), range(6)) < 6
    values = np.where(past, 100 * developed[:6], np.nan)
    fitted = ga.DynamicReserve(ga.Triangle.from_wide(values, cumulative=True), tail="exponential")
    np.testing.assert_allclose(fitted.fit().reserves["ultimate"], 100 * developed[-1], rtol=1e-3)


def test_a_reserve_that_rests_on_one_late_claim_says_so(result):
    triangle, _ = simulated(noise=0.1)
    values = triangle.incremental
    values.iloc[0, -1] += 150
    geared = ga.Triangle.from_wide(values, cumulative=False, exposure=triangle.exposure)
    fitted = ga.DynamicReserve(geared).fit()
    assert any("rests on one" in one.text and "dev 10" in one.text for one in fitted.findings)
    assert not any("rests on one" in one.text for one in result.findings)


def test_the_median_of_a_volatile_reserve_is_cautioned(result):
    triangle = ga.datasets.load_triangle("schedule_p", line="othliab", company=11231)
    volatile = ga.DynamicReserve(triangle).fit()
    for fitted in (volatile, result):
        is_cautioned = any("Book the mean" in one.text for one in fitted.findings)
        assert is_cautioned == (fitted is volatile)
