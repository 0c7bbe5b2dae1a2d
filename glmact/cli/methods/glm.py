"""The reserving GLM."""

from functools import partial
from typing import Any

from glmact.cli.methods import Group, Methods
from glmact.cli.reserving import values
from glmact.cli.reserving.views import Fitting
from glmact.families import QuasiLikelihood
from glmact.reserving import ReserveGLM, Triangle
from glmact.reserving.methods.glm.estimator import CROSS_CLASSIFIED


def _glm(
    triangle: Triangle,
    formula: str = CROSS_CLASSIFIED,
    power: float | None = None,
    variances: Any = None,
    **options: Any,
) -> Any:
    family = None if power is None else QuasiLikelihood(power)
    model = ReserveGLM(formula, triangle, family, **options)
    return (
        model if variances is None else Fitting(triangle, partial(model.fit, variances=variances))
    )


METHODS: Methods = {
    "glm": (
        _glm,
        (
            "formula",
            "power",
            "horizon",
            "negative_periods",
            "exclude",
            "exclude_calendar",
            "variances",
        ),
    ),
}


def add_arguments(group: Group) -> None:
    add = group.add_argument
    add(
        "--formula",
        help=f"for glm and loglinear (default: {CROSS_CLASSIFIED!r}); it is run as Python",
    )
    add(
        "--variances",
        type=values.numbers,
        action=values.Merge,
        metavar="TERM=X,...",
        help="for glm: fix the variances of random terms, such as calendar=0.01",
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
