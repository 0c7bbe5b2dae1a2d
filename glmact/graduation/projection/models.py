"""The models by name."""

import re

from glmact.core.errors import GlmactError, suggestion
from glmact.graduation.projection.dynamics import Dynamics, Options
from glmact.graduation.projection.indices import Indices, SplitTrend
from glmact.graduation.projection.structures import DEFAULT, STRUCTURES
from glmact.graduation.projection.surface import Surface
from glmact.graduation.projection.trend import LocalTrend

MODELS = (DEFAULT, *STRUCTURES)
_OTHER_NAMES = {
    "default": DEFAULT,
    "lc": "lee-carter",
    "rh": "renshaw-haberman",
    "ageperiodcohort": "apc",
    "cairnsblakedowd": "cbd",
    "m5": "cbd",
}


def find_model(name: object) -> str:
    """Return a model's own name, whatever the case and punctuation of the one given."""
    known = {model.replace("-", ""): model for model in MODELS} | _OTHER_NAMES
    letters = "default" if name is None else re.sub(r"[^a-z0-9]", "", str(name).lower())
    if letters not in known:
        raise GlmactError(f"model={name!r} is not known. {suggestion(name, MODELS)}")
    return known[letters]


def fit_model(name: str, surface: Surface, options: Options) -> Dynamics:
    """Fit one of `MODELS`."""
    if name == DEFAULT:
        return LocalTrend(surface, options)
    kind = SplitTrend if name == "renshaw-haberman" else Indices
    return kind(surface, STRUCTURES[name], options)
