"""The named models: log mu = a(x) + a sum of loadings(x) times k(t) + g(t - x)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from glmact.core.types import FloatArray
from glmact.graduation.projection.dynamics import Order

DEFAULT = "local-trend"


def _level(age: FloatArray) -> list[FloatArray]:
    return [np.ones(len(age))]


def _line(age: FloatArray) -> list[FloatArray]:
    return [*_level(age), age]


def _parabola(age: FloatArray) -> list[FloatArray]:
    return [*_line(age), age**2 - np.mean(age**2)]


def _hinge(age: FloatArray) -> list[FloatArray]:
    return [*_level(age), -age, np.maximum(-age, 0)]


@dataclass(frozen=True)
class Structure:
    """A model's terms.

    Attributes
    ----------
    loadings : callable or None
        Takes ages less their mean; None if the one loading b(x) is estimated.
    has_levels : bool
        Whether each age has its own a(x).
    cohort_degree : int or None
        The cohort effects hold no polynomial of up to this degree; None for no cohort effects.
    """

    name: str
    equation: str
    loadings: Callable[[FloatArray], list[FloatArray]] | None
    has_levels: bool
    cohort_degree: int | None = None

    @property
    def cohort_order(self) -> Order:
        """A model of the cohort effects whose forecasts a linear trend in them cannot change.

        Where a quadratic is taken out as well, they are left to wander about zero.
        """
        return (1, 0, 0) if self.cohort_degree == 2 else (1, 1, 0)

    def constraints(self) -> str:
        found = ["b sums to 1"] if self.loadings is None else []
        if self.has_levels:
            found.append("each period index sums to 0")
        if self.cohort_degree is not None:
            trends = ["", ", with no linear trend", ", with no linear or quadratic trend"]
            found.append(f"g sums to 0 over the cohorts fitted{trends[self.cohort_degree]}")
        return "; ".join(found) or "none is needed"


_CBD = "k1(t) + u k2(t)"
STRUCTURES = {
    "lee-carter": Structure("Lee-Carter", "a(x) + b(x) k(t)", None, True),
    "renshaw-haberman": Structure("Renshaw-Haberman", "a(x) + b(x) k(t) + g(t - x)", None, True, 0),
    "apc": Structure("APC", "a(x) + k(t) + g(t - x)", _level, True, 1),
    "cbd": Structure("CBD", _CBD, _line, False),
    "m6": Structure("M6", f"{_CBD} + g(t - x)", _line, False, 1),
    "m7": Structure("M7", f"{_CBD} + (u^2 - mean u^2) k3(t) + g(t - x)", _parabola, False, 2),
    "plat": Structure(
        "Plat", "a(x) + k1(t) - u k2(t) + max(-u, 0) k3(t) + g(t - x)", _hinge, True, 2
    ),
}
