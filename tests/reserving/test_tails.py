import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmact as ga

TAILS = {
    "given": 1.05,
    "exponential": "exponential",
    "inverse_power": "inverse_power",
    "from_step_3": ga.Tail("inverse_power", first=3, periods=20),
}


@pytest.mark.parametrize("kind", TAILS)
def test_tails_and_their_errors_equal_the_chainladder_package(kind, peer, load):
    assert len(peer("tails")) == 10
    for name, stored in peer("tails").items():
        result, wanted = ga.ChainLadder(load(name), tail=TAILS[kind]).fit(), stored[kind]
        fields = ["factor", "se", "sigma"]
        assert_allclose(result.tail[fields], [wanted[field] for field in fields], rtol=1e-8)
        assert_allclose(result.reserves["ultimate"], wanted["ultimate"], rtol=1e-10)
        assert_allclose(result.reserves["se"], wanted["origin_se"], rtol=1e-8)
        assert_allclose(result.total["se"], wanted["total_se"], rtol=1e-8)


def test_a_given_tail_is_one_more_step_of_macks_recursion(load):
    plain = ga.ChainLadder(load("raa")).fit().total
    result = ga.ChainLadder(load("raa"), tail=ga.Tail(1.05, se=0.02, sigma=7)).fit()
    variance = (1.05 * plain["se"]) ** 2 + 49 * plain["ultimate"] + (0.02 * plain["ultimate"]) ** 2
    assert_allclose(result.total[["ultimate", "se"]], [1.05 * plain["ultimate"], variance**0.5])
    assert_allclose(result.development["to_ultimate"].iloc[-1], 1.05 * result.factors.iloc[-1])


def test_a_tail_of_one_changes_nothing(load):
    plain, unit = (ga.ChainLadder(load("raa"), tail=tail).fit() for tail in (None, 1))
    assert_allclose(unit.reserves, plain.reserves)
    assert not hasattr(plain, "tail")


def test_the_curves_own_error_is_the_delta_method_on_its_line(load):
    result = ga.ChainLadder(load("raa"), tail=ga.Tail("exponential", se="curve")).fit()
    line, covariance = np.polyfit(np.arange(1, 10), np.log(result.factors - 1), 1, cov=True)

    def tail(coefficients):
        return np.prod(1 + np.exp(np.polyval(coefficients, np.arange(10, 110))))

    gradient = np.array([tail(line + step) - tail(line - step) for step in 1e-6 * np.eye(2)]) / 2e-6
    wanted = [tail(line), np.sqrt(gradient @ covariance @ gradient)]
    assert_allclose(result.tail[["factor", "se"]], wanted, rtol=1e-6)


def test_the_tail_is_paid_along_its_curve_or_its_decay(load):
    curve = ga.ChainLadder(load("raa"), tail="exponential").fit()
    line = stats.linregress(np.arange(1, 10), np.log(curve.factors - 1))
    oldest = curve.completed.iloc[0].to_numpy()
    wanted = 1 + np.exp(line.intercept + line.slope * np.arange(10, 14))
    assert_allclose(oldest[10:14] / oldest[9:13], wanted)
    given = ga.ChainLadder(load("raa"), tail=ga.Tail(1.07, decay=0.5, periods=3)).fit()
    assert_allclose(given.forecast.iloc[0].dropna(), 18834 * np.array([0.04, 0.02, 0.01]))


def test_simulation_confirms_the_errors_by_calendar_period(load):
    result = ga.ChainLadder(load("merz_wuthrich"), tail=1.05).fit()
    drawn = result.simulate(20_000, seed=1, method="parametric")
    assert_allclose(drawn.by_calendar.mean(), result.by_calendar["reserve"], rtol=0.01)
    assert_allclose(drawn.by_calendar.std(), result.by_calendar["se"], rtol=0.02)
    assert_allclose(result.simulate(20_000, seed=1).std(), result.total["se"], rtol=0.02)


def test_doubtful_tails_are_pointed_out(load):
    text = str(ga.ChainLadder(load("taylor_ashe"), tail="inverse_power").fit().summary())
    assert "se='curve'" in text
    slow = ga.ChainLadder(load("kremer_nonlinear"), tail="inverse_power").fit()
    assert any("not died away" in finding.text for finding in slow.findings)
    trapezoid = ga.ChainLadder(load("doray"), tail=1.05).fit()
    assert any("already past" in finding.text for finding in trapezoid.findings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"factor": 0.05}, "1.05 for 5%"),
        ({"factor": "weibul"}, "not known"),
        ({"factor": 1.05, "first": 2}, "takes no first"),
        ({"factor": "exponential", "decay": 0.5}, "own timing"),
        ({"factor": "exponential", "periods": 10**6}, "periods"),
        ({"factor": "exponential", "first": 9}, "two factors above 1"),
        ({"factor": "exponential", "first": 8, "se": "curve"}, "three factors"),
        ({"factor": 1.05, "se": -1}, "se must"),
    ],
)
def test_bad_tails_are_refused(options, message, load):
    with pytest.raises(ga.GlmactError, match=message):
        ga.ChainLadder(load("raa"), tail=ga.Tail(**options)).fit()


def test_factors_that_rise_give_no_curve_and_no_trend():
    rows = [[100, 110, 140, 200], [100, 112, 141], [100, 111], [100]]
    rising = ga.Triangle.from_wide(rows, cumulative=True)
    with pytest.raises(ga.GlmactError, match="do not fall"):
        ga.ChainLadder(rising, tail="exponential").fit()
    given = ga.ChainLadder(rising, tail=1.1).fit()
    assert np.isnan(given.total["se"])
    assert any("se cannot be read" in finding.text for finding in given.findings)
