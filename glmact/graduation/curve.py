"""What every graduation is underneath: a predictor of rates, with its uncertainty."""

from abc import ABC, abstractmethod
from contextlib import suppress

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.genmod.families import links

from glmact.core.checks import check_probability
from glmact.core.data import column, numbers, refuse_rows
from glmact.core.errors import GlmactError, listing, named
from glmact.core.types import BoolArray, FloatArray
from glmact.graduation.experience import OLDEST, PLAUSIBLE, Experience
from glmact.graduation.infancy import mu_and_q


class Curve(ABC):
    """Graduated rates at any cell. ``link`` takes a rate (q if exposure is initial) to `linear`."""

    #: The distance to the next age that has a rate.
    step = 1.0

    def __init__(self, experience: Experience, link: links.Link) -> None:
        self.experience = experience
        self.link = link

    @abstractmethod
    def linear(self, table: pd.DataFrame) -> FloatArray:
        """Return each row's linear predictor; NaN where the model gives no positive rate."""

    @abstractmethod
    def variance(self, table: pd.DataFrame, loadings: FloatArray | None = None) -> FloatArray:
        """Return the variance of `linear`, or of ``loadings @ linear``."""

    @abstractmethod
    def covariance(self, table: pd.DataFrame, columns: FloatArray) -> FloatArray:
        """Return the covariance matrix of `linear`, times some columns."""

    def smooth_part(self, table: pd.DataFrame) -> FloatArray:
        """Return `linear` without any effects that are not meant to be smooth in age."""
        return self.linear(table)

    def rate(self, linear: FloatArray) -> FloatArray:
        """Return the rates of linear predictors; a power link stops at the edge of its range."""
        with np.errstate(all="ignore"):
            edge = np.maximum(linear, 0) if isinstance(self.link, links.Power) else linear
            return np.asarray(self.link.inverse(edge), dtype=float)

    def force(self, linear: FloatArray) -> FloatArray:
        """Return the force of mortality, taken as constant over the year of age."""
        if not self.experience.initial:
            return self.rate(linear)
        with np.errstate(over="ignore"):
            logit = not isinstance(self.link, links.CLogLog)
            return np.asarray(np.logaddexp(0, linear) if logit else np.exp(linear))

    def slope(self, linear: FloatArray) -> FloatArray:
        """Return the derivative of `force`."""
        if isinstance(self.link, links.Power):
            return np.asarray(self.force(linear) / (self.link.power * linear))
        logit = self.experience.initial and not isinstance(self.link, links.CLogLog)
        return self.rate(linear) if logit else self.force(linear)

    def checked(self, table: pd.DataFrame) -> FloatArray:
        """Return `linear`, refusing cells at which the force is negative or infinite."""
        linear = self.linear(table)
        with np.errstate(invalid="ignore"):
            bad = ~np.isfinite(self.force(linear))
        if isinstance(self.link, links.Power):
            bad |= ~(linear > 0)
        if bad.any():
            raise GlmactError(
                f"The graduation gives no positive, finite rate at {self.ages(table, bad)}. "
                "Keep nearer to the data, or use a model that stays positive, such as a log link."
            )
        return linear

    def ages(self, table: pd.DataFrame, where: BoolArray) -> str:
        """Name the ages of some rows."""
        found = np.unique(table[self.experience.age].to_numpy(dtype=float)[where])
        if len(found) > 2 and np.all(np.diff(found) == 1):
            return f"ages {found[0]:g} to {found[-1]:g}"
        return named("age", (f"{age:g}" for age in found))

    def complete(self, table: pd.DataFrame) -> pd.DataFrame:
        """Check new cells, and add from the data any column that their keys determine."""
        data = self.experience
        for name in data.keys:
            gaps = column(table, name, "part of the model").isna().to_numpy()
            refuse_rows(table.index, gaps, f"{name} is missing", "Fill or drop those rows.")
        ages = numbers(table, data.age, "age")
        problem = f"{data.age} is not an age from 0 to {OLDEST + 1}"
        refuse_rows(table.index, (ages < 0) | (ages > OLDEST + 1), problem, "Correct it.")
        absent = [name for name in data.derived if name not in table.columns]
        if not absent:
            return table
        at = data.cells.set_index(data.keys).index.get_indexer(table.set_index(data.keys).index)
        varying = [name for name in absent if data.table[name].nunique() > 1]
        if varying and (at < 0).any():
            raise GlmactError(
                f"The rates depend on {listing(varying)}, which the data do not give at "
                f"{self.ages(table, at < 0)}. Write it in the formula as a function of "
                f"{data.age}, give a standard table as a Series by age, or supply its values."
            )
        at = np.where(at < 0, data.cell[0], at)
        return table.assign(**{name: data.cells[name].array[at] for name in absent})

    def bands(self, table: pd.DataFrame, alpha: float) -> pd.DataFrame:
        """Return mu and q, with the error and interval of the one that was graduated."""
        check_probability("alpha", alpha)
        linear = self.checked(table)
        error = np.sqrt(self.variance(table))
        mu = self.force(linear)
        reach = -special.ndtri(alpha / 2) * error
        ends = np.sort([self.rate(linear - reach), self.rate(linear + reach)], axis=0)
        se = np.abs(self.slope(linear)) * error * (np.exp(-mu) if self.experience.initial else 1)
        mu, q = mu_and_q(mu, self.experience.infants(table), from_q=self.experience.initial)
        columns = {"mu": mu, "q": q, "se": se, "lower": ends[0], "upper": ends[1]}
        return pd.DataFrame(columns, table.index)

    def doubts(self, table: pd.DataFrame, mu: FloatArray) -> list[str]:
        """Say which rates beyond the data are implausible."""
        data = self.experience
        ages = table[data.age].to_numpy(dtype=float)
        youngest, oldest = data.age_range
        above = ages > oldest
        below = ages < youngest
        beyond = above | below
        covered = [f"ages {youngest:g} to {oldest:g}"]
        for name in data.groups:
            if data.table[name].dtype.kind in "if" and table[name].dtype.kind in "if":
                known = data.table[name]
                beyond |= ~table[name].between(known.min(), known.max()).to_numpy()
                covered.append(f"{name} {known.min():g} to {known.max():g}")
        advice = ", or use a law that levels off, such as Kannisto's" if above.any() else ""
        faults = {
            f"mu is above {PLAUSIBLE[1]:g}": beyond & (mu > PLAUSIBLE[1]),
            f"mu is below {PLAUSIBLE[0]:g}": beyond & (mu < PLAUSIBLE[0]),
        }
        adult = (above | below) & (ages >= 35)  # mortality does fall in childhood and the twenties
        if adult.any():
            with suppress(GlmactError):  # the neighbouring age may have no rate
                step = np.where(above, -1, 1)[adult]
                inner = table[adult].assign(**{data.age: ages[adult] + step * self.step})
                change = self.force(self.linear(self.complete(inner[data.keys]))) - mu[adult]
                falling = adult.copy()
                falling[adult] = change * step < -1e-9 * mu[adult]
                faults["mu falls with age"] = falling
        return [
            f"Implausible extrapolation: {fault} at {self.ages(table, where)}. The data cover "
            f"{' and '.join(covered)}. Keep nearer to them{advice}."
            for fault, where in faults.items()
            if where.any()
        ]

    def reaches(self, table: pd.DataFrame) -> BoolArray:
        """Mark the cells that have a rate, halving the table to find those that do not."""
        try:
            self.checked(table)
        except GlmactError:
            if len(table) == 1:
                return np.zeros(1, bool)
            half = len(table) // 2
            return np.concatenate([self.reaches(table[:half]), self.reaches(table[half:])])
        return np.ones(len(table), bool)
