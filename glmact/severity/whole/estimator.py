"""A regression for the whole distribution of a loss."""

import re
from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from glmact.core.checks import check_count, check_number
from glmact.core.data import refuse_rows
from glmact.core.errors import GlmactError, held_warnings, listing, suggestion, warn
from glmact.core.estimator import Estimator
from glmact.core.frame import ModelFrame
from glmact.core.identify import identify
from glmact.core.progress import track
from glmact.core.types import Column, Data
from glmact.severity.losses import check_formula, refuse_non_positive
from glmact.severity.whole.claims import read_claims
from glmact.severity.whole.comparison import LawComparison
from glmact.severity.whole.fitting import Estimate, fit_law, fit_mixture, fit_splice
from glmact.severity.whole.laws import Burr, Gamma, LogLogistic, Lognormal, Pareto, Weibull
from glmact.severity.whole.mixture import MAX_COMPONENTS
from glmact.severity.whole.results import SeverityResults

_SINGLE = {
    law.name: law for law in (Lognormal(), Gamma(), Weibull(), Pareto(), LogLogistic(), Burr())
}
LAWS = (*_SINGLE, "mixed_exponential", "spliced")
#: The fewest exceedances that a threshold chosen by rule of thumb leaves.
_USUAL_EXCEEDANCES = 25


def _law_name(law: object) -> str:
    """Return a law's name, however it is hyphenated or capitalised."""
    known = {name.replace("_", ""): name for name in LAWS} | {"lomax": "pareto"}
    key = re.sub(r"[-_ ]", "", law.lower()) if isinstance(law, str) else None
    if key == "exponential":
        raise GlmactError("For an exponential law, give law='mixed_exponential', components=1.")
    if key not in known:
        raise GlmactError(f"law={law!r} is not known. {suggestion(law, LAWS)}")
    return known[key]


class Severity(Estimator):
    """Fit the distribution of ground-up losses that were seen through deductibles and limits.

    A loss is its risk's scale times a draw from one law, and the formula gives the log of the
    scale. With density f and survival function S, the fit maximises the sum over claims of
    log f(loss) - log S(deductible), with S(limit) in place of f for a loss at its policy limit.

    Parameters
    ----------
    formula : str
        Such as ``"loss ~ zone + year"``. The response is the ground-up loss, not the payment.
    data : DataFrame
        A row for each claim.
    law : str
        ``"lognormal"``, ``"gamma"``, ``"weibull"``, ``"pareto"`` (Lomax's form),
        ``"loglogistic"``, ``"burr"``, ``"mixed_exponential"``, or ``"spliced"``: a lognormal body
        with a generalised Pareto tail.
    deductible : str, array or float, optional
        The amount below which a loss would not be in the data: a deductible or reporting level.
    policy_limit : str, array or float, optional
        The ground-up loss at which cover ends, or ``inf``. A loss that equals it is censored.
    threshold : float, optional
        Splice a generalised Pareto tail to the law at this amount. For ``"spliced"`` the default
        leaves the largest tenth of the losses in the tail.
    tail_terms : bool
        Give the tail's scale its own coefficients for the formula's terms. By default the terms
        move the chance of reaching the tail, and the tail is common to all risks.
    components : int, optional
        Of a mixed exponential. By default one is added for as long as the AIC falls.
    freq_weights : str or array, optional
        How many claims each row stands for.

    See Also
    --------
    ParetoTail : The tail alone, with profile intervals and a scan of thresholds.

    Examples
    --------
    >>> import glmact as ga
    >>> fires = ga.datasets.load("danish_fire")
    >>> res = ga.Severity("loss ~ 1", fires, law="pareto", deductible=1).fit()
    >>> round(float(res.params["alpha"]), 2), round(res.reported().median(), 2)
    (1.64, 1.8)
    """

    _row_data = ("claims",)

    def __init__(
        self,
        formula: str,
        data: Data,
        law: str = "lognormal",
        *,
        deductible: Column | None = None,
        policy_limit: Column | None = None,
        threshold: float | None = None,
        tail_terms: bool = False,
        components: int | None = None,
        freq_weights: Column | None = None,
    ) -> None:
        self.formula = formula
        self.law = _law_name(law)
        self.threshold = None if threshold is None else check_number("threshold", threshold, 0)
        self.tail_terms = bool(tail_terms)
        self.components = None
        if components is not None:
            self.components = check_count("components", components, 1, MAX_COMPONENTS)
        self._check_options()
        self.frame = ModelFrame(formula, data, freq_weights=freq_weights)
        check_formula(self.frame, "Severity", terms=True)
        if re.match(r"(np\.|numpy\.)?log(10|2|1p)?\(", self.frame.formula.responses[0]):
            raise GlmactError(
                "Write the loss itself, not its log: the terms already act on the log."
            )
        index = self.frame.data.index
        refuse_non_positive(index, self.frame.response)
        fractional = self.frame.weights % 1 != 0
        refuse_rows(index, fractional, "freq_weights is fractional", "It counts equal claims.")
        claims = read_claims(self.frame, deductible, policy_limit)
        self.is_truncated = bool(claims.deductible.any())
        self.identification = identify(claims.matrix)
        self.claims = replace(claims, matrix=claims.matrix.select(self.identification.keep))
        names = np.array(self.frame.design.names)
        self.names: list[str] = names[self.identification.keep].tolist()
        #: The columns that repeat earlier ones, and so have no estimate.
        self.aliased: list[str] = names[self.identification.aliased].tolist()
        if not self.names:
            raise GlmactError("Every column of the formula is zero. Give it an intercept.")

    def _check_options(self) -> None:
        if self.law == "mixed_exponential" and self.threshold is not None:
            raise GlmactError(f"The body of a splice must be one of {listing(_SINGLE)}.")
        if self.law != "mixed_exponential" and self.components is not None:
            raise GlmactError("components belongs to law='mixed_exponential'. Leave it out.")
        if self.tail_terms and self.law != "spliced" and self.threshold is None:
            raise GlmactError("tail_terms belongs to a spliced law. Give a threshold as well.")

    def _usual_threshold(self) -> float:
        """Return the amount that leaves a tenth of the losses above it, and lies between two."""
        claims = self.claims
        sizes, which = np.unique(claims.loss, return_inverse=True)
        above = np.cumsum(np.bincount(which, claims.weights)[::-1])
        wanted = max(claims.count / 10, min(_USUAL_EXCEEDANCES, claims.count / 2))
        first = max(len(sizes) - 1 - int(np.searchsorted(above, wanted)), 1)
        return float(sizes[first - 1 : first + 1].mean())

    def _estimate(self, maxiter: int) -> Estimate:
        if self.law == "mixed_exponential":
            return fit_mixture(self.components, self.claims, self.names, maxiter)
        if self.law != "spliced" and self.threshold is None:
            return fit_law(_SINGLE[self.law], self.claims, self.names, maxiter)
        body = _SINGLE["lognormal" if self.law == "spliced" else self.law]
        threshold = self.threshold or self._usual_threshold()
        return fit_splice(body, self.claims, self.names, maxiter, threshold, self.tail_terms)

    def fit(self, maxiter: int = 200) -> SeverityResults:
        """Estimate the law by maximum likelihood.

        Parameters
        ----------
        maxiter : int
            The most Newton steps.

        Returns
        -------
        SeverityResults

        Raises
        ------
        ConvergenceError
            If the likelihood has no maximum. The message names the parameter that runs off.
        """
        result = SeverityResults(self, self._estimate(check_count("maxiter", maxiter, 1, 10_000)))
        for text in result.alarms():
            warn(text)
        return result

    def _with_law(self, law: str) -> "Severity":
        other = copy(self)
        other.law = law
        if law != "spliced":
            other.threshold = None
        elif self.threshold is not None:
            other.law = self.law
        return other

    def compare(self, laws: Sequence[str] = LAWS, *, maxiter: int = 200) -> LawComparison:
        """Fit several laws to the same claims and terms, and rank them by AIC.

        Parameters
        ----------
        laws : sequence of str
            By default all. ``"spliced"`` is this model's own splice, if it has a threshold.
        maxiter : int
            The most Newton steps for each.

        Returns
        -------
        LawComparison
            A law that cannot be fitted is listed last, with the reason in a finding.
        """
        names = list(dict.fromkeys(map(_law_name, [laws] if isinstance(laws, str) else laws)))
        check_count("The number of laws", len(names))
        check_count("maxiter", maxiter, 1, 10_000)
        fits = {}
        failures = {}
        for name in track(names, "Laws"):
            try:
                with held_warnings():  # each fit keeps them as findings
                    fits[name] = self._with_law(name).fit(maxiter)
            except GlmactError as error:
                failures[name] = str(error)
        if not fits:
            raise GlmactError(f"No law can be fitted. {failures[names[0]]}")
        return LawComparison(self, fits, failures)
