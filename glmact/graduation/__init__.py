"""From deaths and exposures to a tested life table."""

from glmact.graduation.adherence import graduation_tests
from glmact.graduation.parametric import MortalityLaw, MortalityLawResults
from glmact.graduation.records import exposure_by_age
from glmact.graduation.regression import Graduation, GraduationResults
from glmact.graduation.results import MortalityResults
from glmact.graduation.whittaker import Whittaker, WhittakerResults

__all__ = [
    "Graduation",
    "GraduationResults",
    "MortalityLaw",
    "MortalityLawResults",
    "MortalityResults",
    "Whittaker",
    "WhittakerResults",
    "exposure_by_age",
    "graduation_tests",
]
