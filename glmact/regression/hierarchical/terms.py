"""From a formula's random terms to arrays, refusing those whose variance the data cannot show."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, TypeAlias

import numpy as np

from glmact.core.checks import check_number
from glmact.core.errors import GlmactError, counted, listing, suggestion
from glmact.core.frame import RandomDesign
from glmact.core.identify import independent_columns
from glmact.core.solver import mean_bounds
from glmact.core.types import BoolArray, FloatArray
from glmact.regression.fitting import Fit
from glmact.regression.hierarchical.laws import Law
from glmact.regression.hierarchical.system import Term

#: Variances that the user fixes, by term; a single term needs no name.
Variances: TypeAlias = Mapping[str, Any] | float | None


def component_name(design: RandomDesign, effect: str) -> str:
    """Name a variance component: by its grouping, and by its effect unless that is an intercept."""
    return design.term.name if effect == "Intercept" else f"{design.term.name}: {effect}"


def term_labels(designs: Sequence[RandomDesign]) -> list[str]:
    """Name each term after its first variance component."""
    names = [component_name(one, effect) for one in designs for effect in one.design.names]
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise GlmactError(
            f"Two random terms hold the effect {listing(twice)}. A term has an intercept unless "
            "told otherwise: write (1 | g) + (0 + x | g), or (1 + x | g)."
        )
    return [component_name(one, one.design.names[0]) for one in designs]


def build_terms(
    designs: Sequence[RandomDesign], law: Law, regular: BoolArray, variances: Variances
) -> list[Term]:
    """Return the terms on the ``regular`` rows."""
    labels = term_labels(designs)
    if variances is not None and not isinstance(variances, Mapping):
        if len(labels) > 1:
            raise GlmactError(f"Give variances as a dict, with keys among {listing(labels)}.")
        variances = {labels[0]: variances}
    given = dict(variances or {})
    for name in given.keys() - set(labels):
        raise GlmactError(f"variances names no random term {name!r}. {suggestion(name, labels)}")
    return [
        Term(
            label,
            design.codes[regular],
            len(design.levels),
            design.matrix[regular],
            law,
            _covariance(label, given[label], design.matrix.shape[1]) if label in given else None,
        )
        for label, design in zip(labels, designs, strict=True)
    ]


def _covariance(label: str, value: Any, width: int) -> FloatArray:
    if width == 1 and np.ndim(value) == 0:
        return np.full((1, 1), check_number(f"The variance of {label}", value, 0, closed=True))
    try:
        matrix = np.array(value, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    valid = matrix.shape == (width, width) and np.isfinite(matrix).all()
    if valid:
        sizes = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
        unit = matrix / np.outer(sizes, sizes)
        valid = np.allclose(unit, unit.T) and np.linalg.eigvalsh(unit)[0] >= -1e-10
    if not valid:
        raise GlmactError(
            f"{label} has {counted(width, 'effect')} a group, so its variance must be a symmetric, "
            f"positive semi-definite {width} by {width} matrix."
        )
    return matrix


def check_estimable(data: Fit, terms: Sequence[Term], free_scale: bool) -> None:
    """Refuse, by name, a variance that cannot be told from something else."""
    free = [term for term in terms if term.given is None]
    binary = mean_bounds(data.family)[1] == 1 and data.weights.max() <= 1
    for term in free:
        sizes = np.bincount(term.codes)
        advice = f"or fix it with fit(variances={{{term.label!r}: ...}})"
        refusal = f"The variance of {term.label} cannot be estimated"
        if np.count_nonzero(sizes) < 2:
            raise GlmactError(f"{refusal} from one group. Use GLM without the term, {advice}.")
        if not independent_columns(term.matrix.T @ term.matrix)[0].all():
            raise GlmactError(
                f"{refusal}: one of its effects is zero throughout, or is a combination of the "
                "others. Remove that effect."
            )
        if sizes.max() <= term.width and (free_scale or binary):
            rival = "binary outcome's own variation" if binary else "residual dispersion"
            scale = "" if binary else "fix the residual dispersion with fit(scale=...), "
            raise GlmactError(
                f"{refusal}: no group has more than {counted(term.width, 'observation')}, so it "
                f"cannot be told from the {rival}. Add periods, {scale}{advice}."
            )
    for one, other in combinations(free, 2):
        both = np.hstack([one.matrix, other.matrix])
        same = one.within(other) and other.within(one)
        if same and not independent_columns(both.T @ both)[0].all():
            raise GlmactError(
                f"{one.label} and {other.label} divide the rows into the same groups, so their "
                "variances cannot be told apart. Keep one of the two."
            )
