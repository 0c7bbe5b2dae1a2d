from matplotlib.figure import Figure

import glmact as ga


def _squares(value: str = "paid") -> ga.Portfolio:
    table, keys = ga.datasets.load("schedule_p"), ["line", "company"]
    return ga.Portfolio.from_long(table, keys, value=value, cumulative=True, exposure="premium")


def portfolios() -> Figure:
    return ga.fit_many(ga.ChainLadder, _squares().at(1997).select(line="wkcomp")).plot()


def calibrated_ranges() -> Figure:
    tests = {
        "Mack, lognormal": (ga.ChainLadder, {"distribution": "lognormal"}),
        "DynamicReserve, paid and incurred": (
            ga.DynamicReserve,
            {"incurred": _squares("incurred"), "draws": 2000},
        ),
    }
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    for ax, (title, (method, options)) in zip(figure.subplots(1, 2), tests.items(), strict=True):
        test = ga.calibration_test(method, _squares(), by="line", **options)
        test.plot("pp", ax=ax)
        for side in ("left", "center"):
            ax.set_title(title if side == "left" else "", loc=side)
    return figure
