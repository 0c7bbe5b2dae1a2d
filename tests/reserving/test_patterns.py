import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import glmact as ga

SHARES = {12: 0.25, 24: 0.5, 36: 0.8, 60: 1.0}


def test_every_form_gives_the_same_pattern():
    forms = [
        ga.Pattern({"36m": 0.8, "12": 0.25, 24.0: 0.5}),
        ga.Pattern.from_factors({12: 2, 24: 1.6}, tail=1.25),
        ga.Pattern.from_cumulative_factors({12: 4, 24: 2, 36: 1.25}),
        ga.Pattern.from_increments({12: 0.25, 24: 0.25, 36: 0.3}),
        ga.Pattern.from_dict({"factors": {"12": 2, "24": 1.6}, "tail": 1.25}),
    ]
    for pattern in forms:
        assert_allclose(pattern.at([12, 24, 36, 48, 60, 999]), [0.25, 0.5, 0.8, 0.9, 0.95, 1])


@given(st.dictionaries(st.integers(1, 400), st.floats(1e-3, 1), min_size=1, max_size=12))
def test_any_rising_pattern_stays_monotone_and_survives_json(steps):
    total = sum(steps.values())
    pattern = ga.Pattern.from_increments(
        {age: part / total for age, part in steps.items()}, grain="Y"
    )
    assert ga.Pattern.from_dict(json.loads(json.dumps(pattern.to_dict()))) == pattern
    shares = pattern.at(range(402)).to_numpy()
    assert shares[0] == 0 and shares[-1] == 1 and np.diff(shares).min() > -1e-12


def test_interpolation_and_blending():
    linear = ga.Pattern(SHARES, interpolation="linear")
    assert_allclose(linear.at([6, 18, 48]), [0.125, 0.375, 0.9])
    other = ga.Pattern.from_factors({12: 4, 24: 2}, tail=1.25)
    blend = ga.Pattern.from_factors({12: 2, 24: 1.5}).blend(other, 0.75)
    assert_allclose([*blend.factors, blend.cumulative_factors[36]], [2.5, 1.625, 1.0625])


def test_a_pattern_is_converted_to_origins_of_another_length():
    quarterly = ga.Pattern({3: 0.2, 6: 0.4, 9: 0.7, 12: 0.9, 15: 1}, grain="Q")
    assert_allclose(quarterly.at([6, 12, 24], grain="Y"), [0.15, 0.55, 1])
    annual = ga.Pattern(SHARES, grain="Y")
    assert annual.at(19.5, grain="Q") == pytest.approx(0.5)  # both are 18 months from the mean loss
    rows = np.where(np.add.outer(range(5), range(5)) < 5, 10.0, np.nan)
    triangle = ga.Triangle.from_wide(rows, cumulative=False, grain="Q")
    for pattern, words in ((annual, "converted from annual"), (ga.Pattern(SHARES), "grain='Y'")):
        assert any(
            words in f.text for f in ga.ChainLadder(triangle, pattern=pattern).fit().findings
        )


def test_a_fitted_pattern_reproduces_its_result(load):
    paid = load("comauto 353")
    for method in (ga.ChainLadder(paid, tail="exponential"), ga.Clark(paid, max_age=180)):
        result = method.fit()
        borrowed = ga.ChainLadder(paid, pattern=result.pattern).fit()
        assert_allclose(borrowed.forecast, result.forecast, rtol=1e-6)


@pytest.mark.parametrize(
    ("shares", "message"),
    [
        ([0.3, 0.6, 1], "dict or Series"),
        ({12: 30, 24: 100}, "0.85 for 85%"),
        ({12: 0.4, 24: 0.35, 36: 0.25}, "from_increments"),
        ({12: 0.3, 24: 0, 36: 1}, "at 24 months must be above 0"),
        ({12: 0.3, "12m": 0.4}, "twice"),
        ({12.5: 1}, "whole number"),
        ({10**9: 1}, "28,800"),
        ({12: np.nan}, "finite"),
        ({1: 0.3, 2: 0.6, 3: 1}, "seem to count periods"),
    ],
)
def test_refusals(shares, message, load):
    with pytest.raises(ga.GlmactError, match=message):
        ga.ChainLadder(load("raa"), pattern=ga.Pattern(shares))
