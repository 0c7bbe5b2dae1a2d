"""Fits that run, but on the wrong premise."""

import numpy as np
import pytest
from scipy import integrate, stats

import glmact as ga

FIRES = ga.datasets.load("danish_fire").query("loss > 1")


@pytest.mark.parametrize("model", [ga.ParetoTail, ga.SimplePareto, ga.TruncatedLognormal])
def test_a_threshold_below_the_reporting_level(model):
    with pytest.warns(ga.GlmactWarning, match="No loss lies between the threshold, 8, and 10.01"):
        res = model("loss ~ 1", FIRES.query("loss > 10"), threshold=8).fit()
    assert "the fit is biased" in str(res.findings)


@pytest.mark.parametrize("threshold", [1, 10])
def test_a_poor_fit_is_said_when_scipy_rejects_it(threshold):
    res = ga.ParetoTail("loss ~ 1", FIRES, threshold).fit()
    law = stats.genpareto(res.shape, threshold, res.scale)
    test = stats.kstest(FIRES["loss"][FIRES["loss"] > threshold], law.cdf)
    assert (f"out by up to {test.statistic:.1%}" in str(res.findings)) == (test.pvalue < 0.05)
    assert (test.pvalue < 0.05) == (threshold == 1)


def test_a_risk_has_no_body_of_its_own():
    data = FIRES.assign(late=np.arange(len(FIRES)) > 1000)
    risk = ga.ParetoTail("loss ~ late", data, 10).fit().at({"late": True})
    with pytest.warns(ga.GlmactWarning, match="all the risks together"):
        risk.layer_cost(5, 20)


def test_scan_of_the_price():
    model = ga.ParetoTail("loss ~ 1", FIRES, 10)
    row = model.scan([10], attachment=50, limit=150, loading=0.02).table.iloc[0]
    law = stats.genpareto(row["shape"], 10, row["scale"])
    cost = 109 / 2156 * integrate.quad(law.sf, 50, 200)[0]
    square = 109 / 2156 * integrate.quad(lambda x: 2 * (x - 50) * law.sf(x), 50, 200)[0]
    assert row["layer_price"] == pytest.approx(cost + 0.02 * (square - cost**2))
    with pytest.raises(ga.GlmactError, match="needs a layer"):
        model.scan(loading=0.02)


def test_exposure_rating_takes_names_and_fits_and_notices_units():
    def rate(curve, attachment=100):
        terms = {"sum_insured": "size", "premium": 1, "loss_ratio": 1, "limit": np.inf}
        return ga.ExposureRating({"size": [500]}, curve, attachment=attachment, **terms).fit()

    assert rate("Y3").total["rate"] == pytest.approx(1 - 0.549, abs=5e-4)
    fit = ga.MBBEFD.fit(ga.MBBEFD.swiss_re(3).rvs(100, seed=1), swiss_re=True)
    assert rate(fit).total["rate"] == pytest.approx(1 - fit.curve.exposure_curve(0.2))
    assert "same unit" in str(rate(3, attachment=1e5).findings)
