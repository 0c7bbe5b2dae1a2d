from matplotlib.figure import Figure

import glmact as ga


def reserving_models() -> Figure:
    triangle = ga.datasets.load_triangle("kremer_nonlinear")
    return ga.NonlinearChainLadder(triangle).fit().plot("development")
