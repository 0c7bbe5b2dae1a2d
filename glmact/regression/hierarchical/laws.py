"""The distributions of random effects (Lee and Nelder, 1996; Nelder and Verrall, 1997).

An effect ``v`` is added to the linear predictor, and has a log density of
``-loss(v) / dispersion``. A conjugate law's loss is half the deviance of one more observation,
equal to the prior mean. That is why its fitted means are credibility formulas.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from glmact.core.errors import GlmactError
from glmact.core.solver import mean_bounds
from glmact.core.types import FloatArray
from glmact.families.density import stirling_error
from glmact.families.traits import describe_family, has_log_link, variance_power
from glmact.regression.hierarchical.likelihood import exponential_ratio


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
        return exponential_ratio(2 - self.power, v) - exponential_ratio(1 - self.power, v)

    def gradient(self, v: FloatArray) -> FloatArray:
        return np.asarray(np.expm1(v) * np.exp((1 - self.power) * v))

    def curvature(self, v: FloatArray) -> FloatArray:
        return np.asarray(np.exp((2 - self.power) * v))

    def skew(self, v: FloatArray) -> FloatArray:
        return np.asarray((2 - self.power) * self.curvature(v))

    def normaliser(self, dispersion: float, totals: FloatArray) -> float:
        if self.power != 1:  # inverse gamma effects are integrated whole
            return 0.0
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


def multiplier_variance(power: float, dispersion: float) -> float:
    """Return the variance of multipliers of mean 1 that are conjugate to ``mean ** power``."""
    if power == 1 or dispersion < 1e-9:
        return dispersion
    if power == 2:
        return dispersion / (1 - dispersion) if dispersion < 1 else np.inf
    # The conjugate density is flat in the canonical parameter, whose slope is u ** (1 - power).
    nodes = np.linspace(-6, 6, 1201)
    logs = np.clip(np.sqrt(min(dispersion, 1.0)) * np.sinh(nodes), -300, 300)
    heights = (1 - power) * logs - PowerLaw(power=power).loss(logs) / dispersion
    masses = np.exp(heights - heights.max()) * np.cosh(nodes)
    return float(masses @ np.expm1(logs) ** 2 / masses.sum())


def multiplier_dispersion(power: float, variance: float) -> float:
    """Return the dispersion at which `multiplier_variance` is ``variance``."""
    if power == 1 or variance < 1e-9:
        return variance
    if power == 2:
        return variance / (1 + variance)

    def excess(dispersion: float) -> float:
        return multiplier_variance(power, dispersion) - variance

    return float(
        optimize.brentq(excess, 0.9 * variance / (1 + variance), 1.1 * variance, xtol=1e-300)
    )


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
