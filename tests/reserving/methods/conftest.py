import pandas as pd
import pytest

import glmact as ga


@pytest.fixture(scope="session")
def friedland(reference):
    """The chainladder package's figures on Friedland's examples."""
    return reference("friedland")


@pytest.fixture(scope="session")
def example(friedland):
    """Load one of Friedland's triangles, by its book and its column."""

    def load(book, value):
        table = pd.DataFrame(friedland[f"data/{book}"], dtype=float)
        premium = "premium" if "premium" in table else None
        return ga.Triangle.from_long(
            table, calendar="calendar", value=value, cumulative=True, exposure=premium
        )

    return load
