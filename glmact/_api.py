"""Every name at the top of the package; importing this loads all the subjects."""

from glmact import (
    aggregate,
    credibility,
    datasets,
    families,
    graduation,
    io,
    pricing,
    regression,
    reserving,
    severity,
)
from glmact._version import __version__
from glmact.core.errors import ConvergenceError, GlmactError, GlmactWarning, UndefinedError
from glmact.core.inference import ModelResults
from glmact.core.results import Result
from glmact.credibility import *
from glmact.graduation import *
from glmact.io import *
from glmact.pricing import *
from glmact.regression import *
from glmact.report import Chart, Finding, Table
from glmact.reserving import *
from glmact.severity import *

__all__ = [
    "Chart",
    "ConvergenceError",
    "Finding",
    "GlmactError",
    "GlmactWarning",
    "ModelResults",
    "Result",
    "Table",
    "UndefinedError",
    "__version__",
    "aggregate",
    "datasets",
    "families",
]
__all__ += credibility.__all__
__all__ += graduation.__all__
__all__ += io.__all__
__all__ += regression.__all__
__all__ += reserving.__all__
__all__ += severity.__all__
__all__ += pricing.__all__
