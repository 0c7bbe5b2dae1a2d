"""Exposure rating of a per-risk layer over a banded risk profile."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_layer
from glmact.core.data import as_frame, numbers, per_row, refuse_rows, rows
from glmact.core.errors import GlmactError
from glmact.core.estimator import Estimator
from glmact.core.results import Result
from glmact.core.types import Column, Data, FloatArray
from glmact.report import Chart, Finding, Table
from glmact.report.charts import amount_axis, label_axis
from glmact.severity.exposure_curves.mbbefd import MBBEFD, SWISS_RE, ExposureLaw
from glmact.severity.exposure_curves.mbbefd_fit import MBBEFDResults
from glmact.severity.exposure_curves.profile import ProfileLoss
from glmact.severity.losses import amount, layer_name


class ExposureRating(Estimator):
    """Split each band's expected loss between the cedant and a per-risk layer.

    Parameters
    ----------
    data : DataFrame
        The risk profile: a row for each band, or for each risk.
    curve : MBBEFD, str or sequence
        One curve, or a column or sequence with one for each band. A curve is an `MBBEFD`, a fit
        of one, or a Swiss Re c or name such as ``"Y3"``.
    sum_insured : str or array
        The average size of one risk in the band (not the band's total), on the curve's basis:
        sum insured or largest possible loss. For an unlimited curve, the reference loss.
    premium : str or array
        The band's total premium.
    loss_ratio : float, str or array
        Expected losses over premium, such as 0.6.
    attachment, limit : float
        The layer ``limit`` xs ``attachment``, for each risk and loss. A `Treaty` brings its own.

    Examples
    --------
    >>> import glmact as ga
    >>> profile = {"size": [500, 2000, 8000], "premium": [900, 600, 300]}
    >>> res = ga.ExposureRating(profile, ga.MBBEFD.swiss_re(3), sum_insured="size",
    ...     premium="premium", loss_ratio=0.6, attachment=1000, limit=4000).fit()
    >>> res.bands["share"].round(2).tolist()
    [0.0, 0.22, 0.39]
    """

    def __init__(
        self,
        data: Data,
        curve: ExposureLaw | MBBEFDResults | float | str | Sequence[Any],
        *,
        sum_insured: Column,
        premium: Column,
        loss_ratio: Column,
        attachment: float = 0.0,
        limit: float = np.inf,
    ) -> None:
        table = as_frame(data)
        if not len(table):
            raise GlmactError("The risk profile has no rows.")
        self.attachment, self.limit = check_layer(attachment, limit)
        given = {"sum_insured": sum_insured, "premium": premium, "loss_ratio": loss_ratio}
        found = {role: numbers(table, spec, role) for role, spec in given.items()}
        for role, values in found.items():
            refuse_rows(
                table.index, ~(values >= 0), f"{role} is missing or negative", "Correct it."
            )
        refuse_rows(table.index, found["sum_insured"] == 0, "sum_insured is zero", "Correct it.")
        refuse_rows(table.index, found["loss_ratio"] > 10, "loss_ratio is above 10", "60% is 0.6.")
        self.profile = pd.DataFrame(found, table.index, copy=True)
        if isinstance(curve, str) and curve in SWISS_RE and curve not in table:
            curve = SWISS_RE[curve]
        self._codes, kinds = pd.factorize(per_row(table, curve, "curve"))  # type: ignore[arg-type]
        refuse_rows(table.index, self._codes < 0, "The curve is missing", "Give each band one.")
        self.curves: list[ExposureLaw] = []
        for code, kind in enumerate(kinds):
            law = kind.curve if isinstance(kind, MBBEFDResults) else kind
            try:
                self.curves.append(law if isinstance(law, ExposureLaw) else MBBEFD.swiss_re(law))
            except GlmactError as error:
                raise GlmactError(
                    f"The curve in {rows(table.index, self._codes == code)} is neither an MBBEFD "
                    f"nor a Swiss Re parameter: {error}"
                ) from None

    def distribution(self) -> ProfileLoss:
        """Return the law of one ground-up loss from the whole profile.

        Returns
        -------
        ProfileLoss
            With ``sf`` and ``limited_mean``, and ``claims``: the expected number of such losses.
        """
        bands = self.profile
        losses = (bands["premium"] * bands["loss_ratio"]).to_numpy()
        return ProfileLoss(self.curves, self._codes, bands["sum_insured"].to_numpy(), losses)

    def fit(self) -> "ExposureRatingResults":
        """Rate the layer."""
        bands = self.profile.copy()
        size = bands["sum_insured"].to_numpy()
        share = np.empty(len(size))
        reach = np.empty(len(size))
        for code, curve in enumerate(self.curves):
            band = self._codes == code
            start = self.attachment / size[band]
            end = (self.attachment + self.limit) / size[band]
            share[band] = curve.exposure_curve(end) - curve.exposure_curve(start)
            reach[band] = curve.sf(start) / (curve.mean() * size[band])
        expected = bands["premium"] * bands["loss_ratio"]
        bands = bands.assign(
            expected_loss=expected,
            share=share,
            layer_loss=expected * share,
            layer_claims=expected * reach,
        )
        return ExposureRatingResults(self, bands)


class ExposureRatingResults(Result):
    """A layer's expected loss, by band and in total.

    Attributes
    ----------
    bands : DataFrame
        The profile with expected_loss, the layer's share of it, layer_loss, and layer_claims
        (the expected number of losses that reach the layer).
    total : Series
        The sums, with ``rate``: the layer's loss over the premium. ``params`` is the same.
    """

    def __init__(self, model: ExposureRating, bands: pd.DataFrame) -> None:
        self.model = model
        self.bands = bands
        total = bands[["premium", "expected_loss", "layer_loss", "layer_claims"]].sum()
        if not total["premium"]:
            raise GlmactError("The risk profile has no premium.")
        total["rate"] = total["layer_loss"] / total["premium"]
        self.total = self.params = total

    def _title(self) -> str:
        return f"Exposure rating of {layer_name(self.model.attachment, self.model.limit)}"

    def _facts(self) -> dict[str, str]:
        return {
            "Expected loss to the layer": amount(self.total["layer_loss"]),
            "Rate on premium": f"{self.total['rate']:.3%}",
            "Losses reaching the layer": amount(self.total["layer_claims"]),
        }

    def _conventions(self) -> dict[str, str]:
        labels = [curve.label for curve in self.model.curves]
        return {
            "Bands": "every risk in a band has the band's average size",
            "Cover": "each risk and loss, with unlimited free reinstatements and no loading",
            "Curves": "; ".join(labels if len(labels) <= 8 else [*labels[:8], "and more"]),
        }

    def _findings(self) -> list[Finding]:
        largest = self.bands["sum_insured"].max()
        limited = all(isinstance(curve, MBBEFD) for curve in self.model.curves)
        if limited and largest <= self.model.attachment:
            text = (
                f"No band is larger than {amount(largest)}, so no loss reaches the layer. Check "
                "that sizes and the layer are in the same unit."
            )
            return [Finding(text)]
        if limited and largest < self.model.attachment + self.model.limit < np.inf:
            text = f"No band is larger than {amount(largest)}, so cover above that is not priced."
            return [Finding(text)]
        return []

    def _tables(self) -> list[Table]:
        shown = self.bands.set_axis([str(label) for label in self.bands.index])
        if len(self.model.curves) > 1:
            labels = np.array([curve.label for curve in self.model.curves], object)
            shown.insert(0, "curve", labels[self.model._codes])
        shown = pd.concat([shown, self.total.drop("rate").to_frame("Total").T])
        return [Table("Bands", shown, {"share": ".2%", "loss_ratio": ".1%"}, total=True)]

    def _charts(self) -> dict[str, Chart]:
        def split(ax: Any) -> None:
            bands = self.bands.groupby("sum_insured")[["expected_loss", "layer_loss"]].sum()
            if len(bands) > 40:
                bands = bands.groupby(
                    pd.qcut(bands.index, 20).map(lambda cut: cut.right), observed=True
                ).sum()
            at: FloatArray = np.arange(len(bands), dtype=float)
            ax.bar(at, bands["expected_loss"], color="C5", label="Outside the layer")
            ax.bar(at, bands["layer_loss"], color="C1", label="In the layer")
            label_axis(ax.xaxis, [amount(size) for size in bands.index])
            amount_axis(ax.yaxis)
            ax.set(xlabel="Size of risk", ylabel="Expected loss")
            ax.legend()

        def curves(ax: Any) -> None:
            x = np.linspace(0, 1, 101) ** 2
            for curve in self.model.curves[:7]:
                ax.plot(x, curve.exposure_curve(x), label=curve.label)
            ax.set(xlabel="Deductible / size of risk", ylabel="Share of loss retained")
            ax.legend()

        return {"bands": Chart("Loss by band", split), "curves": Chart("Exposure curves", curves)}
