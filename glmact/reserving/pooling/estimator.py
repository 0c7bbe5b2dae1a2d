"""The estimator of the dynamic model across a portfolio."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

from glmact.core.checks import check_count
from glmact.core.errors import GlmactError, warn
from glmact.core.estimator import Estimator
from glmact.core.simulation import MAX_DRAWS, Seed, seed_sequence
from glmact.reserving.methods.dynamic.cells import ages_in_years
from glmact.reserving.methods.dynamic.estimator import DynamicReserve
from glmact.reserving.methods.dynamic.learning import Lesson, estimators, learn_from
from glmact.reserving.methods.dynamic.prior import WIDENING, DynamicPrior, check_prior
from glmact.reserving.pooling.results import DynamicPortfolioResults
from glmact.reserving.pooling.segment import SegmentReserve
from glmact.reserving.portfolio.fitting import check_book, fit_all
from glmact.reserving.portfolio.portfolio import Portfolio, key_names

MAX_SEGMENTS = 2_000


class DynamicPortfolio(Estimator):
    """`DynamicReserve` for a whole book, whose segments borrow strength from each other.

    Like segments share a prior for their volatilities, learned from all of them, and each one's
    pattern is weighted by credibility with the others', unless its own data contradict theirs. A
    young segment is developed as far as the oldest has gone. The correlation between the reserves
    is estimated from the calendar effects that the segments have had in common, so totals need no
    guess at it.

    Parameters
    ----------
    book : Portfolio
        Paid claims.
    incurred : Portfolio, optional
        Incurred claims under the same keys.
    by : str or list of str, optional
        Pool only segments that agree in these parts of the key, such as ``"line"``. By default
        all are pooled that have the same ages.
    pattern : bool
        Whether to pool the patterns. Turn it off for lines that develop in unlike ways.
    prior : DynamicPrior, optional
        Where learning starts.
    tail : optional
        As in `DynamicReserve`; it follows the last period of the pooled pattern.

    Examples
    --------
    >>> import glmact as ga
    >>> table = ga.datasets.load("schedule_p").query("company == 353 and origin + dev <= 1998")
    >>> book = ga.Portfolio.from_long(table, "line", value="paid", cumulative=True)
    >>> total = ga.DynamicPortfolio(book, by="line").fit().aggregate().loc["Total"]
    >>> bool(total["se_independent"] < total["se"] < total["se_dependent"])
    True
    """

    def __init__(
        self,
        book: Portfolio,
        *,
        incurred: Portfolio | None = None,
        by: str | Sequence[str] | None = None,
        pattern: bool = True,
        prior: DynamicPrior | None = None,
        tail: Any = None,
    ) -> None:
        self.book = check_book(book)
        self.incurred = None if incurred is None else check_book(incurred)
        self.by = [] if by is None else key_names(book.index, by)
        if not isinstance(pattern, bool):
            raise GlmactError(f"pattern must be True or False, not {pattern!r}.")
        self.pattern = pattern
        self.prior = check_prior(prior)
        self.tail = tail
        if len(book) > MAX_SEGMENTS:
            raise GlmactError(
                f"DynamicPortfolio takes up to {MAX_SEGMENTS:,} segments, not {len(book):,}. Learn "
                "a prior from some with DynamicPrior.learn, and give it to fit_many."
            )

    def fit(
        self,
        *,
        draws: int | None = None,
        seed: Seed = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> DynamicPortfolioResults:
        """Learn each group's prior, and reserve every segment with it.

        Parameters
        ----------
        draws, seed, executor, progress
            As in `fit_many`. Learning is done in this process.

        Returns
        -------
        DynamicPortfolioResults
        """
        if draws is not None:
            check_count("The number of draws", draws, 2, MAX_DRAWS)
        root = seed_sequence(seed)
        lessons = self._lessons(progress)
        priors = {key: one for lesson in lessons.values() for key, one in lesson.priors.items()}
        builders = {
            key: partial(SegmentReserve, prior=priors.get(key), tail=self.tail) for key in self.book
        }
        many = fit_all(builders, self.book, executor, draws, root, progress, incurred=self.incurred)
        result = DynamicPortfolioResults(self, many.jobs, root, lessons)
        if len(result.total) < len(self.book):
            warn(result.failure_note())
        return result

    def _lessons(self, progress: bool | None) -> dict[str, Lesson]:
        """Learn from each group of like segments, by its name."""
        index = self.book.index
        parts = {
            name: dict(zip(index, index.get_level_values(name), strict=True)) for name in self.by
        }
        groups: dict[tuple[str, str], dict[Hashable, DynamicReserve]] = defaultdict(dict)
        for key, model in estimators(self.book, self.incurred)[0].items():
            label = ", ".join(f"{name} {values[key]}" for name, values in parts.items()) or "all"
            first, second = 12 * ages_in_years(model.triangle, 2)[1]
            groups[label, f"ages {first:g}, {second:g}, ..."][key] = model
        is_one_grain = len({ages for _, ages in groups}) == 1
        return {
            label if is_one_grain else f"{label}; {ages}": learn_from(
                models, self.pattern, self.prior, WIDENING, progress
            )
            for (label, ages), models in groups.items()
        }
