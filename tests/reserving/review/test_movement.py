import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmact as ga
from glmact.reserving.review import valuation

SAMPLE = Path(__file__).parent / "valuation-v1.json"
PARTS = ["experience", "assumptions", "new_origins"]


@pytest.fixture(scope="module")
def earlier(pair):
    return [side.at(1996) for side in pair]


def adds_up(movement, before, after):
    table = movement.by_origin
    assert_allclose(table.drop(columns="ultimate").sum(axis=1), table["ultimate"], atol=1e-8)
    assert_allclose(table[["previous", "ultimate"]].sum(), [before["ultimate"], after["ultimate"]])
    reserves = movement.reserves.sum()
    assert_allclose(reserves[["opening", "closing"]], [before["reserve"], after["reserve"]])


def test_with_the_same_selections_all_is_experience_or_new(pair, earlier, review_of):
    old, new = review_of(*earlier), review_of(*pair)
    movement = new.movement(old)
    change = (new.params - old.params).dropna()
    assert_allclose(movement.total[PARTS], [change.sum(), 0, new.params[1997]])
    assert movement.changes.empty
    assert_allclose(
        movement.reserves["payments"], pair[0].latest.sub(earlier[0].latest, fill_value=0)
    )
    adds_up(movement, old.total, new.total)


def test_with_the_same_data_all_is_assumptions_each_under_its_cause(pair, review_of):
    old = review_of(*pair)
    weights = {"paid": 0.5, "incurred": 0.5}
    overrides = {1994: (6_000, "Court ruling")}
    new = review_of(*pair, {"tail": 1.1}, weights=weights, overrides=overrides)
    movement = new.movement(old)
    paid, incurred = old.ultimates.to_numpy().T
    wanted = pd.DataFrame(0.0, pair[0].origins, ["methods", "weights", "overrides"])
    wanted["methods"] = 0.25 * 0.1 * paid
    wanted["weights"] = 0.25 * (1.1 * paid - incurred)
    wanted.loc[1994, "overrides"] = 6_000 - (1.1 * paid + incurred)[6] / 2
    assert_allclose(movement.assumptions, wanted, atol=1e-9)
    assert not movement.by_origin[["experience", "new_origins"]].any().any()
    assert movement.changes.loc["paid: tail"].tolist() == ["(none)", "1.1"]
    adds_up(movement, old.total, new.total)


def test_claims_that_emerge_as_expected_move_nothing(pair):
    paid = pair[0]
    result = ga.ChainLadder(paid).fit()
    grown = np.where(paid.timeline.diagonals(10) <= 10, result.completed, np.nan)
    later = ga.Triangle(grown, paid.timeline, cumulative=True)
    old, new = (
        ga.ReserveReview(side, methods={"paid": ga.ChainLadder(side)}).fit()
        for side in (paid, later)
    )
    movement = new.movement(old)
    assert_allclose(movement.by_origin[PARTS], 0, atol=1e-8)
    assert_allclose(movement.actual_vs_expected["paid_excess"], 0, atol=1e-8)
    expected = movement.actual_vs_expected["paid_expected"].sum()
    assert_allclose(expected, result.by_calendar["reserve"].iloc[0])


def test_an_override_is_held_until_it_is_changed(pair, earlier, review_of):
    kept = {1993: (3_500, "Why"), 1994: {"ibnr": 50, "reason": "Why"}}
    old = review_of(*earlier, overrides=kept | {1995: (4_000, "Why")})
    new = review_of(*pair, overrides=kept)
    movement = new.movement(old)
    reported = pair[1].incremental.loc[1994, 4]
    wanted = [[0, 0], [reported, 0], [0, new.params[1995] - 4_000]]
    assert_allclose(movement.by_origin.loc[1993:1995, PARTS[:2]], wanted, atol=1e-9)
    adds_up(movement, old.total, new.total)


def test_a_renamed_method_newly_earned_claims_and_a_dropped_origin(pair, earlier):
    paid = pair[0].restated(rows=slice(1, None))
    old = ga.ReserveReview(
        earlier[0], methods={"old": ga.ChainLadder(earlier[0])}, earned=0.5
    ).fit()
    new = ga.ReserveReview(paid, methods={"new": ga.ChainLadder(paid)}).fit()
    movement = new.movement(old)
    assert_allclose(movement.total["assumptions"], 0, atol=1e-9)
    assert_allclose(movement.total["new_origins"], new.params[1997] + new.params[1996] / 2)
    assert_allclose(movement.total["removed"], -old.params[1988])
    adds_up(movement, old.total, new.total)


def test_restated_data_and_a_method_that_cannot_go_back_are_findings(pair, earlier, review_of):
    old = review_of(*earlier)
    paid, incurred = (1.01 * side for side in pair)
    methods = {"paid": ga.MunichChainLadder(paid, incurred).fit(draws=100)}
    new = ga.ReserveReview(paid, incurred, methods=methods).fit()
    movement = new.movement(old)
    text = " ".join(map(str, movement.findings))
    assert "have been restated" in text and "cannot be fitted to the previous data" in text
    adds_up(movement, old.total, new.total)


@pytest.mark.parametrize(("grain", "dev_grain"), [("Q", "Q"), ("Y", "Q"), ("Y", "Y")])
def test_two_quarters_through_a_saved_file(grain, dev_grain, tmp_path):
    rng = np.random.default_rng(1)
    days = rng.uniform(0, 1_700, 60_000)
    start = pd.Timestamp("2020-01-01")
    claims = pd.DataFrame({"accident": days, "paid": days + rng.gamma(2, 100, len(days))})
    claims = start + claims.apply(pd.to_timedelta, unit="D")

    def review(day, **options):
        layout = {"grain": grain, "dev_grain": dev_grain, "valuation": day}
        paid = ga.Triangle.from_claims(claims, "accident", "paid", **layout)
        methods = {"paid": ga.ChainLadder(paid)}
        return ga.ReserveReview(paid, methods=methods, earned=True, **options).fit()

    old = review("2024-03-31")
    old.save(tmp_path / "march.json")
    new = review("2024-06-30", previous=tmp_path / "march.json")
    movement = new.movement()
    adds_up(movement, old.total, new.total)
    assert_allclose(movement.by_origin, new.movement(old).by_origin)
    assert movement.total["assumptions"] == 0
    assert movement.total["new_origins"] == pytest.approx(60_000 * 91 / 1_700, rel=0.15)
    actual, expected, _ = movement.actual_vs_expected.sum()
    assert actual == pytest.approx(expected, rel=0.1)
    with pytest.raises(ga.GlmactError, match="later than this one"):
        old.movement(new)


def test_the_sample_of_version_1_still_reads(pair, review_of):
    stored = ga.Valuation.load(SAMPLE)
    old = review_of(*(side.at(1991) for side in pair), overrides={1990: (4_500, "A large claim")})
    assert stored.label == "1991-12-31"
    assert_allclose(stored.total["reserve"], old.total["reserve"])
    assert ga.Valuation.from_json(stored.to_json()).to_json() == stored.to_json()


def test_other_files_are_refused(tmp_path, monkeypatch):
    text = SAMPLE.read_text("utf-8")
    for changed, message in (
        (text.replace('"version": 1', '"version": 2'), "version 2"),
        (text[:-30], "cut short"),
        ("[" * 100_000, "not a saved valuation"),
        (text.replace('"weights": [0.25', '"weights": [0.35'), "do not follow"),
    ):
        with pytest.raises(ga.GlmactError, match=message):
            ga.Valuation.from_json(changed)
    with pytest.raises(ga.GlmactError, match="cannot be read"):
        ga.Valuation.load(tmp_path / "absent.json")
    monkeypatch.setattr(valuation, "MAX_BYTES", 100)
    with pytest.raises(ga.GlmactError, match="limit"):
        ga.Valuation.load(SAMPLE)


def test_a_damaged_valuation_is_refused_or_still_adds_up(pair, review_of):
    rng = np.random.default_rng(0)
    new = review_of(*(side.at(1992) for side in pair))
    odd = [None, True, -1, 0, 7, 1e300, 10**400, "", "x", [], [[]], {}, {"a": 1}, float("nan")]
    refused = 0
    for _ in range(300):
        content = json.loads(SAMPLE.read_text("utf-8"))
        holder = content
        key = "segments"
        while isinstance(holder[key], dict | list) and holder[key] and rng.random() < 0.85:
            holder = holder[key]
            keys = list(holder if isinstance(holder, dict) else range(len(holder)))
            key = keys[rng.integers(len(keys))]
        holder[key] = odd[rng.integers(len(odd))]
        try:
            total = new.movement(ga.Valuation.from_json(json.dumps(content))).total
        except ga.GlmactError:
            refused += 1
            continue
        assert_allclose(total.drop("ultimate").sum(), new.total["ultimate"])
    assert 150 < refused < 300


@pytest.mark.parametrize("selection", [{"exclude": [(1995, 2)]}, {"factors": {9: 1.02}}])
def test_a_selection_that_only_new_data_allow_is_an_assumption(pair, earlier, review_of, selection):
    old, plain, new = review_of(*earlier), review_of(*pair), review_of(*pair, selection)
    movement = new.movement(old)
    assert_allclose(movement.total["experience"], (plain.params - old.params).sum())
    assert_allclose(
        movement.total["assumptions"], (new.params - plain.params).loc[:1996].sum(), atol=1e-8
    )
    adds_up(movement, old.total, new.total)
