import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmact as ga


def paid_by(months, until, delay):
    """Return what is paid of claims that occur at 100 a month, after an exponential delay."""
    occurred = np.minimum(months, until)
    return 100 * (
        occurred - delay * (np.exp((occurred - months) / delay) - np.exp(-months / delay))
    )


def exact(age, step, delay):
    """Return eight accident years without noise, of which the last is ``age`` months old."""
    ages = np.arange(age % step or step, 84 + age + 1, step)
    rows = [
        (2010 + at, months, paid_by(months, 12, delay))
        for at in range(8)
        for months in ages[ages <= age + 12 * (7 - at)]
    ]
    table = pd.DataFrame(rows, columns=["origin", "dev", "paid"])
    return ga.Triangle.from_long(table, value="paid", cumulative=True, dev_unit="months")


@pytest.mark.parametrize(("age", "step", "delay"), [(3, 3, 6), (9, 3, 2), (3, 12, 6), (6, 12, 4)])
def test_the_payments_are_those_of_the_claims_that_have_occurred(age, step, delay):
    whole = ga.ChainLadder(exact(age, step, delay)).fit()
    earned = whole.earned()
    cells = earned.forecast.iloc[-1].dropna()
    wanted = np.diff(paid_by(age + step * np.arange(len(cells) + 1), age, delay))
    assert_allclose(cells, wanted, atol=0.01)
    assert_allclose(earned.reserves["ultimate"].iloc[-1], 100 * age, rtol=1e-5)
    assert_allclose(earned.reserves.iloc[:-1], whole.reserves.iloc[:-1], atol=1e-9)
    assert_allclose(earned.cash_flows().total["reserve"], earned.total["reserve"])
    warned = [
        "not yet occurred" in str(one.summary()).replace("\n ", "") for one in (whole, earned)
    ]
    assert warned == [True, False] and earned.earned() is earned


def test_a_finished_period_loses_nothing_and_a_share_can_be_given(load):
    whole = ga.ChainLadder(load("raa")).fit()
    assert whole.earned() is whole
    shares = (
        whole.earned({1989: 0.875, 1990: 0.5}).reserves["ultimate"] / whole.reserves["ultimate"]
    )
    assert_allclose(shares, [1] * 8 + [0.875, 0.5])
    assert "than is taken to be earned" in whole.earned(0.01).findings[0].text
    with pytest.raises(ga.GlmactError, match="above zero"):
        whole.earned(0)
    short = ga.Triangle.from_wide([[5, 9, 10], [6, 8], [2]], cumulative=True, latest_fraction=0.5)
    with pytest.raises(ga.GlmactError, match="Give the share"):
        ga.ChainLadder(short.realign()).fit().earned()


@pytest.mark.parametrize("pattern", ["chainladder", "additive"])
def test_a_large_claim_so_far_is_not_taken_for_unearned_claims(pattern):
    plain = exact(3, 3, 6).with_exposure(1_200)
    values = plain.cumulative_values.copy()
    values[-1, 0] += 5_000
    struck = plain.restated(values)
    fixed = ga.ChainLadder(plain).fit().pattern if pattern == "chainladder" else pattern
    result = ga.BornhuetterFerguson(struck, 1.0, pattern=fixed, prior_cv=0).fit()
    assert_allclose((result.total - result.earned().total)["reserve"], 900)
    review = ga.ReserveReview(struck, methods={"bf": result}, earned=True).fit()
    assert_allclose(review.selection["unearned"].sum(), 900)
    assert_allclose(review.total["reserve"], result.earned().total["reserve"])


def test_a_glm_with_one_loss_ratio_leaves_out_that_share_of_its_expected_claims(load):
    paid = load("comauto 353")
    result = ga.ReserveGLM("incremental ~ C(dev) + offset(log(exposure))", paid).fit()
    ratio = result.total["ultimate"] / paid.exposure.sum()
    unearned = result.earned(0.75).earning["unearned"].sum()
    assert_allclose(unearned, 0.25 * ratio * paid.exposure[1997], rtol=1e-6)


def test_the_errors_shrink_and_the_draws_agree_with_them(load):
    whole = ga.ChainLadder(load("taylor_ashe")).fit()
    earned = whole.earned(0.25)
    last, before = earned.reserves.iloc[-1], whole.reserves.iloc[-1]
    assert_allclose(last["parameter_se"], 0.25 * before["parameter_se"])
    assert_allclose((last / before)["process_se"] ** 2, (last / before)["reserve"])
    drawn = earned.simulate(10_000, seed=1)
    assert abs(drawn.mean() - earned.total["reserve"]) < 4 * drawn.mc_error()
    assert drawn.std() == pytest.approx(earned.total["se"], rel=0.03)
    assert earned.one_year().total["se"] < whole.one_year().total["se"]


def test_with_nothing_earned_the_error_is_macks_for_the_other_origins(load):
    triangle = load("taylor_ashe")
    others = ga.ChainLadder(triangle.restated(rows=slice(9))).fit()
    earned = ga.ChainLadder(triangle).fit().earned(1e-9)
    assert_allclose(earned.total["se"], others.total["se"], rtol=1e-6)


def test_a_review_earns_as_its_methods_do_and_keeps_its_case_reserves(pair, review_of):
    whole = review_of(*pair, overrides={1997: (5_000, "Why")})
    earned = whole.earned(0.5)
    assert_allclose(earned.reserves.loc[1997, "ultimate"], 2_500)
    assert_allclose(earned.reserves[["case", "loss_ratio"]], whole.reserves[["case", "loss_ratio"]])
    direct = review_of(*pair, earned=0.5, overrides={1997: (2_500, "Why")})
    assert_allclose(direct.reserves, earned.reserves)
    assert_allclose(direct.backtest(draws=20).total, whole.backtest(draws=20).total)
    alone = ga.ChainLadder(pair[0]).fit()
    single = ga.ReserveReview(pair[0], methods={"paid": alone}, earned=0.5).fit()
    assert_allclose(single.total[alone.total.index], alone.earned(0.5).total)


def test_simulated_motor_claims_at_the_end_of_march(external):
    claims = pd.read_csv(external("prism_claims.csv.gz")).query("line == 'Auto'")
    day = "2014-03-31"
    paid = ga.Triangle.from_claims(claims, "accident_date", "payment_date", "paid", valuation=day)
    outcome = claims.query("accident_date <= @day < payment_date")["paid"].sum()
    assert ga.ChainLadder(paid).fit().earned().total["reserve"] == pytest.approx(outcome, rel=0.02)


def test_each_method_keeps_its_own_earned_error_in_a_review(pair, review_of):
    earned = [ga.ChainLadder(side).fit().earned(0.5) for side in pair]
    assert_allclose(earned[1].unpaid(pair[0]).reserves["se"], earned[1].reserves["se"])
    wanted = 0.25 * earned[0].reserves["se"] + 0.75 * earned[1].reserves["se"]
    for overrides in (None, {1997: (3_000, "A large claim")}):
        review = review_of(*pair, earned=0.5, overrides=overrides)
        assert_allclose(review.reserves["se"], wanted)


def test_a_change_from_earned_claims_to_whole_years_is_a_finding():
    triangle = exact(3, 3, 6)
    methods = {"paid": ga.ChainLadder(triangle)}
    earned = ga.ReserveReview(triangle, methods=methods, earned=True).fit()
    whole = ga.ReserveReview(triangle, methods=methods).fit()
    movement = whole.movement(earned)
    assert_allclose(movement.by_origin["new_origins"].sum(), 900, rtol=1e-5)
    assert "this one includes them" in movement.findings[0].text
    assert not whole.movement(whole).findings and not earned.movement(earned).findings
