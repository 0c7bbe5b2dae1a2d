"""A fitted Whittaker-Henderson graduation."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from glmact.core.checks import check_probability
from glmact.core.errors import UndefinedError
from glmact.core.types import FloatArray
from glmact.graduation.adaptive import Stretch
from glmact.graduation.ages import whole_if_possible
from glmact.graduation.fitted import estimate_scale
from glmact.graduation.grid_curve import GridCurve
from glmact.graduation.lattice import Effects
from glmact.graduation.results import MortalityResults
from glmact.graduation.smoothing import SEARCH, Smooth
from glmact.report import Finding, Table

if TYPE_CHECKING:
    from glmact.graduation.whittaker import Whittaker

_MOST_COVARIANCES = 6_000


@dataclass(frozen=True, eq=False)
class Choice:
    """A fit with what was chosen for it. ``parameters`` go with the stretches, then the effects.

    ``rule`` is the scale or how to estimate it; ``found_scale`` says that nobody asked for it.
    """

    fit: Smooth
    stretches: list[Stretch]
    effects: list[Effects]
    parameters: FloatArray
    method: str | None
    rule: str | float
    found_scale: bool = False

    @property
    def reml(self) -> float:
        return self.fit.reml(None if isinstance(self.rule, str) else self.rule)


class WhittakerResults(MortalityResults):
    """A fitted `Whittaker`. ``params`` are the smooth log mu at each point of the grid.

    Errors and bands treat the penalty as a prior, and the smoothing as known. Rates and life
    tables include any cohort effects and shocks.

    Attributes
    ----------
    smoothing : float or tuple of float
        A pair for a surface, in the formula's order. If it varies with age, that of the oldest.
    penalties : DataFrame
        The order and the smoothing of each direction, or stage of life.
    method : str or None
        What chose the smoothing.
    """

    def __init__(self, model: "Whittaker", choice: Choice) -> None:
        data = model.experience
        fit = self._fit = choice.fit
        count = len(choice.stretches)
        effects = list(zip(choice.effects, choice.parameters[count:].tolist(), strict=True))
        curve = self._curve = GridCurve(data, model.lattice, fit, effects, 1.0)
        curve.scale = estimate_scale(data, np.exp(curve.linear(data.table)), fit.edf, choice.rule)
        self._found_scale = choice.found_scale and curve.scale > 1
        self.method = choice.method
        self._places = fit.grid.places.ravel()
        self._relative = choice.parameters[:count] / fit.smoother.mean_deaths
        nominal = fit.penalty.roughness.smoothing
        self.smoothing = float(nominal[0]) if len(nominal) == 1 else tuple(nominal.tolist())
        orders = [fit.grid.orders[one.along] for one in choice.stretches]
        self.penalties = pd.DataFrame(
            {"order": orders, "smoothing": choice.parameters[:count]},
            pd.Index([one.name for one in choice.stretches], name="along"),
        )
        index = pd.MultiIndex.from_product(map(whole_if_possible, model.points), names=model.axes)
        params = fit.solution.params[self._places]
        super().__init__(
            model,
            curve,
            pd.Series(params, index if len(nominal) > 1 else index.get_level_values(0)),
            np.empty((0, 0)),
            edf=fit.edf,
            scale=curve.scale,
            scale_rule=choice.rule,
        )
        del self.cov_params_default  # large for a surface, so made only when asked for

    @property
    def _is_smoothed(self) -> bool:
        return True

    @property
    def _scale_is_estimated(self) -> bool:
        return self._found_scale or super()._scale_is_estimated

    @property
    def _has_likelihood(self) -> bool:
        return self._found_scale or super()._has_likelihood

    @cached_property
    def cov_params_default(self) -> FloatArray:  # type: ignore[override]
        """The covariance of ``params``."""
        size = len(self._places)
        if size > _MOST_COVARIANCES:
            raise UndefinedError(
                f"The covariance of over {_MOST_COVARIANCES:,} cells is too large. See bse."
            )
        inverse = self._fit.factor.solve(np.eye(len(self._fit.solution.params), size))
        return np.asarray(self.scale * inverse[np.ix_(self._places, self._places)])

    @cached_property
    def _errors(self) -> FloatArray:
        """Of the grid's cells, and then of the effects."""
        factor = self._fit.factor
        variances = np.square(factor.border_root).sum(axis=1)
        variances[: len(self._places)] += factor.band.inverse_band[0]
        return np.asarray(np.sqrt(self.scale * variances))

    @cached_property
    def bse(self) -> pd.Series:
        """Standard errors of ``params``."""
        return pd.Series(self._errors[self._places], self.params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return pointwise intervals for ``params``, in columns 0 and 1.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
        """
        reach = -special.ndtri(check_probability("alpha", alpha) / 2) * self.bse
        return pd.DataFrame({0: self.params - reach, 1: self.params + reach})

    def _effects(self, kind: str, option: str) -> pd.DataFrame:
        start = len(self._places)
        for effects, _ in self._curve.effects:
            run = slice(start, start + len(effects.levels))
            if effects.kind == kind:
                columns = {"estimate": self._fit.solution.params[run], "se": self._errors[run]}
                return pd.DataFrame(columns, effects.levels)
            start = run.stop
        raise UndefinedError(f"The fit has no such effects. Ask for them with {option}=True.")

    @property
    def cohort_effects(self) -> pd.DataFrame:
        """What each year of birth adds to the smooth log mu."""
        return self._effects("cohort", "cohorts")

    @property
    def period_effects(self) -> pd.DataFrame:
        """What each year's shock adds to the smooth log mu at age 72."""
        return self._effects("year", "shocks")

    def _title(self) -> str:
        return "Whittaker-Henderson graduation"

    def _conventions(self) -> dict[str, str]:
        chosen = f"chosen by {self.method.upper()}" if self.method else "given"
        found = super()._conventions() | {
            "Smoothing": f"{chosen}; it multiplies squared differences of log mu, which are added "
            "to the deviance",
            "Bands": "pointwise, with the penalty as a prior and the smoothing as known",
        }
        if self._fit.grid.weights[self._curve.lattice.along][0] == 0:
            found["Infancy"] = "age 0 is not smoothed together with the other ages"
        if self._found_scale:
            found["Scale"] = "Pearson's, of the cells that expect a death; llf is still Poisson's"
        return found

    def _findings(self) -> list[Finding]:
        found = super()._findings()
        if self._found_scale:
            text = (
                f"The deaths vary {self.scale:.3g} times as much as Poisson counts would. The "
                "smoothing, the errors and the tests allow for that; scale=1 turns it off."
            )
            found.append(Finding(text, warning=self.scale > 2))
        for (name, order), size in zip(
            self.penalties["order"].items(), self._relative, strict=True
        ):
            if self.method and size > SEARCH[1] / 100:
                text = f"log mu is in effect a polynomial of degree {order - 1} in {name}."
                found.append(Finding(f"The smoothing chosen is so heavy that {text}", False))
            elif self.method and size < SEARCH[0] * 10:
                found.append(Finding(f"Next to no smoothing was chosen along {name}."))
        return found

    def estimate_tables(self) -> list[Table]:
        tables = [Table("Penalty", self.penalties)]
        if effects := self._curve.effects:
            sizes = {one.kind: np.sqrt(self.scale / precision) for one, precision in effects}
            frame = pd.Series(sizes, name="sd").rename_axis("of each").to_frame()
            note = "They are added to the smooth log mu; a year's is given at age 72."
            tables.append(Table("Random effects", frame, ".4f", note))
        return tables
