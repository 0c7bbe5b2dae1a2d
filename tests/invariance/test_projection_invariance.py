"""Equivalent experience gives equal forecasts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmact as ga

pytestmark = pytest.mark.filterwarnings("ignore::glmact.GlmactWarning")

DATA = ga.datasets.load("danish_mortality").query(
    "sex == 'male' and 75 <= age < 87 and year > 2000"
)


def rates(data, model, formula="deaths ~ age + year", exposure="exposure", **options):
    fit = ga.MortalityProjection(formula, data, exposure=exposure, model=model, **options).fit()
    return fit.forecast(4).rates


@pytest.mark.parametrize("model", [None, "lee-carter", "plat"])
def test_the_form_of_the_data_changes_no_forecast(model):
    expected = rates(DATA, model)
    part = DATA.assign(deaths=DATA["deaths"] // 3, exposure=DATA["exposure"] * 0.4)
    rest = DATA.assign(deaths=DATA["deaths"] - part["deaths"], exposure=DATA["exposure"] * 0.6)
    split = pd.concat([part, rest, DATA[:3].assign(deaths=0, exposure=0)])
    amounts = DATA.assign(deaths=1000 * DATA["deaths"], exposure=1000 * DATA["exposure"])
    forms = [
        rates(split.sample(frac=1, random_state=0), model, "deaths ~ year + age"),
        rates(DATA.assign(year=DATA["year"] - 2000, age=DATA["age"].astype(str)), model),
        rates(DATA.eval("initial = exposure + deaths / 2"), model, exposure="initial"),
        rates(amounts, model, variance_ratio=1000),
    ]
    for found in forms:
        assert_allclose(found, expected, rtol=1e-4)


def test_a_life_is_valued_alike_alone_or_with_others():
    future = (
        ga.MortalityProjection("deaths ~ age + year", DATA, exposure="exposure").fit().forecast(3)
    )
    scenarios = future.scenarios(100, seed=1)
    alone = scenarios.annuity(85, 0.03)
    assert_allclose(scenarios.annuity([75, 85], 0.03)[[85]], alone, rtol=1e-6)
    assert_allclose(scenarios.assurance(85, 0.03), 1 - alone * 0.03 / 1.03, rtol=1e-6)
    assert np.ptp(alone.to_numpy()) > 0
