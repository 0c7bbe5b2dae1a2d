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
        How a link of one parameter is fitted: by least squares, or so that the fitted amounts add
        up to the actual ones, which gives the classical chain ladder. These are equations (4.2)
        and (4.4) of Kremer (1993).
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

    def _try(self, link: LinkFunction, pairs: Pairs) -> tuple[FittedLink | None, dict[str, Any]]:
        """Return a link fitted to a step, if the data determine it, and its row of the table."""
        row: dict[str, Any] = {"link": link.name, "QS": np.nan, "chosen": False}
        row["inadequate"] = "cannot be fitted"
        with np.errstate(all="ignore"):
            found = estimate(link, pairs, by_totals=self.by_totals)
            if found is None:
                return None, row
            fitted = FittedLink(link, found)
            miss = pairs.after - to_amount(fitted, fitted.value(pairs.before))
            slopes = list(fitted.gradient(pairs.before).T)
            if regress(slopes, miss, pairs.volume, rcond=1e-8) is None:
                return None, row
        row["QS"] = pairs.mean_square(miss)
        row["inadequate"] = objection(fitted, pairs)
        return fitted, row | fitted.params

    def choose(self, pairs: Pairs) -> Choice:
        """Fit every link to a step, and keep the adequate one of least QS.

        Parameters
        ----------
        pairs : Pairs
            The step's amounts.

        Returns
        -------
        Choice
        """
        fallback = LINKS["proportional"]
        links = list(dict.fromkeys(self.links))
        if not any(link.function is fallback.function for link in links):
            links.append(fallback)
        rows = []
        best = np.inf
        chosen = None
        forms: list[tuple[Curve, float]] = []
        rounding = 1e-12 * np.mean(pairs.after**2)
        for link in links:
            fitted, row = self._try(link, pairs)
            rows.append(row)
            if fitted is None:
                continue
            is_offered = link in self.links or chosen is None
            is_allowed = is_offered and not (self.select and row["inadequate"])
            if link.function is fallback.function:
                forms.insert(0, (fitted, 1.0))
            elif is_allowed:
                forms.append((fitted, 1 / len(self.links)))
            if is_allowed and row["QS"] < best * (1 - _TIE) - rounding:
                best = row["QS"]
                chosen = (fitted, row)
        if chosen is None:
            raise GlmactError(
                f"No link can be fitted to the step to dev {pairs.dev}: its amounts cancel."
            )
        curve, row = chosen
        row["chosen"] = True
        return Choice(curve, rows, forms if self.select else [(curve, 1.0)])

    def fit(self, *, draws: int = ERROR_DRAWS, seed: Seed = 0) -> "NonlinearResults":
        """Choose and fit the curve of each step.

        Parameters
        ----------
        draws : int
            Of the bootstrap that gives the errors.
        seed : int

        Returns
        -------
        NonlinearResults
        """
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
            found["Log scale"] = "exponentiated without a correction for bias, as in Kremer (1993)"
        return found | super()._conventions()
