import pytest

import glmact as ga


@pytest.fixture(scope="session")
def pair(load):
    """Paid and incurred claims of one company."""
    return load("comauto 353"), load("comauto 353", "incurred")


@pytest.fixture(scope="session")
def review_of():
    """Fit a review of both chain ladders, with options for the paid one."""

    def fit(paid, incurred, ladder=None, **options):
        methods = {
            "paid": ga.ChainLadder(paid, **ladder or {}),
            "incurred": ga.ChainLadder(incurred),
        }
        options.setdefault("weights", {"paid": 0.25, "incurred": 0.75})
        return ga.ReserveReview(paid, incurred, methods=methods, **options).fit()

    return fit
