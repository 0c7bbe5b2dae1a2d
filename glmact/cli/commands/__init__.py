"""Subcommands. Each has ``HELP``, ``add_arguments(parser)`` and ``run(arguments) -> str``."""
