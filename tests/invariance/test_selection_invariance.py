"""Selections, growth curves and methods with counts give equal results on equivalent inputs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmact as ga

pytestmark = pytest.mark.filterwarnings("ignore::glmact.GlmactWarning")
BENCHMARK = ga.Pattern({12: 0.3, 24: 0.55, 48: 0.85, 120: 1})
METHODS = {
    "trimmed": lambda p, r, c: ga.ChainLadder(p, latest=5, drop_high=1, drop_low=1),
    "blended": lambda p, r, c: ga.ChainLadder(p, pattern=BENCHMARK, credibility="estimate"),
    "attached": lambda p, r, c: ga.CapeCod(p, tail=ga.Tail("weibull", attachment_age=48)),
    "pattern": lambda p, r, c: ga.BornhuetterFerguson(p, 0.7, pattern=BENCHMARK),
    "ExpectedLoss": lambda p, r, c: ga.ExpectedLoss(p, 0.7, trend=0.02),
    "Clark": lambda p, r, c: ga.Clark(p),
    "Clark, Cape Cod": lambda p, r, c: ga.Clark(p, growth="weibull", form="cape-cod"),
    "FrequencySeverity": lambda p, r, c: ga.FrequencySeverity(p, c),
    "DisposalRate": lambda p, r, c: ga.DisposalRate(p, r, c, trend=0.02),
    "BerquistSherman": lambda p, r, c: ga.BerquistSherman(p, reported=r, closed=c),
}


def simulated(seed):
    """Return paid claims, and reported and closed counts."""
    rng = np.random.default_rng(seed)
    closed = rng.multinomial(400, [0.4, 0.25, 0.15, 0.08, 0.05, 0.03, 0.02, 0.02], 7)[:, :7]
    reported = rng.multinomial(400, [0.8, 0.15, 0.05, 0, 0, 0, 0], 7)
    past = np.add.outer(range(7), range(7)) < 7
    return [
        ga.Triangle.from_wide(np.where(past, cells, np.nan), cumulative=False, exposure=6000)
        for cells in (rng.gamma(2 * closed, 5), reported, closed)
    ]


def relaid(triangle):
    """Return the same data from shuffled cumulative rows, by year and by age in months."""
    table = triangle.to_long().sample(frac=1, random_state=0)
    table = table.assign(origin=table["origin"] + 2010, dev=12 * table["dev"])
    return ga.Triangle.from_long(table, value="cumulative", cumulative=True, exposure="exposure")


@pytest.mark.parametrize("name", METHODS)
def test_the_unit_the_layout_and_the_company_do_not_matter(name):
    method = METHODS[name]
    paid, *counts = simulated(0)
    expected = method(paid, *counts).fit().reserves
    for unit in (1e-4, 1e6):
        scaled = (unit * paid).with_exposure(unit * paid.exposure)
        assert_allclose(method(scaled, *counts).fit().reserves / unit, expected, 1e-5, 1e-6)
    counts = [relaid(side) for side in counts]
    book = ga.Portfolio({"other": relaid(simulated(1)[0]), "ours": relaid(paid)})
    many = ga.fit_many(lambda triangle: method(triangle, *counts), book)
    assert_allclose(many.reserves.loc["ours"], expected, 1e-5, 1e-6)
