"""What `DynamicReserve` expects of a triangle before it has seen it."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from glmact.core.checks import check_number
from glmact.core.errors import GlmactError
from glmact.core.types import FloatArray
from glmact.reserving.methods.dynamic.cells import Benchmark

#: The volatilities of every fit, those that incurred claims add, and all that there are.
NAMES = ("level", "speed", "drift", "calendar", "noise", "power")
JOINT_NAMES = ("adequacy", "incurred_noise", "incurred_power")
EVERY_NAME = (*NAMES, *JOINT_NAMES, "departure")
#: These have a normal prior, and the others a lognormal one.
POWERS = ("power", "incurred_power")
#: The volatilities of change over time, which a triangle's own past understates.
CHANGES = ("speed", "drift", "calendar")
#: By how much it does so: the factor at which 90% ranges hold on Schedule P.
WIDENING = 2.0
_FIXED_SPREADS = {"noise": 0.8, "incurred_noise": 0.8, "power": 0.2, "incurred_power": 0.2}


def _most(name: str) -> float:
    return 1.5 if name in (*POWERS, "spread") else 10.0


@dataclass(frozen=True)
class DynamicPrior:
    """Prior medians of the volatilities in `DynamicReserve`; each triangle updates them.

    All are standard deviations of effects whose mean is zero: no direction of change is assumed.
    The defaults were learned from US Schedule P triangles of accident years 1988 to 1997; `learn`
    moves them towards your own history.

    Parameters
    ----------
    level : float
        Of the change in the log loss ratio from one year's origin to the next.
    speed : float
        Of the change in the log settlement speed from one year's origin to the next.
    drift : float
        Of the steady yearly trend in the log settlement speed.
    calendar : float
        Of the yearly change in an index that acts on all payments of a calendar period.
    noise : float
        Of a cell that holds a tenth of an average origin's claims, as a share of those claims.
    power : float
        The noise of other cells goes as their share to this power; 0.5 is Poisson-like.
    spread : float
        The standard deviation of the logarithm of each volatility but the noises and powers.
    adequacy : float
        Of the yearly change in an index that acts on all case reserves of a valuation. The
        change has heavy tails, and this is its scale.
    incurred_noise, incurred_power : float
        As ``noise`` and ``power``, for the changes in incurred claims.
    departure : float
        Of the yearly change, with age, in the ratio of a triangle's pattern to the benchmark's.
    benchmark : Benchmark, optional
        The pooled pattern of like triangles, which ``learn(..., pattern=True)`` sets.

    Examples
    --------
    >>> import glmact as ga
    >>> ga.DynamicPrior(calendar=0.04).calendar
    0.04
    """

    level: float = 0.144
    speed: float = 0.034
    drift: float = 0.020
    calendar: float = 0.144
    noise: float = 0.039
    power: float = 0.61
    spread: float = 0.5
    _: KW_ONLY
    adequacy: float = 0.087
    incurred_noise: float = 0.044
    incurred_power: float = 0.59
    departure: float = 0.2
    benchmark: Benchmark | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        for name in (*EVERY_NAME, "spread"):
            check_number(name, getattr(self, name), 1e-6, _most(name), closed=True)
        if not isinstance(self.benchmark, Benchmark | None):
            raise GlmactError("A benchmark comes from DynamicPrior.learn(..., pattern=True).")

    @classmethod
    def learn(
        cls,
        book: Any,
        *,
        incurred: Any = None,
        pattern: bool = False,
        start: "DynamicPrior | None" = None,
        widening: float = WIDENING,
        progress: bool | None = None,
    ) -> "DynamicPrior":
        """Learn a prior from your own triangles, by empirical Bayes.

        The medians maximise the triangles' marginal likelihood, with credibility to ``start``: a
        few triangles move them a little, and many a long way. Outcomes are not needed. ``speed``
        and ``drift`` stay as they are, since even hundreds of triangles cannot tell them apart.

        Parameters
        ----------
        book : Portfolio or dict of Triangle
            Any that `DynamicReserve` cannot fit are left out, with a warning.
        incurred : Portfolio or dict of Triangle, optional
            Under the same keys. Give it to learn a prior for joint fits.
        pattern : bool
            Also pool the development patterns. A triangle fitted with the prior then gets a
            credibility-weighted pattern, which runs as far as the longest of the book's.
        start : DynamicPrior, optional
            What is believed beforehand; by default, the default prior.
        widening : float
            The likeliest ``calendar`` gives ranges that are too narrow on real outcomes, so it is
            multiplied by this, as in `widened`. ``start`` is taken to include it.
        progress : bool, optional
            By default a bar appears on a terminal once the work has taken two seconds.

        Returns
        -------
        DynamicPrior

        Examples
        --------
        >>> import glmact as ga
        >>> book = {name: ga.datasets.load_triangle(name) for name in ("raa", "taylor_ashe")}
        >>> ga.DynamicPrior.learn(book).noise > ga.DynamicPrior().noise
        True
        """
        from glmact.reserving.methods.dynamic.learning import learn  # it fits with a prior

        return learn(book, incurred, pattern, check_prior(start), widening, progress)

    def widened(self, factor: float) -> "DynamicPrior":
        """Return the prior with ``speed``, ``drift`` and ``calendar`` multiplied.

        Parameters
        ----------
        factor : float

        Returns
        -------
        DynamicPrior
        """
        factor = check_number("factor", factor, 0)
        changes: dict[str, Any] = {name: factor * getattr(self, name) for name in CHANGES}
        return replace(self, **changes)

    def moments(self, names: Sequence[str] = NAMES) -> tuple[FloatArray, FloatArray]:
        """Return the normal prior of the volatilities' logarithms, and of the powers.

        Parameters
        ----------
        names : list of str
            By default ``level`` to ``power``.

        Returns
        -------
        means, standard deviations : array
        """
        values = np.array([getattr(self, name) for name in names])
        spreads = [_FIXED_SPREADS.get(name, self.spread) for name in names]
        return np.where(np.isin(names, POWERS), values, np.log(values)), np.array(spreads)


def natural(names: Sequence[str], theta: FloatArray) -> FloatArray:
    """Undo the logarithms of `DynamicPrior.moments`, along the last axis."""
    return np.where(np.isin(names, POWERS), theta, np.exp(theta))


def centred_at(prior: DynamicPrior, names: Sequence[str], theta: FloatArray) -> DynamicPrior:
    """Return the prior with some of its normal means moved, within the ranges that it allows."""
    values = np.clip(natural(names, theta), 1e-6, [_most(name) for name in names])
    return replace(prior, **dict(zip(names, values.tolist(), strict=True)))


def check_prior(prior: object) -> DynamicPrior:
    """Return an argument that must be a prior, or the default for None."""
    if prior is None:
        return DynamicPrior()
    if not isinstance(prior, DynamicPrior):
        raise GlmactError(f"The prior must be a DynamicPrior, not {prior!r}.")
    return prior
