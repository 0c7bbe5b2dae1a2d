"""Actuarial methods as formula-driven regressions, on statsmodels and patsy."""

import importlib
import sys
from typing import TYPE_CHECKING

from glmact._moved import MovedModules
from glmact._version import __version__ as __version__

sys.meta_path.insert(0, MovedModules())

if TYPE_CHECKING:
    from glmact import credibility as credibility
    from glmact import graduation as graduation
    from glmact import io as io
    from glmact import pricing as pricing
    from glmact import regression as regression
    from glmact import report as report
    from glmact import reserving as reserving
    from glmact import severity as severity
    from glmact._api import *
else:
    # Nothing heavy is imported until it is used, so that the command line starts at once.

    def __getattr__(name):
        from importlib.util import find_spec

        if name.isidentifier() and not name.startswith("__") and find_spec(f"glmact.{name}"):
            return importlib.import_module(f"glmact.{name}")
        if name == "__all__" or not name.startswith("_"):
            api = importlib.import_module("glmact._api")
            globals().update({key: getattr(api, key) for key in ["__all__", *api.__all__]})
        if name not in globals():
            raise AttributeError(f"module 'glmact' has no attribute {name!r}")
        return globals()[name]

    def __dir__():
        imported = {"MovedModules", "TYPE_CHECKING", "importlib", "sys"}
        return sorted({*__getattr__("__all__"), *globals()} - imported)
