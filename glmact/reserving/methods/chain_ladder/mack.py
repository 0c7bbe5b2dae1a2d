"""Chain-ladder kernels (Mack, 1993 and 1999).

Every function takes stacks: the last two axes are origin and development, or the last is the
development step, and any axes before them run over triangles.

The model is E[next] = factor * current and Var[next] = sigma^2 * |current|^(2 - alpha), where alpha
is 1 for volume-weighted factors, 0 for simple averages and 2 for regression through the origin.
It may differ from step to step.
"""

from dataclasses import dataclass

import numpy as np

from glmact.core.types import BoolArray, FloatArray, IntArray

Alpha = int | IntArray


def _divide(top: FloatArray, bottom: FloatArray, defined: BoolArray) -> FloatArray:
    return np.where(defined, top / np.where(defined, bottom, 1.0), np.nan)


def usable_links(cumulative: FloatArray) -> BoolArray:
    """Mark the steps at which both cumulative amounts are known."""
    known = ~np.isnan(cumulative)
    return np.asarray(known[..., :-1] & known[..., 1:])


def unreached_steps(cumulative: FloatArray) -> BoolArray:
    """Mark the last steps, if they are seen only in origins without claims and earlier ones not."""
    amounts = np.nan_to_num(cumulative) != 0
    usable = usable_links(cumulative)
    shown = (usable & (amounts[..., :-1] | amounts[..., 1:])).any(axis=-2)
    later = np.cumsum(shown[..., ::-1], axis=-1)[..., ::-1] > 0
    return np.asarray(~later & shown.any(axis=-1, keepdims=True) & usable.any(axis=-2))


@dataclass(frozen=True, eq=False)
class Links:
    """Estimates for each development step; NaN where the data give none.

    ``loadings`` holds each link's standard deviation as it enters its factor, over sigma.
    ``residuals`` are not yet divided by sigma; ``leverage`` is each link's share of its factor.
    """

    factors: FloatArray
    sigma2: FloatArray
    counts: IntArray
    loadings: FloatArray
    residuals: FloatArray
    leverage: FloatArray

    @property
    def variance_ratio(self) -> FloatArray:
        """The variance of each factor over its sigma^2; zero where there is no factor."""
        return np.asarray(np.square(np.nan_to_num(self.loadings)).sum(axis=-2))


def estimate_links(
    cumulative: FloatArray, used: BoolArray, alpha: Alpha = 1, geometric: BoolArray | None = None
) -> Links:
    """Estimate the factors and variances from the ``used`` links.

    A link that starts from zero has no ratio: it adds to a volume-weighted factor's numerator, as
    the chain ladder has always had it, and takes no part in sigma. ``geometric`` marks the steps
    whose factor is the geometric mean of their ratios.
    """
    before = np.where(used, cumulative[..., :-1], 0.0)
    after = np.where(used, cumulative[..., 1:], 0.0)
    ratio = before != 0
    base = np.where(ratio, before, 1.0)
    multiplier = np.where(np.where(alpha == 1, used, ratio), base ** (alpha - 1.0), 0.0)
    volume = (multiplier * before).sum(axis=-2, keepdims=True)
    defined = volume > 1e-12 * np.abs(multiplier * before).sum(axis=-2, keepdims=True)
    factors = _divide((multiplier * after).sum(axis=-2, keepdims=True), volume, defined)
    if geometric is not None:
        logs = np.log(np.where(after / base > 0, after / base, np.nan))
        mean_log = _divide(np.where(ratio, logs, 0.0).sum(axis=-2, keepdims=True), volume, defined)
        factors = np.where(geometric, np.exp(mean_log), factors)
    spread = np.abs(base) ** (1 - alpha / 2)
    errors = after - factors * before
    errors[np.abs(errors) <= 1e-14 * np.abs(after)] = 0.0  # equal ratios must give sigma 0 exactly
    residuals = np.where(ratio, errors / spread, np.nan)
    counts = ratio.sum(axis=-2)
    squares = np.square(np.where(ratio, residuals, 0.0)).sum(axis=-2)
    return Links(
        factors=factors[..., 0, :],
        sigma2=_divide(squares, counts - 1.0, counts > 1),
        counts=counts,
        loadings=_divide(multiplier * spread * ratio, volume, defined),
        residuals=residuals,
        leverage=_divide(multiplier * before, volume, defined),
    )


def extrapolate_mack(sigma2: FloatArray) -> FloatArray:
    """Fill each unknown sigma^2 from the two before it; with only one before, repeat that."""
    filled = sigma2.copy()
    unknown = np.isnan(sigma2).any(axis=tuple(range(sigma2.ndim - 1)))
    for step in np.flatnonzero(unknown).tolist():
        if step:
            last = filled[..., step - 1]
            earlier = filled[..., max(step - 2, 0)]
            guess = np.fmin(np.fmin(_divide(last**2, earlier, earlier > 0), earlier), last)
            filled[..., step] = np.where(np.isnan(sigma2[..., step]), guess, sigma2[..., step])
    return filled


def extrapolate_loglinear(sigma2: FloatArray) -> FloatArray:
    """Fill each unknown sigma^2 from a straight line through the logs of the positive ones."""
    known = sigma2 > 0
    step = np.arange(sigma2.shape[-1], dtype=float)
    count = known.sum(axis=-1, keepdims=True, dtype=float)

    def average(values: FloatArray) -> FloatArray:
        return _divide(np.where(known, values, 0.0).sum(axis=-1, keepdims=True), count, count > 1)

    logs = np.log(np.where(known, sigma2, 1.0))
    centred = step - average(step)
    line = average(logs) + centred * average(centred * logs) / average(centred**2)
    return np.where(np.isnan(sigma2), np.exp(line), sigma2)


def project(latest: FloatArray, ages: IntArray, factors: FloatArray) -> FloatArray:
    """Return cumulative amounts from each origin's latest onwards, with zeros before it."""
    width = factors.shape[-1] + 1
    stack = np.broadcast_shapes(latest.shape, (*factors.shape[:-1], 1))
    projected = np.empty((width, *stack))
    current = np.zeros(stack)
    for col in range(width):
        grown = current * factors[..., col - 1, None] if col else current
        current = np.where(ages == col + 1, latest, grown)
        projected[col] = current
    return np.moveaxis(projected, 0, -1)


def _unit_variance(amounts: FloatArray, alpha: Alpha) -> FloatArray:
    return np.where(amounts != 0, np.abs(amounts) ** (2 - alpha), 0.0)


def _onward(factors: FloatArray) -> FloatArray:
    """Return the product of the factors after each step."""
    ones = np.ones((*factors.shape[:-1], 1))
    return np.cumprod(np.concatenate([factors, ones], -1)[..., ::-1], -1)[..., -2::-1]


def prediction_variances(
    projected: FloatArray,
    factors: FloatArray,
    sigma2: FloatArray,
    factor_variance: FloatArray,
    alpha: Alpha = 1,
) -> tuple[FloatArray, FloatArray]:
    """Return process and parameter variances of the ultimates: by origin, then of their total."""
    onward = _onward(factors) ** 2
    start = projected[..., :-1]
    process = (_unit_variance(start, alpha) * (sigma2 * onward)[..., None, :]).sum(axis=-1)
    start = np.concatenate([start, start.sum(axis=-2, keepdims=True)], axis=-2)
    parameter = (start**2 * (factor_variance * onward)[..., None, :]).sum(axis=-1)
    return np.concatenate([process, process.sum(axis=-1, keepdims=True)], axis=-1), parameter


def one_year_variances(
    projected: FloatArray,
    revealed: FloatArray,
    influence: FloatArray,
    factors: FloatArray,
    sigma2: FloatArray,
    factor_variance: FloatArray,
    alpha: Alpha = 1,
) -> FloatArray:
    """Return the variance of the change in one triangle's ultimates: by origin, then in total.

    This is the linear approximation of Merz and Wüthrich (2008), for any set of new links. A new
    link's surprise moves its own origin by ``revealed`` (1 for a whole step), and moves the step's
    factor by ``influence``, and with it every origin that has the step still to take.
    """
    variances = np.zeros(len(projected) + 1)
    alphas = np.broadcast_to(alpha, len(factors))
    for step, onward in enumerate(_onward(factors)):
        start = projected[:, step]
        new = np.flatnonzero(revealed[:, step])
        effect = np.outer(start * (revealed[:, step] == 0), influence[new, step])
        effect[new, np.arange(len(new))] = revealed[new, step]
        effect = onward * np.vstack([effect, effect.sum(axis=0)])
        variances += effect**2 @ (sigma2[step] * _unit_variance(start[new], alphas[step]))
        variances += (effect @ start[new]) ** 2 * factor_variance[step]
    return variances


def calendar_variances(
    projected: FloatArray,
    period: IntArray,
    factors: FloatArray,
    sigma2: FloatArray,
    factor_variance: FloatArray,
    alpha: Alpha = 1,
    shares: FloatArray | None = None,
) -> tuple[FloatArray, FloatArray]:
    """Return the variances of one triangle's future increments, summed by each cell's ``period``.

    The parameter part is first-order in the factors, as Mack's is. ``shares`` spreads the last
    step, a tail, over the remaining columns of ``period``.
    """
    count = int(period.max()) + 1
    steps = len(factors)
    alphas = np.broadcast_to(alpha, steps)
    process = np.zeros(count)
    gradient = np.zeros((count, steps))
    carried = np.zeros(len(projected))
    slopes = np.zeros((len(projected), steps))
    for step, factor in enumerate(factors):
        start = projected[:, step]
        fresh = sigma2[step] * _unit_variance(start, alphas[step])
        change = (factor - 1) * slopes
        change[:, step] = start
        parts = shares if shares is not None and step == steps - 1 else np.ones(1)
        for due, share in zip(period.T[step + 1 :], parts, strict=False):
            np.add.at(process, due, share**2 * ((factor - 1) ** 2 * carried + fresh))
            np.add.at(gradient, due, share * change)
        carried = factor**2 * carried + fresh
        slopes = slopes + change
    return process, gradient**2 @ factor_variance
