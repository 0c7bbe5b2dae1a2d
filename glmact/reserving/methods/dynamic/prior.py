"""What `DynamicReserve` expects of a triangle before it has seen it."""

from dataclasses import dataclass, fields, replace

import numpy as np

from glmact.core.checks import check_number
from glmact.core.types import FloatArray

#: The standard deviations of the random effects, in the order of their blocks in the design.
EFFECTS = ("level", "speed", "drift", "calendar")
NAMES = (*EFFECTS, "noise", "power")
_NOISE_SPREAD = 0.8
_POWER_SPREAD = 0.2


@dataclass(frozen=True)
class DynamicPrior:
    """Prior medians of the volatilities in `DynamicReserve`; each triangle updates them.

    All are standard deviations of effects whose mean is zero: no direction of change is assumed.
    The defaults were learned from paid US Schedule P triangles of accident years 1988 to 1997.

    Parameters
    ----------
    level : float
        Of the change in the log loss ratio from one year's origin to the next.
    speed : float
        Of the change in the log settlement speed from one year's origin to the next.
    drift : float
        Of the steady yearly trend in the log settlement speed.
    calendar : float
        Of the yearly change in an index that acts on all origins in a calendar period.
    noise : float
        Of a cell that holds a tenth of an average origin's claims, as a share of those claims.
    power : float
        The noise of other cells goes as their share to this power; 0.5 is Poisson-like.
    spread : float
        The standard deviation of the logarithm of each of the first four.

    Examples
    --------
    >>> import glmact as ga
    >>> ga.DynamicPrior(calendar=0.04).calendar
    0.04
    """

    level: float = 0.144
    speed: float = 0.034
    drift: float = 0.020
    calendar: float = 0.144
    noise: float = 0.039
    power: float = 0.61
    spread: float = 0.5

    def __post_init__(self) -> None:
        for field in fields(self):
            most = 1.5 if field.name in ("power", "spread") else 10
            check_number(field.name, getattr(self, field.name), 1e-6, most, closed=True)

    def widened(self, factor: float) -> "DynamicPrior":
        """Return the prior with ``speed``, ``drift`` and ``calendar`` multiplied."""
        factor = check_number("factor", factor, 0)
        return replace(self, **{name: factor * getattr(self, name) for name in EFFECTS[1:]})

    def moments(self) -> tuple[FloatArray, FloatArray]:
        """Return the normal prior's means and standard deviations: five logs, then the power."""
        logs = np.log([getattr(self, name) for name in NAMES[:-1]])
        spreads = [self.spread] * len(EFFECTS) + [_NOISE_SPREAD, _POWER_SPREAD]
        return np.r_[logs, self.power], np.array(spreads)
