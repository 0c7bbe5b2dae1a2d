"""Tail curves: each is a straight line through some transform of a factor's excess over 1."""

import numpy as np

from glmact.core.types import BoolArray, FloatArray

#: The log of a smaller excess over 1 would be rounding noise, and would dominate the line.
LEAST_FACTOR = 1.00001


def straight_line(x: FloatArray, y: FloatArray, used: BoolArray) -> tuple[FloatArray, FloatArray]:
    """Regress y on x along the last axis; NaN with fewer than two ``used`` points."""
    count = np.where(used.sum(axis=-1) > 1, used.sum(axis=-1), np.nan)
    y = np.where(used, y, 0.0)
    centre = (used * x).sum(axis=-1) / count
    centred = used * (x - centre[..., None])
    squares = np.square(centred).sum(axis=-1)
    slope = (centred * y).sum(axis=-1) / np.where(squares > 0, squares, np.nan)
    return y.sum(axis=-1) / count - slope * centre, slope


class Exponential:
    """log(factor - 1) is linear in the step."""

    #: The sign of the slope of a line along which the factors fall towards 1.
    decaying = -1

    def axis(self, steps: int) -> FloatArray:
        """Return the line's abscissa at each step."""
        return np.arange(1.0, steps + 1)

    def transform(self, excess: FloatArray) -> FloatArray:
        """Return the line's ordinate."""
        return np.log(excess)

    def excess(self, line: FloatArray) -> FloatArray:
        """Return the factor less 1, at a height of the line."""
        return np.exp(line)

    def derivative(self, line: FloatArray) -> FloatArray:
        """Return the derivative of `excess`."""
        return np.exp(line)

    def fit(self, factors: FloatArray, used: BoolArray) -> tuple[FloatArray, FloatArray]:
        """Return the intercept and slope, for a stack of factors."""
        heights = self.transform(np.where(used, factors - 1, 1.0))
        return straight_line(self.axis(factors.shape[-1]), heights, used)


class InversePower(Exponential):
    """log(factor - 1) is linear in the log of the step (Sherman, 1984)."""

    def axis(self, steps: int) -> FloatArray:
        return np.log(super().axis(steps))


class Weibull(InversePower):
    """The factor is 1 / (1 - exp(-a step^b)), so log(log(factor / (factor - 1))) is the line."""

    decaying = 1

    def transform(self, excess: FloatArray) -> FloatArray:
        return np.log(np.log1p(1 / excess))

    def excess(self, line: FloatArray) -> FloatArray:
        with np.errstate(over="ignore"):  # far out the excess is zero
            return np.asarray(1 / np.expm1(np.exp(line)))

    def derivative(self, line: FloatArray) -> FloatArray:
        excess = self.excess(line)
        return np.asarray(-np.exp(line) * excess * (1 + excess))


CURVES = {"exponential": Exponential(), "inverse_power": InversePower(), "weibull": Weibull()}
