"""What the studies of mortality share: Markdown tables, chosen on the command line."""

import sys
import warnings
from collections.abc import Callable, Iterable, Sequence

import glmact as ga


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(cells)} |" for cells in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def print_chosen(*tables: Callable[[], Iterable[str]]) -> None:
    """Print what the functions named on the command line yield; by default, all of them."""
    by_name = {table.__name__: table for table in tables}
    if not set(sys.argv[1:]) <= set(by_name):
        sys.exit(f"Choose from {', '.join(by_name)}.")
    warnings.simplefilter("ignore", ga.GlmactWarning)
    for name in sys.argv[1:] or by_name:
        print(*by_name[name](), sep="\n\n", end="\n\n", flush=True)
