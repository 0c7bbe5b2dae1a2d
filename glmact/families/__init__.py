"""Distributions and links: statsmodels' own, and subclasses that also work in ``sm.GLM``."""

from statsmodels.genmod.families import (
    Binomial,
    Family,
    Gamma,
    Gaussian,
    InverseGaussian,
    NegativeBinomial,
    Poisson,
    Tweedie,
    links,
)

from glmact.families.dual import DualGamma
from glmact.families.quasi import OverdispersedPoisson, QuasiBinomial, QuasiLikelihood

__all__ = [
    "Binomial",
    "DualGamma",
    "Family",
    "Gamma",
    "Gaussian",
    "InverseGaussian",
    "NegativeBinomial",
    "OverdispersedPoisson",
    "Poisson",
    "QuasiBinomial",
    "QuasiLikelihood",
    "Tweedie",
    "links",
]
