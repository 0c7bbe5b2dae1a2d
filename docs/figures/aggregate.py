import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import glmact as ga
from glmact.report import Chart, draw


def aggregate() -> Figure:
    motor = ga.datasets.load("baxter_motor")
    formula = "claims ~ C(district) + engine + age"
    frequency = ga.GLM(formula, motor, ga.families.Poisson(), exposure="holders").fit()
    book = ga.aggregate.PoissonGamma.from_fit(frequency)
    return book.total(stats.lognorm(1.6, scale=1000)).plot()


def de_pril() -> Figure:
    policies = {"probability": [0.01, 0.03], "amount": [5, 2], "number": [200, 100], "size": 200}
    exact, orders = ga.aggregate.individual(**policies), range(2, 8)
    rough = [ga.aggregate.individual(**policies, order=order) for order in orders]

    def paint(ax):
        ax.plot(orders, [one.error_bound for one in rough], label="Bound")
        ax.plot(orders, [np.abs(one.pmf - exact.pmf).sum() for one in rough], "o", label="Error")
        ax.set(xlabel="Order", ylabel="Sum of absolute errors", yscale="log")
        ax.legend()

    return draw([Chart("De Pril's approximation for 300 lives", paint)])


def claim_counts() -> Figure:
    storms = ga.datasets.load("hurricanes")
    model = ga.aggregate.BivariateCounts(storms, "zone_1", "zone_3", weights="years")
    return model.fit("moments").plot()


def ruin() -> Figure:
    terms = {"surplus": 30_000, "horizon": 2, "loading": 0.2, "reinsurance_loading": 0.4}
    return ga.aggregate.Ruin(100, stats.expon(scale=1000), **terms).fit().plot()
