"""The nonlinear chain ladder of Kremer (1993)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from glmact.core.checks import check_choice
from glmact.core.errors import GlmactError, named
from glmact.core.simulation import Seed
from glmact.reserving.methods.bootstrap import ERROR_DRAWS
from glmact.reserving.methods.kremer.links import (
    LINKS,
    FittedLink,
    LinkFunction,
    estimate,
    objection,
    regress,
)
from glmact.reserving.methods.kremer.stepwise import (
    Choice,
    Curve,
    Pairs,
    StepwiseModel,
    StepwiseResults,
    to_amount,
)
from glmact.reserving.triangle import Triangle

#: A later, more complicated link must beat an earlier one's QS by this share.
_TIE = 1e-4


class NonlinearChainLadder(StepwiseModel):
    """A chain ladder whose steps are curves, each chosen by its mean squared error QS.

    Parameters
    ----------
    triangle : Triangle
    links : name, LinkFunction, or list of them, optional
        From ``"proportional"``, ``"sqrt"``, ``"exp"``, ``"affine"``, ``"shifted_sqrt"`` and
        ``"exponential"``; by default the last three. A list, simplest first, is selected from by
        the adequacy rules; a single link is used wherever it can be fitted. Failing that, a step
        is proportional.
    equation : {"least_squares", "totals"}
        For links of one parameter: his (4.2), or (4.4), which gives the classical chain ladder.
    weights : "exposure" or array, optional
        Volumes, by origin or by cell.

    Examples
    --------
    >>> import glmact as ga
    >>> result = ga.NonlinearChainLadder(ga.datasets.load_triangle("kremer_nonlinear")).fit()
    >>> result.reserves["ultimate"].round(2).tolist()
    [93.05, 90.85, 87.91, 89.02, 86.95, 89.46]
    """

    def __init__(
        self,
        triangle: Triangle,
        *,
        links: str | LinkFunction | Sequence[str | LinkFunction] = (
            "affine",
            "shifted_sqrt",
            "exponential",
        ),
        equation: str = "least_squares",
        weights: Any = None,
    ) -> None:
        super().__init__(triangle, weights)
        check_choice("equation", equation, ("least_squares", "totals"))
        self.by_totals = equation == "totals"
        self.select = isinstance(links, list | tuple)
        given: Any = links if self.select else [links]
        for link in given:
            if callable(link):
                raise GlmactError("Wrap a function in LinkFunction(name, function, start).")
            if not isinstance(link, LinkFunction):
                check_choice("links", link, LINKS)
        self.links: list[LinkFunction] = [LINKS.get(link, link) for link in given]

    def choose(self, pairs: Pairs) -> Choice:
        """Fit every link to a step, and keep the adequate one of least QS."""
        rows = []
        best = np.inf
        chosen = None
        forms: list[tuple[Curve, float]] = []
        floor = 1e-12 * np.mean(pairs.after**2)
        fallback = LINKS["proportional"]
        listed = any(link.function is fallback.function for link in self.links)
        for link in dict.fromkeys([*self.links, *[fallback] * (not listed)]):
            row: dict[str, Any] = {"link": link.name, "QS": np.nan, "chosen": False}
            rows.append(row)
            with np.errstate(all="ignore"):
                found = estimate(link, pairs, by_totals=self.by_totals)
                if found is not None:
                    fitted = FittedLink(link, found)
                    miss = pairs.after - to_amount(fitted, fitted.value(pairs.before))
                    slopes = list(fitted.gradient(pairs.before).T)
                    determined = regress(slopes, miss, pairs.volume, rcond=1e-8) is not None
            if found is None or not determined:
                row["inadequate"] = "cannot be fitted"
                continue
            exact = np.abs(miss).max() <= 1e-11 * np.abs(pairs.after).max()
            row |= {
                "QS": 0.0 if exact else np.average(miss**2, weights=pairs.volume),
                "inadequate": objection(fitted, pairs),
                **fitted.params,
            }
            allowed = (link in self.links or chosen is None) and not (
                self.select and row["inadequate"]
            )
            if link.function is fallback.function:
                forms.insert(0, (fitted, 1.0))
            elif allowed:
                forms.append((fitted, 1 / len(self.links)))
            if allowed and row["QS"] < best * (1 - _TIE) - floor:
                best = row["QS"]
                chosen = (fitted, row)
        if chosen is None:
            raise GlmactError(
                f"No link can be fitted to the step to dev {pairs.dev}: its amounts cancel."
            )
        chosen[1]["chosen"] = True
        return Choice(chosen[0], rows, forms if self.select else [(chosen[0], 1.0)])

    def fit(self, *, draws: int = ERROR_DRAWS, seed: Seed = 0) -> "NonlinearResults":
        """Choose and fit each step; ``draws`` and ``seed`` are for the bootstrap of the errors."""
        return NonlinearResults(self, self._fit_steps(), draws, seed)


class NonlinearResults(StepwiseResults):
    """A fitted `NonlinearChainLadder`; ``params`` and ``candidates`` hold each step's links."""

    def _cautions(self) -> list[str]:
        chosen = self.candidates[self.candidates["chosen"]]
        notes = []
        if len(forced := chosen[chosen["inadequate"] != ""]):
            notes.append(f"The link is used although inadequate for {named('dev', forced['dev'])}.")
        model = self.model
        if not model.select and model.links[0].name not in set(chosen["link"]):
            notes.append(
                f"The link {model.links[0].name!r} cannot be fitted to any step, so all are "
                "proportional. Check that the data can tell its parameters apart."
            )
        return notes + super()._cautions()

    def _title(self) -> str:
        return "Nonlinear chain ladder"

    def _conventions(self) -> dict[str, str]:
        chosen = self.candidates[self.candidates["chosen"]].groupby("link", sort=False)["dev"]
        found = {
            "Links": "; ".join(f"{link} to {named('dev', devs)}" for link, devs in chosen),
            "Equation": "totals, for one parameter" if self.model.by_totals else "least squares",
        }
        if any(curve.log_scale for curve in self._curves.values()):
            found["Log scale"] = "exponentiated without a correction for bias, as in the paper"
        return found | super()._conventions()
