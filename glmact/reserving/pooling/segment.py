"""One segment's model within a pooled portfolio."""

from glmact.reserving.methods.dynamic.estimator import DynamicReserve
from glmact.reserving.methods.dynamic.results import DynamicReserveResults


class SegmentReserve(DynamicReserve):
    """A `DynamicReserve` that notes what pooling needs, since a book keeps no results."""

    #: The part of the reserve's variance that is due to calendar effects.
    calendar_share = 0.0
    borrows_pattern = False

    def fit(self) -> DynamicReserveResults:
        """Fit the segment, and keep the notes.

        Returns
        -------
        DynamicReserveResults
        """
        result = super().fit()
        self.calendar_share = min(float(result.sources["share"]["calendar"]), 1.0)
        self.borrows_pattern = result.borrows_pattern
        return result
