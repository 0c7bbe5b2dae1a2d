"""Every name at the top of the package; importing this loads all the subjects."""

from glmact import (
    aggregate,
    credibility,
    datasets,
    families,
    graduation,
    io,
    regression,
    reserving,
    severity,
)
from glmact._version import __version__
from glmact.core.errors import ConvergenceError, GlmactError, GlmactWarning, UndefinedError
from glmact.credibility import *
from glmact.graduation import *
from glmact.io import *
from glmact.regression import *
from glmact.reserving import *
from glmact.severity import *

__all__ = [
    "ConvergenceError",
    "GlmactError",
    "GlmactWarning",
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
