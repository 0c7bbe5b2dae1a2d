"""Equivalent reviews book equal figures."""

import pytest
from numpy.testing import assert_allclose

import glmact as ga

PAID, INCURRED = (
    ga.datasets.load_triangle("schedule_p", line="wkcomp", company=353, value=value)
    for value in ("paid", "incurred")
)


def booked(unit=1.0, order=1, idle=False):
    paid, incurred = (
        (unit * side).with_exposure(unit * side.exposure) for side in (PAID, INCURRED)
    )
    methods = {"paid": ga.ChainLadder(paid), "incurred": ga.CapeCod(incurred)}
    if idle:
        methods["idle"] = ga.BornhuetterFerguson(incurred, 0.9, tail=1.2)
    return ga.ReserveReview(
        paid,
        incurred,
        methods=dict(list(methods.items())[::order]),
        weights={"paid": 0.4, "incurred": 0.6},
        overrides={1995: {"ibnr": 100 * unit, "reason": "Why"}},
        earned=0.75,
    ).fit()


@pytest.mark.parametrize("change", [{"unit": 1e-4}, {"unit": 1e6}, {"order": -1}, {"idle": True}])
def test_units_order_and_a_method_without_weight_change_nothing(change):
    plain, other = booked(), booked(**change)
    unit = change.get("unit", 1.0)
    amounts = plain.total.index.drop("loss_ratio")
    assert_allclose(other.total[amounts] / unit, plain.total[amounts], rtol=1e-6)
    assert_allclose(other.forecast / unit, plain.forecast, rtol=1e-5, atol=1e-6)
