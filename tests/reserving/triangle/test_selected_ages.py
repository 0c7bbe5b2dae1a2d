"""Selections keep their ages, and valuations their dates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmact as ga


@pytest.fixture(scope="module")
def claims():
    """Simulated payments."""
    rng = np.random.default_rng(0)
    accident = pd.Timestamp("2008-01-01") + pd.to_timedelta(rng.integers(0, 2400, 9000), "D")
    paid = accident + pd.to_timedelta(rng.gamma(2, 200, 9000).astype(int), "D")
    return pd.DataFrame({"accident": accident, "paid": paid, "amount": rng.gamma(2, 500, 9000)})


def at(claims, valuation, **grains):
    return ga.Triangle.from_claims(
        claims, "accident", "paid", "amount", valuation=valuation, **grains
    )


def test_selections_do_not_move_to_other_ages(claims):
    december, march = at(claims, "2013-12-31"), at(claims, "2014-03-31")
    result = ga.ChainLadder(december).fit()
    attempts = [
        lambda: ga.ChainLadder(december, factors=result.factors).with_triangle(march),
        lambda: ga.ChainLadder(december, factors={1: 3.0}).with_triangle(march),
        lambda: ga.ChainLadder(december, exclude=[(2009, 1)]).with_triangle(march),
        lambda: ga.ChainLadder(march, factors=result.factors.round(3)),
        lambda: ga.ChainLadder(march, factors=result.development["factor"]),
        lambda: ga.ChainLadder(march, sigma=result.sigma),
    ]
    for attempt in attempts:
        with pytest.raises(ga.GlmactError, match="ages of 12, 24, 36 months"):
            attempt()


def test_quarterly_factors_multiply_into_annual_ones(claims):
    quarterly = ga.ChainLadder(at(claims, "2013-12-31", dev_grain="Q")).fit()
    annual = ga.ChainLadder(at(claims, "2013-12-31"), factors=quarterly.factors).fit()
    assert_allclose(annual.reserves["reserve"], quarterly.reserves["reserve"])


def in_months(width):
    grid = np.outer(np.arange(100, 100 + width), np.log(2 + np.arange(width)))
    grid[np.add.outer(range(width), range(width)) >= width] = np.nan
    table = pd.DataFrame(grid, range(2000, 2000 + width), 12 * np.arange(1, width + 1))
    return ga.Triangle.from_wide(table, cumulative=True)


def test_keys_of_a_triangle_in_months_are_ages():
    def selected(width, factors):
        return (
            np.flatnonzero(ga.ChainLadder(in_months(width), factors=factors).fit().factors == 9) + 1
        )

    assert selected(6, {12: 9, 36: 9}).tolist() == [1, 3]
    assert selected(15, {"12m": 9, "step 12": 9}).tolist() == [1, 12]
    assert selected(15, {2: 9, 12: 9}).tolist() == [2, 12]
    with pytest.warns(ga.GlmactWarning, match="read as an age"):
        assert selected(15, {12: 9}).tolist() == [1]
    with pytest.raises(ga.GlmactError, match="not an age"):
        selected(6, {"18m": 9})


def test_refits_keep_steps_that_look_like_ages():
    triangle = in_months(15)
    model = ga.ChainLadder(triangle, factors={"step 12": 9}, exclude=[(2000, "dev 12")])
    moved = model.with_triangle(triangle.drop_diagonals(1))
    assert moved.selected_factors[11] == 9
    assert moved.excluded[0, 11]


@pytest.mark.parametrize("label", ["{}-01", "{}-01-01", "{}-12-31", "{}"])
def test_valuations_are_dated_by_the_end_of_their_period(label):
    rows = [(o, label.format(v), 1.0 + v - o) for o in range(2019, 2023) for v in range(o, 2023)]
    table = pd.DataFrame(rows, columns=["origin", "valued", "value"])
    triangle = ga.Triangle.from_long(table, calendar="valued", cumulative=True)
    assert triangle.describe().endswith("periods, valued at 2022-12-31")
