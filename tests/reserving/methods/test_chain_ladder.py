import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import glmact as ga

RAA = ga.datasets.load_triangle("raa")


@pytest.mark.parametrize("name", ["taylor_ashe", "raa", "merz_wuthrich"])
def test_reference_values(reference, name):
    expected, triangle = reference("reserving")[name], ga.datasets.load_triangle(name)
    result, mack = ga.ChainLadder(triangle).fit(), expected["mack"]
    assert_allclose(result.params, mack["factors"], rtol=1e-8)
    assert_allclose(result.sigma, mack["sigma"], rtol=1e-8)
    for field in ("reserve", "se"):
        assert_allclose(result.reserves[field], mack[field], rtol=1e-8)
    for field in ("reserve", "se", "process_se", "parameter_se"):
        assert result.total[field] == pytest.approx(mack[f"total_{field}"], rel=1e-8)
    loglinear = ga.ChainLadder(triangle, last_sigma="loglinear").fit()
    assert loglinear.total["se"] == pytest.approx(expected["mack_loglinear_total_se"], rel=1e-8)


@pytest.mark.parametrize(("average", "power"), [("simple", 2), ("volume", 1), ("regression", 0)])
def test_each_average_is_a_weighted_regression(average, power):
    result = ga.ChainLadder(RAA, average=average, latest=5, exclude=[(1987, 1)]).fit()
    pairs = RAA.cumulative.loc[[1985, 1986, 1988, 1989]]
    expected = sm.WLS(pairs[2], pairs[1], weights=pairs[1] ** -power).fit()
    found = result.params[1], result.bse[1], result.sigma[1] ** 2
    assert_allclose(found, (expected.params.iloc[0], expected.bse.iloc[0], expected.scale))


def test_selected_factors():
    plain, chosen = ga.ChainLadder(RAA).fit(), ga.ChainLadder(RAA, factors={1: 4.0}).fit()
    ratio = chosen.reserves["ultimate"] / plain.reserves["ultimate"]
    assert_allclose(ratio, [1] * 9 + [4 / plain.params[1]])
    assert "Selected factors" in chosen.conventions


def test_macks_tests_on_his_own_example():
    result = ga.ChainLadder(RAA).fit()  # Mack (1994), appendices G and H
    assert_allclose(result.calendar_test()[:3], [14, 12.875, 3.9785], atol=5e-5)
    assert_allclose(result.correlation_test()[:3], [0.070, 0, 1 / 28], atol=5e-4)


def test_equal_origins_get_equal_results():
    rows = [[10, 20, 25, 26], [12, 21, 27], [9, 19, 23], [11, 24], [8], [8]]
    with pytest.warns(ga.GlmactWarning, match="stop before"):
        table = ga.ChainLadder(ga.Triangle.from_wide(rows, cumulative=True)).fit().reserves
    assert_allclose(table.loc[5], table.loc[6])


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([[0, 0, 5], [1, 2], [3]], {}, r"factors=\{2: 1.0\}"),
        ([[0, 0], [0]], {}, "no claims"),
        ([[1, 2], [3]], {"exclude": [(2, 1)]}, "no link ratio to exclude"),
        ([[1, 2], [3]], {"factors": [1, 2]}, "each of 1 steps"),
        ([[1, 2], [3]], {"average": "median"}, "Choose from"),
    ],
)
def test_errors_name_the_cause(rows, options, message):
    with pytest.raises(ga.GlmactError, match=message):
        ga.ChainLadder(ga.Triangle.from_wide(rows, cumulative=True), **options).fit()


def test_a_calendar_shock_is_found():
    rng = np.random.default_rng(7)
    diagonal = np.add.outer(range(14), range(14))
    paid = (
        rng.gamma(400, size=(14, 14)) * 0.8 ** np.arange(14) * np.where(diagonal % 4 == 3, 1.5, 1)
    )
    triangle = ga.Triangle.from_wide(np.where(diagonal < 14, paid, np.nan), cumulative=False)
    findings = " ".join(map(str, ga.ChainLadder(triangle).fit().findings))
    assert "calendar test fails" in findings
    assert "differ by calendar period" in findings
