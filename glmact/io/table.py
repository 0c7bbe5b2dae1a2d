"""Reading a file as a table."""

from os import PathLike

import pandas as pd

from glmact.core.errors import GlmactError


def read_table(source: str | PathLike[str]) -> pd.DataFrame:
    """Read a CSV file."""
    try:
        return pd.read_csv(source)
    except (OSError, ValueError) as error:
        raise GlmactError(
            f"{source} cannot be read: {getattr(error, 'strerror', error)}."
        ) from None
