"""Actuarial methods as formula-driven regressions, on statsmodels and patsy."""

from glmact import datasets, families, io, regression, reserving
from glmact._version import __version__
from glmact.core.errors import ConvergenceError, GlmactError, GlmactWarning, UndefinedError
from glmact.io import *
from glmact.regression import *
from glmact.reserving import *

__all__ = [
    "ConvergenceError",
    "GlmactError",
    "GlmactWarning",
    "UndefinedError",
    "__version__",
    "datasets",
    "families",
]
__all__ += io.__all__
__all__ += regression.__all__
__all__ += reserving.__all__
