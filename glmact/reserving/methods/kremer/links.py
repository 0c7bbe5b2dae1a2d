"""The link functions of Kremer (1993), and their estimation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from glmact.core.checks import check_number
from glmact.core.errors import GlmactError
from glmact.core.types import FloatArray
from glmact.reserving.methods.kremer.stepwise import Pairs


@dataclass(frozen=True, eq=False)
class LinkFunction:
    """A curve from one cumulative amount to the next, for `NonlinearChainLadder`.

    Parameters
    ----------
    name : str
    function : callable
        Takes an array of amounts, then the parameters.
    start : list of float
        The parameters' starting values.
    log_scale : bool
        Whether errors multiply, so that the logs are fitted.
    adequate : callable, optional
        Takes the parameters, and says whether the fitted curve may be selected.
    """

    name: str
    function: Callable[..., FloatArray]
    start: Sequence[float]
    log_scale: bool = False
    adequate: Callable[..., bool] | None = None

    def __post_init__(self) -> None:
        start = [check_number("start", value) for value in np.ravel(self.start)]
        object.__setattr__(self, "start", tuple(start))
        try:
            with np.errstate(all="ignore"):
                self.function(np.array([1.0, 2.0]), *start)
        except TypeError as error:
            raise GlmactError(
                f"The function of link {self.name!r} must take an array of amounts, then one "
                f"argument for each starting value: {error}"
            ) from None
        if not start:
            raise GlmactError(f"The link {self.name!r} needs a starting value for each parameter.")


@dataclass(frozen=True, eq=False)
class FittedLink:
    """A link function at its estimates."""

    link: LinkFunction
    estimates: FloatArray

    @property
    def params(self) -> dict[str, float]:
        return {f"a{at}": float(value) for at, value in enumerate(self.estimates, 1)}

    @property
    def log_scale(self) -> bool:
        return self.link.log_scale

    def value(self, before: FloatArray, first: FloatArray | None = None) -> FloatArray:
        amount = np.asarray(self.link.function(before, *self.estimates), dtype=float)
        amount = np.broadcast_to(amount, before.shape)
        return np.log(amount) if self.log_scale else amount

    def gradient(self, before: FloatArray, first: FloatArray | None = None) -> FloatArray:
        steps = np.diag(1e-5 * np.where(self.estimates != 0, np.abs(self.estimates), 1e-3))
        moved = [
            [FittedLink(self.link, self.estimates + sign * step).value(before) for sign in (1, -1)]
            for step in steps
        ]
        return np.stack([(up - down) / 2 for up, down in moved], axis=-1) / steps.diagonal()


def _proportional(x: FloatArray, factor: float) -> FloatArray:
    return factor * x


def _root(x: FloatArray, factor: float, shift: float = 0.0) -> FloatArray:
    return np.asarray(factor * np.sqrt(np.maximum(x - shift, 0)))  # a draw may fall below it


def _growth(x: FloatArray, rate: float) -> FloatArray:
    return np.asarray(np.exp(rate * x))


def _affine(x: FloatArray, slope: float, intercept: float) -> FloatArray:
    return slope * x + intercept


def _exponential(x: FloatArray, factor: float, rate: float) -> FloatArray:
    return factor * _growth(x, rate)


#: Examples 1 to 6 of Kremer (1993).
LINKS = {
    link.name: link
    for link in (
        LinkFunction("proportional", _proportional, [1]),
        LinkFunction("sqrt", _root, [1]),
        LinkFunction("exp", _growth, [0], log_scale=True),
        LinkFunction("affine", _affine, [1, 0]),
        LinkFunction("shifted_sqrt", _root, [1, 0]),
        LinkFunction("exponential", _exponential, [1, 0], log_scale=True),
    )
}
#: A shift this many times the amounts has run off: the curve is flat.
_FAR = 100.0


def regress(
    columns: list[FloatArray], target: FloatArray, volume: FloatArray, rcond: float = 1e-10
) -> FloatArray | None:
    """Return weighted least-squares coefficients, or None if the data do not determine them."""
    design = np.column_stack(columns) * np.sqrt(volume)[:, None]
    norms = np.linalg.norm(design, axis=0)
    if not (np.isfinite(design).all() and np.isfinite(target).all() and norms.all()):
        return None
    found, _, rank, _ = np.linalg.lstsq(design / norms, target * np.sqrt(volume), rcond=rcond)
    return np.asarray(found / norms) if rank == len(columns) else None


def _shifted_root(pairs: Pairs) -> FloatArray:
    """Profile the factor out, and search the log of the shift's distance below the least amount."""
    x = pairs.before
    y = pairs.after
    volume = pairs.volume

    def profile(log_gap: FloatArray) -> tuple[FloatArray, FloatArray]:
        root = np.sqrt(x - x.min() + np.exp(log_gap)[..., None])
        factor = (root * y) @ volume / (root**2 @ volume)
        return (y - factor[..., None] * root) ** 2 @ volume, factor

    grid = np.log(np.abs(x).max()) + np.linspace(-9, 9, 73)
    at = int(np.argmin(profile(grid)[0]))
    best = grid[at]
    if 0 < at < len(grid) - 1:
        bounds = grid[at - 1], grid[at + 1]
        best = optimize.minimize_scalar(
            lambda u: profile(np.asarray(u))[0],
            bounds=bounds,
            method="bounded",
            options={"xatol": 1e-9},
        ).x
    return np.array([profile(np.asarray(best))[1], x.min() - np.exp(best)])


def estimate(link: LinkFunction, pairs: Pairs, *, by_totals: bool) -> FloatArray | None:
    """Fit a link by least squares, or by matching totals: Kremer (1993), (4.2) and (4.4)."""
    x = pairs.before
    volume = pairs.volume
    ones = np.ones(len(pairs.before))
    target = np.log(pairs.after) if link.log_scale else pairs.after
    by_totals &= len(link.start) == 1
    if len(np.unique(x)) < len(link.start) or not np.isfinite(target).all():
        return None
    if link.function is _root and len(link.start) == 2:
        return _shifted_root(pairs)
    if link.function in (_affine, _exponential):
        line = regress([x, ones], target, volume)
        return line if line is None or not link.log_scale else np.array([np.exp(line[1]), line[0]])
    if link.function in (_proportional, _root, _growth):
        column = np.sqrt(x) if link.function is _root else x
        if by_totals:
            return np.array([target.sum() / column.sum()])
        return regress([column], target, volume)

    def misses(params: FloatArray) -> FloatArray:
        miss = FittedLink(link, params).value(x) - target
        return miss.sum(keepdims=True) if by_totals else miss * np.sqrt(volume)

    start = np.asarray(link.start, dtype=float)
    if not np.isfinite(misses(start)).all():
        return None
    found = optimize.least_squares(
        misses, start, "3-point", x_scale="jac", ftol=1e-14, xtol=1e-14, gtol=None, max_nfev=2000
    )
    solved = not by_totals or abs(found.fun[0]) <= 1e-8 * np.abs(target).sum()
    return np.asarray(found.x) if found.success and solved else None


def objection(fitted: FittedLink, pairs: Pairs) -> str:
    """Say why a fitted curve is inadequate, or give no text: Kremer (1993), section 6."""
    link = fitted.link
    last = fitted.estimates[-1]
    if link.function is _affine and fitted.estimates[0] <= 0:
        return "slope not positive"
    if link.function is _exponential and last <= 0:
        return "rate not positive"
    if link.function is _root and len(link.start) == 2:
        size = np.abs(pairs.before).max()
        if last < -_FAR * size:
            return "shift runs to minus infinity"
        if np.r_[pairs.before, pairs.ahead].min() - last < 1e-3 * size:
            return "an amount reaches the shift"
    return "by the user's rule" if link.adequate and not link.adequate(*fitted.estimates) else ""
