"""Plain-language findings on a triangle and on a method's residuals."""

import numpy as np
from scipy import stats

from glmact.core.errors import counted, listing, named, warn
from glmact.core.types import BoolArray, FloatArray, IntArray
from glmact.report import Finding
from glmact.reserving.triangle import Triangle

#: Several tests are run on every fit, so each must be strict for a finding to mean something.
_LEVEL = 0.01
#: Claims that change by more than this in their last year have not run off.
_STILL_DEVELOPING = 0.01


def cells(triangle: Triangle, where: BoolArray, most: int = 6) -> str:
    """Name cells for a message."""
    name_dev = triangle.timeline.name_dev
    names = (f"origin {triangle.origins[i]} {name_dev(j + 1)}" for i, j in np.argwhere(where))
    return listing(names, most)


def gaps(triangle: Triangle) -> list[str]:
    """Say why any figure in a table of reserves is NaN."""
    notes = []
    empty = triangle.ages == 0
    if empty.any():
        notes.append(
            f"There are no data for {named('origin', triangle.origins[empty])}: no reserve is "
            "estimated there, and the total leaves it out. For a period without claims, use "
            "fill_missing() (--fill-missing)."
        )
    unknown = np.isnan(triangle.latest_values) & ~empty
    if unknown.any():
        where = named("origin", triangle.origins[unknown])
        notes.append(
            f"The latest and ultimate amounts are unknown for {where}, "
            "since an increment is missing. If nothing was paid then, use fill_missing() "
            "(--fill-missing)."
        )
    return notes


def stale_origins(triangle: Triangle) -> list[str]:
    """Say so if some origin's reserve is not as at the valuation."""
    notes = []
    if (stale := _stale(triangle)).any():
        text = (
            f"The data stop before the latest diagonal ({triangle.valuation}) for "
            f"{named('origin', triangle.origins[stale])}. The reserve runs from the last known "
            "amount, and so includes periods already past. If nothing was paid since, use "
            "fill_missing() (--fill-missing)."
        )
        if stale[-1]:
            text += (
                " If that diagonal is wrong, check that the origins are oldest first, and give "
                "dev_grain= for development that is finer than they are."
            )
        notes.append(text)
    return notes


def stop_early(ages: IntArray, steps: IntArray | int, width: int) -> BoolArray:
    """Mark the origins whose forecast starts in a period already past; for a stack too."""
    ends = np.where(ages > 0, steps * np.arange(ages.shape[-1]) + ages, 0)
    return np.asarray((ages > 0) & (ages < width) & (ends < ends.max(axis=-1, keepdims=True)))


def _stale(triangle: Triangle) -> BoolArray:
    return stop_early(triangle.ages, triangle.timeline.steps, triangle.shape[1])


def reached_width(triangle: Triangle) -> int:
    """Return the last development period that an origin with claims has reached."""
    amounts = np.nan_to_num([triangle.incremental_values, triangle.cumulative_values])
    return int(triangle.ages[amounts.any(axis=(0, 2))].max(initial=0))


def missing_tail(triangle: Triangle, increments: FloatArray) -> list[str]:
    """Say so if the forecast stops where the claims are, or may be, still developing."""
    width = reached_width(triangle)
    if increments[:, width:].any() or not increments.size:
        return []
    name_dev = triangle.timeline.name_dev
    notes = []
    if width < triangle.shape[1]:
        notes.append(
            f"The business starts late: no origin with claims has passed {name_dev(width)}, so "
            f"the forecast assumes no development from there to {name_dev(triangle.shape[1])}. If "
            "claims go on developing, select factors or a tail from a more mature book."
        )
    start = max(width - triangle.timeline.periods_a_year, 1)
    ends = triangle.cumulative_values[:, [start - 1, width - 1]]
    before, after = ends[~np.isnan(ends).any(axis=1)].sum(axis=0)
    if abs(after - before) > _STILL_DEVELOPING * abs(before):
        change = f"by {after / before - 1:+.1%}" if before > 0 else "from nothing"
        notes.append(
            f"The triangle ends while claims are still developing: they changed {change} from "
            f"{name_dev(start)} to {name_dev(width).partition(' ')[2]}. The reserve allows for "
            "nothing later, so it may need a tail."
        )
    return notes


def elapsed(triangle: Triangle) -> float:
    """Return the part of the latest origin period that had passed at its last value."""
    timeline = triangle.timeline
    age = int(triangle.ages[-1])
    step = timeline.dev_months or 1
    months = (timeline.first_age or step) + (age - 1) * step
    return min(months / (timeline.steps * step), 1.0) if age else 1.0


def part_origin(triangle: Triangle) -> list[str]:
    """Say so if the latest origin period is not over."""
    part = elapsed(triangle)
    timeline = triangle.timeline
    if part == 1:
        return []
    age = f"{part:.0%} of the way through its period"
    if timeline.dev_months:
        age = f"{counted(round(part * timeline.steps * timeline.dev_months), 'month')} old"
    return [
        f"Origin {triangle.origins[-1]} is {age}. Its reserve is for the whole origin period, "
        "including claims that have not yet occurred; earned() (--earned) leaves those out."
    ]


def warn_of_part_exposure(triangle: Triangle, volume: FloatArray) -> None:
    """Warn of a latest origin whose volume seems to cover only the time that has passed."""
    part = elapsed(triangle)
    if part < 1 and len(volume) > 1 and volume[-1] < (1 + part) / 2 * volume[-2]:
        warn(
            f"Origin {triangle.origins[-1]} is {part:.0%} of the way through its period, "
            f"and its exposure or prior is {volume[-1] / volume[-2]:.0%} of the one before. "
            "The pattern is that of a whole period: give the whole period's exposure or "
            "prior, not the part earned so far."
        )


def shared_exposure(triangle: Triangle) -> list[Finding]:
    """Say so if the triangle is a sum of two whose exposures were taken to be the same one."""
    if not triangle.timeline.shares_exposure:
        return []
    text = (
        "The triangle is a sum of triangles with equal exposures, which were counted once. If they "
        "are separate segments, give their total with with_exposure()."
    )
    return [Finding(text, warning=False)]


def data_findings(triangle: Triangle, increments: FloatArray) -> list[Finding]:
    """Note what in the data, or in the reserves they lead to, a reviewer should see."""
    timeline = triangle.timeline
    origins = triangle.origins
    texts = [*gaps(triangle), *stale_origins(triangle), *filter(None, [timeline.note])]
    future = triangle.future()
    if not future.any() and not increments.any():
        texts.append(
            "The triangle has no future cells, so nothing is reserved. If its lower part is a "
            "projection or a later outcome, cut it off with at(valuation) (--valuation)."
        )
    past = timeline.diagonals(increments.shape[1]) <= triangle.latest_diagonal
    if (overdue := ((increments != 0) & past).any(axis=1) & ~_stale(triangle)).any():
        texts.append(
            f"The tail of {named('origin', origins[overdue])} starts after the triangle's last "
            "column, and so includes periods already past."
        )
    texts += part_origin(triangle)
    if future.any():
        texts += missing_tail(triangle, increments)
    silent = (triangle.latest_values == 0) & future.any(axis=1) & ~increments.any(axis=1)
    if silent.any():
        texts.append(
            f"Nothing has been recorded for {named('origin', origins[silent])}, so the method "
            "gives a reserve of zero with no error. If there is cover, use its exposure."
        )
    negative = increments.sum(axis=1) < 0
    if negative.any():
        texts.append(f"The reserve is negative for {named('origin', origins[negative])}.")
    found = [Finding(text) for text in texts]
    holes = triangle.missing & ~future & (triangle.ages > 0)[:, None]
    for where, noun in (
        (holes, "missing cell"),
        (triangle.incremental_values < 0, "negative increment"),
    ):
        if where.any():
            text = f"The data have {counted(int(where.sum()), noun)}: {cells(triangle, where)}."
            found.append(Finding(text, warning=False))
    return found


def _group_pvalue(residuals: FloatArray, groups: IntArray) -> float:
    """Test whether the groups' mean residuals differ, by analysis of variance."""
    samples = [residuals[groups == group] for group in np.unique(groups)]
    testable = 1 < len(samples) < len(residuals) - 2 and any(np.ptp(one) > 1e-9 for one in samples)
    return float(stats.f_oneway(*samples).pvalue) if testable else 1.0


def residual_findings(triangle: Triangle, grid: FloatArray, fitted: FloatArray) -> list[Finding]:
    """Test standardised residuals for outliers, patterns, uneven spread and non-normality."""
    known = np.isfinite(grid)
    residuals = grid[known]
    if len(residuals) < 10 or np.ptp(np.abs(residuals)) < 1e-9:
        return [Finding("There are too few residuals to check the model's assumptions.")]
    texts = []
    outliers = known & (np.abs(grid) > max(3.0, stats.norm.isf(0.025 / len(residuals))))
    if outliers.any():
        texts.append(
            f"The model does not explain {cells(triangle, outliers)} (standardised residual up to "
            f"{np.abs(residuals).max():.1f}). Check the data there."
        )
    row, col = np.nonzero(known)
    diagonal = row * triangle.timeline.steps + col
    patterns = {
        "calendar period": (diagonal, "inflation or claims handling may have changed"),
        "origin": (row, "the origins do not follow the pattern that the model gives them"),
        "development period": (col, "the model's development curve does not fit"),
    }
    for name, (groups, meaning) in patterns.items():
        trend = stats.linregress(groups, residuals) if np.ptp(groups) else None
        if trend is not None and trend.pvalue < _LEVEL:
            way = "rise" if trend.slope > 0 else "fall"
            texts.append(f"Residuals {way} with the {name} (p = {trend.pvalue:.2g}): {meaning}.")
        elif (pvalue := _group_pvalue(residuals, groups)) < _LEVEL:
            texts.append(f"Residuals differ by {name} (p = {pvalue:.2g}): {meaning}.")
    if np.ptp(fitted[known]):
        spread = stats.spearmanr(np.abs(fitted[known]), np.abs(residuals))
        if spread.pvalue < _LEVEL:
            way = "widen" if spread.statistic > 0 else "narrow"
            texts.append(
                f"Residuals {way} as the fitted value grows (p = {spread.pvalue:.2g}): the "
                "variance assumption does not hold, and the errors are uncertain."
            )
    if len(residuals) <= 5000 and (pvalue := stats.shapiro(residuals).pvalue) < _LEVEL:
        texts.append(
            f"The residuals are not normal (Shapiro-Wilk p = {pvalue:.2g}). Take quantiles from "
            "the simulation rather than from the standard error."
        )
    passed = (
        "The residuals show no outlier, no pattern by origin, development or calendar period, "
        "no uneven spread and no departure from normality at the 1% level."
    )
    return [Finding(text) for text in texts] or [Finding(passed, warning=False)]
