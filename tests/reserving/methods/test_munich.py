import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmact as ga

# The fire portfolio of Quarg and Mack (2004).
PAID = [
    [576, 1804, 1970, 2024, 2074, 2102, 2131],
    [866, 1948, 2162, 2232, 2284, 2348],
    [1412, 3758, 4252, 4416, 4494],
    [2286, 5292, 5724, 5850],
    [1868, 3778, 4648],
    [1442, 4010],
    [2044],
]
INCURRED = [
    [978, 2104, 2134, 2144, 2174, 2182, 2174],
    [1844, 2552, 2466, 2480, 2508, 2454],
    [2904, 4354, 4698, 4600, 4644],
    [3502, 5958, 6070, 6142],
    [2812, 4882, 4852],
    [2642, 4406],
    [5022],
]
FIRE = [ga.Triangle.from_wide(rows, cumulative=True) for rows in (PAID, INCURRED)]


@pytest.mark.parametrize("rule", ["mack", "loglinear"])
@pytest.mark.parametrize("name", ["quarg_mack", "comauto 353", "ppauto 1767", "othliab 1767"])
def test_both_ultimates_equal_the_chainladder_package(name, rule, peer, load):
    pair = FIRE if name == "quarg_mack" else (load(name), load(name, "incurred"))
    result = ga.MunichChainLadder(*pair, last_sigma=rule).fit(draws=100)
    wanted = peer("munich")[name][rule]
    assert_allclose(result.params, wanted["lambdas"], rtol=1e-9)
    assert_allclose(result.reserves["ultimate"], wanted["paid"], rtol=1e-10)
    assert_allclose(result.ultimates["incurred"], wanted["incurred"], rtol=1e-10)
    assert_allclose(result.completed_incurred.iloc[:, -1], wanted["incurred"], rtol=1e-10)


def test_the_package_differs_only_by_counting_the_last_link_in_lambda(peer, load):
    """That link's residual is zero; chainladder keeps it when rounding leaves it not quite so."""
    with pytest.warns(ga.GlmactWarning, match="unstable|negative"):
        result = ga.MunichChainLadder(load("wkcomp 86"), load("wkcomp 86", "incurred")).fit()
    links, ratios = result._bootstrap.links, result._bootstrap.ratios
    paired = np.nansum((0 * links + ratios) ** 2, axis=(1, 2))
    diluted = result.params * paired / (paired + ratios[:, 0, -1] ** 2)
    assert_allclose(diluted, peer("munich")["wkcomp 86"]["mack"]["lambdas"], rtol=1e-9)


def test_the_gap_between_paid_and_incurred_narrows():
    table = ga.MunichChainLadder(*FIRE, sigma={6: 0.1}).fit().ultimates
    assert table["separate_ratio"].min() < 0.75 and table["separate_ratio"].max() > 1.09
    assert table["ratio"].between(0.97, 1).all()


def test_without_the_correction_the_bootstrap_gives_macks_errors(load, monkeypatch):
    kernel = ga.reserving.methods.munich.kernels
    monkeypatch.setattr(kernel.Parameters, "slopes", property(lambda self: 0 * self.sigma))
    paid, incurred = load("ppauto 1767"), load("ppauto 1767", "incurred")
    result, mack = (
        ga.MunichChainLadder(paid, incurred).fit(draws=10_000),
        ga.ChainLadder(paid).fit(),
    )
    assert_allclose(result.reserves, mack.reserves, rtol=0.03)
    assert_allclose(result.by_calendar, mack.by_calendar, rtol=0.03)
    assert result.one_year(4_000).total["se"] == pytest.approx(
        mack.one_year().total["se"], rel=0.04
    )


def test_errors_are_seeded_and_agree_with_the_simulation():
    result, again, other = (ga.MunichChainLadder(*FIRE).fit(seed=seed) for seed in (1, 1, 2))
    assert result.total.equals(again.total) and result.total["se"] != other.total["se"]
    for method in ("bootstrap", "parametric"):
        spread = result.simulate(4_000, seed=1, method=method).std()
        assert spread == pytest.approx(result.total["se"], rel=0.06)
    assert "bootstrap" in result.conventions["Errors"]


def test_a_back_test_cuts_both_triangles():
    earlier = ga.MunichChainLadder(*(side.drop_diagonals(1) for side in FIRE)).fit()
    test = ga.MunichChainLadder(*FIRE).fit(draws=300, seed=5).backtest(1, draws=100)
    assert "300 draws with seed 5" in test.refit.conventions["Errors"]
    assert_allclose(test.total["expected"], earlier.by_calendar["reserve"].iloc[0])


def test_triangles_that_do_not_pair_are_refused(load):
    paid, incurred = FIRE
    short = ga.Triangle.from_wide([INCURRED[0], INCURRED[1][:-1], *INCURRED[2:]], cumulative=True)
    doubled = ga.Triangle.from_wide(2 * paid.cumulative, cumulative=True)
    for other, message in (
        (load("raa"), "same periods"),
        (short, "for origin 2"),
        (paid, "are equal"),
        (doubled, "at least three cells"),
    ):
        with pytest.raises(ga.GlmactError, match=message):
            ga.MunichChainLadder(paid, other).fit()
    with pytest.raises(ga.GlmactError, match="their own incurred"):
        ga.MunichChainLadder(paid, incurred).with_triangle(doubled)
    swapped = ga.MunichChainLadder(incurred, paid).fit()
    assert any("swapped" in finding.text for finding in swapped.findings)
