import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import glmact as ga

CROSS = "incremental ~ C(origin) + C(dev)"
DORAY = ga.datasets.load_triangle("doray")
RESERVES = {
    "smearing": 24104.41,
    "smearing_printed": 23582.64,
    "smearing_taylor": 23582.71,
    "exponential": 23542.68,
    "lognormal": 24398.57,
    "hypergeometric": 24397.60,
    "unbiased": 23571.94,
}


@pytest.mark.parametrize("predictor", RESERVES)
def test_dorays_predictors(predictor):
    result = ga.LogLinearReserve(CROSS, DORAY, predictor=predictor).fit(draws=10)
    assert result.total["reserve"] == pytest.approx(RESERVES[predictor], abs=0.005)
    assert_allclose(result.predictors.loc["Total"], list(RESERVES.values()), atol=0.005)
    assert result.scale == pytest.approx(0.0714185, abs=5e-8)
    assert ga.ChainLadder(DORAY).fit().total["reserve"] == pytest.approx(23916.28, abs=0.005)


def test_zehnwirths_trends_and_the_lognormal_moments():
    terms = "log(dev) + dev + calendar"
    result = ga.LogLinearReserve(f"incremental ~ {terms}", DORAY, predictor="lognormal").fit()
    peer = smf.ols(f"np.log(incremental) ~ np.{terms}", DORAY.to_long()).fit()
    assert_allclose([result.params, result.bse], [peer.params, peer.bse], rtol=1e-7)
    row, col = np.nonzero(DORAY.future())
    design = np.column_stack([row**0, np.log(col + 1), col + 1, 1978 + row + col])
    mean = np.exp(design @ peer.params + peer.scale / 2)
    process = np.expm1(peer.scale) * mean @ mean
    parameter = mean @ np.expm1(design @ peer.cov_params().to_numpy() @ design.T) @ mean
    simulation = result.simulate(20_000, seed=1, method="parametric")
    assert simulation.mean() == pytest.approx(mean.sum(), rel=0.005)
    assert simulation.std() == pytest.approx(np.sqrt(process + parameter), rel=0.03)
    assert result.total["se"] == pytest.approx(np.sqrt(process + parameter), rel=0.1)


def test_an_increment_without_a_log_is_named_and_can_be_excluded():
    raa = ga.datasets.load_triangle("raa")
    with pytest.raises(ga.GlmactError, match=r"origin 1982 dev 7.*exclude="):
        ga.LogLinearReserve(CROSS, raa)
    assert ga.LogLinearReserve(CROSS, raa, exclude=[(1982, 7)]).fit().nobs == 54
