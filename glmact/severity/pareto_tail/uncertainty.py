"""The error of a fitted tail's parameters, in a form from which to draw them."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from glmact.core.types import FloatArray
from glmact.severity.losses import normal_scores
from glmact.severity.pareto_tail.gpd import GeneralisedPareto, TailLaw


class TailError(Protocol):
    """What a fitted tail knows of its own error."""

    def draw(self, count: int, rng: np.random.Generator) -> list[TailLaw]:
        """Return the tail at ``count`` draws of its parameters."""


@dataclass(frozen=True, eq=False)
class ParetoError:
    """The covariance of a generalised Pareto's log scale and shape."""

    law: GeneralisedPareto
    covariance: FloatArray

    def draw(self, count: int, rng: np.random.Generator) -> list[TailLaw]:
        law = self.law
        moves = normal_scores(count, 2, rng) @ np.linalg.cholesky(self.covariance).T
        # The variance of log(1 + shape) does not depend on the shape, so that is taken as normal.
        shapes = (1 + law.shape) * np.exp(moves[:, 1] / (1 + law.shape)) - 1
        scales = law.scale * np.exp(moves[:, 0])
        pairs = zip(scales.tolist(), shapes.tolist(), strict=True)
        return [GeneralisedPareto(law.threshold, scale, shape) for scale, shape in pairs]
