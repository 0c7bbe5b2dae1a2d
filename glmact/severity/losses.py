"""Lists of losses, their formulas and their layers, as the severity models take them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmact.core.checks import check_count, check_number
from glmact.core.data import plain, refuse_rows, to_floats
from glmact.core.errors import GlmactError
from glmact.core.frame import ModelFrame
from glmact.core.simulation import seed_sequence
from glmact.core.types import FloatArray

MAX_DRAWS = 100_000_000
MAX_PARAMETER_DRAWS = 10_000
#: A loss within this share of its policy limit or deductible is taken to equal it.
ROUNDING = 1e-9


def optional_loading(loading: Any, layer: tuple[float, float] | None) -> float | None:
    """Return the variance principle's loading if one is given."""
    if loading is not None and layer is None:
        raise GlmactError("A loading needs a layer: give an attachment and a limit.")
    return None if loading is None else check_number("loading", loading, 0, closed=True)


def layer_name(attachment: float, limit: float) -> str:
    """Return, say, ``150 xs 50``."""
    return f"{'unlimited' if np.isinf(limit) else format(limit, ',.10g')} xs {attachment:,.10g}"


def amount(value: float) -> str:
    """Write an amount in full, to about four figures if it is small."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"


def refuse_non_positive(index: pd.Index, losses: FloatArray) -> None:
    """Name any loss that is zero or negative."""
    advice = "Losses must be positive: remove nil claims and recoveries."
    refuse_rows(index, losses <= 0, "The loss is zero or negative", advice)


def policy_limits(given: pd.Series) -> FloatArray:
    """Return each row's policy limit, which may be infinite."""
    limits = np.full(len(given), np.inf)
    capped = ~given.isin([np.inf]).to_numpy()
    limits[capped] = to_floats(given[capped], "The policy limit")
    problem = "The policy limit is missing or not positive"
    refuse_rows(given.index, ~(limits > 0), problem, "Write inf for a policy without one.")
    return limits


def pile_at_top(values: FloatArray, remedy: str, noun: str = "loss") -> list[str]:
    """Say if the largest values are equal, as they are under a limit that was not given."""
    largest = float(values.max())
    times = np.count_nonzero(values >= largest * (1 - ROUNDING))
    if times < 3:
        return []
    return [
        f"The largest {noun}, {largest:,.10g}, occurs {times} times. If that is a policy limit, "
        f"{remedy}; otherwise the tail will be too light."
    ]


def as_losses(losses: Any, least: int, positive: bool = True) -> FloatArray:
    """Return a list of losses as an array, in the order given."""
    if np.ndim(losses) != 1:
        raise GlmactError("losses must be one column of numbers, such as data['loss'].")
    series = plain(losses if isinstance(losses, pd.Series) else pd.Series(np.asarray(losses)))
    values = to_floats(series, "The losses argument")
    refuse_rows(series.index, np.isnan(values), "The loss is missing", "Remove those rows.")
    if positive:
        refuse_non_positive(series.index, values)
    if len(values) < least:
        raise GlmactError(f"Too few losses: {len(values)}, where at least {least} are needed.")
    if values.min() == values.max():
        raise GlmactError(f"Every loss is tied at {amount(values[0])}. Check the column.")
    return values.copy()


def is_constant(frame: ModelFrame) -> bool:
    """Say whether a formula's right side is ``1``."""
    return frame.design.names == ["Intercept"] and not frame.formula.offsets


def check_formula(frame: ModelFrame, model: str, terms: bool) -> None:
    """Refuse a formula without one response, or with terms that the model does not take."""
    if len(frame.formula.responses) != 1 or not frame.design.names:
        raise GlmactError(f"{model} needs one response and an intercept, as in 'loss ~ 1'.")
    if frame.random:
        raise GlmactError(f"{model} takes no random terms. Remove the term with a bar in it.")
    if not terms and not is_constant(frame):
        raise GlmactError(f"{model} takes no terms: write '{frame.formula.responses[0]} ~ 1'.")


def uniforms(size: Any, random_state: Any, seed: Any) -> FloatArray:
    """Draw from (0, 1]; ``random_state`` is scipy's name for ``seed``."""
    if random_state is not None and seed is not None:
        raise GlmactError("Give seed or random_state, not both.")
    lengths = () if size is None else size if isinstance(size, tuple | list) else (size,)
    shape = tuple(check_count("size", length, 0, MAX_DRAWS) for length in lengths)
    check_count("size", np.prod(shape, dtype=float), 0, MAX_DRAWS)
    source = seed if random_state is None else random_state
    if not isinstance(source, np.random.Generator | np.random.RandomState):
        source = np.random.default_rng(seed_sequence(source))
    return np.asarray(1 - source.random(shape))


def normal_scores(count: int, width: int, rng: np.random.Generator) -> FloatArray:
    """Draw rows of standard normals that are spread more evenly than independent ones."""
    from scipy.stats import qmc

    cube = qmc.Sobol(width, seed=rng).random_base2(int(np.ceil(np.log2(count))))[:count]
    return np.asarray(special.ndtri(np.clip(cube, 1e-9, 1 - 1e-9)))
