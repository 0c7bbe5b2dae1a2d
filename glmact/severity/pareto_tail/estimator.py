"""The generalised Pareto above a threshold."""

from collections.abc import Sequence

from glmact.core.checks import check_choice, check_count, optional_layer
from glmact.core.errors import warn
from glmact.severity.pareto_tail.results import ParetoTailResults
from glmact.severity.pareto_tail.sample import ThresholdModel
from glmact.severity.pareto_tail.scan import ThresholdScan, scan_thresholds
from glmact.severity.pareto_tail.tail_fit import estimate_tail

METHODS = ("ml", "pwm")


class ParetoTail(ThresholdModel):
    """Fit the generalised Pareto distribution to the losses above a threshold.

    Parameters
    ----------
    formula : str
        ``"loss ~ 1"``, or with terms for the log of the scale, such as ``"loss ~ year + class_"``.
        The shape is common to all losses.
    data : DataFrame
        A row for each loss, those below the threshold included.
    threshold : float
        Losses strictly above it are fitted.
    policy_limit : str, array or float, optional
        Each loss's cap, or ``inf``. A loss that equals it is censored: known only to be at least
        that large. The fitted law is that of losses before the cap.
    years : float, optional
        The length of the period that the losses cover, for yearly figures.

    References
    ----------
    McNeil, A. J. (1997). Estimating the tails of loss severity distributions using extreme value
    theory. ASTIN Bulletin 27(1).

    Examples
    --------
    >>> import glmact as ga
    >>> fires = ga.datasets.load("danish_fire").query("loss > 1")
    >>> res = ga.ParetoTail("loss ~ 1", fires, threshold=10, years=11).fit()
    >>> round(res.shape, 3), round(res.quantile(0.999), 1)
    (0.497, 94.6)
    >>> round(res.layer_cost(attachment=50, limit=150), 3)
    0.132
    """

    _takes_terms = True

    def fit(self, method: str = "ml", maxiter: int = 100) -> ParetoTailResults:
        """Estimate the tail.

        Parameters
        ----------
        method : {"ml", "pwm"}
            Maximum likelihood, or the probability-weighted moments of Hosking and Wallis (1987).
            Those take no terms or censoring, and suit a shape below 1/2.
        maxiter : int
            The most Newton steps.

        Returns
        -------
        ParetoTailResults
        """
        check_choice("method", method, METHODS)
        maxiter = check_count("maxiter", maxiter, 1, 100_000)
        fit = estimate_tail(self.sample, self.frame.design.names, method, maxiter)
        result = ParetoTailResults(self, fit, maxiter)
        for text in result.alarms():
            warn(text)
        return result

    def scan(
        self,
        thresholds: int | Sequence[float] = 30,
        *,
        level: float = 0.999,
        attachment: float | None = None,
        limit: float | None = None,
        loading: float | None = None,
        method: str = "ml",
        alpha: float = 0.05,
    ) -> ThresholdScan:
        """Refit at many thresholds, to see how the shape, a quantile and a layer's cost move.

        Parameters
        ----------
        thresholds : int or sequence of float
            The thresholds, or how many to try. Those leave from 15 exceedances up to a quarter of
            the losses, or twice as many as the model's own threshold leaves if that is more.
        level : float
            Of the unconditional quantile.
        attachment, limit : float, optional
            A layer, whose cost for each loss is shown.
        loading : float, optional
            Adds the layer's price for each loss: its cost plus this times its variance.
        method : {"ml", "pwm"}
        alpha : float
            The shape's Wald intervals have level ``1 - alpha``.

        Returns
        -------
        ThresholdScan
        """
        check_choice("method", method, METHODS)
        names = self.frame.design.names
        layer = optional_layer(attachment, limit)
        return scan_thresholds(self.sample, names, thresholds, level, layer, loading, method, alpha)
