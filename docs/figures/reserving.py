from matplotlib.figure import Figure

import glmact as ga


def reserving() -> Figure:
    return ga.ChainLadder(ga.datasets.load_triangle("taylor_ashe")).fit().plot()


def reserve_review() -> Figure:
    paid = ga.datasets.load_triangle("schedule_p", line="comauto", company=353)
    methods = {
        "Mack": ga.ChainLadder(paid),
        "Poisson": ga.ReserveGLM("incremental ~ C(origin) + C(dev)", paid),
        "Bornhuetter-Ferguson": ga.BornhuetterFerguson(paid, loss_ratio=0.75),
        "Cape Cod": ga.CapeCod(paid, decay=0.75),
    }
    return ga.compare(methods, holdout=2).plot()
