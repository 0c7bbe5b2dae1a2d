"""Triangles combined, shown and cut back to a valuation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmact as ga


def wide(rows, first=2021, ages=(12, 24, 36), cumulative=True, **options):
    rows = [row + [np.nan] * (len(rows[0]) - len(row)) for row in rows]
    frame = pd.DataFrame(rows, range(first, first + len(rows)), dtype=float)
    frame.columns = ages[: frame.shape[1]]
    return ga.Triangle.from_wide(frame, cumulative=cumulative, **options)


PAID = wide([[10, 15, 20], [12, 18], [0]], exposure=[30, 31, 32])
INCURRED = wide([[16, 4, 0], [18, 3], [9]], cumulative=False, exposure=[30, 31, 32])


def test_operators_work_on_cumulative_amounts():
    paid, incurred = PAID.cumulative, INCURRED.cumulative
    pairs = [
        (INCURRED - PAID, incurred - paid),
        (PAID / INCURRED, paid / incurred),
        (INCURRED * INCURRED, incurred**2),
        (sum([PAID, INCURRED]), paid + incurred),
        (np.float64(0.8) * INCURRED / 2, 0.4 * incurred),
        (1 - INCURRED, 1 - incurred),
        (-PAID + 1, 1 - paid),
        (PAID / PAID.exposure[::-1], paid.div(PAID.exposure, axis=0)),
        (PAID.exposure * INCURRED, incurred.mul(PAID.exposure, axis=0)),
    ]
    for found, wanted in pairs:
        assert_allclose(found.cumulative, wanted)


def test_a_ratio_to_zero_is_missing_and_keeps_the_shape():
    ratio = PAID / (INCURRED - PAID)
    assert ratio.shape == (3, 3) and ratio.status.loc[2021, 3] == "missing"
    assert (ratio * PAID).cumulative.loc[2022, 2] == 6 * 18


def test_exposures_and_the_basis_follow_the_meaning():
    other = INCURRED.with_exposure([1, 2, 3])
    assert (PAID + other).exposure.tolist() == [31, 33, 35]
    assert (PAID - other).exposure.tolist() == [29, 29, 29]
    assert (INCURRED - PAID).exposure.tolist() == [30, 31, 32]
    assert (PAID + INCURRED.with_exposure(None)).exposure is None
    assert any("counted once" in f.text for f in ga.CapeCod(PAID + INCURRED).fit().findings)
    table = PAID.to_long().rename(columns={"cumulative": "PaidLoss"})
    paid = ga.Triangle.from_long(table, value="PaidLoss", cumulative=True)
    assert (2 * paid + paid).at(2022).basis == "paid" and (paid / paid).basis is None


def test_a_late_starter_is_added_once_it_is_padded():
    late = wide([[1, 3], [2]], first=2022, exposure=[5, 6])
    with pytest.raises(ga.GlmactError, match="padded_to"):
        PAID + late
    total = PAID + late.padded_to(PAID)
    assert total.latest.tolist() == [20, 21, 2] and total.exposure.tolist() == [30, 36, 38]


@pytest.mark.parametrize(
    "other",
    [
        PAID.drop_diagonals(1),
        wide([[1, 2, 3], [1, 2], [1]], first=2020),
        wide([[1, 2, 3], [1, 2], [1]], ages=(6, 18, 30)),
        wide([[1, 2, 3], [1, 2], [1]], year_end=6),
        wide([[1, 2, 3], [1, 2], [1]], latest_fraction=0.5),
        wide([[1, 2, 3], [1, 2, 3], [1, 2]]),
        wide([[1, 2], [1, 2], [1]]),
        [1, 2, 3],
        {2021: 1, 2022: 1},
        np.nan,
    ],
)
def test_mismatches_are_refused(other):
    with pytest.raises(ga.GlmactError):
        PAID - other


def test_ages_are_shown_as_they_were_given():
    assert repr(INCURRED - PAID).splitlines()[1].split() == ["months", "12", "24", "36"]
    assert PAID.cumulative.columns.tolist() == [1, 2, 3]
    result = ga.ChainLadder(PAID).fit()
    assert result.summary().tables[1].index.tolist() == [12, 24]
    assert PAID.by_age(result.factors)[24] == pytest.approx(20 / 15)
    labels = PAID.plot().axes[0].get_xticklabels()
    assert [label.get_text() for label in labels] == ["12", "24", "36"]
    assert [text.get_text() for text in PAID.heatmap().axes[0].texts] == ["1.500", "1.333", "1.500"]


def test_long_data_are_cut_back_to_a_valuation_or_end_short_of_a_year():
    table = PAID.to_long()

    def build(valuation, rows=table, **options):
        return ga.Triangle.from_long(
            rows, value="cumulative", cumulative=True, valuation=valuation, **options
        )

    for valuation in (2022, "2022-12-31", "2022Q4"):
        earlier = build(valuation, exposure="exposure")
        assert earlier.latest.tolist() == [15, 12] and earlier.exposure.tolist() == [30, 31]
    for options in ({}, {"calendar": "calendar"}):
        march = build("2023-03-31", **options)
        assert march.timeline.latest_fraction == 0.25 and "2023-03-31" in march.describe()
    dated = table.assign(valued=table["calendar"].astype(str) + "-12-31")
    with pytest.warns(ga.GlmactWarning, match="cut back to 2022-12-31"):
        assert build("2023-03-31", dated, calendar="valued").latest.tolist() == [15, 12]
    with pytest.raises(ga.GlmactError, match="do not reach"):
        build("2024-03-31")


def test_a_key_that_is_both_a_step_and_a_year_of_age_is_queried():
    rows = np.where(np.add.outer(range(14), range(14)) < 14, 1.0, np.nan)
    quarterly = ga.Triangle.from_wide(rows, cumulative=False, grain="Q")
    with pytest.warns(ga.GlmactWarning, match="'12m' or 'step 12'"):
        ga.ChainLadder(quarterly, factors={12: 1.2})
