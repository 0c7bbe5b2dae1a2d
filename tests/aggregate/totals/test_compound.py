import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import glmact as ga
from glmact.aggregate import GeneralisedPoisson, ZeroModified, compound, discretise

LOGNORMAL = stats.lognorm(1, scale=np.exp(3))


def brute_force(count_pmf, severity, size):
    total, power = np.zeros(size), np.eye(size)[0]
    for probability in count_pmf:
        total += probability * power
        power = np.convolve(power, severity)[:size]
    return total


severities = (
    st.lists(st.integers(0, 9), min_size=2, max_size=7)
    .filter(lambda weights: any(weights[1:]))
    .map(lambda weights: np.array(weights) / sum(weights))
)
counts = st.one_of(
    st.builds(stats.poisson, st.floats(0.01, 20)),
    st.builds(stats.nbinom, st.floats(0.2, 8), st.floats(0.25, 0.95)),
    st.builds(stats.binom, st.integers(1, 25), st.floats(0.01, 0.4)),
)


@given(counts, severities, st.none() | st.floats(0, 1))
def test_recursion_fft_and_brute_force_agree(count, severity, zero):
    weights = count.pmf(np.arange(250))
    if zero is not None:
        weights = np.r_[zero, weights[1:] * (1 - zero) / count.sf(0)]
        count = ZeroModified(count, zero)
    for method in ("panjer", "fft"):
        total = compound(count, severity, method=method)
        assert_allclose(total.pmf, brute_force(weights, severity, len(total.pmf)), atol=1e-12)
        assert total.pmf.min() >= 0
        assert total.pmf.sum() == pytest.approx(1, abs=1e-11)
        gaps = total.grid - total.pmf @ total.grid
        assert total.mean() == pytest.approx(total.pmf @ total.grid, abs=1e-8)
        assert total.var() == pytest.approx(total.pmf @ gaps**2, abs=1e-6)
        assert total.skewness() * total.std() ** 3 == pytest.approx(total.pmf @ gaps**3, abs=1e-3)


@given(counts, severities, st.integers(1, 30))
@pytest.mark.filterwarnings("ignore:A probability of")
def test_a_short_grid_never_wraps_round(count, severity, size):
    total = compound(count, severity, method="fft", size=size)
    exact = brute_force(count.pmf(np.arange(250)), severity, size)
    assert_allclose(total.pmf, exact, atol=1e-12)
    assert total.lost_mass == pytest.approx(1 - exact.sum(), abs=1e-11)


@pytest.mark.parametrize(
    "count",
    [
        stats.binom(30, 0.93),
        stats.binom(4, 1.0),
        stats.geom(0.3),
        stats.logser(0.6),
        stats.poisson(2, loc=3),
        stats.betabinom(12, 2, 3),
        GeneralisedPoisson(3, 0.3),
    ],
)
def test_counts_outside_the_stable_recursion(count):
    total = compound(count, [0.1, 0.5, 0.4])
    exact = brute_force(count.pmf(np.arange(250)), [0.1, 0.5, 0.4], len(total.pmf))
    assert total.method == "FFT"
    assert_allclose(total.pmf, exact, atol=1e-14)


@pytest.mark.parametrize("method", ["panjer", "fft"])
def test_no_claim_probability_underflows(method):
    total = compound(stats.poisson(10_000), [0.2, 0.8], method=method)
    assert_allclose(total.pmf, stats.poisson(8000).pmf(total.grid), rtol=1e-9, atol=1e-15)


def test_a_hundred_thousand_claims():
    claim = discretise(LOGNORMAL, 1.0, method="rounding", limit=2000)
    total, at = compound(stats.poisson(1e5), claim), np.arange(2001)
    mean = total.pmf @ total.grid
    assert mean == pytest.approx(1e5 * claim @ at, rel=1e-10)
    assert total.pmf @ (total.grid - mean) ** 2 == pytest.approx(1e5 * claim @ at**2, rel=1e-9)
    assert total.normal_power().ppf(0.995) == pytest.approx(total.quantile(0.995), abs=3)
    assert total.translated_gamma().ppf(0.995) == pytest.approx(total.quantile(0.995), abs=3)


def test_geometric_sum_of_exponentials():
    # P(S > x) = 0.8 exp(-x / 500).
    total = compound(stats.nbinom(1, 0.2), stats.expon(scale=100))
    quantile = 500 * np.log(0.8 / 0.005)
    assert total.quantile(0.995) == pytest.approx(quantile, abs=total.step)
    assert total.tvar(0.995) == pytest.approx(quantile + 500, rel=1e-5)
    assert total.stop_loss(1000.3) == pytest.approx(400 * np.exp(-1000.3 / 500), rel=1e-5)
    assert total.stop_loss(500, 500) == pytest.approx(400 * (np.exp(-1) - np.exp(-2)), rel=1e-5)
    assert total.stop_loss(-5) == pytest.approx(405)
    low, high = (
        compound(stats.nbinom(1, 0.2), stats.expon(scale=100), 10, discretisation=rule)
        for rule in ("down", "up")
    )
    assert low.quantile(0.995) < quantile < high.quantile(0.995)


def test_tvar_and_moments_include_the_tail_beyond_the_grid():
    total = compound([0, 1], stats.lomax(1.5), 0.05, size=50_000)
    quantile = 0.005 ** (-1 / 1.5) - 1
    assert total.lost_mass == pytest.approx(2501**-1.5, rel=1e-3)
    assert total.mean() == pytest.approx(2, rel=1e-8)
    assert total.tvar(0.995) == pytest.approx(quantile + 2 * (1 + quantile), rel=1e-5)
    assert total.var() == np.inf
    for beyond in (lambda: total.quantile(0.999999), lambda: total.cdf(1e4)):
        with pytest.raises(ga.GlmactError, match="beyond the grid"):
            beyond()
    with pytest.raises(ga.UndefinedError, match="skewness"):
        total.normal_power()


@pytest.mark.parametrize("law", [stats.lomax(1.0), stats.fisk(0.9)])
def test_an_infinite_mean_is_reported(law):
    with pytest.warns(ga.GlmactWarning, match="beyond the grid"):
        total = compound([0, 1], law, 0.1, size=5000)
    assert total.mean() == total.tvar(0.9) == np.inf
    assert total.stop_loss(1, 2) == pytest.approx(law.expect(lambda x: x - 1, 1, 3) + 2 * law.sf(3))
    assert "mean is infinite" in str(total.summary())


def test_moments_of_an_unlimited_severity():
    total = compound(stats.poisson(50), LOGNORMAL)
    first, second, third = 50 * np.exp([3.5, 8, 13.5])
    assert_allclose(total.params, [first, second**0.5, third / second**1.5], rtol=3e-5)


def test_a_layer_on_each_claim():
    total = compound(stats.poisson(200), stats.lomax(2), attachment=50, limit=150)
    assert total.mean() == pytest.approx(200 * (1 / 51 - 1 / 201), rel=1e-9)
    assert total.cdf(0) == pytest.approx(np.exp(-200 / 51**2), rel=1e-4)
    atom = np.exp(-200 / 51**2) * 200 / 201**2
    assert total.cdf(150) - total.cdf(149.99) == pytest.approx(atom, rel=2e-3)
    stepped = compound([0, 1], [0.1, 0.2, 0.3, 0.4], 10, attachment=10, limit=10)
    assert_allclose(stepped.pmf[:2], [0.3, 0.7])


def test_discretisation_rules():
    law, at = stats.gamma(0.4, scale=5), np.arange(21) / 2
    for rule, edge in (("down", 0.5), ("rounding", 0.25), ("up", 0)):
        expected = np.diff(law.cdf(at[:-1] + edge), prepend=0, append=1)
        assert_allclose(discretise(law, 0.5, method=rule, limit=10), expected, atol=1e-13)
    limited = 2 * special.gammainc(1.4, at / 5) + at * law.sf(at)
    expected = -np.diff(np.diff(limited) / 0.5, prepend=1, append=0)
    assert_allclose(discretise(law, 0.5, limit=10), expected, atol=1e-10)


def test_amounts_given_as_a_discrete_law():
    law = stats.rv_discrete(values=([2500, 10_000], [0.75, 0.25]))
    total = compound([0, 0, 1], law)
    assert total.step == 2500
    assert_allclose(total.cdf([4999, 5000, 12_500, 1e9]), [0, 9 / 16, 15 / 16, 1], atol=1e-15)
    assert total.quantile(9 / 16) == 5000
    assert total.tvar(0.875) == pytest.approx(16_250)


@pytest.mark.parametrize(
    ("count", "severity"), [(stats.poisson(0), LOGNORMAL), (stats.poisson(3), [1]), ([1], [0, 1])]
)
def test_a_total_that_is_always_zero(count, severity):
    total = compound(count, severity)
    assert (total.cdf(0), total.quantile(0.999), total.tvar(0.5), total.mean()) == (1, 0, 0, 0)
    total.plot()


def test_normal_power_inverts():
    law = compound(stats.poisson(10), [0, 0.5, 0.5]).normal_power()
    assert_allclose(law.cdf(law.ppf([0.1, 0.995])), [0.1, 0.995])


def test_the_step_that_is_advised_works():
    with pytest.raises(ga.GlmactError, match="Use step=50 or more"):
        compound(stats.poisson(1e7), LOGNORMAL, 1)
    total = compound(stats.poisson(1e7), LOGNORMAL, 50)
    assert "changes the variance" in str(total.findings[0])


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((5, [0, 1]), {}, "scipy.stats.poisson"),
        ((stats.poisson, [0, 1]), {}, "needs its parameters"),
        ((stats.poisson(-1), [0, 1]), {}, "out of range"),
        ((stats.poisson([1, 2]), [0, 1]), {}, "array of parameters"),
        ((LOGNORMAL, stats.poisson(1)), {}, "comes first"),
        ((stats.poisson(1), [0.5, 0.4]), {}, "sum to 0.9"),
        ((stats.poisson(1), [1.5, -0.5]), {}, "position 1"),
        ((stats.poisson(1), [np.nan, 1]), {}, "missing"),
        ((stats.poisson(1), pd.Series([0.5, 0.5], [10, 20])), {}, "by position"),
        ((stats.poisson(1), stats.norm()), {}, "negative"),
        ((stats.poisson(1), [0, 1], 0), {}, "step must be"),
        ((stats.poisson(1e12), [0, 1]), {}, "Use step="),
        ((stats.poisson(1), [0, 1]), {"size": 10**10}, "size must be|Use step="),
        ((stats.poisson(1), [0, 1]), {"limit": -1}, "limit must be"),
        ((stats.binom(9, 0.8), [0, 1]), {"method": "panjer"}, "above one half"),
        (([0.5, 0.5], [0, 1]), {"method": "panjer"}, "need Poisson"),
    ],
)
def test_refusals(arguments, options, message):
    with pytest.raises(ga.GlmactError, match=message):
        compound(*arguments, **options)


def test_report_and_pickle(tmp_path):
    claim = np.array([0, 0.5, 0.5])
    total = pickle.loads(pickle.dumps(compound(stats.poisson(4), claim, 100)))
    assert "99.5% quantile" in total.report(tmp_path / "total.html").read_text("utf-8")
    assert total.report(tmp_path / "total.xlsx").exists()
    assert total.mean() == pytest.approx(600)
    assert list(claim) == [0, 0.5, 0.5]
