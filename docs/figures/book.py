from matplotlib.figure import Figure

import glmact as ga


def _squares() -> ga.Portfolio:
    table, keys = ga.datasets.load("schedule_p"), ["line", "company"]
    return ga.Portfolio.from_long(table, keys, value="paid", cumulative=True, exposure="premium")


def portfolios() -> Figure:
    return ga.fit_many(ga.ChainLadder, _squares().at(1997).select(line="wkcomp")).plot()


def calibrated_ranges() -> Figure:
    tests = {
        "Mack, lognormal": (ga.ChainLadder, "lognormal"),
        "DynamicReserve": (ga.DynamicReserve, "simulated"),
    }
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    for ax, (title, (method, distribution)) in zip(
        figure.subplots(1, 2), tests.items(), strict=True
    ):
        test = ga.calibration_test(method, _squares(), by="line", distribution=distribution)
        test.plot("pp", ax=ax)
        for side in ("left", "center"):
            ax.set_title(title if side == "left" else "", loc=side)
    return figure
