"""Unconstrained coordinates for the dispersions, in which a variance of zero is a regular point."""

from collections.abc import Callable, Sequence

import numpy as np

from glmact.core.types import FloatArray
from glmact.regression.fitting import Fit
from glmact.regression.hierarchical.modes import Dispersions, collective
from glmact.regression.hierarchical.system import Term

#: Variances are measured in sampling variances of a typical group's own estimate. The search
#: keeps them above the first of these, and an estimate below the second is zero.
_FLOOR = 1e-9
_ZERO = 1e-6


class Coordinates:
    """The dispersions that are estimated, as one vector.

    A covariance matrix is ``scale * B @ L @ L.T @ B.T``, where B removes the units of the term and
    L is the hyperbolic sine of a lower triangle of coordinates. The log of the residual dispersion
    is ``log(scale) + basis @ coordinates``, with a basis of orthogonal columns of mean square 1.
    """

    def __init__(self, data: Fit, terms: Sequence[Term], scale: float, basis: FloatArray) -> None:
        self.terms = terms
        self.scale = scale
        self.basis = basis
        self.units: dict[int, FloatArray] = {}
        self.places: dict[int, slice] = {}
        start: list[float] = []
        information: list[float] = []
        centre = collective(data, data.solution.params)
        for at, term in enumerate(terms):
            if term.given is not None:
                continue
            gram = term.matrix.T @ (data.solution.working_weights[:, None] * term.matrix)
            gram /= term.count * term.law.at(centre).unit
            self.units[at] = np.linalg.inv(np.linalg.cholesky(gram)).T
            first = np.eye(term.width)[np.tril_indices(term.width)]
            self.places[at] = slice(len(start), len(start) + len(first))
            # Start at a credibility of one half; less where that would need wild effects.
            reach = scale * term.count / float(data.solution.working_weights.sum())
            tame = 1.0 if hasattr(data.family.link, "power") else min(1.0, 0.3 / reach)
            start += list(first * np.arcsinh(np.sqrt(tame)))
            information += [4.0 * term.count * tame / (1 + tame)] * len(first)
        self.residual = slice(len(start), None)
        self.start = np.r_[start, np.zeros(basis.shape[1])]
        #: A guess at the second derivatives of minus twice the log-likelihood.
        self.information = np.r_[information, np.full(basis.shape[1], float(len(basis)))]
        self._mean_basis = basis.mean(axis=0)

    def _lower(self, at: int, point: FloatArray) -> FloatArray:
        lower = np.zeros((self.terms[at].width,) * 2)
        lower[np.tril_indices(len(lower))] = np.sinh(point[self.places[at]])
        return lower

    def _reach(self, at: int, point: FloatArray) -> FloatArray:
        scale = self.scale * np.exp(self._mean_basis @ point[self.residual])
        return np.asarray(np.sqrt(scale) * self.units[at])

    def _relative_root(self, at: int, point: FloatArray, snap: bool = False) -> FloatArray:
        vectors, values, _ = np.linalg.svd(self._lower(at, point))
        values = np.where(snap & (values**2 < _ZERO), 0.0, np.sqrt(values**2 + _FLOOR))
        return np.asarray((vectors * values) @ vectors.T)

    def roots(self, point: FloatArray, snap: bool = False) -> list[FloatArray]:
        """Return a root of each covariance matrix; ``snap`` sets negligible variances to zero."""
        return [
            self._reach(at, point) @ self._relative_root(at, point, snap)
            if term.given is None
            else matrix_root(term.given)
            for at, term in enumerate(self.terms)
        ]

    def dispersions(self, point: FloatArray, snap: bool = False) -> Dispersions:
        scales = self.scale * np.exp(self.basis @ point[self.residual])
        return Dispersions(self.roots(point, snap), scales)

    def gradient(
        self, point: FloatArray, slacks: dict[int, FloatArray], by_row: FloatArray | None
    ) -> FloatArray:
        """Return the gradient in these coordinates.

        ``slacks`` holds the derivatives with respect to each standardised covariance matrix, and
        ``by_row`` those with respect to each row's log dispersion.
        """
        gradient = np.zeros(len(point))
        if by_row is not None:
            gradient[self.residual] = by_row @ self.basis
        for at, place in self.places.items():
            inverse = np.linalg.inv(self._relative_root(at, point))
            by_lower = 2 * inverse @ slacks[at] @ inverse @ self._lower(at, point)
            gradient[place] = by_lower[np.tril_indices(len(inverse))] * np.cosh(point[place])
            gradient[self.residual] += np.trace(slacks[at]) * self._mean_basis
        return gradient

    def sampling_variances(self, point: FloatArray) -> FloatArray:
        """Return the variance of a typical group's own estimate of each effect; 0 if not needed."""
        parts = [
            np.square(self._reach(at, point)).sum(axis=1)
            if at in self.places
            else np.zeros(t.width)
            for at, t in enumerate(self.terms)
        ]
        return np.concatenate(parts)

    def variance_errors(
        self,
        point: FloatArray,
        covariance: FloatArray,
        convert: Callable[[Dispersions], Dispersions] | None = None,
    ) -> FloatArray:
        """Return the delta method's errors of the effects' variances, after any conversion."""

        def variances(where: FloatArray) -> FloatArray:
            roots = self.roots(where) if convert is None else convert(self.dispersions(where)).roots
            return np.concatenate([np.square(root).sum(axis=1) for root in roots])

        steps = 1e-5 * np.eye(len(point))
        slopes = np.reshape(
            [(variances(point + step) - variances(point - step)) / 2e-5 for step in steps],
            (len(point), len(variances(point))),
        )
        return np.asarray(np.sqrt(np.maximum(np.sum(slopes * (covariance @ slopes), axis=0), 0)))


def matrix_root(covariance: FloatArray) -> FloatArray:
    """Return the symmetric root of a positive semi-definite matrix."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T)
