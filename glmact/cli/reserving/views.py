"""What is done with a reserve once it is fitted: earning, discounting, and the one-year view."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from glmact.cli.methods import Group
from glmact.cli.reserving import values
from glmact.core.errors import GlmactError
from glmact.reserving import ReserveResult, Triangle

#: Each option of the cash flows, with its name in ``cash_flows``.
_CASH_FLOWS = {
    "discount": "discount",
    "inflation": "inflation",
    "timing": "timing",
    "risk_level": "level",
    "risk_measure": "measure",
}


def add_common_arguments(group: Group) -> None:
    add = group.add_argument
    add(
        "--discount",
        type=values.by_term,
        action=values.Merge,
        metavar="RATES",
        help="a yearly rate such as 0.03; spot rates for 1, 2, ... years; or TERM=RATE,...",
    )
    add("--one-year", action="store_true", help="add the error over the next twelve months")
    add("--earned", action="store_true", help="leave out claims that have yet to occur")
    add("--simulations", type=int, metavar="N", help="simulate N outcomes")
    add("--diagnostics", action="store_true", help="add paid to incurred, closure rates and such")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("cash flows and simulation").add_argument
    add(
        "--inflation",
        type=values.by_term,
        action=values.Merge,
        metavar="RATES",
        help="yearly, beyond what the past already shows; given as for --discount",
    )
    add(
        "--timing",
        type=float,
        metavar="X",
        help="when in its period a payment falls (default: 0.5)",
    )
    add("--risk-level", type=float, metavar="X", help="add a risk adjustment, such as at 0.75")
    add("--risk-measure", choices=["quantile", "tvar"], help="of that adjustment")
    add("--earned-share", type=float, metavar="X", help="of the latest origin (default: by time)")
    add("--simulation-method", choices=["bootstrap", "parametric"], help="for parameter error")
    add("--seed", type=int, default=0, help="of every simulation (default: 0)")


@dataclass(frozen=True)
class Fitting:
    """An estimator, with something else in place of its plain ``fit``."""

    triangle: Triangle
    fit: Callable[[], ReserveResult]


def adjusted(model: Any, arguments: argparse.Namespace, paid: Triangle | None) -> Any:
    """Return an estimator whose result is of unpaid claims, and is earned, if those are asked."""
    is_earned = arguments.earned or arguments.earned_share is not None
    if paid is None and not is_earned:
        return model

    def fit() -> ReserveResult:
        result: ReserveResult = model.fit()
        if paid is not None:
            result = result.unpaid(paid)
        return result.earned(arguments.earned_share) if is_earned else result

    return Fitting(model.triangle, fit)


def _simulation_options(arguments: argparse.Namespace) -> dict[str, Any]:
    options = {"seed": arguments.seed}
    if arguments.simulations:
        options["draws"] = arguments.simulations
    if arguments.simulation_method:
        if arguments.by:
            raise GlmactError("--simulation-method is for one triangle, and not for --by.")
        options["method"] = arguments.simulation_method
    return options


def requested(arguments: argparse.Namespace) -> dict[str, dict[str, Any]]:
    """Return the views that are asked for, by the name of their method, with its arguments."""
    given = {name: getattr(arguments, option) for option, name in _CASH_FLOWS.items()}
    flows = {name: value for name, value in given.items() if value is not None}
    simulating = _simulation_options(arguments)
    found = {"cash_flows": flows | simulating} if flows else {}
    if arguments.one_year:
        found["one_year"] = simulating
    return found
