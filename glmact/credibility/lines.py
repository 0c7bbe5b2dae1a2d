"""Regression credibility (Hachemeister, 1975; Bühlmann and Gisler, 1997), on stacks of risks."""

from dataclasses import dataclass, replace

import numpy as np

from glmact.core.errors import ConvergenceError
from glmact.core.matrix import indicators
from glmact.core.types import BoolArray, FloatArray, IntArray
from glmact.credibility.hierarchy import between_variance, credibility_weights

_ITERATIONS = 3_000
_LEAPS = 1_000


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


def _diagonals(matrices: FloatArray) -> FloatArray:
    return np.diagonal(matrices, axis1=1, axis2=2)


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
        width = design.shape[1]
        members = indicators(risk, int(risk.max()) + 1).T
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

    def off_centre(self) -> BoolArray:
        """Mark the risks whose own lines are over 10% noisier than at the collective barycentre."""
        gram = self.gram[self.determined]
        far = np.zeros(len(self.gram), dtype=bool)
        far[self.determined] = (_diagonals(np.linalg.inv(gram)) * _diagonals(gram)).max(
            axis=1
        ) > 1.1
        return far


@dataclass(frozen=True, eq=False)
class Lines:
    """The collective's coefficients and each risk's, with their mean squared error matrices."""

    collective: FloatArray
    collective_error: FloatArray
    between: FloatArray
    credibility: FloatArray
    coefficients: FloatArray
    errors: FloatArray


def _pool_lines(
    own: Experience, within: float, between: FloatArray, collective: FloatArray | None
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the precision of each risk's own line, and the collective's line with its error."""
    precision = np.linalg.solve(within * np.eye(len(between)) + own.gram @ between, own.gram)
    if collective is not None:
        return precision, collective, np.zeros_like(between)
    error = np.linalg.inv(precision.sum(axis=0))
    return precision, error @ np.einsum("rij,rj->i", precision, own.individual), error


def blend(
    own: Experience, within: float, between: FloatArray, collective: FloatArray | None
) -> Lines:
    """Apply the credibility matrices, inverting neither ``between`` nor a Gram matrix."""
    precision, collective, error = _pool_lines(own, within, between, collective)
    credibility = between @ precision
    rest = np.eye(len(between)) - credibility
    coefficients = collective + _times(credibility, own.individual - collective)
    return Lines(
        collective,
        error,
        between,
        credibility,
        coefficients,
        rest @ between + _sandwich(rest, error),
    )


def _floored(matrix: FloatArray, least: float) -> FloatArray:
    """Return the symmetric part of a matrix, with eigenvalues below ``least`` set to zero."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return np.asarray((vectors * np.where(values > least, values, 0)) @ vectors.T)


def _extrapolate(first: FloatArray, second: FloatArray, third: FloatArray) -> FloatArray:
    """Leap along three iterates, but never to a zero variance, from which there is no return."""
    # On square roots, so that a nearly singular matrix can turn and stay a covariance.
    values, vectors = np.linalg.eigh(np.array([first, second, third]))
    roots = vectors * np.sqrt(np.maximum(values, 0))[:, None, :] @ vectors.swapaxes(1, 2)
    step = roots[1] - roots[0]
    bend = roots[2] - 2 * roots[1] + roots[0]
    length = min(float(np.linalg.norm(step) / (np.linalg.norm(bend) or np.inf)), 1e6)
    while length > 1:
        leap = roots[0] + 2 * length * step + length**2 * bend
        if (np.linalg.eigvalsh(leap @ leap) >= values[2] / 4 - 1e-13 * values[2, -1]).all():
            return np.asarray(leap @ leap)
        length /= 2
    return third


def hachemeister_between(
    own: Experience, within: float, collective: FloatArray | None
) -> FloatArray:
    """Solve De Vylder's equation for the covariance between risks, by iteration."""
    own = replace(own, gram=own.gram[own.determined], individual=own.individual[own.determined])
    df = len(own.gram) - (collective is None)
    # Accuracy is judged against a typical risk's noise: the spread of the risks' own lines would
    # not do, since one risk of little weight can make it as large as it likes.
    noise = within / float(np.median(np.trace(own.gram, axis1=1, axis2=2)))

    def update(between: FloatArray) -> FloatArray:
        precision, centre, _ = _pool_lines(own, within, between, collective)
        deviations = own.individual - centre
        products = between @ np.einsum("rij,rj->ri", precision, deviations).T @ deviations
        return (between + _floored(products / df, 0.0)) / 2  # half steps keep the rank

    deviations = own.individual - (
        own.individual.mean(axis=0) if collective is None else collective
    )
    for leaps in (_LEAPS, 0):  # leaps can end on a cycle that small steps would have avoided
        between: FloatArray = deviations.T @ deviations / df
        for count in range(_ITERATIONS):
            once = update(between)
            twice = update(once)
            size = noise + np.trace(once)
            if np.abs(twice - once).max() <= 1e-11 * size:
                return _floored(twice, 1e-7 * noise + 1e-10 * size)
            between = update(_extrapolate(between, once, twice)) if count < leaps else twice
    raise ConvergenceError(
        "The covariance between risks does not settle, as can happen when it is nearly singular. "
        "Use barycentric='exact' or HGLM, or give between=."
    )


def barycentric_between(own: Experience, within: float, method: str, *, exact: bool) -> FloatArray:
    """Estimate each orthogonal coefficient's variance as in Bühlmann-Straub; it may be negative.

    Bühlmann and Gisler's volumes suppose that a risk has the collective's barycentre. Otherwise
    its own coefficients are noisier than they say, which the ``exact`` volumes allow for.
    """
    means = own.individual[own.determined]
    gram = own.gram[own.determined]
    volumes = 1 / _diagonals(np.linalg.inv(gram)) if exact else _diagonals(gram)
    top = np.zeros(len(means), dtype=np.intp)
    pairs = zip(means.T, volumes.T, strict=True)
    return np.array([between_variance(m, v, top, within, method) for m, v in pairs])


def blend_separately(
    own: Experience, within: float, variances: FloatArray, collective: FloatArray | None
) -> Lines:
    """Give each coefficient its own credibility weight: equation (20) of Bühlmann and Gisler.

    The errors allow for a risk's own barycentre not being the collective's. A risk with too few
    rows for a line of its own takes the credibility matrix instead.
    """
    between = np.diag(variances)
    full = own.determined
    volumes = _diagonals(own.gram[full])
    weights = np.column_stack(
        [credibility_weights(v, within, a) for v, a in zip(volumes.T, variances, strict=True)]
    )
    noise = within * np.linalg.inv(own.gram[full])
    identity = np.eye(len(variances))
    shares = np.zeros_like(weights)
    if collective is None:
        shares = np.where(variances > 0, weights, volumes)
        shares = shares / shares.sum(axis=0)
        collective = (shares * own.individual[full]).sum(axis=0)
    share = shares[:, :, None] * identity
    trusted = weights[:, :, None] * identity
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
