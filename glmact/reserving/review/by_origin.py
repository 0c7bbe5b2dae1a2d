"""Values that a reviewer gives by origin: weights, earned shares and overrides."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_number
from glmact.core.errors import GlmactError, listing, named, suggestion
from glmact.core.types import FloatArray
from glmact.reserving.triangle import Triangle

AGE_LIMIT = re.compile(r"(\d{1,5}) ?m")
OVERRIDE_FIELDS = ("ultimate", "reserve", "ibnr", "loss_ratio")


def label_text(label: object) -> str:
    """Return an origin's label as the text by which it is matched."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def age_grid(triangle: Triangle) -> tuple[int, int]:
    """Return the first age and the step between ages: in months, or without dates in periods."""
    step = triangle.timeline.dev_months or 1
    return triangle.timeline.first_age or step, step


def ages_at_valuation(triangle: Triangle) -> FloatArray:
    """Return the time from each origin's start to the valuation, in the unit of `age_grid`."""
    first, step = age_grid(triangle)
    periods = triangle.latest_diagonal - triangle.timeline.steps * np.arange(triangle.shape[0])
    return np.asarray(first + step * periods, dtype=float)


def read_by_origin(triangle: Triangle, given: Any, name: str, default: FloatArray) -> FloatArray:
    """Return a number, list or mapping of values from 0 to 1 as a value for each origin.

    A mapping's keys are origins; age limits such as ``"24m"``, for origins no older; and
    ``"default"``. An origin comes first, then the lowest limit.
    """
    count = triangle.shape[0]

    def checked(value: Any) -> float:
        return check_number(f"{name} (0.25 for 25%)", value, 0, 1, closed=True)

    if not isinstance(given, Mapping | pd.Series):
        if not pd.api.types.is_list_like(given):
            return np.full(count, checked(given))
        listed = list(given)
        if len(listed) != count:
            raise GlmactError(
                f"{name} has {len(listed):,} values for {count:,} origins. Give one for each, "
                "oldest first, or give them by origin."
            )
        return np.array([checked(value) for value in listed])
    entries = {label_text(key): checked(value) for key, value in given.items()}
    if len(entries) < len(given):
        raise GlmactError(f"{name} names an origin twice. Give each once.")
    values = np.full(count, entries.pop("default")) if "default" in entries else default.copy()
    limits = {key: int(found[1]) for key in entries if (found := AGE_LIMIT.fullmatch(key))}
    for key in sorted(limits, key=limits.__getitem__, reverse=True):
        values[_months_old(triangle) <= limits[key]] = entries.pop(key)
    for key, value in entries.items():
        values[_position(triangle, key, name)] = value
    return values


def _months_old(triangle: Triangle) -> FloatArray:
    timeline = triangle.timeline
    return ages_at_valuation(triangle) * (1 if timeline.dev_months else 12 / timeline.steps)


def _position(triangle: Triangle, label: str, name: str) -> int:
    try:
        return triangle.timeline.origin_position(label)
    except GlmactError as error:
        raise GlmactError(f"{name} cannot be read. {error}") from None


def read_weights(triangle: Triangle, weights: Any, names: list[str]) -> FloatArray:
    """Return the weights, method by origin, refusing an origin whose weights do not add to 1."""
    count = triangle.shape[0]
    if weights is None:
        return np.full((len(names), count), 1 / len(names))
    if not isinstance(weights, Mapping | pd.DataFrame | pd.Series):
        raise GlmactError(
            f"weights must be given by the names of the methods: {listing(map(repr, names))}."
        )
    table = np.zeros((len(names), count))
    for name, given in weights.items():
        if str(name) not in names:
            raise GlmactError(f"weights names no method {name!r}. {suggestion(name, names)}")
        label = f"The weight of {name!r}"
        table[names.index(str(name))] = read_by_origin(triangle, given, label, np.zeros(count))
    sums = table.sum(axis=0)
    if (wrong := (np.abs(sums - 1) > 1e-6) & (triangle.ages > 0)).any():
        raise GlmactError(
            f"The weights must add up to 1 for each origin, but for "
            f"{named('origin', triangle.origins[wrong])} they add up to "
            f"{listing(f'{total:.7g}' for total in sums[wrong])}. Correct them."
        )
    return np.asarray(table / np.where(sums > 0, sums, 1.0))


@dataclass(frozen=True)
class Override:
    """A figure that is booked in place of the weighted one; ``field`` says which figure it is."""

    field: str
    value: float
    reason: str

    def ultimate(self, paid: float, incurred: float, exposure: float) -> float:
        """Return the ultimate that it stands for; NaN if the amount that it rests on is."""
        if self.field == "loss_ratio":
            return self.value * exposure
        return self.value + {"ultimate": 0.0, "reserve": paid, "ibnr": incurred}[self.field]

    def as_dict(self) -> dict[str, Any]:
        """Return it as `read_override` takes it."""
        return {self.field: self.value, "reason": self.reason}


def read_override(given: Any, label: str) -> Override:
    """Read ``(ultimate, reason)``, or a mapping of one figure and the reason."""
    name = f"The override of origin {label}"
    if isinstance(given, tuple | list) and len(given) == 2:
        given = {"ultimate": given[0], "reason": given[1]}
    if not isinstance(given, Mapping):
        given = {"ultimate": given}
    for key in given:
        if key not in (*OVERRIDE_FIELDS, "reason"):
            known = suggestion(key, [*OVERRIDE_FIELDS, "reason"])
            raise GlmactError(f"{name} has an unknown key {key!r}. {known}")
    fields = [field for field in OVERRIDE_FIELDS if field in given]
    if len(fields) != 1:
        raise GlmactError(f"{name} needs exactly one of {listing(OVERRIDE_FIELDS)}.")
    reason = given.get("reason")
    if not isinstance(reason, str) or not reason.strip():
        raise GlmactError(
            f"{name} needs a reason, for the record. Give it the keys {fields[0]} and reason."
        )
    return Override(fields[0], check_number(name, given[fields[0]]), reason.strip())


def read_overrides(triangle: Triangle, overrides: Any) -> dict[int, Override]:
    """Return the overrides by the position of their origin, oldest first."""
    if overrides is None:
        return {}
    if not isinstance(overrides, Mapping):
        raise GlmactError("overrides must be by origin, as in {2021: (5_400, 'A large claim')}.")
    found = {}
    for key, given in overrides.items():
        label = label_text(key)
        at = _position(triangle, label, "An override")
        if at in found or not triangle.ages[at]:
            cause = "is overridden twice. Keep one" if at in found else "has no data. Give it a 0"
            raise GlmactError(f"Origin {label} {cause}.")
        found[at] = read_override(given, label)
    return dict(sorted(found.items()))
