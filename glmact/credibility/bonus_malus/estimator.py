"""A bonus-malus system fitted to a panel of policies and their claims."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from glmact import families
from glmact.core.data import as_frame, column, refuse_rows, rows
from glmact.core.errors import GlmactError, check_choice, counted, listing, warn
from glmact.core.expression import Expression, caller_namespace
from glmact.core.formula import parse_formula
from glmact.core.types import Column, Data, FloatArray
from glmact.credibility.bonus_malus import likelihood, moments
from glmact.credibility.bonus_malus.likelihood import Maximum, Part
from glmact.credibility.bonus_malus.results import BonusMalusResults, Estimate
from glmact.credibility.bonus_malus.rule import BonusMalusRule
from glmact.regression import GLM
from glmact.regression.covariance import sandwich_root


class BonusMalus:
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
        A row for each claim. Rating factors that it lacks are looked up in ``data``.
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
        check_choice(
            "cost_family",
            cost_family,
            (None, "lognormal") if correlated else (None, "gamma", "lognormal"),
        )
        if (cost_formula is None) != (claims is None) or (
            claims is None and (correlated or cost_family)
        ):
            raise GlmactError("A model of costs needs both cost_formula= and claims=.")
        self.formula, self.cost_formula, self.policy, self.correlated = (
            formula,
            cost_formula,
            policy,
            correlated,
        )
        self.cost_family = cost_family or ("lognormal" if correlated else "gamma")
        self.frequency = GLM(formula, data, families.Poisson(), exposure=exposure)
        frame = self.frequency.frame
        column(as_frame(data), policy, "policy")
        labels = frame.argument(policy, "policy")
        refuse_rows(labels.index, labels.isna().to_numpy(), "The policy is missing", "Fill it in.")
        refuse_rows(
            labels.index,
            frame.response % 1 != 0,
            "The claim count is not whole",
            "Give counts, with exposure=.",
        )
        self.codes, found = pd.factorize(labels, sort=True)
        self.labels, self.notes = pd.Index(found, name=policy), list(frame.notes)
        self.cost: GLM | None = None
        if cost_formula is not None:
            self._read_claims(cost_formula, as_frame(claims), as_frame(data))

    def _note(self, text: str) -> None:
        self.notes.append(text)
        warn(text)

    def _read_claims(self, formula: str, claims: pd.DataFrame, data: pd.DataFrame) -> None:
        known = column(claims, self.policy, "policy").isin(self.labels).to_numpy()
        if not known.any():
            raise GlmactError(f"No claim's {self.policy} is among the policies'. Check its type.")
        if not known.all():
            self._note(f"Claims of no fitted policy are left out: {rows(claims.index, ~known)}.")
        table = _with_rating_factors(formula, claims[known], data)
        self.cost = GLM(formula, table, families.Gamma(families.links.Log()))
        self.notes += self.cost.frame.notes
        if self.cost_family == "lognormal":  # the gamma family has checked that costs are positive
            self.cost.family, self.cost.endog = families.Gaussian(), np.log(self.cost.endog)
        if self.correlated and "Intercept" not in self.cost.frame.design.names:
            raise GlmactError("The correlated model needs an intercept in cost_formula.")
        self.cost_codes = self.labels.get_indexer(self.cost.frame.argument(self.policy, "policy"))
        counts = np.bincount(self.codes, self.frequency.endog)
        if np.any(differ := counts != np.bincount(self.cost_codes, minlength=len(counts))):
            self._note(
                f"The claim count differs from the number of costs for "
                f"{counted(int(differ.sum()), 'policyholder')} ({listing(self.labels[differ])}). "
                "Frequency uses the counts, and cost the costs."
            )

    def fit(self, *, method: str = "ml") -> BonusMalusResults:
        """Estimate the tariff and the heterogeneity, by ``"ml"`` or by ``"moments"``."""
        check_choice("method", method, ("ml", "moments"))
        if len(self.labels) < 2:
            raise GlmactError(
                "There is one policy, so heterogeneity cannot be estimated. Use BonusMalusRule."
            )
        priors, count = [self.frequency.fit()], len(self.labels)
        parts = [Part(priors[0]._fit, self.codes[priors[0]._fit.regular], count)]
        scores = [moments.frequency_score(parts[0])]
        if self.cost is not None:
            priors.append(self.cost.fit())
            parts.append(Part(priors[1]._fit, self.cost_codes, count))
            scores.append(moments.cost_score(parts[1], self.cost_family))
        if self.correlated and scores[0].exists:
            estimate = _correlated(parts, scores, method)
        else:
            estimate = _frequency(parts[0], scores[0], method)
            if self.cost is not None:
                costs = _gamma if self.cost_family == "gamma" else _lognormal
                estimate = costs(estimate, parts[1], scores[1], method)
        return BonusMalusResults(self, priors, parts, scores, estimate, method)


def _with_rating_factors(formula: str, claims: pd.DataFrame, data: pd.DataFrame) -> pd.DataFrame:
    """Add the formula's columns that only the policies have, matching on shared ones."""
    parsed = parse_formula(formula)
    both = pd.DataFrame(columns=list(dict.fromkeys([*claims.columns, *data.columns])))
    read = {code: Expression(code, both, caller_namespace()).columns for code in parsed.expressions}
    costs = {name for code in parsed.responses for name in read.pop(code)}
    lacking = sorted({name for names in read.values() for name in names} - set(claims.columns))
    if not lacking:
        return claims
    keys = [name for name in claims.columns if name in data.columns and name not in costs]
    factors = data[keys + lacking].drop_duplicates()
    if factors.duplicated(keys).any():
        raise GlmactError(
            f"The claims lack {listing(lacking)}, which {listing(keys)} does not determine. "
            "Add those columns to the claims, or the period of each claim."
        )
    return claims.merge(factors, "left", keys).set_axis(claims.index)


def _a_priori(*parts: Part) -> Maximum:
    """Keep the a priori coefficients, with errors that allow for dependence within a policy."""
    roots = [p.fit.transform @ sandwich_root(p.fit, "cluster", p.policy) for p in parts]
    covariance = linalg.block_diag(*(root @ root.T for root in roots))
    return Maximum([np.zeros(len(root)) for root in roots], covariance, np.empty(0), np.nan)


def _joined(first: Estimate, costs: Maximum, extra: dict[str, float], **rule: Any) -> Estimate:
    return Estimate(
        replace(first.rule, **rule),
        [*first.shifts, *costs.shifts],
        linalg.block_diag(first.covariance, costs.covariance),
        first.llf + costs.llf,
        extra,
    )


def _frequency(periods: Part, score: moments.Score, method: str) -> Estimate:
    found, variance = _a_priori(periods), max(score.variance, 0.0)
    if method == "ml" and score.exists:
        found = likelihood.maximise(
            likelihood.poisson_gamma(periods), [periods], [np.log(variance)]
        )
        variance = float(np.exp(found.rest[0]))
    elif method == "ml":
        found = replace(
            found, llf=periods.fit.family.loglike(periods.fit.response, periods.fit.solution.mean)
        )
    return Estimate(BonusMalusRule(variance), found.shifts, found.covariance, found.llf, {})


def _check_noise(noise: float) -> float:
    if noise <= 0:
        raise GlmactError(
            "The moments leave no variance to the individual claim, as happens when a few policies "
            "hold most pairs of claims. Use method='ml'."
        )
    return noise


def _gamma(first: Estimate, costs: Part, score: moments.Score, method: str) -> Estimate:
    found, shape, delta = _a_priori(costs), len(costs.policy) / score.expected, np.inf
    if method == "moments" and score.variance > 0:
        delta, shape = (
            2 + 1 / score.variance,
            1 / _check_noise((1 + score.noise) / (1 + score.variance) - 1),
        )
    elif method == "ml" and score.exists:
        found = likelihood.maximise(likelihood.gamma_costs(costs), [costs], [np.log(shape), 1.0])
        shape, delta = np.exp(found.rest) + np.array([0.0, 1.0])
        if delta < 1.02:
            raise GlmactError(
                "Under gamma costs, policies differ so much that the mean cost is infinite "
                "(delta is 1 or less). Use cost_family='lognormal'."
            )
    elif method == "ml":
        fit = costs.fit
        found = replace(
            found, llf=fit.family.loglike(fit.response, fit.solution.mean, scale=1 / shape)
        )
    return _joined(first, found, {"shape": shape, "delta": delta}, eta=(delta - 1) / shape)


def _lognormal(first: Estimate, costs: Part, score: moments.Score, method: str) -> Estimate:
    between, noise = max(score.variance, 0.0), score.noise
    if method == "moments":
        found, noise = _a_priori(costs), _check_noise(noise - between)
    else:
        start = [np.sqrt(min(between, noise / 2)), np.log(noise)]
        found = likelihood.maximise(likelihood.lognormal_costs(costs), [costs], start)
        between, noise = found.rest[0] ** 2 * score.exists, np.exp(found.rest[1])
    return _joined(first, found, {}, cost_variance=float(between), log_cost_variance=float(noise))


def _correlated(parts: list[Part], scores: list[moments.Score], method: str) -> Estimate:
    frequency, covariance, cost = moments.correlated_moments(
        parts[0], parts[1], scores[0], scores[1]
    )
    cost, noise = max(cost, 0.0), scores[1].noise
    reach = np.sqrt(frequency * cost)
    covariance = float(np.clip(covariance, -reach, reach))
    if method == "moments":
        found, noise = _a_priori(*parts), _check_noise(noise - cost)
        found.shifts[1][0] -= covariance  # equation (7): claims come more from frequent claimers
    else:
        start = [
            np.sqrt(frequency),
            0.0,
            np.sqrt(np.clip(cost, noise / 20, noise / 2)),
            np.log(noise),
        ]
        found = likelihood.maximise(likelihood.correlated(*parts), parts, start)
        factors: FloatArray = found.rest
        frequency, covariance = factors[0] ** 2, factors[0] * factors[1]
        cost, noise = factors[1] ** 2 + factors[2] ** 2, np.exp(factors[3])
    rule = BonusMalusRule(float(frequency), None, float(cost), float(noise), float(covariance))
    extra = {"correlation": covariance / np.sqrt(frequency * cost)} if cost > 0 else {}
    return Estimate(rule, found.shifts, found.covariance, found.llf, extra)
