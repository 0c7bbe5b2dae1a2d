import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmact as ga


@pytest.fixture(scope="module")
def books():
    table = ga.datasets.load("schedule_p").query(
        "company in (353, 388) and line in ('wkcomp', 'ppauto')"
    )
    options = {"cumulative": True, "exposure": "premium"}
    return [
        ga.Portfolio.from_long(table, ["line", "company"], value=value, **options).at(1997)
        for value in ("paid", "incurred")
    ]


def reviewed(paid, incurred):
    methods = {"paid": ga.ChainLadder(paid), "incurred": ga.ChainLadder(incurred)}
    return ga.ReserveReview(paid, incurred, methods=methods)


def test_assumptions_go_by_key_or_by_a_part_of_it(books):
    book = books[0]
    ratios = {"ppauto": 0.8, "wkcomp": 0.6}
    wanted = [ga.BornhuetterFerguson(one, ratios[key[0]]).fit().total for key, one in book.items()]
    by_key = {key: {"loss_ratio": ratios[key[0]]} for key in book}
    table = pd.DataFrame({"loss_ratio": ratios, "tail": np.nan}).rename_axis("line")
    for assumptions in (by_key, table):
        many = ga.fit_many(ga.BornhuetterFerguson, book, assumptions=assumptions)
        assert_allclose(many.total, wanted)
    mixed = ga.fit_many({353: ga.ChainLadder, 388: ga.CapeCod}, book)
    assert [type(mixed[key].model) for key in book] == [ga.ChainLadder, ga.CapeCod] * 2
    for estimator, assumptions, message in (
        (ga.ChainLadder, {"motor": {"tail": 1.1}}, "'motor', which no triangle has"),
        (ga.ChainLadder, {"ppauto": {"tial": 1.1}}, "Did you mean 'tail'"),
        (ga.ChainLadder, {"ppauto": 1.1}, "a dict such as"),
        ({353: ga.ChainLadder}, None, "company 388 too"),
    ):
        with pytest.raises(ga.GlmactError, match=message):
            ga.fit_many(estimator, book, assumptions=assumptions)


def test_the_books_views_add_up_the_triangles_own(books):
    many = ga.fit_many(reviewed, books[0], incurred=books[1])
    each = [reviewed(one, books[1][key]).fit() for key, one in books[0].items()]
    values = [one.cash_flows(discount=0.03).total["present_value"] for one in each]
    assert_allclose(many.cash_flows(discount=0.03)["present_value"], [*values, sum(values)])
    correlation = 0.3 + 0.7 * np.eye(4)
    errors = np.array(
        [one.run_off().by_year["se"].reindex(range(1, 11), fill_value=0) for one in each]
    )
    summed = np.sqrt(np.einsum("iy,ij,jy->y", errors, correlation, errors))
    assert_allclose(many.one_year(0.3, by="line").loc["Total", "se"], summed[0])
    assert_allclose(many.run_off(0.3).risk_margin().total["risk_margin"], 0.18 * summed.sum())
    with pytest.raises(ga.GlmactError, match="Give one"):
        many.one_year()


def test_risk_adjustments_add_only_under_full_dependence(books):
    many = ga.fit_many(ga.ChainLadder, books[0])
    full, none = (
        many.cash_flows(level=0.9, correlation=value, draws=1_000)["risk_adjustment"].to_numpy()
        for value in (1, 0)
    )
    assert_allclose(full[-1], full[:-1].sum())
    assert_allclose(none[:-1], full[:-1])
    assert none[-1] < 0.9 * full[-1]


def test_a_book_review_totals_its_segments_and_explains_new_and_lost_ones(books, tmp_path):
    keys = books[0].keys()

    def book(chosen, year, **options):
        reviews = {key: reviewed(*(side[key].at(year) for side in books)) for key in chosen}
        return ga.BookReview(reviews, **options).fit()

    old = book(keys[:3], 1996)
    old.save(tmp_path / "old.json")
    new = book(keys[1:], 1997, correlation=1, previous=tmp_path / "old.json")
    assert_allclose(new.overall[["reserve", "se"]], new.total[["reserve", "se"]].sum())
    total = new.movement().total
    assert_allclose(total["previous"], old.overall["ultimate"])
    assert_allclose(total["removed"], -old.total["ultimate"].iloc[0])
    assert_allclose(total.drop("ultimate").sum(), new.overall["ultimate"])
    name = "ppauto / 388"
    assert_allclose(
        new.movement().by_segment.loc[name][:4], new[name].movement(old[name]).total[:4]
    )
    with pytest.raises(ga.GlmactError, match="correlation"):
        book(keys, 1997, level=0.75)
    with pytest.raises(ga.GlmactError, match="3 segments"):
        new[name].movement(old)
