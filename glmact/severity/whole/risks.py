"""The risks that a claim may come from, gathered into a bounded number of cells."""

from dataclasses import dataclass, replace

import numpy as np

from glmact.core.errors import warn
from glmact.core.factors import combine
from glmact.core.matrix import DesignMatrix, dense, indicators, scale_rows
from glmact.core.types import BoolArray, FloatArray, IntArray
from glmact.severity.whole.curves import Curve, Spliced
from glmact.severity.whole.fitting import Estimate

MAX_RISKS = 1000
#: Bands wider than this, in logs, can move a layer's cost by about 1%.
_WIDE_BAND = 0.35


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows of the formula's design, each with the amount below which its losses are not seen."""

    matrix: DesignMatrix
    offset: FloatArray
    floor: FloatArray

    def curve(self, estimate: Estimate, point: FloatArray) -> Curve:
        return estimate.curve(self.matrix, self.offset, point)

    def take(self, chosen: BoolArray) -> "Rows":
        return Rows(self.matrix.take(chosen), self.offset[chosen], self.floor[chosen])

    def log_reach(self, estimate: Estimate, point: FloatArray) -> FloatArray:
        """Return the log of the chance that a loss exceeds the floor."""
        with np.errstate(all="ignore"):
            return self.curve(estimate, point).log_sf(self.floor)


@dataclass(frozen=True, eq=False)
class Risks:
    """A claim is min(loss, cap) - deducted, for a loss above the floor of one of these rows.

    ``weights`` count the claims of the rows as they were ``before`` any term or floor was changed.
    """

    rows: Rows
    cap: FloatArray
    deducted: FloatArray
    weights: FloatArray
    before: Rows
    #: The width in logs of the bands into which rows were merged; zero if none were.
    band: float = 0.0

    def take(self, chosen: BoolArray) -> "Risks":
        amounts = self.cap[chosen], self.deducted[chosen], self.weights[chosen]
        return Risks(self.rows.take(chosen), *amounts, self.before.take(chosen), self.band)

    def counts(self, estimate: Estimate, point: FloatArray) -> FloatArray:
        """Return each row's claims: as risks grow, more of their losses pass the floor."""
        change = self.rows.log_reach(estimate, point) - self.before.log_reach(estimate, point)
        return np.asarray(self.weights * np.exp(change))


def _cells(columns: list[FloatArray]) -> tuple[IntArray, float]:
    """Number the distinct rows of some logs, banding them as little as `MAX_RISKS` allows."""
    for band in (0.0, *(0.005 * 1.3 ** np.arange(60))):
        keys = (np.floor(logs / band) if band else np.round(logs, 11) for logs in columns)
        codes: list[IntArray] = [np.unique(key, return_inverse=True)[1] for key in keys]
        cells, examples = combine(codes, len(columns[0]))
        if len(examples) <= MAX_RISKS:
            break
    return cells, float(band)


def gather(risks: Risks, estimate: Estimate) -> Risks:
    """Merge rows that are alike, or nearly so if there are many, each cell at its mean."""
    curve = risks.rows.curve(estimate, estimate.point)
    with np.errstate(divide="ignore"):
        columns = [curve.log_scale, np.log(risks.rows.floor), np.log(risks.cap)]
    if isinstance(curve, Spliced):
        columns.append(curve.tail.log_scale)
    # Measured from the least, so that the unit of money does not move the bands.
    columns = [logs - logs[np.isfinite(logs)].min(initial=1e3) for logs in columns]
    cells, band = _cells(columns)
    if band > _WIDE_BAND:
        warn(
            f"The risks differ so much that they are merged in bands {np.expm1(band):.0%} wide, "
            "which can move a layer's cost by 1% or more. Pass fewer kinds of risk at a time."
        )
    counts = risks.counts(estimate, estimate.point) + 1e-300
    totals = np.bincount(cells, counts)
    average = scale_rows(indicators(cells, len(totals)), counts / totals[cells]).T

    def mean(values: FloatArray) -> FloatArray:
        # About one member's value, so that equal amounts stay exactly equal, and inf stays inf.
        member = np.empty(len(totals))
        member[cells] = values
        finite = np.isfinite(values)
        gaps = np.where(finite, values, 0) - np.where(finite, member[cells], 0)
        return np.asarray(member + average @ gaps)

    def merge(rows: Rows) -> Rows:
        matrix = DesignMatrix.wrap(dense(average @ rows.matrix.tocsr()))
        return Rows(matrix, mean(rows.offset), mean(rows.floor))

    rows = merge(risks.rows)
    before = rows if risks.before is risks.rows else merge(risks.before)
    merged = Risks(rows, mean(risks.cap), mean(risks.deducted), np.ones(len(totals)), before, band)
    # The cells keep the claims that their rows had between them.
    return replace(merged, weights=totals / merged.counts(estimate, estimate.point))
