"""Triangles, and methods that reserve them."""

from glmact.reserving import book, models, practice
from glmact.reserving.book import *
from glmact.reserving.chain_ladder import ChainLadder
from glmact.reserving.chain_ladder_results import ChainLadderResults
from glmact.reserving.glm import ReserveGLM
from glmact.reserving.glm_random import ReserveHGLMResults
from glmact.reserving.glm_results import ReserveGLMResults
from glmact.reserving.models import *
from glmact.reserving.practice import *
from glmact.reserving.results import ReserveResult
from glmact.reserving.simulation import ReserveSimulation
from glmact.reserving.triangle import Triangle

__all__ = [
    "ChainLadder",
    "ChainLadderResults",
    "ReserveGLM",
    "ReserveGLMResults",
    "ReserveHGLMResults",
    "ReserveResult",
    "ReserveSimulation",
    "Triangle",
]
__all__ += book.__all__
__all__ += models.__all__
__all__ += practice.__all__
