"""A bonus-malus system fitted to a panel of policies and their claims."""

import re

import numpy as np
import pandas as pd

from glmact import families
from glmact.core.checks import check_choice
from glmact.core.data import as_frame
from glmact.core.errors import GlmactError, warn
from glmact.core.estimator import Estimator
from glmact.core.factors import lookalike_note
from glmact.core.formula import parse_formula
from glmact.core.smooth_formula import with_smooths
from glmact.core.types import Column, Data
from glmact.credibility.bonus_malus import moments, panel
from glmact.credibility.bonus_malus.estimation import estimate
from glmact.credibility.bonus_malus.likelihood import Part
from glmact.credibility.bonus_malus.results import BonusMalusResults
from glmact.regression import GLM


class BonusMalus(Estimator):
    """Experience rating on top of an a priori tariff (Pinquet, 1997).

    Parameters
    ----------
    formula : str
        For the number of claims in a period.
    data : DataFrame
        A row for each policy and period.
    policy : str
        The column that identifies a policy, in ``data`` and in ``claims``.
    exposure : str or array, optional
        Each period's length in years.
    cost_formula : str, optional
        For the cost of a claim; write the cost itself, not its log.
    claims : DataFrame, optional
        A row for each claim. Rating factors that it lacks are looked up in ``data``: by policy,
        and if they change over time, by a column that both have, such as the year.
    cost_family : {"gamma", "lognormal"}, optional
        Gamma by default, and lognormal if ``correlated``.
    correlated : bool
        Let a policy's frequency and cost effects be jointly lognormal.

    Examples
    --------
    >>> import glmact as ga
    >>> data = {"id": [1, 1, 2, 2, 3, 3], "claims": [0, 0, 3, 4, 0, 1]}
    >>> result = ga.BonusMalus("claims ~ 1", data, policy="id").fit(method="moments")
    >>> result.policies["frequency"].round(2).tolist()
    [0.28, 2.17, 0.55]
    """

    _row_data = ("codes", "cost_codes")

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        policy: str,
        exposure: Column | None = None,
        cost_formula: str | None = None,
        claims: Data | None = None,
        cost_family: str | None = None,
        correlated: bool = False,
    ) -> None:
        check_choice("cost_family", cost_family, (None, "gamma", "lognormal"))
        if correlated and cost_family == "gamma":
            raise GlmactError("The correlated model has lognormal costs. Drop cost_family='gamma'.")
        wanted = correlated or cost_family or cost_formula is not None or claims is not None
        if wanted and (cost_formula is None or claims is None):
            raise GlmactError("A model of costs needs both cost_formula= and claims=.")
        if any(parse_formula(text).random for text in (formula, cost_formula) if text is not None):
            raise GlmactError("BonusMalus takes no random terms: policy= names the risks.")
        if any(with_smooths(text).smooths for text in (formula, cost_formula) if text is not None):
            raise GlmactError(
                "BonusMalus takes no smooth terms. Use a spline with no penalty, such as "
                "cr(x, df=4, constraints='center'), or HGLM with s(x) + (1 | policy)."
            )
        self.formula = formula
        self.cost_formula = cost_formula
        self.policy = policy
        self.correlated = correlated
        self.cost_family = cost_family or ("lognormal" if correlated else "gamma")
        self.frequency = GLM(formula, data, families.Poisson(), exposure=exposure)
        frame = self.frequency.frame
        table = as_frame(data)
        panel.check_counts(frame.data.index, frame.response)
        labels = panel.policy_labels(table.iloc[frame.positions], policy)
        self.codes, found = pd.factorize(labels, sort=True)
        self.labels = pd.Index(found, name=policy)
        self.notes = list(frame.notes)
        self._note(lookalike_note(policy, found) if found.dtype.kind == "O" else [])
        frame.keep_columns([policy])
        self.cost: GLM | None = None
        if cost_formula is not None:
            self._read_claims(cost_formula, as_frame(claims), table)

    def _note(self, texts: list[str]) -> None:
        self.notes += texts
        for text in texts:
            warn(text)

    def _read_claims(self, formula: str, claims: pd.DataFrame, data: pd.DataFrame) -> None:
        response = " + ".join(parse_formula(formula).responses)
        if re.match(r"(\w+\.)?log(1p|2|10)?\(", response):
            raise GlmactError(
                f"cost_formula takes the cost itself, not {response}. With "
                "cost_family='lognormal' its log is taken for you."
            )
        table, notes = panel.match_claims(formula, claims, data, self.labels)
        self._note(notes)
        cost = GLM(formula, table, families.Gamma(families.links.Log()))
        self.notes += cost.frame.notes
        self.frequency.frame.keep_columns(cost.frame.data.columns)  # to predict the periods' costs
        table = table.iloc[cost.frame.positions]
        if self.cost_family == "lognormal":  # the gamma family has checked that costs are positive
            cost = GLM(f"np.log({response}) ~{formula.split('~', 1)[1]}", table)
        if self.correlated and "Intercept" not in cost.frame.design.names:
            raise GlmactError("The correlated model needs an intercept in cost_formula.")
        self.cost = cost
        self.cost_codes = self.labels.get_indexer(table[self.policy])
        counts = np.bincount(self.codes, self.frequency.endog).astype(float)
        costed = np.bincount(self.cost_codes, minlength=len(counts)).astype(float)
        self._note(panel.count_notes(self.labels, counts, costed))

    def fit(self, *, method: str = "ml") -> BonusMalusResults:
        """Estimate the tariff and the heterogeneity.

        Parameters
        ----------
        method : {"ml", "moments"}
            Maximum marginal likelihood, or the a priori tariff with variances from its residuals.

        Returns
        -------
        BonusMalusResults
        """
        check_choice("method", method, ("ml", "moments"))
        if len(self.labels) < 2:
            raise GlmactError(
                "There is one policy, so heterogeneity cannot be estimated. Use BonusMalusRule."
            )
        priors = [self.frequency.fit()]
        count = len(self.labels)
        parts = [Part(priors[0].solved, self.codes[priors[0].solved.regular], count)]
        scores = [moments.frequency_score(parts[0])]
        if self.cost is not None:
            priors.append(self.cost.fit())
            parts.append(Part(priors[1].solved, self.cost_codes, count))
            scores.append(moments.cost_score(parts[1], self.cost_family))
        found = estimate(
            parts, scores, "correlated" if self.correlated else self.cost_family, method
        )
        return BonusMalusResults(self, priors, scores, found, method)
