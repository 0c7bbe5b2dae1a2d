"""Whittaker-Henderson graduation, as a penalised Poisson regression."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_choice, check_count, check_number
from glmact.core.errors import ConvergenceError, GlmactError, listing
from glmact.core.estimator import Estimator
from glmact.core.types import Column, Data, FloatArray, IntArray
from glmact.graduation.adaptive import Tuner
from glmact.graduation.experience import Experience
from glmact.graduation.grid import Grid
from glmact.graduation.lattice import STAGES, Effects, Lattice, effects_design
from glmact.graduation.smoothing import Smoother
from glmact.graduation.whittaker_results import Choice
from glmact.graduation.whittaker_results import WhittakerResults as WhittakerResults
from glmact.regression.glm import scale_rule

METHODS = ("reml", "aic", "bic", "gcv")
#: By default the plain fit stands unless the richer one gains this much in twice the log of the
#: marginal likelihood, which is the 0.1% point of chi-square on one degree of freedom.
_EVIDENCE = 10.8
#: Youth is known to need its own smoothing, so with young ages the 5% point is enough.
_EVIDENCE_WITH_YOUTH = 3.84
_LEAST_INFANT_DEATHS = 5


class Whittaker(Estimator):
    """Smooth log mu, minimising the Poisson deviance plus ``smoothing`` times squared differences.

    One smoothing parameter does not suit all of a large population's ages and years. So unless
    ``smoothing`` or a ``method`` is given, age 0 is fitted apart, and a richer fit is tried:
    ``adaptive``, with ``cohorts`` and ``shocks``, and with a scale for over-dispersion. It is kept
    if the evidence for it is strong. True or False settles any of these choices.

    Parameters
    ----------
    formula : str
        ``"deaths ~ age"``, or for a surface such as ``"deaths ~ age + year"``. The values must lie
        on an even grid, which may have gaps; ages may be bands.
    data : DataFrame
    exposure : str or array
    order : int or pair of int
        Of the differences, from 1 to 4. Heavy smoothing tends to a polynomial of one degree less.
    smoothing : float or pair of float, optional
        A pair follows the formula's order. By default `fit` chooses it.
    infancy : bool, optional
        Whether age 0 is left out of the differences in age.
    adaptive : bool, optional
        Whether ages under 5, 5 to 24, 25 to 39 and the rest each have their own smoothing.
    cohorts, shocks : bool, optional
        For a surface by calendar year: whether each year of birth has a random effect, and
        whether each year has one, which is larger at older ages.
    exposure_type : {"central", "initial"}, optional
        Half the deaths are taken off initial exposure. By default the column's name tells.
    weights, variance_ratio, duplicates, age, age_basis
        As in `Graduation`.

    Examples
    --------
    >>> import glmact as ga
    >>> men = ga.datasets.load("danish_mortality").query(
    ...     "sex == 'male' and year == 2012 and 40 <= age <= 98")
    >>> result = ga.Whittaker("deaths ~ age", men, exposure="exposure").fit()
    >>> round(result.edf, 2), round(float(result.rates.loc[70, "mu"]), 5)
    (7.69, 0.02327)
    """

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        exposure: Column,
        order: int | Sequence[int] = 2,
        smoothing: float | Sequence[float] | None = None,
        infancy: bool | None = None,
        adaptive: bool | None = None,
        cohorts: bool | None = None,
        shocks: bool | None = None,
        exposure_type: str | None = None,
        weights: Column | None = None,
        variance_ratio: Column | None = None,
        duplicates: Sequence[Column] | None = None,
        age: str | None = None,
        age_basis: str | None = None,
    ) -> None:
        self.formula = formula
        self.experience = cells = Experience(
            formula,
            data,
            exposure=exposure,
            exposure_type=exposure_type,
            weights=weights,
            variance_ratio=variance_ratio,
            duplicates=duplicates,
            age=age,
            age_basis=age_basis,
        )
        cells.make_central()
        self.axes = cells.plain_columns()
        if cells.age not in self.axes or len(self.axes) > 2:
            raise GlmactError(
                f"Whittaker takes 'deaths ~ age' or 'deaths ~ age + year', with plain numeric "
                f"columns, unlike {formula!r}. Fit each group apart, or use Graduation."
            )
        orders = [check_count("order", value, 1, 4) for value in self._each("order", order)]
        self.smoothing = None if smoothing is None else self._smoothing(smoothing)
        cells.require_ages(max(orders[self.axes.index(cells.age)] + 1, 3), "this smoothing")
        self.lattice = Lattice(cells, self.axes, orders)
        self.points = self.lattice.points
        self._asked = {
            "infancy": infancy,
            "adaptive": adaptive,
            "cohorts": cohorts,
            "shocks": shocks,
        }
        self._possible = self._find_possible()

    def _each(self, name: str, value: Any) -> list[Any]:
        values = list(value) if np.ndim(value) else [value] * len(self.axes)
        if len(values) != len(self.axes):
            raise GlmactError(f"Give one {name}, or one for each of {listing(self.axes)}.")
        return values

    def _smoothing(self, given: float | Sequence[float]) -> FloatArray:
        return np.array([check_number("smoothing", v, 0) for v in self._each("smoothing", given)])

    def steps(self, table: pd.DataFrame) -> IntArray:
        """Return each row's steps from the grid's corner.

        Parameters
        ----------
        table : DataFrame
            With the formula's columns.

        Returns
        -------
        array
            A column for each direction.
        """
        return self.lattice.steps(table)[0]

    def _find_possible(self) -> dict[str, bool]:
        """Return which options the data allow, refusing any that is asked for and is not."""
        data = self.experience
        lattice = self.lattice
        ages = lattice.ages
        infants = (data.deaths * data.weights)[data.ages == 0].sum()
        older = len(np.unique(data.ages[data.ages > 0]))
        years = lattice.points[1 - lattice.along] if len(self.axes) == 2 else np.zeros(2)
        is_yearly = years[1] - years[0] == 1
        is_single = ages[1] - ages[0] == 1 and (data.bands is None or data.bands.are_single)
        needs = {
            "infancy": (
                infants >= _LEAST_INFANT_DEATHS and older > max(lattice.orders) + 1,
                f"at least {_LEAST_INFANT_DEATHS} deaths at age 0, and several older ages",
            ),
            "adaptive": (ages[0] < STAGES[-2] < ages[-1], f"ages on both sides of {STAGES[-2]}"),
            "cohorts": (is_yearly and is_single, "a surface of single ages and single years"),
            "shocks": (is_yearly, "a surface by single years"),
        }
        for name, (is_possible, need) in needs.items():
            check_choice(name, self._asked[name], (None, True, False))
            if self._asked[name] and not is_possible:
                raise GlmactError(f"{name}=True needs {need}. Leave it out.")
        found = {name: bool(is_possible) for name, (is_possible, _) in needs.items()}
        other = self.axes[-1 - lattice.along]
        if years[0] < 1500 and not re.search("year|period", other, re.IGNORECASE):
            found |= {"cohorts": False, "shocks": False}  # it may be a duration
        return found

    def _options(self, by_default: bool) -> set[str]:
        """Return the options asked for, and if ``by_default`` those possible and not refused."""
        return {
            name
            for name, asked in self._asked.items()
            if asked or (asked is None and by_default and self._possible[name])
        }

    def fit(
        self,
        *,
        method: str | None = None,
        smoothing: float | Sequence[float] | None = None,
        scale: str | float | None = None,
        maxiter: int = 200,
    ) -> WhittakerResults:
        """Fit the graduation.

        Parameters
        ----------
        method : {"reml", "aic", "bic", "gcv"}, optional
            Choose one smoothing parameter for each direction by this alone. The default is
            REML, with the richer fit tried too.
        smoothing : float or pair of float, optional
            In place of the model's.
        scale : {"deviance", "pearson"} or float, optional
            As in `Graduation.fit`. The choice of smoothing allows for it.
        maxiter : int

        Returns
        -------
        WhittakerResults
        """
        check_choice("method", method, (None, *METHODS))
        given = self.smoothing if smoothing is None else self._smoothing(smoothing)
        if given is not None and method is not None:
            raise GlmactError("Give the smoothing, or a method to choose it by, and not both.")
        rule = None if scale is None else scale_rule(scale, None)
        maxiter = check_count("maxiter", maxiter)
        by_default = given is None and method is None
        options = self._options(by_default)
        needed = self._options(by_default=False) - {"infancy"}
        if needed and (given is not None or method not in (None, "reml")):
            raise GlmactError(
                f"{listing(sorted(needed))} needs the smoothing to be chosen by REML. Leave out "
                "smoothing and method."
            )
        grid = self.lattice.grid("infancy" in options)
        try:
            choice = None
            if needed:
                choice = self._tune(grid, options, rule if by_default else rule or 1.0, maxiter)
            elif by_default:
                choice = self._richer(grid, options, rule, maxiter)
            choice = choice or self._plain(grid, given, method, rule or 1.0, maxiter)
        except ConvergenceError as error:
            raise ConvergenceError(
                f"{error} The deaths may lie in too few cells. Lower the order, give more "
                "smoothing, or leave out the ages that have no deaths."
            ) from None
        return WhittakerResults(self, choice)

    def _plain(
        self,
        grid: Grid,
        given: FloatArray | None,
        method: str | None,
        rule: str | float,
        maxiter: int,
    ) -> Choice:
        """Fit one smoothing parameter for each direction."""
        data = self.experience
        placement = self.lattice.place(grid, *self.lattice.steps(data.table))
        smoother = Smoother(placement, *data.observations(), maxiter)
        if given is None:
            method = method or "reml"
            given = smoother.choose(grid, method, None if isinstance(rule, str) else rule)
        elif given.max() > (most := 1e11 * smoother.mean_deaths):
            raise GlmactError(
                f"Smoothing above {most:.3g} drowns these data in rounding error. Its limit is a "
                "polynomial, which Graduation fits."
            )
        stretches = self.lattice.stretches(grid, by_stage=False)
        return Choice(smoother.fit_plain(grid, given), stretches, [], given, method, rule)

    def _tune(
        self, grid: Grid, options: set[str], rule: str | float | None, maxiter: int
    ) -> Choice:
        """Fit the options by REML, to whole cells, so that how rows are split does not matter."""
        data = self.experience
        exposure = data.by_cell(data.exposure * data.weights)
        kept = exposure > 0
        cells = data.cells[kept]
        crude = data.by_cell(data.deaths * data.weights)[kept] / exposure[kept]
        year = self.axes[-1 - self.lattice.along]
        kinds = {"cohorts": "cohort", "shocks": "year"}
        effects = [
            Effects.of(kinds[name], cells, data.age, year) for name in kinds if name in options
        ]
        placement = self.lattice.place(grid, *self.lattice.steps(cells))
        smoother = Smoother(
            placement, crude, exposure[kept], maxiter, effects_design(effects, cells)
        )
        stretches = self.lattice.stretches(grid, "adaptive" in options)
        tuned = Tuner(smoother, grid, stretches, [len(one.levels) for one in effects]).tune(rule)
        found = tuned.scale if rule is None else rule
        return Choice(tuned.fit, stretches, effects, tuned.parameters, "reml", found, rule is None)

    def _richer(
        self, grid: Grid, options: set[str], rule: str | float | None, maxiter: int
    ) -> Choice | None:
        """Return the richer fit if the evidence for it is strong."""
        has_terms = bool(options - {"infancy"})
        if not has_terms and rule is not None:
            return None
        with suppress(ConvergenceError):  # then the plain fit stands, or gives its own error
            rich = self._tune(grid, options, rule, maxiter)
            if has_terms or rich.rule != 1:
                plain = self._tune(grid, set(), rule or 1.0, maxiter)
                needed = _EVIDENCE_WITH_YOUTH if "adaptive" in options else _EVIDENCE
                if plain.reml - rich.reml > needed:
                    return rich
        return None
