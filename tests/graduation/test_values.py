"""Values on a given table, against sums by hand and the textbook identities."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmact as ga

V = 1 / 1.05
SHORT = ga.LifeTable({97: 0.3, 98: 0.4, 99: 0.5, 100: 1.0})
AGES = np.arange(20, 131)
#: Makeham's law with the parameters of the Standard Ultimate Survival Model.
FORCE = 0.00022 + 2.7e-6 * 1.124**AGES * 0.124 / np.log(1.124)
MAKEHAM = ga.LifeTable(pd.Series(-np.expm1(-FORCE), AGES).clip(upper=1 - 1e-9), close="certain")
FLAT = ga.LifeTable(mu={60: 0.3})


def one(table):
    return table["estimate"].item()


def test_single_lives_by_hand():
    assert one(SHORT.annuity(97, 0.05)) == pytest.approx(1 + 0.7 * V + 0.42 * V**2 + 0.21 * V**3)
    assert one(SHORT.annuity(97, 0.05, deferred=1, term=2, increase=0.1)) == pytest.approx(
        0.7 * V + 1.1 * 0.42 * V**2
    )
    assert one(SHORT.annuity(97, 0.05, deferred=1, guarantee=5)) == pytest.approx(
        0.7 * V * (1 - V**5) / (1 - V)
    )
    assert one(SHORT.assurance(98, 0.05)) == pytest.approx(0.4 * V + 0.3 * V**2 + 0.3 * V**3)
    assert one(SHORT.assurance(97, 0.05, term=2, endowment=1)) == pytest.approx(
        0.3 * V + 0.7 * V**2
    )
    assert one(SHORT.life_expectancy(97, curtate=True)) == pytest.approx(1.33)
    assert one(SHORT.life_expectancy(97, within_year="uniform")) == pytest.approx(1.83)
    assert_allclose(SHORT.life_table(radix=100)["l"], [100, 70, 42, 21])


def test_two_lives_by_hand():
    other = ga.LifeTable({80: 0.1, 81: 0.2, 82: 1.0})
    values = {
        status: one(SHORT.annuity(99, 0.05, second=(other, 80), status=status))
        for status in ("joint", "last", "reversionary")
    }
    assert_allclose(
        list(values.values()), [1 + 0.45 * V, 1 + 0.95 * V + 0.72 * V**2, 0.45 * V + 0.72 * V**2]
    )
    assert one(SHORT.assurance(99, 0.05, second=99)) == pytest.approx(0.75 * V + 0.25 * V**2)
    assert SHORT.annuity([97, 98], 0.05, second=99).index.tolist() == [(97, 99), (98, 99)]


def test_a_yield_curve_by_hand():
    expected = 1 + 0.7 / 1.01 + 0.42 / 1.02**2 + 0.21 / 1.02**3
    assert one(SHORT.annuity(97, [0.01, 0.02])) == pytest.approx(expected)
    between = np.sqrt(1.01 * 1.04**3)
    expected = 1 + 0.7 / 1.01 + 0.42 / between + 0.21 / 1.04**3
    assert one(SHORT.annuity(97, {3: 0.04, 1: 0.01})) == pytest.approx(expected)


def test_a_long_table_against_plain_sums():
    alive = np.exp(-np.r_[0, FORCE[45:-1].cumsum()])
    discount = V ** np.arange(len(alive))
    assert one(MAKEHAM.annuity(65, 0.05)) == pytest.approx(alive @ discount)
    assert one(MAKEHAM.annuity(65, 0.05, second=65)) == pytest.approx(alive**2 @ discount)
    assert one(MAKEHAM.assurance(65, 0.05)) == pytest.approx(1 - (1 - V) * alive @ discount)


def test_monthly_and_immediate_benefits_under_uniform_deaths():
    nominal = 12 * (1.05 ** (1 / 12) - 1)
    in_advance = 12 * (1 - V ** (1 / 12))
    alpha = 0.05 * (1 - V) / (nominal * in_advance)
    beta = (0.05 - nominal) / (nominal * in_advance)
    monthly = one(MAKEHAM.annuity(65, 0.05, frequency=12, within_year="uniform"))
    assert monthly == pytest.approx(alpha * one(MAKEHAM.annuity(65, 0.05)) - beta)
    arrears = MAKEHAM.annuity(65, 0.05, frequency=12, within_year="uniform", timing="arrears")
    assert one(arrears) == pytest.approx(monthly - 1 / 12)
    immediate = MAKEHAM.assurance(65, 0.05, timing="continuous", within_year="uniform")
    assert one(immediate) == pytest.approx(0.05 / np.log(1.05) * one(MAKEHAM.assurance(65, 0.05)))


def test_an_open_last_age_has_the_exponential_laws_values():
    delta = np.log(1.05)
    assert one(FLAT.annuity(60, 0.05, timing="continuous")) == pytest.approx(1 / (0.3 + delta))
    assert one(FLAT.assurance(60, 0.05, timing="continuous")) == pytest.approx(0.3 / (0.3 + delta))
    last = FLAT.annuity(60, 0.05, timing="continuous", second=60, status="last", deferred=3)
    each = [np.exp(-3 * (mu + delta)) / (mu + delta) for mu in (0.3, 0.6)]
    assert one(last) == pytest.approx(2 * each[0] - each[1])


def test_a_scale_of_improvement_acts_on_q():
    flat = SHORT.improved(0.1, base_year=2020)
    assert_allclose(flat.life_table(year=2021)["q"], [0.27, 0.4 * 0.81, 0.5 * 0.729, 1])
    assert_allclose(flat.life_table(year=2019, cohort=False)["q"][:2], [0.3 / 0.9, 0.4 / 0.9])
    scale = pd.DataFrame({2021: [0.1, 0.2], 2022: [0.0, 0.05]}, [97, 98])
    found = SHORT.improved(scale, base_year=2020).life_table(year=2021)["q"]
    assert_allclose(found, [0.27, 0.4 * 0.8 * 0.95, 0.5 * 0.8 * 0.95**2, 1])


def test_rates_by_year_and_select_rates():
    grid = pd.DataFrame(
        {2020: [0.3, 0.4, 1], 2021: [0.2, 0.35, 1], 2022: [0.1, 0.3, 1]}, [98, 99, 100]
    )
    for given in (grid, grid.rename_axis(index="age", columns="year").unstack()):
        assert_allclose(ga.LifeTable(given).life_table(year=2020)["q"], [0.3, 0.35, 1])
    select = pd.DataFrame({1: [0.1, 0.15], 2: [0.2, 0.25]}, [97, 98])
    table = ga.LifeTable({97: 0.3, 98: 0.4, 99: 0.5, 100: 1.0}, select=select)
    assert_allclose(table.life_table(97, duration=0)["q"], [0.1, 0.2, 0.5, 1])
    assert_allclose(table.life_table(99, duration=1)["q"], [0.25, 1])
    assert_allclose(table.life_table(97)["q"], [0.3, 0.4, 0.5, 1])


def test_blending():
    own = ga.LifeTable(mu=pd.Series(0.1, range(60, 100)))
    mu = own.blend(MAKEHAM, ages=(90, 100)).life_table()["mu"]
    assert_allclose(mu[[90, 93, 100, 110]], [0.1, 0.07 + 0.3 * FORCE[73], FORCE[80], FORCE[90]])


def test_a_table_that_stops_early_is_warned_of():
    table = ga.LifeTable(pd.Series(0.01, range(60, 71)))
    table.annuity(60, 0.03, term=10)
    with pytest.warns(ga.GlmactWarning, match="closes at age 70"):
        table.annuity(60, 0.03)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ga.LifeTable({60: 0.1, 62: 0.2}), "60 is followed by 62"),
        (lambda: ga.LifeTable({60: 8.1, 61: 9.0}), "per thousand"),
        (lambda: ga.LifeTable({60: np.nan, 61: 0.1}), "missing .* at age 60"),
        (lambda: ga.LifeTable({"60-64": 0.1}), "single whole ages"),
        (lambda: ga.LifeTable([0.1, 0.2]), "Series or a dict by age"),
        (lambda: ga.LifeTable(pd.Series({60: 0.1}, name="mu")), "as mu="),
        (lambda: SHORT.annuity(96, 0.03), "no rate for age 96"),
        (lambda: SHORT.annuity(101, 0.03), "at most 100"),
        (lambda: SHORT.annuity(97, 3), "0.03 for 3%"),
        (lambda: SHORT.annuity(97, 0.03, status="last"), "needs a second life"),
        (lambda: SHORT.assurance(97, 0.03, endowment=1), "Give term="),
        (lambda: SHORT.improved(1.5, base_year=2020), "0.015 for 1.5%"),
        (lambda: SHORT.improved(0.01, base_year=2020).annuity(97, 0.03), "Give year="),
        (lambda: SHORT.improved(0.01, base_year=2020).improved(0.01, base_year=2020), "already"),
        (lambda: SHORT.blend(MAKEHAM, ages=(90, 100)), "both tables have rates"),
        (lambda: FLAT.annuity(60, 0.0, increase=0.5), "cannot be closed"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ga.GlmactError, match=message):
        call()
