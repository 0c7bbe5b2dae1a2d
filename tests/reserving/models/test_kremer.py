import numpy as np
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


@pytest.mark.filterwarnings("ignore:The threshold fits exactly")
def test_weighted_lines_on_the_previous_amount():
    weights = np.arange(1.0, 11)
    result = ga.ThresholdChainLadder(
        ASHE, on="previous", intercept=True, alpha=None, weights=weights
    ).fit()
    before, after = ASHE.cumulative_values[:8, 1:3].T

    def lines(threshold):
        low = before <= threshold
        return sm.WLS(
            after, np.column_stack([before * low, low, before * ~low, ~low]), weights[:8]
        ).fit()

    threshold = min(np.sort(before)[1:-2], key=lambda at: lines(at).ssr)
    assert_allclose(result.params[3], [threshold, *lines(threshold).params], rtol=1e-6)
