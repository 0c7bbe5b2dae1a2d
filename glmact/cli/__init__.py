"""The ``glmact`` command. Each module of ``commands`` adds one subcommand."""

import argparse
import importlib
import os
import pkgutil
import sys
from collections.abc import Sequence

from glmact._version import __version__
from glmact.cli import commands
from glmact.core.errors import GlmactError, held_warnings


def build_parser() -> argparse.ArgumentParser:
    """Return the parser, with a subcommand for each module of ``commands``."""
    parser = argparse.ArgumentParser(prog="glmact", description="Actuarial models from files.")
    parser.add_argument("--version", action="version", version=f"glmact {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for found in pkgutil.iter_modules(commands.__path__):
        module = importlib.import_module(f"{commands.__name__}.{found.name}")
        command = subparsers.add_parser(found.name, help=module.HELP, description=module.HELP)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Nothing is printed until it has succeeded; bad input gives status 2."""
    arguments = build_parser().parse_args(argv)
    try:
        with held_warnings() as caught:
            output: str = arguments.run(arguments)
    except GlmactError as error:
        print(f"glmact: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"glmact: note: {message}", file=sys.stderr)
    encoding = sys.stdout.encoding or "utf-8"  # a Windows console may lack a label's characters
    try:
        print(output.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
