"""A term that a tariff might take, and its trial on data that it has not seen."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from math import prod

import numpy as np

from glmact.core.types import FloatArray
from glmact.pricing.tariff.experience import Experience, cell_codes
from glmact.pricing.tariff.variables import Variable


class Candidate(ABC):
    """A term in some variables, worked on their bins.

    Its methods take ``sums``: each cell's actual and expected claims, over the scale.
    """

    kind: str

    def __init__(self, variables: Sequence[Variable]) -> None:
        self.variables = tuple(variables)
        self.bins = [variable.bins(len(variables)) for variable in variables]
        self.cell_count = prod(bins.count for bins in self.bins)

    @property
    def role(self) -> str:
        """What the term is to the tariff."""
        return "interaction" if len(self.variables) > 1 else "main effect"

    @property
    @abstractmethod
    def name(self) -> str:
        """The term without its options, as a result names it."""

    @property
    @abstractmethod
    def code(self) -> str:
        """The term as a formula writes it."""

    @property
    @abstractmethod
    def size(self) -> int:
        """About how many coefficients it has, once adopted."""

    @abstractmethod
    def learn(self, sums: FloatArray, power: float) -> FloatArray:
        """Return each cell's log relativity, with every choice made from these sums alone."""

    @abstractmethod
    def adopt(self, sums: FloatArray) -> bool:
        """Fix the term's form from all the data; return whether that changed it."""

    def adjust(self, sums: FloatArray, power: float) -> FloatArray:
        """Do as `learn`, in the form that was adopted."""
        return self.learn(sums, power)

    def trial(self, experience: Experience) -> tuple[float, float]:
        """Return the fall in deviance, and its error, when each fold learns from the others."""
        tally = experience.tally(cell_codes(self.bins), self.cell_count)
        others = (
            np.maximum(tally.sums.sum(axis=1, keepdims=True) - tally.sums, 0) / experience.scale
        )
        effects = [self.learn(sums, experience.power) for sums in others.swapaxes(0, 1)]
        return tally.judge(np.array(effects))

    def sums(self, experience: Experience) -> FloatArray:
        """Return the sums of all the folds."""
        return experience.sums(cell_codes(self.bins), self.cell_count) / experience.scale

    def absorb(self, experience: Experience) -> None:
        """Take out of the experience what this term can explain."""
        codes = cell_codes(self.bins)
        sums = experience.sums(codes, self.cell_count) / experience.scale
        experience.apply(codes, self.adjust(sums, experience.power))
