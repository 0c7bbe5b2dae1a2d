"""The distributions of random effects (Lee and Nelder, 1996; Nelder and Verrall, 1997).

An effect ``v`` is added to the linear predictor, and has a log density of
``-loss(v) / dispersion``. A conjugate law's loss is half the deviance of one more observation,
equal to the prior mean. That is why its fitted means are credibility formulas.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from glmact.core.errors import GlmactError
from glmact.core.solver import mean_bounds
from glmact.core.types import FloatArray
from glmact.families.traits import describe_family, has_log_link


def stirling_error(x: FloatArray | float) -> FloatArray:
    """Return what Stirling's formula lacks of ``log(gamma(x))``, accurately for large x."""
    small, large = np.minimum(x, 20.0), np.maximum(x, 20.0)
    direct = special.gammaln(small) - (small - 0.5) * np.log(small) + small - np.log(2 * np.pi) / 2
    square = 1 / large**2
    series = (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680))) / large
    return np.where(np.less(x, 20), direct, series)


@dataclass(frozen=True)
class Law:
    """Normal effects, and the base of the other laws.

    A ``moving`` law is centred on the collective: ``centre`` follows the mean fixed predictor.
    """

    centre: float = 0.0
    moving: bool = False

    @property
    def name(self) -> str:
        return "normal"

    @property
    def meaning(self) -> str:
        """Say what the effects and their dispersion are."""
        return "added to the linear predictor, with mean 0; the component is their variance"

    def at(self, centre: float) -> "Law":
        return replace(self, centre=centre) if self.moving else self

    def effect(self, v: FloatArray) -> FloatArray:
        """Return the effect on the scale on which its law is named."""
        return v

    def slope(self, v: FloatArray) -> FloatArray:
        """Return the derivative of `effect`."""
        return np.ones_like(v)

    def loss(self, v: FloatArray) -> FloatArray:
        return v * v / 2

    def gradient(self, v: FloatArray) -> FloatArray:
        return v

    def curvature(self, v: FloatArray) -> FloatArray:
        """Return the loss's second derivative; its expectation, where the two differ."""
        return np.ones_like(v)

    def skew(self, v: FloatArray) -> FloatArray:
        """Return the derivative of `curvature`."""
        return np.zeros_like(v)

    @property
    def unit(self) -> float:
        """The curvature at zero: a small dispersion over this is the variance of v."""
        return float(self.curvature(np.zeros(1))[0])

    def normaliser(self, dispersion: float, totals: FloatArray) -> float:
        """Return what minus twice the log-likelihood gains over that of normal effects.

        ``totals`` holds each group's weighted sum of responses.
        """
        return 0.0


@dataclass(frozen=True)
class PowerLaw(Law):
    """Multipliers with mean 1, conjugate to a variance of ``mean ** power`` under the log link."""

    power: float = 1.0

    @property
    def name(self) -> str:
        return {1.0: "gamma", 2.0: "inverse gamma"}.get(self.power, "Tweedie conjugate")

    @property
    def meaning(self) -> str:
        spread = {1.0: "is their variance", 2.0: "d gives them variance d / (1 - d)"}
        return "multiply the mean, and have mean 1; the component " + spread.get(
            self.power, f"is their variance over their moment of order {self.power:g}"
        )

    def effect(self, v: FloatArray) -> FloatArray:
        return np.exp(v)

    def slope(self, v: FloatArray) -> FloatArray:
        return np.exp(v)

    def loss(self, v: FloatArray) -> FloatArray:
        upper, lower = ((order - self.power) for order in (2, 1))
        first, second = (np.expm1(rate * v) / rate if rate else v for rate in (upper, lower))
        return np.asarray(first - second)

    def gradient(self, v: FloatArray) -> FloatArray:
        return np.asarray(np.expm1(v) * np.exp((1 - self.power) * v))

    def curvature(self, v: FloatArray) -> FloatArray:
        return np.asarray(np.exp((2 - self.power) * v))

    def skew(self, v: FloatArray) -> FloatArray:
        return np.asarray((2 - self.power) * self.curvature(v))

    def normaliser(self, dispersion: float, totals: FloatArray) -> float:
        # Laplace's method on a gamma integral is Stirling's formula, so this makes it exact.
        shape = 1 / dispersion
        return 2 * float(np.sum(stirling_error(shape) - stirling_error(shape + totals[totals > 0])))


@dataclass(frozen=True)
class BetaLaw(Law):
    """Beta effects, whose log-odds less those of their mean are added to the predictor."""

    @property
    def name(self) -> str:
        return "beta"

    @property
    def mean(self) -> float:
        return float(special.expit(self.centre))

    @property
    def meaning(self) -> str:
        mean = f"the collective's mean, {self.mean:.6g}" if self.moving else "mean 1/2"
        return f"shift the log-odds, and have {mean}; the component is 1 / (a + b)"

    def effect(self, v: FloatArray) -> FloatArray:
        return np.asarray(special.expit(self.centre + v))

    def slope(self, v: FloatArray) -> FloatArray:
        return self.curvature(v)

    def loss(self, v: FloatArray) -> FloatArray:
        return np.asarray(np.log1p(self.mean * np.expm1(v)) - self.mean * v)

    def gradient(self, v: FloatArray) -> FloatArray:
        growth = self.mean * np.expm1(v)
        return np.asarray((1 - self.mean) * growth / (1 + growth))

    def curvature(self, v: FloatArray) -> FloatArray:
        return np.asarray(self.effect(v) * special.expit(-self.centre - v))

    def skew(self, v: FloatArray) -> FloatArray:
        return self.curvature(v) * (1 - 2 * self.effect(v))

    def normaliser(self, dispersion: float, totals: FloatArray) -> float:
        errors = stirling_error(np.array([self.mean, 1 - self.mean, 1]) / dispersion)
        return len(totals) * float(2 * (errors[0] + errors[1] - errors[2]) - np.log(self.unit))


@dataclass(frozen=True)
class ReciprocalLaw(Law):
    """Inverse gamma effects under the reciprocal link, relative to the collective's mean."""

    @property
    def name(self) -> str:
        return "inverse gamma"

    @property
    def meaning(self) -> str:
        return (
            f"are relative to the collective's mean, {1 / self.centre:.6g}, and shift its "
            "reciprocal; the component d gives them variance d / (1 - d)"
        )

    def effect(self, v: FloatArray) -> FloatArray:
        with np.errstate(divide="ignore"):
            return np.asarray(self.centre / np.maximum(self.centre + v, 0))

    def slope(self, v: FloatArray) -> FloatArray:
        return -self.centre * self.curvature(v)

    def loss(self, v: FloatArray) -> FloatArray:
        return np.asarray(v / self.centre - np.log1p(v / self.centre))

    def gradient(self, v: FloatArray) -> FloatArray:
        return v / (self.centre * (self.centre + v))

    def curvature(self, v: FloatArray) -> FloatArray:
        return 1 / (self.centre + v) ** 2


def variance_power(family: families.Family) -> float | None:
    """Return p where the variance is proportional to ``mean ** p``."""
    powers = {
        families.Gaussian: 0.0,
        families.Poisson: 1.0,
        families.Gamma: 2.0,
        families.InverseGaussian: 3.0,
    }
    return getattr(family, "var_power", powers.get(type(family)))


def is_linear(family: families.Family) -> bool:
    """Whether the model is linear with a constant variance function."""
    return variance_power(family) == 0 and getattr(family.link, "power", None) == 1


def conjugate_law(family: families.Family, collective: bool) -> Law:
    """Return the family's conjugate law; ``collective`` centres beta effects on the collective."""
    power = variance_power(family)
    if is_linear(family):
        return Law()
    if mean_bounds(family)[1] == 1 and type(family.link) is links.Logit:
        return BetaLaw(moving=collective)
    if power is not None and 1 <= power <= 2 and has_log_link(family):
        return PowerLaw(power=float(power))
    if power == 2 and getattr(family.link, "power", None) == -1:
        return ReciprocalLaw(moving=True)
    raise GlmactError(
        f"{describe_family(family)}, has no conjugate effects. They exist for the Gaussian with "
        "the identity link, the binomial with the logit, the gamma with the reciprocal, and "
        "variance powers from 1 to 2 with the log. Use effects='normal'."
    )
