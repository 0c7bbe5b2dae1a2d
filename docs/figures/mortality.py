from matplotlib.figure import Figure

import glmact as ga


def _projection() -> ga.MortalityProjectionResults:
    men = ga.datasets.load("danish_mortality").query("sex == 'male' and 60 <= age <= 95")
    return ga.MortalityProjection("deaths ~ age + year", men, exposure="exposure").fit()


def mortality_projection() -> Figure:
    return _projection().forecast(20).plot()


def mortality_tutorial() -> Figure:
    return _projection().forecast(30, long_term_rate={85: 0.015, 110: 0}).plot("fan")
