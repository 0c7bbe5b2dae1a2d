"""The results of Norberg's models."""

from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from glmact.core.checks import check_choice, check_number
from glmact.core.errors import GlmactError, UndefinedError, warn
from glmact.core.matrix import indicators
from glmact.core.simulation import Seed, seed_sequence, signed_gamma
from glmact.core.types import FloatArray, IntArray
from glmact.report import Finding, Table
from glmact.reserving.methods.ibnr import prediction, principles
from glmact.reserving.methods.ibnr.principles import KNOWN_LAW, PRINCIPLES, Loading
from glmact.reserving.methods.ibnr.structure import IBNRParameters
from glmact.reserving.results import ReserveResult
from glmact.reserving.simulation import Draws, Sampler
from glmact.reserving.triangle import Triangle

if TYPE_CHECKING:
    from glmact.reserving.methods.ibnr.estimator import CredibilityIBNR

_NO_LOADING = (
    "The credibility approximation of the variance is negative. As in Norberg (1986) it is taken "
    "as zero, so the credibility loaded reserve has no loading."
)


class IBNRResults(ReserveResult):
    """A fitted `CredibilityIBNR`. With claim sizes, past claims are valued at the mean size.

    Attributes
    ----------
    parameters : IBNRParameters
    levels : Series
        Each origin's predicted risk level, where it has a single one; 1 is the collective's.
    """

    def __init__(
        self,
        model: "CredibilityIBNR",
        found: IBNRParameters,
        notes: list[str],
        draws: int,
        seed: Seed,
    ) -> None:
        self.model = model
        self.parameters = found
        self._notes = notes
        self._future = model.triangle.future(len(found.mean))
        self._joint = model.case in ("amounts_unrestricted", "accounting_totals")
        self.mean_sizes, self.cumulants = self._cell_moments()
        mean, self.level_means, self.level_variances, self._error = self._predict(found, model.data)
        self._means = (mean * self.mean_sizes)[self._future]
        self._seed = seed_sequence(seed)
        self._deviations = self._bootstrap(draws)
        by_dev = {"mean": found.mean} | ({} if found.within is None else {"within": found.within})
        self._by_dev = pd.DataFrame(by_dev, pd.RangeIndex(1, len(found.mean) + 1, name="dev"))
        self.params = self._named_parameters()
        if not self._joint:
            self.levels = pd.Series(self.level_means, model.triangle.origins, name="level")
        row = np.nonzero(self._future)[0]
        by_origin = self._variances(row, len(mean))
        in_total = self._variances(np.zeros_like(row), 1)
        process, parameter = np.hstack([by_origin, in_total])
        gaps = []
        if np.isnan(self._deviations).any():
            gaps.append(
                "Most simulated triangles cannot be refitted: there are too few claims. Give "
                "parameters."
            )
        self._set_forecast(self._valued(), mean * self.mean_sizes, process, parameter, gaps)

    def _cell_moments(self) -> tuple[FloatArray, FloatArray]:
        """Return each cell's mean claim size, and its three cumulants for a unit of exposure."""
        found = self.parameters
        sizes = self.model.sizes
        if sizes is not None:
            return sizes.moments[0], sizes.moments * found.mean
        within = prediction.within_variance(found)
        third = found.third
        if third is None:  # a gamma's
            third = 2 * within**2 / np.where(found.mean != 0, found.mean, np.inf)
        ones = np.ones(self._future.shape)
        return ones, np.array([found.mean, within, third])[:, None] * ones

    def _named_parameters(self) -> pd.Series:
        found = self.parameters
        named = {
            f"{name} {dev}": value
            for name, column in self._by_dev.items()
            for dev, value in column.items()
        }
        if found.covariance is not None:
            pairs = zip(*np.triu_indices(len(found.mean)), strict=True)
            named |= {f"covariance {d + 1}, {e + 1}": found.covariance[d, e] for d, e in pairs}
        elif self.model.case not in ("counts_fixed", "counts_permanent", "amounts_permanent"):
            named["risk_variance"] = found.risk_variance
        return pd.Series(named)

    def _valued(self) -> Triangle:
        """Return the triangle with any counts valued at their mean size."""
        source: Triangle = self.model.triangle
        if np.all(self.mean_sizes == 1):
            return source
        amounts = source.incremental_values * self.mean_sizes[:, : source.shape[1]]
        return Triangle(amounts, source.timeline, cumulative=False).with_exposure(source.exposure)

    def _predict(
        self, found: IBNRParameters, data: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """Return each cell's mean, each level with its variance, and any joint covariance."""
        model = self.model
        seen = ~np.isnan(data)
        none = np.zeros(len(data))
        if model.case == "amounts_unrestricted":
            mean, error = prediction.unrestricted(data, model.exposure, found)
            return mean, none + 1, none, error
        if model.case == "accounting_totals":
            diagonals = model.triangle.timeline.diagonals(data.shape[1])
            totals = np.bincount(diagonals[seen], data[seen]).astype(float)
            totals[model.unknown_totals or []] = np.nan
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
        model = self.model
        rng = np.random.default_rng(self._seed)
        found = []
        fixed = model.case == "counts_fixed"  # there the levels are parameters too
        if model.parameters is not None and not fixed:
            return np.zeros((1, len(self._means)))
        exposure = model.exposure * self.level_means if fixed else model.exposure
        for _ in range(draws):
            square = prediction.simulate_square(rng, exposure, self.parameters)
            past = np.where(np.isnan(model.data), np.nan, square)
            with suppress(GlmactError):
                estimates = model.estimate(past, repair=True)[0]
                found.append(self._predict(estimates, past if fixed else model.data)[0])
        if len(found) < draws / 2:
            return np.full((1, len(self._means)), np.nan)
        cells = (np.array(found) * self.mean_sizes)[:, self._future]
        return np.asarray(cells - cells.mean(axis=0))

    def _variances(self, group: IntArray, count: int) -> FloatArray:
        """Return the process and parameter variances of sums of future cells."""
        members = indicators(group, count)
        row, col = np.nonzero(self._future)
        if self.model.case == "accounting_totals":
            process = np.diagonal(members.T @ self._error @ members)
        elif self._joint:
            process = np.zeros(count)
            for at in np.unique(row):
                part = members[np.flatnonzero(row == at)]
                devs = col[row == at]
                process += np.diagonal(part.T @ self._error[at][np.ix_(devs, devs)] @ part)
        else:
            volume = self.model.exposure[row]
            shared = np.zeros((count, len(self.level_means)))
            np.add.at(shared, (group, row), volume * self.cumulants[0, row, col])
            noise = volume * self.cumulants[1, row, col] * self._noise_level[row]
            process = noise @ members + shared**2 @ self.level_variances
        parameter = np.square(self._deviations @ members).mean(axis=0)
        return np.array([np.maximum(process, 0), parameter])

    @property
    def _noise_level(self) -> FloatArray:
        """A linear predictor's error is unconditional, so its noise is that of the mean level."""
        return self.level_means if self.model.case in KNOWN_LAW else np.ones(len(self.level_means))

    def _calendar_variances(self) -> tuple[FloatArray, FloatArray]:
        periods, place = self._calendar_periods
        process, parameter = self._variances(place, len(periods))
        return process, parameter

    def principle(self, name: str, *, level: float = 0.995, loading: Loading = 1.0) -> float:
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

        Returns
        -------
        float
        """
        check_choice("name", name, PRINCIPLES)
        found = principles.reserve(self, name, *_checked(level, loading))
        if name == "credibility_loaded" and self._unloaded():
            warn(_NO_LOADING)
        return found

    def principles(self, level: float = 0.995, loading: Loading = 1.0) -> pd.Series:
        """Return the total reserve under every principle that this fit supports.

        Parameters
        ----------
        level, loading
            As in `principle`.

        Returns
        -------
        Series
        """
        found = self._principles(*_checked(level, loading))[0]
        if self._unloaded():
            warn(_NO_LOADING)
        return found

    def _principles(self, level: float, loading: Loading) -> tuple[pd.Series, list[str]]:
        """Return the reserves, and why any that Norberg (1986) defines is missing."""
        found = {}
        reasons = []
        for name in principles.defined(self.model.case):
            try:
                found[name] = principles.reserve(self, name, level, loading)
            except GlmactError as error:
                reasons.append(f"No {name}: {error}")
        return pd.Series(found, name="reserve").rename_axis("principle"), reasons

    def _unloaded(self) -> bool:
        if "credibility_loaded" in principles.defined(self.model.case):
            with suppress(GlmactError):
                return principles.credibility_moments(self)[0] < 0
        return False

    def _sampler(self, method: str | None) -> Sampler:
        check_choice("method", method, (None, "parametric"))
        model = self.model
        row, col = np.nonzero(self._future)
        root = prediction.matrix_root(self._error) if self._joint else self._error

        def draw(rng: np.random.Generator, size: int) -> Draws:
            shift = self._deviations[rng.integers(len(self._deviations), size=size)]
            if self._joint:
                normal = rng.standard_normal((size, *root.shape[:-1]))
                if root.ndim == 2:  # one covariance of all cells, and not one for each origin
                    return Draws(self._means + shift + normal @ root.T)
                error = np.einsum("ijk,nik->nij", root, normal)[:, row, col]
                return Draws(self._means + shift + error)
            levels = np.tile(self.level_means, (size, 1))
            drawn = signed_gamma(rng, levels, np.tile(self.level_variances, (size, 1)))
            relative = (drawn / np.where(levels != 0, levels, 1.0))[:, row]
            mean = self._means * relative + shift
            if model.sizes is None:
                variance = model.exposure[row] * self.cumulants[1, row, col] * relative
                return Draws(signed_gamma(rng, mean, variance))
            counts = rng.poisson(np.maximum(mean / self.mean_sizes[row, col], 0)).astype(float)
            for at, place in enumerate(model.sizes.place[row, col].tolist()):
                counts[:, at] = model.sizes.total(rng, counts[:, at], place)
            return Draws(counts)

        law = "normal errors"
        if not self._joint:
            law = f"gamma levels, then {'Poisson claims' if model.of_counts else 'gamma amounts'}"
        return Sampler(f"{law}, with the predictor's moments; bootstrap parameter error", draw)

    def _residual_grids(self) -> tuple[FloatArray, FloatArray]:
        """Each cell against its prediction from the origin's earlier ones."""
        model = self.model
        found = self.parameters
        width = self.model.triangle.shape[1]
        residuals, fitted = np.full((2, len(model.data), width), np.nan)
        if model.unknown_totals is not None:  # the cells are not data
            return residuals, fitted
        for at, (row, volume) in enumerate(zip(model.data, model.exposure, strict=True)):
            volume = volume * (self.level_means[at] if model.case == "counts_fixed" else 1.0)
            mean = volume * found.mean
            covariance = prediction.origin_covariance(volume, found)
            floor = 1e-10 * covariance.diagonal()
            for dev in range(model.triangle.ages[at]):
                fitted[at, dev] = mean[dev] * self.mean_sizes[at, dev]
                miss = row[dev] - mean[dev]
                variance = covariance[dev, dev]
                if variance > floor[dev]:
                    residuals[at, dev] = miss / np.sqrt(variance)
                    gain = covariance[dev] / variance
                    mean = mean + gain * miss
                    covariance = covariance - np.outer(gain, covariance[dev])
        return residuals, fitted

    def _refit(self, triangle: Triangle) -> ReserveResult:
        later = triangle.latest_diagonal > self.triangle.latest_diagonal
        if self.model.unknown_totals is not None and not later:
            raise UndefinedError("Only totals are known, so there are no cells to test against.")
        if self.model.sizes is not None:
            if later and not self.model.sizes.constant:
                raise UndefinedError(
                    "Simulated amounts do not give counts to refit. Leave sizes out."
                )
            size = self.mean_sizes[self.triangle.origins.get_indexer(triangle.origins)]
            counts = np.round(triangle.incremental_values / size[:, : triangle.shape[1]])
            triangle = Triangle(counts, triangle.timeline, cumulative=False).with_exposure(
                triangle.exposure
            )
        refitted: ReserveResult = self.model.with_triangle(triangle).fit(draws=30)
        return refitted

    def _title(self) -> str:
        return f"Credibility IBNR: {self.model.case.replace('_', ' ')}"

    def _conventions(self) -> dict[str, str]:
        model = self.model
        count = len(self._deviations)
        found = {
            "Parameters": model.estimator or "given",
            "Exposure": "the triangle's",
            "Process error": "the linear predictor's, unconditional",
            "Parameter error": "none",
            "Tail": f"none: development ends at period {self.mean_sizes.shape[1]}",
        }
        if model.triangle.exposure is None:
            found["Exposure"] = "equal for all origins"
        if model.case in KNOWN_LAW:
            found["Process error"] = "that of the model's law, given the data"
        if count > 1:
            found["Parameter error"] = (
                f"{count} simulated triangles from seed {self._seed.entropy}; "
                "Norberg (1986) has no formula"
            )
        if model.given_sizes is not None:
            found["Claim sizes"] = "taken as known; past claims are valued at their mean"
        if model.unknown_totals is not None:
            found["Origins"] = f"business starts with origin {self.triangle.origins[0]}"
        if names := self._taken_as_gamma():
            found["Higher moments"] = f"a gamma's, for {' and '.join(names)}"
        return found

    def _taken_as_gamma(self) -> list[str]:
        """Name what a principle needs higher moments of, where the parameters have none."""
        given = self.parameters
        offered = principles.defined(self.model.case)
        names = []
        if (
            "credibility_loaded" in offered
            and given.risk_variance > 0
            and given.risk_moments is None
        ):
            names.append("the levels")
        lacks_third = given.covariance is None and given.third is None
        if not self.model.of_counts and len(offered) > 2 and lacks_third:
            names.append("the amounts")
        return names

    def _method_findings(self) -> list[Finding]:
        notes = list(self._notes)
        if self._unloaded():
            notes.append(_NO_LOADING)
        if self.model.parameters is None and self.parameters.products is not None:
            complete = int(np.sum(~np.isnan(self.model.data[:, -1])))
            notes.append(
                "The credibility principles rest on third and fourth moments, some estimated from "
                f"only {complete:,} complete origins. Such estimates need thousands."
            )
        return [Finding(note) for note in notes]

    def _method_tables(self) -> list[Table]:
        reserves, reasons = self._principles(0.995, 1.0)
        note = "Loaded by one standard deviation, or at 99.5%; without parameter error."
        tables = [
            Table("Reserve principles", reserves.to_frame(), note=" ".join([note, *reasons])),
            Table("For a unit of exposure", self._by_dev),
        ]
        variance = ""
        if "risk_variance" in self.params:
            between_levels = self.params["risk_variance"]
            variance = f"The variance of the levels between origins is {between_levels:.4g}."
        if self._joint:
            devs = self._by_dev.index
            between = pd.DataFrame(self.parameters.between(), devs, devs)
            return [*tables, Table("Covariance between origins", between, ".4g", variance)]
        return [*tables, Table("Risk levels", self.levels.to_frame(), ".4f", variance)]


def _checked(level: float, loading: Loading) -> tuple[float, Loading]:
    loading = loading if callable(loading) else check_number("loading", loading, 0, closed=True)
    return check_number("level", level, 0, 1), loading
