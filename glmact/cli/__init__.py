"""The ``glmact`` command. Each module of ``commands`` adds one subcommand."""

import argparse
import importlib
import os
import sys
from collections.abc import Container, Sequence

from glmact._version import __version__

#: What each module of ``commands`` does. They are listed here so that --help imports none.
COMMANDS = {
    "credibility": "estimate credibility premiums: Bühlmann-Straub, hierarchical or regression",
    "datasets": "list the data sets that ship with glmact, or print one as CSV",
    "fit": "fit a GLM, or with random terms such as (1 | group) a hierarchical GLM",
    "graduate": "graduate deaths and exposures, test the result, and make a life table",
    "reserve": "estimate the reserve of a triangle or of many, with its error and distribution",
    "tail": "fit a generalised Pareto tail to a list of losses, and price a layer",
    "review": "run a reserve review from its TOML file, or write a starting one",
    "tariff": "find a tariff from a file of policies, and save its rating plan",
    "score": "price a file of policies with a saved rating plan",
    "project": "fit and project mortality by age and year",
    "treaty": "fit claims with deductibles and limits, and price layers",
}


def build_parser(wanted: Container[str] = COMMANDS) -> argparse.ArgumentParser:
    """Return the parser, with the options of the ``wanted`` commands."""
    parser = argparse.ArgumentParser(prog="glmact", description="Actuarial models from files.")
    parser.add_argument("--version", action="version", version=f"glmact {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, text in COMMANDS.items():
        command = subparsers.add_parser(name, help=text, description=text)
        if name in wanted:
            module = importlib.import_module(f"{__name__}.commands.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Nothing is printed until it has succeeded; bad input gives status 2."""
    words = sys.argv[1:] if argv is None else list(argv)
    arguments = build_parser(words[:1]).parse_args(words)
    from glmact.core.errors import GlmactError, held_warnings  # --help needs no numpy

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
