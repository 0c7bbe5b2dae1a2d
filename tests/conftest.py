import json
import os
from pathlib import Path

# Tests run in parallel, so a thread pool in each worker would only contend.
for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ["MPLBACKEND"] = "Agg"

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

TESTS = Path(__file__).parent
EXTERNAL = Path(os.environ.get("GLMACT_EXTERNAL_DATA", TESTS.parents[1] / "shared/data/external"))


@pytest.fixture(scope="session")
def reference():
    """Load values computed with R packages; reference/README.md names them."""
    return lambda name: json.loads((TESTS / "reference" / f"{name}.json").read_text("utf-8"))


@pytest.fixture(scope="session")
def external():
    """Find a data file that cannot be distributed, or skip the test."""

    def find(name):
        if not (EXTERNAL / name).exists():
            pytest.skip(f"{name} is not available")
        return EXTERNAL / name

    return find


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def cli(capsys):
    """Run the command line, and return its status, output and error output."""
    from glmact.cli import main

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def cars(external):
    """Australian motor policies, with their pure premiums."""
    import pandas as pd

    return pd.read_csv(external("australian_car.csv.gz")).eval("pure = claim_cost / exposure")
