"""Reserves from a GLM with random origin or calendar effects (Gigante et al., 2013)."""

from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from statsmodels.genmod.families import Family

from glmact.core.checks import check_choice
from glmact.core.errors import GlmactError, UndefinedError
from glmact.core.expression import unboxed
from glmact.core.frame import ModelFrame, RandomDesign
from glmact.core.matrix import DesignMatrix, dense, indicators, scale_rows
from glmact.core.types import BoolArray, FloatArray, Matrix
from glmact.families.traits import has_log_link
from glmact.regression.hierarchical import HGLMResults, effects, report
from glmact.regression.hierarchical.estimation import MixedFit
from glmact.regression.hierarchical.laws import Law, PowerLaw
from glmact.regression.hierarchical.specification import choose_law
from glmact.regression.hierarchical.system import Term
from glmact.report import Chart, Finding, Table, format_number
from glmact.report.charts import amount_axis, label_axis
from glmact.report.text import number_format
from glmact.reserving.methods.glm import sampling as glm_sampling
from glmact.reserving.methods.glm.results import ReserveGLMResults, encode_future
from glmact.reserving.review.rereserving import Reforecaster, by_refitting
from glmact.reserving.simulation import Sampler
from glmact.reserving.triangle import Triangle
from glmact.reserving.triangle.cells import cell_table

if TYPE_CHECKING:
    from glmact.reserving.methods.glm.estimator import ReserveGLM


def reserving_law(frame: ModelFrame, family: Family, choice: str | None) -> Law:
    """Return the law asked for; by default the conjugate one, if there is one."""
    if choice is None:
        with suppress(GlmactError):
            return choose_law(frame, family, "conjugate")
    return choose_law(frame, family, "normal" if choice is None else choice)


class ReserveHGLMResults(ReserveGLMResults, HGLMResults):
    """A fitted `ReserveGLM` with random terms: a reserve result, and all that an `HGLM` offers.

    The parameter error covers the fixed effects and the estimated random ones. The effects of
    periods yet to come are part of the process error.
    """

    model: "ReserveGLM"
    solved: MixedFit

    def __init__(self, model: "ReserveGLM", fit: MixedFit, options: dict[str, Any]) -> None:
        self._options = deepcopy(options)
        matrix, offset, linear = encode_future(model, fit)
        HGLMResults.__init__(self, model, fit)
        table = cell_table(model.triangle, model.triangle.future(model.horizon))
        terms = [replace(t, codes=t.codes[:0], matrix=t.matrix[:0]) for t in fit.problem.terms]
        if len(table):
            terms = effects.encode_terms(fit, model.frame.random, table)
        linear = linear + effects.random_part(fit, terms)
        if type(terms[0].law) is Law and has_log_link(self.family):
            linear = linear + effects.unseen_variance(fit, terms) / 2  # the mean of a lognormal
        layout = fit.modes.design.layout
        self._estimated = layout.split + layout.border
        root = fit.modes.factor.whiten(layout.select(np.arange(self._estimated)))
        columns = [part for part in fit.rows(matrix, terms) if part is not None]
        for at, design in enumerate(model.frame.random):
            columns += _coming_effects(fit, at, design, terms[at], table)
        whole = sparse.hstack([sparse.csr_array(part) for part in columns], format="csr")
        roots = np.hstack([dense(part) for part in root if part is not None])
        coming = np.eye(whole.shape[1] - self._estimated)
        self._project(DesignMatrix.wrap(whole), linalg.block_diag(roots, coming), offset, linear)

    def _refit(self, triangle: Triangle) -> ReserveGLMResults:
        return self.model.with_triangle(triangle).fit(**self._options)

    def _reforecaster(self, year: BoolArray) -> Reforecaster:
        return by_refitting(self, year)

    def _split_variance(
        self, process: FloatArray, gradient: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        estimated, coming = np.split(np.square(gradient), [self._estimated], axis=1)
        return process + coming.sum(axis=1), estimated.sum(axis=1)

    def _sampler(self, method: str | None) -> Sampler:
        check_choice("method", method, (None, "bootstrap", "parametric"))
        if method == "bootstrap":
            raise GlmactError(
                "Resampling residuals would leave out the variation of the random effects. "
                "Use method='parametric'."
            )
        plain = glm_sampling.sampler(self, "parametric")
        text = plain.description.replace("coefficients", "fixed, estimated and future effects")
        return replace(plain, description=text)

    @cached_property
    def blend(self) -> pd.DataFrame:
        """By origin: the reserve as ``credibility * chain_ladder + (1 - credibility) * prior``.

        ``prior`` is the reserve without the origin's effect. ``chain_ladder`` takes the origin's
        level from its own cells alone, along the model's development pattern. The blend is exact
        for conjugate effects; for normal ones ``credibility`` is the weight that makes it so.
        """
        fit = self.solved
        designs = self._frame.random
        found = [
            at
            for at, design in enumerate(designs)
            if design.term.groups == ("origin",) and design.design.names == ["Intercept"]
        ]
        if not found or not has_log_link(self.family):
            raise UndefinedError("The blend needs the term (1 | origin) and the log link.")
        at = found[0]
        term = fit.problem.terms[found[0]]
        effect = np.exp(fit.modes.effects(at)[:, 0])
        base = fit.solution.mean / effect[term.codes]
        volume = fit.weights * base / self.family.variance(base)
        expected = term.total(volume * base)
        own = np.divide(
            term.total(volume * fit.response), expected, effect.copy(), where=expected > 0
        )
        weight = effects.credibility(fit, at)[:, 0]
        if not isinstance(term.law, PowerLaw):
            weight = np.divide(effect - 1, own - 1, out=weight, where=np.abs(own - 1) > 1e-8)
        place = designs[at].levels.get_indexer(self.triangle.timeline.origin_numbers)
        seen = place >= 0
        reserve = self.reserves["reserve"]
        prior = reserve / np.where(seen, effect[place], 1.0)
        columns = {"credibility": np.where(seen, weight[place], 0.0), "prior": prior}
        columns |= {"chain_ladder": prior * np.where(seen, own[place], np.nan), "reserve": reserve}
        return pd.DataFrame(columns)

    def _title(self) -> str:
        return "Reserve by hierarchical generalised linear model"

    def _facts(self) -> dict[str, str]:
        scale = f"{format_number(self.scale)}, on {self.df_resid:,.1f} degrees of freedom"
        return super()._facts() | {"Scale": scale}

    def _conventions(self) -> dict[str, str]:
        found = super()._conventions() | report.estimation_conventions(self)
        found["Parameter error"] = "delta method on fixed and random effects; dispersions as known"
        if self.future_cells.matrix.shape[1] > self._estimated:
            found["Future effects"] = "at their mean, with their variance in the process error"
        return found

    def _method_findings(self) -> list[Finding]:
        found = [*super()._method_findings(), *report.variance_findings(self)]
        counts = [term.count for term in self.solved.problem.terms if term.given is None]
        if counts and min(counts) < 20:
            text = (
                f"A variance estimated from {min(counts)} periods is taken as known, so the errors "
                "are too small by up to a sixth. Try other values with fit(variances=...)."
            )
            found.append(Finding(text))
        return found

    def _method_tables(self) -> list[Table]:
        tables = report.tables(self, most=60)
        if hasattr(self, "blend"):
            formats = dict.fromkeys(self.blend, number_format(self.blend["reserve"].to_numpy()))
            note = "chain_ladder develops the origin's own cells along the model's pattern."
            title = "Blend of chain ladder and prior"
            tables.insert(0, Table(title, self.blend, formats | {"credibility": ".3f"}, note))
        return tables

    def _charts(self) -> dict[str, Chart]:
        own = {k: v for k, v in report.effect_charts(self).items() if "credibility" not in k}
        if hasattr(self, "blend"):
            own = {"blend": Chart("Reserve between chain ladder and prior", self._paint)} | own
        return super()._charts() | own

    def _paint(self, ax: Any) -> None:
        table = self.blend
        at = np.arange(len(self.blend))
        ax.vlines(at, table["prior"], table["chain_ladder"], color="0.6", linewidth=0.8)
        ax.plot(at, table["prior"], "_", color="C1", markersize=12, label="Prior")
        ax.plot(at, table["chain_ladder"], "x", color="C2", label="Chain ladder")
        ax.plot(at, table["reserve"], "o", color="C0", markersize=4.5, label="Reserve")
        label_axis(ax.xaxis, list(table.index))
        amount_axis(ax.yaxis)
        ax.set(xlabel="Origin", ylabel="Reserve")
        ax.legend()


def _coming_effects(
    fit: MixedFit, at: int, design: RandomDesign, term: Term, table: pd.DataFrame
) -> list[Matrix]:
    """Return the columns of standardised effects for groups that only future cells belong to."""
    unseen = term.codes < 0
    if not unseen.any():
        return []
    values = (group.evaluate(table) for group in design.groups)
    keys = [np.asarray(unboxed(value)) for value in values]
    codes = np.zeros(len(table), dtype=np.intp)
    codes[unseen] = pd.MultiIndex.from_arrays([key[unseen] for key in keys]).factorize()[0]
    members = indicators(codes, int(codes.max()) + 1)
    law = fit.modes.prior.laws[at]
    loadings = term.matrix @ fit.dispersions.roots[at] * unseen[:, None] / np.sqrt(law.unit)
    return [scale_rows(members, loading) for loading in loadings.T]
