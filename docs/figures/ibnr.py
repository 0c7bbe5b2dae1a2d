from matplotlib.figure import Figure

import glmact as ga


def credibility_ibnr() -> Figure:
    triangle = ga.datasets.load_triangle("schedule_p", line="comauto", company=353)
    return ga.CredibilityIBNR(triangle).fit().plot("reserves")
