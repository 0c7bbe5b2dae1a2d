import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmact as ga

MIDDLES = np.arange(9) + 0.5


@pytest.fixture
def result(load):
    return ga.ChainLadder(load("raa")).fit()


def test_without_rates_the_present_value_is_the_reserve(result):
    flows = result.cash_flows()
    assert_allclose(flows.total, result.total["reserve"])
    assert_allclose(flows.by_origin["present_value"], result.reserves["reserve"])
    assert flows.by_calendar.index.tolist() == list(range(1991, 2000))


def test_flat_rates_compound_to_the_middle_of_each_year(result):
    flows, due = result.cash_flows(inflation=0.03, discount=0.05), result.by_calendar["reserve"]
    values = due * (1.03 / 1.05) ** MIDDLES
    assert_allclose(flows.by_calendar["present_value"], values)
    assert_allclose(flows.total[["inflated", "present_value"]], [due @ 1.03**MIDDLES, values.sum()])
    assert_allclose(flows.duration, np.average(MIDDLES, weights=values))
    youngest = result.forecast.iloc[-1].dropna() @ (1.03 / 1.05) ** MIDDLES
    assert_allclose(flows.by_origin["present_value"].iloc[-1], youngest)


def test_a_curve_holds_spot_rates_and_inflation_holds_each_years_rate(result):
    flows = result.cash_flows(inflation=[0.1, 0.02], discount={3: 0.04, 1: 0.02}, timing=1)
    one, three = 1 / 1.02, 1.04**-3
    wanted = [one, np.sqrt(one * three), three, 1.04**-4]
    assert_allclose(flows.by_calendar["discount_factor"].iloc[:4], wanted)
    assert_allclose(flows.by_calendar["price_index"], 1.1 * 1.02 ** np.arange(9))
    assert "last term of 3 years" in flows.findings[0].text


def test_quarters_are_discounted_as_quarters(load):
    values = load("raa").cumulative.set_axis([f"{2020 + at // 4}Q{at % 4 + 1}" for at in range(10)])
    result = ga.ChainLadder(ga.Triangle.from_wide(values, cumulative=True)).fit()
    factors = result.cash_flows(discount=0.05).by_calendar["discount_factor"]
    assert_allclose(factors, 1.05 ** (-MIDDLES / 4))


def test_the_risk_adjustment_comes_from_the_discounted_draws(result):
    values = result.simulate(2_000, seed=3).by_calendar.to_numpy() @ 1.05**-MIDDLES
    flows = result.cash_flows(discount=0.05, level=0.9, measure="tvar", draws=2_000, seed=3)
    best = flows.total["present_value"]
    assert_allclose(flows.total["liability"], np.sort(values)[-200:].mean())
    assert_allclose(flows.risk_adjustment(0.75), np.quantile(values, 0.75) - best)
    assert_allclose(flows.risk_measures([0.9])["tvar"], flows.total["risk_adjustment"])


def test_amounts_of_past_periods_are_not_compounded():
    rows = [[10, 20, 30, 33], [10, 21, 30, 34], [11], [10, 19], [12]]
    with pytest.warns(ga.GlmactWarning, match="stop before"):
        result = ga.ChainLadder(ga.Triangle.from_wide(rows, cumulative=True)).fit()
    flows = result.cash_flows(discount=0.1)
    assert flows.by_calendar["time"].tolist() == [0, 0, 0.5, 1.5, 2.5]
    assert "already past" in flows.findings[0].text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"discount": 4}, "0.03 for 3%"),
        ({"discount": [0.02, np.nan]}, "finite"),
        ({"discount": []}, "needs a rate"),
        ({"discount": "4%"}, "finite number"),
        ({"inflation": {1991: 0.03}}, "years from the valuation"),
        ({"timing": 2}, "timing"),
        ({"level": 75}, "0.75 for 75%"),
        ({"measure": "tvar"}, "needs a level"),
        ({"level": 0.75, "measure": "var"}, "not known"),
    ],
)
def test_bad_arguments_are_refused(options, message, result):
    with pytest.raises(ga.GlmactError, match=message):
        result.cash_flows(**options)


def test_present_values_discount_each_simulated_payment(result):
    flows = result.cash_flows(discount=0.05, draws=200, seed=4)
    payments = result.simulate(200, seed=4).by_calendar
    assert_allclose(flows.present_values, payments @ 1.05**-MIDDLES)
