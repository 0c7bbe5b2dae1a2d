import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmact as ga
from glmact.reserving.methods.cluster.kernels import claim_moments, mean_variance

# The small cases pair an old origin with a young one, and skip those between.
pytestmark = pytest.mark.filterwarnings("ignore:The data stop before the latest diagonal")
COUNTS = ga.datasets.load_triangle("payment_counts")
DELAYS = np.array([2.41, 11.36, 10.37, 7.95, 6.49, 5.26, 4.30, 4.04, 3.00, 2.94, 2.60, 2.09]) / 100


@pytest.mark.parametrize(
    ("month", "expected"),
    [
        (7, [968, 691.90615, 100.26412, 10.31111]),
        (11, [256, 603.57815, 210.93185, 16.20732]),
        (12, [28, 517.78135, 198.22327, 16.43806]),
    ],
)
def test_the_papers_months(month, expected):
    result = ga.PoissonCluster(COUNTS, payments_per_claim=3.37, delays=DELAYS).fit()
    cell = month, 14 - month
    found = [*result.claims.loc[month, ["payments", "claims"]], result.forecast.loc[cell]]
    assert_allclose([*found, result.errors().loc[cell]], expected, atol=5e-6)


def test_the_chain_ladder_errors_of_table_5_6():
    actual = np.array([177, 161, 138, 139, 120, 101, 113, 63, 65, 86, 56])
    printed = [67.5, 68.0, 73.3, 106.5, 117.1, 104.4, 139.1, 68.9, 102.1, 227.0, 129.2]
    predicted = ga.ChainLadder(COUNTS).fit().forecast.loc[12, 2:]
    assert_allclose(100 * (actual / predicted - 1), printed, atol=0.05)


def test_ratios_far_out():
    assert claim_moments(stats.poisson(200), 1000, 2)[0] == pytest.approx(379.02718, abs=5e-6)
    # For geometric claim numbers, the sum over m of m^k x^m is k! / (-log x)^(k + 1), to rounding.
    slope = 2 - np.log(0.9)
    assert claim_moments(stats.nbinom(1, 0.1), 100_000, 2)[0] == pytest.approx(
        100_001 / slope, rel=1e-11
    )
    assert claim_moments(stats.nbinom(12.1, 0.1), 100_000, 2)[0] == pytest.approx(
        100_000 / slope, rel=2e-4
    )
    assert claim_moments(stats.binom(50, 0.3), 100_000, 2)[0] == pytest.approx(50)
    ratios = [
        claim_moments(stats.poisson(2), k, 1)[0] * np.log(k) / k for k in (10**3, 10**4, 10**5)
    ]
    assert ratios[0] > ratios[1] > ratios[2] > 1


def test_the_unconditional_error_of_a_large_book_is_that_of_the_normal_limit():
    assert mean_variance(stats.poisson(3e5), 2) == pytest.approx(3e5 / (1 + 2), rel=1e-5)


@pytest.mark.parametrize("step", [2, 3, 5])
def test_the_staircase(step):
    middle = np.mean([1 / np.log(j / (j - 1)) for j in (step, step + 1)])
    assert claim_moments(stats.nbinom(12.1, 0.1), round(400 * middle), 400)[0] == pytest.approx(
        step, abs=1e-6
    )


@pytest.mark.parametrize(
    "law", [stats.poisson(4), stats.binom(8, 0.5), stats.nbinom(3, 0.4), [0.2, 0.3, 0, 0, 0.5]]
)
def test_against_simulating_claims_and_payments(law):
    rng, size, rates = np.random.default_rng(1), 150_000, 2 * np.array([0.5, 0.3, 0.2])
    claims = (
        rng.choice(5, size, p=law) if isinstance(law, list) else law.rvs(size, random_state=rng)
    )
    owner = np.repeat(np.arange(size), claims)
    payments = rng.poisson(rates, (len(owner), 3))
    # A claim's level has mean 10 and variance 25; a payment varies by a further 16.
    amounts = rng.normal(payments * rng.gamma(4, 2.5, (len(owner), 1)), 4 * np.sqrt(payments))
    first, later = (
        np.bincount(owner, payments[:, 0], size),
        np.bincount(owner, amounts[:, 1:].sum(axis=1), size),
    )
    options = {"payment_mean": 10, "payment_variance": 41, "payment_covariance": 25}
    triangle = ga.Triangle.from_wide([[1, 1, 1], [3]], cumulative=False)
    result = ga.PoissonCluster(
        triangle, claims=law, payments_per_claim=2, delays=rates / 2, **options
    ).fit()
    matching, simulation = later[first == 3], result.simulate(40_000, seed=1)
    assert_allclose(result.total[["reserve", "se"]], [matching.mean(), matching.std()], rtol=0.025)
    assert_allclose(
        [simulation.mean(), simulation.std()], [matching.mean(), matching.std()], rtol=0.025
    )
    assert_allclose(simulation.quantile([0.5, 0.9]), np.quantile(matching, [0.5, 0.9]), rtol=0.04)
    second = np.bincount(owner, amounts[:, 1], size)[first == 3]
    found = [result.errors().loc[2, 2], simulation.by_calendar.std().iloc[0]]
    assert_allclose(found, second.std(), rtol=0.025)
    means = np.bincount(first.astype(int), later) / np.maximum(np.bincount(first.astype(int)), 1)
    unconditional = np.std(later - means[first.astype(int)])
    assert result.errors(conditional=False).loc[2, "total"] == pytest.approx(
        unconditional, rel=0.01
    )


def test_the_command_takes_the_papers_parameters(cli):
    options = "--value incremental --exposure claims --method poisson-cluster --format json"
    given = "--payments-per-claim", 3.37, "--delays", *DELAYS
    out = cli("reserve", ga.datasets.path("payment_counts"), *options.split(), *given)[1]
    direct = ga.PoissonCluster(COUNTS, payments_per_claim=3.37, delays=DELAYS).fit()
    assert json.loads(out)["total"] == pytest.approx(direct.total.to_dict())


def test_estimated_rates_and_their_error_on_simulated_triangles():
    rng, misses, errors = np.random.default_rng(2), [], []
    future = np.add.outer(range(6), range(6)) > 5
    for _ in range(250):
        square = rng.poisson(rng.negative_binomial(100, 1 / 3, (6, 1)) * 3 * DELAYS[:6])
        triangle = ga.Triangle.from_wide(
            np.where(future, np.nan, square), cumulative=False, exposure=200
        )
        total = (
            ga.PoissonCluster(triangle, claims="negative-binomial", variance_ratio=3).fit().total
        )
        misses.append(square[future].sum() - total["reserve"])
        errors.append(total["se"])
    assert abs(np.mean(misses)) < 0.2 * np.mean(errors)
    assert np.std(misses) == pytest.approx(np.mean(errors), rel=0.12)


@pytest.mark.parametrize(
    ("name", "law"),
    [("negative-binomial", stats.nbinom(100, 1 / 3)), ("binomial", stats.binom(400, 0.5))],
)
def test_the_variance_ratio_is_recovered(name, law):
    rng = np.random.default_rng(3)
    counts = rng.poisson(law.rvs((600, 1), random_state=rng) * np.array([3, 2]))
    triangle = ga.Triangle.from_wide(counts, cumulative=False, exposure=200)
    found = ga.PoissonCluster(triangle, claims=name).fit().params["variance_ratio"]
    assert found == pytest.approx(law.var() / law.mean(), rel=0.2)
