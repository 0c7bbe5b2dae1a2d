"""Kremer's nonlinear and threshold chain ladders."""

from typing import Any

from glmact.cli.methods import Group, Methods
from glmact.reserving import NonlinearChainLadder, ThresholdChainLadder, Triangle
from glmact.reserving.methods.kremer.links import LINKS


def _nonlinear(triangle: Triangle, links: list[str] | None = None, **options: Any) -> Any:
    chosen: dict[str, Any] = (
        {} if links is None else {"links": links if len(links) > 1 else links[0]}
    )
    return NonlinearChainLadder(triangle, **chosen, **options)


def _threshold(triangle: Triangle, threshold_on: str = "first", **options: Any) -> Any:
    return ThresholdChainLadder(triangle, on=threshold_on, **options)


METHODS: Methods = {
    "nonlinear": (_nonlinear, ("links", "equation", "weights")),
    "threshold": (_threshold, ("threshold_on", "intercept", "alpha", "weights")),
}


def add_arguments(group: Group) -> None:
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
