import numpy as np
import pandas as pd
import pytest


def simulate(size, seed):
    """Simulate motor policies, with a column of each kind that a formula may meet."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "zone": rng.choice(list("ABCD"), size, p=[0.1, 0.2, 0.5, 0.2]),
            "fuel": pd.Categorical(rng.choice(["diesel", "petrol"], size, p=[0.3, 0.7])),
            "young": rng.random(size) < 0.2,
            "age": rng.integers(18, 81, size),
            "power": rng.integers(4, 12, size),
            "value": rng.lognormal(9.5, 0.7, size),
            "score": rng.normal(size=size),
            "fleet": rng.integers(100, 130, size),
            "years": rng.uniform(0.1, 1, size),
        }
    )
    fleets = np.random.default_rng(0).normal(0, 0.4, (2, 130))[:, data["fleet"]]
    zones = data["zone"].map({"A": 0.5, "B": 0.2, "C": 0.0, "D": -0.3}).astype(float)
    ages = 0.8 * np.exp((18 - data["age"]) / 8)
    linear = zones + ages + 0.2 * np.log(data["value"] / 1e4) + fleets[0]
    data["true_rate"] = 0.5 * np.exp(linear + (0.2 + fleets[1] / 2) * data["score"])
    data["claims"] = rng.poisson(data["true_rate"] * data["years"])
    data["cost"] = rng.gamma(2.0 * data["claims"], 400 * np.exp(0.05 * data["power"] - zones))
    return data


@pytest.fixture(scope="session")
def policies():
    return simulate(3000, 1)


@pytest.fixture(scope="session")
def others():
    """Policies that no model was fitted to."""
    return simulate(1500, 2)
