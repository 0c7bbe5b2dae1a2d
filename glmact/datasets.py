"""Published data sets, shipped with the package; `catalog` gives the source of each."""

from pathlib import Path

import pandas as pd

from glmact.core.checks import check_choice
from glmact.core.errors import GlmactError, suggestion
from glmact.reserving.triangle import Triangle

__all__ = ["catalog", "load", "load_triangle", "path"]

# A wheel carries the folder inside the package; a checkout has it at the top.
_INSTALLED = Path(__file__).parent / "_datasets"
_FOLDER = _INSTALLED if _INSTALLED.is_dir() else Path(__file__).parent.parent / "datasets"


def catalog() -> pd.DataFrame:
    """Return each data set's kind, description and source, by name."""
    return pd.read_csv(_FOLDER / "catalog.csv", index_col="name")


def path(name: str) -> Path:
    """Return the file of a data set.

    Parameters
    ----------
    name : str
        One of those in `catalog`.

    Returns
    -------
    Path
    """
    names = list(catalog().index)
    if name not in names:
        raise GlmactError(f"There is no data set {name!r}. {suggestion(name, names)}")
    return next(_FOLDER.glob(f"{name}.csv*"))


def load(name: str) -> pd.DataFrame:
    """Return a data set as a table.

    Parameters
    ----------
    name : str
        One of those in `catalog`.

    Returns
    -------
    DataFrame
    """
    table = pd.read_csv(path(name))
    return table.assign(date=pd.to_datetime(table["date"])) if "date" in table else table


def load_triangle(
    name: str, *, line: str | None = None, company: int | None = None, value: str = "paid"
) -> Triangle:
    """Return a data set as a `Triangle`.

    ``schedule_p`` is returned as known at the end of 1997, with premium as its exposure.

    Parameters
    ----------
    name : str
        One of those in `catalog`.
    line : str, optional
    company : int, optional
        With ``line``, chooses a triangle of ``schedule_p``.
    value : {"paid", "incurred"}

    Returns
    -------
    Triangle
    """
    table = load(name)
    if name == "schedule_p":
        check_choice("line", line, table["line"].unique())
        table = table[table["line"] == line]
        check_choice("company", company, table["company"].unique().tolist())
        check_choice("value", value, ("paid", "incurred"))
        table = table[table["company"] == company]
        return Triangle.from_long(table, value=value, cumulative=True, exposure="premium").at(1997)
    if "dev" not in table:
        raise GlmactError(f"{name!r} is not a triangle. Use datasets.load({name!r}).")
    if (line, company, value) != (None, None, "paid"):
        raise GlmactError(f"{name!r} holds one triangle, so it takes no line, company or value.")
    value = "cumulative" if "cumulative" in table else "incremental"
    exposure = "claims" if "claims" in table else None
    return Triangle.from_long(
        table, value=value, cumulative=value == "cumulative", exposure=exposure
    )
