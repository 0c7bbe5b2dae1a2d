"""Expected loss, Bornhuetter-Ferguson, Benktander and Cape Cod."""

from collections.abc import Callable
from functools import partial
from typing import Any

from glmact.cli.methods import Group, Methods
from glmact.cli.methods.chain_ladder import PATTERN_OPTIONS, SELECTING, read_selections
from glmact.cli.methods.tails import TAIL_OPTIONS, with_tail
from glmact.cli.reserving import values
from glmact.core.errors import GlmactError
from glmact.reserving import (
    Benktander,
    BornhuetterFerguson,
    CapeCod,
    ChainLadder,
    ExpectedLoss,
    Pattern,
    Triangle,
    on_level_factors,
)

LEVEL_OPTIONS = ("trend", "on_level", "rate_changes", "policy_term")
_PATTERN = (*PATTERN_OPTIONS, *SELECTING, *LEVEL_OPTIONS, *TAIL_OPTIONS[:-1])
_PRIOR = ("loss_ratio", "prior", "prior_cv", "prior_correlation", *_PATTERN)


def read_levels(triangle: Triangle, options: dict[str, Any]) -> dict[str, Any]:
    """Return a method's options with on-level factors in place of any rate changes."""
    options = dict(options)
    term = options.pop("policy_term", None)
    if "rate_changes" in options:
        if "on_level" in options:
            raise GlmactError("Give --on-level or --rate-changes, not both.")
        changes = options.pop("rate_changes")
        options["on_level"] = on_level_factors(triangle, changes, term=12 if term is None else term)
    elif term is not None:
        raise GlmactError("--policy-term needs --rate-changes.")
    return options


def _with_pattern(method: Callable[..., Any], triangle: Triangle, **options: Any) -> Any:
    options = read_levels(triangle, read_selections(options))
    if chosen := {key: options.pop(key) for key in SELECTING if key in options}:
        pattern = options.get("pattern")
        if pattern == "additive":
            option = next(iter(chosen)).replace("_", "-")
            raise GlmactError(f"--{option} does not apply to --pattern additive.")
        chosen |= {key: options.pop(key) for key in TAIL_OPTIONS if key in options}
        given = pattern if isinstance(pattern, Pattern) else None
        options["pattern"] = with_tail(ChainLadder, triangle, pattern=given, **chosen)
    return with_tail(method, triangle, **options)


METHODS: Methods = {
    "expected-loss": (partial(_with_pattern, ExpectedLoss), _PRIOR),
    "bornhuetter-ferguson": (partial(_with_pattern, BornhuetterFerguson), _PRIOR),
    "benktander": (partial(_with_pattern, Benktander), ("iterations", *_PRIOR)),
    "cape-cod": (partial(_with_pattern, CapeCod), ("decay", *_PATTERN)),
}


def _add_by_origin(group: Group, flag: str, text: str, metavar: str = "BY_ORIGIN") -> None:
    group.add_argument(flag, type=values.numbers, action=values.Merge, metavar=metavar, help=text)


def add_common_arguments(group: Group) -> None:
    _add_by_origin(group, "--loss-ratio", "for methods with priors: expected, times --exposure")


def add_arguments(group: Group) -> None:
    add = group.add_argument
    _add_by_origin(group, "--prior", "expected ultimates, in place of --loss-ratio")
    add("--prior-cv", type=float, metavar="X", help="their relative error (default: estimated)")
    add("--prior-correlation", type=float, metavar="X", help="between origins (default: 0)")
    text = "of claims: a yearly rate such as 0.03, or by origin the factors to the current level"
    _add_by_origin(group, "--trend", text, "RATE")
    _add_by_origin(group, "--on-level", "the factors that bring premium to current rates")
    _add_by_origin(group, "--rate-changes", "or the changes: 2021-07-01=0.05,...", "DATE=X,...")
    add("--policy-term", type=float, metavar="MONTHS", help="for those changes (default: 12)")
    add("--iterations", type=int, metavar="N", help="for benktander (default: 2)")
    add("--decay", type=float, metavar="X", help="for cape-cod: from 0 to 1 (default: 1)")
