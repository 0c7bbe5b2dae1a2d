"""Distributions as users give them: scipy's frozen laws, or vectors of probabilities."""

from typing import Any

import numpy as np

from glmact.core.checks import vector
from glmact.core.errors import GlmactError
from glmact.core.types import FloatArray, IntArray

_SUM_TOLERANCE = 1e-8


def _advice(name: str, value: Any) -> str:
    """Say what to pass in place of something that is no distribution."""
    if callable(getattr(value, "fit", None)):
        return "Call its fit() first."
    if hasattr(value, "best"):
        return "Choose a law, such as its best."
    if hasattr(value, "predict"):
        return "For a regression, use PoissonGamma.from_fit(frequency, cost=...), and its total()."
    if name == "count":
        return "For a Poisson count, write scipy.stats.poisson(mean)."
    return "One such is scipy.stats.lognorm(1.5, scale=1000)."


def sums_by(codes: IntArray, values: FloatArray) -> FloatArray:
    """Add up the values that have each code."""
    return np.bincount(codes, values, 1).astype(float)


def parameters(frozen: Any) -> dict[str, float]:
    """Return the arguments of a frozen scipy.stats distribution by name, having checked them."""
    family = frozen.dist
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {**dict(zip(names, frozen.args, strict=False)), **frozen.kwds}
    if any(np.ndim(value) for value in given.values()):
        raise GlmactError(
            f"The {family.name} distribution has an array of parameters. Give one distribution; "
            "sum_policies and PoissonGamma take many."
        )
    found = {name: float(value) for name, value in given.items()}
    with np.errstate(all="ignore"):
        if not np.isfinite(list(found.values())).all() or np.isnan(frozen.support()[0]):
            raise GlmactError(f"{describe(family.name, found)} has parameters out of range.")
    return found


def describe(name: str, values: dict[str, float]) -> str:
    """Write a law as, say, ``poisson(mu=3)``."""
    return f"{name}({', '.join(f'{key}={value:.6g}' for key, value in values.items())})"


class _NewerLaw:
    """One of scipy's newer distribution objects, such as a ``Mixture``, under the older names."""

    def __init__(self, name: str, variable: Any) -> None:
        self.label = " ".join(str(variable).split())
        ends = variable.support()
        if np.ndim(ends[0]):
            raise GlmactError(f"{name} has an array of parameters. Give one distribution.")
        if np.isnan(ends[0]):
            raise GlmactError(f"{name}, {self.label}, has parameters out of range.")
        self.sf = variable.ccdf
        self.support = variable.support
        # These objects have both methods, so the class tells which one is meant.
        if any(kind.__name__ == "DiscreteDistribution" for kind in type(variable).__mro__):
            self.pmf = variable.pmf
        else:
            self.pdf = variable.pdf

    def __repr__(self) -> str:
        return self.label


def freeze(name: str, law: Any) -> Any:
    """Return a law with the methods of a frozen scipy.stats one; refuse a bare family."""
    if hasattr(law, "ccdf"):
        if isinstance(law, type):
            raise GlmactError(f"{name} needs its parameters: write {law.__name__}(...).")
        return _NewerLaw(name, law)
    if not hasattr(law, "freeze"):
        return law
    if law.shapes:
        raise GlmactError(f"{name} needs its parameters: write {law.name}({law.shapes}).")
    return law.freeze()


def probabilities(name: str, value: Any) -> FloatArray:
    """Return the probabilities of 0, 1, 2 and so on, which must sum to one."""
    if not hasattr(value, "__len__") or isinstance(value, str | dict):
        raise GlmactError(
            f"{name} must be a frozen scipy.stats distribution or a vector of probabilities, "
            f"not {type(value).__name__}. {_advice(name, value)}"
        )
    values = vector(name, value)
    index = getattr(value, "index", None)
    if values.max() > 1 + _SUM_TOLERANCE:
        raise GlmactError(
            f"{name} must hold probabilities, but reaches {values.max():,.6g}. For observed "
            "values, write v, n = numpy.unique(observed, return_counts=True) and pass "
            "scipy.stats.rv_discrete(values=(v, n / n.sum()))."
        )
    if hasattr(index, "to_numpy") and not np.array_equal(np.asarray(index), np.arange(len(value))):
        raise GlmactError(
            f"{name} is read by position, but its index is not 0, 1, 2 and so on. Reindex it, "
            "or pass scipy.stats.rv_discrete(values=(amounts, probabilities))."
        )
    total = values.sum()
    if abs(total - 1) > _SUM_TOLERANCE:
        raise GlmactError(
            f"The probabilities of {name} sum to {total:.10g}, not 1. Add the missing tail to "
            "the last one, divide by the sum, or pass the distribution itself."
        )
    scaled: FloatArray = values[: np.flatnonzero(values)[-1] + 1] / total
    return scaled
