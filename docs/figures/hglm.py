from matplotlib import pyplot as plt
from matplotlib.figure import Figure

import glmact as ga


def hglm() -> Figure:
    motor, family = ga.datasets.load("baxter_motor"), ga.families.Poisson()
    formula = "claims ~ age + (1 | district:engine)"
    rating = ga.HGLM(formula, motor, family, effects="conjugate", exposure="holders").fit()
    triangle = ga.datasets.load_triangle("taylor_ashe")
    reserve = ga.ReserveGLM("incremental ~ C(dev) + (1 | origin)", triangle).fit()
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    rating.plot("effects", ax=left)
    reserve.plot("blend", ax=right)
    return figure
