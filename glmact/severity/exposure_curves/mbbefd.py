"""The MBBEFD distributions and their exposure curves.

Bernegger (1997) lists four cases for each formula. Here each is one expression in log b and log g,
so that nothing is lost on or beside b = 1, bg = 1 or g = 1.
"""

from abc import abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import exprel

from glmact.core.checks import as_numbers, check_choice, check_count, check_number, unwrap
from glmact.core.errors import GlmactError
from glmact.core.types import FloatArray
from glmact.severity.exposure_curves.mbbefd_solve import (
    LOG_RANGE,
    blend,
    match_mean,
    match_moments,
    moment_about,
    panels,
    ramp,
)
from glmact.severity.law import LossLaw

if TYPE_CHECKING:
    from glmact.severity.exposure_curves.mbbefd_fit import MBBEFDResults

SWISS_RE = {"Y1": 1.5, "Y2": 2.0, "Y3": 3.0, "Y4": 4.0}


class ExposureLaw(LossLaw):
    """What the limited and unlimited forms share; `_odds` is cdf / sf."""

    b: float
    g: float
    _top: float
    _log_b: float
    _spare: float  # g - 1
    _name = ""

    @abstractmethod
    def mean(self) -> float:
        """Return the mean."""

    @abstractmethod
    def _curve(self, x: FloatArray) -> FloatArray: ...

    @abstractmethod
    def _edges(self) -> FloatArray: ...

    def _odds(self, x: FloatArray) -> FloatArray:
        with np.errstate(over="ignore"):
            return self._spare * ramp(-self._log_b, np.clip(x, 0, min(self._top, 1e300)))

    @property
    def a(self) -> float:
        """The first parameter of the (a, b) form; infinite where bg = 1."""
        gap = 1 - self.g * self.b
        return (self.g - 1) * self.b / gap if gap else np.inf if self.g > 1 else 0.0

    @property
    def total_loss_probability(self) -> float:
        """The mass at 1."""
        return 1 / (1 + self._spare) if self._top == 1 else 0.0

    def exposure_curve(self, x: Any) -> Any:
        """Return the share of the expected loss that lies below a deductible ``x``.

        Parameters
        ----------
        x : float or array

        Returns
        -------
        float or array
        """
        return unwrap(np.minimum(self._curve(np.minimum(as_numbers("x", x, 0), self._top)), 1.0))

    def exposure_derivative(self, x: Any) -> Any:
        """Return the slope of the exposure curve; at 1, that from the left.

        Parameters
        ----------
        x : float or array

        Returns
        -------
        float or array
        """
        x = as_numbers("x", x, 0)
        return unwrap(np.where(x > self._top, 0.0, 1 / (1 + self._odds(x)) / self.mean()))

    def limited_mean(self, limit: Any) -> Any:
        """Return the limited expected value, E[min(X, limit)].

        Parameters
        ----------
        limit : float or array

        Returns
        -------
        float or array
        """
        return self.mean() * self.exposure_curve(as_numbers("limit", limit, 0))

    def sf(self, x: Any) -> Any:
        """Return the chance of more than ``x``.

        Parameters
        ----------
        x : float or array

        Returns
        -------
        float or array
        """
        x = as_numbers("x", x)
        return unwrap(np.where(x >= self._top, 0.0, 1 / (1 + self._odds(x))))

    def cdf(self, x: Any) -> Any:
        """Return the chance of at most ``x``.

        Parameters
        ----------
        x : float or array

        Returns
        -------
        float or array
        """
        x = as_numbers("x", x)
        odds = np.minimum(self._odds(x), 1e300)
        return unwrap(np.where(x >= self._top, 1.0, odds / (1 + odds)))

    def pdf(self, x: Any) -> Any:
        """Return the density; at a total loss, x = 1, it is the mass there.

        Parameters
        ----------
        x : float or array

        Returns
        -------
        float or array
        """
        x = as_numbers("x", x)
        inside = np.clip(x, 0, min(self._top, 1e300))
        rate = -self._log_b
        survival = 1 / (1 + self._odds(inside))
        # The hazard rate, arranged so that neither part overflows.
        decay = np.exp(-rate * inside)
        start = self._spare / exprel(rate)
        with np.errstate(over="ignore"):
            hazard = start / (decay + start * inside * exprel(-rate * inside))
        density = np.where((x < 0) | (x > self._top), 0.0, hazard * survival)
        return unwrap(np.where(x == self._top, self.total_loss_probability, density))

    def logpdf(self, x: Any) -> Any:
        """Return the log of `pdf`.

        Parameters
        ----------
        x : float or array

        Returns
        -------
        float or array
        """
        with np.errstate(divide="ignore"):
            return unwrap(np.log(self.pdf(x)))

    def _invert(self, below: FloatArray, above: FloatArray) -> Any:
        partial = (below < above * self._spare) if self._top == 1 else (above > 0)
        share = np.where(partial, below, 0.0) / np.where(partial, above * self._spare, 1.0)
        return unwrap(np.where(partial, blend(-self._log_b, share, 1 - share), self._top))

    def ppf(self, q: Any) -> Any:
        """Return the quantile.

        Parameters
        ----------
        q : float or array

        Returns
        -------
        float or array
        """
        q = as_numbers("q", q, 0, 1)
        return self._invert(q, 1 - q)

    def isf(self, q: Any) -> Any:
        """Return the value that is exceeded with chance ``q``.

        Parameters
        ----------
        q : float or array

        Returns
        -------
        float or array
        """
        q = as_numbers("q", q, 0, 1)
        return self._invert(1 - q, q)

    def support(self) -> tuple[float, float]:
        """Return the ends of the range."""
        return 0.0, self._top

    def moment(self, order: int) -> float:
        """Return a raw moment.

        Parameters
        ----------
        order : int

        Returns
        -------
        float
        """
        order = check_count("order", order, 0, 12)
        return moment_about(0.0, order, self._odds, self._edges()) if order else 1.0

    def _central_moment(self, order: int) -> float:
        return moment_about(self.mean(), order, self._odds, self._edges())

    @property
    def label(self) -> str:
        """The law's name in a report."""
        return self._name or repr(self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(b={self.b:.7g}, g={self.g:.7g})"


class MBBEFD(ExposureLaw):
    """The law of a loss as a share of the largest possible loss, with its exposure curve.

    It behaves as a frozen scipy.stats distribution on [0, 1], with a mass at 1.

    Parameters
    ----------
    b : float
        At least 0. The larger it is, the smaller the partial losses.
    g : float
        At least 1: the inverse of the chance of a total loss.

    References
    ----------
    Bernegger, S. (1997). The Swiss Re exposure curves and the MBBEFD distribution class.
    ASTIN Bulletin 27(1).

    Examples
    --------
    >>> import glmact as ga
    >>> curve = ga.MBBEFD.swiss_re(3)
    >>> curve
    MBBEFD(b=3.669297, g=30.56942)
    >>> round(curve.exposure_curve(0.2), 3)
    0.549
    """

    _top = 1.0

    def __init__(self, b: float, g: float) -> None:
        self.b = check_number("b", b, 0, closed=True)
        self.g = check_number("g", g, 1, closed=True)
        self._log_b, self._spare = (float(np.log(self.b)), self.g - 1) if self.b else (0.0, 0.0)
        self._log_bg = self._log_b + float(np.log1p(self._spare))
        if max(abs(self._log_b), np.log(self.g), self._log_bg) > LOG_RANGE + 1:
            raise GlmactError("b, g and their product must each lie between 1e-300 and 1e300.")

    @classmethod
    def from_ab(cls, a: float, b: float) -> "MBBEFD":
        """Return the law with survival function (a + 1) b**x / (a + b**x); ``a`` may be inf.

        Parameters
        ----------
        a, b : float

        Returns
        -------
        MBBEFD
        """
        a = float(as_numbers("a", a))
        b = check_number("b", b, 0)
        if a == -1 or (b == 1 and a != 0):
            raise GlmactError("At a = -1 or b = 1 the pair does not fix g. Use MBBEFD(b, g).")
        g = 1 + (1 - b) / b * (a / (a + 1) if np.isfinite(a) else 1.0)
        if g < 1:
            raise GlmactError(
                f"a={a:g}, b={b:g} is no distribution. With b below 1, a must be at least 0 or "
                "below -1; with b above 1, it must be above -1 and at most 0."
            )
        return cls(b, g)

    @classmethod
    def swiss_re(cls, c: float | str) -> "MBBEFD":
        """Return the curve with parameter ``c``; "Y1" to "Y4" name c = 1.5, 2, 3 and 4.

        Parameters
        ----------
        c : float or str

        Returns
        -------
        MBBEFD
        """
        if isinstance(c, str):
            check_choice("c", c, SWISS_RE)
            c = SWISS_RE[c]
        c = check_number("c", c, 0, 60, closed=True)
        curve = cls(np.exp(3.1 - 0.15 * c * (1 + c)), np.exp(c * (0.78 + 0.12 * c)))
        curve._name = f"Swiss Re c = {c:g}"
        return curve

    @classmethod
    def lloyds(cls) -> "MBBEFD":
        """Return the Lloyd's curve for industrial risks, c = 5."""
        return cls.swiss_re(5)

    @staticmethod
    def unlimited(b: float, g: float) -> "UnlimitedMBBEFD":
        """Return the form without a largest loss.

        Parameters
        ----------
        b, g : float

        Returns
        -------
        UnlimitedMBBEFD
        """
        return UnlimitedMBBEFD(b, g)

    @classmethod
    def from_mean(cls, mean: float, total_loss_probability: float) -> "MBBEFD":
        """Return the law with a given mean and chance of a total loss.

        Parameters
        ----------
        mean, total_loss_probability : float

        Returns
        -------
        MBBEFD
        """
        return cls(*match_mean(mean, total_loss_probability))

    @classmethod
    def from_moments(cls, mean: float, std: float) -> "MBBEFD":
        """Return the law with a given mean and standard deviation.

        Parameters
        ----------
        mean, std : float

        Returns
        -------
        MBBEFD
        """
        return cls(*match_moments(mean, std))

    @staticmethod
    def fit(rates: Any, *, swiss_re: bool = False) -> "MBBEFDResults":
        """Fit destruction rates by maximum likelihood, with standard errors.

        Parameters
        ----------
        rates : array
            Each loss over its largest possible loss: above 0, and exactly 1 for a total loss.
        swiss_re : bool
            Whether to estimate only the Swiss Re parameter c, in place of b and g.

        Returns
        -------
        MBBEFDResults
        """
        from glmact.severity.exposure_curves.mbbefd_fit import fit_rates

        return fit_rates(rates, swiss_re)

    def mean(self) -> float:
        """Return the mean."""
        return float(exprel(self._log_b) / exprel(self._log_bg))

    def _curve(self, x: FloatArray) -> FloatArray:
        return blend(self._log_bg, ramp(self._log_b, x), ramp(-self._log_b, 1 - x))

    def _edges(self) -> FloatArray:
        return panels(self._log_b, self._spare, 1.0)


class UnlimitedMBBEFD(ExposureLaw):
    """The MBBEFD law of a loss as a multiple of a reference loss, with no upper end.

    Parameters
    ----------
    b : float
        Between 0 and 1.
    g : float
        Above 1: the inverse of the chance of exceeding the reference loss.
    """

    _top = np.inf

    def __init__(self, b: float, g: float) -> None:
        self.b = check_number("b of the unlimited form", b, 1e-100, 1)
        self.g = check_number("g of the unlimited form", g, 1, 1e100)
        self._log_b = float(np.log(self.b))
        self._spare = self.g - 1
        self._log_limit = float(np.log(self._spare * self.b / (1 - self.b)))

    def mean(self) -> float:
        """Return the mean."""
        return float(-1 / (self._log_b * exprel(self._log_limit)))

    def _curve(self, x: FloatArray) -> FloatArray:
        return blend(self._log_limit, -np.expm1(self._log_b * x), np.exp(self._log_b * x))

    def _edges(self) -> FloatArray:
        return panels(self._log_b, self._spare, (2 * max(-self._log_limit, 0) + 90) / -self._log_b)
