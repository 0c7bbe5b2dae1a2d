"""Equivalent inputs give equal smooth terms, and equal tariffs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmact as ga

POISSON = ga.families.Poisson()
GAMMA = ga.families.Gamma(ga.families.links.Log())
TERMS = "s(age, shape='decreasing') + s(power, by=zone) + s(zone, kind='credibility')"
RNG = np.random.default_rng(0)
BOOK = pd.DataFrame({"age": RNG.integers(18, 40, 1500), "power": RNG.integers(4, 12, 1500)})
BOOK["zone"] = RNG.choice(list("abcd"), 1500)
BOOK["years"] = RNG.uniform(0.5, 2, 1500)
RISK = np.exp(20 / BOOK["age"] + 0.8 * (BOOK["zone"] == "a") * (BOOK["power"] > 8) - 1)
BOOK["claims"] = RNG.poisson(BOOK["years"] * RISK)
BOOK["cost"] = RNG.gamma(2, 500 * RISK)


@pytest.fixture(scope="module")
def rates():
    return (
        ga.GLM(f"claims ~ {TERMS}", BOOK, POISSON, exposure="years").fit().predict(BOOK, exposure=1)
    )


CELLS = BOOK.groupby(["age", "power", "zone"], as_index=False)[["claims", "years"]].sum()
IDLE = pd.concat([BOOK.assign(w=1), BOOK[:3].assign(w=0, age=99, zone="z")])
EQUIVALENT = {
    "cells": (f"claims ~ {TERMS}", CELLS, {"exposure": "years"}),
    "reversed": (f"claims ~ {TERMS}", BOOK[::-1], {"exposure": "years"}),
    "rates": (f"I(claims / years) ~ {TERMS}", BOOK, {"weights": "years"}),
    "offset": (f"claims ~ {TERMS} + offset(log(years))", BOOK, {}),
    "idle rows": (f"claims ~ {TERMS}", IDLE, {"exposure": "years", "weights": "w"}),
    "units": (
        f"claims ~ {TERMS.replace('power', '2000 + power / 1000')}",
        BOOK,
        {"exposure": "years"},
    ),
}


@pytest.mark.parametrize("name", EQUIVALENT)
def test_the_same_claims_in_another_form(rates, name):
    formula, data, options = EQUIVALENT[name]
    result = ga.GLM(formula, data, POISSON, **options).fit()
    assert_allclose(result.predict(BOOK.assign(years=1)), rates, rtol=1e-6)
    assert result.predict(BOOK[:1].assign(years=1)).item() == pytest.approx(rates[0], rel=1e-6)


@pytest.mark.parametrize("family", [GAMMA, ga.families.Tweedie(var_power=1.5), None])
def test_amounts_in_any_currency(family):
    one, other = (
        ga.GLM(f"I(cost * {rate}) ~ {TERMS}", BOOK, family).fit().fittedvalues / rate
        for rate in (1e-6, 1e6)
    )
    assert_allclose(one, other, rtol=1e-6)


def test_a_tariff_in_any_order_of_rows_and_as_rates():
    counts = ga.Tariff("claims ~ age + power + zone", BOOK, exposure="years").fit(seed=3)
    rates = ga.Tariff("I(claims / years) ~ age + power + zone", BOOK[::-1], weights="years")
    rates = rates.fit(seed=3)
    assert "interaction" in counts.trials.query("decision == 'added'")["role"].tolist()
    assert rates.formula.split("~")[1] == counts.formula.split("~")[1]
    assert_allclose(rates.trials["gain"], counts.trials["gain"], rtol=1e-5, atol=1e-5)
    assert_allclose(rates.predict(BOOK), counts.predict(BOOK, exposure=1), rtol=1e-6)
