"""A list of covers, and the order in which they apply."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from glmact.aggregate.treaties.covers import Cover, Layer, QuotaShare, StopLoss
from glmact.aggregate.treaties.payout import Payout
from glmact.core.errors import GlmactError, listing
from glmact.core.types import FloatArray

MAX_COVERS = 50
_ORDER = "List the layers together, one quota share before or after them, and any stop loss last."


def _check_overlap(covers: list[Any], kind: str) -> None:
    """Refuse covers that between them would pay more than the whole of some amount."""
    for point in sorted(cover.attachment for cover in covers):
        # The allowance lets 0.1 + 0.2 end where 0.3 starts.
        here = [c for c in covers if c.attachment <= point < (c.attachment + c.limit) * (1 - 1e-12)]
        ceded = sum(cover.share for cover in here)
        if ceded > 1 + 1e-9:
            raise GlmactError(
                f"The {kind} {' and '.join(cover.name for cover in here)} overlap: they would pay "
                f"{ceded:.0%} of the amount just above {point:,.10g}. A limit is a width, so each "
                "ends at attachment + limit. Move one, or give them shares that sum to 1 or less."
            )


def _as_covers(covers: Any) -> list[Cover]:
    if isinstance(covers, Cover):
        return [covers]
    listed = list(covers) if isinstance(covers, Iterable) else [covers]
    for cover in listed:
        if not isinstance(cover, Cover):
            raise GlmactError(
                "layers must be a list of Layer, QuotaShare and StopLoss objects, such as "
                f"[Layer(attachment=2e6, limit=3e6)], but holds {type(cover).__name__}."
            )
    if len(listed) > MAX_COVERS:
        raise GlmactError(f"A treaty may have at most {MAX_COVERS} covers, not {len(listed):,}.")
    return listed


class Programme:
    """Covers in order: a quota share, a tower of layers, or the quota share then, and stop losses.

    The layers all see the same claim, and the stop losses the same total.
    """

    def __init__(self, covers: Any) -> None:
        self.covers = _as_covers(covers)
        self.layers = [cover for cover in self.covers if isinstance(cover, Layer)]
        self.stops = [cover for cover in self.covers if isinstance(cover, StopLoss)]
        quotas = [cover for cover in self.covers if isinstance(cover, QuotaShare)]
        is_first = bool(quotas) and self.covers[0] is quotas[0]
        self.before = quotas[:1] if is_first else []
        self.after = [] if is_first else quotas[:1]
        if self.covers != [*self.before, *self.layers, *self.after, *self.stops]:
            names = listing(cover.name for cover in self.covers)
            raise GlmactError(f"The covers cannot apply in the order {names}. {_ORDER}")
        _check_overlap(self.layers, "layers")
        _check_overlap(self.stops, "stop losses")
        #: The share of each claim that the layers see.
        self.kept = 1.0 - sum(quota.share for quota in self.before)
        if not self.kept and len(self.covers) > 1:
            raise GlmactError("A quota share of 100% leaves nothing for the covers after it.")
        given = [cover.name for cover in self.covers]
        self.names = [
            name if given.count(name) == 1 else f"{name} ({given[: at + 1].count(name)})"
            for at, name in enumerate(given)
        ]

    @property
    def is_per_claim(self) -> bool:
        """Whether what the layers leave of one claim does not depend on the others."""
        return not any(layer.has_yearly_terms for layer in self.layers)

    def layer_payout(self, layer: Layer) -> Payout:
        """Return the part of a claim that is subject to a layer."""
        ends = np.array([0.0, layer.attachment, layer.attachment + layer.limit]) / self.kept
        finite = np.isfinite(ends)
        return Payout(ends[finite], np.array([0.0, self.kept, 0.0])[finite])

    def after_layers(self, share: float = 1.0) -> Payout:
        """Return a share of what the layers leave of a claim, were there no yearly terms."""
        edges = [end for one in self.layers for end in (one.attachment, one.attachment + one.limit)]
        knots = np.unique([0.0, *(edge for edge in edges if np.isfinite(edge))])
        left = np.ones(len(knots))
        for layer in self.layers:
            left -= layer.share * (
                (layer.attachment <= knots) & (knots < layer.attachment + layer.limit)
            )
        return Payout(
            knots / (self.kept or 1.0), share * self.kept * np.where(left > 1e-9, left, 0)
        )

    @property
    def retained(self) -> Payout:
        """What is left of a claim for the stop losses, were there no yearly terms."""
        return self.after_layers(1.0 - sum(quota.share for quota in self.after))

    def payout(self, cover: Cover) -> Payout | None:
        """Return the part of each claim that is subject to a cover, or None if none is fixed."""
        if cover in self.before:
            return Payout(np.zeros(1), np.ones(1))
        if isinstance(cover, Layer):
            return self.layer_payout(cover)
        if not self.is_per_claim:
            return None
        return self.after_layers() if cover in self.after else self.retained

    def far_slopes(self) -> tuple[list[float], float]:
        """Return the share of a vast claim's last unit that each cover sees, and that is net."""
        seen = [1.0 for _ in self.before]
        seen += [self.kept if np.isinf(layer.limit) else 0.0 for layer in self.layers]
        left = 1.0 - sum(s * cover.far_slope for s, cover in zip(seen, self.covers, strict=False))
        for stage in (self.after, self.stops):
            left = left if left > 1e-9 else 0.0
            seen += [left] * len(stage)
            left *= 1 - sum(cover.far_slope for cover in stage)
        return seen, left if left > 1e-9 else 0.0

    def subjects(
        self, gross: FloatArray, claims: FloatArray, years: Any, repeats: Any = 1.0
    ) -> list[FloatArray]:
        """Return each cover's subject total for each year.

        ``gross`` is by year. ``claims`` are at least those that reach a layer, in these ``years``;
        each counts ``repeats`` times.
        """
        found = [gross for _ in self.before]
        for layer in self.layers:
            in_layer = repeats * layer.subject(self.kept * claims)
            found.append(np.bincount(years, in_layer, len(gross)).astype(float))
        left = gross - sum(cover.pays(s) for cover, s in zip(self.covers, found, strict=False))
        for stage in (self.after, self.stops):
            left = np.maximum(left, 0.0)
            found += [left] * len(stage)
            left = left - sum(cover.pays(left) for cover in stage)
        return found
