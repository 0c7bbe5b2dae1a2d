"""Second fits, for a reserve that one late claim or a borrowed pattern would distort."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from glmact.core.errors import ConvergenceError
from glmact.report import format_number
from glmact.reserving.methods.dynamic.cells import Cells, case_changes
from glmact.reserving.methods.dynamic.posterior import Approximation, approximate, computable
from glmact.reserving.methods.dynamic.predictive import Predictive, predict
from glmact.reserving.methods.dynamic.prior import DynamicPrior
from glmact.reserving.triangle import Triangle

#: A cell dominates if it gives this share of the reserve, which is so many times its own amount.
_DOMINANT_SHARE = 0.3
_GEARING = 5.0
#: A borrowed pattern is contradicted if it moves the reserve by more than so many of the standard
#: errors that the triangle's own pattern leaves, and by more than this part of the whole error.
_PATTERN_ERRORS = 2.0
_MATERIAL_MOVE = 0.25


@dataclass(frozen=True)
class DominantCell:
    """A known ``amount`` on which a large ``part`` of the reserve rests."""

    part: float
    amount: float
    kind: str
    origin: int
    dev: int

    def describe(self, triangle: Triangle) -> str:
        return (
            f"one {self.kind}, of {format_number(self.amount)} at origin "
            f"{triangle.origins[self.origin]} dev {self.dev + 1}"
        )


def dominant_cell(fit: Approximation) -> DominantCell | None:
    """Find a cell on which much of the reserve rests, as one late claim of an old origin can."""
    design = fit.design
    cells = design.cells
    rows = design.volume[np.nonzero(cells.future)[0], None] * design.expected["paid"][cells.future]
    root = fit.mode.root() * fit.mode.scales
    # At given volatilities, the reserve is linear in the observations.
    weights = fit.model.matrix @ (root.T @ (root @ rows[:, :-1].sum(axis=0))) / fit.mode.noise
    known = {"paid": cells.observed}
    if cells.is_joint:
        known["incurred"] = case_changes(cells.amounts)
    origin, dev = np.vstack([np.argwhere(where) for where in known.values()]).T
    amounts = np.concatenate([cells.amounts[kind][where] for kind, where in known.items()])
    gearing = weights / design.volume[origin]
    parts = np.where(np.abs(gearing) > _GEARING, gearing * amounts, 0.0)
    at = int(np.argmax(np.abs(parts)))
    if not abs(parts[at]) > _DOMINANT_SHARE * np.abs(rows @ np.r_[fit.mode.mean, 1.0]).sum():
        return None
    kind = "increment" if at < cells.observed.sum() else "change in incurred claims"
    return DominantCell(float(parts[at]), float(amounts[at]), kind, int(origin[at]), int(dev[at]))


def forecast(cells: Cells, prior: DynamicPrior, triangle: Triangle) -> tuple[Predictive, list[str]]:
    """Return the forecast and its notes; a joint pattern that one cell dominates is shrunk.

    Other patterns are left free, since shrinking them hides a change of adequacy.
    """
    notes = []
    with computable():
        fit = approximate(cells, prior)
        cell = dominant_cell(fit) if cells.is_joint and cells.benchmark is None else None
        if cell is not None:
            with suppress(ConvergenceError):  # the first fit then stands, and names the cell
                fit = approximate(replace(cells, shrinks_pattern=True), prior)
                notes.append(
                    f"About {format_number(cell.part)} of the reserve would rest on "
                    f"{cell.describe(triangle)}, so each period's share is weighted by credibility "
                    "with a smooth pattern. If it is a single large claim, reserve it apart."
                )
        return predict(fit), notes


def contradiction(pooled: Predictive, own: Predictive) -> str:
    """Say how a borrowed pattern moves the reserve, if the triangle's own data rule that out.

    The two are compared over the periods that the triangle has reached.
    """
    dev = np.nonzero(pooled.fit.design.cells.future)[1]
    borrowed = pooled.paid.mean[dev < len(own.fit.design.cells.ages)].sum()
    reserve = own.paid.mean.sum()
    allowed = max(
        _PATTERN_ERRORS * np.sqrt(own.sources["pattern"]),
        _MATERIAL_MOVE * np.sqrt(sum(own.sources.values())),
    )
    if abs(borrowed - reserve) <= allowed:
        return ""
    return (
        f"The pooled pattern gives {format_number(borrowed)} for the periods where the triangle's "
        f"own gives {format_number(reserve)}, a gap that is too wide for chance."
    )
