from matplotlib.figure import Figure

import glmact as ga


def large_losses() -> Figure:
    fires = ga.datasets.load("danish_fire").query("loss > 1")
    return ga.ParetoTail("loss ~ 1", fires, threshold=10).fit().plot()


def exposure_curves() -> Figure:
    profile = {
        "size": [500, 2_000, 8_000, 20_000],
        "premium": [900, 600, 300, 150],
        "c": [1.5, 2, 3, 4],
    }
    given = {"sum_insured": "size", "premium": "premium", "loss_ratio": 0.6}
    return ga.ExposureRating(profile, "c", **given, attachment=1_000, limit=4_000).fit().plot()
