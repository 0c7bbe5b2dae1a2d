import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import glmact as ga
from glmact.reserving.portfolio.calibration import moment_scores, sample_scores

KEYS = ["line", "company"]


def squares_of(table, exposure="premium"):
    return ga.Portfolio.from_long(table, KEYS, value="paid", cumulative=True, exposure=exposure)


@pytest.fixture(scope="module")
def table():
    return ga.datasets.load("schedule_p")


@pytest.fixture(scope="module")
def few(table):
    return table[table["company"] == 353]


@pytest.fixture(scope="module")
def mack(table):
    floored = squares_of(table.assign(paid=table["paid"].clip(lower=1)))  # as Meyers does
    return ga.calibration_test(ga.ChainLadder, floored, by="line", distribution="lognormal")


def test_meyers_figures_for_mack(mack):
    assert mack.total["triangles"] == 200
    assert mack.total["coverage"] == pytest.approx(0.655)
    assert mack.total["ks"] == pytest.approx(0.23, abs=0.005)
    assert mack.total["mae"] == pytest.approx(0.043, abs=0.0005)
    assert mack.total["ks_limit"] == pytest.approx(1.36 / np.sqrt(200), abs=0.002)
    assert mack.scores().index.tolist() == ["comauto", "othliab", "ppauto", "wkcomp", "Total"]


def test_meyers_percentile_of_each_triangle(mack, external):
    theirs = pd.read_csv(external("meyers_200.csv")).sort_values(["line", "company_code"])
    # His estimates and errors are rounded to whole thousands.
    np.testing.assert_allclose(
        mack.outcomes["percentile"], theirs["mack_paid_percentile"] / 100, atol=0.01
    )


@pytest.mark.parametrize("outcome", [-5.0, 60.0, 100.0, 190.0])
def test_closed_forms_match_the_integral(outcome):
    laws = {
        "normal": stats.norm(100, 30),
        "lognormal": stats.lognorm(np.sqrt(np.log(1.09)), scale=100 / np.sqrt(1.09)),
    }
    x = np.linspace(0, 1500, 150_001)
    for family, law in laws.items():
        crps = integrate.simpson(law.cdf(outcome - x) ** 2 + law.sf(outcome + x) ** 2, x=x)
        assert moment_scores(100, 30, outcome, family) == pytest.approx((law.cdf(outcome), crps))
    assert moment_scores(100, 0, outcome, "normal")[1] == abs(outcome - 100)


def test_sample_scores_match_the_pairwise_form():
    draws = np.array([3.0, 1.0, 4.0, 4.0, 9.0])
    crps = np.abs(draws - 4).mean() - np.abs(draws[:, None] - draws).mean() / 2
    assert sample_scores(draws, 4.0) == pytest.approx((0.6, crps))


@pytest.mark.parametrize(("valuation", "width"), [(None, 10), (1995, 8)])
def test_the_fit_sees_only_the_past_and_is_scored_on_the_rest(few, valuation, width):
    seen = []

    def estimator(triangle):
        seen.append(triangle)
        return ga.ChainLadder(triangle)

    test = ga.calibration_test(estimator, squares_of(few), valuation, draws=500)
    last = 1987 + width
    assert {(one.valuation, len(one.to_long())) for one in seen} == {
        (last, width * (width + 1) / 2)
    }
    rows = few[few["origin"] <= last].set_index(KEYS)
    final, latest = rows[rows["dev"] == width], rows[rows["origin"] + rows["dev"] == last + 1]
    outcome = final.groupby(KEYS)["paid"].sum() - latest.groupby(KEYS)["paid"].sum()
    np.testing.assert_array_equal(test.outcomes["outcome"], outcome)
    np.testing.assert_allclose(test.outcomes["percentile"], (test.fits.draws < outcome).mean())
    error = (test.outcomes["reserve"] - outcome) / final.groupby(KEYS)["premium"].sum()
    assert test.total[["mae", "bias"]].tolist() == pytest.approx([error.abs().mean(), error.mean()])


def test_without_exposure_errors_are_over_the_latest_total(few):
    test = ga.calibration_test(ga.ChainLadder, squares_of(few, None), distribution="normal")
    assert test.total["crps"] == pytest.approx((test.outcomes.eval("crps / latest")).mean())
    assert "latest" in test.conventions["CRPS and errors"]


def test_an_incomplete_square_is_listed(few):
    with pytest.warns(ga.GlmactWarning, match="unknown for origin 1997"):
        test = ga.calibration_test(ga.ChainLadder, squares_of(few.iloc[:-1]), draws=100)
    assert test.failures.index.tolist() == [("wkcomp", 353)]
    assert test.total["triangles"] == 2


def test_bad_arguments(few):
    squares = squares_of(few)
    run = partial(ga.calibration_test, distribution="normal")
    calls = {
        "Give full squares": lambda: run(ga.ChainLadder, squares.at(1997)),
        "Nothing is left": lambda: run(ga.ChainLadder, squares, 2006),
        "without its tail": lambda: run(partial(ga.ChainLadder, tail=1.05), squares),
        "no key 'state'": lambda: run(ga.ChainLadder, squares, by="state"),
        "alpha": lambda: run(ga.ChainLadder, squares, alpha=90),
        "'gamma' is not known": lambda: run(ga.ChainLadder, squares, distribution="gamma"),
    }
    for message, call in calls.items():
        with pytest.raises(ga.GlmactError, match=message):
            call()


def test_summary_plot_and_report(mack, tmp_path):
    restored = pickle.loads(pickle.dumps(mack))
    assert "65.5% of outcomes" in str(restored.summary())
    assert any("too narrow" in finding.text for finding in restored.findings)
    curve = restored.plot("pp").axes[0].lines[-1]
    assert np.abs(curve.get_ydata() - curve.get_xdata()).max() == pytest.approx(0.23, abs=0.005)
    assert restored.report(tmp_path / "test.html").exists()


def test_origins_and_the_next_year_are_scored_from_the_same_draws(few):
    squares = squares_of(few)
    test = ga.calibration_test(ga.ChainLadder, squares, draws=400)
    square = squares["ppauto", 353]
    cut = square.at(1997)
    origins = test.origins.loc["ppauto", 353]
    np.testing.assert_allclose(origins["outcome"], (square.latest - cut.latest).iloc[1:])
    year = test.next_year.loc["ppauto", 353]
    assert year["outcome"] == square.at(1998).latest.sum() - cut.latest.sum()
    fitted = ga.ChainLadder(cut).fit()
    assert year["reserve"] == pytest.approx(fitted.by_calendar["reserve"].iloc[0])
    draws = fitted.simulate(20_000, seed=1).by_origin[1997]
    newest = origins.loc[1997]
    assert newest["percentile"] == pytest.approx((draws < newest["outcome"]).mean(), abs=0.08)
    assert len(test.scores("origin", of="origins")) == 9 + 1
    with pytest.raises(ga.UndefinedError, match="simulated"):
        ga.calibration_test(ga.ChainLadder, squares, distribution="normal").scores(of="origins")


def test_incurred_squares_are_cut_back_too(few):
    seen = []

    def estimator(paid, incurred):
        seen.append(incurred.valuation)
        return ga.ChainLadder(paid)

    incurred = ga.Portfolio.from_long(few, KEYS, value="incurred", cumulative=True)
    ga.calibration_test(estimator, squares_of(few), 1995, incurred=incurred, distribution="normal")
    assert set(seen) == {1995}
