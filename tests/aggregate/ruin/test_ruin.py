import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import glmact as ga
from glmact.aggregate import Ruin, compound
from glmact.severity.pareto_tail.estimator import ParetoTail

EXPONENTIAL, PARETO = stats.expon(), stats.lomax(2)


def centeno(severity=EXPONENTIAL, **changes):
    terms = {"surplus": 30, "horizon": 200, "loading": 0.2, "reinsurance_loading": 0.4}
    return Ruin(1, severity, **terms | changes)


@pytest.mark.parametrize(
    ("severity", "bounds", "retentions", "printed"),
    [
        (EXPONENTIAL, (1.48575, 0.226466, 1.0776, 0.000896), [0.83, 1.08, 1.49], [218, 257, 442]),
        (PARETO, (2.32510, 0.144713, 1.0257, 0.00523), [0.83, 1.03, 2.33], [1020, 1090, 3560]),
    ],
)
def test_centeno(severity, bounds, retentions, printed):
    insurer = centeno(severity)
    lundberg, gerber = map(insurer.best_retention, ("lundberg", "gerber"))
    assert lundberg == pytest.approx(bounds[0], abs=1e-5)
    assert insurer.adjustment_coefficient(lundberg) == pytest.approx(bounds[1], abs=1e-6)
    assert gerber == pytest.approx(bounds[2], abs=1e-4)
    assert insurer.gerber_bound(gerber) == pytest.approx(bounds[3], rel=1e-3)
    ruin = insurer.ruin_probability(retentions)
    assert_allclose(1e6 * ruin, printed, rtol=0.01)
    assert np.all(ruin < insurer.gerber_bound(retentions))
    assert np.all(insurer.gerber_bound(retentions) <= insurer.lundberg_bound(retentions))


def test_money_and_years():
    insurer = Ruin(
        40, stats.expon(scale=2500), surplus=75_000, horizon=5, premium=120_000,
        reinsurance_loading=0.4,
    )  # fmt: skip
    assert insurer.best_retention("gerber") == pytest.approx(2500 * 1.0776, rel=1e-4)
    assert insurer.net_premium(2500) == pytest.approx(120_000 - 140_000 / np.e)
    assert insurer.ruin_probability(2500 * 1.49) == pytest.approx(0.000442, rel=0.01)


@given(st.integers(0, 12), st.floats(0.1, 40), st.floats(-0.5, 1), st.sampled_from([0.5, 1, 0.3]))
def test_the_recursion_equals_seals_formula(surplus, horizon, loading, step):
    insurer = Ruin(1, [0.1, 0.4, 0.3, 0, 0.2], surplus=surplus, horizon=horizon, loading=loading)
    first, second = (insurer.ruin_probability(step=step, method=m) for m in ("recursion", "seal"))
    assert first == pytest.approx(second, abs=1e-11)


@pytest.mark.parametrize(("surplus", "horizon"), [(0, 1), (3, 0.5), (10, 50)])
def test_exponential_claims_have_an_integral(surplus, horizon):
    # Asmussen and Albrecher (2010), V.1.3, with unit premium and mean claim.
    rate, root = 0.8, 0.8**0.5

    def integrand(angle):
        size = rate * np.exp(
            2 * root * horizon * np.cos(angle)
            - (1 + rate) * horizon
            + surplus * (root * np.cos(angle) - 1)
        )
        phase = surplus * root * np.sin(angle)
        wave = np.cos(phase) - np.cos(phase + 2 * angle)
        return size * wave / (1 + rate - 2 * root * np.cos(angle))

    ultimate = rate * np.exp(-(1 - rate) * surplus)
    exact = ultimate - integrate.quad(integrand, 0, np.pi)[0] / np.pi
    insurer = Ruin(rate, EXPONENTIAL, surplus=surplus, horizon=horizon, premium=1)
    assert insurer.ruin_probability() == pytest.approx(exact, rel=1e-4)
    assert insurer.adjustment_coefficient() == pytest.approx(0.2)
    for endless in (None, 1e7):
        forever = Ruin(rate, EXPONENTIAL, surplus=surplus, horizon=endless, premium=1)
        assert forever.ruin_probability() == pytest.approx(ultimate, rel=1e-4)


def simulated_ruin(rate, claims, surplus, premium, horizon, rng):
    times = np.cumsum(rng.exponential(1 / rate, claims.shape), axis=1)
    assert times[:, -1].min() > horizon
    times = np.minimum(times, horizon)
    paid = np.cumsum(claims * (times < horizon), axis=1)
    return (paid > surplus + premium * times).any(axis=1).mean()


@pytest.mark.parametrize("retention", [0.1, 0.17, 1.5, np.inf])
def test_against_simulation(retention):
    # The net premium is negative at the first retention, and barely positive at the second.
    rng, insurer = np.random.default_rng(1), centeno(PARETO, surplus=1.5, horizon=10)
    claims = np.minimum(rng.pareto(2, (100_000, 35)), retention)
    simulated = simulated_ruin(1, claims, 1.5, 1.2 - 1.4 / (1 + retention), 10, rng)
    error = np.sqrt(simulated * (1 - simulated) / 1e5)
    assert insurer.ruin_probability(retention) == pytest.approx(simulated, abs=3.5 * error)


def test_the_cases_of_result_2():
    assert centeno(surplus=40).best_retention("gerber") == 0
    assert centeno(surplus=40).best_retention() == centeno(surplus=40).ruin_probability(0) == 0
    assert centeno(surplus=24.1).best_retention("gerber") == pytest.approx(1.48575, abs=1e-5)
    assert centeno(surplus=24.2).best_retention("gerber") < 1.4857
    assert centeno(reinsurance_loading=0.1).best_retention("lundberg") == 0
    assert centeno(loading=-0.2).best_retention("gerber") == np.inf
    for loading in (-0.05, 0, 0.1):
        insurer = centeno(loading=loading)
        search = optimize.minimize_scalar(insurer.gerber_bound, bounds=(1, 12), method="bounded")
        assert insurer.best_retention("gerber") == pytest.approx(search.x, rel=1e-3)
    assert centeno(loading=0).best_retention("lundberg") == np.inf
    assert centeno(loading=0).lundberg_bound(2) == 1


def test_a_heavy_tail_has_no_adjustment_coefficient():
    for law in (PARETO, stats.lognorm(1), stats.weibull_min(0.6)):
        with pytest.raises(ga.UndefinedError, match="too heavy"):
            centeno(law).adjustment_coefficient()


def test_a_fitted_pareto_tail():
    fires = ga.datasets.load("danish_fire").query("loss > 1")
    tail = ParetoTail("loss ~ 1", fires, threshold=10).fit()
    rng, terms = np.random.default_rng(2), {"loading": 0.1, "reinsurance_loading": 0.3}
    insurer = Ruin(196, tail, surplus=40, horizon=0.25, **terms)
    claims = np.minimum(tail.distribution().rvs((30_000, 95), seed=1), 25)
    premium = 196 * (1.1 * tail.distribution().mean() - 1.3 * tail.layer_cost(25, 1e12))
    assert insurer.net_premium(25) == pytest.approx(premium)
    simulated = simulated_ruin(196, claims, 40, premium, 0.25, rng)
    assert insurer.ruin_probability(25) == pytest.approx(simulated, abs=0.008)
    r, body = insurer.adjustment_coefficient(25), fires["loss"][fires["loss"] <= 10]
    at = np.linspace(10 + 1e-12, 25, 2001)
    above = integrate.simpson(r * np.exp(r * at) * tail.distribution().sf(at), x=at)
    mgf = (np.exp(r * body).sum() + np.exp(10 * r) * (len(fires) - len(body))) / len(fires) + above
    assert 196 * (mgf - 1) == pytest.approx(r * premium, rel=1e-6)
    layer = compound(stats.poisson(196), tail, attachment=50, limit=150)
    assert layer.pmf @ layer.grid == pytest.approx(196 * tail.layer_cost(50, 150), rel=1e-7)
    gross = compound(stats.poisson(196), tail)
    assert gross.mean() == pytest.approx(196 * tail.distribution().mean(), rel=1e-8)
    assert gross.var() == pytest.approx(196 * tail.distribution().moment(2), rel=1e-3)


def test_results(tmp_path):
    fit = pickle.loads(pickle.dumps(centeno().fit()))
    assert_allclose(fit.params, [1.486, 1.078, 0.83], atol=0.005)
    for name in fit.params.index:
        assert fit.curve[name].idxmin() == fit.params[name]
    assert "Ruin against retention" in fit.report(tmp_path / "ruin.html").read_text("utf-8")
    endless = centeno(PARETO, horizon=None, loading=-0.1).fit()
    assert list(endless.params) == [np.inf, np.inf]
    assert "ruin is certain" in str(endless.summary())
    assert endless.report(tmp_path / "ruin.xlsx").exists()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: centeno(premium=3), "either loading"),
        (lambda: centeno(surplus=-1), "surplus must be"),
        (lambda: centeno(stats.lomax(0.9)), "finite, positive mean"),
        (lambda: centeno(reinsurance_loading=None).gerber_bound(2), "reinsurance_loading"),
        (lambda: centeno().ruin_probability(-1), "at least 0"),
        (lambda: centeno().ruin_probability(1, step=1e-8), "Use step="),
        (lambda: centeno().ruin_probability(1, step=1e-3, method="recursion"), "larger step"),
        (lambda: centeno().best_retention("best"), "not known"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ga.GlmactError, match=message):
        call()
