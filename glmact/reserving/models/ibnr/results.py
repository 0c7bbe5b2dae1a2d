"""The results of Norberg's models."""

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from glmact.core.errors import GlmactError, UndefinedError, check_choice, check_number
from glmact.core.matrix import indicators
from glmact.core.simulation import signed_gamma
from glmact.core.types import FloatArray, IntArray
from glmact.report import Finding, Table
from glmact.reserving.models.ibnr import prediction, principles
from glmact.reserving.models.ibnr.structure import IBNRParameters
from glmact.reserving.results import ReserveResult
from glmact.reserving.simulation import Draws, Sampler
from glmact.reserving.triangle import Triangle

if TYPE_CHECKING:
    from glmact.reserving.models.ibnr.estimator import CredibilityIBNR

PRINCIPLES = (
    "mean",
    "loaded",
    "fractile",
    "normal_power",
    "credibility_loaded",
    "credibility_normal_power",
)
_KNOWN_LAW = ("counts_fixed", "counts_permanent", "counts_gamma")
_ONE_LEVEL = ("counts_distribution_free", "amounts_common_severity")


class IBNRResults(ReserveResult):
    """A fitted `CredibilityIBNR`. With claim sizes, past claims are valued at the mean size.

    Attributes
    ----------
    parameters : IBNRParameters
    levels : Series
        Each origin's predicted risk level, where it has a single one; 1 is the collective's.
    """

    def __init__(
        self, model: "CredibilityIBNR", found: IBNRParameters, notes: list[str], draws: int
    ) -> None:
        self.model, self.parameters, self._notes = model, found, notes
        self._future = model.triangle.future(len(found.mean))
        self._joint = model.case in ("amounts_unrestricted", "accounting_totals")
        if model.sizes is not None:
            self._size, self._rates = model.sizes.moments[0], model.sizes.moments * found.mean
        else:
            within = prediction.within_variance(found)
            third = (
                2 * within**2 / np.where(found.mean != 0, found.mean, np.inf)
                if found.third is None
                else found.third
            )
            self._size, self._rates = (
                np.ones(len(found.mean)),
                np.array([found.mean, within, third]),
            )
        mean, self._level, self._level_variance, self._error = self._predict(found, model.data)
        self._means = (mean * self._size)[self._future]
        self._deviations = self._bootstrap(draws)
        by_dev = {"mean": found.mean} | ({} if found.within is None else {"within": found.within})
        self._by_dev = pd.DataFrame(by_dev, pd.RangeIndex(1, len(found.mean) + 1, name="dev"))
        named = {
            f"{name} {dev}": value
            for name, column in self._by_dev.items()
            for dev, value in column.items()
        }
        self.params = pd.Series(
            named | ({"risk_variance": found.risk_variance} if found.covariance is None else {})
        )
        if not self._joint:
            self.levels = pd.Series(self._level, model.triangle.origins, name="level")
        row, source = np.nonzero(self._future)[0], model.triangle
        parts = self._variances(row, len(mean)), self._variances(np.zeros_like(row), 1)
        valued = Triangle(
            source.incremental_values * self._size[: source.shape[1]],
            source.timeline,
            cumulative=False,
        )
        shown = source if np.all(self._size == 1) else valued.with_exposure(source.exposure)
        self._set_forecast(shown, mean * self._size, *np.hstack(parts))

    def _predict(
        self, found: IBNRParameters, data: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """Return each cell's mean, each level with its variance, and any joint covariance."""
        model, seen, none = self.model, ~np.isnan(data), np.zeros(len(data))
        if model.case == "amounts_unrestricted":
            mean, error = prediction.unrestricted(data, model.exposure, found)
            return mean, none + 1, none, error
        if model.case == "accounting_totals":
            diagonals = model.triangle.timeline.diagonals(data.shape[1])
            totals = np.bincount(diagonals[seen], data[seen]).astype(float)
            mean, error = prediction.from_totals(totals, diagonals, seen, model.exposure, found)
            return mean, none + 1, none, error[np.ix_(self._future.ravel(), self._future.ravel())]
        level, variance = prediction.credibility_level(data, model.exposure, found)
        if model.case == "counts_fixed":
            due = model.exposure * (seen @ found.mean)
            if np.any((due == 0) & (model.exposure > 0)):
                raise GlmactError(
                    "An origin has reached no period with claims, so its level is unknown. "
                    "Use case='counts_gamma'."
                )
            level = np.nansum(data, axis=1) / np.where(due > 0, due, 1.0)
        elif model.case == "counts_gamma":
            variance = variance * level  # the gamma posterior's own
        return np.outer(model.exposure * level, found.mean), level, variance, none

    def _bootstrap(self, draws: int) -> FloatArray:
        """Return centred forecasts under parameters estimated from simulated pasts."""
        model, rng, found = self.model, np.random.default_rng(0), []
        fixed = model.case == "counts_fixed"  # there the levels are parameters too
        if model.parameters is not None and not fixed:
            return np.zeros((1, len(self._means)))
        for _ in range(draws):
            square = prediction.simulate_square(
                rng, model.exposure * (self._level if fixed else 1), self.parameters
            )
            past = np.where(np.isnan(model.data), np.nan, square)
            with suppress(GlmactError):
                found.append(
                    self._predict(
                        model.estimate(past, repair=True)[0], past if fixed else model.data
                    )[0]
                )
        if len(found) < draws / 2:
            raise GlmactError(
                "Most simulated triangles cannot be refitted: there are too few claims. Give "
                "parameters."
            )
        cells = (np.array(found) * self._size)[:, self._future]
        return np.asarray(cells - cells.mean(axis=0))

    def _variances(self, group: IntArray, count: int) -> FloatArray:
        """Return the process and parameter variances of sums of future cells."""
        members, (row, col) = indicators(group, count), np.nonzero(self._future)
        if self.model.case == "accounting_totals":
            process = np.diagonal(members.T @ self._error @ members)
        elif self._joint:
            process = np.zeros(count)
            for at in np.unique(row):
                part, devs = members[np.flatnonzero(row == at)], col[row == at]
                process += np.diagonal(part.T @ self._error[at][np.ix_(devs, devs)] @ part)
        else:
            volume, shared = self.model.exposure[row], np.zeros((count, len(self._level)))
            np.add.at(shared, (group, row), volume * self._rates[0, col])
            process = (
                volume * self._rates[1, col] * self._noise_level[row]
            ) @ members + shared**2 @ self._level_variance
        return np.array(
            [np.maximum(process, 0), np.square(self._deviations @ members).mean(axis=0)]
        )

    @property
    def _noise_level(self) -> FloatArray:
        """A linear predictor's error is unconditional, so its noise is that of the mean level."""
        return self._level if self.model.case in _KNOWN_LAW else np.ones(len(self._level))

    def _calendar_variances(self) -> tuple[FloatArray, FloatArray]:
        periods, place = self._calendar_periods
        process, parameter = self._variances(place, len(periods))
        return process, parameter

    def principle(
        self, name: str, *, level: float = 0.995, loading: float | Callable[[float], float] = 1.0
    ) -> float:
        """Return the total reserve under one of Norberg's principles, the parameters being known.

        Parameters
        ----------
        name : str
            ``"mean"``, ``"loaded"``, ``"fractile"``, ``"normal_power"``, ``"credibility_loaded"``
            or ``"credibility_normal_power"``.
        level : float
            The probability of a fractile.
        loading : float or callable
            A multiple of the standard deviation, or a function of the variance.
        """
        check_choice("name", name, PRINCIPLES)
        level, case, mean = (
            check_number("level", level, 0, 1),
            self.model.case,
            float(self.total["reserve"]),
        )
        known = case in (*_KNOWN_LAW, "amounts_permanent")
        allowed = {"fractile": case in _KNOWN_LAW, "normal_power": known}.get(
            name, case in _ONE_LEVEL or "_" not in name
        )
        if not allowed:
            raise UndefinedError(
                f"The case {case!r} does not give the moments that {name!r} needs. See "
                "principles()."
            )
        if name == "fractile":
            return principles.fractile(self, level)
        if known:
            skew = 2 * self._level_variance**2 / np.where(self._level > 0, self._level, 1.0)
            variance, third = principles.central_moments(self, self._level_variance, skew)
        elif name.startswith("credibility"):
            square, cube = principles.credibility_powers(self)
            skew = cube - 3 * square * self._level + 2 * self._level**3
            variance, third = principles.central_moments(self, square - self._level**2, skew)
        else:  # (3.11): the variance before any experience
            volume, ahead = self.model.exposure, 1.0 * self._future * self._size
            variance = float(
                volume**2 @ ((ahead @ self.parameters.between()) * ahead).sum(axis=1)
                + volume @ self._future @ self._rates[1]
            )
        if name == "mean" or (variance <= 0 and not mean):
            return mean
        if name.endswith("loaded"):
            variance = max(variance, 0.0)
            return mean + float(
                loading(variance)
                if callable(loading)
                else check_number("loading", loading, 0, closed=True) * np.sqrt(variance)
            )
        if not (variance > 0 and abs(third) < 3 * variance**1.5):
            raise GlmactError(
                "The moments give no normal-power fractile: the variance is not positive, or "
                "the skewness is over 3."
            )
        normal = stats.norm.ppf(level)
        return float(mean + normal * np.sqrt(variance) + (normal**2 - 1) / 6 * third / variance)

    def principles(
        self, level: float = 0.995, loading: float | Callable[[float], float] = 1.0
    ) -> pd.Series:
        """Return the total reserve under every principle that this fit supports."""
        found = {
            "mean": self.principle("mean", level=level),
            "loaded": self.principle("loaded", loading=loading),
        }
        for name in PRINCIPLES[2:]:
            with suppress(GlmactError):
                found[name] = self.principle(name, level=level, loading=loading)
        return pd.Series(found, name="reserve").rename_axis("principle")

    def _sampler(self, method: str | None) -> Sampler:
        check_choice("method", method, (None, "parametric"))
        model, (row, col) = self.model, np.nonzero(self._future)
        root = prediction.matrix_root(self._error) if self._joint else self._error

        def draw(rng: np.random.Generator, size: int) -> Draws:
            shift = self._deviations[rng.integers(len(self._deviations), size=size)]
            if self._joint:
                normal = rng.standard_normal((size, *root.shape[:-1]))
                error = (
                    normal @ root.T
                    if root.ndim == 2
                    else np.einsum("ijk,nik->nij", root, normal)[:, row, col]
                )
                return Draws(self._means + shift + error)
            levels = np.tile(self._level, (size, 1))
            relative = (
                signed_gamma(rng, levels, levels * 0 + self._level_variance)
                / np.where(levels != 0, levels, 1.0)
            )[:, row]
            mean = self._means * relative + shift
            if model.sizes is None:
                return Draws(
                    signed_gamma(rng, mean, model.exposure[row] * self._rates[1, col] * relative)
                )
            counts = rng.poisson(np.maximum(mean / self._size[col], 0)).astype(float)
            for dev in np.unique(col).tolist():
                counts[:, col == dev] = model.sizes.total(rng, counts[:, col == dev], dev)
            return Draws(counts)

        law = (
            "normal errors"
            if self._joint
            else f"gamma levels, then {'Poisson claims' if model.of_counts else 'gamma amounts'}"
        )
        return Sampler(f"{law}, with the predictor's moments; bootstrap parameter error", draw)

    def _residual_grids(self) -> tuple[FloatArray, FloatArray]:
        """Each cell against its prediction from the origin's earlier ones."""
        model, found, width = self.model, self.parameters, self.model.triangle.shape[1]
        residuals, fitted = np.full((2, len(model.data), width), np.nan)
        for at, (row, volume) in enumerate(zip(model.data, model.exposure, strict=True)):
            volume = volume * (self._level[at] if model.case == "counts_fixed" else 1.0)
            mean, covariance = volume * found.mean, prediction.origin_covariance(volume, found)
            floor = 1e-10 * covariance.diagonal()
            for dev in range(model.triangle.ages[at]):
                fitted[at, dev], miss, variance = (
                    mean[dev] * self._size[dev],
                    row[dev] - mean[dev],
                    covariance[dev, dev],
                )
                if variance > floor[dev]:
                    residuals[at, dev], gain = miss / np.sqrt(variance), covariance[dev] / variance
                    mean, covariance = (
                        mean + gain * miss,
                        covariance - np.outer(gain, covariance[dev]),
                    )
        return residuals, fitted

    def _refit(self, triangle: Triangle) -> ReserveResult:
        if self.model.sizes is not None:
            moments, later = (
                self.model.sizes.moments,
                triangle.latest_diagonal > self.triangle.latest_diagonal,
            )
            if later and not np.allclose(moments[1], moments[0] ** 2):
                raise UndefinedError(
                    "Simulated amounts do not give counts to refit. Leave sizes out."
                )
            counts = np.round(triangle.incremental_values / self._size[: triangle.shape[1]])
            triangle = Triangle(counts, triangle.timeline, cumulative=False).with_exposure(
                triangle.exposure
            )
        refitted: ReserveResult = self.model.with_triangle(triangle).fit(draws=30)
        return refitted

    def _title(self) -> str:
        return f"Credibility IBNR: {self.model.case.replace('_', ' ')}"

    def _conventions(self) -> dict[str, str]:
        model, count = self.model, len(self._deviations)
        return {
            "Parameters": model.estimator or "given",
            "Exposure": "equal for all origins"
            if model.triangle.exposure is None
            else "the triangle's",
            "Process error": "posterior"
            if model.case in _KNOWN_LAW
            else "the linear predictor's, unconditional",
            "Parameter error": f"{count} simulated triangles from seed 0; the paper has no formula"
            if count > 1
            else "none",
            "Tail": f"none: development ends at period {len(self._size)}",
        }

    def _method_findings(self) -> list[Finding]:
        return [Finding(note) for note in self._notes]

    def _method_tables(self) -> list[Table]:
        note = "Loaded by one standard deviation, or at 99.5%; without parameter error."
        tables = [
            Table("Reserve principles", self.principles().to_frame(), note=note),
            Table("For a unit of exposure", self._by_dev),
        ]
        variance = f"Their variance between origins is {self.parameters.risk_variance:.4g}."
        return (
            tables
            if self._joint
            else [*tables, Table("Risk levels", self.levels.to_frame(), ".4f", variance)]
        )
