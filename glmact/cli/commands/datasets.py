"""``glmact datasets``."""

import argparse
import textwrap

from glmact import datasets


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", help="the data set to print")


def run(arguments: argparse.Namespace) -> str:
    if arguments.name:
        return str(datasets.load(arguments.name).to_csv(index=False, lineterminator="\n")).rstrip()
    return "\n".join(
        textwrap.fill(
            f"{row.description}. Source: {row.source}.",
            96,
            initial_indent=f"{row.Index:<19}",
            subsequent_indent=" " * 19,
        )
        for row in datasets.catalog().itertuples()
    )
