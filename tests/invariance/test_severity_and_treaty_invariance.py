"""Equivalent claims give equal laws, and equivalent treaties equal prices."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmact as ga
from glmact.aggregate import Layer, QuotaShare, Treaty

pytestmark = pytest.mark.filterwarnings("ignore::glmact.GlmactWarning")

TERMS = {"deductible": "excess", "policy_limit": "cap"}


def claims():
    """Simulate claims with a trend."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"year": rng.integers(2015, 2025, 600), "cap": 5000.0})
    table["excess"] = rng.choice([0.0, 50.0], 600)
    table["loss"] = np.minimum(500 * rng.pareto(2.5, 600) * 1.05 ** (table["year"] - 2015), 5000)
    return table.query("loss > excess")


def price(formula, data, law="pareto", unit=1.0, **options):
    fit = ga.Severity(formula, data, law, **TERMS, **options).fit()
    return fit.layer_interval(1000 * unit, 2000 * unit, {"year": 2026}) / unit


@pytest.mark.parametrize("law", ["gamma", "burr", "mixed_exponential", "spliced"])
def test_losses_may_be_in_any_unit(law):
    data = claims()
    expected = price("loss ~ year", data, law)
    for unit in (1e-6, 1e9):
        scaled = data.assign(**{name: unit * data[name] for name in ("loss", "excess", "cap")})
        assert_allclose(price("loss ~ year", scaled, law, unit), expected, rtol=1e-4)


def test_raw_years_and_redundant_terms_change_nothing():
    centred = price("loss ~ I(year - 2020) + I((year - 2020) ** 2)", claims())
    assert_allclose(price("loss ~ year + I(year**2)", claims()), centred, rtol=1e-5)
    assert_allclose(price("loss ~ year + I(2 * year) + I(year**2)", claims()), centred, rtol=1e-5)


def test_counted_rows_equal_repeated_ones():
    data = claims().assign(times=lambda table: np.arange(len(table)) % 3)
    repeated = data.loc[data.index.repeat(data["times"])]
    fits = [ga.Severity("loss ~ year", repeated, **TERMS).fit()]
    fits.append(ga.Severity("loss ~ year", data, **TERMS, freq_weights="times").fit())
    assert_allclose(*(fit.coefficients() for fit in fits), rtol=1e-4, atol=1e-9)
    assert_allclose(*([fit.bic, fit.checks.distance, fit.payments().mean()] for fit in fits))


def tower(unit, first=(), order=1):
    layers = [
        Layer(2 * unit, 3 * unit, aggregate_deductible=unit, reinstatements=[1, 0.5]),
        Layer(5 * unit, 5 * unit, reinstatements=[1]),
    ]
    scale = unit / (1 - sum(quota.share for quota in first))
    table = (
        Treaty(stats.poisson(4), stats.pareto(1.5, scale=scale), [*first, *layers[::order]])
        .fit()
        .layers
    )
    table = table[len(first) :][::order]
    return np.column_stack([table["premium"] / unit, table.filter(like="probability")])


def test_units_order_and_an_inuring_quota_share_change_no_layer():
    for other in (tower(1e-6), tower(7.3e9), tower(1, order=-1), tower(1, [QuotaShare(0.3)])):
        assert_allclose(other, tower(1), rtol=1e-5)
