"""Normal errors in log mu, and the random numbers that drive them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from glmact.core.checks import check_count
from glmact.core.progress import track
from glmact.core.types import FloatArray

#: MortalityScenarios drawn at a time. It is fixed, so that more draws only add to those of fewer.
BATCH = 250
MAX_DRAWS = 1_000_000
#: Draws of a log are capped here, so that a model that explodes gives a number and no overflow.
MOST_LOG = 50.0
#: What each kind of error is; its position chooses its stream of random numbers.
KINDS = {"trend": "the projection", "base": "the graduation's parameters"}


@dataclass(frozen=True, eq=False)
class Risk:
    """An error in some cells' log mu: ``loadings`` times independent standard normals.

    Risks with one ``source`` share their normals, the first of them if they have fewer columns.
    """

    source: object
    kind: str
    loadings: FloatArray

    def times(self, shares: FloatArray) -> "Risk":
        """Return the risk with each cell's error scaled."""
        return replace(self, loadings=self.loadings * shares[:, None])


def check_draws(draws: int, least: int = 1) -> int:
    return check_count("draws", draws, least, MAX_DRAWS)


def batches(draws: int, label: str) -> Iterator[tuple[int, slice]]:
    """Yield each batch's number and its place among the draws, showing progress."""
    for number in track(range(-(-draws // BATCH)), label):
        yield number, slice(number * BATCH, min((number + 1) * BATCH, draws))


def normals(seed: np.random.SeedSequence, batch: int, stream: int, size: int) -> FloatArray:
    """Return ``size`` standard normals for each scenario of a batch, a column for each.

    A greater size adds rows and changes none, so a longer forecast continues a shorter one.
    """
    own = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, batch, stream))
    return np.random.default_rng(own).standard_normal((size, BATCH))
