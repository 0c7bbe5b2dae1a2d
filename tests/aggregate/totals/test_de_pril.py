from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import glmact as ga
from glmact.aggregate import (
    SundtClass,
    compound,
    compound_de_pril,
    de_pril_transform,
    individual,
    inverse_de_pril,
    sum_policies,
)

CLAIM = np.array([0, 0.5, 0.3, 0.2])
N = np.arange(25)
R1 = [stats.binom(6, 0.3), stats.poisson(2.5), stats.nbinom(1.7, 0.6)]


def convolved(laws, size):
    return reduce(lambda a, b: np.convolve(a, b)[:size], laws, np.eye(size)[0])


def policy_law(count, claim, size):
    return sum(count.pmf(n) * convolved([claim] * n, size) for n in range(40))


def test_the_three_closed_forms():
    binomial, poisson, negative = (de_pril_transform(law, 25) for law in R1)
    assert_allclose(binomial[1:], -6 * (0.3 / (0.3 - 1)) ** N[1:])
    assert_allclose(poisson, 2.5 * (N == 1))
    assert_allclose(negative[1:], 1.7 * 0.4 ** N[1:])
    assert_allclose(compound_de_pril(R1[1], CLAIM, 4), 2.5 * N[:4] * CLAIM)


@pytest.mark.parametrize("law", R1)
def test_transform_and_inverse(law):
    transform = de_pril_transform(law, 25)
    assert_allclose(de_pril_transform(law.pmf(N)), transform, atol=1e-10)
    assert_allclose(inverse_de_pril(transform, law.pmf(0)), law.pmf(N), atol=1e-14)
    assert_allclose(inverse_de_pril(de_pril_transform(law, 60))[:25], law.pmf(N), atol=1e-14)


def test_transforms_add():
    first, second = [0.7, 0.2, 0.1], [0.8, 0, 0.15, 0.05]
    both = de_pril_transform(first, 20) + de_pril_transform(second, 20)
    assert_allclose(both, de_pril_transform(np.convolve(first, second), 20), atol=1e-13)


@given(st.lists(st.sampled_from(R1), min_size=1, max_size=3))
def test_sundt_classes(laws):
    count = reduce(lambda a, b: a + b, map(SundtClass.from_count, laws))
    exact = convolved([law.pmf(np.arange(60)) for law in laws], 60)
    assert count.k == len(laws)
    assert count.mean() == pytest.approx(sum(law.mean() for law in laws))
    assert_allclose(count.pmf(np.arange(60)), exact, atol=1e-11)
    recursive = compound_de_pril(count, CLAIM, 25, "recursion")
    assert_allclose(recursive, compound_de_pril(count, CLAIM, 25, "general"), atol=1e-11)
    total = sum(p * convolved([CLAIM] * n, 25) for n, p in enumerate(exact[:25]))
    assert_allclose(inverse_de_pril(recursive, exact[0]), total, atol=1e-12)
    assert_allclose(compound(count, CLAIM).pmf[:15], total[:15], atol=1e-11)


def test_claims_of_zero_in_the_recursion():
    exact = policy_law(R1[2], [0.3, 0.4, 0.3], 20)
    assert_allclose(
        compound_de_pril(R1[2], [0.3, 0.4, 0.3], 20), de_pril_transform(exact), atol=1e-9
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: de_pril_transform([0, 1]), "positive probability at zero"),
        (lambda: de_pril_transform(stats.binom(3, 0.9), 1000), "diverges"),
        (lambda: de_pril_transform(stats.poisson(60).pmf(np.arange(150))), "Rounding error"),
        (lambda: inverse_de_pril([2.0, 1.0]), "zero in front"),
        (lambda: inverse_de_pril(de_pril_transform(stats.binom(5, 0.9), 60), 1e-5), "unstable"),
        (lambda: SundtClass([1.2], [0]), "no distribution"),
        (lambda: SundtClass([-0.5], [1.3]).pmf(20), "no distribution"),
        (lambda: compound_de_pril([0.5, 0.5], [0.5, 0.5], 5), "above zero"),
        (lambda: individual([0.6], [1], order=2), "diverges"),
        (lambda: individual([0.6], [1], method="recursion"), "above one half"),
        (lambda: individual([0.1, 0.2], [1, 2, 3]), "amount has 3"),
        (lambda: individual([1.2], [1]), "at most 1"),
        (lambda: individual(0.3, 1, number=1e5, order=1), "Raise order"),
        (lambda: individual(0.1, 1e12, 1), "Use step="),
        (lambda: sum_policies([]), "from 1 to"),
        (lambda: sum_policies([(R1[0], CLAIM), (3, CLAIM)]), "Policy 1"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ga.GlmactError, match=message):
        call()


lives = st.lists(st.tuples(st.floats(0, 1), st.integers(1, 9)), min_size=1, max_size=25)


def life_laws(chances, amounts):
    return [np.r_[1 - q, np.zeros(a - 1), q] for q, a in zip(chances, amounts, strict=True)]


@given(lives)
def test_individual_model_against_brute_force(policies):
    chances, amounts = np.array([q for q, _ in policies]), [a for _, a in policies]
    for scaled, method in ((chances, "auto"), (chances / 4, "recursion")):
        laws = life_laws(scaled, amounts)
        for total in (
            individual(scaled, amounts, 1, method=method),
            sum_policies(laws, method=method),
        ):
            assert_allclose(total.pmf, convolved(laws, len(total.pmf)), atol=1e-12)
            assert total.pmf.sum() == pytest.approx(1, abs=1e-11)
            assert total.mean() == pytest.approx(scaled @ amounts, abs=1e-12)


@given(lives, st.integers(1, 5))
@pytest.mark.filterwarnings("ignore:De Pril's approximation")
def test_error_bound_holds(policies, order):
    chances, amounts = np.array([q for q, _ in policies]) / 4, [a for _, a in policies]
    laws = life_laws(chances, amounts)
    first = individual(chances, amounts, 1, order=order, size=250)
    assert np.abs(first.pmf - convolved(laws, 250)).sum() <= first.error_bound + 1e-12
    for other in (
        individual(chances, amounts, 1, order=order, size=250, method="recursion"),
        sum_policies(laws, order=order, size=250),
        sum_policies(laws, order=order, size=250, method="recursion"),
    ):
        assert_allclose(other.pmf, first.pmf, atol=1e-12)
        assert other.error_bound == pytest.approx(first.error_bound, abs=1e-15)


def test_error_bound_is_close_for_negative_binomial_counts():
    book = [(stats.nbinom(2, 0.95), CLAIM), (stats.nbinom(0.5, 0.9), [0.2, 0.8])] * 10
    exact = convolved([policy_law(*policy, 60) for policy in book[:2]] * 10, 60)
    for order in (2, 3, 5):
        total = sum_policies(book, order=order, size=60)
        assert 0.9 * total.error_bound < np.abs(total.pmf - exact).sum() <= total.error_bound


@pytest.mark.parametrize("method", ["fft", "recursion"])
def test_mixed_policies(method):
    book = [(R1[0], CLAIM), (R1[1], [0.5, 0, 0.5]), (R1[2], CLAIM)]
    total = sum_policies(book, 10, method=method)
    assert_allclose(
        total.pmf[:30], convolved([policy_law(*one, 30) for one in book], 30), atol=1e-14
    )


def test_totals_of_lines_add():
    lines = [compound(stats.poisson(mean), CLAIM, 100) for mean in (3, 4)]
    both = compound(stats.poisson(7), CLAIM, 100)
    assert_allclose(sum_policies(lines).cdf(both.grid), both.cdf(both.grid), atol=1e-13)


def test_many_lives_with_uneven_amounts():
    rng = np.random.default_rng(1)
    chances, amounts = rng.uniform(0, 0.02, 20_000), rng.lognormal(10, 0.7, 20_000)
    total = individual(chances, amounts, 100)
    mean = total.pmf @ total.grid
    assert mean == pytest.approx(chances @ amounts, rel=1e-4)
    variance = (chances * (1 - chances)) @ amounts**2
    assert total.pmf @ (total.grid - mean) ** 2 == pytest.approx(variance, rel=1e-4)
    partial = individual(chances, amounts, 1000, severity=stats.uniform())
    assert partial.pmf @ partial.grid == pytest.approx(chances @ amounts / 2, rel=1e-9)
    assert partial.var() == pytest.approx((chances / 3 - chances**2 / 4) @ amounts**2, rel=2e-3)
