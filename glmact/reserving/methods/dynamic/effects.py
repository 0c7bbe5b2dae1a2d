"""The dynamic model's estimates, as labelled tables."""

import numpy as np
import pandas as pd

from glmact.core.types import FloatArray
from glmact.reserving.methods.dynamic.design import prior_trust
from glmact.reserving.methods.dynamic.predictive import Predictive
from glmact.reserving.methods.dynamic.prior import natural
from glmact.reserving.triangle import Triangle

_COLUMNS = ["estimate", "se"]


def volatility_table(found: Predictive) -> pd.DataFrame:
    """Return the volatilities' posterior means and standard deviations, and prior medians."""
    model = found.fit.model
    values = natural(model.names, model.theta(found.points))
    mean = found.weights @ values
    error = np.sqrt(found.weights @ (values - mean) ** 2)
    columns = {"estimate": mean, "se": error, "prior": natural(model.names, model.centre)}
    return pd.DataFrame(columns, pd.Index(model.names, name="volatility"))


def _path(found: Predictive, effect: str) -> FloatArray:
    """Return the rows that turn the coefficients into an effect's path."""
    design = found.fit.design
    own = design.paths[effect]
    rows = np.zeros((len(own), len(design.columns)))
    rows[:, design.columns == effect] = own
    return rows


def _speed(found: Predictive) -> FloatArray:
    return _path(found, "speed") + _path(found, "drift")


def effect_tables(found: Predictive, triangle: Triangle) -> dict[str, pd.DataFrame]:
    """Return the patterns by development period, and each effect's path."""
    design = found.fit.design
    periods = pd.RangeIndex(1, len(design.cells.ages) + 1, name="dev")
    calendar = triangle.timeline.calendar_labels(np.arange(len(design.cells.paths["calendar"])))
    patterns = {
        kind: np.pad(rows, [(0, 0), (0, len(design.columns) - rows.shape[1])])
        for kind, rows in design.patterns.items()
    }
    effects = {
        "pattern": (patterns["paid"], periods),
        "level": (_path(found, "level"), triangle.origins),
        "speed": (_speed(found), triangle.origins),
        "calendar": (_path(found, "calendar"), calendar),
    }
    if design.cells.is_joint:
        effects["case_pattern"] = (patterns["case"], periods)
        effects["adequacy"] = (_path(found, "adequacy"), calendar)
    return {
        name: pd.DataFrame(found.estimate(rows), index, _COLUMNS)
        for name, (rows, index) in effects.items()
    }


def speed_trend(found: Predictive) -> pd.Series:
    """Return the speed of the last origin over that of the first, as a yearly rate."""
    years = np.ptp(found.fit.design.cells.paths["drift"])
    if not years:
        return pd.Series(np.nan, _COLUMNS, name="speed_trend")
    rows = np.diff(_speed(found)[[0, -1]], axis=0) / years
    return pd.Series(found.estimate(rows)[0], _COLUMNS, name="speed_trend")


def trust_table(found: Predictive) -> pd.DataFrame:
    """Return the shares of an excess case reserve that are paid, and that last a period."""
    design = found.fit.design
    centre, errors = prior_trust(design.cells)
    shocks = found.estimate(1.0 * np.eye(len(design.columns))[design.columns == "trust"])
    columns = {"estimate": centre + errors * shocks[:, 0], "se": errors * shocks[:, 1]}
    return pd.DataFrame(columns | {"prior": centre}, pd.Index(["paid", "kept"], name="share"))
