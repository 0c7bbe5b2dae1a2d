"""Future amounts as means and loadings on independent shocks, which any sum of them inherits."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from glmact.core.types import FloatArray


@dataclass(frozen=True, eq=False)
class Forecast:
    """Amounts that are ``mean + common @ shocks + noise @ other shocks``, all of variance one.

    ``common`` carries what is not known of the effects, and the sparse ``noise`` the process.
    """

    mean: FloatArray
    common: FloatArray
    noise: Any

    def __getitem__(self, rows: Any) -> "Forecast":
        return Forecast(self.mean[rows], self.common[rows], self.noise[rows])

    def stacked(self, other: "Forecast") -> "Forecast":
        """Return these amounts and then others, whose shocks are these and perhaps some more."""
        common = np.pad(self.common, [(0, 0), (0, other.common.shape[1] - self.common.shape[1])])
        noise = self.noise.copy()
        noise.resize(len(self.mean), other.noise.shape[1])
        return Forecast(
            np.r_[self.mean, other.mean],
            np.vstack([common, other.common]),
            sparse.csr_array(sparse.vstack([noise, other.noise])),
        )

    def combine(self, weights: Any) -> "Forecast":
        """Return a weighted sum of the amounts for each row of a matrix."""
        weights = sparse.csr_array(weights)
        return Forecast(weights @ self.mean, weights @ self.common, weights @ self.noise)

    @property
    def process(self) -> FloatArray:
        """Each amount's variance from noise."""
        return np.asarray(self.noise.multiply(self.noise).sum(axis=1)).ravel()

    @property
    def parameter(self) -> FloatArray:
        """The rest of each amount's variance."""
        return np.asarray(np.square(self.common).sum(axis=1))

    @property
    def errors(self) -> FloatArray:
        return np.asarray(np.sqrt(self.process + self.parameter))

    def covariance(self, other: "Forecast") -> FloatArray:
        """Return the covariances with amounts whose shocks are these, or the first of these."""
        common = self.common[:, : other.common.shape[1]] @ other.common.T
        noise = self.noise[:, : other.noise.shape[1]] @ other.noise.T
        return np.asarray(common + noise.toarray())

    def revised(self, news: "Forecast") -> "Forecast":
        """Return what will be expected of these amounts once ``news`` is known."""
        loadings = self.covariance(news) @ whitening(news.covariance(news))
        return Forecast(self.mean, loadings, sparse.csr_array((len(self.mean), 1)))

    def normal_errors(self, rng: np.random.Generator, size: int) -> FloatArray:
        """Draw rows of normal errors with the amounts' covariance."""
        common = rng.standard_normal((size, self.common.shape[1])) @ self.common.T
        noise = self.noise @ rng.standard_normal((self.noise.shape[1], size))
        return np.asarray(common + noise.T)


def whitening(covariance: FloatArray) -> FloatArray:
    """Return W such that ``W @ W.T`` inverts a covariance, which may be singular."""
    if not covariance.size:
        return covariance
    errors = np.sqrt(covariance.diagonal())
    errors = np.where(errors > 0, errors, np.inf)
    values, vectors = linalg.eigh(covariance / errors / errors[:, None])
    kept = values > 1e-12
    # The symmetric root is unique, so that rounding does not change the draws of a seed.
    root = vectors[:, kept] / np.sqrt(values[kept]) @ vectors[:, kept].T
    return np.asarray(root / errors[:, None])
