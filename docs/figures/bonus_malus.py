import numpy as np
from matplotlib.figure import Figure

import glmact as ga


def bonus_malus() -> Figure:
    """A simulated portfolio."""
    rng, policy = np.random.default_rng(1), np.repeat(np.arange(3000), 4)
    power = rng.normal(size=3000)
    claims = rng.poisson((0.2 * np.exp(0.3 * power) * rng.gamma(2, 0.5, 3000))[policy])
    data = {"id": policy, "power": power[policy], "claims": claims}
    return ga.BonusMalus("claims ~ power", data, policy="id").fit().plot()
