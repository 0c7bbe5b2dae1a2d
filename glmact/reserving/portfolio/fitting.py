"""Fitting one method to every triangle of a portfolio."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

from glmact.core.checks import check_count
from glmact.core.errors import GlmactError, warn
from glmact.core.executors import check_executor, run_all
from glmact.core.progress import track
from glmact.core.simulation import MAX_DRAWS, Seed, seed_sequence
from glmact.reserving.base import ReservingMethod
from glmact.reserving.portfolio.assumptions import Builder, builders
from glmact.reserving.portfolio.job import Job
from glmact.reserving.portfolio.portfolio import Portfolio
from glmact.reserving.portfolio.results import PortfolioResults
from glmact.reserving.portfolio.totals import own_seed
from glmact.reserving.simulation import MAX_STORED, ReserveSimulation
from glmact.reserving.triangle import Triangle

# Tasks are cut the same way with or without an executor, so that results are identical.
_STACK_CELLS = 50_000
_SINGLES = 8


def _run(jobs: list[Job], stacked: bool, draws: int | None) -> list[Job]:
    """Do one task, in whichever process."""
    if not stacked:
        return [job.run(draws) for job in jobs]
    tables, sound, refused = jobs[0].model.fit_stack([job.model for job in jobs])
    width = jobs[0].model.triangle.shape[1]
    for job, table, good, bad in zip(jobs, tables, sound.tolist(), refused.tolist(), strict=True):
        if good:
            job.table = table
            job.width = width
        elif not bad:  # a refusal is put into words only when its cause is read
            job.run(None)
    return jobs


def _build(estimator: Callable[[Triangle], Any], item: Triangle | str) -> Job:
    if isinstance(item, str):
        return Job(error=item)
    job = Job()
    with job.recording():
        job.model = estimator(item)
    if not job.error and not callable(getattr(job.model, "fit", None)):
        raise GlmactError(
            f"The estimator gave a {type(job.model).__name__}, which has no fit(). Pass a class "
            "such as ChainLadder, or a function that builds one and does not fit it."
        )
    return job


def _quick_builder(estimator: Any) -> Callable[[Triangle], Any] | None:
    """Return the stand-in that a method's class offers for itself, given any fixed options."""
    options = {}
    if isinstance(estimator, partial) and not estimator.args:
        options = estimator.keywords
        estimator = estimator.func
    is_method = isinstance(estimator, type) and issubclass(estimator, ReservingMethod)
    return estimator.quick_builder(options) if is_method else None


def _tasks(jobs: list[Job], stack: bool) -> list[tuple[list[int], bool]]:
    """Divide the jobs' positions into tasks, and say which are stacks."""
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for at, job in enumerate(jobs):
        if not job.error:
            can_stack = stack and hasattr(job.model, "stack_key")
            groups[job.model.stack_key() if can_stack else None].append(at)
    tasks = []
    for key, places in groups.items():
        size = min(_SINGLES, len(places) // 16 + 1)
        if key is not None:
            size = _STACK_CELLS // jobs[places[0]].model.triangle.cumulative_values.size + 1
        tasks += [(places[at : at + size], key is not None) for at in range(0, len(places), size)]
    return tasks


def _completed(
    jobs: list[Job], draws: int | None, executor: Executor | None
) -> Iterator[tuple[int, Job]]:
    """Yield each position with its finished job."""
    tasks = _tasks(jobs, stack=not draws)
    work = [([jobs[at] for at in places], stacked, draws) for places, stacked in tasks]
    for (places, _), done in zip(tasks, run_all(_run, work, executor), strict=True):
        yield from zip(places, done, strict=True)


def check_book(book: object) -> Portfolio:
    """Return an argument that must be a portfolio."""
    if not isinstance(book, Portfolio):
        raise GlmactError(
            f"A Portfolio is needed, not {type(book).__name__}. Build one with "
            "Portfolio.from_long, or from a dict of triangles."
        )
    return book


def fit_all(
    estimator: Builder | Mapping[Any, Builder],
    book: Portfolio,
    executor: Executor | None,
    draws: int | None,
    seed: Seed,
    progress: bool | None,
    digests: Sequence[Callable[[ReserveSimulation], Any] | None] | None = None,
    *,
    assumptions: Any = None,
    incurred: Portfolio | None = None,
) -> PortfolioResults:
    """Do the work of `fit_many`, without its warning; ``digests`` are those of each `Job`."""
    each = builders(estimator, book, assumptions, incurred)
    check_executor(executor)
    if draws is not None:
        draws = check_count(
            "The number of draws", draws, 2, min(MAX_DRAWS, MAX_STORED // len(book))
        )
    root = seed_sequence(seed)
    plain = _quick_builder(estimator) if assumptions is None and incurred is None else None
    jobs = [
        Job(plain(item)) if plain and isinstance(item, Triangle) else _build(builder, item)
        for builder, item in zip(each, book.entries, strict=True)
    ]
    for job, digest in zip(jobs, digests or (), strict=False):
        job.digest = digest
    if draws:
        for key, job in zip(book, jobs, strict=True):
            job.seed = own_seed(root, key)
    count = sum(not job.error for job in jobs)
    for at, job in track(_completed(jobs, draws, executor), "Fitting", progress, count):
        jobs[at] = job
    return PortfolioResults(book, jobs, root)


def fit_many(
    estimator: Builder | Mapping[Any, Builder],
    book: Portfolio,
    *,
    assumptions: Any = None,
    incurred: Portfolio | None = None,
    executor: Executor | None = None,
    draws: int | None = None,
    seed: Seed = None,
    progress: bool | None = None,
) -> PortfolioResults:
    """Fit a reserving method to every triangle; one that fails is listed, and the rest go on.

    Parameters
    ----------
    estimator : callable or dict
        From a `Triangle` to an estimator that is not yet fitted: a class, or a function that
        gives it options. It is called in this process, so a lambda suits any executor. A dict
        gives one for each key of the book, or for each value of one part of the key.
    book : Portfolio
    assumptions : DataFrame or dict, optional
        Options for the estimator, by key or by one part of it: a row, or a dict of options, for
        each. An empty cell, or a key that is left out, keeps the estimator's own value.
    incurred : Portfolio, optional
        Each key's incurred claims, which the estimator is given as ``incurred=``.
    executor : concurrent.futures.Executor, optional
        Where to fit, such as a process pool or Dask's ``client.get_executor()``. The results do
        not depend on it.
    draws : int, optional
        Also simulate each triangle's total so many times.
    seed : int, optional
        Each triangle's draws depend only on this and on its key.
    progress : bool, optional
        By default a bar appears on a terminal once the work has taken two seconds.

    Returns
    -------
    PortfolioResults

    Examples
    --------
    >>> import glmact as ga
    >>> book = ga.Portfolio({name: ga.datasets.load_triangle(name) for name in ("raa", "doray")})
    >>> round(ga.fit_many(ga.ChainLadder, book).total.loc["raa", "reserve"])
    52135
    """
    many = fit_all(
        estimator,
        check_book(book),
        executor,
        draws,
        seed,
        progress,
        assumptions=assumptions,
        incurred=None if incurred is None else check_book(incurred),
    )
    if len(many.total) < len(book):
        warn(many.failure_note())
    return many
