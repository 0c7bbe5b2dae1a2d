"""A reserve review of many segments."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from glmact.core.errors import GlmactError, counted, held_warnings, listing, warn
from glmact.core.estimator import Estimator
from glmact.core.progress import track
from glmact.reserving.portfolio.book_results import BookReviewResults, Totals
from glmact.reserving.portfolio.correlation import read_correlation
from glmact.reserving.review.reserve_review import ReserveReview
from glmact.reserving.review.review_results import ReviewResults
from glmact.reserving.review.valuation import as_valuation

_CAUSES_SHOWN = 20


class FailedSegmentsError(GlmactError):
    """Some segments of a book cannot be reviewed; ``causes`` holds every one's."""

    causes: dict[str, str]


def refuse_segments(causes: Mapping[str, str]) -> None:
    """Refuse a book in which some segments fail: a booked total cannot leave any out."""
    if not causes:
        return
    alike: dict[str, list[str]] = {}
    for name, why in causes.items():
        alike.setdefault(why, []).append(name)
    lines = [f"{listing(names)}: {why}" for why, names in alike.items()]
    if len(lines) > _CAUSES_SHOWN:
        rest = [name for names in list(alike.values())[_CAUSES_SHOWN:] for name in names]
        lines[_CAUSES_SHOWN:] = [f"The others are {listing(rest)}."]
    opening = f"{counted(len(causes), 'segment')} cannot be reviewed."
    error = FailedSegmentsError("\n".join([opening, *lines]))
    error.causes = dict(causes)
    raise error


class BookReview(Estimator):
    """A `ReserveReview` for each segment of a book, with totals and one report.

    `read_review` builds one from a review file.

    Parameters
    ----------
    segments : dict
        A `ReserveReview`, or its results, by the segment's name.
    correlation : float, DataFrame or array, optional
        Between the segments' errors, as in `PortfolioResults.aggregate`. Without it the total's
        error is given only as two bounds.
    previous : Valuation, BookReviewResults or path, optional
        The last valuation. The summary and the reports then explain the movement since.
    discount, inflation, level : optional
        With any of these, the summary and the reports show the ``cash_flows``.
    one_year : bool
        Also show the one-year errors.
    cost_of_capital : float, optional
        Also show the run-off of those errors, and the risk margin at this rate.
    draws, seed : int
        Of the simulation behind a risk adjustment. The seed serves the one-year errors too.
    title : str
    notes : dict, optional
        Text for the record, by heading, such as who made the selections.
    left_out : dict, optional
        Why each segment of the book that is not among ``segments`` is in no total.

    Examples
    --------
    >>> import glmact as ga
    >>> reviews = {}
    >>> for name in ("raa", "doray"):
    ...     paid = ga.datasets.load_triangle(name)
    ...     reviews[name] = ga.ReserveReview(paid, methods={"paid": ga.ChainLadder(paid)})
    >>> round(ga.BookReview(reviews).fit().total.loc["raa", "reserve"])
    52135
    """

    def __init__(
        self,
        segments: Mapping[Any, ReserveReview | ReviewResults],
        *,
        correlation: Any = None,
        previous: Any = None,
        discount: Any = None,
        inflation: Any = None,
        level: float | None = None,
        one_year: bool = False,
        cost_of_capital: float | None = None,
        draws: int = 10_000,
        seed: int = 0,
        title: str = "Reserve review",
        notes: Mapping[str, str] | None = None,
        left_out: Mapping[str, str] | None = None,
    ) -> None:
        self.segments = _read_segments(segments)
        self.correlation = correlation
        self.previous = None if previous is None else as_valuation(previous)
        self.totals = Totals(discount, inflation, level, one_year, cost_of_capital, draws, seed)
        self.title = str(title)
        self.notes = {str(name): str(text) for name, text in (notes or {}).items()}
        self.left_out = {segment_name(key): str(why) for key, why in (left_out or {}).items()}
        index = pd.Index(list(self.segments), name="segment")
        if correlation is not None:
            read_correlation(correlation, index, index)
        elif len(index) > 1 and self.totals.needs_correlation:
            raise GlmactError(
                "A risk adjustment, one-year error or risk margin of the whole book depends on the "
                "correlation between its segments. Give one, such as correlation = 0.25."
            )

    def fit(self, *, progress: bool | None = None) -> BookReviewResults:
        """Review every segment. If any cannot be, the error names each with its cause.

        Parameters
        ----------
        progress : bool, optional
            By default a bar appears on a terminal once the work has taken two seconds.

        Returns
        -------
        BookReviewResults
        """
        results = {}
        causes = {}
        for name, review in track(self.segments.items(), "Reviewing", progress):
            with held_warnings() as caught:
                try:
                    results[name] = review if isinstance(review, ReviewResults) else review.fit()
                except GlmactError as error:
                    causes[name] = str(error)
            for text in dict.fromkeys(str(note.message) for note in caught):
                warn(f"{name}: {text}")
        refuse_segments(causes)
        return BookReviewResults(self, results)


def segment_name(key: Any) -> str:
    """Return a key as a segment's name, with a slash between its parts."""
    return " / ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def _read_segments(segments: Any) -> dict[str, ReserveReview | ReviewResults]:
    if not isinstance(segments, Mapping) or not segments:
        raise GlmactError("A BookReview needs a dict of one or more ReserveReviews, by segment.")
    found = {segment_name(key): review for key, review in segments.items()}
    if len(found) < len(segments) or found.keys() & {"", "Total"}:
        raise GlmactError(
            "Each segment needs a name of its own. One named 'Total' would be counted twice."
        )
    for name, review in found.items():
        if not isinstance(review, ReserveReview | ReviewResults):
            raise GlmactError(f"{name!r} is a {type(review).__name__}, not a ReserveReview.")
    return found
