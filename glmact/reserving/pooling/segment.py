"""One segment's model within a pooled portfolio."""

from glmact.reserving.methods.dynamic.estimator import DynamicReserve
from glmact.reserving.methods.dynamic.results import DynamicReserveResults

_BY_VALUATION = ["calendar", "case reserves"]


class SegmentReserve(DynamicReserve):
    """A `DynamicReserve` that notes what the correlation needs, since a book keeps no results."""

    #: The part of the reserve's variance that is due to calendar effects, in the latest fit.
    calendar_share = 0.0

    def fit(self) -> DynamicReserveResults:
        result = super().fit()
        shares = result.sources["share"].reindex(_BY_VALUATION)
        self.calendar_share = min(float(shares.sum()), 1.0)
        return result
