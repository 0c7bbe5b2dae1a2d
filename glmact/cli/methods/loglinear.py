"""Doray's log-linear reserve."""

from typing import Any

from glmact.cli.methods import Group, Methods
from glmact.reserving import LogLinearReserve, Triangle
from glmact.reserving.methods.glm.estimator import CROSS_CLASSIFIED
from glmact.reserving.methods.loglinear import PREDICTORS


def _loglinear(triangle: Triangle, formula: str = CROSS_CLASSIFIED, **options: Any) -> Any:
    return LogLinearReserve(formula, triangle, **options)


METHODS: Methods = {
    "loglinear": (_loglinear, ("formula", "predictor", "horizon", "exclude")),
}


def add_arguments(group: Group) -> None:
    add = group.add_argument
    add(
        "--predictor",
        choices=list(PREDICTORS),
        metavar="NAME",
        help=f"for loglinear: {', '.join(PREDICTORS)}",
    )
