import multiprocessing
import pickle
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest

import glmact as ga

pytestmark = pytest.mark.filterwarnings("ignore:.*totals leave them out")
KEYS = ["line", "company"]


@pytest.fixture(scope="module")
def book():
    table = ga.datasets.load("schedule_p")
    table = table[table["company"].isin([353, 388, 620, 13420])]
    squares = ga.Portfolio.from_long(table, KEYS, value="paid", cumulative=True, exposure="premium")
    return squares.at(1997)


@pytest.fixture(scope="module")
def many(book):
    with pytest.warns(ga.GlmactWarning, match="1 of 11 triangles failed"):
        return ga.fit_many(ga.ChainLadder, book, draws=4000, seed=1)


def assert_matches_single_fits(estimator, book):
    many = ga.fit_many(estimator, book)
    reserves = many.reserves
    assert len(many.total) + len(many.failures) == len(book)
    for key, triangle in book.items():
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                alone = estimator(triangle).fit()
        except ga.GlmactError as error:
            assert many.failures.loc[key, "cause"] == str(error)
            continue
        np.testing.assert_allclose(many.total.loc[key], alone.total, rtol=1e-9, atol=1e-9)
        np.testing.assert_allclose(reserves.loc[key], alone.reserves, rtol=1e-9, atol=1e-9)
        assert (key in many.warnings.index) == bool(caught)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"average": "simple", "last_sigma": "loglinear"},
        {"average": "regression", "latest": 4},
        {"factors": {9: 1.01}, "sigma": {9: 0.5}, "exclude": [(1990, 1)]},
        {"tail": 1.05},
    ],
)
def test_the_stack_matches_single_fits(book, options):
    assert_matches_single_fits(partial(ga.ChainLadder, **options), book)


def test_mixed_shapes_and_awkward_triangles(reference):
    wide = partial(ga.Triangle.from_wide, cumulative=True)
    triangles = {name: ga.datasets.load_triangle(name) for name in ("raa", "taylor_ashe", "doray")}
    triangles["empty origin"] = wide([[1, 2, 4], [2, 3, 5], [np.nan], [2, 5], [3]])
    triangles["zeros"] = wide([[0, 0], [0]])
    triangles["too small"] = wide([[1, 2], [1]])
    book = ga.Portfolio(triangles)
    assert_matches_single_fits(ga.ChainLadder, book)
    total = ga.fit_many(ga.ChainLadder, book).total.loc["taylor_ashe"]
    assert (round(total["reserve"]), round(total["se"])) == (18_680_856, 2_447_095)  # Mack (1993)


def test_every_triangle_of_the_cas_database(external):
    table = pd.read_csv(external("clrd_full.csv.gz")).query(
        "accident_year + development_lag < 1999"
    )
    columns = ("accident_year", "development_lag", "paid")
    book = ga.Portfolio.from_long(table, ["line", "company_code"], *columns, cumulative=True)
    assert len(book) == 779
    assert_matches_single_fits(ga.ChainLadder, book)


def test_any_error_in_one_triangle_leaves_the_rest(book):
    def estimator(triangle):
        if triangle is book["wkcomp", 353]:
            raise KeyError("no loss ratio")
        return ga.ReserveGLM("incremental ~ dev + offset(log(exposure))", triangle)

    many = ga.fit_many(estimator, book.select(line="wkcomp"))
    assert many.failures["cause"].tolist() == ["KeyError: 'no loss ratio'"]
    restored = pickle.loads(pickle.dumps(many))
    assert restored["wkcomp", 388].total["reserve"] == many.params["wkcomp", 388]
    with pytest.raises(ga.GlmactError, match="failed for line wkcomp, company 353"):
        many["wkcomp", 353]


def assert_same_on(executor, book):
    cases = [
        (ga.ChainLadder, book, None),
        (lambda triangle: ga.ChainLadder(triangle, latest=5), book, 50),
        (partial(ga.ReserveGLM, "incremental ~ C(origin) + C(dev)"), book.select(company=388), 50),
        (ga.DynamicReserve, book.select(line="wkcomp"), 50),
    ]
    for estimator, part, draws in cases:
        here, there = (
            ga.fit_many(estimator, part, executor=one, draws=draws, seed=3)
            for one in (None, executor)
        )
        assert len(here.total)
        for name in ("total", "reserves", "failures", "warnings", *["draws"] * bool(draws)):
            pd.testing.assert_frame_equal(
                getattr(here, name), getattr(there, name), check_exact=True
            )


def test_threads_give_identical_results(book):
    with ThreadPoolExecutor(3) as pool:
        assert_same_on(pool, book)
    with pytest.raises(ga.GlmactError, match="The executor failed"):
        ga.fit_many(ga.ChainLadder, book, executor=pool)


def test_processes_give_identical_results(book):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_same_on(pool, book)


def test_a_dask_cluster_gives_identical_results(book):
    distributed = pytest.importorskip("distributed")
    # No dashboard; the scheduler's own HTTP server stays on loopback, on a free port.
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert_same_on(client.get_executor(), book)


def test_draws_depend_on_the_seed_and_the_key_alone(book, many):
    part = ga.fit_many(ga.ChainLadder, book.select(line="wkcomp"), draws=4000, seed=1)
    pd.testing.assert_frame_equal(part.draws, many.draws[part.draws.columns])
    assert abs(part.draws.corr().iloc[0, 1]) < 4 / np.sqrt(4000)
    np.testing.assert_allclose(many.draws.std(), many.total["se"], rtol=0.06)


def test_totals_follow_the_full_correlation_matrix(many):
    lines = many.total.index.get_level_values("line")
    names = lines.unique()
    by_line = pd.DataFrame(0.1 + 0.3 * np.eye(4), names, names)
    by_line.loc["comauto", "ppauto"] = by_line.loc["ppauto", "comauto"] = 0.3
    full = by_line.loc[lines, lines].to_numpy().copy()
    np.fill_diagonal(full, 1)
    errors, auto = many.total["se"].to_numpy(), lines == "ppauto"
    labelled = pd.DataFrame(full, many.total.index, many.total.index).iloc[::-1]
    for given in (by_line, labelled):
        table = many.aggregate(given, "line")
        assert table.loc["Total", "se"] == pytest.approx(np.sqrt(errors @ full @ errors))
        own = errors * auto
        assert table.loc["ppauto", "se"] == pytest.approx(np.sqrt(own @ full @ own))
        assert table.loc["ppauto", "reserve"] == pytest.approx(many.params[auto].sum())
    assert many.aggregate(1).loc["Total", "se"] == pytest.approx(errors.sum())
    assert many.aggregate(0, KEYS)["se"].tolist() == pytest.approx(
        [*errors, np.hypot.reduce(errors)]
    )
    # An array is in the portfolio's order, and so has a row for the triangle that failed.
    assert many.aggregate(np.eye(11)).loc["Total", "se"] == pytest.approx(np.hypot.reduce(errors))


def test_the_copula_has_the_correlation_asked_for(many):
    together = many.aggregate(1, levels=[0.9]).loc["Total", "90%"]
    assert together == pytest.approx(many.quantiles(0.9).sum().item())  # comonotonic quantiles add
    for correlation in (-0.1, 0.4):
        total = many.aggregate(correlation, levels=[0.1587, 0.8413]).loc["Total"]
        assert (total["84.13%"] - total["15.87%"]) / 2 == pytest.approx(total["se"], rel=0.05)


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (1.5, "at most 1"),
        (-0.5, "not positive semi-definite"),
        (np.eye(3), "3 rows for a portfolio of 11"),
        (np.tri(11), "symmetric"),
        (np.full((11, 11), 0.5), "ones on its diagonal"),
        (pd.DataFrame(np.eye(2), ["a", "b"], ["a", "b"]), "must cover every"),
        (pd.DataFrame(np.eye(2), ["a", "b"], ["a", "c"]), "same labels"),
    ],
)
def test_impossible_correlations(many, correlation, message):
    with pytest.raises(ga.GlmactError, match=message):
        many.aggregate(correlation)


def test_bad_arguments(book):
    calls = {
        "A Portfolio is needed": lambda: ga.fit_many(ga.ChainLadder, book["wkcomp", 353]),
        "class or a function": lambda: ga.fit_many("mack", book),
        "does not fit it": lambda: ga.fit_many(lambda one: ga.ChainLadder(one).fit(), book),
        "get_executor": lambda: ga.fit_many(ga.ChainLadder, book, executor=4),
        "number of draws": lambda: ga.fit_many(ga.ChainLadder, book, draws=10**9),
        "Nothing was simulated": lambda: ga.fit_many(ga.ChainLadder, book).quantiles(),
        "11 of 11": lambda: ga.fit_many(partial(ga.ChainLadder, averge=1), book).aggregate(0),
    }
    for message, call in calls.items():
        with pytest.raises(ga.GlmactError, match=message):
            call()


def test_summary_report_and_progress(book, many, tmp_path, capsys):
    assert f"{many.params.sum():,.0f}" in str(many.summary())
    page = many.report(tmp_path / "book.html", correlation=0.25).read_text("utf-8")
    assert "Findings by triangle" in page and "is 0.25" in page
    nothing = ga.fit_many(partial(ga.ChainLadder, average="mean"), book)
    assert "0 fitted and 11 failed" in str(nothing.summary())
    assert nothing.report(tmp_path / "book.xlsx").exists()
    ga.fit_many(ga.ChainLadder, book, progress=True)
    assert "Fitting" in capsys.readouterr().err
