"""The dynamic model."""

from glmact.cli.methods import Group, Methods
from glmact.reserving import DynamicReserve

METHODS: Methods = {"dynamic": (DynamicReserve, ())}


def add_arguments(group: Group) -> None:
    """Add nothing: the model has no options on the command line."""
