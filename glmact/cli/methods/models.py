"""The methods of Kremer, Doray, Norberg, and Jessen, Mikosch and Samorodnitsky."""

import argparse
from collections.abc import Callable
from typing import Any

from glmact.reserving import Triangle, models
from glmact.reserving.glm import CROSS_CLASSIFIED
from glmact.reserving.models.cluster import LAWS
from glmact.reserving.models.ibnr.estimator import CASES
from glmact.reserving.models.links import LINKS
from glmact.reserving.models.loglinear import PREDICTORS


def _nonlinear(triangle: Triangle, links: list[str] | None = None, **options: Any) -> Any:
    chosen: dict[str, Any] = (
        {} if links is None else {"links": links if len(links) > 1 else links[0]}
    )
    return models.NonlinearChainLadder(triangle, **chosen, **options)


def _threshold(triangle: Triangle, threshold_on: str = "first", **options: Any) -> Any:
    return models.ThresholdChainLadder(triangle, on=threshold_on, **options)


def _loglinear(triangle: Triangle, formula: str = CROSS_CLASSIFIED, **options: Any) -> Any:
    return models.LogLinearReserve(formula, triangle, **options)


_CLUSTER = {
    "variance-ratio": "the claim numbers' variance over their mean",
    "payments-per-claim": "given with --delays",
    "payment-mean": "of one payment",
    "payment-variance": "of one payment",
    "payment-covariance": "between two payments of one claim",
}
METHODS: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    "nonlinear": (_nonlinear, ("links", "equation", "weights")),
    "threshold": (_threshold, ("threshold_on", "intercept", "alpha", "weights")),
    "credibility-ibnr": (models.CredibilityIBNR, ("case", "estimator", "sizes", "repair")),
    "loglinear": (_loglinear, ("formula", "predictor", "horizon", "exclude")),
    "poisson-cluster": (
        models.PoissonCluster,
        ("claims", *(name.replace("-", "_") for name in _CLUSTER), "delays"),
    ),
}


def add_arguments(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add(
        "--links",
        nargs="+",
        choices=list(LINKS),
        metavar="LINK",
        help=f"for nonlinear: {', '.join(LINKS)}",
    )
    add("--equation", choices=["least_squares", "totals"], help="for nonlinear")
    add("--weights", choices=["exposure"], help="for nonlinear and threshold: volumes")
    add("--threshold-on", choices=["first", "previous"], help="for threshold")
    add("--intercept", action="store_const", const=True, help="for threshold: fit lines")
    add("--alpha", type=float, help="for threshold: the level of its test (default: 0.1)")
    add(
        "--predictor",
        choices=list(PREDICTORS),
        metavar="NAME",
        help=f"for loglinear: {', '.join(PREDICTORS)}",
    )
    cases = [name for name, estimators in CASES.items() if estimators]
    add("--case", choices=cases, metavar="NAME", help=f"for credibility-ibnr: {', '.join(cases)}")
    known = ", ".join(dict.fromkeys(name for case in CASES.values() for name in case))
    add("--estimator", metavar="NAME", help=f"for credibility-ibnr, by case: {known}")
    add("--sizes", type=float, nargs="+", metavar="X", help="for credibility-ibnr: claim sizes")
    add(
        "--repair",
        action="store_const",
        const=True,
        help="for credibility-ibnr: make an indefinite covariance valid",
    )
    add("--claims", choices=LAWS, help="for poisson-cluster: the law of claim numbers")
    for name, text in _CLUSTER.items():
        add(f"--{name}", type=float, metavar="X", help=f"for poisson-cluster: {text}")
    add("--delays", type=float, nargs="+", metavar="X", help="for poisson-cluster: shares by dev")
