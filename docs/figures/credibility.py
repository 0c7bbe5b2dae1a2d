import matplotlib.pyplot as plt
from matplotlib.figure import Figure

import glmact as ga


def credibility() -> Figure:
    data, formula = ga.datasets.load("hachemeister"), "ratio ~ quarter + (quarter | state)"
    figure, axes = plt.subplots(1, 2, figsize=(10.4, 3.8), layout="constrained")
    ga.Credibility("ratio ~ (1 | state)", data, weights="weight").fit().plot(ax=axes[0])
    ga.Credibility(formula, data, weights="weight", barycentric=True).fit().plot(ax=axes[1])
    return figure
