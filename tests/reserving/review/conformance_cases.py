import numpy as np

import glmact as ga

PAID, INCURRED = (
    ga.datasets.load_triangle("schedule_p", line="comauto", company=353, value=value)
    for value in ("paid", "incurred")
)


def review(year=1997, **options):
    paid, incurred = PAID.at(year), INCURRED.at(year)
    methods = {"paid": ga.ChainLadder(paid), "incurred": ga.ChainLadder(incurred)}
    return ga.ReserveReview(paid, incurred, methods=methods, **options).fit()


RESULTS = {
    "ReserveReview": lambda: review(1993, overrides={1990: (4_200, "Why")}, previous=review(1992)),
    "earned": lambda: ga.ChainLadder(PAID.at(1993)).fit().earned(np.float64(0.75)),
    "movement": lambda: review(1993).movement(review(1992)),
    "run_off": lambda: ga.ChainLadder(PAID).fit().run_off(),
    "risk_margin": lambda: ga.ChainLadder(PAID).fit().run_off().risk_margin(),
    "BookReview": lambda: ga.BookReview({"motor": review(1993)}, discount=0.03).fit(),
}
