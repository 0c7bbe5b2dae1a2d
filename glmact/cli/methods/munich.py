"""The Munich chain ladder."""

from typing import Any

from glmact.cli.methods import READING, Group, Methods
from glmact.core.errors import GlmactError
from glmact.io import read_triangle
from glmact.reserving import MunichChainLadder, Triangle


def _munich(
    paid: Triangle,
    incurred: str | None = None,
    incurred_value: str | None = None,
    incurred_sheet: str | None = None,
    last_sigma: str = "mack",
    valuation: str | None = None,
    **reading: Any,
) -> MunichChainLadder:
    if incurred is None:
        raise GlmactError("--method munich needs the incurred triangle, as --incurred FILE.")
    try:
        second = read_triangle(
            incurred,
            cumulative=paid.is_cumulative,
            value=incurred_value,
            sheet=incurred_sheet,
            **reading,
        )
        second = second if valuation is None else second.at(valuation)
    except GlmactError as error:
        raise GlmactError(
            f"In --incurred (see --incurred-value and --incurred-sheet): {error}"
        ) from None
    return MunichChainLadder(paid, second, last_sigma=last_sigma)


METHODS: Methods = {
    "munich": (_munich, ("incurred", "incurred_value", "incurred_sheet", "last_sigma", *READING)),
}


def add_arguments(group: Group) -> None:
    add = group.add_argument
    add("--incurred", metavar="FILE", help="for munich: incurred amounts, cumulative if FILE's are")
    add("--incurred-value", metavar="COLUMN", help="their column")
    add("--incurred-sheet", metavar="NAME", help="their sheet")
