"""Reading a file as a triangle."""

from os import PathLike

from glmact.core.errors import GlmactError
from glmact.io.table import read_table
from glmact.reserving import Triangle


def read_triangle(source: str | PathLike[str], *, cumulative: bool | None = None) -> Triangle:
    """Read a long triangle with columns origin, dev and one of amounts, or a wide one."""
    table = read_table(source)
    value = table.columns[-1]
    if cumulative is None and value not in ("cumulative", "incremental"):
        raise GlmactError("Say whether the amounts are --cumulative or --incremental.")
    cumulative = bool(value == "cumulative") if cumulative is None else cumulative
    if "dev" in table and table.shape[1] == 3:
        return Triangle.from_long(table, value=value, cumulative=cumulative)
    return Triangle.from_wide(table, cumulative=cumulative)
