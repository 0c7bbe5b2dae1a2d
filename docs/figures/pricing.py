"""The pictures of the pricing tutorial, drawn by the page's own code."""

import doctest
import re
from contextlib import chdir, redirect_stdout
from functools import cache
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from matplotlib.figure import Figure

from glmact.report import draw

PAGE = Path(__file__).parents[1] / "tutorials" / "pricing.md"


@cache
def _variables() -> dict[str, Any]:
    scope: dict[str, Any] = {}
    blocks = re.findall(r"^```(python|pycon)\n(.*?)^```", PAGE.read_text("utf-8"), re.S | re.M)
    with TemporaryDirectory() as folder, chdir(folder), redirect_stdout(StringIO()):
        for language, code in blocks:
            exec(code if language == "python" else doctest.script_from_examples(code), scope)
    return scope


def pricing_one_way() -> Figure:
    return _variables()["tables"].plot()


def pricing_validation() -> Figure:
    charts = _variables()["checked"].charts()
    return draw([charts[kind] for kind in ("lorenz", "double_lift", "actual age", "actual power")])


def pricing_plan() -> Figure:
    return _variables()["plan"].plot()
