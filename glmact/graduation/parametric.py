"""Graduation by a law of mortality."""

import re
from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from glmact.core.checks import check_choice, check_count
from glmact.core.errors import GlmactError, suggestion
from glmact.core.estimator import Estimator
from glmact.core.likelihood import information_criterion
from glmact.core.types import Column, Data, FloatArray
from glmact.graduation.curve import Curve
from glmact.graduation.experience import Experience
from glmact.graduation.fitted import estimate_scale
from glmact.graduation.heligman_pollard import HELIGMAN_POLLARD
from glmact.graduation.laws import LAWS, MAX_ORDER, Law, LawFit, LawFitter, gompertz_makeham
from glmact.graduation.results import MortalityResults
from glmact.regression.glm import scale_rule


def find_law(name: str, r: int | None, s: int | None) -> Law:
    """Return the law that the arguments of `MortalityLaw` name."""
    text = str(name).lower().replace(" ", "")
    if text in ("gm", "lgm"):
        if r is None or s is None:
            raise GlmactError(f"law={name!r} needs its orders: r= and s=, or law='{name}(1,2)'.")
        return gompertz_makeham(r, s, text == "lgm")
    if r is not None or s is not None:
        raise GlmactError(f"r and s go with law='gm' or law='lgm', not with {name!r}.")
    if match := re.fullmatch(r"(l?gm)\((\d{1,3}),(\d{1,3})\)", text):
        return gompertz_makeham(int(match[2]), int(match[3]), match[1] == "lgm")
    if text.replace("-", "").replace("_", "") in ("heligmanpollard", "hp"):
        return HELIGMAN_POLLARD
    if text not in LAWS:
        hint = suggestion(name, [*LAWS, "heligman-pollard", "GM(r,s)", "LGM(r,s)"])
        raise GlmactError(f"law={name!r} is not known. {hint}")
    return LAWS[text]


class MortalityLaw(Estimator):
    """Fit a law of mortality by maximum likelihood, with starting values from the data.

    With x the age as the data give it, and E = exp(b0 + b1 x), mu is E for Gompertz, a + E for
    Makeham, E / (1 + E) for Kannisto, E / (1 + k E) for Beard and (a + E) / (1 + k E) for Perks.
    GM(r, s) is a polynomial of r terms plus the exponential of one of s terms, and LGM(r, s) is
    GM / (1 + GM). Heligman-Pollard, for the whole of life, has odds of death
    A^((x + B)^C) + D exp(-E (log x - log F)^2) + G H^x.

    Parameters
    ----------
    formula : str
        Deaths and age, as in ``"deaths ~ age"``.
    data : DataFrame
    exposure : str or array
    law : str
        "gompertz", "makeham", "perks", "beard", "kannisto", "heligman-pollard", or such as
        "GM(2,2)" or "LGM(1,3)".
    r, s : int, optional
        The orders, if ``law`` is plain "gm" or "lgm".
    response, exposure_type, weights, variance_ratio, duplicates, age, age_basis
        As in `Graduation`. With initial exposure LGM gives q; the other laws still give mu.

    Examples
    --------
    >>> import glmact as ga
    >>> men = ga.datasets.load("danish_mortality").query(
    ...     "sex == 'male' and year == 2012 and 40 <= age <= 98")
    >>> result = ga.MortalityLaw("deaths ~ age", men, exposure="exposure", law="makeham").fit()
    >>> result.params.round(5).to_dict()
    {'a': 0.00049, 'b0': -10.98645, 'b1': 0.1037}
    """

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        exposure: Column,
        law: str = "gompertz",
        r: int | None = None,
        s: int | None = None,
        response: str = "deaths",
        exposure_type: str | None = None,
        weights: Column | None = None,
        variance_ratio: Column | None = None,
        duplicates: Sequence[Column] | None = None,
        age: str | None = None,
        age_basis: str | None = None,
    ) -> None:
        self.formula = formula
        self.law = find_law(law, r, s)
        self.experience = Experience(
            formula,
            data,
            exposure=exposure,
            response=response,
            exposure_type=exposure_type,
            weights=weights,
            variance_ratio=variance_ratio,
            duplicates=duplicates,
            age=age,
            age_basis=age_basis,
        )
        if self.experience.plain_columns() != [self.experience.age]:
            raise GlmactError(
                f"A law is a function of age alone, as in 'deaths ~ age', unlike {formula!r}. Fit "
                "each group apart, or use Graduation for covariates; age= names the ages."
            )
        self._require_ages(self.law)

    def _require_ages(self, law: Law) -> None:
        self.experience.require_ages(max(len(law.names) + 1, 3), f"the {law.name} law")

    def fit(self, *, scale: str | float | None = None, maxiter: int = 500) -> "MortalityLawResults":
        """Fit the law.

        Parameters
        ----------
        scale : {"deviance", "pearson"} or float, optional
            As in `Graduation.fit`.
        maxiter : int

        Returns
        -------
        MortalityLawResults
        """
        rule = 1.0 if scale is None else scale_rule(scale, None)
        fitter = self.law.fitter(self.experience, maxiter)
        return MortalityLawResults(self, fitter, fitter.fit(self.law), rule)

    def search(
        self,
        max_r: int = 3,
        max_s: int = 4,
        *,
        criterion: str = "bic",
        scale: str | float | None = None,
        maxiter: int = 500,
    ) -> pd.DataFrame:
        """Fit GM(r, s), or LGM(r, s) if the law is one, for s from 2, and rank the fits.

        Parameters
        ----------
        max_r, max_s : int
        criterion : {"bic", "aic"}
            With weights, duplicates or a scale, these start from the scaled deviance.
        scale : {"deviance", "pearson"} or float, optional
            One scale serves every law; it is estimated from the closest fit.
        maxiter : int

        Returns
        -------
        DataFrame
            Best first, indexed by names that ``law=`` takes. A law that could not be fitted comes
            last, with the reason in ``note``.
        """
        check_choice("criterion", criterion, ("bic", "aic"))
        rule = 1.0 if scale is None else scale_rule(scale, None)
        data = self.experience
        orders = product(
            range(check_count("max_r", max_r, 0, MAX_ORDER) + 1),
            range(2, check_count("max_s", max_s, 2, MAX_ORDER) + 1),
        )
        laws = [gompertz_makeham(r, s, self.law.logistic) for r, s in orders]
        fitter = LawFitter(data, maxiter)
        fits = {}
        notes = {}
        for law in laws:
            try:
                self._require_ages(law)
                fits[law] = fitter.fit(law)
            except GlmactError as error:
                notes[law] = "too few ages" if "Too few" in str(error) else "did not converge"
                if law is laws[0]:
                    raise
        closest = min(fits, key=lambda law: fits[law].deviance)
        rate = _LawCurve(closest, fitter, fits[closest]).row_rates()
        value = estimate_scale(data, rate, len(closest.names), rule)
        table = pd.DataFrame(
            [(law.r, law.s, fits[law].deviance if law in fits else np.nan) for law in laws],
            pd.Index([law.name for law in laws], name="law"),
            ["r", "s", "deviance"],
        )
        size = int(data.used.sum())
        count = table["r"] + table["s"]
        misfit = table["deviance"] / value - 2 * ((rule == 1 and data.saturated_loglike()) or 0)
        table["df_resid"] = size - count
        table["aic"] = information_criterion(-misfit / 2, count)
        table["bic"] = information_criterion(-misfit / 2, count, size)
        table["note"] = [notes.get(law, "") for law in laws]
        return table.sort_values(criterion, kind="stable")


class _LawCurve(Curve):
    def __init__(self, law: Law, fitter: LawFitter, fit: LawFit) -> None:
        super().__init__(fitter.data, links.CLogLog() if fitter.data.initial else links.Log())
        self.law = law
        self.centre = fitter.centre
        self.half = fitter.half
        self.params = fit.params
        self.root = fit.root

    def _evaluate(self, table: pd.DataFrame) -> tuple[FloatArray, FloatArray]:
        age = (table[self.experience.age].to_numpy(dtype=float) - self.centre) / self.half
        return self.law.log_force(self.params, age, self.experience.initial)

    def linear(self, table: pd.DataFrame) -> FloatArray:
        return self._evaluate(table)[0]

    def variance(self, table: pd.DataFrame, loadings: FloatArray | None = None) -> FloatArray:
        root = self._evaluate(table)[1] @ self.root
        return np.asarray(np.square(root if loadings is None else loadings @ root).sum(axis=1))

    def covariance(self, table: pd.DataFrame, columns: FloatArray) -> FloatArray:
        root = self._evaluate(table)[1] @ self.root
        return np.asarray(root @ (root.T @ columns))

    def row_rates(self) -> FloatArray:
        return self.rate(self.linear(self.experience.table))


class MortalityLawResults(MortalityResults):
    """A fitted `MortalityLaw`. The parameters are on the data's own scale of age."""

    def __init__(
        self, model: MortalityLaw, fitter: LawFitter, fit: LawFit, rule: str | float
    ) -> None:
        law = model.law
        curve = _LawCurve(law, fitter, fit)
        self._in_logs = law.in_logs
        scale = estimate_scale(model.experience, curve.row_rates(), len(fit.params), rule)
        curve.root = fit.root * np.sqrt(scale)
        params, change, notes = fitter.reported(law, fit)
        super().__init__(
            model,
            curve,
            pd.Series(params, law.names),
            (change @ curve.root) @ (change @ curve.root).T,
            edf=len(fit.params),
            scale=scale,
            scale_rule=rule,
            notes=notes,
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald intervals, in columns 0 and 1; Heligman-Pollard's are of the logs.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
        """
        bounds = super().conf_int(alpha)
        if self._in_logs:
            return np.exp(bounds.div(self.params, axis=0) - 1).mul(self.params, axis=0)
        return bounds

    def _title(self) -> str:
        return f"{self.model.law.name} law of mortality"

    def _conventions(self) -> dict[str, str]:
        data = self.experience
        law = f"{self.model.law.describe(data.initial)}; x is {data.age} as given"
        return super()._conventions() | {"Law": law, "Covariance": "inverse expected information"}
