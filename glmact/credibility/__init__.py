"""Distribution-free credibility and bonus-malus."""

from glmact.credibility.bonus_malus.estimator import BonusMalus
from glmact.credibility.bonus_malus.results import BonusMalusResults
from glmact.credibility.bonus_malus.rule import BonusMalusRule
from glmact.credibility.estimator import Credibility
from glmact.credibility.line_results import RegressionCredibilityResults
from glmact.credibility.results import CredibilityResults

__all__ = [
    "BonusMalus",
    "BonusMalusResults",
    "BonusMalusRule",
    "Credibility",
    "CredibilityResults",
    "RegressionCredibilityResults",
]
