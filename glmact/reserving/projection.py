"""A reserve's forecast on arrays, as the views of a result read it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from glmact.core.errors import UndefinedError
from glmact.core.types import BoolArray, FloatArray, IntArray
from glmact.reserving.triangle import Triangle

FIELDS = ("latest", "reserve", "ultimate", "se", "process_se", "parameter_se")


def error_columns(process: FloatArray, parameter: FloatArray) -> dict[str, FloatArray]:
    """Return the prediction error and its two parts, from their variances."""
    variances = {"se": process + parameter, "process_se": process, "parameter_se": parameter}
    return {name: np.sqrt(variance) for name, variance in variances.items()}


@dataclass(frozen=True, eq=False)
class Projection:
    """A forecast with its variances.

    Attributes
    ----------
    triangle : Triangle
    future : array of bool
        The cells that are forecast, origin by development. With a tail it is wider than the data.
    increments : array
        Their expected amounts, with zeros in the past.
    process, parameter : array
        Variances by origin, followed by that of the total.
    error_gaps : list of str
        Why some variances are NaN, if any are.
    """

    triangle: Triangle
    future: BoolArray
    increments: FloatArray
    process: FloatArray
    parameter: FloatArray
    error_gaps: list[str]

    def require_errors(self) -> None:
        """Refuse what needs the reserve's distribution, if its error is not known."""
        if self.error_gaps:
            raise UndefinedError(f"The reserve has no distribution. {' '.join(self.error_gaps)}")

    @cached_property
    def calendar_periods(self) -> tuple[IntArray, IntArray]:
        """The diagonals that hold future cells, and each future cell's place among them."""
        return calendar_periods(self.triangle, self.future)

    @cached_property
    def columns(self) -> dict[str, FloatArray]:
        """Each of `FIELDS` by origin, followed by its total."""
        present = self.triangle.ages > 0
        latest = self.triangle.latest_values
        latest = np.r_[latest, latest[present].sum()]
        reserve = self.increments.sum(axis=1)
        reserve = np.r_[reserve, reserve.sum()]
        columns = {"latest": latest, "reserve": reserve, "ultimate": latest + reserve}
        columns |= error_columns(self.process, self.parameter)
        shown = np.r_[present, True]
        return {name: np.where(shown, values, np.nan) for name, values in columns.items()}


def calendar_periods(triangle: Triangle, future: BoolArray) -> tuple[IntArray, IntArray]:
    """Return the diagonals that hold future cells, and each future cell's place among them."""
    diagonals = triangle.timeline.diagonals(future.shape[1])
    periods, place = np.unique(diagonals[future], return_inverse=True)
    return periods, place
