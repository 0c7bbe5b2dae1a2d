"""The terms of each kind of cover."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from glmact.core.checks import check_layer, check_number, vector
from glmact.core.errors import GlmactError
from glmact.core.types import FloatArray
from glmact.severity.losses import layer_name

#: A reinstatement dearer than this many premiums is surely a percentage.
_DEAREST = 10.0
MAX_REINSTATEMENTS = 100


def _share(value: Any) -> float:
    share = check_number("share", value, 0)
    if share > 1:
        raise GlmactError(f"share must be at most 1, not {value!r}. For 60%, write 0.6.")
    return share


def _rates(reinstatements: Any) -> tuple[float, ...] | None:
    """Return each reinstatement's price, as a share of the premium."""
    if reinstatements is None:
        return None
    if np.ndim(reinstatements) == 0 and reinstatements != 0:
        raise GlmactError(
            "reinstatements must list the price of each, such as [1, 1] for two at 100% or [0] for "
            f"one that is free, not {reinstatements!r}. Leave it out for unlimited free ones."
        )
    if np.ndim(reinstatements) == 0 or not len(reinstatements):
        return ()
    rates = vector("reinstatements", reinstatements)
    if rates.max() > _DEAREST:
        raise GlmactError(f"A reinstatement costs {rates.max():g} premiums. For 100%, write 1.")
    if len(rates) > MAX_REINSTATEMENTS:
        raise GlmactError(f"A layer may list at most {MAX_REINSTATEMENTS} reinstatements.")
    return tuple(rates.tolist())


class Cover(ABC):
    """What every cover does with the year's total of the amounts that are subject to it.

    It pays ``share`` of that total's excess over ``yearly_deductible``, up to ``yearly_limit``.
    """

    attachment = np.nan
    limit = np.nan
    share: float
    yearly_deductible = 0.0
    yearly_limit = np.inf
    name: str

    def _name(self, name: str | None, usual: str) -> str:
        if name is not None and not isinstance(name, str):
            raise GlmactError(f"name must be text, not {name!r}.")
        return name or usual

    @property
    def has_yearly_terms(self) -> bool:
        """Whether the payment on one claim can depend on the year's other claims."""
        return self.yearly_deductible > 0 or self.yearly_limit < np.inf

    @property
    def far_slope(self) -> float:
        """The share that the cover pays of a further amount, in a very bad year."""
        return self.share if np.isinf(self.yearly_limit) else 0.0

    def pays(self, subject: Any) -> FloatArray:
        """Return the payment for a year whose amounts subject to the cover total ``subject``.

        Parameters
        ----------
        subject : float or array
            A year's total of the amounts that are subject to the cover.

        Returns
        -------
        array
        """
        excess = np.asarray(subject) - self.yearly_deductible
        return np.asarray(self.share * np.clip(excess, 0.0, self.yearly_limit))

    def reinstatement_premiums(self, subject: Any) -> FloatArray:
        """Return what the cedant pays to reinstate in such a year, in premiums.

        Parameters
        ----------
        subject : float or array
            A year's total of the amounts that are subject to the cover.

        Returns
        -------
        array
        """
        return np.zeros(np.shape(subject))

    @abstractmethod
    def terms(self) -> str:
        """Return the terms in words."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.terms()}>"


class Layer(Cover):
    """Excess-of-loss cover for each claim: ``limit`` xs ``attachment``.

    In a year the layer takes S, the sum over claims of min(max(claim - attachment, 0), limit). It
    pays ``share`` of S less the aggregate deductible, up to the aggregate limit. All amounts are
    for 100% of the layer.

    Parameters
    ----------
    attachment : float
    limit : float
        The layer's width, or ``inf``.
    share : float
        The part that is placed with the reinsurer.
    aggregate_deductible : float
        The cedant keeps this much of each year's S. It uses up no cover.
    aggregate_limit : float, optional
        The most that is paid in a year. By default, the limit and each of its reinstatements.
    reinstatements : list of float, optional
        The price of each as a share of the premium, pro rata to the amount reinstated:
        ``[1, 0.5]`` is one at 100% and one at 50%, ``[0]`` is one that is free, and ``[]`` is
        none. By default they are free and unlimited.
    name : str, optional

    Examples
    --------
    >>> from glmact import aggregate
    >>> layer = aggregate.Layer(2e6, 3e6, aggregate_deductible=1e6, reinstatements=[1, 1])
    >>> layer.pays(layer.subject([2.5e6, 9e6]).sum()).item()
    2500000.0
    """

    def __init__(
        self,
        attachment: float,
        limit: float,
        *,
        share: float = 1.0,
        aggregate_deductible: float = 0.0,
        aggregate_limit: float | None = None,
        reinstatements: Sequence[float] | None = None,
        name: str | None = None,
    ) -> None:
        self.attachment, self.limit = check_layer(attachment, limit)
        self.share = _share(share)
        self.reinstatements = _rates(reinstatements)
        self.yearly_deductible = check_number(
            "aggregate_deductible", aggregate_deductible, 0, closed=True
        )
        self.name = self._name(name, layer_name(self.attachment, self.limit))
        if self.reinstatements is not None:
            if np.isinf(self.limit):
                raise GlmactError("An unlimited layer has nothing to reinstate. Give it a limit.")
            self.yearly_limit = (1 + len(self.reinstatements)) * self.limit
        if aggregate_limit is not None and aggregate_limit != np.inf:
            given = check_number("aggregate_limit", aggregate_limit, 0)
            if given > self.yearly_limit * (1 + 1e-12):
                raise GlmactError(
                    f"The aggregate limit, {given:,.10g}, is more than the limit and its "
                    f"reinstatements provide, {self.yearly_limit:,.10g}. List more "
                    "reinstatements, or leave one of the two out."
                )
            self.yearly_limit = given

    @property
    def aggregate_deductible(self) -> float:
        """The part of each year's loss to the layer that the cedant keeps."""
        return self.yearly_deductible

    @property
    def aggregate_limit(self) -> float:
        """The most that 100% of the layer pays in a year."""
        return self.yearly_limit

    def subject(self, claims: Any) -> FloatArray:
        """Return the part of each claim that falls in the layer.

        Parameters
        ----------
        claims : float or array

        Returns
        -------
        array
        """
        return np.asarray(np.clip(np.asarray(claims) - self.attachment, 0.0, self.limit))

    def reinstatement_premiums(self, subject: Any) -> FloatArray:
        """Return what the cedant pays to reinstate in such a year, in premiums.

        Parameters
        ----------
        subject : float or array
            A year's total of the amounts that are subject to the cover.

        Returns
        -------
        array
        """
        if not self.reinstatements:
            return np.zeros(np.shape(subject))
        # The last limit to be used is not reinstated.
        reinstated = np.minimum(self.pays(subject) / self.share, self.yearly_limit - self.limit)
        prices = np.cumsum([0.0, *self.reinstatements])
        return np.asarray(np.interp(reinstated / self.limit, np.arange(len(prices)), prices))

    def terms(self) -> str:
        """Return the terms in words."""
        parts = [f"{layer_name(self.attachment, self.limit)} each claim"]
        if self.yearly_deductible:
            parts.append(f"aggregate deductible {self.yearly_deductible:,.10g}")
        if self.yearly_limit < np.inf:
            parts.append(f"aggregate limit {self.yearly_limit:,.10g}")
        if self.reinstatements:
            prices = ", ".join(f"{100 * rate:g}%" for rate in self.reinstatements)
            parts.append(f"reinstated at {prices}")
        elif self.yearly_limit > self.limit:
            parts.append("reinstated free")
        if self.share < 1:
            parts.append(f"{100 * self.share:g}% placed")
        return "; ".join(parts)


class QuotaShare(Cover):
    """Proportional cover.

    Listed before the layers, it takes its share of each claim, and the layers see the rest. Listed
    after them, it takes its share of what they leave.

    Parameters
    ----------
    share : float
        The part that is ceded.
    name : str, optional
    """

    def __init__(self, share: float, *, name: str | None = None) -> None:
        self.share = _share(share)
        self.name = self._name(name, f"{100 * self.share:g}% quota share")

    def terms(self) -> str:
        """Return the terms in words."""
        return f"{100 * self.share:g}% of what earlier covers leave"


class StopLoss(Cover):
    """Cover for the year's total, net of the layers and any quota share.

    Parameters
    ----------
    attachment, limit : float
        The cover is ``limit`` xs ``attachment``, in money; the limit may be ``inf``.
    share : float
        The part that is placed with the reinsurer.
    name : str, optional
    """

    def __init__(
        self, attachment: float, limit: float, *, share: float = 1.0, name: str | None = None
    ) -> None:
        self.attachment, self.limit = check_layer(attachment, limit)
        self.yearly_deductible = self.attachment
        self.yearly_limit = self.limit
        self.share = _share(share)
        self.name = self._name(name, f"stop loss {layer_name(self.attachment, self.limit)}")

    def terms(self) -> str:
        """Return the terms in words."""
        text = f"{layer_name(self.attachment, self.limit)} of the year's net total"
        return f"{text}; {100 * self.share:g}% placed" if self.share < 1 else text
