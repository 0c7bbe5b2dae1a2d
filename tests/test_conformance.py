"""What the manual promises of every estimator and result, whatever the subject."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmact as ga
from glmact import aggregate
from glmact.core.results import Result
from glmact.datasets import load, load_triangle
from glmact.families import Poisson

CROSS = "incremental ~ C(origin) + C(dev)"
PAID, INCURRED = (
    load_triangle("schedule_p", line="comauto", company=353, value=value)
    for value in ("paid", "incurred")
)
MEN = load("danish_mortality").query("sex == 'male' and year == 2012 and 60 <= age <= 90")
MOTOR, STATES, FIRES = (
    load("baxter_motor"),
    load("hachemeister"),
    load("danish_fire").query("loss > 1"),
)
PROFILE = pd.DataFrame({"size": [500, 2000, 8000], "premium": [900, 600, 300], "c": [2, 3, 4]})
SQUARES = load("schedule_p").query("company in (353, 388) and line == 'wkcomp'")

# Each is a table, the name of one of its columns, and a fit that is told that column's new name.
FROM_TABLES = {
    "GLM": (MOTOR, "holders", lambda d, n: ga.GLM("claims ~ age", d, Poisson(), exposure=n).fit()),
    "HGLM": (
        STATES,
        "state",
        lambda d, n: ga.HGLM(f"ratio ~ quarter + (1 | Q({n!r}))", d, weights="weight").fit(),
    ),
    "Credibility": (
        STATES,
        "state",
        lambda d, n: ga.Credibility(f"ratio ~ (1 | Q({n!r}))", d, weights="weight").fit(),
    ),
    "BonusMalus": (
        MOTOR,
        "engine",
        lambda d, n: ga.BonusMalus("claims ~ age", d, policy=n, exposure="holders").fit(),
    ),
    "Graduation": (
        MEN,
        "deaths",
        lambda d, n: ga.Graduation(f"Q({n!r}) ~ age", d, exposure="exposure").fit(),
    ),
    "MortalityLaw": (
        MEN,
        "age",
        lambda d, n: ga.MortalityLaw(f"deaths ~ Q({n!r})", d, exposure="exposure").fit(),
    ),
    "Whittaker": (
        MEN,
        "age",
        lambda d, n: ga.Whittaker(f"deaths ~ Q({n!r})", d, exposure="exposure").fit(),
    ),
    **{
        law.__name__: (
            FIRES,
            "loss",
            lambda d, n, law=law: law(f"Q({n!r}) ~ 1", d, threshold=1).fit(),
        )
        for law in (ga.ParetoTail, ga.SimplePareto, ga.TruncatedLognormal)
    },
    "GEV": (FIRES[:100], "loss", lambda d, n: ga.GEV(f"Q({n!r}) ~ 1", d).fit()),
    "ExposureRating": (
        PROFILE,
        "size",
        lambda d, n: ga.ExposureRating(
            d, "c", sum_insured=n, premium="premium", loss_ratio=0.6, attachment=300, limit=4000
        ).fit(),
    ),
    "BivariateCounts": (
        load("hurricanes"),
        "zone_1",
        lambda d, n: aggregate.BivariateCounts(d, n, "zone_3", weights="years").fit("moments"),
    ),
    "ChainLadder": (
        load("raa"),
        "origin",
        lambda d, n: ga.ChainLadder(
            ga.Triangle.from_long(d, origin=n, value="cumulative", cumulative=True)
        ).fit(),
    ),
    "fit_many": (
        SQUARES,
        "company",
        lambda d, n: ga.fit_many(
            ga.ChainLadder, ga.Portfolio.from_long(d, n, value="paid", cumulative=True).at(1997)
        ),
    ),
}
RESERVES = {
    "ChainLadder": lambda: ga.ChainLadder(PAID, tail=1.02).fit(),
    "ReserveGLM": lambda: ga.ReserveGLM(CROSS, PAID).fit(),
    "ReserveHGLM": lambda: ga.ReserveGLM("incremental ~ C(dev) + (1 | origin)", PAID).fit(),
    "BornhuetterFerguson": lambda: ga.BornhuetterFerguson(PAID, 0.7).fit(),
    "Benktander": lambda: ga.Benktander(PAID, 0.7).fit(),
    "CapeCod": lambda: ga.CapeCod(PAID).fit(),
    "MunichChainLadder": lambda: ga.MunichChainLadder(PAID, INCURRED).fit(),
    "DynamicReserve": lambda: ga.DynamicReserve(PAID).fit(),
    "NonlinearChainLadder": lambda: ga.NonlinearChainLadder(PAID).fit(draws=100),
    "ThresholdChainLadder": lambda: ga.ThresholdChainLadder(PAID).fit(draws=100),
    "LogLinearReserve": lambda: ga.LogLinearReserve(CROSS, load_triangle("doray")).fit(draws=100),
    "CredibilityIBNR": lambda: ga.CredibilityIBNR(PAID).fit(draws=100),
    "PoissonCluster": lambda: ga.PoissonCluster(load_triangle("payment_counts")).fit(),
}
RESULTS = {
    **{
        name: lambda table=table, column=column, fit=fit: fit(table, column)
        for name, (table, column, fit) in FROM_TABLES.items()
    },
    **RESERVES,
    "one_year": lambda: ga.ChainLadder(PAID).fit().one_year(),
    "cash_flows": lambda: ga.ChainLadder(PAID).fit().cash_flows(discount=0.03),
    "backtest": lambda: ga.ChainLadder(PAID).fit().backtest(draws=100),
    "compare": lambda: ga.compare([ga.ChainLadder(PAID), ga.CapeCod(PAID)], draws=100),
    "calibration_test": lambda: ga.calibration_test(
        ga.ChainLadder,
        ga.Portfolio.from_long(SQUARES, "company", value="paid", cumulative=True),
        draws=100,
    ),
    "MBBEFD": lambda: ga.MBBEFD.fit(ga.MBBEFD.swiss_re(2).rvs(300, seed=1)),
    "compound": lambda: aggregate.compound(stats.poisson(3), [0, 0.5, 0.5]),
    "Ruin": lambda: aggregate.Ruin(
        1, stats.expon(), surplus=5, horizon=10, loading=0.2, reinsurance_loading=0.4
    ).fit(),
}


def categorical(table):
    labels = table.select_dtypes(exclude=["number", "datetime"]).columns
    return table.astype(dict.fromkeys(labels, "category"))


KINDS = {
    "nullable": lambda table: table.convert_dtypes(),
    "arrow": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    "categorical": categorical,
    "polars": pl.from_pandas,
}


@pytest.fixture(autouse=True)
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ga.GlmactWarning)
        yield


@pytest.mark.parametrize("name", RESULTS)
def test_every_result_describes_itself_and_pickles(name):
    result = RESULTS[name]()
    copy = pickle.loads(pickle.dumps(result))
    assert isinstance(result, Result) and result.plot_kinds and result.conventions
    assert isinstance(result.params, pd.Series | pd.DataFrame) and len(result.params)
    assert copy.params.equals(result.params)
    assert str(copy.summary()) == str(result.summary())
    assert "<table" in copy._repr_html_()


@pytest.mark.parametrize("name", RESERVES)
def test_every_reserve_adds_up_and_repeats_its_draws(name):
    result = RESERVES[name]()
    fields = ["latest", "reserve", "ultimate", "se", "process_se", "parameter_se"]
    assert list(result.reserves) == list(result.total.index) == fields
    for part in (result.reserves, result.by_calendar, result.cash_flows().by_calendar):
        assert part["reserve"].sum() == pytest.approx(result.total["reserve"])
    assert_allclose(result.total["se"], np.hypot(*result.total[fields[-2:]]))
    first, second = (result.simulate(50, seed=3).total for _ in range(2))
    assert np.isfinite(first).all() and (first == second).all()


@pytest.mark.parametrize(
    "name",
    ["MunichChainLadder", "ThresholdChainLadder", "LogLinearReserve", "CredibilityIBNR"],
)
def test_bootstrapped_errors_follow_their_seed(name):
    model = RESERVES[name]().model
    first, again, other = (model.fit(draws=100, seed=seed) for seed in (1, 1, 2))
    assert first.total["se"] == again.total["se"] != other.total["se"]
    assert first.total["reserve"] == other.total["reserve"]
    assert "seed 2" in " ".join(other.conventions.values())


@pytest.mark.parametrize("name", FROM_TABLES)
def test_any_frame_in_any_order_gives_the_same_fit(name):
    table, column, fit = FROM_TABLES[name]
    expected, odd = np.ravel(fit(table, column).params), "Coût de l'année (€)"
    shuffled = table.sample(frac=1, random_state=1).rename(columns={column: odd})
    shuffled.index = np.zeros(len(shuffled), int)
    for kind, convert in KINDS.items():
        data = convert(shuffled)
        found = np.ravel(fit(data, odd).params)
        assert_allclose(np.sort(found), np.sort(expected), rtol=1e-6, err_msg=kind)
        assert data.equals(convert(shuffled)), kind
