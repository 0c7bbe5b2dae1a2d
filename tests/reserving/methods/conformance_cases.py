"""Selections, growth curves and methods with counts, for tests/test_conformance.py."""

import numpy as np

import glmact as ga

# Simulated: 300 claims an origin, whose cost grows with the delay.
_RNG = np.random.default_rng(5)
_PAST = np.add.outer(range(6), range(6)) < 6
_CLOSED = _RNG.multinomial(300, [0.35, 0.25, 0.15, 0.1, 0.07, 0.05, 0.03], 6)[:, :6]
_REPORTED = _RNG.multinomial(300, [0.8, 0.15, 0.05, 0, 0, 0], 6)
PAID, REPORTED, CLOSED = (
    ga.Triangle.from_wide(np.where(_PAST, cells, np.nan), cumulative=False, exposure=6000)
    for cells in (_RNG.gamma(2 * _CLOSED, 5 + np.arange(6)), _REPORTED, _CLOSED)
)
BENCHMARK = ga.Pattern({12: 0.25, 24: 0.5, 48: 0.8, 96: 1})

RESERVES = {
    "selections": lambda: ga.ChainLadder(
        PAID, drop_high=1, pattern=BENCHMARK, credibility=0.5
    ).fit(),
    "ExpectedLoss": lambda: ga.ExpectedLoss(PAID, 0.7, trend=0.01).fit(),
    "Clark": lambda: ga.Clark(PAID, growth="weibull", max_age=120).fit(),
    "FrequencySeverity": lambda: ga.FrequencySeverity(PAID, CLOSED).fit(),
    "DisposalRate": lambda: ga.DisposalRate(PAID, REPORTED, CLOSED).fit(),
    "BerquistSherman": lambda: ga.BerquistSherman(PAID, reported=REPORTED, closed=CLOSED).fit(),
}
RESULTS = {"diagnose": lambda: ga.diagnose(PAID, 1.2 * PAID, reported=REPORTED, closed=CLOSED)}
