from matplotlib import pyplot as plt
from matplotlib.figure import Figure

import glmact as ga


def triangles() -> Figure:
    triangle = ga.datasets.load_triangle("taylor_ashe")
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
    triangle.plot(ax=left)
    triangle.heatmap(ax=right)
    return figure


def selections() -> Figure:
    return ga.Pattern({12: 0.3, 24: 0.6, 36: 0.78, 60: 0.94, 120: 0.99, 180: 1}).plot()


def reserving_methods() -> Figure:
    return ga.Clark(ga.datasets.load_triangle("taylor_ashe"), max_age=240).fit().plot("growth")
