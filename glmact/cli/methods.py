"""The reserving methods of ``glmact reserve``, and the options that each takes."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

from glmact.core.errors import GlmactError
from glmact.families import QuasiLikelihood
from glmact.reserving import ChainLadder, ReserveGLM, Triangle
from glmact.reserving.glm import CROSS_CLASSIFIED


def _glm(
    triangle: Triangle, formula: str = CROSS_CLASSIFIED, power: float | None = None, **options: Any
) -> ReserveGLM:
    return ReserveGLM(
        formula, triangle, None if power is None else QuasiLikelihood(power), **options
    )


#: Each method's estimator, and the options that are passed to it when given.
METHODS: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    "chainladder": (ChainLadder, ("average", "latest", "last_sigma")),
    "glm": (_glm, ("formula", "power", "horizon", "negative_periods")),
}
ALIASES = {"mack": "chainladder", "chain-ladder": "chainladder", "odp": "glm"}


def add_method_arguments(parser: argparse.ArgumentParser) -> None:
    """Add --method and the methods' options."""
    group = parser.add_argument_group("method")
    add = group.add_argument
    add(
        "--method",
        choices=[*METHODS, *ALIASES],
        metavar="NAME",
        help=f"{', '.join(METHODS)} (default: chainladder, or glm with --formula)",
    )
    add("--formula", help=f"for glm (default: {CROSS_CLASSIFIED!r}); it is run as Python")
    add("--power", type=float, help="for glm: the variance power (default: 1)")
    add(
        "--horizon", type=int, metavar="DEV", help="for glm: forecast up to this development period"
    )
    add(
        "--negative-periods",
        choices=["error", "signed"],
        help="for glm: fit periods of negative sum",
    )
    add("--average", choices=["volume", "simple", "regression"], help="for chainladder")
    add("--latest", type=int, metavar="N", help="for chainladder: use the latest N diagonals")
    add("--last-sigma", choices=["mack", "loglinear"], help="for chainladder")


def estimator(arguments: argparse.Namespace) -> Callable[[Triangle], Any]:
    """Return the chosen method as a function of a triangle, refusing options it would ignore."""
    name = arguments.method or ("glm" if arguments.formula is not None else "chainladder")
    build, takes = METHODS[ALIASES.get(name, name)]
    every = dict.fromkeys(option for _, options in METHODS.values() for option in options)
    given = {key: value for key in every if (value := getattr(arguments, key)) is not None}
    for option in given.keys() - set(takes):
        raise GlmactError(f"--{option.replace('_', '-')} does not apply to --method {name}.")
    return partial(build, **given)
