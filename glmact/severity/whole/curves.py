"""Ground-up laws in money, for many risks at once: one law, or a body spliced to a tail."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import comb
from typing import Any

import numpy as np
from scipy import integrate

from glmact.core.types import FloatArray
from glmact.severity.whole.laws import Block, Law, Start


def _reweighted(log_sf: FloatArray, at_threshold: FloatArray, log_odds: float) -> FloatArray:
    """Return the log survival function, not normalised, once the tail's mass is multiplied."""
    within = log_sf + np.log(-np.expm1(np.minimum(at_threshold - log_sf, 0)))
    return np.asarray(np.logaddexp(within, log_odds + at_threshold))


class Body(Law):
    """A law below a threshold. Its last shape multiplies the odds of exceeding the threshold.

    That makes the fitted number of exceedances equal the observed one, however the body fits.
    A loss in the tail enters as censored at the threshold.
    """

    def __init__(self, law: Law) -> None:
        self.law = law
        self.name = f"{law.name} body"
        self.shape_names = (*law.shape_names, "tail odds")
        self.scale_meaning = f"{law.scale_meaning}, in the body's own law"
        self.advice = "Raise the threshold, or choose another law for the body."

    def log_density(self, z: FloatArray, free: FloatArray) -> FloatArray:
        return self.law.log_density(z, free[:-1])

    def log_sf(self, z: FloatArray, free: FloatArray) -> FloatArray:
        return self.law.log_sf(z, free[:-1])

    def invert(self, log_sf: FloatArray, free: FloatArray) -> FloatArray:
        return self.law.invert(log_sf, free[:-1])

    def log_upper_moment(self, order: int, z: FloatArray, free: FloatArray) -> FloatArray:
        return self.law.log_upper_moment(order, z, free[:-1])

    def starts(self, spread: float) -> list[Start]:
        return [(shift, [*free, 0.0]) for shift, free in self.law.starts(spread)]

    def loglik(self, block: Block, free: FloatArray, shift: float = 0.0) -> FloatArray:
        assert block.threshold is not None
        z = block.loss - shift
        edge = self.log_sf(block.threshold - shift, free)
        values = self.log_density(z, free)
        capped = self.log_sf(z[block.censored], free)
        values[block.censored] = _reweighted(capped, edge[block.censored], free[-1])
        reach = np.zeros(len(z))
        reach[block.truncated] = self.log_sf(block.deductible - shift, free)
        return values - _reweighted(reach, edge, free[-1])


@dataclass(frozen=True, eq=False)
class Scaled:
    """One law at each risk's scale. Amounts broadcast against ``log_scale``.

    Callers silence numpy, since logs of zero are meant.
    """

    law: Law
    free: FloatArray
    log_scale: FloatArray

    #: The amount above which `beyond` holds, and at which the density may jump.
    threshold = 0.0

    @property
    def tail_index(self) -> float:
        return self.law.tail_index(self.free)

    def take(self, index: Any) -> "Scaled":
        return replace(self, log_scale=self.log_scale[index])

    def _standard(self, loss: Any) -> FloatArray:
        return np.asarray(np.log(np.maximum(loss, 0.0)) - self.log_scale)

    def log_sf(self, loss: Any) -> FloatArray:
        return self.law.log_sf(self._standard(loss), self.free)

    def log_pdf(self, loss: Any) -> FloatArray:
        inside = np.clip(loss, 1e-290, 1e290)
        return np.asarray(self.law.log_density(self._standard(inside), self.free) - np.log(inside))

    def loss_at(self, log_sf: Any) -> FloatArray:
        return np.exp(self.log_scale + self.law.invert(np.minimum(log_sf, 0.0), self.free))

    def beyond(self, order: int, loss: Any, origin: Any) -> FloatArray:
        """Return E[(X - origin) ** order | X > loss], where that moment exists."""
        z = self._standard(loss)
        reach = self.law.log_sf(z, self.free)
        total = np.zeros(np.shape(z))
        for power in range(order + 1):
            log_moment = self.law.log_upper_moment(power, z, self.free) + power * self.log_scale
            moment = np.where(np.isfinite(reach), np.exp(log_moment - reach), 0.0)
            total = total + comb(order, power) * moment * (-origin) ** (order - power)
        return total

    def mean(self) -> FloatArray:
        if self.tail_index <= 1:
            return np.full(np.shape(self.log_scale), np.inf)
        return self.beyond(1, 0.0, 0.0)


@dataclass(frozen=True, eq=False)
class Spliced:
    """A `Body` up to the threshold, and then the threshold plus a generalised Pareto excess."""

    body: Scaled
    tail: Scaled
    threshold: float

    @property
    def tail_index(self) -> float:
        return self.tail.tail_index

    @property
    def log_scale(self) -> FloatArray:
        return self.body.log_scale

    def take(self, index: Any) -> "Spliced":
        return Spliced(self.body.take(index), self.tail.take(index), self.threshold)

    @cached_property
    def _edge(self) -> FloatArray:
        return self.body.log_sf(self.threshold)

    @cached_property
    def _log_total(self) -> FloatArray:
        return _reweighted(np.zeros_like(self._edge), self._edge, self.body.free[-1])

    @cached_property
    def _log_tail_share(self) -> FloatArray:
        return np.asarray(self.body.free[-1] + self._edge - self._log_total)

    def log_sf(self, loss: Any) -> FloatArray:
        inside = self.body.log_sf(np.minimum(loss, self.threshold))
        within = _reweighted(inside, self._edge, self.body.free[-1]) - self._log_total
        return np.asarray(within + self.tail.log_sf(loss - self.threshold))

    def log_pdf(self, loss: Any) -> FloatArray:
        above = self._log_tail_share + self.tail.log_pdf(loss - self.threshold)
        return np.where(loss > self.threshold, above, self.body.log_pdf(loss) - self._log_total)

    def loss_at(self, log_sf: Any) -> FloatArray:
        depth = log_sf - self._log_tail_share
        within = log_sf + self._log_total + np.log(-np.expm1(-np.maximum(depth, 0)))
        below = np.where(log_sf < 0, self.body.loss_at(np.logaddexp(within, self._edge)), 0.0)
        return np.where(depth <= 0, self.threshold + self.tail.loss_at(depth), below)

    def beyond(self, order: int, loss: Any, origin: Any) -> FloatArray:
        return self.tail.beyond(order, loss - self.threshold, origin - self.threshold)

    def mean(self) -> FloatArray:
        scales, first, which = np.unique(self.log_scale, return_index=True, return_inverse=True)
        distinct = self.take(first)
        typical = np.minimum(distinct.loss_at(np.full(len(scales), -3.0)), self.threshold)

        def integrand(log_loss: float) -> FloatArray:
            return np.asarray(np.exp(log_loss + distinct.log_sf(np.exp(log_loss))) / typical)

        ends = np.log([1e-14 * typical.min(), self.threshold])
        limited = typical * integrate.quad_vec(integrand, *ends, epsrel=1e-10, norm="max")[0]
        return np.asarray(limited[which] + np.exp(self._log_tail_share) * self.tail.mean())


Curve = Scaled | Spliced
