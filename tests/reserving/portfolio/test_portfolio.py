import pickle

import numpy as np
import pandas as pd
import pytest

import glmact as ga

KEYS = ["line", "company"]


@pytest.fixture(scope="module")
def table():
    table = ga.datasets.load("schedule_p")
    return table[table["company"].isin([353, 388, 620])]


def build(table, by=KEYS, **options):
    return ga.Portfolio.from_long(table, by, value="paid", cumulative=True, **options)


def assert_same(ours, theirs):
    pd.testing.assert_frame_equal(ours.cumulative, theirs.cumulative)
    assert ours.describe() == theirs.describe()
    np.testing.assert_array_equal(ours.exposure, theirs.exposure)


def test_ragged_shuffled_segments_match_triangles_built_alone(table):
    late = (table["company"] == 353) & (table["origin"] < 1991)
    stale = (table["company"] == 388) & (table["origin"] + table["dev"] > 1996)
    hole = (table["company"] == 620) & (table["origin"] == 1990) & (table["dev"] == 3)
    ragged = table[~(late | stale | hole)].sample(frac=1, random_state=0)
    before = ragged.copy()
    book = build(ragged, exposure="premium")
    assert book.keys() == sorted(set(zip(table["line"], table["company"], strict=True)))
    for key, rows in ragged.groupby(KEYS):
        alone = ga.Triangle.from_long(rows, value="paid", cumulative=True, exposure="premium")
        assert_same(book[key], alone)
        assert_same(book.at(1997)[key], alone if key[1] == 388 else alone.at(1997))
    pd.testing.assert_frame_equal(ragged, before)


def test_valuation_dates_give_the_same_triangles_as_lags(table):
    dated = table.assign(valued=(table["origin"] + table["dev"] - 1).astype(str) + "-12-31")
    book = build(dated.drop(columns="dev"), calendar="valued")
    for key, triangle in pickle.loads(pickle.dumps(build(table))).items():
        assert_same(book[key], triangle)


def test_a_segment_without_the_first_lag_is_not_shifted():
    rows = [("a", 1, 0, 5), ("a", 1, 1, 6), ("a", 2, 0, 7), ("b", 1, 1, 8)]
    book = build(pd.DataFrame(rows, columns=["name", "origin", "dev", "paid"]), "name")
    np.testing.assert_array_equal(book["b"].cumulative_values, [[np.nan, 8]])


def test_segments_that_cannot_be_built_are_listed(table):
    spoilt = pd.concat([table, table.iloc[:1]], ignore_index=True).astype({"paid": float})
    spoilt.loc[(spoilt["line"] == "othliab"), "paid"] = np.nan
    spoilt.loc[spoilt.query("line == 'wkcomp' and company == 388").index[0], "premium"] = 1
    with pytest.warns(ga.GlmactWarning, match="3 triangles of 9 cannot be built"):
        book = build(spoilt, exposure="premium")
    causes = book.failures["cause"]
    assert "more than once in rows 0, 900" in causes["comauto", 353]
    assert "no values" in causes["othliab", 620]
    assert "differs within origin 1988" in causes["wkcomp", 388]
    with pytest.raises(ga.GlmactError, match="line comauto, company 353"):
        book["comauto", 353]
    with pytest.warns(ga.GlmactWarning, match="3 of 9 triangles failed"):
        many = ga.fit_many(ga.ChainLadder, book.at(1997))
    pd.testing.assert_frame_equal(many.failures, book.failures)


def test_zeros_in_place_of_the_future_warn(table):
    filled = table.assign(paid=table["paid"].where(table["origin"] + table["dev"] <= 1998, 0))
    with pytest.warns(ga.GlmactWarning, match="past one diagonal is zero"):
        build(filled)


def test_select_and_map(table):
    book = build(table)
    assert book.select(line="wkcomp").keys() == [("wkcomp", 353), ("wkcomp", 388)]
    assert len(book.select(line=["wkcomp", "ppauto"], company=353)) == 2
    assert ("wkcomp", 353) in book and "wkcomp" not in book
    assert book.map(lambda one: one.drop_diagonals(10))["wkcomp", 353].shape == (9, 9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda table: build(table, "lines"), "Did you mean 'line'"),
        (lambda table: build(table, []), "one or more columns"),
        (lambda table: build(table.assign(line=None)), r"'line' \(by\) is missing"),
        (lambda table: build(table.iloc[:0]), "no values"),
        (lambda table: build(table.assign(line="all"), "line"), "No triangle can be built"),
        (lambda table: build(table, dev="dev", calendar="origin"), "not both"),
        (lambda table: build(table).at(2097), "after the latest diagonal"),
        (lambda table: build(table).at(1900), "outside the calendar periods 1988 to 2006"),
        (lambda table: build(table).select(lime="a"), "Did you mean 'line'"),
        (lambda table: build(table).select(line="wcomp"), "Did you mean 'wkcomp'"),
        (lambda table: build(table)["comauto"], "no triangle 'comauto'"),
        (lambda table: build(table).map(lambda one: one.latest), "Triangle back"),
        (lambda table: ga.Portfolio({}), "one or more triangles"),
        (lambda table: ga.Portfolio({"a": table}), "not a Triangle"),
    ],
)
def test_bad_input(table, call, message):
    with pytest.raises(ga.GlmactError, match=message):
        call(table)
