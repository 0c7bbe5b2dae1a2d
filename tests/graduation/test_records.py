from collections import Counter
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import glmact as ga

COLUMNS = {"entry": "entry", "exit": "exit", "died": "died"}


@pytest.mark.parametrize(("basis", "shift"), [("last", 0), ("nearest", 0.5), ("next", 1)])
def test_ages_against_overlaps(basis, shift):
    rng = np.random.default_rng(0)
    entry = rng.uniform(50, 70, 300)
    lives = pd.DataFrame({"entry": entry, "exit": entry + rng.exponential(3, 300)})
    lives = lives.assign(died=rng.random(300) < 0.3, sex=rng.choice(["f", "m"], 300))
    table = ga.exposure_by_age(lives, **COLUMNS, by="sex", age_basis=basis)
    assert table["exposure"].sum() == pytest.approx((lives.exit - lives.entry).sum())
    for row in table.itertuples():
        own, low = lives[lives.sex == row.sex], row.age - shift
        years = (own.exit.clip(upper=low + 1) - own.entry.clip(lower=low)).clip(lower=0).sum()
        dead = own.exit[own.died & own.exit.between(low, low + 1)]
        expected = years, len(dead), years + (low + 1 - dead).sum()
        assert_allclose((row.exposure, row.deaths, row.initial_exposure), expected)


def test_a_death_at_a_whole_age_ends_that_year():
    table = ga.exposure_by_age({"entry": [60], "exit": [62], "died": [1]}, **COLUMNS)
    assert table.to_numpy().tolist() == [[60, 0, 1, 1], [61, 1, 1, 1]]


def test_dates_against_counting_days():
    rng = np.random.default_rng(1)
    births = [date(1948, 2, 29), date(1950, 1, 1), date(1949, 12, 31)]
    births += [date(1948, 1, 1) + timedelta(int(day)) for day in rng.integers(0, 999, 12)]
    entries = [date(2009, 6, 1) + timedelta(int(day)) for day in rng.integers(0, 500, 15)]
    exits = [day + timedelta(int(rng.integers(1, 1400))) for day in entries]
    exits[1], died = date(2011, 1, 1), np.arange(15) % 2 == 1
    years, deaths = Counter(), Counter()

    def birthday(born, year):
        return date(year, born.month, 1) + timedelta(born.day - 1)

    for born, day, last, dead in zip(births, entries, exits, died, strict=True):
        day = max(day, date(2010, 1, 1))
        while day <= min(last, date(2012, 12, 31)):
            turned = day.year - (day < birthday(born, day.year))
            length = (birthday(born, turned + 1) - birthday(born, turned)).days
            years[day.year, turned - born.year] += (day < last) / length
            deaths[day.year, turned - born.year] += bool(dead and day == last)
            day += timedelta(1)
    lives = pd.DataFrame({"born": births, "entry": entries, "exit": exits, "died": died})
    lives["exit"] = lives["exit"].where(died | (lives["exit"] < date(2013, 1, 1)))
    window = {"birth": "born", "start": "2010-01-01", "end": "2012-12-31", **COLUMNS}
    table = ga.exposure_by_age(lives, by_year=True, **window).set_index(["year", "age"])
    assert table["exposure"].to_dict() == pytest.approx(dict(+years))
    assert table["deaths"].to_dict() == {key: deaths[key] for key in +years}
    pooled = ga.exposure_by_age(lives, **window).set_index("age")
    assert_allclose(pooled, table.groupby("age").sum())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"exit": [61, 59]}, "exit comes before the entry in row 1"),
        ({"entry": [-1, 60]}, "negative in row 0"),
        ({"exit": [61, np.nan]}, "missing or negative in row 1"),
        ({"exit": [61, 2012]}, "above 150 in row 1"),
        ({"died": [0, 2]}, "not 0, 1, True or False in row 1"),
        ({"entry": ["2010-01-01"] * 2}, "birth="),
    ],
)
def test_bad_records_are_named(change, message):
    with pytest.raises(ga.GlmactError, match=message):
        ga.exposure_by_age(
            {"entry": [60, 60], "exit": [61, 62], "died": [0, 1]} | change, **COLUMNS
        )


def test_a_missing_exit_needs_an_end():
    lives = {"born": ["1950-03-01"], "entry": ["2010-03-01"], "exit": [None], "died": [0]}
    with pytest.raises(ga.GlmactError, match="give end="):
        ga.exposure_by_age(lives, birth="born", **COLUMNS)
    table = ga.exposure_by_age(lives, birth="born", end="2012-02-29", **COLUMNS)
    assert table["exposure"].tolist() == [1, 1]


def test_canadian_annuitants(external):
    couples = pd.read_csv(external("canadian_annuitants.csv.gz"))
    entry, time = couples.entry_age_male, couples.death_time_male.fillna(couples.observation_time)
    table = ga.exposure_by_age(couples, entry=entry, exit=entry + time, died="died_male")
    assert (table.deaths.sum(), table.exposure.sum()) == pytest.approx((1554, time.sum()))

    def misfit(params):  # Gompertz's likelihood of the exact ages, with no cells
        first, last = (params[0] + params[1] * (age - 75) / 10 for age in (entry, entry + time))
        return (np.exp(last) - np.exp(first)).sum() * 10 / params[1] - last @ couples.died_male

    exact = optimize.minimize(misfit, [-3, 1], method="Nelder-Mead").x
    result = ga.MortalityLaw("deaths ~ age", table, exposure="exposure").fit()
    ages = np.arange(60, 100)
    mu = np.exp(exact[0] + exact[1] * (ages + 0.5 - 75) / 10)
    assert_allclose(result.predict(ages), mu, rtol=0.01)
