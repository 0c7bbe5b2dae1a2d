"""Equivalent paid and incurred triangles give equal joint reserves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmact as ga

TABLE = ga.datasets.load("schedule_p").query(
    "line == 'othliab' and company == 620 and origin + dev <= 1998"
)


def fitted(table, cumulative=True):
    paid, incurred = (
        ga.Triangle.from_long(table, value=value, cumulative=cumulative, exposure="premium")
        for value in ("paid", "incurred")
    )
    return ga.DynamicReserve(paid, incurred=incurred, tail="case").fit()


@pytest.fixture(scope="module")
def expected():
    return fitted(TABLE)


@pytest.mark.parametrize("unit", [1e-7, 1e9])
def test_amounts_may_be_in_any_unit(expected, unit):
    scaled = fitted(TABLE.assign(paid=unit * TABLE["paid"], incurred=unit * TABLE["incurred"]))
    assert_allclose(scaled.reserves / unit, expected.reserves, rtol=1e-5, atol=1e-5)
    assert scaled.quantile(0.99) / unit == pytest.approx(expected.quantile(0.99), rel=1e-5)
    draws = [one.simulate(20, seed=1).total for one in (scaled, expected)]
    assert_allclose(draws[0] / unit, draws[1], rtol=1e-4)


def test_increments_in_any_order_give_the_same(expected):
    amounts = TABLE.groupby("origin")[["paid", "incurred"]].transform(np.diff, prepend=0)
    table = TABLE.assign(**amounts, dev=12 * TABLE["dev"]).sample(frac=1, random_state=0)
    assert_allclose(fitted(table, False).reserves, expected.reserves, rtol=1e-6, atol=1e-6)


def test_a_portfolio_gives_the_same(expected):
    paid, incurred = (
        ga.Portfolio.from_long(TABLE, "line", value=value, cumulative=True, exposure="premium")
        for value in ("paid", "incurred")
    )
    options = {"othliab": {"tail": "case"}}
    many = ga.fit_many(ga.DynamicReserve, paid, incurred=incurred, assumptions=options)
    assert_allclose(many.total.iloc[0], expected.total[many.total.columns])
