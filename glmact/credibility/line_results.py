"""The results of regression credibility."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from glmact.core.errors import named
from glmact.core.types import FloatArray
from glmact.credibility.lines import Experience, Lines
from glmact.credibility.results import CredibilityResults
from glmact.report import Chart, Finding, Table
from glmact.report.charts import amount_axis

if TYPE_CHECKING:
    from glmact.credibility.estimator import Credibility

_OWN_SLOPE = " The own slope counts too, so a premium may lie beyond the mean."
_SHOWN = 6


class RegressionCredibilityResults(CredibilityResults):
    """Hachemeister's or the barycentric regression. ``premiums`` are at the collective barycentre.

    Attributes
    ----------
    collective : Series
        The collective's coefficients; also ``params``.
    lines, individual : DataFrame
        Each risk's credibility coefficients, and its own (NaN if it has too few rows).
    credibility_matrices : array
        For each risk, Z in ``line = collective + Z @ (individual - collective)``.
    barycentre : Series
        The weighted mean of each column.
    orthogonal : DataFrame
        By Gram-Schmidt column: the collective's coefficient and the variance between risks.
    """

    def __init__(
        self,
        model: "Credibility",
        own: Experience,
        fitted: Lines,
        transform: FloatArray,
        norms: FloatArray,
        within: float,
        method: str,
        given: list[str],
    ) -> None:
        frame = model.frame
        risk = model.tiers[0]
        names = frame.design.names
        self._own = own
        self._fitted = fitted
        self._transform = transform
        individual = np.where(own.determined[:, None], own.individual, np.nan)
        self.individual = pd.DataFrame(individual @ transform.T, risk.levels, names)
        self.lines = pd.DataFrame(fitted.coefficients @ transform.T, risk.levels, names)
        self.between = pd.DataFrame(transform @ fitted.between @ transform.T, names, names)
        self.credibility_matrices = transform @ fitted.credibility @ np.linalg.inv(transform)
        columns = {
            "collective": fitted.collective / norms,
            "variance": fitted.between.diagonal() / norms**2,
        }
        self.orthogonal = pd.DataFrame(columns, names)
        self.barycentre = pd.Series(frame.matrix.tdot(frame.weights) / frame.weights.sum(), names)
        centre = self.barycentre.to_numpy() @ transform
        premiums: dict[str, Any] = {
            "weight": np.bincount(risk.codes, frame.weights),
            "mean": individual @ centre,
            "credibility": centre @ fitted.credibility @ centre / ((centre @ centre) or 1.0),
            "premium": fitted.coefficients @ centre,
            "mse": centre @ fitted.errors @ centre,
        }
        self.premiums = {risk.term.name: pd.DataFrame(premiums, risk.levels)}
        covariance = transform @ fitted.collective_error @ transform.T
        super().__init__(model, transform @ fitted.collective, covariance, within, method, given)
        self.collective = self.params

    def _cautions(self) -> list[str]:
        texts = []
        zero = self.orthogonal.index[self.orthogonal["variance"] <= 0]
        if "between" not in self._given and len(zero):
            texts.append(
                f"The variance between risks is estimated at zero for {named('coefficient', zero)}"
                ": they differ no more than chance explains, so that credibility is zero."
            )
        if self.model.barycentric is True and (far := self._own.off_centre()).any():
            texts.append(
                "The barycentre is far from the collective's in "
                f"{named('risk', self.lines.index[far])}. Separate weights then trust a risk's own "
                "line too much, and overstate an estimated variance. Use barycentric='exact'."
            )
        return texts

    def _predict(self, table: pd.DataFrame) -> tuple[FloatArray, FloatArray]:
        fitted = self._fitted
        codes = self.model.tiers[0].encode(table)[0]
        design = self.model.frame.design.encode(table).dot(self._transform)
        # The collective comes last, where the code -1 of an unseen risk finds it.
        coefficients = np.vstack([fitted.coefficients, fitted.collective])[codes]
        errors = np.concatenate([fitted.errors, [fitted.between + fitted.collective_error]])[codes]
        return (design * coefficients).sum(axis=1), np.einsum(
            "ij,ijk,ik->i", design, errors, design
        )

    def _title(self) -> str:
        return (
            f"{'Barycentric' if self.model.barycentric else 'Hachemeister'} regression credibility"
        )

    def _conventions(self) -> dict[str, str]:
        forms = {
            False: "full matrices, with correlated coefficients",
            True: "a weight for each coefficient, orthogonal at the collective's barycentre",
            "exact": "full matrices, with coefficients uncorrelated at the collective's barycentre",
        }
        return {**super()._conventions(), "Credibility": forms[self.model.barycentric]}

    def _findings(self) -> list[Finding]:
        own = self._own
        levels = self.lines.index
        texts = []
        if not own.determined.all():
            texts.append(
                f"Too few rows for a line in {named('risk', levels[~own.determined])}. "
                "Those rows count in the premium, but not in the variance between risks."
            )
        values = np.linalg.eigvalsh(self._fitted.between)
        if (
            not self.model.barycentric
            and "between" not in self._given
            and values[0] <= 1e-9 * values[-1]
        ):
            texts.append(
                "The estimated covariance between risks is singular: their coefficients are taken "
                "to move together exactly. Consider the barycentric form."
            )
        return [*super()._findings(), *map(Finding, texts)]

    def _tables(self) -> list[Table]:
        return [
            Table(
                "Collective coefficients",
                self.coefficients()[["estimate", "se"]].assign(barycentre=self.barycentre),
            ),
            Table("Covariance between risks", self.between),
            Table("Coefficients by risk", self.lines.join(self.individual.add_prefix("own "))),
            *self._premium_tables(
                "At the collective's barycentre; predict() gives any other point."
                + ("" if self.model.barycentric is True else _OWN_SLOPE)
            ),
        ]

    def _paint(self, ax: Any) -> None:
        frame = self.model.frame
        risk = self.model.tiers[0]
        design = frame.matrix.toarray()
        read = {name for item in frame.design.expressions.values() for name in item.columns}
        if len(read) == 1 and frame.data[min(read)].dtype.kind in "iuf":
            label = min(read)
            x = frame.data[min(read)].to_numpy(dtype=float)
        else:
            label = "Collective premium"
            x = design @ self.params.to_numpy()
        x, rows = np.unique(x, return_index=True)
        design = design[rows]
        largest = np.sort(
            np.argsort(-np.bincount(risk.codes, frame.weights), kind="stable")[:_SHOWN]
        )
        for colour, at in enumerate(largest):
            ax.plot(
                x,
                design @ self.lines.iloc[at],
                color=f"C{colour}",
                label=str(risk.levels[at]),
            )
            ax.plot(x, design @ self.individual.iloc[at], color=f"C{colour}", linestyle=":")
        ax.plot(x, design @ self.params, color="black", linestyle="--", label="Collective")
        ax.set(xlabel=label, ylabel=frame.formula.responses[0])
        low, high = ax.get_ylim()
        ax.set_ylim(low, high + 0.3 * (high - low))  # room for the legend
        amount_axis(ax.yaxis)
        ax.legend(ncols=4, loc="upper left", title=risk.term.name)

    def _charts(self) -> dict[str, Chart]:
        note = f"The {_SHOWN} largest risks." if len(self.lines) > _SHOWN else ""
        return {
            "lines": Chart("Credibility lines (dotted: individual)", self._paint, note),
            **self._residual_charts(),
        }
