"""Every method gives the whole reserve result."""

import json
import pickle

import numpy as np
import pytest

import glmact as ga
from benchmarks import practice_sweep

COUNTS = ga.datasets.load_triangle("payment_counts")
MODELS = {
    "nonlinear": ga.NonlinearChainLadder,
    "threshold": ga.ThresholdChainLadder,
    "loglinear": lambda triangle: ga.LogLinearReserve("incremental ~ C(origin) + C(dev)", triangle),
    "credibility-ibnr": ga.CredibilityIBNR,
    "poisson-cluster": ga.PoissonCluster,
}
pytestmark = pytest.mark.filterwarnings("ignore::glmact.GlmactWarning")


@pytest.mark.parametrize("name", MODELS)
def test_the_whole_result(name, cli, tmp_path):
    result = pickle.loads(pickle.dumps(MODELS[name](COUNTS).fit()))
    reserve, error = result.total[["reserve", "se"]]
    simulation = result.simulate(4_000, seed=5)
    assert simulation.mean() == pytest.approx(reserve, abs=0.2 * error)
    assert simulation.std() == pytest.approx(error, rel=0.1)
    assert result.cash_flows().total["present_value"] == pytest.approx(reserve)
    assert np.isfinite([*result.backtest(2, draws=50).total, result.one_year(8).total["se"]]).all()
    options = ["--value", "incremental", "--exposure", "claims", "--format", "json"]
    out = cli(
        "reserve",
        ga.datasets.path("payment_counts"),
        "--method",
        name,
        *options,
        "--report",
        tmp_path / "a.html",
    )[1]
    assert json.loads(out)["total"]["reserve"] == pytest.approx(reserve)


@pytest.fixture(scope="module")
def real_pairs(external):
    return list(practice_sweep.triangles(external("clrd_full.csv.gz"), 25))


@pytest.mark.parametrize("name", practice_sweep.MODELS)
def test_real_triangles_are_reserved_or_refused(name, real_pairs):
    # Few draws show as well as many whether a bootstrap's errors are finite.
    fewest = {"Credibility IBNR": 8, "Nonlinear": 100, "Threshold": 100, "Log-linear": 100}
    options = {"draws": fewest[name]} if name in fewest else {}
    found = [
        practice_sweep.outcomes(name, paid, incurred, views=False, **options)["fit"]
        for _, paid, incurred in real_pairs
    ]
    assert "finite" in found
