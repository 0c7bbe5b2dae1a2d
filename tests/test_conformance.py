"""What the manual promises of every estimator and result, whatever the subject."""

import inspect
import io
import pickle
import runpy
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import glmact as ga
from glmact import aggregate
from glmact.core.results import Result
from glmact.datasets import load, load_triangle
from glmact.families import Gamma, Poisson, links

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
    "HGLM by moments": (
        STATES,
        "state",
        lambda d, n: ga.HGLM(f"ratio ~ (1 | Q({n!r}))", d, Gamma(links.Log())).fit(),
    ),
    "Hachemeister": (
        STATES,
        "state",
        lambda d, n: ga.Credibility(
            f"ratio ~ quarter + (quarter | Q({n!r}))", d, weights="weight"
        ).fit(),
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
# A subject adds its own to these three tables in a ``conformance_cases.py`` beside its tests.
CASES = [
    runpy.run_path(str(p)) for p in sorted(Path(__file__).parent.rglob("conformance_cases.py"))
]
for cases in CASES:
    FROM_TABLES |= cases.get("FROM_TABLES", {})
    RESERVES |= cases.get("RESERVES", {})
RESULTS = {
    **{name: make for cases in CASES for name, make in cases.get("RESULTS", {}).items()},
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


def exercise(result):
    """Read every public attribute, and call every method that needs no argument."""
    last = [name for name in ("remove_data",) if hasattr(result, name)]
    names = [name for name in dir(result) if name[0] != "_" and name not in last]
    for name in names:
        with suppress(ga.UndefinedError):
            value = getattr(result, name)
            if inspect.ismethod(value):
                parameters = inspect.signature(value).parameters
                needed = [p for p in parameters.values() if p.default is p.empty]
                if not any(
                    p.kind <= p.POSITIONAL_OR_KEYWORD or p.kind == p.KEYWORD_ONLY for p in needed
                ):
                    value(**({"draws": 20} if "draws" in parameters else {}))


@pytest.mark.parametrize("name", RESULTS)
def test_every_public_attribute_works_or_is_undefined(name):
    result = RESULTS[name]()
    exercise(result)
    text = result.summary().as_text()
    assert r"\begin{tabular}" in result.summary(alpha=0.1).as_latex()
    assert result.title() in result.summary2().as_text()
    result.remove_data()
    exercise(result)
    assert pickle.loads(pickle.dumps(result)).summary().as_text() == text


@pytest.mark.parametrize("name", RESULTS)
def test_statsmodels_tools_take_every_result_with_a_covariance(name):
    result = RESULTS[name]()
    if not isinstance(result, ga.ModelResults):
        assert not hasattr(result, "f_test")
        return
    first = np.eye(len(result.params))[:1]
    assert float(result.f_test(first).pvalue) == pytest.approx(result.pvalues.iloc[0], abs=0.05)
    assert result.model.exog_names == [str(label) for label in result.params.index]
    assert f"{result.params.iloc[0]:.4f}" in summary_col([result, result]).as_text()
    assert repr(result.model).startswith(f"{type(result.model).__name__}(")


@pytest.mark.parametrize("name", FROM_TABLES)
def test_a_saved_result_holds_no_other_column_and_if_asked_no_row(name):
    table, column, fit = FROM_TABLES[name]
    table = table.assign(customer="Simulated Customer").set_axis(np.arange(len(table)) + 7_654_321)
    result = fit(table, column)
    whole, bare = io.BytesIO(), io.BytesIO()
    result.save(whole)
    result.save(bare, remove_data=True)
    assert b"Simulated Customer" not in whole.getvalue()
    assert np.int64(7_654_322).tobytes() not in bare.getvalue()
    loaded = ga.Result.load(io.BytesIO(bare.getvalue()))
    assert type(loaded).__name__ == type(result).__name__ and loaded.params.equals(result.params)
    if (
        "exog" in inspect.signature(getattr(result, "predict", print)).parameters
        and name != "ParetoTail"
    ):
        assert_allclose(loaded.predict(exog=table[:3]), result.predict(table[:3]))


@pytest.mark.parametrize(
    "fit",
    [
        lambda d: ga.GLM("y ~ x + C(g)", d, Poisson(), weights="w").fit(),
        lambda d: ga.HGLM("y ~ x + (1 | g)", d, Poisson(), exposure="w").fit(),
        lambda d: ga.HGLM("w ~ x + (1 | g)", d, Gamma(links.Log())).fit(),
        lambda d: ga.Credibility("y ~ (1 | g)", d, weights="w").fit(),
        lambda d: ga.BonusMalus("y ~ x", d, policy="g").fit(),
        lambda d: ga.Graduation("y ~ age", d, exposure="w").fit(),
        lambda d: ga.Whittaker("y ~ age", d, exposure="w").fit(),
        lambda d: ga.ParetoTail("w ~ 1", d, threshold=20).fit(),
    ],
)
def test_without_its_data_a_result_does_not_grow_with_the_rows(fit):
    rng, size = np.random.default_rng(0), 20_000
    data = pd.DataFrame({"x": rng.normal(size=size), "g": rng.integers(0, 8, size)})
    data["age"] = rng.integers(60, 70, size)
    data["w"] = rng.lognormal(2 + 0.1 * data["g"], 0.5)
    result = fit(data.assign(y=rng.poisson(1 + data["g"] / 4)))
    result.remove_data()
    assert len(pickle.dumps(result)) < size * 1.5


@pytest.mark.parametrize("name", RESERVES)
def test_every_reserve_has_fitted_increments_and_the_one_base(name):
    result = RESERVES[name]()
    fitted, actual = result.fitted_increments, result.triangle.incremental
    assert fitted.sum().sum() == pytest.approx(actual[fitted.notna()].sum().sum(), rel=0.1)
    assert type(result.model).with_triangle is ga.ReservingMethod.with_triangle
    again = result.model.with_triangle(result.model.triangle).fit()
    assert_allclose(again.reserves["reserve"], result.reserves["reserve"])
