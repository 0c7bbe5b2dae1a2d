"""The ``glmact`` command. Each module of ``commands`` adds one subcommand."""

import argparse
import importlib
import os
import sys
import unicodedata
import warnings
from collections.abc import Container, Iterator, Sequence
from contextlib import suppress
from typing import Any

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


#: Control characters but tab and line ends: a terminal would obey those in a label.
_CONTROLS = {
    code: f"\\x{code:02x}" for code in (*range(32), *range(127, 160)) if code not in (9, 10, 13)
}


def printable(text: str, stream: Any) -> str:
    """Return text with escapes for the characters that a stream lacks or a terminal would obey."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    if stream is not None and stream.isatty():
        text = text.translate(_CONTROLS)
    return text.encode(encoding, "backslashreplace").decode(encoding)


class _Parser(argparse.ArgumentParser):
    """A parser whose help prints on any console, and on a full disk fails with a message."""

    def print_help(self, file: Any = None) -> None:
        text = self.format_help()
        if file is not None:
            file.write(printable(text, file))
            return
        if printable(text, sys.stdout) != text:  # Buhlmann reads better than an escape
            letters = unicodedata.normalize("NFKD", text)
            text = "".join(char for char in letters if not unicodedata.combining(char))
        if status := _print(text.rstrip("\n")):
            self.exit(status)


def build_parser(wanted: Container[str] = COMMANDS) -> argparse.ArgumentParser:
    """Return the parser, with the options of the ``wanted`` commands."""
    parser = _Parser(prog="glmact", description="Actuarial models from files.")
    parser.add_argument("--version", action="version", version=f"glmact {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, text in COMMANDS.items():
        command = subparsers.add_parser(name, help=text, description=text)
        if name in wanted:
            module = importlib.import_module(f"{__name__}.commands.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def _texts(value: object) -> Iterator[str]:
    """Yield the text of parsed arguments, of which any may name a file."""
    if isinstance(value, str | os.PathLike):
        yield os.fspath(value)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _texts(item)


def _print(text: str) -> int:
    """Print to standard output, and return the command's status."""
    try:
        print(printable(text, sys.stdout), flush=True)
    except OSError as error:
        # Python flushes again as it exits, which must not fail a second time.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):  # a reader such as head has just seen enough
            _tell(f"error: The output cannot be written: {error.strerror}.")
            return 2
    return 0


def _tell(text: str) -> None:
    with suppress(OSError):
        print(printable(f"glmact: {text}", sys.stderr), file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Nothing is printed until it has succeeded.

    Parameters
    ----------
    argv : sequence of str, optional
        By default, the process's arguments.

    Returns
    -------
    int
        The exit status: 0, or 2 for bad input or a file that cannot be written.
    """
    words = sys.argv[1:] if argv is None else list(argv)
    arguments = build_parser(words[:1]).parse_args(words)
    # Imported late, as --help needs no numpy.
    from glmact.core.errors import GlmactError, GlmactWarning
    from glmact.report.guard import protected_inputs

    texts = _texts(list(vars(arguments).values()))
    try:
        # The command is the whole process, so it collects every library's warnings.
        with warnings.catch_warnings(record=True) as caught, protected_inputs(texts):
            warnings.simplefilter("always", GlmactWarning)
            output: str = arguments.run(arguments)
    except GlmactError as error:
        _tell(f"error: {error}")
        return 2
    except OSError as error:  # such as a full disk under a library's temporary files
        where = f": {error.filename}" if error.filename else ""
        _tell(f"error: {error.strerror or error}{where}.")
        return 2
    except KeyboardInterrupt:
        return 130
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        _tell(f"note: {message}")
    return _print(output)
