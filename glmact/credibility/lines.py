"""Regression credibility (Hachemeister, 1975; Bühlmann and Gisler, 1997), on stacks of risks."""

from dataclasses import dataclass, replace

import numpy as np

from glmact.core.errors import ConvergenceError
from glmact.core.matrix import indicators
from glmact.core.types import BoolArray, FloatArray, IntArray
from glmact.credibility.hierarchy import between_variance, credibility_weights

_ITERATIONS = 20_000


def orthogonalise(design: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Weighted Gram-Schmidt: return T, and the norms of the orthogonal columns.

    ``design @ T`` has orthonormal columns under the weights; times the norms, they are the
    original columns less their projections on the earlier ones.
    """
    upper = np.asarray(np.linalg.qr(design * np.sqrt(weights / weights.sum())[:, None], mode="r"))
    upper = upper * np.sign(upper.diagonal())[:, None]
    return np.linalg.inv(upper), upper.diagonal()


def _times(matrices: FloatArray, vectors: FloatArray) -> FloatArray:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def _sandwich(bread: FloatArray, filling: FloatArray) -> FloatArray:
    return np.asarray(bread @ filling @ bread.swapaxes(-1, -2))


@dataclass(frozen=True, eq=False)
class Experience:
    """Each risk's own regression; ``determined`` marks those with the rows for it."""

    gram: FloatArray
    individual: FloatArray
    determined: BoolArray
    squares: float
    df: int

    @classmethod
    def of(
        cls, design: FloatArray, response: FloatArray, weights: FloatArray, risk: IntArray
    ) -> "Experience":
        width, members = design.shape[1], indicators(risk, int(risk.max()) + 1).T
        weighted = design * weights[:, None]
        products = (weighted[:, :, None] * design[:, None, :]).reshape(len(design), -1)
        gram = (members @ products).reshape(-1, width, width)
        values = np.linalg.eigvalsh(gram)
        ranks = (values > 1e-11 * values[:, -1:]).sum(axis=1)
        individual = _times(
            np.linalg.pinv(gram, 1e-11, True), members @ (weighted * response[:, None])
        )
        residual = response - (design * individual[risk]).sum(axis=1)
        return cls(
            gram,
            individual,
            ranks == width,
            float(weights @ residual**2),
            len(design) - int(ranks.sum()),
        )


@dataclass(frozen=True, eq=False)
class Lines:
    """The collective's coefficients and each risk's, with their mean squared error matrices."""

    collective: FloatArray
    collective_error: FloatArray
    between: FloatArray
    credibility: FloatArray
    coefficients: FloatArray
    errors: FloatArray


def blend(
    own: Experience, within: float, between: FloatArray, collective: FloatArray | None
) -> Lines:
    """Apply the credibility matrices, inverting neither ``between`` nor a Gram matrix."""
    identity = np.eye(len(between))
    precision = np.linalg.solve(within * identity + own.gram @ between, own.gram)
    error: FloatArray = np.zeros_like(between)
    if collective is None:
        error = np.linalg.inv(precision.sum(axis=0))
        collective = error @ _times(precision, own.individual).sum(axis=0)
    credibility = between @ precision
    rest = identity - credibility
    coefficients = collective + _times(credibility, own.individual - collective)
    return Lines(
        collective,
        error,
        between,
        credibility,
        coefficients,
        rest @ between + _sandwich(rest, error),
    )


def hachemeister_between(
    own: Experience, within: float, collective: FloatArray | None
) -> FloatArray:
    """Solve De Vylder's equation for the covariance between risks, by iteration."""
    own = replace(own, gram=own.gram[own.determined], individual=own.individual[own.determined])
    df = len(own.gram) - (collective is None)
    deviations = own.individual - (
        own.individual.mean(axis=0) if collective is None else collective
    )
    between = deviations.T @ deviations / df
    size = np.trace(between)
    for _ in range(_ITERATIONS):
        lines = blend(own, within, between, collective)
        update = (
            (lines.coefficients - lines.collective).T @ (own.individual - lines.collective) / df
        )
        values, vectors = np.linalg.eigh((update + update.T) / 2)
        last, between = between, (vectors * np.where(values > 1e-12 * size, values, 0)) @ vectors.T
        if np.abs(between - last).max() <= 1e-11 * size:
            return np.asarray((vectors * np.where(values > 1e-7 * size, values, 0)) @ vectors.T)
    raise ConvergenceError(
        "The covariance between risks did not settle. Use barycentric=True, or give between=."
    )


def barycentric_between(own: Experience, within: float, method: str) -> FloatArray:
    """Estimate each orthogonal coefficient's variance as in Bühlmann-Straub; it may be negative."""
    means = own.individual[own.determined]
    volumes = np.diagonal(own.gram[own.determined], axis1=1, axis2=2)
    top = np.zeros(len(means), dtype=np.intp)
    return np.array(
        [
            between_variance(m, v, top, within, method)
            for m, v in zip(means.T, volumes.T, strict=True)
        ]
    )


def blend_separately(
    own: Experience, within: float, variances: FloatArray, collective: FloatArray | None
) -> Lines:
    """Give each coefficient its own credibility weight: equation (20) of Bühlmann and Gisler.

    The errors allow for a risk's own barycentre not being the collective's. A risk with too few
    rows for a line of its own takes the credibility matrix instead.
    """
    between, full = np.diag(variances), own.determined
    volumes = np.diagonal(own.gram[full], axis1=1, axis2=2)
    weights = np.column_stack(
        [credibility_weights(v, within, a) for v, a in zip(volumes.T, variances, strict=True)]
    )
    noise, identity = within * np.linalg.inv(own.gram[full]), np.eye(len(variances))
    shares = np.zeros_like(weights)
    if collective is None:
        shares = np.where(variances > 0, weights, volumes)
        shares = shares / shares.sum(axis=0)
        collective = (shares * own.individual[full]).sum(axis=0)
    share, trusted = shares[:, :, None] * identity, weights[:, :, None] * identity
    error = _sandwich(share, between + noise).sum(axis=0)
    lines = blend(own, within, between, collective)
    lines.credibility[full] = trusted
    rest = identity - lines.credibility
    lines.coefficients[full] = collective + weights * (own.individual[full] - collective)
    cross = rest[full] @ share @ (noise @ trusted - between @ rest[full])
    lines.errors[full] = (
        _sandwich(rest[full], between) + _sandwich(trusted, noise) + cross + cross.swapaxes(1, 2)
    )
    return replace(lines, collective_error=error, errors=lines.errors + _sandwich(rest, error))
