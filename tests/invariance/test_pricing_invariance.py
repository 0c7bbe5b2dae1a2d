"""Equivalent inputs give equal plans and equal scores."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import glmact as ga

POISSON = ga.families.Poisson()
TERMS = "zone + pd.cut(age, [0, 30, 60, 99])"


@pytest.fixture(scope="module")
def data():
    """Simulate policies."""
    rng = np.random.default_rng(0)
    found = pd.DataFrame({"zone": rng.choice(list("abc"), 600), "age": rng.integers(18, 80, 600)})
    found["years"] = rng.uniform(0.2, 1, 600)
    return found.assign(claims=rng.poisson(found["years"] * 30 / found["age"]))


def counts(rows):
    return ga.GLM(f"claims ~ {TERMS}", rows, POISSON, exposure="years")


def test_a_plan_does_not_depend_on_order_dtype_or_coding(data):
    expected = counts(data).fit().rating_plan()
    shuffled = data.sample(frac=1, random_state=1).set_axis(np.zeros(len(data), int))
    recoded = "claims ~ 0 + C(zone, Sum) + pd.cut(age, [0, 30, 60, 99]) + offset(np.log(years))"
    others = [counts(shuffled.convert_dtypes()), counts(pl.from_pandas(shuffled))]
    for model in [*others, ga.GLM(recoded, data, POISSON)]:
        plan = model.fit().rating_plan()
        assert_allclose(plan.params[expected.params.index], expected.params, rtol=1e-7)
    for rows in (data.convert_dtypes(dtype_backend="pyarrow"), data.astype("category")):
        assert_allclose(expected.predict(rows), expected.predict(data), rtol=1e-15)
    assert expected.predict(data.iloc[5].to_dict()).iloc[0] == expected.predict(data).iloc[5]


def test_counts_with_exposure_score_as_rates_with_weights_and_as_an_offset(data):
    train, test = data[:400], data[400:]
    fits = [
        counts(train).fit(),
        ga.GLM(f"I(claims / years) ~ {TERMS}", train, POISSON, weights="years").fit(),
        ga.GLM(f"claims ~ {TERMS} + offset(np.log(years))", train, POISSON).fit(),
    ]
    expected = ga.validate(fits[0], test).table
    for models in (fits[1:], fits[::-1], [fits[2].rating_plan(), fits[1].rating_plan()]):
        for _, row in ga.validate(models, test[::-1]).table.iterrows():
            assert_allclose(row, expected.iloc[0], rtol=1e-6, atol=1e-6)


def test_folds_do_not_depend_on_the_order_of_the_rows(data):
    first, second = (ga.cross_validate(counts, rows, folds=2) for rows in (data, data[::-1]))
    assert_allclose(first.by_fold, second.by_fold, rtol=1e-8)


def test_rows_with_frequencies_score_as_the_rows_repeated(data):
    rows = data.assign(count=1 + data.index % 3)
    result = ga.GLM("claims ~ zone", rows, POISSON, exposure="years", freq_weights="count").fit()
    repeated = data.loc[data.index.repeat(rows["count"])]
    first, second = (ga.validate(result, table).table for table in (rows, repeated))
    scores = ["deviance", "gini", "lift", "balance"]
    assert_allclose(first[scores], second[scores])
