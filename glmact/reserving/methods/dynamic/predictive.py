"""The moments of the future cells, averaged over the volatilities."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, special

from glmact.core.matrix import indicators
from glmact.core.progress import track
from glmact.core.types import BoolArray, FloatArray, IntArray
from glmact.reserving.methods.dynamic.cells import Cells
from glmact.reserving.methods.dynamic.design import Design, Noise
from glmact.reserving.methods.dynamic.forecast import Forecast
from glmact.reserving.methods.dynamic.posterior import (
    Approximation,
    LinearModel,
    progress_for,
    quadrature,
)

#: The source of uncertainty under which each effect is reported.
_SOURCES = {
    "pattern": "pattern",
    "departure": "pattern",
    "shrunk pattern": "pattern",
    "level": "level",
    "speed": "settlement speed",
    "drift": "settlement speed",
    "calendar": "calendar",
    "adequacy": "case reserves",
    "trust": "case reserves",
}
#: Real origins miss by more than the model allows, though their totals do not. So each has a
#: surprise of its own, of this size beside its other errors.
SURPRISE = 0.5
#: Claims are taken to fall at some age if this share of the changes from then on are falls,
#: counting back until there are so many changes.
_FALLING_SHARE = 0.4
_FEWEST_CHANGES = 12
#: A fall that is expected by this many standard errors is believed in any case.
_CLEAR_FALL = 2.0


@dataclass(frozen=True, eq=False)
class Predictive:
    """The posterior of the coefficients, and the forecast that follows from it.

    Attributes
    ----------
    points, weights : array
        The nodes of the volatilities.
    coefficients : array
        Their mean, followed by a one for the design's constant.
    root : array
        Times its transpose, it is their covariance.
    amounts : Forecast
        The future payments in row-major order, and then any case reserves of the same cells.
    sources : dict
        The variance of the total payments by source.
    rising : array of bool
        The origins whose remaining increments are not expected to be negative.
    lifts : array
        What was added to each origin's reserve to keep it from being negative.
    """

    fit: Approximation
    points: FloatArray
    weights: FloatArray
    coefficients: FloatArray
    root: FloatArray
    amounts: Forecast
    sources: dict[str, float]
    rising: BoolArray
    lifts: FloatArray

    @property
    def paid(self) -> Forecast:
        return self.amounts[: int(self.fit.design.cells.future.sum())]

    @property
    def case(self) -> Forecast:
        return self.amounts[int(self.fit.design.cells.future.sum()) :]

    def noise_variances(self, noise: Noise) -> FloatArray:
        """Return the variances of some cells' shares, averaged over the volatilities."""
        return _average_noise(noise, self.fit.model, self.points, self.weights)

    def estimate(self, rows: FloatArray) -> FloatArray:
        """Return the mean and standard error, as columns, of some combinations of coefficients."""
        return np.column_stack(
            [rows @ self.coefficients[:-1], np.linalg.norm(rows @ self.root, axis=1)]
        )


def predict(fit: Approximation) -> Predictive:
    """Integrate over the volatilities, and forecast the future cells."""
    design = fit.design
    model = fit.model
    cells = design.cells
    origin = np.nonzero(cells.future)[0]
    volume = design.volume[origin, None]
    rows = np.vstack([volume * grid[cells.future] for grid in design.expected.values()])
    total = rows[: len(origin), :-1].sum(axis=0)

    points, logs = quadrature(model, fit.mode)
    weights, means, within, parts = _integrate(model, points, logs, total, progress_for(cells))
    coefficients = np.r_[weights @ means, 1.0]
    spread = (means - coefficients[:-1]) * np.sqrt(weights[:, None])
    root = _root(within + spread.T @ spread)

    noise = design.noise([cells.future] * len(design.equations))
    variances = _average_noise(noise, model, points, weights)
    errors = np.tile(volume[:, 0], len(design.equations)) * np.sqrt(variances)
    amounts = Forecast(rows @ coefficients, rows[:, :-1] @ root, _noise_loadings(design, errors))

    sources = {"noise": float(np.square(amounts.noise[: len(origin)].sum(axis=0)).sum())}
    # In Cholesky order, each effect adds what is lost by not knowing it as well.
    for effect, part in zip(design.columns, parts, strict=True):
        sources[_SOURCES[effect]] = sources.get(_SOURCES[effect], 0.0) + part
    sources["volatilities"] = float(np.square(spread @ total).sum())
    amounts, sources["origins' surprises"] = _with_surprises(amounts, origin, len(cells.future))

    paid = amounts[: len(origin)]
    rising, mean = _without_chance_falls(cells, paid)
    lifts = np.bincount(origin, mean - paid.mean, len(rising)).astype(float)
    case = amounts.mean[len(origin) :]
    if cells.is_joint:  # a case reserve is no lower than zero, or than any that has been seen
        case = np.maximum(case, min(float(np.nanmin(cells.amounts["case"])), 0.0))
    amounts = replace(amounts, mean=np.r_[mean, case])
    return Predictive(fit, points, weights, coefficients, root, amounts, sources, rising, lifts)


def _integrate(
    model: LinearModel,
    points: FloatArray,
    logs: FloatArray,
    total: FloatArray,
    progress: bool | None,
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """Return the nodes' weights and means, their average covariance, and the total's parts."""
    logs = logs.copy()
    means = np.empty((len(points), len(total)))
    parts = np.empty_like(means)
    within = np.zeros((len(total), len(total)))
    mass = -np.inf
    for at in track(range(len(points)), "Integrating", progress):
        fit = model.given(points[at])
        root = fit.root() * fit.scales
        logs[at] += fit.log_posterior
        means[at] = fit.mean
        parts[at] = np.square(root @ total)
        # A running average, since the covariances of a large triangle are too many to keep.
        mass = np.logaddexp(mass, logs[at])
        within += np.exp(logs[at] - mass) * (root.T @ root - within)
    weights = special.softmax(logs)
    return weights, means, within, weights @ parts


def _average_noise(
    noise: Noise, model: LinearModel, points: FloatArray, weights: FloatArray
) -> FloatArray:
    return np.asarray(weights @ np.array([noise.variances(model.theta(one)) for one in points]))


def _root(covariance: FloatArray) -> FloatArray:
    errors = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / errors / errors[:, None])
    # The symmetric root is unique, so that rounding does not change the draws of a seed.
    return np.asarray(errors[:, None] * (vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T))


def _noise_loadings(design: Design, errors: FloatArray) -> sparse.csr_array:
    """Return how each future cell's noise reaches the payments and case reserves of its origin."""
    future = design.cells.future
    count = int(future.sum())
    if not design.cells.is_joint:
        return sparse.csr_array((errors, np.arange(count), np.arange(count + 1)), (count, count))
    place = np.cumsum(future).reshape(future.shape) - 1
    follows = np.tri(future.shape[1], dtype=bool)
    origin, later, dev = np.nonzero(future[:, None, :] & follows)
    target = place[origin, later]
    source = place[origin, dev]
    paid = design.paid_later[later, dev]
    left = design.carried[later, dev]
    # A chance payment comes out of the case reserve, and a chance rise in incurred goes into it.
    values = np.concatenate([(later == dev) - paid, paid, -left, left])
    rows = np.concatenate([target, target, target + count, target + count])
    columns = np.concatenate([source, source + count, source, source + count])
    return sparse.csr_array((values * errors[columns], (rows, columns)), (2 * count, 2 * count))


def _with_surprises(amounts: Forecast, origin: IntArray, count: int) -> tuple[Forecast, float]:
    """Add a shock for each origin, which its cells follow; also return their total variance."""
    reserves = amounts[: len(origin)].combine(indicators(origin, count).T)
    owner = np.resize(origin, len(amounts.mean))
    rows = np.arange(len(owner))
    loadings = SURPRISE * amounts.covariance(reserves)[rows, owner] / reserves.errors[owner]
    shocks = sparse.csr_array((loadings, (rows, owner)), (len(owner), count))
    noise = sparse.csr_array(sparse.hstack([amounts.noise, shocks]))
    return replace(amounts, noise=noise), float(np.square(SURPRISE * reserves.errors).sum())


def _falling_share(increments: FloatArray) -> FloatArray:
    """Return, for each period, the share of falls among the changes from about then on."""
    changes = np.cumsum((np.abs(increments) > 0).sum(axis=0)[::-1])[::-1]
    falls = np.cumsum((increments < 0).sum(axis=0)[::-1])[::-1]
    last = max(int((changes >= _FEWEST_CHANGES).sum()) - 1, 0)
    start = np.minimum(np.arange(len(changes)), last)
    return np.asarray(falls[start] / changes[start])


def _without_chance_falls(cells: Cells, paid: Forecast) -> tuple[BoolArray, FloatArray]:
    """Return the origins whose claims only rise, and the means with none of theirs negative.

    A late period's share rests on a cell or two, so one recovery makes it negative. Unless falls
    are common at that age, or clear, what follows is on average a small payment.
    """
    origin = np.nonzero(cells.future)[0]
    count = len(cells.future)
    to_origin = indicators(origin, count).T
    reserves = paid.combine(to_origin)
    is_common = _falling_share(cells.amounts["paid"])[cells.future.argmax(axis=1)] >= _FALLING_SHARE
    is_clear = reserves.mean < -_CLEAR_FALL * reserves.errors
    is_clear[origin[paid.mean < -_CLEAR_FALL * paid.errors]] = True
    rising = ~(is_common | is_clear)
    # An origin keeps its reserve if that is positive, and only its timing changes.
    positive = np.maximum(paid.mean, 0.0)
    sums = to_origin @ positive
    scale = np.maximum(reserves.mean, 0.0) / np.where(sums > 0, sums, np.inf)
    return rising, np.where(rising[origin], positive * scale[origin], paid.mean)
