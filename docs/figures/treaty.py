"""The pictures are drawn by the code of the pages that show them."""

import doctest
from functools import cache
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1]


@cache
def _run(page: str) -> dict[str, Any]:
    scope: dict[str, Any] = {}
    for example in doctest.DocTestParser().get_examples((DOCS / page).read_text("utf-8")):
        exec(example.source, scope)
    return scope


def severity() -> Figure:
    return _run("guide/severity.md")["res"].plot()


def reinsurance_laws() -> Figure:
    return _run("tutorials/reinsurance.md")["ranked"].plot()


def reinsurance_tower() -> Figure:
    return _run("tutorials/reinsurance.md")["res"].plot()
