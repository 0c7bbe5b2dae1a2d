"""Methods that read claim counts, and the diagnostics that call for them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmact as ga

pytestmark = pytest.mark.filterwarnings("ignore::glmact.GlmactWarning")
PAST = np.add.outer(range(6), range(6)) < 6
COUNTS = 1000 * np.array([1.0, 1.2, 0.9, 1.1, 1.3, 1.0])[:, None]
CLOSED = np.array([0.3, 0.55, 0.75, 0.87, 0.95, 1])


def triangle(cumulative):
    return ga.Triangle.from_wide(np.where(PAST, cumulative, np.nan), cumulative=True)


def test_frequency_severity_equals_the_chainladder_package(example, friedland):
    incurred, counts = example("workers", "incurred"), example("workers", "reported")
    result = ga.FrequencySeverity(incurred, counts).fit()
    assert_allclose(result.reserves["ultimate"], friedland["frequency_severity"], rtol=1e-10)
    ladders = (
        ga.ChainLadder(counts, latest=3, tail=1.01),
        ga.ChainLadder(incurred / counts, tail=1.02),
    )
    chosen = ga.FrequencySeverity(incurred, ladders[0], severity=ladders[1]).fit()
    parts = [ladder.fit().reserves["ultimate"] for ladder in ladders]
    assert_allclose(chosen.components[["count", "severity"]], np.transpose(parts))
    earlier = [side.drop_diagonals(1) for side in (incurred, counts)]
    assert_allclose(
        result.refit(earlier[0]).reserves, ga.FrequencySeverity(*earlier).fit().reserves
    )


def test_berquist_sherman_equals_the_chainladder_package(example, friedland):
    paid, incurred, open_counts = (example("malpractice", v) for v in ("paid", "incurred", "open"))
    adequacy = ga.BerquistSherman(paid, incurred, open_counts=open_counts, trend=0.15).fit()
    paid, reported, closed = (example("settlement", v) for v in ("paid", "reported", "closed"))
    speed = ga.BerquistSherman(paid, reported=reported, closed=closed).fit()
    for result, name, side in (
        (adequacy, "malpractice", "incurred"),
        (speed, "settlement", "paid"),
    ):
        wanted = friedland[f"restated/{name}"]
        found = result.restated[side].cumulative_values.ravel()
        assert_allclose(found, np.array(wanted["restated"], float), rtol=1e-10)
        assert_allclose(result.reserves["ultimate"], wanted["ultimate"], rtol=1e-10)
    year = adequacy.one_year(draws=2000).total
    assert abs(year["mean_loss"]) < 0.1 * year["se"]
    assert any(
        "closing more slowly" in f.text
        for f in ga.diagnose(paid, reported=reported, closed=closed).findings
    )


def test_restating_undoes_faster_settlement_and_stronger_reserves():
    is_latest = np.add.outer(range(6), range(6)) == 5
    closed = COUNTS * np.where(is_latest, np.minimum(CLOSED + 0.04, 1), CLOSED)
    cost = 50 * 1.1 ** np.arange(6)[:, None]
    paid = cost * closed
    incurred = paid + cost * (COUNTS - closed) * np.where(is_latest, 0.9, 0.6)
    options = {"reported": triangle(COUNTS), "closed": triangle(closed), "interpolation": "linear"}
    truth = (cost * COUNTS).ravel()
    for sides, more in (([paid], {}), ([paid, incurred], {"adjust": "both", "trend": 0.1})):
        model = ga.BerquistSherman(*map(triangle, sides), **options, **more)
        assert_allclose(model.fit().reserves["ultimate"], truth)
        assert model.unadjusted().fit().total["ultimate"] > 1.02 * truth.sum()


def test_frequency_severity_develops_a_late_starter():
    is_writing = np.arange(6)[:, None] > 1
    counts = triangle(COUNTS * CLOSED * is_writing)
    amounts = triangle(COUNTS * CLOSED**2 * is_writing)
    wanted = (COUNTS * is_writing).ravel() * CLOSED[3] ** 2
    assert_allclose(ga.FrequencySeverity(amounts, counts).fit().reserves["ultimate"], wanted)


def test_disposal_rates_recover_an_exact_run_off():
    rates = 0.9 * CLOSED
    severities = np.outer(1.05 ** np.arange(6), [10, 20, 30, 40, 60, 60, 60])
    payments = COUNTS * np.diff(rates, prepend=0, append=1) * severities
    sides = payments.cumsum(axis=1)[:, :6], COUNTS * [0.8, 1, 1, 1, 1, 1], COUNTS * rates
    result = ga.DisposalRate(*map(triangle, sides), trend=0.05, pool_from=60).fit()
    assert_allclose(result.reserves["ultimate"], payments.sum(axis=1))
    untrended = ga.DisposalRate(*map(triangle, sides)).fit()
    assert any("severities still change by about +5" in f.text for f in untrended.findings)


def test_diagnostic_ratios_and_their_trends():
    closed = COUNTS * CLOSED
    paid = 50 * 1.05 ** np.arange(6)[:, None] * closed
    case = 40 * 1.2 ** np.arange(6)[:, None] * (COUNTS - closed)
    result = ga.diagnose(
        triangle(paid), triangle(paid + case), reported=triangle(COUNTS), closed=triangle(closed)
    )
    assert_allclose(result["closure_rate"].latest, CLOSED[::-1])
    assert_allclose(result["average_case"].cumulative[1], 40 * 1.2 ** np.arange(6))
    assert_allclose(result.params[["average_paid", "average_case"]], [0.05, 0.2])
    assert any("incurred chain ladder will overstate" in f.text for f in result.findings)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda p, r, c: ga.BerquistSherman(p, reported=c, closed=r), "not swapped"),
        (lambda p, r, c: ga.BerquistSherman(p, closed=c), "reported= and closed="),
        (lambda p, r, c: ga.BerquistSherman(p, 2 * p, reported=r, closed=c), "trend=0.05"),
        (lambda p, r, c: ga.FrequencySeverity(p, r.drop_diagonals(1)), "same periods"),
        (lambda p, r, c: ga.FrequencySeverity(p, r).with_triangle(2 * p), "their own counts"),
        (lambda p, r, c: ga.DisposalRate(p, r, -c), "negative"),
        (lambda p, r, c: ga.diagnose(p), "no ratio"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ga.GlmactError, match=message):
        build(triangle(50 * COUNTS * CLOSED), triangle(COUNTS), triangle(COUNTS * CLOSED))
