"""A reserve is given where its error is not, and findings travel with it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmact as ga

RAA = ga.datasets.load_triangle("raa")
CROSS = "incremental ~ C(origin) + C(dev)"


def wide(rows, **options):
    return ga.Triangle.from_wide(rows, cumulative=True, **options)


def said(result, words):
    return any(words in finding.text for finding in result.findings if finding.warning)


def one_diagonal(values):
    table = pd.DataFrame({"origin": [2022, 2023, 2024], "valued": 2024, "paid": values})
    return ga.Triangle.from_long(
        table, calendar="valued", value="paid", cumulative=True, exposure=200
    )


def ferguson(triangle):
    return ga.BornhuetterFerguson(
        triangle, 0.7, pattern=ga.ChainLadder(triangle, factors=[2, 1.25])
    )


def realigned():
    return wide(
        [[100, 200, 260, 265], [110, 230, 250], [120, 160], [20]], latest_fraction=0.25
    ).realign()


WITHOUT_ERROR = {
    "one diagonal used": (lambda: ga.ChainLadder(RAA, latest=1), 38_194.5),
    "two origins": (lambda: ga.ChainLadder(wide([[100, 150], [110]])), 55),
    "saturated GLM": (lambda: ga.ReserveGLM(CROSS, wide([[100, 150], [110]])), 55),
    "exact curves": (lambda: ga.ThresholdChainLadder(wide([[100, 150], [110]])), 55),
    "one diagonal known": (
        lambda: ga.ChainLadder(one_diagonal([150, 120, 50]), factors=[2, 1.25]),
        105,
    ),
    "priors": (lambda: ferguson(one_diagonal([150, 120, 50])), 112),
    "priors without claims": (lambda: ferguson(one_diagonal([0, 0, 0])), 112),
    "tail after falling factors": (
        lambda: ga.ChainLadder(
            wide([[100, 96, 95, 95], [110, 104, 102], [120, 115], [130]]), tail=1.05
        ),
        12.1298,
    ),
}


@pytest.mark.filterwarnings("ignore:The scale cannot be estimated")
@pytest.mark.parametrize("case", WITHOUT_ERROR)
def test_a_reserve_is_given_where_its_error_is_not(case, tmp_path):
    make, reserve = WITHOUT_ERROR[case]
    result = make().fit()
    assert result.total["reserve"] == pytest.approx(reserve, rel=1e-4)
    assert result.cash_flows().total["present_value"] == pytest.approx(reserve, rel=1e-4)
    assert np.isnan([result.total["se"], result.one_year().total["se"]]).all()
    assert said(result, "its error is NaN")
    assert "No distribution is shown" in result.report(tmp_path / "r.html").read_text("utf-8")
    with pytest.raises(ga.GlmactError, match="no distribution"):
        result.simulate()


@pytest.mark.parametrize("method", [ga.ChainLadder, ga.DynamicReserve, ga.NonlinearChainLadder])
def test_the_error_after_realign_is_withheld(method):
    result = method(realigned()).fit()
    assert result.total["reserve"] > 0
    assert np.isnan(result.total["se"])
    assert said(result, "Interpolated diagonals")


METHODS = {
    "chain ladder": ga.ChainLadder,
    "tail": lambda triangle: ga.ChainLadder(triangle, tail="exponential"),
    "glm": lambda triangle: ga.ReserveGLM(CROSS, triangle),
    "ferguson": lambda triangle: ga.BornhuetterFerguson(triangle, 0.7),
    "additive": lambda triangle: ga.CapeCod(triangle, pattern="additive"),
    "dynamic": ga.DynamicReserve,
    "threshold": ga.ThresholdChainLadder,
    "norberg": ga.CredibilityIBNR,
}


@pytest.mark.filterwarnings("ignore::glmact.GlmactWarning")
@pytest.mark.parametrize("method", METHODS)
def test_a_late_starter_has_the_reserve_of_its_trimmed_triangle(method):
    amounts = ga.datasets.load_triangle("taylor_ashe").cumulative
    amounts.iloc[:3] *= 0
    late = wide(amounts, exposure=[0] * 3 + [7e6] * 7)
    result, trimmed = (METHODS[method](triangle).fit() for triangle in (late, late.trim()))
    assert_allclose(
        result.reserves["reserve"][3:], trimmed.reserves["reserve"], rtol=5e-3, atol=1e-3
    )
    assert said(result, "starts late") == (method != "tail")
    assert said(trimmed, "still developing") == (method != "tail")


def test_a_triangle_that_has_run_off_needs_no_tail():
    rows = [[100, 200, 300, 301], [110, 222, 331], [120, 239], [130]]
    assert not said(ga.ChainLadder(wide(rows)).fit(), "tail")


def test_findings_are_passed_on():
    amounts = RAA.cumulative
    amounts.loc[1990] *= 0
    result = ga.ChainLadder(wide(amounts)).fit()
    many = ga.fit_many(ga.ChainLadder, ga.Portfolio({"all": RAA, "nil": result.triangle}))
    for derived in (result.one_year(), result.cash_flows(), many):
        assert said(derived, "Nothing has been recorded for origin 1990")
    assert many.triangle_findings.loc[["nil"], "finding"].str.contains("1990").any()


def test_a_portfolio_keeps_reserves_without_errors():
    book = ga.Portfolio({"raa": RAA, "small": wide([[100, 150], [110]])})
    for draws in (None, 50):
        many = ga.fit_many(ga.ChainLadder, book, draws=draws, seed=1)
        assert many.total["reserve"].sum() == pytest.approx(52_135 + 55, abs=1)
        assert np.isnan(many.aggregate(0.5).loc["Total", "se"])
        assert "not available for 1 triangle" in many.summary().as_text()


def test_full_squares_say_why_nothing_is_reserved(cli, tmp_path):
    table = ga.datasets.load("schedule_p").query("company == 353")
    table.to_csv(tmp_path / "squares.csv", index=False)
    options = "--by", "line", "--value", "paid", "--cumulative"
    status, output, _ = cli("reserve", tmp_path / "squares.csv", *options)
    assert status == 0
    assert "--valuation" in output


def test_a_back_test_keeps_the_callers_functions():
    def fitted():
        def curve(dev):
            return np.log(dev)

        ashe = ga.datasets.load_triangle("taylor_ashe")
        return ga.LogLinearReserve("incremental ~ C(origin) + dev + curve(dev)", ashe).fit(draws=9)

    assert fitted().backtest(draws=50).total["cells"] == 8
