"""The one-year view where selections or few origins leave little to estimate from."""

import numpy as np
import pytest

import glmact as ga

pytestmark = pytest.mark.filterwarnings("ignore::glmact.GlmactWarning")


@pytest.fixture(scope="module")
def quarterly():
    """Simulated paid and incurred claims: five years, valued each quarter."""
    rng = np.random.default_rng(5)
    ages = np.arange(1, 18)
    known = np.add.outer(4 * np.arange(5), ages) <= 17
    paid = rng.gamma(300 * 0.85**ages, 1, (5, 17)).cumsum(axis=1)
    case = rng.gamma(1500 * 0.8**ages, 1, (5, 17))
    return [
        ga.Triangle.from_wide(
            np.where(known, cells, np.nan), cumulative=True, grain="Y", dev_grain="Q"
        )
        for cells in (paid, paid + case)
    ]


def test_munich_over_one_year_is_no_wilder_than_to_ultimate(quarterly):
    total = ga.MunichChainLadder(*quarterly).fit().one_year(draws=2000).total
    assert total["se"] < 1.25 * total["ultimate_se"]


def test_selections_that_leave_no_residual_are_still_simulated(pair):
    result = ga.ChainLadder(pair[0], latest=2, drop_high=1).fit()
    assert result.simulate(4000, seed=1).std() == pytest.approx(result.total["se"], rel=0.1)
    with pytest.raises(ga.GlmactError, match="too few residuals"):
        result.simulate(100, method="bootstrap")


def test_a_window_shorter_than_an_origin_period_is_named_as_the_cause(quarterly):
    with pytest.raises(ga.GlmactError, match="it takes latest=4"):
        ga.ChainLadder(quarterly[0], latest=3).fit()


def test_an_ultimate_that_cannot_move_is_not_shown_as_free_of_risk(pair):
    def warns(method):
        findings = method(pair[0], loss_ratio=0.8).fit().one_year(draws=100).findings
        return any("small only because" in finding.text for finding in findings)

    assert warns(ga.ExpectedLoss)
    assert not warns(ga.BornhuetterFerguson)
