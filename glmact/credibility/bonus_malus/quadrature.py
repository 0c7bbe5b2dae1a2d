"""The correlated model's integral: over the frequency effect only, the cost effect being normal."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from glmact.core.types import FloatArray

_NODES, _WEIGHTS = special.roots_hermitenorm(32)


@dataclass(frozen=True, eq=False)
class History:
    """By policy: claims expected and seen, how many have a cost, and their summed cost residual."""

    expected: FloatArray
    claims: FloatArray
    costed: FloatArray
    residual: FloatArray


def posterior(
    history: History, spread: float, link: float, own: float, noise: float
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return nodes and weights for each policy's standard normal S, and the log of the integral.

    The frequency effect is ``spread * S``; given S, the cost effect has mean ``link * S`` and
    variance ``own``; ``noise`` is that of a log cost. The nodes are centred on each policy's mode.
    """
    rate = history.expected * np.exp(-(spread**2) / 2)
    claims = history.claims
    variance = noise + history.costed * own
    curvature = 1 + history.costed * link**2 / variance
    pull = claims * spread + link * history.residual / variance
    with np.errstate(divide="ignore"):  # Wright's omega solves the mode's equation exactly
        omega = special.wrightomega(
            np.log(rate * spread**2 / curvature) + spread * pull / curvature
        ).real
    mode = pull / curvature - omega / (spread or 1.0)
    width = 1 / np.sqrt(curvature * (1 + omega))
    nodes = mode[:, None] + width[:, None] * _NODES
    logs = pull[:, None] * nodes - curvature[:, None] * nodes**2 / 2
    logs += np.log(_WEIGHTS) + _NODES**2 / 2 - rate[:, None] * np.exp(spread * nodes)
    top = logs.max(axis=1)
    weights = np.exp(logs - top[:, None])
    total = weights.sum(axis=1)
    return nodes, weights / total[:, None], top + np.log(total * width / np.sqrt(2 * np.pi))
