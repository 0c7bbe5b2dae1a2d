import numpy as np
import pandas as pd
import pytest

import glmact as ga


@pytest.fixture(scope="session")
def danish():
    return ga.datasets.load("danish_mortality").query("40 <= age <= 98")


@pytest.fixture(scope="session")
def men(danish):
    return danish.query("sex == 'male' and year == 2012")


@pytest.fixture(scope="session")
def thin():
    """A simulated small scheme, with several ages without deaths."""
    age = np.arange(40, 100)
    exposure = 600 * np.exp(-(((age - 70) / 14) ** 2)) + 5
    deaths = np.random.default_rng(4).poisson(exposure * np.exp(-10.5 + 0.1 * age))
    return pd.DataFrame({"age": age, "deaths": deaths, "exposure": exposure})
