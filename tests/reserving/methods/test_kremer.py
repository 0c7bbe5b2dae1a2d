from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import glmact as ga

NONLINEAR = ga.datasets.load_triangle("kremer_nonlinear")
THRESHOLD = ga.datasets.load_triangle("kremer_threshold")
ASHE = ga.datasets.load_triangle("taylor_ashe")


def test_the_nonlinear_example():
    result = ga.NonlinearChainLadder(NONLINEAR).fit()
    table = result.candidates.set_index(["dev", "link"])
    chosen = table[table["chosen"]]
    links = ["affine", "proportional", "exponential", "proportional", "proportional"]
    assert chosen.index.get_level_values("link").tolist() == links
    assert_allclose(chosen["QS"], [2.2176, 7.1991, 2.1528, 6.0603, 0], atol=5e-5)
    assert_allclose(
        result.params, [0.1490, 43.8458, 1.31125, 46.0932, 0.0078576, 1.11007, 1.06343], atol=5e-5
    )
    assert_allclose(
        result.reserves["ultimate"], [93.05, 90.85, 87.91, 89.02, 86.95, 89.46], atol=0.005
    )
    assert_allclose(
        table.loc[(4, "shifted_sqrt"), ["a1", "a2", "QS"]].astype(float),
        [9.6213, 1.2021, 2.18985],
        atol=5e-5,
    )
    assert table.loc[(3, "exponential"), "a2"] == pytest.approx(-0.013192, abs=5e-7)
    assert set(table.loc[([3, 5], "shifted_sqrt"), "inadequate"]) == {
        "shift runs to minus infinity"
    }


def test_totals_give_the_chain_ladder():
    result = ga.NonlinearChainLadder(NONLINEAR, links="proportional", equation="totals").fit()
    assert_allclose(
        result.reserves["ultimate"], [93.05, 90.85, 87.95, 87.59, 83.44, 87.88], atol=0.005
    )


@pytest.mark.parametrize("equation", ["least_squares", "totals"])
@pytest.mark.parametrize(
    ("name", "link"),
    [
        ("sqrt", ga.LinkFunction("mine", lambda x, a: a * x**0.5, [5])),
        ("exp", ga.LinkFunction("mine", lambda x, a: np.exp(a * x), [0.1], log_scale=True)),
    ],
)
@pytest.mark.filterwarnings("ignore:A curve is extrapolated")
def test_closed_forms_equal_a_users_own_function(name, link, equation):
    options = {"equation": equation, "weights": np.arange(1, 7)}
    short = ga.Triangle.from_wide(NONLINEAR.cumulative.iloc[:, :2], cumulative=True)
    ours, theirs = (
        ga.NonlinearChainLadder(short, links=one, **options).fit() for one in (name, link)
    )
    assert_allclose(ours.params, theirs.params, rtol=1e-7)


def test_bootstrap_errors_agree_with_macks_for_the_same_model():
    mack = ga.ChainLadder(ASHE, average="regression").fit()
    result = ga.NonlinearChainLadder(ASHE, links="proportional").fit()
    assert_allclose(result.reserves["reserve"], mack.reserves["reserve"])
    assert_allclose(result.total, mack.total, rtol=0.04)
    assert_allclose(result.by_calendar["se"][:6], mack.by_calendar["se"][:6], rtol=0.05)


def test_the_threshold_example():
    with pytest.warns(ga.GlmactWarning, match="fits exactly for dev 4"):
        result = ga.ThresholdChainLadder(THRESHOLD).fit()
    best = result.candidates.dropna().sort_values("S").groupby("dev").first()
    assert_allclose(
        best[["threshold", "S", "statistic"]],
        [[33.77, 11.547, 1.794], [33.77, 4.650, 3.457], [31.28, 0, np.inf]],
        atol=5e-4,
    )
    assert_allclose(
        result.params[:7], [1.3913, 33.77, 1.3217, 1.4770, 31.28, 1.1744, 1.3490], atol=5e-5
    )
    assert_allclose(result.reserves["ultimate"], [85.43, 166.75, 91.23, 205.37, 68.95], atol=0.005)


def test_weighted_lines_on_the_previous_amount():
    weights = np.arange(1.0, 11)
    model = ga.ThresholdChainLadder(
        ASHE, on="previous", intercept=True, alpha=None, weights=weights
    )
    with pytest.warns(ga.GlmactWarning, match="fits exactly|negative cumulative amount") as caught:
        result = model.fit()
    assert "negative cumulative amount for origin 9" in str(caught[-1].message)
    before, after = ASHE.cumulative_values[:8, 1:3].T

    def lines(threshold):
        low = before <= threshold
        return sm.WLS(
            after, np.column_stack([before * low, low, before * ~low, ~low]), weights[:8]
        ).fit()

    threshold = min(np.sort(before)[1:-2], key=lambda at: lines(at).ssr)
    assert_allclose(result.params[3], [threshold, *lines(threshold).params], rtol=1e-6)


def test_the_error_is_the_simulations_distance_from_the_reserve():
    result = ga.NonlinearChainLadder(ASHE).fit()
    misses = result.simulate(seed=1).total - result.total["reserve"]
    assert result.total["se"] == pytest.approx(np.sqrt(np.mean(misses**2)), rel=0.04)
    is_off_centre = abs(misses.mean()) > result.total["se"] / 4
    assert ("simulated outcomes average" in str(result.summary())) == is_off_centre


def test_an_origin_that_starts_from_zero_takes_part():
    rows = [[4, 9, 12], [0, 6, 7], [5, 8, 11], [3, 9], [6]]
    triangle = ga.Triangle.from_wide(rows, cumulative=True)
    totals = ga.NonlinearChainLadder(triangle, links="proportional", equation="totals").fit(draws=9)
    assert_allclose(totals.params, [32 / 12, 30 / 23])
    lines = ga.NonlinearChainLadder(triangle, links="affine").fit(draws=9)
    assert_allclose(lines.params[2], np.polyfit([4, 0, 5, 3], [9, 6, 8, 9], 1))


def test_weights_by_cell_are_matched_by_label():
    weights = pd.DataFrame(np.arange(1.0, 37).reshape(6, 6) ** 2, range(1, 7), range(1, 7))
    result = ga.NonlinearChainLadder(NONLINEAR, links="affine", weights=weights.iloc[::-1, ::-1])
    with pytest.warns(ga.GlmactWarning, match="inadequate"):
        found = result.fit(draws=9).params[2]
    before, after = NONLINEAR.cumulative_values[:5, :2].T
    assert_allclose(found, np.polyfit(before, after, 1, w=np.sqrt(weights[2][:5])))


def test_mistakes_in_a_users_link():
    with pytest.raises(ga.GlmactError, match="one argument for each starting value"):
        ga.LinkFunction("line", lambda x, a, b: a * x + b, [1])
    with pytest.raises(ga.GlmactError, match="LinkFunction"):
        ga.NonlinearChainLadder(NONLINEAR, links=lambda x, a: a * x)
    twice = ga.LinkFunction("twice", lambda x, a, b: a * b * x, [1, 1])
    with pytest.warns(ga.GlmactWarning, match="cannot be fitted to any step"):
        ga.NonlinearChainLadder(NONLINEAR, links=twice).fit(draws=9)


@pytest.mark.filterwarnings("ignore::glmact.GlmactWarning")
@pytest.mark.parametrize("method", [ga.NonlinearChainLadder, ga.ThresholdChainLadder])
def test_the_errors_hold_under_kremers_own_model(method):
    rng, inside = np.random.default_rng(0), 0
    past = np.add.outer(range(10), range(10)) < 10
    for _ in range(150):
        paid = np.zeros((10, 10))
        paid[:, 0] = rng.uniform(600, 1400, 10)
        for step in range(9):
            noise = 80 * 0.6**step * rng.normal(size=10)
            paid[:, step + 1] = (1 + 1.2 * 0.55**step) * paid[:, step] + noise
        triangle = ga.Triangle.from_wide(np.where(past, paid, np.nan), cumulative=True)
        with suppress(ga.GlmactError):  # a refusal counts as a miss
            total = method(triangle).fit(draws=200).total
            inside += abs(total["ultimate"] - paid[:, -1].sum()) < 2 * total["se"]
    assert inside / 150 > 0.91
