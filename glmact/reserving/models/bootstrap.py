"""Errors by bootstrap, for methods whose papers give no formula."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from glmact.core.errors import GlmactError, check_choice
from glmact.core.types import FloatArray
from glmact.reserving.results import ReserveResult
from glmact.reserving.simulation import Draws, Sampler, run
from glmact.reserving.triangle import Triangle

ERROR_DRAWS = 4_000


@dataclass(frozen=True, eq=False)
class Noise:
    """Errors of mean 0 and variance 1: from ``pool``, else normal; or zeros if not ``active``."""

    rng: np.random.Generator
    pool: FloatArray | None
    active: bool = True

    def __call__(self, shape: tuple[int, ...]) -> FloatArray:
        if not self.active:
            return np.zeros(shape)
        return (
            self.rng.standard_normal(shape)
            if self.pool is None
            else self.rng.choice(self.pool, shape)
        )

    def cumulant(self, scale: float) -> float:
        """Return the log of the mean of ``exp(scale * error)``."""
        return (
            scale**2 / 2 if self.pool is None else float(np.log(np.exp(scale * self.pool).mean()))
        )


class BootstrapResult(ReserveResult):
    """A result whose process and parameter errors are each simulated alone, from seed 0."""

    @abstractmethod
    def _draw(self, size: int, parameter: Noise, process: Noise | None) -> FloatArray:
        """Return future cells; without ``process``, their means under the drawn parameters."""

    @cached_property
    def _pool(self) -> FloatArray | None:
        """Standardised residuals to resample, if there are enough to show a shape."""
        pool = self._residual_grids()[0]
        pool = pool[np.isfinite(pool)]
        return (pool - pool.mean()) / pool.std() if len(pool) > 5 and np.ptp(pool) > 1e-9 else None

    def _sampler(self, method: str | None, part: str = "both") -> Sampler:
        check_choice("method", method, (None, "bootstrap", "parametric"))
        pool = None if method == "parametric" else self._pool
        if pool is None and method == "bootstrap":
            raise GlmactError("There are too few residuals to resample. Use method='parametric'.")

        def draw(rng: np.random.Generator, size: int) -> Draws:
            process = None if part == "parameter" else Noise(rng, pool)
            return Draws(self._draw(size, Noise(rng, pool, part != "process"), process))

        source = "normal errors" if pool is None else "hat-adjusted residuals resampled"
        return Sampler(
            f"{source}, for the parameters and the process; the model's form is fixed", draw
        )

    def _bootstrap(self, triangle: Triangle, increments: FloatArray, draws: int) -> None:
        """Store the forecast with its errors."""
        zeros = np.zeros(len(increments) + 1)
        self._set_forecast(triangle, increments, zeros, zeros)
        self._draws = draws
        parts = [
            run(self, self._sampler(None, part), draws, 0, False)
            for part in ("process", "parameter")
        ]
        with np.errstate(all="ignore"):
            process, parameter = (
                np.r_[np.nan_to_num(part.by_origin.to_numpy()).var(axis=0), part.total.var()]
                for part in parts
            )
            self._by_period = [part.by_calendar.to_numpy().var(axis=0) for part in parts]
        self._process, self._parameter = process, parameter
        vars(self).pop("_columns", None)
        if not np.all(np.r_[process, parameter, *self._by_period] < 1e200):
            raise GlmactError(
                "The bootstrap overflows: the fitted model explodes. Use a simpler one."
            )

    def _refit(self, triangle: Triangle) -> ReserveResult:
        refitted: ReserveResult = self.model.with_triangle(triangle).fit(draws=200)
        return refitted

    def _calendar_variances(self) -> tuple[FloatArray, FloatArray]:
        return self._by_period[0], self._by_period[1]

    def _conventions(self) -> dict[str, str]:
        return {
            "Errors": (
                f"a bootstrap of {self._draws:,} draws from seed 0, as the paper has no formula"
            ),
            "Tail": f"none: development ends at period {self._future.shape[1]}",
        }
