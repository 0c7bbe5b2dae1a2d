"""Units of money, such as $000, in which a sheet states its amounts and its premiums."""

import re
from collections.abc import Sequence
from dataclasses import replace

from glmact.core.errors import GlmactError, listing, warn
from glmact.io.table import Sheet
from glmact.io.words import plain_name, scales_in

_WORDS = {1.0: "units", 1e3: "thousands", 1e6: "millions", 1e9: "billions"}


def _own_scale(sheet: Sheet, name: str) -> float | None:
    """Return the unit that a column states: under its name, in it, or over it."""
    for text in (sheet.units.get(name, ""), name, sheet.spans.get(name, "")):
        if not text.isdigit() and len(found := scales_in(text)) == 1:
            return found.pop()
    return None


def amount_scale(sheet: Sheet, columns: Sequence[str]) -> float | None:
    """Return the unit of the amounts, if they or the title state one; several are refused."""
    stated = {scale for name in columns if (scale := _own_scale(sheet, name))}
    if len(stated) > 1:
        raise GlmactError(
            f"The columns of amounts are in {listing(_WORDS[scale] for scale in sorted(stated))}. "
            "Put them all in one unit."
        )
    stated = stated or scales_in(sheet.title)
    return stated.pop() if len(stated) == 1 else None


def exposure_factor(sheet: Sheet, exposure: str, columns: Sequence[str]) -> float:
    """Return what puts a premium in the unit of the amounts, so that loss ratios hold."""
    own = _own_scale(sheet, exposure)
    if own is None or re.search("exposure", plain_name(exposure)):  # which need not be money
        return 1.0
    # The title's words include any that stand over the premium alone.
    title = sheet.title.replace(sheet.spans.get(exposure, ""), "")
    wanted = amount_scale(replace(sheet, title=title), columns)
    if wanted is None and own != 1:
        warn(
            f"{exposure!r} is in {_WORDS[own]}, and the amounts are taken to be in {_WORDS[own]} "
            "too. If they are not, state their unit in a title or a row under the header."
        )
    elif wanted is not None and own != wanted:
        warn(
            f"{exposure!r} is in {_WORDS[own]}, and is converted to {_WORDS[wanted]}, the unit of "
            "the amounts."
        )
    return 1.0 if wanted is None else own / wanted
