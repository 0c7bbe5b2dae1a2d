"""Clark's growth curves."""

from typing import Any

from glmact.cli.methods import Group, Methods
from glmact.cli.methods.priors import LEVEL_OPTIONS, read_levels
from glmact.reserving import Clark, Triangle
from glmact.reserving.methods.clark.growth import GROWTHS


def _clark(triangle: Triangle, **options: Any) -> Clark:
    return Clark(triangle, **read_levels(triangle, options))


METHODS: Methods = {"clark": (_clark, ("growth", "form", "max_age", *LEVEL_OPTIONS))}


def add_arguments(group: Group) -> None:
    add = group.add_argument
    add("--growth", choices=GROWTHS, help="the curve (default: loglogistic)")
    add(
        "--form", choices=["ldf", "cape-cod"], help="a level an origin (default), or one loss ratio"
    )
    add("--max-age", type=int, metavar="MONTHS", help="cut the curve off at this age")
