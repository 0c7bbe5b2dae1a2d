"""The methods of ``glmact reserve``.

Each module here has ``add_arguments(group)``, whose options default to None, and ``METHODS``.
"""

import argparse
import importlib
import pkgutil
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

from glmact.core.errors import GlmactError
from glmact.reserving import Triangle

Group = argparse._ArgumentGroup
#: By name, a function of a triangle that returns an estimator, and the options that it takes.
Methods = dict[str, tuple[Callable[..., Any], tuple[str, ...]]]

ALIASES = {
    "mack": "chainladder",
    "chain-ladder": "chainladder",
    "odp": "glm",
    "bf": "bornhuetter-ferguson",
    "capecod": "cape-cod",
}
#: Options for reading FILE, which a method that reads a second file may take as well.
READING = ("valuation", "grain", "dev_grain", "dev_unit", "year_end", "decimal", "dayfirst")


def _modules() -> list[ModuleType]:
    found = pkgutil.iter_modules(__path__)
    return [importlib.import_module(f"{__name__}.{module.name}") for module in found]


def methods() -> Methods:
    """Return every method's builder and options, by name."""
    return {name: entry for module in _modules() for name, entry in module.METHODS.items()}


def add_method_arguments(parser: argparse.ArgumentParser) -> None:
    """Add --method and the methods' options."""
    group = parser.add_argument_group("method")
    names = sorted(methods())
    group.add_argument(
        "--method",
        choices=[*names, *ALIASES],
        metavar="NAME",
        help=f"{', '.join(names)} (default: chainladder, or glm with --formula)",
    )
    for module in _modules():
        module.add_arguments(group)


def estimator(arguments: argparse.Namespace) -> Callable[[Triangle], Any]:
    """Return the chosen method as a function of a triangle, refusing options it would ignore."""
    name = arguments.method or ("chainladder" if arguments.formula is None else "glm")
    known = methods()
    build, takes = known[ALIASES.get(name, name)]
    every = dict.fromkeys(option for _, options in known.values() for option in options)
    given = {key: value for key in every if (value := getattr(arguments, key)) is not None}
    for option in given.keys() - {*takes, *READING}:
        raise GlmactError(f"--{option.replace('_', '-')} does not apply to --method {name}.")
    return partial(build, **{key: given[key] for key in takes if key in given})
