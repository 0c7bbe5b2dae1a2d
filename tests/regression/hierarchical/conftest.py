from pathlib import Path

import numpy as np
import pandas as pd
import pytest

REFERENCE = Path(__file__).parents[2] / "reference"


@pytest.fixture(scope="session")
def cbpp():
    herds = pd.read_csv(REFERENCE / "cbpp.csv")
    return herds.assign(healthy=herds["size"] - herds["incidence"])


@pytest.fixture(scope="session")
def sleep():
    return pd.read_csv(REFERENCE / "sleepstudy.csv")


@pytest.fixture(scope="session")
def fleets():
    """Simulated: 12 fleets in 3 regions over 5 years, with a response of each kind."""
    rng = np.random.default_rng(4)
    fleet = np.repeat(np.arange(12), 5)
    size = len(fleet)
    data = pd.DataFrame({"fleet": fleet, "region": fleet // 4, "year": np.tile(np.arange(5), 12)})
    data["x"], data["cars"] = rng.normal(size=size), rng.integers(5, 40, size).astype(float)
    risk = np.exp(rng.normal(0, 0.5, 12)[fleet] + np.array([-0.8, 0, 0.7])[fleet // 4])
    data["claims"] = rng.poisson(0.2 * data["cars"] * risk * np.exp(0.2 * data["x"]))
    data["frequency"] = data["claims"] / data["cars"]
    data["lapse"] = rng.binomial(data["cars"].astype(int), risk / (4 + risk)) / data["cars"]
    data["cost"] = rng.gamma(data["cars"] / 2, 2000 * risk / data["cars"])
    data["ratio"] = np.log(risk) + rng.normal(size=size) / np.sqrt(data["cars"])
    return data
