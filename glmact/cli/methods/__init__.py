"""The methods of ``glmact reserve``.

Each module here has ``add_arguments(group)``, whose options default to None, and ``METHODS``.
It may also have ``add_common_arguments(group)``, for those that the help shows first. A method that
lists a further triangle among its options, such as ``"incurred"``, is handed it as a `Triangle`.
"""

import argparse
import importlib
import pkgutil
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

from glmact.core.errors import GlmactError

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
#: The further triangles without which a method cannot run.
_NEEDS = {
    "munich": {"incurred": "pairs two triangles, and needs the incurred one as --incurred FILE"},
    "frequency-severity": {"counts": "needs the claim counts, as --counts COLUMN or FILE"},
    "disposal-rate": {
        "reported": "needs the reported counts, as --reported COLUMN or FILE",
        "closed": "needs the closed counts, as --closed COLUMN or FILE",
    },
}
#: The modules whose options the help shows before the others'.
_FIRST = ("chain_ladder", "tails", "priors", "clark", "counts", "glm")


def _modules() -> list[ModuleType]:
    names = [module.name for module in pkgutil.iter_modules(__path__)]
    return [
        importlib.import_module(f"{__name__}.{name}") for name in dict.fromkeys([*_FIRST, *names])
    ]


def methods() -> Methods:
    """Return every method's builder and options, by name."""
    return {name: entry for module in _modules() for name, entry in module.METHODS.items()}


def add_common_arguments(group: Group) -> None:
    """Add --method, and the methods' options that most runs need."""
    names = sorted(methods())
    group.add_argument(
        "--method",
        choices=[*names, *ALIASES],
        metavar="NAME",
        help=f"{', '.join(names)} (default: chainladder, or glm with --formula)",
    )
    for module in _modules():
        if hasattr(module, "add_common_arguments"):
            module.add_common_arguments(group)


def add_method_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the methods' other options, under the first line of each module's docstring."""
    for module in _modules():
        title = (module.__doc__ or "method").splitlines()[0].rstrip(".")
        module.add_arguments(parser.add_argument_group(title))


def estimator(
    arguments: argparse.Namespace, companions: list[str], spare: set[str]
) -> tuple[Callable[..., Any], list[str]]:
    """Return the chosen method as a function of a triangle, refusing options it would ignore.

    ``companions`` are the further triangles that were given, of which the ``spare`` ones have a
    use besides. Those that the method takes are returned too.
    """
    name = arguments.method or ("chainladder" if arguments.formula is None else "glm")
    known = methods()
    build, takes = known[ALIASES.get(name, name)]
    every = dict.fromkeys(option for _, options in known.values() for option in options)
    given = {key: value for key in every if (value := getattr(arguments, key)) is not None}
    for option in sorted({*given, *companions} - {*takes, *spare}):
        raise GlmactError(f"--{option.replace('_', '-')} does not apply to --method {name}.")
    for option, text in _NEEDS.get(name, {}).items():
        if option not in companions:
            raise GlmactError(f"--method {name} {text}.")
    options = {key: given[key] for key in takes if key in given and key not in companions}
    return partial(build, **options), [key for key in companions if key in takes]
