"""The reserving GLM."""

from typing import Any

from glmact.cli.methods import Group, Methods
from glmact.families import QuasiLikelihood
from glmact.reserving import ReserveGLM, Triangle
from glmact.reserving.methods.glm.estimator import CROSS_CLASSIFIED


def _glm(
    triangle: Triangle, formula: str = CROSS_CLASSIFIED, power: float | None = None, **options: Any
) -> ReserveGLM:
    return ReserveGLM(
        formula, triangle, None if power is None else QuasiLikelihood(power), **options
    )


METHODS: Methods = {
    "glm": (_glm, ("formula", "power", "horizon", "negative_periods", "exclude")),
}


def add_arguments(group: Group) -> None:
    add = group.add_argument
    add(
        "--formula",
        help=f"for glm and loglinear (default: {CROSS_CLASSIFIED!r}); it is run as Python",
    )
    add("--power", type=float, help="for glm: the variance power (default: 1)")
    add(
        "--horizon",
        type=int,
        metavar="DEV",
        help="for glm and loglinear: forecast up to this period",
    )
    add(
        "--negative-periods",
        choices=["error", "signed"],
        help="for glm: fit periods of negative sum",
    )
