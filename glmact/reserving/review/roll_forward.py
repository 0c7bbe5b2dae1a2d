"""Splitting the change in a booked ultimate into its causes.

With ``before`` for today's methods on the previous data and ``now`` for them on today's, the
weighted ultimate moves in three steps that add up by construction:

    previous  ->  old weights x before  ->  old weights x now  ->  new weights x now
             methods                experience               weights

A selection that only the new data allow, such as leaving out a new link ratio, has no effect on the
previous data. It is valued on today's, and moved from experience to methods.

The methods are refitted from the objects in hand, so a stored valuation needs no code.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from glmact.core.errors import GlmactError, held_warnings, named
from glmact.core.types import FloatArray, IntArray
from glmact.report import Finding, format_number
from glmact.reserving.review.booked import BookedSegment, weighted_sum
from glmact.reserving.review.by_origin import age_grid, ages_at_valuation
from glmact.reserving.review.rereserving import same_data
from glmact.reserving.review.timing import passed_shares
from glmact.reserving.review.valuation import valuation_label
from glmact.reserving.triangle import Triangle

if TYPE_CHECKING:
    from glmact.reserving.results import ReserveResult
    from glmact.reserving.review.review_results import ReviewResults

ASSUMPTIONS = ["methods", "weights", "overrides"]
EMERGENCE = [
    f"{basis}_{part}" for basis in ("paid", "incurred") for part in ("actual", "expected", "excess")
]
_AMOUNTS = ["previous", "experience", *ASSUMPTIONS, "new_origins", "removed", "ultimate"]
_ABSENT = "(none)"


@dataclass(frozen=True, eq=False)
class Explanation:
    """One segment's movement: its amounts by origin, its changed selections and its findings."""

    table: pd.DataFrame
    changes: pd.DataFrame
    notes: list[Finding]


@dataclass(frozen=True, eq=False)
class _Common:
    """The positions, then and now, of the origins that both valuations have data for."""

    then: IntArray
    now: IntArray


def explain(review: "ReviewResults | None", old: BookedSegment | None) -> Explanation:
    """Explain a segment's movement. It may be new, or have left, and then one side is None."""
    new = None if review is None else review.booked_segment()
    sides = [side.paid for side in (old, new) if side is not None]
    labels = {str(label): label for side in sides for label in side.origins[side.ages > 0]}
    columns = {name: np.zeros(len(labels)) for name in [*_AMOUNTS, "opening", "closing"]}
    columns |= {name: np.full(len(labels), np.nan) for name in EMERGENCE}
    rows = {text: at for at, text in enumerate(labels)}
    for side, ultimate, reserve in ((old, "previous", "opening"), (new, "ultimate", "closing")):
        if side is not None:
            present = side.paid.ages > 0
            places = [rows[str(label)] for label in side.paid.origins[present]]
            columns[ultimate][places] = side.ultimates[present]
            columns[reserve][places] = side.reserves[present]
    columns["new_origins"] = columns["ultimate"].copy()
    columns["removed"] = -columns["previous"]
    notes = [Finding("The segment is new." if old is None else "The segment has left the book.")]
    changes = _changes_table({})
    if review is not None and new is not None and old is not None:
        common = _common_origins(old.paid, new.paid)
        notes = _data_notes(old, new, common)
        places = [rows[str(label)] for label in new.paid.origins[common.now]]
        parts = _causes(review, old, new, common, notes) | _emergence(old, new, common, notes)
        for name, values in (parts | {"removed": np.zeros(len(places))}).items():
            columns[name][places] = values
        changes = _changes(old, new)
    table = pd.DataFrame(columns, pd.Index(list(labels.values()), name="origin"))
    table["assumptions"] = table[ASSUMPTIONS].sum(axis=1)
    # An origin that has left takes its reserve with it, and none of that is a payment.
    has_left = (table["removed"] != 0) & (table["ultimate"] == 0)
    table["movement"] = (table["ultimate"] - table["previous"]).mask(has_left, -table["opening"])
    table["payments"] = table["opening"] + table["movement"] - table["closing"]
    return Explanation(table, changes, notes)


def _common_origins(then: Triangle, now: Triangle) -> _Common:
    """Match the origins, refusing triangles that cannot be one segment at two dates."""
    places = {str(label): at for at, label in enumerate(now.origins) if now.ages[at]}
    pairs = [
        (at, places[str(label)])
        for at, label in enumerate(then.origins)
        if then.ages[at] and str(label) in places
    ]
    lengths = {side.timeline.steps * age_grid(side)[1] for side in (then, now)}
    if not pairs or len(lengths) > 1:
        raise GlmactError(
            f"The previous valuation has other origin periods: it has {then.describe()}, and this "
            f"review has {now.describe()}. Give the valuation of the same segment and grain."
        )
    common = _Common(*np.transpose(pairs))
    passed = ages_at_valuation(now)[common.now] - ages_at_valuation(then)[common.then]
    if passed[0] < 0:
        raise GlmactError(
            f"The previous valuation ({valuation_label(then)}) is later than this one "
            f"({valuation_label(now)}). Give an earlier one."
        )
    return common


def _data_notes(old: BookedSegment, new: BookedSegment, common: _Common) -> list[Finding]:
    """Say where the two valuations' data differ by more than the passing of time."""
    texts = []
    gone = old.paid.ages > 0
    gone[common.then] = False
    if gone.any():
        where = named("origin", old.paid.origins[gone])
        texts.append(f"The data no longer hold {where}, which the movement shows as removed.")
    if (new.shares[common.now] < old.shares[common.then]).any():
        texts.append(
            "An origin is less earned than it was, so the valuations differ in what they cover. "
            "The difference is in new_origins."
        )
    passed = passed_shares(new.paid)[common.now]
    if ((old.shares[common.then] < 1) & (new.shares[common.now] == 1) & (passed < 1)).any():
        texts.append(
            "The previous valuation left out claims that had yet to occur, and this one includes "
            "them. The difference is in new_origins. To compare like with like, set earned."
        )
    first, step = age_grid(new.paid)
    old_first, old_step = age_grid(old.paid)
    col, between = np.divmod(old_first + old_step * (old.paid.ages[common.then] - 1) - first, step)
    seen = (between == 0) & (col >= 0) & (col < new.paid.shape[1])
    for basis, then, now in (
        ("paid", old.paid, new.paid),
        ("incurred", old.incurred, new.incurred),
    ):
        if then is not None and now is not None:
            before = then.latest_values[common.then[seen]]
            change = np.nan_to_num(now.cumulative_values[common.now[seen], col[seen]] - before)
            if (restated := np.abs(change) > 1e-9 * np.abs(before)).any():
                where = named("origin", now.origins[common.now[seen][restated]])
                texts.append(
                    f"The {basis} claims at the previous valuation have been restated by "
                    f"{format_number(change.sum())}, in {where}. That counts as experience."
                )
    return [Finding(text) for text in texts]


def _on_previous_data(
    result: "ReserveResult", stored: Triangle | None, current: Triangle | None
) -> "ReserveResult":
    """Fit a current method to the previous valuation's triangle."""
    if stored is None or current is None:
        raise GlmactError("That valuation has no incurred claims.")
    own = {str(label): label for label in current.origins}
    if all(str(label) in own for label in stored.origins):  # JSON has kept the labels as text
        labels = pd.Index([own[str(label)] for label in stored.origins], name="origin")
        stored = stored.restated(timeline=replace(stored.timeline, origins=labels))
    if not same_data(result.triangle, current):
        # The method has adjusted the history, so the stored triangle is not the one that it saw.
        given = result.model.triangle
        if not same_data(given, current):
            stored = given.at(valuation_label(stored))
    with held_warnings():
        return result.refit(stored)


def _earned_ultimates(result: "ReserveResult", rows: IntArray, shares: FloatArray) -> FloatArray:
    ultimates = result.projection.columns["ultimate"][rows]
    return ultimates - (1 - shares) * result.origin_levels()[rows]


def _new_selections(
    result: "ReserveResult", earlier: "ReserveResult", rows: IntArray, shares: FloatArray
) -> FloatArray:
    """Return the effect of the selections that a method lost on going back to earlier data."""
    with held_warnings():
        if result.model.companions:
            without = earlier.model.with_data_of(result.model).fit()
        else:
            without = earlier.refit(result.model.triangle)
    effect = _earned_ultimates(result, rows, shares) - _earned_ultimates(without, rows, shares)
    return np.nan_to_num(effect)


def _restated(
    review: "ReviewResults",
    old: BookedSegment,
    new: BookedSegment,
    common: _Common,
    name: str,
    notes: list[Finding],
) -> tuple[FloatArray, FloatArray]:
    """Return a method's earned ultimates on the previous data, or NaN; and `_new_selections`."""
    stored = old.methods.get(name)
    result = review.results[name]
    shares = old.shares[common.then]
    nothing = np.zeros(len(shares))
    sides = {"paid": (old.paid, review.triangle), "incurred": (old.incurred, review.model.incurred)}
    try:
        earlier = _on_previous_data(result, *sides[review.model.bases[name]])
        if earlier.triangle.shape[0] != len(old.ultimates):
            raise GlmactError("Its triangle had other origins then.")
    except GlmactError as error:
        notes.append(
            Finding(
                f"Method {name!r} cannot be fitted to the previous data, so any change in its "
                f"options is counted as experience. {error}"
            )
        )
        if stored is None:
            return np.full(len(shares), np.nan), nothing
        return (stored.ultimates - (1 - old.shares) * stored.levels)[common.then], nothing
    ultimates = _earned_ultimates(earlier, common.then, shares)
    if stored is not None and stored.settings == new.methods[name].settings:
        return ultimates, nothing
    try:
        return ultimates, _new_selections(result, earlier, common.now, shares)
    except GlmactError:
        text = (
            f"The options of method {name!r} have changed. It cannot be fitted to today's data "
            "with only those that the previous data allow, so any selection on the new diagonals "
            "is counted as experience."
        )
        notes.append(Finding(text))
        return ultimates, nothing


def _causes(
    review: "ReviewResults",
    old: BookedSegment,
    new: BookedSegment,
    common: _Common,
    notes: list[Finding],
) -> dict[str, FloatArray]:
    """Return the parts of the movement of the common origins."""
    then = common.then
    now = common.now
    # Every stage is on the share that was earned then. What has been earned since is new.
    unearned = 1 - old.shares[then]
    newly_earned = (new.shares[now] - old.shares[then]) * new.levels[now]
    previous = old.ultimates[then]
    booked = new.ultimates[now] - newly_earned
    current = np.array(
        [one.ultimates[now] - unearned * one.levels[now] for one in new.methods.values()]
    )
    weights = np.array([method.weights[now] for method in new.methods.values()])
    held = np.array(
        [
            old.methods[name].weights[then] if name in old.methods else 0 * now
            for name in new.methods
        ]
    )
    # Where a method that had weight is gone, the old weights cannot be held.
    held = np.where(np.abs(held.sum(axis=0) - 1) < 1e-9, held, weights)
    earlier = np.tile(previous, (len(held), 1))
    for at, name in enumerate(new.methods):
        if held[at].any():
            refitted, selected = _restated(review, old, new, common, name, notes)
            earlier[at] = np.where(np.isnan(refitted), previous, refitted) + selected
    stages = np.array(
        [
            previous,
            weighted_sum(held, earlier),
            weighted_sum(held, current),
            weighted_sum(weights, current),
            booked,
        ]
    )
    for place in np.flatnonzero(np.isin(then, list(old.overrides))):
        # The old override was the old basis, so the methods had no part in that origin.
        stages[1, place] = previous[place]
        stages[2:4, place] = _held_override(review, old, then[place], now[place])
    moves = np.diff(stages, axis=0)
    moves[np.abs(moves) <= 1e-12 * np.abs(booked)] = 0.0
    parts = ("methods", "experience", "weights", "overrides")
    return dict(zip(parts, moves, strict=True)) | {"new_origins": newly_earned}


def _held_override(review: "ReviewResults", old: BookedSegment, then: int, now: int) -> float:
    """Return the ultimate that a previous override gives on the current data."""
    model = review.model
    share = model.shares[now]
    amounts = model.triangle.latest_values[now], model.latest_incurred[now]
    ultimate = old.overrides[then].ultimate(*amounts, share * model.exposure[now])
    if np.isnan(ultimate) or share != old.shares[then]:
        ultimate = old.ultimates[then]
    return float(ultimate)


def _expected_by(triangle: Triangle, cells: FloatArray, row: int, age: float) -> tuple[float, bool]:
    """Return an origin's expected amount up to an age, and whether that needs interpolating."""
    first, step = age_grid(triangle)
    col, between = divmod(age - first, step)
    ahead = cells.cumsum()
    if not between or col >= len(cells) - 1:
        return float(ahead[min(int(col), len(cells) - 1)]), False
    known = triangle.ages[row]
    latest = triangle.latest_values[row]
    curve = np.concatenate([[0.0], triangle.cumulative_values[row, :known], latest + ahead[known:]])
    ages = np.append(0, first + step * np.arange(len(cells)))
    seen = ~np.isnan(curve)
    return float(PchipInterpolator(ages[seen], curve[seen])(age) - latest), True


def _emergence(
    old: BookedSegment, new: BookedSegment, common: _Common, notes: list[Finding]
) -> dict[str, FloatArray]:
    """Return the amounts between the valuations, beside those that the previous one expected."""
    ages = ages_at_valuation(new.paid)[common.now]
    found: dict[str, FloatArray] = {}
    is_interpolated = False
    for basis, then, now in (
        ("paid", old.paid, new.paid),
        ("incurred", old.incurred, new.incurred),
    ):
        if then is None or now is None:
            continue
        pairs = [
            _expected_by(then, old.expected[basis][row], row, age)
            for row, age in zip(common.then, ages, strict=True)
        ]
        expected = np.array([amount for amount, _ in pairs])
        is_interpolated |= any(between for _, between in pairs)
        actual = now.latest_values[common.now] - then.latest_values[common.then]
        found[f"{basis}_actual"] = actual
        found[f"{basis}_expected"] = expected
        found[f"{basis}_excess"] = actual - expected
    if is_interpolated:
        text = (
            "This valuation falls between the ages of the previous pattern, so the expected "
            "amounts are interpolated. Quarterly development would give them exactly."
        )
        notes.append(Finding(text, warning=False))
    return found


def _selections(segment: BookedSegment) -> dict[str, str]:
    found = {
        f"{name}: {option}": text
        for name, method in segment.methods.items()
        for option, text in {"claims": method.basis, **method.settings}.items()
    }
    for at, one in segment.overrides.items():
        label = f"override of {segment.paid.origins[at]}"
        found[label] = f"{one.field} {one.value:,.10g} ({one.reason})"
    return found


def _changes(old: BookedSegment, new: BookedSegment) -> pd.DataFrame:
    were = _selections(old)
    are = _selections(new)
    pairs = {key: (were.get(key, _ABSENT), are.get(key, _ABSENT)) for key in were | are}
    return _changes_table({key: pair for key, pair in pairs.items() if pair[0] != pair[1]})


def _changes_table(pairs: dict[str, tuple[str, str]]) -> pd.DataFrame:
    labels = pd.Index(list(pairs), name="selection", dtype=object)
    return pd.DataFrame(list(pairs.values()), labels, ["were", "are"], dtype=object)
