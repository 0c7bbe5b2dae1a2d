"""Integrals of a survival function over many cells at once."""

from collections.abc import Callable

import numpy as np

from glmact.core.types import FloatArray

Curve = Callable[[FloatArray], FloatArray]

#: The error allowed in each cell, as a share of its integral.
TOLERANCE = 1e-11
_CELLS = 2**17
_HALVINGS = 45


def cell_integrals(
    survival: Curve, edges: FloatArray, power: int = 1, tolerance: float = TOLERANCE
) -> FloatArray:
    """Integrate ``power x^(power - 1) survival(x)`` between neighbouring edges.

    Adaptive Simpson's rule on all cells together, so that atoms and kinks cost little.
    """
    blocks = (edges[at : at + _CELLS + 1] for at in range(0, len(edges) - 1, _CELLS))
    return np.concatenate(
        [np.zeros(0), *(_adapt(survival, block, power, tolerance) for block in blocks)]
    )


def _adapt(survival: Curve, edges: FloatArray, power: int, tolerance: float) -> FloatArray:
    def curve(x: FloatArray) -> FloatArray:
        return survival(x) if power == 1 else power * x ** (power - 1) * survival(x)

    start = edges[:-1]
    width = np.diff(edges)
    owner = np.arange(len(edges) - 1)
    left = curve(start)
    middle = curve(start + width / 2)
    # Just inside the cell, or an atom on its edge would be chased through every halving.
    right = curve(np.maximum(edges[1:] * (1 - 1e-14), start))
    # The second term is the rounding error of a survival function computed as 1 - cdf.
    allowed = width * (tolerance * np.maximum(left, middle) + 2e-15 * edges[1:] ** (power - 1))
    total = np.zeros(len(start))
    for halving in range(_HALVINGS):
        first = curve(start + width / 4)
        third = curve(start + 3 * width / 4)
        coarse = width / 6 * (left + 4 * middle + right)
        fine = width / 12 * (left + 4 * first + 2 * middle + 4 * third + right)
        again = np.abs(fine - coarse) > allowed[owner]
        if halving == _HALVINGS - 1 or len(owner) > 8 * _CELLS:
            again[:] = False
        total += np.bincount(owner, np.where(again, 0, fine + (fine - coarse) / 15), len(total))
        if not again.any():
            break
        half = width[again] / 2
        start = np.concatenate([start[again], start[again] + half])
        width = np.tile(half, 2)
        owner = np.tile(owner[again], 2)
        left, middle, right = (
            np.concatenate([low[again], high[again]])
            for low, high in ((left, middle), (first, third), (middle, right))
        )
    return total
