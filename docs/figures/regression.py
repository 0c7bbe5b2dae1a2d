from matplotlib.figure import Figure

import glmact as ga


def glm() -> Figure:
    motor = ga.datasets.load("baxter_motor")
    formula = "claims ~ C(district) + engine + age"
    return ga.GLM(formula, motor, ga.families.Poisson(), exposure="holders").fit().plot()
