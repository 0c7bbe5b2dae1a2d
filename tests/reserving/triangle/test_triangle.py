import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import glmact as ga

NAN = np.nan
RAA = ga.datasets.load_triangle("raa")


def raa(**arguments):
    return ga.datasets.load("raa").rename(columns={"cumulative": "value"}).assign(**arguments)


def long(data, **arguments):
    return ga.Triangle.from_long(data, cumulative=True, **arguments)


def payments(size=3000):
    rng = np.random.default_rng(6)
    accident = pd.Timestamp("2019-01-01") + pd.to_timedelta(rng.integers(0, 1800, size), "D")
    paid = accident + pd.to_timedelta(rng.exponential(300, size).astype(int), "D")
    return pd.DataFrame({"accident": accident, "paid": paid, "amount": rng.gamma(2, 50, size)})


def from_claims(data, **arguments):
    return ga.Triangle.from_claims(data, "accident", "paid", "amount", **arguments)


@pytest.mark.parametrize(
    "change",
    [
        {"dev": lambda d: d["dev"] - 1},
        {"dev": lambda d: d["dev"] * 12},
        {"dev": lambda d: "Dev " + d["dev"].astype(str)},
        {"origin": lambda d: d["origin"].astype(str)},
        {"origin": lambda d: "AY" + (d["origin"] - 1980).astype(str)},
        {"origin": lambda d: d["origin"].map(lambda y: f"{y}/{(y + 1) % 100}")},
        {"origin": lambda d: pd.to_datetime(d["origin"].astype(str) + "-01-01")},
        {"origin": lambda d: d["origin"].astype(str) + "-12-31"},
        {"origin": lambda d: d["origin"].map(lambda y: f"{2000 + y % 1980 // 4}Q{y % 4 + 1}")},
        {"origin": lambda d: 201900 + d["origin"] - 1980},
        {"origin": lambda d: d["origin"].map(lambda y: "zyxwvutsrq"[y - 1981])},
    ],
)
def test_labels_do_not_change_the_grid(change):
    triangle = long(raa(**change).sample(frac=1, random_state=0))
    assert_array_equal(triangle.cumulative, RAA.cumulative)
    assert not triangle.missing.any()


@pytest.mark.parametrize("form", ["{}", "{}-12-31", "31/12/{}", "{}Q4", "{}12", "{}-01-01"])
def test_calendar_labels(form):
    data = raa(valued=lambda d: (d["origin"] + d["dev"] - 1).map(form.format))
    triangle = long(data, calendar="valued")
    pd.testing.assert_frame_equal(triangle.cumulative, RAA.cumulative)
    assert triangle.valuation == 1990


def test_zero_missing_and_future_differ():
    triangle = ga.Triangle.from_wide([[0, NAN, 5, 6], [2, 2, 3], [1, NAN], [4]], cumulative=True)
    assert triangle.status.iloc[2].tolist() == ["observed", "missing", "future", "future"]
    assert_array_equal(triangle.incremental.iloc[0], [0, NAN, NAN, 1])
    assert triangle.ages.tolist() == [4, 3, 1, 1]
    assert_array_equal(triangle.fill_missing().cumulative.iloc[2], [1, 1, NAN, NAN])
    assert "?" in repr(triangle)


def test_an_absent_origin_keeps_its_row():
    triangle = long(raa().query("origin != 1984"))
    assert triangle.shape == (10, 10)
    with pytest.warns(ga.GlmactWarning, match="no data for origin 1984"):
        result = ga.ChainLadder(triangle).fit()
    assert result.total["reserve"] == pytest.approx(result.reserves["reserve"].sum())


@pytest.mark.parametrize(
    ("grains", "valuation", "year_end"),
    [
        ("YY", "2023-12-31", 12),
        ("YQ", "2023-09-30", 12),
        ("YY", "2023-06-30", 12),
        ("YM", "2023-03-31", 3),
        ("QQ", "2023-06-30", 12),
    ],
)
def test_claims_are_summed_to_each_valuation(grains, valuation, year_end):
    data = payments()
    triangle = from_claims(
        data, grain=grains[0], dev_grain=grains[1], valuation=valuation, year_end=year_end
    )
    if grains[0] == "Y":
        origin = data["accident"].dt.year + (data["accident"].dt.month > year_end)
    else:
        origin = data["accident"].dt.to_period("Q")
    months = {"Y": 12, "Q": 3, "M": 1}[grains[1]]
    for back in (0, 1, 3):
        cut = pd.Timestamp(valuation) - pd.offsets.MonthEnd(back * months)
        expected = data["amount"].where(data["paid"] <= cut, 0).groupby(origin).sum()
        latest = triangle.at(cut).latest
        assert_allclose(latest, expected[latest.index])
        assert latest.sum() == pytest.approx(expected.sum())
    monthly = from_claims(data, grain="M", valuation=valuation)
    merged = monthly.to_grain(*grains, year_end=year_end)
    pd.testing.assert_frame_equal(merged.cumulative, triangle.cumulative)
    assert merged.describe() == triangle.describe()


def test_quarterly_development_is_recognised_from_lags_and_months():
    triangle = from_claims(payments(), dev_grain="Q", valuation="2023-12-31")
    table = triangle.to_long()
    for dev in (table["dev"], 3 * table["dev"]):
        assert long(table, dev=dev, value="cumulative").timeline.steps == 4
    assert str(ga.ChainLadder(triangle).fit().by_calendar.index[0]) == "2024Q1"


def test_a_short_latest_diagonal_is_never_taken_for_a_whole_one():
    data = payments(100_000)  # enough for the development curve to be smooth
    table = from_claims(data, dev_grain="H", valuation="2023-06-30").to_long()
    table = table[(table["dev"] % 2 == 0) | (table["calendar"] == "2023H1")]
    triangle = long(table, calendar="calendar", value="cumulative")
    assert (triangle.shape, triangle.timeline.latest_fraction) == ((5, 5), 0.5)
    with pytest.raises(ga.GlmactError, match="covers 50%"):
        ga.ChainLadder(triangle)
    exact = from_claims(data, valuation="2023-06-30")
    assert_allclose(triangle.realign().cumulative, exact.cumulative, atol=0.04 * exact.latest.max())
    assert_allclose(triangle.realign().latest, exact.latest)
    assert_allclose(triangle.at(2022).latest, from_claims(data, valuation="2022-12-31").latest)


def test_exposure():
    expected = np.arange(10) + 100.0
    data = raa(premium=lambda d: d["origin"] - 1881)
    by_origin = pd.Series(expected, range(1981, 1991))[::-1]
    for exposure in ("premium", data["premium"], expected, by_origin, by_origin.to_dict()):
        assert_array_equal(long(data, exposure=exposure).exposure, expected)
    wide = ga.Triangle.from_wide(RAA.cumulative[::-1], cumulative=True, exposure=expected[::-1])
    assert_array_equal(wide.at(1985).exposure, expected[:5])
    with pytest.raises(ga.GlmactError, match="differs within origins 1981"):
        long(data, exposure="dev")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.concat([raa(), raa()[3:4]], ignore_index=True), "more than once in rows 3, 55"),
        (raa(origin=lambda d: d["origin"].replace(1990, 20199)), "mistyped"),
        (
            raa(origin=lambda d: d["origin"].astype(object).replace(1990, "Total")),
            "row 54: 'Total'",
        ),
        (raa(value=lambda d: d["value"].replace(106, np.inf)), "infinite in row 10"),
        (raa(dev=lambda d: d["dev"] * 5), "dev_unit"),
        (raa(dev=lambda d: d["dev"] + d["origin"]), "calendar="),
        (raa()[:0], "no values"),
    ],
)
def test_bad_tables_are_named(data, message):
    with pytest.raises(ga.GlmactError, match=message):
        long(data)


def test_ambiguous_dates_need_dayfirst():
    data = pd.DataFrame({"accident": ["01/02/2020"], "paid": ["03/04/2021"], "amount": [1]})
    with pytest.raises(ga.GlmactError, match="dayfirst"):
        from_claims(data)
    with pytest.warns(ga.GlmactWarning, match="taken as 2021-04-30.*dated 2021-04-03"):
        assert str(from_claims(data, grain="M", dayfirst=True).origins[0]) == "2020-02"


def test_trim_drops_only_the_empty_origins_at_the_start():
    rows = [[0, 0, 0, 0], [10, 15, 16], [0, 0], [12]]
    trimmed = ga.Triangle.from_wide(rows, cumulative=True, exposure=[1, 2, 3, 4]).trim()
    assert_array_equal(trimmed.cumulative, [[10, 15, 16], [0, 0, NAN], [12, NAN, NAN]])
    assert trimmed.exposure.to_dict() == {2: 2, 3: 3, 4: 4}
    assert RAA.trim().cumulative.equals(RAA.cumulative)
