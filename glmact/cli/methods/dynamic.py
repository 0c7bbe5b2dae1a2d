"""The dynamic model."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

from glmact.cli.methods import Group, Methods
from glmact.cli.methods.tails import TAIL_OPTIONS, with_tail
from glmact.core.errors import GlmactError
from glmact.reserving import DynamicPortfolio, DynamicReserve, Portfolio
from glmact.reserving.methods.dynamic.tail import CASE


def _build(method: Callable[..., Any], paid: Any, **options: Any) -> Any:
    if options.get("tail") != CASE:
        return with_tail(method, paid, **options)
    for name in sorted(options.keys() & set(TAIL_OPTIONS[1:])):
        raise GlmactError(f"--{name.replace('_', '-')} does not apply to --tail case.")
    return method(paid, **options)


def pooled(
    book: Portfolio, incurred: Portfolio | None, arguments: argparse.Namespace
) -> DynamicPortfolio:
    """Return the estimator that --pool asks for."""
    if arguments.method != "dynamic":
        raise GlmactError("--pool needs --method dynamic.")
    by = None if arguments.pool == "all" else [name.strip() for name in arguments.pool.split(",")]
    tail = {name: value for name in TAIL_OPTIONS if (value := getattr(arguments, name)) is not None}
    model: DynamicPortfolio = _build(DynamicPortfolio, book, incurred=incurred, by=by, **tail)
    return model


METHODS: Methods = {"dynamic": (partial(_build, DynamicReserve), ("incurred", *TAIL_OPTIONS))}


def add_arguments(group: Group) -> None:
    text = (
        "with --by: pool the triangles that agree in these of its columns, or all, and estimate "
        "their correlation. The model also takes --incurred, and with it --tail case"
    )
    group.add_argument("--pool", metavar="COLUMN[,COLUMN...]|all", help=text)
