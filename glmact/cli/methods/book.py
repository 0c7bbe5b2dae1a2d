"""The dynamic model."""

import argparse
from collections.abc import Callable
from typing import Any

from glmact.reserving.book import DynamicReserve

METHODS: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {"dynamic": (DynamicReserve, ())}


def add_arguments(group: argparse._ArgumentGroup) -> None:
    """Add nothing: the model has no options on the command line."""
