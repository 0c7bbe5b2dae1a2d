"""Values by development step, which keep their ages when they move between triangles."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from glmact.core.checks import check_count, check_number
from glmact.core.errors import GlmactError, listing, warn
from glmact.core.types import FloatArray
from glmact.reserving.triangle.timeline import Timeline

_Table = TypeVar("_Table", pd.Series, pd.DataFrame)
_AGE = re.compile(r"(\d+) ?m(?:onths)?")
_STEP = re.compile(r"(?:step|dev) ?(\d+)")


def with_ages(table: _Table, timeline: Timeline) -> _Table:
    """Record the ages of a table's steps, so that `by_step` can check them."""
    if timeline.age_grid is not None:
        table.attrs["age_grid"] = timeline.age_grid
    return table


def _describe(grid: tuple[int, int]) -> str:
    first, spacing = grid
    return f"{first}, {first + spacing}, {first + 2 * spacing} months and so on"


def _require_grid(old: tuple[int, int] | None, new: tuple[int, int] | None, what: str) -> None:
    if old and new and tuple(old) != new:
        raise GlmactError(
            f"The {what} belong to ages of {_describe(old)}, but the triangle is at "
            f"{_describe(new)}. Choose them again for this triangle."
        )


def check_same_ages(old: Timeline, new: Timeline, what: str) -> None:
    """Refuse to carry something that is given by development period to other ages."""
    _require_grid(old.age_grid, new.age_grid, what)


def period_at(timeline: Timeline, months: object) -> int | None:
    """Return the development period that ends at an age in months, if one does."""
    if timeline.age_grid is None or not isinstance(months, int | float | np.integer):
        return None
    periods, rest = divmod(months - timeline.age_grid[0], timeline.age_grid[1])
    return int(periods) + 1 if periods >= 0 and not rest else None


def key_of(timeline: Timeline, period: int) -> str:
    """Write the key that names a development period or step beyond doubt, for a message."""
    if timeline.in_months and timeline.age_grid:
        return f"'{timeline.age_grid[0] + (period - 1) * timeline.age_grid[1]}m'"
    return str(period)


def read_keys(timeline: Timeline, keys: Sequence[Any], count: int, name: str) -> list[int]:
    """Return the development periods, from 1 to ``count``, that some keys name.

    ``"24m"`` is an age and ``"step 2"`` a period. Plain numbers are periods, unless all are ages
    of the triangle and it was labelled in months or they are too large to be periods.
    """
    plain = [key for key in keys if not isinstance(key, str)]
    as_ages = [period_at(timeline, key) for key in plain]
    are_ages = as_ages != plain and all(period and period <= count for period in as_ages)
    if are_ages and max(plain) <= count:
        are_ages = timeline.in_months
        if are_ages:
            warn(
                f"In {name}, {listing(plain)} is read as an age in months, like the triangle's own "
                f"labels. To be explicit, write '{plain[0]}m' or 'step {plain[0]}'."
            )
        elif all(key % 12 == 0 for key in plain):
            warn(
                f"In {name}, {listing(plain)} is read as a step, though it is also an age in "
                f"months. To be explicit, write '{plain[0]}m' or 'step {plain[0]}'."
            )
    periods = []
    for key in keys:
        period: Any = key
        if not isinstance(key, str):
            period = period_at(timeline, key) if are_ages else key
        elif match := _STEP.fullmatch(key):
            period = int(match[1])
        elif match := _AGE.fullmatch(key):
            period = period_at(timeline, int(match[1]))
            if period is None:
                ages = _describe(timeline.age_grid) if timeline.age_grid else "no known age"
                raise GlmactError(f"In {name}, {key!r} is not an age. The triangle is at {ages}.")
        periods.append(check_count(f"A step in {name}", period, 1, count))
    if len(set(periods)) < len(set(keys)):
        raise GlmactError(f"{name} names one step in two ways. Give each step once.")
    return periods


def _step_values(given: Any, name: str, timeline: Timeline, steps: int) -> dict[int, Any]:
    """Return a list with a value for every step, or a mapping for some, by step number."""
    if isinstance(given, pd.Series) and given.index.name == "months":
        given = given.rename(index="{}m".format)
    if isinstance(given, Mapping | pd.Series):
        places = read_keys(timeline, [key for key, _ in given.items()], steps, name)
        return dict(zip(places, (value for _, value in given.items()), strict=True))
    if isinstance(given, list | tuple | np.ndarray) and np.shape(np.array(given, object)) == (
        steps,
    ):
        return dict(enumerate(given, 1))
    raise GlmactError(f"{name} needs one value for each of {steps} steps, or a dict by step.")


@dataclass(frozen=True, eq=False)
class StepOption:
    """An option that has one value for all steps, but for the ``exceptions`` by step number."""

    name: str
    default: Any
    exceptions: dict[int, Any]

    @classmethod
    def read(
        cls,
        given: Any,
        name: str,
        default: Any,
        check: Callable[[Any], Any],
        timeline: Timeline,
        steps: int,
    ) -> "StepOption":
        """Read one value, a list, or a dict by step in which "default" covers the other steps."""

        def checked(value: Any) -> Any:
            is_blank = value is None or (isinstance(value, float) and np.isnan(value))
            return default if is_blank else check(value)

        if not isinstance(given, Mapping | pd.Series | list | tuple | np.ndarray):
            return cls(name, checked(given), {})
        rest = default
        if isinstance(given, Mapping):
            rest = checked(given.get("default"))
            given = {key: value for key, value in given.items() if key != "default"}
        elif isinstance(given, pd.Series) and given.index.name == "dev":
            _require_grid(given.attrs.get("age_grid"), timeline.age_grid, f"values of {name}")
            given = given.rename(index="step {}".format)
        values = _step_values(given, name, timeline, steps)
        return cls(name, rest, {step: checked(value) for step, value in values.items()})

    def values(self, steps: int) -> list[Any]:
        """Return the value at each step."""
        return [self.exceptions.get(step, self.default) for step in range(1, steps + 1)]

    def carried(self, old: Timeline, new: Timeline, steps: int) -> Any:
        """Return the argument that gives the same option on another triangle."""
        if not self.exceptions:
            return self.default
        check_same_ages(old, new, f"values of {self.name}")
        kept = {f"step {step}": value for step, value in self.exceptions.items() if step <= steps}
        return {"default": self.default, **kept}


def by_step(given: Any, name: str, timeline: Timeline, steps: int) -> FloatArray:
    """Return selected ``"factors"`` or ``"sigma"`` as a value a step; NaN where there is none."""
    values = np.full(steps, np.nan)
    if given is None:
        return values
    if isinstance(given, pd.Series) and given.index.name == "months" and "age_grid" in given.attrs:
        first, spacing = given.attrs["age_grid"]
        given = given.set_axis(pd.Index((given.index - first) // spacing + 1, name="dev"))
    if isinstance(given, pd.Series) and given.index.name == "dev" and len(given):
        source = given.attrs.get("age_grid")
        if source and timeline.age_grid and tuple(source) != timeline.age_grid:
            own = given.reindex(range(1, given.index.max() + 1)).to_numpy(float)
            given = move_steps(own, tuple(source), timeline.age_grid, steps, name)
        else:
            given = given.rename(index="step {}".format)
    for step, value in _step_values(given, name, timeline, steps).items():
        if not pd.isna(value):
            values[step - 1] = check_number(f"{name}[{step}]", value, 0, closed=name == "sigma")
    return values


def move_steps(
    values: FloatArray,
    old: tuple[int, int] | None,
    new: tuple[int, int] | None,
    steps: int,
    name: str,
) -> FloatArray:
    """Carry selections to the same ages of another triangle, which has so many ``steps``.

    Factors that together span a longer step are multiplied. A selection that would have to be
    split is refused, and one past the other triangle's last age is dropped.
    """
    if old is None or new is None:
        old = new = (1, 1)
    starts = old[0] + old[1] * np.arange(len(values))
    moved = np.full(steps, np.nan)
    pending = ~np.isnan(values) & (starts < new[0] + steps * new[1]) & (starts + old[1] > new[0])
    for step in range(steps):
        begins = new[0] + step * new[1]
        inside = (starts >= begins) & (starts + old[1] <= begins + new[1]) & ~np.isnan(values)
        if inside.sum() * old[1] == new[1] and (name == "factors" or inside.sum() == 1):
            moved[step] = values[inside].prod()
            pending &= ~inside
    if pending.any():
        raise GlmactError(
            f"The selected {name} belong to ages of {_describe(old)}, but the triangle is at "
            f"{_describe(new)}. Select them again for this triangle, or interpolate them with "
            "pattern=result.pattern."
        )
    return moved
