import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmact as ga


def said(result):
    return " ".join(finding.text for finding in result.findings)


def test_the_booked_figures_are_the_weighted_ultimates_less_paid_and_incurred(pair, review_of):
    paid, incurred = pair
    first, second = (ga.ChainLadder(side).fit().reserves for side in pair)
    review = review_of(*pair)
    table = review.reserves
    ultimate = 0.25 * first["ultimate"] + 0.75 * second["ultimate"]
    assert_allclose(table["ultimate"], ultimate)
    assert_allclose(table["reserve"], ultimate - paid.latest)
    assert_allclose(table["ibnr"], ultimate - incurred.latest, atol=1e-9)
    assert_allclose(table["case"], incurred.latest - paid.latest)
    assert_allclose(table["loss_ratio"], ultimate / paid.exposure)
    assert_allclose(table["se"], 0.25 * first["se"] + 0.75 * second["se"])
    assert_allclose(review.total["loss_ratio"], ultimate.sum() / paid.exposure.sum())
    assert_allclose(review.cash_flows().total["present_value"], review.total["reserve"])
    assert review.by_calendar.index.min() == 1998


@pytest.mark.parametrize("method", [ga.ChainLadder, ga.CapeCod])
@pytest.mark.parametrize("weights", [1.0, 0.5, [1, 0, 0.3, 1, 0, 0, 1, 0.2, 0, 1]])
def test_copies_of_a_method_diversify_nothing(pair, method, weights):
    alone = method(pair[0], tail=1.02).fit()
    shares = {"one": weights, "copy": 1 - np.array(weights) + 0 * np.zeros(10)}
    methods = dict.fromkeys(shares, alone)
    review = ga.ReserveReview(pair[0], methods=methods, weights=shares).fit()
    assert_allclose(review.reserves[alone.reserves.columns], alone.reserves)
    assert_allclose(review.total[alone.total.index], alone.total)
    assert_allclose(review.forecast, alone.forecast)
    assert review.total[["case", "ibnr"]].isna().all()


def test_one_method_keeps_its_own_draws_and_views(pair):
    alone = ga.ChainLadder(pair[0]).fit()
    review = ga.ReserveReview(pair[0], methods={"paid": alone}).fit()
    assert_allclose(review.simulate(200, 1).total, alone.simulate(200, 1).total)
    assert_allclose(review.by_calendar, alone.by_calendar)
    assert_allclose(review.one_year().reserves, alone.one_year().reserves, atol=1e-9)
    assert_allclose(review.one_year(200).losses, alone.one_year(200).losses, atol=1e-8)
    assert_allclose(review.backtest(draws=50).total, alone.backtest(draws=50).total)


def test_draws_centre_on_the_booked_figure_with_its_error(pair):
    paid, incurred = pair
    methods = {"cl": ga.ChainLadder(paid), "inc": ga.ChainLadder(incurred), "cc": ga.CapeCod(paid)}
    weights = {"cl": {"default": 0.5, "24m": 0}, "inc": 0.5, "cc": {"24m": 0.5}}
    overrides = {1995: (5_000, "A large claim")}
    review = ga.ReserveReview(*pair, methods=methods, weights=weights, overrides=overrides).fit()
    drawn = review.simulate(10_000, seed=1)
    assert abs(drawn.mean() - review.total["reserve"]) < 4 * drawn.mc_error()
    assert drawn.std() == pytest.approx(review.total["se"], rel=0.04)
    assert_allclose(drawn.by_origin.std(), review.reserves["se"], rtol=0.06, atol=0.05)
    year = review.one_year(2_000).total
    assert 0.5 * year["ultimate_se"] < year["se"] < year["ultimate_se"]


@pytest.mark.parametrize("key", [("ppauto", 10019), ("comauto", 35483), ("wkcomp", 32005)])
def test_a_method_with_wild_draws_does_not_spoil_the_range(external, key):
    table = pd.read_csv(external("clrd_full.csv.gz")).query(
        "(line == @key[0]) & (company_code == @key[1])"
    )
    options = {"cumulative": True, "exposure": "net_earned_premium"}
    paid, incurred = (
        ga.Triangle.from_long(table, "accident_year", "development_lag", value, **options).at(1997)
        for value in ("paid", "incurred")
    )
    methods = {"paid": ga.ChainLadder(paid), "bf": ga.BornhuetterFerguson(incurred, 0.7)}
    review = ga.ReserveReview(paid, incurred, methods=methods).fit()
    drawn = review.simulate(2_000, seed=1)
    assert abs(drawn.mean() - review.total["reserve"]) < 0.15 * review.total["se"]
    assert drawn.std() == pytest.approx(review.total["se"], rel=0.2)


def test_weights_come_by_list_origin_age_or_table(pair, review_of):
    listed = np.array([1.0] * 7 + [0.5, 0.25, 0])
    table = pd.DataFrame({"paid": listed, "incurred": 1 - listed}, pair[0].origins)
    by_age = {
        "paid": {"default": 1, "36m": 0.5, "24m": 0.25, 1997: 0},
        "incurred": {"1995": 0.5, 1996.0: 0.75, "12m": 1},
    }
    for weights in (table[::-1], table.to_dict("list"), table.to_dict(), by_age):
        assert_allclose(review_of(*pair, weights=weights).weights, table)


def test_overrides_of_each_kind_are_booked_and_recorded(pair, review_of):
    overrides = {
        1994: (5_500, "Court ruling"),
        1995: {"reserve": 0, "reason": "Commuted"},
        1996: {"ibnr": 100, "reason": "Claims audit"},
        1997: {"loss_ratio": 0.9, "reason": "Pricing view"},
    }
    plain, review = review_of(*pair), review_of(*pair, overrides=overrides)
    table = review.reserves
    found = [table.loc[1994, "ultimate"], table.loc[1996, "ibnr"], table.loc[1997, "loss_ratio"]]
    assert_allclose(found, [5_500, 100, 0.9])
    assert review.cash_flows(discount=0.05).by_origin.loc[1995, "present_value"] == 0
    assert_allclose(review.overrides["effect"].sum(), (review.total - plain.total)["reserve"])
    assert_allclose(review.total["se"], plain.total["se"])
    assert "Court ruling" in str(review.summary()) and "outside the range" in said(review)


def test_an_incurred_method_is_paid_along_the_paid_pattern(pair):
    paid, incurred = pair
    result = ga.ChainLadder(incurred).fit()
    unpaid = result.reserves["ultimate"] - paid.latest
    flows = result.cash_flows(paid=paid, discount=0.05, timing=1)
    assert_allclose(flows.by_origin["reserve"], unpaid)
    pattern = ga.ChainLadder(paid).fit().forecast.loc[1997].dropna()
    value = unpaid[1997] * (pattern / pattern.sum()) @ 1.05 ** -np.arange(1.0, 10)
    assert_allclose(flows.by_origin["present_value"][[1988, 1997]], [unpaid[1988] / 1.05, value])
    assert "pattern has ended for origin 1988" in said(flows.result)


def test_incurred_claims_alone_give_no_liability(pair):
    incurred = pair[1]
    with pytest.warns(ga.GlmactWarning, match="not cash"):
        flows = ga.ChainLadder(incurred).fit().cash_flows(level=0.75, draws=50)
    assert np.isnan(flows.total["liability"]) and "Liability" not in flows.facts()
    rows = [[100, 120, 110, 105], [90, 115, 104], [95, 118], [99]]
    unmarked = ga.ChainLadder(ga.Triangle.from_wide(rows, cumulative=True)).fit()
    assert "as incurred claims do" in said(unmarked.cash_flows())


def test_old_origins_of_a_trapezoid_are_paid_in_the_future():
    paid = ga.Triangle.from_wide([[5, 9, 10], [6, 9, 11], [5, 8, 9], [6, 10], [7]], cumulative=True)
    result = ga.ChainLadder(paid + 2).fit().unpaid(paid)
    assert result.by_calendar.index.tolist() == [6, 7]
    assert_allclose(result.reserves["reserve"][:3], 2)


def test_compare_sets_paid_and_incurred_methods_on_one_footing(pair):
    paid, incurred = (side.with_basis(None) for side in pair)
    methods = {"incurred": ga.ChainLadder(incurred), "paid": ga.ChainLadder(paid)}
    ultimates = np.array([one.fit().total["ultimate"] for one in methods.values()])
    found = ga.compare(methods, draws=50)
    assert_allclose(found.table["reserve"], ultimates - paid.latest.sum())
    assert_allclose(found.table["ibnr"], ultimates - incurred.latest.sum())
    assert_allclose(found.reserves.sum(), found.table["reserve"])
    assert "give paid=" in said(found) and "best hold-out" not in said(found)
    alone = ga.compare(methods["incurred"], holdout=0, paid=paid)
    assert_allclose(alone.table["reserve"], found.table["reserve"].iloc[0])
    with pytest.raises(ga.GlmactError, match="both hold paid"):
        ga.compare(ga.ChainLadder(pair[0]), ga.ChainLadder(2 * pair[0]))


class Doubling(ga.ReservingMethod):
    """A point estimate written outside the package: each open origin pays its latest again."""

    def fit(self):
        return DoublingResults(self)


class DoublingResults(ga.ReserveResult):
    def __init__(self, model):
        self.model = model
        self.params = pd.Series({"factor": 2.0})
        cells = np.zeros(model.triangle.shape)
        cells[:, -1] = model.triangle.latest_values
        self._set_forecast(model.triangle, cells)

    def _title(self):
        return "Doubling"


def test_a_point_estimate_needs_only_a_title_and_can_borrow_errors(pair, tmp_path):
    paid = pair[0].at(1992)
    result = Doubling(paid).fit()
    assert result.total["reserve"] == paid.latest.iloc[1:].sum() and np.isnan(result.total["se"])
    assert "point estimate" in result.report(tmp_path / "own.html").read_text("utf-8")
    methods = {"own": Doubling(paid), "mack": ga.ChainLadder(paid)}
    assert ga.compare(methods, holdout=0).table["se"].isna().tolist() == [True, False]
    review = ga.ReserveReview(paid, methods=methods).fit()
    assert np.isnan(review.total["se"]) and "errors='mack'" in said(review)
    with pytest.raises(ga.UndefinedError, match="no distribution"):
        review.simulate()
    borrowed = ga.ReserveReview(paid, methods=methods, errors="mack").fit()
    assert_allclose(borrowed.total["se"], methods["mack"].fit().total["se"])
    assert_allclose(borrowed.total["reserve"], review.total["reserve"])


def test_a_method_that_fails_matters_only_with_weight():
    paid = ga.Triangle.from_wide([[0, 8, 9], [0, 7], [3]], cumulative=True)
    methods = {"plain": ga.ChainLadder(paid), "chosen": ga.ChainLadder(paid, factors={1: 2.0})}
    with pytest.raises(ga.GlmactError, match="'plain' cannot be fitted"):
        ga.ReserveReview(paid, methods=methods).fit()
    with pytest.warns(ga.GlmactWarning, match="left out"):
        review = ga.ReserveReview(paid, methods=methods, weights={"chosen": 1}).fit()
    assert_allclose(review.reserves["ultimate"], [9, 7 * 9 / 8, 6 * 9 / 8])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": {"paid": 0.5, "incurred": 0.6}}, "add up to 1.1"),
        ({"weights": {"paid": 25, "incurred": 75}}, "0.25 for 25%"),
        ({"weights": {"paid": 1.5, "incurred": -0.5}}, "at most 1"),
        ({"weights": {"payd": 1}}, "Did you mean 'paid'"),
        ({"weights": {"paid": [1, 1]}}, "2 values for 10 origins"),
        ({"weights": {"paid": {1997: 1}}}, "origins 1988, 1989"),
        ({"weights": {"paid": {"default": 1, 2030: 1}}}, "no origin '2030'"),
        ({"weights": [0.5, 0.5]}, "names of the methods"),
        ({"overrides": {1997: 5_000}}, "needs a reason"),
        ({"overrides": {1997: (5_000, " ")}}, "needs a reason"),
        ({"overrides": {1997: (np.nan, "Why")}}, "finite"),
        ({"overrides": {1997: {"ibnr": 1, "ultimate": 2, "reason": "Why"}}}, "exactly one"),
        ({"overrides": {2030: (1, "Why")}}, "no origin"),
        ({"payments": "incurred"}, "on paid claims"),
        ({"errors": "mack"}, "names no method"),
        ({"earned": 25}, "0.25 for 25%"),
        ({"previous": 3}, "fitted review"),
    ],
)
def test_bad_selections_are_refused(pair, review_of, options, message):
    with pytest.raises(ga.GlmactError, match=message):
        review_of(*pair, **options)


def test_triangles_that_do_not_belong_are_refused(pair, load):
    paid, incurred = pair
    for sides, method, message in (
        ((incurred, paid), ga.ChainLadder(paid), "swapped"),
        ((paid, incurred.at(1996)), ga.ChainLadder(paid), "same periods"),
        ((paid,), ga.ChainLadder(incurred), "second triangle"),
        (pair, ga.ChainLadder(load("raa")), "neither"),
        (pair, ga.ChainLadder, "ChainLadder itself"),
        (pair, ga.ChainLadder(paid).fit().earned(0.5), "already earned"),
    ):
        with pytest.raises(ga.GlmactError, match=message):
            ga.ReserveReview(*sides, methods={"one": method})


def test_a_range_from_uncalibrated_errors_says_so_wherever_it_is_used(pair, review_of):
    def cautions(result):
        return [one.warning for one in result.findings if "too narrow" in one.text]

    review = review_of(*pair)
    assert cautions(review) == [False] and not cautions(review.cash_flows(discount=0.03))
    views = [review.cash_flows(level=0.75, draws=50), review.one_year(), review.run_off()]
    assert [cautions(view) for view in views] == [[True]] * 3
    segments = {"one": review, "other": review}
    assert cautions(ga.BookReview(segments).fit()) == [False]
    book = ga.BookReview(segments, correlation=0.5, cost_of_capital=0.06).fit()
    assert cautions(book) == [True] and cautions(book.run_off()) == [True]


def test_calibrated_errors_need_no_such_caution(pair):
    paid = pair[0].at(1993)
    methods = {"paid": ga.ChainLadder(paid), "dynamic": ga.DynamicReserve(paid)}
    review = ga.ReserveReview(paid, methods=methods, weights={"paid": 1}, errors="dynamic").fit()
    assert not review.range_findings()
    assert_allclose(review.total["se"], review.results["dynamic"].total["se"])


def test_a_default_loss_ratio_serves_the_origins_that_are_not_named(pair):
    paid = pair[0]
    method = ga.ExpectedLoss(paid, {"default": 0.7, "1996": 0.8}, on_level={"default": 1, 1988: 2})
    wanted = paid.exposure * ([1.4] + [0.7] * 7 + [0.8, 0.7])
    assert_allclose(method.fit().reserves["ultimate"], wanted)
    assert_allclose(method.with_triangle(paid.at(1995)).fit().reserves["ultimate"], wanted[:8])
    with pytest.raises(ga.GlmactError, match="no origin 1969"):
        ga.ExpectedLoss(paid, {"default": 0.7, 1969: 0.8})
