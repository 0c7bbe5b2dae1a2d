"""A selection on the new diagonal is an assumption, whichever triangles a method reads."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmact as ga

FORMULA = "incremental ~ C(origin) + C(dev)"


@pytest.fixture(scope="module")
def book():
    """Simulated paid and incurred claims, and reported and closed counts."""
    rng = np.random.default_rng(3)
    reported = rng.poisson([800, 150, 40, 20, 9, 6, 4], (7, 7))
    closed = rng.poisson([300, 250, 150, 90, 50, 30, 20], (7, 7))
    paid = rng.gamma(closed, 10)
    incurred = paid + (reported - closed) * rng.uniform(9, 11, (7, 7))
    known = np.add.outer(range(7), range(7)) < 7
    return [
        ga.Triangle.from_wide(np.where(known, cells, np.nan), cumulative=False)
        for cells in (paid, incurred, reported, closed)
    ]


def berquist(paid, incurred, reported, closed, **options):
    return ga.BerquistSherman(paid, reported=reported, closed=closed, **options)


def frequency(paid, incurred, reported, closed, **options):
    return ga.FrequencySeverity(paid, closed, **options)


def severity(paid, incurred, reported, closed, **options):
    return ga.FrequencySeverity(paid, closed, severity=ga.ChainLadder(paid / closed, **options))


def disposal(paid, incurred, reported, closed, **options):
    return ga.DisposalRate(paid, ga.ChainLadder(reported, **options), closed)


def munich(paid, incurred, reported, closed, **options):
    return ga.MunichChainLadder(paid, incurred, **options)


def glm(paid, incurred, reported, closed, **options):
    return ga.ReserveGLM(FORMULA, paid, **options)


def review(build, triangles, **options):
    return ga.ReserveReview(*triangles[:2], methods={"one": build(*triangles, **options)}).fit()


@pytest.mark.parametrize(
    ("build", "selection"),
    [
        (berquist, {"exclude": [(5, 2)]}),
        (frequency, {"factors": {6: 1.1}}),
        (severity, {"exclude": [(5, 2)]}),
        (disposal, {"exclude": [(5, 2)]}),
        (munich, {"sigma": {6: 2.0}}),
        (glm, {"exclude": [(5, 3)]}),
    ],
)
@pytest.mark.filterwarnings("ignore::glmact.GlmactWarning")
def test_it_moves_assumptions_and_leaves_experience(book, build, selection):
    old = review(build, [triangle.drop_diagonals(1) for triangle in book])
    plain = review(build, book)
    new = review(build, book, **selection)
    effect = (new.params - plain.params).iloc[:-1].sum()
    movement = new.movement(old)
    assert abs(effect) > 0.1
    assert_allclose(movement.total["assumptions"], effect)
    assert_allclose(movement.total["experience"], (plain.params - old.params).sum())
    assert len(movement.changes) == 1


@pytest.mark.filterwarnings("ignore::glmact.GlmactWarning")
def test_a_selection_that_cannot_be_valued_apart_is_a_finding():
    def booked(rows, **options):
        paid = ga.Triangle.from_wide(rows, cumulative=True)
        return ga.ReserveReview(paid, methods={"one": ga.ChainLadder(paid, **options)}).fit()

    # The only ratio of the new step starts from a negative amount, so it needs its factor.
    old = booked([[10, 20, -5], [10, 22], [12]], factors={2: 1.1})
    new = booked([[10, 20, -5, 8], [10, 22, 30], [12, 25], [11]], factors={2: 1.1, 3: 1.05})
    assert any("on the new diagonals" in finding.text for finding in new.movement(old).findings)
