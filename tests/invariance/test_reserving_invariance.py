"""Equivalent triangles give equal reserves, by every method."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmact as ga

pytestmark = pytest.mark.filterwarnings("ignore::glmact.GlmactWarning")
CROSS = "incremental ~ C(origin) + C(dev)"


def munich(paid):
    case = 1 + np.outer(1 + np.sin(np.arange(paid.shape[0])) / 4, 0.5 ** np.arange(paid.shape[1]))
    return ga.MunichChainLadder(
        paid, ga.Triangle(paid.cumulative_values * case, paid.timeline, cumulative=True)
    )


#: The methods for amounts, which any unit suits.
METHODS = {
    "ChainLadder": partial(ga.ChainLadder, tail="exponential"),
    "ReserveGLM": partial(ga.ReserveGLM, CROSS),
    "random origins": partial(ga.ReserveGLM, "incremental ~ C(dev) + (1 | origin)"),
    "BornhuetterFerguson": partial(ga.BornhuetterFerguson, loss_ratio=0.7),
    "Benktander": partial(ga.Benktander, loss_ratio=0.7),
    "CapeCod": ga.CapeCod,
    "MunichChainLadder": munich,
    "DynamicReserve": ga.DynamicReserve,
    "NonlinearChainLadder": ga.NonlinearChainLadder,
    "ThresholdChainLadder": ga.ThresholdChainLadder,
    "LogLinearReserve": partial(ga.LogLinearReserve, CROSS),
    "CredibilityIBNR": ga.CredibilityIBNR,
}
EVERY = METHODS | {"PoissonCluster": ga.PoissonCluster}


def simulated(seed, unit=1.0):
    rng = np.random.default_rng(seed)
    size = rng.integers(6, 9)
    premium = 4000 * rng.uniform(0.9, 1.3) ** np.arange(size)
    means = np.outer(premium * rng.gamma(30, 0.7 / 30, size), 0.45 * 0.55 ** np.arange(size))
    amounts = np.where(
        np.add.outer(range(size), range(size)) < size, np.ceil(rng.gamma(means / 5, 5)), np.nan
    )
    return ga.Triangle.from_wide(unit * amounts, cumulative=False, exposure=unit * premium)


@pytest.mark.parametrize(("seed", "unit"), [(0, 1e-4), (1, 1e6)])
@pytest.mark.parametrize("name", METHODS)
def test_amounts_may_be_in_any_unit(name, seed, unit):
    plain, scaled = (METHODS[name](simulated(seed, k)).fit() for k in (1, unit))
    assert_allclose(scaled.reserves / unit, plain.reserves, rtol=2e-4, atol=1e-6)


@pytest.mark.parametrize("name", EVERY)
def test_the_layout_and_the_company_of_a_triangle_do_not_matter(name):
    triangle = simulated(2)
    expected = EVERY[name](triangle).fit().reserves
    table = triangle.to_long().sample(frac=1, random_state=0)
    table = table.assign(origin=table["origin"] + 2010, dev=12 * table["dev"])
    relaid = ga.Triangle.from_long(table, value="cumulative", cumulative=True, exposure="exposure")
    many = ga.fit_many(EVERY[name], ga.Portfolio({"other": simulated(3), "ours": relaid}))
    assert_allclose(many.reserves.loc["ours"], expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("estimator", [ga.ReserveGLM, ga.LogLinearReserve])
def test_a_redundant_term_changes_no_reserve(estimator):
    formulas = CROSS, f"{CROSS} + calendar + log(exposure) + I(1 * (dev > 2))"
    plain, redundant = (estimator(formula, simulated(4)).fit() for formula in formulas)
    assert_allclose(redundant.reserves, plain.reserves, rtol=1e-6, atol=1e-6)
