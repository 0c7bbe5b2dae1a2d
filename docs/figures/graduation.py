from matplotlib.figure import Figure

import glmact as ga


def graduation() -> Figure:
    men = ga.datasets.load("danish_mortality").query("sex == 'male' and year == 2012")
    return (
        ga.Whittaker("deaths ~ age", men.query("40 <= age <= 98"), exposure="exposure").fit().plot()
    )
