import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def book():
    """Simulated policies: a U in age, a step in bonus, fleets, and a variable with no effect."""
    rng, size = np.random.default_rng(1), 3000
    data = pd.DataFrame({"age": rng.integers(18, 85, size), "bonus": rng.integers(50, 120, size)})
    data["noise"] = rng.integers(0, 40, size) / 4
    data["zone"] = rng.choice(list("abc"), size)
    data["band"] = pd.Categorical(rng.choice(list("ABCDEFGH"), size), ordered=True)
    data["fleet"] = rng.integers(0, 30, size)
    data["years"] = rng.uniform(0.5, 1.5, size)
    data["u"] = 0.8 * ((data["age"] - 50) / 30) ** 2
    linear = data["u"] + 0.4 * (data["bonus"] > 90) + 0.5 * (data["band"] > "D")
    data["claims"] = rng.poisson(data["years"] * np.exp(linear))
    data["mixed"] = rng.poisson(
        data["years"] * np.exp(data["u"]) * rng.gamma(8, 1 / 8, 30)[data.fleet]
    )
    data["cost"] = rng.gamma(2, 500 * np.exp(data["u"]))
    return data
