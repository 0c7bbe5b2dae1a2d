"""Where a plan must give no price, or a price of zero, because its model does.

An aliased or infinite coefficient is a direction in which the data leave the coefficients free.
Each direction involves a few columns, and a policy that it moves has no finite estimate.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from glmact.core.factors import combine
from glmact.core.formula import Term
from glmact.core.frame import ModelFrame
from glmact.core.identify import Identification, NullSpace
from glmact.core.types import BoolArray, FloatArray
from glmact.regression.contributions import Part, columns_read, factor_values


@dataclass(frozen=True, eq=False)
class Direction:
    """One free direction: its coefficients, and the terms and columns that they involve."""

    params: FloatArray
    terms: tuple[Term, ...]
    columns: frozenset[str]
    is_aliasing: bool


def free_directions(frame: ModelFrame, found: Identification) -> list[Direction]:
    """Return the directions of the aliased columns, and then those of the limits."""
    aliasing = found.redundant.basis
    limits = np.zeros((len(aliasing), 0 if found.free is None else found.free.dimension))
    if found.free is not None:
        limits[found.redundant.keep] = found.free.basis
    if not aliasing.size and not limits.size:
        return []
    design = frame.design
    sizes = np.sqrt(frame.matrix.gram(np.ones(len(frame.data))).diagonal())
    directions = []
    for at, params in enumerate(np.hstack([aliasing, limits]).T):
        effects = np.abs(params) * np.where(sizes > 0, sizes, 1.0)
        is_used = effects > 1e-9 * effects.max()
        terms = tuple(term for term, span in design.slices.items() if is_used[span].any())
        columns = columns_read(design.expressions[code] for term in terms for code in term)
        directions.append(Direction(params, terms, frozenset(columns), at < aliasing.shape[1]))
    return directions


def _some(space: NullSpace, chosen: BoolArray) -> NullSpace:
    return NullSpace(
        space.keep, space.basis[:, chosen], space.sizes[:, chosen], space.noise[chosen]
    )


def _within(found: Identification, chosen: BoolArray) -> Identification:
    """Return the identification as some of the directions alone decide it."""
    aliasing, limits = np.split(chosen, [found.redundant.dimension])
    redundant = _some(found.redundant, aliasing)
    if found.free is None or found.cone is None or not limits.any():
        return Identification(found.limit, redundant)
    cone = np.unique(found.cone[:, limits], axis=0)
    return replace(found, redundant=redundant, free=_some(found.free, limits), cone=cone)


def limits_part(
    frame: ModelFrame, found: Identification, directions: list[Direction], columns: frozenset[str]
) -> Part:
    """Return a function of some columns: 0, minus infinity at a mean of zero, or NaN if unknown."""
    design = frame.design
    own = _within(found, np.array([item.columns <= columns for item in directions]))
    codes = [code for code, item in design.expressions.items() if set(item.columns) <= columns]

    def evaluate(table: pd.DataFrame) -> FloatArray:
        values = factor_values(design, codes, table)
        parts = [
            part for value in values.values() for part in np.reshape(value, (len(table), -1)).T
        ]
        kind, examples = combine(
            [pd.factorize(part, use_na_sentinel=False)[0] for part in parts], len(table)
        )
        size = len(examples)
        # The other factors move none of these directions, so any of their values will do.
        rows = {code: np.repeat(frame.values[code][:1], size, 0) for code in design.expressions}
        is_known = np.ones(size, dtype=bool)
        for code, value in values.items():
            value = value[examples]
            is_valid = value >= 0 if code in design.levels else ~np.isnan(value).any(axis=1)
            rows[code][is_valid] = value[is_valid]
            is_known &= is_valid
        sides = np.where(is_known, own.classify(design.build(rows, size)), np.nan)
        return np.select([sides == 0, sides < 0], [0.0, -np.inf], np.nan)[kind]

    return evaluate
