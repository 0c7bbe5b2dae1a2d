"""A triangle, and any incurred claims and benchmark, as the dynamic model sees them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from glmact.core.errors import GlmactError, named
from glmact.core.types import BoolArray, FloatArray, IntArray
from glmact.reserving.triangle import Triangle

#: The prior standard deviation of the level's slope in log exposure, over the level's own.
_ELASTICITY = 2.0


@dataclass(frozen=True, eq=False)
class Benchmark:
    """The pooled development of like triangles, in shares of an origin's claims.

    Attributes
    ----------
    ages : array
        Of the development periods, in years.
    patterns : dict of array
        The average ``"paid"`` increment of each period, and with incurred claims the average
        ``"case"`` reserve. They may stop short of ``ages``.
    sizes : dict of array
        Smooth profiles of the absolute amounts, and also of the ``"incurred"`` increments.
    triangles : int
        How many are behind the patterns.
    """

    ages: FloatArray
    patterns: dict[str, FloatArray]
    sizes: dict[str, FloatArray]
    triangles: int


@dataclass(frozen=True, eq=False)
class Cells:
    """The amounts to fit, and where they stand in time.

    Attributes
    ----------
    amounts : dict of array
        The ``"paid"`` increments; in a joint fit also the ``"incurred"`` increments and the
        ``"case"`` reserves. They are NaN where nothing is to be fitted.
    future : array of bool
    exposure : array
        Positive, and all ones unless ``uses_exposure``.
    active : array of bool
        The origins that had business.
    steps : int
        Development periods in an origin period.
    period, ages : float, array
        The length of a development period and the age at the end of each, in years.
    note : str
        Why the triangle's exposure is not used, if it is not.
    shrinks_pattern : bool
        Whether the periods' shares, after the first, are drawn towards their smooth profile.
    """

    amounts: dict[str, FloatArray]
    future: BoolArray
    exposure: FloatArray
    uses_exposure: bool
    active: BoolArray
    steps: int
    period: float
    ages: FloatArray
    note: str
    benchmark: Benchmark | None
    shrinks_pattern: bool = False

    @property
    def is_joint(self) -> bool:
        return "case" in self.amounts

    @cached_property
    def observed(self) -> BoolArray:
        return np.asarray(~np.isnan(self.amounts["paid"]))

    @cached_property
    def diagonals(self) -> IntArray:
        rows, columns = np.indices(self.future.shape)
        return np.asarray(self.steps * rows + columns)

    @cached_property
    def paths(self) -> dict[str, FloatArray]:
        """Turn independent unit shocks into each effect's path, centred on the observed cells."""
        origins = len(self.exposure)
        count = int(self.diagonals.max()) + 1
        years = self.steps * self.period
        walk = np.sqrt(years) * np.tri(origins, k=-1)[:, :-1]
        trend = years * np.arange(origins)[:, None]
        index = np.sqrt(self.period) * np.tri(count, k=-1)[:, :-1]
        # Premium also moves with rates and reinsurance, so claims need not follow it one for one.
        level = np.c_[walk, _ELASTICITY * np.log(self.exposure)]
        rows = np.nonzero(self.observed)[0]
        paths = {"level": level, "speed": walk, "drift": trend}
        centred = {name: path - path[rows].mean(axis=0) for name, path in paths.items()}
        return centred | {"calendar": index - index[self.diagonals[self.observed]].mean(axis=0)}


def read_cells(paid: Triangle, incurred: Triangle | None, benchmark: Benchmark | None) -> Cells:
    """Return the cells of the origins that had business, as far as a pattern can be had."""
    amounts = {"paid": paid.incremental_values}
    if incurred is not None:
        amounts["incurred"] = incurred.incremental_values
        amounts["case"] = case_reserves(paid, incurred)
        if paid.exposure_values is None and incurred.exposure_values is not None:
            paid = paid.with_exposure(incurred.exposure_values)
    claims = np.nan_to_num([paid.cumulative_values, *amounts.values()]).any(axis=(0, 2))
    exposure, active, note = _exposure(paid, claims)
    amounts = {kind: np.where(active[:, None], grid, np.nan) for kind, grid in amounts.items()}

    # Origins with business may not have reached the last periods, which then get nothing.
    reached = int(np.nonzero(~np.isnan(amounts["paid"]))[1].max(initial=0)) + 1
    width = reached if benchmark is None else max(reached, len(benchmark.patterns["paid"]))
    amounts = {kind: _resized(grid, width) for kind, grid in amounts.items()}
    period, ages = ages_in_years(paid, width)
    if benchmark is not None:
        _check_benchmark(benchmark, ages, incurred is not None)
    _require_a_pattern(amounts, benchmark)

    volume = np.ones(len(active))
    if exposure is not None:
        volume[active] = exposure[active] / exposure[active].mean()
    future = paid.future(width) & active[:, None]
    steps = paid.timeline.steps
    uses_exposure = exposure is not None
    return Cells(
        amounts, future, volume, uses_exposure, active, steps, period, ages, note, benchmark
    )


def case_reserves(paid: Triangle, incurred: Triangle) -> FloatArray:
    """Return incurred less paid claims, without what rounding leaves of equal amounts."""
    case = incurred.cumulative_values - paid.cumulative_values
    return np.where(np.abs(case) <= 1e-12 * np.abs(paid.cumulative_values), 0.0, case)


def ages_in_years(triangle: Triangle, width: int) -> tuple[float, FloatArray]:
    """Return the length of a development period, and the ages; undated origins count as years."""
    timeline = triangle.timeline
    period = timeline.dev_months / 12 if timeline.dev_months else 1 / timeline.steps
    first = timeline.first_age / 12 if timeline.first_age else period
    return period, first + period * np.arange(width)


def _resized(grid: FloatArray, width: int) -> FloatArray:
    resized = np.full((len(grid), width), np.nan)
    resized[:, : grid.shape[1]] = grid[:, :width]
    return resized


def _exposure(triangle: Triangle, claims: BoolArray) -> tuple[FloatArray | None, BoolArray, str]:
    """Return the exposure to use, the origins that had business, and any warning."""
    present = triangle.ages > 0
    exposure = triangle.exposure_values
    if exposure is None:
        return None, present & (claims.cumsum() > 0), ""
    active = present & (claims | ~(exposure <= 0))
    unusable = active & ~(exposure > 0)
    if unusable.any():
        note = (
            "The exposure is not used, since it is missing or not positive for "
            f"{named('origin', triangle.origins[unusable])}. Correct it with with_exposure()."
        )
        return None, active & (claims.cumsum() > 0), note
    return exposure, active, ""


def _check_benchmark(benchmark: Benchmark, ages: FloatArray, is_joint: bool) -> None:
    if not np.allclose(benchmark.ages[:2], ages[:2]):
        theirs, ours = (
            f"{12 * one[0]:g}, {12 * one[1]:g}, ... months" for one in (benchmark.ages, ages)
        )
        raise GlmactError(
            f"The prior's pattern is for ages of {theirs}, and the triangle's are {ours}. Learn "
            "it from triangles of the same ages, or without pattern=True."
        )
    if is_joint and "case" not in benchmark.patterns:
        raise GlmactError(
            "The prior's pattern was learned from paid claims alone. For a joint fit, give "
            "DynamicPrior.learn the incurred triangles too."
        )


def _require_a_pattern(amounts: dict[str, FloatArray], benchmark: Benchmark | None) -> None:
    """Refuse amounts from which some period's share cannot be estimated."""
    borrowed = 0 if benchmark is None else len(benchmark.patterns["paid"])
    known = {"an increment": ~np.isnan(amounts["paid"])}
    if "case" in amounts:
        known["a case reserve and the one before it"] = case_changes(amounts)
    for what, where in known.items():
        lacking = np.flatnonzero(~where.any(axis=0))
        lacking = lacking[lacking >= borrowed] if where.any() else lacking
        if len(lacking):
            raise GlmactError(
                f"No origin with business has {what} at {named('dev', lacking + 1)}, so the "
                "pattern is unknown there. If nothing changed then, use fill_missing()."
            )
    if not np.nansum(np.abs(amounts["paid"])):
        raise GlmactError("Every known increment is zero. If that is right, there is no reserve.")
    if "incurred" in amounts and not np.nansum(np.abs(amounts["incurred"])):
        raise GlmactError("The incurred claims never change. Check them, or leave them out.")
    counts = known["an increment"].sum(axis=0)
    # A single origin's case reserves still tell what it has to pay.
    fewest = 1 if "case" in amounts else 2
    if not borrowed and (counts.max() < fewest or len(counts) < 2):
        raise GlmactError(
            "Only one origin has business, so nothing shows how origins vary. DynamicReserve "
            "needs at least two, or the pattern of like triangles: see DynamicPortfolio."
        )


def case_changes(amounts: dict[str, FloatArray]) -> BoolArray:
    """Mark the cells whose payments are known, with the case reserves at their start and end."""
    known = ~np.isnan(amounts["case"])
    opening = np.c_[np.ones(len(known), dtype=bool), known[:, :-1]]
    return np.asarray(known & opening & ~np.isnan(amounts["paid"]))
